//! Requests of known sizes.

use serde_json::{Value, json};

pub const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples");

pub fn example(name: &str) -> Value {
    serde_json::from_slice(&std::fs::read(format!("{EXAMPLES}/{name}.json")).unwrap()).unwrap()
}

/// The name and kind of each file in `examples/`. A file's name is its kind, unless it is a price.
pub fn examples() -> Vec<(String, &'static str)> {
    let files = std::fs::read_dir(EXAMPLES).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = files.filter_map(|file| Some(file.strip_suffix(".json")?.to_owned())).collect();
    names.sort();
    let kind =
        |name: &str| ["book", "risk", "flow", "pilot", "calibration"].into_iter().find(|kind| name.starts_with(kind));
    names.into_iter().map(|name| (name.clone(), kind(&name).unwrap_or("price"))).collect()
}

/// An Asian call at the default accuracy.
pub fn small(seed: u64) -> Value {
    let asian = example("asian");
    json!({"model": asian["model"], "product": asian["product"], "seed": seed})
}

/// The same by plain multilevel Monte Carlo, whose time goes as `rmse`⁻².
pub fn sized(rmse: f64, seed: u64) -> Value {
    let mut request = small(seed);
    request["method"] = example("asian-multilevel")["method"].take();
    request["accuracy"] = json!({"rmse": rmse, "max_seconds": 600});
    request
}

/// Runs until it is stopped.
pub fn endless() -> Value {
    sized(1e-6, 1)
}

/// A request whose result has a cash flow, of about 130 bytes, for each of its dates.
pub fn many_payments(dates: u32) -> Value {
    let event = json!({"times": {"count": dates, "end": 5}, "do": ["pay max(spot - 100, 0)"]});
    json!({"model": small(1)["model"], "product": {"type": "script", "events": [event]}, "seed": 1})
}

/// A result as text, without the fields that tell of time and of the cache. Equal text means equal bits.
pub fn bits(mut result: Value) -> String {
    for pointer in
        ["/cost/seconds", "/cost/pilot", "/cost/sensitivities", "/cost/total", "/cost/saving", "/pilot_cache"]
    {
        result.pointer_mut(pointer).map(Value::take);
    }
    result.to_string()
}
