//! Each asset's delta as the derivative of the graph, where a difference would take two scenarios for each asset.
//!
//! The payoff has to be continuous, and to read the paths on one date.

use super::Draft;
use crate::graph::input::{Input, Series};
use crate::graph::operations::Binary;
use crate::graph::{Graph, Id, reverse};
use crate::models::process::Process;

/// A derivative by a log price is one by the log spot if no spot moves anything else.
pub fn applies(Draft { contract, process, needed, read, horizon, .. }: &Draft) -> bool {
    let is_terminal = read.len() == 1 && contract.observations.is_empty() && contract.rights.is_none();
    let is_continuous = reverse::is_continuous(&contract.graph, needed);
    is_terminal && is_continuous && process.assets.len() > 1 && process.scales_with_spots(*horizon)
}

/// For payments at these times, in the money of the first.
pub fn nodes(graph: &mut Graph, payments: &[Id], times: &[f64], process: &Process) -> Vec<Id> {
    let weights = times.iter().map(|&time| process.discount(time) / process.discount(times[0]));
    let mut deltas = vec![graph.constant(0.0); process.assets.len()];
    for (input, _, slope) in reverse::gradient(graph, &Vec::from_iter(payments.iter().copied().zip(weights))) {
        if let Input::LogPrice(Series::Price(asset)) = input {
            deltas[asset] = graph.with_constant(Binary::Divide, slope, process.assets[asset].spot);
        }
    }
    deltas
}
