//! A price with cash dividends, read off the same price without them.
//!
//! Between dividends the two are proportional: S = ρ X. A dividend D takes D/X from ρ, which stops at zero. So any
//! scheme for X serves, and X itself, whose law is known, is left for the control variates. A local volatility is read at
//! S, which changes that law but not its mean.

use super::asset::AssetProcess;
use super::motion::{PathState, Space};
use crate::market::time::SAME_TIME;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

pub struct CashDividends<R: Real> {
    space: Space,
    /// Each grid time at which the price drops, and by how much.
    drops: Vec<(f64, R)>,
    next: usize,
    /// ρ.
    ratio: Row<R>,
    pub state: PathState<R>,
}

impl<R: Real> CashDividends<R> {
    /// `times` are those of the grid, from today. One that skips an ex-date pays the dividend's value at the time before, which
    /// leaves the last step Gaussian. A surface's exact step has it paid `late`, at the time after, which is exact.
    pub fn new(asset: &AssetProcess, space: Space, times: &[f64], late: bool) -> Option<Self> {
        let mut drops: Vec<(f64, R)> = Vec::new();
        for (time, amount) in asset.drops(times, late).map(|(place, amount)| (times[place], R::of(amount))) {
            match drops.last_mut() {
                Some(last) if last.0 == time => last.1 += amount,
                _ => drops.push((time, amount)),
            }
        }
        let (ratio, state) = (Row::default(), PathState::default());
        (!drops.is_empty()).then_some(Self { space, drops, next: 0, ratio, state })
    }

    pub fn start(&mut self, without: &mut PathState<R>) {
        self.next = 0;
        vectorised!((self.ratio, without.dividend_shift) = (Row::splat(R::ONE), Row::default()));
        self.follow(without, 0.0);
    }

    pub fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.count(&mut self.next);
        saved.rows([&mut self.ratio, &mut self.state.level]);
    }

    /// Catches up with the price without dividends, which has reached `time`.
    pub fn follow(&mut self, without: &mut PathState<R>, time: f64) {
        let Self { space, ratio, state, .. } = self;
        let due = self.drops.get(self.next).filter(|drop| drop.0 <= time + SAME_TIME);
        state.went_ex = due.is_some();
        self.next += usize::from(due.is_some());
        vectorised! {
            state.level = scaled(*space, without, ratio);
            if *space == Space::Log {
                (state.volatility, state.deviation) = (without.volatility, without.deviation);
            } else {
                state.volatility = lanes!(i => without.volatility[i] * ratio[i]);
                state.deviation = lanes!(i => without.deviation[i] * ratio[i]);
            }
            if let Some(&(_, amount)) = due {
                let price = space.prices(&without.level);
                *ratio = lanes!(i => (ratio[i] - amount / price[i].at_least(R::TINY)).positive_part());
                without.dividend_shift = lanes!(i => ratio[i].at_least(R::TINY).logarithm());
                state.cum_dividend = state.level;
                state.level = scaled(*space, without, ratio);
            }
        }
    }
}

#[inline(always)]
fn scaled<R: Real>(space: Space, without: &PathState<R>, ratio: &Row<R>) -> Row<R> {
    let PathState { level, dividend_shift, .. } = without;
    if space == Space::Log { lanes!(i => level[i] + dividend_shift[i]) } else { lanes!(i => level[i] * ratio[i]) }
}
