//! The outflow through a lognormal medium, by cell-centred finite volumes. Each level halves the cells' side.
//!
//! The problem and its levels are those of Cliffe, Giles, Scheichl and Teckentrup (2011).

mod coarse;
mod elimination;
mod expansion;
mod line;
mod mesh;
pub mod multigrid;
mod plane;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use serde::{Deserialize, Serialize};

use self::coarse::{CoarseKernel, Factors};
use self::expansion::Expansion;
use self::line::LineKernel;
use self::plane::{ModeGroup, PlaneKernel};
use crate::estimators::batch::Sampling;
use crate::estimators::group::Index;
use crate::estimators::sampler::{Arithmetic, Axis, Kernel, Sampler};
use crate::numerics::factors::weighted_sum;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::real::Real;

pub const COST_UNIT: &str = "one multiply-add in making the field, or solver work that takes as long";
/// The most cells a side, in 1D and in 2D.
const MAX_SIDES: [usize; 2] = [1 << 16, 1 << 10];
/// Grids with no more cells than this between them are sampled from their covariance.
const MAX_COARSE_CELLS: usize = 400;
/// Nor may modes × cells² exceed this, which keeps the summing of that covariance to tens of milliseconds.
const MAX_COVARIANCE_WORK: usize = 500_000_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DarcySpec {
    pub dimension: u32,
    pub variance: f64,
    pub correlation_length: f64,
    pub modes: u32,
    /// Whether a cell takes the average of log k over it, and not the value at its centre.
    pub averaged: bool,
    /// Whether the geometric mean of k is a control: see [`MeanShift`].
    pub controlled: bool,
}

pub struct DarcySampler {
    expansion: Expansion,
    groups: Vec<ModeGroup>,
    coarsest_side: usize,
    controlled: bool,
    /// The variance of the average of log k over the domain.
    average_variance: f64,
    mean_shift: MeanShift,
    factors: Memo<Vec<usize>, Factors>,
    tables: Memo<usize, Vec<f64>>,
}

impl DarcySampler {
    pub fn new(spec: &DarcySpec) -> Self {
        let expansion = Expansion::new(spec);
        let is_plane = expansion.is_plane;
        // In 2D, grids too coarse for the field all see white noise, and agree on a wrong value. In 1D they converge.
        let features = (1.25 / spec.correlation_length).min(expansion.waves.len() as f64);
        let coarsest_side = (features as usize).next_power_of_two().clamp(4, if is_plane { 256 } else { 64 });
        let average = expansion.average();
        Self {
            groups: if is_plane { plane::groups(&expansion) } else { vec![] },
            expansion,
            coarsest_side,
            controlled: spec.controlled,
            average_variance: average.iter().map(|loading| loading * loading).sum(),
            mean_shift: MeanShift::new(if spec.controlled { average } else { vec![] }),
            factors: Memo::default(),
            tables: Memo::default(),
        }
    }

    pub fn average_variance(&self) -> f64 {
        self.average_variance
    }

    /// The cells of the grid on a level.
    pub fn cells(&self, level: u8) -> usize {
        cells(&self.expansion, self.coarsest_side << level)
    }

    fn sides(&self, resolutions: &[Index]) -> Vec<usize> {
        resolutions.iter().map(|index| self.coarsest_side << index[0]).collect()
    }

    fn is_coarse(&self, resolutions: &[Index]) -> bool {
        let cells = self.total_cells(resolutions);
        cells <= MAX_COARSE_CELLS && self.expansion.modes.len() * cells * cells <= MAX_COVARIANCE_WORK
    }

    fn total_cells(&self, resolutions: &[Index]) -> usize {
        resolutions.iter().map(|index| self.cells(index[0])).sum()
    }
}

fn cells(expansion: &Expansion, side: usize) -> usize {
    if expansion.is_plane { side * side } else { side }
}

impl Sampler for DarcySampler {
    fn axes(&self) -> Vec<Axis> {
        vec![Axis {
            refinement: 2.0,
            weak_order: 2.0,
            variance_order: 4.0,
            // The rate changes as the grid comes to resolve the last mode.
            has_expansion: false,
            first_resolved: 0,
            exact: false,
            max_level: (MAX_SIDES[usize::from(self.expansion.is_plane)] / self.coarsest_side).ilog2() as u8,
        }]
    }

    fn scales(&self) -> Vec<f64> {
        vec![self.expansion.deviation.min(1.0) * libm::exp(0.5 * self.average_variance)]
    }

    fn cost(&self, resolutions: &[Index]) -> f64 {
        // What these take in multiply-adds: a normal, an exponential, and a cell of a multigrid solve.
        const NORMAL: f64 = 25.0;
        const EXPONENTIAL: f64 = 15.0;
        const MULTIGRID: f64 = 1100.0;
        let (cells, modes) = (self.total_cells(resolutions) as f64, self.expansion.modes.len() as f64);
        let sides = self.sides(resolutions).into_iter().map(|side| side as f64);
        let normals = if self.is_coarse(resolutions) { modes.min(cells) } else { modes };
        let rest = match (self.expansion.is_plane, self.is_coarse(resolutions)) {
            (false, _) => cells * normals,
            (true, true) => cells * normals + sides.map(|side| side * side * (side + 3.0) * (side + 3.0)).sum::<f64>(),
            (true, false) => modes * sides.sum::<f64>() + cells * (self.groups.len() as f64 + MULTIGRID),
        };
        NORMAL * normals + EXPONENTIAL * cells + rest
    }

    fn nanos(&self, resolutions: &[Index], _: Arithmetic, _: Sampling) -> f64 {
        self.cost(resolutions) * 0.06
    }

    fn kernel(&self, resolutions: &[Index], _: Arithmetic) -> Box<dyn Kernel + '_> {
        let (expansion, sides) = (&self.expansion, self.sides(resolutions));
        if self.is_coarse(resolutions) {
            let factors = self.factors.get(sides.clone(), || Factors::new(expansion, &sides, self.controlled));
            Box::new(CoarseKernel::new(expansion, &sides, factors))
        } else if expansion.is_plane {
            let tables = sides.iter().map(|&side| (side, self.tables.get(side, || expansion.table(side)))).collect();
            Box::new(PlaneKernel::new(expansion, tables, &self.groups, &self.mean_shift))
        } else {
            Box::new(LineKernel::new(expansion, &sides, &self.mean_shift))
        }
    }
}

/// A multiplicative control. The outflow is nearly proportional to the geometric mean of k, G = exp(s·ξ), and
/// E[outflow] = E[G] × E[outflow/G] if on the right the normals ξ have mean s. The ratio has light tails.
struct MeanShift {
    /// s, for the first normals. If it is empty there is no control.
    shifts: Vec<f64>,
    log_mean: f64,
}

impl MeanShift {
    fn new(shifts: Vec<f64>) -> Self {
        Self { log_mean: 0.5 * shifts.iter().map(|shift| shift * shift).sum::<f64>(), shifts }
    }

    /// Draws the shifted normals, and returns E[G]/G.
    fn draw(&self, noise: &mut Noise, normals: &mut [Row<f64>]) -> Row<f64> {
        normals.iter_mut().for_each(|normal| noise.normals(normal));
        vectorised! {
            for (normal, shift) in normals.iter_mut().zip(&self.shifts) {
                *normal = lanes!(i => normal[i] + shift);
            }
            let log_control = weighted_sum(&self.shifts, normals);
            lanes!(i => (self.log_mean - log_control[i]).exponential())
        }
    }
}

/// Set-up that is too slow to repeat for every batch. Threads wait only for the entry that they need.
struct Memo<K, V>(Mutex<BTreeMap<K, Arc<OnceLock<Arc<V>>>>>);

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Ord, V> Memo<K, V> {
    fn get(&self, key: K, make: impl FnOnce() -> V) -> Arc<V> {
        let entry = self.0.lock().unwrap_or_else(PoisonError::into_inner).entry(key).or_default().clone();
        entry.get_or_init(|| Arc::new(make())).clone()
    }
}
