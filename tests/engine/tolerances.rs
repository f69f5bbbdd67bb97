//! What a relative accuracy asks for, and the `tolerance` that a result reports.

use serde_json::{Value, json};

use crate::engine::{assert_near, estimate, merged};

fn lognormal() -> Value {
    json!({"type": "black_scholes", "spot": 100, "rate": 0.03, "volatility": 0.2})
}

/// A call on an index that starts at 100, and that these lines move by each day's return.
fn call_on_index(lines: &[&str]) -> Value {
    let lines = [&["move = spot / last - 1; last = spot"], lines].concat();
    json!({
        "type": "script", "state": {"index": 100, "last": 100, "seen": 0.04},
        "events": [{"times": {"count": 1260, "end": 5}, "do": lines}, {"times": [5], "do": ["pay max(index - 100, 0)"]}],
    })
}

const VOLATILITY_TARGET: [&str; 3] = [
    "weight = min(1.5, 0.1 / sqrt(seen))",
    "index = index * (1 + weight * (move - 0.03 / 252))",
    "seen = 0.94 * seen + 0.06 * 252 * move * move",
];

#[test]
fn a_script_that_compounds_is_held_to_a_share_of_its_value() {
    let request =
        |product: Value| json!({"model": lognormal(), "product": product, "accuracy": {"relative_rmse": 0.01}});
    // The value is a plain simulation's, with an error of 0.01.
    assert_near(&estimate(&request(call_on_index(&VOLATILITY_TARGET))), 7.911, 0.082);
    // This index is the share itself, by way of sums that cancel and conditions that never hold.
    let roundabout = call_on_index(&[
        "if move > 0.3 { move = 0.3 }; if index < 1 { index = 1 }",
        "long = 4 * index; short = index - long",
        "index = long * (1 + move) + short * (1 + max(move, -0.5))",
    ]);
    let european = 24.326_053;
    assert_near(&estimate(&request(roundabout)), european, 0.0102 * european);
}

#[test]
fn so_are_its_greeks_and_a_book_that_holds_it() {
    let accuracy = json!({"relative_rmse": 0.02, "greeks_relative_rmse": 0.05});
    let common = json!({"model": lognormal(), "accuracy": accuracy, "greeks": ["delta"]});
    let product = call_on_index(&VOLATILITY_TARGET);
    let alone = estimate(&merged(&common, &json!({"product": product})));
    let in_book = estimate(&merged(&common, &json!({"trades": [{"id": "call", "product": product}]})));
    for result in [alone, in_book] {
        assert_near(&result, 7.911, 0.02 * 8.5);
        let delta = result.greeks.unwrap().delta.unwrap();
        assert!(delta.value > 0.1 && delta.rmse <= 0.05 * delta.value, "{delta:?}");
    }
}

#[test]
fn what_no_path_reaches_does_not_loosen_what_is_paid() {
    let events = json!([{"times": [1], "do": ["pay 0.01 * spot", "if spot > 1000 { pay 10000 }"]}]);
    let script = json!({"model": lognormal(), "product": {"type": "script", "events": events}});
    assert_near(&estimate(&merged(&script, &json!({"accuracy": {"relative_rmse": 0.01}}))), 1.0, 0.0102);

    // Margrabe's formula, for a spread whose legs all but cancel.
    let rho = 0.99999;
    let model = json!({
        "type": "multi_black_scholes", "spots": [100, 100], "rate": 0, "volatilities": [0.2, 0.2], "correlation": [[1, rho], [rho, 1]],
    });
    let spread = json!({"type": "basket", "option": "call", "weights": [1, -1], "strike": 0, "maturity": 1});
    let value = 100.0 * libm::erf(0.1 * f64::sqrt(1.0 - rho));
    assert_near(&estimate(&json!({"model": model, "product": spread})), value, 1.01e-3 * value);
}

#[test]
fn every_kind_of_result_reports_what_it_aimed_at() {
    let put = |kind: &str, maturity: f64| json!({"type": kind, "option": "put", "strike": 105, "maturity": maturity});
    let position = json!({"quantity": 2, "product": put("european", 1.0)});
    for request in [
        json!({"product": put("european", 1.0)}),
        json!({"product": put("european", 0.0)}),
        json!({"product": put("american", 1.0)}),
        json!({"product": put("american", 0.0)}),
        json!({"trades": [merged(&position, &json!({"id": "put"}))]}),
        json!({"portfolio": [position], "horizon": 0.1, "measure": {"type": "value_at_risk", "confidence": 0.9}}),
    ] {
        let asked = |accuracy: Value| estimate(&merged(&request, &json!({"model": lognormal(), "accuracy": accuracy})));
        assert_eq!(asked(json!({"rmse": 0.05})).tolerance, 0.05, "{request}");
        let relative = asked(json!({"relative_rmse": 0.01}));
        assert!((relative.tolerance / relative.value / 0.01 - 1.0).abs() < 0.05, "{relative:?}");
        assert!(relative.converged && relative.rmse <= relative.tolerance, "{relative:?}");
    }
}

#[test]
fn what_is_never_paid_does_not_loosen_the_tolerance() {
    let asked =
        |events: Value| estimate(&json!({"model": lognormal(), "product": {"type": "script", "events": events}}));
    let bond =
        asked(json!([{"times": [0.5], "do": ["exercise 1e4 * (20 - spot)"]}, {"times": [1], "do": ["pay 100"]}]));
    assert_near(&bond, 100.0 * (-0.03_f64).exp(), 0.1);
    // The wings are so close that the value is their triangle's area times the density at 110.
    let fly = asked(json!([{"times": [1], "do": ["pay max(0.05 - abs(spot - 110), 0)"]}]));
    let density = (-0.5 * ((1.1_f64.ln() - 0.01) / 0.2).powi(2)).exp() / (22.0 * std::f64::consts::TAU.sqrt());
    assert_near(&fly, (-0.03_f64).exp() * 0.0025 * density, 1e-5);
}
