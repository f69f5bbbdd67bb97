//! Fitting the multiples of a payoff's control variates.
//!
//! The fit is a pilot of its own, so it is cached, and independent of the samples that it is applied to.

use nalgebra::{DMatrix, DVector};

use super::harmonic_kernel::{self, HarmonicKernel, OUTPUTS, PROBES};
use super::{PathSampler, PathSpec};
use crate::engine::passes::harmonics::Harmonics;
use crate::engine::smoothing::Smoothing;
use crate::estimators::batch::Sampling;
use crate::estimators::group::{Group, Index};
use crate::estimators::moments::to_coordinates;
use crate::estimators::pilot::Pilot;
use crate::estimators::sampler::{Arithmetic, Axis, Kernel, Sampler};
use crate::numerics::lanes::Row;
use crate::stop::Halt;

/// The fit is made where a path has about this many steps: most of a multilevel run's variance is on such levels.
const FITTING_STEPS: usize = 8;
/// How much the variance of single samples counts beside that of the scrambles' means, each relative to its least.
const POINTWISE_WEIGHT: f64 = 0.25;

/// About 60 paths for each harmonic.
const HARMONIC_BLOCKS: u64 = 32;
/// Low harmonics are nearly collinear. This share of the amplitude, as a ridge, keeps their multiples from growing to
/// where rounding would show in a Greek.
const LEAST_RESIDUAL: f64 = 3e-5;

/// The payoff and its controls on one level. Its axis counts those outputs, so that a group that chains them all keeps
/// their covariance. With harmonics, the outputs are those of a [`HarmonicKernel`].
pub struct ControlSampler {
    paths: PathSampler,
    harmonics: Option<Harmonics>,
    level: [Index; 1],
}

impl ControlSampler {
    /// The spec exposes its controls, and has no Greeks.
    pub fn new(spec: PathSpec) -> Self {
        let harmonics = spec.harmonics();
        let paths = if harmonics.is_some() { harmonic_kernel::paths(spec) } else { PathSampler::new(spec) };
        // Harmonics have to match the payoff on the model's own paths, and not only on a coarse scheme's.
        let steps = harmonics.map_or(0, |harmonics| 2 * harmonics.fewest_steps() as usize).max(FITTING_STEPS);
        let axis = &paths.axes()[0];
        let highest = if axis.exact { axis.first_resolved } else { axis.max_level };
        let level = (0..highest).find(|&level| paths.hierarchy().step_count(level) >= steps).unwrap_or(highest);
        Self { paths, harmonics, level: [vec![level]] }
    }
}

impl Sampler for ControlSampler {
    fn axes(&self) -> Vec<Axis> {
        let last = self.harmonics.map_or(self.paths.scenarios[0].controls, |_| OUTPUTS - 1);
        vec![Axis { max_level: last as u8, ..self.paths.axes().remove(0) }]
    }

    fn scales(&self) -> Vec<f64> {
        self.harmonics.map_or_else(|| self.paths.scales()[..1].into(), |harmonics| vec![harmonics.amplitude(); 2])
    }

    fn cost(&self, _: &[Index]) -> f64 {
        self.paths.cost(&self.level)
    }

    /// Harmonics are so many that most of the time goes on their products.
    fn nanos(&self, _: &[Index], arithmetic: Arithmetic, sampling: Sampling) -> f64 {
        self.paths.nanos(&self.level, arithmetic, sampling)
            + self.harmonics.map_or(0.0, |_| 0.25 * (OUTPUTS * OUTPUTS) as f64)
    }

    fn kernel(&self, _: &[Index], arithmetic: Arithmetic) -> Box<dyn Kernel + '_> {
        let paths = self.paths.kernel(&self.level, arithmetic);
        let Some(harmonics) = self.harmonics else { return paths };
        Box::new(HarmonicKernel { paths, harmonics, probed: vec![Row::default(); OUTPUTS - 1] })
    }
}

pub struct Fit {
    pub multiples: Vec<f64>,
    /// The variance of one sample of the payoff without controls.
    pub plain_variance: f64,
}

/// The controls that a regression can use. If the price's tail `is_heavy`, no sample can show how it varies, and only
/// harmonics are safe. They cost too much to fit for each trade of a book, so only one that `is_alone` takes them.
pub fn count(spec: &PathSpec, is_heavy: bool, is_alone: bool, takes_bridged: bool) -> usize {
    let profile = &spec.case.trade().profile;
    let has_harmonics = is_alone && spec.takes_harmonics;
    let known =
        if (has_harmonics || !is_heavy) && spec.case.sizes().random { spec.case.control_means().len() } else { 0 };
    match profile.timeline.bridged_control() {
        Some(place) if !takes_bridged => known.min(place),
        _ if profile.harmonics().is_some() && !has_harmonics => known.min(1),
        _ => known,
    }
}

/// Whether the control under a continuous barrier can be simulated and fitted.
pub fn can_bridge(spec: &PathSpec) -> bool {
    PathSampler::new(PathSpec { greeks: None, ..spec.clone() }).integral == Some(Smoothing::Direction)
}

/// The covariance of one sample's outputs, from that of a chain's coordinates.
fn among_outputs(coordinates: Vec<f64>, chain: &Group) -> DMatrix<f64> {
    let signs = chain.signs();
    let output =
        |at: usize| to_coordinates(&Vec::from_iter((0..signs.len()).map(|other| f64::from(other == at))), &signs);
    let outputs = DMatrix::from_iterator(signs.len(), signs.len(), (0..signs.len()).flat_map(output));
    outputs.transpose() * DMatrix::from_vec(signs.len(), signs.len(), coordinates) * outputs
}

/// Regresses the payoff on its `count` controls, from a pilot on their [`ControlSampler`].
///
/// Under Sobol sampling it is the scrambles' means that are regressed: the multiple that suits what the points leave
/// over is not the one that suits a single sample. But a control that the points integrate well hardly shows in those
/// means, and single samples keep its multiple from being wild.
pub fn fit(pilot: &mut Pilot, count: usize) -> Result<Fit, Halt> {
    let group = Group::chain(0, count as u8);
    pilot.study([group.clone()])?;
    let (moments, floor) = (pilot.evidence.moments(&group, 0), 1e-24 * pilot.evidence.scales[0].powi(2));
    let [pointwise, effective] =
        [moments.covariance(), moments.effective_covariance()].map(|coordinates| among_outputs(coordinates, &group));
    let gain = regress(&effective, floor).1 / regress(&pointwise, floor).1;
    Ok(Fit {
        plain_variance: pointwise[(0, 0)].max(0.0),
        multiples: regress(&(effective + pointwise * (POINTWISE_WEIGHT * gain.min(1.0))), floor).0,
    })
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

/// Regresses the bounded payoff on the harmonics likewise. The control before them
/// gets the multiple `parity`, which makes the payoff that bounded one.
pub fn fit_harmonics(pilot: &mut Pilot, parity: f64) -> Result<Fit, Halt> {
    let group = Group::chain(0, OUTPUTS as u8 - 1);
    pilot.study_with(&group, HARMONIC_BLOCKS)?;
    let [own, changes] = [0, 1].map(|quantity| pilot.evidence.moments(&group, quantity).covariance());
    let both = own.iter().zip(changes).map(|(own, change)| own + PROBES.len() as f64 * change);
    let covariance = among_outputs(both.collect(), &group);
    let floor = (LEAST_RESIDUAL * pilot.evidence.scales[0]).powi(2);
    let multiples = regress(&covariance.view((0, 0), (OUTPUTS - 1, OUTPUTS - 1)).into(), floor).0;
    Ok(Fit {
        multiples: std::iter::once(parity).chain(multiples).collect(),
        plain_variance: covariance[(OUTPUTS - 1, OUTPUTS - 1)].max(0.0),
    })
}
