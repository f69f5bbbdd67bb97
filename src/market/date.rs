//! Calendar days, as people write them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use time::{Month, Weekday};
use utoipa::ToSchema;

/// Actual/365 Fixed.
const DAYS_A_YEAR: f64 = 365.0;
const ISO: &str = "write a date as year-month-day, such as 2027-03-15";

/// A calendar day, such as 2027-03-15.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String, example = "2027-03-15")]
pub struct Date(time::Date);

impl Date {
    /// Days / 365 from `today`.
    pub(crate) fn years_from(self, today: Self) -> f64 {
        f64::from(self.0.to_julian_day() - today.0.to_julian_day()) / DAYS_A_YEAR
    }

    /// The day nearest to `years` from this one.
    pub(crate) fn plus_years(self, years: f64) -> Self {
        self.plus_days((years * DAYS_A_YEAR).round() as i64)
    }

    pub(crate) fn plus_days(self, days: i64) -> Self {
        Self(self.0.saturating_add(time::Duration::days(days)))
    }

    /// The same day of a later month, or that month's last if it has no such day.
    pub(crate) fn plus_months(self, months: i64) -> Self {
        let count = i64::from(self.0.year()) * 12 + i64::from(u8::from(self.0.month())) - 1 + months;
        let (year, month) = ((count / 12) as i32, Month::January.nth_next((count % 12) as u8));
        let day = self.0.day().min(month.length(year));
        Self(time::Date::from_calendar_date(year, month, day).unwrap_or(time::Date::MAX))
    }

    pub(crate) fn is_weekend(self) -> bool {
        matches!(self.0.weekday(), Weekday::Saturday | Weekday::Sunday)
    }

    pub(crate) fn is_in_month_of(self, other: Self) -> bool {
        (self.0.year(), self.0.month()) == (other.0.year(), other.0.month())
    }
}

/// Reads a date whose order cannot be mistaken: the year comes first, or the month is a word.
impl FromStr for Date {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = without_midnight(text.trim())?;
        let is_separator = |letter: char| letter.is_whitespace() || "-/.,–‑".contains(letter);
        let parts: Vec<&str> = text.split(is_separator).filter(|part| !part.is_empty()).take(4).collect();
        let is_digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
        let [year, month, day] = match parts[..] {
            [packed] if packed.len() == 8 && is_digits(packed) => [&packed[..4], &packed[4..6], &packed[6..]],
            [year, month, day] if year.len() == 4 && is_digits(year) => [year, month, day],
            [day, month, year] if !is_digits(month) && month_named(month).is_some() => [year, month, day],
            [month, day, year] if month_named(month).is_some() => [year, month, day],
            [_, _, _] if parts.iter().all(|part| is_digits(part)) => {
                return Err(format!("is ambiguous, because the day or the month may come first; {ISO}"));
            }
            _ => return Err(format!("is not a date; {ISO}")),
        };
        let year = year.parse().ok().filter(|year| (1900..3000).contains(year));
        let year = year.ok_or("must have a year of four digits, from 1900 to 2999")?;
        let month = month_named(month).or_else(|| Month::try_from(month.parse::<u8>().ok()?).ok());
        let month = month.ok_or_else(|| format!("has no such month; {ISO}"))?;
        let day = ["st", "nd", "rd", "th"].iter().find_map(|ending| day.strip_suffix(ending)).unwrap_or(day);
        let date = day.parse().ok().and_then(|day| time::Date::from_calendar_date(year, month, day).ok());
        date.map(Self).ok_or_else(|| format!("has no such day: {month} {year} has {} days", month.length(year)))
    }
}

/// A timestamp of midnight stands for its day, in any zone. Any other time would be lost in a count of days.
fn without_midnight(text: &str) -> Result<&str, String> {
    let Some((before, after)) = text.split_once(':') else { return Ok(text) };
    let (day, hour) = before.rsplit_once(['T', 't', ' ']).ok_or_else(|| format!("is not a date; {ISO}"))?;
    let (rest, zone) = after.split_at(after.find(['Z', 'z', '+', '-']).unwrap_or(after.len()));
    let is_zone = zone.chars().skip(1).all(|letter| letter.is_ascii_digit() || letter == ':');
    if is_zone && hour.chars().chain(rest.trim_end().chars()).all(|letter| "0:.".contains(letter)) {
        Ok(day)
    } else {
        Err("has a time of day, but dates count in whole days; leave it out, or give years as a number".into())
    }
}

/// An English month from its first three letters or more.
fn month_named(word: &str) -> Option<Month> {
    let word = word.to_lowercase();
    let mut months = (0..12).map(|after| Month::January.nth_next(after));
    months.find(|month| word.len() >= 3 && month.to_string().to_lowercase().starts_with(&word))
}

impl fmt::Display for Date {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl TryFrom<String> for Date {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Date> for String {
    fn from(date: Date) -> Self {
        date.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unambiguous_spelling_is_the_same_day() {
        let spellings = "2026-3-5|20260305|5 Mar 2026|2026-03-05T00:00:00Z|2026/03/05| 05-MAR-2026 |March 5th, 2026\
            |2026-03-05 00:00:00|2026-03-05T00:00:00.000+01:00|2026.3.5|2026-Mar-05|5\u{a0}march\u{a0}2026";
        for spelling in spellings.split('|') {
            assert_eq!(spelling.parse::<Date>().map(String::from), Ok("2026-03-05".into()), "{spelling}");
        }
    }

    #[test]
    fn anything_else_is_refused_with_its_cause() {
        for (text, cause) in [
            ("05/03/2026", "ambiguous"),
            ("19.03.2027", "ambiguous"),
            ("26-03-05", "ambiguous"),
            ("2027-02-30", "February 2027 has 28 days"),
            ("2027-13-01", "no such month"),
            ("5 Mar 26", "four digits"),
            ("2026-03-05T16:30:00Z", "time of day"),
            ("tomorrow", "not a date"),
            ("é:", "not a date"),
            ("", "not a date"),
        ] {
            let message = text.parse::<Date>().unwrap_err();
            assert!(message.contains(cause), "{text} {message}");
        }
    }
}
