//! Importance sampling, for a payoff that few paths reach. This pass reads its pattern off a pilot and not off the graph,
//! and rewrites the random numbers.
//!
//! Each path's leading Brownian motions take a drift of their own, which is normal with a standard deviation of τ at
//! the horizon. Over the drift, W(T)/√T then has the variance 1 + τ², and the likelihood ratio is
//! √(1 + τ²) exp(−½ τ² W²/(T (1 + τ²))). That is bounded, and reaches both tails at any distance, so no direction has to
//! be found. It is the same on every level, which keeps the telescoping sum. Rare jumps are made common apart: see
//! [`Setup::least_intensity`](crate::models::motion::Setup::least_intensity).
//!
//! A Sobol path knows its end first, and its drift is the multiple of that end which gives the same law. The weight is
//! then a function of one coordinate, and takes the payoff to zero at both ends of it. Sobol points converge far faster
//! on that than on a payoff that grows there (Ouyang, Wang and He 2024).

use std::ops::Range;

use crate::engine::draws::{Draws, Generator, Needs};
use crate::engine::grid::Grid;
use crate::estimators::group::Group;
use crate::estimators::pilot::Pilot;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::real::Real;
use crate::stop::Halt;

/// τ. Eight standard deviations are then reached by one path in 200, and ordinary paths weigh only √10 each.
const DRIFT_DEVIATION: f64 = 3.0;
/// Each further one more than doubles the weights' variance.
const MOST_DRIFTS: usize = 2;
/// The mean number of jumps that a path is given, if it has fewer.
pub const LEAST_JUMPS: f64 = 0.5;
/// Enough for a hundred paths to get that far.
pub const PILOT_BLOCKS: u64 = 512;
/// On fewer steps than this, smoothing spreads a jump over all paths, and no hit is as large as on a fine level.
pub const SHARP_STEPS: usize = 16;

struct Drift<R: Real> {
    drift: Row<R>,
    /// W/√T so far, and the share of the horizon that it covers.
    motion: Row<R>,
    share: f64,
}

pub struct Drifts<R: Real> {
    needs: Needs,
    drifts: Vec<Drift<R>>,
}

impl<R: Real> Drifts<R> {
    pub fn new(needs: Needs) -> Self {
        let drift = |_| Drift { drift: Row::default(), motion: Row::default(), share: 0.0 };
        Self { needs, drifts: (0..needs.layout.normals().min(MOST_DRIFTS)).map(drift).collect() }
    }

    pub fn start(&mut self, grid: &Grid, generator: &Generator<R>, noise: &mut Noise) {
        let horizon = grid.times[grid.times.len() - 1];
        for (normal, each) in self.drifts.iter_mut().enumerate() {
            match generator.end(normal) {
                Some((end, time)) => {
                    // This multiplies W(t) by √(1 + τ²t/T).
                    let stretch = (1.0 + DRIFT_DEVIATION * DRIFT_DEVIATION * time / horizon).sqrt();
                    let factor = R::of(DRIFT_DEVIATION / ((1.0 + stretch) * horizon.sqrt()));
                    vectorised!(each.drift = lanes!(i => end[i] * factor));
                }
                None => noise.normals(&mut each.drift),
            }
            (each.motion, each.share) = (Row::default(), 0.0);
        }
    }

    /// Adds the drifts to the normals of these steps.
    pub fn apply(&mut self, grid: &Grid, steps: Range<usize>, draws: &mut Draws<R>) {
        let horizon = grid.times[grid.times.len() - 1];
        for (normal, Drift { drift, motion, share }) in self.drifts.iter_mut().enumerate() {
            for step in steps.start..steps.end.min(self.needs.steps_drawn(normal, grid)) {
                let (own, z) = (
                    grid.step(step).length / horizon,
                    &mut draws.normals[(step - steps.start) * self.needs.layout.normals() + normal],
                );
                let [root, pull] = [own.sqrt(), DRIFT_DEVIATION * own.sqrt()].map(R::of);
                vectorised! {
                    *z = lanes!(i => drift[i].fma(pull, z[i]));
                    *motion = lanes!(i => z[i].fma(root, motion[i]));
                }
                *share += own;
            }
        }
    }

    /// The logarithm of the likelihood ratio.
    #[inline(always)]
    pub fn log_weight(&self) -> Row<R> {
        let mut sum = Row::<R>::default();
        for Drift { motion, share, .. } in &self.drifts {
            let variance = 1.0 + DRIFT_DEVIATION * DRIFT_DEVIATION * share;
            let (constant, factor) =
                (R::of(0.5 * libm::log(variance)), R::of(-0.5 * DRIFT_DEVIATION * DRIFT_DEVIATION / variance));
            sum = lanes!(i => (motion[i] * factor).fma(motion[i], sum[i] + constant));
        }
        sum
    }
}

/// The size of the largest weighted samples, as a share of the sampler's own scale, if a pilot sees enough of them. A
/// chance p of a hit h has the variance p h² and the kurtosis 1/p. A level that lacks dates, or steps over a cliff in
/// the volatility, cannot show how large a hit is.
pub fn hit_share(pilot: &mut Pilot, least_level: u8) -> Result<Option<f64>, Halt> {
    let group = Group::single(vec![pilot.evidence.axes[0].first_resolved.max(least_level)]);
    pilot.study_with(&group, PILOT_BLOCKS)?;
    let (evidence, moments) = (&pilot.evidence, pilot.evidence.moments(&group, 0));
    let hit = 2.0 * (moments.kurtosis() * moments.variance()).sqrt();
    Ok(evidence.is_trusted(&group, 0).then(|| (hit / evidence.scales[0]).min(1.0)))
}
