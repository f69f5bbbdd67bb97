//! Recomputes the tables of the source papers with the engine. It takes about ten minutes.
//!
//!     cargo bench --bench papers [-- weights | extrapolation | fields]

#[path = "../../tests/support/engine.rs"]
mod engine;
mod fields;
#[path = "../../tests/support/papers.rs"]
mod papers;
#[path = "../../tests/support/timing.rs"]
mod timing;

use self::engine::{case, estimate, root_mean_square};
use self::papers::{SLIDE_TABLES, li_ware_experiments};

fn main() {
    let tables: [(&str, fn()); 3] = [("weights", weights), ("extrapolation", extrapolation), ("fields", fields::print)];
    timing::run_named(&tables);
}

fn weights() {
    println!("Li and Ware: the cost of MLMC over that of WMLMC\n");
    println!("| Experiment | Published | Ours |\n|---|---|---|");
    for experiment in li_ware_experiments() {
        println!("| {} | {:.2} | {:.2} |", experiment.name, experiment.published, experiment.cost_ratio(4_000_000));
    }
    let cost = |name| {
        let run = |seed| {
            estimate(&case(name).with(serde_json::json!({"accuracy": {"rmse": 0.002}, "seed": seed}))).cost.sampling
        };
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
