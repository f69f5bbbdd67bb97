//! Path-dependent contracts that have no formula, against a finite-difference solution.

use serde_json::{Value, json};

use crate::engine::{estimate, merged};
use crate::pde::{Claim, Dynamics, solve};

/// What the solver's grids leave. Halving them moves each value below by under a quarter of this.
const GRID_ERROR: f64 = 2e-3;

#[track_caller]
fn assert_matches(model: &Value, product: Value, rmse: f64, expected: f64) {
    let result = estimate(&json!({"model": model, "product": product, "accuracy": {"rmse": rmse}}));
    assert!(result.converged && result.rmse <= rmse, "{product}: {result:?}");
    assert!(
        (result.value - expected).abs() <= 4.5 * result.rmse + GRID_ERROR,
        "{product}: {} against {expected}",
        result.value
    );
}

const PUT: Claim = Claim {
    maturity: 1.0,
    payoff: &|price| (105.0 - price).max(0.0),
    ends: [85.0, 325.0],
    rebate: 0.0,
    dated_barrier: None,
    cells: 960,
};

fn barrier_put() -> Value {
    json!({"type": "barrier", "option": "put", "strike": 105, "maturity": 1, "barrier": 85, "direction": "down", "knock": "out"})
}

fn check_path_dependent(model: &Value, dynamics: Dynamics) {
    let value = |claim| solve(dynamics, claim).at(100.0);
    assert_matches(model, barrier_put(), 0.005, value(PUT));

    let dated = Claim { ends: [20.125, 320.125], cells: 1200, dated_barrier: Some((85.0, 10)), ..PUT };
    assert_matches(model, merged(&barrier_put(), &json!({"observation_count": 10})), 0.005, value(dated));

    let corridor = json!({"type": "double_barrier", "barrier": null, "direction": null, "lower": 85, "upper": 125, "rebate": 3, "rebate_paid": "hit"});
    assert_matches(
        model,
        merged(&barrier_put(), &corridor),
        0.005,
        value(Claim { ends: [85.0, 125.0], rebate: 3.0, cells: 400, ..PUT }),
    );

    // (K − minimum)⁺ is the integral, over barriers below K, of a one-touch that pays at maturity. By Simpson's rule.
    let no_touch = |barrier: f64| value(Claim { payoff: &|_| 1.0, ends: [barrier, 600.0], cells: 500, ..PUT });
    let discount = (-(dynamics.rate)(0.0)).exp();
    let weight = |at: u32| if at.is_multiple_of(18) { 1.0 } else { f64::from(2 + 2 * (at % 2)) };
    let integral: f64 = (0..=18).map(|at| weight(at) * (discount - no_touch(90.0 - 4.5 * f64::from(at))) * 1.5).sum();
    assert_matches(model, json!({"type": "lookback", "option": "put", "strike": 90, "maturity": 1}), 0.01, integral);
}

const REVERTING: Dynamics = Dynamics {
    rate: &|_| 0.05,
    drift: &|_, price| 1.5 * (95.0 - price),
    variance: &|_, price| 0.0625 * price * price,
    jumps: None,
    dividends: &[],
};

#[test]
fn under_igbm() {
    let model = json!({"type": "igbm", "spot": 100, "rate": 0.05, "mean_reversion": 1.5, "long_run_mean": 95, "volatility": 0.25});
    check_path_dependent(&model, REVERTING);
}

#[test]
fn under_cir() {
    let model = json!({"type": "cir", "spot": 100, "rate": 0.05, "mean_reversion": 1.5, "long_run_mean": 95, "volatility": 2.5});
    check_path_dependent(&model, Dynamics { variance: &|_, price| 6.25 * price, ..REVERTING });
}

#[test]
fn under_local_volatility() {
    let table = json!({"type": "local", "times": [0, 1], "spots": [60, 100, 140], "volatilities": [[0.45, 0.25, 0.21], [0.33, 0.25, 0.23]]});
    let model = json!({"type": "market", "rate": 0.05, "assets": [{"name": "A", "spot": 100, "volatility": table}]});
    let volatility = |time: f64, price: f64| {
        let moneyness = ((price - 100.0) / 40.0).clamp(-1.0, 1.0);
        0.25 - moneyness * if price < 100.0 { 0.2 - 0.12 * time } else { 0.04 - 0.02 * time }
    };
    let variance = &|time, price: f64| (price * volatility(time, price)).powi(2);
    check_path_dependent(&model, Dynamics { drift: &|_, price| 0.05 * price, variance, ..REVERTING });
}

#[test]
fn under_merton() {
    let model = json!({"type": "merton", "spot": 100, "rate": 0.05, "volatility": 0.25, "jump_intensity": 1, "jump_mean": -0.05, "jump_volatility": 0.1});
    check_path_dependent(
        &model,
        Dynamics { drift: &|_, price| 0.05 * price, jumps: Some([1.0, -0.05, 0.1]), ..REVERTING },
    );
}

/// The rate's, the volatility's and today's shifts, for a market of two forward rates, two forward variances and two
/// dividends.
fn on_curves([rate, volatility, years]: [f64; 3], claim: Claim) -> crate::pde::Solution {
    let forward_rate = |time: f64| rate + if time + years < 0.25 { 0.06 } else { 0.02 };
    let (near, far) = ((0.3 + volatility).powi(2), (0.25 + volatility).powi(2));
    let dynamics = Dynamics {
        rate: &forward_rate,
        drift: &|time, price| (forward_rate(time) - 0.01) * price,
        variance: &|time, price| price * price * if time + years < 0.5 { near } else { 2.0 * far - near },
        jumps: None,
        dividends: &[(0.4 - years, 3.0), (1.0 - years, 2.0)],
    };
    solve(dynamics, claim)
}

fn market() -> Value {
    json!({"type": "market", "rate": {"times": [0.25, 1], "rates": [0.06, 0.03]}, "assets": [{
        "name": "A", "spot": 100, "dividend_yield": 0.01,
        "volatility": {"type": "term", "times": [0.5, 1], "volatilities": [0.3, 0.25], "implied": false},
        "dividends": [{"time": 0.4, "amount": 3}, {"time": 1, "amount": 2}],
    }]})
}

#[test]
fn a_dividend_can_drop_the_price_through_a_barrier_even_at_maturity() {
    let claim = Claim { ends: [85.0, 125.0], rebate: 3.0, cells: 4000, ..PUT };
    let product = json!({
        "type": "double_barrier", "option": "put", "strike": 105, "maturity": 1, "lower": 85, "upper": 125, "knock": "out",
        "rebate": 3, "rebate_paid": "hit",
    });
    assert_matches(&market(), product, 0.002, on_curves([0.0; 3], claim).at(100.0));
}

#[test]
fn the_greeks_of_a_barrier_on_curves_with_a_dividend() {
    let claim =
        Claim { maturity: 0.8, payoff: &|price| (price - 100.0).max(0.0), ends: [90.0, 490.0], cells: 4000, ..PUT };
    let rate = |shifts: [f64; 3]| {
        let [up, down] = [1.0, -1.0].map(|sign| on_curves(shifts.map(|shift| sign * shift), claim).at(100.0));
        (up - down) / (2.0 * shifts.iter().sum::<f64>())
    };
    let solution = on_curves([0.0; 3], claim);
    let [below, value, above] = [99.5, 100.0, 100.5].map(|price| solution.at(price));
    let (delta, gamma) = (above - below, 4.0 * (above - 2.0 * value + below));
    // Theta is what the pricing equation leaves.
    let theta = 0.06 * value - 0.05 * 100.0 * delta - 0.5 * 900.0 * gamma;

    let product = json!({"type": "barrier", "option": "call", "strike": 100, "maturity": 0.8, "barrier": 90, "direction": "down", "knock": "out"});
    let names = ["delta", "gamma", "vega", "rho", "theta"];
    let result = json!(estimate(&json!({"model": market(), "product": product, "greeks": names})));
    assert_eq!(result["converged"], true);
    for (name, expected) in names.into_iter().zip([delta, gamma, rate([0.0, 1e-3, 0.0]), rate([1e-3, 0.0, 0.0]), theta])
    {
        let [value, rmse] = ["value", "rmse"].map(|field| result["greeks"][name][field].as_f64().unwrap());
        assert!(rmse <= 0.011 * expected.abs(), "{name} has rmse {rmse} for {expected}");
        assert!((value - expected).abs() <= 4.5 * rmse + 2e-3 * expected.abs(), "{name}: {value} against {expected}");
    }
}
