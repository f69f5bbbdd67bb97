//! The identities that are applied as a graph is built.
//!
//! They fold constants, which is all that replaying the past takes. They keep prices as logarithms for as long as they
//! can, so that comparing the worst of ten with a barrier takes no exponential. And they write every condition with
//! `and` and `not`, so that later passes see one form however a contract spelt it.

use super::operations::Binary::{self, *};
use super::operations::Unary;
use super::{Graph, Id, Node};

/// Whole powers up to this are taken by multiplying.
const LARGEST_PRODUCT: f64 = 16.0;

impl Graph {
    pub fn simplified(&mut self, node: Node) -> Id {
        match node {
            Node::Unary(operation, a) => self.unary(operation, a),
            Node::Binary(operation, a, b) => self.binary(operation, a, b),
            Node::Select(condition, a, b) => self.select(condition, a, b),
            _ => self.insert(node),
        }
    }

    pub fn unary(&mut self, operation: Unary, a: Id) -> Id {
        match (operation, self.value(a), self.exponent(a)) {
            (_, Some(value), _) => self.constant(operation.apply(value)),
            (Unary::Ln, _, Some(exponent)) if self.is_positive(a) => exponent,
            (Unary::Sqrt, _, Some(_)) => self.with_constant(Power, a, 0.5),
            (Unary::Abs, ..) if self.facts(a).range[0] >= 0.0 => a,
            _ => self.insert(Node::Unary(operation, a)),
        }
    }

    pub fn with_constant(&mut self, operation: Binary, a: Id, constant: f64) -> Id {
        let b = self.constant(constant);
        self.binary(operation, a, b)
    }

    /// (a − b)⁺ if `sign` is 1, and (b − a)⁺ if it is −1.
    pub fn option(&mut self, sign: f64, a: Id, b: Id) -> Id {
        let gain = if sign > 0.0 { self.binary(Subtract, a, b) } else { self.binary(Subtract, b, a) };
        self.with_constant(Max, gain, 0.0)
    }

    /// A call on `price` if `sign` is 1, and a put if it is −1.
    pub fn vanilla(&mut self, sign: f64, price: Id, strike: f64) -> Id {
        let strike = self.constant(strike);
        self.option(sign, price, strike)
    }

    /// The flag that `price` is above a level if `sign` is 1, and below it if that is −1.
    pub fn beyond(&mut self, sign: f64, price: Id, level: f64) -> Id {
        let level = self.constant(level);
        if sign > 0.0 { self.binary(Greater, price, level) } else { self.binary(Greater, level, price) }
    }

    /// The standard normal density.
    pub fn density(&mut self, x: Id) -> Id {
        /// The density is zero beyond this, whose square even single precision holds.
        const FAR: f64 = 40.0;
        let size = self.unary(Unary::Abs, x);
        let size = self.with_constant(Min, size, FAR);
        let square = self.binary(Multiply, size, size);
        let exponent = self.with_constant(Multiply, square, -0.5);
        let exponent = self.with_constant(Subtract, exponent, 0.5 * libm::log(std::f64::consts::TAU));
        self.unary(Unary::Exp, exponent)
    }

    /// One step of a fold that may not have begun.
    pub fn fold(&mut self, operation: Binary, so_far: Option<Id>, next: Id) -> Id {
        so_far.map_or(next, |so_far| self.binary(operation, so_far, next))
    }

    pub fn binary(&mut self, operation: Binary, a: Id, b: Id) -> Id {
        if let (Some(a), Some(b)) = (self.value(a), self.value(b)) {
            return self.constant(operation.apply(a, b));
        }
        let order = |id: Id| (self.value(id).is_some(), id);
        let (a, b) = if operation.commutes() && order(b) < order(a) { (b, a) } else { (a, b) };
        let simpler = match operation {
            Power => self.power(a, b),
            // NaN would not survive the rest.
            _ if !self.is_defined(a) || !self.is_defined(b) => None,
            Add | Subtract => self.sum(operation, a, b),
            Multiply | Divide => self.product(operation, a, b),
            Excess => (self.value(b) == Some(0.0) && self.facts(a).range[0] >= 0.0).then_some(a),
            Min | Max => self.extreme(operation, a, b),
            Greater | AtLeast | Equal => self.comparison(operation, a, b),
        };
        simpler.unwrap_or_else(|| self.insert(Node::Binary(operation, a, b)))
    }

    pub fn select(&mut self, condition: Id, a: Id, b: Id) -> Id {
        if let Some(holds) = self.value(condition).or((a == b).then_some(1.0)) {
            return if holds == 1.0 { a } else { b };
        }
        if self.facts(a).is_flag && self.facts(b).is_flag {
            let fails = self.not(condition);
            return match (self.value(a), self.value(b)) {
                (Some(1.0), _) => self.or(condition, b),
                (_, Some(1.0)) => self.or(fails, a),
                _ => {
                    let (first, second) = (self.and(condition, a), self.and(fails, b));
                    self.or(first, second)
                }
            };
        }
        // A running total gains one term, where it would otherwise be chosen between two copies of itself.
        let zero = self.constant(0.0);
        match (self.increment(b, a), self.increment(a, b)) {
            (Some(gain), _) => {
                let gain = self.select(condition, gain, zero);
                self.binary(Add, b, gain)
            }
            (_, Some(gain)) => {
                let gain = self.select(condition, zero, gain);
                self.binary(Add, a, gain)
            }
            _ => self.insert(Node::Select(condition, a, b)),
        }
    }

    /// The flag of a value that is not zero.
    pub fn truth(&mut self, a: Id) -> Id {
        let is_zero = self.with_constant(Equal, a, 0.0);
        self.not(is_zero)
    }

    /// These three take flags.
    pub fn not(&mut self, a: Id) -> Id {
        let one = self.constant(1.0);
        self.binary(Subtract, one, a)
    }

    pub fn and(&mut self, a: Id, b: Id) -> Id {
        self.binary(Multiply, a, b)
    }

    pub fn or(&mut self, a: Id, b: Id) -> Id {
        let (a, b) = (self.not(a), self.not(b));
        let neither = self.and(a, b);
        self.not(neither)
    }

    /// The flag of which this is the opposite.
    pub fn negated(&self, id: Id) -> Option<Id> {
        match self.node(id) {
            Node::Binary(Subtract, _, flag) if self.facts(id).is_flag => Some(flag),
            _ => None,
        }
    }

    /// What was added to `before` to give `after`.
    fn increment(&self, before: Id, after: Id) -> Option<Id> {
        match self.node(after) {
            Node::Binary(Add, a, b) if self.value(before).is_none() => {
                (a == before).then_some(b).or((b == before).then_some(a))
            }
            _ => None,
        }
    }

    /// x, if this is eˣ and follows a price.
    fn exponent(&self, id: Id) -> Option<Id> {
        match self.node(id) {
            Node::Unary(Unary::Exp, exponent) if self.is_defined(id) && !self.facts(id).is_stepwise => Some(exponent),
            _ => None,
        }
    }

    /// The logarithms of two values, if one is an exponential and the other is one too or a positive constant.
    fn logarithms(&mut self, a: Id, b: Id) -> Option<(Id, Id)> {
        let has_one = |id| self.exponent(id).is_some() || self.value(id).is_some_and(|value| value > 0.0);
        (has_one(a) && has_one(b))
            .then(|| [a, b].map(|id| self.exponent(id).unwrap_or_else(|| self.unary(Unary::Ln, id))).into())
    }

    /// (the operation, x, c), if this is min(x, c) or max(x, c) for a constant c.
    fn capped(&self, id: Id) -> Option<(Binary, Id, Id)> {
        match self.node(id) {
            Node::Binary(operation @ (Min | Max), x, c) if self.value(c).is_some() => Some((operation, x, c)),
            _ => None,
        }
    }

    fn sum(&mut self, operation: Binary, a: Id, b: Id) -> Option<Id> {
        match (operation, self.value(a), self.value(b)) {
            (.., Some(0.0)) => Some(a),
            (Subtract, ..) if a == b => Some(self.constant(0.0)),
            (Subtract, Some(1.0), _) => self.negated(b),
            _ => None,
        }
    }

    fn product(&mut self, operation: Binary, a: Id, b: Id) -> Option<Id> {
        let are_opposite = self.negated(a) == Some(b) || self.negated(b) == Some(a);
        match (operation, self.value(b), self.capped(a)) {
            (_, Some(1.0), _) => Some(a),
            (Multiply, Some(0.0), _) => Some(b),
            (Multiply, ..) if a == b && self.facts(a).is_flag => Some(a),
            (Multiply, ..) if are_opposite => Some(self.constant(0.0)),
            (Divide, None, _) if !self.is_positive(b) => None,
            (_, Some(factor), Some((extreme, x, c))) if factor > 0.0 && self.exponent(x).is_some() => {
                let (x, c) = (self.binary(operation, x, b), self.binary(operation, c, b));
                Some(self.binary(extreme, x, c))
            }
            _ => {
                let (a, b) = self.logarithms(a, b)?;
                let exponent = self.binary(if operation == Multiply { Add } else { Subtract }, a, b);
                Some(self.unary(Unary::Exp, exponent))
            }
        }
    }

    fn power(&mut self, base: Id, power: Id) -> Option<Id> {
        let times = self.value(power)?;
        if let Some(exponent) =
            self.exponent(base).filter(|_| times.is_finite() && (times > 0.0 || self.is_positive(base)))
        {
            let exponent = self.binary(Multiply, exponent, power);
            Some(self.unary(Unary::Exp, exponent))
        } else if times == 1.0 {
            Some(base)
        } else if times.fract() == 0.0 && (2.0..=LARGEST_PRODUCT).contains(&times) {
            let root = self.with_constant(Power, base, (0.5 * times).floor());
            let square = self.binary(Multiply, root, root);
            Some(if times % 2.0 == 0.0 { square } else { self.binary(Multiply, square, base) })
        } else {
            None
        }
    }

    fn extreme(&mut self, operation: Binary, a: Id, b: Id) -> Option<Id> {
        for (low, high) in [(a, b), (b, a)] {
            if a == b || self.facts(low).range[1] <= self.facts(high).range[0] {
                return Some(if operation == Min { low } else { high });
            }
        }
        if self.facts(a).is_flag && self.facts(b).is_flag {
            return Some(if operation == Min { self.and(a, b) } else { self.or(a, b) });
        }
        // A constant stays outside the exponential, which would round it, and outside the other operands.
        if let (Some(a), Some(b)) = (self.exponent(a), self.exponent(b)) {
            let exponent = self.binary(operation, a, b);
            return Some(self.unary(Unary::Exp, exponent));
        }
        let with_constant =
            |(one, other)| self.capped(one).filter(|inner| inner.0 == operation).map(|(_, x, c)| (x, c, other));
        let (x, c, other) = [(a, b), (b, a)].into_iter().find_map(with_constant)?;
        let (inner, outer) = if self.value(other).is_some() { (c, x) } else { (x, c) };
        let inner = self.binary(operation, inner, other);
        Some(self.binary(operation, inner, outer))
    }

    fn comparison(&mut self, operation: Binary, a: Id, b: Id) -> Option<Id> {
        let ([least_a, most_a], [least_b, most_b]) = (self.facts(a).range, self.facts(b).range);
        if a == b || least_a > most_b || most_a < least_b {
            return Some(self.constant(if a == b {
                operation.apply(0.0, 0.0)
            } else {
                operation.apply(least_a, least_b)
            }));
        }
        if let Some((a, b)) = self.logarithms(a, b) {
            return Some(self.binary(operation, a, b));
        }
        let is_first = self.value(b).is_some();
        let (varying, constant) = if is_first { (a, b) } else { (b, a) };
        self.value(constant)?;
        let compare = |graph: &mut Self, x: Id| {
            if is_first { graph.binary(operation, x, constant) } else { graph.binary(operation, constant, x) }
        };
        if self.facts(varying).is_flag {
            let [yes, no] = [1.0, 0.0].map(|flag| self.constant(flag)).map(|flag| compare(self, flag));
            return Some(self.select(varying, yes, no));
        }
        // The least of two is above a level if both are, and below it if either is.
        let (extreme, x, c) =
            self.capped(varying).filter(|&(_, x, _)| operation != Equal && self.capped(x).is_none())?;
        let (x, c) = (compare(self, x), compare(self, c));
        Some(if (extreme == Min) == is_first { self.and(x, c) } else { self.or(x, c) })
    }
}
