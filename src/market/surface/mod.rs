//! Quoted implied volatilities: their rules, and the surface that is fitted to them.

mod caps;
mod expiry;
mod fit;
mod fitted;
mod map;
mod marginal;
mod mesh;
mod period;
mod puts;
mod tables;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub(crate) use self::fit::Change;
pub(crate) use self::fitted::{FittedSurface, Split};
pub(crate) use self::map::COLUMNS;
use super::time::{Maturity, SMALLEST_GAP};
use crate::invalid::{Invalid, Warning};

/// No market quotes a volatility above this, so a larger number is a percentage.
const MAX_VOLATILITY: f64 = 5.0;
const MIN_VOLATILITY: f64 = 1e-4;
/// At this volatility times the root of its time, a call is within 1e-4 of its forward, and says next to nothing.
const MAX_DEVIATION: f64 = 8.0;
/// A quote is not met if the fit misses it by this share of its volatility, 0.2 points at 20%, and by more than its tolerance.
const LARGEST_MISS: f64 = 0.01;
/// A trade is well past the last slice at this multiple of its time.
const FURTHEST_REACH: f64 = 1.25;
const MOST_NAMED: usize = 20;

/// Black volatilities on the forward, as quoted. The service fits them with a surface that is free of arbitrage, and
/// simulates the local volatility that reprices the fit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Surface {
    /// In any order.
    #[schema(min_items = 1, max_items = 200)]
    pub slices: Vec<Slice>,
    /// How far the fit may miss a quote for the sake of a smoother volatility, such as half its spread; 0.001 is a tenth of
    /// a point. Without it, quotes are smoothed only as far as their arbitrage forces.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0, maximum = 0.1)]
    pub tolerance: Option<f64>,
}

/// The options of one expiry.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Slice {
    #[schema(value_type = Maturity)]
    pub time: f64,
    /// In any order.
    #[schema(min_items = 1, max_items = 1000)]
    pub strikes: Vec<f64>,
    /// One for each strike; 0.2 means 20%.
    #[schema(max_items = 1000)]
    pub volatilities: Vec<f64>,
}

/// How well an asset's fitted surface meets its quotes. Misses are in volatility, where 0.01 is one point.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct SurfaceFit {
    pub asset: String,
    pub rms_miss: f64,
    pub worst_miss: f64,
    /// The request's slices, with each quote's fitted volatility.
    pub slices: Vec<Slice>,
}

/// One quote, and its place in the request: the slice, then the strike.
#[derive(Clone, Copy, Debug)]
struct Point {
    place: [usize; 2],
    time: f64,
    strike: f64,
    volatility: f64,
}

impl Surface {
    /// The quotes of each expiry, by time and then by strike. Slices of one time are one expiry.
    fn expiries(&self) -> Vec<Vec<Point>> {
        let mut points = Vec::new();
        for (at, slice) in self.slices.iter().enumerate() {
            let quotes = slice.strikes.iter().zip(&slice.volatilities).enumerate();
            points.extend(quotes.map(|(quote, (&strike, &volatility))| Point {
                place: [at, quote],
                time: slice.time,
                strike,
                volatility,
            }));
        }
        points.sort_by(|a, b| a.time.total_cmp(&b.time));
        let mut expiries: Vec<_> = points.chunk_by(|a, b| b.time - a.time < SMALLEST_GAP).map(<[_]>::to_vec).collect();
        expiries.iter_mut().for_each(|points| points.sort_by(|a, b| a.strike.total_cmp(&b.strike)));
        expiries
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        let mut invalid = Invalid::default();
        for (at, slice) in self.slices.iter().enumerate() {
            invalid.nest(&format!("/slices/{at}"), slice.check());
        }
        invalid.into_result()?;
        let expiries = self.expiries();
        let mut neighbours = expiries.iter().flat_map(|points| points.windows(2));
        let Some([first, second]) =
            neighbours.find(|pair| pair[0].strike == pair[1].strike && pair[0].volatility != pair[1].volatility)
        else {
            return Ok(());
        };
        Err(Invalid::at(
            second.pointer(),
            format!("differs from {} at {}, which is for the same time and strike", first.volatility, first.pointer()),
        ))
    }

    /// That of a trade which reads the price well past the last quotes. `pointer` is the surface's own.
    pub(crate) fn overreach(&self, horizon: f64, pointer: &str) -> Option<Warning> {
        let last = self.slices.iter().map(|slice| slice.time).fold(0.0, f64::max);
        let message =
            format!("{pointer} ends at {last:.4} years, and later prices take the local volatility that it has then");
        (horizon > FURTHEST_REACH * last).then(|| Warning::new("beyond_surface", message))
    }

    /// The quotes that `fit` misses, if there are any. `pointer` is the surface's own.
    pub(crate) fn warning(&self, fit: &SurfaceFit, pointer: &str) -> Option<Warning> {
        let fitted = |point: &Point| fit.slices[point.place[0]].volatilities[point.place[1]];
        let miss = |point: &Point| (fitted(point) / point.volatility - 1.0).abs();
        let is_unmet = |point: &Point| miss(point) > LARGEST_MISS.max(self.tolerance.unwrap_or(0.0) / point.volatility);
        let mut unmet: Vec<Point> = self.expiries().into_iter().flatten().filter(is_unmet).collect();
        unmet.sort_by(|a, b| miss(b).total_cmp(&miss(a)));
        let named = unmet.iter().take(MOST_NAMED).map(|point| {
            format!(
                "{} (time {:.4}, strike {}) is {} and fitted as {:.4}",
                point.pointer(),
                point.time,
                point.strike,
                point.volatility,
                fitted(point)
            )
        });
        let message = format!(
            "no surface that is free of arbitrage meets {} quote(s) of {pointer}; from the worst: {}",
            unmet.len(),
            Vec::from_iter(named).join("; ")
        );
        (!unmet.is_empty()).then(|| Warning::new("quotes_not_met", message))
    }
}

impl Point {
    fn pointer(&self) -> String {
        format!("/slices/{}/volatilities/{}", self.place[0], self.place[1])
    }
}

impl Slice {
    fn check(&self) -> Result<(), Invalid> {
        let (mut invalid, counts) = (Invalid::default(), [self.strikes.len(), self.volatilities.len()]);
        if self.time < SMALLEST_GAP {
            invalid.add("/time", "must be after today; leave out options that have expired");
        }
        if counts[0] != counts[1] {
            invalid.add(
                "",
                format!("has {} strikes and {} volatilities, and must have as many of each", counts[0], counts[1]),
            );
        }
        if let Some(at) = self.strikes.iter().position(|strike| !(1e-12..=1e12).contains(strike)) {
            invalid.add(format!("/strikes/{at}"), "must be between 1e-12 and 1e12");
        }
        match self.volatilities.iter().enumerate().find(|(_, each)| !(MIN_VOLATILITY..=MAX_VOLATILITY).contains(*each))
        {
            Some((at, &large)) if large > MAX_VOLATILITY => invalid.add(
                format!("/volatilities/{at}"),
                format!("is {large}, which looks like a percentage; for {large}% write {}", large / 100.0),
            ),
            Some((at, _)) => invalid.add(format!("/volatilities/{at}"), format!("must be at least {MIN_VOLATILITY}")),
            None => {}
        }
        if let Some(at) =
            self.volatilities.iter().position(|&own| own <= MAX_VOLATILITY && own * self.time.sqrt() > MAX_DEVIATION)
        {
            let most = MAX_DEVIATION / self.time.sqrt();
            invalid.add(
                format!("/volatilities/{at}"),
                format!("must be at most {most:.3} at this time: a call is then worth all but its forward"),
            );
        }
        invalid.into_result()
    }
}
