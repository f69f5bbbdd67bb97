//! The search for the best fit: rough descents from several starts, then finer ones from the best of them.

use std::cell::Cell;

use super::descent::{Descent, Fit, Objective, Pricer};
use super::formulas::Formulas;
use super::parameters::Space;
use super::simulations::{ROUGH_ACCURACY, Simulations};
use super::target::Target;
use crate::models::Model;
use crate::stop::{Halt, Stop};
use crate::tasks::{Context, Progress};

/// The search ends when this many starts have led to the best fit, or when the starts run out.
const AGREEMENTS: usize = 3;
const MAX_STARTS: u32 = 16;
/// Each stage divides the error of simulated prices by about this.
const TIGHTENING: f64 = 5.0;
/// With simulated prices, a smaller relative fall in the sum of squares is lost in their noise.
const SIMULATED_TOLERANCE: f64 = 5e-3;
/// How often the last stage is repeated if fresh samples contradict it.
const MAX_RETRIES: u32 = 2;

pub struct Search<'a> {
    pub targets: &'a [Target<'a>],
    pub space: &'a Space,
    pub formulas: Formulas,
    /// The relative error of simulated prices at the end.
    pub accuracy: f64,
    pub seed: u64,
    pub context: &'a Context,
    pub stop: Stop,
    pub iterations: Cell<u32>,
}

/// How finely one descent works, and how much of the search is behind it.
#[derive(Clone, Copy)]
struct Stage {
    accuracy: f64,
    /// The relative fall in the sum of squares at which to stop.
    tolerance: f64,
    fraction: f64,
}

impl Search<'_> {
    /// Leaves the best fit so far in `best`, even if it is halted.
    pub fn run(&self, guess: &Model, best: &mut Option<Fit>) -> Result<(), Halt> {
        let mut accuracy = self.accuracy.max(ROUGH_ACCURACY);
        self.explore(guess, accuracy, best)?;
        let Some(fit) = best else { return Ok(()) };
        if !self.has_simulations() {
            return self.refine(fit, Stage { accuracy, tolerance: 1e-10, fraction: 0.9 });
        }
        let mut retries = 0..MAX_RETRIES;
        loop {
            accuracy = Some(accuracy / TIGHTENING).filter(|&next| next > 1.5 * self.accuracy).unwrap_or(self.accuracy);
            self.refine(
                fit,
                Stage { accuracy, tolerance: SIMULATED_TOLERANCE, fraction: 0.3 + 0.3 * self.accuracy / accuracy },
            )?;
            if accuracy == self.accuracy {
                // The fit has absorbed some of its own noise, and its plans were made for another model. Fresh
                // samples give residuals whose errors can be believed, and show whether those plans misled.
                let Some((_, fresh)) = self.prepare(&fit.model, accuracy, !self.seed, false)? else {
                    fit.converged = false;
                    return Ok(());
                };
                let confirmed = (&fresh.residuals - &fit.residuals).norm() <= 6.0 * fresh.noise;
                *fit = Fit { converged: fit.converged && confirmed, ..fresh };
                if fit.converged || retries.next().is_none() {
                    return Ok(());
                }
            }
        }
    }

    fn has_simulations(&self) -> bool {
        self.targets.iter().any(|target| target.with_formula().is_none())
    }

    fn refine(&self, fit: &mut Fit, stage: Stage) -> Result<(), Halt> {
        fit.converged = false;
        let Some(descent) = self.descend(&fit.model, stage, None, false)? else { return Ok(()) };
        *fit = descent.fit;
        descent.halt.map_or(Ok(()), Err)
    }

    fn explore(&self, guess: &Model, accuracy: f64, best: &mut Option<Fit>) -> Result<(), Halt> {
        let size = self.targets.iter().map(|target| target.quoted()).fold(0.0, f64::max);
        let tolerance = if self.has_simulations() { SIMULATED_TOLERANCE } else { 4e-4 };
        let mut agreements = 0;
        for start in 0..MAX_STARTS {
            let stage = Stage { accuracy, tolerance, fraction: 0.3 * f64::from(start) / f64::from(MAX_STARTS) };
            let found = self.descend(&self.start(guess, start), stage, best.as_ref(), best.is_none())?;
            let Some(Descent { fit, halt }) = found else { continue };
            let best = best.get_or_insert_with(|| fit.clone());
            let margin = 1e-3 * best.rmse + best.noise;
            if (fit.rmse - best.rmse).abs() <= margin || self.space.are_close(&fit.model, &best.model) {
                agreements += 1;
            } else if fit.rmse < best.rmse {
                agreements = 1;
            }
            if fit.rmse < best.rmse {
                *best = fit;
            }
            halt.map_or(Ok(()), Err)?;
            if agreements == AGREEMENTS || best.rmse <= 1e-9 * size + 1.5 * best.noise {
                break;
            }
        }
        Ok(())
    }

    /// The guess, then the middle of the usual ranges, then points spread evenly over them.
    fn start(&self, guess: &Model, number: u32) -> Model {
        const PRIMES: [f64; 8] = [2.0, 3.0, 5.0, 7.0, 11.0, 13.0, 17.0, 19.0];
        self.space.map(guess, |at, parameter, guessed| match number {
            0 => guessed.clamp(parameter.bounds[0], parameter.bounds[1]),
            _ => parameter.usual_value((0.5 + f64::from(number - 1) * PRIMES[at].sqrt()).fract()),
        })
    }

    /// Plans the simulations at `model`, and prices it. A fit that is `needed` is finished even after the deadline.
    fn prepare(
        &self,
        model: &Model,
        accuracy: f64,
        seed: u64,
        needed: bool,
    ) -> Result<Option<(Simulations, Fit)>, Halt> {
        let stop = if needed { &self.stop.without_deadline() } else { &self.stop };
        let planned = Simulations::plan(model, self.targets, accuracy, seed, self.context, stop)?;
        let Some((simulations, prices)) = planned else { return Ok(None) };
        stop.check()?;
        let objective = Objective { targets: self.targets, pricers: &[&self.formulas], stop, on_iteration: &|_| () };
        Ok(objective.evaluate(model.clone(), prices)?.map(|fit| (simulations, fit)))
    }

    /// Descends from `model`, with one plan and one set of random numbers. `None` if it cannot be priced.
    fn descend(&self, model: &Model, stage: Stage, known: Option<&Fit>, needed: bool) -> Result<Option<Descent>, Halt> {
        let Some((simulations, start)) = self.prepare(model, stage.accuracy, self.seed, needed)? else {
            return Ok(None);
        };
        let on_iteration = |fit: &Fit| {
            self.iterations.set(self.iterations.get() + 1);
            (self.context.on_progress)(Progress {
                fraction: stage.fraction,
                value: None,
                rmse: Some(known.map_or(fit.rmse, |known| known.rmse.min(fit.rmse))),
                iteration: Some(self.iterations.get()),
            });
        };
        let pricers: [&dyn Pricer; 2] = [&self.formulas, &simulations];
        let objective =
            Objective { targets: self.targets, pricers: &pricers, stop: &self.stop, on_iteration: &on_iteration };
        let descent = objective.descend(self.space, start, stage.tolerance, known);

        // A descent only creeps up to a bound. Holding the parameter there lets the others settle.
        let (held, rest) = self.space.held_at_bounds(&descent.fit.model);
        if descent.halt.is_some() || rest.parameters.len() == self.space.parameters.len() {
            return Ok(Some(descent));
        }
        Ok(Some(match objective.evaluate(held, descent.fit.prices.clone()) {
            Ok(Some(start)) => match objective.descend(&rest, start, stage.tolerance, known) {
                bounded if bounded.fit.rmse <= descent.fit.rmse => bounded,
                Descent { halt, .. } => Descent { halt, ..descent },
            },
            unpriced => Descent { halt: unpriced.err(), ..descent },
        }))
    }
}
