//! Folding looks that are written out into one observation: a mean, an extreme or a barrier on dates.
//!
//! An observer needs no instruction on each date, and a level that skips dates can read them off a Brownian bridge. So
//! this applies where one such statistic of one asset is all that a payoff keeps of the dates before its last.

use std::collections::{BTreeMap, BTreeSet};

use super::chances::integrate_touches;
use super::linear::{Atom, Linear, Term, is_near};
use crate::contracts::lowered::{Kink, Lowered};
use crate::graph::input::{Corridor, Input, Observation, Series, Statistic, Watch};
use crate::graph::operations::Binary::{self, *};
use crate::graph::operations::Unary;
use crate::graph::{Graph, Id, Node};
use crate::models::process::Process;

/// Each node outside the statistic is searched to its end, so a payoff may have only this many.
const MOST_NODES: usize = 32;

/// A statistic of the price, and the places of its dates.
type Looks = (Statistic, Vec<u32>);

pub fn fold(contract: &mut Lowered, process: &Process) {
    let outputs = Vec::from_iter(contract.payments.iter().flat_map(|payment| [payment.amount, payment.stops]));
    if contract.dates.len() < 2
        || process.assets.len() > 1
        || contract.rights.is_some()
        || !contract.observations.is_empty()
    {
        return;
    }
    let needed = contract.graph.needed_by(outputs.iter().copied());
    let Some(last) = contract.graph.inputs(&needed).map(|(_, date)| date).max() else { return };
    let mut is_early = vec![false; contract.graph.len()];
    for id in needed {
        let node = contract.graph.node(id);
        is_early[id.at()] =
            matches!(node, Node::Input(_, date) if date < last) || node.operands().any(|id| is_early[id.at()]);
    }
    // A price that stands still may equal a barrier, and the contract's own comparison has to decide that.
    let folds_barriers = process.assets[0].law().always_diffuses();
    let mut folder = Folder { contract, is_early, last, folds_barriers, found: None, nodes_left: MOST_NODES };
    let folded: Option<Vec<Id>> = outputs.iter().map(|&id| folder.folded(id)).collect();
    let (Some(folded), Some((statistic, dates))) = (folded, folder.found) else { return };
    let (unfolded, dates) =
        (contract.payments.clone(), dates.iter().map(|&date| contract.dates[date as usize]).collect());
    contract.observe(Observation::new(Series::Price(0), statistic, Watch::Dates(dates)));
    for (payment, nodes) in contract.payments.iter_mut().zip(folded.chunks(2)) {
        (payment.amount, payment.stops) = (nodes[0], nodes[1]);
    }
    if !integrate_touches(contract, process) {
        (contract.payments, contract.observations) = (unfolded, vec![]);
    } else if let Statistic::Survival(corridor) = statistic {
        contract.kinks.extend(corridor.barriers().map(|(price, side)| Kink {
            price,
            above_on_tie: side < 0.0,
            is_sharp: false,
        }));
    }
}

struct Folder<'a, 'b> {
    contract: &'a mut Lowered<'b>,
    /// For each node, whether it depends on a date before the last.
    is_early: Vec<bool>,
    last: u32,
    folds_barriers: bool,
    found: Option<Looks>,
    nodes_left: usize,
}

impl Folder<'_, '_> {
    /// The same node as a function of the statistic and the last price.
    fn folded(&mut self, id: Id) -> Option<Id> {
        if !self.is_early[id.at()] {
            return Some(id);
        }
        self.nodes_left = self.nodes_left.checked_sub(1)?;
        if let Some((looks, node)) = self.mean(id).or_else(|| self.extreme(id)).or_else(|| self.survival(id)) {
            return (*self.found.get_or_insert_with(|| looks.clone()) == looks).then_some(node);
        }
        let node = self.contract.graph.node(id);
        let operands: BTreeMap<Id, Id> =
            node.operands().map(|id| Some((id, self.folded(id)?))).collect::<Option<_>>()?;
        (!operands.is_empty()).then(|| self.contract.graph.simplified(node.with_operands(|id| operands[&id])))
    }

    /// A sum of prices or of their logarithms with equal weights, but that the last date may have any.
    fn mean(&mut self, id: Id) -> Option<(Looks, Id)> {
        let Linear { mut terms, constant } = Linear::of(self.contract, &[(id, 1.0)])?;
        let Term { atom, weight, .. } = *terms.first()?;
        let is_of_one = terms.iter().all(|term| term.atom == atom);
        let apart =
            terms.pop_if(|term| term.date == self.last && !is_near(weight, term.weight)).map(|term| term.weight);
        let (statistic, input) = match atom {
            _ if !is_of_one || terms.len() < 2 || !terms.iter().all(|term| is_near(weight, term.weight)) => {
                return None;
            }
            Atom::Price(_) => (Statistic::Average, Input::Observed(0)),
            // The logarithm of a price of zero stands for minus infinity only as it is.
            Atom::LogPrice(_) if !self.contract.graph.prices_reach_zero => {
                (Statistic::LogAverage, Input::LogObserved(0))
            }
            _ => return None,
        };
        // A final price less its own mean counts in that mean too.
        let is_counted = apart.is_some_and(|last_weight| last_weight * weight < 0.0);
        let dates = Vec::from_iter(terms.iter().map(|term| term.date).chain(is_counted.then_some(self.last)));
        let graph = &mut self.contract.graph;
        let mean = graph.input(input, self.last);
        let sum = graph.with_constant(Multiply, mean, weight * dates.len() as f64);
        let mut sum = graph.with_constant(Add, sum, constant);
        if let Some(last_weight) = apart {
            let level = graph.input(Input::LogPrice(Series::Price(0)), self.last);
            let last = if statistic == Statistic::Average { graph.unary(Unary::Exp, level) } else { level };
            let rest = graph.with_constant(Multiply, last, last_weight - if is_counted { weight } else { 0.0 });
            sum = graph.binary(Add, sum, rest);
        }
        Some(((statistic, dates), sum))
    }

    /// The exponential of the least or the greatest of some log prices.
    fn extreme(&mut self, id: Id) -> Option<(Looks, Id)> {
        let graph = &mut self.contract.graph;
        let Node::Unary(Unary::Exp, exponent) = graph.node(id) else { return None };
        let side = [-1.0, 1.0].into_iter().find_map(|side| Some((side, log_prices(graph, exponent, side)?)));
        let (side, (dates, shift)) = side.filter(|(_, (dates, _))| dates.len() > 1)?;
        let extreme = graph.input(Input::Observed(0), self.last);
        Some((
            (Statistic::Extreme(side), Vec::from_iter(dates)),
            graph.with_constant(Multiply, extreme, libm::exp(shift)),
        ))
    }

    /// The flag that the price is inside one corridor on each of some dates, or the opposite flag.
    fn survival(&mut self, id: Id) -> Option<(Looks, Id)> {
        let graph = &mut self.contract.graph;
        (self.folds_barriers && graph.facts(id).is_flag).then_some(())?;
        let (holds, (levels, dates)) =
            [true, false].into_iter().find_map(|holds| Some((holds, barriers(graph, id, holds)?)))?;
        let [lower, upper] = levels.map(|level| level.map(libm::exp));
        let [survival, uniform] =
            [(Input::Survival(0), self.last), (Input::Uniform(0), 0)].map(|(input, date)| graph.input(input, date));
        let survives = graph.binary(AtLeast, survival, uniform);
        let statistic = Statistic::Survival(Corridor { lower, upper, pays_at_hit: false });
        Some(((statistic, dates), if holds { survives } else { graph.not(survives) }))
    }
}

/// The dates and the constant c, if a node is c plus the greatest of their log prices for a `side` of 1, or the least for
/// −1.
fn log_prices(graph: &Graph, id: Id, side: f64) -> Option<(BTreeSet<u32>, f64)> {
    let (mut open, mut seen, mut dates, mut common) = (vec![(id, 0.0)], BTreeSet::new(), BTreeSet::new(), None);
    let extreme: Binary = if side > 0.0 { Max } else { Min };
    while let Some((id, shift)) = open.pop() {
        match graph.node(id) {
            _ if !seen.insert((id, f64::to_bits(shift))) => {}
            Node::Input(Input::LogPrice(_), date) if *common.get_or_insert(shift) == shift => _ = dates.insert(date),
            Node::Binary(operation, a, b) if operation == extreme => open.extend([(a, shift), (b, shift)]),
            Node::Binary(operation @ (Add | Subtract), a, b) => open.push((a, operation.apply(shift, graph.value(b)?))),
            _ => return None,
        }
    }
    Some((dates, common?))
}

/// The logarithms of a lower and an upper barrier and their dates, if a flag is `holds` just where the price stays between.
fn barriers(graph: &Graph, id: Id, holds: bool) -> Option<([Option<f64>; 2], Vec<u32>)> {
    let (mut open, mut seen, mut levels, mut dates) =
        (vec![(id, holds)], BTreeSet::new(), [None; 2], [BTreeSet::new(), BTreeSet::new()]);
    while let Some((id, holds)) = open.pop() {
        match (graph.node(id), graph.negated(id)) {
            _ if !seen.insert((id, holds)) => {}
            (_, Some(flag)) => open.push((flag, !holds)),
            (Node::Binary(Multiply, a, b), _) if holds => open.extend([(a, true), (b, true)]),
            (Node::Binary(Greater | AtLeast, a, b), _) => {
                let (high, low) = if holds { (a, b) } else { (b, a) };
                let (is_upper, level, prices) =
                    graph.value(high).map_or((false, graph.value(low), high), |level| (true, Some(level), low));
                let (own, shift) = log_prices(graph, prices, if is_upper { 1.0 } else { -1.0 })?;
                (*levels[usize::from(is_upper)].get_or_insert(level? - shift) == level? - shift).then_some(())?;
                dates[usize::from(is_upper)].extend(own);
            }
            _ => return None,
        }
    }
    let [below, above] = dates;
    let is_corridor = levels[0].zip(levels[1]).is_none_or(|(lower, upper)| lower < upper && below == above);
    let dates = Vec::from_iter(if below.is_empty() { above } else { below });
    (is_corridor && dates.len() > 1).then_some((levels, dates))
}
