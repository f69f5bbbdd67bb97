//! An exercise policy, fitted by regression (Longstaff and Schwartz 2001), and the [`holder`] who follows it along a path.
//!
//! A value is discounted to today, and is that of the side that decides.

pub(super) mod basis;
pub(super) mod holder;
pub(super) mod least_squares;
pub(super) mod regressors;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::basis::Basis;

/// What a path sampler needs to know of a contract's right.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Exercise {
    /// Empty beside a grid, and else until they are fitted. By scenario, then by level. On given dates, one serves every level.
    pub policies: Vec<Vec<Arc<Policy>>>,
    /// Whether the gains of the policy's hedge are subtracted, as a control variate.
    pub hedges: bool,
    /// Whether a value function's martingale takes [`Turns`](crate::engine::value::turns::Turns).
    pub turns: bool,
    /// The share of a move in the price's tail that a value function's martingale may leave, once that has been measured.
    pub unhedged_share: Option<f64>,
    /// The most that the unbumped policy loses.
    pub gap: f64,
}

impl Exercise {
    pub fn policy(&self, scenario: usize, level: u8) -> &Arc<Policy> {
        let by_level = &self.policies[scenario];
        &by_level[usize::from(level).min(by_level.len() - 1)]
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Policy {
    /// Which of the right's rankings its regressors use.
    pub(super) ranking: Option<usize>,
    /// One for today, and then one for each offer.
    pub(super) stages: Vec<Stage>,
    /// Of [`Stage::deviation`] over all offers.
    pub(super) deviation: f64,
    /// With n inner paths, their noise raises the dual bound by about this over n: ½ Σ σ² ρ over the offers, where σ is
    /// that deviation and ρ is the density of the advantage at zero.
    pub(super) inner_bias: f64,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Stage {
    /// What taking the offer gains over going on. Without one, it was open on no training path and is never taken.
    pub(super) advantage: Option<Fit>,
    /// The units of each innovation to hold until the next stage.
    pub(super) hedge: Fit,
    /// The standard deviation of the hedged value of going on, near the exercise boundary.
    pub(super) deviation: f64,
}

/// Some functions of the regressors.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Fit {
    pub(super) basis: Basis,
    /// By function, then by term.
    pub(super) coefficients: Vec<f64>,
}
