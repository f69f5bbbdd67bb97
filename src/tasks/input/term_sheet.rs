//! What a script or an autocallable takes from its schedules' rules, which are gone once they are lists. It is written
//! into the request, so a job shows it, and reading that job's request again gives the same contract.

use serde::Deserialize;
use serde_json::{Map, Value};

use super::calendar::Calendar;
use crate::contracts::script::mentions_performance;
use crate::invalid::Invalid;
use crate::market::calendar::BusinessDays;
use crate::market::schedule::Schedule;

/// Replaces the `payment_lag` of an event or an autocallable by its `payment_times`. `rule` is that of its `times`.
pub fn expand_lag(
    terms: &mut Map<String, Value>,
    rule: Option<&Schedule>,
    calendar: &mut Calendar,
) -> Result<(), Invalid> {
    let Some(lag) = terms.remove("payment_lag").and_then(|lag| lag.as_u64()) else { return Ok(()) };
    if terms.contains_key("payment_times") {
        return Err(Invalid::at("", "cannot be given together with payment_times"));
    } else if lag > 0 {
        let days = rule.map_or_else(BusinessDays::default, Schedule::business_days);
        let paid_at = calendar.lagged(&Vec::from_iter(times_of(terms.get("times"))), lag, &days)?;
        terms.insert("payment_times".into(), paid_at);
    }
    Ok(())
}

/// Gives a contract that needs a `start`, for its references or its knock-in, the earliest start of its `rules`.
pub fn fill_start(terms: &mut Map<String, Value>, rules: &[Schedule]) {
    let events = || terms.get("events").and_then(Value::as_array).into_iter().flatten();
    let monitors = || terms.get("monitors").and_then(Value::as_object).into_iter().flat_map(Map::values);
    let windows = monitors().filter_map(|monitor| monitor["from"].as_f64());
    // A schedule or a window that opens later is part of the contract's life, and says nothing of when that began.
    let start = rules.iter().filter_map(Schedule::start).chain(windows).filter(|&from| from <= 0.0).reduce(f64::min);
    let is_wanted = !terms.contains_key("references") || terms.get("knock_in").is_some_and(|own| own == "continuous");
    let Some(start) = start.filter(|_| is_wanted && !terms.contains_key("start")) else { return };
    let lists = events().chain(monitors()).map(|part| part.get("times"));
    let began_earlier = lists.flat_map(times_of).any(|time| time < start);
    let lines = |event: &Value| Vec::<String>::deserialize(&event["do"]).unwrap_or_default();
    let watched = monitors().filter_map(|monitor| monitor["of"].as_str());
    let is_needed = !terms.contains_key("events") || mentions_performance(events().map(lines), watched);
    if is_needed && !began_earlier {
        terms.insert("start".into(), start.into());
    }
}

fn times_of(list: Option<&Value>) -> impl Iterator<Item = f64> {
    list.and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_f64)
}
