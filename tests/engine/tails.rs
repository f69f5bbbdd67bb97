//! Rare events and heavy tails.

use serde_json::{Value, json};
use telescope::analytic::black;
use telescope::products::OptionKind::{Call, Put};

use crate::engine::{assert_agree, assert_near, case, estimate, merged, root_mean_square};

#[test]
fn importance_sampling_keeps_the_value_of_a_far_option() {
    let expected = (-0.05_f64).exp() * black(Call, 100.0 * 0.05_f64.exp(), 250.0, 0.04);
    for sampling in ["sobol", "pseudo"] {
        let method = json!({"importance_sampling": true, "smoothing": false, "sampling": sampling});
        let changes = json!({"product": {"strike": 250}, "accuracy": {"rmse": 0.01 * expected}, "method": method});
        let result = estimate(&case("european-call").with(changes));
        assert_near(&result, expected, 0.01 * expected);
        // One path in 200,000 pays, so plain sampling would take some billions.
        assert!(result.cost.sampling < 1e8, "{:?}", result.cost);
    }
}

#[test]
fn a_payoff_with_no_variance_does_not_claim_to_converge() {
    let model = json!({"kappa": 0.5, "sigma": 1.5, "rho": 0.7});
    let product = json!({"type": "lookback", "maturity": 5, "observation_count": 5});
    let result = estimate(
        &case("heston-call")
            .with(json!({"model": model, "product": product, "accuracy": {"rmse": 20, "max_cost": 1e7}})),
    );
    assert!(!result.converged && result.warnings.iter().any(|warning| warning.code == "heavy_tails"), "{result:?}");
}

/// One step gives every path a small chance of the touch, where a fine grid gives a few paths all of it. Each strike
/// has pilots of its own, and about one in twenty of those sees no such path. The value is Merton's (1973).
#[test]
fn importance_sampling_allows_for_the_hits_of_a_fine_level() {
    let model = json!({"type": "black_scholes", "spot": 100, "rate": 0, "volatility": 0.25});
    let method = json!({"scheme": "milstein", "estimator": "wmlmc", "sampling": "sobol", "importance_sampling": true});
    for strike in (0..60).map(|at| 88.0 + 0.02 * f64::from(at)) {
        let product = json!({"type": "barrier", "option": "call", "strike": strike, "maturity": 1, "direction": "down", "knock": "in", "barrier": 72});
        let request = json!({"model": model, "product": product, "method": method, "accuracy": {"rmse": 0.01}});
        assert_near(&estimate(&request), 100.0 / 72.0 * black(Call, 51.84, strike, 0.0625), 0.01);
    }
}

#[test]
fn a_far_knock_in_and_its_knock_out_add_up_to_the_option() {
    let volatility = json!({"type": "term", "times": [0.5, 1], "volatilities": [0.3, 0.25]});
    let model = json!({"type": "market", "rate": 0, "assets": [{"name": "A", "spot": 100, "volatility": volatility}]});
    let product = json!({"type": "barrier", "option": "call", "strike": 90, "maturity": 1, "barrier": 78, "direction": "down", "observation_count": 24});
    let request =
        json!({"model": model, "product": product, "greeks": ["delta", "theta"], "accuracy": {"rmse": 0.002}});
    let [inside, outside] =
        ["in", "out"].map(|knock| estimate(&merged(&request, &json!({"product": {"knock": knock}}))));
    let option = |spot: f64, passed: f64| black(Call, spot, 90.0, 0.0625 - 0.09 * passed);
    let miss = inside.value + outside.value - option(100.0, 0.0);
    assert!(inside.converged && outside.converged && miss.abs() <= 4.5 * inside.rmse.hypot(outside.rmse), "{miss}");
    let [inside, outside] = [inside, outside].map(|result| json!(result.greeks));
    for (greek, [by_spot, by_time]) in [("delta", [1e-4, 0.0]), ("theta", [0.0, 1e-4])] {
        let exact = (option(100.0 + by_spot, by_time) - option(100.0 - by_spot, -by_time)) / 2e-4;
        let sum = |field: &str| inside[greek][field].as_f64().unwrap() + outside[greek][field].as_f64().unwrap();
        assert!((sum("value") - exact).abs() <= 4.0 * sum("rmse") && sum("rmse") < 0.02 * exact.abs(), "{greek}");
    }
}

/// The put fails to pay on one path in 800, and its control variate varies on all of them.
#[test]
fn a_control_does_not_hide_a_digitals_rare_miss() {
    let model = json!({"type": "cir", "spot": 0.354, "rate": 0, "mean_reversion": 0.167, "long_run_mean": 0.354, "volatility": 0.152});
    let product = json!({"type": "digital", "option": "put", "strike": 0.586, "maturity": 0.63});
    for scheme in ["qe", "exact"] {
        let run =
            |seed| estimate(&json!({"model": model, "product": product, "method": {"scheme": scheme}, "seed": seed}));
        // The non-central χ² distribution function, from scipy.
        (1..=100).map(run).for_each(|result| assert_near(&result, 0.9986886, 0.001));
    }
}

/// A run as short as the fit of its harmonics would often miss the paths on which that fit fails.
#[test]
fn harmonics_leave_no_rare_miss_out_of_the_error() {
    let jumps = json!({"type": "variance_gamma", "sigma": 0.071, "nu": 0.348, "theta": 0.068});
    let model = json!({"type": "market", "rate": 0.03, "assets": [{"name": "A", "spot": 100, "volatility": 0, "jumps": jumps}]});
    let product = json!({"type": "european", "option": "put", "strike": 148, "maturity": 4.4});
    for seed in 1..=200 {
        let result = estimate(&json!({"model": model, "product": product, "seed": seed}));
        // Black's formula integrated over the gamma clock, by scipy.
        assert_near(&result, 30.542470, 0.033);
    }
}

/// The variance is near zero but for rare bursts, which carry these prices. The values are Fourier integrals.
#[test]
fn a_far_option_on_a_variance_of_rare_bursts_is_right_and_cheap() {
    let model = json!({"type": "heston", "spot": 5400, "rate": -0.005218, "v0": 0.0087396, "kappa": 1.2197, "theta": 0.10505, "sigma": 1.1737, "rho": -0.47558});
    let product = json!({"type": "european", "option": "call", "strike": 23180, "maturity": 10});
    // Weights can move the payoff from the coarsest level to the pairs, and its unseen events with it.
    for (estimator, seed) in ["auto", "wmlmc"].into_iter().flat_map(|name| (1..=10).map(move |seed| (name, seed))) {
        let result =
            estimate(&json!({"model": model, "product": product, "method": {"estimator": estimator}, "seed": seed}));
        assert_near(&result, 69.322291, 0.07);
        let samples: u64 = result.levels.iter().map(|level| level.samples).sum();
        assert!(samples > 10_000 && result.cost.sampling < 1e7, "{estimator}: {samples}, {:?}", result.cost);
    }
}

/// Its vega jumps at a final price that lies near the edge of a stratum of 2¹³ Sobol points.
#[test]
fn a_greek_that_jumps_inside_one_stratum_has_a_true_error() {
    let model = json!({"type": "black_scholes", "spot": 0.0067, "rate": -0.0079675, "volatility": 0.6173});
    let product = json!({"type": "barrier", "option": "put", "strike": 0.0075089, "maturity": 0.5, "direction": "down", "knock": "out", "barrier": 0.0035059});
    let score = |seed| {
        // The gamma sets the number of points, and at this accuracy takes that many whatever its pilot shows.
        let request = json!({"model": model, "product": product, "greeks": ["gamma", "vega"], "seed": seed});
        let result = estimate(&merged(&request, &json!({"accuracy": {"greeks_relative_rmse": 0.007}})));
        let vega = result.greeks.unwrap().vega.unwrap();
        assert!(vega.rmse < 2e-6, "{vega:?}");
        // From Reiner and Rubinstein's formula.
        (vega.value + 0.001_599_262_5) / vega.rmse
    };
    let spread = root_mean_square((1..=30).map(score));
    assert!(spread < 1.4, "{spread}");
}

/// The gammas are from Reiner and Rubinstein's formula. The first is of a payoff that few paths reach, the second has a
/// kink that few cross, and the third grows with the final price.
#[test]
fn a_barriers_gamma_has_a_true_error_from_few_paths() {
    for ([rate, dividend_yield, volatility], option, [strike, barrier, maturity], expected) in [
        ([0.07, 0.0, 0.02], "put", [121.0, 100.5, 2.0], 1.115_81e-5),
        ([-0.009, 0.006, 0.007], "call", [97.4, 100.5, 1.0], -3.017_21),
        ([0.02, 0.0, 0.9], "call", [77.0, 98.0, 0.5], -6.980_09e-4),
    ] {
        let model = json!({"type": "black_scholes", "spot": 100, "rate": rate, "dividend_yield": dividend_yield, "volatility": volatility});
        let direction = if barrier > 100.0 { "up" } else { "down" };
        let product = json!({"type": "barrier", "option": option, "strike": strike, "maturity": maturity, "direction": direction, "knock": "out", "barrier": barrier});
        let score = |seed| {
            let result = estimate(&json!({"model": model, "product": product, "greeks": ["gamma"], "seed": seed}));
            assert!(result.converged && result.cost.sampling < 1e6, "{result:?}");
            let gamma = result.greeks.unwrap().gamma.unwrap();
            (gamma.value - expected) / gamma.rmse
        };
        let spread = root_mean_square((1..=100).map(score));
        assert!(spread < 1.2, "{spread}: {product}");
    }
}

#[test]
fn any_pinned_levels_go_with_harmonics_or_without() {
    let model = json!({"type": "heston", "spot": 100, "rate": 0.05, "v0": 0, "kappa": 0.05, "theta": 0.005, "sigma": 1, "rho": -0.7});
    let product = json!({"type": "european", "option": "call", "strike": 100, "maturity": 1});
    let run = |method| {
        estimate(&json!({"model": model, "product": product, "method": method, "accuracy": {"rmse": 0.05}, "seed": 1}))
    };
    let chosen = run(json!({}));
    for method in [json!({"refinement": 10, "base_steps": 3}), json!({"refinement": 3})] {
        assert_near(&run(method), chosen.value, 0.05);
    }
}

/// One path in 50,000 jumps, so a plain pilot seldom sees the jumps that carry most of the variance.
#[test]
fn jumps_too_rare_for_a_pilot_are_importance_sampled() {
    let (intensity, mean, deviation, maturity) = (0.002_f64, -0.3_f64, 1.2_f64, 0.01_f64);
    let model = json!({"type": "merton", "spot": 100, "rate": 0, "volatility": 0.05, "jump_intensity": intensity, "jump_mean": mean, "jump_volatility": deviation});
    let (growth, jumps) = (mean + 0.5 * deviation * deviation, intensity * maturity);
    for strike in [99.5, 99.6, 99.7, 99.8] {
        // Merton's series. Its third term is 2e-10 of a payoff.
        let term = |count: f64| {
            let forward = 100.0 * (count * growth - jumps * growth.exp_m1()).exp();
            (-jumps).exp()
                * jumps.powf(count)
                * black(Put, forward, strike, 0.0025 * maturity + count * deviation * deviation)
        };
        let (expected, product) = (
            term(0.0) + term(1.0),
            json!({"type": "european", "option": "put", "strike": strike, "maturity": maturity}),
        );
        let result = estimate(&json!({"model": model, "product": product, "seed": 1}));
        assert_near(&result, expected, 1.01e-3 * expected);
        assert!(result.cost.sampling < 5e6, "{strike}: {:?}", result.cost);
    }
}

/// Controls and rounding make the difference of two levels vary on every path, and the payoff does on few. Whether a run
/// then meets a hit depends on its pilot, so the terms are those of runs that did not.
#[test]
fn a_difference_of_levels_does_not_hide_a_rare_payoff() {
    let barrier = |option, direction, knock, [strike, barrier, maturity]: [f64; 3]| {
        let terms =
            json!({"option": option, "direction": direction, "knock": knock, "strike": strike, "barrier": barrier});
        merged(&terms, &json!({"type": "barrier", "maturity": maturity}))
    };
    let (asian, importance) = (
        json!({"type": "asian", "strike": 189.67959486183003, "maturity": 3}),
        json!({"scheme": "euler", "importance_sampling": true}),
    );
    let rough = |field: &str, value: &str| json!({field: value, "smoothing": false});
    for ([dividend_yield, volatility], product, method, relative_rmse) in [
        ([0.0481, 0.2], asian, json!({}), 3.3e-4),
        ([0.048, 0.2], barrier("call", "down", "in", [124.71, 70.72, 3.0]), rough("estimator", "mlmc"), 1e-2),
        ([0.03, 0.1], barrier("put", "up", "out", [83.43, 107.46, 1.0]), rough("scheme", "milstein"), 1e-3),
        ([0.043, 0.1], barrier("call", "down", "in", [103.0, 95.0, 0.25]), importance, 1e-2),
    ] {
        let model = json!({"rate": 0.03, "dividend_yield": dividend_yield, "volatility": volatility});
        let product = merged(&product, &json!({"observation_count": 130}));
        let run = |method: Value, relative_rmse: f64| {
            let accuracy = json!({"rmse": null, "relative_rmse": relative_rmse});
            estimate(
                &case("european-call")
                    .with(json!({"model": model, "product": product, "method": method, "accuracy": accuracy})),
            )
        };
        // One level has no differences.
        let alone = run(json!({"base_steps": 130, "estimator": "mc"}), 1e-3);
        assert_agree(&run(method, relative_rmse), &alone, &product.to_string());
    }
}

/// A self-financing portfolio is worth what it starts with. Under high leverage, all that is over its floor of 80 lies on
/// paths too rare to draw.
#[test]
fn a_tail_that_leverage_makes_is_counted_in_the_error() {
    let insured = |exposure: &str| {
        let line = format!("wealth = wealth + max(wealth - 80, 0) * {exposure}; side = 2 * (A > a) - 1; a = A; b = B");
        let events = json!([{"times": {"count": 260, "end": 5}, "do": [line]}, {"times": [5], "do": ["pay wealth"]}]);
        let assets = ["A", "B"].map(|name| json!({"name": name, "spot": 100, "volatility": 0.3}));
        estimate(&json!({
            "model": {"type": "market", "rate": 0, "assets": assets, "correlation": [[1, 0.5], [0.5, 1]]},
            "product": {"type": "script", "state": {"wealth": 100, "a": 100, "b": 100, "side": 1}, "events": events},
            "accuracy": {"rmse": 0.5, "max_cost": 1e8},
        }))
    };
    for exposure in ["(A / a - 1)", "2 * (A / a - B / b)", "2 * side * (A / a - 1)"] {
        assert_near(&insured(exposure), 100.0, 0.5);
    }
    for exposure in [
        "8 * (A / a - 1)",
        "7 * (A / a - B / b)",
        "8 * side * (A / a - 1)",
        "-7 * side * (B / b - 1)",
        "13 * (A / a - 1)",
        "20 * side * (A / a - 1)",
    ] {
        let result = insured(exposure);
        assert!(!result.converged && (result.value - 100.0).abs() < 3.0 * result.rmse, "{exposure}: {result:?}");
        assert!(result.warnings.iter().any(|warning| warning.code == "heavy_tails"), "{exposure}: {result:?}");
    }
}
