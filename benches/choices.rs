//! `auto` against pinned methods on the reference cases, with a warm cache. It takes about four minutes.
//!
//!     cargo bench --bench choices [-- CASE...]

#[path = "../tests/support/engine.rs"]
mod engine;
#[path = "../tests/support/timing.rs"]
mod timing;

use serde_json::{Value, json};
use telescope::Kind;

use self::engine::{CASES, cached_context, estimate_in, merged, parse};
use self::timing::{median, seconds};

const FINALISTS: usize = 6;
const SEEDS: std::ops::Range<u64> = 2..17;

/// Every combination of the fields that matter most. Those that are left out stay open.
fn pinned_methods() -> Vec<Value> {
    let fields = [
        ("scheme", json!(["exact", "qe", "milstein"])),
        ("estimator", json!(["mc", "mlmc", "wmlmc", "wmlrr"])),
        ("sampling", json!(["sobol", "pseudo"])),
        ("precision", json!(["double", "mixed"])),
        ("refinement", json!([2, 4])),
    ];
    fields.iter().fold(vec![json!({})], |methods, (name, values)| {
        methods
            .iter()
            .flat_map(|method| {
                values.as_array().unwrap().iter().map(move |value| merged(method, &json!({*name: value})))
            })
            .collect()
    })
}

fn main() {
    let (context, mut ratios) = (cached_context(0), Vec::new());
    println!("| Case | auto | Best pinned | Ratio | Its method |\n|---|---|---|---|---|");
    let open = |case: &&engine::Case| ["core", "contracts", "edges", "precision"].contains(&&*case.group);
    let names: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    for case in CASES.iter().filter(open).filter(|case| names.is_empty() || names.contains(&case.name)) {
        let request = case.with(json!({"method": null}));
        let once = |request: &Value, seed: u64| {
            let (seeded, mut converged) = (merged(request, &json!({"seed": seed})), false);
            let time = seconds(|| converged = estimate_in(&context, &seeded).converged);
            if converged { time } else { f64::INFINITY }
        };
        // The first run warms the cache, and one that gives up is not worth repeating.
        let screen = |request: &Value| if once(request, 0).is_finite() { once(request, 1) } else { f64::INFINITY };
        let limit = json!({"accuracy": {"max_seconds": 0.05 + 1.5 * screen(&request)}});
        let rivals = pinned_methods().into_iter().map(|method| merged(&request, &json!({"method": method})));
        let rivals = rivals.filter(|rival| parse(Kind::Price, rival).is_ok());
        let mut screened: Vec<_> = rivals.map(|rival| (screen(&merged(&rival, &limit)), rival)).collect();
        screened.sort_by(|a, b| a.0.total_cmp(&b.0));

        // The winner of many single runs is partly lucky, so the best few run again on new seeds, in turns with `auto`.
        let finalists = screened.iter().take(FINALISTS).filter(|(time, _)| time.is_finite()).map(|(_, rival)| rival);
        let runners: Vec<&Value> = std::iter::once(&request).chain(finalists).collect();
        let turns: Vec<Vec<f64>> =
            SEEDS.map(|seed| runners.iter().map(|runner| once(runner, seed)).collect()).collect();
        let time = |at: usize| median(turns.iter().map(|turn| turn[at]).collect());
        let fastest = (1..runners.len()).min_by(|&a, &b| time(a).total_cmp(&time(b))).unwrap_or(0);
        let (auto, best, method) = (time(0), time(fastest), &runners[fastest]["method"]);
        println!("| {} | {:.2} ms | {:.2} ms | {:.2} | {method} |", case.name, 1e3 * auto, 1e3 * best, auto / best);
        ratios.push(auto / best);
    }
    let worst = ratios.iter().copied().fold(0.0, f64::max);
    println!("\nMedian ratio: {:.2}. Worst: {worst:.2} (target: at most 2)", median(ratios));
}
