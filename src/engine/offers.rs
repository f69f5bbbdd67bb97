//! A contract whose offers are listed. Its program runs as if none were ever taken, and each payment and offer is
//! read off it in the order in which the contract came to them.

use std::sync::Arc;

use super::evaluator::Evaluator;
use super::exercise::{Amounts, Exercisable, Flow};
use super::observers::Observers;
use super::payoff::{Payoff, Terms};
use crate::contracts::lowered::{Entry, Lowered, Offer};
use crate::graph::machine::Machine;
use crate::graph::program::Program;
use crate::graph::{Graph, Id};
use crate::market::time::SAME_TIME;
use crate::models::motion::Stride;
use crate::models::paths::Paths;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, set_lanes, vectorised};
use crate::numerics::real::Real;

/// A constant needs no register, and so can be read before the program has run.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    Constant(f64),
    Output(usize),
}

impl Source {
    /// A node that is no constant joins a program's `outputs`, to be read after the date at this place.
    pub fn of(graph: &Graph, id: Id, date: usize, outputs: &mut Vec<(Id, usize)>) -> Self {
        graph.value(id).map(Self::Constant).unwrap_or_else(|| {
            outputs.push((id, date));
            Self::Output(outputs.len() - 1)
        })
    }

    #[inline(always)]
    pub fn read<R: Real>(self, machine: &Machine<R>, row: &mut Row<R>) {
        match self {
            Self::Constant(value) => *row = Row::splat(R::of(value)),
            Self::Output(at) => *row = *machine.output(at),
        }
    }
}

#[derive(Debug)]
struct Reading {
    flow: Flow,
    /// How many of the program's dates run before it.
    after: usize,
    /// In the order of [`Amounts`].
    sources: Vec<Source>,
    /// Whether it is a holder's offer after which nothing can be lost, and so is closed where it is worth nothing.
    needs_worth: bool,
}

#[derive(Debug)]
pub struct Schedule {
    program: Arc<Program>,
    readings: Vec<Reading>,
}

impl Entry {
    /// In the order of [`Amounts`].
    pub fn nodes(&self) -> Vec<Id> {
        match &self.offer {
            None => vec![self.payment.amount, self.payment.stops],
            Some(Offer { is_open, alive, variables }) => {
                [&[self.payment.amount, *is_open, *alive], &variables[..]].concat()
            }
        }
    }
}

impl Schedule {
    /// `read` are the places of the dates that the program has.
    pub fn new(contract: &Lowered, read: &[u32]) -> Self {
        let Lowered { graph, entries, payments, .. } = contract;
        let (first_riskless, mut outputs) = (contract.first_riskless_entry(), Vec::new());
        let mut reading = |(at, entry): (usize, &Entry)| {
            let after = read.partition_point(|&date| (date as usize) < entry.dates);
            let place = payments.partition_point(|payment| payment.time <= entry.payment.time + SAME_TIME) - 1;
            let mut source = |id: Id| Source::of(graph, id, after.saturating_sub(1), &mut outputs);
            let flow = if entry.offer.is_some() { Flow::Offer(place) } else { Flow::Payment(place) };
            let needs_worth = entry.offer.is_some() && at >= first_riskless;
            Reading { flow, after, sources: entry.nodes().into_iter().map(&mut source).collect(), needs_worth }
        };
        let readings = entries.iter().enumerate().map(&mut reading).collect();
        Self { program: Program::read_on_the_way(graph, &outputs, read).into(), readings }
    }

    pub fn exercisable<'a, R: Real>(&'a self, terms: &Terms<'a>) -> Box<dyn Exercisable<R> + 'a> {
        let evaluator = Evaluator::new(self.program.clone(), terms);
        Box::new(Reader { readings: &self.readings, next: 0, evaluator })
    }
}

struct Reader<'a, R: Real> {
    readings: &'a [Reading],
    next: usize,
    evaluator: Evaluator<'a, R>,
}

impl<R: Real> Exercisable<R> for Reader<'_, R> {
    fn start(&mut self, paths: &Paths<R>) {
        self.next = 0;
        self.evaluator.start(paths);
    }

    fn advance(&mut self, paths: &Paths<R>, observers: &mut Observers<R>, stride: &Stride<R>, normal: &Row<R>) {
        self.evaluator.advance(paths, observers, stride, normal);
    }

    fn next(&mut self, _: &Paths<R>, Amounts { amount, flag, alive, variables }: &mut Amounts<R>) -> Option<Flow> {
        let reading = self.readings.get(self.next).filter(|reading| reading.after <= self.evaluator.next_date)?;
        self.next += 1;
        vectorised! {
            for (row, source) in [&mut *amount, &mut *flag, alive].into_iter().chain(variables).zip(&reading.sources) {
                source.read(&self.evaluator.machine, row);
            }
            if reading.needs_worth {
                set_lanes!(flag, i => flag[i] * amount[i].indicator());
            }
        }
        Some(reading.flow)
    }

    fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.count(&mut self.next);
        self.evaluator.transfer(saved);
    }

    fn fault(&self) -> Option<String> {
        self.evaluator.fault()
    }
}
