//! A contract with one offer that stands on many dates, or at any time. One short program gives its amount at each.

use std::sync::Arc;

use super::exercise::{Amounts, Exercisable, Flow};
use super::observers::Observers;
use super::payoff::Terms;
use crate::graph::input::{Input, Series};
use crate::graph::machine::Machine;
use crate::graph::program::Program;
use crate::market::time::SAME_TIME;
use crate::models::asset::AssetProcess;
use crate::models::motion::{Space, Stride};
use crate::models::paths::Paths;
use crate::models::process::Process;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

#[derive(Debug)]
pub struct Standing {
    /// Its outputs are the offer, and what is paid at the horizon if that was never taken.
    pub program: Arc<Program>,
    /// The times of the offers before the horizon, if there is not one at the end of every step.
    pub times: Option<Vec<f64>>,
}

/// Times that every level of exercise at any time has to hold. A drift μ away from the money outruns the noise after
/// σ²/μ² years, so all the value of an option at the money is gained by then. Evenly spaced dates that are further
/// apart would all agree on missing it. These halve the horizon until they are within it.
pub fn first_days(sign: f64, asset: &AssetProcess, horizon: f64) -> Vec<f64> {
    /// What is gained in a shorter time is under a thousandth of σ√T.
    const MOST_HALVINGS: i32 = 20;
    let escape = -sign * asset.growth.integral(horizon);
    let share = asset.law().log_variance(horizon) / escape.max(0.0).powi(2);
    // Level 0 has four dates in any case.
    let halvings = if share > 0.0 && share < 0.25 { (-libm::log2(share).floor() as i32).min(MOST_HALVINGS) } else { 0 };
    (1..=halvings).rev().map(|halving| libm::ldexp(horizon, -halving)).collect()
}

impl Standing {
    pub fn exercisable<'a, R: Real>(&'a self, terms: &Terms<'a>) -> Box<dyn Exercisable<R> + 'a> {
        let (timeline, is_today) = (terms.timeline, |time: &f64| *time <= SAME_TIME);
        Box::new(Offers {
            machine: Machine::new(self.program.clone()),
            process: terms.process,
            dates: self.times.is_some().then_some(&timeline.events),
            horizon: timeline.horizon,
            offers_today: self.times.iter().flatten().any(is_today),
            next_date: 0,
            due: None,
        })
    }
}

/// Every amount is carried to the maturity, where the timeline has its one payment.
struct Offers<'a, R: Real> {
    machine: Machine<R>,
    process: &'a Process,
    /// Without these, every step ends in an offer.
    dates: Option<&'a Vec<f64>>,
    horizon: f64,
    offers_today: bool,
    next_date: usize,
    /// The time of a flow that has not been read.
    due: Option<f64>,
}

impl<R: Real> Offers<'_, R> {
    /// One of the program's outputs, were the price at this level.
    fn amount(&mut self, output: usize, space: Space, level: &Row<R>) -> &Row<R> {
        self.machine.run(0, &mut |input, out| {
            assert_eq!(input, Input::Price(Series::Price(0)), "a standing offer reads only the price");
            vectorised!(*out = space.prices(level));
        });
        self.machine.output(output)
    }
}

impl<R: Real> Exercisable<R> for Offers<'_, R> {
    fn start(&mut self, _: &Paths<R>) {
        (self.next_date, self.due) = (0, (self.offers_today || self.horizon == 0.0).then_some(0.0));
    }

    fn advance(&mut self, _: &Paths<R>, _: &mut Observers<R>, stride: &Stride<R>, _: &Row<R>) {
        let now = stride.step.start + stride.step.length;
        if self.dates.is_none_or(|dates| dates.get(self.next_date).is_some_and(|&date| date <= now + SAME_TIME)) {
            (self.next_date, self.due) = (self.next_date + 1, Some(now));
        }
    }

    fn next(&mut self, paths: &Paths<R>, Amounts { amount, flag, alive, .. }: &mut Amounts<R>) -> Option<Flow> {
        let now = self.due.take()?;
        let (state, expires) = (paths.state(Series::Price(0)), now >= self.horizon - SAME_TIME);
        let carry = R::of(self.process.discount(now) / self.process.discount(self.horizon));
        let offered = self.amount(usize::from(expires), paths.space, &state.level);
        vectorised!(*amount = lanes!(i => carry * offered[i]));
        // At any time includes the moment before a dividend.
        if self.dates.is_none() && state.went_ex {
            let offered = self.amount(0, paths.space, state.before_dividend());
            vectorised!(set_lanes!(amount, i => amount[i].greater(carry * offered[i])));
        }
        vectorised! {
            if expires {
                set_lanes!(flag, i => R::ZERO);
            } else {
                set_lanes!(flag, i => amount[i].indicator());
                set_lanes!(alive, i => R::ONE);
            }
        }
        Some(if expires { Flow::Payment(0) } else { Flow::Offer(0) })
    }

    fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.count(&mut self.next_date);
        // State moves only once an offer has been read.
        self.due = None;
    }
}
