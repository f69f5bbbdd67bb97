//! Scripts on a price that a cash dividend has taken to zero.

use serde_json::{Value, json};
use telescope::{Context, Kind, RunError};

use crate::engine::{assert_near, estimate, merged, parse};

/// The dividend takes all of a price that is under 60 at half a year.
fn request(line: &str, method: &Value) -> Value {
    let asset = json!({"name": "A", "spot": 100, "volatility": 0.6, "dividends": [{"time": 0.5, "amount": 60}]});
    let monitors = json!({"low": {"type": "minimum", "from": 0, "until": 1}});
    let events = json!([{"times": [0.75], "do": ["last = spot"]}, {"times": [1], "do": ["pay 0 * last", line]}]);
    json!({
        "model": {"type": "market", "rate": 0, "assets": [asset]}, "method": method, "accuracy": {"rmse": 0.002},
        "product": {"type": "script", "monitors": monitors, "events": events},
    })
}

fn methods() -> [Value; 3] {
    [json!({}), json!({"precision": "mixed"}), json!({"scheme": "milstein"})]
}

#[test]
fn what_is_undefined_at_zero_fails_and_names_its_line() {
    for line in ["pay ln(spot)", "pay 1 / spot", "pay spot ^ -0.5", "pay ln(worst)", "pay spot / last", "pay ln(low)"] {
        for method in methods() {
            let outcome = parse(Kind::Price, &request(line, &method)).unwrap().run(&Context::new(1).unwrap());
            let names_line = |reason: &str| reason.starts_with("/product/events/1/do/1");
            assert!(matches!(&outcome, Err(RunError::Failed(reason)) if names_line(reason)), "{line}: {outcome:?}");
        }
    }
}

#[test]
fn a_script_can_ask_whether_a_price_is_zero() {
    let deviation = 0.6 * 0.5_f64.sqrt();
    let wiped_out = 0.5 * libm::erfc(-(0.6_f64.ln() / deviation + 0.5 * deviation) / 2_f64.sqrt());
    for (line, value) in [
        ("pay spot == 0", wiped_out),
        ("pay spot <= 0", wiped_out),
        ("pay low > 0", 1.0 - wiped_out),
        ("if last > 0 { pay spot / last }", 1.0 - wiped_out),
        ("if spot > 0 { pay exp(ln(spot)) / spot }", 1.0 - wiped_out),
    ] {
        for method in methods() {
            let result = estimate(&merged(&request(line, &method), &json!({"accuracy": {"rmse": 0.004}})));
            assert_near(&result, value, 0.004);
        }
    }
}
