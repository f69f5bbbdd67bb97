//! A request and a seed fix the bits, whatever computes them.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use telescope::numerics::lanes::instruction_sets;
use telescope::tasks::estimate::CacheUse;
use telescope::{Context, Estimate};

use crate::engine::{cached_context, case, estimate_in};

/// Between them these use every model's kernel, both samplings and both precisions.
fn requests(looseness: f64) -> Vec<Value> {
    let names = [
        "asian-mixed",
        "barrier-weekly",
        "igbm-call-wmlmc",
        "heston-barrier",
        "merton-call",
        "basket-five",
        "cir-bond-mixed",
        "lookback-monthly-put",
        "loss-probability",
        "seven-cash-dividends",
        "basket-on-curves",
        "double-knock-out",
        "phoenix-script",
        "phoenix-heston",
        "local-phoenix",
        "surface-with-dividends",
        "variance-gamma",
        "american-put",
        "max-call-two",
    ];
    let loosened = |name| {
        case(name).with(json!({"accuracy": {"rmse": looseness * case(name).request["accuracy"]["rmse"].as_f64().unwrap()}, "seed": 7}))
    };
    names.map(loosened).into()
}

/// Everything but the time taken and what the cache saved.
fn essence(mut result: Value) -> Value {
    for field in ["seconds", "pilot", "total", "saving"] {
        result["cost"][field].take();
    }
    result["pilot_cache"].take();
    result
}

fn bits(estimate: Estimate) -> Value {
    essence(json!(estimate))
}

#[test]
fn one_two_and_five_threads_agree() {
    let contexts = [1, 2, 5].map(|threads| Context::new(threads).unwrap());
    for request in requests(3.0) {
        let [one, two, five] = contexts.each_ref().map(|context| bits(estimate_in(context, &request)));
        assert_eq!((&one, &one), (&two, &five));
    }
}

#[test]
fn every_instruction_set_agrees() {
    for request in requests(30.0) {
        let price = |name: &str| {
            let mut child = Command::new(env!("CARGO_BIN_EXE_telescope"))
                .args([if request.get("portfolio").is_some() { "risk" } else { "price" }, "-", "--json"])
                .env("TELESCOPE_SIMD", name)
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()
                .unwrap();
            child.stdin.take().unwrap().write_all(request.to_string().as_bytes()).unwrap();
            essence(serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap())
        };
        let here = bits(estimate_in(&Context::new(1).unwrap(), &request));
        for (name, _) in instruction_sets() {
            assert_eq!(price(name), here, "{name}");
        }
    }
}

#[test]
fn cold_and_warm_caches_agree_and_seeds_do_not() {
    for request in requests(10.0) {
        let context = cached_context(2);
        let (cold, warm) = (estimate_in(&context, &request), estimate_in(&context, &request));
        assert_eq!((cold.pilot_cache, warm.pilot_cache), (CacheUse::Miss, CacheUse::Hit));
        assert_ne!(estimate_in(&context, &crate::engine::merged(&request, &json!({"seed": 8}))).value, cold.value);
        assert_eq!(bits(cold), bits(warm));
    }
}

#[test]
fn a_tighter_tolerance_and_another_estimator_reuse_the_pilot() {
    let context = cached_context(2);
    let run = |estimator, rmse, context: &Context| {
        let method = json!({"estimator": estimator, "refinement": 4, "base_steps": 1, "antithetic": false});
        estimate_in(context, &case("partial-lookback-mlmc").with(json!({"method": method, "accuracy": {"rmse": rmse}})))
    };
    run("mlmc", 0.4, &context);
    assert_eq!(run("wmlmc", 0.4, &context).pilot_cache, CacheUse::Hit);
    let (extended, fresh) = (run("mlmc", 0.1, &context), run("mlmc", 0.1, &cached_context(2)));
    assert!(0.0 < extended.cost.pilot && extended.cost.pilot < fresh.cost.pilot);
    assert_eq!(bits(extended), bits(fresh));
}
