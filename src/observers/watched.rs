//! What an observer follows: one asset, or the worst or the best of them all.

use crate::models::motion::{PathState, Space};
use crate::models::paths::{Paths, Series};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

#[derive(Clone, Debug, PartialEq)]
pub enum Watched {
    Asset(Series),
    /// The greatest price / reference if `side` is 1, and the least if it is −1. Inside a step it is taken as a
    /// Brownian bridge with the volatility of the asset that ends as the extreme, which finer levels put right.
    Extreme {
        side: f64,
        references: Vec<f64>,
    },
}

impl From<Series> for Watched {
    fn from(series: Series) -> Self {
        Self::Asset(series)
    }
}

/// Where the extreme of the assets stands.
pub fn follow_extreme<R: Real>(extreme: &mut PathState<R>, paths: &Paths<R>, side: f64, references: &[f64]) {
    let side = R::of(side);
    extreme.went_ex = false;
    vectorised! {
        for (asset, &reference) in references.iter().enumerate() {
            let state = paths.state(Series::Price(asset));
            let [scale, shift] = if paths.space == Space::Log { [1.0, -libm::log(reference)] } else { [1.0 / reference, 0.0] }.map(R::of);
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
