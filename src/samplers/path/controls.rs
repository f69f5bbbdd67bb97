//! Fitting the multiples of a payoff's control variates.
//!
//! The fit is a pilot of its own, so it is cached, and independent of the samples that it is applied to.

use nalgebra::{DMatrix, DVector};

use super::{PathSampler, PathSpec};
use crate::estimators::batch::Sampling;
use crate::estimators::group::{Group, Index};
use crate::estimators::moments::{bilinear, to_coordinates};
use crate::estimators::pilot::Pilot;
use crate::estimators::sampler::{Arithmetic, Axis, Kernel, Sampler};
use crate::estimators::stop::Halt;

/// The fit is made where a path has about this many steps: most of a multilevel run's variance is on such levels.
const FITTING_STEPS: usize = 8;
/// How much the variance of single samples counts beside that of the scrambles' means, each relative to its least.
const POINTWISE_WEIGHT: f64 = 0.25;

/// The payoff and its controls on one level. They pose as the resolutions of one group, whose covariance is kept.
pub struct ControlSampler {
    paths: PathSampler,
    level: Index,
}

impl ControlSampler {
    /// The spec exposes its controls, and has no Greeks.
    pub fn new(spec: PathSpec) -> Self {
        let paths = PathSampler::new(spec);
        let (axis, ladder) = (&paths.axes()[0], &paths.scenarios[0].ladder);
        let highest = if axis.exact { axis.first_resolved } else { axis.max_level };
        let level = (0..highest).find(|&level| ladder.step_count(level) >= FITTING_STEPS).unwrap_or(highest);
        Self { paths, level: vec![level] }
    }
}

impl Sampler for ControlSampler {
    /// The axis ends at the last control.
    fn axes(&self) -> Vec<Axis> {
        vec![Axis { max_level: self.paths.scenarios[0].controls as u8, ..self.paths.axes().remove(0) }]
    }

    fn scales(&self) -> Vec<f64> {
        vec![self.paths.scales()[0]]
    }

    fn cost(&self, _: &[Index]) -> f64 {
        self.paths.cost(std::slice::from_ref(&self.level))
    }

    fn nanos(&self, _: &[Index], arithmetic: Arithmetic, sampling: Sampling) -> f64 {
        self.paths.nanos(std::slice::from_ref(&self.level), arithmetic, sampling)
    }

    fn kernel(&self, _: &[Index], arithmetic: Arithmetic) -> Box<dyn Kernel + '_> {
        self.paths.kernel(std::slice::from_ref(&self.level), arithmetic)
    }
}

pub struct Fit {
    pub multiples: Vec<f64>,
    /// The variance of one sample of the payoff without controls.
    pub plain_variance: f64,
}

/// Regresses the payoff on its controls, from a pilot on a [`ControlSampler`].
///
/// Under Sobol sampling it is the scrambles' means that are regressed: the multiple that suits what the points leave
/// over is not the one that suits a single sample. But a control that the points integrate well hardly shows in those
/// means, and single samples keep its multiple from being wild.
pub fn fit(pilot: &mut Pilot) -> Result<Fit, Halt> {
    let count = usize::from(pilot.evidence.axes[0].max_level);
    let group = Group::chain(0, count as u8);
    pilot.study([group.clone()])?;
    let moments = pilot.evidence.moments(&group, 0);
    let output = |at: usize| {
        to_coordinates(&(0..=count).map(|other| f64::from(other == at)).collect::<Vec<_>>(), &group.signs())
    };
    let among_outputs = |coordinates: &[f64]| {
        DMatrix::from_fn(count + 1, count + 1, |a, b| bilinear(coordinates, &output(a), &output(b)))
    };
    let floor = 1e-24 * pilot.evidence.scales[0].powi(2);
    let (pointwise, effective) = (among_outputs(&moments.covariance()), among_outputs(&moments.effective_covariance()));
    let gain = regress(&effective, floor).1 / regress(&pointwise, floor).1;
    let (multiples, _) = regress(&(effective + &pointwise * (POINTWISE_WEIGHT * gain.min(1.0))), floor);
    Ok(Fit { multiples, plain_variance: pointwise[(0, 0)].max(0.0) })
}

/// The multiples of the later variables that best explain the first, and the variance that they leave.
fn regress(covariance: &DMatrix<f64>, floor: f64) -> (Vec<f64>, f64) {
    let count = covariance.nrows() - 1;
    // The ridge gives no weight to a control that never varied, or that repeats another.
    let ridge = |at: usize| 1e-9 * (covariance[(at, at)] + covariance[(0, 0)]) + floor;
    let among =
        DMatrix::from_fn(count, count, |a, b| covariance[(a + 1, b + 1)] + if a == b { ridge(a + 1) } else { 0.0 });
    let with_first = DVector::from_fn(count, |at, _| covariance[(at + 1, 0)]);
    let multiples = among.cholesky().map_or(DVector::zeros(count), |factors| factors.solve(&with_first));
    (multiples.iter().copied().collect(), (covariance[(0, 0)] - multiples.dot(&with_first)).max(ridge(0)))
}
