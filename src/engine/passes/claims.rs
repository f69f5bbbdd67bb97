//! Recognising a call, a put or a digital on a weighted sum of prices and statistics, perhaps under a barrier.
//!
//! This rewrites nothing. It tells the other passes what a payoff is, however it was spelt, so that they can size it
//! without a sketch and know the means of options like it.

use super::linear::{Atom, Linear, Term, are_alike, is_near};
use crate::contracts::lowered::{Lowered, Rights};
use crate::graph::input::{Corridor, Input, Statistic};
use crate::graph::operations::Binary::{self, *};
use crate::graph::{Id, Node};

/// An option takes far fewer nodes around its sums, so a graph that has more is not searched to its end.
const MOST_NODES: usize = 64;

/// Pays `cash`, and where `sign` × (X − K) is positive, `units` times that and `jump`. With no strike it pays `cash` and
/// `units` × X.
#[derive(Clone, Debug)]
pub struct Claim {
    /// X, whose first term has the weight 1. A constant has none.
    pub on: Vec<Term>,
    pub strike: Option<f64>,
    pub sign: f64,
    pub cash: f64,
    pub units: f64,
    pub jump: f64,
}

/// A payoff that reads the paths on one date, and pays a claim.
#[derive(Clone, Debug)]
pub struct Shape {
    /// What is paid if no barrier is touched.
    pub alive: Claim,
    pub barrier: Option<Barrier>,
}

#[derive(Clone, Debug)]
pub struct Barrier {
    /// The place of its observation.
    pub place: usize,
    pub corridor: Corridor,
    /// What is paid after a touch, and at the touch itself.
    pub touched: Claim,
    pub at_touch: f64,
}

/// A node that is linear below a strike and above it.
#[derive(Clone)]
struct Split {
    at: Option<(Vec<Term>, f64)>,
    sides: [Linear; 2],
}

struct Reader<'a> {
    contract: &'a Lowered<'a>,
    survival: f64,
    nodes_left: usize,
}

impl Reader<'_> {
    fn split(&mut self, id: Id) -> Option<Split> {
        self.nodes_left = self.nodes_left.checked_sub(1)?;
        let whole = |linear: Linear| Split { at: None, sides: [linear.clone(), linear] };
        if let Some(linear) = Linear::of(self.contract, &[(id, 1.0)]) {
            return Some(whole(linear));
        }
        match self.contract.graph.node(id) {
            Node::Input(Input::Survival(_), _) => Some(whole(Linear::constant(self.survival))),
            Node::Binary(operation, a, b) => combined(operation, &self.split(a)?, &self.split(b)?),
            Node::Select(holds, a, b) => {
                let (holds, a, b) = (self.split(holds)?, self.split(a)?, self.split(b)?);
                combined(Add, &b, &combined(Multiply, &holds, &combined(Subtract, &a, &b)?)?)
            }
            _ => None,
        }
    }
}

fn combined(operation: Binary, a: &Split, b: &Split) -> Option<Split> {
    if matches!(operation, Min | Max | Greater | AtLeast) && a.at.is_none() && b.at.is_none() {
        let (a, b) = (&a.sides[0], &b.sides[0]);
        if let Some((on, strike, slope)) = a.plus(-1.0, b).normalised() {
            let mut sides = match operation {
                Max => [b.clone(), a.clone()],
                Min => [a.clone(), b.clone()],
                _ => [0.0, 1.0].map(Linear::constant),
            };
            sides.rotate_left(usize::from(slope < 0.0));
            // A price is compared in its logarithm.
            let price = Linear { terms: on.clone(), constant: 0.0 }.exponential().filter(|_| operation.compares());
            return Some(Split { at: Some(price.map_or((on, strike), |term| (vec![term], libm::exp(strike)))), sides });
        }
    }
    if a.at.iter().zip(&b.at).any(|(a, b)| !are_alike(&a.0, &b.0) || !is_near(a.1, b.1)) {
        return None;
    }
    let side = |at: usize| match (operation, &a.sides[at], &b.sides[at]) {
        (_, a, b) if a.terms.is_empty() && b.terms.is_empty() => {
            Some(Linear::constant(operation.apply(a.constant, b.constant)))
        }
        (Add | Subtract, a, b) => Some(a.plus(operation.apply(0.0, 1.0), b)),
        (Multiply, a, b) if a.terms.is_empty() => Some(Linear::default().plus(a.constant, b)),
        (Multiply | Divide, a, b) => Some(Linear::default().plus(operation.apply(1.0, b.value()?), a)),
        _ => None,
    };
    Some(Split { at: a.at.clone().or(b.at.clone()), sides: [side(0)?, side(1)?] })
}

impl Claim {
    /// A node as a claim, where each chance of survival is this.
    pub fn of(contract: &Lowered, id: Id, survival: f64) -> Option<Self> {
        let Split { at, sides } = Reader { contract, survival, nodes_left: MOST_NODES }.split(id)?;
        let claim = match at.filter(|_| sides[0] != sides[1]) {
            None => {
                let (on, _, units) = sides[0].normalised().unwrap_or_default();
                Self { on, strike: None, sign: 1.0, cash: sides[0].constant, units, jump: 0.0 }
            }
            Some((on, strike)) => {
                let rises = sides[0].value().is_some_and(|below| sides[1].value().is_none_or(|above| above > below));
                let (sign, [flat, paying]) =
                    if rises { (1.0, [&sides[0], &sides[1]]) } else { (-1.0, [&sides[1], &sides[0]]) };
                let slope =
                    paying.normalised().map_or(Some(0.0), |(own, _, slope)| are_alike(&own, &on).then_some(slope))?;
                let jump = paying.constant + slope * strike - flat.value()?;
                let jump = if jump.abs() <= 1e-9 * (slope * strike).abs() { 0.0 } else { jump };
                Self { on, strike: Some(strike), sign, cash: flat.constant, units: sign * slope, jump }
            }
        };
        let is_of_prices = claim.on.iter().all(|term| !matches!(term.atom, Atom::LogPrice(_) | Atom::LogAverage(_)));
        (is_of_prices && (claim.cash + claim.units + claim.jump + claim.strike.unwrap_or(0.0)).is_finite())
            .then_some(claim)
    }

    /// What it pays where X is this.
    pub fn pays(&self, x: f64) -> f64 {
        let depth = self.sign * (x - self.strike.unwrap_or(0.0));
        self.cash + if depth > 0.0 || self.strike.is_none() { self.units * depth + self.jump } else { 0.0 }
    }

    /// Whether it has no bound as some price rises.
    pub fn grows(&self) -> bool {
        let counts = |weight: f64| self.strike.is_none() || self.sign * weight > 0.0;
        self.units != 0.0 && self.on.iter().any(|term| !is_bounded(term.atom) && counts(term.weight))
    }

    /// Whether X is one asset's price.
    pub fn is_on_price(&self) -> bool {
        matches!(self.on[..], [Term { atom: Atom::Price(_), .. }])
    }
}

pub fn is_bounded(atom: Atom) -> bool {
    matches!(atom, Atom::Extreme { is_bounded: true, .. })
}

impl Shape {
    pub fn of(contract: &Lowered) -> Option<Self> {
        let (graph, [first, others @ ..]) = (&contract.graph, &contract.payments[..]) else { return None };
        if matches!(contract.rights, Some(Rights::Listed { .. })) {
            return None;
        }
        let mut barriers = contract.observations.iter().enumerate().filter_map(|(place, each)| match each.statistic {
            Statistic::Survival(corridor) => Some((place, corridor, each.of.asset())),
            _ => None,
        });
        let alive = Claim::of(contract, first.amount, 1.0)?;
        let (place, corridor) = match (barriers.next(), barriers.next()) {
            (None, _) => return others.is_empty().then_some(Self { alive, barrier: None }),
            (Some((place, corridor, Some(0))), None) if contract.today.assets.len() == 1 => (place, corridor),
            _ => return None,
        };
        let at_touch = match others.iter().map(|payment| graph.node(payment.amount)).collect::<Vec<_>>()[..] {
            [] => 0.0,
            [Node::Input(Input::AtTouch(_), _)] => 1.0,
            [Node::Binary(Multiply, a, b)] if matches!(graph.node(a), Node::Input(Input::AtTouch(_), _)) => {
                graph.value(b)?
            }
            _ => return None,
        };
        let touched = Claim::of(contract, first.amount, 0.0)?;
        let is_one_option = alive.on.is_empty() || touched.on.is_empty();
        let is_on_price = [&alive, &touched].iter().all(|claim| claim.on.is_empty() || claim.is_on_price());
        (is_one_option && is_on_price)
            .then_some(Self { alive, barrier: Some(Barrier { place, corridor, touched, at_touch }) })
    }

    /// The claim that is more than cash, if either is.
    pub fn option(&self) -> &Claim {
        self.barrier
            .as_ref()
            .map(|barrier| &barrier.touched)
            .filter(|touched| !touched.on.is_empty())
            .unwrap_or(&self.alive)
    }
}
