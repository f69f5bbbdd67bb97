//! Turning a request's dates into years from its `valuation_date`, and its schedules into lists.

use std::ops::RangeBounds;

use serde::Deserialize;
use serde_json::Value;

use super::shape::Shape;
use crate::invalid::{Invalid, excerpt};
use crate::market::calendar::BusinessDays;
use crate::market::date::Date;
use crate::market::schedule::Schedule;
use crate::market::time::MAX_YEARS;
use crate::stop::heed;

pub const VALUATION_DATE: &str = "valuation_date";
/// The most times that all the rules of one request may give.
const MAX_EXPANDED: usize = 1_000_000;

#[derive(Default)]
pub struct Calendar {
    today: Option<Date>,
    /// The pointer to a `valuation_date` that is left out, and whether anything has needed it.
    missing: Option<String>,
    missed: bool,
    expanded: usize,
}

/// Whether a time is meant as a date. No number of years has eight digits, so 20270315 is one, with or without quotes.
pub fn is_date(value: &Value) -> bool {
    let is_packed = |number: f64| (1e7..1e8).contains(&number) && number.fract() == 0.0;
    match value {
        Value::String(text) => text.trim().replace(',', ".").parse().map_or(true, is_packed),
        _ => value.as_f64().is_some_and(is_packed),
    }
}

pub fn read_date(value: &Value) -> Result<Date, String> {
    let text = value.as_str().map_or_else(|| value.as_f64().unwrap_or_default().to_string(), String::from);
    text.parse().map_err(|cause| format!("{:?} {cause}", excerpt(&text)))
}

/// Moving a date to a business day must not take it past the bound that a listed time has.
fn listed(times: Vec<f64>) -> Result<Value, Invalid> {
    if times.iter().any(|time| time.abs() > MAX_YEARS) {
        return Err(Invalid::at("", format!("gives a date over {MAX_YEARS} years from today")));
    }
    Ok(times.into())
}

impl Calendar {
    /// Starts on a request whose valuation date, at `pointer`, is `given`.
    pub fn open(&mut self, given: Option<&Value>, pointer: String) {
        let given = given.filter(|given| !given.is_null());
        self.today = given.and_then(|given| read_date(given).ok());
        self.missing = given.is_none().then_some(pointer);
    }

    /// Today, unless the valuation date is at fault, which is reported in its own place.
    fn today(&mut self, need: &str) -> Result<Option<Date>, String> {
        self.missed |= self.missing.is_some();
        if self.missing.is_some() {
            Err(format!("{need}, which needs the request's {VALUATION_DATE}"))
        } else {
            Ok(self.today)
        }
    }

    /// The years to a date, which must be within the bounds of `years`.
    pub fn years(&mut self, value: &Value, years: &Shape) -> Result<f64, String> {
        let date = read_date(value)?;
        let (Some(today), Shape::Number { range, .. }) = (self.today("is a date")?, years) else { return Ok(0.0) };
        match date.years_from(today) {
            years if range.contains(&years) => Ok(years),
            years if years.abs() > MAX_YEARS => Err(format!("{date} is over {MAX_YEARS} years from {today}")),
            _ => Err(format!("{date} is before the {VALUATION_DATE}, {today}")),
        }
    }

    /// The years to a date, or a number of years, if that is before today.
    pub fn past(&self, value: &Value) -> Option<f64> {
        let years = if is_date(value) { read_date(value).ok()?.years_from(self.today?) } else { value.as_f64()? };
        (-MAX_YEARS..0.0).contains(&years).then_some(years)
    }

    /// Replaces a rule, whose fields have been checked, by its times, and gives the rule.
    pub fn expand(&mut self, value: &mut Value) -> Result<Schedule, Invalid> {
        let schedule = Schedule::deserialize(&*value).map_err(|error| Invalid::at("", error.to_string()))?;
        if schedule.is_on_calendar() {
            self.today("is a schedule of dates").map_err(|detail| Invalid::at("", detail))?;
        }
        self.count(schedule.most_times())?;
        *value = listed(schedule.times(self.today)?)?;
        Ok(schedule)
    }

    /// The times that are `lag` business days after the day nearest to each of `times`.
    pub fn lagged(&mut self, times: &[f64], lag: u64, days: &BusinessDays) -> Result<Value, Invalid> {
        let today = self.today("counts business days").map_err(|detail| Invalid::at("", detail))?;
        self.count(times.len())?;
        let Some(today) = today else { return Ok(times.into()) };
        let paid_at = |&time: &f64| Ok(days.after(today.plus_years(time), lag)?.years_from(today));
        let in_lag = |faults: Invalid| Invalid::at("", format!("cannot be counted: the schedule's {faults}"));
        listed(times.iter().map(paid_at).collect::<Result<_, Invalid>>().map_err(in_lag)?)
    }

    fn count(&mut self, times: usize) -> Result<(), Invalid> {
        heed();
        if self.expanded + times > MAX_EXPANDED {
            return Err(Invalid::at("", format!("takes the request's schedules past {MAX_EXPANDED} times in all")));
        }
        self.expanded += times;
        Ok(())
    }

    /// Adds the fault of a valuation date that was needed and left out.
    pub fn finish(self, mut invalid: Invalid) -> Result<(), Invalid> {
        if let Some(pointer) = self.missing.filter(|_| self.missed) {
            invalid.add(pointer, "is required when any time is a date");
        }
        invalid.into_result()
    }
}
