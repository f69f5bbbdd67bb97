//! Rules that give a list of times. A request's schedules are expanded as it is read.

use std::collections::BTreeSet;

use serde::Deserialize;
use utoipa::ToSchema;

use super::date::Date;
use super::time::{Maturity, Time, evenly_spaced};
use crate::invalid::Invalid;

/// The most times in one schedule.
pub const MAX_TIMES: usize = 100_000;

/// Up to 100,000 increasing times, as a list or by a rule. A job's `request` shows the list that a rule gave.
#[derive(Deserialize, ToSchema)]
#[serde(untagged)]
pub enum Schedule {
    #[schema(value_type = Vec<Time>)]
    Listed(Vec<f64>),
    Even(EvenSchedule),
    Rolled(RolledSchedule),
}

/// `end`/`count`, 2 `end`/`count`, … `end`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct EvenSchedule {
    /// The number of times.
    #[schema(minimum = 1, maximum = 100_000)]
    count: u32,
    /// The last time.
    #[schema(value_type = Maturity)]
    end: f64,
}

/// `from` + k × `every` for k = 1, 2, … up to `until`, moved to business days by modified following.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RolledSchedule {
    /// The start of the first period, which is not itself in the schedule.
    #[schema(value_type = Time)]
    from: f64,
    /// The last day that a period may end on, before it is moved.
    #[schema(value_type = Time)]
    until: f64,
    /// A whole number of business days, weeks, months or years: `1d`, `2w`, `3m`, `1y`.
    every: String,
    /// The days besides Saturdays and Sundays that are no business days.
    #[serde(default)]
    #[schema(max_items = 20_000)]
    holidays: Vec<Date>,
}

#[derive(Clone, Copy)]
enum Tenor {
    BusinessDays(usize),
    Days(i64),
    Months(i64),
}

impl Schedule {
    /// Whether it needs to know today's date.
    pub fn is_on_calendar(&self) -> bool {
        matches!(self, Self::Rolled(_))
    }

    /// A bound on the number of times, and on the work of finding them.
    pub fn most_times(&self) -> usize {
        match self {
            Self::Listed(times) => times.len(),
            Self::Even(rule) => rule.count as usize,
            Self::Rolled(rule) => {
                let days_apart = match rule.tenor() {
                    Some(Tenor::Days(days)) => days,
                    Some(Tenor::Months(months)) => 28 * months,
                    _ => 1,
                };
                ((rule.until - rule.from) * 365.0 / days_apart as f64).ceil() as usize
            }
        }
    }

    /// The times in years from `today`, without which a rule on the calendar gives none.
    pub fn times(self, today: Option<Date>) -> Result<Vec<f64>, Invalid> {
        match (self, today) {
            (Self::Listed(times), _) => Ok(times),
            (Self::Even(EvenSchedule { count, end }), _) => Ok(evenly_spaced(count, end)),
            (Self::Rolled(rule), Some(today)) => {
                Ok(rule.dates(today)?.into_iter().map(|date| date.years_from(today)).collect())
            }
            (Self::Rolled(_), None) => Ok(vec![]),
        }
    }
}

impl RolledSchedule {
    fn tenor(&self) -> Option<Tenor> {
        let text = self.every.trim().to_lowercase();
        let (count, unit) = text.split_at(text.find(|letter: char| !letter.is_ascii_digit())?);
        let count: u16 = count.parse().ok().filter(|&count| count > 0)?;
        match unit.trim_start().trim_end_matches('s') {
            "d" | "day" => Some(Tenor::BusinessDays(count.into())),
            "w" | "week" => Some(Tenor::Days(7 * i64::from(count))),
            "m" | "month" => Some(Tenor::Months(count.into())),
            "y" | "year" => Some(Tenor::Months(12 * i64::from(count))),
            _ => None,
        }
    }

    fn dates(&self, today: Date) -> Result<Vec<Date>, Invalid> {
        let tenor = self.tenor().ok_or_else(|| Invalid::at("/every", "must be like 1d, 2w, 3m or 1y"))?;
        let (from, until) = (today.plus_years(self.from), today.plus_years(self.until));
        let holidays: BTreeSet<Date> = self.holidays.iter().copied().collect();
        let is_open = |date: &Date| !date.is_weekend() && !holidays.contains(date);
        let modified_following = |date: Date| {
            let in_month = |step: i64| {
                (0..).map(|days| date.plus_days(step * days)).take_while(|day| day.is_in_month_of(date)).find(is_open)
            };
            in_month(1).or_else(|| in_month(-1))
        };
        let periods = |end: &dyn Fn(i64) -> Date| {
            (1..).map(end).take_while(|&date| date <= until).filter_map(modified_following).collect()
        };
        // The bounds on `from` and `until` keep this to 146,000 days.
        let mut dates: Vec<Date> = match tenor {
            Tenor::BusinessDays(count) => {
                let days = (1..).map(|days| from.plus_days(days)).take_while(|&date| date <= until);
                days.filter(is_open).skip(count - 1).step_by(count).collect()
            }
            Tenor::Days(days) => periods(&|period| from.plus_days(period * days)),
            Tenor::Months(months) => periods(&|period| from.plus_months(period * months)),
        };
        dates.dedup();
        match dates.len() {
            0 => Err(Invalid::at("/until", format!("is {until}, before the end of the first period from {from}"))),
            count if count > MAX_TIMES => {
                Err(Invalid::at("", format!("has {count} dates, and may have at most {MAX_TIMES}")))
            }
            _ => Ok(dates),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rolled(from: &str, until: &str, every: &str, holidays: &[&str]) -> String {
        let today: Date = from.parse().unwrap();
        let rule = RolledSchedule {
            from: 0.0,
            until: until.parse::<Date>().unwrap().years_from(today),
            every: every.into(),
            holidays: holidays.iter().map(|day| day.parse().unwrap()).collect(),
        };
        rule.dates(today)
            .unwrap()
            .into_iter()
            .map(|date| date.to_string()[5..].to_owned())
            .collect::<Vec<_>>()
            .join(" ")
    }

    #[test]
    fn month_ends_stay_in_their_month_and_do_not_drift() {
        // 31 May is the holiday, 31 July a Saturday and 31 October a Sunday.
        let expected = "04-30 05-28 06-30 07-30 08-31 09-30 10-29";
        assert_eq!(rolled("2027-03-31", "2027-10-31", "1m", &["2027-05-31"]), expected);
        assert_eq!(rolled("2024-02-29", "2028-03-01", "2 Years", &[]), "02-27 02-29");
    }

    #[test]
    fn days_are_business_days_and_weeks_roll_forwards() {
        assert_eq!(rolled("2027-03-24", "2027-04-01", "1d", &["2027-03-26"]), "03-25 03-29 03-30 03-31 04-01");
        assert_eq!(rolled("2027-03-24", "2027-04-01", "2d", &["2027-03-26"]), "03-29 03-31");
        assert_eq!(rolled("2027-03-12", "2027-04-02", "1w", &["2027-03-26"]), "03-19 03-29 04-02");
    }
}
