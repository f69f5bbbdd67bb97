//! A script with `exercise` or `redeem`. Its program runs as if neither were ever used, and each payment and offer is
//! read off it in the order in which the script came to them.

use std::sync::Arc;

use super::evaluator::Evaluator;
use super::graph::{Graph, Id};
use super::program::Program;
use super::unroll::{Entry, Offer, Payment};
use crate::market::time::SAME_TIME;
use crate::models::motion::Stride;
use crate::models::paths::Paths;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, vectorised};
use crate::numerics::real::Real;
use crate::observers::Observers;
use crate::products::contract::{Payoff, Terms};
use crate::products::exercise::{Amounts, Exercisable, Flow};

/// A constant needs no register, and so can be read before the program has run.
#[derive(Clone, Copy, Debug)]
enum Source {
    Constant(f64),
    Output(usize),
}

#[derive(Debug)]
struct Reading {
    flow: Flow,
    /// How many of the program's dates run before it.
    after: usize,
    /// In the order of [`Amounts`].
    sources: Vec<Source>,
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
    /// `read` are the places of the dates that the program has, and `payments` those of the timeline.
    pub fn new(graph: &Graph, entries: &[Entry], read: &[u32], payments: &[Payment]) -> Self {
        let mut outputs = Vec::new();
        let mut reading = |entry: &Entry| {
            let after = read.partition_point(|&date| (date as usize) < entry.dates);
            let place = payments.partition_point(|payment| payment.time <= entry.payment.time + SAME_TIME) - 1;
            let mut source = |id: Id| match graph.value(id) {
                Some(constant) => Source::Constant(constant),
                None => {
                    outputs.push((id, after.saturating_sub(1)));
                    Source::Output(outputs.len() - 1)
                }
            };
            let flow = if entry.offer.is_some() { Flow::Offer(place) } else { Flow::Payment(place) };
            Reading { flow, after, sources: entry.nodes().into_iter().map(&mut source).collect() }
        };
        let readings = entries.iter().map(&mut reading).collect();
        Self { program: Program::read_on_the_way(graph, &outputs, read).into(), readings }
    }

    pub fn exercisable<'a, R: Real>(&'a self, terms: &Terms<'a>) -> Box<dyn Exercisable<R> + 'a> {
        let evaluator = Evaluator::new(self.program.clone(), None, terms);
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
        let reading = self.readings.get(self.next).filter(|reading| reading.after <= self.evaluator.dates_run())?;
        self.next += 1;
        vectorised! {
            for (row, source) in [amount, flag, alive].into_iter().chain(variables).zip(&reading.sources) {
                match *source {
                    Source::Constant(value) => *row = Row::splat(R::of(value)),
                    Source::Output(at) => *row = *self.evaluator.output(at),
                }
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
