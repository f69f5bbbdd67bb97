//! Fractions, percentages and prices in each other's places.

use serde_json::{Value, json};
use telescope::Kind;

use crate::engine::{estimate, merged, parse, refusal};

/// A product on an asset at 100, with any changes to that asset.
fn on(asset: Value, product: Value) -> Value {
    let asset = merged(&json!({"name": "A", "spot": 100, "volatility": 0.2}), &asset);
    json!({"model": {"type": "market", "rate": 0.03, "assets": [asset]}, "product": product, "accuracy": {"rmse": 10}})
}

fn note(changes: Value) -> Value {
    let terms = json!({
        "type": "autocallable", "notional": 100, "times": [0.25, 0.5, 0.75, 1], "coupon": 0.02, "coupon_barrier": 0.7,
        "autocall_barrier": 1, "protection_barrier": 0.6,
    });
    merged(&terms, &changes)
}

fn script(line: &str) -> Value {
    json!({"type": "script", "events": [{"times": [0.5, 1], "do": [line]}]})
}

fn triggered(triggers: Value) -> Value {
    json!({"type": "script", "events": [{"times": [0.5, 1], "values": {"k": triggers}, "do": ["pay worst >= k"]}]})
}

fn watching(line: &str, monitor: Value) -> Value {
    let monitor = merged(&json!({"type": "touched", "times": [0.5]}), &monitor);
    merged(&script(line), &json!({"monitors": {"m": monitor}}))
}

fn touch(levels: Value) -> Value {
    merged(&json!({"type": "touch", "knock": "out", "maturity": 1}), &levels)
}

fn barrier(level: f64, direction: &str) -> Value {
    json!({"type": "barrier", "option": "call", "strike": 100, "maturity": 1, "knock": "out", "barrier": level, "direction": direction})
}

fn codes(request: &Value) -> Vec<String> {
    let codes = estimate(request).warnings.into_iter().map(|warning| warning.code);
    codes.filter(|code| code == "looks_like_percentage").collect()
}

#[test]
fn what_cannot_have_been_meant_is_refused_with_what_to_write() {
    let corridor = json!({"type": "double_barrier", "option": "call", "strike": 100, "lower": 0.8, "upper": 1.2});
    for (product, pointer, advice) in [
        (note(json!({"protection_barrier": 60})), "/protection_barrier", "for 60% write 0.6"),
        (note(json!({"coupon_barrier": 70})), "/coupon_barrier", "for 70% write 0.7"),
        (note(json!({"autocall_barrier": 100})), "/autocall_barrier", "for 100% write 1,"),
        (note(json!({"autocall_barrier": [1e9, 95, 90]})), "/autocall_barrier/1", "for 95% write 0.95"),
        (note(json!({"coupon": 2})), "/coupon", "for 2% write 0.02"),
        (note(json!({"coupon": 0.75})), "/coupon", "for 0.75% write 0.0075"),
        (note(json!({"references": [1]})), "/references/0", "write the initial price"),
        (merged(&script("pay worst >= 0.7"), &json!({"references": [1]})), "/references/0", "the spot is 100"),
        (watching("pay m", json!({"of": "worst", "lower": 60})), "/monitors/m/lower", "for 60% write 0.6"),
        (watching("pay m", json!({"of": "best", "upper": 120})), "/monitors/m/upper", "for 120% write 1.2"),
        (watching("pay m", json!({"lower": 0.6})), "/monitors/m/lower", "for 60% write 60"),
        (watching("pay m", json!({"upper": 1.2})), "/monitors/m/upper", "for 120% write 120"),
        (watching("pay m < 0.6", json!({"type": "minimum"})), "/events/0/do/0", "column 5: \"m\" is set against 0.6"),
        (script("if worst >= 65 { pay 1 }"), "/events/0/do/0", "for 65% write 0.65"),
        (script("pay 0.7 <= spot"), "/events/0/do/0", "for 70% write 70"),
        (script("w = worst; level = 130 / 2; pay w > level"), "/events/0/do/0", "for 65% write 0.65"),
        (merged(&script("pay A > k"), &json!({"state": {"k": 0.7}})), "/events/0/do/0", "for 70% write 70"),
        (triggered(json!([100, 95])), "/events/0/do/0", "for 100% write 1,"),
        (barrier(0.8, "down"), "/barrier", "for 80% write 80"),
        (barrier(1.2, "up"), "/barrier", "for 120% write 120"),
        (touch(corridor), "/lower", "for 120% write 120"),
        (touch(json!({"lower": 0.9})), "/lower", "for 90% write 90"),
    ] {
        let found = refusal(&on(json!({}), product));
        assert!(found.starts_with(&format!("/product{pointer}: ")) && found.contains(advice), "{found}");
    }
    let as_price = refusal(&on(json!({"spot": 5000}), note(json!({"protection_barrier": 3000}))));
    assert!(as_price.contains("for 60% write 0.6"), "{as_price}");
    let wild = refusal(&on(json!({"volatility": 2}), note(json!({"protection_barrier": 60}))));
    assert!(wild.contains("for 60% write 0.6"), "{wild}");
}

#[test]
fn every_kind_of_request_refuses_it() {
    let price = on(json!({}), note(json!({"protection_barrier": 60})));
    let (model, product) = (&price["model"], &price["product"]);
    let measure = json!({"type": "loss_probability", "threshold": 1});
    let portfolio = json!([{"quantity": 1, "product": product}]);
    for (kind, request, place) in [
        (Kind::Book, json!({"model": model, "trades": [{"id": "a", "quantity": 1, "product": product}]}), "/trades/0"),
        (
            Kind::Risk,
            json!({"model": model, "portfolio": portfolio, "horizon": 0.04, "measure": measure}),
            "/portfolio/0",
        ),
        (Kind::Calibration, json!({"model": model, "quotes": [{"product": product, "price": 99}]}), "/quotes/0"),
        (Kind::Pilot, json!({"price": price}), "/price"),
    ] {
        let found = parse(kind, &request).unwrap_err().to_string();
        assert!(found.contains(&format!("{place}/product/protection_barrier: is 60")), "{found}");
    }
}

#[test]
fn idioms_and_real_extremes_pass_in_silence() {
    let was = |price: f64| json!({"history": {"times": [-3], "prices": [price]}});
    for (asset, product) in [
        (json!({}), note(json!({"autocall_barrier": 1e9, "coupon_barrier": 0, "protection_barrier": 0}))),
        (json!({}), note(json!({"autocall_barrier": [100, 1, 0.95, 60]}))),
        (json!({}), triggered(json!([99, 1]))),
        (json!({}), note(json!({"coupon": 0.5, "times": [5]}))),
        (json!({}), note(json!({"times": [0.01, 0.02]}))),
        (json!({}), script("p = spot / 100; pay p >= 0.7 and 100 * worst >= 65 and spot >= 0.7 * 100 and spot > 0")),
        (json!({}), script("x = spot; x = x / 100; pay (x > 0.7) + max(spot - 0.5, 0) + (worst < 0.1)")),
        (json!({}), merged(&script("pay max(best - 100, 0)"), &json!({"references": [1]}))),
        (json!({}), touch(json!({"lower": 1e-6, "upper": 1e6}))),
        (json!({"spot": 2}), note(json!({"references": [140]}))),
        (json!({"spot": 1.08}), touch(json!({"lower": 0.9, "upper": 1.2}))),
        (json!({}), merged(&script("pay worst >= 65"), &json!({"references": [1.5]}))),
        (was(1.0), note(json!({"references": [1]}))),
        (was(1.0), barrier(0.6, "down")),
    ] {
        let request = on(asset, product);
        assert_eq!(codes(&request), [""; 0], "{request}");
    }
}

#[test]
fn what_may_have_been_meant_is_priced_with_a_warning() {
    for (asset, product) in [
        (json!({"volatility": 1.5}), barrier(0.6, "down")),
        (json!({"spot": 8}), barrier(0.6, "down")),
        (json!({}), barrier(1.0, "down")),
        (json!({"spot": 2}), barrier(60.0, "down")),
        (json!({"spot": 5000}), barrier(60.0, "down")),
        (json!({"spot": 2}), note(json!({"references": [100]}))),
        (json!({}), note(json!({"autocall_barrier": [1, 95, 0.9]}))),
        (json!({}), note(json!({"autocall_barrier": 10}))),
        (json!({}), note(json!({"coupon": 1, "times": [10]}))),
        (json!({}), script("pay max(100 - worst, 0)")),
        (json!({}), script("pay spot / 100 >= 70")),
    ] {
        let request = on(asset, product);
        assert_eq!(codes(&request).len(), 1, "{request}");
    }
}
