//! No field of a model or a product is ignored.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use telescope::{Kind, Outcome};

use crate::engine::{cached_context, case, merged, parse};

/// Requests that give every field of every model and product a value that matters.
fn requests() -> Vec<Value> {
    let with = |name, changes| case(name).with(changes);
    let times = json!({"observation_times": [0.3, 0.8]});
    let asset = |name, volatility| {
        json!({
            "name": name, "spot": 100, "dividend_yield": {"times": [0.5, 2], "discount_factors": [0.99, 0.97]},
            "volatility": volatility, "dividends": [{"time": 0.4, "amount": 2}],
            "jumps": {"type": "merton", "intensity": 1, "mean": -0.1, "volatility": 0.1},
            "quanto": {"rate": 0.04, "fx_volatility": 0.1, "correlation": 0.3},
        })
    };
    let term = json!({"type": "term", "times": [0.5, 2], "volatilities": [0.25, 0.2], "implied": true});
    let heston = json!({"type": "heston", "v0": 0.04, "kappa": 2, "theta": 0.04, "sigma": 0.3, "rho": -0.7});
    let market = json!({
        "type": "market", "rate": {"times": [0.5, 2], "rates": [0.05, 0.04]},
        "assets": [asset("A", term), asset("B", heston)], "correlation": [[1, 0.5], [0.5, 1]],
    });
    let on_market = |product: Value| {
        let model = json!({"type": "market", "rate": 0.05, "assets": [{"name": "A", "spot": 100, "volatility": 0.2}]});
        let terms = json!({"option": "call", "strike": 100, "maturity": 1, "asset": "A"});
        json!({"model": model, "product": merged(&terms, &product)})
    };
    let rebated = json!({"knock": "out", "rebate": 2, "rebate_paid": "hit"});
    let corridor = merged(&rebated, &json!({"type": "double_barrier", "lower": 85, "upper": 125}));
    let touch = json!({"type": "touch", "lower": 85, "upper": 125, "knock": "in", "payout": 3, "paid": "hit"});
    let no_option = json!({"product": {"option": null, "strike": null}});
    let count = json!({"observation_count": 4});
    let on_listed = |product: Value| json!({"model": on_market(json!({}))["model"], "product": merged(&product, &json!({"assets": ["A"]}))});
    let knocking_in = |terms: Value| {
        let levels = json!({"coupon": 0.03, "autocall_barrier": 1.05, "protection_barrier": 0.8});
        on_listed(merged(
            &merged(&json!({"type": "autocallable", "notional": 100, "times": [0.5, 1]}), &levels),
            &terms,
        ))
    };
    let begun = |product: Value| {
        let history = product.get("start").map(|_| json!({"times": [-0.1], "prices": [98]}));
        let mut request = merged(&on_listed(product), &json!({"valuation_date": "2027-03-15"}));
        request["model"]["assets"][0] = merged(&request["model"]["assets"][0], &json!({"history": history}));
        request
    };
    let smile = |volatility, jumps| json!({"model": {"assets": [{"name": "A", "spot": 100, "volatility": volatility, "jumps": jumps}]}});
    vec![
        on_listed(json!({
            "type": "autocallable", "notional": 100, "references": [98], "times": [0.5, 1], "coupon": 0.03,
            "coupon_barrier": 0.9, "memory": true, "autocall_barrier": 1.05, "protection_barrier": 0.8,
        })),
        on_listed(json!({
            "type": "script", "references": [98], "state": {"k": 1}, "parameters": {"p": 3},
            "monitors": {"m": {"type": "touched", "of": "worst", "lower": 0.85, "upper": 1.25, "from": 0.2, "until": 0.9}},
            "events": [{"times": [1], "payment_times": [1.5], "values": {"c": [2]}, "do": ["pay k * c * worst + p * m"]}],
        })),
        knocking_in(json!({"knock_in": "continuous"})),
        knocking_in(json!({"knock_in_times": [0.3, 0.8]})),
        begun(json!({
            "type": "autocallable", "notional": 100, "start": -0.1, "times": [0.2, 1], "payment_times": [0.4, 1.2],
            "coupon": 0.03, "autocall_barrier": 1.05, "protection_barrier": 0.8,
        })),
        begun(json!({
            "type": "autocallable", "notional": 100, "references": [98], "times": [0.2, 1], "payment_lag": 2,
            "coupon": 0.03, "autocall_barrier": 1.05, "protection_barrier": 0.8,
        })),
        begun(
            json!({"type": "script", "start": -0.1, "events": [{"times": [1], "payment_lag": 2, "do": ["pay max(worst, 1)"]}]}),
        ),
        json!({"model": market, "product": {"type": "basket", "option": "call", "strike": 100, "maturity": 1, "weights": [0.5, 0.5]}}),
        merged(
            &on_market(json!({"type": "european"})),
            &smile(
                json!({"type": "local", "times": [0.2, 0.8], "spots": [90, 110], "volatilities": [[0.3, 0.2], [0.25, 0.22]]}),
                json!({"type": "nig", "alpha": 15, "beta": -5, "delta": 0.2}),
            ),
        ),
        merged(
            &on_market(json!({"type": "european"})),
            &smile(
                json!({"type": "surface", "slices": [{"time": 0.5, "strikes": [90, 110], "volatilities": [0.23, 0.2]}]}),
                json!({"type": "variance_gamma", "sigma": 0.1, "nu": 0.3, "theta": -0.1}),
            ),
        ),
        on_market(json!({"type": "european"})),
        on_market(json!({"type": "digital"})),
        on_market(json!({"type": "american", "option": "put", "exercise_times": [0.3, 0.6]})),
        on_market(json!({"type": "lookback"})),
        on_market(json!({"type": "asian", "running_average": 103, "elapsed": 0.5})),
        on_market(
            json!({"type": "compound", "strike": 5, "underlying": {"option": "call", "strike": 100, "maturity": 2}}),
        ),
        on_market(merged(&rebated, &json!({"type": "barrier", "barrier": 85, "direction": "down"}))),
        on_market(json!({"type": "barrier", "barrier": 85, "direction": "down", "knock": "out", "start": 0.3})),
        on_market(json!({"type": "lookback", "start": 0.3})),
        on_market(merged(&corridor, &json!({"start": 0.3}))),
        merged(&on_market(merged(&touch, &json!({"start": 0.3}))), &no_option),
        on_market(merged(&corridor, &times)),
        on_market(merged(&corridor, &count)),
        merged(&on_market(merged(&touch, &times)), &no_option),
        merged(&on_market(merged(&touch, &count)), &no_option),
        with("european-put-dividend", json!({})),
        with("digital-call", json!({})),
        with("asian-seasoned-paid-late", json!({"product": {"average": "arithmetic"}})),
        with("asian-monthly", json!({})),
        with("barrier-weekly", json!({"product": {"rebate": 1}})),
        with("barrier-continuous", json!({"product": times})),
        with(
            "lookback-monthly-put",
            json!({"product": {"strike": 100, "extremum_factor": 1.02, "running_extremum": 95}}),
        ),
        with("lookback-floating", json!({"product": times})),
        with("igbm-call-mlmc", json!({"method": null})),
        with("cir-call-mlmc", json!({"method": null})),
        with("heston-call", json!({})),
        with("merton-call", json!({})),
        with("perfectly-correlated-basket", json!({"model": {"correlation": [[1, 0.5], [0.5, 1]]}})),
        with("cir-bond-mixed", json!({"method": null})),
        with("put-on-call-auto", json!({})),
        json!({
            "model": {"type": "zakai", "distance_to_default": 2, "drift": 0.1, "correlation": 0.2, "absorbing": false},
            "product": {"type": "tranche", "attachment": 0.01, "detachment": 0.2, "recovery": 0.4, "maturity": 2},
        }),
    ]
}

/// Each leaf's pointer, and another value for it.
fn changes(pointer: String, value: &Value) -> Vec<(String, Value)> {
    const OPPOSITES: [[&str; 2]; 8] = [
        ["continuous", "on_dates"],
        ["call", "put"],
        ["up", "down"],
        ["in", "out"],
        ["arithmetic", "geometric"],
        ["hit", "maturity"],
        ["A", "B"],
        ["worst", "spot"],
    ];
    match value {
        Value::Object(fields) => fields
            .iter()
            .filter(|(name, _)| *name != "type")
            .flat_map(|(name, field)| changes(format!("{pointer}/{name}"), field))
            .collect(),
        Value::Array(items) => {
            items.iter().enumerate().flat_map(|(at, item)| changes(format!("{pointer}/{at}"), item)).collect()
        }
        Value::Bool(flag) => vec![(pointer, json!(!flag))],
        Value::String(line) if pointer.contains("/do/") => vec![(pointer, json!(format!("{line} + 1")))],
        Value::String(word) => {
            let pair = OPPOSITES.iter().find(|pair| pair.contains(&word.as_str())).unwrap();
            vec![(pointer, json!(pair[usize::from(pair[0] == word)]))]
        }
        _ if pointer.ends_with("count") => vec![(pointer, json!(5))],
        number => vec![(pointer, json!(1.03 * number.as_f64().unwrap() + 0.004))],
    }
}

#[test]
fn changing_any_field_changes_the_price_or_is_refused() {
    let (context, mut seen) = (cached_context(0), BTreeSet::new());
    for mut request in requests() {
        request["accuracy"] = json!({"relative_rmse": 0.05});
        request["seed"] = json!(1);
        let value = |request: &Value| match parse(Kind::Price, request).ok()?.run(&context).unwrap() {
            Outcome::Estimate(estimate) => Some(estimate.value),
            _ => None,
        };
        let before = value(&request).unwrap_or_else(|| panic!("{:?}", parse(Kind::Price, &request)));
        for part in ["model", "product"] {
            let kind = request[part]["type"].as_str().unwrap();
            seen.extend(request[part].as_object().unwrap().keys().map(|field| format!("{kind}.{field}")));
            for (pointer, other) in changes(format!("/{part}"), &request[part]) {
                let mut changed = request.clone();
                *changed.pointer_mut(&pointer).unwrap() = other;
                assert_ne!(value(&changed), Some(before), "{kind} ignores {pointer}");
            }
        }
    }
    // The published document says which fields there are, so a new one cannot be left out of this test.
    let document: Value = serde_json::from_str(include_str!("../../openapi/openapi.json")).unwrap();
    for union in ["Model", "Product"] {
        for (kind, reference) in
            document["components"]["schemas"][union]["discriminator"]["mapping"].as_object().unwrap()
        {
            for field in
                document.pointer(&reference.as_str().unwrap()[1..]).unwrap()["properties"].as_object().unwrap().keys()
            {
                assert!(seen.contains(&format!("{kind}.{field}")), "no request has {kind}.{field}");
            }
        }
    }
}

#[test]
fn what_does_not_apply_is_refused_by_name() {
    for (name, changes, pointer) in [
        ("european-call", json!({"method": {"scheme": "qe"}}), "/method/scheme"),
        ("igbm-call-mlmc", json!({"method": {"scheme": "exact"}}), "/method/scheme"),
        ("cir-call-mlmc", json!({"method": {"scheme": "exact", "smoothing": true}}), "/method/smoothing"),
        (
            "digital-call",
            json!({"method": {"scheme": "exact", "smoothing": true, "base_steps": 1}}),
            "/method/smoothing",
        ),
        ("european-call", json!({"greeks": ["delta", "delta"]}), "/greeks/1"),
        ("cir-bond-mixed", json!({"greeks": ["rho"]}), "/greeks/0"),
        ("expires-now", json!({"greeks": ["theta"]}), "/greeks/0"),
        ("european-call", json!({"accuracy": {"greeks_relative_rmse": 0.1}}), "/accuracy/greeks_relative_rmse"),
        ("asian-continuous", json!({"product": {"past_fixings": [100]}}), "/product/past_fixings"),
        ("asian-monthly", json!({"product": {"observation_times": [1]}}), "/product/observation_times"),
        ("asian-continuous", json!({"product": {"observation_times": [0.5, 0.5]}}), "/product/observation_times/1"),
        ("asian-continuous", json!({"product": {"observation_times": []}}), "/product/observation_times"),
        ("lookback-floating", json!({"product": {"running_extremum": 101}}), "/product/running_extremum"),
        ("basket-five", json!({"product": {"weights": [1]}}), "/product/weights"),
        ("basket-five", json!({"model": {"volatilities": [0.2, 0.2, -0.2, 0.2, 0.2]}}), "/model/volatilities/2"),
        (
            "perfectly-correlated-basket",
            json!({"model": {"correlation": [[1, 0.2], [0.3, 1]]}}),
            "/model/correlation/0/1",
        ),
        ("put-on-call-auto", json!({"method": {"importance_sampling": true}}), "/method/importance_sampling"),
        ("european-call", json!({"model": {"rate": 60}}), "/model/rate"),
        ("put-on-call-auto", json!({"product": {"maturity": 2}}), "/product/underlying/maturity"),
        ("put-on-call-auto", json!({"method": {"precision": "mixed"}}), "/method/precision"),
    ] {
        let error = parse(Kind::Price, &case(name).with(changes)).unwrap_err().to_string();
        assert!(error.contains(&format!("{pointer}:")), "{name}: {error}");
    }
}
