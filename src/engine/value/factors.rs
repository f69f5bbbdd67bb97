//! A process as one or two factors on a grid: a price, a price and its variance, or two prices.
//!
//! A step is a drift, which moves the grid itself; a diffusion that depends on the factors, which takes
//! [`differences`](super::differences); and noise that does not, which takes a [`convolution`](super::convolution).

use super::convolution::Weights;
use super::differences::Generator;
use super::frame::{Axis, Frame};
use crate::models::asset::AssetProcess;
use crate::models::diffusion::Diffusion;
use crate::models::local::Local;
use crate::models::motion::{Space, Step};
use crate::models::numeraire::Numeraire;
use crate::models::process::Process;
use crate::models::{Scheme, StochasticVariance, WeightedNormal};
use crate::numerics::lanes::{LANES, Row, lanes};

/// A local volatility counts as at most this many times its typical size, which bounds the work of a step.
const MOST_VOLATILE: f64 = 10.0;

#[derive(Clone, Copy)]
pub struct Factors<'a> {
    pub process: &'a Process,
    /// The second factor, if that is the one asset's variance.
    pub variance: Option<StochasticVariance>,
    /// Whether the diffusions are lognormal or a surface's, and so part of the convolution. Their correlation is then a shear
    /// of the grid, which would mix two assets' jumps, so those rule it out. Nor is a jump a shift of a surface's driver.
    pub is_gaussian: bool,
}

/// What one step does on its grid.
#[derive(Clone, Copy, Debug)]
pub struct Mesh {
    pub step: Step,
    /// At the step's start, and how far each factor has drifted by its end.
    pub frame: Frame,
    pub drifts: [f64; 2],
    /// Along each axis, the standard deviation of the Gaussian part of the convolution, and the constant that is added to
    /// the compensated jumps.
    pub deviations: [f64; 2],
    pub offsets: [f64; 2],
}

impl<'a> Factors<'a> {
    /// Whether a grid of logarithms can hold a process up to `horizon`, and a martingale on it can follow this scheme.
    pub fn exist(process: &Process, scheme: Scheme, horizon: f64) -> bool {
        let assets = &process.assets;
        let suits = |asset: &AssetProcess| {
            let diffusion = match asset.diffusion {
                Diffusion::Lognormal(_) | Diffusion::Local(_) => true,
                Diffusion::Heston(_) => assets.len() == 1 && scheme == Scheme::Qe,
                Diffusion::Reverting(_) | Diffusion::SquareRoot(_) => false,
            };
            let is_finite = Space::Log.level(asset.forward(horizon)).abs() + asset.log_variance(horizon) < 100.0;
            diffusion && is_finite && asset.jumps.is_none_or(|jumps| jumps.has_mixture(horizon))
        };
        let is_discounted = process.numeraire == Numeraire::Curve && process.discount(horizon).is_normal();
        horizon > 0.0 && is_discounted && assets.len() <= 2 && assets.iter().all(suits)
    }

    /// For a process whose factors [exist](Self::exist).
    pub fn new(process: &'a Process) -> Self {
        let assets = &process.assets;
        let is_gaussian = |asset: &AssetProcess| match &asset.diffusion {
            Diffusion::Lognormal(_) => assets.len() == 1 || asset.jumps.is_none(),
            Diffusion::Local(law) => law.surface().is_some() && asset.jumps.is_none(),
            _ => false,
        };
        let variance = if let Diffusion::Heston(law) = assets[0].diffusion { Some(law) } else { None };
        Self { process, variance, is_gaussian: assets.iter().all(is_gaussian) }
    }

    pub fn count(&self) -> usize {
        self.process.assets.len() + usize::from(self.variance.is_some())
    }

    /// The law of the asset on an axis, if the factor there is its surface's driver.
    pub fn driven(&self, axis: usize) -> Option<&'a Local> {
        match &self.process.assets.get(axis)?.diffusion {
            Diffusion::Local(law) if self.is_gaussian => Some(law),
            _ => None,
        }
    }

    /// The log prices, and any variance.
    pub fn today(&self) -> [f64; 2] {
        let price = |at: usize| self.process.assets.get(at).map_or(0.0, |asset| Space::Log.level(asset.spot));
        [price(0), self.variance.map_or(price(1), |law| law.variance.start)]
    }

    /// Of the two factors' Brownian motions.
    pub fn correlation(&self) -> f64 {
        self.variance.map_or(self.process.correlation.get(1).copied().unwrap_or(0.0), |law| law.rho)
    }

    /// Whether an axis has a convolution.
    pub fn convolves(&self, axis: usize) -> bool {
        self.process.assets.get(axis).is_some_and(|asset| self.is_gaussian || asset.jumps.is_some())
    }

    /// The noise of a step's convolution along an axis, in nodes.
    pub fn weights(&self, mesh: &Mesh, axis: usize) -> Weights {
        let (Axis { spacing, count, .. }, years) = (mesh.frame.axes[axis], mesh.step.length);
        let (mut mixture, compensator) = match self.process.assets[axis].jumps {
            Some(jumps) => (jumps.mixture(years), jumps.compensator() * years),
            None => (vec![WeightedNormal { chance: 1.0, mean: 0.0, variance: 0.0 }], 0.0),
        };
        for normal in &mut mixture {
            normal.mean = (normal.mean - compensator + mesh.offsets[axis]) / spacing;
            normal.variance = (normal.variance + mesh.deviations[axis].powi(2)) / (spacing * spacing);
        }
        Weights::new(&mixture, count)
    }

    /// The generator of a step's diffusion, unless that is part of its convolution.
    pub fn generator(&self, mesh: &Mesh) -> Generator {
        let ([along, across], years) = (mesh.frame.axes, mesh.step.length);
        let (first, mut lines) = (self.volatilities(mesh, 0), vec![[1.0, 1.0, 0.0, 0.0, 0.0]; across.count]);
        let quanto = |axis: usize| match &self.process.assets[axis].diffusion {
            Diffusion::Local(law) => law.quanto,
            Diffusion::Heston(law) => law.quanto,
            _ => 0.0,
        };
        let (of_first, mixed) =
            (price_rates(along.spacing, years, quanto(0)), 0.5 * self.correlation() * years / along.spacing);
        let mut places = [0, 1].map(|side| Vec::from_iter(first.iter().map(|&volatility| of_first(volatility)[side])));
        if let Some(StochasticVariance { variance: law, .. }) = self.variance {
            places = [first.clone(), first.clone()];
            for (line, rates) in lines.iter_mut().enumerate() {
                let [below, here, above] =
                    [line.saturating_sub(1), line, (line + 1).min(across.count - 1)].map(|at| across.factor(at));
                let [back, forth] = of_first(here.sqrt());
                let moments = [law.kappa * (law.theta - here), law.sigma * law.sigma * here].map(|rate| rate * years);
                let [before, after] = uneven_rates([here - below, above - here], moments);
                let is_inside = f64::from(below < here && here < above);
                *rates = [back, forth, is_inside * mixed * law.sigma * here / (above - below), before, after];
            }
        } else if across.count > 1 {
            let of_second = price_rates(across.spacing, years, quanto(1));
            for (rates, volatility) in lines.iter_mut().zip(self.volatilities(mesh, 1)) {
                let [before, after] = of_second(volatility);
                *rates = [1.0, 1.0, 0.5 * mixed * volatility / across.spacing, before, after];
            }
        }
        let [back, forth] = places;
        Generator { places: [back, forth, first], lines }
    }

    /// A price's volatility at each node of its axis, half way through a step, or 1 where the other factor gives it. It
    /// is 0 at the two ends: a value that is linear in the price there does not change as the grid follows the forward.
    fn volatilities(&self, mesh: &Mesh, asset: usize) -> Vec<f64> {
        let (Step { start, length, .. }, axis) = (mesh.step, mesh.frame.axes[asset]);
        let own = &self.process.assets[asset];
        let typical = (step_variance(own, &mesh.step) / length).sqrt();
        let mut volatilities = match &own.diffusion {
            Diffusion::Local(law) => {
                let block = |block: usize| lanes!(i => axis.factor(block * LANES + i) + 0.5 * mesh.drifts[asset]);
                let mut rows: Vec<Row<f64>> = (0..axis.count.div_ceil(LANES)).map(block).collect();
                law.read(start + 0.5 * length, &mut rows);
                rows.iter().flat_map(|row| row.0).take(axis.count).map(|own| own.min(MOST_VOLATILE * typical)).collect()
            }
            _ => vec![if self.variance.is_some() { 1.0 } else { typical }; axis.count],
        };
        (volatilities[0], volatilities[axis.count - 1]) = (0.0, 0.0);
        volatilities
    }
}

/// Roughly the variance that an asset's diffusion gives its logarithm over a step, and exactly if that is lognormal.
pub fn step_variance(asset: &AssetProcess, step: &Step) -> f64 {
    (asset.law().log_variance(step.start + step.length) - asset.law().log_variance(step.start)).max(0.0)
}

/// For a volatility, the rates of a log price's moves down and up by a node. They give it its variance, and give the
/// price itself no drift but a quanto's.
fn price_rates(spacing: f64, years: f64, quanto: f64) -> impl Fn(f64) -> [f64; 2] {
    let (fall, per_span, per_square) = (-libm::expm1(-spacing), 0.5 / libm::sinh(spacing), years / (spacing * spacing));
    move |volatility| {
        let both = per_square * volatility * volatility;
        let up = ((both * fall - years * quanto * volatility) * per_span).max(0.0);
        [(both - up).max(0.0), up]
    }
}

/// The rates of moves down and up by these gaps that have this mean and variance. Where one would be negative, or an edge
/// leaves no gap, the other keeps the mean alone.
fn uneven_rates([down, up]: [f64; 2], [mean, variance]: [f64; 2]) -> [f64; 2] {
    let central = [(variance - mean * up) / down, (variance + mean * down) / up].map(|rate| rate / (down + up));
    if down > 0.0 && up > 0.0 && central[0] >= 0.0 && central[1] >= 0.0 {
        return central;
    }
    [(-mean, down), (mean, up)].map(|(mean, gap)| if gap > 0.0 { mean.max(0.0) / gap } else { 0.0 })
}
