//! Replacing a step by a ramp, for payoffs and models that leave no Gaussian to integrate.
//!
//! A ramped flag is the share of paths nearby on which its comparison holds, and a choice becomes a mixture. That is
//! biased by a term in the ramp's width, or usually in its square. The width shrinks with the level's time step, so the
//! driver measures and removes that bias with the scheme's own.

use crate::graph::input::Input;
use crate::graph::operations::Binary::*;
use crate::graph::operations::Unary;
use crate::graph::{Graph, Id, Node};

/// A ramp that stands for many comparisons is at most as wide as those of a payoff on this many dates.
const FEW_DATES: f64 = 8.0;

/// How a node moves when every price to come is multiplied by the same factor.
#[derive(Clone, Copy, PartialEq)]
enum Trend {
    Flat,
    /// Up if `rises`, and strictly so or with flat stretches.
    Monotone {
        rises: bool,
        strictly: bool,
    },
    Unknown,
}

impl Trend {
    fn reversed(self) -> Self {
        if let Self::Monotone { rises, strictly } = self { Self::Monotone { rises: !rises, strictly } } else { self }
    }

    /// Of a sum, which is strict if either part is, or of a minimum, which is if both are.
    fn with(self, other: Self, is_sum: bool) -> Self {
        match (self, other) {
            (Self::Monotone { rises, strictly: a }, Self::Monotone { rises: too, strictly: b }) if rises == too => {
                Self::Monotone { rises, strictly: if is_sum { a || b } else { a && b } }
            }
            (Self::Monotone { rises, strictly }, Self::Flat) | (Self::Flat, Self::Monotone { rises, strictly }) => {
                Self::Monotone { rises, strictly: strictly && is_sum }
            }
            (Self::Flat, Self::Flat) => Self::Flat,
            _ => Self::Unknown,
        }
    }
}

/// The comparisons among `needed` whose two sides differ by something that moves strictly with the prices, and so are
/// equal on no share of the paths. Any other must stay sharp: a ramp would count a tie, such as a target that a capped
/// total has just met, as a half at every width.
pub fn untied_comparisons(graph: &Graph, needed: &[Id]) -> Vec<Id> {
    let (mut trends, mut untied) = (vec![Trend::Unknown; graph.len()], Vec::new());
    for &id in needed {
        let of = |id: Id| trends[id.at()];
        trends[id.at()] = match graph.node(id) {
            Node::Constant(_) => Trend::Flat,
            Node::Input(Input::LogPrice(_) | Input::Observed(_) | Input::LogObserved(_), _) => {
                Trend::Monotone { rises: true, strictly: true }
            }
            Node::Binary(Greater | AtLeast, a, b) => {
                let is_strict = matches!(of(a).with(of(b).reversed(), true), Trend::Monotone { strictly: true, .. });
                // A price that has reached zero stays there, where it ties with a level of zero.
                let meets = |low: Id, high: Id| graph.facts(low).range[1] == graph.facts(high).range[0];
                untied.extend((is_strict && !meets(a, b) && !meets(b, a)).then_some(id));
                Trend::Unknown
            }
            Node::Unary(Unary::Exp | Unary::Ln | Unary::Sqrt, a) => of(a),
            Node::Binary(Add, a, b) => of(a).with(of(b), true),
            Node::Binary(Subtract, a, b) => of(a).with(of(b).reversed(), true),
            Node::Binary(Min | Max, a, b) => of(a).with(of(b), false),
            Node::Binary(Multiply | Divide, a, b) => match graph.value(b) {
                Some(factor) if factor > 0.0 => of(a),
                Some(factor) if factor < 0.0 => of(a).reversed(),
                _ => Trend::Unknown,
            },
            _ => Trend::Unknown,
        };
    }
    untied
}

/// The outputs with a ramp for each of `ramps`: a comparison, and the difference between its sides at which it is
/// wholly true. The ramps for derivatives are [`rounded`], and are given the number of dates that the outputs read.
pub fn ramped(graph: &mut Graph, outputs: &[Id], ramps: &[(Id, f64)], rounded_over: Option<usize>) -> Vec<Id> {
    let (mut soft, needed): (Vec<Id>, _) =
        ((0..graph.len() as u32).map(Id).collect(), graph.needed_by(outputs.iter().copied()));
    let (mut depths, is_rounded) = (Depths::new(graph, &needed, outputs), rounded_over.is_some());
    for id in needed {
        graph.date = graph.facts(id).date;
        let node = graph.node(id);
        let width = ramps.binary_search_by_key(&id, |ramp| ramp.0).ok().map(|at| ramps[at].1);
        if let Some((dates, (depth, count))) =
            rounded_over.and_then(|dates| Some((dates, depths.find(graph, id, width)?)))
        {
            // A width suits ramps on every date, so one that stands for many can be as wide as those of a few dates are.
            let widening = (count as f64).min(dates as f64 / FEW_DATES).max(1.0).sqrt();
            let depth = graph.with_constant(Divide, depth, widening);
            soft[id.at()] = rounded(graph, depth);
            continue;
        }
        soft[id.at()] = match (node, width) {
            (Node::Binary(_, a, b), Some(width)) => {
                let gap = graph.binary(Subtract, a, b);
                let steps = [(Multiply, 0.5 / width), (Add, 0.5), (Max, 0.0), (Min, 1.0)];
                steps
                    .into_iter()
                    .fold(gap, |value, (operation, constant)| graph.with_constant(operation, value, constant))
            }
            // What a condition keeps from being NaN may not be mixed in.
            _ if !graph.is_defined(id) => id,
            (Node::Binary(operation, ..), _) if operation.compares() => id,
            (Node::Select(holds, a, b), _) if soft[holds.at()] != holds => {
                let gain = graph.binary(Subtract, soft[a.at()], soft[b.at()]);
                let share = graph.binary(Multiply, soft[holds.at()], gain);
                graph.binary(Add, soft[b.at()], share)
            }
            // A rounded ramp overshoots, which must not take an operand out of its function's domain.
            (
                Node::Unary(Unary::Ln | Unary::Sqrt, inner)
                | Node::Binary(Power, inner, _)
                | Node::Binary(Divide, _, inner),
                _,
            ) if is_rounded && soft[inner.at()] != inner => {
                let bounds =
                    [Max, Min].into_iter().zip(graph.facts(inner).range).filter(|(_, bound)| bound.is_finite());
                let kept = bounds
                    .fold(soft[inner.at()], |value, (operation, bound)| graph.with_constant(operation, value, bound));
                graph.insert(node.with_operands(|id| if id == inner { kept } else { soft[id.at()] }))
            }
            _ => graph.insert(node.with_operands(|id| soft[id.at()])),
        };
    }
    outputs.iter().map(|id| soft[id.at()]).collect()
}

/// For each flag that is one comparison or a conjunction of several: a node that is positive where it holds, in widths of a ramp,
/// and the number of those comparisons.
///
/// A barrier on daily looks is then one ramp on the nearest that the price came, and not the product of hundreds of narrow ones.
/// Flags that something else reads are not merged, since the shares of the paths that they split would no longer add up.
struct Depths {
    found: Vec<Option<(Id, usize)>>,
    readers: Vec<u32>,
}

impl Depths {
    fn new(graph: &Graph, needed: &[Id], outputs: &[Id]) -> Self {
        let mut readers = vec![0; graph.len()];
        needed
            .iter()
            .flat_map(|&id| graph.node(id).operands())
            .chain(outputs.iter().copied())
            .for_each(|id| readers[id.at()] += 1);
        Self { found: vec![None; graph.len()], readers }
    }

    /// Its operands have been through this. `width` is that of a comparison's ramp.
    fn find(&mut self, graph: &mut Graph, id: Id, width: Option<f64>) -> Option<(Id, usize)> {
        let alone = |id: Id| self.found[id.at()].filter(|_| self.readers[id.at()] == 1);
        self.found[id.at()] = match (graph.node(id), width, graph.negated(id)) {
            (Node::Binary(_, a, b), Some(width), _) => {
                let gap = graph.binary(Subtract, a, b);
                Some((graph.with_constant(Divide, gap, width), 1))
            }
            (.., Some(flag)) => alone(flag).map(|(depth, count)| (graph.with_constant(Multiply, depth, -1.0), count)),
            (Node::Binary(Multiply, a, b), ..) => {
                alone(a).zip(alone(b)).map(|(a, b)| (graph.binary(Min, a.0, b.0), a.1 + b.1))
            }
            _ => None,
        };
        self.found[id.at()]
    }
}

/// The integral from −1 to u of (105/64) (1 − u²)² (1 − 3u²). That kernel has no second moment, so the bias is of fourth order in
/// the width, and the ramp can be wide enough for its slope to have little variance. It is flat beyond ±1.
fn rounded(graph: &mut Graph, depth: Id) -> Id {
    let above = graph.with_constant(Max, depth, -1.0);
    let u = graph.with_constant(Min, above, 1.0);
    let square = graph.binary(Multiply, u, u);
    let mut sum = graph.constant(-45.0 / 64.0);
    for coefficient in [147.0, -175.0, 105.0] {
        let product = graph.binary(Multiply, sum, square);
        sum = graph.with_constant(Add, product, coefficient / 64.0);
    }
    let odd = graph.binary(Multiply, sum, u);
    graph.with_constant(Add, odd, 0.5)
}
