//! From a product and a process to its profile. This is where the passes are listed, in their order.

use std::sync::Arc;

use super::passes::forms::Forms;
use super::passes::magnitude::Magnitude;
use super::passes::{
    Draft, Pass, Passes, chances, continuous_barrier, deltas, harmonic_controls, numeraire, option_controls, ramps,
    statistics,
};
use super::profile::{Body, Profile, Roughness};
use super::programs::Programs;
use super::rights;
use super::timeline::Timeline;
use super::value::chain::Chain;
use crate::contracts::Product;
use crate::contracts::lowered::{Fixings, Lowered, Settled};
use crate::contracts::today::{Known, Today};
use crate::graph::input::Input;
use crate::graph::{Id, Node};
use crate::invalid::Invalid;
use crate::market::time::SAME_TIME;
use crate::models::asset::AssetProcess;
use crate::models::process::Process;
use crate::stop::heed;

/// What a contract is told of a process.
pub fn today(process: &Process) -> Today<'_> {
    let known = |&AssetProcess { place, spot, ref history, .. }| Known { place, spot, history };
    Today { assets: process.assets.iter().map(known).collect(), names: &process.names }
}

#[derive(Clone, Copy)]
pub struct Compiler<'a> {
    pub process: &'a Process,
    pub passes: Passes,
    /// The [`deviation`](super::passes::harmonics::Harmonics::deviation) of any harmonics, if it is to be another case's.
    pub harmonic_deviation: Option<f64>,
    /// See [`Lowered::passed`].
    pub passed: f64,
}

impl<'a> Compiler<'a> {
    pub fn new(process: &'a Process, passes: Passes) -> Self {
        Self { process, passes, harmonic_deviation: None, passed: 0.0 }
    }

    /// A product's rules, and the limits on its graph. One that keeps them gives its fixings, in order.
    pub fn check(&self, product: &Product) -> Result<Fixings, Invalid> {
        if let Product::Book(book) = product {
            let each: Result<Vec<_>, _> = book.holdings.iter().map(|each| self.check(&each.product)).collect();
            return Ok(each?.concat());
        }
        product.contract().check(&today(self.process))?;
        let mut fixings = self.lower(product, None)?.0.fixings;
        fixings.sort_by(|a, b| a.1.total_cmp(&b.1).then(a.0.cmp(&b.0)));
        fixings.dedup();
        Ok(fixings)
    }

    /// The product has passed its check. Under a Greek's process, what the request's own market has settled stays as it is
    /// in `unbumped`.
    pub fn profile(&self, product: &Product, unbumped: Option<&Profile>) -> Profile {
        heed();
        if let Product::Book(book) = product {
            let compiler = if book.for_adjoint { self.for_adjoint() } else { *self };
            let own = |at: usize| {
                compiler.profile(&book.holdings[at].product, unbumped.map(|all| &all.members()[at].profile))
            };
            return Profile::joined(book, self.process, (0..book.holdings.len()).map(own));
        }
        match self.lower(product, unbumped.and_then(Profile::programs).map(|programs| &programs.settled)) {
            Ok((lowered, can_be_negative)) => self.compile(lowered, can_be_negative),
            // A spot that differs can fold a node that the request's own did not, and so come to another size.
            Err(_) => unbumped.expect("the product was checked").clone(),
        }
    }

    /// The product as a Markov chain, if it is one, with what is settled as it is in `unbumped`.
    pub fn chain(&self, product: &Product, unbumped: &Profile) -> Option<Chain> {
        let written_out = Self { passes: self.passes.without(Pass::Statistics), ..*self };
        (unbumped.programs().is_some() && !unbumped.timeline.is_continuous()).then_some(())?;
        Chain::new(&written_out.lower(product, Some(&unbumped.programs()?.settled)).ok()?.0)
    }

    /// A path that is restarted integrates nothing.
    pub fn for_restarts(process: &'a Process) -> Self {
        Self::new(process, Passes::all_but(&[Pass::Conditioning, Pass::Direction]))
    }

    /// An adjoint goes back through every look, and through every random number.
    pub fn for_adjoint(&self) -> Self {
        Self { passes: self.passes.without(Pass::Statistics).without(Pass::Conditioning), ..*self }
    }

    /// The graph with each continuous touch as its chance, or else as sampled extremes, and whether it can pay less than
    /// nothing. The first form hides that.
    fn lower(&self, product: &Product, settled: Option<&Settled>) -> Result<(Lowered<'a>, bool), Invalid> {
        let (process, maturity) = (self.process, product.maturity());
        let attempt = |samples_touches| {
            let mut out = Lowered::new(today(process));
            (out.samples_touches, out.writes_out_looks) = (samples_touches, !self.passes.has(Pass::Statistics));
            out.graph.prices_reach_zero = process.assets.iter().any(|asset| asset.reaches_zero_by(maturity));
            (out.settled, out.passed) = (settled.cloned().unwrap_or_default(), self.passed);
            product.contract().lower(&mut out)?;
            let can_be_negative = out.can_be_negative();
            Ok((out, can_be_negative))
        };
        let mut first = attempt(!self.passes.has(Pass::Chances))?;
        if chances::integrate_touches(&mut first.0, process) { Ok(first) } else { attempt(true) }
    }

    /// Runs the passes that rewrite the payments, and then those that add control variates.
    fn draft(&self, mut contract: Lowered<'a>) -> Draft<'a> {
        let Self { process, passes, harmonic_deviation, .. } = *self;
        if passes.has(Pass::Statistics) {
            statistics::fold(&mut contract, process);
        }
        numeraire::deflate(&mut contract, process);
        let mut draft = Draft::new(contract, process, passes);
        // A contract with a right has its policy's hedge in their place.
        if draft.contract.rights.is_none() {
            if !passes.has(Pass::Harmonics) || harmonic_controls::add(&mut draft, harmonic_deviation).is_none() {
                option_controls::add(&mut draft);
            }
            if passes.has(Pass::ContinuousBarrier) {
                continuous_barrier::add(&mut draft);
            }
        }
        draft
    }

    fn compile(&self, mut contract: Lowered<'a>, can_be_negative: bool) -> Profile {
        let (zero, has_payments) = (contract.graph.constant(0.0), !contract.payments.is_empty());
        if !has_payments {
            contract.pay(0.0, zero);
        }
        let mut draft = self.draft(contract);
        let (magnitude, (roughness, untied)) = (Magnitude::of(&draft, can_be_negative), roughness(&draft));
        let level = |&id: &Id| {
            let (Lowered { graph, dates, .. }, scales) = (&draft.contract, draft.scales());
            [
                dates[graph.facts(id).date as usize],
                scales.means[id.at()].abs() / scales.deviations[id.at()].max(f64::MIN_POSITIVE),
            ]
        };
        let levels = untied.iter().map(level).collect();
        let ramped = untied.into_iter().filter(|_| self.passes.has(Pass::Ramps));
        let ramps = ramped.map(|id| (id, draft.scales().deviations[id.at()])).filter(|ramp| ramp.1 > 0.0).collect();
        let Lowered { payments, rights, fixings, .. } = &draft.contract;
        let stops = Vec::from_iter((0..payments.len()).filter(|&at| rights.is_some() || payments[at].stops != zero));
        let reads_spot = fixings.iter().any(|&(_, time)| time >= -SAME_TIME);
        let has_deltas =
            self.passes.has(Pass::PathwiseDeltas) && stops.is_empty() && !reads_spot && deltas::applies(&draft);
        let ((forms, integrals), (offers, right, events)) = (Forms::find(&mut draft, &stops), rights::compile(&draft));

        let Draft { contract, read, horizon, controls, .. } = draft;
        let Lowered { graph, dates, mut observations, payments, mut kinks, settled, warnings, .. } = contract;
        observations.retain(|_| !read.is_empty());
        let payments = payments.iter().map(|payment| payment.time).collect();
        kinks.sort_by(|a, b| a.price.total_cmp(&b.price));
        kinks.dedup();
        let (stops, known) = (has_payments.then_some(stops), Default::default());
        let programs = Programs {
            graph,
            dates,
            read,
            forms,
            ramps,
            levels,
            offers,
            settled,
            controls,
            stops,
            has_deltas,
            reads_spot,
            warnings,
            known,
        };
        let (timeline, body) = (Timeline { horizon, events, observations, payments }, Body::Trade(Arc::new(programs)));
        Profile { timeline, roughness, magnitude, kinks, integrals, right, body }
    }
}

/// It also gives the comparisons that cannot tie.
fn roughness(Draft { contract: Lowered { graph, .. }, needed, .. }: &Draft) -> (Roughness, Vec<Id>) {
    let untied = ramps::untied_comparisons(graph, needed);
    let of_node = |&id: &Id| match graph.node(id) {
        Node::Input(Input::Survival(_) | Input::AtTouch(_), _) => Roughness::Touches,
        Node::Binary(operation, a, b) if operation.compares() => {
            let is_of_counts = graph.facts(a).is_stepwise && graph.facts(b).is_stepwise;
            if is_of_counts || untied.binary_search(&id).is_ok() { Roughness::Branches } else { Roughness::Ties }
        }
        _ => Roughness::Continuous,
    };
    (needed.iter().map(of_node).max().unwrap_or(Roughness::Continuous), untied)
}
