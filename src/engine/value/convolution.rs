//! The expectation of a table over noise that is the same from every node: jumps, and a lognormal price's diffusion.
//!
//! Between nodes the table is read as straight lines. Its expectation at a node is then a weighted sum of nodes, and the
//! weights are second differences of the prices of calls on the noise. They are exact, so what a path reads less that sum
//! has mean zero whatever the table holds.

use super::frame::{Frame, RUN};
use crate::models::WeightedNormal;
use crate::numerics::lanes::{LANES, Row, lanes, vectorised};
use crate::numerics::normal::{cdfs, density};
use crate::numerics::real::Real;

/// Moves with less chance than this between them count as the furthest that are kept.
const NEGLIGIBLE: f64 = 1e-11;
/// A line is constant over this many nodes at each end, so that a stencil which is pushed back inside the grid reads what
/// it would have read beyond it.
pub const FLAT_NODES: usize = 5;

#[derive(Clone, Debug)]
pub struct Weights {
    /// Of the moves by consecutive numbers of nodes, from `first`.
    chances: Vec<f64>,
    first: isize,
    /// The variance that straight lines add to the noise's own, in nodes squared.
    excess: f64,
}

impl Weights {
    /// For a mixture of normals in units of a node. A move beyond `most` nodes counts as that many.
    pub fn new(mixture: &[WeightedNormal], most: usize) -> Self {
        let (limit, size) = (most as f64, 2 * most + 1);
        let (mut chances, mut time_values, mut excess) = (vec![0.0; size + 1], vec![0.0; size + LANES], 0.0);
        for &WeightedNormal { chance, mean, variance } in mixture {
            let (centre, deviation) = (mean + limit, variance.sqrt().max(1e-100));
            let inside = centre.clamp(0.0, 2.0 * limit);
            let (below, part) = (inside as usize, inside.fract());
            chances[below] += chance * (1.0 - part);
            chances[below + 1] += chance * part;
            let reach = deviation * (2.0 * libm::log(chance.abs() / NEGLIGIBLE)).max(0.0).sqrt();
            let [from, until] = [centre - reach, centre + reach + 1.0].map(|end| (end as usize).min(size));
            let mut sum = 0.0;
            for start in (from..until).step_by(LANES) {
                vectorised! {
                    let depth: Row<f64> = lanes!(i => -((start as f64 + i as f64 - centre).abs() / deviation).at_most(20.0));
                    let tail = cdfs(&depth);
                    let own: Row<f64> = lanes!(i => chance * deviation * depth[i].fma(tail[i], density(depth[i])));
                    for (total, own) in time_values[start..][..LANES].iter_mut().zip(own.iter()) {
                        *total += own;
                    }
                    sum += own.sum();
                }
            }
            // The mean of φ(1 − φ), where φ is how far between two nodes a move ends. Wide noise makes φ uniform.
            excess +=
                if deviation > 1.0 { chance / 6.0 } else { 2.0 * sum + chance * (part * (1.0 - part) - variance) };
        }
        for at in 1..size {
            let slope = time_values[at] - time_values[at - 1];
            chances[at - 1] += slope;
            chances[at] -= slope;
        }
        let (mut from, mut last) = (0, size);
        while chances[from].abs() < NEGLIGIBLE {
            chances[from + 1] += chances[from];
            from += 1;
        }
        while chances[last].abs() < NEGLIGIBLE {
            chances[last - 1] += chances[last];
            last -= 1;
        }
        Self {
            chances: chances[from..=last].into(),
            first: from as isize - most as isize,
            excess: excess.clamp(0.0, 0.25),
        }
    }

    pub fn count(&self) -> usize {
        self.chances.len()
    }

    /// The weights that take the excess variance out of a smooth table beforehand.
    fn sharpening(&self) -> Self {
        Self { chances: vec![-0.5 * self.excess, 1.0 + self.excess, -0.5 * self.excess], first: -1, excess: 0.0 }
    }

    /// A table's weighted sums along one axis. It is constant beyond its edges.
    fn applied(&self, frame: &Frame, axis: usize, table: &[f64]) -> Vec<f64> {
        let ([length, lines], mut out) = (frame.axes.map(|axis| axis.count), vec![0.0; table.len()]);
        let nearest = |at: usize, count: usize| at.saturating_add_signed(self.first).min(count - 1);
        let mut padded = vec![0.0; length + self.chances.len()];
        vectorised! {
            for (at, out) in out.chunks_mut(length).enumerate() {
                let (layer, line) = (&table[at / lines * lines * length..], at % lines);
                if axis == 0 {
                    padded.iter_mut().enumerate().for_each(|(node, value)| *value = layer[line * length + nearest(node, length)]);
                }
                for (run, out) in out.as_chunks_mut::<RUN>().0.iter_mut().enumerate() {
                    let mut sums = [0.0; RUN];
                    for (further, &chance) in self.chances.iter().enumerate() {
                        let from = if axis == 0 { &padded[further..] } else { &layer[nearest(line + further, lines) * length..] };
                        let values = &from[run * RUN..][..RUN];
                        for node in 0..RUN {
                            sums[node] = values[node].fma(chance, sums[node]);
                        }
                    }
                    *out = sums;
                }
            }
        }
        out
    }
}

/// Makes a table the one for paths to read after the noise, and returns its exact expectation before it. An axis without
/// weights has no such noise.
pub fn expectation(frame: &Frame, weights: [Option<&Weights>; 2], table: &mut Vec<f64>) -> Vec<f64> {
    let axes = || weights.into_iter().enumerate().filter_map(|(axis, weights)| Some((axis, weights?)));
    axes().for_each(|(axis, weights)| *table = weights.sharpening().applied(frame, axis, table));
    for line in table.chunks_mut(frame.axes[0].count) {
        let last = line.len() - FLAT_NODES;
        let edges = [line[FLAT_NODES - 1], line[last]];
        line[..FLAT_NODES].fill(edges[0]);
        line[last..].fill(edges[1]);
    }
    let over = |partly: Option<Vec<f64>>, (axis, weights): (usize, &Weights)| {
        Some(weights.applied(frame, axis, partly.as_deref().unwrap_or(table)))
    };
    axes().fold(None, over).expect("some axis has noise")
}
