//! Sensitivities by adjoints and by differences, against closed forms and independent values.

use serde_json::{Value, json};
use telescope::Estimate;

use crate::books::{call, cdf};
use crate::engine::{book_case, case, estimate, merged, refusal, root_mean_square};

fn slope(of: impl Fn(f64) -> f64) -> f64 {
    (of(1e-5) - of(-1e-5)) / 2e-5
}

fn with_sensitivities(model: Value, product: Value, pointers: &[&str]) -> Estimate {
    estimate(&json!({"model": model, "product": product, "sensitivities": pointers}))
}

/// Its error is within the default accuracy of `scale`, and it is as near as that error says.
#[track_caller]
fn assert_sensitivity(result: &Estimate, pointer: &str, exact: f64, scale: f64) {
    let found = &result.sensitivities.as_ref().unwrap()[pointer];
    let is_near = (found.value - exact).abs() <= 4.5 * found.rmse + 1e-4 * scale.abs();
    assert!(
        result.converged && found.rmse <= 0.0105 * scale.abs() && is_near,
        "{pointer}: {found:?}, expected {exact}"
    );
}

fn european() -> Value {
    json!({"type": "european", "option": "call", "strike": 105, "maturity": 1})
}

#[test]
fn buckets_correlations_and_hestons_parameters_meet_their_references() {
    for case in ["curve-buckets", "cross-asset", "heston-parameters"].map(book_case) {
        let (result, expected) = (estimate(&case["request"]), case["sensitivities"].as_object().unwrap());
        let table = |pointer: &str| {
            pointer.trim_end_matches(|letter: char| letter == '/' || letter.is_ascii_digit()).to_string()
        };
        for (pointer, value) in expected {
            let beside = expected.iter().filter(|(other, _)| table(other) == table(pointer));
            let scale = beside.map(|(_, value)| value.as_f64().unwrap().abs()).fold(0.0, f64::max);
            assert_sensitivity(&result, pointer, value.as_f64().unwrap(), scale);
        }
    }
}

/// A flat table is Black and Scholes' model with no direction to integrate, so the digital's adjoint takes ramps.
#[test]
fn the_error_of_a_ramped_adjoint_is_true() {
    let table = json!({"type": "local", "times": [0], "spots": [100], "volatilities": [[0.25]]});
    let model = json!({"type": "market", "rate": 0.04, "assets": [{"name": "A", "spot": 100, "volatility": table}]});
    let product = json!({"type": "digital", "option": "call", "strike": 125, "maturity": 1});
    let digital = |spot: f64, sigma: f64| (-0.04_f64).exp() * cdf(((spot / 125.0).ln() + 0.04) / sigma - 0.5 * sigma);
    let request =
        json!({"model": model, "product": product, "sensitivities": ["/model/assets/0"], "accuracy": {"rmse": 0.01}});
    let results = Vec::from_iter((1..=30).map(|seed| estimate(&merged(&request, &json!({"seed": seed})))));
    for (pointer, exact) in [
        ("/model/assets/0/spot", slope(|step| digital(100.0 + step, 0.25))),
        ("/model/assets/0/volatility/volatilities/0/0", slope(|step| digital(100.0, 0.25 + step))),
    ] {
        results.iter().for_each(|result| assert_sensitivity(result, pointer, exact, exact));
        let errors = results
            .iter()
            .map(|result| &result.sensitivities.as_ref().unwrap()[pointer])
            .map(|found| (found.value - exact) / found.rmse);
        let ratio = root_mean_square(errors);
        assert!(ratio < 1.3, "{pointer}: {ratio}");
    }
}

#[test]
fn jumps_take_differences_beside_the_adjoint() {
    let merton = |[spot, sigma, intensity, mean, size]: [f64; 5]| -> f64 {
        let (growth, mut chance) = (mean + 0.5 * size * size, (-intensity).exp());
        let term = |count: f64| {
            let value = chance
                * call(
                    spot * (count * growth - intensity * growth.exp_m1()).exp(),
                    0.04,
                    sigma.hypot(size * count.sqrt()),
                    105.0,
                    1.0,
                );
            chance *= intensity / (count + 1.0);
            value
        };
        (0..30).map(f64::from).map(term).sum()
    };
    let (names, values) =
        (["spot", "volatility", "jump_intensity", "jump_mean", "jump_volatility"], [100.0, 0.15, 1.0, -0.15, 0.2]);
    let mut model = json!({"type": "merton", "rate": 0.04});
    names.iter().zip(values).for_each(|(name, value)| model[name] = value.into());
    let result = with_sensitivities(model, european(), &["/model"]);
    for (at, name) in names.iter().enumerate() {
        let exact =
            slope(|step| merton(std::array::from_fn(|other| values[other] + if other == at { step } else { 0.0 })));
        assert_sensitivity(&result, &format!("/model/{name}"), exact, exact);
    }
}

/// No ramp or direction smooths a comparison of two assets, and an adjoint would find nothing but the discounting.
#[test]
fn a_payoff_that_jumps_takes_differences_in_the_correlation_too() {
    let asset = |name: &str, spot: f64, volatility: f64| json!({"name": name, "spot": spot, "volatility": volatility});
    let model = json!({"type": "market", "rate": 0, "assets": [asset("A", 100.0, 0.2), asset("B", 120.0, 0.2)], "correlation": [[1, 0.5], [0.5, 1]]});
    let product = json!({"type": "script", "events": [{"times": [1], "do": ["if A > B { pay 1 }"]}]});
    let chance = |spot: f64, correlation: f64| cdf((spot / 120.0).ln() / (0.08 * (1.0 - correlation)).sqrt());
    let result = with_sensitivities(model, product, &["/model/correlation/1/0", "/model/assets/0/spot"]);
    let exact = [slope(|step| chance(100.0, 0.5 + step)), slope(|step| chance(100.0 + step, 0.5))];
    assert_sensitivity(&result, "/model/correlation/0/1", exact[0], exact[0]);
    assert_sensitivity(&result, "/model/assets/0/spot", exact[1], exact[1]);
}

/// The fit reprices a quoted option, so that option has Black's delta at its strike, and Black's vega in all.
#[test]
fn a_surfaces_quotes_move_through_the_fit() {
    let slice =
        |time: f64| json!({"time": time, "strikes": [80, 92, 105, 120], "volatilities": [0.27, 0.24, 0.215, 0.195]});
    let surface = json!({"type": "surface", "slices": [slice(0.5), slice(1.0), slice(2.0)]});
    let model = json!({"type": "market", "rate": 0.04, "assets": [{"name": "A", "spot": 100, "volatility": surface}]});
    let result = with_sensitivities(model, european(), &["/model"]);
    let [delta, rho, vega] = [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]
        .map(|[a, b, c]| slope(|step| call(100.0 + a * step, 0.04 + b * step, 0.215 + c * step, 105.0, 1.0)));
    let all = result.sensitivities.as_ref().unwrap();
    let of_slice = |at: usize| {
        all.iter()
            .filter(|(pointer, _)| pointer.contains(&format!("/slices/{at}/")))
            .map(|(_, each)| each.value)
            .sum::<f64>()
    };
    // The fit is a smoothing one, and misses these by a little of its own.
    for (found, exact) in
        [(all["/model/assets/0/spot"].value, delta), (all["/model/rate"].value, rho), (of_slice(1), vega)]
    {
        assert!((found / exact - 1.0).abs() < 0.03, "{found}, expected {exact}");
    }
    assert!(result.converged && of_slice(0).abs() < 0.03 * vega && of_slice(2) == 0.0, "{all:?}");
}

/// With a dividend of zero at once, a call loses its delta for each unit of it.
#[test]
fn a_dividend_of_zero_has_a_sensitivity_and_what_comes_too_late_has_none() {
    let dividends = json!([{"time": 1e-4, "amount": 0}, {"time": 1.5, "amount": 1}]);
    let assets = json!([{"name": "A", "spot": 100, "volatility": 0.25, "dividends": dividends}, {"name": "B", "spot": 50, "volatility": 0.3}]);
    let model = json!({"type": "market", "rate": {"times": [1, 2], "discount_factors": [0.96, 0.9]}, "assets": assets, "correlation": [[1, 0], [0, 1]]});
    let result = with_sensitivities(model, merged(&european(), &json!({"asset": "A"})), &["/model"]);
    let value = |spot: f64, discount: f64| call(spot, -discount.ln(), 0.25, 105.0, 1.0);
    let exact = [slope(|step| value(100.0 - step, 0.96)), slope(|step| value(100.0, 0.96 + step))];
    assert_sensitivity(&result, "/model/assets/0/dividends/0/amount", exact[0], exact[0]);
    assert_sensitivity(&result, "/model/rate/discount_factors/0", exact[1], exact[1]);
    for pointer in ["/assets/0/dividends/1/amount", "/rate/discount_factors/1", "/assets/1/spot", "/correlation/0/1"] {
        assert_sensitivity(&result, &format!("/model{pointer}"), 0.0, 0.0);
    }
}

/// The strike is today's spot, so the value is proportional to that spot.
#[test]
fn a_script_that_reads_todays_spot_moves_with_it() {
    let events = json!([{"times": [0], "do": ["strike = spot"]}, {"times": [1], "do": ["pay max(spot - strike, 0)"]}]);
    let model = json!({"type": "black_scholes", "spot": 100, "rate": 0.04, "volatility": 0.25});
    let exact = call(1.0, 0.04, 0.25, 1.0, 1.0);
    assert_sensitivity(
        &with_sensitivities(model, json!({"type": "script", "events": events}), &["/model/spot"]),
        "/model/spot",
        exact,
        exact,
    );
}

/// Without dividends a call is never exercised early.
#[test]
fn early_exercise_has_sensitivities() {
    let model = json!({"type": "black_scholes", "spot": 100, "rate": 0.04, "volatility": 0.25});
    let product = merged(&european(), &json!({"type": "american", "exercise_times": [0.5, 1]}));
    let exact = slope(|step| call(100.0, 0.04, 0.25 + step, 105.0, 1.0));
    assert_sensitivity(&with_sensitivities(model, product, &["/model/volatility"]), "/model/volatility", exact, exact);
}

/// Each is compared with two prices of the request itself, with that number moved.
#[test]
fn every_number_of_the_other_models_has_its_sensitivity() {
    let asset = |jumps: Value| json!({"type": "market", "rate": 0.04, "assets": [{"name": "A", "spot": 100, "volatility": 0.1, "jumps": jumps}]});
    let reverting = |kind: &str, volatility: f64| json!({"type": kind, "spot": 100, "rate": 0.04, "mean_reversion": 1, "long_run_mean": 120, "volatility": volatility});
    let two = json!({"type": "multi_black_scholes", "spots": [60, 45], "rate": 0.04, "dividend_yields": [0.01, 0.02], "volatilities": [0.2, 0.3], "correlation": [[1, 0.2], [0.2, 1]]});
    let short_rate = json!({"type": "cir_short_rate", "initial_rate": 0.03, "mean_reversion": 0.5, "long_run_mean": 0.06, "volatility": 0.15});
    for (model, product, count) in [
        (reverting("igbm", 0.25), european(), 5),
        (reverting("cir", 2.5), european(), 5),
        (short_rate, json!({"type": "zero_coupon_bond", "maturity": 5}), 4),
        (two, merged(&european(), &json!({"type": "basket", "weights": [1, 1]})), 8),
        (asset(json!({"type": "variance_gamma", "sigma": 0.2, "nu": 0.3, "theta": -0.2})), european(), 7),
        (asset(json!({"type": "nig", "alpha": 12, "beta": -5, "delta": 0.4})), european(), 7),
    ] {
        let request = json!({"model": model, "product": product, "accuracy": {"relative_rmse": 3e-4}});
        let result = estimate(&merged(
            &request,
            &json!({"sensitivities": ["/model"], "accuracy": {"greeks_relative_rmse": 0.05}}),
        ));
        let all = result.sensitivities.unwrap();
        assert!(result.converged && all.len() == count, "{all:?}");
        for (pointer, found) in
            all.iter().filter(|(pointer, _)| request.pointer(pointer).is_some() && !pointer.contains("correlation"))
        {
            let given = request.pointer(pointer).unwrap().as_f64().unwrap();
            let step = given.abs() * if pointer.contains("spot") || pointer.contains("long_run") { 0.02 } else { 0.1 };
            let [high, low] = [step, -step].map(|step| {
                let mut moved = request.clone();
                *moved.pointer_mut(pointer).unwrap() = (given + step).into();
                estimate(&moved)
            });
            let (difference, error) =
                ((high.value - low.value) / (2.0 * step), high.rmse.hypot(low.rmse) / (2.0 * step));
            // The wide difference has a truncation error of its own.
            assert!(
                (found.value - difference).abs() <= 4.5 * found.rmse.hypot(error) + 0.02 * difference.abs(),
                "{pointer}: {found:?}, {difference}"
            );
        }
    }
}

#[test]
fn a_pointer_to_no_market_number_is_refused_with_the_reason() {
    let request = &book_case("curve-buckets")["request"];
    for (pointer, reason) in [
        ("/model/assets/3/spot", "/model/assets has 1 item"),
        ("/model/assets/0/sopt", "did you mean `spot`"),
        ("/model/rate/times", "holds no market number"),
        ("/product/coupon", "into the model"),
        ("", "into the model"),
    ] {
        let faults = refusal(&merged(request, &json!({"sensitivities": ["/model/rate", pointer]})));
        assert!(faults.starts_with("/sensitivities/1: ") && faults.contains(reason), "{faults}");
    }
    let singular = json!({"model": {"correlation": [[1, 1], [1, 1]]}});
    assert!(refusal(&merged(&book_case("cross-asset")["request"], &singular)).contains("singular"));
    let table = json!({"type": "local", "times": Vec::from_iter(0..100), "spots": Vec::from_iter(1..=60), "volatilities": vec![[0.2; 60].to_vec(); 100]});
    let large = json!({"model": {"assets": [{"name": "A", "spot": 100, "volatility": table}]}});
    assert!(refusal(&merged(request, &large)).contains("at most 5000"));
    assert!(refusal(&case("put-on-call").with(json!({"sensitivities": ["/model"]}))).starts_with("/sensitivities"));
}

/// The total variance stands still after the first knot, so neither that knot nor the whole curve can move both ways.
#[test]
fn a_forward_variance_of_zero_takes_one_sided_differences() {
    let model = |times: Value, volatilities: Value| {
        let term = json!({"type": "term", "times": times, "volatilities": volatilities});
        json!({"type": "market", "rate": 0.04, "assets": [{"name": "A", "spot": 100, "volatility": term}]})
    };
    let (still, pointer) = (model(json!([0.25, 1]), json!([0.4, 0.2])), "/model/assets/0/volatility");
    let vega = slope(|step| call(100.0, 0.04, 0.2 + step, 105.0, 1.0));
    let result = with_sensitivities(still.clone(), european(), &[pointer]);
    assert_sensitivity(&result, &format!("{pointer}/volatilities/0"), 0.0, vega);
    assert_sensitivity(&result, &format!("{pointer}/volatilities/1"), vega, vega);

    let far = merged(&european(), &json!({"type": "barrier", "barrier": 1, "direction": "down", "knock": "out"}));
    let found = estimate(&json!({"model": still, "product": far, "greeks": ["vega"]})).greeks.unwrap().vega.unwrap();
    assert!((found.value - vega).abs() < 4.5 * found.rmse && found.rmse < 0.011 * vega, "{found:?}, not {vega}");

    let fixed = model(json!([0.0625, 0.25, 1]), json!([0.8, 0.4, 0.2]));
    let faults = refusal(&json!({"model": fixed, "product": european(), "sensitivities": [pointer]}));
    assert!(faults.contains("volatilities/1, which has no derivative"), "{faults}");
}
