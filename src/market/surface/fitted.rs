//! A surface's quotes as options on a martingale, and the price as a function of a Brownian motion that follows from their fit.
//!
//! With cash dividends the price is S = (F − D) X + D, where F is the forward, D is the value of the dividends still to
//! come up to the last expiry, and X is a martingale that starts at 1 (Buehler 2010).

use std::f64::consts::TAU;

use super::caps;
use super::expiry::{Expiry, Quote};
use super::fit::{Change, Fit};
use super::puts::Tail;
use super::tables::Tables;
use super::{MAX_DEVIATION, Point, Slice, Surface, SurfaceFit};
use crate::market::dividends::Dividend;
use crate::market::term_structure::TermStructure;
use crate::market::time::{SAME_TIME, SMALLEST_GAP};
use crate::numerics::black::{implied_deviation, time_value};

/// X has at least this share of the spot, however large the dividends are.
const LEAST_SHARE: f64 = 1e-6;
/// A strike that the price cannot fall to counts as this one.
const LEAST_STRIKE: f64 = 1e-100;
/// Where the total variance falls, a period is taken to have this share of the quoted variance.
const LEAST_FORWARD_VARIANCE: f64 = 0.04;
const MAX_FORWARD_VOLATILITY: f64 = 10.0;

/// The forward of an asset in its own currency.
#[derive(Clone, Debug)]
struct Forward {
    spot: f64,
    growth: TermStructure,
    /// The time of each dividend, and today's value of it and of the later ones up to the last expiry.
    left: Vec<(f64, f64)>,
}

/// The two parts of the price at one time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Split {
    /// D and F − D.
    pub floor: f64,
    pub scale: f64,
    /// The forward's growth since today, and the place of the first dividend in D.
    pub growth: f64,
    pub dividend: usize,
}

impl Forward {
    /// D holds the dividends after `paid`.
    fn split(&self, time: f64, paid: f64) -> Split {
        let (growth, dividend) =
            (libm::exp(self.growth.integral(time)), self.left.partition_point(|own| own.0 <= paid));
        let [all, left] = [0, dividend].map(|at| self.left.get(at).map_or(0.0, |own| own.1));
        Split { floor: left * growth, scale: (self.spot - all).max(LEAST_SHARE * self.spot) * growth, growth, dividend }
    }

    fn at_expiry(&self, time: f64) -> [f64; 2] {
        let Split { floor, scale, .. } = self.split(time, time + SAME_TIME);
        [floor, scale]
    }
}

/// The fit is made when it is first read, so that checking a request costs nothing.
#[derive(Clone, Debug)]
pub struct FittedSurface {
    forward: Forward,
    points: Vec<Vec<Point>>,
    pub(super) fit: Fit,
}

impl FittedSurface {
    /// `dividends` are those to come, and `growth` has no quanto adjustment.
    pub fn new(surface: &Surface, spot: f64, growth: &TermStructure, dividends: &[Dividend]) -> Self {
        let mut points = surface.expiries();
        points.iter_mut().for_each(|points| points.dedup_by_key(|point| point.strike));
        let (last, mut sum) = (points[points.len() - 1][0].time, 0.0);
        let mut left = Vec::from_iter(dividends.iter().rev().map(|dividend| {
            sum += if dividend.time <= last + SAME_TIME { dividend.present_value(growth) } else { 0.0 };
            (dividend.time, sum)
        }));
        left.reverse();
        let (forward, mut expiries) = (Forward { spot, growth: growth.clone(), left }, Vec::<Expiry>::new());
        for points in &points {
            expiries.push(expiry(points, &forward, expiries.last(), surface.tolerance.unwrap_or(0.0)));
        }
        caps::choose(&mut expiries);
        Self { fit: Fit::new(expiries, None), forward, points }
    }

    /// The same quotes, fitted as smoothly as those of a surface that they are a change of.
    pub fn beside(&self, base: &Self, change: Change) -> Self {
        if self.fit.expiries() == base.fit.expiries() {
            return self.clone();
        }
        let mut expiries = self.fit.expiries().to_vec();
        caps::choose_like(&mut expiries, base.fit.expiries());
        Self { fit: Fit::new(expiries, Some((&base.fit, change))), ..self.clone() }
    }

    /// Each expiry's time and mean quoted volatility.
    pub fn levels(&self) -> impl Iterator<Item = (f64, f64)> {
        self.points.iter().map(|points| (points[0].time, mean_volatility(points)))
    }

    /// When each period ends. The driver starts afresh there.
    pub fn ends(&self) -> &[f64] {
        &self.fit.ends
    }

    pub fn period_at(&self, time: f64) -> usize {
        self.ends().partition_point(|&end| end < time).min(self.ends().len() - 1)
    }

    /// Those whose periods start before a time.
    fn expiries_for(&self, horizon: f64) -> impl Iterator<Item = &Expiry> {
        self.fit.expiries().iter().take(self.period_at(horizon - SAME_TIME) + 1)
    }

    /// The time up to which quotes shape the price at or before `horizon`. An expiry leaves room for some later ones.
    pub fn shaped_until(&self, horizon: f64) -> f64 {
        let caps = self.expiries_for(horizon).flat_map(|expiry| &expiry.caps);
        caps.map(|cap| self.fit.expiries()[cap.place[0]].time).fold(horizon, f64::max)
    }

    /// The prices of X beyond the last quote of each expiry that is read up to `horizon`, as far as the quotes alone tell them.
    pub fn upper_tails(&self, horizon: f64) -> impl Iterator<Item = Tail> {
        self.expiries_for(horizon).filter_map(|expiry| expiry.puts().tails()).map(|[_, upper]| upper)
    }

    pub fn tables(&self, period: usize) -> &Tables {
        self.fit.tables(period)
    }

    /// At `time`, once the dividends up to `paid` are gone.
    pub fn split(&self, time: f64, paid: f64) -> Split {
        self.forward.split(time, paid)
    }

    /// Whether X stays as it is across the dividends after one time and up to another. It does where they are part of D.
    pub fn is_unbroken(&self, from: f64, until: f64) -> bool {
        let Forward { spot, left, .. } = &self.forward;
        let last = left[..left.partition_point(|own| own.0 <= until + SAME_TIME)].last();
        let is_late = |&(time, _): &(f64, f64)| time > from.max(self.last_expiry()) + SAME_TIME;
        !last.is_some_and(is_late) && left.first().is_none_or(|all| all.1 < (1.0 - LEAST_SHARE) * spot)
    }

    /// Whether a step that starts at this time goes on from the driver that the step before it ended at, on a grid that holds the
    /// dividends which are no part of D.
    pub fn carries_on(&self, time: f64) -> bool {
        let period = self.period_at(time + SAME_TIME);
        let start = period.checked_sub(1).map_or(0.0, |before| self.ends()[before]);
        time > start + SAME_TIME && self.is_unbroken(time - SMALLEST_GAP, time)
    }

    fn last_expiry(&self) -> f64 {
        self.points[self.points.len() - 1][0].time
    }

    /// The numbers that the price is a function of, up to `horizon`: ln(F − D) today, today's value of D before each
    /// dividend and after the last, and each period's slownesses and then knots.
    pub fn coefficients(&self, horizon: f64) -> Vec<f64> {
        let left = self.forward.left.iter().map(|own| own.1).chain([0.0]);
        let maps =
            (0..=self.period_at(horizon - SAME_TIME).min(self.points.len() - 1)).map(|at| &self.fit.period(at).map);
        let periods = maps.flat_map(|map| map.slownesses.iter().chain(&map.knots).copied());
        [libm::log(self.split(0.0, 0.0).scale)].into_iter().chain(left).chain(periods).collect()
    }

    /// The places of a period's numbers among those.
    pub fn places(&self, period: usize) -> std::ops::Range<usize> {
        let count = |at: usize| 2 * self.fit.period(at).map.knots.len();
        let start = 2 + self.forward.left.len() + (0..period.min(self.points.len() - 1)).map(count).sum::<usize>();
        start..start + count(period)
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
            (self.points[at][quote], self.fit.expiries()[at].quotes[quote].strike);
        let [floor, scale] = self.forward.at_expiry(time);
        let resolved = self.fit.period(at).time_values[quote]
            .map(|value| implied_deviation(floor + scale, strike, scale * value) / time.sqrt());
        match resolved.filter(|volatility| volatility.is_finite()) {
            Some(volatility) => volatility,
            // The price cannot fall below its dividends.
            None if pure_strike <= LEAST_STRIKE => 0.0,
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
        let reciprocal = |node: u32| {
            let logarithm = libm::log(strike) * (f64::from(node) + 0.5) / f64::from(NODES);
            let variance =
                |at: usize| self.fit.period(at).map.volatility(logarithm).powi(2) * self.fit.expiries()[at].years;
            (0..=at).map(variance).sum::<f64>().sqrt().recip()
        };
        (f64::from(NODES) / (0..NODES).map(reciprocal).sum::<f64>()).powi(2)
    }
}

fn mean_volatility(points: &[Point]) -> f64 {
    points.iter().map(|point| point.volatility).sum::<f64>() / points.len() as f64
}

fn expiry(points: &[Point], forward: &Forward, before: Option<&Expiry>, tolerance: f64) -> Expiry {
    let time = points[0].time;
    let [floor, scale] = forward.at_expiry(time);
    let quote = |&Point { strike, volatility, .. }: &Point| {
        let (forward, deviation) = (floor + scale, volatility * time.sqrt());
        let d = libm::log(forward / strike) / deviation + 0.5 * deviation;
        // A strike that the price cannot reach says nothing of X, and a value of zero has no weight in the fit.
        let share = f64::from(strike > floor) / scale;
        Quote {
            strike: ((strike - floor) / scale).max(LEAST_STRIKE),
            volatility,
            time_value: share * time_value(forward, strike, deviation * deviation),
            log_vega: share * forward * deviation * libm::exp(-0.5 * d * d) / TAU.sqrt(),
        }
    };
    let (start, variance) = before.map_or((0.0, 0.0), |before| (before.time, before.volatility.powi(2) * before.time));
    let quoted = (mean_volatility(points) * (1.0 + floor / scale)).min(MAX_DEVIATION / time.sqrt());
    let (years, least) = (time - start, LEAST_FORWARD_VARIANCE * (quoted * quoted).max(variance / time));
    let forward_volatility =
        ((quoted * quoted * time - variance) / years).max(least).sqrt().min(MAX_FORWARD_VOLATILITY);
    let volatility = ((variance + forward_volatility.powi(2) * years) / time).sqrt();
    Expiry {
        time,
        years,
        volatility,
        forward_volatility,
        tolerance,
        quotes: points.iter().map(quote).collect(),
        caps: vec![],
    }
}
