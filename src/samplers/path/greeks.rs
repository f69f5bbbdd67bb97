//! Greeks as finite differences between scenarios that share their random numbers.
//!
//! Each difference is one more quantity of the same samples, so it gets its own multilevel estimate and error. Its
//! step is a fraction of the distance over which the value bends, small enough for the truncation error to be at
//! most [`TRUNCATION_SHARE`] of the smallest error that can be asked for.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::sizes::Sizes;
use crate::models::parameters::Input;
use crate::models::process::Process;

/// The share of a Greek's tolerance that is set aside for truncation.
pub const TRUNCATION_SHARE: f64 = 0.25;

/// A sensitivity of the price.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Greek {
    Delta,
    Gamma,
    Vega,
    Rho,
    Theta,
}

/// What a scenario changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bump {
    Nothing,
    Model(Input, f64),
    /// Years that have passed.
    Time(f64),
}

/// A Greek as a weighted sum of scenarios.
pub struct Stencil {
    pub points: Vec<(Bump, f64)>,
    /// The Greek's natural size: the payoff's, over the distance in which the value bends.
    pub unit: f64,
    /// A bound on the truncation error, for derivatives that are of order 1 in those units.
    pub truncation: f64,
}

/// What decides the stencils.
pub struct Landscape<'a> {
    pub process: &'a Process,
    pub sizes: &'a Sizes,
    pub maturity: f64,
    /// The contract's first date, and the first time that the grid must hold, which may be a dividend's or a knot's.
    pub first_date: f64,
    pub first_knot: f64,
    /// A spot that the scenarios must not reach or pass, and whether they lie above it.
    pub wall: Option<(f64, bool)>,
    /// Whether a sample jumps as the spot or the other inputs move. Then only a wide difference has a usable variance.
    pub rough_in_spot: bool,
    pub rough_in_others: bool,
    /// Whether a rough sample is only steep, and continuous, so that a narrower difference costs no more variance.
    pub only_steep: bool,
    /// The relative error asked of the Greeks.
    pub tolerance: f64,
}

impl Landscape<'_> {
    pub fn stencil(&self, greek: Greek) -> Stencil {
        let deviation = self.sizes.relative_bend;
        let volatility = self.process.least_volatility();
        match greek {
            Greek::Delta => self.in_spot(None, 1),
            Greek::Gamma => self.in_spot(None, 2),
            Greek::Vega => self.first_order(self.sizes.volatility_bend, [volatility, f64::INFINITY], |amount| {
                Bump::Model(Input::Volatility, amount)
            }),
            Greek::Rho => self.first_order(deviation / self.maturity.max(1e-3), [f64::INFINITY; 2], |amount| {
                Bump::Model(Input::Rate, amount)
            }),
            Greek::Theta => self.first_order(
                if self.first_date > 0.0 { self.first_date } else { self.maturity },
                [f64::INFINITY, if self.first_knot > 0.0 { self.first_knot } else { self.maturity }],
                Bump::Time,
            ),
        }
    }

    /// In the spot of one of the process's assets, or of all by the same amount.
    pub fn in_spot(&self, asset: Option<usize>, order: usize) -> Stencil {
        let (spot, bend) = match asset {
            Some(at) => (self.process.assets[at].spot, self.sizes.spot_bends[at]),
            None => (self.process.least_spot(), self.sizes.spot_bends.iter().copied().fold(f64::INFINITY, f64::min)),
        };
        let input = Input::Spot(asset.map(|at| self.process.assets[at].place));
        let fineness = (self.tolerance / 0.01).clamp(1e-4, 4.0).sqrt();
        let (reach, step) =
            if self.rough_in_spot { (2, 0.15 * fineness.sqrt() * bend) } else { (1, 0.01 * fineness * bend) };
        let near = |&(wall, _): &(f64, bool)| (spot - wall).abs() <= f64::from(reach) * step;
        let wall = self.wall.filter(near).or(Some((0.0, true)).filter(near));
        // A one-sided difference needs one more point and a shorter step for the same truncation error.
        let offsets: Vec<f64> = match wall {
            None => (-reach..=reach).map(|at| f64::from(at) * step).collect(),
            Some((_, above)) => {
                (0..=2 * reach + 1).map(|at| f64::from(at) * if above { 0.5 * step } else { -0.5 * step }).collect()
            }
        };
        let unit = self.sizes.typical / bend.powi(order as i32);
        Stencil {
            points: differentiate(&offsets, order, |amount| Bump::Model(input, amount)),
            unit,
            truncation: 2e-5 * fineness * fineness * unit,
        }
    }

    /// The input can move less than `room_below` down and `room_above` up.
    fn first_order(&self, bend: f64, [room_below, room_above]: [f64; 2], bump: impl Fn(f64) -> Bump) -> Stencil {
        let width = if self.only_steep { 0.003 } else { 0.01 };
        let step = (width * (self.tolerance / 0.01).clamp(1e-4, 4.0).sqrt() * bend).min(0.5 * room_above);
        let offsets = match self.rough_in_others {
            // So short a step is the pathwise derivative, and takes one scenario.
            false => vec![0.0, ((1e-4 * self.tolerance).clamp(1e-9, 1e-6) * bend).min(step)],
            true if step <= room_below => vec![-step, step],
            true => vec![0.0, 0.5 * step, step],
        };
        let truncation = if self.rough_in_others { 0.2 * (step / bend).powi(2) } else { 2.0 * offsets[1] / bend };
        let unit = self.sizes.typical / bend;
        Stencil { points: differentiate(&offsets, 1, bump), unit, truncation: truncation * unit }
    }
}

/// The weights that give the derivative at zero of the polynomial through the offsets.
fn differentiate(offsets: &[f64], order: usize, bump: impl Fn(f64) -> Bump) -> Vec<(Bump, f64)> {
    let point = |&own: &f64| {
        // The Lagrange polynomial's value and first two Taylor coefficients at zero.
        let mut series = [1.0, 0.0, 0.0];
        for other in offsets.iter().filter(|&&other| other != own) {
            series = [-other * series[0], series[0] - other * series[1], series[1] - other * series[2]]
                .map(|term| term / (own - other));
        }
        (if own == 0.0 { Bump::Nothing } else { bump(own) }, series[order] * order as f64)
    };
    offsets.iter().map(point).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_are_the_textbook_ones() {
        let weights = |offsets: &[f64], order| -> Vec<f64> {
            differentiate(offsets, order, Bump::Time).iter().map(|point| (point.1 * 12.0).round()).collect()
        };
        assert_eq!(weights(&[-2.0, -1.0, 0.0, 1.0, 2.0], 1), [1.0, -8.0, 0.0, 8.0, -1.0]);
        assert_eq!(weights(&[-2.0, -1.0, 0.0, 1.0, 2.0], 2), [-1.0, 16.0, -30.0, 16.0, -1.0]);
        assert_eq!(weights(&[0.0, 1.0, 2.0, 3.0], 2), [24.0, -60.0, 48.0, -12.0]);
    }
}
