//! A martingale X as a rising function of a Brownian motion w, its driver, over one period (Bass 1983).
//!
//! The function at the period's end says it all: with τ years to go it is the mean of that one over √τ Z. It is kept as the
//! volatility d ln X / dw at some knots in ln X. Between knots the reciprocal of that is linear, and beyond them it is flat.
//!
//! The function is sampled at evenly spaced w, and every mean is a sum of Gaussians over those samples. The driver runs on a
//! little past the period's end, so that even there the Gaussians overlap. Such a sum is a martingale whatever the samples are.

use std::ops::Range;

use crate::numerics::lanes::vectorised;
use crate::numerics::real::Real;
use crate::numerics::spline::{Spline, coefficients, convolve};

/// The variance of that last stretch, in nodes squared. The samples then leave a ripple of exp(−2π² × this), or 3e-15.
const BLUR: f64 = 1.7;
/// A sum leaves out what lies beyond this many standard deviations, which is 4e-10 of it.
const REACH: f64 = 6.25;
/// Under this variance in nodes squared a sampled Gaussian loses its moments, and three weights serve better.
const LEAST_SAMPLED: f64 = 0.64;
/// Columns are padded to a multiple of this, which is one vector.
pub const COLUMNS: usize = 8;

#[derive(Clone, Debug)]
pub struct Map {
    /// Rising values of ln X. The driver is 0 at the middle one. Prices ripple a little with the places of the knots among the
    /// samples, and from there a change in a wing does not move those of the quotes.
    pub knots: Vec<f64>,
    /// dw / d ln X at each.
    pub slownesses: Vec<f64>,
    /// Of the samples in w.
    pub spacing: f64,
}

/// The weights of a Gaussian of this variance in nodes squared, out to `reach` nodes each way.
pub fn gaussian(variance: f64, reach: usize) -> Vec<f64> {
    let mut weights = vec![0.0; 2 * reach + 1];
    if variance < LEAST_SAMPLED {
        weights[reach - 1..=reach + 1].copy_from_slice(&[0.5 * variance, 1.0 - variance, 0.5 * variance]);
        return weights;
    }
    vectorised! {
        for (at, weight) in (0..).zip(&mut weights) {
            let distance = f64::from(at) - reach as f64;
            *weight = (-0.5 / variance * distance * distance).exponential();
        }
    }
    let total: f64 = weights.iter().sum();
    weights.iter().map(|weight| weight / total).collect()
}

pub fn logarithms(prices: &[f64]) -> Vec<f64> {
    let mut logarithms = prices.to_vec();
    vectorised!(logarithms.iter_mut().for_each(|own| *own = own.logarithm()));
    logarithms
}

/// Some nodes, with this many more on each side.
pub fn widened(nodes: &Range<isize>, more: usize) -> Range<isize> {
    nodes.start - more as isize..nodes.end + more as isize
}

impl Map {
    /// The columns that hold the derivatives by its slownesses, and if `by_knots` then by its knots.
    pub fn width(&self, by_knots: bool) -> usize {
        (self.knots.len() << usize::from(by_knots)).next_multiple_of(COLUMNS)
    }

    /// The variance in nodes squared between the samples and the time when some years are left.
    pub fn variance(&self, years: f64) -> f64 {
        years / (self.spacing * self.spacing) + BLUR
    }

    /// The nodes each way that a mean over those years reads. A volatility tilts the Gaussian by its own deviation. However high
    /// it is between the knots, it raises the samples by no more than their span, which the Gaussian soon outweighs.
    pub fn reach(&self, years: f64) -> usize {
        let (deviation, last) = (self.variance(years).sqrt(), self.knots.len() - 1);
        let tilt = |slowness: f64| deviation * self.spacing / slowness;
        let by_steepest = REACH + tilt(self.slownesses.iter().copied().fold(f64::MAX, f64::min));
        let by_span = (REACH * REACH + 2.0 * (self.knots[last] - self.knots[0])).sqrt()
            + tilt(self.slownesses[0].min(self.slownesses[last]));
        (deviation * by_steepest.min(by_span)).ceil() as usize
    }

    /// The volatility of the samples at a value of ln X.
    pub fn volatility(&self, logarithm: f64) -> f64 {
        let (at, distance, rise) = self.piece(logarithm);
        1.0 / (self.slownesses[at] + rise * distance)
    }

    /// The knot from which ln X is measured, the distance from it, and the slope of the slowness there.
    fn piece(&self, logarithm: f64) -> (usize, f64, f64) {
        let above = self.knots.partition_point(|&knot| knot <= logarithm);
        let at = above.saturating_sub(1);
        (at, logarithm - self.knots[at], if above == 0 { 0.0 } else { self.rise(at) })
    }

    fn rise(&self, at: usize) -> f64 {
        let of_next = |next: &f64| (self.slownesses[at + 1] - self.slownesses[at]) / (next - self.knots[at]);
        self.knots.get(at + 1).map_or(0.0, of_next)
    }

    /// How far the driver moves from a knot to the next.
    fn span(&self, at: usize) -> f64 {
        (self.knots[at + 1] - self.knots[at]) * self.slownesses[at].midpoint(self.slownesses[at + 1])
    }

    fn driver_at(&self, knot: usize) -> f64 {
        let from_first = |knot: usize| (0..knot).map(|at| self.span(at)).sum::<f64>();
        from_first(knot) - from_first(self.knots.len() / 2)
    }

    /// The nodes whose samples lie between two values of ln X, and the next on each side.
    pub fn nodes(&self, ends: [f64; 2]) -> Range<isize> {
        let [first, last] = ends.map(|logarithm| {
            let (at, distance, rise) = self.piece(logarithm);
            let before = self.driver_at(at);
            ((before + distance * (self.slownesses[at] + 0.5 * rise * distance)) / self.spacing).floor() as isize
        });
        first..last + 2
    }

    /// The samples at some nodes, and `width` columns of their derivatives: by each slowness, and then by each knot.
    pub fn samples(&self, nodes: Range<isize>, width: usize) -> (Vec<f64>, Vec<f64>) {
        let count = self.knots.len();
        let (mut samples, mut slopes) = (Vec::with_capacity(nodes.len()), Vec::with_capacity(nodes.len() * width));
        // The driver at the knot that was last passed, and its derivatives with ln X held at that knot.
        let (mut at, mut passed, mut by_passed) = (0, self.driver_at(0), vec![0.0; 2 * count + COLUMNS]);
        let add_piece = |sums: &mut [f64], at: usize, [distance, share, rise]: [f64; 3]| {
            let (of_next, of_move) = (0.5 * distance * share, 0.5 * rise * distance * share);
            sums[at] += distance - of_next;
            sums[at + 1] += of_next;
            sums[count + at] += of_move - self.slownesses[at] - rise * distance;
            sums[count + at + 1] -= of_move;
        };
        let add_span = |sums: &mut [f64], at: usize| {
            add_piece(sums, at, [self.knots[at + 1] - self.knots[at], 1.0, self.rise(at)]);
            sums[count + at + 1] += self.slownesses[at + 1];
        };
        (0..count / 2).for_each(|at| add_span(&mut by_passed, at));
        by_passed.iter_mut().for_each(|own| *own = -*own);
        let mut by_own = by_passed.clone();
        vectorised! {
            for driver in nodes.map(|node| node as f64 * self.spacing) {
                while at + 1 < count && driver >= passed + self.span(at) {
                    add_span(&mut by_passed, at);
                    (passed, at) = (passed + self.span(at), at + 1);
                }
                let (further, from) = (driver - passed, self.slownesses[at]);
                let gap = self.knots.get(at + 1).filter(|_| further > 0.0).map_or(f64::INFINITY, |next| next - self.knots[at]);
                let rise = if further > 0.0 { self.rise(at) } else { 0.0 };
                let slowness = (from * from + 2.0 * rise * further).sqrt();
                let distance = further / from.midpoint(slowness);
                let sample = (self.knots[at] + distance).exponential();
                samples.push(sample);
                if width > 0 {
                    by_own.copy_from_slice(&by_passed);
                    add_piece(&mut by_own, at, [distance, distance / gap, rise]);
                    let by_driver = -sample / slowness;
                    slopes.extend(by_own[..width].iter().map(|own| by_driver * own));
                }
            }
        }
        (samples, slopes)
    }

    /// ln X at some nodes when some years are left.
    pub fn spline(&self, nodes: &Range<isize>, years: f64) -> Spline {
        let reach = self.reach(years);
        let prices = convolve(&self.samples(widened(nodes, reach), 0).0, 1, &gaussian(self.variance(years), reach));
        self.through(nodes, &logarithms(&prices))
    }

    pub fn through(&self, nodes: &Range<isize>, values: &[f64]) -> Spline {
        let (first, spacing) = (nodes.start as f64 * self.spacing, self.spacing);
        Spline { first, spacing, coefficients: coefficients(values, 1) }
    }
}
