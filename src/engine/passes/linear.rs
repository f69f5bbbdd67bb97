//! Reading a node as a weighted sum of what the paths give.

use std::collections::BTreeMap;

use crate::contracts::lowered::Lowered;
use crate::graph::input::{Input, Series, Statistic};
use crate::graph::operations::Binary::*;
use crate::graph::operations::Unary;
use crate::graph::{Id, Node};

/// Something that a path gives on one date. A number is the place of an observation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Atom {
    Price(Series),
    LogPrice(Series),
    Average(usize),
    LogAverage(usize),
    /// A geometric mean to a power from 0 to 1, whose bits follow.
    Geometric(usize, u64),
    /// A maximum or a minimum. `is_bounded` says that it is a minimum that counts a known price.
    Extreme {
        node: Id,
        asset: usize,
        is_bounded: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Term {
    /// The place of the date on which it is read.
    pub date: u32,
    pub atom: Atom,
    pub weight: f64,
}

impl Term {
    fn times(&self, factor: f64) -> Self {
        Self { weight: factor * self.weight, ..*self }
    }

    fn key(&self) -> (u32, Atom) {
        (self.date, self.atom)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Linear {
    /// In order, and none with a weight of 0.
    pub terms: Vec<Term>,
    pub constant: f64,
}

impl Linear {
    pub fn constant(constant: f64) -> Self {
        Self { terms: vec![], constant }
    }

    /// A weighted sum of nodes, if it is linear in the atoms.
    pub fn of(contract: &Lowered, sum: &[(Id, f64)]) -> Option<Self> {
        Self::read(contract, sum, false)
    }

    /// An exponent holds no exponential, which also bounds the depth of these calls.
    fn read(contract: &Lowered, sum: &[(Id, f64)], is_exponent: bool) -> Option<Self> {
        let (graph, mut open, mut terms, mut constant) = (&contract.graph, BTreeMap::new(), vec![], 0.0);
        sum.iter().for_each(|&(id, weight)| *open.entry(id).or_default() += weight);
        while let Some((id, weight)) = open.pop_last() {
            let mut add = |id: Id, weight: f64| *open.entry(id).or_default() += weight;
            match graph.node(id) {
                Node::Constant(bits) => constant += weight * f64::from_bits(bits),
                Node::Binary(operation @ (Add | Subtract), a, b) => {
                    add(a, weight);
                    add(b, if operation == Add { weight } else { -weight });
                }
                Node::Binary(Multiply, a, b) => add(a, weight * graph.value(b)?),
                Node::Binary(Divide, a, b) => add(a, weight / graph.value(b)?),
                Node::Unary(Unary::Exp, exponent) if !is_exponent => {
                    terms.push(Self::read(contract, &[(exponent, 1.0)], true)?.exponential()?.times(weight));
                }
                _ => terms.push(term(contract, id)?.times(weight)),
            }
        }
        Some(Self::merged(terms, constant)).filter(|linear| linear.terms.iter().all(|term| term.weight.is_normal()))
    }

    fn merged(mut terms: Vec<Term>, constant: f64) -> Self {
        terms.sort_by_key(Term::key);
        let sum = |like: &[Term]| Term { weight: like.iter().map(|term| term.weight).sum(), ..like[0] };
        let sums = terms.chunk_by(|a, b| a.key() == b.key()).map(sum);
        Self { terms: sums.filter(|term| term.weight != 0.0).collect(), constant }
    }

    /// Its exponential, if that is a multiple of one atom.
    pub fn exponential(&self) -> Option<Term> {
        let [Term { date, atom, weight }] = self.terms[..] else { return None };
        // A sum of equal weights may come to just over 1.
        let atom = match (atom, if is_near(1.0, weight) { 1.0 } else { weight }) {
            (Atom::LogPrice(series), 1.0) => Atom::Price(series),
            (Atom::LogAverage(at), power @ 0.0..=1.0) => Atom::Geometric(at, power.to_bits()),
            _ => return None,
        };
        Some(Term { date, atom, weight: libm::exp(self.constant) })
    }

    pub fn value(&self) -> Option<f64> {
        self.terms.is_empty().then_some(self.constant)
    }

    /// This, and `factor` times another.
    pub fn plus(&self, factor: f64, other: &Self) -> Self {
        let terms = self.terms.iter().copied().chain(other.terms.iter().map(|term| term.times(factor)));
        Self::merged(terms.collect(), self.constant + factor * other.constant)
    }

    /// The same as w (X − K), where the first term of X has the weight 1: X, K and w.
    pub fn normalised(&self) -> Option<(Vec<Term>, f64, f64)> {
        let first = self.terms.first()?.weight;
        let terms = self.terms.iter().map(|term| Term { weight: term.weight / first, ..*term });
        Some((terms.collect(), -self.constant / first, first))
    }
}

/// Whether two sums are the same but for rounding.
pub fn are_alike(a: &[Term], b: &[Term]) -> bool {
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.key() == b.key() && is_near(a.weight, b.weight))
}

pub fn is_near(a: f64, b: f64) -> bool {
    (a - b).abs() <= 1e-12 * a.abs()
}

fn term(Lowered { graph, observations, .. }: &Lowered, id: Id) -> Option<Term> {
    let (input, operation) = match graph.node(id) {
        Node::Binary(operation @ (Min | Max), a, b) if graph.value(b).is_some() => (a, Some(operation)),
        _ => (id, None),
    };
    let Node::Input(input, date) = graph.node(input) else { return None };
    let atom = match (input, operation) {
        (Input::LogPrice(series), None) => Atom::LogPrice(series),
        (Input::LogObserved(at), None) => Atom::LogAverage(at),
        (Input::Observed(at), _) => match (observations[at].statistic, observations[at].of.asset()?) {
            (Statistic::Extreme(side), asset) if operation.is_none_or(|own| (own == Max) == (side > 0.0)) => {
                Atom::Extreme { node: id, asset, is_bounded: operation == Some(Min) }
            }
            (Statistic::Average, _) if operation.is_none() => Atom::Average(at),
            _ => return None,
        },
        _ => return None,
    };
    Some(Term { date, atom, weight: 1.0 })
}
