//! Closed-form and Fourier prices, for control variates, calibration and tests.

mod barrier;
mod black;
pub(crate) mod book;
mod cir;
mod complex;
mod fourier;
mod geometric_mean;
mod heston;
mod jumps;
mod merton;
#[cfg(test)]
mod tests;

pub(crate) use self::barrier::touched;
pub use self::black::{OptionKind, black, intrinsic};
use self::fourier::Law;
pub(crate) use self::geometric_mean::GeometricMean;
pub(crate) use self::jumps::exponent as jump_exponent;
use crate::market::term_structure::TermStructure;
use crate::models::asset::AssetProcess;
use crate::models::diffusion::Diffusion;
use crate::models::numeraire::Numeraire;
use crate::models::{Jumps, Model};

/// The discounted price of a European option, or `None` if there is no pricer that reaches about 1e-9 of the spot.
pub fn european(model: &Model, option: OptionKind, strike: f64, maturity: f64) -> Option<f64> {
    asset_and_discount(model, maturity).filter(|(asset, _)| has_formula(asset, maturity))?;
    Some(europeans(std::slice::from_ref(model), maturity, &[(option, strike)])?[0][0]).filter(|price| price.is_finite())
}

/// The expected price of the asset at `maturity`, and today's value of 1 paid then.
pub fn forward_and_discount(model: &Model, maturity: f64) -> Option<(f64, f64)> {
    asset_and_discount(model, maturity).map(|(asset, discount)| (forward(&asset, maturity), discount))
}

/// The expected price at `maturity`, after cash dividends.
pub(crate) fn forward(asset: &AssetProcess, maturity: f64) -> f64 {
    asset.forward(maturity) * asset.share_after_dividends(maturity)
}

/// The asset and the discount factor of a model of one price on a known curve, unless either overflows by `maturity`.
fn asset_and_discount(model: &Model, maturity: f64) -> Option<(AssetProcess, f64)> {
    let mut process = (model.parameters().names().len() == 1).then(|| model.parameters().process(&[0]))?;
    let (asset, discount) = (process.assets.remove(0), process.discount(maturity));
    let is_finite = forward(&asset, maturity).is_finite() && discount.is_finite();
    (process.numeraire == Numeraire::Curve && is_finite).then_some((asset, discount))
}

/// Whether [`europeans`] is exact for this asset.
pub(crate) fn has_formula(asset: &AssetProcess, maturity: f64) -> bool {
    matches!(asset.diffusion, Diffusion::Lognormal(_) | Diffusion::Heston(_) | Diffusion::SquareRoot(_))
        && asset.dividends_by(maturity).is_empty()
}

/// For each model, the discounted price of each option with its strike. They are as accurate as [`time_values`].
pub(crate) fn europeans(models: &[Model], maturity: f64, options: &[(OptionKind, f64)]) -> Option<Vec<Vec<f64>>> {
    let (assets, discounts): (Vec<_>, Vec<_>) =
        models.iter().map(|model| asset_and_discount(model, maturity)).collect::<Option<_>>()?;
    let mut prices = time_values(&assets, maturity, &Vec::from_iter(options.iter().map(|option| option.1)))?;
    for ((asset, discount), prices) in assets.iter().zip(discounts).zip(&mut prices) {
        let forward = forward(asset, maturity);
        for (price, &(option, strike)) in prices.iter_mut().zip(options) {
            *price = discount * (intrinsic(option, forward, strike) + *price);
        }
    }
    Some(prices)
}

/// For each asset and strike, the undiscounted price of the option that is out of the money, to about eight digits
/// however small it is. With cash dividends it is only approximate.
///
/// Any assets after the first must be tiny shifts of it, as for a finite difference: they may share its quadrature.
fn time_values(assets: &[AssetProcess], maturity: f64, strikes: &[f64]) -> Option<Vec<Vec<f64>>> {
    let alone = |asset: &AssetProcess| {
        let (forward, variance) = (asset.forward(maturity), asset.law().log_variance(maturity));
        match (&asset.diffusion, &asset.jumps) {
            _ if !has_formula(asset, maturity) => None,
            (Diffusion::Lognormal(_), None) => {
                Some(strikes.iter().map(|&strike| black::time_value(forward, strike, variance)).collect())
            }
            (Diffusion::Lognormal(_), Some(Jumps::Merton(jumps))) => {
                strikes.iter().map(|&strike| merton::time_value(jumps, variance, forward, maturity, strike)).collect()
            }
            (Diffusion::SquareRoot(law), None) => cir::time_values(law, forward, maturity, strikes),
            _ => None,
        }
    };
    assets.iter().map(alone).collect::<Option<_>>().or_else(|| jumps::time_values(assets, maturity, strikes))
}

/// The undiscounted price of a European option on an asset without its cash dividends, if that has a formula.
pub(crate) fn vanilla(asset: &AssetProcess, option: OptionKind, strike: f64, maturity: f64) -> Option<f64> {
    let (forward, variance) = (asset.forward(maturity), asset.law().log_variance(maturity));
    let time_value = match (&asset.diffusion, &asset.jumps) {
        (Diffusion::Lognormal(_), None) => black::time_value(forward, strike, variance),
        (Diffusion::Lognormal(_), Some(Jumps::Merton(jumps))) => {
            merton::time_value(jumps, variance, forward, maturity, strike)?
        }
        (Diffusion::SquareRoot(law), None) => cir::time_values(law, forward, maturity, &[strike])?[0],
        _ => {
            let whole = [Period { length: maturity, weight: 1.0 }];
            forward
                * fourier::time_values(&[jumps::LogMean::new(asset, &whole)?], &[libm::log(strike / forward)])?[0][0]
        }
    };
    Some(intrinsic(option, forward, strike) + time_value).filter(|price| price.is_finite())
}

/// ln E (S/F)ᵖ at `time` for a power above 1, which may be infinite. A diffusion with no formula is taken as lognormal.
pub(crate) fn log_moment(asset: &AssetProcess, power: f64, time: f64) -> f64 {
    let whole = [Period { length: time, weight: 1.0 }];
    let moment = match jumps::LogMean::new(asset, &whole) {
        _ if time <= 0.0 => 0.0,
        Some(law) if law.has_moment(power) => law.cumulant(power.into()).re,
        None if asset.jumps.is_none_or(|jumps| jumps.has_moment(power)) => {
            let of_jumps = asset.jumps.map_or(0.0, |jumps| jumps::exponent(&jumps, power.into()).re);
            0.5 * power * (power - 1.0) * asset.law().log_variance(time) + of_jumps * time
        }
        _ => f64::INFINITY,
    };
    if moment.is_finite() { moment } else { f64::INFINITY }
}

/// Beyond this many dates a Fourier price costs more than it saves.
const MAX_FOURIER_DATES: usize = 4000;

/// The undiscounted expectations of an option on the geometric mean of the prices at `times`, which increase, and of
/// that mean itself. Cash dividends are left out.
pub(crate) fn geometric_asian(
    asset: &AssetProcess,
    option: OptionKind,
    strike: f64,
    times: &[f64],
) -> Option<[f64; 2]> {
    let periods = Period::between(times);
    let mean = |of: &TermStructure| times.iter().map(|&time| of.integral(time)).sum::<f64>() / times.len() as f64;
    // The geometric mean of the forwards.
    let centre = asset.spot * libm::exp(mean(&asset.growth));
    let (forward, time_value) = match (&asset.diffusion, &asset.jumps) {
        _ if times.is_empty() => return None,
        (Diffusion::Lognormal(law), None) => {
            let part = |(period, end): (&Period, &f64)| {
                period.weight * period.weight * period.length * law.variance.mean(end - period.length, period.length)
            };
            let variance: f64 = periods.iter().zip(times).map(part).sum();
            let forward = centre * libm::exp(0.5 * (variance - mean(&law.variance)));
            (forward, black::time_value(forward, strike, variance))
        }
        _ if times.len() > MAX_FOURIER_DATES => return None,
        _ => fourier::forward_and_time_value(jumps::LogMean::new(asset, &periods)?, centre, strike)?,
    };
    Some([intrinsic(option, forward, strike) + time_value, forward]).filter(|[value, _]| value.is_finite())
}

/// The same for the geometric mean over all times up to `end` (Kemna and Vorst 1990).
pub(crate) fn continuous_geometric_asian(
    asset: &AssetProcess,
    option: OptionKind,
    strike: f64,
    end: f64,
) -> Option<[f64; 2]> {
    let (Diffusion::Lognormal(law), None) = (&asset.diffusion, &asset.jumps) else { return None };
    let variance = law.variance.variance_of_average(end);
    let log_growth = asset.growth.average_integral(end) + 0.5 * (variance - law.variance.average_integral(end));
    let forward = asset.spot * libm::exp(log_growth);
    Some([black(option, forward, strike, variance), forward])
}

/// The time between two observations, and the weight of its log return in the logarithm of their geometric mean.
struct Period {
    length: f64,
    weight: f64,
}

impl Period {
    fn between(times: &[f64]) -> Vec<Self> {
        let starts = std::iter::once(&0.0).chain(times);
        let weight = |at: usize| (times.len() - at) as f64 / times.len() as f64;
        starts
            .zip(times)
            .enumerate()
            .map(|(at, (start, end))| Self { length: end - start, weight: weight(at) })
            .collect()
    }

    /// Each node costs a pass over the dates, so many dates get fewer nodes.
    fn max_halvings(periods: &[Self]) -> u32 {
        (MAX_FOURIER_DATES / periods.len()).ilog2().clamp(3, 9)
    }

    /// The variance of the mean of a Brownian motion over the dates.
    fn variance_time(periods: &[Self]) -> f64 {
        periods.iter().map(|period| period.weight * period.weight * period.length).sum()
    }
}
