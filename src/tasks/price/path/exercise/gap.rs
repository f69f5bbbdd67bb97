//! How far the true value can be from the one that the policies give.

use std::time::Instant;

use crate::estimators::driver::{Ending, Figure};
use crate::estimators::pilot::Resources;
use crate::estimators::sampler::Axis;
use crate::samplers::SamplerSpec;
use crate::samplers::path::COST_UNIT;
use crate::samplers::path::exercise::dual::DualSpec;
use crate::stop::Halt;
use crate::tasks::Context;
use crate::tasks::problem::{Problem, Variant};
use crate::tasks::settings::{Accuracy, Estimator, Method, RELATIVE_FLOOR, Sampling};
use crate::tasks::simulation::Simulation;

/// A gap that is too wide need only be known well enough to see that.
const RELATIVE_RMSE: f64 = 0.25;

const NOTHING: Figure = Figure { value: 0.0, standard_error: 0.0, bias: 0.0 };

/// To the side that decides, the true value is at most `above` more than the policies', and at most `below` less. An
/// extrapolation has both, since it takes some levels with a negative weight.
#[derive(Clone, Copy)]
pub struct Gap {
    pub above: Figure,
    pub below: Figure,
}

impl Gap {
    pub const NONE: Self = Self { above: NOTHING, below: NOTHING };

    pub fn add(&mut self, weight: f64, gap: Figure) {
        let side = if weight > 0.0 { &mut self.above } else { &mut self.below };
        side.value += weight.abs() * gap.value.max(0.0);
        side.standard_error = libm::hypot(side.standard_error, weight * gap.standard_error);
        side.bias += weight.abs() * gap.bias;
    }

    fn noise(&self) -> f64 {
        libm::hypot(self.above.standard_error, self.below.standard_error)
    }

    /// With an allowance for noise. Too few inner paths only widen it, so it needs none for bias.
    pub fn width(&self) -> f64 {
        self.above.value + self.below.value + self.noise()
    }

    /// The point half way between the bounds, for policies of this value. `side` is that of the right.
    pub fn midpoint(&self, policies: Figure, side: f64) -> Figure {
        Figure {
            value: policies.value + 0.5 * side * (self.above.value - self.below.value),
            standard_error: libm::hypot(policies.standard_error, 0.5 * self.noise()),
            bias: policies.bias + 0.5 * self.width(),
        }
    }

    /// The lower and the upper.
    pub fn bounds(&self, policies: Figure, side: f64) -> [Figure; 2] {
        let [down, up] = if side > 0.0 { [self.below, self.above] } else { [self.above, self.below] };
        [(-1.0, down), (1.0, up)].map(|(sign, gap)| Figure {
            value: policies.value + sign * gap.value,
            standard_error: libm::hypot(policies.standard_error, gap.standard_error),
            bias: policies.bias + gap.bias,
        })
    }
}

/// One policy's gap.
pub struct GapProblem(pub DualSpec);

/// What a run of it found and took.
pub struct Measured {
    pub gap: Figure,
    pub is_in_time: bool,
    pub steps: f64,
    pub pilot_cost: f64,
}

impl GapProblem {
    pub fn measure(
        &self,
        max_cost: Option<f64>,
        seed: u64,
        context: &Context,
        deadline: Instant,
    ) -> Result<Measured, Halt> {
        let accuracy = Accuracy { relative_rmse: Some(RELATIVE_RMSE), max_cost, ..Accuracy::default() };
        let Simulation { run, pilot_work, .. } =
            Simulation::run(self, &Method::default(), &accuracy, seed, context, deadline)?;
        let steps =
            run.evidence.groups().map(|group| run.evidence.moments(group, 1)).map(|steps| steps.count * steps.mean[0]);
        Ok(Measured {
            gap: run.figures[0],
            is_in_time: run.ending != Ending::OutOfTime,
            steps: steps.sum(),
            pilot_cost: pilot_work.computed.cost,
        })
    }
}

impl Problem for GapProblem {
    fn cost_unit(&self) -> &'static str {
        COST_UNIT
    }

    /// A sample's variance falls as its level rises, so coarser levels would only add to it. They serve the bias test.
    fn trials(&self) -> Vec<Method> {
        vec![Method { estimator: Some(Estimator::Mc), sampling: Some(Sampling::Pseudo), ..Method::default() }]
    }

    /// Its unit is the one whose floor on the relative tolerance is the spec's `rmse`.
    fn variant(&self, method: &Method, _: Resources) -> Result<Option<Variant>, Halt> {
        let (spec, unit) = (SamplerSpec::Dual(self.0.clone()), self.0.rmse / (RELATIVE_RMSE * RELATIVE_FLOOR));
        Ok(Some(Variant::new(method.clone(), spec.clone(), spec, unit)))
    }

    fn axes(&self, _: &Method) -> Vec<Axis> {
        SamplerSpec::Dual(self.0.clone()).build().sampler.axes()
    }
}
