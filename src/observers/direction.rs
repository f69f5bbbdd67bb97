//! One direction of the Brownian motion that moves every log price alike, for a payoff to integrate out.
//!
//! With Σ the covariance of the log prices' steps, the factor B with volatility s = (1ᵀΣ⁻¹1)^−½ moves them all by
//! s dB, and the rest of their noise is independent of it. Adding x g(t) dt to dB adds x Rₜ to each log price, where the
//! reach is Rₜ = ∫ g s dt, and adds x ‖g‖ to the standard normal Z = ∫ g dB/‖g‖. Taking g = 1/√t gives the first dates
//! as much of Z as the last. For one asset with a random variance, B is the noise that is independent of that variance.

use nalgebra::{DMatrix, DVector};

use crate::models::motion::Stride;
use crate::models::paths::{Paths, Series};
use crate::models::process::Process;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// Beyond this on the diagonal of the inverse correlation, an asset is all but a mixture of the others.
const NEARLY_SINGULAR: f64 = 1e6;

/// The inverse of the assets' correlation.
#[derive(Debug)]
pub struct CommonFactor(DMatrix<f64>);

impl CommonFactor {
    /// There is none if some price stands still at some time, or if the correlation is singular.
    pub fn of(process: &Process) -> Option<Self> {
        let size = process.assets.len();
        if !process.assets.iter().all(|asset| asset.law().always_diffuses()) {
            return None;
        }
        let inverse = DMatrix::from_row_slice(size, size, &process.correlation).cholesky()?.inverse();
        (inverse.diagonal().max() < NEARLY_SINGULAR).then_some(Self(inverse))
    }

    /// s, and the weight of each asset's Brownian motion in B.
    fn at(&self, volatilities: &[f64]) -> (f64, DVector<f64>) {
        let reciprocals =
            DVector::from_iterator(volatilities.len(), volatilities.iter().map(|each| 1.0 / each.max(1e-30)));
        let weights = &self.0 * &reciprocals;
        let volatility = 1.0 / weights.dot(&reciprocals).sqrt();
        (volatility, weights * volatility)
    }
}

pub struct Direction<'a, R: Real> {
    factor: &'a CommonFactor,
    /// The last step's volatilities, and what they gave.
    volatilities: Vec<f64>,
    loadings: (f64, DVector<f64>),
    pub reach: Row<R>,
    /// ∫ g dB and ∫ g² dt.
    projection: Row<R>,
    squared_norm: f64,
}

impl<'a, R: Real> Direction<'a, R> {
    pub fn new(factor: &'a CommonFactor) -> Self {
        let (volatilities, zero) = (vec![f64::NAN; factor.0.nrows()], Row::default());
        Self {
            factor,
            volatilities,
            loadings: (0.0, DVector::zeros(0)),
            reach: zero,
            projection: zero,
            squared_norm: 0.0,
        }
    }

    pub fn start(&mut self) {
        self.squared_norm = 0.0;
        vectorised!((self.reach, self.projection) = (Row::splat(R::TINY), Row::default()));
    }

    /// Follows the step that the paths have just taken.
    pub fn advance(&mut self, paths: &Paths<R>, stride: &Stride<R>) {
        let h = stride.step.length;
        let g = 1.0 / (stride.step.start + h).sqrt();
        self.squared_norm += g * g * h;
        if let Some([shock, volatility]) = paths.independent_noise() {
            let [g, weight] = [g, g * h].map(R::of);
            return vectorised! {
                self.projection = lanes!(i => shock[i].fma(g, self.projection[i]));
                self.reach = lanes!(i => volatility[i].fma(weight, self.reach[i]));
            };
        }
        let mut has_changed = false;
        for (asset, known) in self.volatilities.iter_mut().enumerate() {
            let volatility = paths.position(Series::Price(asset)).volatility[0].wide();
            has_changed |= std::mem::replace(known, volatility) != volatility;
        }
        if has_changed {
            self.loadings = self.factor.at(&self.volatilities);
        }
        vectorised! {
            for (asset, weight) in self.loadings.1.iter().enumerate() {
                let (weight, dw) = (R::of(g * weight), stride.total(paths.channel(Series::Price(asset))));
                self.projection = lanes!(i => dw[i].fma(weight, self.projection[i]));
            }
            self.reach = Row::splat(self.reach[0] + R::of(g * h * self.loadings.0));
        }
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
