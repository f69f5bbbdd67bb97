//! Early exercise, against a binomial tree and against what must hold of any price.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use telescope::{Cancel, Estimate, Kind, RunError};

use crate::engine::{assert_agree, assert_near, cached_context, case, estimate, merged, parse, refusal};

fn lognormal(rate: f64, dividend_yield: f64, volatility: f64) -> Value {
    json!({"type": "black_scholes", "spot": 100, "rate": rate, "dividend_yield": dividend_yield, "volatility": volatility})
}

fn american(option: &str, strike: f64, times: Value) -> Value {
    let terms = json!({"type": "american", "option": option, "strike": strike, "maturity": 1});
    merged(&terms, &json!({"exercise_times": times}))
}

fn script(times: Value, lines: &[&str]) -> Value {
    json!({"type": "script", "events": [{"times": times, "do": lines}]})
}

fn quarters() -> Value {
    json!({"count": 4, "end": 1})
}

fn price(model: &Value, product: &Value, rmse: f64) -> Estimate {
    estimate(&json!({"model": model, "product": product, "accuracy": {"rmse": rmse}}))
}

/// A one-year put on Cox, Ross and Rubinstein's tree, as the mean of two trees whose errors have opposite signs.
fn tree([spot, rate, dividend_yield, volatility]: [f64; 4], strike: f64, dates: Option<usize>) -> f64 {
    let with_steps = |steps: usize| {
        let (h, every) = (1.0 / steps as f64, dates.map_or(1, |dates| steps / dates));
        let up = (volatility * h.sqrt()).exp();
        let (chance, discount) =
            ((((rate - dividend_yield) * h).exp() - 1.0 / up) / (up - 1.0 / up), (-rate * h).exp());
        let payoffs = Vec::from_iter((0..=2 * steps).map(|at| strike - spot * up.powi(at as i32 - steps as i32)));
        let mut values = Vec::from_iter(payoffs.iter().step_by(2).map(|payoff| payoff.max(0.0)));
        for step in (0..steps).rev() {
            let is_open = step % every == 0 && (step > 0 || dates.is_none());
            for at in 0..=step {
                let kept = discount * (chance * values[at + 1] + (1.0 - chance) * values[at]);
                values[at] = if is_open { kept.max(payoffs[2 * at + steps - step]) } else { kept };
            }
        }
        values[0]
    };
    0.5 * (with_steps(8000) + with_steps(8004))
}

#[test]
fn puts_agree_with_a_tree_and_the_bounds_hold_it() {
    // The third has two exercise boundaries, and the fourth is seldom in the money.
    for (rate, dividend_yield, strike) in
        [(0.06, 0.0, 110.0), (0.02, 0.05, 150.0), (-0.01, -0.04, 115.0), (0.08, 0.0, 55.0)]
    {
        for (times, dates) in [(quarters(), Some(4)), (Value::Null, None)] {
            let result = price(&lognormal(rate, dividend_yield, 0.2), &american("put", strike, times), 0.01);
            let (expected, bounds) =
                (tree([100.0, rate, dividend_yield, 0.2], strike, dates), result.bounds.clone().unwrap());
            assert_near(&result, expected, 0.01);
            assert!(bounds.lower.value - 4.5 * bounds.lower.rmse <= expected, "{bounds:?}");
            assert!(bounds.upper.value + 4.5 * bounds.upper.rmse >= expected, "{bounds:?}");
            assert!(result.bias >= 0.5 * (bounds.upper.value - bounds.lower.value));
        }
    }
}

#[test]
fn greeks_agree_with_a_tree() {
    let product = american("put", 105.0, quarters());
    let request =
        json!({"model": lognormal(0.06, 0.0, 0.2), "product": product, "greeks": ["delta", "gamma", "vega", "rho"]});
    let greeks = estimate(&request).greeks.unwrap();
    let moved = |input: usize, by: f64| {
        let mut inputs = [100.0, 0.06, 0.0, 0.2];
        inputs[input] += by;
        tree(inputs, 105.0, Some(4))
    };
    let slope = |input, step: f64| (moved(input, step) - moved(input, -step)) / (2.0 * step);
    let gamma = (moved(0, 2.0) + moved(0, -2.0) - 2.0 * moved(0, 0.0)) / 4.0;
    for (found, expected) in [
        (greeks.delta, slope(0, 1.0)),
        (greeks.gamma, gamma),
        (greeks.vega, slope(3, 0.01)),
        (greeks.rho, slope(1, 0.005)),
    ] {
        let found = found.unwrap();
        assert!(found.rmse <= 0.011 * expected.abs(), "{found:?}");
        // The tree's own differences are good to about 0.3%.
        assert!(
            (found.value - expected).abs() <= 4.5 * found.rmse + 0.003 * expected.abs(),
            "{found:?} against {expected}"
        );
    }
}

/// A script's one date is a decision, where an `american` would simply pay.
#[test]
fn one_date_gives_the_european_price_under_every_model() {
    let parts: Value = serde_json::from_str(include_str!("../fixtures/pairings.json")).unwrap();
    let european = json!({"type": "european", "option": "put", "strike": 100, "maturity": 1});
    for name in ["black_scholes", "igbm", "cir", "heston", "merton", "market", "local-with-nig", "surface"] {
        let model = &parts["models"][name];
        for product in [american("put", 100.0, json!([1])), script(json!([1]), &["exercise 100 - spot"])] {
            assert_agree(&price(model, &product, 0.03), &price(model, &european, 0.01), name);
        }
    }
}

#[test]
fn a_call_without_dividends_is_never_exercised_early() {
    let (model, european) = (lognormal(0.05, 0.0, 0.2), case("european-call").value);
    assert_near(&price(&model, &american("call", 100.0, Value::Null), 0.005), european, 0.005);
    let result = price(&model, &script(quarters(), &["exercise spot - 100"]), 0.005);
    assert_near(&result, european, 0.005);
    let flows = result.cash_flows.unwrap();
    assert!(flows[..3].iter().all(|flow| flow.stop_probability < 1e-3), "{flows:?}");
    // N(d₂), the chance of ending in the money.
    assert!((flows[3].stop_probability - 0.5596).abs() < 0.01, "{flows:?}");
    assert!((flows.iter().map(|flow| flow.value).sum::<f64>() - result.value).abs() < 1e-12);
}

#[test]
fn more_dates_are_never_worth_less() {
    let model = &case("merton-call").request["model"];
    let times = [1, 2, 4, 16].map(|count| json!({"count": count, "end": 1})).into_iter().chain([Value::Null]);
    let prices = Vec::from_iter(times.map(|times| price(model, &american("put", 115.0, times), 0.04)));
    for pair in prices.windows(2) {
        assert!(pair[1].converged && pair[1].value >= pair[0].value - 3.0 * pair[0].rmse.hypot(pair[1].rmse));
    }
    assert!(prices[4].value > prices[0].value + 0.5);
}

#[test]
fn redeeming_is_the_other_side_of_exercising() {
    let model = lognormal(0.06, 0.0, 0.2);
    let result = price(&model, &script(quarters(), &["redeem spot - 110"]), 0.01);
    assert_near(&result, -tree([100.0, 0.06, 0.0, 0.2], 110.0, Some(4)), 0.01);
    let bounds = result.bounds.unwrap();
    assert!(bounds.lower.value <= result.value && result.value <= bounds.upper.value);
}

#[test]
fn degenerate_regressions_give_the_right_price() {
    // With no volatility a put is best exercised at once, or on its first date.
    let still = lognormal(0.05, 0.0, 0.0);
    assert_near(&price(&still, &american("put", 120.0, quarters()), 1e-6), 120.0 * (-0.0125_f64).exp() - 100.0, 1e-6);
    assert_near(&price(&still, &american("put", 120.0, json!([0, 0.5])), 1e-6), 20.0, 1e-6);
    assert_near(&price(&still, &american("put", 120.0, Value::Null), 0.005), 20.0, 0.005);
    assert_near(
        &price(&still, &merged(&american("put", 120.0, Value::Null), &json!({"maturity": 0})), 1e-6),
        20.0,
        0.0,
    );
    // Two assets that are one, and variables that repeat it.
    let asset = |name| json!({"name": name, "spot": 100, "volatility": 0.2});
    let twins =
        json!({"type": "market", "rate": 0.06, "assets": [asset("A"), asset("B")], "correlation": [[1, 1], [1, 1]]});
    let product = script(quarters(), &["x = A + B; y = 3 * x", "exercise 110 - min(A, y / 6)"]);
    assert_near(&price(&twins, &product, 0.01), tree([100.0, 0.06, 0.0, 0.2], 110.0, Some(4)), 0.01);
}

/// Inner paths must inherit what their outer path has seen, or the bounds part.
#[test]
fn a_right_that_is_never_worth_using_changes_nothing() {
    let monitors =
        json!({"hit": {"type": "touched", "lower": 85, "until": 1}, "mean": {"type": "average", "until": 1}});
    let note = |offer: &str| {
        let events = json!([{"times": [0.5], "do": [offer]}, {"times": [1], "do": ["pay 20 + 10 * hit + 0.1 * mean"]}]);
        json!({"type": "script", "monitors": monitors, "events": events})
    };
    let model = lognormal(0.0, 0.0, 0.2);
    let plain = price(&model, &note("pay 0"), 0.01);
    assert_agree(&price(&model, &note("exercise 18 + 10 * hit"), 0.03), &plain, "exercise");
    assert_agree(&price(&model, &note("if hit { redeem 60 }"), 0.03), &plain, "redeem");
}

#[test]
fn with_no_time_left_both_bounds_come_back_unconverged() {
    let five = case("max-call-five");
    let result = estimate(&five.with(json!({"accuracy": {"rmse": 1e-4, "max_seconds": 0.5}})));
    assert!(!result.converged && result.warnings[0].code == "max_seconds_reached" && result.bounds.is_some());
    assert!(five.miss(&result) <= 4.5 * result.rmse, "{result:?}");
}

#[test]
fn training_reports_progress_and_can_be_cancelled() {
    let (cancel, fractions) = (Cancel::default(), Arc::new(Mutex::new(Vec::new())));
    let (canceller, heard) = (cancel.clone(), fractions.clone());
    let context = cached_context(1).with_cancel(cancel).with_progress(move |progress| {
        let mut heard = heard.lock().unwrap();
        heard.push(progress.fraction);
        if heard.len() == 3 {
            canceller.cancel();
        }
    });
    let outcome = parse(Kind::Price, &case("max-call-five").request).unwrap().run(&context);
    assert_eq!(outcome, Err(RunError::Cancelled));
    assert!(matches!(fractions.lock().unwrap()[..], [a, b, c] if 0.0 < a && a < b && b < c));
}

#[test]
fn what_cannot_be_priced_is_refused_by_name() {
    let heston = &case("heston-call").request["model"];
    for (product, method, fault) in [
        (script(quarters(), &["exercise 1", "if 0 { redeem 2 }"]), json!({}), "/product/events/0/do/1:"),
        (american("put", 100.0, json!([0.5, 1.5])), json!({}), "/product/exercise_times/1: is after the maturity"),
        (american("put", 100.0, json!([0.5, 0.25])), json!({}), "/product/exercise_times/1:"),
        (
            american("put", 100.0, json!({"count": 5000, "end": 1})),
            json!({}),
            "/product/exercise_times: may have at most",
        ),
        (american("put", 100.0, quarters()), json!({"scheme": "exact"}), "/method/scheme:"),
        (american("put", 100.0, quarters()), json!({"base_steps": 1}), "/method/base_steps:"),
        (american("put", 100.0, Value::Null), json!({"estimator": "mlrr"}), "/method/estimator:"),
    ] {
        let faults = refusal(&json!({"model": heston, "product": product, "method": method}));
        assert!(faults.contains(fault), "{faults}");
    }
    let pilot = parse(Kind::Pilot, &json!({"price": case("bermudan-put").request})).unwrap_err();
    assert!(pilot.to_string().contains("/price/product: has early exercise"), "{pilot}");
}

/// The first values are 5 times the chance of not stopping. The others are from a grid.
#[test]
fn a_contract_that_can_stop_beside_its_right_has_its_value_and_its_delta() {
    let clear_at = |time: f64| 2.5 * libm::erfc(0.1 * (0.5 * time).sqrt());
    let at_once = script(json!([0.5]), &["if spot < 100 { stop }", "exercise 5"]);
    let event = |times: Value, lines: &[&str]| json!({"times": times, "do": lines});
    let of_events = |events: &[Value]| json!({"type": "script", "events": events});
    let between_offers = of_events(&[
        event(json!([0.1]), &["exercise 1e-6"]),
        event(json!([0.3]), &["if spot < 100 { stop }"]),
        event(json!([0.4]), &["if spot > 1000 { stop }"]),
        event(json!([0.5]), &["exercise 5"]),
    ]);
    let knock_out =
        script(json!({"count": 12, "end": 0.5}), &["if spot >= 113 { stop }", "exercise max(98 - spot, 0)"]);
    let autocallable = of_events(&[
        event(quarters(), &["if spot >= 70 { pay 2.4 }"]),
        event(json!([0.25, 0.5, 0.75]), &["if spot >= 111 { pay 105; stop }", "redeem 100"]),
        event(json!([1]), &["if spot > 60 { pay 100 } else { pay spot }"]),
    ]);
    for (model, product, value) in [
        (lognormal(0.0, 0.0, 0.2), &at_once, clear_at(0.5)),
        (lognormal(0.0, 0.0, 0.2), &between_offers, clear_at(0.3)),
        (lognormal(0.008, 0.029, 0.218), &knock_out, 5.443_99),
        (lognormal(0.029, 0.0, 0.254), &autocallable, 102.413_52),
    ] {
        let result = price(&model, product, 0.01);
        assert_near(&result, value, 0.01);
        assert_eq!(result.warnings, []);
    }
    let result = estimate(&json!({"model": lognormal(0.0, 0.0, 0.2), "product": at_once, "greeks": ["delta"]}));
    let (delta, variance) = (result.greeks.unwrap().delta.unwrap(), 0.02_f64);
    let expected = 0.05 * (-variance / 8.0).exp() / (2.0 * std::f64::consts::PI * variance).sqrt();
    assert!(delta.rmse < 0.011 * expected && (delta.value - expected).abs() < 4.5 * delta.rmse, "{delta:?}");
}

/// Within days the price has left for good, so the put is a perpetual one, whose value is Merton's.
#[test]
fn a_put_that_the_drift_carries_away_is_worth_what_its_first_days_give() {
    let (growth, variance) = (0.03_f64, 1e-6);
    let tilt = growth / variance - 0.5;
    let power = tilt + (tilt * tilt + 0.1 / variance).sqrt();
    let perpetual = 100.0 / (1.0 + power) * (power / (1.0 + power)).powf(power);
    assert_near(&price(&lognormal(0.05, 0.02, 0.001), &american("put", 100.0, Value::Null), 5e-5), perpetual, 5e-5);
}

/// The holder should take the first offer just where the contract would stop, and a fitted policy errs in a narrow band
/// beside that level. The value is from backward induction on a grid, to 0.01.
#[test]
fn the_bounds_hold_where_the_value_of_going_on_jumps() {
    let request: Value = serde_json::from_str(include_str!("../fixtures/exercise-before-stop.json")).unwrap();
    for seed in 1..=6 {
        let result = estimate(&merged(&request, &json!({"seed": seed})));
        assert!((result.value - 181.644).abs() <= 4.5 * result.rmse && result.rmse < 0.01 * 181.644, "{result:?}");
    }
}
