//! How the cost of expected shortfall by nested simulation grows with accuracy and with the portfolio. Each request pins
//! its estimator, and so uses no formula. It takes about a minute.
//!
//!     cargo bench --bench nested

#[path = "../tests/support/engine.rs"]
mod engine;
#[path = "../tests/support/timing.rs"]
mod timing;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use self::engine::{case, estimate, merged, root_mean_square};
use self::timing::median;

const SEEDS: u64 = 5;
const BOOKS: u64 = 15;

/// The mean cost of every stage but the cached pilots, and the values.
fn measure(request: &Value, seeds: u64) -> (f64, Vec<f64>) {
    let runs: Vec<_> = (1..=seeds).map(|seed| estimate(&merged(request, &json!({"seed": seed})))).collect();
    assert!(runs.iter().all(|run| run.converged));
    let cost: f64 = runs.iter().map(|run| run.cost.sampling + run.cost.checks).sum();
    (cost / seeds as f64, runs.iter().map(|run| run.value).collect())
}

fn main() {
    let case = case("expected-shortfall");
    let request = |estimator, rmse| {
        case.with(json!({"method": {"estimator": estimator, "sampling": "pseudo"}, "accuracy": {"rmse": rmse, "max_seconds": 600}}))
    };
    println!("| ε | mlmc cost | ε² × cost | True error |\n|---|---|---|---|");
    let costs = [0.05, 0.025, 0.01, 0.005].map(|rmse| {
        let (cost, values) = measure(&request("mlmc", rmse), SEEDS);
        println!(
            "| {rmse} | {cost:.2e} | {:.0} | {:.4} |",
            rmse * rmse * cost,
            root_mean_square(values.iter().map(|value| value - case.value))
        );
        cost
    });
    println!("\nCost grows as ε^−{:.2} (target: about ε⁻²)", (costs[3] / costs[0]).log10());
    // Plain nested simulation would take many minutes to get there, so it is given a budget to fail within.
    let budget = json!({"accuracy": {"max_cost": 12.0 * costs[3]}});
    let plain = estimate(&merged(&request("mc", 0.005), &budget));
    println!(
        "Plain nested simulation with {:.1} times the cost at ε = 0.005 reaches {:.4} (target: above ε at 10 times)\n",
        (plain.cost.sampling + plain.cost.checks) / costs[3],
        plain.rmse
    );

    for (name, share_short) in [("four fifths short", 0.8), ("three fifths short", 0.6)] {
        // Ten random positions may happen to be all one way or nearly hedged, so one book of them is no baseline.
        let [few, many] = [10, 1000].map(|size| {
            let accuracy = json!({"rmse": null, "relative_rmse": 0.01, "max_seconds": 600});
            let cost = |book| {
                measure(&case.with(json!({"portfolio": portfolio(size, share_short, book), "method": {"estimator": "mlmc"}, "accuracy": accuracy})), 1).0
            };
            median((1..=BOOKS).map(cost).collect())
        });
        println!("1,000 positions against 10, {name}: {:.2} times the median cost (target: under 3)", many / few);
    }
}

/// Random European options, of which seven in ten are calls.
fn portfolio(size: usize, share_short: f64, seed: u64) -> Value {
    let mut generator = Xoshiro256PlusPlus::seed_from_u64(seed);
    let position = |_| {
        let quantity = generator.random_range(0.5..2.0) * if generator.random_bool(share_short) { -1.0 } else { 1.0 };
        let option = if generator.random_bool(0.7) { "call" } else { "put" };
        let (strike, maturity): (f64, f64) = (generator.random_range(80.0..120.0), generator.random_range(0.1..2.0));
        json!({"quantity": quantity, "product": {"type": "european", "option": option, "strike": strike, "maturity": maturity}})
    };
    (0..size).map(position).collect()
}
