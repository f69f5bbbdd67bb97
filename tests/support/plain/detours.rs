//! Roundabout ways for the engine to price a drawn request, each through a feature that the plain side lacks. The reference stays as it is.

use serde_json::{Value, json};

use super::comparison::{Engine, Fault};
use super::draw;

pub type Detour = fn(&Engine, &Value) -> Result<Value, Fault>;

/// The years that a scenario lets pass.
const DELAY: f64 = 0.03;

/// Prices the request in another market, and on an earlier day where that is easy to write, with a scenario that leads back.
pub fn by_scenario(engine: &Engine, request: &Value) -> Result<Value, Fault> {
    let (mut moved, mut scenario) = (request.clone(), json!({"id": "back", "changes": []}));
    let (model, text) = (&request["model"], request["product"].to_string());
    // Today's spots are part of a contract that has no references or watches them.
    let is_struck = request["product"].get("references").is_some() || !text.contains("worst") && !text.contains("best");
    let may_move_spots = is_struck && !text.contains("until");
    let assets = (0..model["assets"].as_array().map_or(0, Vec::len)).map(|at| format!("/model/assets/{at}"));
    for owner in assets.chain(["/model".into()]) {
        for (name, factor) in
            [("spot", if may_move_spots { 1.04 } else { 1.0 }), ("volatility", 0.8), ("rate", 1.5), ("v0", 1.5)]
        {
            let pointer = format!("{owner}/{name}");
            if let Some(number) = request.pointer(&pointer).and_then(Value::as_f64) {
                *moved.pointer_mut(&pointer).unwrap() = json!(factor * number);
                scenario["changes"].as_array_mut().unwrap().push(json!({"pointer": pointer, "set": number}));
            }
        }
    }
    // A flat model is the same on every day.
    let reads_time =
        request["product"]["events"].as_array().unwrap().iter().any(|event| event["do"].to_string().contains("time"));
    if model["type"] != "market" && request.get("valuation_date").is_none() && !reads_time {
        delay(&mut moved["product"]);
        scenario["valuation_date"] = json!(DELAY);
    }
    moved["scenarios"] = json!([scenario]);
    // The value takes one path and the change two.
    moved["accuracy"]["max_cost"] = json!(request["accuracy"]["max_cost"].as_f64().map(|most| 3.0 * most));
    let result = engine(&moved)?;
    let both = |name: &str| [&result, &result["scenarios"][0]["change"]].map(|own| own[name].as_f64().unwrap());
    let ([value, change], [first, second]) = (both("value"), both("rmse"));
    Ok(json!({"value": value + change, "rmse": first.hypot(second), "converged": result["converged"]}))
}

/// Puts off each of a script's times.
fn delay(script: &mut Value) {
    let later = |time: f64| json!(time + DELAY);
    let Value::Object(fields) = script else { return };
    for (name, field) in fields {
        match (&**name, &mut *field) {
            ("times" | "payment_times", Value::Array(times)) => {
                times.iter_mut().for_each(|time| *time = later(time.as_f64().unwrap()))
            }
            ("times", rule) => {
                let [count, end] = ["count", "end"].map(|name| rule[name].as_f64().unwrap());
                *rule = (1..=count as u32).map(|at| later(end * f64::from(at) / count)).collect();
            }
            ("from" | "until", time) => *time = later(time.as_f64().unwrap()),
            ("events", Value::Array(events)) => events.iter_mut().for_each(delay),
            ("monitors", Value::Object(monitors)) => monitors.values_mut().for_each(delay),
            _ => {}
        }
    }
}

/// Whether a seed's contract cannot have stopped before today.
pub fn pays_a_fee(seed: u64) -> bool {
    draw::case(seed).script.events.iter().all(|event| event.schedule.days[0] >= 0)
}

/// Solves for the fee, paid today before all else, that makes the contract worth nothing.
pub fn by_solving(engine: &Engine, request: &Value) -> Result<Value, Fault> {
    let mut solved = request.clone();
    solved["product"]["parameters"] = json!({"fee": 10});
    solved["product"]["events"].as_array_mut().unwrap().insert(0, json!({"times": [0], "do": ["pay -fee"]}));
    solved["solve"] = json!({"pointer": "/product/parameters/fee", "value": 0});
    engine(&solved).map(|result| result["solution"].clone())
}
