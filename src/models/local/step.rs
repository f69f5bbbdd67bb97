//! Euler and Milstein steps of the logarithm x of a price under a local volatility: dx = a dt + σ dW.
//!
//! Milstein's term takes its derivative as a difference over x + ah ± σ√h, and the same two readings give the terms of
//! weak order 2 (Kloeden and Platen 1992, §15.1). So a step feels a kink that it may cross, and a path is continuous
//! in the spot. The volatility is that of the middle of the step's time. The readings' second difference gives the term in
//! ΔW³ of the strong order 1.5 scheme (§11.2), which is most of what two levels would otherwise differ by.

use super::Local;
use super::smile::Smile;
use crate::models::Scheme;
use crate::models::law::Drift;
use crate::models::motion::{Dynamics, Layout, PathState, Setup, Step, Stride, Surprises, leave_last_piece};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// exp(c ΔW²) has a p-th moment only if 2pch < 1. This bound on ch keeps four, and binds only on coarse levels.
pub const LARGEST_CURVATURE: f64 = 0.1;

/// The factor on √h (σ₊ − 2σ + σ₋) (z³ − 3z). It is 1/6 for a smooth volatility. A kink's second difference is far
/// larger than its mean over the step, and two thirds of that factor suit both: each has at most half the variance.
pub const CUBIC: f64 = 1.0 / 9.0;
/// That term is flat beyond this many standard deviations, because exp(z³) has no mean.
pub const CUBIC_REACH: f64 = 4.0;

/// The growth, the quanto's covariance and ½, each times the step's length.
pub struct StepDrift<R>([R; 3]);

impl<R: Real> StepDrift<R> {
    pub fn over(law: &Local, drift: Drift<'_>, &Step { start, length, .. }: &Step) -> Self {
        Self([drift.growth.mean(start, length), law.quanto, 0.5].map(|rate| R::of(rate * length)))
    }

    /// ah.
    #[inline(always)]
    pub fn at(&self, volatility: R) -> R {
        let [growth, quanto, half] = self.0;
        volatility.fma(-volatility.fma(half, quanto), growth)
    }
}

/// eˣ to second order.
#[inline(always)]
pub fn grown<R: Real>(x: R) -> R {
    x.horner(&[1.0, 1.0, 0.5])
}

pub struct LocalStepper<'a, R: Real> {
    law: &'a Local,
    drift: Drift<'a>,
    is_euler: bool,
    start: R,
    smile: Smile<R>,
    /// The volatility at x, and a standard deviation above and below.
    readings: [Row<R>; 3],
    surprises: Option<Box<Surprises<R>>>,
}

impl<'a, R: Real> LocalStepper<'a, R> {
    pub fn new(law: &'a Local, drift: Drift<'a>, setup: &Setup) -> Self {
        Self {
            law,
            drift,
            is_euler: setup.scheme == Scheme::Euler,
            start: R::of(libm::log(drift.spot)),
            smile: Smile::default(),
            readings: Default::default(),
            surprises: (setup.hedges && setup.scheme != Scheme::Euler).then(Box::default),
        }
    }

    /// A step that `is_gaussian` leaves out the terms in ΔW² and ΔW³.
    fn step(&mut self, state: &mut PathState<R>, stride: &Stride<R>, is_gaussian: bool) {
        let Step { start, length, .. } = *stride.step;
        self.smile.move_to(self.law, start + 0.5 * length);
        let drift = StepDrift::over(self.law, self.drift, stride.step);
        let [root, quarter, per_root, per_h] = [length.sqrt(), 0.25, 1.0 / length.sqrt(), 1.0 / length].map(R::of);
        let (weight, largest) = (if is_gaussian { R::ZERO } else { quarter * root }, R::of(LARGEST_CURVATURE));
        let [cubic, reach, three] =
            [if is_gaussian { 0.0 } else { CUBIC * length.sqrt() }, CUBIC_REACH, 3.0].map(R::of);
        vectorised! {
            let (PathState { level, volatility, dividend_shift, .. }, [here, up, down]) = (state, &mut self.readings);
            let (price, dw) = (lanes!(i => (level[i] + dividend_shift[i]).exponential()), stride.total(0));
            if self.is_euler {
                self.smile.read(&price, volatility);
                *level = lanes!(i => volatility[i].fma(dw[i], level[i] + drift.at(volatility[i])));
                return;
            }
            self.smile.read(&price, here);
            self.smile.read(&lanes!(i => price[i] * grown(here[i].fma(root, drift.at(here[i])))), up);
            self.smile.read(&lanes!(i => price[i] * grown(here[i].fma(-root, drift.at(here[i])))), down);
            let before = self.surprises.is_some().then_some(*level);
            for i in 0..level.width() {
                let (above, below) = (drift.at(up[i]), drift.at(down[i]));
                let mean = R::HALF.fma(R::HALF.fma(above + below, drift.at(here[i])), level[i]);
                let curvature = (weight * (up[i] - down[i])).at_most(largest);
                volatility[i] = quarter * (above - below).fma(per_root, up[i] + down[i] + here[i] + here[i]);
                let z = (dw[i] * per_root).at_least(-reach).at_most(reach);
                let mean = (cubic * (up[i] + down[i] - here[i] - here[i]) * z).fma(z.fma(z, -three), mean);
                level[i] = curvature.fma((dw[i] * per_h).fma(dw[i], -R::ONE), volatility[i].fma(dw[i], mean));
            }
            if let (Some(before), Some(Surprises { moves: [surprise, _], curvature, .. })) = (&before, self.surprises.as_deref_mut()) {
                let mean = |i: usize| R::HALF.fma(R::HALF.fma(drift.at(up[i]) + drift.at(down[i]), drift.at(here[i])), before[i]);
                *surprise = lanes!(i => level[i] - mean(i));
                *curvature = lanes!(i => (weight * (up[i] - down[i])).at_most(largest));
            }
        }
    }
}

impl<R: Real> Dynamics<R> for LocalStepper<'_, R> {
    fn layout(&self) -> Layout {
        Layout::brownian(1)
    }

    fn start(&mut self, state: &mut PathState<R>) {
        vectorised!(state.level = Row::splat(self.start));
    }

    fn advance(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        self.step(state, stride, false);
    }

    fn surprises(&self) -> Option<&Surprises<R>> {
        self.surprises.as_deref()
    }

    fn finish(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        self.step(state, stride, true);
        leave_last_piece(state, stride);
    }
}
