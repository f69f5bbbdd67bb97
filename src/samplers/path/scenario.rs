//! The versions of a problem that share one set of random numbers.

use std::sync::{Arc, OnceLock};

use super::PathSpec;
use super::greeks::Bump;
use super::grid::Grid;
use super::hierarchy::Hierarchy;
use super::trade::Trade;
use crate::models::asset::AssetProcess;
use crate::models::parameters::Input;
use crate::observers::looks::Looks;

/// What one scenario adds to one quantity.
pub struct Share {
    pub quantity: usize,
    /// Each of the scenario's outputs that goes into it, and its weight.
    pub outputs: Vec<(usize, f64)>,
    /// In the first share of a quantity, the constant that they are all added to.
    pub offset: Option<f64>,
}

/// One level's grid, and what each observation makes of it.
pub struct Level {
    pub grid: Grid,
    pub looks: Vec<Looks>,
}

/// The problem as it is, or with one input moved.
pub struct Scenario {
    pub bump: Bump,
    pub trade: Trade,
    /// For each payment.
    pub discounts: Vec<f64>,
    pub hierarchy: Hierarchy,
    levels: Arc<[OnceLock<Level>]>,
    /// If each asset's logarithm ends this far above the unbumped one, so that its paths need not be walked.
    pub shifts: Option<Vec<f64>>,
    /// The control variates that its payoff writes, and their means if they are not those of the spec.
    pub controls: usize,
    pub control_means: Option<Vec<f64>>,
    /// The rows that its payoff writes.
    pub outputs: usize,
    pub shares: Vec<Share>,
    /// Its own factors, if its correlation is not the unbumped one.
    pub factors: OnceLock<Option<Vec<Vec<f64>>>>,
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
            shifts: None,
            controls: 0,
            control_means: None,
            outputs: discounts.len(),
            shares: Vec::new(),
            factors: OnceLock::new(),
            discounts,
            trade,
        }
    }

    pub fn new(trade: Trade, hierarchy: &Hierarchy, controls: usize) -> Self {
        Self { controls, ..Self::aged(trade, hierarchy, Bump::Nothing, 0.0) }
    }

    /// This unbumped scenario with one input moved. `scales` says that the product reads only the final logarithms of
    /// prices that are proportional to their spots.
    pub fn bumped(&self, spec: &PathSpec, bump: Bump, scales: bool) -> Self {
        let bumped = match bump {
            Bump::Nothing => return Self::aged(self.trade.clone(), &self.hierarchy, bump, 0.0),
            Bump::Time(years) => return Self::aged(self.trade.clone(), &self.hierarchy, bump, years),
            Bump::Model(..) | Bump::Number(..) => spec.case.bumped(bump),
        };
        let (trade, means) =
            (bumped.trade.clone(), if self.controls > 0 { bumped.control_means(&spec.case.product) } else { &[] });
        let assets = trade.process.assets.iter().zip(&self.trade.process.assets);
        let growth = |asset: &AssetProcess| asset.growth.integral(trade.horizon());
        let shift = |(bumped, asset): (&AssetProcess, &AssetProcess)| {
            libm::log1p((bumped.spot - asset.spot) / asset.spot) + (growth(bumped) - growth(asset))
        };
        let shifts = assets.map(shift).collect();
        Self {
            levels: self.levels.clone(),
            controls: if means.len() >= self.controls { self.controls } else { 0 },
            control_means: Some(means.into()),
            shifts: (scales && matches!(bump, Bump::Model(Input::Spot(_) | Input::Rate, _))).then_some(shifts),
            ..Self::aged(trade, &self.hierarchy, bump, 0.0)
        }
    }

    pub fn level(&self, level: u8) -> &Level {
        self.levels[usize::from(level)].get_or_init(|| {
            let grid = self.hierarchy.grid(level);
            let observations = self.trade.profile.timeline.observations.iter();
            Level { looks: observations.map(|each| Looks::new(&each.watch, &grid.times, grid.parts)).collect(), grid }
        })
    }

    /// Adds `weight` times the value of all the payments to a quantity.
    pub fn contribute_value(&mut self, quantity: usize, weight: f64) {
        (0..self.discounts.len())
            .for_each(|payment| self.contribute(quantity, payment, weight * self.discounts[payment]));
    }

    /// The same for the output at this place after the payments, which is paid with the first.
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
