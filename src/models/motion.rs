//! How a block of paths of one asset moves along a grid.

use super::Scheme;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

/// One step of a grid. Times are in years.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Step {
    pub start: f64,
    pub length: f64,
    /// A grid is made of periods, each cut into equal steps. This is the place of the step's own.
    pub period: usize,
    pub ends_period: bool,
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

    /// A coarse Euler step can end below zero, where a price has no logarithm.
    #[inline(always)]
    pub fn logarithms<R: Real>(self, levels: &Row<R>) -> Row<R> {
        if self == Self::Log { *levels } else { lanes!(i => levels[i].at_least(R::TINY).logarithm()) }
    }
}

/// Where a block of paths stands.
#[derive(Clone, Debug, Default)]
pub struct PathState<R: Real> {
    /// The price or its logarithm, as the scheme's [`Space`] says.
    pub level: Row<R>,
    /// The volatility of `level` over the last step.
    pub volatility: Row<R>,
    /// After a conditional last step, `level` is a Gaussian's mean and this is its standard deviation.
    pub deviation: Row<R>,
    /// The variance that has been left out of `level` so far, for the payoff to integrate.
    pub undrawn: Row<R>,
    /// Under a random variance, the last step's Brownian increment that is independent of it, and the volatility
    /// with which that moved the logarithm.
    pub independent_noise: Option<Box<[Row<R>; 2]>>,
    /// Whether a dividend was paid at the end of the last step, and if so the level just before.
    pub went_ex: bool,
    pub cum_dividend: Row<R>,
    /// For a logarithm that leaves out the cash dividends: what to add for those paid so far.
    pub dividend_shift: Row<R>,
}

impl<R: Real> PathState<R> {
    /// Where the last step's continuous path ended.
    #[inline(always)]
    pub fn before_dividend(&self) -> &Row<R> {
        if self.went_ex { &self.cum_dividend } else { &self.level }
    }
}

/// What a hedge needs to know of the last step.
#[derive(Default)]
pub struct Surprises<R: Real> {
    /// The parts of the changes in the log price and in any variance, over σ, that have mean zero.
    pub moves: [Row<R>; 2],
    /// Under a random variance, the means of the first one's square, of their product and of the second one's square.
    pub covariances: [Row<R>; 3],
    /// Under a local volatility, the factor on ΔW²/h − 1 in the first, which is about ½ σ σ′ h.
    pub curvature: Row<R>,
}

/// The rows of random numbers that one step of the finest grid draws, and of the increments that are made of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Layout {
    /// Normals that drive Brownian motions. They come first.
    pub brownians: usize,
    pub other_normals: usize,
    pub words: usize,
    /// Increments, which add up over the pieces of a coarser step. The first is the asset's own Brownian motion.
    pub channels: usize,
}

impl Layout {
    pub const fn brownian(count: usize) -> Self {
        Self { brownians: count, other_normals: 0, words: 0, channels: count }
    }

    pub fn normals(&self) -> usize {
        self.brownians + self.other_normals
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            brownians: self.brownians + other.brownians,
            other_normals: self.other_normals + other.other_normals,
            words: self.words + other.words,
            channels: self.channels + other.channels,
        }
    }
}

/// Consecutive steps of a group's finest level, with their random numbers and room for their increments.
pub struct Chunk<'a, R: Real> {
    pub steps: &'a [Step],
    /// These three are by step first, and each starts at one asset's first row.
    pub normals: &'a [Row<R>],
    pub words: &'a [Row<u64>],
    pub increments: &'a mut [Row<R>],
    /// The rows of one step, for all the assets.
    pub layout: Layout,
}

/// A step's normals, words and increments.
type StepRows<'a, R> = (&'a [Row<R>], &'a [Row<u64>], &'a mut [Row<R>]);

impl<R: Real> Chunk<'_, R> {
    #[inline(always)]
    pub fn rows(&mut self, at: usize) -> StepRows<'_, R> {
        let Self { normals, words, increments, layout, .. } = self;
        (&normals[at * layout.normals()..], &words[at * layout.words..], &mut increments[at * layout.channels..])
    }
}

/// The rows that one step of the finest grid draws for the lows and highs of its bridges.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BridgeLayout {
    /// 2 if some asset's low and high are both wanted, 1 if only one of them is, and 0 if neither.
    pub sides: usize,
    /// If the extremes of several assets are wanted, the number of all the assets. Each then has a normal for each side,
    /// and those are correlated as the Brownian motions are. Otherwise it is 0, and each side has a unit exponential.
    pub correlated_assets: usize,
}

impl BridgeLayout {
    pub fn rows(self) -> usize {
        self.sides * self.correlated_assets.max(1)
    }
}

/// Those rows for some consecutive steps: by step, then by asset, then by side.
#[derive(Clone, Copy)]
pub struct BridgeNoise<'a, R: Real> {
    pub rows: &'a [Row<R>],
    pub layout: BridgeLayout,
}

impl<'a, R: Real> BridgeNoise<'a, R> {
    /// With no noise, a step's extremes are at its ends.
    pub const NONE: Self = Self { rows: &[], layout: BridgeLayout { sides: 0, correlated_assets: 0 } };

    #[inline(always)]
    pub fn skipping(self, steps: usize) -> Self {
        Self { rows: &self.rows[steps * self.layout.rows()..], ..self }
    }

    /// One asset's rows in one step. If the assets are not correlated, its place is given as 0.
    #[inline(always)]
    pub fn of(self, step: usize, asset: usize) -> &'a [Row<R>] {
        &self.skipping(step).rows[asset * self.layout.sides..][..self.layout.sides]
    }
}

/// One step of some level, with the steps of the group's finest level that lie in it.
#[derive(Clone, Copy)]
pub struct Stride<'a, R: Real> {
    pub step: &'a Step,
    pub pieces: &'a [Step],
    /// By piece, then by channel.
    pub increments: &'a [Row<R>],
    pub channels: usize,
    /// For each piece.
    pub bridges: BridgeNoise<'a, R>,
}

impl<R: Real> Stride<'_, R> {
    /// As the asset whose increments start at this channel sees it.
    #[inline(always)]
    pub fn starting_at(&self, channel: usize) -> Self {
        Self { increments: &self.increments[channel..], ..*self }
    }

    /// A channel's increment over the whole step.
    #[inline(always)]
    pub fn total(&self, channel: usize) -> Row<R> {
        let mut total = self.increments[channel];
        for piece in 1..self.pieces.len() {
            let increment = &self.increments[piece * self.channels + channel];
            set_lanes!(total, i => total[i] + increment[i]);
        }
        total
    }
}

/// What a diffusion needs, besides its asset, to build its [`Dynamics`].
#[derive(Clone, Copy)]
pub struct Setup {
    pub scheme: Scheme,
    /// Whether [`Dynamics::finish`] will take the last step.
    pub conditional: bool,
    /// Whether anything reads [`PathState::independent_noise`].
    pub integrates: bool,
    /// The time up to which the noise that is independent of a random variance goes to [`PathState::undrawn`].
    pub undrawn_until: f64,
    /// Whether anything reads [`Dynamics::surprises`].
    pub hedges: bool,
    /// Whether anything may read [`PathState::volatility`].
    pub smoothing: bool,
    /// Whether an observer reads that, to follow a price inside a step.
    pub watches: bool,
    /// Whether every variable must be a quantile of a shared uniform, as the two halves of mixed precision need.
    pub by_inversion: bool,
    /// Whether the first normal is correlated with other assets', and so must drive the price's Brownian motion.
    pub correlated: bool,
    /// Jumps that are rarer are drawn at this rate a year, and the path is weighted for it.
    pub least_intensity: f64,
}

impl Setup {
    /// Whole paths with their volatilities, in which the first normal drives the price.
    pub fn plain(scheme: Scheme) -> Self {
        Self {
            scheme,
            conditional: false,
            integrates: false,
            undrawn_until: 0.0,
            hedges: false,
            smoothing: true,
            watches: true,
            by_inversion: false,
            correlated: true,
            least_intensity: 0.0,
        }
    }
}

/// One asset under one scheme, on one level, for a block of paths.
pub trait Dynamics<R: Real> {
    fn layout(&self) -> Layout;

    fn start(&mut self, state: &mut PathState<R>);

    /// Turns the random numbers of the finest level's steps into increments: by default √h z for each Brownian motion.
    fn drive(&mut self, chunk: &mut Chunk<R>) {
        scale_brownians(self.layout().brownians, chunk);
    }

    fn advance(&mut self, state: &mut PathState<R>, stride: &Stride<R>);

    /// What a path keeps between steps, besides its [`PathState`].
    fn transfer(&mut self, _state: &mut Transfer<R>) {}

    /// The variance now, if it is random. It may be below zero, where it acts as zero.
    fn variance(&self) -> Option<&Row<R>> {
        None
    }

    /// The Brownian motion that a surface's price is a function of, as the last step left it.
    fn driver(&self) -> Option<&Row<R>> {
        None
    }

    /// A scheme gives these if its step is far from linear in its Brownian increments, and [`Setup::hedges`] asks.
    fn surprises(&self) -> Option<&Surprises<R>> {
        None
    }

    /// The logarithm of the likelihood ratio of the increments so far, if they are not drawn from the model's own law.
    fn log_weight(&self) -> Option<&Row<R>> {
        None
    }

    /// Takes the last step up to a Gaussian, which the payoff integrates.
    fn finish(&mut self, state: &mut PathState<R>, stride: &Stride<R>) {
        self.advance(state, stride);
        leave_last_piece(state, stride);
    }
}

fn scale_brownians<R: Real>(count: usize, chunk: &mut Chunk<R>) {
    vectorised! {
        for (at, step) in chunk.steps.iter().enumerate() {
            let (root, (normals, _, increments)) = (R::of(step.length.sqrt()), chunk.rows(at));
            for (increment, normal) in increments[..count].iter_mut().zip(normals) {
                set_lanes!(increment, i => normal[i] * root);
            }
        }
    }
}

/// The last piece's Brownian increment was left at zero, and is the Gaussian that remains.
pub fn leave_last_piece<R: Real>(state: &mut PathState<R>, stride: &Stride<R>) {
    let root = R::of(stride.pieces[stride.pieces.len() - 1].length.sqrt());
    vectorised!(state.deviation = lanes!(i => state.volatility[i].magnitude() * root));
}
