//! The dates of a random contract.

use time::{Date, Duration, Month};

use super::super::calendar::{Calendar, Day, Form, Schedule};
use super::Dice;

pub struct Timeline {
    pub calendar: Calendar,
    /// The day on which the contract began, which is today or earlier.
    pub start: Day,
    /// The end of each period. The last is well after today.
    pub periods: Schedule,
    /// The start, those ends, and a day inside each period. Looks, windows and fixings take their days from these.
    pub days: Vec<Day>,
}

impl Timeline {
    pub fn draw(dice: &mut Dice, has_right: bool) -> Self {
        let count = dice.pick(if has_right { &[2, 3, 4, 6][..] } else { &[1, 2, 3, 4, 4, 6, 8] });
        let months = dice.pick(if count > 4 { &[1, 2, 3] } else { &[2, 3, 6] });
        let (period, is_dated) = (30 * months, dice.chance(0.3));
        // Some contracts that have begun have a date today.
        let start = match dice.below(10) {
            0 | 1 => -dice.whole(5, period * count / 2),
            2 => -period * (count / 2),
            _ => 0,
        };
        let (calendar, periods) = if is_dated {
            let new_year = Date::from_calendar_date(2027, Month::January, 1).unwrap();
            let calendar = Calendar::Dated(new_year + Duration::days(dice.whole(0, 730).into()));
            (calendar, rolled(dice, calendar, start, months, count))
        } else if start == 0 {
            (Calendar::Years, Schedule::even(count, period))
        } else {
            (Calendar::Years, Schedule::listed(&Vec::from_iter((1..=count).map(|k| start + k * period))))
        };
        let mut days = vec![start];
        for &end in &periods.days {
            days.extend([end - dice.whole(period / 3, period / 2), end]);
        }
        Self { calendar, start, periods, days }
    }

    pub fn maturity(&self) -> f64 {
        self.calendar.years(self.periods.last())
    }

    /// Looks every few days from today. They are many enough for an engine to treat them apart.
    pub fn frequent_looks(&self) -> Schedule {
        let (calendar, last) = (self.calendar, self.periods.last());
        if matches!(calendar, Calendar::Dated(_)) && last < 130 {
            let days = Vec::from_iter((1..=last).filter(|&day| calendar.is_business_day(day)));
            return Schedule { days, form: Form::Rolled { from: 0, until: last, every: "1d".into() } };
        }
        let period = (last / 45).max(1);
        Schedule::even(last / period, period)
    }
}

fn rolled(dice: &mut Dice, calendar: Calendar, from: Day, months: i32, count: i32) -> Schedule {
    let in_weeks = dice.chance(0.25);
    let every = if in_weeks { format!("{}w", 4 * months) } else { format!("{months}m") };
    let cycle = |k: i32| if in_weeks { from + 28 * months * k } else { calendar.months_after(from, months * k) };
    let days = Vec::from_iter((1..=count).map(|k| calendar.modified_following(cycle(k))));
    // A term sheet gives its last date either before or after it is rolled.
    let until = dice.pick(&[cycle(count), days[days.len() - 1]]);
    Schedule { days, form: if dice.chance(0.7) { Form::Rolled { from, until, every } } else { Form::Listed } }
}
