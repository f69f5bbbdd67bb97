//! The cumulant function of any jumps, and of a price that has them beside a lognormal or a Heston diffusion.

use super::complex::{self, Complex};
use super::fourier::{self, Law};
use super::{Period, heston};
use crate::models::asset::AssetProcess;
use crate::models::diffusion::Diffusion;
use crate::models::{Jumps, MertonJumps};

/// ln E exp(zJ) for a year's jumps J, less z times their compensator. Each root and logarithm is of one linear factor,
/// so its cut lies on the real axis, clear of every contour.
pub fn exponent(jumps: &Jumps, z: Complex) -> Complex {
    let uncompensated = match *jumps {
        Jumps::Merton(MertonJumps { intensity: 0.0, .. }) => Complex::default(),
        Jumps::Merton(MertonJumps { intensity, mean, volatility }) => {
            (complex::exp(z * (z * (0.5 * volatility * volatility) + mean)) - 1.0) * intensity
        }
        Jumps::VarianceGamma(law) => {
            let ([down, up], log1p) = (law.tails(), |x: Complex| x * complex::log_ratio(x));
            -(log1p(z * down) + log1p(-z * up)) / law.nu
        }
        Jumps::Nig(law) => {
            let shifted = complex::sqrt(law.alpha - law.beta - z) * complex::sqrt(law.alpha + law.beta + z);
            z * (z + 2.0 * law.beta) / (shifted + law.gamma(0.0)) * law.delta
        }
    };
    uncompensated - z * jumps.compensator()
}

/// As [`super::time_values`], for assets that are tiny shifts of the first.
///
/// Of a cash dividend at time t, the share t/T is added to the strike and the rest is taken from the spot (Bos and
/// Vandermark 2002). That keeps the forward, and is right to first order in the dividend.
pub fn time_values(assets: &[AssetProcess], maturity: f64, strikes: &[f64]) -> Option<Vec<Vec<f64>>> {
    let (first, whole) = (&assets[0], [Period { length: maturity, weight: 1.0 }]);
    let has_forward =
        |asset: &AssetProcess| asset.law().keeps_forward() && asset.jumps.is_none_or(|law| law.has_moment(1.0));
    let law = |asset| LogMean::new(asset, &whole).filter(|_| has_forward(asset));
    let laws: Vec<_> = assets.iter().map(law).collect::<Option<_>>()?;
    let late = first
        .dividends_by(maturity)
        .iter()
        .map(|dividend| dividend.present_value(&first.growth) * dividend.time / maturity);
    let added = first.forward(maturity) * late.sum::<f64>() / first.spot;
    let forward = first.forward(maturity) * first.share_after_dividends(maturity) + added;
    let log_strikes: Vec<_> = strikes.iter().map(|strike| libm::log((strike + added) / forward)).collect();
    let mut values = fourier::time_values(&laws, &log_strikes)?;
    values.iter_mut().flatten().for_each(|value| *value *= forward);
    Some(values)
}

/// A weighted sum of the log returns of a price over its forward.
pub struct LogMean<'a> {
    heston: Option<heston::LogMean<'a>>,
    /// Of the diffusion: the sums over the periods of its variance times the weight, and times the weight's square.
    variances: [f64; 2],
    jumps: Option<Jumps>,
    periods: &'a [Period],
}

impl<'a> LogMean<'a> {
    /// `None` under a diffusion that has no cumulant function. Cash dividends and a quanto's drift are left out.
    pub fn new(asset: &AssetProcess, periods: &'a [Period]) -> Option<Self> {
        let heston = match &asset.diffusion {
            Diffusion::Lognormal(_) => None,
            Diffusion::Heston(law) => Some(heston::LogMean::new(&law.parameters(), periods)),
            _ => return None,
        };
        let (mut variances, mut time, mut before) = ([0.0; 2], 0.0, 0.0);
        for Period { length, weight } in periods {
            time += length;
            let total = asset.law().log_variance(time);
            let part = weight * (total - before);
            (variances, before) = ([variances[0] + part, variances[1] + weight * part], total);
        }
        Some(Self { heston, variances, jumps: asset.jumps, periods })
    }
}

impl Law for LogMean<'_> {
    fn cumulant(&self, z: Complex) -> Complex {
        let lognormal = || z * (z * self.variances[1] - self.variances[0]) * 0.5;
        let of_jumps =
            |jumps: Jumps| self.periods.iter().map(|period| exponent(&jumps, z * period.weight) * period.length).sum();
        self.heston.as_ref().map_or_else(lognormal, |law| law.cumulant(z))
            + self.jumps.map_or(Complex::default(), of_jumps)
    }

    /// The first period's weight is 1, and the others are less.
    fn has_moment(&self, power: f64) -> bool {
        self.heston.as_ref().is_none_or(|law| law.has_moment(power))
            && self.jumps.is_none_or(|jumps| jumps.has_moment(power))
    }

    fn is_certain(&self) -> bool {
        self.variances[1] + self.jumps.map_or(0.0, |jumps| jumps.variance()) * Period::variance_time(self.periods)
            < 1e-22
    }

    /// Jumps of nearly one size make the function nearly periodic. Only the diffusion is sure to damp it.
    fn last_revival(&self) -> Option<f64> {
        matches!(self.jumps, Some(Jumps::Merton(_))).then(|| 7.5 / self.variances[1].sqrt())
    }

    fn max_halvings(&self) -> u32 {
        Period::max_halvings(self.periods)
    }
}
