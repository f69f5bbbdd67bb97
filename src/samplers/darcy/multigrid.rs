//! The outflow through a square grid, by conjugate gradients with a multigrid preconditioner.
//!
//! Cells are coloured as a chessboard. The black ones are eliminated exactly, and the iteration runs on the red.
//! The pressure minimises the dissipated energy, whose minimum is the outflow. So the outflow's error is quadratic
//! in the pressure's, and the pressure itself is never kept.

use super::mesh::{BLACK, Band, Mesh, RED};
use crate::numerics::lanes::vectorised;
use crate::stop::{Halt, heed};

/// The iteration ends when the energy still to be lost is about this share of the outflow.
const TOLERANCE: f64 = 1e-10;
const MAX_ITERATIONS: usize = 400;

/// A mesh and the vectors of its part in a V-cycle, by colour.
struct Level {
    mesh: Mesh,
    sources: [Vec<f64>; 2],
    pressures: [Vec<f64>; 2],
}

pub struct Multigrid {
    /// Finest first, down to a single cell. The finest red sources are the residual of the conjugate gradients.
    levels: Vec<Level>,
    direction: Vec<f64>,
    scratch: Vec<f64>,
}

impl Multigrid {
    /// For a grid whose side is a power of two.
    pub fn new(side: usize) -> Self {
        let level = |depth| {
            let mesh = Mesh::new(side >> depth);
            Level { sources: [mesh.vector(), mesh.vector()], pressures: [mesh.vector(), mesh.vector()], mesh }
        };
        let levels: Vec<_> = (0..=side.ilog2()).map(level).collect();
        Self { direction: levels[0].mesh.vector(), scratch: levels[0].mesh.vector(), levels }
    }

    /// `resistivities` holds 1/k, in rows that run along the flow.
    pub fn outflow(&mut self, resistivities: &[f64]) -> Result<f64, Halt> {
        self.outflow_within(resistivities, MAX_ITERATIONS)
    }

    pub(super) fn outflow_within(&mut self, resistivities: &[f64], iterations: usize) -> Result<f64, Halt> {
        vectorised! {
            self.levels[0].mesh.assemble(resistivities);
            for depth in 1..self.levels.len() {
                let (finer, coarser) = self.levels.split_at_mut(depth);
                coarser[0].mesh.coarsen(&finer[depth - 1].mesh);
            }
            let mut energy = self.start();
            let mut last_alignment = f64::INFINITY;
            for _ in 0..iterations {
                heed();
                let alignment = self.cycle();
                if alignment <= TOLERANCE * energy {
                    return Ok(energy - alignment);
                }
                let length = alignment / self.turn(alignment / last_alignment);
                let Level { mesh, sources: [residual, _], .. } = &mut self.levels[0];
                for (residual, change) in residual[mesh.span.clone()].iter_mut().zip(&self.scratch[mesh.span.clone()]) {
                    *residual = change.mul_add(-length, *residual);
                }
                energy -= length * alignment;
                last_alignment = alignment;
            }
            Err(Halt::Failed("the pressure solver did not converge: the field's contrast is too high".into()))
        }
    }

    /// Guesses a linear pressure on the red cells, sets the residual, and returns the energy.
    #[inline(always)]
    fn start(&mut self) -> f64 {
        let Level { mesh, sources: [residual, black_sources], pressures: [red, black] } = &mut self.levels[0];
        let inflow = mesh.pose(red, [residual, black_sources]);
        let span = &mesh.span;
        mesh.relax(BLACK, span, Some(black_sources), red, black);
        mesh.net_outflow(span, red, black, &mut self.scratch);
        // With sources b and residual r, the energy of a pressure p is Σb − p·b − p·r.
        let supplied = dot(span, red, residual) + dot(span, black, black_sources);
        for (residual, outflow) in residual[span.clone()].iter_mut().zip(&self.scratch[span.clone()]) {
            *residual -= outflow;
        }
        self.direction.fill(0.0);
        inflow - supplied - dot(span, red, residual)
    }

    /// One symmetric V-cycle from zero pressures, with a Gauss-Seidel sweep of each colour on either side. Returns the
    /// product of the residual and the correction that it finds.
    #[inline(always)]
    fn cycle(&mut self) -> f64 {
        for depth in 0..self.levels.len() {
            let (level, coarser) = self.levels[depth..].split_first_mut().expect("the depth is within the levels");
            let Level { mesh, sources, pressures: [red, black] } = level;
            for [first, second, third] in mesh.pipeline() {
                mesh.relax_alone(&first, &sources[RED], red);
                mesh.relax(BLACK, &second, black_sources(sources, depth), red, black);
                // The black cells are now in balance, and what the red ones lack is the inflow from the black.
                mesh.inflow(&third, black, &mut self.scratch);
            }
            if let Some(coarse) = coarser.first_mut() {
                mesh.restrict(&self.scratch, &coarse.mesh, &mut coarse.sources);
            }
        }
        let mut alignment = 0.0;
        for depth in (0..self.levels.len() - 1).rev() {
            let [Level { mesh, sources, pressures: [red, black] }, coarse, ..] = &mut self.levels[depth..] else {
                break;
            };
            mesh.prolong(&coarse.mesh, &coarse.pressures, red);
            for [first, second] in mesh.pipeline() {
                mesh.relax(BLACK, &first, black_sources(sources, depth), red, black);
                mesh.relax(RED, &second, Some(&sources[RED]), black, red);
                if depth == 0 {
                    alignment += dot(&second, &sources[RED], red);
                }
            }
        }
        alignment
    }

    /// Makes the direction the correction plus `memory` times itself, leaves the flow that it drives in the scratch
    /// vector, and returns its energy.
    #[inline(always)]
    fn turn(&mut self, memory: f64) -> f64 {
        let Level { mesh, pressures: [correction, black], .. } = &mut self.levels[0];
        let mut energy = 0.0;
        for [first, second, third] in mesh.pipeline() {
            for (direction, correction) in self.direction[first.clone()].iter_mut().zip(&correction[first]) {
                *direction = direction.mul_add(memory, *correction);
            }
            mesh.relax(BLACK, &second, None, &self.direction, black);
            mesh.net_outflow(&third, &self.direction, black, &mut self.scratch);
            energy += dot(&third, &self.direction, &self.scratch);
        }
        energy
    }
}

/// On the finest level the black cells have been eliminated, and have no residual.
#[inline(always)]
fn black_sources(sources: &[Vec<f64>; 2], depth: usize) -> Option<&[f64]> {
    (depth > 0).then_some(&sources[BLACK])
}

/// A dot product whose order of additions is the same on every CPU.
#[inline(always)]
fn dot(band: &Band, a: &[f64], b: &[f64]) -> f64 {
    let (a, b) = (&a[band.clone()], &b[band.clone()]);
    let mut sums = [0.0; Mesh::ALIGNMENT];
    for (a, b) in a.as_chunks::<{ Mesh::ALIGNMENT }>().0.iter().zip(b.as_chunks::<{ Mesh::ALIGNMENT }>().0) {
        for at in 0..Mesh::ALIGNMENT {
            sums[at] = a[at].mul_add(b[at], sums[at]);
        }
    }
    sums.iter().sum()
}
