//! A block of paths that follows a value function: its policy, its martingale, and the dual bound that this gives.
//!
//! For any martingale M that starts at zero, no policy is worth more than the mean of the greatest of what has been paid,
//! plus an offer, less M (Rogers 2002; Haugh and Kogan 2004). So the paths go on after the policy has taken an offer.

use std::sync::Arc;

use super::ValueFunction;
use super::chain::{Chain, Date, Flow, Reader};
use super::factors::Factors;
use super::martingale::Increment;
use super::turns::Turns;
use crate::engine::exercise::Outputs;
use crate::engine::observers::Observers;
use crate::engine::payoff::Payoff;
use crate::graph::input::Series;
use crate::models::motion::Stride;
use crate::models::paths::Paths;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

/// What has come of the dates so far. Amounts are discounted, and are those of the side that decides.
#[derive(Default)]
struct Account<R: Real> {
    /// As if no offer were taken: the flag that the contract runs, what it has paid, and the martingale.
    runs: Row<R>,
    paid: Row<R>,
    martingale: Row<R>,
    /// The most that taking one of the offers would have left, net of the martingale.
    best: Row<R>,
    /// Under the policy: the flag that the contract runs, and the martingale up to its end.
    holds: Row<R>,
    gains: Row<R>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    AtStart,
    /// At the start too, but put there by a checkpoint, which keeps nothing of the martingale's next change.
    Restored,
    UnderWay,
}

pub type Arrival<'a, R> = (&'a Date, &'a [Flow<R>], &'a [Row<R>; 2], Option<&'a Row<R>>);

pub struct Follower<'a, R: Real> {
    function: Arc<ValueFunction>,
    factors: Factors<'a>,
    reader: Reader<R>,
    /// For each payment, today's value of 1 to the side that decides.
    discounts: Vec<f64>,
    side: f64,
    /// Whether the last payment is net of the martingale.
    hedges: bool,
    /// The payoff of a contract with no right, for which the martingale is only a control.
    controlled: Option<Box<dyn Payoff<R> + 'a>>,
    /// The function's step that the paths are in, how far they have come in it, and the first that adds to the martingale.
    step: usize,
    stage: Stage,
    first_hedged: usize,
    /// On the last date: the factors, the first of them just before any dividend then, and the place of the state.
    now: [Row<R>; 2],
    cum_dividend: Option<Row<R>>,
    layer: Row<R>,
    increment: Box<Increment<R>>,
    turns: Option<Box<Turns<R>>>,
    account: Account<R>,
    /// The value of each payment under the policy, and the flag that the contract ended with it.
    listed: Vec<[Row<R>; 2]>,
}

impl<'a, R: Real> Follower<'a, R> {
    /// The paths' steps end wherever the function's do. `discounts` are those of the payments.
    pub fn new(
        function: Arc<ValueFunction>,
        factors: Factors<'a>,
        chain: &Chain,
        discounts: &[f64],
        hedges: bool,
    ) -> Self {
        Self {
            function,
            factors,
            reader: chain.reader(factors.process),
            discounts: discounts.iter().map(|discount| chain.side * discount).collect(),
            side: chain.side,
            hedges,
            controlled: None,
            step: 0,
            stage: Stage::AtStart,
            first_hedged: 0,
            now: Default::default(),
            cum_dividend: None,
            layer: Row::default(),
            increment: Box::default(),
            turns: None,
            account: Account::default(),
            listed: vec![Default::default(); discounts.len()],
        }
    }

    /// Its martingale takes [`Turns`] too.
    pub fn turning(self, chain: &Chain) -> Self {
        Self { turns: Some(Box::new(Turns::new(chain.reader(self.factors.process)))), ..self }
    }

    /// Its martingale starts at this time, so that paths which are restarted there keep what they have gained.
    pub fn hedging_from(self, time: f64) -> Self {
        let first_hedged =
            self.function.plan.meshes.partition_point(|mesh| mesh.step.start + 0.5 * mesh.step.length < time);
        Self { first_hedged, ..self }
    }

    pub fn controlling(self, payoff: Box<dyn Payoff<R> + 'a>) -> Self {
        Self { controlled: Some(payoff), ..self }
    }

    /// If the paths' last step ended on a date that does anything: that date, its flows, and the log prices that they were
    /// read at.
    pub fn arrival(&self) -> Option<Arrival<'_, R>> {
        let date = &self.function.plan.dates[self.step];
        let has_arrived = self.stage != Stage::UnderWay && !(date.items.is_empty() && date.keeps_state());
        has_arrived.then(|| (date, &self.reader.flows[..], &self.now, self.cum_dividend.as_ref()))
    }

    /// Reads the date at this place, acts on it, and starts the step after it.
    fn arrive(&mut self, at: usize, paths: &Paths<R>) {
        (self.step, self.stage) = (at, Stage::AtStart);
        let Self { function, factors, reader, now, cum_dividend, layer, increment, account, listed, .. } = self;
        let (date, first) = (&function.plan.dates[at], paths.state(Series::Price(0)));
        vectorised! {
            now[0] = paths.log_price(Series::Price(0));
            if factors.count() == 2 {
                now[1] = match paths.variance(0) {
                    Some(variance) => *variance,
                    None => paths.log_price(Series::Price(1)),
                };
            }
            *cum_dividend = None;
            if first.went_ex {
                *cum_dividend = Some(paths.space.logarithms(&first.cum_dividend));
            }
            reader.read(date, now, cum_dividend.as_ref());
            if !date.keeps_state() {
                [*layer, _] = reader.nearest(date, &function.plan.states[at]);
            }
            increment.open(function, at, (factors, [paths.driver(0), paths.driver(1)]), now, layer);
            if date.has_offer() {
                reader.decide(date, &mut { increment.continuation });
            }
            for (item, flow) in date.items.iter().zip(&mut reader.flows) {
                account.add(flow, item.is_offer, &mut listed[item.payment]);
            }
        }
    }
}

impl<R: Real> Account<R> {
    #[inline(always)]
    fn add(&mut self, Flow { value, flag, is_paid }: &mut Flow<R>, is_offer: bool, [amount, ended]: &mut [Row<R>; 2]) {
        let Self { runs, paid, martingale, best, holds, .. } = self;
        let ends: Row<R> = lanes!(i => holds[i] * if is_offer { is_paid[i] } else { flag[i] });
        if is_offer {
            *best = lanes!(i => if flag[i] > R::ZERO { best[i].at_least(paid[i] + value[i] - martingale[i]) } else { best[i] });
        } else {
            set_lanes!(paid, i => paid[i] + value[i]);
            set_lanes!(runs, i => flag[i].fma(-runs[i], runs[i]));
        }
        *is_paid = if is_offer { ends } else { *holds };
        set_lanes!(amount, i => value[i].fma(is_paid[i], amount[i]));
        set_lanes!(holds, i => holds[i] - ends[i]);
        set_lanes!(ended, i => ended[i] + ends[i]);
    }
}

impl<R: Real> Payoff<R> for Follower<'_, R> {
    fn start(&mut self, paths: &Paths<R>) {
        self.controlled.iter_mut().for_each(|payoff| payoff.start(paths));
        vectorised! {
            let (runs, best) = (Row::splat(R::ONE), Row::splat(R::of(f64::NEG_INFINITY)));
            (self.layer, self.account) = (Row::default(), Account { runs, best, holds: runs, ..Account::default() });
            self.listed.fill(Default::default());
        }
        self.arrive(0, paths);
    }

    fn advance(&mut self, paths: &Paths<R>, observers: &mut Observers<R>, stride: &Stride<R>, normal: &Row<R>) {
        self.controlled.iter_mut().for_each(|payoff| payoff.advance(paths, observers, stride, normal));
        let (at, stage) = (self.step, std::mem::replace(&mut self.stage, Stage::UnderWay));
        let [own, whole] = [stride.step, &self.function.plan.meshes[at].step].map(|step| step.start + step.length);
        // The grids nest but for rounding.
        let is_last = whole - own < 0.5 * stride.step.length;
        if at < self.first_hedged {
            if is_last {
                self.arrive(at + 1, paths);
            }
            return;
        }
        let Self {
            function,
            factors,
            reader,
            increment,
            turns,
            now,
            layer,
            account: Account { runs, martingale, holds, gains, .. },
            ..
        } = self;
        if stage == Stage::Restored {
            vectorised!(increment.open(function, at, (factors, [None; 2]), now, layer));
        }
        vectorised!(increment.advance(factors, paths, stride, stage != Stage::UnderWay));
        if is_last {
            let mut change = vectorised!(increment.close(function, at, factors, layer));
            turns
                .iter_mut()
                .for_each(|turns| turns.add((function, at), factors, (increment, layer), reader, &mut change));
            vectorised! {
                set_lanes!(martingale, i => change[i].fma(runs[i], martingale[i]));
                set_lanes!(gains, i => change[i].fma(holds[i], gains[i]));
            }
            self.arrive(at + 1, paths);
        }
    }

    /// It writes the [`Outputs`] of a contract with a right. On a date before the last, the function stands for what is still to be paid.
    fn settle(&mut self, paths: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]) {
        let (places, Account { paid, martingale, best, holds, gains, .. }) =
            (Outputs::of(self.discounts.len()), &self.account);
        match &mut self.controlled {
            Some(payoff) => payoff.settle(paths, observers, out),
            None => vectorised! {
                for (at, ([amount, ended], discount)) in self.listed.iter().zip(&self.discounts).enumerate() {
                    let per_discount = R::of(1.0 / discount);
                    out[at] = lanes!(i => amount[i] * per_discount);
                    out.get_mut(places.stops + at).into_iter().for_each(|out| *out = *ended);
                }
            },
        }
        let (last, side) = (self.discounts.len() - 1, R::of(self.side));
        let per_discount = R::of(-f64::from(self.hedges) / self.discounts[last]);
        vectorised! {
            if self.step < self.function.steps() {
                let (rest, per_discount) = (&self.increment.continuation, R::of(1.0 / self.discounts[last]));
                set_lanes!(out[last], i => (holds[i] * rest[i]).fma(per_discount, out[last][i]));
            }
            set_lanes!(out[last], i => gains[i].fma(per_discount, out[last][i]));
            out.get_mut(places.gains).into_iter().for_each(|out| *out = *gains);
            if let Some(out) = out.get_mut(places.dual) {
                *out = lanes!(i => side * best[i].at_least(paid[i] - martingale[i]));
            }
        }
    }

    /// On one of the function's dates.
    fn transfer(&mut self, saved: &mut Transfer<R>) {
        let Account { runs, paid, martingale, best, holds, gains } = &mut self.account;
        saved.count(&mut self.step);
        saved.rows([runs, paid, martingale, best, holds, gains, &mut self.layer].into_iter().chain(&mut self.now));
        saved.rows(self.listed.as_flattened_mut());
        self.reader.transfer(saved);
        self.stage = Stage::Restored;
    }

    fn fault(&self) -> Option<String> {
        self.controlled.as_ref().map_or_else(|| self.reader.fault(), |payoff| payoff.fault())
    }
}
