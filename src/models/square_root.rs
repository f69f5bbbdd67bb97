//! Steps of dX = κ (θ − X) dt + σ √X dW that stay right when the Feller condition 2κθ ≥ σ² is broken: the
//! quadratic-exponential one of Andersen (2008), and the exact transition of Cox, Ingersoll and Ross (1985).

use std::ops::Index;
use std::sync::Arc;

use super::Scheme;
use super::motion::{Layout, Setup};
use super::traits::{Timing, Traits};
use crate::market::term_structure::mean_growth;
use crate::numerics::chi_squared::{self, DirectSampler, QuantileTable};
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::normal;
use crate::numerics::real::Real;

#[derive(Clone, Copy, Debug)]
pub struct SquareRoot {
    pub start: f64,
    pub kappa: f64,
    pub theta: f64,
    pub sigma: f64,
}

impl SquareRoot {
    /// 2κθ/σ². Below 1 the process reaches zero.
    pub fn feller_ratio(&self) -> f64 {
        if self.sigma > 0.0 { 2.0 * self.kappa * self.theta / (self.sigma * self.sigma) } else { f64::INFINITY }
    }

    /// The schemes that apply, the likeliest to be fastest first.
    pub fn ranked_schemes(&self) -> Vec<Scheme> {
        // The exact step divides by σ², and has nothing to draw without it.
        let stuck_at_zero = self.start == 0.0 && self.kappa * self.theta == 0.0;
        let has_exact_step = !stuck_at_zero && self.sigma * self.sigma > 1e-10 * self.start.max(self.theta).max(1e-10);
        let best: &[_] = match self.feller_ratio() {
            _ if !has_exact_step => &[Scheme::Qe],
            // A process that keeps returning to zero forgets its normals there, and `qe` levels drift apart.
            ..0.25 => &[Scheme::Exact, Scheme::Qe],
            _ => &[Scheme::Qe, Scheme::Exact],
        };
        [best, &[Scheme::Milstein, Scheme::Euler]].concat()
    }

    /// What becomes of Euler's and Milstein's steps when the process nears zero.
    pub fn stepping(&self, scheme: Scheme) -> Traits {
        let (feller, plain) = (self.feller_ratio(), Traits::stepping(scheme));
        // Measured on Heston calls. Leaving Milstein's term out near zero makes its bias the slower to fall.
        let slow_order = if scheme == Scheme::Milstein { 0.5 } else { 0.7 };
        let (weak_order, variance_order) =
            if feller < 1.0 { (slow_order, 0.5) } else { (plain.weak_order, plain.variance_order) };
        Traits { has_expansion: feller >= 2.0, weak_order, variance_order, ..plain }
    }

    /// The nominal time of a `qe` step. Its exponential branch is skipped while no path of a block is near zero.
    pub fn qe_nanos(&self) -> f64 {
        if self.feller_ratio() < 2.0 { 3.5 } else { 1.8 }
    }

    /// The nominal time of a scheme that drives the exact path and some Brownian motions. The exact quantile is
    /// quickest near zero, where its series is short.
    pub fn exact_timing(&self, brownians: usize, step: f64) -> Timing {
        let quantile = if self.feller_ratio() < 0.25 { 220.0 } else { 450.0 };
        Timing { draws: 1 + brownians, drive: [9.0, 2.2, quantile], step }
    }

    /// The expected value at `time`, averaged from today.
    pub fn average(&self, time: f64) -> f64 {
        self.theta + (self.start - self.theta) * mean_growth(-self.kappa * time)
    }
}

/// The moments of a step of one length. Grids repeat their lengths, so these are kept until it changes.
#[derive(Clone, Copy, Default)]
pub struct Transition {
    pub length: f64,
    /// The mean is `decay` X + `inflow`.
    pub decay: f64,
    pub inflow: f64,
    /// (1 − e^(−κh))/κ. The variance is σ² times this times (`decay` X + `inflow`/2).
    pub span: f64,
}

impl Transition {
    pub fn update(&mut self, process: &SquareRoot, length: f64) -> Self {
        if self.length != length {
            let span = length * mean_growth(-process.kappa * length);
            *self = Self {
                length,
                decay: libm::exp(-process.kappa * length),
                inflow: process.theta * process.kappa * span,
                span,
            };
        }
        *self
    }

    /// The same step for every lane.
    #[inline(always)]
    pub fn in_lanes<R: Real>(&self) -> [Everywhere<R>; 3] {
        [self.decay, self.inflow, self.span].map(|value| Everywhere(R::of(value)))
    }
}

/// One number that reads as a row of them.
#[derive(Clone, Copy)]
pub struct Everywhere<R>(R);

impl<R> Index<usize> for Everywhere<R> {
    type Output = R;

    #[inline(always)]
    fn index(&self, _: usize) -> &R {
        &self.0
    }
}

/// Andersen's quadratic-exponential step from the normals z: the new values, and their surprises (X′ − mean)/σ.
///
/// `transition` holds the `decay`, `inflow` and `span` of a [`Transition`] for each lane.
#[inline(always)]
pub fn quadratic_exponential<R: Real>(
    transition: &[impl Index<usize, Output = R>; 3],
    sigma: f64,
    x: &Row<R>,
    z: &Row<R>,
) -> (Row<R>, Row<R>) {
    let ([decay, inflow, span], sigma) = (transition, R::of(sigma));
    let mean: Row<R> = lanes!(i => x[i].fma(decay[i], inflow[i]).at_least(R::TINY));
    // Half the variance, over σ².
    let spread: Row<R> = lanes!(i => R::HALF * span[i] * inflow[i].fma(-R::HALF, mean[i]));
    // X′ = (a + σ b z)² matches both moments. Written with b, it stays finite as σ goes to zero. Each root or division
    // has a loop of its own, in which the lanes overlap.
    let a_squared: Row<R> = lanes!(i => (sigma * sigma).fma(-spread[i], mean[i] * mean[i]).positive_part().root());
    let b_squared: Row<R> = lanes!(i => spread[i] / (mean[i] + a_squared[i]));
    let mut surprise: Row<R> = lanes!(i => {
        (R::of(2.0) * (a_squared[i] * b_squared[i]).root()).fma(z[i], sigma * b_squared[i] * z[i].fma(z[i], -R::ONE))
    });
    // Where the variance exceeds 1.5 mean², the law is a mass at zero and an exponential tail.
    let excess: Row<R> = lanes!(i => (sigma * sigma).fma(spread[i], -R::of(0.75) * mean[i] * mean[i]));
    let mut any_near_zero = false;
    for lane in 0..excess.width() {
        any_near_zero |= excess[lane] > R::ZERO;
    }
    if any_near_zero {
        // The tail's mean is (mean² + variance)/(2 mean), and its mass is the mean over that.
        let over_mass: Row<R> =
            lanes!(i => (sigma * sigma * spread[i] / (mean[i] * mean[i])).at_most(R::ONE / R::TINY) + R::HALF);
        let (upper_tail, over_sigma) = (normal::cdfs(&lanes!(i => -z[i])), R::ONE / sigma);
        let logarithm: Row<R> = lanes!(i => (upper_tail[i] * over_mass[i]).at_most(R::ONE).logarithm());
        set_lanes!(surprise, i => {
            let in_tail = -mean[i] * over_mass[i] * logarithm[i] - mean[i];
            if excess[i] > R::ZERO { in_tail * over_sigma } else { surprise[i] }
        });
    }
    (lanes!(i => surprise[i].fma(sigma, mean[i]).positive_part()), surprise)
}

/// The exact path on a group's finest grid. Coarser levels read the same path, so they differ only in what they skip.
pub struct ExactPath<R: Real> {
    process: SquareRoot,
    transition: Transition,
    source: ChiSquared,
    pub value: Row<R>,
}

/// How a step comes by its non-central χ².
enum ChiSquared {
    Table(Arc<QuantileTable>),
    Quantile,
    Direct(Arc<DirectSampler>),
}

impl<R: Real> ExactPath<R> {
    pub fn new(process: SquareRoot, setup: &Setup) -> Self {
        let freedom = 2.0 * process.feller_ratio();
        let source = match setup.by_inversion {
            _ if R::APPROXIMATE => ChiSquared::Table(QuantileTable::near(freedom)),
            true => ChiSquared::Quantile,
            false => ChiSquared::Direct(DirectSampler::of(freedom)),
        };
        Self { process, transition: Transition::default(), source, value: Row::default() }
    }

    pub fn layout(&self) -> Layout {
        let direct = usize::from(matches!(self.source, ChiSquared::Direct(_)));
        Layout { brownians: 0, other_normals: 1 + direct, words: direct, channels: 0 }
    }

    pub fn start(&mut self) {
        vectorised!(self.value = Row::splat(R::of(self.process.start)));
    }

    /// X′ = χ²(ν, c e^(−κh) X)/c, with c = 4κ/(σ²(1 − e^(−κh))) and ν = 4κθ/σ².
    pub fn advance(&mut self, length: f64, z: &[Row<R>], words: &[Row<u64>]) {
        let Transition { decay, inflow, span, .. } = self.transition.update(&self.process, length);
        let (c, freedom) = (4.0 / (self.process.sigma * self.process.sigma * span), 2.0 * self.process.feller_ratio());
        let (x, [decay, inflow, c, over_c]) = (&self.value, [decay, inflow, c, 1.0 / c].map(R::of));
        self.value = match &self.source {
            ChiSquared::Table(table) => vectorised! {
                let deviation = table.deviations(&lanes!(i => c * decay * x[i]), &z[0]);
                lanes!(i => deviation[i].fma(over_c, x[i].fma(decay, inflow)).positive_part())
            },
            ChiSquared::Quantile => {
                lanes!(i => R::of(chi_squared::quantile(freedom, (c * decay * x[i]).wide(), z[0][i].wide())) * over_c)
            }
            ChiSquared::Direct(sampler) => vectorised! {
                let draw = sampler.draw(&lanes!(i => c * decay * x[i]), [&z[0], &z[1]], &words[0]);
                lanes!(i => draw[i] * over_c)
            },
        };
    }
}
