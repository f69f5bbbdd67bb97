//! Running a program on a block of paths. Each instruction is chosen once and applied to every lane.

use std::sync::Arc;

use super::input::Input;
use super::operations::{Binary, Unary};
use super::program::{Instruction, Program};
use super::{Id, Node};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::normal::cdfs;
use crate::numerics::real::Real;

pub struct Machine<R: Real> {
    pub program: Arc<Program>,
    pub registers: Vec<Row<R>>,
    /// The mark of the first [`Node::Checked`] that was not finite.
    pub fault: Option<[u32; 2]>,
}

impl<R: Real> Machine<R> {
    pub fn new(program: Arc<Program>) -> Self {
        Self { registers: vec![Row::default(); program.registers], program, fault: None }
    }

    #[inline(always)]
    pub fn output(&self, at: usize) -> &Row<R> {
        &self.registers[self.program.outputs[at].at()]
    }

    /// Runs the instructions of one date. `read` writes each input.
    pub fn run(&mut self, date: usize, read: &mut dyn FnMut(Input, &mut Row<R>)) {
        let Self { program, registers, fault } = self;
        vectorised! {
            for &Instruction { node, out } in &program.dates[date] {
                let (below, [target, above @ ..]) = registers.split_at_mut(out.at()) else { unreachable!("the register exists") };
                let of = |id: Id| if id < out { &below[id.at()] } else { &above[id.at() - out.at() - 1] };
                match node {
                    Node::Constant(bits) => *target = Row::splat(R::of(f64::from_bits(bits))),
                    Node::Input(input, _) => read(input, target),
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
