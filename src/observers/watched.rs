//! What an observer follows: one asset, or the worst or the best of them all.

use crate::models::motion::{PathState, Space};
use crate::models::paths::{Paths, Series};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

#[derive(Clone, Debug, PartialEq)]
pub enum Watched {
    Asset(Series),
    /// The greatest price / reference if `side` is 1, and the least if it is −1. Inside a step its low and high are the
    /// greatest or least of the assets' own, and its volatility is that of the asset that ends as the extreme. Finer
    /// levels put both right.
    Extreme {
        side: f64,
        references: Vec<f64>,
        /// See [`Process::common_weights`](crate::models::process::Process::common_weights). The chance of a touch
        /// needs them.
        common: Vec<f64>,
    },
}

impl From<Series> for Watched {
    fn from(series: Series) -> Self {
        Self::Asset(series)
    }
}

impl Watched {
    /// Its place among the assets, unless it is the worst or the best of them all.
    pub fn asset(&self) -> Option<usize> {
        match self {
            Self::Asset(Series::Price(at) | Series::WithoutDividends(at)) => Some(*at),
            Self::Extreme { .. } => None,
        }
    }
}

/// The factor and then the term that turn a level into that of the price over its reference.
pub fn per_reference<R: Real>(space: Space, reference: f64) -> [R; 2] {
    if space == Space::Log { [1.0, -libm::log(reference)] } else { [1.0 / reference, 0.0] }.map(R::of)
}

/// Where the extreme of the assets stands.
pub fn follow_extreme<R: Real>(extreme: &mut PathState<R>, paths: &Paths<R>, side: f64, references: &[f64]) {
    let side = R::of(side);
    extreme.went_ex = false;
    vectorised! {
        for (asset, &reference) in references.iter().enumerate() {
            let state = paths.state(Series::Price(asset));
            let [scale, shift] = per_reference::<R>(paths.space, reference);
            let (level, before) = (&state.level, state.before_dividend());
            let [level, before]: [Row<R>; 2] = [lanes!(i => level[i].fma(scale, shift)), lanes!(i => before[i].fma(scale, shift))];
            if asset == 0 {
                (extreme.level, extreme.cum_dividend) = (level, before);
            }
            extreme.volatility = lanes!(i => {
                let (own, other) = (state.volatility[i] * scale, extreme.volatility[i]);
                if side * before[i] >= side * extreme.cum_dividend[i] { own } else { other }
            });
            extreme.level = lanes!(i => side * (side * level[i]).at_least(side * extreme.level[i]));
            extreme.cum_dividend = lanes!(i => side * (side * before[i]).at_least(side * extreme.cum_dividend[i]));
            extreme.went_ex |= state.went_ex;
        }
    }
}
