//! Replacing the touch of a barrier by its chance given the grid's prices, which takes the jump out of a payoff.
//!
//! A touch is written as a uniform variable above the chance of survival, and this integrates that variable.

use super::integrate::{Variable, integrate};
use crate::contracts::lowered::{Lowered, Payment};
use crate::graph::input::{Input, Observation, Statistic, Watch};
use crate::graph::operations::Binary::Add;
use crate::graph::{Graph, Id, Node};
use crate::market::time::SAME_TIME;
use crate::models::process::Process;

/// Whether every touch could be integrated. If not, the contract is left half done, and has to sample its touches.
pub fn integrate_touches(contract: &mut Lowered, process: &Process) -> bool {
    let Lowered { graph, payments, observations, .. } = contract;
    let outputs = |payments: &[Payment]| {
        Vec::from_iter(payments.iter().flat_map(|&Payment { amount, stops, .. }| [amount, stops]))
    };
    if !observations.iter().any(|each| matches!(each.statistic, Statistic::Survival(_))) {
        return true;
    }
    let needed = graph.needed_by(outputs(payments));
    let touches = Vec::from_iter(
        graph.inputs(&needed).filter_map(|(input, _)| if let Input::Uniform(at) = input { Some(at) } else { None }),
    );
    if !touches.iter().all(|&at| has_chance(&observations[at], observations, process)) {
        return false;
    }
    // A sum's mean is that of its terms. Taken whole, all of it that follows a touch would be written again for each.
    let sums = Vec::from_iter(outputs(payments).into_iter().map(|sum| terms(graph, sum)));
    let mut means = sums.concat();
    for touch in touches {
        let Some(given) = integrate(graph, &means, Variable::Uniform(touch)).into_iter().collect() else {
            return false;
        };
        means = given;
    }
    let mut means = means.into_iter();
    graph.date = 0;
    for (output, terms) in payments.iter_mut().flat_map(|own| [&mut own.amount, &mut own.stops]).zip(sums) {
        *output =
            means.by_ref().take(terms.len()).reduce(|sum, mean| graph.binary(Add, sum, mean)).expect("it has a term");
    }
    true
}

/// The terms that were added up to a node, one after another.
fn terms(graph: &Graph, mut sum: Id) -> Vec<Id> {
    let mut terms = Vec::new();
    while let Node::Binary(Add, a, b) = graph.node(sum) {
        // Operands may have been put in order, and the sum so far is then either.
        let [before, term] = if matches!(graph.node(a), Node::Binary(Add, ..)) { [a, b] } else { [b, a] };
        terms.push(term);
        sum = before;
    }
    terms.push(sum);
    terms
}

/// A touch has to be independent of every other touch and extreme given the grid's prices, which it is if their windows
/// have no time in common. The worst and the best have a chance for one barrier, where the assets have a common factor.
fn has_chance(touch: &Observation, all: &[Observation], process: &Process) -> bool {
    let overlaps = |other: &&Observation| match (&touch.watch, &other.watch) {
        (Watch::Between(a), Watch::Between(b)) => !other.is_average() && a[1].min(b[1]) > a[0].max(b[0]) + SAME_TIME,
        _ => false,
    };
    let has_one_barrier = matches!(touch.statistic, Statistic::Survival(corridor) if corridor.barriers().count() == 1);
    all.iter().filter(overlaps).count() <= 1
        && (touch.of.asset().is_some() || has_one_barrier && process.common_weights().is_some())
}
