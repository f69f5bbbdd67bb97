//! Steps that move the variance first, by the `qe` or the `exact` scheme. Given it, the log price is Gaussian.
//!
//! With w = tanh(κh/2)/κ and the surprise s = (v′ − E v′)/σ, the step's integrals are taken as
//! I = ∫v dt = θh + w (v + v′ − 2θ) and ∫√v dB = (1 + κw) s. These are the best linear predictions from the two ends.
//! Unlike the trapezoid rule they need no division by σ of a discretisation error, so σ = 0 is Black-Scholes.

use super::StochasticVariance;
use crate::models::Scheme;
use crate::models::law::Drift;
use crate::models::motion::{Chunk, Dynamics, Layout, PathState, Setup, Step, Stride, Surprises};
use crate::models::square_root::{ExactPath, SquareRoot, Transition, quadratic_exponential};
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

/// After the asset's Brownian motion, the channels are the variance's Brownian motion (`qe`) or its change (`exact`),
/// the Brownian motion that is independent of the variance, and the clock that it runs on.
const VARIANCE: usize = 1;
const INDEPENDENT: usize = 2;
const CLOCK: usize = 3;

pub struct GivenVariance<'a, R: Real> {
    drift: Drift<'a>,
    model: StochasticVariance,
    exact: Option<ExactPath<R>>,
    /// Whether the independent noise is left for the payoff to integrate, and not drawn.
    conditional: bool,
    undrawn_until: f64,
    correlated: bool,
    integrates: bool,
    log_spot: R,
    transition: Transition,
    variance: Row<R>,
    surprises: Option<Box<Surprises<R>>>,
}

impl<'a, R: Real> GivenVariance<'a, R> {
    pub fn new(drift: Drift<'a>, model: StochasticVariance, setup: &Setup) -> Self {
        Self {
            drift,
            model,
            exact: (setup.scheme == Scheme::Exact).then(|| ExactPath::new(model.variance, setup)),
            conditional: setup.conditional,
            undrawn_until: setup.undrawn_until,
            correlated: setup.correlated,
            log_spot: R::of(libm::log(drift.spot)),
            transition: Transition::default(),
            variance: Row::default(),
            surprises: setup.hedges.then(Box::default),
            integrates: setup.integrates,
        }
    }

    /// The share of a step whose independent noise is drawn.
    fn drawn_share(&self, step: &Step) -> f64 {
        let undrawn = self.undrawn_until - step.start;
        if undrawn > 0.0 { (1.0 - undrawn / step.length).max(0.0) } else { 1.0 }
    }
}

impl<R: Real> Dynamics<R> for GivenVariance<'_, R> {
    fn layout(&self) -> Layout {
        let variance = self.exact.as_ref().map_or(Layout::brownian(1), ExactPath::layout);
        Layout { brownians: variance.brownians + usize::from(!self.conditional), channels: CLOCK + 1, ..variance }
    }

    fn start(&mut self, state: &mut PathState<R>) {
        self.exact.iter_mut().for_each(ExactPath::start);
        vectorised! {
            state.level = Row::splat(self.log_spot);
            self.variance = Row::splat(R::of(self.model.variance.start));
            state.undrawn = Row::default();
        }
    }

    fn drive(&mut self, chunk: &mut Chunk<R>) {
        let layout = self.layout();
        let (rho, apart) = (R::of(self.model.rho), R::of((1.0 - self.model.rho * self.model.rho).sqrt()));
        for (at, step) in chunk.steps.iter().enumerate() {
            let ((z, words, out), drawn_time) = (chunk.rows(at), self.drawn_share(step) * step.length);
            let [length, root, drawn_root] = [R::of(drawn_time), R::of(step.length.sqrt()), R::of(drawn_time.sqrt())];
            if let Some(path) = &mut self.exact {
                let before = path.value;
                path.advance(step.length, &z[layout.brownians..], words);
                vectorised! {
                    set_lanes!(out[VARIANCE], i => path.value[i] - before[i]);
                    if !self.conditional {
                        // On the variance's own clock, a coarse step's normal is the right mix of the fine ones.
                        out[CLOCK] = lanes!(i => (path.value[i] + before[i]).fma(length, R::TINY));
                        set_lanes!(out[INDEPENDENT], i => z[0][i] * out[CLOCK][i].root());
                    }
                }
            } else if self.conditional {
                vectorised!(set_lanes!(out[VARIANCE], i => z[0][i] * root));
            } else if self.correlated {
                vectorised! {
                    set_lanes!(out[0], i => z[0][i] * root);
                    set_lanes!(out[VARIANCE], i => z[0][i].fma(rho, apart * z[1][i]) * root);
                    set_lanes!(out[INDEPENDENT], i => z[0][i].fma(apart, -rho * z[1][i]) * drawn_root);
                }
            } else {
                vectorised! {
                    set_lanes!(out[VARIANCE], i => z[0][i] * root);
                    set_lanes!(out[INDEPENDENT], i => z[1][i] * drawn_root);
                    set_lanes!(out[0], i => z[0][i].fma(rho, apart * z[1][i]) * root);
                }
            }
        }
    }

    fn advance(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        let StochasticVariance { variance: SquareRoot { kappa, theta, sigma, .. }, rho, quanto } = self.model;
        let (h, drawn) = (stride.step.length, self.drawn_share(stride.step));
        let transition = self.transition.update(&self.model.variance, h);
        let w = transition.span / (1.0 + transition.decay);
        // The part of ∫√v dB that the two ends do not explain joins the independent noise.
        let unexplained = (1.0 - rho * rho * 2.0 * w / h).max(0.0);
        let [growth, leverage, inside, w, unexplained] = [
            self.drift.growth.mean(stride.step.start, h) * h,
            rho * (1.0 + kappa * w),
            (theta * (h - 2.0 * w)).max(0.0),
            w,
            unexplained,
        ]
        .map(R::of);
        let [per_year, standardise, decay, inflow] =
            [1.0 / h, 1.0 / h.sqrt(), transition.decay, transition.inflow].map(R::of);
        vectorised! {
            let (driver, v) = (stride.total(VARIANCE), &self.variance);
            let (next, surprise) = if self.exact.is_some() {
                let (next, over_sigma): (Row<R>, _) = (lanes!(i => (v[i] + driver[i]).positive_part()), R::of(1.0 / sigma));
                (next, lanes!(i => (next[i] - v[i].fma(decay, inflow)) * over_sigma))
            } else {
                quadratic_exponential(&transition.in_lanes(), sigma, v, &lanes!(i => driver[i] * standardise))
            };
            let integral: Row<R> = lanes!(i => (v[i] + next[i]).fma(w, inside));
            set_lanes!(state.level, i => state.level[i] + surprise[i].fma(leverage, integral[i].fma(-R::HALF, growth)));
            if quanto != 0.0 {
                // ∫√v dt by the trapezoid rule. √(hI) is too large, by a term that falls slowly where v nears zero.
                let loss = R::of(-0.5 * quanto * h);
                set_lanes!(state.level, i => (v[i].root() + next[i].root()).fma(loss, state.level[i]));
            }
            if self.conditional {
                set_lanes!(state.undrawn, i => integral[i].fma(unexplained, state.undrawn[i]));
            } else {
                set_lanes!(state.volatility, i => (integral[i] * per_year).root());
                let mut shock = stride.total(INDEPENDENT);
                if self.exact.is_some() {
                    let (clock, length) = (stride.total(CLOCK), R::of(drawn * h));
                    shock = lanes!(i => shock[i] * (length / clock[i]).root());
                }
                if drawn < 1.0 {
                    let undrawn = unexplained * R::of(1.0 - drawn);
                    set_lanes!(state.undrawn, i => integral[i].fma(undrawn, state.undrawn[i]));
                }
                let share = unexplained.root();
                set_lanes!(state.level, i => (share * state.volatility[i]).fma(shock[i], state.level[i]));
                if let Some(Surprises { moves, covariances: [of_price, of_both, of_variance], .. }) = self.surprises.as_deref_mut() {
                    // The variance's surprise also reaches the price through the drift −I/2.
                    let (loading, span) = (leverage - R::HALF * w * R::of(sigma), R::of(transition.span));
                    *moves = [lanes!(i => (share * state.volatility[i]).fma(shock[i], surprise[i] * loading)), surprise];
                    for i in 0..next.width() {
                        let mean = v[i].fma(decay, inflow);
                        of_variance[i] = span * inflow.fma(-R::HALF, mean);
                        of_both[i] = loading * of_variance[i];
                        of_price[i] = loading.fma(of_both[i], unexplained * (v[i] + mean).fma(w, inside));
                    }
                }
                if self.integrates {
                    **state.independent_noise.get_or_insert_default() = [shock, lanes!(i => share * state.volatility[i])];
                }
            }
            self.variance = next;
        }
    }

    /// Only under `qe`: nothing restarts an exact path.
    fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.rows([&mut self.variance]);
    }

    fn variance(&self) -> Option<&Row<R>> {
        Some(&self.variance)
    }

    fn surprises(&self) -> Option<&Surprises<R>> {
        self.surprises.as_deref()
    }

    fn finish(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        self.advance(state, stride);
        vectorised!(state.deviation = lanes!(i => state.undrawn[i].root()));
    }
}
