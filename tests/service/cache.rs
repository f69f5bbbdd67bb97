//! The pilot cache, as requests see it.

use serde_json::{Value, json};

use crate::support::requests::{bits, sized, small};
use crate::support::server::Server;
use crate::with_sql;

const MISSES: &str = "telescope_pilot_cache_misses_total";

#[track_caller]
fn price_with(server: &Server, request: &Value, pilot_cache: &str) -> String {
    let result = server.price(request);
    assert_eq!(result["pilot_cache"], pilot_cache, "{request}");
    bits(result)
}

#[test]
fn cold_warm_restarted_and_damaged_caches_give_the_same_bits() {
    let mut server = Server::start(&[]);
    let cold = price_with(&server, &small(1), "miss");
    assert_eq!(price_with(&server, &small(1), "hit"), cold);

    server.process.terminate();
    server.restart();
    assert_eq!(price_with(&server, &small(1), "hit"), cold);

    server.process.terminate();
    // Still JSON of the right shape, so that only the checksum can tell.
    let damage =
        r#"UPDATE pilots SET tally = CAST(replace(CAST(tally AS TEXT), '"products":[', '"products":[1') AS BLOB)"#;
    with_sql(&server.database(), damage, || ());
    server.restart();
    assert_eq!(price_with(&server, &small(1), "miss"), cold);
    assert_eq!(price_with(&server, &small(1), "hit"), cold);
}

#[test]
fn a_ticking_spot_hits() {
    let server = Server::start(&[]);
    let hits = (0..40).filter(|&tick| {
        let mut request = small(tick);
        request["model"]["spot"] = json!(100.0 + 0.5 * tick as f64 / 39.0);
        server.price(&request)["pilot_cache"] == "hit"
    });
    assert!(hits.count() >= 36);
}

#[test]
fn a_change_of_contract_or_method_misses() {
    let server = Server::start(&[]);
    let request = sized(0.01, 1);
    price_with(&server, &request, "miss");
    price_with(&server, &sized(0.01, 2), "hit");
    for (part, field, value) in [
        ("product", "strike", json!(100.001)),
        ("product", "maturity", json!(1.001)),
        ("product", "option", json!("put")),
        ("product", "average", json!("geometric")),
        ("product", "observation_count", json!(12)),
        ("model", "volatility", json!(0.25)),
        ("method", "scheme", json!("euler")),
        ("method", "sampling", json!("sobol")),
        ("method", "refinement", json!(7)),
        ("method", "base_steps", json!(5)),
        ("method", "control_variate", json!(true)),
    ] {
        let mut changed = request.clone();
        changed[part][field] = value;
        price_with(&server, &changed, "miss");
    }
}

#[test]
fn simultaneous_requests_compute_one_pilot() {
    let (alone, crowded) = (Server::start(&[]), Server::start(&["--max-running", "8"]));
    alone.price(&small(1));
    std::thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(|| crowded.price(&small(1))))));
    assert!(alone.metric(MISSES) > 0.0);
    assert_eq!(crowded.metric(MISSES), alone.metric(MISSES));
}
