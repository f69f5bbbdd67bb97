//! One Levenberg-Marquardt descent (Moré 1978), from one starting point.

use std::cell::Cell;

use levenberg_marquardt::{LeastSquaresProblem, LevenbergMarquardt, TerminationReason};
use nalgebra::{DMatrix, DVector, Dyn, Owned};

use super::parameters::Space;
use super::target::{Priced, Target};
use crate::models::Model;
use crate::models::numbers::Sought;
use crate::stop::{Halt, Stop};

/// Prices some of the quotes, as a smooth function of the model.
pub trait Pricer {
    /// The relative change of a parameter from which to take a slope.
    fn step(&self) -> f64;

    /// Sets the entries of `out` for this pricer's quotes, and says whether the model could be priced.
    fn price(&self, model: &Model, out: &mut [Priced], stop: &Stop) -> Result<bool, Halt>;

    /// The same for several models, each one [`Self::step`] from `_model`.
    fn price_shifts(
        &self,
        _model: &Model,
        shifts: &[Model],
        out: &mut [Vec<Priced>],
        stop: &Stop,
    ) -> Result<bool, Halt> {
        shifts.iter().zip(out).try_fold(true, |priced, (shift, out)| Ok(priced && self.price(shift, out, stop)?))
    }
}

/// A model, and how well it matches the quotes.
#[derive(Clone, Debug)]
pub struct Fit {
    pub model: Model,
    pub prices: Vec<Priced>,
    /// Each times the root of its share of the weight.
    pub residuals: DVector<f64>,
    pub rmse: f64,
    /// The root mean square of the residuals' Monte Carlo errors.
    pub noise: f64,
    /// Whether no nearby model is better.
    pub converged: bool,
}

/// The weighted sum of squares.
pub struct Objective<'a> {
    pub targets: &'a [Target<'a>],
    pub pricers: &'a [&'a dyn Pricer],
    pub stop: &'a Stop,
    /// Hears the fit at the start of each iteration.
    pub on_iteration: &'a dyn Fn(&Fit),
}

/// The best fit that a descent saw, and what cut it short, if anything did.
pub struct Descent {
    pub fit: Fit,
    pub halt: Option<Halt>,
}

impl Objective<'_> {
    fn weighted(&self, value: impl Fn(usize, &Target) -> f64) -> DVector<f64> {
        let total: f64 = self.targets.iter().map(Target::weight).sum();
        let terms =
            self.targets.iter().enumerate().map(|(at, target)| (target.weight() / total).sqrt() * value(at, target));
        DVector::from_iterator(self.targets.len(), terms)
    }

    /// The fit of `model`, given the prices that the pricers do not supply. `None` if it cannot be priced.
    pub fn evaluate(&self, model: Model, mut prices: Vec<Priced>) -> Result<Option<Fit>, Halt> {
        for pricer in self.pricers {
            if !pricer.price(&model, &mut prices, self.stop)? {
                return Ok(None);
            }
        }
        let residuals = self.weighted(|at, target| target.residual(prices[at].price));
        let noise = self.weighted(|at, target| target.residual_rmse(prices[at]).unwrap_or(0.0)).norm();
        let rmse = residuals.norm();
        Ok((rmse + noise).is_finite().then_some(Fit { model, prices, residuals, rmse, noise, converged: false }))
    }

    /// Improves `start` until the sum of squares falls by less than the fraction `tolerance`, or `known` is near.
    pub fn descend(&self, space: &Space, start: Fit, tolerance: f64, known: Option<&Fit>) -> Descent {
        let values = space.values(&start.model);
        let origin = space.parameters.iter().zip(values).map(|(parameter, value)| parameter.coordinate_of(value));
        let mut problem = LeastSquares {
            objective: self,
            space,
            known,
            origin: DVector::from_iterator(space.parameters.len(), origin),
            offset: DVector::zeros(space.parameters.len()),
            here: None,
            best: start,
            halt: Cell::new(None),
        };
        problem.set_params(&problem.params());
        // The coordinates are already to scale. As they start from zero, the first step is no longer than 1.
        let optimiser = LevenbergMarquardt::new().with_scale_diag(false).with_stepbound(1.0).with_patience(60);
        let (problem, report) = optimiser.with_ftol(tolerance).with_xtol(tolerance).minimize(problem);
        let converged = report.termination.was_successful()
            || matches!(
                report.termination,
                TerminationReason::NoParameters | TerminationReason::NoImprovementPossible(_)
            )
            || problem.is_settled();
        let halt = problem.halt.into_inner();
        Descent { fit: Fit { converged: converged && halt.is_none(), ..problem.best }, halt }
    }
}

/// The optimiser's view of the problem. Returning `None` to it ends the descent.
struct LeastSquares<'a> {
    objective: &'a Objective<'a>,
    space: &'a Space,
    known: Option<&'a Fit>,
    origin: DVector<f64>,
    offset: DVector<f64>,
    here: Option<Fit>,
    best: Fit,
    halt: Cell<Option<Halt>>,
}

impl LeastSquares<'_> {
    fn unless_halted<T>(&self, result: Result<T, Halt>) -> Option<T> {
        result.map_err(|halt| self.halt.set(Some(halt))).ok()
    }

    /// Whether the residuals are lost in the Monte Carlo noise, or the descent has reached a known minimum.
    fn is_settled(&self) -> bool {
        let has_joined = |known: &Fit| self.space.are_close(&known.model, &self.best.model);
        self.best.rmse < 0.1 * self.best.noise || self.known.is_some_and(has_joined)
    }
}

impl LeastSquaresProblem<f64, Dyn, Dyn> for LeastSquares<'_> {
    type ResidualStorage = Owned<f64, Dyn>;
    type JacobianStorage = Owned<f64, Dyn, Dyn>;
    type ParameterStorage = Owned<f64, Dyn>;

    fn params(&self) -> DVector<f64> {
        self.offset.clone()
    }

    fn set_params(&mut self, offset: &DVector<f64>) {
        self.offset.copy_from(offset);
        let model =
            self.space.map(&self.best.model, |at, parameter, _| parameter.value_at(self.origin[at] + offset[at]));
        self.here = match self.space.distance(&model, &self.best.model) < 1e-14 {
            true => Some(self.best.clone()),
            false => self.unless_halted(self.objective.evaluate(model, self.best.prices.clone())).flatten(),
        };
        if let Some(here) = self.here.as_ref().filter(|here| here.rmse < self.best.rmse) {
            self.best = here.clone();
        }
    }

    fn residuals(&self) -> Option<DVector<f64>> {
        self.unless_halted(self.objective.stop.check())?;
        // A model that cannot be priced counts as a bad step, which the optimiser takes back.
        let bad_step = || DVector::repeat(self.best.residuals.len(), 1e3 * (1.0 + self.best.rmse));
        Some(self.here.as_ref().map_or_else(bad_step, |here| here.residuals.clone()))
    }

    fn jacobian(&self) -> Option<DMatrix<f64>> {
        let (Objective { targets, pricers, stop, on_iteration }, space) = (self.objective, self.space);
        let here = self.here.as_ref().filter(|_| !self.is_settled())?;
        on_iteration(&self.best);
        let mut jacobian = DMatrix::zeros(targets.len(), self.offset.len());
        for pricer in *pricers {
            let shift = |(at, parameter): (usize, &Sought)| {
                let (value, run) = parameter.shifted(self.origin[at] + self.offset[at], pricer.step());
                (space.map(&here.model, |other, _, present| if other == at { value } else { present }), run)
            };
            let (shifts, runs): (Vec<_>, Vec<_>) = space.parameters.iter().enumerate().map(shift).unzip();
            let mut prices = vec![here.prices.clone(); shifts.len()];
            self.unless_halted(pricer.price_shifts(&here.model, &shifts, &mut prices, stop))?.then_some(())?;
            for ((mut column, prices), run) in jacobian.column_iter_mut().zip(prices).zip(runs) {
                column +=
                    (self.objective.weighted(|at, target| target.residual(prices[at].price)) - &here.residuals) / run;
            }
        }
        Some(jacobian)
    }
}
