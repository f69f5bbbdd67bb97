//! Zakai tranches, COS baskets and Darcy flows, from request to result.

use serde_json::{Value, json};
use telescope::{Cancel, Context, Kind, ParseError, Request, RunError};

fn parse(request: &Value) -> Result<Request, ParseError> {
    let kinds = [("field", Kind::Flow), ("model", Kind::Price)];
    let kind = kinds.into_iter().find(|(key, _)| request.get(key).is_some()).map_or(Kind::Pilot, |(_, kind)| kind);
    Request::parse(kind, request.to_string().as_bytes())
}

fn run_on(threads: usize, request: &Value) -> Value {
    json!(parse(request).unwrap().run(&Context::new(threads).unwrap()).unwrap())
}

fn with(mut request: Value, changes: &[(&str, Value)]) -> Value {
    for (path, value) in changes {
        *path.split('/').fold(&mut request, |inner, key| &mut inner[key]) = value.clone();
    }
    request
}

fn pool() -> Value {
    json!({
        "model": {"type": "zakai", "distance_to_default": 5, "drift": 0.081, "correlation": 0.2},
        "product": {"type": "tranche", "attachment": 0, "detachment": 1, "recovery": 0, "maturity": 5},
        "seed": 1,
    })
}

fn equity_tranche() -> Value {
    with(pool(), &[("product/detachment", json!(0.03)), ("product/recovery", json!(0.4))])
}

fn basket() -> Value {
    let correlation: Vec<Vec<f64>> =
        (0..5).map(|a| (0..5).map(|b| if a == b { 1.0 } else { 0.25 }).collect()).collect();
    json!({
        "model": {"type": "multi_black_scholes", "spots": vec![100; 5], "rate": 0.05,
            "volatilities": [0.25, 0.3, 0.35, 0.4, 0.45], "correlation": correlation},
        "product": {"type": "basket", "option": "call", "strike": 100, "maturity": 1, "weights": vec![0.2; 5]},
        "method": {"scheme": "cos"},
        "seed": 1,
    })
}

fn flow(dimension: u32, variance: f64, correlation_length: f64, modes: u32) -> Value {
    json!({"seed": 1, "field": {
        "dimension": dimension, "variance": variance, "correlation_length": correlation_length, "modes": modes,
    }})
}

/// Every run reports an error within `rmse`, and over the seeds so is the true one, as far as they can tell.
#[track_caller]
fn assert_accurate(request: &Value, rmse: f64, seeds: u32, [expected, uncertainty]: [f64; 2]) {
    let square = |seed: u32| {
        let result = run_on(2, &with(request.clone(), &[("accuracy/rmse", json!(rmse)), ("seed", json!(seed))]));
        assert!(result["converged"] == true && result["rmse"].as_f64().unwrap() <= rmse, "{result}");
        ((result["value"].as_f64().unwrap() - expected).abs() - uncertainty).max(0.0).powi(2)
    };
    let ratio = ((1..=seeds).map(square).sum::<f64>() / f64::from(seeds)).sqrt() / rmse;
    assert!(ratio <= 1.0 + 3.0 / f64::from(2 * seeds).sqrt(), "the true error is {ratio} of that asked for: {request}");
}

/// The references are from the equation's exact solution.
#[test]
fn tranches_match_the_exact_solution() {
    for estimator in ["auto", "mlmc", "wmlrr", "mimc", "wmimc"] {
        let by = |request| with(request, &[("method/estimator", json!(estimator))]);
        assert_accurate(&by(pool()), 1e-4, 8, [0.007_820_43, 0.0]);
        assert_accurate(&by(equity_tranche()), 2e-3, 8, [0.148_037_33, 0.0]);
    }
    assert_accurate(&with(pool(), &[("model/absorbing", json!(true))]), 2e-4, 8, [0.016_691_83, 0.0]);
    // With no market factor, the pool loses exactly its mean.
    let alone = with(equity_tranche(), &[("model/correlation", json!(0))]);
    assert_accurate(&alone, 1e-3, 1, [0.007_820_43 * 0.6 / 0.03, 0.0]);
}

/// The reference is from Sobol points on principal components.
#[test]
fn the_cos_basket_matches_plain_integration() {
    for estimator in ["auto", "mc", "mlmc", "mimc", "wmimc"] {
        assert_accurate(&with(basket(), &[("method/estimator", json!(estimator))]), 5e-3, 8, [11.356_822_55, 4.5e-5]);
    }
}

/// The references are from Sobol points on the harmonic mean, and from sparse direct solves up to 256².
#[test]
fn flows_match_independent_solvers() {
    assert_accurate(&flow(1, 1.0, 0.1, 800), 1e-3, 8, [0.746_727_81, 1.2e-4]);
    assert_accurate(&flow(2, 1.0, 0.2, 4000), 5e-3, 3, [1.053_099_22, 6.3e-3]);
}

/// A field that is all but constant in space lets through k itself, whose mean is exp(σ²/2).
#[test]
fn a_heavy_tailed_flow_has_a_true_error_bar() {
    assert_accurate(&flow(1, 16.0, 1000.0, 1), 0.005 * 8_f64.exp(), 8, [8_f64.exp(), 0.003 * 8_f64.exp()]);
}

#[test]
fn certain_values_are_not_simulated() {
    for (request, value) in [
        (with(pool(), &[("product/maturity", json!(0))]), 0.0),
        (with(pool(), &[("product/attachment", json!(0.7)), ("product/recovery", json!(0.4))]), 0.0),
        (with(basket(), &[("product/maturity", json!(0)), ("product/strike", json!(90))]), 10.0),
        (flow(2, 0.0, 0.2, 10), 1.0),
    ] {
        let result = run_on(1, &request);
        assert_eq!([&result["value"], &result["rmse"], &result["cost"]["sampling"]], [value, 0.0, 0.0]);
    }
}

#[test]
fn the_bits_do_not_depend_on_the_threads() {
    for request in [equity_tranche(), basket(), flow(2, 1.0, 0.2, 100)] {
        let request = with(request, &[("accuracy/relative_rmse", json!(0.005))]);
        assert_eq!(run_on(1, &request)["levels"], run_on(3, &request)["levels"]);
    }
}

#[test]
fn pilots_show_the_rates_of_theory() {
    let pilot = |kind: &str, request: Value, max_level: u32| {
        run_on(2, &json!({kind: request, "max_level": max_level, "samples": 4096, "tolerances": [0.05]}))
    };
    let rates = |report: &Value| ["alpha", "beta", "gamma"].map(|name| report["rates"][name].as_f64().unwrap());
    let [alpha, beta, gamma] = rates(&pilot("price", pool(), 3));
    assert!(
        (alpha - 2.0).abs() < 0.3 && (beta - 4.0).abs() < 0.5 && (gamma - 3.0).abs() < 0.1,
        "{alpha} {beta} {gamma}"
    );
    let [_, beta, _] = rates(&pilot("flow", flow(1, 1.0, 0.1, 800), 3));
    assert!((beta - 2.0).abs() < 0.2, "{beta}");

    let report = pilot("price", with(basket(), &[("method/estimator", json!("mimc"))]), 2);
    assert_eq!(report["levels"].as_array().unwrap().len(), 9);
    assert!(report["levels"].as_array().unwrap().iter().all(|level| level["consistency"].as_f64().unwrap() < 1.5));
}

#[test]
fn a_run_can_be_cancelled() {
    let cancel = Cancel::default();
    let context = Context::new(1).unwrap().with_cancel(cancel.clone()).with_progress(move |_| cancel.cancel());
    let request = with(pool(), &[("accuracy/rmse", json!(1e-6))]);
    assert_eq!(parse(&request).unwrap().run(&context), Err(RunError::Cancelled));
}

#[test]
fn what_cannot_be_obeyed_is_refused_by_name() {
    let absorbing = with(equity_tranche(), &[("model/absorbing", json!(true))]);
    let correlated = with(equity_tranche(), &[("model/correlation", json!(0.9))]);
    let wide_spread = with(basket(), &[("product/weights", json!([1, -1, 0, 0, 0])), ("product/maturity", json!(50))]);
    for (request, field, value) in [
        (with(pool(), &[("product/attachment", json!(0.5))]), "product/detachment", json!(0.5)),
        (pool(), "model/correlation", json!(0.995)),
        (absorbing.clone(), "model/drift", json!(4)),
        (absorbing, "model/distance_to_default", json!(0.1)),
        (correlated, "method/estimator", json!("mimc")),
        (pool(), "greeks", json!(["delta"])),
        (pool(), "method/scheme", json!("euler")),
        (pool(), "method/precision", json!("mixed")),
        (pool(), "method/base_steps", json!(100_000)),
        (pool(), "method/smoothing", json!(true)),
        (basket(), "method/antithetic", json!(true)),
        (basket(), "method/base_steps", json!(2)),
        (basket(), "greeks", json!(["delta"])),
        (wide_spread, "method/scheme", json!("cos")),
        (flow(1, 1.0, 0.1, 10), "method/refinement", json!(4)),
        (flow(1, 1.0, 0.1, 10), "method/scheme", json!("exact")),
        (flow(1, 9.0, 5.0, 10), "method/control_variate", json!(false)),
    ] {
        let Err(ParseError::Invalid(invalid)) = parse(&with(request, &[(field, value)])) else {
            panic!("{field} was accepted")
        };
        assert_eq!(invalid.errors.iter().map(|error| &error.pointer[1..]).collect::<Vec<_>>(), [field]);
    }
}
