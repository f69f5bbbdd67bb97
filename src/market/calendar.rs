//! Business days, and the conventions that move a date to one.

use std::collections::BTreeSet;

use fasti::calendars::{TARGET, uk, us};
use serde::Deserialize;
use utoipa::ToSchema;

use super::date::Date;
use crate::invalid::Invalid;

/// The furthest that a date is moved in search of a business day. It bounds the work that a list of holidays can make.
pub const LONGEST_CLOSURE_DAYS: i64 = 62;

/// A market's holidays: `target` for euro payments, `nyse` for the New York Stock Exchange, `sofr` for the days on which
/// that rate is not fixed, and `london` for the bank holidays of England.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum HolidayCalendar {
    Target,
    Nyse,
    Sofr,
    London,
}

/// One calendar, or a list of them whose holidays all count.
#[derive(Deserialize, ToSchema)]
#[serde(untagged)]
pub enum HolidayCalendars {
    One(HolidayCalendar),
    Several(Vec<HolidayCalendar>),
}

/// Where a date that is no business day goes. `modified_following` takes the next business day, or the one before if the
/// next is in another month.
#[derive(Clone, Copy, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Roll {
    #[default]
    ModifiedFollowing,
    Following,
    Preceding,
    None,
}

/// Mondays to Fridays, less some holidays. A fault is in `/calendar` or `/holidays`.
#[derive(Default)]
pub struct BusinessDays {
    calendars: BTreeSet<HolidayCalendar>,
    holidays: BTreeSet<Date>,
}

impl HolidayCalendar {
    fn is_open(self, date: Date) -> Result<bool, Invalid> {
        let rules = match self {
            Self::Target => TARGET,
            Self::Nyse => us::NYSE,
            Self::Sofr => us::SOFR,
            Self::London => uk::SETTLEMENT,
        };
        let (year, month, day) = date.year_month_day();
        // The crate lacks the bank holiday for the royal wedding of 2011.
        if (self, year, month, day) == (Self::London, 2011, 4, 29) {
            return Ok(false);
        }
        let known = fasti::Month::try_from_u8(month).and_then(|month| fasti::Date::from_ymd(year as u16, month, day));
        let unknown = |_| Invalid::at("/calendar", format!("has the holidays of 1901 to 2199, and {date} is needed"));
        known.map(|date| rules.is_business_day(date)).map_err(unknown)
    }
}

impl BusinessDays {
    pub fn new(calendars: Option<&HolidayCalendars>, holidays: &[Date]) -> Self {
        let calendars = match calendars {
            None => BTreeSet::new(),
            Some(HolidayCalendars::One(only)) => [*only].into(),
            Some(HolidayCalendars::Several(all)) => all.iter().copied().collect(),
        };
        Self { calendars, holidays: holidays.iter().copied().collect() }
    }

    pub fn contains(&self, date: Date) -> Result<bool, Invalid> {
        let is_open = !date.is_weekend() && !self.holidays.contains(&date);
        self.calendars.iter().try_fold(is_open, |is_open, calendar| Ok(is_open && calendar.is_open(date)?))
    }

    /// The first business day from `date` on, going forwards if `step` is 1 and backwards if it is −1.
    fn nearest(&self, date: Date, step: i64) -> Result<Date, Invalid> {
        for day in (0..=LONGEST_CLOSURE_DAYS).map(|days| date.plus_days(step * days)) {
            if self.contains(day)? {
                return Ok(day);
            }
        }
        Err(Invalid::at("/holidays", format!("leave no business day for {LONGEST_CLOSURE_DAYS} days from {date}")))
    }

    pub fn rolled(&self, date: Date, roll: Roll) -> Result<Date, Invalid> {
        match roll {
            Roll::None => Ok(date),
            Roll::Following => self.nearest(date, 1),
            Roll::Preceding => self.nearest(date, -1),
            Roll::ModifiedFollowing => match self.nearest(date, 1)? {
                next if next <= date.end_of_month() => Ok(next),
                _ => self.nearest(date, -1),
            },
        }
    }

    /// The business day that is `count` of them after `date`, which need not be one itself.
    pub fn after(&self, date: Date, count: u64) -> Result<Date, Invalid> {
        (0..count).try_fold(date, |date, _| self.nearest(date.plus_days(1), 1))
    }
}
