//! What a path sampler is built from.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::adjoint::Column;
use super::greeks::Measure;
use super::hierarchy::Hierarchy;
use super::policy::Exercise;
use super::trade::{Case, Trade};
use crate::engine::passes::harmonics::Harmonics;
use crate::engine::value::factors::Factors;
use crate::models::{Model, Scheme};

/// A model with paths, a product on them, and every choice that alters the samples.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PathSpec {
    pub case: Arc<Case>,
    pub scheme: Scheme,
    pub refinement: u32,
    pub base_steps: u32,
    /// The fewest equal steps over which the scheme is stable.
    pub stable_steps: u32,
    /// Whether the method allows for the payoff's harmonics, and its levels suit them.
    pub takes_harmonics: bool,
    pub antithetic: bool,
    pub smoothing: bool,
    /// Whether the estimator extrapolates over the levels.
    pub extrapolates: bool,
    /// Under importance sampling, the share of the usual scale that a weighted sample reaches.
    pub importance: Option<f64>,
    pub controls: Controls,
    pub greeks: Option<GreekSpec>,
    /// Whether each payment, and the chance of stopping with it, is a quantity too.
    pub cash_flows: bool,
    /// Whether all that the controls and any hedge take from the value is one too, so that its mean can be tested.
    pub shows_controls: bool,
    /// The effort of the value function that the paths follow, if they follow one on a grid.
    pub grid: Option<u8>,
    /// For a contract with a right.
    pub exercise: Option<Exercise>,
    /// For a book that is lowered for one, what its derivatives are by. They are quantities too, or else make up its
    /// Greeks.
    pub adjoint: Option<Arc<[Column]>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Controls {
    /// Subtracted from the payoff, as far as they lie from their means.
    Subtracted(Vec<Control>),
    /// This many controls are quantities of their own, after the payoff, so that their multiples can be fitted.
    Exposed(usize),
}

impl Controls {
    pub const NONE: Self = Self::Subtracted(vec![]);

    pub fn count(&self) -> usize {
        match self {
            Self::Subtracted(controls) => controls.len(),
            Self::Exposed(count) => *count,
        }
    }

    /// A control whose mean is not known is left out.
    pub fn subtracted(multiples: impl Iterator<Item = f64>, means: &[f64]) -> Self {
        Self::Subtracted(multiples.zip(means).map(|(multiple, &mean)| Control { multiple, mean }).collect())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Control {
    pub multiple: f64,
    /// Undiscounted. It is part of the spec because a Fourier price is too slow to repeat for each sampler.
    pub mean: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GreekSpec {
    /// The whole's Greeks come first.
    pub measures: Vec<Measure>,
    pub relative_rmse: f64,
    /// Whether the differences must be wide enough to survive single precision.
    pub wide: bool,
    /// The factor on each difference's step, where an earlier run found it too long.
    pub narrowing: Vec<f64>,
    /// Roughly the value, if scenarios with moved spots are [tilted](super::tilt). Their weights multiply the payoff less that.
    pub tilted: Option<f64>,
}

impl PathSpec {
    /// The same choices under another model, whose controls have other means.
    pub fn under(&self, model: Model) -> Self {
        let mut spec =
            Self { case: Case::beside(model.into(), self.case.product.clone(), &self.case).into(), ..self.clone() };
        if let Controls::Subtracted(controls) = &self.controls
            && !controls.is_empty()
        {
            spec.controls =
                Controls::subtracted(controls.iter().map(|control| control.multiple), spec.case.control_means());
        }
        spec
    }

    /// Whether the gains of a policy's hedge or of a value function's martingale are subtracted from the value.
    pub fn hedges(&self) -> bool {
        self.exercise.as_ref().map_or(self.grid.is_some(), |exercise| exercise.hedges)
    }

    /// Its payoff's harmonics, once they are among its controls.
    pub fn harmonics(&self) -> Option<Harmonics> {
        self.case.trade().profile.harmonics().filter(|_| self.controls.count() > Harmonics::COUNT)
    }

    /// The steps from which its levels' differences show the bias: those that the model needs, or its harmonics.
    pub fn resolving_steps(&self) -> f64 {
        let harmonics = self.case.trade().profile.harmonics().filter(|_| self.takes_harmonics);
        self.case.sizes().resolving_steps.max(harmonics.map_or(0.0, |harmonics| harmonics.resolving_steps.into()))
    }

    /// The levels on these required times.
    pub fn hierarchy(&self, times: &[f64]) -> Hierarchy {
        let [base_steps, stable_steps, refinement] =
            [self.base_steps, self.stable_steps, self.refinement].map(|count| count as usize);
        let Trade { process, profile, .. } = self.case.trade();
        if self.grid.is_none() || Factors::new(process).is_gaussian {
            let levels = Hierarchy::new(times, base_steps, stable_steps, refinement);
            // An adjoint of exact steps has levels only to narrow its ramps.
            let is_exact = || self.case.trade().traits(self.scheme).exact_on_grid && profile.branches();
            return if self.adjoint.is_some() && is_exact() { levels.uncut() } else { levels };
        }
        // An expansion follows a kink or a jump on a date only as closely as the last step is short.
        let mut dates = Vec::from_iter(profile.timeline.times());
        dates.sort_by(f64::total_cmp);
        dates.dedup();
        Hierarchy::graded(times, &dates, base_steps, stable_steps, refinement)
    }
}
