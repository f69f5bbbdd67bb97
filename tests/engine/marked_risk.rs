//! Risk whose coarsest level is a value function or a regression, and the risk of contracts with a right.

use serde_json::{Value, json};

use crate::engine::{assert_agree, assert_meets_case, assert_near, estimate, merged, refusal};
use crate::plain::market::black;

const HORIZON: f64 = 0.1;
/// The standard normal's 97.5% point.
const QUANTILE: f64 = 1.959_964;

/// The value at risk of a portfolio of one product, at no rate.
fn risk(assets: Value, quantity: f64, product: &Value) -> Value {
    let count = assets.as_array().unwrap().len();
    let correlation =
        Vec::from_iter((0..count).map(|a| Vec::from_iter((0..count).map(|b| if a == b { 1.0 } else { 0.5 }))));
    json!({
        "model": {"type": "market", "rate": 0, "assets": assets, "correlation": correlation},
        "portfolio": [{"quantity": quantity, "product": product}], "horizon": HORIZON,
        "measure": {"type": "value_at_risk", "confidence": 0.975}, "accuracy": {"rmse": 0.1},
    })
}

fn asset(name: &str, volatility: Value) -> Value {
    json!({"name": name, "spot": 100, "volatility": volatility})
}

/// That of a short call for a year, struck at 100, on a price of this volatility and drift.
fn of_short_call(volatility: f64, drift: f64) -> f64 {
    let deviation = volatility * HORIZON.sqrt();
    let spot = 100.0 * (drift * HORIZON + deviation * (QUANTILE - 0.5 * deviation)).exp();
    black(spot, 100.0, volatility * (1.0 - HORIZON).sqrt()) - black(100.0, 100.0, volatility)
}

fn script(events: Value) -> Value {
    json!({"type": "script", "events": events})
}

#[test]
fn hedged_notes_and_a_bermudan_meet_their_grids() {
    for (name, rmse) in [("hedged-note-flat", 0.018), ("hedged-note-local", 0.1), ("short-bermudan-put", 0.02)] {
        let quantiles = assert_meets_case(name, rmse).loss_quantiles;
        assert!(quantiles.len() > 10 && quantiles.is_sorted_by_key(|own| own.loss));
    }
}

/// At no rate a call is never exercised early, so each of these is a European one.
#[test]
fn a_right_that_is_never_used_leaves_the_risk_of_a_call_on_every_kind_of_grid() {
    let table = json!({"type": "local", "times": [0], "spots": [100], "volatilities": [[0.2]]});
    let surface = json!({"type": "surface", "slices": [{"time": 1, "strikes": [100], "volatilities": [0.2]}]});
    let heston = json!({"type": "heston", "v0": 0.04, "kappa": 1, "theta": 0.04, "sigma": 0.001, "rho": 0});
    let american = json!({"type": "american", "option": "call", "strike": 100, "maturity": 1});
    let underlying = json!({"option": "call", "strike": 100, "maturity": 1});
    let compound =
        json!({"type": "compound", "option": "call", "strike": 0, "maturity": 0.05, "underlying": underlying});
    for (volatility, product, drift) in [
        (json!(0.2), &american, Value::Null),
        (json!(0.2), &american, json!(4)),
        (json!(0.2), &compound, Value::Null),
        (table, &american, Value::Null),
        (surface.clone(), &american, Value::Null),
        (surface, &american, json!(0.5)),
        (heston, &american, Value::Null),
    ] {
        let request = merged(&risk(json!([asset("A", volatility)]), -1.0, product), &json!({"horizon_drift": drift}));
        assert_near(&estimate(&request), of_short_call(0.2, drift.as_f64().unwrap_or(0.0)), 0.1);
    }
}

/// The geometric mean of three such prices is lognormal, with two thirds of their variance.
#[test]
fn a_regression_marks_and_decides_for_three_assets() {
    let (assets, variance) = (Vec::from_iter(["A", "B", "C"].map(|name| asset(name, json!(0.2)))), 0.04 * 2.0 / 3.0);
    let call = format!("max((A * B * C) ^ (1 / 3) * exp({} * time) - 100, 0)", 0.5 * (0.04 - variance));
    let european = json!([{"times": [1], "do": [format!("pay {call}")]}]);
    let bermudan = json!([{"times": [0.5], "do": [format!("exercise {call}")]}, european[0]]);
    for events in [european, bermudan] {
        let result = estimate(&risk(json!(assets), -1.0, &script(events)));
        assert_near(&result, of_short_call(f64::sqrt(variance), 0.0), 0.1);
    }
}

#[test]
fn a_put_that_is_exercised_before_the_horizon_has_no_more_risk_after_that() {
    let put = json!({"type": "american", "option": "put", "strike": 300, "maturity": 1, "exercise_times": [0.025]});
    let request = merged(&risk(json!([asset("A", json!(0.2))]), 1.0, &put), &json!({"model": {"rate": 0.1}}));
    let deviation = 0.2 * 0.025_f64.sqrt();
    let spot = 100.0 * (0.1 * 0.025 + deviation * (QUANTILE - 0.5 * deviation)).exp();
    assert_near(&estimate(&request), 300.0 * (-0.0025_f64).exp() - 100.0 - (300.0 - spot) * 0.0075_f64.exp(), 0.1);
}

/// A pinned estimator takes no value function for these.
#[test]
fn dividends_and_looks_before_the_horizon_have_the_risk_that_plain_nesting_finds() {
    let assets = json!([merged(
        &asset("A", json!(0.3)),
        &json!({"dividends": [{"time": 0.06, "amount": 2}, {"time": 0.3, "amount": 2}]})
    )]);
    let terms = json!({"option": "put", "strike": 100, "maturity": 0.5, "observation_count": 20});
    let barrier = merged(&terms, &json!({"type": "barrier", "barrier": 88, "direction": "down", "knock": "in"}));
    let mut request = risk(assets, -1.0, &barrier);
    request["portfolio"]
        .as_array_mut()
        .unwrap()
        .push(json!({"quantity": 1, "product": merged(&terms, &json!({"type": "asian"}))}));
    request["measure"]["type"] = json!("expected_shortfall");
    let [marked, plain] =
        [json!({}), json!({"estimator": "mlmc"})].map(|method| estimate(&merged(&request, &json!({"method": method}))));
    assert_agree(&marked, &plain, "the shortfall");
}

#[test]
fn exercise_at_any_time_needs_a_grid() {
    let model =
        json!({"type": "cir", "spot": 100, "rate": 0, "mean_reversion": 1, "long_run_mean": 100, "volatility": 2});
    let mut request = risk(json!([]), 1.0, &json!({"type": "american", "option": "put", "strike": 100, "maturity": 1}));
    request["model"] = model;
    assert!(
        refusal(&request).starts_with("/portfolio/0/product/exercise_times: are required"),
        "{}",
        refusal(&request)
    );
}
