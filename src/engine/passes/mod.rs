//! Passes over a contract's graph. Each recognises a pattern in the graph and a property of the model, and rewrites the
//! graph or declines. None may change the price, so any can be switched off.

pub mod chances;
pub mod claims;
pub mod continuous_barrier;
pub mod controls;
pub mod deltas;
pub mod forms;
pub mod harmonic_controls;
pub mod harmonics;
pub mod importance;
pub mod integrate;
mod linear;
pub mod magnitude;
pub mod numeraire;
pub mod option_controls;
mod pieces;
pub mod ramps;
pub mod sketch;
mod slopes;
pub mod statistics;
mod stress;

use std::cell::OnceCell;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::claims::Shape;
use self::controls::Controls;
use self::sketch::{Scales, Sketch};
use crate::contracts::lowered::{Entry, Lowered, Payment, Rights};
use crate::graph::Id;
use crate::graph::operations::Binary;
use crate::models::process::Process;

/// A rewriting of a contract that saves time, and leaves its price as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Pass {
    Statistics,
    Chances,
    Claims,
    OptionControl,
    Harmonics,
    ContinuousBarrier,
    Conditioning,
    Direction,
    Ramps,
    PathwiseDeltas,
}

/// The passes that run. By default they all do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Passes {
    off: u32,
}

impl Passes {
    pub fn all_but(off: &[Pass]) -> Self {
        off.iter().copied().fold(Self::default(), Self::without)
    }

    pub fn without(self, pass: Pass) -> Self {
        Self { off: self.off | 1 << pass as u32 }
    }

    pub fn has(self, pass: Pass) -> bool {
        self != self.without(pass)
    }
}

/// A contract whose payments have their last form, with what the passes know of it and have added to it.
pub struct Draft<'a> {
    pub contract: Lowered<'a>,
    pub process: &'a Process,
    pub passes: Passes,
    /// The nodes that its payments and offers depend on.
    pub needed: Vec<Id>,
    /// The places of the dates on which those read the paths, and the time of the last.
    pub read: Vec<u32>,
    pub horizon: f64,
    pub shape: Option<Shape>,
    pub controls: Controls,
    /// One offer at most is taken, and the last tends to vary most. This is that one, where its taker would choose it.
    taken: Option<Payment>,
    scales: OnceCell<Scales>,
}

impl<'a> Draft<'a> {
    pub fn new(mut contract: Lowered<'a>, process: &'a Process, passes: Passes) -> Self {
        let Lowered { graph, payments, entries, rights, dates, .. } = &mut contract;
        let offers = || entries.iter().filter(|entry| entry.offer.is_some());
        let chosen = if matches!(rights, Some(Rights::Listed { side: -1.0 })) { Binary::Min } else { Binary::Max };
        let taken = offers().next_back().map(|last| last.payment);
        let taken = taken.map(|last| Payment { amount: graph.with_constant(chosen, last.amount, 0.0), ..last });
        let mut outputs = Vec::from_iter(payments.iter().chain(&taken).flat_map(|each| [each.amount, each.stops]));
        match rights {
            Some(Rights::Listed { .. }) => outputs.extend(entries.iter().flat_map(Entry::nodes)),
            Some(Rights::Standing { amount, .. }) => outputs.push(*amount),
            None => {}
        }
        let needed = graph.needed_by(outputs);
        let mut read = Vec::from_iter(graph.inputs(&needed).map(|(_, date)| date));
        read.extend(offers().filter_map(|offer| (offer.dates as u32).checked_sub(1)));
        read.sort_unstable();
        read.dedup();
        let horizon = read.last().map_or(0.0, |&last| dates[last as usize]);
        let shape = (read.len() == 1 && passes.has(Pass::Claims)).then(|| Shape::of(&contract)).flatten();
        let (controls, scales) = Default::default();
        Self { contract, process, passes, needed, read, horizon, shape, controls, taken, scales }
    }

    /// The place of the last date that it reads.
    fn last_date(&self) -> u32 {
        self.read.last().copied().unwrap_or(0)
    }

    /// They take some rough paths, which a claim seldom needs.
    pub fn scales(&self) -> &Scales {
        self.scales.get_or_init(|| Sketch::new(self).scales())
    }
}
