//! Calendar days, as people write them.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use time::format_description::{OwnedFormatItem, parse_owned};
use time::parsing::Parsed;
use time::{Month, Weekday};
use utoipa::ToSchema;

/// Actual/365 Fixed.
const DAYS_A_YEAR: f64 = 365.0;
const ISO: &str = "write a date as year-month-day, such as 2027-03-15";
const YEARS: &str = "must have a year of four digits, from 1900 to 2999";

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

    /// The same day of another month, or that month's last if it has no such day.
    pub(crate) fn plus_months(self, months: i64) -> Self {
        let count = i64::from(self.0.year()) * 12 + i64::from(u8::from(self.0.month())) - 1 + months;
        let (year, month) = (count.div_euclid(12) as i32, Month::January.nth_next(count.rem_euclid(12) as u8));
        let beyond = if months < 0 { time::Date::MIN } else { time::Date::MAX };
        Self(time::Date::from_calendar_date(year, month, self.0.day().min(month.length(year))).unwrap_or(beyond))
    }

    pub(crate) fn end_of_month(self) -> Self {
        self.plus_days((self.0.month().length(self.0.year()) - self.0.day()).into())
    }

    pub(crate) fn is_weekend(self) -> bool {
        matches!(self.0.weekday(), Weekday::Saturday | Weekday::Sunday)
    }

    pub(crate) fn year_month_day(self) -> (i32, u8, u8) {
        (self.0.year(), self.0.month().into(), self.0.day())
    }
}

/// Each order that cannot be mistaken, because the year comes first or the month is a word. A time of day may follow.
static LAYOUTS: LazyLock<[OwnedFormatItem; 4]> = LazyLock::new(|| {
    let gap = "[first [, ] [. ] [ - ] [-] [/] [.] [,] [ ]]";
    let day = "[day padding:none][optional [[first [st] [nd] [rd] [th]]]]";
    let word = "[first [[month repr:long case_sensitive:false]] [[month repr:short case_sensitive:false]]]";
    let zone = "[optional [ ]][first [z] [[offset_hour sign:mandatory][optional [[optional [:]][offset_minute]]]]]";
    let minutes = "[optional [:[minute][optional [:[second][optional [.[subsecond]]]]]]]";
    let clock = format!("[optional [[first [t] [ ]][hour padding:none]{minutes}[optional [{zone}]]]]");
    let dates = [
        "[year][month][day]".into(),
        format!("[year]{gap}[first [[month padding:none]] [{word}]]{gap}{day}"),
        format!("{day}{gap}{word}{gap}[year]"),
        format!("{word}{gap}{day}{gap}[year]"),
    ];
    dates.map(|date| parse_owned::<2>(&(date + &clock)).expect("the layout is well formed"))
});

impl FromStr for Date {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Word processors change spaces and hyphens, and September has two abbreviations.
        let text = Vec::from_iter(text.split_whitespace()).join(" ").to_lowercase().replace(['–', '‑'], "-");
        let text = text.replace("september", "sep").replace("sept", "sep");
        let read = |layout| {
            let mut parts = Parsed::new();
            parts.parse_item(text.as_bytes(), layout).ok()?.is_empty().then_some(parts)
        };
        let parts = LAYOUTS.iter().find_map(read).ok_or_else(|| why_unreadable(&text))?;
        // Midnight stands for its day, in any zone. Any other time would be lost in a count of days.
        let clock = [parts.hour_24(), parts.minute(), parts.second()].into_iter().flatten().map(u32::from);
        if clock.chain(parts.subsecond()).any(|part| part != 0) {
            return Err(
                "has a time of day, but dates count in whole days; leave it out, or give years as a number".into()
            );
        }
        let (Some(year @ 1900..3000), Some(month)) = (parts.year(), parts.month()) else { return Err(YEARS.into()) };
        let no_such_day = |_| format!("has no such day: {month} {year} has {} days", month.length(year));
        time::Date::try_from(parts).map(Self).map_err(no_such_day)
    }
}

/// The likeliest reason why a text fits no layout, from the lengths of its numbers.
fn why_unreadable(text: &str) -> String {
    let numbers = text.split(|letter: char| !letter.is_ascii_digit()).filter(|number| !number.is_empty());
    match (&Vec::from_iter(numbers.map(str::len))[..], text.contains(char::is_alphabetic)) {
        ([8] | [4, 1 | 2, 1 | 2], false) => format!("has no such month or day; {ISO}"),
        ([1 | 2, 1 | 2, _], false) => format!("is ambiguous, because the day or the month may come first; {ISO}"),
        ([1 | 2, 2], true) => YEARS.into(),
        _ => format!("is not a date; {ISO}"),
    }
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
            |2026-03-05T00|2026-03-05 0:00|2026-03-05T00:00-0500|2026–03–05|Mar. 5, 2026|20260305T00:00Z\
            |2026-03-05 00:00:00|2026-03-05T00:00:00.000+01:00|2026.3.5|2026-Mar-05|5\u{a0}march\u{a0}2026";
        for spelling in spellings.split('|') {
            assert_eq!(spelling.parse::<Date>().map(String::from), Ok("2026-03-05".into()), "{spelling}");
        }
        for spelling in ["5 Sept 2026", "5 September 2026", "5 sep 2026"] {
            assert_eq!(spelling.parse::<Date>().map(String::from), Ok("2026-09-05".into()), "{spelling}");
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
            ("2027-06-15T09", "time of day"),
            ("2027-06-15T00:00:00.5", "time of day"),
            ("2027-06-15x", "not a date"),
            ("1899-06-15", "from 1900"),
            ("tomorrow", "not a date"),
            ("é:", "not a date"),
            ("", "not a date"),
        ] {
            let message = text.parse::<Date>().unwrap_err();
            assert!(message.contains(cause), "{text} {message}");
        }
    }
}
