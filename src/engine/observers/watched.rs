//! The worst or the best of all the assets, as one price for an observer to follow.
//!
//! Inside a step its low and high are the greatest or least of the assets' own, and its volatility is that of the asset
//! that ends as the extreme. Finer levels put both right.

use crate::graph::input::Series;
use crate::models::motion::{PathState, Space};
use crate::models::paths::Paths;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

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
