//! Greeks as finite differences between scenarios that share their random numbers.
//!
//! Each difference is one more quantity of the same samples, so it gets its own multilevel estimate and error. Its
//! truncation error is another: what the derivative would gain from one more point on each side, as in an embedded
//! Runge-Kutta pair. The step starts as a fraction of the distance over which the value bends, and the run is repeated
//! with a shorter one if that error proves too large.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::adjoint::{Cause, Column};
use super::sizes::Sizes;
use crate::engine::exercise::Right;
use crate::models::numbers::{Number, Role};
use crate::models::parameters::Input;
use crate::models::process::Process;

/// The share of a Greek's tolerance that is set aside for truncation.
pub const TRUNCATION_SHARE: f64 = 0.25;

/// The share of a sensitivity's natural size that its relative tolerance takes a floor from.
pub const NUMBER_FLOOR: f64 = 0.25;

/// The same for a Greek whose samples are noisy.
const NOISY_FLOOR: f64 = 0.8;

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

/// A derivative that a run finds. Assets are given by their places in the model.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Measure {
    Greek(Greek),
    Number(Number),
    Delta(usize),
    Vega(usize),
    Gamma(usize, usize),
}

impl Measure {
    /// The places of the adjoint's columns that add up to it. With none, it takes a difference.
    pub fn columns(self, columns: &[Column]) -> Vec<usize> {
        let counts = |&at: &usize| match (self, columns[at].cause) {
            (Self::Delta(own), Cause::Input(Input::Spot(place))) => place == Some(own),
            (Self::Vega(own), Cause::Input(Input::Volatility(place))) => place == Some(own),
            (Self::Greek(Greek::Delta), Cause::Input(Input::Spot(_)))
            | (Self::Greek(Greek::Vega), Cause::Input(Input::Volatility(_)))
            | (Self::Greek(Greek::Rho), Cause::Input(Input::Rate)) => true,
            _ => false,
        };
        (0..columns.len()).filter(counts).collect()
    }
}

/// What a scenario changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bump {
    Nothing,
    Model(Input, f64),
    /// The model's number at this place.
    Number(usize, f64),
    /// The spots of the assets at two places.
    Spots([(usize, f64); 2]),
    /// Years that have passed.
    Time(f64),
}

/// How one sample changes with an input. The worse that is, the more a short step adds to a difference's variance.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Regularity {
    Smooth,
    /// Continuous, with a slope that jumps.
    Kinked,
    /// Continuous, with a slope that can be very large.
    Steep,
    Jumps,
}

/// A Greek as a weighted sum of scenarios.
#[derive(Default)]
pub struct Stencil {
    pub points: Vec<(Bump, f64)>,
    /// Or as the sum of these of an adjoint's columns.
    pub columns: Vec<usize>,
    /// The sum that measures its truncation error, and the power of the step in that error. A pathwise derivative has
    /// none.
    pub check: Vec<(Bump, f64)>,
    pub order: i32,
    /// The sum that measures what a kink between its points adds to that error. The check is all but blind to one.
    pub kink: Vec<(Bump, f64)>,
    /// If there are any of these scenarios, that counts only where one of them is exercised at once.
    pub ends: Vec<Bump>,
    /// An error that the samples cannot show: a pathwise step's truncation, rounding, and events that no path met.
    pub allowance: f64,
    /// The Greek's natural size: the payoff's, over the distance in which the value bends.
    pub unit: f64,
    /// The size that a relative tolerance takes its floor from.
    pub floor_unit: f64,
}

/// What decides the stencils.
pub struct Differences<'a> {
    pub process: &'a Process,
    pub sizes: &'a Sizes,
    pub maturity: f64,
    /// The first time that the grid must hold, which may be a dividend's or a knot's.
    pub first_knot: f64,
    /// A spot that the scenarios must not reach or pass, and whether they lie above it.
    pub boundary: Option<(f64, bool)>,
    /// In the spot and the rate, in the volatility, and in time.
    pub in_drift: Regularity,
    pub in_noise: Regularity,
    pub in_time: Regularity,
    /// The columns of any adjoint. Beside one, every scenario has its ramps.
    pub columns: Option<&'a [Column]>,
    /// An exercise policy can change all at once with a rate, which makes a kink. Under exercise at any time, gamma jumps at
    /// today's boundary.
    pub right: Option<&'a Right>,
    /// Whether a value function's martingale is subtracted. What it leaves in two scenarios is all but independent, so a
    /// longer step in the spot gains more than it does elsewhere.
    pub is_hedged: bool,
    /// A gamma's noise falls so fast with its step that the spots start from their [widest](Sizes::widest_move).
    pub has_gamma: bool,
    /// The relative error asked of the Greeks.
    pub tolerance: f64,
}

impl Stencil {
    /// Early exercise starts where a rate or a yield passes some value, which may lie anywhere between the points. A slope
    /// that jumps by J at x steps from the centre costs J (1 − x) / 2. The kink's sum gives J (2 − 3x) / 4 of that, and the
    /// check a third of the rest.
    fn in_carry(mut self) -> Self {
        if !self.kink.is_empty() {
            self.check.iter_mut().for_each(|(_, weight)| *weight *= 3.0);
        }
        self
    }
}

impl Differences<'_> {
    /// `narrowing` multiplies the step.
    pub fn stencil(&self, measure: Measure, narrowing: f64) -> Stencil {
        let index = |place: usize| self.process.index_of(Some(place));
        let stencil = match measure {
            Measure::Greek(greek) => self.of_greek(greek, narrowing),
            Measure::Number(number) => self.in_number(&number, narrowing),
            Measure::Delta(place) => self.in_spot(index(place), 1, narrowing),
            Measure::Vega(place) => self.in_volatility(Some(place), narrowing),
            Measure::Gamma(first, second) if first == second => self.in_spot(index(first), 2, narrowing),
            Measure::Gamma(first, second) => {
                self.across([first, second].map(|place| index(place).unwrap_or(0)), narrowing)
            }
        };
        let Some(columns) = self.columns else { return stencil };
        // Ramps are noisy however short the step.
        let (columns, unit) = (measure.columns(columns), stencil.unit);
        Stencil {
            unit,
            floor_unit: NOISY_FLOOR * unit,
            ..if columns.is_empty() { stencil } else { Stencil { columns, ..Stencil::default() } }
        }
    }

    fn in_volatility(&self, place: Option<usize>, narrowing: f64) -> Stencil {
        let (scale, room) = (self.sizes.volatility_scale, [self.process.vega_room(), f64::INFINITY]);
        let bump = |amount| Bump::Model(Input::Volatility(place), amount);
        self.first_order(scale, room, self.in_noise_within(room, scale), narrowing, bump)
    }

    /// The cross gamma of two of the process's assets. Along a line on which the second moves r times as far as the first, the
    /// second derivative is Γ₁₁ + 2r Γ₁₂ + r² Γ₂₂. No boundary lies near the spots of several assets.
    fn across(&self, [first, second]: [usize; 2], narrowing: f64) -> Stencil {
        let own = self.in_spot(Some(first), 2, narrowing);
        let (ratio, [first, second]) = (
            self.sizes.spot_scales[second] / self.sizes.spot_scales[first],
            [first, second].map(|at| self.process.assets[at].place),
        );
        let other = self.in_spot(self.process.index_of(Some(second)), 2, narrowing);
        let combined = |own: &[(Bump, f64)], other: &[(Bump, f64)]| {
            let both = |&(bump, weight): &(Bump, f64)| match bump {
                Bump::Model(_, amount) => {
                    (Bump::Spots([(first, amount), (second, ratio * amount)]), 0.5 * weight / ratio)
                }
                bump => (bump, 0.5 * weight / ratio),
            };
            let less = |factor: f64| move |&(bump, weight): &(Bump, f64)| (bump, -0.5 * factor * weight);
            own.iter().map(both).chain(own.iter().map(less(1.0 / ratio))).chain(other.iter().map(less(ratio))).collect()
        };
        let [allowance, unit, floor_unit] = [own.allowance, own.unit, own.floor_unit].map(|size| size / ratio);
        let (points, check) = (combined(&own.points, &other.points), combined(&own.check, &other.check));
        Stencil { points, check, order: own.order, allowance, unit, floor_unit, ..Stencil::default() }
    }

    fn of_greek(&self, greek: Greek, narrowing: f64) -> Stencil {
        let (sizes, anywhere) = (self.sizes, f64::INFINITY);
        let first_order =
            |scale, room, regularity, bump: fn(f64) -> Bump| self.first_order(scale, room, regularity, narrowing, bump);
        match greek {
            Greek::Delta => self.in_spot(None, 1, narrowing),
            Greek::Gamma => self.in_spot(None, 2, narrowing),
            Greek::Vega => self.in_volatility(None, narrowing),
            Greek::Rho => {
                let scale = sizes.relative_scale / self.maturity.max(1e-3);
                first_order(scale, [anywhere; 2], self.in_drift, |amount| Bump::Model(Input::Rate, amount)).in_carry()
            }
            Greek::Theta => {
                let (scale, room) = (
                    sizes.time_scale * self.maturity,
                    if self.first_knot > 0.0 { self.first_knot } else { self.maturity },
                );
                // The first step's noise is √t z, whose slope in t has no bound as that step shrinks.
                let regularity = if room < FIRST_STEPS[Regularity::Jumps as usize] * scale {
                    Regularity::Jumps
                } else {
                    self.in_time
                };
                first_order(scale, [anywhere, 0.75 * room], regularity, Bump::Time)
            }
        }
    }

    fn in_number(&self, number: &Number, narrowing: f64) -> Stencil {
        let (scale, asset) =
            (self.sizes.scale_in(number, self.process, self.maturity), self.process.index_of(number.asset));
        let (room, regularity) = match number.role {
            Role::Spot => return self.in_spot(asset, 1, narrowing),
            Role::Rate | Role::DiscountFactor | Role::Dividend => (number.room, self.in_drift),
            Role::Diffusion(_) => (number.room, self.in_noise_within(number.room, scale)),
            Role::Jumps(_) => (number.room, self.in_noise),
            Role::Correlation(other) => (self.process.correlation_room(number.asset, other), self.in_noise),
        };
        // A one-sided difference takes three steps, and a step is at most an eighth of the scale.
        let room = [0.6 * room[0], (0.6 * room[1]).max(self.resolution() * scale)];
        let shortened = scale.min(4.0 * room[0].max(room[1])).max(1e-3 * scale);
        let stencil =
            self.first_order(shortened, room, regularity, narrowing, |amount| Bump::Number(number.index, amount));
        let stencil =
            if matches!(number.role, Role::Rate | Role::DiscountFactor) { stencil.in_carry() } else { stencil };
        Stencil { floor_unit: NUMBER_FLOOR * self.sizes.typical / scale, ..stencil }
    }

    /// Near the limit of a volatility's range some variance is near zero, and a path moves with its square root.
    fn in_noise_within(&self, [below, above]: [f64; 2], scale: f64) -> Regularity {
        let is_near = below.min(above) < FIRST_STEPS[Regularity::Steep as usize] * scale;
        if is_near { Regularity::Jumps } else { self.in_noise }
    }

    /// The factor on a second-order step for the tolerance.
    fn fineness(&self) -> f64 {
        (self.tolerance / 0.01).clamp(1e-4, 4.0).sqrt()
    }

    /// The share of its natural size below which a Greek is not resolved.
    fn resolution(&self) -> f64 {
        (1e-4 * self.tolerance).clamp(1e-9, 1e-6)
    }

    /// In the spot of one of the process's assets, or of all by the same amount.
    fn in_spot(&self, asset: Option<usize>, order: usize, narrowing: f64) -> Stencil {
        let (spot, scale) = match asset {
            Some(at) => (self.process.assets[at].spot, self.sizes.spot_scales[at]),
            None => (self.process.least_spot(), self.sizes.spot_scales.iter().copied().fold(f64::INFINITY, f64::min)),
        };
        let input = Input::Spot(asset.map(|at| self.process.assets[at].place));
        let (reach, share) = match self.in_drift {
            Regularity::Smooth => (1, 0.01 * self.fineness()),
            Regularity::Kinked => (1, 0.05 * self.fineness()),
            Regularity::Steep | Regularity::Jumps => {
                (2, if self.is_hedged { 0.3 } else { 0.15 } * self.fineness().sqrt())
            }
        };
        let widest =
            if self.has_gamma && reach == 2 { self.sizes.widest_move * (0.5 * self.fineness()).sqrt() } else { 0.0 };
        let step = share.max(widest / self.sizes.relative_scale) * narrowing * scale;
        let is_near = |&(boundary, _): &(f64, bool)| (spot - boundary).abs() <= f64::from(reach + 1) * step;
        // A one-sided difference needs one more point and a shorter step for the same truncation error.
        let (offsets, further): (Vec<i32>, _) =
            match self.boundary.filter(is_near).or(Some((0.0, true)).filter(is_near)) {
                None => ((-reach..=reach).map(|at| 2 * at).collect(), vec![-2 * reach - 2, 2 * reach + 2]),
                Some((_, true)) => ((0..=2 * reach + 1).collect(), vec![2 * reach + 2]),
                Some((_, false)) => ((-2 * reach - 1..=0).collect(), vec![-2 * reach - 2]),
            };
        let unit = self.sizes.typical / scale.powi(order as i32);
        let [points, check] = embedded(&offsets, &further, 0.5 * step, order, |amount| Bump::Model(input, amount));
        let bump = |amount| Bump::Model(input, amount);
        let has_boundary = order == 2 && self.right.is_some_and(|right| right.offers.is_none());
        let kink = if further.len() == 2 && (order == 1 || has_boundary) {
            half_kink(reach + 1, order, step, bump)
        } else {
            vec![]
        };
        // A smooth value's fifth difference is far from nothing over these steps.
        let ends =
            Vec::from_iter(further.iter().filter(|_| has_boundary).map(|&at| bump(f64::from(at) * (0.5 * step))));
        let (order, allowance) = (2 * reach, self.resolution() * unit);
        Stencil { points, check, kink, ends, order, allowance, unit, floor_unit: NOISY_FLOOR * unit, columns: vec![] }
    }

    /// The input can move less than `room_below` down and `room_above` up.
    fn first_order(
        &self,
        scale: f64,
        [room_below, room_above]: [f64; 2],
        regularity: Regularity,
        narrowing: f64,
        bump: impl Fn(f64) -> Bump,
    ) -> Stencil {
        let unit = self.sizes.typical / scale;
        // A Greek often passes through zero while it still matters, so where that is cheap its floor is the lower.
        let floor_unit = if regularity == Regularity::Jumps { NOISY_FLOOR } else { 0.1 } * unit;
        if regularity <= Regularity::Kinked {
            // So short a step is the pathwise derivative, and takes one scenario.
            let share = self.resolution().min(room_above / scale);
            let [points, _] = embedded(&[0, 1], &[], share * scale, 1, bump);
            return Stencil { points, order: 1, allowance: 2.0 * share * unit, unit, floor_unit, ..Stencil::default() };
        }
        let step = FIRST_STEPS[regularity as usize] * self.fineness() * narrowing * scale;
        let sides = (2.0 * step <= room_below, 2.0 * step <= room_above);
        let kink = if sides == (true, true) && self.right.is_some() { half_kink(2, 1, step, &bump) } else { vec![] };
        let [points, check] = match sides {
            (true, true) => embedded(&[-1, 1], &[-2, 2], step, 1, bump),
            (_, true) => embedded(&[0, 1, 2], &[3], step, 1, bump),
            (_, false) => embedded(&[-2, -1, 0], &[-3], step, 1, bump),
        };
        Stencil {
            points,
            check,
            kink,
            order: 2,
            allowance: self.resolution() * unit,
            unit,
            floor_unit,
            ..Stencil::default()
        }
    }
}

/// By regularity, the share of the scale that a vega, rho or theta steps over.
const FIRST_STEPS: [f64; 4] = [0.0, 0.0, 0.01, 0.06];

/// The weights that give a derivative from these multiples of a step, and those that give what the further ones change.
fn embedded(
    offsets: &[i32],
    further: &[i32],
    step: f64,
    order: usize,
    bump: impl Fn(f64) -> Bump,
) -> [Vec<(Bump, f64)>; 2] {
    let all = [offsets, further].concat();
    let (own, refined) = (differentiate(offsets, order), differentiate(&all, order));
    let change = refined.iter().zip(own.iter().chain(std::iter::repeat(&0.0))).map(|(refined, own)| refined - own);
    [own.clone(), change.collect()].map(|weights: Vec<f64>| {
        let point = |(&at, weight): (&i32, f64)| {
            (if at == 0 { Bump::Nothing } else { bump(f64::from(at) * step) }, weight / step.powi(order as i32))
        };
        all.iter().zip(weights).map(point).collect()
    })
}

/// The highest difference over `reach` steps each way that a centred derivative of this order is blind to, which a smooth
/// value all but lacks. It is scaled so that a derivative which jumps at the centre gives half of that jump, which is what the
/// centred one then misses each side's by.
fn half_kink(reach: i32, order: usize, step: f64, bump: impl Fn(f64) -> Bump) -> Vec<(Bump, f64)> {
    let offsets = || (-reach..=reach).filter(|&at| order == 1 || at != 0);
    let weight =
        |at: i32| 1.0 / offsets().filter(|&other| other != at).map(|other| f64::from(at - other)).product::<f64>();
    let ramp = |at: i32| f64::from(at) * if order == 1 { 1.0 } else { 0.5 * f64::from(at) * step };
    let of_ramp: f64 = (1..=reach).map(|at| weight(at) * ramp(at) * step).sum();
    let point =
        |at: i32| (if at == 0 { Bump::Nothing } else { bump(f64::from(at) * step) }, 0.5 * weight(at) / of_ramp);
    offsets().map(point).collect()
}

/// The weights that give the derivative at zero of the polynomial through the offsets.
fn differentiate(offsets: &[i32], order: usize) -> Vec<f64> {
    let weight = |&own: &i32| {
        // The Lagrange polynomial's value and first two Taylor coefficients at zero.
        let mut series = [1.0, 0.0, 0.0];
        for other in offsets.iter().filter(|&&other| other != own).map(|&other| f64::from(other)) {
            series = [-other * series[0], series[0] - other * series[1], series[1] - other * series[2]]
                .map(|term| term / (f64::from(own) - other));
        }
        series[order] * order as f64
    };
    offsets.iter().map(weight).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_are_the_textbook_ones() {
        let weights = |offsets: &[i32], order| {
            Vec::from_iter(differentiate(offsets, order).iter().map(|weight| (weight * 12.0).round()))
        };
        assert_eq!(weights(&[-2, -1, 0, 1, 2], 1), [1.0, -8.0, 0.0, 8.0, -1.0]);
        assert_eq!(weights(&[-2, -1, 0, 1, 2], 2), [-1.0, 16.0, -30.0, 16.0, -1.0]);
        assert_eq!(weights(&[0, 1, 2, 3], 2), [24.0, -60.0, 48.0, -12.0]);
    }

    #[test]
    fn the_check_is_the_error_of_the_difference() {
        let of_exponential = |points: Vec<(Bump, f64)>| -> f64 {
            points.iter().map(|&(bump, weight)| weight * if let Bump::Time(x) = bump { x.exp() } else { 1.0 }).sum()
        };
        for (offsets, further) in [(&[-1, 0, 1][..], &[-2, 2][..]), (&[0, 1, 2, 3], &[4])] {
            for order in [1, 2] {
                let [derivative, check] = embedded(offsets, further, 0.02, order, Bump::Time).map(of_exponential);
                assert!((check / (1.0 - derivative) - 1.0).abs() < 0.05, "{offsets:?} {order}: {derivative} {check}");
            }
        }
    }
}
