//! The coarsest level of a marked portfolio: its loss in a scenario with no inner path.
//!
//! Positions with a value function are read from that, and the rest together from a [`Regression`]. The finer levels measure and
//! remove what those miss, so nothing rests on their being right.

use std::collections::BTreeSet;

use nalgebra::DVector;
use serde::{Deserialize, Serialize};

use super::NestedSampler;
use super::inner::Inner;
use super::position::Simulated;
use super::regression::{Fitting, Regression};
use crate::numerics::lanes::{LANES, Row, lanes};
use crate::numerics::noise::Noise;
use crate::stop::{Halt, heed};

/// Quiet positions take this many times fewer inner samples than the rest, and have as many times less variance between them.
pub(super) const QUIETNESS: usize = 8;
/// The blocks of scenarios in which the positions with a mark are tried. Each has inner paths for about this nominal time, and at most
/// this many in a scenario: a value function misses a jump on only a few paths in a thousand.
const TRIAL_BLOCKS: usize = 4;
const TRIAL_NANOS: f64 = 1e6;
const MOST_TRIED: f64 = 16.0;
/// A regression takes at least this many blocks. It doubles them until its noise is this share of the loss's standard deviation, or
/// they have taken this nominal time.
const FEWEST_BLOCKS: usize = 8;
const NOISE_SHARE: f64 = 0.05;
const MOST_NANOS: f64 = 3e8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Marking {
    pub(super) regression: Option<Regression>,
    /// For each simulated position, whether its value function leaves it little noise for its cost.
    pub(super) is_quiet: Vec<bool>,
    /// The variance of an inner mean times its samples, and the most that one sample was seen to miss a position's mark by.
    pub variance: f64,
    pub largest_miss: f64,
    /// The mean square by which the regression misses.
    pub(super) miss: f64,
    /// The marked loss in some scenarios.
    pub(super) losses: Vec<f64>,
    /// The steps that it took.
    pub cost: f64,
}

/// What inner samples show of the positions with a mark.
struct Trials<'a> {
    positions: &'a [Simulated],
    /// For each position, the mean square by which one misses.
    noises: Vec<f64>,
    largest_miss: f64,
}

impl Trials<'_> {
    fn add(&mut self, inner: &mut Inner, noise: &mut Noise) -> Result<(), Halt> {
        for (at, position) in self.positions.iter().enumerate().filter(|(_, position)| position.has_mark()) {
            let paths =
                (TRIAL_NANOS / (path_nanos(position) * (TRIAL_BLOCKS * LANES) as f64)).clamp(1.0, MOST_TRIED) as usize;
            for _ in 0..paths {
                inner.sample_some(|own| own == at, noise)?;
                for miss in inner.losses[0].iter().zip(inner.mark_of(at).iter()).map(|(own, mark)| (own - mark).abs()) {
                    self.noises[at] += miss * miss / (paths * TRIAL_BLOCKS * LANES) as f64;
                    self.largest_miss = self.largest_miss.max(miss);
                }
            }
        }
        Ok(())
    }

    /// Which are quiet beside unmarked positions of this variance, and the [`Marking::variance`] of them all.
    fn quiet(&self, unmarked: f64) -> (Vec<bool>, f64) {
        let (mut places, whole) = (Vec::from_iter(0..self.noises.len()), unmarked + self.noises.iter().sum::<f64>());
        let noise_for_cost = |&at: &usize| self.noises[at] / path_nanos(&self.positions[at]);
        places.sort_by(|a, b| noise_for_cost(a).total_cmp(&noise_for_cost(b)));
        let (mut is_quiet, mut of_quiet) = (vec![false; places.len()], 0.0);
        for at in places.into_iter().filter(|&at| self.positions[at].has_mark()) {
            is_quiet[at] = (of_quiet + self.noises[at]) * QUIETNESS as f64 <= whole;
            of_quiet += if is_quiet[at] { self.noises[at] } else { 0.0 };
        }
        (is_quiet, whole + (QUIETNESS - 1) as f64 * of_quiet)
    }
}

fn path_nanos(position: &Simulated) -> f64 {
    position.step_nanos() * position.inner_steps.count().max(1) as f64
}

impl Marking {
    /// Surveys the portfolio of a sampler that has no marking yet. The same numbers serve every seed.
    pub fn new(sampler: &NestedSampler) -> Result<Self, Halt> {
        let positions = &sampler.portfolio().simulated;
        let (mut inner, mut noise) = (Inner::new(sampler, &[0]), Noise::sobol(u64::from_le_bytes(*b"marking "), 0));
        let unmarked = || positions.iter().filter(|each| !each.has_mark());
        let assets = Vec::from_iter(BTreeSet::from_iter(unmarked().flat_map(|each| &each.assets).copied()));
        let mut trials = Trials { positions, noises: vec![0.0; positions.len()], largest_miss: 0.0 };
        let ([steps, nanos], mut fitting, mut first_blocks) = (sampler.scenario_work(&[0]), None, Vec::new());
        for blocks in 1_usize.. {
            heed();
            inner.start(&mut noise)?;
            inner.select(&lanes!(i => i));
            let fitting = fitting.get_or_insert_with(|| Fitting::new(&assets, inner.scenarios(0)));
            let (terms, mut pair) = (fitting.terms(inner.scenarios(0)), [Row::default(); 2]);
            for own in &mut pair {
                *own = inner.sample_some(|at| !positions[at].has_mark(), &mut noise).map(|()| inner.losses[0])?;
            }
            fitting.add(&terms, &pair);
            if blocks <= TRIAL_BLOCKS {
                trials.add(&mut inner, &mut noise)?;
                first_blocks.push((DVector::from_column_slice(&inner.marked(0).0), terms));
            }
            noise.next_block();
            if blocks < if assets.is_empty() { TRIAL_BLOCKS } else { FEWEST_BLOCKS } || !blocks.is_power_of_two() {
                continue;
            }
            let ((regression, [of_unmarked, of_fit, miss]), scenarios) = (fitting.solve(), (blocks * LANES) as f64);
            let coefficients = DVector::from_column_slice(&regression.coefficients);
            let losses = Vec::from_iter(
                first_blocks.iter().flat_map(|(marked, terms)| Vec::from((marked + terms * &coefficients).data)),
            );
            let (spread, (is_quiet, variance)) =
                (DVector::from_column_slice(&losses).variance(), trials.quiet(of_unmarked));
            if !(spread + variance + miss).is_finite() {
                return Err(Halt::overflow());
            } else if of_fit <= NOISE_SHARE * NOISE_SHARE * spread || 2.0 * scenarios * nanos > MOST_NANOS {
                let (regression, largest_miss) = (Some(regression).filter(|_| !assets.is_empty()), trials.largest_miss);
                return Ok(Self {
                    regression,
                    is_quiet,
                    variance,
                    largest_miss,
                    miss,
                    losses,
                    cost: scenarios * steps,
                });
            }
        }
        unreachable!("its time runs out")
    }
}
