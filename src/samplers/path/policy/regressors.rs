//! What a policy knows at an offer, and the noise between offers that its hedge is held in.
//!
//! The regressors are the offer's value, the contract's variables, the prices and any random volatilities. The
//! innovations are each Brownian increment, their centred squares and products, and the compensated jumps in the price
//! and in its logarithm. Each has mean zero under every scheme and about unit variance. Where the contract compares its
//! assets they are taken in the order of their prices, since what matters is then which one leads.

use crate::graph::input::Series;
use crate::models::diffusion::Diffusion;
use crate::models::motion::{Space, Stride};
use crate::models::paths::Paths;
use crate::models::process::Process;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised, write};
use crate::numerics::real::Real;

/// Ranking takes the square of the number of assets.
pub const MOST_RANKED_ASSETS: usize = 32;
/// With more assets, each one's own curvature is too small a part of the whole to be worth fitting.
const MOST_CURVED_ASSETS: usize = 8;

#[derive(Clone, Copy)]
enum Source {
    /// With its asset's volatility, as a share of the greatest.
    Price(f64),
    Variance,
    /// With their variance a year.
    Jumps(f64),
    /// And their mean a year.
    LogJumps(f64, f64),
}

pub struct Regressors<'a, R: Real> {
    /// The offer's value and the contract's variables come first, and are the holder's to write.
    pub rows: Vec<Row<R>>,
    given: usize,
    pub innovations: Vec<Row<R>>,
    /// What each price is divided by to rank it.
    ranking: Option<&'a [f64]>,
    /// Those ratios at the last offer, and a copy to sort.
    ratios: Vec<Row<R>>,
    sorted: Vec<Row<R>>,
    assets: usize,
    /// The prices' come first. Each has its channel, and its sum since the last offer.
    sources: Vec<(Source, usize)>,
    sums: Vec<Row<R>>,
    /// Pairs of them, and the mean of each pair's product. The squares of the prices' come first.
    products: Vec<([usize; 2], f64)>,
    /// Each asset that has [`Paths::surprises`], the source that is its variance, and their sums since the last offer.
    /// They take the place of those two Brownian increments.
    surprises: Vec<(usize, usize, [Row<R>; 2])>,
    /// The greatest of the assets' variances a year, which gives those their scale.
    variance: f64,
    elapsed: f64,
}

impl<'a, R: Real> Regressors<'a, R> {
    pub fn new(process: &Process, paths: &Paths<R>, variables: usize, ranking: Option<&'a [f64]>) -> Self {
        let (assets, greatest) = (process.assets.len(), process.log_variance(1.0).max(f64::MIN_POSITIVE));
        let share = |at: usize| (process.assets[at].log_variance(1.0) / greatest).sqrt();
        let mut sources = Vec::from_iter((0..assets).map(|at| (Source::Price(share(at)), paths.channels(at).start)));
        let mut products = Vec::from_iter((0..assets).map(|at| ([at; 2], share(at).powi(2))));
        let mut surprises = Vec::new();
        // Only the product of two stays the same when they are ranked.
        products.extend((assets == 2).then(|| ([0, 1], share(0) * share(1) * process.correlation[1])));
        for (at, asset) in process.assets.iter().enumerate() {
            let channels = paths.channels(at);
            if let Diffusion::Heston(law) = &asset.diffusion {
                // The schemes on the price itself keep the part that is independent of it.
                let correlation = if paths.space == Space::Log { law.rho } else { 0.0 };
                let pairs = [([sources.len(); 2], 1.0), ([at, sources.len()], share(at) * correlation)];
                products.extend(pairs.into_iter().filter(|_| ranking.is_none()));
                surprises.extend(paths.surprises(at).map(|_| (at, sources.len(), Default::default())));
                sources.push((Source::Variance, channels.start + 1));
            }
            if let Some(jumps) = asset.jumps {
                let both = [Source::Jumps(jumps.variance()), Source::LogJumps(jumps.variance(), jumps.drift())];
                sources.extend(both.map(|source| (source, channels.end - 1)));
            }
        }
        products.retain(|_| assets <= MOST_CURVED_ASSETS);
        let variances = (0..assets).filter_map(|at| paths.variance(at)).count();
        let (ranked, zeros) = (ranking.map_or(0, <[_]>::len), |count: usize| vec![Row::default(); count]);
        Self {
            rows: zeros(1 + variables + ranked + usize::from(ranked > 0) + assets + variances),
            given: 1 + variables,
            innovations: zeros(sources.len() + products.len()),
            products,
            ranking,
            ratios: zeros(ranked),
            sorted: zeros(ranked),
            assets,
            sums: zeros(sources.len()),
            sources,
            surprises,
            variance: greatest,
            elapsed: 0.0,
        }
    }

    /// Reads the paths at an offer, and starts the period after it.
    pub fn read(&mut self, paths: &Paths<R>) {
        let Self { rows, ratios, sorted, .. } = self;
        let (ranks, rest) = rows[self.given..].split_at_mut(ratios.len() + usize::from(!ratios.is_empty()));
        let (prices, volatilities) = rest.split_at_mut(self.assets);
        self.elapsed = 0.0;
        vectorised! {
            self.sums.iter_mut().for_each(#[inline(always)] |sum| *sum = Row::default());
            self.surprises.iter_mut().for_each(#[inline(always)] |(.., sums)| *sums = Default::default());
            for (at, price) in prices.iter_mut().enumerate() {
                *price = paths.price(Series::Price(at));
            }
            for (volatility, variance) in volatilities.iter_mut().zip((0..self.assets).filter_map(|at| paths.variance(at))) {
                write(volatility, #[inline(always)] |i| variance[i].positive_part().root());
            }
            if let (Some(divisors), [gaps @ .., highest, lowest]) = (self.ranking, ranks) {
                for ((ratio, price), divisor) in ratios.iter_mut().zip(&*prices).zip(divisors) {
                    let factor = R::of(1.0 / divisor);
                    write(ratio, #[inline(always)] |i| price[i] * factor);
                }
                sort(ratios, sorted, &mut []);
                (*highest, *lowest) = (sorted[0], sorted[sorted.len() - 1]);
                for (gap, pair) in gaps.iter_mut().zip(sorted.windows(2)) {
                    write(gap, #[inline(always)] |i| pair[0][i] - pair[1][i]);
                }
            }
        }
    }

    /// Whether the paths have taken no step since the last offer.
    pub fn is_at_offer(&self) -> bool {
        self.elapsed == 0.0
    }

    pub fn advance(&mut self, paths: &Paths<R>, stride: &Stride<R>) {
        self.elapsed += stride.step.length;
        vectorised! {
            for (asset, _, sums) in &mut self.surprises {
                for (sum, surprise) in sums.iter_mut().zip(paths.surprises(*asset).into_iter().flat_map(|own| &own.moves)) {
                    set_lanes!(sum, i => sum[i] + surprise[i]);
                }
            }
            for (sum, &(_, channel)) in self.sums.iter_mut().zip(&self.sources) {
                for increment in stride.increments[channel..].iter().step_by(stride.channels).take(stride.pieces.len()) {
                    set_lanes!(sum, i => sum[i] + increment[i]);
                }
            }
        }
    }

    /// Works out the innovations of the period that ends now.
    pub fn close(&mut self) {
        let per_root = |variance: f64| if variance > 0.0 { 1.0 / variance.sqrt() } else { 0.0 };
        let (first, second) = self.innovations.split_at_mut(self.sources.len());
        vectorised! {
            for ((out, sum), &(source, _)) in first.iter_mut().zip(&self.sums).zip(&self.sources) {
                let (scale, mean) = match source {
                    Source::Price(share) => (share * per_root(self.elapsed), 0.0),
                    Source::Variance => (per_root(self.elapsed), 0.0),
                    Source::Jumps(variance) => (per_root(variance * self.elapsed), 1.0),
                    Source::LogJumps(variance, mean) => (per_root(variance * self.elapsed), mean * self.elapsed),
                };
                let value = if let Source::Jumps(_) = source { &Space::Log.prices(sum) } else { sum };
                let (scale, mean) = (R::of(scale), R::of(mean));
                write(out, #[inline(always)] |i| (value[i] - mean) * scale);
            }
            for (out, &([a, b], mean)) in second.iter_mut().zip(&self.products) {
                let (a, b, mean) = (&first[a], &first[b], R::of(if self.elapsed > 0.0 { mean } else { 0.0 }));
                write(out, #[inline(always)] |i| a[i].fma(b[i], -mean));
            }
            let scale = R::of(per_root(self.variance * self.elapsed));
            for (price, variance, sums) in &self.surprises {
                for (at, sum) in [*price, *variance].into_iter().zip(sums) {
                    write(&mut first[at], #[inline(always)] |i| sum[i] * scale);
                }
            }
            if self.ranking.is_some() {
                sort(&self.ratios, &mut self.sorted, &mut [first, second]);
            }
        }
    }

    /// Just after an offer.
    pub fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.rows(self.ratios.iter_mut().chain(&mut self.sums));
        saved.rows(self.surprises.iter_mut().flat_map(|(.., sums)| sums));
        saved.number(&mut self.elapsed);
    }
}

/// Sorts each lane of `keys` into `sorted`, greatest first, and moves the leading rows of each of `along` with it.
#[inline(always)]
fn sort<R: Real>(keys: &[Row<R>], sorted: &mut [Row<R>], along: &mut [&mut [Row<R>]]) {
    sorted.copy_from_slice(keys);
    for at in (1..keys.len()).flat_map(|newest| (0..newest).rev()) {
        let lead: Row<R> = lanes!(i => sorted[at][i] - sorted[at + 1][i]);
        for rows in along.iter_mut().map(|rows| &mut **rows).chain([&mut *sorted]) {
            if let Some([upper, lower]) = rows.get_mut(at..at + 2) {
                for i in 0..lead.width() {
                    let (a, b) = (upper[i], lower[i]);
                    (upper[i], lower[i]) = if lead[i] < R::ZERO { (b, a) } else { (a, b) };
                }
            }
        }
    }
}
