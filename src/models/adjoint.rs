//! The adjoint of a block of paths (Giles and Glasserman 2006): one backward pass turns a payoff's derivatives by the
//! log prices into its derivatives by every coefficient that the steps read.
//!
//! A derivative of the payoff is called a slope here. A random variance and jumps only add to the logarithm, so the
//! slopes by the spot, the growth and the dividends pass through them. Their own parameters have none.

use std::ops::Range;

use nalgebra::DMatrix;

use super::asset::AssetProcess;
use super::backward::{Backward, StepSlopes, add_by_piece};
use super::motion::{Step, Stride};
use super::numbers::{Number, Role};
use super::paths::Paths;
use super::process::Process;
use super::{Dividend, Scheme};
use crate::graph::input::Series;
use crate::market::time::SAME_TIME;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

/// A price that a dividend has left at under this share of itself is at its floor of zero.
const EXHAUSTED: f64 = 1e-6;

/// Where an asset's coefficients start. The first is the logarithm of its spot.
#[derive(Clone, Copy)]
struct Places {
    spot: usize,
    growth: usize,
    dividends: usize,
    diffusion: usize,
}

/// Where the numbers lie that the steps and the discounting read of a process: the forward rates, each asset's own, and the
/// correlations above the diagonal, by columns.
pub struct Coefficients {
    pub count: usize,
    assets: Vec<Places>,
    correlations: usize,
}

impl AssetProcess {
    /// Its own numbers up to a horizon. A later one only adds more at the end.
    pub fn coefficients(&self, horizon: f64) -> Vec<f64> {
        let of_drift = self.growth.rates().chain(self.dividends.iter().map(|dividend| dividend.amount));
        [libm::log(self.spot)].into_iter().chain(of_drift).chain(self.law().coefficients(horizon)).collect()
    }
}

impl Coefficients {
    pub fn of(process: &Process, horizon: f64) -> Self {
        let mut count = process.rate.rates().count();
        let assets = Vec::from_iter(process.assets.iter().map(|asset| {
            let (spot, dividends) = (count, count + 1 + asset.growth.rates().count());
            count += asset.coefficients(horizon).len();
            Places { spot, growth: spot + 1, dividends, diffusion: dividends + asset.dividends.len() }
        }));
        Self { count: count + pairs(assets.len()).count(), assets, correlations: count }
    }

    /// The places of those of the asset at this index.
    pub fn of_asset(&self, at: usize) -> Range<usize> {
        self.assets[at].spot..self.assets.get(at + 1).map_or(self.correlations, |next| next.spot)
    }

    /// The place of the correlation of the assets at two indices.
    pub fn of_correlation(&self, first: usize, second: usize) -> usize {
        let (low, high) = (first.min(second), first.max(second));
        self.correlations + high * (high - 1) / 2 + low
    }

    pub fn is_correlation(&self, place: usize) -> bool {
        place >= self.correlations
    }
}

impl Process {
    /// Whether its paths in logarithms have an adjoint by a number that moves them.
    pub fn has_adjoint(&self, number: &Number) -> bool {
        let mut assets = self.assets.iter();
        match number.role {
            Role::Spot | Role::Rate | Role::DiscountFactor | Role::Dividend => true,
            Role::Diffusion(_) => assets.any(|asset| Some(asset.place) == number.asset && asset.law().has_adjoint()),
            Role::Correlation(_) => assets.all(|asset| asset.law().has_adjoint()),
            Role::Jumps(_) => false,
        }
    }
}

/// Each two of some assets, in the order of their correlations among the coefficients.
pub fn pairs(assets: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..assets).flat_map(|b| (0..b).map(move |a| (a, b)))
}

/// A block of paths in logarithms as it was walked, and the slopes of a payoff on it.
pub struct Tape<'a, R: Real> {
    process: &'a Process,
    coefficients: &'a Coefficients,
    backward: Vec<Option<Box<dyn Backward<R> + 'a>>>,
    /// The inverse of the correlation, if anything needs the `whitened` increments.
    inverse: Option<DMatrix<f64>>,
    has_correlations: bool,
    /// By step and then by asset. The log prices start with today's.
    levels: Vec<Row<R>>,
    increments: Vec<Row<R>>,
    /// The step that the backward pass has reached: its increments times that inverse, and each asset's slopes.
    pub whitened: Vec<Row<R>>,
    pub assets: Vec<StepSlopes<R>>,
    /// A further slope by the first log price, as it was just before the dividend that ends that step.
    pub cum_dividend: Option<Row<R>>,
    /// By each coefficient.
    pub slopes: Vec<Row<R>>,
}

impl<'a, R: Real> Tape<'a, R> {
    /// `has_correlations` asks for the slopes by those, and `whitens` for [`Self::whitened`] even without them.
    pub fn new(
        process: &'a Process,
        coefficients: &'a Coefficients,
        scheme: Scheme,
        steps: usize,
        [has_correlations, whitens]: [bool; 2],
    ) -> Self {
        let assets = process.assets.len();
        Self {
            process,
            coefficients,
            backward: process.assets.iter().map(|asset| asset.diffusion.backward(asset.drift(), scheme)).collect(),
            inverse: (has_correlations || whitens).then(|| process.inverse_correlation()).flatten(),
            has_correlations,
            levels: vec![Row::default(); (steps + 1) * assets],
            increments: vec![Row::default(); steps * assets],
            whitened: vec![Row::default(); assets],
            assets: vec![StepSlopes::default(); assets],
            cum_dividend: None,
            slopes: vec![Row::default(); coefficients.count],
        }
    }

    /// Keeps where the paths stand after this many steps, and the last one's increments.
    pub fn record(&mut self, steps: usize, paths: &Paths<R>, stride: Option<&Stride<R>>) {
        let assets = self.assets.len();
        vectorised! {
            for asset in 0..assets {
                self.levels[steps * assets + asset] = paths.state(Series::Price(asset)).level;
                if let Some(stride) = stride {
                    self.increments[(steps - 1) * assets + asset] = stride.total(paths.channel(Series::Price(asset)));
                }
            }
        }
    }

    pub fn start_backwards(&mut self) {
        self.slopes.fill(Row::default());
        self.assets.iter_mut().for_each(|asset| asset.level = Row::default());
        self.backward.iter_mut().flatten().for_each(|backward| backward.start());
    }

    /// Adds the slopes by the rates that discount an amount whose value today is `value`.
    pub fn discount(&mut self, time: f64, value: &Row<R>) {
        vectorised!(add_by_piece(&self.process.rate, [0.0, time], &lanes!(i => -value[i]), &mut self.slopes));
    }

    /// Comes to the end of the step at this place.
    pub fn arrive(&mut self, at: usize) {
        let increments = &self.increments[at * self.assets.len()..];
        vectorised! {
            for (a, (slopes, whitened)) in self.assets.iter_mut().zip(&mut self.whitened).enumerate() {
                (slopes.volatility, slopes.noise) = (Row::default(), Row::default());
                let Some(inverse) = &self.inverse else { continue };
                *whitened = Row::default();
                for (&weight, dw) in inverse.column(a).iter().zip(increments) {
                    let weight = R::of(weight);
                    set_lanes!(whitened, i => dw[i].fma(weight, whitened[i]));
                }
            }
        }
    }

    /// The slopes by the correlations, if they are wanted.
    #[inline(always)]
    pub fn correlations(&mut self) -> &mut [Row<R>] {
        if self.has_correlations { &mut self.slopes[self.coefficients.correlations..] } else { &mut [] }
    }

    /// Goes back to the start of that step.
    pub fn step(&mut self, at: usize, step: &Step) {
        let count = self.assets.len();
        for (a, asset) in self.process.assets.iter().enumerate() {
            let (places, slopes) = (self.coefficients.assets[a], &mut self.assets[a]);
            let [start, end] = [at, at + 1].map(|at| &self.levels[at * count + a]);
            let (by_growth, by_dividends) = self.slopes[places.growth..].split_at_mut(places.dividends - places.growth);
            undo_dividends(asset, step, end, &mut slopes.level, [by_growth, by_dividends]);
            if let Some(further) = self.cum_dividend.take() {
                vectorised!(set_lanes!(slopes.level, i => slopes.level[i] + further[i]));
            }
            match &mut self.backward[a] {
                Some(backward) => {
                    backward.step(
                        step,
                        start,
                        &self.increments[at * count + a],
                        slopes,
                        &mut self.slopes[places.diffusion..],
                    );
                }
                None => slopes.growth = slopes.level,
            }
            let pieces = &mut self.slopes[places.growth..];
            vectorised!(add_by_piece(&asset.growth, [step.start, step.length], &slopes.growth, pieces));
            if at == 0 {
                self.slopes[places.spot] = slopes.level;
            }
        }
        if self.has_correlations {
            self.correlate();
        }
    }

    /// Moving the increments by ½ dC C⁻¹ dW changes their correlation by dC, whatever factors they were made from.
    fn correlate(&mut self) {
        let (assets, u) = (&self.assets, &self.whitened);
        vectorised! {
            for ((a, b), slope) in pairs(assets.len()).zip(&mut self.slopes[self.coefficients.correlations..]) {
                let (first, second) = (&assets[a].noise, &assets[b].noise);
                set_lanes!(slope, i => first[i].fma(u[b][i], second[i] * u[a][i]).fma(R::HALF, slope[i]));
            }
        }
    }
}

/// S = (S⁻ − D)⁺ at the end of a step, where the log price is `end`. A dividend inside the step has grown since its ex-date.
fn undo_dividends<R: Real>(
    asset: &AssetProcess,
    step: &Step,
    end: &Row<R>,
    level: &mut Row<R>,
    [by_growth, by_dividends]: [&mut [Row<R>]; 2],
) {
    let until = step.start + step.length;
    let [first, last] = [step.start, until].map(|time| asset.dividends_by(time).len());
    if first == last || step.length <= SAME_TIME {
        return;
    }
    let growth = |dividend: &Dividend| libm::exp(asset.growth.integral(until) - asset.growth.integral(dividend.time));
    let paid: f64 = asset.dividends[first..last].iter().map(|dividend| dividend.amount * growth(dividend)).sum();
    let [paid, least] = [paid, EXHAUSTED * paid].map(R::of);
    vectorised! {
        let price: Row<R> = lanes!(i => end[i].exponential());
        let by_price: Row<R> = lanes!(i => (price[i] - least).indicator() * level[i] / price[i].at_least(least));
        set_lanes!(level, i => by_price[i] * (price[i] + paid));
        for (dividend, slope) in asset.dividends[first..last].iter().zip(&mut by_dividends[first..]) {
            let [growth, amount] = [-growth(dividend), dividend.amount].map(R::of);
            *slope = lanes!(i => growth * by_price[i]);
            add_by_piece(&asset.growth, [dividend.time, (until - dividend.time).max(0.0)], &lanes!(i => amount * slope[i]), by_growth);
        }
    }
}
