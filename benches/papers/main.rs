//! Recomputes the tables of the source papers with the engine. It takes about ten minutes.
//!
//!     cargo bench --bench papers [-- weights | extrapolation | bias | refinement | fields]

#[path = "../../tests/support/engine.rs"]
mod engine;
mod fields;
#[path = "../../tests/support/papers.rs"]
mod papers;
#[path = "../../tests/support/timing.rs"]
mod timing;

use serde_json::json;

use self::engine::{case, estimate, root_mean_square};
use self::papers::{SLIDE_TABLES, SlideTable, li_ware_experiments};

fn main() {
    let tables: [(&str, fn()); 5] = [
        ("weights", weights),
        ("extrapolation", extrapolation),
        ("bias", bias),
        ("refinement", refinement),
        ("fields", fields::print),
    ];
    timing::run_named(&tables);
}

fn weights() {
    println!("Li and Ware: the cost of MLMC over that of WMLMC\n");
    println!("| Experiment | Published | Ours |\n|---|---|---|");
    for experiment in li_ware_experiments() {
        println!("| {} | {:.2} | {:.2} |", experiment.name, experiment.published, experiment.cost_ratio(4_000_000));
    }
    let cost = |name| {
        let run = |seed| estimate(&case(name).with(json!({"accuracy": {"rmse": 0.002}, "seed": seed}))).cost.sampling;
        (1..=5).map(run).sum::<f64>()
    };
    println!(
        "\nIn five real runs of the IGBM call at rmse 0.002: {:.2}\n",
        cost("igbm-call-mlmc") / cost("igbm-call-wmlmc")
    );
}

fn extrapolation() {
    for table in &SLIDE_TABLES {
        println!("Lemaire and Pagès: {}\n", table.name);
        println!(
            "| k | Their MLMC | mlmc | Their MLRR | mlrr | wmlrr | Its true error / ε | Seeds |\n|---|---|---|---|---|---|---|---|"
        );
        for k in 1..=8 {
            let runs = |estimator, seeds| {
                (1..=seeds).map(|seed| estimate(&table.request(estimator, k, seed))).collect::<Vec<_>>()
            };
            let cost = |runs: &[telescope::Estimate]| {
                runs.iter().map(|run| run.cost.sampling).sum::<f64>() / runs.len() as f64
            };
            let (few, many) = if k <= 6 { (5, 200) } else { (1, 20) };
            let (weighted, row) = (runs("wmlrr", many), k as usize - 1);
            let error = root_mean_square(weighted.iter().map(|run| case(table.case).miss(run))) * f64::from(1 << k);
            // Beyond that, plain MLMC on the barrier takes minutes a run.
            let mlmc = if k <= 6 { format!("{:.2e}", cost(&runs("mlmc", few))) } else { "not run".into() };
            let mlrr = cost(&runs("mlrr", few));
            println!(
                "| {k} | {:.2e} | {mlmc} | {:.2e} | {mlrr:.2e} | {:.2e} | {error:.2} | {many} |",
                table.mlmc[row],
                table.mlrr[row],
                cost(&weighted)
            );
        }
        println!();
    }
}

/// The steps on the finest level of the slides' MLMC, M^(R − 1)/h, for k from 1.
const FINEST_STEPS: [(&SlideTable, [u32; 6]); 2] =
    [(&SLIDE_TABLES[1], [8, 36, 128, 512, 2401, 10_000]), (&SLIDE_TABLES[2], [8, 36, 128, 512, 2401, 8192])];

/// The mean cost of a request's main run over some seeds, with these fields changed.
fn mean_cost(table: &SlideTable, estimator: &str, k: i32, seeds: u64, change: impl Fn(&mut serde_json::Value)) -> f64 {
    let cost = |seed| {
        let mut request = table.request(estimator, k, seed);
        change(&mut request);
        let cost = estimate(&request).cost;
        cost.sampling + cost.checks
    };
    (1..=seeds).map(cost).sum::<f64>() / seeds as f64
}

fn bias() {
    println!(
        "Lemaire and Pagès: the bias of their MLMC, and the cost of mlmc when it is asked for an error of that size\n"
    );
    println!(
        "| Problem | k | Their finest steps | Its bias / ε | Their cost | mlmc | Ratio |\n|---|---|---|---|---|---|---|"
    );
    for (table, finest) in FINEST_STEPS {
        for k in 3..=6 {
            // That grid prices the contract with as many dates. Euler's own bias, of order h, is left out.
            let (steps, mut request) = (finest[k as usize - 1], table.request("auto", k, 1));
            request["product"]["observation_count"] = steps.into();
            request["accuracy"]["rmse"] = (0.1 * 0.5_f64.powi(k)).into();
            request["method"] = json!({});
            let bias = (estimate(&request).value - case(table.case).value).abs();
            let ours = mean_cost(table, "mlmc", k, 5, |request| request["accuracy"]["rmse"] = bias.into());
            let (name, theirs, share) = (table.name, table.mlmc[k as usize - 1], bias * f64::from(1 << k));
            println!("| {name} | {k} | {steps} | {share:.1} | {theirs:.2e} | {ours:.2e} | {:.1} |", ours / theirs);
        }
    }
    println!();
}

fn refinement() {
    println!("The cost of wmlrr over its least with `refinement` pinned to 3, 4, 5, 6, 8 or 10, each over ten seeds\n");
    println!("| k | 3 | 4 | 5 | 6 |\n|---|---|---|---|---|");
    for table in &SLIDE_TABLES {
        let cell = |k| {
            let pinned = |factor: u32| {
                mean_cost(table, "wmlrr", k, 10, |request| request["method"]["refinement"] = factor.into())
            };
            let least = [3, 4, 5, 6, 8, 10].map(pinned).into_iter().fold(f64::INFINITY, f64::min);
            format!(" {:.2} |", mean_cost(table, "wmlrr", k, 10, |_| ()) / least)
        };
        println!("| {} |{}", table.name, (3..=6).map(cell).collect::<String>());
    }
    println!();
}
