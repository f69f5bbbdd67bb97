//! How the cost of expected shortfall grows with accuracy and with the portfolio. It takes about a minute.
//!
//!     cargo bench --bench nested

#[path = "../tests/support/engine.rs"]
mod engine;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use self::engine::{case, estimate, merged, root_mean_square};

const SEEDS: u64 = 5;

/// The mean cost of every stage but the cached pilots, the mean seconds, and the values.
fn measure(request: &Value, seeds: u64) -> (f64, f64, Vec<f64>) {
    let runs: Vec<_> = (1..=seeds).map(|seed| estimate(&merged(request, &json!({"seed": seed})))).collect();
    assert!(runs.iter().all(|run| run.converged));
    let mean = |of: fn(&telescope::Estimate) -> f64| runs.iter().map(of).sum::<f64>() / seeds as f64;
    (
        mean(|run| run.cost.sampling + run.cost.checks),
        mean(|run| run.cost.seconds),
        runs.iter().map(|run| run.value).collect(),
    )
}

fn main() {
    let case = case("expected-shortfall");
    let request = |estimator, rmse| {
        case.with(json!({"method": {"estimator": estimator, "sampling": "pseudo"}, "accuracy": {"rmse": rmse, "max_seconds": 600}}))
    };
    println!("| ε | mlmc cost | ε² × cost | True error |\n|---|---|---|---|");
    let costs = [0.05, 0.025, 0.01, 0.005].map(|rmse| {
        let (cost, _, values) = measure(&request("mlmc", rmse), SEEDS);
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
        let [few, many] = [10, 1000].map(|size| {
            let accuracy = json!({"rmse": null, "relative_rmse": 0.01, "max_seconds": 600});
            measure(&case.with(json!({"portfolio": portfolio(size, share_short), "accuracy": accuracy})), SEEDS)
        });
        println!(
            "1,000 positions against 10, {name}: {:.2} times the cost and {:.2} times the time (target: under 3)",
            many.0 / few.0,
            many.1 / few.1
        );
    }
}

/// Random European options, of which seven in ten are calls.
fn portfolio(size: usize, share_short: f64) -> Value {
    let mut generator = Xoshiro256PlusPlus::seed_from_u64(1);
    let position = |_| {
        let quantity = generator.random_range(0.5..2.0) * if generator.random_bool(share_short) { -1.0 } else { 1.0 };
        let option = if generator.random_bool(0.7) { "call" } else { "put" };
        let (strike, maturity): (f64, f64) = (generator.random_range(80.0..120.0), generator.random_range(0.1..2.0));
        json!({"quantity": quantity, "product": {"type": "european", "option": option, "strike": strike, "maturity": maturity}})
    };
    (0..size).map(position).collect()
}
