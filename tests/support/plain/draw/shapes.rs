//! Random scripts of one payment, in the shapes that the engine's passes recognise, or just short of them.
//!
//! A near miss that a pass takes for its pattern gets the price of another contract. Amounts are on a notional of 100.

use super::super::calendar::{Calendar, Schedule};
use super::super::market::{Market, Model, Volatility};
use super::super::script::Expression::{Number, Value, Variable};
use super::super::script::Operation::*;
use super::super::script::Statement::{If, Pay, Set, Stop};
use super::super::script::{Event, Expression, Looks, Monitor, Paid, Price, Script, Statement, Statistic};
use super::monitors::{self, Gauge};
use super::{Dice, Timeline, rounded};

/// The chance of each of the several ways to miss a pattern.
const NEAR_MISS: f64 = 0.12;

pub fn draw(dice: &mut Dice, timeline: &Timeline, market: &Market) -> Script {
    let mut script = Script::new(Vec::new(), Vec::new());
    // The assets of other models have no names.
    let can_name = market.model == Model::Market && market.assets.len() > 1;
    let is_basket = can_name && dice.chance(0.4);
    if is_basket || !can_name || dice.chance(0.3) {
        script.assets = (0..market.assets.len()).collect();
    }
    if timeline.start < 0 || dice.chance(0.4) {
        let reference = |&at: &usize| rounded(market.assets[at].fixing(timeline.start) * dice.between(0.95, 1.05));
        script.references = Some(script.assets.iter().map(reference).collect());
    }
    let of = monitors::price(dice, &script, market);
    let mut drafter = Drafter { gauge: Gauge::new(of, &script, market), dice, timeline, script, of };
    // Some passes need one lognormal price and a barrier, which would seldom meet by chance.
    let asset = &market.assets[0];
    let is_lognormal = matches!(asset.volatility, Volatility::Constant(_) | Volatility::Term(_))
        && (asset.jumps.is_none() && asset.reversion.is_none() && asset.dividends.is_empty());
    let kinds = if is_lognormal && drafter.script.assets.len() == 1 { 20 } else { 11 };
    let statement = match drafter.dice.below(kinds) {
        _ if is_basket => drafter.option_on(|drafter| drafter.basket(market)),
        0 | 1 => drafter.option_on(Drafter::final_price),
        2..5 => drafter.option_on(Drafter::average),
        5 => drafter.option_on(Drafter::geometric_mean),
        6 | 7 => drafter.option_on(Drafter::extreme),
        _ => drafter.barrier_option(),
    };
    let (last, is_late) = (timeline.periods.last(), drafter.dice.chance(0.2));
    let paid = if is_late { Paid::On(vec![last + drafter.dice.pick(&[2, 400])]) } else { Paid::AtOnce };
    drafter.script.events.push(Event { paid, ..Event::new(Schedule::listed(&[last]), vec![statement]) });
    drafter.script
}

struct Drafter<'a> {
    dice: &'a mut Dice,
    timeline: &'a Timeline,
    script: Script,
    /// The one price that it is on, unless it is a basket.
    of: Price,
    gauge: Gauge,
}

/// What an option is on, in the units of the price, and the deviations from the price's middle that suit its strike.
type Underlying = (Expression, (f64, f64));

impl Drafter<'_> {
    fn misses(&mut self) -> bool {
        self.dice.chance(NEAR_MISS)
    }

    fn price(&self) -> Expression {
        Expression::Price(self.of)
    }

    fn level(&mut self, (low, high): (f64, f64)) -> f64 {
        self.gauge.level(self.dice.between(low, high), self.timeline.maturity())
    }

    /// Up to 100 dates. They are the contract's own, or evenly spaced back from its last, and may lack one.
    fn dates(&mut self) -> Schedule {
        let last = self.timeline.periods.last();
        let count = self.dice.pick(&[2, 3, 5, 12, 30, 45, 60, 100]).min(last);
        let mut schedule = match self.dice.below(5) {
            0 => self.timeline.periods.clone(),
            1 => Schedule::listed(&self.timeline.days),
            _ if last % count == 0 && matches!(self.timeline.calendar, Calendar::Years) => {
                Schedule::even(count, last / count)
            }
            _ => Schedule::listed(&Vec::from_iter((0..count).rev().map(|k| last - k * (last / count)))),
        };
        if schedule.days.len() > 2 && self.misses() {
            let (mut days, any) = (schedule.days.clone(), self.dice.below(schedule.days.len()));
            days.remove(self.dice.pick(&[any, days.len() - 1]));
            schedule = Schedule::listed(&days);
        }
        schedule
    }

    fn window(&mut self) -> Looks {
        let (days, half) = (&self.timeline.days, self.timeline.days.len() / 2);
        let (first, last) = match self.misses() {
            true => self.dice.pick(&[(half, days.len() - 1), (0, days.len() - 2)]),
            false => (0, days.len() - 1),
        };
        Looks::Between(days[first], days[last])
    }

    fn monitor(&mut self, statistic: Statistic, looks: Looks) -> Expression {
        self.script.monitors.push(Monitor { statistic, of: self.of, looks });
        Expression::Monitor(self.script.monitors.len() - 1)
    }

    /// Runs a statement about the price on some dates, and counts them. In a near miss it is given that price shifted, or
    /// scaled by a factor that differs on one date or on all.
    fn by_hand(&mut self, write: impl FnOnce(Expression) -> Statement) -> f64 {
        let (schedule, mut values) = (self.dates(), Vec::new());
        let count = schedule.days.len();
        let look = if self.misses() {
            self.price() + Number(rounded(0.03 * self.gauge.today))
        } else if self.dice.chance(2.0 * NEAR_MISS) {
            let (odd, factor) = (self.dice.pick(&[Some(0), Some(count - 1), None]), self.dice.pick(&[0.9, 1.1]));
            let own = |at| odd.map_or(self.dice.between(0.95, 1.05), |odd| if at == odd { factor } else { 1.0 });
            values.push((0..count).map(own).collect());
            self.price() * Value(0)
        } else {
            self.price()
        };
        self.script.events.push(Event { values, ..Event::new(schedule, vec![write(look)]) });
        count as f64
    }

    /// The mean of a function of the price. A near miss counts the final price once more.
    fn mean_by_hand(&mut self, function: fn(Expression) -> Expression) -> Expression {
        let count = self.by_hand(|look| Set(0, Variable(0) + function(look)));
        match self.misses() {
            true => (Variable(0) + function(self.price())) / Number(count + 1.0),
            false => Variable(0) / Number(count),
        }
    }

    fn final_price(&mut self) -> Underlying {
        let (power, today) = (self.dice.pick(&[-1.0, 0.5, 2.0]), Number(rounded(self.gauge.today)));
        let bent = today.clone() * Power.of([self.price() / today, Number(power)]);
        (if self.misses() { bent } else { self.price() }, (-1.0, 1.0))
    }

    /// Its weights add up to the price's level, and the last may be negative.
    fn basket(&mut self, market: &Market) -> Underlying {
        let mut shares = Vec::from_iter(market.assets.iter().map(|_| self.dice.between(0.7, 1.3)));
        shares[market.assets.len() - 1] *= self.dice.pick(&[1.0, 1.0, -0.4]);
        let scale = self.gauge.today / shares.iter().sum::<f64>();
        let term = |(at, share): (usize, &f64)| {
            Number(rounded(scale * share / market.assets[at].spot)) * Expression::Price(Price::Asset(at))
        };
        (shares.iter().enumerate().map(term).reduce(|sum, term| sum + term).unwrap(), (-0.7, 0.7))
    }

    fn average(&mut self) -> Underlying {
        let mean = if self.dice.chance(0.5) {
            self.mean_by_hand(|price| price)
        } else {
            let looks = if self.dice.chance(0.5) { self.window() } else { Looks::On(self.dates()) };
            self.monitor(Statistic::Average, looks)
        };
        self.fixed_or_floating(mean, 0.0)
    }

    fn geometric_mean(&mut self) -> Underlying {
        let mean = if self.dice.chance(0.7) {
            Exp.of([self.mean_by_hand(|price| Ln.of([price]))])
        } else {
            let today = Number(rounded(self.gauge.today));
            self.script.state[0] = 1.0;
            let count = self.by_hand(|look| Set(0, Variable(0) * (look / today.clone())));
            today * Power.of([Variable(0), Number(1.0 / count)])
        };
        self.fixed_or_floating(mean, 0.0)
    }

    fn extreme(&mut self) -> Underlying {
        let (side, is_continuous) = (self.dice.pick(&[-1.0, 1.0]), self.dice.chance(0.2));
        let extreme = self.extreme_on(side, is_continuous);
        self.fixed_or_floating(extreme, 0.6 * side)
    }

    /// The greatest price for a `side` of 1, and the least for −1.
    fn extreme_on(&mut self, side: f64, is_continuous: bool) -> Expression {
        let (statistic, operation) = if side > 0.0 { (Statistic::Maximum, Max) } else { (Statistic::Minimum, Min) };
        if is_continuous || self.dice.chance(0.5) {
            let looks = if is_continuous { self.window() } else { Looks::On(self.dates()) };
            return self.monitor(statistic, looks);
        }
        self.script.state[0] = self.dice.pick(&[rounded(self.gauge.today), if side > 0.0 { 0.0 } else { 1e9 }]);
        self.by_hand(|look| Set(0, operation.of([Variable(0), look])));
        Variable(0)
    }

    /// A statistic that tends to lie so many deviations from the price's middle, or the final price less that statistic.
    fn fixed_or_floating(&mut self, statistic: Expression, lean: f64) -> Underlying {
        match self.dice.chance(0.25) {
            true => (self.price() - statistic + Number(rounded(self.gauge.today)), (-lean - 0.3, -lean + 0.3)),
            false => (statistic, (lean - 0.5, lean + 0.5)),
        }
    }

    fn option_on(&mut self, underlying: impl FnOnce(&mut Self) -> Underlying) -> Statement {
        let (underlying, range) = underlying(self);
        let (strike, units) = (Number(self.level(range)), Number(rounded(100.0 / self.gauge.today)));
        let [high, low] = self.dice.pick(&[[underlying.clone(), strike.clone()], [strike, underlying.clone()]]);
        let (gain, is_in) = (high.clone() - low.clone(), Greater.of([high.clone(), low.clone()]));
        let vanilla = units.clone() * Max.of([gain.clone(), Number(0.0)]);
        let choices = match self.dice.chance(2.0 * NEAR_MISS) {
            false => [
                Pay(vanilla.clone()),
                Pay(vanilla),
                Pay(units.clone() * (Max.of([high, low.clone()]) - low)),
                If(is_in.clone(), vec![Pay(units * gain)], vec![]),
                If(is_in.clone(), vec![Pay(Number(20.0))], vec![]),
                Pay(Number(20.0) * is_in),
            ],
            true => [
                Pay(Number(5.0) - vanilla.clone()),
                Pay(Min.of([vanilla.clone(), Number(8.0)])),
                Pay(Power.of([vanilla.clone(), Number(1.5)])),
                Pay(vanilla + Number(5.0) * is_in.clone()),
                Pay(units.clone() * Abs.of([gain])),
                If(is_in, vec![Pay(units * underlying)], vec![Pay(Number(90.0))]),
            ],
        };
        self.dice.pick(&choices)
    }

    /// An option on the final price that one or two barriers knock in or out, perhaps for a rebate.
    fn barrier_option(&mut self) -> Statement {
        let sides = self.dice.pick(&[[true, false], [true, false], [false, true], [false, true], [true, true]]);
        let (near, far) = if sides == [true, true] { (0.8, 1.6) } else { (0.3, 1.2) };
        let (lower, upper) = (sides[0].then(|| self.level((-far, -near))), sides[1].then(|| self.level((near, far))));
        let touches = |look: Expression| {
            let below = lower.map(|level| AtMost.of([look.clone(), Number(level)]));
            let above = upper.map(|level| AtLeast.of([look, Number(level)]));
            below.into_iter().chain(above).reduce(|below, above| Or.of([below, above])).unwrap()
        };
        let mut touched = Variable(0);
        match self.dice.below(8) {
            0 => {
                self.by_hand(|look| If(touches(look), vec![Stop], vec![]));
                return self.option_on(Self::final_price);
            }
            1 => _ = self.by_hand(|look| If(touches(look), vec![Set(0, Number(1.0))], vec![])),
            2 => _ = self.by_hand(|look| Set(0, Or.of([Variable(0), touches(look)]))),
            3 => _ = self.by_hand(|look| Set(0, Max.of([Variable(0), touches(look)]))),
            4 if sides != [true, true] => touched = touches(self.extreme_on(if sides[0] { -1.0 } else { 1.0 }, false)),
            _ => {
                let looks = if self.dice.chance(0.15) { self.window() } else { Looks::On(self.dates()) };
                touched = self.monitor(Statistic::Touched { lower, upper }, looks);
            }
        }
        let otherwise = match self.dice.chance(0.35) {
            _ if self.misses() => vec![self.option_on(Self::final_price)],
            true => vec![Pay(Number(3.0))],
            false => vec![],
        };
        let is_alive = self.dice.pick(&[touched.clone(), Not.of([touched])]);
        If(is_alive, vec![self.option_on(Self::final_price)], otherwise)
    }
}
