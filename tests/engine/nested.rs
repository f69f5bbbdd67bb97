//! Nested simulation beyond its reference cases.

use serde_json::{Value, json};
use telescope::Kind;

use crate::engine::{case, estimate, merged, parse, pilot, root_mean_square};

#[test]
fn the_antithetic_construction_gives_a_beta_of_three_halves() {
    let request =
        case("put-on-call-undiscounted").with(json!({"method": {"control_variate": false, "base_steps": 16}}));
    let rates = pilot(&json!({"price": request, "max_level": 4, "samples": 30_000, "tolerances": [1]})).rates.unwrap();
    assert!((rates.beta - 1.5).abs() < 0.15 && (rates.alpha - 1.0).abs() < 0.2, "{rates:?}");
}

#[test]
fn every_estimator_gives_every_measure() {
    for name in ["expected-shortfall", "value-at-risk", "loss-probability", "put-on-call-auto"] {
        for estimator in ["mc", "mlmc", "wmlmc", "rr", "mlrr", "wmlrr"] {
            let rmse = 4.0 * case(name).request["accuracy"]["rmse"].as_f64().unwrap();
            let result =
                estimate(&case(name).with(json!({"method": {"estimator": estimator}, "accuracy": {"rmse": rmse}})));
            assert!(
                result.converged && result.rmse <= rmse && case(name).miss(&result) < 4.5 * result.rmse,
                "{name} {estimator}: {result:?}"
            );
            assert_eq!(json!(result.method.estimator), estimator);
        }
    }
}

#[test]
fn the_errors_of_all_stages_are_reported() {
    for (name, rmse) in [("expected-shortfall", 0.2), ("value-at-risk", 0.3), ("loss-probability", 0.004)] {
        let runs: Vec<_> = (1..=30)
            .map(|seed| estimate(&case(name).with(json!({"accuracy": {"rmse": rmse}, "seed": seed}))))
            .collect();
        let ratio = root_mean_square(runs.iter().map(|run| case(name).miss(run)))
            / root_mean_square(runs.iter().map(|run| run.rmse));
        assert!(ratio < 1.39 && runs.iter().all(|run| run.converged && run.rmse <= rmse), "{name}: {ratio}");
    }
}

#[test]
fn ten_thousand_slices_of_two_positions_have_their_risk() {
    let case = case("expected-shortfall");
    let slice = |at: usize| {
        let position = &case.request["portfolio"][at % 2];
        // Slices of 1, 3, 5, … parts, which add up to 5000² parts.
        merged(position, &json!({"quantity": position["quantity"].as_f64().unwrap() * (at | 1) as f64 / 25e6}))
    };
    let result = estimate(
        &case.with(json!({"portfolio": (0..10_000).map(slice).collect::<Vec<_>>(), "accuracy": {"rmse": 0.06}})),
    );
    assert!(result.converged && case.miss(&result) < 4.5 * result.rmse, "{result:?}");
}

/// At a horizon of the maturity, a lone position's loss is its price minus its payoff, so the chance that the loss is
/// below the price is the chance that it pays. The path sampler gives that as a narrow spread of prices.
#[test]
fn a_path_dependent_position_remembers_the_way_to_the_horizon() {
    let products = [
        json!({"type": "asian"}),
        json!({"type": "asian", "observation_count": 5, "past_fixings": [110]}),
        json!({"type": "barrier", "barrier": 93, "direction": "down", "knock": "out"}),
        json!({"type": "barrier", "barrier": 108, "direction": "up", "knock": "in", "observation_count": 6}),
    ];
    for model in [
        &case("european-call").request["model"],
        &merged(&case("heston-call").request["model"], &json!({"sigma": 0.3})),
    ] {
        for product in &products {
            let product = |strike: f64| merged(product, &json!({"option": "call", "strike": strike, "maturity": 0.25}));
            let price = |strike| {
                estimate(&json!({"model": model, "product": product(strike), "accuracy": {"rmse": 0.002}})).value
            };
            // The loss is under price − 2 when the payoff is over 2, which is the slope of the price at a strike of 102.
            let chance = (price(101.5) - price(102.5)) * (0.05_f64 * 0.25).exp();
            let measure = json!({"type": "loss_probability", "threshold": price(100.0) - 2.0});
            let portfolio = json!([{"quantity": 1, "product": product(100.0)}]);
            let risk = estimate(
                &json!({"model": model, "portfolio": portfolio, "horizon": 0.25, "measure": measure, "accuracy": {"rmse": 0.003}}),
            );
            assert!(
                risk.converged
                    && (1.0 - risk.value - chance).abs() < 4.5 * risk.rmse.hypot(0.002 * std::f64::consts::SQRT_2),
                "{}: {} against {chance}",
                product(100.0),
                risk.value
            );
        }
    }
}

/// With no rate, the mean loss of any portfolio is 0.
#[test]
fn a_mixed_book_loses_nothing_on_average() {
    let position = |at: usize, size: f64| {
        let terms = match at % 6 {
            0 => json!({"type": "european"}),
            1 => json!({"type": "digital", "payout": 10}),
            2 => json!({"type": "asian", "average": if at.is_multiple_of(4) { "geometric" } else { "arithmetic" }}),
            3 => json!({"type": "asian", "observation_count": 3 + at % 5}),
            4 => json!({"type": "barrier", "barrier": 90, "direction": "down", "knock": "out", "rebate": 1}),
            _ => {
                json!({"type": "barrier", "barrier": 110, "direction": "up", "knock": "in", "observation_count": 4 + at % 3})
            }
        };
        let common = json!({"option": if at % 5 < 3 { "call" } else { "put" }, "strike": 90 + at, "maturity": 0.3 + 0.02 * at as f64});
        json!({"quantity": if at % 7 < 5 { size } else { -size }, "product": merged(&terms, &common)})
    };
    // The mean of the worse half of the losses. For the opposite book, that is minus the mean of the better half.
    let [worse, better] = [0.1, -0.1].map(|size| {
        let portfolio: Vec<_> = (0..24).map(|at| position(at, size)).collect();
        estimate(&case("expected-shortfall").with(json!({
            "model": {"rate": 0}, "portfolio": portfolio, "horizon": 0.2, "measure": {"confidence": 0.5},
            "accuracy": {"rmse": 0.03},
        })))
    });
    assert!([&worse, &better].iter().all(|half| half.converged && half.rmse <= 0.03), "{worse:?} {better:?}");
    let (mean, rmse) = (0.5 * (worse.value - better.value), 0.5 * (worse.rmse + better.rmse));
    assert!(mean.abs() < 4.5 * rmse, "{mean} ± {rmse}");
}

#[test]
fn a_bad_portfolio_is_refused_by_name() {
    let position = |product: Value| json!({"portfolio": [{"quantity": 1, "product": merged(&case("european-call").request["product"], &product)}]});
    for (changes, pointer) in [
        (json!({"measure": {"confidence": 1}}), "/measure/confidence"),
        (json!({"measure": {"confidence": 97.5}}), "/measure/confidence"),
        (json!({"portfolio": []}), "/portfolio"),
        (json!({"horizon": 0.3}), "/portfolio/0/product/maturity"),
        (position(json!({"type": "lookback"})), "/portfolio/0/product/type"),
        (position(json!({"type": "asian", "observation_times": [2]})), "/portfolio/0/product/observation_times/0"),
        (json!({"model": case("merton-call").request["model"]}), "/model/type"),
    ] {
        let error = parse(Kind::Risk, &case("expected-shortfall").with(changes)).unwrap_err().to_string();
        assert!(error.contains(&format!("{pointer}:")), "{error}");
    }
}
