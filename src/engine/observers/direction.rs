//! One direction of the Brownian motion that moves every log price alike, for a payoff to integrate out.
//!
//! With Σ the covariance of the log prices' steps, the factor B with volatility s = (1ᵀΣ⁻¹1)^−½ moves them all by
//! s dB, and the rest of their noise is independent of it. Adding x g(t) dt to dB adds x Rₜ to each log price, where the
//! reach is Rₜ = ∫ g s dt, and adds x ‖g‖ to the standard normal Z = ∫ g dB/‖g‖. Taking g = 1/√t gives the first dates
//! as much of Z as the last. For one asset with a random variance, B is the noise that is independent of that variance.

use nalgebra::{DMatrix, DVector};

use crate::graph::input::Series;
use crate::models::adjoint::{Tape, pairs};
use crate::models::motion::{Step, Stride};
use crate::models::paths::Paths;
use crate::models::process::Process;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

/// Keeps a direction through a step that has no volatility.
const LEAST_VOLATILITY: f64 = 1e-12;

/// The inverse of the assets' correlation.
#[derive(Debug)]
pub struct CommonFactor(DMatrix<f64>);

impl CommonFactor {
    /// There is none if the correlation is singular.
    pub fn of(process: &Process) -> Option<Self> {
        process.inverse_correlation().map(Self)
    }

    /// s, and the weight of each asset's Brownian motion in B.
    fn at(&self, volatilities: &[f64]) -> (f64, DVector<f64>) {
        let reciprocals = DVector::from_iterator(
            volatilities.len(),
            volatilities.iter().map(|each| 1.0 / each.max(LEAST_VOLATILITY)),
        );
        let weights = &self.0 * &reciprocals;
        let volatility = 1.0 / weights.dot(&reciprocals).sqrt();
        (volatility, weights * volatility)
    }

    /// [`Direction::advance`] backwards, under these known volatilities, given the slopes by the reach and by ∫ g dB.
    ///
    /// With r = 1/σ and y = C⁻¹r, the weights are s y and s = (rᵀy)^−½. Both move with σ and with the correlation C.
    pub fn step_back<R: Real>(
        &self,
        step: &Step,
        volatilities: &[f64],
        [reach, projection]: &[Row<R>; 2],
        tape: &mut Tape<R>,
    ) {
        let ((s, weights), g) = (self.at(volatilities), 1.0 / (step.start + step.length).sqrt());
        vectorised! {
            // The slope by s, over g.
            let mut by_s: Row<R> = lanes!(i => reach[i] * R::of(step.length));
            for (u, volatility) in tape.whitened.iter().zip(volatilities) {
                let r = R::of(1.0 / volatility);
                set_lanes!(by_s, i => (projection[i] * r).fma(u[i], by_s[i]));
            }
            for (at, (slopes, u)) in tape.assets.iter_mut().zip(&tape.whitened).enumerate() {
                let factor = g * s / (volatilities[at] * volatilities[at]);
                let [of_s, of_u, of_noise] = [factor * s * weights[at], -factor, -g * weights[at]].map(R::of);
                slopes.volatility = lanes!(i => by_s[i].fma(of_s, projection[i] * u[i] * of_u));
                // The increments add g s y to this, and the weights' own change with C takes twice that away.
                slopes.noise = lanes!(i => projection[i] * of_noise);
            }
            for ((a, b), slope) in pairs(volatilities.len()).zip(tape.correlations()) {
                let weight = R::of(g * s * weights[a] * weights[b]);
                set_lanes!(slope, i => by_s[i].fma(weight, slope[i]));
            }
        }
    }
}

pub struct Direction<'a, R: Real> {
    factor: &'a CommonFactor,
    /// The last step's volatilities, and what they gave.
    volatilities: Vec<f64>,
    loadings: (f64, DVector<f64>),
    /// The reach, if it differs between paths.
    pub random_reach: Option<Box<Row<R>>>,
    /// Otherwise the reach, and ∫ s² dt.
    pub known_reach: f64,
    pub variance: f64,
    /// ∫ g dB and ∫ g² dt.
    projection: Row<R>,
    squared_norm: f64,
}

impl<'a, R: Real> Direction<'a, R> {
    pub fn new(factor: &'a CommonFactor) -> Self {
        let (volatilities, loadings) = (vec![f64::NAN; factor.0.nrows()], (0.0, DVector::zeros(0)));
        Self {
            factor,
            volatilities,
            loadings,
            random_reach: None,
            known_reach: 0.0,
            variance: 0.0,
            projection: Row::default(),
            squared_norm: 0.0,
        }
    }

    pub fn start(&mut self) {
        (self.squared_norm, self.known_reach, self.variance) = (0.0, 0.0, 0.0);
        vectorised! {
            self.projection = Row::default();
            if let Some(reach) = &mut self.random_reach {
                **reach = Row::splat(R::TINY);
            }
        }
    }

    /// Follows the step that the paths have just taken.
    pub fn advance(&mut self, paths: &Paths<R>, stride: &Stride<R>) {
        let h = stride.step.length;
        let g = 1.0 / (stride.step.start + h).sqrt();
        self.squared_norm += g * g * h;
        if let Some([shock, volatility]) = paths.state(Series::Price(0)).independent_noise.as_deref() {
            let ([g, weight], reach) =
                ([g, g * h].map(R::of), &mut **self.random_reach.get_or_insert_with(|| Row::splat(R::TINY).into()));
            return vectorised! {
                set_lanes!(self.projection, i => shock[i].fma(g, self.projection[i]));
                set_lanes!(reach, i => volatility[i].fma(weight, reach[i]));
            };
        }
        let mut has_changed = false;
        for (asset, known) in self.volatilities.iter_mut().enumerate() {
            let volatility = paths.state(Series::Price(asset)).volatility[0].wide();
            has_changed |= std::mem::replace(known, volatility) != volatility;
        }
        if has_changed {
            self.loadings = self.factor.at(&self.volatilities);
        }
        let s = self.loadings.0;
        (self.known_reach, self.variance) = (self.known_reach + g * h * s, self.variance + s * s * h);
        vectorised! {
            for (asset, weight) in self.loadings.1.iter().enumerate() {
                let (weight, channel) = (R::of(g * weight), paths.channel(Series::Price(asset)));
                let dw = if let [_] = stride.pieces { &stride.increments[channel] } else { &stride.total(channel) };
                set_lanes!(self.projection, i => dw[i].fma(weight, self.projection[i]));
            }
        }
    }

    #[inline(always)]
    pub fn reach(&self) -> Row<R> {
        if let Some(reach) = &self.random_reach { **reach } else { Row::splat(R::of(self.known_reach)) }
    }

    /// ‖g‖ so far.
    #[inline(always)]
    pub fn norm(&self) -> f64 {
        self.squared_norm.sqrt()
    }

    /// Z so far.
    #[inline(always)]
    pub fn normal(&self) -> Row<R> {
        let scale = R::of(1.0 / self.norm());
        lanes!(i => self.projection[i] * scale)
    }
}
