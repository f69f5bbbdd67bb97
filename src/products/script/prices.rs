//! The prices of one date as nodes: constants up to today, and inputs after.

use super::graph::{Graph, Id, Input, Node};
use super::names::Price;
use super::operations::{Binary, Unary};
use crate::market::time::SAME_TIME;
use crate::models::paths::Series;
use crate::models::process::Process;

/// What the request's own market has settled, and a Greek's scenarios must leave as it is.
#[derive(Clone, Debug, Default)]
pub struct Settled {
    /// For each of the process's assets.
    pub references: Vec<f64>,
    /// The outcome of each comparison up to today. Moving the spot across one would be a jump, and no derivative.
    pub outcomes: Vec<bool>,
}

pub struct Prices<'a> {
    pub graph: Graph,
    pub process: &'a Process,
    pub settled: Settled,
    comparisons: usize,
    pub time: f64,
    /// The dates after today so far.
    pub dates: Vec<f64>,
    /// Each (asset, time) up to today that was read.
    pub fixings: Vec<(usize, f64)>,
    /// This date's worst and best.
    extremes: [Option<Id>; 2],
}

impl<'a> Prices<'a> {
    pub fn new(process: &'a Process, settled: Settled) -> Self {
        let (graph, time) = (Graph::default(), f64::NEG_INFINITY);
        Self { graph, process, settled, comparisons: 0, time, dates: vec![], fixings: vec![], extremes: [None; 2] }
    }

    pub fn move_to(&mut self, time: f64) {
        (self.time, self.extremes) = (time, [None; 2]);
        if time > SAME_TIME {
            self.graph.date = self.dates.len() as u32;
            self.dates.push(time);
        }
    }

    /// Where the asset at this place in the model is among the process's.
    pub fn asset(&self, place: usize) -> usize {
        self.process.assets.partition_point(|asset| asset.place < place)
    }

    pub fn price(&mut self, price: Price) -> Id {
        let (slot, operation) = match price {
            Price::Asset(place) => return self.of_asset(self.asset(place)),
            Price::Worst => (0, Binary::Min),
            Price::Best => (1, Binary::Max),
        };
        if let Some(known) = self.extremes[slot] {
            return known;
        }
        let mut extreme = None;
        for asset in 0..self.process.assets.len() {
            let price = self.of_asset(asset);
            let performance = self.graph.with_constant(Binary::Divide, price, self.settled.references[asset]);
            extreme = Some(self.graph.fold(operation, extreme, performance));
        }
        *self.extremes[slot].insert(extreme.expect("a process has an asset"))
    }

    fn of_asset(&mut self, asset: usize) -> Id {
        if self.dates.is_empty() {
            self.fixings.push((asset, self.time));
            return self.graph.constant(self.process.assets[asset].fixing(self.time));
        }
        let level = self.graph.insert(Node::Input(Input::LogPrice(Series::Price(asset)), self.graph.date));
        self.graph.unary(Unary::Exp, level)
    }

    /// Any operation of the script's own.
    pub fn binary(&mut self, operation: Binary, a: Id, b: Id) -> Id {
        let result = self.graph.binary(operation, a, b);
        if !operation.compares() || !self.dates.is_empty() {
            return result;
        }
        if self.comparisons == self.settled.outcomes.len() {
            self.settled.outcomes.push(self.graph.value(result) == Some(1.0));
        }
        self.comparisons += 1;
        self.graph.constant(self.settled.outcomes[self.comparisons - 1].into())
    }
}
