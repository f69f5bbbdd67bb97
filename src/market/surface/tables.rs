//! A period's [`Map`] at some of its times, from which paths read it at any. Each time is worked out when it is first read.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use super::map::{COLUMNS, Map, gaussian, widened};
use crate::market::time::SAME_TIME;
use crate::numerics::lanes::{LANES, Row, lanes, vectorised};
use crate::numerics::real::Real;
use crate::numerics::spline::{Spline, convolve};

/// The times are even in the fourth root of the variance that is left, with this many intervals down to none. The cubic through
/// four of them then misses ln X by under 1e-6 of its standard deviation.
const INTERVALS: f64 = 40.0;
/// The most coefficients that a period keeps of times between its own, which then take 1 MB.
const MOST_KEPT: usize = 1 << 17;
/// Straight lines through values that are sharpened by these weights have the right mean over each cell.
const SHARPENING: [f64; 3] = [-1.0 / 12.0, 14.0 / 12.0, -1.0 / 12.0];

#[derive(Debug)]
pub struct Tables {
    map: Map,
    /// Beyond these ln X is a straight line at every time.
    nodes: Range<isize>,
    /// The years that are left at each time, rising from 0.
    times: Vec<f64>,
    /// For each time, the spline of ln X, and the columns of its derivatives at each node.
    splines: Vec<OnceLock<Arc<Spline>>>,
    slopes: Vec<OnceLock<Vec<f32>>>,
    /// The splines of other times, by the bits of the years that are left.
    between: Mutex<HashMap<u64, Arc<Spline>>>,
    inverse: OnceLock<Option<Arc<Spline>>>,
}

impl Tables {
    pub fn new(map: Map, years: f64) -> Self {
        let nodes = widened(&map.nodes([map.knots[0], map.knots[map.knots.len() - 1]]), map.reach(years) + 4);
        let [low, high] = [0.0, years].map(|left| map.variance(left).sqrt().sqrt());
        let count = (INTERVALS * (1.0 - low / high)).ceil().max(3.0) as usize;
        // (low + d)⁴ − low⁴, which keeps its digits in the shortest period.
        let gained = |share: f64| {
            let root = low + share * (high - low);
            share * (root + low) * (root * root + low * low)
        };
        let times = Vec::from_iter((0..=count).map(|at| years * gained(at as f64 / count as f64) / gained(1.0)));
        let (splines, slopes) = times.iter().map(|_| Default::default()).unzip();
        Self { map, nodes, times, splines, slopes, between: Mutex::default(), inverse: OnceLock::new() }
    }

    /// The first of the `N` times around some years that are left, and Lagrange's weights for them.
    fn around<const N: usize>(&self, left: f64) -> (usize, [f64; N]) {
        let (times, left) = (&self.times, left.clamp(0.0, self.times[self.times.len() - 1]));
        let above = times.partition_point(|&time| time < left - SAME_TIME);
        let first = above.saturating_sub(N / 2).min(times.len() - N);
        if times[above] <= left + SAME_TIME {
            return (first, std::array::from_fn(|at| f64::from(first + at == above)));
        }
        let times = &times[first..first + N];
        let product = |at: usize, from: f64| {
            (0..N).filter(|&other| other != at).map(|other| from - times[other]).product::<f64>()
        };
        (first, std::array::from_fn(|at| product(at, left) / product(at, times[at])))
    }

    fn spline(&self, at: usize) -> &Arc<Spline> {
        self.splines[at].get_or_init(|| self.map.spline(&self.nodes, self.times[at]).into())
    }

    /// ln X as a function of the driver, when some years are left.
    pub fn map(&self, left: f64) -> Arc<Spline> {
        // Theta looks back to before the first period.
        if left > self.times[self.times.len() - 1] + SAME_TIME {
            return self.map.spline(&self.nodes, left).into();
        }
        let (first, weights) = self.around::<4>(left);
        let between = || self.between.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(at) = weights.iter().position(|&weight| weight == 1.0) {
            return self.spline(first + at).clone();
        } else if let Some(known) = between().get(&left.to_bits()) {
            return known.clone();
        }
        let [a, b, c, d] = [0, 1, 2, 3].map(|at| self.spline(first + at));
        let mut map = Spline::clone(a);
        vectorised! {
            let others = b.coefficients.iter().zip(&c.coefficients).zip(&d.coefficients);
            for (a, ((b, c), d)) in map.coefficients.iter_mut().zip(others) {
                *a = a.fma(weights[0], b * weights[1]) + c.fma(weights[2], d * weights[3]);
            }
        }
        let (map, mut known) = (Arc::new(map), between());
        if known.len() * self.nodes.len() < MOST_KEPT {
            known.insert(left.to_bits(), map.clone());
        }
        map
    }

    /// The inverse of that, if it is the period's start and a spline can hold it. Every path needs that one.
    pub fn inverse(&self, left: f64) -> Option<Arc<Spline>> {
        let last = self.times.len() - 1;
        ((left - self.times[last]).abs() <= SAME_TIME)
            .then(|| self.inverse.get_or_init(|| self.spline(last).inverse().map(Arc::new)).clone())?
    }

    /// The columns of its derivatives: by each slowness, then by each knot, and then padding.
    pub fn width(&self) -> usize {
        self.map.width(true)
    }

    fn slopes(&self, at: usize) -> &[f32] {
        self.slopes[at].get_or_init(|| {
            let (map, width, reach) = (&self.map, self.width(), self.map.reach(self.times[at]));
            let (samples, by_samples) = map.samples(widened(&self.nodes, reach + 1), width);
            let weights = gaussian(map.variance(self.times[at]), reach);
            let mut slopes = convolve(&by_samples, width, &weights);
            for (slopes, price) in slopes.chunks_mut(width).zip(convolve(&samples, 1, &weights)) {
                slopes.iter_mut().for_each(|slope| *slope /= price);
            }
            convolve(&slopes, width, &SHARPENING).into_iter().map(|slope| slope as f32).collect()
        })
    }

    /// Adds to each lane's columns the derivatives of ln X at its driver, times its factor.
    pub fn add_slopes<R: Real>(&self, left: f64, drivers: &Row<R>, factors: &Row<R>, sums: &mut [R]) {
        let ((first, weights), width) = (self.around::<2>(left), self.width());
        let [start, per_node, last] =
            [self.nodes.start as f64, 1.0 / self.map.spacing, self.nodes.len() as f64 - 2.0].map(R::of);
        // Most lanes have no slope on most dates.
        let (mut lanes, mut count) = ([0; 2 * LANES], 0);
        for lane in 0..factors.width() {
            lanes[count] = lane;
            count += usize::from(factors[lane] != R::ZERO);
        }
        for (at, weight) in (first..).zip(weights).filter(|&(_, weight)| weight != 0.0 && count > 0) {
            let (table, weight) = (self.slopes(at), R::of(weight));
            vectorised! {
                            let places: Row<R> = lanes!(i => drivers[i].fma(per_node, -start));
                            let nodes: Row<R> = lanes!(i => places[i].rounded_down().positive_part().at_most(last));
                            let of_next: Row<R> = lanes!(i => weight * factors[i] * (places[i] - nodes[i]));
                            let of_own: Row<R> = lanes!(i => weight.fma(factors[i], -of_next[i]));
                            for &lane in &lanes[..count] {
                                let (own, next) = table[nodes[lane].whole() * width..][..2 * width].split_at(width);
                                let (own, next) = (own.as_chunks::<COLUMNS>().0, next.as_chunks::<COLUMNS>().0);
                                for (sums, (own, next)) in sums[lane * width..].as_chunks_mut::<COLUMNS>().0.iter_mut().zip(own.iter().zip(next)) {
                                    // This keeps the compiler from vectorising across the chunks, by gathers that are far slower.
                                    let sums = std::hint::black_box(sums);
                                    let (own, next, mut sum) = (*own, *next, *sums);
                                    for at in 0..COLUMNS {
                                        sum[at] = R::of(own[at].into()).fma(of_own[lane], R::of(next[at].into()).fma(of_next[lane], sum[at]));
                                    }
                                    *sums = sum;
            }
            }
            }
        }
    }
}
