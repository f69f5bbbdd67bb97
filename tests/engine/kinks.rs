//! Greeks beside a kink in today's spot, and of a payment at a touch whose time is certain or nearly so.

use serde_json::{Value, json};

use crate::engine::{assert_near, estimate};

fn assert_greek(model: &Value, product: &Value, greek: &str, expected: f64, largest_error: f64) {
    let result =
        serde_json::to_value(estimate(&json!({"model": model, "product": product, "greeks": [greek]}))).unwrap();
    let [value, rmse] = ["value", "rmse"].map(|field| result["greeks"][greek][field].as_f64().unwrap());
    assert!(result["converged"] == true && rmse <= largest_error, "{result}");
    assert!(
        (value - expected).abs() <= 4.5 * rmse + 1e-9,
        "{product}: {greek} is {value} ± {rmse}, against {expected}"
    );
}

/// Today's spot is out of the money in each, so the delta is that of a call at a year.
#[test]
fn a_strike_just_over_the_spot_that_is_looked_at_today_adds_nothing_to_delta() {
    let model = json!({"type": "black_scholes", "spot": 100, "rate": 0.03, "volatility": 0.35});
    for strike in [100.02, 100.2, 100.5, 101.0] {
        let d = (f64::ln(100.0 / strike) + 0.03) / 0.35 + 0.175;
        let delta = 0.5 * libm::erfc(-d / 2_f64.sqrt());
        let lookback =
            json!({"type": "lookback", "option": "call", "strike": strike, "maturity": 1, "observation_count": 1});
        let twice =
            json!({"type": "script", "events": [{"times": [0, 1], "do": [format!("pay max(spot - {strike}, 0)")]}]});
        assert_greek(&model, &lookback, "delta", delta, 0.01 * delta);
        assert_greek(&model, &twice, "delta", delta, 0.01 * delta);
    }
}

/// A price that only earns interest reaches 105 when money has grown by 105/S, so the payment is worth 100 S/105.
#[test]
fn a_touch_that_is_certain_is_discounted_from_its_own_time() {
    let model = json!({"type": "black_scholes", "spot": 100, "rate": 0.1, "volatility": 0});
    let touch = json!({"type": "touch", "upper": 105, "knock": "in", "paid": "hit", "payout": 100, "maturity": 1});
    assert_near(&estimate(&json!({"model": model, "product": touch})), 1e4 / 105.0, 1e-6);
    assert_greek(&model, &touch, "delta", 100.0 / 105.0, 0.01);
    assert_greek(&model, &touch, "rho", 0.0, 0.01 * 1e4 / 105.0);
}

/// Until it is paid, the discounted price is a martingale, so a touch that is all but sure is worth S/B.
#[test]
fn a_touch_whose_time_is_nearly_certain_has_a_true_error() {
    for (volatility, upper, maturity) in
        [(0.01, 105.0, 1.0), (0.03, 165.0, 12.0), (0.002, 110.0, 2.0), (0.02, 128.0, 10.0)]
    {
        let model = json!({"type": "black_scholes", "spot": 100, "rate": 0.1, "volatility": volatility});
        let touch = json!({"type": "touch", "upper": upper, "knock": "in", "paid": "hit", "maturity": maturity});
        for (rmse, seed) in [(5e-4, 1), (5e-4, 2), (5e-5, 3)] {
            let request = json!({"model": model, "product": touch, "accuracy": {"rmse": rmse}, "seed": seed});
            assert_near(&estimate(&request), 100.0 / upper, rmse);
        }
    }
}
