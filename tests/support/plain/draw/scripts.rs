//! Random scripts, made of the clauses of term sheets. Amounts are on a notional of 100.

use super::super::calendar::{Calendar, Day, Schedule};
use super::super::market::{Market, Model};
use super::super::script::Expression::{Number, Time, Variable};
use super::super::script::Operation::*;
use super::super::script::Statement::{If, Offer, Pay, Set, Stop};
use super::super::script::{Event, Expression, Looks, MAX_VARIABLES, Paid, Right, Script, Statement, Statistic};
use super::monitors::{self, Gauge};
use super::{Dice, Timeline, rounded};

pub fn draw(dice: &mut Dice, timeline: &Timeline, market: &Market, right: Option<Right>) -> Script {
    let mut script = Script::new(Vec::new(), Vec::new());
    script.assets = (0..market.assets.len()).collect();
    if market.model == Model::Market && script.assets.len() > 1 && dice.chance(0.15) {
        script.assets.reverse();
        script.assets.truncate(2 - dice.below(2));
    }
    if timeline.start < 0 || dice.chance(0.4) {
        let reference = |&at: &usize| rounded(market.assets[at].fixing(timeline.start) * dice.between(0.95, 1.05));
        script.references = Some(script.assets.iter().map(reference).collect());
    }
    for _ in 0..dice.pick(if right.is_some() { &[0, 0, 1, 1, 2][..] } else { &[0, 1, 1, 2, 2, 2, 3, 4] }) {
        script.monitors.push(monitors::draw(dice, timeline, market, &script, right.is_some()));
    }
    let mut drafter =
        Drafter { dice, timeline, market, right, script, days: Vec::new(), values: Vec::new(), memories: Vec::new() };
    drafter.events();
    drafter.script
}

struct Drafter<'a> {
    dice: &'a mut Dice,
    timeline: &'a Timeline,
    market: &'a Market,
    right: Option<Right>,
    script: Script,
    /// The days and the `values` of the event that is being written.
    days: Vec<Day>,
    values: Vec<Vec<f64>>,
    /// One for each variable.
    memories: Vec<Memory>,
}

/// How later clauses can read a variable.
#[derive(Clone)]
struct Memory {
    condition: Expression,
    amount: Expression,
}

/// A price, or a monitor that is one.
struct Quantity {
    expression: Expression,
    gauge: Gauge,
    /// The deviations from the price's middle between which a level is about as likely passed as not.
    range: (f64, f64),
    /// The day after which it no longer changes.
    until: Day,
}

impl Drafter<'_> {
    fn events(&mut self) {
        let (periods, dates) = (&self.timeline.periods, &self.timeline.periods.days);
        for _ in 0..self.dice.pick(&[0, 1, 1, 2]) {
            let schedule = match self.dice.below(4) {
                0 => Schedule::listed(&dates[self.dice.below(dates.len())..]),
                1 if self.right.is_none() => Schedule::listed(&self.timeline.days[1..]),
                _ => periods.clone(),
            };
            self.event(schedule, |drafter| (0..=drafter.dice.below(2)).flat_map(|_| drafter.clause()).collect());
        }
        if self.right.is_some() || dates.len() > 1 && self.dice.chance(0.4) {
            let early = Schedule::listed(&dates[self.dice.below(dates.len() / 2)..dates.len() - 1]);
            let schedule = if self.dice.chance(0.3) { periods.clone() } else { early };
            self.event(schedule, Self::early_end);
        }
        // Events that share a day run in the order listed, so a coupon may come after the `stop` that cancels it.
        if self.dice.chance(0.2) {
            self.script.events.reverse();
        }
        self.event(Schedule::listed(&[periods.last()]), Self::redemption);
    }

    fn event(&mut self, schedule: Schedule, write: impl FnOnce(&mut Self) -> Vec<Statement>) {
        self.days.clone_from(&schedule.days);
        let statements = write(self);
        let calendar = self.timeline.calendar;
        let can_lag =
            matches!(calendar, Calendar::Dated(_)) && self.days.iter().all(|&day| calendar.is_business_day(day));
        let paid = match self.dice.below(10) {
            0 | 1 if can_lag => Paid::BusinessDaysLater(self.dice.pick(&[1, 2, 5, 20])),
            2 | 3 => {
                let delay = self.dice.pick(&[2, 30, 100, 400]);
                Paid::On(self.days.iter().map(|day| day + delay).collect())
            }
            _ => Paid::AtOnce,
        };
        self.script.events.push(Event { schedule, paid, values: std::mem::take(&mut self.values), statements });
    }

    /// A coupon, or something that a variable remembers.
    fn clause(&mut self) -> Vec<Statement> {
        let (at, has_right) = (self.memories.len(), self.right.is_some());
        let (own, coupon) = (|| Variable(at), self.dice.whole(2, 9));
        let (half, coupon) = ((self.days.len() as f64 / 2.0).ceil(), f64::from(coupon));
        let is_full = at == if has_right { 1 } else { MAX_VARIABLES };
        let (statements, start, condition, amount) = match self.dice.below(if has_right { 5 } else { 7 }) {
            choice if choice == 0 || is_full => {
                let amount = self.coupon(coupon);
                return vec![If(self.condition(), vec![Pay(amount)], vec![])];
            }
            1 => return vec![Pay(self.amount() / Number(5.0))],
            2 => {
                let comparison = self.dice.pick(&[AtLeast, Less, Equal, Unequal]).of([own(), Number(half)]);
                (
                    vec![Set(at, own() + self.condition())],
                    self.dice.pick(&[0.0, 1.0]),
                    comparison,
                    Number(coupon) * own(),
                )
            }
            3 => {
                let pay_arrears = If(self.condition(), vec![Pay(own()), Set(at, Number(0.0))], vec![]);
                let start = self.dice.pick(&[0.0, coupon]);
                (vec![Set(at, own() + Number(coupon)), pay_arrears], start, Greater.of([own(), Number(0.0)]), own())
            }
            4 => {
                let raise = If(self.unlikely_condition(), vec![Set(at, Number(1.0))], vec![]);
                (vec![raise], 0.0, own(), Number(20.0) * Not.of([own()]))
            }
            5 => {
                // A cliquet's period: the change since the last date, capped and floored.
                let now = self.performance();
                let change =
                    if self.can_reach_zero() { now.clone() - own() } else { now.clone() / own() - Number(1.0) };
                let capped = Min.of([Max.of([change, Number(-0.04)]), Number(0.09)]);
                let statements = vec![Pay(Number(100.0) * capped), Set(at, now)];
                (statements, 1.0, Greater.of([own(), Number(0.98765)]), Number(10.0) * own())
            }
            _ => {
                // A target: gains add up, and a later clause may end the contract when they reach it.
                let gain = Number(100.0) * Max.of([self.performance() - Number(0.97), Number(0.0)]);
                let target = Number(7.77 * half);
                let amount = Min.of([own(), target.clone()]);
                (vec![Set(at, own() + gain)], 0.0, AtLeast.of([own(), target]), amount)
            }
        };
        self.script.state[at] = start;
        self.memories.push(Memory { condition, amount });
        statements
    }

    fn coupon(&mut self, size: f64) -> Expression {
        match self.dice.below(4) {
            0 => self.by_date(|place, _| size + place as f64),
            1 => Number(size) * (Number(1.0) + Time),
            _ => Number(size),
        }
    }

    /// A `stop`, a right, or both.
    fn early_end(&mut self) -> Vec<Statement> {
        let Some(right) = self.right else { return vec![self.stop(vec![])] };
        let mut offer = Offer(right, self.early_amount());
        if self.dice.chance(0.3) {
            offer = If(self.condition(), vec![offer], vec![]);
        }
        match self.dice.below(6) {
            0 | 1 => vec![self.stop(vec![]), offer],
            2 => vec![offer, self.stop(vec![])],
            3 => vec![self.stop(vec![offer])],
            4 => vec![offer, Pay(self.coupon(2.0))],
            _ => vec![offer],
        }
    }

    fn stop(&mut self, otherwise: Vec<Statement>) -> Statement {
        let ending = if self.dice.chance(0.75) { vec![Pay(self.early_amount()), Stop] } else { vec![Stop] };
        If(self.unlikely_condition(), ending, otherwise)
    }

    /// It is near what the last date pays, so that a right is sometimes used and sometimes not.
    fn early_amount(&mut self) -> Expression {
        let par = self.dice.between(85.0, 120.0).round();
        match self.dice.below(4) {
            0 => Number(par) * self.performance(),
            1 => Number(par - 10.0) + self.amount(),
            _ => self.coupon(par),
        }
    }

    /// What the last date pays. It reads every monitor and variable.
    fn redemption(&mut self) -> Vec<Statement> {
        let mut conditions = Vec::from_iter((0..self.script.monitors.len()).map(|at| self.on_monitor(at)));
        if conditions.is_empty() || self.dice.chance(0.3) {
            conditions.push(self.simple_condition());
        }
        let mut block = vec![self.repayment(100.0)];
        for (group, base) in conditions.chunks(2).zip([70.0, 120.0, 85.0]) {
            let pay = vec![self.repayment(base)];
            block = vec![match group {
                [a, b] if self.dice.chance(0.25) => {
                    If(a.clone(), vec![If(b.clone(), pay, vec![self.repayment(110.0)])], block)
                }
                [a, b] => If(self.joined(a.clone(), b.clone()), pay, block),
                _ => If(group[0].clone(), pay, block),
            }];
        }
        block.extend(self.memories.iter().map(|memory| Pay(memory.amount.clone())));
        block
    }

    fn repayment(&mut self, base: f64) -> Statement {
        Pay(match self.dice.below(5) {
            0 | 1 => Number(base),
            2 => Number(base) * Min.of([self.performance(), Number(1.0)]),
            3 => Number(base) - self.amount(),
            _ => Number(base) + self.amount(),
        })
    }

    /// An option or the like, of the size of 100 times a return.
    fn amount(&mut self) -> Expression {
        let (x, y, strike) = (self.performance(), self.performance(), Number(self.dice.between(0.9, 1.1)));
        let (zero, one) = (Number(0.0), Number(1.0));
        let shape = match self.dice.below(13) {
            0 => Max.of([strike - x, zero]),
            1 => Min.of([Max.of([x - strike, zero]), Number(0.2)]),
            2 => Max.of([(x + y) / Number(2.0) - strike, zero]),
            3 => Max.of([x, y, strike]) - one,
            4 => Abs.of([x - strike * y]),
            5 => Sqrt.of([x * y]) - one,
            6 => Power.of([Min.of([x, y, Number(1.5)]), Number(self.dice.pick(&[0.5, 1.5, 2.0, 3.0]))]) - one,
            7 => Exp.of([Negate.of([Power.of([x - strike, Number(2.0)])]) * Number(20.0)]) / Number(4.0),
            8 if !self.can_reach_zero() => Max.of([Ln.of([x]), Number(-0.3)]),
            9 if !self.can_reach_zero() => Min.of([strike * x / y, Number(1.5)]) - one,
            10 => self.simple_condition() * (x - Number(0.8)),
            _ => Max.of([x - strike, zero]),
        };
        Number(100.0) * shape
    }

    /// A cash dividend can take a price to zero, where a logarithm or a quotient rightly fails the job.
    fn can_reach_zero(&self) -> bool {
        self.market.assets.iter().any(|asset| !asset.dividends.is_empty())
    }

    /// A quantity as a fraction, near 1.
    fn performance(&mut self) -> Expression {
        let Quantity { expression, gauge, .. } = self.quantity();
        if (0.5..2.0).contains(&gauge.today) { expression } else { expression / Number(gauge.today) }
    }

    fn quantity(&mut self) -> Quantity {
        let readable = Vec::from_iter(self.readable().into_iter().filter_map(|at| self.monitored(at)));
        if readable.is_empty() || self.dice.chance(0.5) {
            return self.price();
        }
        let at = self.dice.below(readable.len());
        readable.into_iter().nth(at).unwrap()
    }

    fn price(&mut self) -> Quantity {
        let price = monitors::price(self.dice, &self.script, self.market);
        let gauge = Gauge::new(price, &self.script, self.market);
        Quantity { expression: Expression::Price(price), gauge, range: (-0.7, 0.6), until: Day::MAX }
    }

    fn monitored(&self, at: usize) -> Option<Quantity> {
        let monitor = &self.script.monitors[at];
        let range = match monitor.statistic {
            Statistic::Minimum => (-1.2, -0.4),
            Statistic::Maximum => (0.4, 1.2),
            Statistic::Average => (-0.35, 0.35),
            Statistic::Touched { .. } => return None,
        };
        let gauge = Gauge::new(monitor.of, &self.script, self.market);
        Some(Quantity { expression: Expression::Monitor(at), gauge, range, until: monitor.looks.span().1 })
    }

    /// The monitors that the event may read on all its days.
    fn readable(&self) -> Vec<usize> {
        let can_read = |&at: &usize| match &self.script.monitors[at] {
            monitor if matches!(monitor.statistic, Statistic::Touched { .. }) => true,
            monitor if monitor.looks.is_continuous() => monitor.looks.span().0 < self.days[0],
            monitor => monitor.looks.span().0 <= self.days[0],
        };
        (0..self.script.monitors.len()).filter(can_read).collect()
    }

    /// One of the event's `values`, from each day's place and the day.
    fn by_date(&mut self, value: impl Fn(usize, Day) -> f64) -> Expression {
        self.values.push(self.days.iter().enumerate().map(|(place, &day)| value(place, day)).collect());
        Expression::Value(self.values.len() - 1)
    }

    fn condition(&mut self) -> Expression {
        let first = self.simple_condition();
        if self.dice.chance(0.6) {
            return first;
        }
        let second = if self.dice.chance(0.15) {
            let middle = self.timeline.calendar.years(self.days[self.days.len() / 2]);
            Greater.of([Time, Number(rounded(middle) - 0.00123)])
        } else {
            self.simple_condition()
        };
        self.joined(first, second)
    }

    /// One for a `stop` or a flag, which has several dates to come true on.
    fn unlikely_condition(&mut self) -> Expression {
        if self.dice.chance(0.25) {
            return self.simple_condition();
        }
        let (price, is_above) = (self.price(), self.dice.chance(0.65));
        let range = if is_above { (0.2, 0.9) } else { (-1.1, -0.4) };
        let far = self.comparison(Quantity { range, ..price }, is_above);
        if self.dice.chance(0.3) { And.of([far, self.simple_condition()]) } else { far }
    }

    fn joined(&mut self, a: Expression, b: Expression) -> Expression {
        match self.dice.below(7) {
            0 | 1 => And.of([a, b]),
            2 => Or.of([a, b]),
            3 => And.of([a, Not.of([b])]),
            4 => And.of([Not.of([a]), Not.of([b])]),
            5 => Not.of([Or.of([Not.of([a]), b])]),
            _ => self.dice.pick(&[Equal, Unequal]).of([a, b]),
        }
    }

    fn simple_condition(&mut self) -> Expression {
        let readable = self.readable();
        match self.dice.below(10) {
            0..4 if !readable.is_empty() => {
                let at = self.dice.pick(&readable);
                self.on_monitor(at)
            }
            4 | 5 if !self.memories.is_empty() => self.dice.pick(&self.memories).condition,
            6 if self.right.is_none() => {
                let (x, y, ratio) = (self.performance(), self.performance(), self.dice.between(0.93, 1.07) + 0.00005);
                if self.dice.chance(0.5) {
                    Greater.of([x, Number(ratio) * y])
                } else {
                    Less.of([x + y, Number(2.0 * ratio)])
                }
            }
            _ => {
                let (price, is_above) = (self.price(), self.dice.chance(0.6));
                self.comparison(price, is_above)
            }
        }
    }

    fn on_monitor(&mut self, at: usize) -> Expression {
        let (monitor, own) = (&self.script.monitors[at], Expression::Monitor(at));
        let Some(quantity) = self.monitored(at) else { return own };
        // On a day that it looks, a price ties with its own record whenever it sets one.
        let can_tie = matches!(monitor.looks, Looks::On(_)) && self.dice.chance(0.15);
        match monitor.statistic {
            Statistic::Maximum if can_tie => AtLeast.of([Expression::Price(monitor.of), own]),
            Statistic::Minimum if can_tie => Greater.of([Expression::Price(monitor.of), own]),
            _ => {
                let is_above = self.dice.chance(0.5);
                self.comparison(quantity, is_above)
            }
        }
    }

    fn comparison(&mut self, Quantity { expression, gauge, range, until }: Quantity, is_above: bool) -> Expression {
        let (deviations, calendar) = (self.dice.between(range.0, range.1), self.timeline.calendar);
        let level = |day: Day| gauge.level(deviations, calendar.years(day.min(until)));
        let level = if self.days.len() > 1 && self.dice.chance(0.3) {
            self.by_date(|_, day| level(day))
        } else {
            Number(level(self.days[self.days.len() / 2]))
        };
        let (above, below) = (self.dice.pick(&[Greater, AtLeast]), self.dice.pick(&[Less, AtMost]));
        let (forwards, backwards) = if is_above { (above, below) } else { (below, above) };
        if self.dice.chance(0.85) { forwards.of([expression, level]) } else { backwards.of([level, expression]) }
    }
}
