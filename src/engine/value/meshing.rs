//! Each step's grid. Its spacing is a fraction of the width of the factors' law, and of the step's own move, which is all
//! that smooths a kink on the date after it.

use super::convolution::FLAT_NODES;
use super::extents::Extent;
use super::factors::{Factors, Mesh, step_variance};
use super::frame::{Axis, Frame, RUN};
use crate::engine::grid::Grid;
use crate::models::motion::Step;

/// For one factor and for two, at the least effort: the nodes to a standard deviation of the law, and to one of a step. A
/// Gaussian step has the finer grid, because nothing else limits its martingale and its nodes are cheap.
const GAUSSIAN_NODES: [[f64; 2]; 2] = [[24.0, 2.5], [6.0, 1.0]];
const NODES: [[f64; 2]; 2] = [[8.0, 0.6], [4.0, 0.7]];
/// And the most nodes on an axis, and about the most over all the steps. Each further effort doubles a grid's nodes.
const MOST_NODES: [f64; 2] = [1536.0, 384.0];
const MOST_IN_ALL: f64 = 4e6;

impl Factors<'_> {
    /// The axes over some extents, on a grid of this many steps.
    fn axes(&self, extents: [Extent; 2], steps: usize, effort: u8) -> [Axis; 2] {
        let (kind, extents) = (self.count() - 1, &extents[..self.count()]);
        let [per_deviation, per_move] = if self.is_gaussian { GAUSSIAN_NODES } else { NODES }[kind];
        let fineness = libm::exp2(f64::from(effort) / self.count() as f64);
        let wanted = |&Extent { edges: [low, high], deviation, movement, least_spacing }: &Extent| {
            // A step that is far shorter than the others has no need to be resolved.
            let movement = movement.max(0.125 * deviation / (steps as f64).sqrt());
            let spacing = (deviation / (fineness * per_deviation)).min(movement / per_move);
            spacing.max(least_spacing / fineness).max((high - low) / (fineness * MOST_NODES[kind]))
        };
        let nodes = extents.iter().map(|extent| (extent.edges[1] - extent.edges[0]) / wanted(extent)).product::<f64>();
        let coarsening = (libm::pow(nodes * steps as f64 / MOST_IN_ALL, 1.0 / self.count() as f64) / fineness).max(1.0);
        let mut axes = [Axis::NONE; 2];
        for (at, extent @ &Extent { edges: [low, high], .. }) in extents.iter().enumerate() {
            let (spacing, margin) =
                (coarsening * wanted(extent), if at == 0 && self.convolves(0) { 2 * FLAT_NODES } else { 2 });
            let (needed, multiple) = (((high - low) / spacing).ceil() as usize + margin, if at == 0 { RUN } else { 1 });
            let (count, is_root) = (needed.max(4).next_multiple_of(multiple), at == 1 && self.variance.is_some());
            let first = low.midpoint(high) - 0.5 * spacing * (count - 1) as f64;
            axes[at] = Axis { first: if is_root { first.max(0.0) } else { first }, spacing, count, is_root };
        }
        axes
    }

    /// The nodes at the end of each step lie where they would for `layout`, which is these factors or some nearby.
    pub fn meshes(&self, layout: &Factors, grid: &Grid, effort: u8) -> Vec<Mesh> {
        let mesh = |(step, extents, shear): (Step, [Extent; 2], f64)| {
            let axes = layout.axes(extents, grid.count(), effort);
            let [mut drifts, mut deviations, mut offsets] = [[0.0; 2]; 3];
            for (at, asset) in self.process.assets.iter().enumerate() {
                let of_price = if self.is_gaussian { step_variance(asset, &step) } else { 0.0 };
                let (drift, variance) = match self.driven(at) {
                    Some(law) => (-law.quanto * step.length, step.length),
                    None => (asset.growth.mean(step.start, step.length) * step.length - 0.5 * of_price, of_price),
                };
                if let Some(jumps) = asset.jumps {
                    // The grid follows the jumps' mean by whole nodes, so that a step with no jump ends on one.
                    let (compensator, spacing) = (jumps.compensator() * step.length, axes[at].spacing);
                    offsets[at] =
                        compensator - ((jumps.drift() * step.length + compensator) / spacing).round() * spacing;
                }
                drifts[at] = drift - offsets[at];
                deviations[at] = (variance * if at == 0 { 1.0 } else { 1.0 - self.correlation().powi(2) }).sqrt();
            }
            Mesh { step, frame: Frame { axes, shear }.moved(drifts.map(|drift| -drift)), drifts, deviations, offsets }
        };
        layout.extents(grid).map(mesh).collect()
    }

    /// Roughly the nodes of all the steps of a grid once each is cut into some parts, for each number of parts in turn.
    pub fn nodes(self, grid: &Grid, effort: u8, parts: impl Iterator<Item = usize>) -> impl Iterator<Item = usize> {
        let extents = Vec::from_iter(self.extents(grid).map(|(_, extents, _)| extents));
        parts.map(move |parts| {
            let of_step = |own: &[Extent; 2]| {
                let root = (parts as f64).sqrt();
                let cut = own.map(|own| Extent {
                    movement: own.movement / root,
                    least_spacing: own.least_spacing / root,
                    ..own
                });
                Frame { axes: self.axes(cut, extents.len() * parts, effort), shear: 0.0 }.nodes()
            };
            parts * extents.iter().map(of_step).sum::<usize>()
        })
    }
}
