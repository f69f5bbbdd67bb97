//! A quantile of X, by Newton's method on its tail probability, guarded by bisection.
//!
//! Each stage measures the tail and the density at one point, about four times as accurately as the stage before.

use super::stages::{Sketch, Stages};
use crate::estimators::driver::Figure;
use crate::samplers::nested::Outcome;
use crate::stop::Halt;
use crate::tasks::settings::Method;
use crate::tasks::simulation::Simulation;

const MAX_STAGES: usize = 60;

pub struct Quantile {
    confidence: f64,
    /// Where the next stage looks.
    point: f64,
    /// The smaller tail's probability over the density: the distance in which that tail changes by its own size.
    pub tail_length: f64,
    /// Points that are clearly below and above the quantile.
    bracket: [f64; 2],
    /// The best estimate so far, and the stage that gave it.
    pub figure: Figure,
    pub stage: Option<Simulation>,
}

impl Quantile {
    pub fn new(sketch: &Sketch, confidence: f64, unit: f64) -> Self {
        let (point, tail_length) = (sketch.quantile(confidence), sketch.tail_length(confidence).max(0.01 * unit));
        let figure = Figure { value: point, standard_error: 0.0, bias: tail_length };
        Self { confidence, point, tail_length, bracket: [f64::NEG_INFINITY, f64::INFINITY], figure, stage: None }
    }

    /// The sampler whose value is one Newton step from the point, plus `shift`. Its second quantity is the true
    /// density over the assumed one.
    pub fn outcome(&self, shift: f64) -> Outcome {
        let scale = self.tail_length / self.confidence.min(1.0 - self.confidence);
        let offset = shift + self.point - scale * (1.0 - self.confidence);
        Outcome::Tail { threshold: self.point, reach: 0.25 * self.tail_length, scale, offset }
    }

    /// A threshold for the expected shortfall, and the most that its distance from the quantile can add to that.
    pub fn shortfall_threshold(&self) -> (f64, f64) {
        let Figure { value, standard_error, bias } = self.figure;
        if standard_error == 0.0 {
            // Only a bracket is known. Above the quantile the excess grows no faster than the threshold, atom or not.
            return (value + bias, 2.0 * bias);
        }
        // A threshold that is δ off adds density × δ²/2(1 − confidence), so it is needed only to √ε.
        let density = self.confidence.min(1.0 - self.confidence) / self.tail_length;
        // No density moves more than the whole mass on one side.
        let moved = (density * self.figure.rmse()).min(self.confidence.max(1.0 - self.confidence));
        (value, moved * self.figure.rmse() / (1.0 - self.confidence))
    }

    /// Runs stages until the error is within `tolerance`, or one falls short within its share of the budget.
    pub fn refine(
        &mut self,
        stages: &mut Stages,
        method: &Method,
        shift: f64,
        tolerance: impl Fn(&Self) -> f64,
        share: f64,
    ) -> Result<(), Halt> {
        for _ in 0..MAX_STAGES {
            let wanted = tolerance(self);
            if self.stage.is_some() && self.figure.rmse() <= wanted {
                break;
            }
            // The Newton step's own error needs room beside the sampling error.
            let (last, next) = (0.8 * wanted, 0.25 * self.figure.rmse());
            let rmse = if next < 1.5 * last { last } else { next.max(3.0 * last) }.min(0.2 * self.tail_length);
            stages.shortfall = None;
            let stage = stages.run(&stages.base.with_outcome(self.outcome(shift)), method, rmse, share)?;
            let figure = self.advance(
                Figure { value: stage.run.figures[0].value - shift, ..stage.run.figures[0] },
                stage.run.figures[1],
            );
            if self.stage.is_none() || stages.shortfall.is_none() || figure.rmse() < self.figure.rmse() {
                (self.figure, self.stage) = (figure, Some(stage));
            }
            if stages.shortfall.is_some() {
                break;
            }
        }
        Ok(())
    }

    /// Takes in a stage's Newton step and density ratio, moves the point, and returns what is now known.
    fn advance(&mut self, stepped: Figure, ratio: Figure) -> Figure {
        let step = stepped.value - self.point;
        if step.abs() > 3.0 * stepped.rmse() {
            self.bracket[usize::from(step < 0.0)] = self.point;
        }
        let [low, high] = self.bracket;
        let bisected = Figure { value: low.midpoint(high), standard_error: 0.0, bias: 0.5 * (high - low) };

        // A density far from the assumed one means an atom or a gap in the loss, where a tangent is no guide.
        let density = ratio.value.clamp(0.25, 4.0);
        let (true_step, least) = (step / density, (density - ratio.rmse()).max(0.1));
        self.tail_length /= density;
        let curvature = 0.5 * true_step * true_step / self.tail_length;
        let distrust = if density == ratio.value { 0.0 } else { 4.0 * self.tail_length };
        let newton = Figure {
            value: stepped.value,
            standard_error: libm::hypot(stepped.standard_error, true_step * ratio.rmse()) / least.max(0.9 * density),
            bias: libm::hypot(stepped.bias / least, (true_step - step).abs() + curvature) + distrust,
        };

        let next = self.point
            + if distrust > 0.0 {
                self.tail_length.copysign(step)
            } else {
                true_step.clamp(-self.tail_length, self.tail_length)
            };
        let bounded = bisected.bias.is_finite();
        self.point = if bounded && (distrust > 0.0 || next <= low || next >= high) { bisected.value } else { next };
        if distrust > 0.0 {
            // While bisecting, the window closes with the bracket.
            self.tail_length = self.tail_length.min(4.0 * bisected.bias);
        }
        if bounded && bisected.bias < newton.rmse() { bisected } else { newton }
    }
}
