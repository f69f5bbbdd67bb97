//! Piecewise functions of one variable x, whose coefficients are nodes.

use super::slopes::{Slope, Slopes};
use crate::graph::operations::Binary::{self, *};
use crate::graph::{Graph, Id};

/// Beyond a missing end it goes on for ever.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interval {
    pub lower: Option<Id>,
    pub upper: Option<Id>,
}

/// `amount` × exp(`growth` × x) on an interval, and 0 outside it. A function is a sum of these.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub amount: Id,
    pub growth: Slope,
    pub on: Interval,
}

impl Piece {
    pub fn flat(amount: Id) -> Self {
        Self { amount, growth: Slope::ZERO, on: Interval::default() }
    }

    pub fn is_everywhere(&self) -> bool {
        self.on == Interval::default()
    }
}

pub struct Algebra<'a> {
    pub graph: &'a mut Graph,
    pub slopes: Slopes,
    /// The pieces that have been compared or made, and the most that may be.
    work: usize,
    most_work: usize,
    most_nodes: usize,
}

impl<'a> Algebra<'a> {
    pub fn new(graph: &'a mut Graph, most_work: usize, most_nodes: usize) -> Self {
        Self { graph, slopes: Slopes::new(), work: 0, most_work, most_nodes }
    }

    /// `None` once the work or the graph has grown past its bound. So it is for each method below.
    pub fn spend(&mut self, work: usize) -> Option<()> {
        self.work += work;
        (self.work + self.slopes.work <= self.most_work && self.graph.len() <= self.most_nodes).then_some(())
    }

    pub fn one(&mut self) -> Vec<Piece> {
        vec![Piece::flat(self.graph.constant(1.0))]
    }

    /// Combines the amounts of like pieces, with 0 for one that is missing.
    pub fn merged(
        &mut self,
        a: &[Piece],
        b: &[Piece],
        combine: impl Fn(&mut Graph, Id, Id) -> Id,
    ) -> Option<Vec<Piece>> {
        self.spend((a.len() + 1) * (b.len() + 1))?;
        let zero = self.graph.constant(0.0);
        let mut pairs: Vec<(Piece, Id)> = a.iter().map(|&piece| (piece, zero)).collect();
        for piece in b {
            match pairs[..a.len()].iter_mut().find(|(ours, _)| (ours.growth, ours.on) == (piece.growth, piece.on)) {
                Some((_, amount)) => *amount = piece.amount,
                None => pairs.push((Piece { amount: zero, ..*piece }, piece.amount)),
            }
        }
        let combined =
            |(piece, other): (Piece, Id)| Piece { amount: combine(self.graph, piece.amount, other), ..piece };
        Some(pairs.into_iter().map(combined).filter(|piece| piece.amount != zero).collect())
    }

    /// a + b or a − b.
    pub fn sum(&mut self, operation: Binary, a: &[Piece], b: &[Piece]) -> Option<Vec<Piece>> {
        if let (Subtract, [whole], [part]) = (operation, a, b)
            && whole.is_everywhere()
            && (whole.amount, whole.growth) == (part.amount, part.growth)
            && part.on.lower.is_some() != part.on.upper.is_some()
        {
            return Some(vec![Piece { on: Interval { lower: part.on.upper, upper: part.on.lower }, ..*part }]);
        }
        let zero = self.graph.constant(0.0);
        self.merged(a, b, |graph, a, b| if b == zero { a } else { graph.binary(operation, a, b) })
    }

    pub fn not(&mut self, flag: &[Piece]) -> Option<Vec<Piece>> {
        let one = self.one();
        self.sum(Subtract, &one, flag)
    }

    pub fn product(&mut self, a: &[Piece], b: &[Piece]) -> Option<Vec<Piece>> {
        self.spend((a.len() * b.len()).saturating_pow(2))?;
        let mut pieces: Vec<Piece> = Vec::new();
        for (a, b) in a.iter().flat_map(|a| b.iter().map(move |b| (a, b))) {
            let mut tighter =
                |operation, a: Option<Id>, b: Option<Id>| b.map(|b| self.graph.fold(operation, a, b)).or(a);
            let on =
                Interval { lower: tighter(Max, a.on.lower, b.on.lower), upper: tighter(Min, a.on.upper, b.on.upper) };
            let (amount, growth) =
                (self.graph.binary(Multiply, a.amount, b.amount), self.slopes.plus(a.growth, 1.0, b.growth));
            match pieces.iter_mut().find(|piece| (piece.growth, piece.on) == (growth, on)) {
                _ if on.lower.is_some() && on.lower == on.upper => {}
                Some(piece) => piece.amount = self.graph.binary(Add, piece.amount, amount),
                None => pieces.push(Piece { amount, growth, on }),
            }
        }
        Some(pieces)
    }

    /// a where the flag holds and b elsewhere, written in whichever way has fewer pieces.
    pub fn select(&mut self, holds: &[Piece], a: &[Piece], b: &[Piece]) -> Option<Vec<Piece>> {
        let (fails, gain) = (self.not(holds)?, self.sum(Subtract, a, b)?);
        if b.len() + holds.len() * gain.len() < holds.len() * a.len() + fails.len() * b.len() {
            let gain = self.product(holds, &gain)?;
            self.sum(Add, b, &gain)
        } else {
            let (a, b) = (self.product(holds, a)?, self.product(&fails, b)?);
            self.sum(Add, &a, &b)
        }
    }

    /// Any operation on functions that are flat but for one step at the same place, or `None` for other functions.
    pub fn stepwise(
        &mut self,
        operands: &[&[Piece]],
        operation: impl Fn(&mut Graph, &[Id]) -> Id,
    ) -> Option<Vec<Piece>> {
        let pieces = || operands.iter().flat_map(|pieces| pieces.iter());
        let on = pieces().find(|piece| !piece.is_everywhere())?.on;
        if !pieces().all(|piece| piece.growth == Slope::ZERO && (piece.is_everywhere() || piece.on == on)) {
            return None;
        }
        let [inside, outside] = [true, false].map(|is_inside| {
            let value = |pieces: &&[Piece]| {
                let (zero, counted) =
                    (self.graph.constant(0.0), pieces.iter().filter(|piece| is_inside || piece.is_everywhere()));
                counted.fold(zero, |sum, piece| self.graph.binary(Add, sum, piece.amount))
            };
            let values: Vec<Id> = operands.iter().map(value).collect();
            [Piece::flat(operation(self.graph, &values))]
        });
        let holds = [Piece { on, ..self.one()[0] }];
        self.select(&holds, &inside, &outside)
    }
}
