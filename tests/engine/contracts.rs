//! Every product under every model and estimator, and contracts at their limits.

use serde_json::{Value, json};
use telescope::products::OptionKind::Call;

use crate::engine::{assert_agree, assert_near, case, estimate, merged, pilot};

#[test]
fn schemes_and_estimators_agree_on_every_product_under_every_model() {
    let market = |volatility: Value| {
        let asset = json!({
            "name": "A", "spot": 100, "volatility": volatility, "dividends": [{"time": 0.4, "amount": 2}],
            "quanto": {"rate": {"times": [0.6, 2], "rates": [0.06, 0.04]}, "fx_volatility": 0.1, "correlation": -0.3},
        });
        json!({"type": "market", "rate": {"times": [0.5, 2], "discount_factors": [0.98, 0.9]}, "assets": [asset]})
    };
    let models = [
        (case("european-call").request["model"].clone(), vec!["euler", "milstein", "exact"]),
        (case("igbm-call-mlmc").request["model"].clone(), vec!["euler", "milstein"]),
        (
            merged(&case("cir-call-mlmc").request["model"], &json!({"volatility": 3})),
            vec!["euler", "milstein", "qe", "exact"],
        ),
        (
            merged(&case("heston-call").request["model"], &json!({"sigma": 0.3})),
            vec!["euler", "milstein", "qe", "exact"],
        ),
        (case("merton-call").request["model"].clone(), vec!["euler", "milstein", "exact"]),
        (
            market(json!({"type": "term", "times": [0.3, 2], "volatilities": [0.25, 0.2]})),
            vec!["euler", "milstein", "exact"],
        ),
        (
            market(json!({"type": "heston", "v0": 0.04, "kappa": 2, "theta": 0.04, "sigma": 0.3, "rho": -0.7})),
            vec!["euler", "milstein", "qe", "exact"],
        ),
    ];
    let products = [
        json!({"type": "european"}),
        json!({"type": "digital", "payout": 10}),
        json!({"type": "asian", "option": "put"}),
        json!({"type": "asian", "average": "geometric", "observation_times": [0.1, 0.15, 0.7], "past_fixings": [104]}),
        json!({"type": "barrier", "barrier": 92, "direction": "down", "knock": "out", "rebate": 1}),
        json!({"type": "barrier", "barrier": 112, "direction": "up", "knock": "in", "observation_count": 10}),
        json!({"type": "double_barrier", "lower": 85, "upper": 130, "knock": "out", "rebate": 1, "rebate_paid": "hit"}),
        json!({"type": "touch", "option": null, "strike": null, "lower": 85, "upper": 120, "knock": "out", "payout": 5, "observation_count": 6}),
        json!({"type": "lookback", "strike": null}),
        json!({"type": "lookback", "observation_count": 7}),
    ];
    let mut methods = ["mc", "mlmc", "wmlmc", "rr", "mlrr", "wmlrr", "wmimc"].into_iter().cycle().zip(0_u64..);
    for (model, schemes) in models {
        for product in &products {
            let product = merged(&json!({"option": "call", "strike": 100, "maturity": 1}), product);
            let request = json!({"model": model, "product": product, "accuracy": {"rmse": 0.03}});
            let reference = estimate(&request);
            for (scheme, (estimator, turn)) in schemes.iter().zip(&mut methods) {
                let method = json!({
                    "scheme": scheme, "estimator": estimator, "refinement": 2 + turn % 9, "antithetic": turn % 2 == 0,
                    "sampling": if turn % 3 == 0 { "sobol" } else { "pseudo" }, "control_variate": turn % 4 == 1,
                    "precision": if turn % 5 == 0 { "mixed" } else { "double" },
                });
                let pinned = merged(&request, &json!({"method": method, "accuracy": {"rmse": 0.08}, "seed": turn}));
                assert_agree(&estimate(&pinned), &reference, &pinned.to_string());
            }
        }
    }
}

/// The twin path reverses its increments, all but the one that a conditional payoff integrates.
#[test]
fn heston_milstein_levels_add_up_from_the_coarsest() {
    let method = json!({"scheme": "milstein", "base_steps": 2, "smoothing": true, "control_variate": false});
    let request = case("heston-call").with(json!({"model": {"sigma": 0.1}, "accuracy": {"rmse": 0.01}}));
    let exact =
        telescope::analytic::european(&serde_json::from_value(request["model"].clone()).unwrap(), Call, 100.0, 1.0);
    assert_near(&estimate(&merged(&request, &json!({"method": method}))), exact.unwrap(), 0.01);
}

#[test]
fn ten_thousand_fixings_are_mostly_skipped() {
    let result = estimate(
        &case("asian-continuous").with(json!({"product": {"observation_count": 10_000}, "accuracy": {"rmse": 0.001}})),
    );
    // The price is linear in 1/n, through the references for 73 fixings and for continuous averaging.
    let (continuous, few) = (case("asian-continuous").value, case("asian-73-fixings").value);
    assert_near(&result, continuous + (few - continuous) * 73.0 / 10_000.0, 0.001);
    assert!(result.levels.len() > 2 && result.cost.saving > 1e4, "{:?}", result.cost);
}

#[test]
fn a_hundred_identical_assets_are_one() {
    let size = 100;
    let model = json!({"spots": vec![100; size], "volatilities": vec![0.2; size], "dividend_yields": null, "correlation": vec![vec![1; size]; size]});
    let request = case("perfectly-correlated-basket")
        .with(json!({"model": model, "product": {"weights": vec![0.01; size]}, "greeks": ["delta"]}));
    let result = estimate(&request);
    assert_near(&result, case("european-call").value, 0.005);
    let (greeks, delta) = (result.greeks.unwrap(), case("greeks-european").greeks["delta"]);
    assert_eq!(greeks.asset_deltas.as_ref().unwrap().len(), size);
    for (sensitivity, expected) in greeks
        .asset_deltas
        .unwrap()
        .into_iter()
        .map(|asset| (asset, 0.01 * delta))
        .chain([(greeks.delta.unwrap(), delta)])
    {
        assert!(sensitivity.rmse < 0.01 * expected && (sensitivity.value - expected).abs() < 4.5 * sensitivity.rmse);
    }
}

#[test]
fn an_exchange_option_matches_margrabe() {
    let model = json!({"spots": [100, 95], "volatilities": [0.3, 0.2], "correlation": [[1, 0.4], [0.4, 1]]});
    // The ratio of the two has volatility √(0.09 + 0.04 − 0.048), and neither drifts against the other.
    let (deviation, depth) = (0.082_f64.sqrt(), (100.0_f64 / 95.0).ln() / 0.082_f64.sqrt());
    let cdf = |x: f64| 0.5 * libm::erfc(-x / std::f64::consts::SQRT_2);
    for scheme in ["exact", "milstein", "euler"] {
        let changes = json!({"model": model, "product": {"weights": [1, -1], "strike": 0}, "method": {"scheme": scheme}, "accuracy": {"rmse": 0.02}});
        let result = estimate(&case("perfectly-correlated-basket").with(changes));
        assert_near(&result, 100.0 * cdf(depth + 0.5 * deviation) - 95.0 * cdf(depth - 0.5 * deviation), 0.02);
    }
}

#[test]
fn with_no_volatility_every_product_pays_on_the_forward() {
    let (forward, discount) = (100.0 * 0.05_f64.exp(), (-0.05_f64).exp());
    let products = [
        (json!({"type": "digital", "payout": 3}), 3.0),
        (json!({"type": "asian"}), (forward - 100.0) / 0.05 - 100.0),
        (json!({"type": "lookback", "strike": null}), forward - 100.0),
        (json!({"type": "barrier", "barrier": 104, "direction": "up", "knock": "out", "rebate": 2}), 2.0),
        (json!({"type": "barrier", "barrier": 106, "direction": "up", "knock": "out"}), forward - 100.0),
    ];
    let flat_heston =
        json!({"type": "heston", "volatility": null, "v0": 0, "kappa": 1, "theta": 0, "sigma": 0.3, "rho": 0});
    for model in [json!({"volatility": 0}), flat_heston] {
        for (product, paid) in &products {
            assert_near(
                &estimate(
                    &case("european-call")
                        .with(json!({"model": model, "product": product, "accuracy": {"rmse": 1e-4}})),
                ),
                paid * discount,
                1e-4,
            );
        }
    }
}

#[test]
fn a_contract_that_ends_today_is_worth_its_payoff() {
    let products: [(Value, f64); 5] = [
        (json!({"type": "digital", "payout": 3}), 3.0),
        (json!({"type": "asian"}), 4.0),
        (json!({"type": "asian", "observation_count": 3, "past_fixings": [112]}), 6.0),
        (json!({"type": "lookback", "running_extremum": 109}), 9.0),
        (json!({"type": "barrier", "barrier": 90, "direction": "down", "knock": "in", "rebate": 2}), 2.0),
    ];
    for (product, paid) in products {
        let result = estimate(&case("expires-now").with(json!({"product": product})));
        assert_near(&result, paid, 0.0);
        assert!(result.levels.is_empty());
    }
}

#[test]
fn a_knocked_out_rebate_has_only_time_and_rate_risk() {
    let result = estimate(
        &case("already-knocked-out").with(json!({"product": {"rebate": 10}, "greeks": ["delta", "rho", "theta"]})),
    );
    let (value, greeks) = (10.0 * (-0.05_f64).exp(), result.greeks.clone().unwrap());
    assert_near(&result, value, 0.0);
    for (greek, expected) in [(greeks.delta, 0.0), (greeks.rho, -value), (greeks.theta, 0.05 * value)] {
        assert!((greek.unwrap().value - expected).abs() < 1e-5);
    }
}

#[test]
fn percentages_get_a_warning_and_the_right_price() {
    let result = estimate(&case("european-call").with(json!({"model": {"volatility": 20}})));
    assert!(
        result.warnings[0].code == "looks_like_percentage" && result.warnings[0].message.contains("/model/volatility")
    );
    assert_near(&result, 100.0, 0.005);
    assert!(
        estimate(&case("european-call").with(json!({"model": {"rate": 5}}))).warnings[0]
            .message
            .contains("/model/rate")
    );
    assert!(estimate(&case("european-call").request).warnings.is_empty());
}

#[test]
fn heston_levels_stay_close_with_the_feller_condition_broken() {
    let rates = |request: Value| {
        pilot(&json!({"price": request, "max_level": 6, "samples": 4000, "tolerances": [1]})).rates.unwrap()
    };
    assert!(rates(case("heston-feller-violated").with(json!({"accuracy": null}))).beta > 1.8);
    // Without its twin, Milstein's scheme would lose the Lévy areas' order and give 1.
    let calm =
        json!({"model": {"sigma": 0.15}, "method": {"scheme": "milstein", "smoothing": false}, "accuracy": null});
    assert!(rates(case("heston-call").with(calm)).beta > 1.35);
}
