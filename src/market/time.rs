//! Times, in years from today. A request may give a date for one, which is converted as it is read.

use utoipa::openapi::{ObjectBuilder, OneOfBuilder, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use crate::invalid::Invalid;

/// The furthest that a time may be from today.
pub const MAX_YEARS: f64 = 200.0;
/// Times closer than this, 30 ms, cannot be told apart on a fine grid.
pub const SMALLEST_GAP: f64 = 1e-9;
/// Times within this of each other are the same time.
pub const SAME_TIME: f64 = 0.5 * SMALLEST_GAP;

/// The schema of a time that may have passed.
pub enum Time {}

/// The schema of a time that is today or later.
pub enum Maturity {}

impl PartialSchema for Time {
    fn schema() -> RefOr<Schema> {
        years_or_date(-MAX_YEARS, "Years from today, negative if past, or a date such as 2027-03-15.")
    }
}

impl PartialSchema for Maturity {
    fn schema() -> RefOr<Schema> {
        years_or_date(0.0, "Years from today, or a date such as 2027-03-15 that is not before `valuation_date`.")
    }
}

impl ToSchema for Time {}
impl ToSchema for Maturity {}

fn years_or_date(earliest: f64, description: &str) -> RefOr<Schema> {
    let years = ObjectBuilder::new().schema_type(Type::Number).minimum(Some(earliest)).maximum(Some(MAX_YEARS));
    let date = ObjectBuilder::new().schema_type(Type::String);
    OneOfBuilder::new().item(years).item(date).description(Some(description)).into()
}

/// Refuses the first time that is not later than the one before it. Its pointer is its place in the list.
pub fn check_increasing(times: &[f64]) -> Result<(), Invalid> {
    match times.windows(2).position(|pair| pair[1] - pair[0] < SMALLEST_GAP) {
        Some(at) => {
            Err(Invalid::at(format!("/{}", at + 1), format!("must be later than the time before it, {}", times[at])))
        }
        None => Ok(()),
    }
}

pub fn check_not_after(times: &[f64], maturity: f64) -> Result<(), Invalid> {
    match times.iter().position(|&time| time > maturity + SAME_TIME) {
        Some(at) => Err(Invalid::at(format!("/{at}"), format!("is after the maturity, {maturity}"))),
        None => Ok(()),
    }
}

/// Increasing times as (those up to and including today, those to come).
pub fn split_at_today(times: &[f64]) -> (&[f64], &[f64]) {
    times.split_at(times.partition_point(|&time| time <= SAME_TIME))
}

/// end/count, 2 end/count, … end.
pub fn evenly_spaced(count: u32, end: f64) -> Vec<f64> {
    (1..=count).map(|at| end * (f64::from(at) / f64::from(count))).collect()
}

/// The rules for a list of values with one for each of `times`, as `/times` and `/{name}`.
pub fn check_series(times: &[f64], name: &str, values: &[f64], range: [f64; 2]) -> Result<(), Invalid> {
    let mut invalid = Invalid::default();
    invalid.nest("/times", check_increasing(times));
    if values.len() != times.len() {
        invalid.add(format!("/{name}"), format!("has {} entries, and must have one for each time", values.len()));
    } else if let Some(at) = values.iter().position(|value| !(range[0]..=range[1]).contains(value)) {
        invalid.add(format!("/{name}/{at}"), format!("must be between {:?} and {:?}", range[0], range[1]));
    }
    invalid.into_result()
}
