//! A contract's right to end early, as programs and as facts.

use super::exercise::{Exercisable, Right};
use super::offers::Schedule;
use super::passes::Draft;
use super::passes::claims::Claim;
use super::payoff::Terms;
use super::standing::{self, Standing};
use crate::contracts::lowered::{Lowered, Rights};
use crate::graph::operations::Binary;
use crate::graph::program::Program;
use crate::graph::{Graph, Id, Node};
use crate::market::time::SAME_TIME;
use crate::numerics::real::Real;

#[derive(Debug)]
pub enum Offers {
    Listed(Schedule),
    Standing(Standing),
}

impl Offers {
    pub fn exercisable<'a, R: Real>(&'a self, terms: &Terms<'a>) -> Box<dyn Exercisable<R> + 'a> {
        match self {
            Self::Listed(schedule) => schedule.exercisable(terms),
            Self::Standing(standing) => standing.exercisable(terms),
        }
    }
}

/// Its offers and its right, if it has any, and the times of its [events](super::timeline::Timeline::events).
pub fn compile(draft: &Draft) -> (Option<Offers>, Option<Right>, Vec<f64>) {
    let Lowered { graph, entries, payments, rights, settled, dates, .. } = &draft.contract;
    let (asset, horizon) = (&draft.process.assets[0], draft.horizon);
    let mut events = Vec::from_iter(draft.read.iter().map(|&date| dates[date as usize]));
    let (offers, right) = match rights {
        None => return (None, None, if events.len() > 1 { events } else { vec![] }),
        &Some(Rights::Listed { side }) => {
            let offers = || entries.iter().flat_map(|entry| &entry.offer);
            let variables = offers().map(|offer| offer.variables.len()).max().unwrap_or(0);
            let rankings = rankings(graph, &draft.needed, &settled.references);
            let right = Right { side, offers: Some(offers().count()), intrinsic: 0.0, variables, rankings };
            (Offers::Listed(Schedule::new(&draft.contract, &draft.read)), right)
        }
        Some(Rights::Standing { amount, times }) => {
            let claim = Claim::of(&draft.contract, payments[0].amount, 1.0).expect("a standing offer is an option");
            let early = times.clone().unwrap_or_else(|| standing::first_days(claim.sign, asset, horizon));
            events.splice(0..0, early.into_iter().filter(|&time| time > SAME_TIME));
            let (offers, intrinsic) =
                (times.as_ref().map(Vec::len), if times.is_none() { claim.pays(asset.spot) } else { 0.0 });
            let program = Program::new(graph, &[*amount, payments[0].amount], &draft.read).into();
            let right = Right { side: 1.0, offers, intrinsic, variables: 0, rankings: vec![] };
            (Offers::Standing(Standing { program, times: times.clone() }), right)
        }
    };
    (Some(offers), Some(right), events)
}

/// See [`Right::rankings`]. Prices are compared as they are, or as performances.
fn rankings(graph: &Graph, needed: &[Id], references: &[f64]) -> Vec<Vec<f64>> {
    let takes_extreme = |&id: &Id| match graph.node(id) {
        Node::Binary(Binary::Min | Binary::Max, a, b) => graph.value(a).or(graph.value(b)).is_none(),
        _ => false,
    };
    if references.len() == 1 || !needed.iter().any(takes_extreme) {
        return vec![];
    }
    let mut rankings =
        vec![references.iter().map(|price| price / references[0]).collect(), vec![1.0; references.len()]];
    rankings.dedup();
    rankings
}
