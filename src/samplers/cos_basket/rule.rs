//! The cosine expansion in one direction, as a quadrature rule for a normal variable.
//!
//! On [−R, R] the COS value is Σ′ Aₖ Vₖ, with Aₖ from the normal's characteristic function and Vₖ the payoff's cosine
//! coefficients. Taking Vₖ as a discrete transform and swapping the sums leaves Σ payoff(x) ω(x) over the nodes, where
//! ω is the density's cosine series. Each cell has two nodes, at a uniform random distance either side of its centre.
//! The transform is then exact on average, so a kink between nodes adds variance and no bias.

use std::f64::consts::PI;

use crate::numerics::lanes::{Row, lanes};
use crate::numerics::real::Real;

/// (−1)ᵏ/(2k)!, enough terms for |x| ≤ π.
const COSINE_SERIES: [f64; 15] = {
    let mut terms = [1.0; 15];
    let mut k = 1;
    while k < terms.len() {
        terms[k] = -terms[k - 1] / (2 * k * (2 * k - 1)) as f64;
        k += 1;
    }
    terms
};

/// What the range of one direction has to hold.
#[derive(Clone, Copy, Debug)]
pub struct Reach {
    /// Added to the range on every level.
    pub margin: f64,
    /// The range beyond which nothing is left to gain.
    pub limit: f64,
}

/// The cells of a level. It has one mode fewer.
pub fn cells(level: u8) -> usize {
    2 << level
}

pub struct Rule {
    range: f64,
    pub centres: Vec<f64>,
    /// The terms of ω in cos(jπx/R), highest first. Modes of odd order vanish, as the density is even.
    series: Vec<f64>,
    /// How far the nodes lie from their centres.
    pub offset: Row<f64>,
    /// The weight of the upper node of each cell. The lower nodes mirror them.
    upper_weights: Vec<Row<f64>>,
}

impl Rule {
    pub fn new(level: u8, reach: Reach) -> Self {
        let count = cells(level) as f64;
        // This range makes the mass cut off equal to the first mode left out: both are exp(−π × cells/4).
        let range = ((0.5 * PI * count).sqrt() + reach.margin).min(reach.limit);
        let term = |j: usize| {
            let frequency = j as f64 * PI / range;
            libm::exp(-0.5 * frequency * frequency) / count * if j == 0 { 0.5 } else { 1.0 }
        };
        Self {
            range,
            centres: (0..cells(level)).map(|cell| range * ((2 * cell + 1) as f64 / count - 1.0)).collect(),
            series: (0..cells(level) / 2).rev().map(term).filter(|&term| term > 1e-20).collect(),
            offset: Row::default(),
            upper_weights: vec![Row::default(); cells(level)],
        }
    }

    /// Places the nodes at the fraction `uniform` of the way from each centre to the edges of its cell.
    #[inline(always)]
    pub fn place(&mut self, uniform: &Row<f64>) {
        let (half_cell, frequency) = (self.range / self.centres.len() as f64, PI / self.range);
        self.offset = lanes!(i => uniform[i] * half_cell);
        for (weight, centre) in self.upper_weights.iter_mut().zip(&self.centres) {
            let angle: Row<f64> = lanes!(i => (centre + self.offset[i]) * frequency);
            let cosine: Row<f64> = lanes!(i => (angle[i] * angle[i]).polynomial(&COSINE_SERIES));
            // Clenshaw's recurrence.
            let (mut last, mut before) = (Row::splat(0.0), Row::splat(0.0));
            for term in &self.series {
                (last, before) = (lanes!(i => (2.0 * cosine[i]).mul_add(last[i], term - before[i])), last);
            }
            *weight = lanes!(i => last[i] - cosine[i] * before[i]);
        }
    }

    /// The weight of the node at centre + `side` × offset, where `side` is ±1.
    #[inline(always)]
    pub fn weight(&self, cell: usize, side: f64) -> &Row<f64> {
        &self.upper_weights[if side > 0.0 { cell } else { self.centres.len() - 1 - cell }]
    }
}
