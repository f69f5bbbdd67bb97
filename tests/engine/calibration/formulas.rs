//! Fits to European quotes.

use telescope::{Cancel, ParseError};

use super::*;

/// Inverts the prices by bisection, so that the test does not lean on the calibrator's own inversion.
fn volatilities(model: &Value) -> Vec<Value> {
    let quote = |(strike, maturity)| {
        let (price, mut low, mut high) = (call_price(model, strike, maturity), 0.0, 4.0);
        for _ in 0..50 {
            let middle = f64::midpoint(low, high);
            *(if call_price(&black_scholes(middle), strike, maturity) < price { &mut low } else { &mut high }) = middle;
        }
        (low > 0.0).then(|| json!({"product": call(strike, maturity), "implied_volatility": low}))
    };
    grid().filter_map(quote).collect()
}

#[test]
fn each_model_is_recovered_from_a_poor_guess() {
    let merton = with(
        &black_scholes(0.15),
        json!({"type": "merton", "jump_intensity": 0.8, "jump_mean": -0.15, "jump_volatility": 0.2}),
    );
    let cir = json!({"type": "cir", "spot": 100, "rate": 0.03,
        "mean_reversion": 0.5, "long_run_mean": 125, "volatility": 3});
    for (truth, guess) in [
        (black_scholes(0.3), json!({"volatility": 0})),
        (black_scholes(0.3), json!({"volatility": 30})),
        (heston(), json!({"v0": 3, "kappa": 0, "theta": 0, "sigma": 0, "rho": 1})),
        (heston(), json!({"v0": 0.0001, "kappa": 80, "theta": 0.0001, "sigma": 15, "rho": 0.9})),
        (merton.clone(), json!({"volatility": 1, "jump_intensity": 0, "jump_mean": 0, "jump_volatility": 0})),
        (merton, json!({"volatility": 0.01, "jump_intensity": 50, "jump_mean": 0.5, "jump_volatility": 1})),
        (cir, json!({"mean_reversion": 30, "long_run_mean": 1, "volatility": 0.01})),
    ] {
        for quotes in [prices(&truth), volatilities(&truth)] {
            assert_recovers(&calibrate(&with(&truth, guess.clone()), &quotes), &truth, 1e-5);
        }
    }
}

#[test]
fn weights_and_residuals_follow_their_definitions() {
    let quote = |quoted, weight| json!({"product": call(100.0, 1.0), "implied_volatility": quoted, "weight": weight});
    let result = calibrate(&black_scholes(0.5), &[quote(0.2, 3), quote(0.3, 1), quote(0.9, 0)]);
    assert_recovers(&result, &black_scholes(0.225), 1e-6);
    for (quote, residual) in result["quotes"].as_array().unwrap().iter().zip([0.025, -0.075, -0.675]) {
        assert!((number(&quote["residual"]) - residual).abs() < 1e-6);
        assert!((number(&quote["model_price"]) - call_price(&result["model"], 100.0, 1.0)).abs() < 1e-10);
    }
    assert!((number(&result["rmse"]) - 0.025 * 3_f64.sqrt()).abs() < 1e-9);
    assert_eq!(warnings(&result), ["poor_fit"]);
}

#[test]
fn a_quotes_rate_overrides_the_models() {
    let price = call_price(&with(&black_scholes(0.3), json!({"rate": 0.1})), 90.0, 2.0);
    let result = calibrate(&black_scholes(0.1), &[json!({"product": call(90.0, 2.0), "price": price, "rate": 0.1})]);
    assert_recovers(&result, &black_scholes(0.3), 1e-8);
}

#[test]
fn fixed_parameters_keep_their_values() {
    let guess = with(&heston(), json!({"kappa": 1.25, "v0": 0.3}));
    let fit = |fixed| run(Kind::Calibration, &json!({"model": guess, "quotes": prices(&heston()), "fixed": fixed}));
    let partial = fit(json!(["kappa"]));
    assert_eq!(partial["model"]["kappa"], 1.25);
    assert!((number(&partial["model"]["v0"]) - 0.05).abs() < 0.01);
    assert_recovers(&fit(json!(["v0", "kappa", "theta", "sigma", "rho"])), &guess, 1e-15);
}

#[test]
fn doubtful_fits_carry_warnings() {
    assert_eq!(warnings(&calibrate(&heston(), &prices(&heston()))), ["feller_condition"]);
    assert!(warnings(&calibrate(&heston(), &prices(&heston())[..3])).contains(&"underdetermined"));

    let perfectly_correlated = with(&heston(), json!({"rho": -1, "sigma": 0.3}));
    let result = calibrate(&heston(), &prices(&perfectly_correlated));
    assert_eq!((warnings(&result), number(&result["model"]["rho"])), (vec!["parameter_on_bound"], -0.999));
}

fn refused_fields(request: Value) -> Vec<String> {
    match Request::parse(Kind::Calibration, request.to_string().as_bytes()) {
        Err(ParseError::Invalid(invalid)) => invalid.errors.into_iter().map(|error| error.pointer).collect(),
        other => panic!("expected a refusal, got {other:?}"),
    }
}

#[test]
fn one_refusal_names_every_bad_quote() {
    let digital = with(&call(100.0, 1.0), json!({"type": "digital"}));
    let quotes = json!([
        {"product": call(60.0, 1.0), "price": 40.5},
        {"product": call(60.0, 1.0), "price": 43},
        {"product": call(60.0, 1.0), "price": 101},
        {"product": call(60.0, 1.0)},
        {"product": call(60.0, 0.0), "price": 40},
        {"product": digital, "price": 0.99},
        {"product": digital, "implied_volatility": 0.2},
    ]);
    let expected = [
        "/fixed/0",
        "/quotes/0/price",
        "/quotes/2/price",
        "/quotes/3",
        "/quotes/4/product/maturity",
        "/quotes/5/price",
        "/quotes/6/implied_volatility",
    ];
    assert_eq!(refused_fields(json!({"model": black_scholes(0.2), "quotes": quotes, "fixed": ["kappa"]})), expected);
    let zakai = json!({"type": "zakai", "distance_to_default": 5, "drift": 0, "correlation": 0.2});
    assert_eq!(refused_fields(json!({"model": zakai, "quotes": quotes})), ["/model/type"]);
}

#[test]
fn a_spent_budget_returns_the_best_fit_so_far() {
    let guess = with(&heston(), json!({"v0": 0.3}));
    let result = run(Kind::Calibration, &json!({"model": guess, "quotes": prices(&heston()), "max_seconds": 1e-9}));
    assert_eq!((&result["converged"], &result["model"]["v0"]), (&json!(false), &json!(0.3)));
    assert!(warnings(&result).contains(&"max_seconds_reached") && number(&result["rmse"]) > 1.0);
}

#[test]
fn progress_counts_iterations_and_can_cancel() {
    let cancel = Cancel::default();
    let context = Context::new(1).unwrap().with_cancel(cancel.clone()).with_progress(move |progress| {
        assert!(progress.iteration <= Some(2));
        if progress.iteration == Some(2) {
            cancel.cancel();
        }
    });
    let request = json!({"model": with(&heston(), json!({"v0": 0.3})), "quotes": prices(&heston())});
    assert_eq!(try_run(Kind::Calibration, &request, &context), Err(RunError::Cancelled));
}
