//! How often the 95% intervals cover the closed forms, on random options at the default accuracy.
//!
//! `cargo bench --bench sweep -- 300` runs 300 options of each family, each for at most 3 seconds.

#[path = "../tests/support/sweep.rs"]
mod sweep;

use serde_json::json;
use telescope::Context;

use self::sweep::{FAMILIES, Trial};

fn main() {
    let count: u64 = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(300);
    let context = Context::new(0).unwrap();
    println!(
        "| Family | Covered | Worst miss, in errors | Unconverged | Over 0.25 s | Median |\n{}|",
        "|---".repeat(6)
    );
    for family in FAMILIES {
        let mut trials =
            Vec::from_iter((0..count).map(|number| Trial::run(family, number, &json!({"max_seconds": 3}), &context)));
        trials.iter().filter(|trial| trial.score() > 4.5).for_each(|trial| eprintln!("wrong: {}", trial.request));
        trials
            .iter()
            .filter(|trial| trial.estimate.cost.seconds > 0.25)
            .for_each(|trial| eprintln!("slow: {}", trial.request));
        trials.sort_by(|a, b| a.estimate.cost.seconds.total_cmp(&b.estimate.cost.seconds));
        let how_many = |holds: fn(&&Trial) -> bool| trials.iter().filter(holds).count();
        println!(
            "| `{family}` | {:.1}% | {:.1} | {} | {} | {:.1} ms |",
            100.0 * how_many(|trial| trial.is_covered()) as f64 / count as f64,
            trials.iter().map(Trial::score).fold(0.0, f64::max),
            how_many(|trial| !trial.estimate.converged),
            how_many(|trial| trial.estimate.cost.seconds > 0.25),
            1e3 * trials[trials.len() / 2].estimate.cost.seconds,
        );
    }
}
