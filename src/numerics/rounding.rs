//! Rounding a problem for its pilot, so that a market that ticks still finds that pilot in the cache.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// Steps of 1.006%, on a grid that holds every power of ten.
const STEPS_PER_DECADE: f64 = 230.0;

/// The nearest point of the grid.
pub fn round(number: f64) -> f64 {
    round_to(number, STEPS_PER_DECADE)
}

/// The nearest point of a grid with this many equal ratios between powers of ten.
pub fn round_to(number: f64, steps_per_decade: f64) -> f64 {
    if number == 0.0 {
        return 0.0;
    }
    let steps = (libm::log10(number.abs()) * steps_per_decade).round();
    libm::pow(10.0, steps / steps_per_decade).copysign(number)
}

/// Near ±1, what matters of a correlation is its distance from there.
pub fn round_correlation(number: f64) -> f64 {
    if number.abs() > 0.9 { (1.0 - round(1.0 - number.abs())).copysign(number) } else { round(number) }
}

/// A copy with each real number rounded. The caller checks that it is still valid.
pub fn rounded<T: Serialize + DeserializeOwned + Clone>(parameters: &T) -> T {
    let mut value = serde_json::json!(parameters);
    round_all(&mut value, false);
    serde_json::from_value(value).unwrap_or_else(|_| parameters.clone())
}

fn round_all(value: &mut Value, correlation: bool) {
    match value {
        Value::Number(number) if number.is_f64() => {
            let number = number.as_f64().unwrap_or_default();
            *value = if correlation { round_correlation(number) } else { round(number) }.into();
        }
        Value::Array(items) => items.iter_mut().for_each(|item| round_all(item, correlation)),
        Value::Object(fields) => {
            fields.iter_mut().for_each(|(name, field)| round_all(field, name == "rho" || name == "correlation"));
        }
        _ => {}
    }
}
