//! Value functions on a grid: as the policy and the bounds of early exercise, and as a control.

use serde_json::{Value, json};
use telescope::Estimate;

use crate::engine::{Case, assert_agree, assert_near, case, estimate, merged, refusal};

fn cases() -> Vec<Case> {
    serde_json::from_str(include_str!("../fixtures/exercise.json")).unwrap()
}

fn named(name: &str) -> Case {
    cases().into_iter().find(|case| case.name == name).unwrap()
}

fn with_method(request: &Value, method: Value) -> Estimate {
    estimate(&merged(request, &json!({"method": method})))
}

#[track_caller]
fn assert_holds(case: &Case, result: &Estimate) {
    let (bounds, name) = (result.bounds.as_ref().unwrap(), &case.name);
    assert!(result.converged && result.warnings.is_empty() && result.rmse <= result.tolerance, "{name}: {result:?}");
    assert!(case.miss(result) <= 4.0 * result.rmse, "{name}: {result:?}");
    assert!(bounds.lower.value - 4.0 * bounds.lower.rmse <= case.value + case.uncertainty, "{name}: {bounds:?}");
    assert!(bounds.upper.value + 4.0 * bounds.upper.rmse >= case.value - case.uncertainty, "{name}: {bounds:?}");
}

#[test]
fn curves_dividends_smiles_jumps_and_heston_all_have_a_grid_and_their_values() {
    for case in cases() {
        let result = estimate(&case.request);
        assert_holds(&case, &result);
        assert!(result.method.grid == Some(true) && result.tolerance < 2e-3 * case.value, "{}", case.name);
        for (name, expected) in &case.greeks {
            let found = &json!(result.greeks)[name];
            let [value, rmse] = ["value", "rmse"].map(|field| found[field].as_f64().unwrap());
            assert!(
                rmse < 0.011 * expected.abs() && (value - expected).abs() < 4.0 * rmse + 2e-3 * expected.abs(),
                "{found}"
            );
        }
    }
}

/// The finer levels take several steps for each of the function's, and a coefficient that read a later one would be biased.
#[test]
fn levels_that_share_a_coarse_function_keep_their_mean() {
    for name in ["bermudan-local-2", "bermudan-local-dividends-0"] {
        let case = named(name);
        assert_holds(
            &case,
            &estimate(&case.with(json!({"accuracy": {"relative_rmse": 5e-4}, "method": {"refinement": 4}}))),
        );
    }
}

/// Two of its differences nearly vanish while the dates are still far too few. The value is by the fixed-point method of
/// Andersen, Lake and Offengenden.
#[test]
fn a_put_whose_coarse_levels_agree_by_chance_goes_on_to_finer_ones() {
    let model = json!({"type": "black_scholes", "spot": 100, "rate": 0.574_497_26, "dividend_yield": 0.096_811_624, "volatility": 0.143_106_727});
    let product = json!({"type": "american", "option": "put", "strike": 99.100_645_9, "maturity": 360.0 / 365.0});
    assert_near(&estimate(&json!({"model": model, "product": product})), 0.504_262_5, 5.1e-4);
}

#[test]
fn a_grid_and_a_regression_agree_on_two_assets_of_every_kind() {
    let smile = json!({"type": "local", "times": [0], "spots": [50, 100, 150], "volatilities": [[0.4, 0.25, 0.2]]});
    let jumps = json!({"type": "merton", "intensity": 0.8, "mean": -0.15, "volatility": 0.1});
    let term = json!({"type": "term", "times": [0.5, 1], "volatilities": [0.4, 0.3]});
    let product = json!({"type": "script", "references": [100, 50], "events": [{"times": {"count": 4, "end": 1}, "do": ["exercise 100 - 100 * worst"]}]});
    for (first, second, rho) in [
        (json!({"volatility": 0.2, "dividends": [{"time": 0.4, "amount": 3}]}), json!({"volatility": term}), 0.8),
        (json!({"volatility": smile}), json!({"volatility": 0.3, "jumps": jumps}), -0.5),
        (
            json!({"volatility": 0.2, "jumps": jumps}),
            json!({"volatility": 0.3, "quanto": {"rate": 0.02, "fx_volatility": 0.1, "correlation": 0.5}}),
            0.4,
        ),
    ] {
        let assets =
            [merged(&first, &json!({"name": "A", "spot": 100})), merged(&second, &json!({"name": "B", "spot": 50}))];
        let model = json!({"type": "market", "rate": 0.08, "assets": assets, "correlation": [[1, rho], [rho, 1]]});
        let request = json!({"model": model, "product": product, "accuracy": {"rmse": 0.03}});
        let [grid, regression] = [estimate(&request), with_method(&request, json!({"grid": false}))];
        assert!(grid.converged && grid.method.grid == Some(true) && regression.method.grid == Some(false));
        assert_agree(&grid, &regression, &model.to_string());
    }
}

/// The count is worth next to nothing, but it has more values than a grid has room for.
#[test]
fn a_contract_with_too_many_states_takes_a_regression_and_a_pinned_grid_still_holds_its_value() {
    let put = case("bermudan-put");
    let lines = ["if spot > 36 { n = n + 1 }", "if spot > 38 { n = n + 1 }", "exercise 40 - spot + 1e-9 * n"];
    let product =
        json!({"type": "script", "state": {"n": 0}, "events": [{"times": {"count": 50, "end": 1}, "do": lines}]});
    let request = json!({"model": put.request["model"], "product": product, "accuracy": {"rmse": 0.01}});
    let chosen = estimate(&request);
    assert_holds(put, &chosen);
    assert_eq!(chosen.method.grid, None);

    assert_holds(put, &with_method(&request, json!({"grid": true})));
}

/// The references are differences of a backward induction on 16,000 nodes.
#[test]
fn a_callable_note_has_the_greeks_of_backward_induction() {
    let result = estimate(&named("callable-lognormal-0").with(json!({"greeks": ["delta", "gamma", "vega"]})));
    let greeks = result.greeks.unwrap();
    for (found, expected) in [(greeks.delta, 0.602_8), (greeks.gamma, -0.057_77), (greeks.vega, -54.233)] {
        let found = found.unwrap();
        assert!(
            found.rmse < 0.011 * f64::abs(expected) && (found.value - expected).abs() < 4.0 * found.rmse,
            "{found:?}"
        );
    }
}

#[test]
fn the_adjoint_gives_the_vegas_that_differences_do() {
    let rows = [[0.3, 0.25, 0.22, 0.2], [0.28, 0.24, 0.22, 0.21], [0.26, 0.24, 0.23, 0.22]];
    let smile = json!({"type": "local", "times": [0, 0.5, 1], "spots": [70, 90, 110, 130], "volatilities": rows});
    let asset = json!({"name": "A", "spot": 100, "volatility": smile, "dividends": [{"time": 0.6, "amount": 5}]});
    let table = "/model/assets/0/volatility/volatilities";
    // The call is exercised just before its dividend.
    for product in [
        json!({"type": "american", "option": "call", "strike": 95, "maturity": 1}),
        json!({"type": "script", "events": [{"times": {"count": 4, "end": 1}, "do": ["pay 0.01 * spot", "redeem spot - 105"]}]}),
    ] {
        let model = json!({"type": "market", "rate": 0.05, "assets": [asset]});
        let request =
            json!({"model": model, "product": product, "accuracy": {"rmse": 0.02, "greeks_relative_rmse": 0.03}});
        let by = |pointers: Value| estimate(&merged(&request, &json!({"sensitivities": pointers})));
        let (all, two) = (by(json!([table])), by(json!([format!("{table}/0/2"), format!("{table}/1/1")])));
        assert!(all.converged && two.converged);
        for (pointer, difference) in two.sensitivities.unwrap() {
            let adjoint = &all.sensitivities.as_ref().unwrap()[&pointer];
            let error = adjoint.rmse.hypot(difference.rmse);
            assert!((adjoint.value - difference.value).abs() < 4.0 * error, "{adjoint:?} against {difference:?}");
            assert!(error < 0.1 * difference.value.abs(), "{adjoint:?} against {difference:?}");
        }
    }
}

#[test]
fn as_a_control_it_changes_the_variance_and_not_the_price() {
    let barrier = json!({"type": "barrier", "option": "call", "strike": 100, "maturity": 1, "barrier": 130, "direction": "up", "knock": "out", "observation_count": 12});
    let note = json!({"type": "autocallable", "notional": 100, "times": {"count": 8, "end": 2}, "coupon": 0.02, "coupon_barrier": 0.8, "memory": true, "autocall_barrier": 1.05, "protection_barrier": 0.6});
    let smile = json!({"type": "local", "times": [0], "spots": [50, 100, 150], "volatilities": [[0.4, 0.25, 0.2]]});
    let heston = json!({"type": "heston", "v0": 0.04, "kappa": 2, "theta": 0.05, "sigma": 0.3, "rho": -0.6});
    for (volatility, product) in
        [json!(0.25), smile, heston].into_iter().flat_map(|each| [(each.clone(), &barrier), (each, &note)])
    {
        let asset =
            json!({"name": "A", "spot": 100, "volatility": volatility, "dividends": [{"time": 0.4, "amount": 2}]});
        let request = json!({"model": {"type": "market", "rate": 0.03, "assets": [asset]}, "product": product, "accuracy": {"rmse": 0.03}});
        let plain = with_method(&request, json!({"control_variate": false, "smoothing": false, "estimator": "mlmc"}));
        let controlled = with_method(&request, json!({"grid": true, "estimator": "mlmc"}));
        assert_agree(&controlled, &plain, &request.to_string());
        assert!(controlled.converged && 4.0 * controlled.levels[0].variance < plain.levels[0].variance, "{request}");
    }
}

#[test]
fn a_pinned_grid_is_refused_where_there_can_be_none() {
    let put = &case("bermudan-put").request;
    let european = json!({"type": "european", "option": "put", "strike": 40, "maturity": 1});
    let asian = json!({"type": "asian", "option": "put", "strike": 40, "maturity": 1, "observation_count": 12});
    for (request, method) in [
        (case("max-call-five").request.clone(), json!({})),
        (json!({"model": put["model"], "product": asian}), json!({})),
        (json!({"model": put["model"], "product": european}), json!({"control_variate": false})),
    ] {
        let faults = refusal(&merged(&request, &json!({"method": merged(&method, &json!({"grid": true}))})));
        assert!(faults.contains("/method/grid: does not apply"), "{faults}");
    }
}

#[test]
fn a_payment_at_a_touch_takes_a_grid_as_its_control() {
    let product = json!({"type": "touch", "lower": 90, "knock": "in", "payout": 1, "paid": "hit", "maturity": 1, "observation_count": 6});
    let request =
        json!({"model": case("european-call").request["model"], "product": product, "accuracy": {"rmse": 0.001}});
    assert_agree(&with_method(&request, json!({"grid": true})), &estimate(&request), "touch");
}

/// The references are from finite differences. The first spot is near the exercise boundary, and the other rates are so near
/// zero, where early exercise starts, that a difference may straddle it.
#[test]
fn greeks_of_a_put_hold_near_its_boundary_and_near_a_rate_of_zero() {
    let product = json!({"type": "american", "option": "put", "strike": 100, "maturity": 1});
    let greek = |name: &str, spot: f64, rate: f64, accuracy: Value| {
        let model = json!({"type": "black_scholes", "spot": spot, "rate": rate, "volatility": 0.2});
        let result =
            json!(estimate(&json!({"model": model, "product": product, "greeks": [name], "accuracy": accuracy})));
        ["value", "rmse"].map(|field| result["greeks"][name][field].as_f64().unwrap())
    };
    for (name, spot, rate, expected) in
        [("theta", 83.0, 0.05, -0.3574), ("rho", 85.0, 0.005, -55.31), ("rho", 100.0, 0.002, -47.08)]
    {
        let [value, rmse] = greek(name, spot, rate, json!({"greeks_relative_rmse": 0.02}));
        assert!(rmse < 0.021 * f64::abs(expected) && (value - expected).abs() < 3.0 * rmse, "{name}: {value} ± {rmse}");
    }
    // Gamma jumps at a spot of 81, so even a run that is cut short has to allow for the other side.
    for (spot, expected) in [(80.0, 0.0), (83.0, 0.0365)] {
        let [value, rmse] = greek("gamma", spot, 0.05, json!({"max_cost": 3e6}));
        assert!(rmse < 0.04 && (value - expected).abs() < 3.0 * rmse, "at {spot}: {value} ± {rmse}");
    }
}
