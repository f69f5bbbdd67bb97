//! The law of X at an expiry, and the options that it prices, from its law at the expiry before and the period's [`Map`].
//!
//! Each point of the earlier law starts the driver where the map gives that point. The driver's law then spreads as a Gaussian,
//! and the map at the end turns it back into prices (Conze and Henry-Labordère 2021).

use super::map::{Map, gaussian, logarithms, widened};
use crate::numerics::lanes::{LANES, Row, lanes, vectorised};
use crate::numerics::real::Real;
use crate::numerics::spline::{Integrals, Points, Spline, basis, basis_slopes, convolve};

/// The variance, in nodes squared, that sharing a point among four nodes by a B-spline adds.
const SHARING: f64 = 1.0 / 3.0;
/// A tail ends where a point holds less than this of the chance and of the mean, or at this size of ln X.
const NEGLIGIBLE: f64 = 1e-11;
const FURTHEST: f64 = 200.0;

/// Rising values of ln X, and the chance of each.
#[derive(Clone, Debug)]
pub struct Marginal {
    logarithms: Vec<f64>,
    chances: Vec<f64>,
}

pub struct Priced {
    pub marginal: Marginal,
    /// For each strike, the value of the option that is out of the money, and `width` columns of its derivatives.
    pub time_values: Vec<f64>,
    pub slopes: Vec<f64>,
}

/// For each of some values of a spline, where it is reached, counted in nodes from its first, and the rise over a node there.
fn places(spline: &Spline, values: &[f64]) -> Vec<[f64; 2]> {
    let (mut points, mut places) = (Points::<f64>::default(), Vec::with_capacity(values.len()));
    for values in values.chunks(LANES) {
        points.value.0[..values.len()].copy_from_slice(values);
        vectorised!(spline.invert(&mut points));
        let place = |i: usize| [(points.at[i] - spline.first) / spline.spacing, points.slope[i] * spline.spacing];
        places.extend((0..values.len()).map(place));
    }
    places
}

/// What [`convolve`] gives for some columns between zeros, as far as the weights reach. It leaves out the products with those
/// zeros, which in a first period are nearly all.
fn spread(values: &[f64], width: usize, weights: &[f64]) -> Vec<f64> {
    let zeros = (weights.len() - 1) * width;
    let (count, mut padded) = (values.len() + zeros, vec![0.0; values.len() + 2 * zeros + LANES]);
    padded[zeros..count].copy_from_slice(values);
    let mut sums = Vec::with_capacity(count + LANES);
    vectorised! {
        for start in (0..count).step_by(LANES) {
            let (mut sum, first) = (Row::<f64>::default(), zeros.saturating_sub(start + LANES) / width);
            for (at, &weight) in (first..).zip(&weights[first..weights.len().min((count - start).div_ceil(width))]) {
                let run = &padded[start + at * width..][..LANES];
                sum = lanes!(i => run[i].fma(weight, sum[i]));
            }
            sums.extend_from_slice(&sum.0);
        }
    }
    sums.truncate(count);
    sums
}

impl Marginal {
    pub fn today() -> Self {
        Self { logarithms: vec![0.0], chances: vec![1.0] }
    }

    /// Of the option that is out of the money, to second order in the points' spacing.
    pub fn time_value(&self, strike: f64) -> f64 {
        let sign = if strike < 1.0 { -1.0 } else { 1.0 };
        let payoffs = self.logarithms.iter().map(|&own| (sign * (libm::exp(own) - strike)).max(0.0));
        payoffs.zip(&self.chances).map(|(payoff, chance)| payoff * chance).sum()
    }

    /// Goes through a period of some years. `width` is 0, or the map's own for the derivatives by its slownesses.
    pub fn after(&self, map: &Map, years: f64, strikes: &[f64], width: usize) -> Priced {
        let (reach, last_reach) = (map.reach(years), map.reach(0.0));
        let searched = widened(&map.nodes([self.logarithms[0], self.logarithms[self.chances.len() - 1]]), reach + 2);
        let mut starts = places(&map.spline(&searched, years), &self.logarithms);
        starts.iter_mut().for_each(|[place, _]| *place = place.min(searched.len() as f64 - 3.0).max(1.0));
        let cells = || starts.iter().map(|[place, _]| *place as usize);
        let (first, end) = (cells().min().unwrap_or(1) - 1, cells().max().unwrap_or(1) + 3);
        let nodes = widened(&(searched.start + first as isize..searched.start + end as isize), reach);
        let (samples, by_samples) = map.samples(widened(&nodes, last_reach), width);

        // The coefficients of the spline of each derivative of X at the start.
        let inner = &by_samples[last_reach * width..by_samples.len() - last_reach * width];
        let by_start = convolve(inner, width, &gaussian(map.variance(years) - SHARING, reach));
        let mut masses = vec![0.0; end - first];
        let (mut by_masses, mut moves) = (vec![0.0; masses.len() * width], vec![0.0; width]);
        vectorised! {
            for ((&[place, rise], &chance), price) in starts.iter().zip(&self.chances).zip(&self.logarithms) {
                let (cell, t, per_rise) = (place as usize - 1 - first, place.fract(), -chance / (rise * libm::exp(*price)));
                moves.fill(0.0);
                for (node, weight) in (cell..).zip(basis(t)) {
                    masses[node] += chance * weight;
                    moves.iter_mut().zip(&by_start[node * width..]).for_each(|(sum, own)| *sum += per_rise * weight * own);
                }
                for (node, weight) in (cell..).zip(basis_slopes(t)) {
                    by_masses[node * width..].iter_mut().zip(&moves).for_each(|(sum, own)| *sum += weight * own);
                }
            }
        }

        let (spreading, blur) =
            (gaussian(years / (map.spacing * map.spacing) - SHARING, reach), gaussian(map.variance(0.0), last_reach));
        let (chances, by_chances) = (spread(&masses, 1, &spreading), spread(&by_masses, width, &spreading));
        let (prices, mut by_worths) = (convolve(&samples, 1, &blur), convolve(&by_samples, width, &blur));
        for (node, (chance, price)) in chances.iter().zip(&prices).enumerate() {
            let both = by_worths[node * width..][..width].iter_mut().zip(&by_chances[node * width..]);
            both.for_each(|(by_price, by_chance)| *by_price = chance * *by_price + price * by_chance);
        }
        let worths = Vec::from_iter(chances.iter().zip(&prices).map(|(chance, price)| chance * price));
        let ends = logarithms(&prices);
        let exercise = places(&map.through(&nodes, &ends), &logarithms(strikes));
        let options = |chances: &[f64], worths: &[f64], width: usize| {
            let ([chances, worths], mut values) = ([chances, worths].map(|own| Integrals::new(own, width)), Vec::new());
            for (&strike, &[place, _]) in strikes.iter().zip(&exercise) {
                let put = |place| {
                    chances.up_to(place).zip(worths.up_to(place)).map(move |(chance, worth)| strike * chance - worth)
                };
                // A call is the put less the one that is always exercised.
                values
                    .extend(put(place).zip(put(f64::MAX)).map(|(put, always)| put - f64::from(strike >= 1.0) * always));
            }
            values
        };
        let matters = |&node: &usize| chances[node].max(worths[node]) > NEGLIGIBLE && ends[node].abs() < FURTHEST;
        let kept = (0..ends.len()).find(matters).unwrap_or(0)..=(0..ends.len()).rfind(matters).unwrap_or(0);
        Priced {
            time_values: options(&chances, &worths, 1),
            slopes: options(&by_chances, &by_worths, width),
            marginal: Self { logarithms: ends[kept.clone()].into(), chances: chances[kept].into() },
        }
    }
}
