//! The random numbers of a block of paths, drawn a few steps at a time.

use std::ops::Range;

use super::grid::Grid;
use crate::models::motion::{BridgeLayout, BridgeNoise, Chunk, Layout, Step, Stride};
use crate::models::paths::Paths;
use crate::numerics::brownian::Bridge;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::real::Real;
use crate::stop::heed;

/// Sobol coordinates that go to Brownian anchors. The rest are left for jumps and bridge extremes.
const ANCHOR_BUDGET: usize = 80;

/// What a kernel draws.
#[derive(Clone, Copy)]
pub struct Needs {
    pub layout: Layout,
    /// Whether the last step's Brownian increments are left at zero, for the payoff to integrate.
    pub spares_last_step: bool,
    pub bridges: BridgeLayout,
    /// Whether the path has one more normal, for the average of its bridges.
    pub path_normal: bool,
}

impl Needs {
    /// How many of a grid's steps draw this normal.
    pub fn steps_drawn(&self, normal: usize, grid: &Grid) -> usize {
        grid.count().saturating_sub(usize::from(self.spares_last_step && normal < self.layout.brownians))
    }
}

/// The numbers of some consecutive steps, by step first.
#[derive(Clone)]
pub struct Draws<R: Real> {
    pub normals: Vec<Row<R>>,
    pub words: Vec<Row<u64>>,
    bridge_rows: Vec<Row<R>>,
    bridge_layout: BridgeLayout,
    pub path_normal: Row<R>,
}

impl<R: Real> Draws<R> {
    pub fn new(needs: &Needs, steps: usize) -> Self {
        Self {
            normals: vec![Row::default(); steps * needs.layout.normals()],
            words: vec![Row::default(); steps * needs.layout.words],
            bridge_rows: vec![Row::default(); steps * needs.bridges.rows()],
            bridge_layout: needs.bridges,
            path_normal: Row::default(),
        }
    }

    /// The bridges' noise in its first `steps`, before any correlation.
    fn bridges(&self, steps: usize) -> BridgeNoise<'_, R> {
        BridgeNoise { rows: &self.bridge_rows[..steps * self.bridge_layout.rows()], layout: self.bridge_layout }
    }

    /// Copies step `from` of `source` to step `to`, as it is or mirrored.
    pub fn copy_step(&mut self, layout: Layout, source: &Self, from: usize, to: usize, mirrored: bool) {
        let (sign, flip) = if mirrored { (-R::ONE, u64::MAX) } else { (R::ONE, 0) };
        vectorised! {
            for at in 0..layout.normals() {
                let normal = &source.normals[from * layout.normals() + at];
                self.normals[to * layout.normals() + at] = lanes!(i => sign * normal[i]);
            }
            for at in 0..layout.words {
                let word = &source.words[from * layout.words + at];
                self.words[to * layout.words + at] = lanes!(i => word[i] ^ flip);
            }
            let rows = self.bridge_layout.rows();
            self.bridge_rows[to * rows..][..rows].copy_from_slice(&source.bridge_rows[from * rows..][..rows]);
        }
    }
}

/// What the draws of some consecutive steps of a group's finest level come to under a model. Every level walks on these.
#[derive(Default)]
pub struct Increments<R: Real> {
    pub steps: Vec<Step>,
    /// By step, then by channel.
    pub rows: Vec<Row<R>>,
    pub channels: usize,
    pub bridge_rows: Vec<Row<R>>,
    pub bridge_layout: BridgeLayout,
}

impl<R: Real> Increments<R> {
    /// Becomes those of these steps of a grid, whose draws come first in `draws`.
    pub fn drive(&mut self, paths: &mut Paths<R>, draws: &Draws<R>, grid: &Grid, steps: Range<usize>) {
        let layout = paths.layout();
        self.steps.clear();
        self.steps.extend(steps.map(|at| grid.step(at)));
        (self.channels, self.bridge_layout) = (layout.channels, draws.bridge_layout);
        if self.rows.len() < self.steps.len() * self.channels {
            self.rows.resize(self.steps.len() * self.channels, Row::default());
        }
        paths.drive(&mut Chunk {
            steps: &self.steps,
            normals: &draws.normals,
            words: &draws.words,
            increments: &mut self.rows,
            layout,
        });
        paths.drive_bridges(draws.bridges(self.steps.len()), &mut self.bridge_rows);
    }

    /// A step that is made of these of them.
    #[inline]
    pub fn stride<'a>(&'a self, step: &'a Step, pieces: Range<usize>) -> Stride<'a, R> {
        Stride {
            step,
            increments: &self.rows[pieces.start * self.channels..],
            channels: self.channels,
            bridges: BridgeNoise { rows: &self.bridge_rows, layout: self.bridge_layout }.skipping(pieces.start),
            pieces: &self.steps[pieces],
        }
    }
}

/// Fills [`Draws`] in the order that suits the sampling.
pub struct Generator<R: Real> {
    needs: Needs,
    /// One for each normal, made on the first Sobol block.
    bridges: Vec<Bridge<R>>,
    scratch: Row<u64>,
}

impl<R: Real> Generator<R> {
    pub fn new(needs: Needs) -> Self {
        Self { needs, bridges: Vec::new(), scratch: Row::default() }
    }

    /// Draws what belongs to the path as a whole.
    pub fn start(&mut self, grid: &Grid, noise: &mut Noise, draws: &mut Draws<R>) {
        let normals = self.needs.layout.normals();
        if noise.is_sobol() && self.bridges.is_empty() {
            let lengths = |normal| (0..self.needs.steps_drawn(normal, grid)).map(|step| grid.step(step).length);
            let bridge = |normal| {
                heed();
                Bridge::new(lengths(normal), (ANCHOR_BUDGET / normals).max(1))
            };
            self.bridges = (0..normals).map(bridge).collect();
        }
        let ranks = self.bridges.iter().map(Bridge::anchor_count).max().unwrap_or(0);
        for rank in 0..ranks.max(1) {
            self.bridges.iter_mut().for_each(|bridge| bridge.draw_anchor(rank, noise));
            if rank == 0 && self.needs.path_normal {
                noise.normals(&mut draws.path_normal);
            }
        }
    }

    /// See [`Bridge::end`]. Pseudo-random paths have no end until they get there.
    pub fn end(&self, normal: usize) -> Option<(&Row<R>, f64)> {
        self.bridges.get(normal).map(Bridge::end)
    }

    pub fn fill(&mut self, grid: &Grid, range: Range<usize>, noise: &mut Noise, draws: &mut Draws<R>) {
        let (normals, words) = (self.needs.layout.normals(), self.needs.layout.words);
        let bridge_rows = self.needs.bridges.rows();
        if self.bridges.is_empty() {
            // With one normal to a step, those that are left at zero need not be drawn at all.
            let end = if normals == 1 { range.end.min(self.needs.steps_drawn(0, grid)) } else { range.end };
            noise.filler_rows(&mut draws.normals[..(end - range.start) * normals]);
            let spares_a_step = self.needs.spares_last_step && range.end == grid.count();
            if words == 0 && bridge_rows == 0 && !spares_a_step {
                return;
            }
        }
        for (slot, step) in range.enumerate() {
            for (normal, out) in draws.normals[slot * normals..][..normals].iter_mut().enumerate() {
                let drawn = step < self.needs.steps_drawn(normal, grid);
                match self.bridges.get_mut(normal) {
                    _ if !drawn => vectorised!(*out = Row::default()),
                    Some(bridge) => bridge.increment(step, grid.step(step).length, noise, out),
                    None => {}
                }
            }
            draws.words[slot * words..][..words].iter_mut().for_each(|out| noise.words(out));
            for out in &mut draws.bridge_rows[slot * bridge_rows..][..bridge_rows] {
                if self.needs.bridges.correlated_assets > 0 {
                    noise.normals(out);
                    continue;
                }
                noise.words(&mut self.scratch);
                vectorised! {
                    let uniforms = R::uniforms(&self.scratch);
                    *out = lanes!(i => -uniforms[i].logarithm());
                }
            }
        }
    }
}
