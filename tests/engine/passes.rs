//! The passes: each changes the work and not the price, and none cares how a contract was spelt.

use serde_json::{Value, json};
use telescope::products::OptionKind::Call;

use crate::engine::{assert_agree, assert_near, estimate, merged};

fn black_scholes() -> Value {
    json!({"type": "black_scholes", "spot": 100, "rate": 0.05, "volatility": 0.2})
}

fn heston() -> Value {
    json!({"type": "heston", "spot": 100, "rate": 0.05, "v0": 0.04, "theta": 0.04, "kappa": 1.5, "sigma": 0.3, "rho": -0.7})
}

fn call(terms: Value) -> Value {
    merged(&json!({"option": "call", "strike": 100, "maturity": 1}), &terms)
}

fn barrier(dates: u32) -> Value {
    call(json!({"type": "barrier", "barrier": 85, "direction": "down", "knock": "out", "observation_count": dates}))
}

/// A script that runs one line on each of 12 dates, and another on the last.
fn script(each: &str, last: &str, others: Value) -> Value {
    let events = json!([{"times": {"count": 12, "end": 1}, "do": [each]}, {"times": [1], "do": [last]}]);
    merged(&json!({"type": "script", "events": events}), &others)
}

fn monitored(monitor: Value, last: &str) -> Value {
    let is_continuous = monitor.get("until").is_some();
    let monitor = if is_continuous { monitor } else { merged(&monitor, &json!({"times": {"count": 12, "end": 1}})) };
    json!({"type": "script", "monitors": {"m": monitor}, "events": [{"times": [1], "do": [last]}]})
}

/// Each built-in product, and scripts that restate it.
fn spellings() -> Vec<(Value, Vec<Value>)> {
    let last = |line: &str| json!({"type": "script", "events": [{"times": [1], "do": [line]}]});
    let (dated, touched) =
        (|kind: &str| call(json!({"type": kind, "observation_count": 12})), json!({"type": "touched", "lower": 85}));
    let knocked_out = "if not m { pay max(spot - 100, 0) }";
    vec![
        (call(json!({"type": "european"})), vec![last("pay max(spot - 100, 0)"), last("pay max(spot, 100) - 100")]),
        (call(json!({"type": "digital"})), vec![last("if spot > 100 { pay 1 }"), last("pay 100 < spot")]),
        (
            dated("asian"),
            vec![
                monitored(json!({"type": "average"}), "pay max(m - 100, 0)"),
                script("sum = sum + spot", "pay max(sum / 12 - 100, 0)", json!({})),
            ],
        ),
        (
            merged(&dated("asian"), &json!({"average": "geometric"})),
            vec![script("sum = sum + ln(spot)", "pay max(exp(sum / 12) - 100, 0)", json!({}))],
        ),
        (
            merged(&dated("lookback"), &json!({"strike": null})),
            vec![script("low = min(low, spot)", "pay max(spot - low, 0)", json!({"state": {"low": 100}}))],
        ),
        (
            barrier(12),
            vec![
                monitored(touched.clone(), knocked_out),
                monitored(json!({"type": "minimum"}), "if m > 85 { pay max(spot - 100, 0) }"),
                script("if spot <= 85 { m = 1 }", knocked_out, json!({})),
            ],
        ),
        (
            merged(&barrier(1), &json!({"observation_count": null})),
            vec![monitored(merged(&touched, &json!({"until": 1})), knocked_out)],
        ),
    ]
}

#[test]
fn a_script_takes_the_same_samples_as_the_product_that_it_restates() {
    for model in [black_scholes(), heston()] {
        for (product, scripts) in spellings() {
            let price = |product: &Value| {
                estimate(&json!({"model": model, "product": product, "accuracy": {"relative_rmse": 0.005}}))
            };
            let built_in = price(&product);
            for script in scripts {
                let result = price(&script);
                // A few more nodes can round a cost model to another count of blocks.
                let work = result.cost.sampling / built_in.cost.sampling;
                assert!(result.converged && result.method == built_in.method, "{script}: {:?}", result.method);
                assert!(work <= 1.1, "{script} under {model}: {work}");
                assert_agree(&result, &built_in, &script.to_string());
            }
        }
    }
}

#[test]
fn each_pass_changes_the_samples_and_not_the_price() {
    let two = json!({"type": "multi_black_scholes", "spots": [100, 90], "rate": 0.05, "volatilities": [0.2, 0.3], "correlation": [[1, 0.4], [0.4, 1]]});
    let igbm = json!({"type": "igbm", "spot": 100, "rate": 0.05, "mean_reversion": 1, "long_run_mean": 100, "volatility": 0.2});
    let [european, asian] = [json!({"type": "european"}), json!({"type": "asian", "observation_count": 12})].map(call);
    let coupons = script("if spot > 100 { pay 1 }", "pay 1", json!({}));
    let touch = json!({"type": "script", "monitors": {"m": {"type": "touched", "lower": 85, "until": 1}}, "events": [{"times": [1], "do": ["pay 10 * m"]}]});
    for (pass, model, product) in [
        ("statistics", black_scholes(), asian.clone()),
        ("chances", black_scholes(), touch),
        ("claims", heston(), european.clone()),
        ("option_control", black_scholes(), asian),
        ("harmonics", heston(), european.clone()),
        ("continuous_barrier", black_scholes(), barrier(60)),
        ("conditioning", heston(), european),
        ("direction", black_scholes(), coupons.clone()),
        ("ramps", igbm, coupons),
        ("pathwise_deltas", two, call(json!({"type": "basket", "weights": [0.5, 0.5]}))),
    ] {
        let greeks = if pass == "pathwise_deltas" { json!(["delta"]) } else { json!([]) };
        let request = json!({"model": model, "product": product, "greeks": greeks, "accuracy": {"rmse": 0.005}});
        let [on, off] =
            [json!([]), json!([pass])].map(|off| estimate(&merged(&request, &json!({"method": {"passes_off": off}}))));
        assert!(on.converged && off.converged && (on.value != off.value || on.greeks != off.greeks), "{pass}");
        assert_agree(&on, &off, pass);
        let [on, off] =
            [on, off].map(|result| result.greeks.and_then(|greeks| greeks.asset_deltas).unwrap_or_default());
        for (on, off) in on.iter().zip(off) {
            assert!(
                (on.value - off.value).abs() < 4.0 * on.rmse.hypot(off.rmse) && on.rmse < 0.004,
                "{on:?} against {off:?}"
            );
        }
    }
}

#[test]
fn a_mean_less_the_final_price_is_not_folded_into_the_wrong_dates() {
    // The last date has a weight of its own, of either sign. By parity each is a sum of forwards.
    let forward = |month: u32| 100.0 * (0.05 * f64::from(month) / 12.0).exp();
    let sum: f64 = (1..=12).map(forward).sum();
    for weight in [-3.0, -1.0, -0.5, 2.0] {
        let line = format!("pay max(sum + {weight} * spot, 1200) + min(sum + {weight} * spot, 1200) - 1200");
        let request = json!({"model": black_scholes(), "product": script("sum = sum + spot", &line, json!({})), "accuracy": {"rmse": 0.02}});
        assert_near(&estimate(&request), (-0.05_f64).exp() * (sum + weight * forward(12)), 0.02);
    }
}

#[test]
fn a_price_that_stands_still_is_compared_as_the_script_says() {
    let model = merged(&black_scholes(), &json!({"rate": 0, "volatility": 0}));
    for (each, last, value) in [
        ("x = 0", "pay x + (spot >= 100)", 1.0),
        ("x = 0", "pay x + (spot > 100)", 0.0),
        ("if spot < 100 { x = 1 }", "pay x", 0.0),
        ("if spot <= 100 { x = 1 }", "pay x", 1.0),
    ] {
        assert_near(&estimate(&json!({"model": model, "product": script(each, last, json!({}))})), value, 0.0);
    }
}

#[test]
fn a_call_keeps_its_value_with_every_pass_off() {
    let passes =
        serde_json::to_value(<telescope::requests::Pass as utoipa::PartialSchema>::schema()).unwrap()["enum"].clone();
    let request = json!({"model": black_scholes(), "product": call(json!({"type": "european"})), "method": {"passes_off": passes}});
    let exact = (-0.05_f64).exp() * telescope::analytic::black(Call, 100.0 * 0.05_f64.exp(), 100.0, 0.04);
    assert_near(&estimate(&request), exact, 0.0105);
}

#[test]
fn the_theta_of_a_continuous_average_that_has_begun_shortens_what_is_left() {
    let history = json!({"times": [-1, -0.5], "prices": [120, 110]});
    let model = json!({"type": "market", "rate": 0.05, "assets": [{"name": "A", "spot": 100, "volatility": 0.2, "history": history}]});
    let built_in =
        json!({"type": "asian", "option": "call", "strike": 0, "maturity": 1, "running_average": 110, "elapsed": 1});
    let scripted = json!({"type": "script", "monitors": {"m": {"type": "average", "from": -1, "until": 1}}, "events": [{"times": [1], "do": ["pay m"]}]});
    let value = |left: f64| (-0.05 * left).exp() * (110.0 + 100.0 * (0.05 * left).exp_m1() / 0.05) / (1.0 + left);
    for product in [built_in, scripted] {
        let theta =
            estimate(&json!({"model": model, "product": product, "greeks": ["theta"]})).greeks.unwrap().theta.unwrap();
        let exact = (value(0.999) - value(1.001)) / 0.002;
        assert!(
            theta.rmse < 0.011 * exact && (theta.value - exact).abs() < 4.5 * theta.rmse,
            "{theta:?} against {exact}"
        );
    }
}

#[test]
fn a_payoff_on_the_ratio_of_a_mean_to_its_last_price_has_a_delta_of_zero() {
    let product = script("sum = sum + ln(spot)", "pay max(100 - 100 * exp(sum / 12) / spot, 0)", json!({}));
    let result = estimate(
        &json!({"model": black_scholes(), "product": product, "greeks": ["delta"], "accuracy": {"max_cost": 1e7}}),
    );
    let delta = result.greeks.unwrap().delta.unwrap();
    assert!(result.converged && delta.rmse < 1e-4 && delta.value.abs() < 4.5 * delta.rmse, "{delta:?}");
}

#[test]
fn a_position_that_reads_no_path_has_no_risk() {
    let model = json!({"type": "multi_black_scholes", "spots": [100, 55], "rate": 0.05, "volatilities": [0.2, 0.2], "correlation": [[1, 0.3], [0.3, 1]]});
    let product = json!({"type": "basket", "maturity": 2, "option": "put", "strike": -20, "weights": [0, 1]});
    let measure = json!({"type": "loss_probability", "threshold": 1});
    assert_eq!(estimate(&json!({"model": model, "portfolio": [{"quantity": 1, "product": product}], "horizon": 1, "measure": measure})).value, 0.0);
}

#[test]
fn a_bond_has_its_theta_beside_a_dividend_that_it_never_reads() {
    let volatility = json!({"type": "heston", "v0": 0.04, "kappa": 2, "theta": 0.04, "sigma": 0.8, "rho": -0.7});
    let asset =
        json!({"name": "A", "spot": 100, "volatility": volatility, "dividends": [{"time": 0.001, "amount": 3}]});
    let model = json!({"type": "market", "rate": 0.05, "assets": [asset]});
    let request = json!({"model": model, "product": {"type": "zero_coupon_bond", "maturity": 1}, "greeks": ["theta"]});
    let theta = estimate(&request).greeks.unwrap().theta.unwrap();
    assert!((theta.value - 0.05 * (-0.05_f64).exp()).abs() < 1e-5, "{theta:?}");
}

#[test]
fn a_digital_under_jumps_alone_has_a_sensitivity_to_the_spot() {
    let model = json!({"type": "merton", "spot": 100, "rate": 0.05, "volatility": 0, "jump_intensity": 1, "jump_mean": -0.1, "jump_volatility": 0.15});
    let product = json!({"type": "digital", "maturity": 1, "option": "put", "strike": 110});
    let result = estimate(&json!({"model": model, "product": product, "sensitivities": ["/model/spot"]}));
    // Given n jumps the logarithm is Gaussian. With none, it ends well above the strike.
    let drift = 0.05 - (-0.1_f64 + 0.5 * 0.0225).exp_m1();
    let given = |jumps: u32| {
        let (count, chance) = (f64::from(jumps), (-1.0_f64).exp() / (1..=jumps).map(f64::from).product::<f64>());
        let depth = (1.1_f64.ln() - drift + 0.1 * count) / (0.15 * count.sqrt());
        chance * (-0.5 * depth * depth).exp() / (std::f64::consts::TAU * count).sqrt() / 15.0
    };
    let (exact, found) =
        (-(-0.05_f64).exp() * (1..20).map(given).sum::<f64>(), &result.sensitivities.unwrap()["/model/spot"]);
    assert!(
        found.rmse < 0.02 * exact.abs() && (found.value - exact).abs() < 4.5 * found.rmse,
        "{found:?} against {exact}"
    );
}

/// Both events are common, and few paths have both. Over a price's two independent halves, that chance is a product.
#[test]
fn a_payment_on_two_events_that_are_rare_together_is_not_taken_for_zero() {
    let model = json!({"type": "black_scholes", "spot": 100, "rate": 0.02, "volatility": 0.2});
    let events = json!([{"times": [0.5], "do": ["first = spot"]}, {"times": [1], "do": ["if first > 120 and spot / first < 0.82 { pay 100 }"]}]);
    let request = json!({"model": model, "product": {"type": "script", "events": events}, "accuracy": {"rmse": 0.01}});
    let above = |level: f64| 0.5 * libm::erfc(level.ln() / 0.2);
    let exact = 100.0 * (-0.02_f64).exp() * above(1.2) * (1.0 - above(0.82));
    assert_near(&estimate(&merged(&request, &json!({"method": {"smoothing": false}}))), exact, 0.01);

    // The plain simulator gives this one 0.0132 ± 0.0002.
    let correlation = json!([[1, 0.97, -1], [0.97, 1, -0.97], [-1, -0.97, 1]]);
    let model = json!({"type": "multi_black_scholes", "spots": [100, 12.5, 55], "rate": 0.03649, "correlation": correlation,
        "dividend_yields": [0.03424, 0.02649, 0.01421], "volatilities": [0.2737, 0.3459, 0.2143]});
    let times = [18, 30, 60, 75, 90, 105, 120, 138, 150, 166, 180].map(|day| f64::from(day) / 360.0);
    let events = json!([{"times": times, "do": ["if best <= 0.78495 or best >= 1.4945 { hit = 1 }"]},
        {"times": [0.5], "do": ["if hit { pay (100 * max(1.1365 - best, 0)) ^ 1.5 }"]}]);
    let product = json!({"type": "script", "events": events});
    assert_near(&estimate(&json!({"model": model, "product": product, "accuracy": {"rmse": 0.002}})), 0.0132, 0.002);
}
