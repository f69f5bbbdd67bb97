//! A contract's payments, with the derivatives of their value by what it reads of the path.

use std::sync::Arc;

use super::evaluator::Evaluator;
use crate::graph::input::Input;
use crate::graph::operations::Binary;
use crate::graph::program::Program;
use crate::graph::{Graph, Id, reverse};
use crate::numerics::lanes::Row;
use crate::numerics::real::Real;

/// A program whose outputs are the payments, and then a derivative for each of `observables`, with its time. That for
/// [`Input::Normal`] is by ∫ g dB, before it is divided by the norm.
#[derive(Debug)]
pub struct GradientProgram {
    pub(super) program: Arc<Program>,
    observables: Vec<(Input, f64)>,
}

impl GradientProgram {
    /// `payments` have their weights in the value. `read` are the places among `dates` of those that are read.
    pub(super) fn new(mut graph: Graph, payments: &[(Id, f64)], dates: &[f64], read: &[u32]) -> Self {
        graph.date = read.last().copied().unwrap_or(0);
        let (mut outputs, mut observables) = (Vec::from_iter(payments.iter().map(|payment| payment.0)), Vec::new());
        for (input, date, slope) in reverse::gradient(&mut graph, payments) {
            let norm = graph.input(Input::Norm, date);
            outputs.push(if input == Input::Normal { graph.binary(Binary::Divide, slope, norm) } else { slope });
            observables.push((input, dates[date as usize]));
        }
        Self { program: Program::new(&graph, &outputs, read).into(), observables }
    }
}

pub struct Gradient<'a, R: Real> {
    pub evaluator: Evaluator<'a, R>,
    pub(super) program: Arc<GradientProgram>,
}

impl<R: Real> Gradient<'_, R> {
    pub fn observables(&self) -> &[(Input, f64)] {
        &self.program.observables
    }

    /// By the observable at this place, once the evaluator has settled.
    #[inline(always)]
    pub fn derivative(&self, at: usize) -> &Row<R> {
        self.evaluator.machine.output(self.program.program.outputs.len() - self.program.observables.len() + at)
    }
}
