//! Nested simulation beyond its reference cases.

use serde_json::{Value, json};
use telescope::Kind;

use crate::engine::{assert_agree, assert_near, case, estimate, merged, parse, pilot, root_mean_square};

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
    let measures = [("expected-shortfall", 0.2), ("value-at-risk", 0.3), ("loss-probability", 0.004)];
    for (estimator, (name, rmse)) in ["auto", "mlmc"].into_iter().flat_map(|pinned| measures.map(|each| (pinned, each)))
    {
        let runs: Vec<_> = (1..=30)
            .map(|seed| {
                estimate(
                    &case(name)
                        .with(json!({"accuracy": {"rmse": rmse}, "method": {"estimator": estimator}, "seed": seed})),
                )
            })
            .collect();
        let ratio = root_mean_square(runs.iter().map(|run| case(name).miss(run)))
            / root_mean_square(runs.iter().map(|run| run.rmse));
        assert!(
            ratio < 1.39 && runs.iter().all(|run| run.converged && run.rmse <= rmse),
            "{name} {estimator}: {ratio}"
        );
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
    let portfolio = Vec::from_iter((0..10_000).map(slice));
    for (estimator, rmse) in [("auto", 0.01), ("mlmc", 0.06)] {
        let changes = json!({"portfolio": portfolio, "method": {"estimator": estimator}, "accuracy": {"rmse": rmse}});
        assert_near(&estimate(&case.with(changes)), case.value, rmse);
    }
}

/// Scripts have no formula, and so many of them are drawn.
#[test]
fn a_hundred_scripts_have_the_risk_of_the_options_that_they_write() {
    let position = |at: usize, as_script: bool| {
        let (strike, maturity) = (80 + (7 * at) % 41, 0.1 + 0.01 * at as f64);
        let product = if as_script {
            json!({"type": "script", "events": [{"times": [maturity], "do": [format!("pay max(spot - {strike}, 0)")]}]})
        } else {
            json!({"type": "european", "option": "call", "strike": strike, "maturity": maturity})
        };
        json!({"quantity": if at.is_multiple_of(10) { 0.01 } else { -0.02 }, "product": product})
    };
    let [options, scripts] = [(false, 0.005), (true, 0.15)].map(|(as_script, rmse)| {
        let portfolio = Vec::from_iter((0..100).map(|at| position(at, as_script)));
        estimate(&case("expected-shortfall").with(json!({"portfolio": portfolio, "accuracy": {"rmse": rmse}})))
    });
    assert_near(&scripts, options.value, 0.15);
}

#[test]
fn formulas_take_no_inner_samples_unless_the_method_asks_for_them() {
    let inner_samples = |method: Value| {
        let result = estimate(&case("loss-probability").with(json!({"method": method, "accuracy": {"rmse": 0.005}})));
        result.method.base_steps.unwrap()
    };
    assert_eq!([json!({}), json!({"estimator": "auto", "sampling": "pseudo"})].map(inner_samples), [1, 1]);
    assert!([json!({"estimator": "mlmc"}), json!({"refinement": 2})].map(inner_samples).iter().all(|&count| count > 1));
}

/// The formulas and the inner paths share no code.
#[test]
fn every_kind_of_barrier_has_the_same_risk_by_formula_and_by_simulation() {
    for (option, (direction, barrier)) in
        ["call", "put"].into_iter().flat_map(|option| [(option, ("down", 93)), (option, ("up", 108))])
    {
        for (knock, strike) in [("in", 100), ("out", 100), ("out", if barrier < 100 { 90 } else { 112 })] {
            let product = json!({
                "type": "barrier", "option": option, "strike": strike, "maturity": 0.25,
                "barrier": barrier, "direction": direction, "knock": knock, "rebate": 1,
            });
            let [formula, simulation] = [("auto", 0.005), ("mlmc", 0.04)].map(|(estimator, relative_rmse)| {
                estimate(&case("expected-shortfall").with(json!({
                    "portfolio": [{"quantity": -1, "product": product}], "measure": {"confidence": 0.8},
                    "method": {"estimator": estimator}, "accuracy": {"rmse": null, "relative_rmse": relative_rmse},
                })))
            });
            assert_agree(&formula, &simulation, &product.to_string());
        }
    }
}

/// With a high rate and a far horizon, a rebate that earned no interest or was paid late would be far from the mark.
#[test]
fn a_touch_before_the_horizon_is_known_there_and_its_rebate_earns_interest() {
    let touch = json!({"type": "touch", "maturity": 2, "upper": 101, "payout": 10, "paid": "hit", "knock": "in"});
    let model = json!({"type": "black_scholes", "spot": 100, "rate": 0.2, "volatility": 0});
    // The price reaches the barrier once it has grown by 1%, so the touch is worth 10/1.01 today.
    let result = estimate(&json!({
        "model": model, "portfolio": [{"quantity": -1, "product": touch}], "horizon": 1,
        "measure": {"type": "value_at_risk", "confidence": 0.9}, "accuracy": {"rmse": 0.01},
    }));
    assert_near(&result, 10.0 / 1.01 * 0.2_f64.exp_m1(), 0.01);
}

/// A flat local volatility is Black and Scholes's, and so are jumps of no size.
#[test]
fn a_compound_option_takes_any_model_of_a_price() {
    let case = case("put-on-call-auto");
    let flat = json!({"type": "local", "times": [1], "spots": [100], "volatilities": [[0.3]]});
    let jumps = json!({"type": "merton", "intensity": 1, "mean": 0, "volatility": 0});
    for asset in [json!({"volatility": flat}), json!({"volatility": 0.3, "jumps": jumps})] {
        let model =
            json!({"type": "market", "rate": 0.03, "assets": [merged(&asset, &json!({"name": "A", "spot": 100}))]});
        let request = json!({"model": model, "product": case.request["product"], "accuracy": {"rmse": 0.01}});
        assert_near(&estimate(&request), case.value, 0.01);
    }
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
    let reverting = json!({"type": "igbm", "dividend_yield": null, "mean_reversion": 1, "long_run_mean": 100});
    for (changes, pointer) in [
        (json!({"measure": {"confidence": 1}}), "/measure/confidence"),
        (json!({"measure": {"confidence": 97.5}}), "/measure/confidence"),
        (json!({"portfolio": []}), "/portfolio"),
        (position(json!({"asset": "A"})), "/portfolio/0/product/asset"),
        (position(json!({"type": "asian", "observation_times": [2]})), "/portfolio/0/product/observation_times/0"),
        (json!({"model": reverting, "horizon_drift": 0.1}), "/horizon_drift"),
    ] {
        let error = parse(Kind::Risk, &case("expected-shortfall").with(changes)).unwrap_err().to_string();
        assert!(error.contains(&format!("{pointer}:")), "{error}");
    }
}

#[test]
fn every_position_that_lacks_a_fixing_is_listed_and_the_model_once() {
    let asian =
        json!({"type": "asian", "option": "call", "strike": 100, "maturity": 1, "observation_times": [-0.1, 1]});
    let mut request = case("expected-shortfall").request.clone();
    request["model"] =
        json!({"type": "market", "rate": 0.03, "assets": [{"name": "A", "spot": 100, "volatility": 0.2}]});
    request["portfolio"] = json!([{"quantity": 1, "product": asian}, {"quantity": -2, "product": asian}]);
    let Err(telescope::ParseError::Invalid(invalid)) = parse(Kind::Risk, &request) else { panic!("it was accepted") };
    let pointers = Vec::from_iter(invalid.errors.iter().map(|error| &error.pointer));
    assert_eq!(pointers, ["/portfolio/0/product", "/model/assets/0/history", "/portfolio/1/product"]);
}
