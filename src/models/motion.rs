//! What a model and a payoff say to each other as a block of paths moves along a grid.

use std::sync::{Arc, OnceLock};

use super::Scheme;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// One step of a grid. Times are in years.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Step {
    pub length: f64,
    /// Whether the product looks at the price at the step's end.
    pub observed: bool,
    /// If the product also looks inside the step, the mean time between looks: 0 for continuous observation.
    pub spacing: Option<f64>,
    /// The weights of the step's two ends in the average of the observations, were the path straight between them.
    pub weights: [f64; 2],
    /// The variance that a unit Brownian bridge inside the step adds to that average.
    pub bridge_variance: f64,
}

/// The scale in which a scheme moves the price, and treats the path inside a step as a Brownian bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Space {
    Price,
    Log,
}

impl Space {
    pub fn level(self, price: f64) -> f64 {
        if self == Self::Log { libm::log(price.max(f64::MIN_POSITIVE)) } else { price }
    }

    #[inline(always)]
    pub fn prices<R: Real>(self, levels: &Row<R>) -> Row<R> {
        if self == Self::Log { lanes!(i => levels[i].exponential()) } else { *levels }
    }
}

/// Where a block of paths stands.
#[derive(Clone, Debug, Default)]
pub struct Position<R: Real> {
    /// The price or its logarithm, as the scheme's [`Space`] says.
    pub level: Row<R>,
    /// The volatility of `level` over the last step.
    pub volatility: Row<R>,
    /// After a conditional last step, `level` is a Gaussian's mean and this is its standard deviation.
    pub deviation: Row<R>,
    /// For a basket, each asset's growth factor since today.
    pub growths: Vec<Row<R>>,
}

/// The random numbers that one step of the finest grid draws, and the increments that are made of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Appetite {
    /// Normals that drive Brownian motions. They come first.
    pub brownians: usize,
    pub other_normals: usize,
    pub words: usize,
    /// Increments, which add up over the pieces of a coarser step. The first is the asset's own Brownian motion.
    pub channels: usize,
}

impl Appetite {
    pub const fn brownian(count: usize) -> Self {
        Self { brownians: count, other_normals: 0, words: 0, channels: count }
    }

    pub fn normals(&self) -> usize {
        self.brownians + self.other_normals
    }
}

/// One step of some level, with the steps of the group's finest level that lie in it.
pub struct Stride<'a, R: Real> {
    pub step: &'a Step,
    pub pieces: &'a [Step],
    /// By piece, then by channel.
    pub increments: &'a [Row<R>],
    pub channels: usize,
    /// A unit exponential for each piece, if the payoff asked for them.
    pub exponentials: &'a [Row<R>],
}

impl<R: Real> Stride<'_, R> {
    /// A channel's increment over the whole step.
    #[inline(always)]
    pub fn total(&self, channel: usize) -> Row<R> {
        let mut total = self.increments[channel];
        for piece in 1..self.pieces.len() {
            let increment = &self.increments[piece * self.channels + channel];
            total = lanes!(i => total[i] + increment[i]);
        }
        total
    }

    /// Calls `visit` with each piece's number and the path at its two ends.
    ///
    /// Inside the step the path is a Brownian bridge that follows the finest level's increments. That is the law
    /// that this level gives it when it is the finest itself, so its expectation is the same in both groups.
    #[inline(always)]
    pub fn bridge(
        &self,
        from: &Row<R>,
        to: &Row<R>,
        volatility: &Row<R>,
        mut visit: impl FnMut(usize, &Row<R>, &Row<R>),
    ) {
        let last = self.pieces.len() - 1;
        let (mut start, mut slope) = (*from, Row::default());
        if last > 0 {
            let (total, rate) = (self.total(0), R::of(1.0 / self.step.length));
            slope = lanes!(i => volatility[i].fma(-total[i], to[i] - from[i]) * rate);
        }
        for (at, piece) in self.pieces.iter().enumerate() {
            let (length, increment) = (R::of(piece.length), &self.increments[at * self.channels]);
            let end = if at == last {
                *to
            } else {
                lanes!(i => volatility[i].fma(increment[i], slope[i].fma(length, start[i])))
            };
            visit(at, &start, &end);
            start = end;
        }
    }
}

/// What a model needs, besides its own parameters, to build its [`Dynamics`].
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub scheme: Scheme,
    /// Whether [`Dynamics::finish`] will take the last step.
    pub conditional: bool,
    /// Whether anything reads [`Position::volatility`].
    pub smoothing: bool,
    /// Whether every variable must be a quantile of a shared uniform, as the two halves of mixed precision need.
    pub by_inversion: bool,
    /// A basket's weights.
    pub weights: &'a [f64],
    /// A basket's factors, which are too slow to find for each batch. The unbumped model fills this for all scenarios.
    pub loadings: &'a OnceLock<Arc<Vec<Vec<f64>>>>,
}

/// A model under one scheme, on one level, for a block of paths.
pub trait Dynamics<R: Real> {
    fn appetite(&self) -> Appetite;

    fn start(&mut self, position: &mut Position<R>);

    /// Turns the random numbers of the finest level's steps into increments. All three are by step first.
    fn drive(&mut self, steps: &[Step], normals: &[Row<R>], _words: &[Row<u64>], increments: &mut [Row<R>]) {
        scale_brownians(self.appetite(), steps, normals, increments);
    }

    fn advance(&mut self, position: &mut Position<R>, stride: &Stride<R>);

    /// Takes the last step up to a Gaussian, which the payoff integrates.
    fn finish(&mut self, position: &mut Position<R>, stride: &Stride<R>) {
        self.advance(position, stride);
        leave_last_piece(position, stride);
    }
}

/// Fills the first channels with the Brownian increments √h z.
pub fn scale_brownians<R: Real>(appetite: Appetite, steps: &[Step], normals: &[Row<R>], increments: &mut [Row<R>]) {
    vectorised! {
        for (at, step) in steps.iter().enumerate() {
            let root = R::of(step.length.sqrt());
            for channel in 0..appetite.brownians {
                let normal = &normals[at * appetite.normals() + channel];
                increments[at * appetite.channels + channel] = lanes!(i => normal[i] * root);
            }
        }
    }
}

/// The last piece's Brownian increment was left at zero, and is the Gaussian that remains.
pub fn leave_last_piece<R: Real>(position: &mut Position<R>, stride: &Stride<R>) {
    let root = R::of(stride.pieces[stride.pieces.len() - 1].length.sqrt());
    vectorised!(position.deviation = lanes!(i => position.volatility[i].magnitude() * root));
}
