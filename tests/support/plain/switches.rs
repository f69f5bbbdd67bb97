//! The parts of the engine that a request can switch off, none of which may change a price.

use serde_json::{Value, json};
use telescope::requests::Pass;
use utoipa::PartialSchema;

const FLAGS: [&str; 4] = ["smoothing", "control_variate", "importance_sampling", "grid"];

/// Each pass by the name in its schema, so that a new one joins by itself, and then each flag.
pub fn all() -> Vec<String> {
    let passes: Vec<String> = serde_json::from_value(json!(Pass::schema())["enum"].take()).unwrap();
    passes.into_iter().chain(FLAGS.map(String::from)).collect()
}

/// A request's `method`, with one more switch off.
pub fn off(switch: &str, method: Option<&Value>) -> Value {
    let mut method = method.cloned().unwrap_or_default();
    if FLAGS.contains(&switch) {
        method[switch] = json!(false);
    } else {
        let others = method["passes_off"].as_array().cloned().unwrap_or_default();
        method["passes_off"] = others.into_iter().chain([json!(switch)]).collect();
    }
    method
}
