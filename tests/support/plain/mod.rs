//! A second pricer of scripts, which shares no code with the engine, and random scripts to compare the two on.
//!
//! A [`Case`] is drawn as a syntax tree and a market. The engine gets it as JSON, and the plain side interprets the tree.
//! To cover a new feature, give it a place in `market` or `script`, draw it in `draw`, and name it in `features`.

#![allow(dead_code, reason = "each binary uses its own part")]

pub mod calendar;
pub mod comparison;
pub mod detours;
pub mod draw;
pub mod features;
pub mod grid;
mod interpreter;
pub mod market;
mod paths;
pub mod report;
pub mod script;
pub mod simulator;
pub mod switches;

use std::collections::BTreeSet;

use serde_json::{Value, json};

use self::calendar::{Calendar, Day};
use self::market::Market;
use self::script::{Looks, Script};

type Random = rand::rngs::Xoshiro256PlusPlus;

/// A script, and the market that it is priced in.
pub struct Case {
    pub calendar: Calendar,
    pub market: Market,
    pub script: Script,
}

/// A value, and its root mean square error.
#[derive(Clone, Copy, Debug)]
pub struct Figure {
    pub value: f64,
    pub error: f64,
}

impl Case {
    pub fn request(&self) -> Value {
        let mut request = json!({
            "model": self.market.json(self.calendar),
            "product": self.script.json(&self.market, self.calendar),
        });
        if let Calendar::Dated(_) = self.calendar {
            request["valuation_date"] = self.calendar.json(0);
        }
        request
    }

    /// The time of the last event, in years.
    fn maturity(&self) -> f64 {
        self.calendar.years(self.script.last_day())
    }

    /// Today, and each day up to the last event on which something is fixed, paid out, looked at or run.
    fn days(&self) -> Vec<Day> {
        let mut days = BTreeSet::from([0]);
        for asset in &self.market.assets {
            days.extend(asset.history.iter().chain(&asset.dividends).map(|&(day, _)| day));
        }
        for monitor in &self.script.monitors {
            match &monitor.looks {
                Looks::On(schedule) => days.extend(&schedule.days),
                Looks::Between(from, until) => days.extend([from, until]),
            }
        }
        days.extend(self.script.events.iter().flat_map(|event| &event.schedule.days));
        days.range(..=self.script.last_day()).copied().collect()
    }
}
