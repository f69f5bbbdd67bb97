//! Rules that give a list of times. A request's schedules are expanded as it is read.

use serde::{Deserialize, Deserializer, Serialize, de};
use utoipa::openapi::{ObjectBuilder, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use super::calendar::{BusinessDays, HolidayCalendars, LONGEST_CLOSURE_DAYS, Roll};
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

/// `from` + k × `every` for k = 1, 2, … up to `until`, moved to business days.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RolledSchedule {
    /// The start of the first period, which is not itself in the schedule.
    #[schema(value_type = Time)]
    from: f64,
    /// The end of the last period: a date of the cycle, before or after it is rolled. Any other date needs a `stub`,
    /// unless `every` is `1d`.
    #[schema(value_type = Time)]
    until: f64,
    /// A whole number of business days, weeks, months or years: `1d`, `2w`, `3m`, `1y`.
    every: String,
    /// Whose holidays are no business days. Saturdays and Sundays never are.
    calendar: Option<HolidayCalendars>,
    /// Further days that are no business days.
    #[serde(default)]
    #[schema(max_items = 20_000)]
    holidays: Vec<Date>,
    /// `modified_following` if left out.
    roll: Option<Roll>,
    /// If true, a cycle of months or years from a month's last business day stays on last business days.
    end_of_month: Option<bool>,
    stub: Option<Stub>,
}

/// What to do if `until` is off the cycle. `last` adds a short last period that ends on it. `first` runs the cycle back
/// from it, so that the first period is short. `none` ends on the last whole period.
#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Stub {
    Last,
    First,
    None,
}

/// The schema of a `payment_lag`. Reading a request turns one into `payment_times`, while its schedule still has a
/// calendar. So the type has no values, and serde by itself refuses the field as it does a date or a rule.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub enum PaymentLag {}

impl PartialSchema for PaymentLag {
    fn schema() -> RefOr<Schema> {
        let description = "Business days from each time to its payment, on the calendar of `times`. Listed times count \
            Mondays to Fridays. A job's `request` shows the `payment_times` that it gave.";
        let days = ObjectBuilder::new().schema_type(Type::Integer).minimum(Some(0)).maximum(Some(30));
        days.description(Some(description)).into()
    }
}

impl ToSchema for PaymentLag {}

impl<'de> Deserialize<'de> for PaymentLag {
    fn deserialize<D: Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
        Err(de::Error::custom(
            "payment_lag needs a calendar: read the request with Request::parse, or give payment_times",
        ))
    }
}

#[derive(Clone, Copy)]
enum Tenor {
    BusinessDays(usize),
    Days(i64),
    Months(i64),
}

/// A date of a cycle, before and after it is moved to a business day.
struct PeriodEnd {
    unrolled: Date,
    rolled: Date,
}

impl Schedule {
    /// Whether it needs to know today's date.
    pub fn is_on_calendar(&self) -> bool {
        matches!(self, Self::Rolled(_))
    }

    /// When its first period starts, which a list does not say.
    pub fn start(&self) -> Option<f64> {
        match self {
            Self::Listed(_) => None,
            Self::Even(_) => Some(0.0),
            Self::Rolled(rule) => Some(rule.from),
        }
    }

    pub fn business_days(&self) -> BusinessDays {
        match self {
            Self::Rolled(rule) => rule.business_days(),
            _ => BusinessDays::default(),
        }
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
    pub fn times(&self, today: Option<Date>) -> Result<Vec<f64>, Invalid> {
        match (self, today) {
            (Self::Listed(times), _) => Ok(times.clone()),
            (Self::Even(EvenSchedule { count, end }), _) => Ok(evenly_spaced(*count, *end)),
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

    fn business_days(&self) -> BusinessDays {
        BusinessDays::new(self.calendar.as_ref(), &self.holidays)
    }

    fn dates(&self, today: Date) -> Result<Vec<Date>, Invalid> {
        let tenor = self.tenor().ok_or_else(|| Invalid::at("/every", "must be like 1d, 2w, 3m or 1y"))?;
        let (from, until) = (today.plus_years(self.from), today.plus_years(self.until));
        let (days, roll) = (self.business_days(), self.roll.unwrap_or_default());
        let (counts_days, is_daily) =
            (matches!(tenor, Tenor::BusinessDays(_)), matches!(tenor, Tenor::BusinessDays(1)));
        if until <= from {
            return Err(Invalid::at("/until", format!("is {until}, and must be later than from, {from}")));
        } else if self.end_of_month == Some(true) && !matches!(tenor, Tenor::Months(_)) {
            return Err(Invalid::at("/end_of_month", "applies only if `every` is in months or years"));
        } else if counts_days && roll == Roll::None {
            return Err(Invalid::at("/roll", "cannot be `none`, because `every` counts business days; list the dates"));
        }
        let last = days.rolled(until, roll)?;
        let mut dates = Vec::new();
        if self.stub == Some(Stub::First) {
            // A first period that rolling closes up is no period.
            let start = from.max(days.rolled(from, roll)?);
            let cycle = self.cycle(tenor, &days, [until, from])?;
            dates.extend(cycle.iter().rev().map(|end| end.rolled).filter(|&date| date > start));
            dates.push(last);
        } else {
            let cycle = self.cycle(tenor, &days, [from, until])?;
            dates.extend(cycle.iter().map(|end| end.rolled));
            match (self.stub, dates.last()) {
                _ if cycle.last().is_some_and(|end| end.unrolled == until || end.rolled == until) => {}
                (Some(Stub::Last), _) => dates.push(last),
                (None, Some(whole)) if !is_daily => {
                    let detail = format!(
                        "is required, because until, {until}, is off the cycle, whose last whole period ends on {whole}: \
                         `last` adds a short period after that, `first` runs the cycle back from until, and `none` ends there"
                    );
                    return Err(Invalid::at("/stub", detail));
                }
                _ => {}
            }
        }
        dates.retain(|&date| date > from);
        dates.dedup();
        match dates.len() {
            0 if self.stub.is_none() && !is_daily => Err(Invalid::at(
                "/until",
                format!("is {until}, before the end of the first period from {from}; for one short period give a stub"),
            )),
            0 => Err(Invalid::at("/until", format!("is {until}, before the end of the first period from {from}"))),
            count if count > MAX_TIMES => {
                Err(Invalid::at("", format!("has {count} dates, and may have at most {MAX_TIMES}")))
            }
            _ => Ok(dates),
        }
    }

    /// The ends of the whole periods from `anchor` as far as `limit`, which may be earlier or later. The bounds on a time
    /// keep this to 146,000 days.
    fn cycle(&self, tenor: Tenor, days: &BusinessDays, [anchor, limit]: [Date; 2]) -> Result<Vec<PeriodEnd>, Invalid> {
        let (step, roll) = (if anchor < limit { 1 } else { -1 }, self.roll.unwrap_or_default());
        let is_within = |date: &Date| (anchor.min(limit)..=anchor.max(limit)).contains(date);
        let keeps_month_ends =
            self.end_of_month == Some(true) && anchor >= days.rolled(anchor.end_of_month(), Roll::Preceding)?;
        let roll = if keeps_month_ends && roll != Roll::None { Roll::Preceding } else { roll };
        let unrolled = |period: i64| match tenor {
            Tenor::BusinessDays(_) => anchor.plus_days(step * period),
            Tenor::Days(length) => anchor.plus_days(step * period * length),
            Tenor::Months(length) if keeps_month_ends => anchor.plus_months(step * period * length).end_of_month(),
            Tenor::Months(length) => anchor.plus_months(step * period * length),
        };
        let mut ends = Vec::new();
        if let Tenor::BusinessDays(count) = tenor {
            for day in (1..).map(unrolled).take_while(is_within) {
                ends.extend(days.contains(day)?.then_some(PeriodEnd { unrolled: day, rolled: day }));
            }
            return Ok(ends.into_iter().skip(count - 1).step_by(count).collect());
        }
        for day in (1..).map(unrolled).take_while(is_within) {
            ends.push(PeriodEnd { unrolled: day, rolled: days.rolled(day, roll)? });
        }
        // The next date of the cycle may roll back onto the limit. A far one cannot, and may be past the calendar's years.
        let next = unrolled(ends.len() as i64 + 1);
        let is_near = (limit.plus_days(-LONGEST_CLOSURE_DAYS)..=limit.plus_days(LONGEST_CLOSURE_DAYS)).contains(&next);
        if is_near && days.rolled(next, roll)? == limit {
            ends.push(PeriodEnd { unrolled: next, rolled: limit });
        }
        Ok(ends)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rolled(from: &str, until: &str, every: &str, holidays: &[&str]) -> String {
        let today: Date = from.parse().unwrap();
        let until = until.parse::<Date>().unwrap().years_from(today);
        let rule = serde_json::json!({"from": 0, "until": until, "every": every, "holidays": holidays});
        let dates = RolledSchedule::deserialize(rule).unwrap().dates(today).unwrap();
        Vec::from_iter(dates.into_iter().map(|date| date.to_string()[5..].to_owned())).join(" ")
    }

    #[test]
    fn month_ends_stay_in_their_month_and_do_not_drift() {
        // 31 May is the holiday, 31 July a Saturday and 31 October a Sunday.
        let expected = "04-30 05-28 06-30 07-30 08-31 09-30 10-29";
        assert_eq!(rolled("2027-03-31", "2027-10-31", "1m", &["2027-05-31"]), expected);
        assert_eq!(rolled("2024-02-29", "2028-02-29", "2 Years", &[]), "02-27 02-29");
    }

    #[test]
    fn days_are_business_days_and_weeks_roll_forwards() {
        assert_eq!(rolled("2027-03-24", "2027-04-01", "1d", &["2027-03-26"]), "03-25 03-29 03-30 03-31 04-01");
        assert_eq!(rolled("2027-03-24", "2027-03-31", "2d", &["2027-03-26"]), "03-29 03-31");
        assert_eq!(rolled("2027-03-12", "2027-04-02", "1w", &["2027-03-26"]), "03-19 03-29 04-02");
    }
}
