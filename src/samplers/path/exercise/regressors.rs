//! What a policy knows at an offer, and the noise between offers that its hedge is held in.
//!
//! The regressors are the offer's value, the contract's variables, the prices and any random volatilities. The
//! innovations are each Brownian increment, the second Hermite polynomial of each asset's, and the compensated jumps.
//! Each has mean zero under every scheme and about unit variance. Where the contract compares its assets they are taken
//! in the order of their prices, since what matters is then which one leads.

use super::basis::write;
use crate::models::motion::{Space, Stride};
use crate::models::paths::{Paths, Series};
use crate::models::process::Process;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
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
    elapsed: f64,
}

impl<'a, R: Real> Regressors<'a, R> {
    pub fn new(process: &Process, paths: &Paths<R>, variables: usize, ranking: Option<&'a [f64]>) -> Self {
        let (assets, greatest) = (process.assets.len(), process.log_variance(1.0).max(f64::MIN_POSITIVE));
        let (mut sources, mut others) = (Vec::new(), Vec::new());
        for (at, asset) in process.assets.iter().enumerate() {
            let channels = paths.channels(at);
            sources.push((Source::Price((asset.log_variance(1.0) / greatest).sqrt()), channels.start));
            others.extend(paths.variance(at).map(|_| (Source::Variance, channels.start + 1)));
            others.extend(asset.jumps.map(|jumps| (Source::Jumps(jumps.variance()), channels.end - 1)));
        }
        sources.append(&mut others);
        let variances = (0..assets).filter_map(|at| paths.variance(at)).count();
        let (ranked, zeros) = (ranking.map_or(0, <[_]>::len), |count: usize| vec![Row::default(); count]);
        Self {
            rows: zeros(1 + variables + ranked + usize::from(ranked > 0) + assets + variances),
            given: 1 + variables,
            innovations: zeros(sources.len() + if assets <= MOST_CURVED_ASSETS { assets } else { 0 }),
            ranking,
            ratios: zeros(ranked),
            sorted: zeros(ranked),
            assets,
            sums: zeros(sources.len()),
            sources,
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

    pub fn advance(&mut self, stride: &Stride<R>) {
        self.elapsed += stride.step.length;
        vectorised! {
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
        let (first, curvatures) = self.innovations.split_at_mut(self.sources.len());
        vectorised! {
            for (at, ((out, sum), &(source, _))) in first.iter_mut().zip(&self.sums).zip(&self.sources).enumerate() {
                let standard = R::of(per_root(self.elapsed));
                match source {
                    Source::Price(share) => {
                        let (scale, half_square) = (standard * R::of(share), R::of(0.5 * share * share));
                        write(out, #[inline(always)] |i| sum[i] * scale);
                        if let Some(curvature) = curvatures.get_mut(at) {
                            let mean = if self.elapsed > 0.0 { half_square } else { R::ZERO };
                            write(curvature, #[inline(always)] |i| (R::HALF * out[i]).fma(out[i], -mean));
                        }
                    }
                    Source::Variance => write(out, #[inline(always)] |i| sum[i] * standard),
                    Source::Jumps(variance) => {
                        let (growth, scale) = (Space::Log.prices(sum), R::of(per_root(variance * self.elapsed)));
                        write(out, #[inline(always)] |i| (growth[i] - R::ONE) * scale);
                    }
                }
            }
            if self.ranking.is_some() {
                sort(&self.ratios, &mut self.sorted, &mut [first, curvatures]);
            }
        }
    }

    /// Just after an offer.
    pub fn transfer(&mut self, state: &mut Transfer<R>) {
        state.rows(self.ratios.iter_mut().chain(&mut self.sums));
        state.number(&mut self.elapsed);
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
