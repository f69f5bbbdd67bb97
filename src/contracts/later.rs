//! A contract as a scenario finds it: with the terms that it has today, and some time on.
//!
//! Its times are then counted from the new today. What it looks at on the way is in the scenario's history, and what falls due
//! on the way is paid at once.

use std::cell::RefCell;

use super::contract::Dated;
use super::knock::Knocks;
use super::script::{MonitorKind, Script};
use super::today::Today;
use super::{Asian, Barrier, DoubleBarrier, Lookback, Product, Touch};
use crate::invalid::Invalid;
use crate::market::history::Passage;
use crate::market::time::{SAME_TIME, evenly_spaced};

/// A product's fields for when it looks at its asset.
struct Looks<'a> {
    count: &'a mut Option<u32>,
    times: &'a mut Option<Vec<f64>>,
    /// An average has none.
    start: Option<&'a mut Option<f64>>,
}

impl Product {
    fn looks(&mut self) -> Option<Looks<'_>> {
        match self {
            Self::Barrier(Barrier { observation_count: count, observation_times: times, start, .. })
            | Self::DoubleBarrier(DoubleBarrier {
                observation_count: count, observation_times: times, start, ..
            })
            | Self::Touch(Touch { observation_count: count, observation_times: times, start, .. })
            | Self::Lookback(Lookback { observation_count: count, observation_times: times, start, .. }) => {
                Some(Looks { count, times, start: Some(start) })
            }
            Self::Asian(Asian { observation_count: count, observation_times: times, .. }) => {
                Some(Looks { count, times, start: None })
            }
            _ => None,
        }
    }

    /// The same contract with nothing left to today's spots or to its maturity: its references and its dates are written out.
    pub(crate) fn pinned(&self, today: &Today) -> Self {
        let mut product = match self {
            Self::Script(script) => Self::Script(script.pinned(today)),
            Self::Autocallable(note) => Self::Script(note.script().pinned(today)),
            Self::Lookback(terms) => Self::Lookback(terms.pinned(&today.assets[0])),
            _ => self.clone(),
        };
        let maturity = self.maturity();
        if let Some(Looks { count, times, .. }) = product.looks().filter(|_| maturity > 0.0)
            && let Some(count) = count.take()
        {
            *times = Some(evenly_spaced(count, maturity));
        }
        product
    }

    /// Whether a [pinned](Self::pinned) contract watches a price continuously, and so may have seen today's spot.
    pub(crate) fn watches(&self) -> bool {
        match self {
            Self::Script(script) => script.monitors.values().any(|monitor| monitor.times.is_none()),
            _ => matches!(self.clone().looks(), Some(Looks { count: None, times: None, start: Some(_) })),
        }
    }

    /// Every time that it names, in no order.
    pub(crate) fn times(&self) -> Vec<f64> {
        let times = RefCell::new(Vec::new());
        self.retimed(&|time| {
            times.borrow_mut().push(time);
            time
        });
        times.into_inner()
    }

    /// A [pinned](Self::pinned) contract after a passage of time. `then` is the scenario's market.
    pub(crate) fn later(&self, passage: Passage, then: &Today) -> Result<Self, Invalid> {
        let (years, maturity, mut product) = (passage.years, self.maturity(), self.clone());
        match &mut product {
            Self::Script(script) => return Ok(Self::Script(later_script(script, passage))),
            Self::Compound(_) if maturity < years - SAME_TIME => {
                return Err(Invalid::at(
                    "/maturity",
                    "has passed by then, and nothing says whether the option was exercised",
                ));
            }
            Self::Compound(terms) => terms.underlying.maturity = passage.left_to(terms.underlying.maturity).max(0.0),
            Self::Asian(terms) => terms.see(then.assets[0].spot, years),
            Self::Lookback(terms) => terms.see(then.assets[0].spot),
            _ => {}
        }
        let mut product =
            product.retimed(&|time| passage.left_to(time).max(if time == maturity { 0.0 } else { f64::MIN }));
        if let Some(Looks { count: None, times: None, start: Some(start) }) = product.looks() {
            *start = Some(passage.start_of_watch(self.contract().starts().first().copied()));
        }
        let terms = match &product {
            Self::Barrier(barrier) => barrier.terms(),
            Self::DoubleBarrier(barrier) => barrier.terms(),
            Self::Touch(touch) => touch.terms(),
            _ => return Ok(product),
        };
        let paid = |rebate: f64| Self::Script(Script::of_lines(terms.asset, [(0.0, format!("pay {rebate}"))]));
        Ok(terms.rebate_since(passage.old_today(), &then.assets[0]).map(paid).unwrap_or(product))
    }
}

fn later_script(script: &Script, passage: Passage) -> Script {
    let mut later = script.clone();
    later.retime(&|time| passage.left_to(time));
    for (event, before) in later.events.iter_mut().zip(&script.events).filter(|_| passage.years > 0.0) {
        let paid_at = |&time: &f64| passage.left_to(time).max(if time < -SAME_TIME { f64::MIN } else { 0.0 });
        event.payment_times = Some(before.paid_at().iter().map(paid_at).collect());
        event.clock = Some(before.times.clone());
    }
    for (monitor, before) in later.monitors.values_mut().zip(script.monitors.values()) {
        // A price that is seen for no time adds nothing to an average.
        if monitor.times.is_none() && (passage.years > 0.0 || monitor.kind != MonitorKind::Average) {
            monitor.from = Some(passage.start_of_watch(before.from));
        }
    }
    later
}
