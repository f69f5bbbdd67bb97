//! A block of paths of all the assets of a process, on one level.

use super::Scheme;
use super::cash_dividends::CashDividends;
use super::motion::{BridgeNoise, Chunk, Dynamics, Layout, PathState, Setup, Space, Stride, Surprises};
use super::process::Process;
use crate::graph::input::Series;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

struct AssetPath<'a, R: Real> {
    dynamics: Box<dyn Dynamics<R> + 'a>,
    own: Layout,
    /// The rows of the assets before it.
    before: Layout,
    without_dividends: PathState<R>,
    dividends: Option<Box<CashDividends<R>>>,
}

pub struct Paths<'a, R: Real> {
    assets: Vec<AssetPath<'a, R>>,
    /// Each factor's loading on each asset.
    factors: &'a [Vec<f64>],
    /// The rows of all the assets.
    all: Layout,
    /// A chunk's normals as the assets read them.
    correlated: Vec<Row<R>>,
    pub space: Space,
}

impl<'a, R: Real> Paths<'a, R> {
    /// `times` are the bounds of the grid's periods, from today.
    pub fn new(process: &'a Process, factors: &'a [Vec<f64>], setup: &Setup, space: Space, times: &[f64]) -> Self {
        let (mut assets, mut all) = (Vec::with_capacity(process.assets.len()), Layout::default());
        for (asset, scheme) in process.own_schemes(setup.scheme) {
            let is_late = scheme == Scheme::Exact && asset.surface().is_some();
            let (dynamics, dividends) = (
                asset.dynamics(&Setup { scheme, ..*setup }),
                CashDividends::new(asset, space, times, is_late).map(Box::new),
            );
            let own = dynamics.layout();
            assets.push(AssetPath { dynamics, own, before: all, without_dividends: PathState::default(), dividends });
            all = all.plus(own);
        }
        Self { assets, factors, all, correlated: Vec::new(), space }
    }

    /// What a step draws. With several assets, the factors come first in place of each one's first normal.
    pub fn layout(&self) -> Layout {
        match self.assets.len() {
            1 => self.all,
            count => Layout { brownians: self.all.brownians - count + self.factors.len(), ..self.all },
        }
    }

    #[inline(always)]
    pub fn state(&self, series: Series) -> &PathState<R> {
        match series {
            Series::Price(at) => {
                let asset = &self.assets[at];
                asset.dividends.as_ref().map_or(&asset.without_dividends, |dividends| &dividends.state)
            }
            Series::WithoutDividends(at) => &self.assets[at].without_dividends,
        }
    }

    #[inline(always)]
    pub fn price(&self, series: Series) -> Row<R> {
        self.space.prices(&self.state(series).level)
    }

    #[inline(always)]
    pub fn log_price(&self, series: Series) -> Row<R> {
        self.space.logarithms(&self.state(series).level)
    }

    #[inline(always)]
    pub fn has_dividends(&self, asset: usize) -> bool {
        self.assets[asset].dividends.is_some()
    }

    /// A logarithm plus each asset's [`Dynamics::log_weight`].
    #[inline(always)]
    pub fn plus_log_weights(&self, mut sum: Row<R>) -> Row<R> {
        for weight in self.assets.iter().filter_map(|asset| asset.dynamics.log_weight()) {
            sum = lanes!(i => sum[i] + weight[i]);
        }
        sum
    }

    /// The channel of the Brownian motion that drives a series.
    pub fn channel(&self, series: Series) -> usize {
        self.assets[series.asset()].before.channels
    }

    /// An asset's channels. Any variance's Brownian motion is the second, and any jumps are the last.
    pub fn channels(&self, asset: usize) -> std::ops::Range<usize> {
        let AssetPath { before, own, .. } = &self.assets[asset];
        before.channels..before.channels + own.channels
    }

    /// See [`Dynamics::surprises`].
    #[inline(always)]
    pub fn surprises(&self, asset: usize) -> Option<&Surprises<R>> {
        self.assets[asset].dynamics.surprises()
    }

    /// See [`Dynamics::driver`].
    pub fn driver(&self, asset: usize) -> Option<&Row<R>> {
        self.assets.get(asset)?.dynamics.driver()
    }

    /// See [`Dynamics::variance`].
    #[inline(always)]
    pub fn variance(&self, asset: usize) -> Option<&Row<R>> {
        self.assets[asset].dynamics.variance()
    }

    pub fn start(&mut self) {
        for AssetPath { dynamics, without_dividends, dividends, .. } in &mut self.assets {
            dynamics.start(without_dividends);
            if let Some(dividends) = dividends {
                dividends.start(without_dividends);
            }
        }
    }

    pub fn transfer(&mut self, saved: &mut Transfer<R>) {
        for AssetPath { dynamics, without_dividends, dividends, .. } in &mut self.assets {
            dynamics.transfer(saved);
            saved.rows([&mut without_dividends.level]);
            if let Some(dividends) = dividends {
                saved.rows([&mut without_dividends.dividend_shift]);
                dividends.transfer(saved);
            }
        }
    }

    /// Turns a chunk's random numbers, in the order of [`Self::layout`], into increments.
    pub fn drive(&mut self, chunk: &mut Chunk<R>) {
        if let [only] = &mut self.assets[..] {
            return only.dynamics.drive(chunk);
        }
        self.correlate(chunk);
        for AssetPath { dynamics, before, .. } in self.assets.iter_mut().filter(|_| !chunk.steps.is_empty()) {
            dynamics.drive(&mut Chunk {
                steps: chunk.steps,
                normals: &self.correlated[before.normals()..],
                words: &chunk.words[before.words..],
                increments: &mut chunk.increments[before.channels..],
                layout: self.all,
            });
        }
    }

    fn correlate(&mut self, chunk: &Chunk<R>) {
        let (drawn, rows) = (chunk.layout, chunk.steps.len() * self.all.normals());
        if self.correlated.len() < rows {
            self.correlated.resize(rows, Row::default());
        }
        vectorised! {
            for (out, normals) in self.correlated[..rows].chunks_mut(self.all.normals()).zip(chunk.normals.chunks(drawn.normals())) {
                let (mut brownians, mut others) = (normals[self.factors.len()..].iter(), normals[drawn.brownians..].iter());
                for (at, AssetPath { own, before, .. }) in self.assets.iter().enumerate() {
                    let out = &mut out[before.normals()..];
                    out[0] = loaded(self.factors, at, normals.iter());
                    let rest = brownians.by_ref().take(own.brownians - 1).chain(others.by_ref().take(own.other_normals));
                    for (normal, out) in rest.zip(&mut out[1..]) {
                        *out = *normal;
                    }
                }
            }
        }
    }

    /// Writes the bridges' noise as it was drawn, but that the normals of several assets are given their correlation.
    pub fn drive_bridges(&self, drawn: BridgeNoise<R>, room: &mut Vec<Row<R>>) {
        let (layout, sides) = (drawn.layout, drawn.layout.sides);
        if layout.correlated_assets == 0 {
            return drawn.rows.clone_into(room);
        }
        room.resize(drawn.rows.len(), Row::default());
        vectorised! {
            for (out, normals) in room.chunks_mut(layout.rows()).zip(drawn.rows.chunks(layout.rows())) {
                for (at, out) in out.iter_mut().enumerate() {
                    *out = loaded(self.factors, at / sides, normals[at % sides..].iter().step_by(sides));
                }
            }
        }
    }

    /// Takes a step, or if `finishes` leaves its last Gaussian for the payoff to integrate.
    #[inline]
    pub fn advance(&mut self, stride: &Stride<R>, finishes: bool) {
        for AssetPath { dynamics, before, without_dividends, dividends, .. } in &mut self.assets {
            let stride = stride.starting_at(before.channels);
            if finishes {
                dynamics.finish(without_dividends, &stride);
            } else {
                dynamics.advance(without_dividends, &stride);
            }
            if let Some(dividends) = dividends {
                dividends.follow(without_dividends, stride.step.start + stride.step.length);
            }
        }
    }
}

/// One asset's normal, from an independent one for each factor.
#[inline(always)]
fn loaded<'a, R: Real>(factors: &[Vec<f64>], asset: usize, normals: impl Iterator<Item = &'a Row<R>>) -> Row<R> {
    let mut sum = Row::<R>::default();
    for (factor, normal) in factors.iter().zip(normals) {
        if factor[asset] != 0.0 {
            let loading = R::of(factor[asset]);
            sum = lanes!(i => normal[i].fma(loading, sum[i]));
        }
    }
    sum
}
