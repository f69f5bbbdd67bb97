//! Risk over given scenarios, against the losses that formulas give in each.

use serde_json::{Value, json};

use crate::engine::{assert_figure, assert_near, estimate, merged, refusal};
use crate::plain::market::{black, normal_cdf};

const DAYS: usize = 200;

/// A day's spot and volatility. One day is unlike the rest: it leaves the spot, and trebles the volatility.
fn day(at: usize) -> [f64; 2] {
    let wave = (at as f64 * 2.399_963).sin();
    if at == 77 { [100.0, 0.6] } else { [100.0 * (0.06 * wave.powi(3)).exp(), 0.2 - 0.02 * wave] }
}

/// At no rate an American call is worth a European one.
fn value([spot, volatility]: [f64; 2]) -> f64 {
    let digital = normal_cdf((spot / 95.0).ln() / volatility - 0.5 * volatility);
    -3.0 * black(spot, 105.0, volatility) + 20.0 * digital
}

fn request(measure: Value) -> Value {
    let scenario = |at: usize| {
        let changes = ["spot", "volatility"].into_iter().zip(day(at));
        let changes = changes.map(|(name, value)| json!({"pointer": format!("/model/{name}"), "set": value}));
        json!({"id": format!("day {at}"), "changes": Vec::from_iter(changes)})
    };
    let digital = json!({"type": "script", "events": [{"times": [1], "do": ["if spot > 95 { pay 20 }"]}]});
    json!({
        "model": {"type": "black_scholes", "spot": 100, "rate": 0, "volatility": 0.2},
        "portfolio": [
            {"quantity": -3, "product": {"type": "american", "option": "call", "strike": 105, "maturity": 1}},
            {"quantity": 1, "product": digital},
        ],
        "scenarios": Vec::from_iter((0..DAYS).map(scenario)), "measure": measure, "accuracy": {"rmse": 0.004},
    })
}

#[test]
fn each_measure_is_that_of_the_scenarios_own_losses() {
    let by_day = Vec::from_iter((0..DAYS).map(|at| value([100.0, 0.2]) - value(day(at))));
    let mut losses = by_day.clone();
    losses.sort_by(|a, b| b.total_cmp(a));
    for (measure, expected) in [
        (json!({"type": "value_at_risk", "confidence": 0.9}), losses[20]),
        // The worst two and a half.
        (json!({"type": "expected_shortfall", "confidence": 0.9875}), (losses[0] + losses[1] + 0.5 * losses[2]) / 2.5),
        (json!({"type": "loss_probability", "threshold": losses[29].midpoint(losses[30])}), 0.15),
    ] {
        let result = estimate(&request(measure));
        assert_near(&result, expected, 0.004);
        let scenarios = result.scenarios.unwrap();
        scenarios.iter().zip(&by_day).for_each(|(scenario, loss)| assert_figure(&scenario.change, -loss, 1.0));
        // The paths went to the scenarios near the measure.
        assert!(scenarios.iter().filter(|scenario| scenario.change.rmse <= 0.004).count() < DAYS / 4);
    }
}

#[test]
fn a_horizon_and_scenarios_exclude_each_other() {
    let request = request(json!({"type": "value_at_risk", "confidence": 0.9}));
    assert!(refusal(&merged(&request, &json!({"horizon": 0.1}))).starts_with("/horizon: cannot be given together"));
    assert!(refusal(&merged(&request, &json!({"scenarios": null}))).starts_with("/horizon: is required"));
}
