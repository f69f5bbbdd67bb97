//! Running a program on a block of paths. Each instruction is chosen once and applied to every lane.

use std::sync::Arc;

use super::graph::{Id, Input, LOG_OF_ZERO, Node};
use super::operations::{Binary, Unary};
use super::program::{Instruction, Program};
use crate::market::time::SAME_TIME;
use crate::models::motion::Stride;
use crate::models::paths::{Paths, Series};
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::normal::cdfs;
use crate::numerics::real::Real;
use crate::observers::direction::Direction;
use crate::observers::{Observation, Observers};
use crate::products::contract::{Payoff, Terms};

pub struct Evaluator<'a, R: Real> {
    program: Arc<Program>,
    registers: Vec<Row<R>>,
    times: &'a [f64],
    observations: &'a [Observation],
    next_date: usize,
    direction: Option<Direction<'a, R>>,
    /// On a level that skips dates, each asset's two log prices and then the reach, as they were before this step.
    earlier: Option<Vec<Row<R>>>,
    /// If prices reach zero, the price under which one has. The paths hold it as `R::TINY` times what it would have been.
    least_price: Option<f64>,
    /// The event and line of a payment that was not finite.
    fault: Option<[u32; 2]>,
}

impl<'a, R: Real> Evaluator<'a, R> {
    pub fn new(program: Arc<Program>, direction: Option<Direction<'a, R>>, terms: &Terms<'a>) -> Self {
        Self {
            registers: vec![Row::default(); program.registers],
            least_price: program.prices_reach_zero.then(|| R::TINY.wide().sqrt() * terms.process.least_spot().min(1.0)),
            program,
            times: &terms.profile.timeline.events,
            observations: &terms.profile.timeline.observations,
            next_date: 0,
            direction,
            earlier: terms.skips_dates.then(|| vec![Row::default(); 2 * terms.process.assets.len() + 1]),
            fault: None,
        }
    }

    pub fn dates_run(&self) -> usize {
        self.next_date
    }

    #[inline(always)]
    pub fn output(&self, at: usize) -> &Row<R> {
        &self.registers[self.program.outputs[at].at()]
    }

    fn remember(&mut self, paths: &Paths<R>) {
        let Some([levels @ .., reach]) = self.earlier.as_deref_mut() else { return };
        vectorised! {
            for (asset, rows) in levels.chunks_mut(2).enumerate() {
                rows[0] = paths.log_price(Series::Price(asset));
                if paths.has_dividends(asset) {
                    rows[1] = paths.log_price(Series::WithoutDividends(asset));
                }
            }
            if let Some(direction) = &self.direction {
                *reach = direction.reach;
            }
        }
    }

    /// Runs the next date's instructions. A date that the level skips lies `back` of the way to the step's start, and
    /// reads the straight line between the step's ends.
    fn run_date(&mut self, paths: &Paths<R>, observers: &Observers<R>, back: f64) {
        let Self { program, registers, direction, earlier, fault, observations, least_price, .. } = self;
        let time = self.times.get(self.next_date).copied().unwrap_or(0.0);
        let earlier = earlier.as_deref().filter(|_| back > 0.0);
        vectorised! {
            for &Instruction { node, out } in &program.dates[self.next_date] {
                let (below, [target, above @ ..]) = registers.split_at_mut(out.at()) else { unreachable!("the register exists") };
                let of = |id: Id| if id < out { &below[id.at()] } else { &above[id.at() - out.at() - 1] };
                match node {
                    Node::Constant(bits) => *target = Row::splat(R::of(f64::from_bits(bits))),
                    Node::Input(input, _) => {
                        let place = match (input, &*direction) {
                            (Input::LogPrice(series), _) => {
                                *target = paths.log_price(series);
                                let (Series::Price(asset) | Series::WithoutDividends(asset)) = series;
                                Some(2 * asset + usize::from(series != Series::Price(asset) && paths.has_dividends(asset)))
                            }
                            (Input::Reach, Some(direction)) => {
                                *target = direction.reach;
                                earlier.map(|rows| rows.len() - 1)
                            }
                            (Input::Normal | Input::Norm, Some(direction)) => {
                                *target = if input == Input::Norm { Row::splat(R::of(direction.norm())) } else { direction.normal() };
                                None
                            }
                            (Input::Observed(at) | Input::Survival(at), _) => {
                                let (row, scale) = (&observers.rows(at)[0], R::of(1.0 / observations[at].share_seen(time)));
                                let floor = if input == Input::Observed(at) { R::TINY } else { R::ZERO };
                                *target = lanes!(i => (row[i] * scale).at_least(floor));
                                None
                            }
                            _ => unreachable!("{input:?} is integrated before a program is made"),
                        };
                        if let Some((rows, place)) = earlier.zip(place) {
                            let (before, back) = (&rows[place], R::of(back));
                            *target = lanes!(i => (before[i] - target[i]).fma(back, target[i]));
                        }
                        let zero = match (input, *least_price) {
                            (Input::LogPrice(Series::Price(_)), Some(least)) => Some([libm::log(least), LOG_OF_ZERO]),
                            (Input::Observed(_), Some(least)) => Some([least, 0.0]),
                            _ => None,
                        };
                        if let Some([least, zero]) = zero.map(|pair| pair.map(R::of)) {
                            *target = lanes!(i => if target[i] > least { target[i] } else { zero });
                        }
                    }
                    Node::Unary(operation, a) => unary(operation, of(a), target),
                    Node::Binary(operation, a, b) => binary(operation, of(a), of(b), target),
                    Node::Select(holds, a, b) => {
                        let (holds, a, b) = (of(holds), of(a), of(b));
                        each_lane(target, #[inline(always)] |i| {
                            let (a, b) = (a[i], b[i]);
                            if holds[i] > R::ZERO { a } else { b }
                        });
                    }
                    Node::Checked(a, line) => {
                        *target = *of(a);
                        let mut is_finite = true;
                        for lane in 0..target.width() {
                            is_finite &= target[lane].magnitude() < R::of(f64::INFINITY);
                        }
                        *fault = fault.or((!is_finite).then_some(line));
                    }
                }
            }
        }
        self.next_date += 1;
    }
}

impl<R: Real> Payoff<R> for Evaluator<'_, R> {
    fn start(&mut self, paths: &Paths<R>) {
        self.next_date = 0;
        self.direction.iter_mut().for_each(Direction::start);
        self.remember(paths);
    }

    fn advance(&mut self, paths: &Paths<R>, observers: &mut Observers<R>, stride: &Stride<R>, normal: &Row<R>) {
        self.direction.iter_mut().for_each(|direction| direction.advance(paths, stride));
        let end = stride.step.start + stride.step.length;
        while let Some(time) = self.times.get(self.next_date).filter(|&&time| time <= end + SAME_TIME) {
            observers.update(normal);
            self.run_date(
                paths,
                observers,
                if end - time > SAME_TIME { (end - time) / stride.step.length } else { 0.0 },
            );
        }
        self.remember(paths);
    }

    fn settle(&mut self, paths: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]) {
        while self.next_date < self.program.dates.len() {
            self.run_date(paths, observers, 0.0);
        }
        vectorised! {
            for (row, register) in out.iter_mut().zip(&self.program.outputs) {
                *row = self.registers[register.at()];
            }
        }
    }

    fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.count(&mut self.next_date);
        saved.rows(&mut self.registers);
    }

    fn fault(&self) -> Option<String> {
        self.fault.map(|[event, line]| {
            format!("/product/events/{event}/do/{line}: this payment is not a finite number on some paths")
        })
    }
}

#[inline(always)]
fn each_lane<R: Real>(out: &mut Row<R>, value: impl Fn(usize) -> R) {
    *out = lanes!(i => value(i));
}

#[inline(always)]
fn unary<R: Real>(operation: Unary, a: &Row<R>, out: &mut Row<R>) {
    *out = match operation {
        Unary::Abs => lanes!(i => a[i].magnitude()),
        Unary::Exp => lanes!(i => exp(a[i])),
        Unary::Ln => lanes!(i => ln(a[i])),
        Unary::Sqrt => lanes!(i => a[i].root()),
        Unary::Cdf => cdfs(a),
    };
}

#[inline(always)]
fn binary<R: Real>(operation: Binary, a: &Row<R>, b: &Row<R>, out: &mut Row<R>) {
    match operation {
        Binary::Add => *out = lanes!(i => a[i] + b[i]),
        Binary::Subtract => *out = lanes!(i => a[i] - b[i]),
        Binary::Multiply => *out = lanes!(i => a[i] * b[i]),
        Binary::Divide => *out = lanes!(i => a[i] / b[i]),
        Binary::Power => *out = lanes!(i => power(a[i], b[i])),
        Binary::Min => *out = lanes!(i => or_nan(a[i], a[i].at_most(b[i]))),
        Binary::Max => *out = lanes!(i => or_nan(a[i], a[i].at_least(b[i]))),
        Binary::Excess => *out = lanes!(i => (a[i] - b[i]).positive_part()),
        Binary::Greater => *out = lanes!(i => flag(a[i] > b[i])),
        Binary::AtLeast => *out = lanes!(i => flag(a[i] >= b[i])),
        Binary::Equal => *out = lanes!(i => flag(a[i] == b[i])),
    }
}

#[inline(always)]
fn flag<R: Real>(holds: bool) -> R {
    if holds { R::ONE } else { R::ZERO }
}

/// `value`, unless `x` is NaN.
#[inline(always)]
fn or_nan<R: Real>(x: R, value: R) -> R {
    if x >= R::of(f64::NEG_INFINITY) { value } else { x }
}

/// These three extend the kernels' functions to every argument.
#[inline(always)]
fn exp<R: Real>(x: R) -> R {
    let (limit, value) = (R::of(R::LARGEST_EXPONENT), x.exponential());
    if x <= limit { value * flag(x >= -limit) } else { x + R::of(f64::INFINITY) }
}

#[inline(always)]
fn ln<R: Real>(x: R) -> R {
    let (infinity, value) = (R::of(f64::INFINITY), x.logarithm());
    let beyond = if x == R::ZERO { -infinity } else { x.root() };
    if (x > R::ZERO) & (x < infinity) { value } else { beyond }
}

#[inline(always)]
fn power<R: Real>(base: R, power: R) -> R {
    let (half, is_one) = (R::HALF * power, (power == R::ZERO) | (base.magnitude() == R::ONE));
    let size = exp(if is_one { R::ZERO } else { power * ln(base.magnitude()) });
    let odd_sign = if power.rounded_down() == power { -R::ONE } else { R::of(f64::NAN) };
    let sign = if (base < R::ZERO) & (half.rounded_down() != half) { odd_sign } else { R::ONE };
    or_nan(base, or_nan(power, sign * size))
}
