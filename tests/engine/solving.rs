//! Solving for a number, and the derivatives by a script's parameters.

use serde_json::{Value, json};
use telescope::{Context, Kind};

use crate::engine::{assert_figure, assert_meets_case, estimate, merged, parse, refusal};
use crate::plain::market::{black, normal_cdf};

fn request(product: Value, solve: Value) -> Value {
    let model = json!({"type": "black_scholes", "spot": 100, "rate": 0, "volatility": 0.2});
    json!({"model": model, "product": product, "solve": solve, "accuracy": {"rmse": 0.002}})
}

fn call(kind: &str) -> Value {
    json!({"type": kind, "option": "call", "strike": 100, "maturity": 1})
}

#[test]
fn a_coupon_a_barrier_and_a_cap_meet_their_references() {
    // Each limit is one and a half times the price's error over its slope.
    for (name, rmse, limit) in
        [("note-coupon", 0.02, 9.6e-5), ("note-protection-barrier", 0.02, 0.0036), ("script-cap", 0.005, 0.023)]
    {
        let result = assert_meets_case(name, rmse);
        assert!(result.solution.unwrap().rmse <= limit, "{name}");
        assert!((result.cash_flows.unwrap().iter().map(|flow| flow.value).sum::<f64>() - result.value).abs() < 1e-9);
    }
}

#[test]
fn an_implied_volatility_a_strike_and_a_maturity_are_found_from_far_off() {
    for kind in ["european", "american"] {
        for (pointer, price, solution, largest_error) in [
            ("/model/volatility", black(100.0, 100.0, 0.9), 0.9, 1e-4),
            ("/product/strike", black(100.0, 150.0, 0.2), 150.0, 0.2),
            ("/product/maturity", black(100.0, 100.0, 0.02), 0.01, 1e-4),
        ] {
            let result = estimate(&request(call(kind), json!({"pointer": pointer, "value": price})));
            assert!(result.converged && result.value == price && result.rmse <= 0.002, "{result:?}");
            assert_figure(&result.solution.unwrap(), solution, largest_error);
        }
    }
}

#[test]
fn bounds_choose_between_two_solutions_and_the_greeks_are_those_there() {
    let straddle = json!({"type": "script", "parameters": {"strike": 100}, "events": [{"times": [1], "do": ["pay abs(spot - strike)"]}]});
    for (between, strike) in [([101, 200], 120.0), ([20, 97], 80.0)] {
        let price = 2.0 * black(100.0, strike, 0.2) - 100.0 + strike;
        let solve = json!({"pointer": "/product/parameters/strike", "value": price, "between": between});
        let result = estimate(&merged(&request(straddle.clone(), solve), &json!({"greeks": ["delta"]})));
        assert_figure(&result.solution.unwrap(), strike, 0.005);
        let delta = 2.0 * normal_cdf((100.0_f64 / strike).ln() / 0.2 + 0.1) - 1.0;
        assert_figure(&result.greeks.unwrap().delta.unwrap(), delta, 0.01);
    }
}

#[test]
fn a_price_out_of_reach_fails_with_the_range() {
    let request = request(call("european"), json!({"pointer": "/product/strike", "value": 30, "between": [90, 110]}));
    let failure = parse(Kind::Price, &request).unwrap().run(&Context::new(1).unwrap()).unwrap_err().to_string();
    let (_, range) =
        failure.split_once("from 90 to 110, the price ranges from about ").unwrap_or_else(|| panic!("{failure}"));
    for (shown, strike) in range.split(" to ").zip([110.0, 90.0]) {
        assert!((shown.parse::<f64>().unwrap() - black(100.0, strike, 0.2)).abs() < 1.0, "{failure}");
    }
}

#[test]
fn a_pointer_to_no_one_number_is_refused() {
    let asian = merged(&call("asian"), &json!({"observation_count": 4}));
    for (solve, fault) in [
        (json!({"pointer": "/product/strik"}), "did you mean `strike`?"),
        (json!({"pointer": "/product/observation_count"}), "is a count"),
        (json!({"pointer": "/model"}), "holds 4 numbers"),
        (json!({"pointer": "/accuracy/rmse"}), "must point into `product` or `model`"),
        (json!({"pointer": "/product/strike", "between": [2, 1]}), "/solve/between: must be a lower number"),
    ] {
        let refusal = refusal(&request(asian.clone(), merged(&solve, &json!({"value": 5}))));
        assert!(refusal.contains(fault), "{refusal}");
    }
}

#[test]
fn a_parameter_has_a_sensitivity_where_the_payoff_jumps_and_where_it_is_zero() {
    let lines = ["if spot > barrier { pay 10 }", "pay bonus * spot"];
    let script =
        json!({"type": "script", "parameters": {"barrier": 110, "bonus": 0}, "events": [{"times": [1], "do": lines}]});
    let price = merged(&request(script.clone(), Value::Null), &json!({"sensitivities": ["/product", "/model/spot"]}));
    let book = json!({"model": price["model"], "trades": [{"id": "a", "quantity": -2, "product": script}], "sensitivities": ["/trades"]});
    let d = (100.0_f64 / 110.0).ln() / 0.2 - 0.1;
    let of_barrier = -10.0 * (-0.5 * d * d).exp() / (std::f64::consts::TAU.sqrt() * 110.0 * 0.2);
    for (request, prefix, quantity) in [(price, "", 1.0), (book, "/trades/0", -2.0)] {
        let result = estimate(&request);
        assert!(result.converged);
        for (name, expected) in [("barrier", quantity * of_barrier), ("bonus", quantity * 100.0)] {
            let found = &result.sensitivities.as_ref().unwrap()[&format!("{prefix}/product/parameters/{name}")];
            assert_figure(found, expected, 0.0105 * expected.abs());
        }
    }
}

#[test]
fn a_parameter_cannot_be_set() {
    let script =
        json!({"type": "script", "parameters": {"cap": 1}, "events": [{"times": [1], "do": ["cap = 2; pay cap"]}]});
    assert!(refusal(&request(script, Value::Null)).contains("\"cap\" is already a parameter, so it cannot be set"));
}

#[test]
fn a_parameters_step_stays_clear_of_a_second_threshold() {
    let events = json!([{"times": [1], "do": ["if spot > level and spot < 100.2 { pay 1000 }"]}]);
    let result = estimate(&json!({
        "model": {"type": "black_scholes", "spot": 100, "rate": 0, "volatility": 0.2},
        "product": {"type": "script", "parameters": {"level": 100}, "events": events},
        "sensitivities": ["/product/parameters"],
    }));
    let density = (-0.005_f64).exp() / (20.0 * std::f64::consts::TAU.sqrt());
    assert_figure(&result.sensitivities.unwrap()["/product/parameters/level"], -1000.0 * density, 0.4);
}
