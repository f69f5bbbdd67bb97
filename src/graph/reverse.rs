//! A graph's derivatives by its inputs, as more nodes of the same graph: reverse-mode differentiation.
//!
//! The evaluator then runs them like any others, so an instruction needs no backward code of its own.

use super::input::Input;
use super::operations::Binary::{self, *};
use super::operations::Unary;
use super::{Graph, Id, Node};

/// Whether these nodes are continuous in the inputs. Only then is the mean of their derivatives that of their mean.
pub fn is_continuous(graph: &Graph, outputs: &[Id]) -> bool {
    let compares = |id: Id| matches!(graph.node(id), Node::Binary(operation, ..) if operation.compares());
    !graph.needed_by(outputs.iter().copied()).into_iter().any(compares)
}

/// Each input that a weighted sum of nodes depends on, its date, and the sum's derivative by it.
pub fn gradient(graph: &mut Graph, sum: &[(Id, f64)]) -> Vec<(Input, u32, Id)> {
    let mut reverse = Reverse { slopes: vec![None; graph.len()], graph };
    for &(id, weight) in sum {
        reverse.add(id, |graph| graph.constant(weight));
    }
    let mut inputs = Vec::new();
    for id in reverse.graph.needed_by(sum.iter().map(|term| term.0)).into_iter().rev() {
        match (reverse.graph.node(id), reverse.slopes[id.at()]) {
            (_, None) | (Node::Constant(_), _) => {}
            (Node::Input(input, date), Some(slope)) => inputs.push((input, date, slope)),
            (Node::Unary(operation, a), Some(slope)) => reverse.add(a, |graph| unary(graph, operation, a, id, slope)),
            (Node::Binary(operation, a, b), Some(slope)) => reverse.binary(operation, [a, b], id, slope),
            (Node::Select(holds, a, b), Some(slope)) => reverse.choose(holds, [a, b], slope),
            (Node::Checked(a, _), Some(slope)) => reverse.add(a, |_| slope),
        }
    }
    inputs
}

struct Reverse<'a> {
    graph: &'a mut Graph,
    /// The sum's derivative by each node, from the later nodes so far.
    slopes: Vec<Option<Id>>,
}

impl Reverse<'_> {
    fn add(&mut self, id: Id, slope: impl FnOnce(&mut Graph) -> Id) {
        if !self.graph.facts(id).is_stepwise {
            let slope = slope(self.graph);
            self.slopes[id.at()] = Some(self.graph.fold(Add, self.slopes[id.at()], slope));
        }
    }

    fn subtract(&mut self, id: Id, slope: impl FnOnce(&mut Graph) -> Id) {
        if !self.graph.facts(id).is_stepwise {
            let (slope, zero) = (slope(self.graph), self.graph.constant(0.0));
            self.slopes[id.at()] = Some(self.graph.binary(Subtract, self.slopes[id.at()].unwrap_or(zero), slope));
        }
    }

    /// Gives the slope to the first node where a flag holds, and to the second elsewhere.
    fn choose(&mut self, holds: Id, [a, b]: [Id; 2], slope: Id) {
        let zero = self.graph.constant(0.0);
        self.add(a, |graph| graph.insert(Node::Select(holds, slope, zero)));
        self.add(b, |graph| graph.insert(Node::Select(holds, zero, slope)));
    }

    fn binary(&mut self, operation: Binary, [a, b]: [Id; 2], result: Id, slope: Id) {
        match operation {
            Add => [a, b].into_iter().for_each(|id| self.add(id, |_| slope)),
            Subtract => {
                self.add(a, |_| slope);
                self.subtract(b, |_| slope);
            }
            Multiply => {
                self.add(a, |graph| chain(graph, slope, Multiply, b));
                self.add(b, |graph| chain(graph, slope, Multiply, a));
            }
            Divide => {
                let share = chain(self.graph, slope, Divide, b);
                self.add(a, |_| share);
                self.subtract(b, |graph| chain(graph, share, Multiply, result));
            }
            Power => {
                self.add(a, |graph| {
                    let lower = graph.with_constant(Subtract, b, 1.0);
                    let (power, scaled) = (graph.binary(Power, a, lower), chain(graph, slope, Multiply, b));
                    chain(graph, scaled, Multiply, power)
                });
                self.add(b, |graph| {
                    let (logarithm, scaled) = (graph.unary(Unary::Ln, a), chain(graph, slope, Multiply, result));
                    chain(graph, scaled, Multiply, logarithm)
                });
            }
            Min | Max => {
                let is_above = self.graph.insert(Node::Binary(Greater, a, b));
                self.choose(is_above, if operation == Max { [a, b] } else { [b, a] }, slope);
            }
            Excess => {
                let (is_above, zero) = (self.graph.insert(Node::Binary(Greater, a, b)), self.graph.constant(0.0));
                let slope = self.graph.insert(Node::Select(is_above, slope, zero));
                self.binary(Subtract, [a, b], result, slope);
            }
            Greater | AtLeast | Equal => {}
        }
    }
}

/// A slope times or over a node. Where the slope is zero so is this, even if that node is not finite there.
fn chain(graph: &mut Graph, slope: Id, operation: Binary, by: Id) -> Id {
    let is_safe = graph.is_defined(by) && (operation == Multiply || graph.is_positive(by));
    let product = graph.insert(Node::Binary(operation, slope, by));
    if is_safe {
        return product;
    }
    let zero = graph.constant(0.0);
    let is_zero = graph.insert(Node::Binary(Equal, slope, zero));
    graph.insert(Node::Select(is_zero, zero, product))
}

fn unary(graph: &mut Graph, operation: Unary, a: Id, result: Id, slope: Id) -> Id {
    match operation {
        Unary::Exp => chain(graph, slope, Multiply, result),
        Unary::Ln => chain(graph, slope, Divide, a),
        Unary::Sqrt => {
            let twice = graph.insert(Node::Binary(Add, result, result));
            chain(graph, slope, Divide, twice)
        }
        Unary::Abs => {
            let zero = graph.constant(0.0);
            let (is_positive, opposite) = (graph.binary(Greater, a, zero), graph.binary(Subtract, zero, slope));
            graph.select(is_positive, slope, opposite)
        }
        Unary::Cdf => {
            let density = graph.density(a);
            chain(graph, slope, Multiply, density)
        }
    }
}
