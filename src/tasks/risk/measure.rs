//! The three measures of a loss, each as a few stages of nested simulation.

use std::time::Instant;

use super::quantile::Quantile;
use super::stages::{Sketch, Stages};
use super::{Measure, RiskRequest};
use crate::estimators::driver::{Ending, Figure};
use crate::estimators::pilot::Resources;
use crate::estimators::sampler::Axis;
use crate::estimators::schedule::Target;
use crate::invalid::{Invalid, Warning};
use crate::models::Model;
use crate::samplers::nested::{Control, Outcome};
use crate::stop::Halt;
use crate::tasks::nested::NestedProblem;
use crate::tasks::problem::{Problem, Variant};
use crate::tasks::settings::Method;
use crate::tasks::simulation::{GAP_TOO_WIDE, Simulation, shortfall_warning};
use crate::tasks::{Context, Estimate, RunError};

/// The share of the tolerance that goes to today's value, whose samples are far cheaper than nested ones.
const CARRY_SHARE: f64 = 0.2;
/// The rest, allowing for the two errors being independent only in part.
const MAIN_SHARE: f64 = 0.94;
/// The most of it that is set aside for what exercise policies may lose.
const MOST_GAP_SHARE: f64 = 0.7;
const ROUGH_DENSITY: Target = Target { absolute: 0.25, relative: 0.25 };
/// The least error, in lengths of the tail, for which a shortfall tries the marks' quantile, and the most by which that may miss the tail's
/// chance, as a share of it. Beyond that the density may be far from even.
const ROUGH_ACCURACY: f64 = 0.05;
const MOST_MISS: f64 = 0.5;
/// The error allowed in that share, on each try.
const CHANCE_ERRORS: [f64; 2] = [0.25, 0.15];
/// A relative tolerance is only known once the value is, so a run may have to be repeated.
const ATTEMPTS: usize = 6;

/// Rockafellar and Uryasev (2000): the shortfall is the least value of x + E(X − x)⁺/(1 − confidence), at the quantile.
fn shortfall_outcome(threshold: f64, confidence: f64, shift: f64) -> Outcome {
    Outcome::Excess { sign: 1.0, threshold, scale: 1.0 / (1.0 - confidence), offset: shift + threshold }
}

/// Adds the error of today's value, which moves the measure by `sensitivity` for each unit.
fn with_carry(figure: Figure, carry: Figure, sensitivity: f64) -> Figure {
    Figure {
        value: figure.value,
        standard_error: libm::hypot(figure.standard_error, sensitivity * carry.standard_error),
        bias: figure.bias + sensitivity * carry.bias,
    }
}

/// What the stages so far have shown.
struct Estimates {
    sketch: Sketch,
    quantile: Quantile,
    carry: Figure,
    value: f64,
}

impl RiskRequest {
    fn tail(&self) -> f64 {
        self.measure.confidence().map_or(0.01, |confidence| confidence.min(1.0 - confidence))
    }

    pub(super) fn run_nested(&self, context: &Context) -> Result<Estimate, RunError> {
        let start = Instant::now();
        let mut stages = Stages::new(self, self.nested(!self.pins_nesting())?, context, start);
        let unit = stages.base.unit;
        let target = self.accuracy.target(if self.measure.confidence().is_some() { unit } else { 1.0 });
        let of_policies = stages.fit_policies(self.accuracy.target(unit).tolerance(unit))?;
        stages.mark()?;
        let mut known = self.first_guesses(&mut stages)?;
        let mut attempt = 0;
        let (last, figure, mut converged, gap_share) = loop {
            attempt += 1;
            let gap_share = of_policies * stages.sensitivity / target.tolerance(known.value);
            let room = 1.0 - gap_share.min(MOST_GAP_SHARE);
            let left = Target { absolute: room * target.absolute, relative: room * target.relative };
            let tolerance = left.tolerance(known.value);
            if known.carry.rmse() * stages.sensitivity > CARRY_SHARE * tolerance {
                known.carry = stages.carry(0.9 * CARRY_SHARE * tolerance / stages.sensitivity)?;
            }
            let (last, figure) = self.measure_once(&mut stages, &mut known, &left)?;
            let carry = Figure { bias: known.carry.bias + of_policies, ..known.carry };
            let figure = with_carry(figure, carry, stages.sensitivity);
            known.value = figure.value;
            let is_sound = !stages.shortfall.is_some_and(Ending::is_breach);
            let converged = is_sound && figure.rmse() <= target.tolerance(figure.value);
            if converged || stages.shortfall.is_some() || attempt == ATTEMPTS || gap_share > MOST_GAP_SHARE {
                break (last, figure, converged, gap_share);
            }
        };
        // Levels whose noise swamps the loss may agree with each other, and still be far from it.
        if known.sketch.is_hurried || stages.is_hurried {
            (converged, stages.shortfall) = (false, stages.shortfall.or(Some(Ending::OutOfTime)));
        }
        let ending = if converged { Ending::Converged } else { stages.shortfall.unwrap_or(Ending::OutOfLevels) };
        let (surface_fits, of_fits): (_, Vec<_>) = match &self.model {
            Model::Market(market) => {
                market.surface_fits(&stages.base.spec.portfolio.resolved().market.pricing, self.last_date())
            }
            _ => vec![],
        }
        .into_iter()
        .unzip();
        let shortfall = match ending {
            Ending::OutOfLevels if gap_share > MOST_GAP_SHARE => Some(Warning::new(
                GAP_TOO_WIDE,
                "no better exercise policy could be had; bias includes what the policies may lose",
            )),
            ending => shortfall_warning(ending),
        };
        let warnings = [stages.base.warnings(), of_fits.concat(), Vec::from_iter(shortfall)].concat();
        Ok(Estimate {
            converged,
            tolerance: target.tolerance(figure.value),
            warnings,
            surface_fits,
            loss_quantiles: known.sketch.quantiles(known.carry.value),
            ..stages.describe(&last, figure)
        })
    }

    fn first_guesses(&self, stages: &mut Stages) -> Result<Estimates, Halt> {
        let unit = stages.base.unit;
        let (mut sketch, mut carry) = (stages.sketch(self.tail())?, stages.carry(0.03 * unit)?);
        let portfolio = stages.base.spec.portfolio.resolved();
        if self.method.control_variate.is_none() && !portfolio.is_marked && portfolio.may_end_early() {
            // A contract that has ended has no inner noise, and there the frozen market's path only adds some.
            // Noise stretches the tail, so keep whichever way gives the shorter one.
            let with_frozen = stages.base.clone();
            stages.base.spec.control = Control::None;
            let plain = (stages.sketch(self.tail())?, stages.carry(0.03 * unit)?);
            let far_end = |sketch: &Sketch, carry: Figure| sketch.quantile(1.0 - 0.5 * self.tail()) + carry.value;
            if far_end(&plain.0, plain.1) < far_end(&sketch, carry) {
                (sketch, carry) = plain;
            } else {
                stages.base = with_frozen;
            }
        }
        let quantile = Quantile::new(&sketch, self.measure.confidence().unwrap_or(0.5), unit);
        let mut value = quantile.figure.value + carry.value;
        stages.tail_length = quantile.tail_length;
        // Inner noise stretches the tail of any other sketch.
        if let (Measure::ExpectedShortfall(measure), Some(_)) = (&self.measure, &stages.base.spec.marking) {
            value = sketch.shortfall(measure.confidence) + carry.value;
        }
        if let Measure::LossProbability(measure) = &self.measure {
            let (threshold, reach) = (measure.threshold - carry.value, reach(&sketch, unit));
            value = sketch.share_above(threshold);
            stages.tail_length = sketch.tail_length(1.0 - value.clamp(self.tail(), 1.0 - self.tail())).max(reach);
            stages.sensitivity =
                (sketch.share_above(threshold - reach) - sketch.share_above(threshold + reach) + 1e-3) / (2.0 * reach);
        }
        Ok(Estimates { sketch, quantile, carry, value })
    }

    /// The last stage, and the measure without the error of today's value.
    fn measure_once(
        &self,
        stages: &mut Stages,
        known: &mut Estimates,
        target: &Target,
    ) -> Result<(Simulation, Figure), Halt> {
        let (shift, tolerance) = (known.carry.value, target.tolerance(known.value));
        // A relative tolerance moves with the value, so a little more is asked than the first guess suggests.
        let main = MAIN_SHARE * tolerance * if target.relative > 0.0 { 0.9 } else { 1.0 };
        match &self.measure {
            // A certain loss is its own quantile and shortfall, and an indicator of it would hide the bias of its steps.
            Measure::ValueAtRisk(_) | Measure::ExpectedShortfall(_) if !stages.base.spec.portfolio.is_random() => {
                let last = stages.run(&stages.base.with_outcome(Outcome::Mean), &self.method, 0.8 * main, 1.0)?;
                let figure = last.run.figures[0];
                Ok((last, Figure { value: figure.value + shift, ..figure }))
            }
            Measure::ValueAtRisk(_) => {
                let quantile = &mut known.quantile;
                quantile.refine(
                    stages,
                    &self.method,
                    shift,
                    |now| MAIN_SHARE * target.tolerance(now.figure.value + shift),
                    0.8,
                )?;
                let last = quantile.stage.take().expect("refining runs at least one stage");
                Ok((last, Figure { value: quantile.figure.value + shift, ..quantile.figure }))
            }
            Measure::ExpectedShortfall(measure) => {
                match self.shortfall_from_marks(stages, known, measure.confidence, main, target)? {
                    Some(found) => Ok(found),
                    None => self.shortfall_from_quantile(stages, known, measure.confidence, main),
                }
            }
            Measure::LossProbability(measure) => {
                let reach = reach(&known.sketch, stages.base.unit);
                let mut problem = stages.base.with_outcome(Outcome::Tail {
                    threshold: measure.threshold - shift,
                    reach,
                    scale: 1.0,
                    offset: 0.0,
                });
                // The density only carries today's error into the result, and may be rough.
                problem.density_target =
                    Target { absolute: 0.1 * tolerance / known.carry.rmse().max(1e-6 * reach), relative: 0.3 };
                let last = stages.run(&problem, &self.method, main, 1.0)?;
                let (figure, density) = (last.run.figures[0], last.run.figures[1]);
                stages.sensitivity = density.value.max(0.0) + density.rmse();
                Ok((last, Figure { value: figure.value.clamp(0.0, 1.0), ..figure }))
            }
        }
    }

    /// The marks' own quantile is threshold enough for a rough accuracy, and the same run shows whether it was. If the chance of a loss
    /// beyond it is 1 + g times the tail's, it adds about ℓg²/2, where ℓ is the tail's length. Twice that counts as bias. A second try
    /// moves it by ℓ ln(1 + g).
    fn shortfall_from_marks(
        &self,
        stages: &mut Stages,
        known: &Estimates,
        confidence: f64,
        rmse: f64,
        target: &Target,
    ) -> Result<Option<(Simulation, Figure)>, Halt> {
        let Quantile { figure: threshold, tail_length, stage, .. } = &known.quantile;
        if stages.base.spec.marking.is_none()
            || stage.is_some()
            || confidence < 0.5
            || rmse < ROUGH_ACCURACY * tail_length
        {
            return Ok(None);
        }
        let (mut threshold, shift) = (threshold.value, known.carry.value);
        for absolute in CHANCE_ERRORS {
            let mut problem = stages.base.with_outcome(shortfall_outcome(threshold, confidence, shift));
            problem.density_target = Target { absolute, relative: 0.0 };
            let last = stages.run(&problem, &self.method, 0.9 * rmse, 1.0)?;
            let (figure, chance) = (last.run.figures[0], last.run.figures[1]);
            // The mean excess is another measure of the length, which does not rest on the marks.
            let length = tail_length.max(figure.value - shift - threshold);
            let miss = libm::hypot(chance.value - 1.0, chance.rmse());
            let figure = Figure { bias: figure.bias + length * miss * miss, ..figure };
            let is_enough = miss <= MOST_MISS && figure.rmse() <= MAIN_SHARE * target.tolerance(figure.value);
            if is_enough || stages.shortfall.is_some() {
                return Ok(Some((last, figure)));
            } else if !(0.25..4.0).contains(&chance.value) {
                break;
            }
            threshold += tail_length * libm::log(chance.value);
        }
        Ok(None)
    }

    fn shortfall_from_quantile(
        &self,
        stages: &mut Stages,
        known: &mut Estimates,
        confidence: f64,
        rmse: f64,
    ) -> Result<(Simulation, Figure), Halt> {
        let enough = |now: &Quantile| {
            let (error, share) = (now.figure.rmse(), 0.15 * rmse / now.shortfall_threshold().1);
            (error * if now.figure.standard_error == 0.0 && now.stage.is_some() { share } else { share.sqrt() })
                .max(f64::MIN_POSITIVE)
        };
        // The threshold is needed only roughly, and so is the density that leads to it.
        stages.base.density_target = ROUGH_DENSITY;
        known.quantile.refine(stages, &stages.preparing(), 0.0, enough, 0.3)?;
        let (threshold, excess) = known.quantile.shortfall_threshold();
        let mut problem = stages.base.with_outcome(shortfall_outcome(threshold, confidence, known.carry.value));
        // The chance of an excess is known by now.
        problem.density_target.absolute = f64::MAX.sqrt();
        let last = stages.run(&problem, &self.method, (rmse - 0.7 * excess).max(0.5 * rmse), 1.0)?;
        let figure = last.run.figures[0];
        Ok((last, Figure { bias: figure.bias + excess, ..figure }))
    }

    /// The measure's last stage, for a convergence test. That is of the nested estimators, so it uses no formula.
    pub(crate) fn problem(&self) -> Result<Box<dyn Problem + '_>, Invalid> {
        if !self.scenarios.is_empty() {
            return Err(Invalid::at("/scenarios", "cannot be given to a pilot, which studies one run"));
        }
        let base = self.nested(false)?;
        if let Some(at) = base.spec.portfolio.resolved().wanting_policies().next() {
            let detail = "has early exercise that no grid holds, which a pilot does not offer: it takes a policy";
            return Err(Invalid::at(format!("{}/product", self.held()[at].pointer), detail));
        }
        Ok(Box::new(LastStage { request: self, base }))
    }
}

/// The half-width of the window in which a loss probability's density is measured.
fn reach(sketch: &Sketch, unit: f64) -> f64 {
    (0.1 * (sketch.quantile(0.9) - sketch.quantile(0.1))).max(0.01 * unit)
}

/// A risk run's last stage, with its threshold and today's value taken from sketches.
struct LastStage<'a> {
    request: &'a RiskRequest,
    base: NestedProblem,
}

impl Problem for LastStage<'_> {
    fn cost_unit(&self) -> &'static str {
        self.base.cost_unit()
    }

    fn trials(&self) -> Vec<Method> {
        self.base.trials()
    }

    fn variant(&self, method: &Method, resources: Resources) -> Result<Option<Variant>, Halt> {
        let seconds = self.request.accuracy.seconds();
        let sketch = Sketch::draw(&self.base, method, self.request.tail(), seconds, resources.stop)?;
        let carry = -Sketch::draw(&self.base.under_pricing_measure(), method, 1e-3, seconds, resources.stop)?.mean();
        let mut problem = self.base.with_outcome(match &self.request.measure {
            Measure::ExpectedShortfall(measure) => {
                shortfall_outcome(sketch.quantile(measure.confidence), measure.confidence, carry)
            }
            Measure::ValueAtRisk(measure) => Quantile::new(&sketch, measure.confidence, self.base.unit).outcome(carry),
            Measure::LossProbability(measure) => Outcome::Tail {
                threshold: measure.threshold - carry,
                reach: reach(&sketch, self.base.unit),
                scale: 1.0,
                offset: 0.0,
            },
        });
        problem.unit = if self.request.measure.confidence().is_some() { problem.unit } else { 1.0 };
        problem.spec.resolving_samples = sketch.resolving_samples();
        problem.variant(method, resources)
    }

    fn plain_method(&self) -> Method {
        self.base.plain_method()
    }

    fn axes(&self, method: &Method) -> Vec<Axis> {
        self.base.axes(method)
    }

    fn warnings(&self) -> Vec<Warning> {
        self.base.warnings()
    }
}
