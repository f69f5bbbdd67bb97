//! Replacing the touch of a barrier by its chance given the grid's prices, which takes the jump out of a payoff.
//!
//! A touch is written as a uniform variable above the chance of survival, and this integrates that variable.

use super::integrate::{Variable, integrate};
use crate::contracts::lowered::{Lowered, Payment};
use crate::graph::input::{Input, Observation, Statistic, Watch};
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
    for touch in touches {
        let means = integrate(graph, &outputs(payments), Variable::Uniform(touch));
        for (payment, means) in payments.iter_mut().zip(means.chunks(2)) {
            let [Some(amount), Some(stops)] = *means else { return false };
            (payment.amount, payment.stops) = (amount, stops);
        }
    }
    true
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
