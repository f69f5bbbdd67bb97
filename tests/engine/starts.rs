//! Continuous barriers and lookbacks whose watch starts before or after today.

use serde_json::{Value, json};
use telescope::analytic::black;
use telescope::products::OptionKind::Call;

use crate::engine::{assert_agree, assert_near, estimate, merged, refusal};

/// The price fell to 80 half a year ago, and rose to 115 after. There is no interest, so formulas are short.
fn market() -> Value {
    let history = json!({"times": [-1, -0.5, -0.25, -0.1], "prices": [100, 80, 115, 95]});
    json!({"type": "market", "rate": 0, "assets": [{"name": "A", "spot": 100, "volatility": 0.2, "history": history}]})
}

fn request(product: &Value, changes: Value) -> Value {
    json!({"model": market(), "product": merged(product, &changes), "accuracy": {"rmse": 0.01}})
}

fn barrier() -> Value {
    json!({"type": "barrier", "option": "call", "strike": 100, "maturity": 1, "barrier": 90, "direction": "down", "knock": "out"})
}

fn lookback() -> Value {
    json!({"type": "lookback", "option": "call", "maturity": 1})
}

/// Of that barrier, by reflection.
fn down_and_out(spot: f64, barrier: f64, years: f64) -> f64 {
    let call = |spot: f64| black(Call, spot, 100.0, 0.04 * years);
    if spot > barrier { call(spot) - spot / barrier * call(barrier * barrier / spot) } else { 0.0 }
}

/// The mean of a function of the price after some years, by the midpoint rule.
fn mean_after(spot: f64, years: f64, value: impl Fn(f64) -> f64) -> f64 {
    let at = |z: f64| value(spot * (0.2 * years.sqrt() * z - 0.02 * years).exp()) * (-0.5 * z * z).exp();
    (-4000..4000).map(|node| at((f64::from(node) + 0.5) / 500.0)).sum::<f64>() / 500.0 / std::f64::consts::TAU.sqrt()
}

#[test]
fn a_touch_in_the_history_counts_from_the_start() {
    let touch = json!({"type": "touch", "maturity": 1, "lower": 90, "knock": "in", "payout": 7});
    let corridor = json!({"type": "double_barrier", "barrier": null, "direction": null, "lower": 70, "upper": 115});
    let corridor = merged(&barrier(), &corridor);
    for (product, changes, expected) in [
        (&barrier(), json!({"start": -0.5, "rebate": 2}), 2.0),
        (&barrier(), json!({"start": -1, "rebate": 2, "rebate_paid": "hit"}), 0.0),
        (&corridor, json!({"start": -0.3, "rebate": 3}), 3.0),
        (&touch, json!({"start": -1}), 7.0),
        (&touch, json!({"start": -1, "paid": "hit"}), 0.0),
    ] {
        assert_near(&estimate(&request(product, changes)), expected, 0.0);
    }
    let knocked_in = request(&barrier(), json!({"start": -1, "knock": "in"}));
    assert_near(&estimate(&knocked_in), black(Call, 100.0, 100.0, 0.04), 0.01);
    assert_near(&estimate(&request(&barrier(), json!({"start": -0.4}))), down_and_out(100.0, 90.0, 1.0), 0.01);

    // Today's fixing counts beside the spot, and its hit is still to be paid.
    let mut today = request(&touch, json!({"start": "2027-03-15", "paid": "hit"}));
    today["valuation_date"] = json!("2027-03-15");
    today["model"]["assets"][0]["history"] = json!({"times": [0], "prices": [89]});
    assert_near(&estimate(&today), 7.0, 0.0);
}

#[test]
fn a_lookback_takes_the_furthest_of_its_history_and_its_running_extremum() {
    for (changes, extreme) in [
        (json!({"start": -1}), 80),
        (json!({"start": -0.3}), 95),
        (json!({"start": -0.3, "running_extremum": 90}), 90),
        (json!({"start": -1, "running_extremum": 90}), 80),
        (json!({"start": -0.05, "running_extremum": 90}), 90),
    ] {
        let [read, told] = [changes.clone(), json!({"running_extremum": extreme})];
        assert_agree(
            &estimate(&request(&lookback(), read)),
            &estimate(&request(&lookback(), told)),
            &changes.to_string(),
        );
    }
}

#[test]
fn a_history_that_would_change_the_value_is_pointed_out() {
    for (product, changes, warns) in [
        (barrier(), json!({}), true),
        (barrier(), json!({"start": 0}), false),
        (barrier(), json!({"barrier": 79}), false),
        (barrier(), json!({"barrier": 100}), false),
        (barrier(), json!({"barrier": 100, "rebate": 1, "rebate_paid": "hit"}), true),
        (barrier(), json!({"observation_count": 2}), false),
        (lookback(), json!({"running_extremum": 85}), true),
        (lookback(), json!({"running_extremum": 80}), false),
        (lookback(), json!({"option": "put"}), true),
    ] {
        let request = merged(&request(&product, changes), &json!({"accuracy": {"rmse": 0.5}}));
        let warnings = estimate(&request).warnings;
        assert_eq!(warnings.iter().any(|warning| warning.code == "history_not_counted"), warns, "{request}");
    }
    let trades = [json!({"start": -1}), json!({"start": -0.4}), json!({})].map(|changes| merged(&barrier(), &changes));
    let trades = Vec::from_iter(
        trades.iter().zip(["a", "b", "c"]).map(|(product, id)| json!({"id": id, "quantity": 1, "product": product})),
    );
    let book = estimate(&json!({"model": market(), "trades": trades, "accuracy": {"rmse": 0.02}}));
    assert_near(&book, 2.0 * down_and_out(100.0, 90.0, 1.0), 0.02);
    assert!(matches!(&book.warnings[..], [only] if only.message.contains("/trades/2/product/start")), "{book:?}");
}

#[test]
fn a_watch_that_starts_later_ignores_the_spot() {
    for level in [90.0, 100.0] {
        let value = |spot: f64, start: f64| mean_after(spot, start, |price| down_and_out(price, level, 0.7));
        let later = request(&barrier(), json!({"start": 0.3, "barrier": level}));
        let result = estimate(&merged(
            &later,
            &json!({"greeks": ["delta", "theta"], "accuracy": {"greeks_relative_rmse": 0.02}}),
        ));
        assert_near(&result, value(100.0, 0.3), 0.01);
        let slopes = [
            ("delta", value(100.5, 0.3) - value(99.5, 0.3)),
            ("theta", (value(100.0, 0.29) - value(100.0, 0.31)) / 0.02),
        ];
        for (greek, expected) in slopes {
            let [found, rmse] = ["value", "rmse"].map(|field| json!(result)["greeks"][greek][field].as_f64().unwrap());
            assert!(
                rmse < 0.025 * expected.abs() && (found - expected).abs() < 4.5 * rmse,
                "{greek}: {found} against {expected}"
            );
        }
    }
    // With no interest a floating lookback is a multiple of the price at its start, whose mean is the spot.
    for option in ["call", "put"] {
        let [later, shorter] = [json!({"start": 0.3}), json!({"maturity": 0.7})]
            .map(|changes| estimate(&request(&merged(&lookback(), &json!({"option": option})), changes)));
        assert_agree(&later, &shorter, option);
    }
}

/// Before the watch starts the value rises with the price, so the quantile of the loss is at that of the price.
#[test]
fn risk_sees_the_start() {
    let risk = |changes: Value| {
        estimate(&json!({
            "model": market(), "portfolio": [{"quantity": 1, "product": merged(&barrier(), &changes)}], "horizon": 0.1,
            "measure": {"type": "value_at_risk", "confidence": 0.9}, "accuracy": {"rmse": 0.05},
        }))
    };
    let value = |spot: f64, start: f64| mean_after(spot, start, |price| down_and_out(price, 90.0, 0.7));
    let low = 100.0 * f64::exp(-0.002 - 1.281_551_6 * 0.2 * 0.1_f64.sqrt());
    assert_near(&risk(json!({"start": 0.3})), value(100.0, 0.3) - value(low, 0.2), 0.05);
    assert_near(&risk(json!({"start": -1, "rebate": 2})), 0.0, 0.05);
}

#[test]
fn a_start_that_cannot_be_obeyed_is_refused() {
    let flat = json!({"type": "black_scholes", "spot": 100, "rate": 0, "volatility": 0.2});
    for (request, expected) in [
        (request(&barrier(), json!({"start": -1, "observation_count": 4})), "/product/start: applies only"),
        (request(&barrier(), json!({"start": 1})), "/product/start: must be before the maturity"),
        (request(&barrier(), json!({"start": -0.05})), "/model/assets/0/history: has no price"),
        (request(&lookback(), json!({"start": -0.05})), "/model/assets/0/history: has no price"),
        (request(&lookback(), json!({"start": 0.5, "running_extremum": 90})), "/product/running_extremum: cannot"),
        (
            json!({"model": flat, "product": merged(&barrier(), &json!({"start": -1}))}),
            "/product/start: time -1 is before",
        ),
    ] {
        assert!(refusal(&request).starts_with(expected), "{expected}, not {}", refusal(&request));
    }
}
