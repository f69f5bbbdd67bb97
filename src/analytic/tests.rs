use serde_json::json;

use super::*;
use crate::contracts::OptionKind::{Call, Put};

fn model(value: serde_json::Value) -> Model {
    serde_json::from_value(value).unwrap()
}

fn asset(model: &Model) -> AssetProcess {
    model.parameters().process(&[0]).assets.remove(0)
}

fn heston([v0, kappa, theta, sigma, rho]: [f64; 5], rate: f64) -> Model {
    model(json!({"type": "heston", "spot": 100, "rate": rate,
        "v0": v0, "kappa": kappa, "theta": theta, "sigma": sigma, "rho": rho}))
}

fn black_scholes(volatility: f64) -> Model {
    model(json!({"type": "black_scholes", "spot": 100, "rate": 0.05, "volatility": volatility}))
}

fn merton([volatility, intensity, mean, spread]: [f64; 4]) -> Model {
    model(json!({"type": "merton", "spot": 100, "rate": 0.05, "volatility": volatility,
        "jump_intensity": intensity, "jump_mean": mean, "jump_volatility": spread}))
}

fn cir([spot, speed, mean, volatility]: [f64; 4]) -> Model {
    model(json!({"type": "cir", "spot": spot, "rate": 0.03,
        "mean_reversion": speed, "long_run_mean": mean, "volatility": volatility}))
}

#[track_caller]
fn assert_near(value: Option<f64>, expected: f64, tolerance: f64) {
    assert!(value.is_some_and(|value| (value - expected).abs() <= tolerance), "{value:?}, expected {expected}");
}

#[test]
fn black_scholes_matches_the_textbook_and_its_limits() {
    assert_near(european(&black_scholes(0.2), Call, 100.0, 1.0), 10.450_583_572_185_565, 1e-12);
    assert_near(european(&black_scholes(0.2), Put, 100.0, 1.0), 5.573_526_022_256_971, 1e-12);
    assert_near(european(&black_scholes(0.0), Call, 100.0, 1.0), 100.0 * (1.0 - libm::exp(-0.05)), 1e-12);
}

#[test]
fn every_pricer_handles_no_time_and_no_strike() {
    let models = [black_scholes(0.2), heston([0.04, 1.0, 0.04, 0.5, -0.7], 0.05), merton([0.2, 1.0, -0.1, 0.2])];
    for model in models.iter().chain([&cir([100.0, 2.0, 110.0, 2.0])]) {
        assert_near(european(model, Call, 90.0, 0.0), 10.0, 0.0);
        assert_near(european(model, Put, 100.0, 0.0), 0.0, 0.0);
        assert_near(european(model, Put, 0.0, 2.0), 0.0, 0.0);
    }
    models.iter().for_each(|model| assert_near(european(model, Call, 0.0, 2.0), 100.0, 1e-12));
}

/// The references are from QuantLib's adaptive Gauss-Lobatto engine.
#[test]
fn heston_matches_quantlib_from_a_day_to_thirty_years() {
    for (parameters, strike, days, expected) in [
        ([0.04, 1.5, 0.04, 0.3, -0.7], 100.0, 365.0, 9.193_318_306_728_25),
        ([0.04, 0.5, 0.04, 1.0, -0.9], 140.0, 3650.0, 10.725_272_828_849_336),
        ([0.04, 0.3, 0.04, 0.9, 0.5], 300.0, 10950.0, 29.828_865_385_832_046),
        ([0.2, 15.0, 0.07, 3.4, -0.5], 103.0, 1.0, 0.089_423_556_790_051),
        ([0.04, 1.0, 0.04, 0.5, -0.99], 110.0, 365.0, 2.642_958_866_419_884),
        ([0.09, 1e-8, 0.04, 0.6, 0.99], 80.0, 730.0, 24.938_468_757_601_69),
    ] {
        assert_near(european(&heston(parameters, 0.03), Call, strike, days / 365.0), expected, 1e-8);
    }
    assert_near(european(&heston([0.01, 1.5, 0.01, 0.2, -0.7], 0.05), Call, 100.0, 0.03), 0.768_268, 5e-7);
}

#[test]
fn heston_without_vol_of_vol_is_black_scholes_to_eight_digits_far_from_the_money() {
    for (kappa, maturity, strike) in [(0.0, 1.0, 500.0), (2.0, 0.003, 130.0), (2.0, 30.0, 1e7), (0.0, 30.0, 450.0)] {
        let expected = european(&black_scholes(0.2), Call, strike, maturity).unwrap();
        let price = european(&heston([0.04, kappa, 0.04, 0.0, -0.5], 0.05), Call, strike, maturity);
        assert_near(price, expected, 1e-8 * expected);
    }
}

/// Lone strikes and clusters take different contours, so their agreement tests the integrator and the branch cuts.
#[test]
fn heston_prices_agree_between_contours_at_every_edge() {
    let strikes = [20.0, 70.0, 95.0, 99.9, 100.0, 103.0, 120.0, 200.0, 600.0];
    for (v0, kappa, theta) in
        [(0.04, 0.0, 0.04), (0.0, 2.0, 0.09), (1e-4, 0.1, 1e-3), (1.0, 30.0, 0.5), (0.1, 1.0, 0.0)]
    {
        for sigma in [1e-7, 0.05, 0.6, 5.0] {
            for rho in [-1.0, -0.95, 0.0, 0.7, 1.0] {
                for maturity in [1.0 / 365.0, 0.2, 3.0, 30.0] {
                    let assets = [asset(&heston([v0, kappa, theta, sigma, rho], 0.0))];
                    let case = format!("{assets:?} at {maturity}");
                    let smile = time_values(&assets, maturity, &strikes).expect(&case).remove(0);
                    for (&strike, shared) in strikes.iter().zip(smile) {
                        let alone = time_values(&assets, maturity, &[strike]).expect(&case)[0][0];
                        assert!((alone - shared).abs() < 3e-8 && alone <= strike.min(100.0), "{case}, {strike}");
                    }
                }
            }
        }
    }
}

#[test]
fn shifted_models_give_the_slope() {
    let at = |sigma| heston([0.04, 1.5, 0.06, sigma, -0.7], 0.03);
    let shared = time_values(&[asset(&at(0.5)), asset(&at(0.5 + 1e-7))], 2.0, &[80.0, 130.0]).unwrap();
    for (row, strike) in [80.0, 130.0].into_iter().enumerate() {
        let price = |sigma| european(&at(sigma), Call, strike, 2.0).unwrap() * libm::exp(0.06);
        assert_near(Some((shared[1][row] - shared[0][row]) / 1e-7), (price(0.5001) - price(0.4999)) / 2e-4, 1e-5);
    }
}

/// The references are from scipy's non-central χ² distribution.
#[test]
fn cir_matches_the_chi_squared_formula() {
    for (parameters, strike, maturity, expected) in [
        ([100.0, 2.0, 110.0, 2.0], 105.0, 1.0, 5.952_315_385_417_896),
        ([100.0, 0.5, 20.0, 12.0], 60.0, 5.0, 11.337_307_433_281_936),
        ([0.04, 1.0, 0.05, 0.2], 0.1, 0.25, 4.707_479_016_442_322e-5),
        ([100.0, 2.0, 110.0, 2.0], 101.0, 1.0 / 365.0, 0.104_473_163_883_602_55),
    ] {
        assert_near(european(&cir(parameters), Call, strike, maturity), expected, 1e-9 * expected);
    }
    assert_near(european(&cir([100.0, 0.0, 50.0, 0.0]), Put, 110.0, 1.0), 10.0 * libm::exp(-0.03), 1e-12);
}

/// The series and the transform share no code, and one date makes the Asian a European.
#[test]
fn mertons_series_matches_its_transform() {
    for parameters in [[0.2, 1.0, -0.1, 0.15], [0.02, 20.0, 0.05, 0.0], [0.3, 0.0, 0.0, 0.0], [0.1, 0.1, -1.0, 0.8]] {
        for (option, strike, maturity) in [(Call, 100.0, 1.0), (Put, 60.0, 0.05), (Call, 900.0, 30.0)] {
            let series = european(&merton(parameters), option, strike, maturity).unwrap() * libm::exp(0.05 * maturity);
            assert_near(
                geometric_asian(&asset(&merton(parameters)), option, strike, &[maturity]).map(|[value, _]| value),
                series,
                1e-7,
            );
        }
    }
}

/// The Heston references come from integrating the Riccati equations numerically with scipy.
#[test]
fn geometric_asians_match_independent_values() {
    let dates: Vec<f64> = (1..=73).map(|date| f64::from(date) / 73.0).collect();
    let asian = |model: Model, strike, dates: &[f64]| {
        geometric_asian(&asset(&model), Call, strike, dates).map(|[value, _]| value)
    };
    assert_near(asian(heston([0.04, 1.5, 0.04, 0.3, -0.7], 0.03), 100.0, &dates), 5.276_943_733_240_472, 1e-7);
    assert_near(asian(heston([0.09, 1.0, 0.09, 1.0, -0.3], 0.03), 120.0, &[0.5, 4.0, 10.0]), 13.616_107_080_67, 1e-7);
    let closed_form = asian(black_scholes(0.2), 105.0, &dates).unwrap();
    assert_near(asian(heston([0.04, 0.0, 0.0, 0.0, 0.0], 0.05), 105.0, &dates), closed_form, 1e-8);
    assert_near(asian(merton([0.2, 3.0, 0.0, 0.0]), 105.0, &dates), closed_form, 1e-8);
}

/// The sum's fixed contour and the single option's saddle point share only the cumulant function.
#[test]
fn a_book_of_options_is_the_sum_of_their_prices_at_any_spot_and_variance() {
    let at = |spot: f64, v0: f64| {
        model(json!({"type": "heston", "spot": spot, "rate": 0, "dividend_yield": -0.03,
            "v0": v0, "kappa": 1.5, "theta": 0.04, "sigma": 0.8, "rho": -0.7}))
    };
    let terms = [(Call, 105.0, 0.25), (Put, 80.0, 0.25), (Call, 0.0, 1.0), (Put, 1e9, 1.0), (Call, 150.0, 10.0)];
    for ((option, strike, maturity), is_digital) in
        terms.map(|each| (each, false)).into_iter().chain([(terms[0], true), (terms[1], true)])
    {
        let vanilla = book::Vanilla { weight: -2.0, sign: option.sign(), strike, maturity, is_digital };
        let book = book::FourierBook::new(&asset(&at(100.0, 0.04)), vec![vanilla]).unwrap();
        for (spot, variance) in [(100.0, 0.04), (70.0, 0.2), (103.0, 0.0)] {
            let price = |strike| european(&at(spot, variance), option, strike, maturity).unwrap();
            let expected = if is_digital {
                option.sign() * (price(strike - 0.005) - price(strike + 0.005)) / 0.01
            } else {
                price(strike)
            };
            let found = book.values(&[libm::log(spot)], variance).0[0] / -2.0;
            assert!(
                (found - expected).abs() < 1e-5,
                "{option:?} {strike} at {spot}, {variance}: {found} against {expected}"
            );
        }
    }
}
