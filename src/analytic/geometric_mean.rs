//! The characteristic function of a geometric mean of prices, for control variates that need no quadrature.

use super::complex::{self, Complex};
use super::fourier::Law;
use super::jumps::LogMean;
use super::{MAX_FOURIER_DATES, Period};
use crate::models::Jumps;
use crate::models::asset::AssetProcess;
use crate::models::diffusion::Diffusion;

/// A pilot of 4,096 paths then has a hundred that jump.
const FEWEST_JUMPS: f64 = 0.025;

/// X = ln G, for the geometric mean G of an asset's prices at some times. Cash dividends are left out.
pub struct GeometricMean<'a> {
    asset: &'a AssetProcess,
    periods: Vec<Period>,
    /// The mean of the logarithms of the forwards.
    centre: f64,
}

impl<'a> GeometricMean<'a> {
    /// `None` if the model has no cumulant function, if X is Gaussian, or if its jumps are too rare for a regression to
    /// see what they do to the controls.
    pub fn new(asset: &'a AssetProcess, times: &[f64]) -> Option<Self> {
        // The reciprocal of the relative variance of a year's clock, which for Merton's jumps is their mean number.
        let activity = asset.jumps.map(|jumps| match jumps {
            Jumps::Merton(law) => law.intensity,
            Jumps::VarianceGamma(law) => 1.0 / law.nu,
            Jumps::Nig(law) => law.delta * law.gamma(0.0),
        });
        let applies = match (&asset.diffusion, activity) {
            (Diffusion::Heston(_), None) => true,
            (Diffusion::Heston(_) | Diffusion::Lognormal(_), Some(activity)) => {
                activity * times.last()? >= FEWEST_JUMPS
            }
            _ => false,
        };
        (applies && (1..=MAX_FOURIER_DATES).contains(&times.len())).then(|| {
            let growth = times.iter().map(|&time| asset.growth.integral(time)).sum::<f64>() / times.len() as f64;
            Self { asset, periods: Period::between(times), centre: libm::log(asset.spot) + growth }
        })
    }

    fn law(&self) -> LogMean<'_> {
        LogMean::new(self.asset, &self.periods).expect("the constructor checked the diffusion")
    }

    /// The root of the second difference of the cumulant function over [0, 1]. That is the standard deviation of a
    /// Gaussian X, and is finite however heavy the tails are.
    pub fn deviation(&self) -> f64 {
        let law = self.law();
        let [half, whole] = [0.5, 1.0].map(|power| law.cumulant(power.into()).re);
        2.0 * (whole - 2.0 * half).sqrt()
    }

    /// ln E exp(pX), for a power p from 0 to 1.
    pub fn log_moment(&self, power: f64) -> f64 {
        self.law().cumulant(power.into()).re + power * self.centre
    }

    /// E exp(iu (X − k)) at each frequency u.
    pub fn characteristic(&self, frequencies: impl Iterator<Item = f64>, k: f64) -> Vec<Complex> {
        let law = self.law();
        frequencies
            .map(|u| Complex::new(0.0, u))
            .map(|z| complex::exp(law.cumulant(z) + z * (self.centre - k)))
            .collect()
    }
}
