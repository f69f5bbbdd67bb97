//! Calibration through the library: recovery of known parameters, warnings, refusals and budgets.

mod formulas;
mod market;
mod simulation;

use serde_json::{Value, json};
use telescope::analytic::european;
use telescope::products::OptionKind;
use telescope::{Context, Kind, Request, RunError};

fn try_run(kind: Kind, request: &Value, context: &Context) -> Result<Value, RunError> {
    let request = Request::parse(kind, request.to_string().as_bytes()).unwrap();
    request.run(context).map(|outcome| json!(outcome))
}

fn run(kind: Kind, request: &Value) -> Value {
    try_run(kind, request, &Context::new(2).unwrap()).unwrap()
}

fn calibrate(model: &Value, quotes: &[Value]) -> Value {
    run(Kind::Calibration, &json!({"model": model, "quotes": quotes, "seed": 1}))
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

fn with(base: &Value, changes: Value) -> Value {
    let mut merged = base.clone();
    merged.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    merged
}

fn warnings(result: &Value) -> Vec<&str> {
    result["warnings"].as_array().unwrap().iter().map(|warning| warning["code"].as_str().unwrap()).collect()
}

fn call(strike: f64, maturity: f64) -> Value {
    json!({"type": "european", "option": "call", "strike": strike, "maturity": maturity})
}

fn call_price(model: &Value, strike: f64, maturity: f64) -> f64 {
    european(&serde_json::from_value(model.clone()).unwrap(), OptionKind::Call, strike, maturity).unwrap()
}

fn black_scholes(volatility: f64) -> Value {
    json!({"type": "black_scholes", "spot": 100, "rate": 0.03, "volatility": volatility})
}

fn heston() -> Value {
    json!({"type": "heston", "spot": 100, "rate": 0.03,
        "v0": 0.05, "kappa": 2, "theta": 0.08, "sigma": 0.7, "rho": -0.6})
}

fn grid() -> impl Iterator<Item = (f64, f64)> {
    [0.25, 1.0, 3.0].into_iter().flat_map(|maturity| [80.0, 90.0, 100.0, 110.0, 125.0].map(|strike| (strike, maturity)))
}

fn prices(model: &Value) -> Vec<Value> {
    let quote = |(strike, time)| json!({"product": call(strike, time), "price": call_price(model, strike, time)});
    grid().map(quote).collect()
}

#[track_caller]
fn assert_recovers(result: &Value, truth: &Value, tolerance: f64) {
    assert_eq!(result["converged"], true, "{result}");
    for (name, expected) in truth.as_object().unwrap().iter().filter(|(_, value)| value.is_number()) {
        let found = number(&result["model"][name]);
        assert!((found / number(expected) - 1.0).abs() < tolerance, "{name} is {found} in {}", result["model"]);
    }
}
