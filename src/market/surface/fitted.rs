//! A surface's quotes as options on a martingale, and the local volatility of the price that follows from their fit.
//!
//! With cash dividends the price is S = (F − D) X + D, where F is the forward, D is the value of the dividends still to
//! come up to the last expiry, and X is a martingale that starts at 1 (Buehler 2010).

use std::f64::consts::TAU;
use std::sync::{Arc, LazyLock, Mutex, OnceLock, PoisonError};

use hashlink::LruCache;
use sha2::{Digest, Sha256};

use super::fit::{Expiry, KNOTS, Period, Quote, fit};
use super::{Point, Slice, Surface, SurfaceFit};
use crate::market::dividends::Dividend;
use crate::market::term_structure::TermStructure;
use crate::market::time::SAME_TIME;
use crate::numerics::black::{implied_deviation, time_value};

/// The fits that a process keeps. One takes about 5 kB.
const CACHED_FITS: usize = 1024;

type SharedFit = Arc<OnceLock<Vec<Period>>>;

/// The forward of an asset in its own currency.
#[derive(Debug)]
struct Forward {
    spot: f64,
    growth: TermStructure,
    /// Each dividend's time, and the present value of those before it. A last entry has them all.
    paid: Vec<(f64, f64)>,
}

impl Forward {
    fn next_dividend(&self, time: f64) -> usize {
        self.paid.partition_point(|dividend| dividend.0 <= time + SAME_TIME)
    }

    /// D and F − D.
    fn split(&self, time: f64) -> [f64; 2] {
        let (growth, all) = (libm::exp(self.growth.integral(time)), self.paid[self.paid.len() - 1].1);
        let paid = self.paid[self.next_dividend(time)].1;
        [(all - paid) * growth, (self.spot - all).max(1e-6 * self.spot) * growth]
    }
}

/// Which of the [coefficients](FittedSurface::coefficients) make the smile at one time.
pub struct Places {
    pub dividends: usize,
    pub period: usize,
    /// The forward's growth since today, and F − D.
    pub growth: f64,
    pub scale: f64,
}

/// The fit is made when it is first read, so that checking a request costs nothing.
#[derive(Debug)]
pub struct FittedSurface {
    forward: Forward,
    points: Vec<Vec<Point>>,
    expiries: Vec<Expiry>,
    periods: SharedFit,
}

impl FittedSurface {
    /// `dividends` are those to come, and `growth` has no quanto adjustment.
    pub fn new(surface: &Surface, spot: f64, growth: &TermStructure, dividends: &[Dividend]) -> Self {
        let mut points = surface.expiries();
        points.iter_mut().for_each(|points| points.dedup_by_key(|point| point.strike));
        let (last, mut sum, mut paid) = (points[points.len() - 1][0].time, 0.0, Vec::new());
        for dividend in dividends.iter().take_while(|dividend| dividend.time <= last + SAME_TIME) {
            paid.push((dividend.time, sum));
            sum += dividend.present_value(growth);
        }
        paid.push((f64::INFINITY, sum));
        let forward = Forward { spot, growth: growth.clone(), paid };
        let expiries: Vec<Expiry> = points.iter().map(|points| expiry(points, &forward)).collect();
        Self { periods: shared_fit(&expiries), forward, points, expiries }
    }

    fn periods(&self) -> &[Period] {
        self.periods.get_or_init(|| fit(&self.expiries))
    }

    /// Each expiry's time and mean quoted volatility.
    pub fn levels(&self) -> impl Iterator<Item = (f64, f64)> {
        self.points.iter().map(|points| (points[0].time, mean_volatility(points)))
    }

    /// At `time`: some prices, the volatility of X at each, and D. The price's volatility is X's times 1 − D/S.
    pub fn at(&self, time: f64) -> ([f64; KNOTS], &[f64; KNOTS], f64) {
        let (period, [floor, scale]) = (&self.periods()[self.period_at(time)], self.forward.split(time));
        (period.knots.map(|knot| floor + scale * knot), &period.volatilities, floor)
    }

    /// The numbers that [`Self::at`] reads: ln(F − D) today, the pieces of [`Self::growth`], today's value of the
    /// dividends that are left before each and after the last, and each period's volatilities and then knots.
    pub fn coefficients(&self) -> Vec<f64> {
        let Forward { growth, paid, .. } = &self.forward;
        let left = paid.iter().map(|(_, before)| paid[paid.len() - 1].1 - before);
        let periods = self.periods().iter().flat_map(|period| period.volatilities.into_iter().chain(period.knots));
        [libm::log(self.forward.split(0.0)[1])].into_iter().chain(growth.rates()).chain(left).chain(periods).collect()
    }

    pub fn growth(&self) -> &TermStructure {
        &self.forward.growth
    }

    pub fn places(&self, time: f64) -> Places {
        let Forward { growth, paid, .. } = &self.forward;
        let first_dividend = 2 + growth.knots().count();
        Places {
            dividends: first_dividend + self.forward.next_dividend(time),
            period: first_dividend + paid.len() + 2 * KNOTS * self.period_at(time),
            growth: libm::exp(growth.integral(time)),
            scale: self.forward.split(time)[1],
        }
    }

    fn period_at(&self, time: f64) -> usize {
        self.expiries.partition_point(|expiry| expiry.time < time).min(self.expiries.len() - 1)
    }

    /// `surface` is the one that was fitted.
    pub fn report(&self, surface: &Surface, asset: &str) -> SurfaceFit {
        let fitted = |slice: &Slice| {
            let at = self
                .points
                .partition_point(|points| points.iter().all(|point| point.time < slice.time))
                .min(self.points.len() - 1);
            let volatility = |&strike: &f64| {
                self.implied_volatility(at, self.points[at].partition_point(|point| point.strike < strike))
            };
            Slice { volatilities: slice.strikes.iter().map(volatility).collect(), ..slice.clone() }
        };
        let slices: Vec<Slice> = surface.slices.iter().map(fitted).collect();
        let [ours, theirs] =
            [&slices, &surface.slices].map(|slices| slices.iter().flat_map(|slice| &slice.volatilities));
        let misses: Vec<f64> = ours.zip(theirs).map(|(fitted, quoted)| (fitted - quoted).abs()).collect();
        SurfaceFit {
            asset: asset.into(),
            rms_miss: (misses.iter().map(|miss| miss * miss).sum::<f64>() / misses.len() as f64).sqrt(),
            worst_miss: misses.iter().copied().fold(0.0, f64::max),
            slices,
        }
    }

    fn implied_volatility(&self, at: usize, quote: usize) -> f64 {
        let (Point { time, strike, .. }, pure_strike) =
            (self.points[at][quote], self.expiries[at].quotes[quote].strike);
        let [floor, scale] = self.forward.split(time);
        let resolved = self.periods()[at].time_values[quote]
            .map(|value| implied_deviation(floor + scale, strike, scale * value) / time.sqrt());
        match resolved.filter(|volatility| volatility.is_finite()) {
            Some(volatility) => volatility,
            // The price cannot fall below its dividends.
            None if pure_strike <= 0.0 => 0.0,
            None => {
                let stretch = libm::log(strike / (floor + scale)) / libm::log(pure_strike);
                (self.far_variance(at, pure_strike) / time).sqrt() * if stretch.is_normal() { stretch } else { 1.0 }
            }
        }
    }

    /// The total variance of an option on X that is too far out of the money for its price to be resolved. There the
    /// implied volatility is the harmonic mean of the local one on the way (Berestycki, Busca and Florent 2002).
    fn far_variance(&self, at: usize, strike: f64) -> f64 {
        const NODES: u32 = 64;
        let starts = || std::iter::once(0.0).chain(self.expiries.iter().map(|expiry| expiry.time));
        let reciprocal = |node: u32| {
            let level = libm::pow(strike, (f64::from(node) + 0.5) / f64::from(NODES));
            let periods = self.periods().iter().zip(&self.expiries).zip(starts()).take(at + 1);
            let variances =
                periods.map(|((period, expiry), start)| period.volatility(level).powi(2) * (expiry.time - start));
            variances.sum::<f64>().sqrt().recip()
        };
        (f64::from(NODES) / (0..NODES).map(reciprocal).sum::<f64>()).powi(2)
    }
}

fn mean_volatility(points: &[Point]) -> f64 {
    points.iter().map(|point| point.volatility).sum::<f64>() / points.len() as f64
}

fn expiry(points: &[Point], forward: &Forward) -> Expiry {
    let time = points[0].time;
    let [floor, scale] = forward.split(time);
    let quote = |&Point { strike, volatility, .. }: &Point| {
        let (forward, deviation) = (floor + scale, volatility * time.sqrt());
        let d = libm::log(forward / strike) / deviation + 0.5 * deviation;
        // A strike that the price cannot reach says nothing of X, and a value of zero has no weight in the fit.
        let share = f64::from(strike > floor) / scale;
        Quote {
            strike: (strike - floor) / scale,
            time_value: share * time_value(forward, strike, deviation * deviation),
            log_vega: share * forward * deviation * libm::exp(-0.5 * d * d) / TAU.sqrt(),
        }
    };
    Expiry {
        time,
        volatility: mean_volatility(points) * (1.0 + floor / scale),
        quotes: points.iter().map(quote).collect(),
    }
}

/// The place of the fit of these numbers, which is filled if a recent request has made it.
fn shared_fit(expiries: &[Expiry]) -> SharedFit {
    static RECENT: LazyLock<Mutex<LruCache<[u8; 32], SharedFit>>> =
        LazyLock::new(|| Mutex::new(LruCache::new(CACHED_FITS)));
    let mut content = Sha256::new();
    for Expiry { time, volatility, quotes } in expiries {
        let numbers = quotes.iter().flat_map(|quote| [quote.strike, quote.time_value, quote.log_vega]);
        [*time, *volatility, quotes.len() as f64]
            .into_iter()
            .chain(numbers)
            .for_each(|number| content.update(number.to_le_bytes()));
    }
    let (key, mut recent) = (content.finalize().into(), RECENT.lock().unwrap_or_else(PoisonError::into_inner));
    let fit = recent.get(&key).cloned().unwrap_or_default();
    recent.insert(key, fit.clone());
    fit
}

#[cfg(test)]
impl FittedSurface {
    pub(super) fn shares_fit_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.periods, &other.periods)
    }
}
