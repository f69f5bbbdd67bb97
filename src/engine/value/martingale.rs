//! The part of a value function's change along a path that has mean zero, whatever the function holds.
//!
//! For the noise of a convolution it is the table after that noise, less its exact expectation. Any other diffusion takes an
//! [`Expansion`]. Jumps are independent of the Brownian increments, so that is taken where the jumps lead.

use super::charts::Charts;
use super::expansion::{Expansion, add};
use super::factors::{Factors, Mesh};
use super::frame::Stencil;
use super::{Tables, ValueFunction};
use crate::models::motion::Stride;
use crate::models::paths::Paths;
use crate::numerics::lanes::{Row, lanes, set_lanes};
use crate::numerics::real::Real;

/// One step of a value function on a block of paths, which may take several steps of their own over it.
#[derive(Default)]
pub struct Increment<R: Real> {
    /// Where the paths started, and the value of going on from there.
    pub places: [Row<R>; 2],
    pub stencil: Stencil<R, 4>,
    pub continuation: Row<R>,
    /// For each factor, the sums of its Brownian increments and of its jumps.
    brownians: [Row<R>; 2],
    jumps: [Row<R>; 2],
    charts: Charts<R>,
    displaced: Stencil<R, 5>,
    expansion: Expansion<R>,
}

impl<R: Real> Increment<R> {
    /// Starts the step at this place. `drivers` are those of the paths' surfaces, where they are known.
    #[inline(always)]
    pub fn open(
        &mut self,
        function: &ValueFunction,
        at: usize,
        (factors, drivers): (&Factors, [Option<&Row<R>>; 2]),
        now: &[Row<R>; 2],
        layer: &Row<R>,
    ) {
        let Some(Mesh { frame, step, .. }) = function.plan.meshes.get(at) else {
            self.continuation = Row::default();
            return;
        };
        let mut located = *now;
        self.charts.move_to(factors, step);
        self.charts.locate(&mut located, drivers);
        frame.place(&located, &mut self.places);
        let Tables { continuation, given_noise } = &function.tables[at];
        if given_noise.is_empty() {
            frame.expansion(continuation, layer, &self.places, &mut self.expansion.coefficients);
            self.continuation = self.expansion.coefficients[0][0];
        } else {
            frame.cubic(&self.places, &mut self.stencil);
            self.continuation = frame.read(continuation, layer, &self.stencil);
        }
        if let Some(law) = &factors.variance {
            self.expansion.open(&law.variance, step, &now[1]);
        }
    }

    /// Sees one of the paths' own steps.
    #[inline(always)]
    pub fn advance(&mut self, factors: &Factors, paths: &Paths<R>, stride: &Stride<R>, is_first: bool) {
        for (at, asset) in factors.process.assets.iter().enumerate() {
            add(is_first, &mut self.brownians[at], &stride.total(paths.channels(at).start));
            if asset.jumps.is_some() {
                add(is_first, &mut self.jumps[at], &stride.total(paths.channels(at).end - 1));
            }
        }
        if factors.variance.is_some() {
            add(is_first, &mut self.brownians[1], &stride.total(1));
        }
        if !factors.is_gaussian {
            self.expansion.advance(factors, paths, stride, is_first);
        }
    }

    /// Ends the step at this place, and gives the martingale's change over it.
    #[inline(always)]
    pub fn close(&mut self, function: &ValueFunction, at: usize, factors: &Factors, layer: &Row<R>) -> Row<R> {
        let (mesh, table, mut change) = (&function.plan.meshes[at], &function.tables[at].given_noise, Row::default());
        if !table.is_empty() {
            let moves = self.moves(mesh, factors);
            mesh.frame.displace(&self.stencil, &moves, &mut self.displaced);
            change = mesh.frame.read(table, layer, &self.displaced);
            set_lanes!(change, i => change[i] - self.continuation[i]);
            if factors.is_gaussian {
                return change;
            }
            for (places, moves) in self.places.iter_mut().zip(&moves) {
                set_lanes!(places, i => places[i] + moves[i]);
            }
            mesh.frame.expansion(table, layer, &self.places, &mut self.expansion.coefficients);
        }
        let of_diffusion = self.expansion.change(mesh, factors, &self.brownians);
        lanes!(i => change[i] + of_diffusion[i])
    }

    /// The noise of the step's convolution along each axis, in nodes.
    #[inline(always)]
    pub fn moves(&self, mesh: &Mesh, factors: &Factors) -> [Row<R>; 2] {
        let (rho, mut moves) = (factors.correlation(), [Row::<R>::default(); 2]);
        for (axis, moves) in moves.iter_mut().enumerate().filter(|&(axis, _)| factors.convolves(axis)) {
            // Along the second axis the noise is the part that is independent of the first.
            let (shared, per_node) = (if axis == 0 { 0.0 } else { rho }, 1.0 / mesh.frame.axes[axis].spacing);
            let variance = mesh.step.length * (1.0 - shared * shared);
            let scale = if variance > 0.0 { mesh.deviations[axis] / variance.sqrt() } else { 0.0 };
            let [shared, scale, offset, per_node] = [-shared, scale, mesh.offsets[axis], per_node].map(R::of);
            let (first, own, jumps) = (&self.brownians[0], &self.brownians[axis], &self.jumps[axis]);
            *moves = lanes!(i => first[i].fma(shared, own[i]).fma(scale, jumps[i] + offset) * per_node);
        }
        moves
    }
}
