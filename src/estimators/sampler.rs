//! What a problem has to provide for the estimators to solve it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::group::Index;
use crate::numerics::lanes::Row;
use crate::numerics::noise::Noise;
use crate::stop::Halt;

/// One direction in which a sampler can be refined, and what theory says of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Axis {
    /// M: each level divides the step h by this.
    pub refinement: f64,
    /// The bias falls no faster than h to this power. The driver fits the true rate, and never assumes a better one.
    pub weak_order: f64,
    /// The variance of a level's difference falls no faster than h to this power.
    pub variance_order: f64,
    /// Whether the bias expands in powers of h^`weak_order`, as Richardson-Romberg extrapolation needs.
    pub has_expansion: bool,
    /// The level above which differences show the bias. Those below it miss part of the problem, and only cut variance.
    pub first_resolved: u8,
    /// Whether the levels from `first_resolved` on have no bias at all.
    pub exact: bool,
    pub max_level: u8,
}

/// Where the random numbers come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Sampling {
    Pseudo,
    Sobol,
}

/// How a kernel computes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    Double,
    /// Single precision and approximate random variables.
    Cheap,
    /// The law of `Double`, but from the very uniforms that `Cheap` uses.
    Reference,
}

/// A family of approximations to some expectations. Quantity 0 is the value, and any others are its sensitivities.
pub trait Sampler: Send + Sync {
    fn axes(&self) -> Vec<Axis>;

    /// For each quantity, how far one sample could plausibly lie from the rest. It bounds the error when the
    /// samples seen so far are nearly all alike, and is 0 only if nothing is random.
    fn scales(&self) -> Vec<f64>;

    /// Whether an event of any rarity may move a sample by its whole scale. Common variation cannot then show that none
    /// is missing.
    fn jumps(&self) -> bool {
        false
    }

    /// The chance that a sample meets the rarest event that is known to move it, however few samples have shown it.
    fn rarest_chance(&self) -> f64 {
        1.0
    }

    /// The factor in those scales that stands for a tail beyond the samples, which no jump of the payoff has.
    fn tail_factor(&self) -> f64 {
        1.0
    }

    /// Whether every level has about the same rare samples. The largest that the coarsest has seen then bound a
    /// difference's, however few they are.
    fn has_like_tails(&self) -> bool {
        false
    }

    /// How far a cheap sample could plausibly lie from its double-precision twin, as a share of that.
    fn correction_scale(&self) -> f64 {
        1.0
    }

    /// The quantity, if there is one, that is all that control variates and hedges take from the value. Its mean is zero.
    fn control_quantity(&self) -> Option<usize> {
        None
    }

    /// The blocks that take far longer than making a kernel does, however long one takes.
    fn fewest_blocks(&self) -> f64 {
        1.0
    }

    /// The cost of one sample of these resolutions together, in the sampler's own unit.
    fn cost(&self, resolutions: &[Index]) -> f64;

    /// The nominal nanoseconds for that sample. Plans use this figure and never the clock.
    fn nanos(&self, resolutions: &[Index], arithmetic: Arithmetic, sampling: Sampling) -> f64;

    /// Allocates what is needed to evaluate these resolutions, given finest first.
    ///
    /// A resolution must have the same expectation in every group that holds it.
    fn kernel(&self, resolutions: &[Index], arithmetic: Arithmetic) -> Box<dyn Kernel + '_>;
}

pub trait Kernel {
    /// The blocks that one call can evaluate: 1 or 2.
    fn capacity(&self) -> usize {
        1
    }

    /// Evaluates as many blocks as `out` has room for. Within each, quantity q at resolution r is row
    /// q × resolutions + r.
    ///
    /// A kernel whose block can take over a few milliseconds [heeds](crate::stop::heed) as it goes.
    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt>;
}

/// A sampler, with the text from which another process can build the same one.
#[derive(Clone)]
pub struct Source {
    pub sampler: Arc<dyn Sampler>,
    pub spec: Arc<str>,
}
