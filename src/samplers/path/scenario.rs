//! The versions of a problem that share one set of random numbers.

use std::sync::{Arc, OnceLock};

use super::PathSpec;
use super::greeks::Bump;
use super::hierarchy::Hierarchy;
use super::tilt::Tilt;
use super::trade::Trade;
use crate::engine::walker::Timetable;
use crate::stop::heed;

/// What one scenario adds to one quantity.
pub struct Share {
    pub quantity: usize,
    /// Each of the scenario's outputs that goes into it, and its weight.
    pub outputs: Vec<(usize, f64)>,
    /// In the first share of a quantity, the constant that they are all added to.
    pub offset: Option<f64>,
}

/// The problem as it is, or with one input moved.
pub struct Scenario {
    pub bump: Bump,
    pub trade: Trade,
    /// For each payment.
    pub discounts: Vec<f64>,
    pub hierarchy: Hierarchy,
    levels: Arc<[OnceLock<Timetable>]>,
    /// The control variates that its payoff writes, and their means if they are not those of the spec.
    pub controls: usize,
    pub control_means: Option<Vec<f64>>,
    /// The rows that its payoff writes.
    pub outputs: usize,
    pub shares: Vec<Share>,
    /// Its own factors, if its correlation is not the unbumped one.
    pub factors: OnceLock<Option<Vec<Vec<f64>>>>,
    /// With the part of its first payment that the weight leaves alone.
    pub tilt: Option<(Tilt, f64)>,
}

impl Scenario {
    /// The trade as it will be `years` from today, on a hierarchy that is of today.
    fn aged(mut trade: Trade, hierarchy: &Hierarchy, bump: Bump, years: f64) -> Self {
        if years != 0.0 {
            trade.process.age(years);
            trade.profile.age(years);
        }
        let discount = |&time: &f64| if time > 0.0 { trade.process.discount(time - years) } else { 1.0 };
        let discounts: Vec<f64> = trade.profile.timeline.payments.iter().map(discount).collect();
        Self {
            bump,
            hierarchy: hierarchy.aged(years),
            levels: (0..=hierarchy.max_level()).map(|_| OnceLock::new()).collect(),
            controls: 0,
            control_means: None,
            outputs: discounts.len(),
            shares: Vec::new(),
            factors: OnceLock::new(),
            tilt: None,
            discounts,
            trade,
        }
    }

    pub fn new(trade: Trade, hierarchy: &Hierarchy, controls: usize) -> Self {
        Self { controls, ..Self::aged(trade, hierarchy, Bump::Nothing, 0.0) }
    }

    /// This unbumped scenario with one input moved.
    pub fn bumped(&self, spec: &PathSpec, bump: Bump) -> Self {
        heed();
        let bumped = spec.case.bumped(bump);
        if let Bump::Time(years) = bump {
            return Self::aged(Trade::clone(&bumped), &self.hierarchy, bump, years);
        }
        let (trade, means) = (Trade::clone(&bumped), if self.controls > 0 { bumped.control_means() } else { &[] });
        let watches =
            |trade: &Trade| Vec::from_iter(trade.profile.timeline.observations.iter().map(|each| each.watch.clone()));
        let levels = if watches(&trade) == watches(&self.trade) {
            self.levels.clone()
        } else {
            self.levels.iter().map(|_| OnceLock::new()).collect()
        };
        Self {
            levels,
            controls: if means.len() >= self.controls { self.controls } else { 0 },
            control_means: Some(means.into()),
            ..Self::aged(trade, &self.hierarchy, bump, 0.0)
        }
    }

    pub fn level(&self, level: u8) -> &Timetable {
        let observations = &self.trade.profile.timeline.observations;
        self.levels[usize::from(level)].get_or_init(|| Timetable::new(self.hierarchy.grid(level), observations))
    }

    /// Adds `weight` times the output at this place after the payments, which is paid with the first, to a quantity.
    pub fn contribute_further(&mut self, quantity: usize, place: usize, weight: f64) {
        self.contribute(quantity, self.discounts.len() + place, weight * self.discounts[0]);
    }

    pub fn contribute(&mut self, quantity: usize, output: usize, weight: f64) {
        self.outputs = self.outputs.max(output + 1);
        match self.shares.last_mut().filter(|share| share.quantity == quantity) {
            Some(share) => share.outputs.push((output, weight)),
            None => self.shares.push(Share { quantity, outputs: vec![(output, weight)], offset: None }),
        }
    }
}
