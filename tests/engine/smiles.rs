//! Local volatility, quoted surfaces and Lévy jumps, against closed forms and against the models that they contain.

use serde_json::{Value, json};
use telescope::analytic::{black, european};
use telescope::products::OptionKind::{self, Call, Put};

use crate::engine::{assert_agree, assert_near, estimate, merged, refusal};

fn market(asset: Value) -> Value {
    json!({"type": "market", "rate": 0.0, "assets": [merged(&json!({"name": "A", "spot": 100, "volatility": 0}), &asset)]})
}

fn option(kind: OptionKind, strike: f64, maturity: f64) -> Value {
    json!({"type": "european", "option": kind, "strike": strike, "maturity": maturity})
}

fn request(model: &Value, product: &Value, rmse: f64) -> Value {
    json!({"model": model, "product": product, "accuracy": {"rmse": rmse}})
}

fn surface(slices: &[(f64, &[f64], &[f64])]) -> Value {
    let slice = |(time, strikes, volatilities): &(f64, &[f64], &[f64])| json!({"time": time, "strikes": strikes, "volatilities": volatilities});
    json!({"type": "surface", "slices": Vec::from_iter(slices.iter().map(slice))})
}

fn skew() -> Value {
    surface(&[(0.5, &[80.0, 100.0, 115.0], &[0.26, 0.21, 0.185]), (1.5, &[75.0, 100.0, 125.0], &[0.25, 0.21, 0.185])])
}

/// σ = 15/S makes the price a Brownian motion, which a dividend only shifts. Many knots are searched, and few are not.
#[test]
fn a_table_of_a_normal_model_gives_bacheliers_price_across_a_dividend() {
    for (knots, scheme, precision) in [(90, "milstein", "mixed"), (400, "milstein", "double"), (90, "euler", "double")]
    {
        let spots: Vec<f64> = (0..knots).map(|at| 30.0 * 6.0_f64.powf(f64::from(at) / f64::from(knots))).collect();
        let table = json!({"type": "local", "times": [0], "volatilities": [Vec::from_iter(spots.iter().map(|spot| 15.0 / spot))], "spots": spots});
        let model = market(json!({"volatility": table, "dividends": [{"time": 0.3, "amount": 10}]}));
        let method = json!({"method": {"scheme": scheme, "precision": precision}});
        let result = estimate(&merged(&request(&model, &option(Call, 90.0, 1.0), 0.005), &method));
        assert_near(&result, 15.0 / std::f64::consts::TAU.sqrt(), 0.005);
    }
}

#[test]
fn flat_tables_and_surfaces_are_the_lognormal_model_beside_every_other_feature() {
    let flat_table =
        json!({"type": "local", "times": [0.3, 0.7], "spots": [80, 120], "volatilities": [[0.2, 0.2], [0.2, 0.2]]});
    let flat_surface = surface(&[(0.4, &[80.0, 110.0], &[0.2, 0.2]), (0.9, &[100.0], &[0.2])]);
    let heston = json!({"type": "heston", "v0": 0.04, "kappa": 2, "theta": 0.04, "sigma": 0.3, "rho": -0.7});
    let (call, basket) = (option(Call, 100.0, 1.0), json!({"type": "basket", "weights": [0.5, 0.5]}));
    for (fields, other, terms) in [
        (json!({"quanto": {"rate": 0.01, "fx_volatility": 0.3, "correlation": 0.8}}), None, json!({})),
        (
            json!({"jumps": {"type": "merton", "intensity": 1, "mean": -0.1, "volatility": 0.1}}),
            None,
            json!({"type": "asian"}),
        ),
        (json!({}), None, json!({"type": "lookback"})),
        (json!({}), None, json!({"type": "digital", "payout": 20})),
        (json!({}), Some(json!(0.3)), basket.clone()),
        (json!({}), Some(heston), basket),
    ] {
        let priced = |volatility: &Value| {
            let mut model = market(merged(&fields, &json!({"volatility": volatility})));
            model["rate"] = json!({"times": [0.5, 2], "rates": [0.06, 0.03]});
            if let Some(other) = &other {
                model["assets"].as_array_mut().unwrap().push(json!({"name": "B", "spot": 100, "volatility": other}));
                model["correlation"] = json!([[1, 0.6], [0.6, 1]]);
            }
            estimate(&request(&model, &merged(&call, &terms), 0.01))
        };
        for volatility in [&flat_table, &flat_surface] {
            assert_agree(&priced(volatility), &priced(&json!(0.2)), &format!("{fields} {terms} {volatility}"));
        }
    }
}

#[test]
fn simulation_reprices_the_fit_on_curves_with_cash_dividends() {
    let fields = json!({"volatility": skew(), "dividend_yield": 0.01, "dividends": [{"time": 0.25, "amount": 3}, {"time": 1.25, "amount": 4}]});
    let model = merged(&market(fields), &json!({"rate": {"times": [0.5, 1.5], "rates": [0.06, 0.04]}}));
    // The curve's forward rates are 6% and then 3%.
    let growth = |time: f64| f64::exp(0.05 * time.min(0.5) + 0.02 * (time - 0.5).max(0.0));
    let forwards =
        [growth(0.5) * (100.0 - 3.0 / growth(0.25)), growth(1.5) * (100.0 - 3.0 / growth(0.25) - 4.0 / growth(1.25))];
    for (at, (time, discount)) in [(0.5, f64::exp(-0.03)), (1.5, f64::exp(-0.06))].into_iter().enumerate() {
        for quote in 0..3 {
            let strike = skew()["slices"][at]["strikes"][quote].as_f64().unwrap();
            let result = estimate(&request(&model, &option(Put, strike, time), 0.003));
            let fit = &result.surface_fits[0];
            assert!(
                fit.asset == "A"
                    && fit.rms_miss <= fit.worst_miss
                    && fit.worst_miss < 3e-4
                    && result.warnings.is_empty(),
                "{fit:?}"
            );
            assert_near(
                &result,
                discount * black(Put, forwards[at], strike, fit.slices[at].volatilities[quote].powi(2) * time),
                0.003,
            );
        }
    }
}

/// The quotes stay at their strikes, so a quoted option has Black's Greeks at its own volatility.
#[test]
fn a_surfaces_greeks_hold_or_shift_the_quotes() {
    let greeks = json!({"greeks": ["delta", "gamma", "vega"], "accuracy": {"greeks_relative_rmse": 0.02}});
    let found = json!(
        estimate(&merged(&request(&market(json!({"volatility": skew()})), &option(Call, 100.0, 0.5), 0.02), &greeks))
            .greeks
    );
    let call = |spot: f64, volatility: f64| black(Call, spot, 100.0, 0.5 * volatility * volatility);
    for (name, expected) in [
        ("delta", (call(100.01, 0.21) - call(99.99, 0.21)) / 0.02),
        ("gamma", (call(100.01, 0.21) - 2.0 * call(100.0, 0.21) + call(99.99, 0.21)) / 1e-4),
        ("vega", (call(100.0, 0.2101) - call(100.0, 0.2099)) / 2e-4),
    ] {
        let [value, rmse] = ["value", "rmse"].map(|field| found[name][field].as_f64().unwrap());
        // The fit's own miss, a hundredth of a point, moves a little with the inputs too.
        assert!(
            (value - expected).abs() <= 4.5 * rmse + 2e-3 * expected && rmse <= 0.02 * value,
            "{name}: {value} against {expected}"
        );
    }
}

#[test]
fn untidy_quotes_give_the_tidy_fit_and_arbitrage_is_named() {
    let priced = |volatility: Value| {
        estimate(&request(&market(json!({"volatility": volatility})), &option(Call, 100.0, 1.0), 0.02))
    };
    let shuffled = surface(&[
        (1.5, &[125.0, 75.0], &[0.185, 0.25]),
        (0.5, &[100.0, 115.0, 80.0, 100.0], &[0.21, 0.185, 0.26, 0.21]),
        (1.5, &[100.0], &[0.21]),
    ]);
    let (tidy, untidy) = (priced(skew()), priced(shuffled));
    assert_agree(&tidy, &untidy, "the order of the quotes");
    assert_eq!(untidy.surface_fits[0].slices[0].volatilities[0], tidy.surface_fits[0].slices[1].volatilities[2]);
    assert_near(&priced(surface(&[(0.25, &[120.0], &[0.3])])), black(Call, 100.0, 100.0, 0.09), 0.02);
    // Strikes so far out that their prices are lost in rounding.
    assert!(priced(surface(&[(0.01, &[50.0, 100.0, 200.0], &[0.2; 3])])).surface_fits[0].worst_miss < 1e-6);
    for (slices, named) in [
        (
            surface(&[(1.0, &[90.0, 95.0, 100.0, 105.0, 110.0], &[0.2, 0.2, 0.23, 0.2, 0.2])]),
            "worst: /slices/0/volatilities/2 ",
        ),
        (surface(&[(0.9, &[100.0], &[0.22]), (1.0, &[100.0], &[0.2])]), "worst: /slices/1/volatilities/0 "),
    ] {
        let result = priced(slices);
        assert!(
            result.converged
                && matches!(&result.warnings[..], [only] if only.code == "quotes_not_met" && only.message.contains(named)),
            "{:?}",
            result.warnings
        );
    }
}

fn levy_laws() -> [Value; 2] {
    [
        json!({"type": "variance_gamma", "sigma": 0.15, "nu": 0.3, "theta": -0.15}),
        json!({"type": "nig", "alpha": 12, "beta": -4, "delta": 0.3}),
    ]
}

#[test]
fn levy_jumps_on_any_volatility_give_the_fourier_price_on_any_grid() {
    let heston = json!({"type": "heston", "v0": 0.02, "kappa": 2, "theta": 0.02, "sigma": 0.2, "rho": -0.7});
    for jumps in levy_laws() {
        for (volatility, method) in [
            (json!(0), json!({"base_steps": 40, "precision": "mixed", "control_variate": false})),
            (json!(0.1), json!({"sampling": "pseudo", "scheme": "milstein"})),
            (heston.clone(), json!({})),
        ] {
            let model = market(json!({"volatility": volatility, "jumps": jumps}));
            let expected = european(&serde_json::from_value(model.clone()).unwrap(), Put, 90.0, 0.8).unwrap();
            assert_near(
                &estimate(&merged(&request(&model, &option(Put, 90.0, 0.8), 0.01), &json!({"method": method}))),
                expected,
                0.01,
            );
        }
    }
}

/// Spitzer's identity: the mean of the maximum of a Lévy process X up to 1 is ∫ E Xₜ⁺ dt/t.
#[test]
fn the_continuous_maximum_of_a_levy_process_has_spitzers_mean() {
    for jumps in levy_laws() {
        let model = market(json!({"jumps": jumps}));
        let typed = serde_json::from_value(model.clone()).unwrap();
        let midpoints = |count: u32| (0..count).map(move |at| (f64::from(at) + 0.5) / f64::from(count));
        // E Xₜ⁺ = c(0) − ∫ c(k) e⁻ᵏ dk, for calls c on eˣ. Both integrals run over squares, to crowd their nodes at zero.
        let positive_part = |time: f64| {
            let call = |k: f64| european(&typed, Call, 100.0 * k.exp(), time).unwrap() / 100.0;
            call(0.0) - midpoints(40).map(|u| 2.0 * u * call(u * u) * (-u * u).exp() / 40.0).sum::<f64>()
        };
        let expected: f64 = midpoints(60).map(|u| 2.0 * positive_part(u * u) / u / 60.0).sum();
        let script = json!({"type": "script", "monitors": {"high": {"type": "maximum", "until": 1}}, "events": [{"times": [1], "do": ["pay ln(high / 100)"]}]});
        assert_near(&estimate(&request(&model, &script, 3e-4)), expected, 3e-4);
    }
}

#[test]
fn bad_quotes_tables_and_jumps_are_refused_at_their_field() {
    let quoted = |slices| json!({"volatility": surface(slices)});
    let table = |changes| json!({"volatility": merged(&json!({"type": "local", "times": [0], "spots": [90, 110], "volatilities": [[0.2, 0.2]]}), &changes)});
    for (fields, expected) in [
        (
            quoted(&[(1.0, &[90.0, 100.0], &[0.2, 21.0])]),
            "/volatility/slices/0/volatilities/1: is 21, which looks like a percentage",
        ),
        (quoted(&[(1.0, &[90.0, 100.0], &[0.2])]), "/volatility/slices/0: has 2 strikes and 1 volatilities"),
        (
            quoted(&[(1.0, &[90.0], &[0.2]), (1.0, &[90.0], &[0.21])]),
            "/slices/1/volatilities/0: differs from 0.2 at /slices/0/volatilities/0",
        ),
        (quoted(&[(0.0, &[90.0], &[0.2])]), "/slices/0/time: must be after today"),
        (quoted(&[(1.0, &[-90.0], &[0.2])]), "/slices/0/strikes/0"),
        (table(json!({"spots": [110, 90]})), "/volatility/spots/1: must be above"),
        (table(json!({"times": [0, 1]})), "/volatility/volatilities: has 1 rows"),
        (table(json!({"volatilities": [[0.2]]})), "/volatility/volatilities/0: has 1 entries"),
        (table(json!({"volatilities": [[0.2, -0.2]]})), "/volatility/volatilities/0/1"),
        (
            json!({"jumps": {"type": "variance_gamma", "sigma": 0.2, "nu": 2, "theta": 0.5}}),
            "/jumps: give the price no finite forward",
        ),
        (
            json!({"jumps": {"type": "nig", "alpha": 3, "beta": 2.5, "delta": 1}}),
            "/jumps/beta: must be below alpha − 1",
        ),
        (json!({"jumps": {"type": "nig", "alpha": 3, "beta": -3, "delta": 1}}), "/jumps/beta: must be above"),
    ] {
        let found = refusal(&request(&market(fields), &option(Call, 100.0, 1.0), 0.1));
        assert!(found.contains(expected), "{found}");
    }
}

/// The values are from Crank-Nicolson on 6,000 cells. Few paths reach the cliff, and those that do go far.
#[test]
fn a_cliff_in_a_table_has_a_true_error() {
    for (spots, volatilities, option, strike, value, method) in [
        ([100, 160, 180], [0.12, 0.12, 2.5], "call", 250, 1.292e-4, json!({})),
        ([60, 70, 100], [2.0, 0.12, 0.12], "put", 40, 1.542e-3, json!({"importance_sampling": true})),
    ] {
        let table = json!({"type": "local", "times": [0], "spots": spots, "volatilities": [volatilities]});
        let model = json!({"type": "market", "rate": 0, "assets": [{"name": "A", "spot": 100, "volatility": table}]});
        let product = json!({"type": "european", "option": option, "strike": strike, "maturity": 1});
        for seed in 1..=5 {
            let request =
                json!({"model": model, "product": product, "method": method, "accuracy": {"rmse": 2e-4}, "seed": seed});
            assert_near(&estimate(&request), value, 2e-4);
        }
    }
}

/// Theta looks back to before today, where the fit has no table.
#[test]
fn theta_on_a_flat_surface_is_the_lognormal_one() {
    let barrier = json!({"type": "barrier", "barrier": 85, "direction": "down", "knock": "out"});
    let dividend = json!({"dividends": [{"time": 0.01, "amount": 3}]});
    for (fields, terms) in
        [(json!({}), json!({"type": "digital", "payout": 10})), (json!({}), barrier), (dividend, json!({}))]
    {
        let [lognormal, quoted] = [json!(0.25), surface(&[(1.0, &[100.0], &[0.25])])].map(|volatility| {
            let model = market(merged(&fields, &json!({"volatility": volatility})));
            let product = merged(&option(Call, 100.0, 1.0), &terms);
            let asked = json!({"greeks": ["theta"], "accuracy": {"greeks_relative_rmse": 0.02}});
            estimate(&merged(&request(&model, &product, 0.05), &asked)).greeks.unwrap().theta.unwrap()
        });
        // Beside the dividend a surface's volatility is that of the rest of the price, which moves theta by under 4%.
        let allowed = 4.5 * quoted.rmse.hypot(lognormal.rmse)
            + if fields == json!({}) { 0.0 } else { 0.04 * lognormal.value.abs() };
        assert!(
            quoted.rmse <= 0.021 * quoted.value.abs() && (quoted.value - lognormal.value).abs() <= allowed,
            "{quoted:?}, {lognormal:?}"
        );
    }
}

/// A constant volatility has closed forms for the first two, and exact bridges for the third.
#[test]
fn the_risk_on_a_flat_surface_is_the_lognormal_one_under_a_drift_and_with_continuous_monitors() {
    let barrier = json!({"type": "barrier", "barrier": 90, "direction": "down", "knock": "out"});
    for (terms, drift) in [(json!({}), json!(-0.3)), (barrier, Value::Null), (json!({"type": "lookback"}), Value::Null)]
    {
        let [lognormal, quoted] = [json!(0.25), surface(&[(1.0, &[100.0], &[0.25])])].map(|volatility| {
            let position = json!({"quantity": -1, "product": merged(&option(Call, 100.0, 1.0), &terms)});
            estimate(&json!({"model": market(json!({"volatility": volatility})), "portfolio": [position], "horizon": 0.1,
                "horizon_drift": drift, "measure": {"type": "expected_shortfall", "confidence": 0.9}, "accuracy": {"rmse": 0.08}}))
        });
        assert!(quoted.converged && quoted.rmse <= 0.08, "{quoted:?}");
        assert_agree(&quoted, &lognormal, &terms.to_string());
    }
}

#[test]
fn clean_quotes_that_are_far_apart_or_sharply_bent_are_met() {
    let cases: [(f64, &[f64], &[f64]); 3] = [
        (1.0, &[50.0, 100.0, 150.0], &[0.45, 0.2, 0.2]),
        (1.0, &[10.0, 30.0, 100.0, 200.0, 300.0], &[0.8, 0.55, 0.2, 0.25, 0.33]),
        (0.05, &[90.0, 95.0, 100.0, 105.0, 110.0], &[0.56, 0.6, 0.625, 0.6, 0.56]),
    ];
    for slice @ (time, strikes, volatilities) in cases {
        let result =
            estimate(&request(&market(json!({"volatility": surface(&[slice])})), &option(Call, 100.0, time), 0.003));
        assert!(result.surface_fits[0].worst_miss < 3e-4, "{:?}", result.surface_fits);
        assert_near(&result, black(Call, 100.0, 100.0, volatilities[strikes.len() / 2].powi(2) * time), 0.003);
    }
}

/// The last two calls are worth nearly the same, so under one path in 3,000 holds 1% of the value of one that is in the money.
#[test]
fn a_tail_that_the_quotes_put_on_rare_paths_is_in_the_error() {
    let volatility = surface(&[(0.25, &[59.0, 87.0, 129.0, 190.0, 281.0], &[0.44, 0.288, 0.344, 0.577, 0.837])]);
    let plain = request(&market(json!({"volatility": volatility})), &option(Call, 87.0, 0.25), 0.01);
    for seed in 1..=20 {
        let result = estimate(&merged(&plain, &json!({"seed": seed, "method": {"control_variate": false}})));
        assert!(result.surface_fits[0].worst_miss < 3e-4, "{:?}", result.surface_fits);
        assert_near(&result, black(Call, 100.0, 87.0, 0.288 * 0.288 * 0.25), 0.01);
    }
}

/// Three close quotes decide the whole wing, and so magnify any ripple in the fit.
#[test]
fn the_spot_sensitivity_of_an_option_far_outside_the_quotes_is_the_slope_of_its_prices() {
    let volatility = surface(&[(1.0, &[94.2, 99.1, 104.3], &[0.22, 0.203, 0.186])]);
    let at =
        |spot: f64| request(&market(json!({"spot": spot, "volatility": volatility})), &option(Put, 72.0, 1.0), 1e-4);
    for spot in [99.7, 100.0, 100.3] {
        let [below, above] = [spot - 1.0, spot + 1.0].map(|spot| estimate(&at(spot)).value);
        let result = estimate(&merged(&at(spot), &json!({"sensitivities": ["/model/assets/0/spot"]})));
        let (found, slope) = (&result.sensitivities.unwrap()["/model/assets/0/spot"], 0.5 * (above - below));
        let error = found.rmse.hypot(1e-4);
        assert!((found.value - slope).abs() < 4.5 * error && error < 0.011 * slope.abs(), "{found:?} against {slope}");
    }
}
