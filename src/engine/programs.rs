//! One trade's graph after its passes, and the program for each way that a level may run it.

use std::sync::{Arc, OnceLock};

use super::evaluator::Evaluator;
use super::gradient::{Gradient, GradientProgram};
use super::passes::controls::Controls;
use super::passes::forms::{Forms, Outputs};
use super::passes::{deltas, ramps};
use super::payoff::{Further, Terms};
use super::rights::Offers;
use super::smoothing::Smoothing;
use crate::contracts::lowered::Settled;
use crate::graph::program::Program;
use crate::graph::{Graph, Id, reverse};
use crate::invalid::Warning;
use crate::memo::Memo;
use crate::models::motion::Space;
use crate::numerics::real::Real;

/// What tells one of a trade's programs from another.
type Mode = (Smoothing, Space, usize, Further);

#[derive(Debug)]
pub struct Programs {
    pub(super) graph: Graph,
    /// The time of each of the graph's dates, and the places of those that it reads.
    pub(super) dates: Vec<f64>,
    pub(super) read: Vec<u32>,
    pub(super) forms: Forms,
    /// Each comparison that may be ramped, and the standard deviation of the difference between its sides.
    pub(super) ramps: Vec<(Id, f64)>,
    /// For each of those, its time and how many standard deviations apart its sides are.
    pub levels: Vec<[f64; 2]>,
    pub offers: Option<Offers>,
    pub(super) settled: Settled,
    pub controls: Controls,
    /// The payments with which it may stop, unless it has no payment to come.
    pub stops: Option<Vec<usize>>,
    /// Whether it can write [`Further::Deltas`].
    pub has_deltas: bool,
    /// Whether it holds today's spot as a constant, which its gradient cannot see.
    pub reads_spot: bool,
    pub warnings: Vec<Warning>,
    pub(super) known: Known,
}

/// What has been worked out so far.
#[derive(Debug, Default)]
pub(super) struct Known {
    programs: Memo<Mode, Arc<Program>>,
    gradients: Memo<Mode, Arc<GradientProgram>>,
    /// Whether the payments are continuous once they are ramped.
    is_continuous: OnceLock<bool>,
}

impl Programs {
    pub fn nodes(&self) -> usize {
        self.graph.len()
    }

    pub fn nanos(&self, smoothing: Smoothing) -> f64 {
        self.forms.outputs(smoothing, Space::Log).nanos
    }

    /// Whether the payment at this place is the same on every path.
    pub fn is_certain(&self, payment: usize) -> bool {
        self.offers.is_none() && self.graph.value(self.forms.plain.payments[payment]).is_some()
    }

    /// Whether its payments have a gradient, once a direction is integrated or else once they are ramped.
    pub fn is_continuous(&self, integrates: bool) -> bool {
        let once_ramped = || {
            let (graph, payments) =
                self.ramped(&self.forms.plain.payments, Smoothing::Ramps { width: 1.0, is_rounded: true });
            reverse::is_continuous(&graph, &payments)
        };
        match &self.forms.directed {
            Some((outputs, _)) if integrates => reverse::is_continuous(&self.graph, &outputs.payments),
            _ => !integrates && *self.known.is_continuous.get_or_init(once_ramped),
        }
    }

    pub(super) fn evaluator<'a, R: Real>(&self, terms: &Terms<'a>) -> Evaluator<'a, R> {
        let Outputs { payments, controls, stops, gaussian, .. } = self.forms.outputs(terms.smoothing, terms.space);
        let harmonics = self.controls.harmonics.filter(|_| terms.controls > controls.len());
        let program = remembered(&self.known.programs, terms, || {
            let mut outputs = Vec::from_iter(payments.iter().chain(controls.iter().take(terms.controls)).copied());
            outputs.extend(stops.iter().filter(|_| terms.further == Further::Stops));
            outputs.extend(
                gaussian.iter().flatten().filter(|_| terms.further == Further::Gaussian || harmonics.is_some()),
            );
            if terms.further != Further::Deltas && !matches!(terms.smoothing, Smoothing::Ramps { .. }) {
                return Program::new(&self.graph, &outputs, &self.read);
            }
            let (mut graph, mut outputs) = self.ramped(&outputs, terms.smoothing);
            if terms.further == Further::Deltas {
                outputs.extend(deltas::nodes(&mut graph, payments, &terms.timeline.payments, terms.process));
            }
            Program::new(&graph, &outputs, &self.read)
        });
        let mut evaluator = Evaluator::new(program, terms);
        evaluator.harmonics = harmonics.map(|harmonics| (payments.len() + controls.len(), harmonics));
        evaluator
    }

    /// Its payments, and the derivatives of `quantity` times the payments' value. `quantity` is the same in
    /// every call.
    pub fn gradient<'a, R: Real>(&self, terms: &Terms<'a>, quantity: f64) -> Gradient<'a, R> {
        let program = remembered(&self.known.gradients, terms, || {
            let (graph, payments) =
                self.ramped(&self.forms.outputs(terms.smoothing, terms.space).payments, terms.smoothing);
            let weights = terms.timeline.payments.iter().map(|&time| quantity * terms.process.discount(time));
            GradientProgram::new(graph, &Vec::from_iter(payments.into_iter().zip(weights)), &self.dates, &self.read)
        });
        Gradient { evaluator: Evaluator::new(program.program.clone(), terms), program }
    }

    /// A copy of the graph, with these outputs under ramps if the smoothing has any.
    fn ramped(&self, outputs: &[Id], smoothing: Smoothing) -> (Graph, Vec<Id>) {
        let mut graph = self.graph.clone();
        let Smoothing::Ramps { width, is_rounded } = smoothing else { return (graph, outputs.into()) };
        let widths = Vec::from_iter(self.ramps.iter().map(|&(id, deviation)| (id, width * deviation)));
        let outputs = ramps::ramped(&mut graph, outputs, &widths, is_rounded.then_some(self.read.len()));
        (graph, outputs)
    }
}

fn remembered<T>(known: &Memo<Mode, Arc<T>>, terms: &Terms, make: impl FnOnce() -> T) -> Arc<T> {
    known.get_or_make((terms.smoothing, terms.space, terms.controls, terms.further), || make().into())
}
