//! The control variates of a script, found from the options inside it.
//!
//! If it takes the maximum or minimum of a constant and a weighted sum of prices, that sum is a control. If the sum is
//! the plain mean of one asset over some dates, so are a put on their geometric mean, and that mean.

use std::collections::BTreeMap;

use super::graph::{Graph, Id, Input, Node};
use super::operations::Binary::*;
use super::operations::Unary;
use crate::analytic;
use crate::models::paths::Series;
use crate::models::process::Process;
use crate::products::OptionKind::Put;

/// Only this many options are examined, from the last, since each takes a pass over the graph.
const CANDIDATES: usize = 3;

/// The weight of each (date, asset) in a sum of prices.
type Weights = BTreeMap<(u32, usize), f64>;

/// All are of prices without cash dividends.
#[derive(Clone, Debug, Default)]
pub struct Controls {
    pub weights: Weights,
    /// The put's strike.
    strike: Option<f64>,
}

impl Controls {
    /// `read` are the dates whose prices the nodes read. Without an option, a payoff that has no bound is controlled by
    /// the last of those prices.
    pub fn find(
        graph: &Graph,
        needed: &[Id],
        read: &[u32],
        dates: &[f64],
        process: &Process,
        is_unbounded: bool,
    ) -> Self {
        let options = needed.iter().rev().filter_map(|&id| match graph.node(id) {
            Node::Binary(Min | Max, a, b) if graph.value(b).is_some() || graph.facts(a).date == graph.facts(b).date => {
                Some([a, b])
            }
            _ => None,
        });
        let Some((weights, constant)) = options.take(CANDIDATES).find_map(|sides| difference(graph, sides)) else {
            let last = read.last().filter(|_| is_unbounded).into_iter();
            let finals = last.flat_map(|&date| {
                process.assets.iter().enumerate().map(move |(at, asset)| ((date, at), 1.0 / asset.spot))
            });
            return Self { weights: finals.collect(), strike: None };
        };
        let mean_of_one = weights.iter().next().filter(|((_, asset), weight)| {
            weights.iter().all(|((_, other), its)| other == asset && (*its / **weight - 1.0).abs() < 1e-9)
        });
        // With one date in all, the put would be the answer.
        let strike = mean_of_one.filter(|_| read.len() > 1).map(|(&(first, asset), weight)| {
            let last = weights.keys().next_back().map_or(first, |key| key.0);
            let shares = [first, last].map(|date| process.assets[asset].share_after_dividends(dates[date as usize]));
            -constant / (weight * weights.len() as f64 * 0.5 * (shares[0] + shares[1]))
        });
        let scale = weights.values().map(|weight| weight.abs()).sum::<f64>();
        let weights = weights.into_iter().map(|(key, weight)| (key, weight / scale)).collect();
        Self { weights, strike: strike.filter(|&strike| strike > 0.0 && strike.is_finite()) }
    }

    pub fn nodes(&self, graph: &mut Graph, process: &Process) -> Vec<Id> {
        graph.date = 0;
        let (mut sum, mut log_sum) = (None, None);
        for (&(date, asset), &weight) in &self.weights {
            let series = if process.assets[asset].dividends.is_empty() {
                Series::Price(asset)
            } else {
                Series::WithoutDividends(asset)
            };
            let level = graph.insert(Node::Input(Input::LogPrice(series), date));
            let (price, weight) = (graph.unary(Unary::Exp, level), graph.constant(weight));
            // As it stands, the product shares its exponential with the payoff.
            let term = graph.insert(Node::Binary(Multiply, price, weight));
            (sum, log_sum) = (Some(graph.fold(Add, sum, term)), Some(graph.fold(Add, log_sum, level)));
        }
        let mut nodes = Vec::from_iter(sum);
        if let Some((strike, log_sum)) = self.strike.zip(log_sum) {
            let log_mean = graph.with_constant(Divide, log_sum, self.weights.len() as f64);
            let (mean, strike) = (graph.unary(Unary::Exp, log_mean), graph.constant(strike));
            let gain = graph.binary(Subtract, strike, mean);
            nodes.push(graph.with_constant(Max, gain, 0.0));
            nodes.extend((self.weights.len() > 1).then_some(mean));
        }
        nodes
    }

    /// The undiscounted means of as many as have a formula.
    pub fn means(&self, dates: &[f64], process: &Process) -> Vec<f64> {
        let Some(&(_, first)) = self.weights.keys().next() else { return vec![] };
        let forward = |(&(date, asset), weight): (&(u32, usize), &f64)| {
            weight * process.assets[asset].forward(dates[date as usize])
        };
        let (asset, times) =
            (&process.assets[first], Vec::from_iter(self.weights.keys().map(|key| dates[key.0 as usize])));
        let others = self.strike.and_then(|strike| match times[..] {
            [time] => analytic::vanilla(asset, Put, strike, time).map(|put| vec![put]),
            _ => analytic::geometric_asian(asset, Put, strike, &times).map(Vec::from),
        });
        [self.weights.iter().map(forward).sum()].into_iter().chain(others.into_iter().flatten()).collect()
    }
}

/// a − b as the weights of some prices and a constant, if it is linear in them.
fn difference(graph: &Graph, [a, b]: [Id; 2]) -> Option<(Weights, f64)> {
    let (mut open, mut weights, mut constant) = (BTreeMap::from([(a, 1.0), (b, -1.0)]), BTreeMap::new(), 0.0);
    while let Some((id, weight)) = open.pop_last() {
        let mut add = |id: Id, weight: f64| *open.entry(id).or_default() += weight;
        match graph.node(id) {
            Node::Constant(bits) => constant += weight * f64::from_bits(bits),
            Node::Binary(operation @ (Add | Subtract), a, b) => {
                add(a, weight);
                add(b, if operation == Add { weight } else { -weight });
            }
            Node::Binary(Multiply, a, b) => add(a, weight * graph.value(b)?),
            Node::Binary(Divide, a, b) => add(a, weight / graph.value(b)?),
            Node::Unary(Unary::Exp, exponent) => {
                let (key, shift) = shifted_log_price(graph, exponent)?;
                *weights.entry(key).or_default() += weight * libm::exp(shift);
            }
            _ => return None,
        }
    }
    weights.retain(|_, weight: &mut f64| *weight != 0.0);
    (!weights.is_empty() && weights.values().all(|weight| weight.is_normal())).then_some((weights, constant))
}

/// The (date, asset) and the constant, if this is a log price plus a constant.
fn shifted_log_price(graph: &Graph, mut id: Id) -> Option<((u32, usize), f64)> {
    let mut shift = 0.0;
    loop {
        match graph.node(id) {
            Node::Input(Input::LogPrice(Series::Price(asset)), date) => return Some(((date, asset), shift)),
            Node::Binary(Add, a, b) => (id, shift) = (a, shift + graph.value(b)?),
            Node::Binary(Subtract, a, b) => (id, shift) = (a, shift - graph.value(b)?),
            _ => return None,
        }
    }
}
