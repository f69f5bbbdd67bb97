//! A price whose volatility is a known function of time.

use super::Scheme;
use super::backward::{Backward, StepSlopes, add_by_piece};
use super::law::{Drift, LEAST_VARIANCE, Law};
use super::motion::{Dynamics, Layout, PathState, Setup, Step, Stride};
use super::stepper::{Elasticity, Stepper};
use super::traits::Traits;
use crate::market::term_structure::TermStructure;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

#[derive(Clone, Debug)]
pub struct Lognormal {
    /// The forward variance.
    pub variance: TermStructure,
    /// Whether that was fitted to quotes across cash dividends, and so moves with the spot, the curves and the dividends.
    pub is_fitted: bool,
}

impl Lognormal {
    pub(super) fn dynamics<'a, R: Real>(&'a self, drift: Drift<'a>, setup: &Setup) -> Box<dyn Dynamics<R> + 'a> {
        if self.traits(setup.scheme).exact_on_grid {
            let (start, growth, variance) = (R::of(libm::log(drift.spot)), drift.growth, &self.variance);
            Box::new(LogStepper { start, growth, variance, shown_variance: f64::NAN, volatility: R::ZERO })
        } else {
            Box::new(Stepper::new(drift, Elasticity::Proportional(&self.variance), setup))
        }
    }
}

impl Law for Lognormal {
    fn schemes(&self) -> Vec<Scheme> {
        vec![Scheme::Exact, Scheme::Milstein, Scheme::Euler]
    }

    fn traits(&self, scheme: Scheme) -> Traits {
        Traits::lognormal(scheme)
    }

    fn volatility(&self) -> f64 {
        let implied = self.variance.knots().map(|time| self.variance.mean(0.0, time));
        implied.fold(self.variance.mean(0.0, 0.0), f64::min).max(0.0).sqrt()
    }

    /// A forward variance f stays positive while the shift is under the slope of √V in √t. That slope runs from f/σ at
    /// the start of its piece towards √f.
    fn vega_room(&self) -> f64 {
        let slope = |(start, rate): (f64, f64)| rate / self.variance.mean(0.0, start).max(rate).sqrt().max(1e-100);
        self.variance.knots().zip(self.variance.rates().skip(1)).map(slope).fold(self.volatility(), f64::min)
    }

    fn log_variance(&self, time: f64) -> f64 {
        self.variance.integral(time).max(0.0)
    }

    fn always_diffuses(&self) -> bool {
        self.variance.least() > LEAST_VARIANCE
    }

    fn coefficients(&self, _: f64) -> Vec<f64> {
        self.variance.rates().collect()
    }

    fn has_adjoint(&self) -> bool {
        self.always_diffuses()
    }

    fn knots(&self) -> Vec<f64> {
        self.variance.knots().collect()
    }

    fn age(&mut self, years: f64) {
        self.variance = self.variance.aged(years);
    }
}

/// The exact step of the logarithm, with the step's mean growth and variance.
struct LogStepper<'a, R> {
    start: R,
    growth: &'a TermStructure,
    variance: &'a TermStructure,
    /// The variance whose root, `volatility`, the state holds.
    shown_variance: f64,
    volatility: R,
}

impl<R: Real> Dynamics<R> for LogStepper<'_, R> {
    fn layout(&self) -> Layout {
        Layout::brownian(1)
    }

    fn start(&mut self, state: &mut PathState<R>) {
        vectorised!(state.level = Row::splat(self.start));
    }

    fn advance(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        let Step { start, length, .. } = *stride.step;
        let variance = self.variance.mean(start, length).max(0.0);
        let drift = R::of((self.growth.mean(start, length) - 0.5 * variance) * length);
        vectorised! {
            if variance != self.shown_variance {
                (self.shown_variance, self.volatility) = (variance, R::of(variance.sqrt()));
                state.volatility = Row::splat(self.volatility);
            }
            let (dw, volatility) = (if let [_] = stride.pieces { &stride.increments[0] } else { &stride.total(0) }, self.volatility);
            set_lanes!(state.level, i => state.level[i] + dw[i].fma(volatility, drift));
        }
    }
}

/// x gains G − V/2 + σ ΔW, where G and V = σ²h are the integrals of the growth and of the variance.
impl<R: Real> Backward<R> for &Lognormal {
    fn step(&mut self, step: &Step, _: &Row<R>, dw: &Row<R>, slopes: &mut StepSlopes<R>, own: &mut [Row<R>]) {
        let sigma = self.variance.mean(step.start, step.length).max(LEAST_VARIANCE).sqrt();
        let ([sigma, per_variance], StepSlopes { level, volatility, noise, growth }) =
            ([sigma, 0.5 / (sigma * step.length)].map(R::of), slopes);
        vectorised! {
            *growth = *level;
            set_lanes!(noise, i => level[i].fma(sigma, noise[i]));
            let by_variance = lanes!(i => level[i].fma(dw[i], volatility[i]).fma(per_variance, -R::HALF * level[i]));
            add_by_piece(&self.variance, [step.start, step.length], &by_variance, own);
        }
    }
}
