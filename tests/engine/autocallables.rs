//! A note's strike date and knock-in, against formulas and against scripts that spell them out.

use serde_json::{Value, json};

use crate::engine::{assert_agree, assert_near, estimate, merged, refusal};
use crate::plain::market::black;

fn price(assets: usize, product: Value) -> Value {
    let asset = |name: &str, spot: f64, volatility: f64| json!({"name": name, "spot": spot, "volatility": volatility});
    let (all, correlation) = ([asset("A", 100.0, 0.3), asset("B", 40.0, 0.2)], json!([[1, 0.5], [0.5, 1]]));
    let mut model = json!({"type": "market", "rate": 0, "assets": all[..assets]});
    if assets > 1 {
        model["correlation"] = correlation;
    }
    json!({"model": model, "product": product, "accuracy": {"rmse": 0.02}})
}

fn note(terms: Value) -> Value {
    let plain = json!({"type": "autocallable", "notional": 100, "times": [1.5], "coupon": 0, "autocall_barrier": 1, "protection_barrier": 0.75});
    merged(&plain, &terms)
}

/// At no rate, a down-and-in put struck above its barrier H is worth this, by reflection in H.
fn down_and_in_put(deviation: f64) -> f64 {
    let (barrier, strike) = (75.0, 100.0);
    let put = |spot: f64, strike: f64| black(spot, strike, deviation) - spot + strike;
    let below = |spot: f64| {
        put(spot, barrier) + (strike - barrier) * (put(spot, barrier + 1e-3) - put(spot, barrier - 1e-3)) / 2e-3
    };
    let image = barrier * barrier / 100.0;
    below(100.0) + 100.0 / barrier * (put(image, strike) - below(image))
}

#[test]
fn a_continuous_knock_in_is_a_short_down_and_in_put_from_the_strike_date() {
    for (start, years) in [(Value::Null, 1.5_f64), (json!(0.5), 1.0)] {
        let result = estimate(&price(1, note(json!({"knock_in": "continuous", "start": start}))));
        assert_near(&result, 100.0 - down_and_in_put(0.3 * years.sqrt()), 0.02);
    }
}

#[test]
fn a_knock_in_on_dates_is_a_short_put_that_is_watched_on_them() {
    let put = json!({"type": "barrier", "option": "put", "strike": 100, "maturity": 1.5, "barrier": 75, "direction": "down", "knock": "in", "observation_count": 30});
    let [note, mut put] =
        [note(json!({"knock_in_times": {"count": 30, "end": 1.5}})), put].map(|product| estimate(&price(1, product)));
    put.value = 100.0 - put.value;
    assert_agree(&note, &put, "the note");
}

/// Lognormal prices start afresh at any time, and no rate discounts.
#[test]
fn a_worst_of_note_that_is_struck_later_is_worth_one_that_is_struck_today() {
    for knock_in in ["on_dates", "continuous"] {
        let [later, today] = [0.5, 0.0].map(|start| {
            let terms = json!({"start": start, "times": [start + 0.5, start + 1.0], "coupon": 0.03, "coupon_barrier": 0.8, "knock_in": knock_in});
            estimate(&merged(&price(2, note(terms)), &json!({"accuracy": {"rmse": 0.05}})))
        });
        assert_agree(&later, &today, knock_in);
    }
}

#[test]
fn a_note_that_has_knocked_in_stays_so() {
    let mut request = price(1, note(json!({"knock_in": "continuous", "start": -0.5, "references": [100]})));
    request["model"]["assets"][0]["history"] = json!({"times": [-0.5, -0.2], "prices": [100, 70]});
    assert_near(&estimate(&request), 100.0 - black(100.0, 100.0, 0.3 * 1.5_f64.sqrt()), 0.02);
    assert!(
        refusal(&merged(&request, &json!({"product": {"start": null}}))).starts_with("/product/start: is required")
    );
}

#[test]
fn terms_that_cannot_go_together_are_refused() {
    let monitors = json!({"high": {"type": "maximum", "of": "worst", "from": 0.5, "until": 1}});
    for (product, fault) in [
        (note(json!({"start": 2})), "/product/start: must not be after the first"),
        (
            note(json!({"knock_in": "continuous", "knock_in_times": [1]})),
            "/product/knock_in_times: cannot be given together",
        ),
        (note(json!({"start": 0.5, "knock_in_times": [0.4]})), "/product/knock_in_times/0: is before the strike date"),
        (note(json!({"knock_in_times": [2]})), "/product/knock_in_times/0: is after the maturity"),
        (
            note(json!({"knock_in": "continuous", "references": [1, 1], "times": [-1, 1]})),
            "/product/start: is required",
        ),
        (json!({"type": "script", "start": 0.5, "events": [{"times": [0.4], "do": ["pay worst"]}]}), "before `start`"),
        (
            json!({"type": "script", "start": 0.5, "monitors": monitors, "events": [{"times": [1], "do": ["pay high"]}]}),
            "needs `times`",
        ),
    ] {
        let refusal = refusal(&price(2, product));
        assert!(refusal.contains(fault), "{refusal}");
    }
}
