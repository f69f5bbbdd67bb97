//! Samples on fine grids in 2D. A block's grids would not fit in the cache, so its samples go one at a time, with
//! the SIMD lanes along the rows.
//!
//! The modes (i, j) that are kept hug the two axes. Those with min(i, j) = r add up to two products of a function of
//! x and a function of y, so the field is a matrix product of rank about 2√modes.

use std::sync::Arc;

use super::MeanShift;
use super::expansion::Expansion;
use super::multigrid::Multigrid;
use crate::estimators::sampler::Kernel;
use crate::numerics::lanes::{LANES, Row, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::real::Real;
use crate::stop::Halt;

/// Modes that have one wave in common, and whose other waves have consecutive orders.
pub struct ModeGroup {
    shared: usize,
    shares_x: bool,
    first_order: usize,
    /// Their positions in the expansion.
    modes: Vec<usize>,
}

pub fn groups(expansion: &Expansion) -> Vec<ModeGroup> {
    let group =
        |at: usize| ModeGroup { shared: at / 2, shares_x: at % 2 == 1, first_order: at.div_ceil(2), modes: vec![] };
    let mut groups = Vec::new();
    // Eigenvalues fall along a group, so its modes arrive in order.
    for (mode, &[i, j]) in expansion.modes.iter().enumerate() {
        let at = if i >= j { 2 * j } else { 2 * i + 1 };
        groups.extend((groups.len()..=at).map(group));
        groups[at].modes.push(mode);
    }
    groups
}

struct Grid {
    side: usize,
    waves: Arc<Vec<f64>>,
    solver: Multigrid,
}

pub struct PlaneKernel<'a> {
    deviation: f64,
    groups: &'a [ModeGroup],
    mean_shift: &'a MeanShift,
    grids: Vec<Grid>,
    normals: Vec<Row<f64>>,
    /// One sample's coefficients in −log k, group by group.
    coefficients: Vec<f64>,
    /// For each group its function of x, and for each row the groups' functions of y.
    of_x: Vec<f64>,
    of_y: Vec<f64>,
    resistivities: Vec<f64>,
}

impl<'a> PlaneKernel<'a> {
    /// `tables` holds each grid's side and [`Expansion::table`].
    pub fn new(
        expansion: &Expansion,
        tables: Vec<(usize, Arc<Vec<f64>>)>,
        groups: &'a [ModeGroup],
        mean_shift: &'a MeanShift,
    ) -> Self {
        let (finest, modes) = (tables[0].0, expansion.modes.len());
        Self {
            deviation: expansion.deviation,
            groups,
            mean_shift,
            grids: tables.into_iter().map(|(side, waves)| Grid { side, waves, solver: Multigrid::new(side) }).collect(),
            normals: vec![Row::default(); modes],
            coefficients: vec![0.0; modes],
            of_x: vec![0.0; groups.len() * finest],
            of_y: vec![0.0; groups.len() * finest],
            resistivities: vec![0.0; finest * finest],
        }
    }

    /// Sets 1/k on one of the grids.
    #[inline(always)]
    fn evaluate(&mut self, grid: usize) {
        let (side, waves, rank) = (self.grids[grid].side, &self.grids[grid].waves, self.groups.len());
        let mut coefficients = self.coefficients.as_slice();
        for (at, (group, of_x)) in self.groups.iter().zip(self.of_x.chunks_mut(side)).enumerate() {
            let own = coefficients.split_off(..group.modes.len()).expect("each mode has a coefficient");
            let (sum, shared) = (&mut self.resistivities[..side], &waves[group.shared * side..][..side]);
            combine_rows(own, &waves[group.first_order * side..], sum);
            let (along, across) = if group.shares_x { (shared, &*sum) } else { (&*sum, shared) };
            of_x.copy_from_slice(along);
            self.of_y[at..].iter_mut().step_by(rank).zip(across).for_each(|(entry, value)| *entry = *value);
        }
        for (row, weights) in self.resistivities[..side * side].chunks_mut(side).zip(self.of_y.chunks(rank)) {
            combine_rows(weights, &self.of_x, row);
            for value in row {
                *value = value.exponential();
            }
        }
    }
}

impl Kernel for PlaneKernel<'_> {
    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        let likelihood = self.mean_shift.draw(noise, &mut self.normals);
        for lane in 0..LANES {
            for (coefficient, &mode) in
                self.coefficients.iter_mut().zip(self.groups.iter().flat_map(|group| &group.modes))
            {
                *coefficient = -self.deviation * self.normals[mode][lane];
            }
            for (at, out) in out.iter_mut().enumerate() {
                vectorised!(self.evaluate(at));
                let Grid { side, solver, .. } = &mut self.grids[at];
                out[lane] = likelihood[lane] * solver.outflow(&self.resistivities[..*side * *side])?;
            }
        }
        Ok(())
    }
}

/// Sets `out` to the sum of `weights` times the rows of `matrix`, which are as long as `out`.
#[inline(always)]
fn combine_rows(weights: &[f64], matrix: &[f64], out: &mut [f64]) {
    #[inline(always)]
    fn in_strips<const WIDTH: usize>(weights: &[f64], matrix: &[f64], out: &mut [f64]) {
        let length = out.len();
        for (strip, out) in out.as_chunks_mut::<WIDTH>().0.iter_mut().enumerate() {
            let mut sums = [0.0; WIDTH];
            for (weight, row) in weights.iter().zip(matrix.chunks_exact(length)) {
                let row = &row[strip * WIDTH..][..WIDTH];
                for at in 0..WIDTH {
                    sums[at] = weight.mul_add(row[at], sums[at]);
                }
            }
            *out = sums;
        }
    }
    // The sums stay in registers, and the more of them there are, the less each waits for the last.
    match out.len() {
        64.. => in_strips::<64>(weights, matrix, out),
        32.. => in_strips::<32>(weights, matrix, out),
        16.. => in_strips::<16>(weights, matrix, out),
        _ => in_strips::<4>(weights, matrix, out),
    }
}
