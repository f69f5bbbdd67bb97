//! `auto` against pinned methods on the reference cases, with a warm cache. It takes about four minutes.
//!
//!     cargo bench --bench choices

#[path = "../tests/support/engine.rs"]
mod engine;
#[path = "../tests/support/timing.rs"]
mod timing;

use serde_json::{Value, json};
use telescope::Kind;

use self::engine::{CASES, cached_context, estimate_in, merged, parse};
use self::timing::{median, seconds};

/// A whole HTTP request takes about this long besides its job, so differences far below it mean nothing to a client.
const REQUEST_SECONDS: f64 = 5e-4;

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
    let (context, mut worst, mut worst_request) = (cached_context(0), 0.0_f64, 0.0_f64);
    println!("| Case | auto | Best pinned | Ratio | Its method |\n|---|---|---|---|---|");
    let open = |case: &&engine::Case| ["core", "contracts", "edges", "precision"].contains(&&*case.group);
    for case in CASES.iter().filter(open) {
        let request = case.with(json!({"method": null}));
        let time = |request: &Value, seeds: u64| {
            let once = |seed| {
                let mut converged = false;
                let time =
                    seconds(|| converged = estimate_in(&context, &merged(request, &json!({"seed": seed}))).converged);
                if converged { time } else { f64::INFINITY }
            };
            // The first run warms the cache, and one that gives up is not worth repeating.
            if once(0).is_finite() { median((1..=seeds).map(once).collect()) } else { f64::INFINITY }
        };
        let auto = time(&request, 9);
        let limit = json!({"max_seconds": 0.02 + 1.5 * auto});
        let rivals =
            pinned_methods().into_iter().map(|method| merged(&request, &json!({"method": method, "accuracy": limit})));
        let mut screened: Vec<_> =
            rivals.filter(|rival| parse(Kind::Price, rival).is_ok()).map(|rival| (time(&rival, 1), rival)).collect();
        screened.sort_by(|a, b| a.0.total_cmp(&b.0));
        // The winner of many single runs is partly lucky, so the best few are timed again as `auto` was.
        let retimed = screened.iter().take(4).map(|(_, rival)| (time(rival, 9), &rival["method"]));
        let (best, method) = retimed.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
        println!("| {} | {:.2} ms | {:.2} ms | {:.2} | {method} |", case.name, 1e3 * auto, 1e3 * best, auto / best);
        (worst, worst_request) =
            (worst.max(auto / best), worst_request.max((auto + REQUEST_SECONDS) / (best + REQUEST_SECONDS)));
    }
    println!(
        "\nWorst ratio: {worst:.2} in the engine, {worst_request:.2} with a request's own time added (target: at most 2)"
    );
}
