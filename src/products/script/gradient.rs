//! A script's payments, with the derivatives of their value by what it reads of the path.

use std::sync::Arc;

use super::evaluator::Evaluator;
use super::graph::{Graph, Id, Input, Node};
use super::operations::Binary;
use super::program::Program;
use super::reverse;
use crate::models::paths::Series;
use crate::numerics::lanes::Row;
use crate::numerics::real::Real;

/// What a derivative is by. The last two are the reach and ∫ g dB of the
/// [`Direction`](crate::observers::direction::Direction).
#[derive(Clone, Copy, Debug)]
pub enum Observable {
    LogPrice(usize),
    Reach,
    Projection,
}

/// A program whose outputs are the payments, and then a derivative for each of `observables`, with its time.
#[derive(Debug)]
pub struct GradientProgram {
    pub(super) program: Arc<Program>,
    observables: Vec<(Observable, f64)>,
}

impl GradientProgram {
    /// `payments` have their weights in the value. `read` are the places among `dates` of those that are read.
    pub(super) fn new(mut graph: Graph, payments: &[(Id, f64)], dates: &[f64], read: &[u32]) -> Self {
        graph.date = read.last().copied().unwrap_or(0);
        let (mut outputs, mut observables) = (Vec::from_iter(payments.iter().map(|payment| payment.0)), Vec::new());
        for (input, date, slope) in reverse::gradient(&mut graph, payments) {
            let (observable, slope) = match input {
                Input::LogPrice(Series::Price(asset)) => (Observable::LogPrice(asset), slope),
                Input::Reach => (Observable::Reach, slope),
                Input::Normal => {
                    let norm = graph.insert(Node::Input(Input::Norm, date));
                    (Observable::Projection, graph.binary(Binary::Divide, slope, norm))
                }
                Input::Norm => continue,
                _ => unreachable!("{input:?} is read only by controls and continuous monitors"),
            };
            outputs.push(slope);
            observables.push((observable, dates[date as usize]));
        }
        Self { program: Program::new(&graph, &outputs, read).into(), observables }
    }
}

pub struct Gradient<'a, R: Real> {
    pub evaluator: Evaluator<'a, R>,
    pub(super) program: Arc<GradientProgram>,
}

impl<R: Real> Gradient<'_, R> {
    pub fn observables(&self) -> &[(Observable, f64)] {
        &self.program.observables
    }

    /// By the observable at this place, once the evaluator has settled.
    #[inline(always)]
    pub fn derivative(&self, at: usize) -> &Row<R> {
        self.evaluator.output(self.program.program.outputs.len() - self.program.observables.len() + at)
    }
}
