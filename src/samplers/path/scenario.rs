//! The versions of a problem that share one set of random numbers.

use std::sync::{Arc, OnceLock};

use super::PathSpec;
use super::greeks::Bump;
use super::grid::Grid;
use super::ladder::Ladder;
use crate::models::Model;
use crate::models::process::Input;
use crate::products::contract::Timeline;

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
    pub model: Model,
    pub spot: f64,
    pub discount: f64,
    pub timeline: Timeline,
    pub ladder: Ladder,
    grids: Arc<[OnceLock<Grid>]>,
    /// If its paths end this far above the unbumped ones, and so need not be walked.
    pub shift: Option<f64>,
    pub controls: usize,
    pub outputs: usize,
    pub shares: Vec<Share>,
}

impl Scenario {
    pub fn new(spec: &PathSpec, timeline: &Timeline, ladder: &Ladder, bump: Bump) -> Self {
        let model =
            if let Bump::Model(input, amount) = bump { spec.model.bumped(input, amount) } else { spec.model.clone() };
        let years = if let Bump::Time(years) = bump { years } else { 0.0 };
        let [spot, rate] =
            [Input::Spot, Input::Rate].map(|input| model.process().map_or(0.0, |process| process.input(input)));
        Self {
            bump,
            spot,
            discount: libm::exp(-rate * (spec.product.maturity() - years)),
            timeline: Timeline {
                horizon: if timeline.horizon > 0.0 { timeline.horizon - years } else { 0.0 },
                ..timeline.clone()
            },
            ladder: ladder.aged(years),
            grids: (0..=ladder.max_level()).map(|_| OnceLock::new()).collect(),
            shift: None,
            model,
            controls: 0,
            outputs: 1,
            shares: Vec::new(),
        }
    }

    /// This unbumped scenario with one input moved. `scales` says that the product reads only the final logarithm of a
    /// price that is proportional to the spot.
    pub fn bumped(&self, spec: &PathSpec, bump: Bump, scales: bool) -> Self {
        let mut scenario = Self::new(spec, &self.timeline, &self.ladder, bump);
        if let Bump::Model(input, amount) = bump {
            scenario.grids = self.grids.clone();
            scenario.shift = (scales && input == Input::Spot).then(|| libm::log1p(amount / self.spot));
        }
        scenario
    }

    pub fn grid(&self, level: u8) -> &Grid {
        self.grids[usize::from(level)].get_or_init(|| self.ladder.grid(level))
    }

    pub fn contribute(&mut self, quantity: usize, output: usize, weight: f64) {
        self.outputs = self.outputs.max(output + 1);
        let weighted = (output, weight * self.discount);
        match self.shares.iter_mut().find(|share| share.quantity == quantity) {
            Some(share) => share.outputs.push(weighted),
            None => self.shares.push(Share { quantity, outputs: vec![weighted], offset: None }),
        }
    }
}
