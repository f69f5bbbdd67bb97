//! Scripts: against the built-in products and closed forms, their cash flows, their past, and their mistakes.

use serde_json::{Value, json};
use telescope::analytic::black;
use telescope::products::OptionKind::{Call, Put};
use telescope::{Context, Kind, RunError};

use crate::engine::{assert_agree, assert_near, case, estimate, merged, parse, refusal};

fn market(assets: &[Value]) -> Value {
    let named = |(asset, name): (&Value, &str)| merged(&json!({"name": name, "spot": 100, "volatility": 0.2}), asset);
    let assets: Vec<Value> = assets.iter().zip(["A", "BRK.B"]).map(named).collect();
    let correlation = (assets.len() > 1).then(|| json!([[1, 0.6], [0.6, 1]]));
    json!({"type": "market", "rate": 0.05, "assets": assets, "correlation": correlation})
}

fn plain() -> Value {
    market(&[json!({})])
}

fn pair() -> Value {
    market(&[json!({}), json!({"spot": 50, "volatility": 0.3})])
}

/// A script with one event after a year, and a monitor `m` if it has one.
fn at_one_year(line: &str, monitor: Value) -> Value {
    merged(
        &json!({"type": "script", "events": [{"times": [1], "do": [line]}]}),
        &json!({"monitors": (!monitor.is_null()).then(|| json!({"m": monitor}))}),
    )
}

fn request(model: &Value, product: &Value, rmse: f64) -> Value {
    json!({"model": model, "product": product, "accuracy": {"rmse": rmse}})
}

#[test]
fn scripts_agree_with_the_built_in_products_under_every_model() {
    let (monthly, always) = (json!({"times": {"count": 12, "end": 1}}), json!({"from": 0, "until": 1}));
    let watch = |kind: Value, when: &Value| merged(&kind, when);
    let (low, mean, least) =
        (json!({"type": "touched", "lower": 90}), json!({"type": "average"}), json!({"type": "minimum"}));
    let barrier = json!({"type": "barrier", "barrier": 90, "direction": "down", "knock": "out"});
    let count = json!({"observation_count": 12});
    let pairs = [
        (json!({"type": "european"}), "pay max(spot - 100, 0)", Value::Null),
        (json!({"type": "digital", "payout": 10}), "pay 10 * (spot > 100)", Value::Null),
        (json!({"type": "asian", "observation_count": 12}), "pay max(m - 100, 0)", watch(mean.clone(), &monthly)),
        (json!({"type": "asian"}), "pay max(m - 100, 0)", watch(mean, &always)),
        (merged(&barrier, &count), "if not m { pay max(spot - 100, 0) }", watch(low.clone(), &monthly)),
        (barrier, "if m == 0 { pay max(spot - 100, 0) }", watch(low, &always)),
        (json!({"type": "lookback", "strike": null}), "pay spot - m", watch(least, &always)),
    ];
    let models =
        ["european-call", "igbm-call-mlmc", "cir-call-mlmc", "heston-call", "merton-call", "seven-cash-dividends"];
    for model in models.map(|name| &case(name).request["model"]) {
        for (terms, line, monitor) in &pairs {
            let built_in = merged(&json!({"option": "call", "strike": 100, "maturity": 1}), terms);
            let [ours, theirs] = [&at_one_year(line, monitor.clone()), &built_in]
                .map(|product| estimate(&request(model, product, 0.02)));
            assert_agree(&ours, &theirs, &format!("{line} under {model}"));
        }
    }
}

/// Between them these integrate, ramp and stay sharp, on levels that hold every date and on those that skip some.
#[test]
fn every_method_gives_an_autocallable_its_value() {
    let mut estimators = ["mc", "mlmc", "wmlmc", "rr", "mlrr", "wmlrr"].into_iter().cycle().zip(0_u64..);
    for (name, schemes) in [
        ("step-down-on-curves", &["exact", "milstein", "euler"][..]),
        ("phoenix-heston", &["qe", "exact"]),
        ("local-phoenix", &["milstein", "euler"]),
    ] {
        for (scheme, smoothing) in schemes.iter().flat_map(|scheme| [(scheme, true), (scheme, false)]) {
            let (estimator, turn) = estimators.next().unwrap();
            let method = json!({
                "scheme": scheme, "smoothing": smoothing, "estimator": estimator, "antithetic": turn % 3 == 0,
                "sampling": if turn % 4 == 1 { "pseudo" } else { "sobol" }, "precision": if turn % 5 < 2 { "mixed" } else { "double" },
                "base_steps": (turn % 6 == 2).then_some(2), "importance_sampling": turn == 6,
            });
            let result = estimate(&case(name).with(json!({"method": method, "accuracy": {"rmse": 0.08}})));
            assert!(
                result.converged && case(name).miss(&result) < 4.5 * result.rmse,
                "{name} {method}: {}",
                result.value
            );
        }
    }
}

#[test]
fn integration_leaves_the_value_of_any_form_that_it_takes() {
    let events = |lines: &[&str]| json!({"type": "script", "events": [{"times": [0], "do": ["last = A; low = 1"]}, {"times": {"count": 4, "end": 1}, "do": lines}]});
    for lines in [
        &["if 0.5 * A + `BRK.B` > 105 { pay A; stop }", "pay 1"][..],
        &["if A > 95 { pay 100 * max(A / last - 1, -0.02) }"],
        &["low = min(low, worst)", "if low < 0.8 and best > 0.9 { pay 100 * abs(1 - best) }"],
        &["if A < 90 or A > 110 { seen = 1 }", "if seen == 1 { pay 3 } else if A > 2 * `BRK.B` { pay sqrt(A) }"],
    ] {
        let priced = |smoothing| {
            let method = json!({"smoothing": smoothing, "sampling": "pseudo", "precision": "double", "control_variate": false, "antithetic": false});
            estimate(&merged(&request(&pair(), &events(lines), 0.03), &json!({"method": method})))
        };
        let (smooth, sharp) = (priced(true), priced(false));
        assert_agree(&smooth, &sharp, lines[0]);
        assert!(smooth.levels[0].variance < 0.8 * sharp.levels[0].variance, "{lines:?} was not integrated");
    }
}

/// With these references and a correlation of 1, the two assets are one.
#[test]
fn the_worst_and_the_best_can_be_watched_continuously() {
    let twins = merged(&market(&[json!({}), json!({"spot": 50})]), &json!({"correlation": [[1, 1], [1, 1]]}));
    for (line, monitor) in [
        ("pay 100 * m", json!({"type": "maximum"})),
        ("pay 100 * max(m - 1, 0)", json!({"type": "average"})),
        ("pay 10 * m", json!({"type": "touched", "lower": 0.85, "upper": 1.2})),
    ] {
        let product = at_one_year(line, merged(&monitor, &json!({"of": "worst", "from": 0.25, "until": 1})));
        assert_agree(&estimate(&request(&twins, &product, 0.03)), &estimate(&request(&plain(), &product, 0.03)), line);
    }
    // Independent assets survive together with the product of their chances.
    let apart = merged(&pair(), &json!({"rate": 0, "correlation": [[1, 0], [0, 1]]}));
    let survival = |of: &str, lower: f64| {
        let product = at_one_year("pay not m", json!({"type": "touched", "of": of, "lower": lower, "until": 1}));
        estimate(&request(&apart, &product, 2e-4))
    };
    let both = survival("worst", 0.8);
    assert!((both.value - survival("A", 80.0).value * survival("`BRK.B`", 40.0).value).abs() < 4.5 * 3e-4, "{both:?}");
}

#[test]
fn a_continuous_touch_is_one_event_however_often_it_is_read() {
    let touch = |maturity: f64| {
        let product = json!({"type": "touch", "lower": 90, "knock": "in", "maturity": maturity});
        estimate(&request(&merged(&plain(), &json!({"rate": 0})), &product, 2e-4)).value
    };
    // The second script is not linear in the monitor, so it samples the touch where the first weighs it.
    for line in ["if m { pay 1; stop }", "if m * spot > 0.5 { pay 1; stop }"] {
        let script = json!({
            "type": "script", "monitors": {"m": {"type": "touched", "lower": 90, "until": 1}},
            "events": [{"times": [0.5, 1], "do": [line]}],
        });
        let flows = estimate(&request(&merged(&plain(), &json!({"rate": 0})), &script, 5e-4)).cash_flows.unwrap();
        for (flow, expected) in flows.iter().zip([touch(0.5), touch(1.0) - touch(0.5)]) {
            assert!(
                (flow.value - expected).abs() < 4.5 * (flow.standard_error + 3e-4) && flow.standard_error < 2e-3,
                "{flow:?}"
            );
            assert!((flow.stop_probability - flow.value).abs() < 1e-6);
        }
    }
}

#[test]
fn cash_flows_are_by_payment_date_and_add_up_to_the_price() {
    let script = json!({"type": "script", "events": [
        {"times": [0.5], "payment_times": [0.75], "do": ["if spot > 110 { pay 5; stop }"]},
        {"times": [1], "do": ["pay max(spot - 100, 0)"]},
    ]});
    let result = estimate(&request(&plain(), &script, 0.005));
    let flows = result.cash_flows.as_ref().unwrap();
    let above = |strike: f64| black(Call, 100.0 * 0.025_f64.exp(), strike, 0.02);
    let chance = (above(109.999) - above(110.001)) / 0.002;
    assert_eq!(Vec::from_iter(flows.iter().map(|flow| flow.time)), [0.75, 1.0]);
    assert!(
        (flows[0].value - 5.0 * chance * (-0.0375_f64).exp()).abs() < 4.5 * flows[0].standard_error
            && flows[0].standard_error < 0.01
    );
    assert!(
        (flows[0].stop_probability - chance).abs() < 4.5 * flows[0].standard_error / 4.8
            && flows[1].stop_probability == 0.0
    );
    assert!((flows[0].value + flows[1].value - result.value).abs() < 1e-12);
}

#[test]
fn the_past_sets_the_state_and_only_what_is_still_due_counts() {
    let model = market(&[json!({"history": {"times": [-1, -0.5, -0.01], "prices": [80, 60, 120]}})]);
    let certain = |events: Value, monitor: Value| {
        let script = merged(&at_one_year("", monitor), &json!({"events": events}));
        let result = estimate(&json!({"model": model, "product": script}));
        assert_eq!(result.rmse, 0.0);
        result.value
    };
    let late = json!([{"times": [-1, -0.5, -0.01, 0], "payment_times": [-0.9, -0.4, 1, 1], "do": ["total = total + spot; pay total"]}]);
    assert!((certain(late, Value::Null) - 620.0 * (-0.05_f64).exp()).abs() < 1e-10);
    assert_eq!(
        certain(json!([{"times": [-1, -0.5, -0.25, 1], "do": ["pay 1; if spot < 70 { stop }"]}]), Value::Null),
        0.0
    );
    let today = json!([{"times": [0], "do": ["pay m"]}]);
    assert_eq!(certain(today.clone(), json!({"type": "minimum", "from": -0.75, "until": 1})), 60.0);
    assert!((certain(today, json!({"type": "average", "from": -1, "until": 1})) - (35.0 + 44.1 + 1.1)).abs() < 1e-6);
}

#[test]
fn greeks_keep_the_references_and_todays_outcomes() {
    let script = json!({"type": "script", "events": [
        {"times": [0], "do": ["if A > 100 { stop }"]},
        {"times": [1], "do": ["pay 100 * max(1 - worst, 0)"]},
    ]});
    let greeks = json!({"greeks": ["delta", "gamma", "vega", "rho", "theta"]});
    let found = json!(estimate(&merged(&request(&plain(), &script, 0.01), &greeks)).greeks);
    let put = |[spot, volatility, rate, years]: [f64; 4]| {
        (-rate * years).exp() * black(Put, spot * (rate * years).exp(), 100.0, volatility * volatility * years)
    };
    let moved = |at: usize, step: f64| {
        let mut inputs = [100.0, 0.2, 0.05, 1.0];
        inputs[at] += step;
        put(inputs)
    };
    let slope = |at: usize| (moved(at, 1e-4) - moved(at, -1e-4)) / 2e-4;
    let gamma = (moved(0, 0.01) - 2.0 * moved(0, 0.0) + moved(0, -0.01)) / 1e-4;
    for (name, expected) in
        [("delta", slope(0)), ("gamma", gamma), ("vega", slope(1)), ("rho", slope(2)), ("theta", -slope(3))]
    {
        let [value, rmse] = ["value", "rmse"].map(|field| found[name][field].as_f64().unwrap());
        assert!(
            (value - expected).abs() <= 4.5 * rmse + 1e-6 * expected.abs() && rmse <= 0.01 * value.abs(),
            "{name}: {value} against {expected}"
        );
    }
    let of_second =
        merged(&request(&pair(), &at_one_year("pay 3 * `BRK.B`", Value::Null), 0.1), &json!({"greeks": ["delta"]}));
    let deltas = estimate(&of_second).greeks.unwrap().asset_deltas.unwrap();
    assert!(
        deltas[0].value == 0.0 && (deltas[1].value - 3.0).abs() <= 4.5 * deltas[1].rmse && deltas[1].rmse < 0.03,
        "{deltas:?}"
    );
}

#[test]
fn the_default_accuracy_suits_any_notional_and_a_value_of_zero() {
    let priced = |line: &str| {
        estimate(
            &json!({"model": merged(&plain(), &json!({"rate": 0})), "product": at_one_year(line, Value::Null), "method": {"smoothing": false, "control_variate": false}}),
        )
    };
    for notional in [1e-6, 1.0, 1e12] {
        let call = notional * black(Call, 100.0, 100.0, 0.04);
        assert_near(&priced(&format!("pay {notional:e} * max(spot - 100, 0)")), call, 1.01e-3 * call);
        let forward = priced(&format!("pay {notional:e} * (spot - 100)"));
        assert_near(&forward, 0.0, 1e-3 * call);
        assert!(forward.cost.sampling < 1e6, "{:?}", forward.cost);
    }
    // None of the paths that size a script gets this far.
    let far = black(Call, 100.0, 220.0, 0.04) * 1e6;
    assert_near(&priced("pay 1e6 * max(spot - 220, 0)"), far, 1e-5 * 1e6 * 25.0);
}

#[test]
fn a_mistake_names_its_line_and_column_and_what_was_expected() {
    let deep = format!("pay {}1", "-(".repeat(5000));
    for (lines, expected) in [
        (&["x = 1", "pay max(spot - 100, 0"][..], "/do/1: column 22: expected `,` or `)`, not the end of the line"),
        (&["pay wrost"], "/do/0: column 5: \"wrost\" is not defined; did you mean `worst`?"),
        (&["pya 1"], "/do/0: column 1: \"pya\" starts no statement; did you mean `pay`?"),
        (&["pay log(spot)"], "did you mean `ln`?"),
        (&["if spot > 1 {", "pay 1"], "/do/0: column 13: expected a `}`"),
        (&["if spot = 1 { pay 1 }"], "column 9: expected `{`, not \"=\"; compare with =="),
        (&["if 1 < spot < 2 { pay 1 }"], "column 13: expected `and` or `or` between two comparisons"),
        (
            &["é = 1; pay é * 70%"],
            "column 18: expected an operator, `;` or the end of the line, not \"%\"; write a percentage",
        ),
        (&["spot = 1; pay 1"], "column 1: \"spot\" is a word of the language, so it cannot be set"),
        (&["pay `B`"], "column 5: \"B\" is no asset of the model"),
        (&["pay 1e999"], "column 5: this number is too large"),
        (&["x = spot"], "/product/events: have no `pay`"),
        (&[deep.as_str()], "is nested more than 100 deep"),
    ] {
        let script = json!({"type": "script", "events": [{"times": [1], "do": lines}]});
        let found = refusal(&json!({"model": plain(), "product": script}));
        assert!(found.contains(expected), "{found}");
    }
}

#[test]
fn bad_terms_are_refused_at_their_field() {
    let event = |changes: Value| json!({"events": [merged(&json!({"times": [0.5, 1], "do": ["pay A"]}), &changes)]});
    let monitor = |fields: Value| json!({"monitors": {"m": merged(&json!({"type": "maximum", "of": "A", "times": [1]}), &fields)}});
    let long = json!({"times": {"count": 100_000, "end": 1}, "do": ["x = x + A * A - 1 / A + sqrt(A); pay x"]});
    let variables: serde_json::Map<_, _> = (0..1001).map(|at| (format!("x{at:04}"), json!(1))).collect();
    for (changes, expected) in [
        (json!({"references": [100]}), "/references: must have 2 entries"),
        (event(json!({"payment_times": [0.5, 0.9]})), "/events/0/payment_times/1: is before"),
        (event(json!({"values": {"k": [1]}})), "/events/0/values/k: has 1 entries"),
        (event(json!({"times": [1, 0.5]})), "/events/0/times/1: must be later"),
        (event(json!({"do": ["pay spot"]})), "/events/0/do/0: column 5: `spot` needs a model of one asset"),
        (event(json!({"do": [" ".repeat(1_000_001)]})), "/events/0/do/0: takes the script past"),
        (event(long), ": takes over 500000 operations"),
        (json!({"state": {"A": 1}}), "/state/A: \"A\" is already an asset"),
        (json!({"state": {"a/b": 1}}), "/state/a~1b: \"a/b\" is no name"),
        (json!({"state": variables}), "/state/x1000: takes the script past 1000 variables"),
        (monitor(json!({"lower": 1})), "/monitors/m/lower: applies only"),
        (monitor(json!({"until": 1})), "/monitors/m/times: cannot be given together"),
        (monitor(json!({"of": "wurst"})), "/monitors/m/of: \"wurst\" is not defined; did you mean `worst`?"),
        (
            merged(&monitor(json!({})), &event(json!({"do": ["pay m"]}))),
            "/events/0/do/0: column 5: \"m\" has seen no price by time 0.5",
        ),
    ] {
        let script = merged(&merged(&json!({"type": "script"}), &event(json!({}))), &changes);
        let found = refusal(&json!({"model": pair(), "product": script}));
        assert!(found.starts_with(&format!("/product{expected}")), "{found}");
    }
    let found = refusal(&case("phoenix").with(json!({"product": {"autocall_barrier": [1, 0.9]}})));
    assert!(found.starts_with("/product/autocall_barrier: has 2 entries"), "{found}");
}

#[test]
fn a_payment_that_is_not_finite_fails_and_names_its_line_unless_a_condition_guards_it() {
    let run = |line: &str| {
        let script = json!({"type": "script", "events": [{"times": [1], "do": ["pay 1", line]}]});
        parse(Kind::Price, &request(&plain(), &script, 0.05)).unwrap().run(&Context::new(1).unwrap())
    };
    for line in [
        "pay ln(spot - 100)",
        "pay max(sqrt(100 - spot), 0)",
        "pay 1 / (spot > 100)",
        "pay exp(10 * spot)",
        "pay 1 / 0",
    ] {
        assert!(
            matches!(run(line), Err(RunError::Failed(reason)) if reason.starts_with("/product/events/0/do/1")),
            "{line}"
        );
    }
    assert!(run("if spot > 100 { pay ln(spot - 100) }").is_ok());
}

#[test]
fn a_name_that_is_never_read_gets_a_warning() {
    let script = merged(&at_one_year("owed = owed + 1; pay owed", Value::Null), &json!({"state": {"owd": 4}}));
    let warnings = estimate(&json!({"model": plain(), "product": script})).warnings;
    assert!(
        matches!(&warnings[..], [only] if only.code == "unused_name" && only.message.contains("owd")),
        "{warnings:?}"
    );
}

#[test]
fn a_note_on_some_assets_is_the_note_in_a_market_of_those_alone() {
    let asset = |name: &str, spot: f64| json!({"name": name, "spot": spot, "volatility": 0.25});
    let (a, b, other) = (asset("A", 100.0), asset("B", 50.0), asset("FX", 1.1));
    let note = json!({"type": "autocallable", "notional": 100, "times": [0.5, 1], "coupon": 0.03, "autocall_barrier": 1, "protection_barrier": 0.7});
    let own = json!({"type": "market", "rate": 0.03, "assets": [a, b], "correlation": [[1, 0.4], [0.4, 1]]});
    let wider = json!({"assets": [a, other, b], "correlation": [[1, 0, 0.4], [0, 1, 0], [0.4, 0, 1]]});
    let alone =
        json!({"model": own, "product": merged(&note, &json!({"references": [120, 45]})), "accuracy": {"rmse": 0.02}});
    let among = merged(&alone, &json!({"model": wider, "product": {"assets": ["B", "A"], "references": [45, 120]}}));
    let (alone, found) = (estimate(&alone), estimate(&among));
    assert!(found.converged && (found.value - alone.value).abs() < 4.5 * found.rmse.hypot(alone.rmse), "{found:?}");

    let with = |product: Value| refusal(&json!({"model": among["model"], "product": product}));
    let faults = with(merged(&note, &json!({"assets": ["A", "C", "A"]})));
    assert!(
        faults.contains("/product/assets/1: ") && faults.contains("/product/assets/2: is listed twice"),
        "{faults}"
    );
    let faults = with(json!({"type": "script", "assets": ["A"], "events": [{"times": [1], "do": ["pay spot * FX"]}]}));
    assert!(faults.contains("\"FX\" is not among"), "{faults}");
}

#[test]
fn a_fixed_coupon_has_no_error() {
    let events = json!([{"times": [0.25], "do": ["pay 2"]}, {"times": [1], "do": ["pay max(A - 100, 0)"]}]);
    let model = merged(&plain(), &json!({"rate": 0}));
    let coupon =
        &estimate(&json!({"model": model, "product": {"type": "script", "events": events}})).cash_flows.unwrap()[0];
    assert!((coupon.value - 2.0).abs() < 1e-6 && coupon.standard_error < 1e-6, "{coupon:?}");
}
