//! Days, dates and schedules. Every time of a contract is a whole day, so that equal times are equal exactly.

use serde_json::{Value, json};
use time::{Date, Duration, Weekday};

/// Days from today.
pub type Day = i32;

#[derive(Clone, Copy)]
pub enum Calendar {
    /// Times are written as years, of 360 days.
    Years,
    /// Times are written as dates, and this is today's. The only holidays are weekends.
    Dated(Date),
}

#[derive(Clone)]
pub struct Schedule {
    pub days: Vec<Day>,
    pub form: Form,
}

/// How a schedule is written.
#[derive(Clone)]
pub enum Form {
    Listed,
    Even,
    Rolled { from: Day, until: Day, every: String },
}

impl Calendar {
    pub fn years(self, day: Day) -> f64 {
        f64::from(day) / if let Self::Years = self { 360.0 } else { 365.0 }
    }

    pub fn json(self, day: Day) -> Value {
        match self {
            Self::Years => json!(self.years(day)),
            Self::Dated(_) => json!(self.date(day).to_string()),
        }
    }

    pub fn list(self, days: impl IntoIterator<Item = Day>) -> Value {
        days.into_iter().map(|day| self.json(day)).collect()
    }

    fn date(self, day: Day) -> Date {
        let Self::Dated(today) = self else { panic!("a calendar of years has no dates") };
        today + Duration::days(day.into())
    }

    pub fn is_business_day(self, day: Day) -> bool {
        !matches!(self.date(day).weekday(), Weekday::Saturday | Weekday::Sunday)
    }

    pub fn business_days_after(self, day: Day, count: usize) -> Day {
        (day + 1..).filter(|&later| self.is_business_day(later)).take(count).last().unwrap_or(day)
    }

    pub fn modified_following(self, day: Day) -> Day {
        let month = self.date(day).month();
        let serves = |&other: &Day| self.is_business_day(other) && self.date(other).month() == month;
        (day..day + 3).chain((day - 3..day).rev()).find(serves).unwrap()
    }

    /// The same day of a later month, or that month's last.
    pub fn months_after(self, day: Day, months: i32) -> Day {
        let date = self.date(day);
        let year = date.year() + (i32::from(u8::from(date.month())) - 1 + months) / 12;
        let month = date.month().nth_next((months % 12) as u8);
        let later = Date::from_calendar_date(year, month, date.day().min(month.length(year))).unwrap();
        day + (later - date).whole_days() as Day
    }
}

impl Schedule {
    pub fn listed(days: &[Day]) -> Self {
        Self { days: days.to_vec(), form: Form::Listed }
    }

    pub fn even(count: i32, period: Day) -> Self {
        Self { days: (1..=count).map(|k| k * period).collect(), form: Form::Even }
    }

    pub fn last(&self) -> Day {
        self.days[self.days.len() - 1]
    }

    pub fn json(&self, calendar: Calendar) -> Value {
        match &self.form {
            Form::Listed => calendar.list(self.days.iter().copied()),
            Form::Even => json!({"count": self.days.len(), "end": calendar.json(self.last())}),
            Form::Rolled { from, until, every } => {
                json!({"from": calendar.json(*from), "until": calendar.json(*until), "every": every})
            }
        }
    }
}
