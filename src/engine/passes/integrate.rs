//! Taking a graph's expectation over one random variable in closed form, which leaves a payoff that does not jump.
//!
//! Let x be a shift along a [`Direction`](crate::engine::observers::direction::Direction), which adds Rₜ x to every log price of
//! date t. A comparison of prices then holds on one side of a threshold in x, conditions intersect intervals, and a
//! payment is a sum of exponentials on intervals, each of which integrates as in Black's formula. This is conditional
//! sampling (Achtsis, Cools and Nuyens 2013), or preintegration, done on the graph so that it serves any payoff whose
//! nodes stay in these forms. A Gaussian that the model leaves undrawn, and the uniform variable of a touch, are
//! integrated in the same way.

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use super::pieces::{Algebra, Interval, Piece};
use super::slopes::Slope;
use crate::graph::input::{Input, Series};
use crate::graph::operations::Binary::{self, *};
use crate::graph::operations::Unary;
use crate::graph::{Graph, Id, Node};

/// Integration divides the variance by about four, and is not worth a program more than this many times as long.
const MOST_GROWTH: usize = 24;
/// These bound the time to compile, at some tens of milliseconds.
const MOST_WORK: usize = 8_000_000;
const MOST_NEW_NODES: usize = 400_000;
/// Keeps a divisor or the argument of a logarithm above zero, in single precision too.
const TINY: f64 = 1e-30;

#[derive(Clone, Copy, PartialEq)]
pub enum Variable {
    /// The direction, which is known in full on this date. Any survival that is read is from a barrier on dates, which has
    /// a lower and an upper side as the flags say.
    Direction(u32, [bool; 2]),
    /// A Gaussian of mean zero that is added to every logarithm, all of which are read on this date.
    Undrawn(u32),
    /// The uniform variable of this observation.
    Uniform(usize),
}

/// A node at x = 0, and its slope.
type Line = (Id, Slope);

/// A node as a function of x.
#[derive(Clone)]
enum Form {
    Fixed(Id),
    Line(Line),
    /// The least or the greatest of some lines.
    Envelope(Binary, Rc<[Line]>),
    Pieces(Rc<[Piece]>),
}

impl Form {
    fn of(pieces: Vec<Piece>, graph: &mut Graph) -> Self {
        match pieces[..] {
            [] => Self::Fixed(graph.constant(0.0)),
            [only] if only.is_everywhere() && only.growth == Slope::ZERO => Self::Fixed(only.amount),
            _ => Self::Pieces(pieces.into()),
        }
    }

    fn of_line((base, slope): Line) -> Self {
        if slope == Slope::ZERO { Self::Fixed(base) } else { Self::Line((base, slope)) }
    }

    fn line(&self) -> Option<Line> {
        match *self {
            Self::Fixed(id) => Some((id, Slope::ZERO)),
            Self::Line(line) => Some(line),
            _ => None,
        }
    }

    /// As the least or the greatest of some lines.
    fn lines(&self, extreme: Binary) -> Option<Rc<[Line]>> {
        match self {
            Self::Envelope(own, lines) => (*own == extreme).then(|| lines.clone()),
            _ => Some([self.line()?].into()),
        }
    }

    fn pieces(&self, graph: &Graph) -> Option<Rc<[Piece]>> {
        match self {
            Self::Fixed(id) if graph.value(*id) == Some(0.0) => Some([].into()),
            Self::Fixed(id) => Some([Piece::flat(*id)].into()),
            Self::Pieces(pieces) => Some(pieces.clone()),
            _ => None,
        }
    }

    /// Its one piece, if that has no bounds.
    fn exponential(&self, graph: &Graph) -> Option<Piece> {
        if let [only] = self.pieces(graph)?[..] { only.is_everywhere().then_some(only) } else { None }
    }
}

/// The expectation of each output that has a closed form.
pub fn integrate(graph: &mut Graph, outputs: &[Id], variable: Variable) -> Vec<Option<Id>> {
    let needed = graph.needed_by(outputs.iter().copied());
    let (mut forms, most_nodes) =
        (vec![None; graph.len()], graph.len() + (MOST_GROWTH * needed.len()).min(MOST_NEW_NODES));
    let mut integrator = Integrator { algebra: Algebra::new(graph, MOST_WORK, most_nodes), variable };
    for id in needed {
        integrator.algebra.graph.date = integrator.algebra.graph.facts(id).date;
        forms[id.at()] = integrator.form(id, &forms);
    }
    let graph = &*integrator.algebra.graph;
    let functions: Vec<_> = outputs.iter().map(|id| forms[id.at()].as_ref()?.pieces(graph)).collect();
    let chances = integrator.chances(functions.iter().flatten().flat_map(|pieces| pieces.iter()));
    functions.into_iter().map(|pieces| integrator.expectation(&pieces?, &chances)).collect()
}

struct Integrator<'a> {
    algebra: Algebra<'a>,
    variable: Variable,
}

impl Integrator<'_> {
    fn form(&mut self, id: Id, forms: &[Option<Form>]) -> Option<Form> {
        let (node, of) = (self.algebra.graph.node(id), |id: Id| forms[id.at()].as_ref());
        let is_fixed = |id: Id| matches!(of(id), Some(Form::Fixed(_)));
        match (node, self.variable) {
            (Node::Input(Input::LogPrice(_), date), Variable::Direction(..)) => {
                Some(Form::Line((id, self.algebra.slopes.reach(date))))
            }
            (Node::Input(Input::Survival(of), date), Variable::Direction(_, sides)) => {
                let graph = &mut *self.algebra.graph;
                let [lower, upper] = [false, true].map(|is_upper| graph.input(Input::SafeShift { of, is_upper }, date));
                let on = Interval { lower: sides[0].then_some(lower), upper: sides[1].then_some(upper) };
                Some(Form::Pieces([Piece { on, ..Piece::flat(graph.constant(1.0)) }].into()))
            }
            (Node::Input(Input::LogPrice(_) | Input::LogObserved(_), _), Variable::Undrawn(_)) => {
                Some(Form::Line((id, Slope::ONE)))
            }
            (Node::Input(Input::Observed(_), _), Variable::Undrawn(_)) => {
                Some(Form::Pieces([Piece { growth: Slope::ONE, ..Piece::flat(id) }].into()))
            }
            (Node::Input(..), Variable::Direction(..) | Variable::Undrawn(_)) => None,
            (Node::Input(Input::Uniform(own), _), Variable::Uniform(monitor)) if own == monitor => {
                Some(Form::Line((self.algebra.graph.constant(0.0), Slope::ONE)))
            }
            _ if node.operands().all(is_fixed) => {
                let fixed = node.with_operands(|id| of(id).and_then(Form::line).map_or(id, |line| line.0));
                Some(Form::Fixed(if fixed == node { id } else { self.algebra.graph.simplified(fixed) }))
            }
            // A piece that is not finite would spoil the sum even where its interval is empty.
            _ if !node.operands().chain([id]).all(|id| self.algebra.graph.is_defined(id)) => None,
            (Node::Unary(operation, a), _) => self.unary(operation, of(a)?),
            (Node::Binary(operation, a, b), _) => self.binary(operation, of(a)?, of(b)?),
            (Node::Select(holds, a, b), _) => self.select(of(holds)?, of(a)?, of(b)?),
            _ => None,
        }
    }

    fn unary(&mut self, operation: Unary, a: &Form) -> Option<Form> {
        let graph = &mut *self.algebra.graph;
        let pieces = match (operation, a.line(), a.exponential(graph)) {
            (Unary::Exp, Some((base, growth)), _) => {
                vec![Piece { growth, ..Piece::flat(graph.unary(operation, base)) }]
            }
            (Unary::Ln, _, Some(piece)) => {
                return Some(Form::of_line((graph.unary(operation, piece.amount), piece.growth)));
            }
            (Unary::Abs, ..) => {
                let zero = Form::Fixed(graph.constant(0.0));
                let opposite = self.binary(Subtract, &zero, a)?;
                return self.binary(Max, a, &opposite);
            }
            _ => {
                let pieces = a.pieces(graph)?;
                self.algebra.stepwise(&[&pieces], |graph, values| graph.unary(operation, values[0]))?
            }
        };
        Some(Form::of(pieces, self.algebra.graph))
    }

    fn binary(&mut self, operation: Binary, a: &Form, b: &Form) -> Option<Form> {
        let (Some(first), Some(second)) = (a.pieces(self.algebra.graph), b.pieces(self.algebra.graph)) else {
            return self.of_lines(operation, a, b);
        };
        let [own, other] = [a, b].map(|form| form.exponential(self.algebra.graph));
        let pieces = match (operation, own, other) {
            (Add | Subtract, ..) => self.algebra.sum(operation, &first, &second),
            (Multiply, ..) => self.algebra.product(&first, &second),
            (Divide, _, Some(divisor)) => {
                let Algebra { graph, slopes, .. } = &mut self.algebra;
                let divided = |piece: &Piece| Piece {
                    amount: graph.binary(Divide, piece.amount, divisor.amount),
                    growth: slopes.plus(piece.growth, -1.0, divisor.growth),
                    on: piece.on,
                };
                Some(first.iter().map(divided).collect())
            }
            (Min | Max, Some(own), Some(other)) if own.growth == other.growth => {
                Some(vec![Piece { amount: self.algebra.graph.binary(operation, own.amount, other.amount), ..own }])
            }
            (Min | Max, ..) => self.above(Greater, &first, &second).and_then(|above| {
                if operation == Max {
                    self.algebra.select(&above, &first, &second)
                } else {
                    self.algebra.select(&above, &second, &first)
                }
            }),
            (Greater | AtLeast, ..) => self.above(operation, &first, &second),
            _ => None,
        };
        let apply = |graph: &mut Graph, values: &[Id]| graph.binary(operation, values[0], values[1]);
        let pieces = pieces.or_else(|| self.algebra.stepwise(&[&first, &second], apply))?;
        self.algebra.spend(pieces.len())?;
        Some(Form::of(pieces, self.algebra.graph))
    }

    /// An operation on log prices.
    fn of_lines(&mut self, operation: Binary, a: &Form, b: &Form) -> Option<Form> {
        if let (Some(a), Some(b)) = (a.line(), b.line()) {
            let Algebra { graph, slopes, .. } = &mut self.algebra;
            let slope = match (operation, graph.value(b.0).filter(|_| b.1 == Slope::ZERO)) {
                (Add, _) => Some(slopes.plus(a.1, 1.0, b.1)),
                (Subtract, _) => Some(slopes.plus(a.1, -1.0, b.1)),
                (Multiply, Some(factor)) => Some(slopes.plus(Slope::ZERO, factor, a.1)),
                (Divide, Some(divisor)) => Some(slopes.plus(Slope::ZERO, 1.0 / divisor, a.1)),
                (Min | Max, _) if a.1 == b.1 => Some(a.1),
                _ => None,
            };
            if let Some(slope) = slope {
                return Some(Form::of_line((graph.binary(operation, a.0, b.0), slope)));
            }
        }
        let pieces = match operation {
            Min | Max => {
                let lines = [a.lines(operation)?, b.lines(operation)?].concat();
                return self.algebra.spend(lines.len()).map(|()| Form::Envelope(operation, lines.into()));
            }
            Add | Subtract => {
                let (Form::Envelope(extreme, lines), &Form::Fixed(shift)) = (a, b) else { return None };
                self.algebra.spend(lines.len())?;
                let shifted =
                    lines.iter().map(|&(base, slope)| (self.algebra.graph.binary(operation, base, shift), slope));
                return Some(Form::Envelope(*extreme, shifted.collect()));
            }
            Greater | AtLeast => self.all_above(operation, a, b).or_else(|| {
                let fails = self.all_above(if operation == Greater { AtLeast } else { Greater }, b, a)?;
                self.algebra.not(&fails)
            })?,
            _ => return None,
        };
        Some(Form::of(pieces, self.algebra.graph))
    }

    /// The flag that the least of some lines is above the greatest of others.
    fn all_above(&mut self, operation: Binary, a: &Form, b: &Form) -> Option<Vec<Piece>> {
        let (a, b, mut all) = (a.lines(Min)?, b.lines(Max)?, self.algebra.one());
        for (&a, &b) in a.iter().flat_map(|a| b.iter().map(move |b| (a, b))) {
            let above = self.line_above(operation, a, b)?;
            all = self.algebra.product(&all, &[above])?;
        }
        Some(all)
    }

    fn line_above(&mut self, operation: Binary, a: Line, b: Line) -> Option<Piece> {
        let Algebra { graph, slopes, .. } = &mut self.algebra;
        if a.1 == b.1 {
            return Some(Piece::flat(graph.binary(operation, a.0, b.0)));
        }
        let difference = slopes.plus(a.1, -1.0, b.1);
        let rises = slopes.is_positive(difference)?;
        // Either way round, the threshold is the same node.
        let (steeper, other) = if rises { (a, b) } else { (b, a) };
        let slope = slopes.plus(steeper.1, -1.0, other.1);
        let (gap, slope) = (graph.binary(Subtract, other.0, steeper.0), slopes.node(slope, graph));
        let slope = if graph.is_positive(slope) { slope } else { graph.with_constant(Max, slope, TINY) };
        let threshold = graph.binary(Divide, gap, slope);
        let on = Interval { lower: rises.then_some(threshold), upper: (!rises).then_some(threshold) };
        Some(Piece { on, ..Piece::flat(graph.constant(1.0)) })
    }

    /// The flag that a is above b, if their difference is two exponentials of which one has a known sign.
    fn above(&mut self, operation: Binary, a: &[Piece], b: &[Piece]) -> Option<Vec<Piece>> {
        let difference = self.algebra.sum(Subtract, a, b).filter(|pieces| pieces.iter().all(Piece::is_everywhere))?;
        let graph = &mut *self.algebra.graph;
        let (first, second) = match difference[..] {
            [only] => return Some(vec![Piece::flat(graph.with_constant(operation, only.amount, 0.0))]),
            [first, second] => (first, second),
            _ => return None,
        };
        let is_negative = |piece: Piece| graph.facts(piece.amount).range[1] < 0.0;
        let leads = |(gain, loss): &(Piece, Piece)| graph.is_positive(gain.amount) || is_negative(*loss);
        let (gain, loss) = [(first, second), (second, first)].into_iter().find(leads)?;
        let zero = graph.constant(0.0);
        let lost = graph.binary(Subtract, zero, loss.amount);
        let [gained, lost] = [gain.amount, lost].map(|amount| {
            let positive = if graph.is_positive(amount) { amount } else { graph.with_constant(Max, amount, TINY) };
            graph.unary(Unary::Ln, positive)
        });
        Some(vec![self.line_above(operation, (gained, gain.growth), (lost, loss.growth))?])
    }

    fn select(&mut self, holds: &Form, a: &Form, b: &Form) -> Option<Form> {
        if let (&Form::Fixed(holds), &Form::Line(a), &Form::Line(b)) = (holds, a, b) {
            return (a.1 == b.1).then(|| Form::Line((self.algebra.graph.select(holds, a.0, b.0), a.1)));
        }
        let [flag, a, b] = [holds, a, b].map(|form| form.pieces(self.algebra.graph));
        let pieces = match *holds {
            Form::Fixed(holds) => self.algebra.merged(&a?, &b?, |graph, a, b| graph.select(holds, a, b)),
            _ => self.algebra.select(&flag?, &a?, &b?),
        };
        Some(Form::of(pieces?, self.algebra.graph))
    }

    /// A bound on x in standard deviations of a Gaussian x, whose law is tilted by exp(`tilt` × its normal).
    fn standardised(&mut self, bound: Id, tilt: Id) -> Option<Id> {
        let graph = &mut *self.algebra.graph;
        let scaled = match self.variable {
            Variable::Direction(date, _) => {
                let [normal, norm] = [Input::Normal, Input::Norm].map(|input| graph.input(input, date));
                let scaled = graph.binary(Multiply, bound, norm);
                graph.binary(Add, scaled, normal)
            }
            Variable::Undrawn(date) => {
                let deviation = graph.input(Input::Deviation(Series::Price(0)), date);
                graph.binary(Divide, bound, deviation)
            }
            Variable::Uniform(_) => return None,
        };
        Some(graph.binary(Subtract, scaled, tilt))
    }

    fn chance_below(&mut self, bound: Id, tilt: Id) -> Id {
        self.standardised(bound, tilt).map_or(bound, |standard| self.algebra.graph.unary(Unary::Cdf, standard))
    }

    /// The chance below each bound of the flat pieces. A bound is the least or greatest of some thresholds, and its
    /// chance the same of theirs, so the distribution function is taken of whichever are fewer.
    fn chances<'p>(&mut self, pieces: impl Iterator<Item = &'p Piece>) -> HashMap<Id, Id> {
        let flat = pieces.filter(|piece| piece.growth == Slope::ZERO);
        let bounds: BTreeSet<Id> = flat.flat_map(|piece| [piece.on.lower, piece.on.upper]).flatten().collect();
        let (mut parts, mut thresholds, mut open) = (BTreeSet::new(), 0, Vec::from_iter(bounds.iter().copied()));
        while let Some(id) = open.pop() {
            match self.algebra.graph.node(id) {
                _ if !parts.insert(id) => {}
                Node::Binary(Min | Max, a, b) => open.extend([a, b]),
                _ => thresholds += 1,
            }
        }
        let (is_by_threshold, mut chances) = (thresholds < bounds.len(), HashMap::new());
        self.algebra.graph.date = 0;
        let no_tilt = self.algebra.graph.constant(0.0);
        for id in if is_by_threshold { parts } else { bounds } {
            let chance = match self.algebra.graph.node(id) {
                Node::Binary(extreme @ (Min | Max), a, b) if is_by_threshold => {
                    self.algebra.graph.binary(extreme, chances[&a], chances[&b])
                }
                _ => self.chance_below(id, no_tilt),
            };
            chances.insert(id, chance);
        }
        chances
    }

    /// The tilt k of a piece that grows, and the logarithm of what its amount is multiplied by.
    ///
    /// With x = (Z′ − Z)/norm and k = growth/norm, the mean over a fresh Z′ is exp(k²/2 − kZ) times the tilted chance. An
    /// undrawn Gaussian has Z = 0, and its deviation for 1/norm.
    fn tilt(&mut self, growth: Slope) -> [Id; 2] {
        let Algebra { graph, slopes, .. } = &mut self.algebra;
        let slope = slopes.node(growth, graph);
        let [tilt, normal] = match self.variable {
            Variable::Direction(date, _) => {
                let [normal, norm] = [Input::Normal, Input::Norm].map(|input| graph.input(input, date));
                [graph.binary(Divide, slope, norm), normal]
            }
            Variable::Undrawn(date) => {
                let deviation = graph.input(Input::Deviation(Series::Price(0)), date);
                [graph.binary(Multiply, slope, deviation), graph.constant(0.0)]
            }
            Variable::Uniform(_) => [slope, slope],
        };
        let half = graph.with_constant(Multiply, tilt, 0.5);
        let gap = graph.binary(Subtract, half, normal);
        [tilt, graph.binary(Multiply, tilt, gap)]
    }

    fn expectation(&mut self, pieces: &[Piece], chances: &HashMap<Id, Id>) -> Option<Id> {
        let [zero, one] = [0.0, 1.0].map(|value| self.algebra.graph.constant(value));
        let mut by_amount: Vec<(Id, Id)> = Vec::new();
        for &Piece { mut amount, growth, on } in pieces {
            let [tilt, exponent] = if growth == Slope::ZERO { [zero; 2] } else { self.tilt(growth) };
            let factor = self.algebra.graph.unary(Unary::Exp, exponent);
            amount = self.algebra.graph.binary(Multiply, amount, factor);
            // 1 − Φ(z) loses the digits of a far tail, and Φ(−z) costs nothing more where no other piece shares it.
            let is_own = growth != Slope::ZERO || matches!(self.variable, Variable::Undrawn(_));
            let chance = match on {
                Interval { lower: Some(bound), upper: None } if is_own => {
                    let standard = self.standardised(bound, tilt)?;
                    let opposite = self.algebra.graph.binary(Subtract, zero, standard);
                    self.algebra.graph.unary(Unary::Cdf, opposite)
                }
                Interval { lower, upper } => {
                    let mut below = |bound: Id| {
                        if growth == Slope::ZERO { chances[&bound] } else { self.chance_below(bound, tilt) }
                    };
                    let (lower, upper) = (lower.map_or(zero, &mut below), upper.map_or(one, &mut below));
                    self.algebra.graph.binary(Excess, upper, lower)
                }
            };
            match by_amount.last_mut() {
                Some((same, total)) if *same == amount => *total = self.algebra.graph.binary(Add, *total, chance),
                _ => by_amount.push((amount, chance)),
            }
            self.algebra.spend(1)?;
        }
        let graph = &mut *self.algebra.graph;
        Some(by_amount.into_iter().fold(zero, |sum, (amount, chance)| {
            let value = graph.binary(Multiply, amount, chance);
            graph.binary(Add, sum, value)
        }))
    }
}
