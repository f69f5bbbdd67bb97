//! Scripts: any term sheet, as statements that run on its dates.
//!
//! The [`parser`] reads each event and [`names`] looks its words up. [`unroll`] writes every date out into a [`graph`],
//! which [`integrate`] or [`ramps`] may make smooth. A [`program`] puts that graph on registers, and the [`evaluator`]
//! runs it on a block of paths. With `exercise` or `redeem`, [`offers`] reads it on the way. For sensitivities,
//! [`reverse`] adds the graph's derivatives to it.

mod algebra;
mod built_in;
pub(super) mod check;
mod compile;
mod controls;
mod evaluator;
mod gradient;
mod graph;
mod integrate;
mod levels;
mod lexer;
mod monitors;
mod names;
mod offers;
mod operations;
mod parser;
mod pieces;
mod prices;
mod program;
mod ramps;
mod references;
mod reverse;
mod scales;
mod slopes;
mod stress;
mod terms;
#[cfg(test)]
mod tests;
mod unroll;

use self::compile::Compiled;
pub(crate) use self::gradient::{Gradient, Observable};
use self::lexer::Kind;
pub(crate) use self::references::mentions_performance;
pub use self::terms::{Event, Monitor, MonitorKind, Script};
use super::Product;
use super::contract::{Contract, Fixings, Integrable, Payoff, Profile, Terms, Underlyings};
use super::exercise::Exercisable;
use crate::invalid::{Invalid, Warning};
use crate::models::process::Process;
use crate::numerics::real::Real;

fn compiled(profile: &Profile) -> &Compiled {
    profile.compiled.as_deref().and_then(|kept| kept.downcast_ref()).expect("a script's profile holds its program")
}

pub(super) fn payoff<'a, R: Real>(terms: &Terms<'a>) -> Box<dyn Payoff<R> + 'a> {
    compiled(terms.profile).payoff(terms)
}

/// The profile of a product's graph, given its own, if it has one that reads only prices on dates.
pub(crate) fn differentiable(product: &Product, process: &Process, own: Profile) -> Option<Profile> {
    if own.timeline.horizon == 0.0 || own.right.is_some() {
        return None;
    }
    let mut profile = if own.compiled.is_some() { own } else { built_in::as_graph(product, process, &own)? };
    if !compiled(&profile).is_continuous(true) {
        profile.integrable = Integrable::No;
    }
    (profile.timeline.observations.is_empty() && !profile.timeline.events.is_empty()).then_some(profile)
}

/// Whether such a graph is continuous, once it is integrated or else ramped.
pub(crate) fn is_continuous(profile: &Profile, integrates: bool) -> bool {
    compiled(profile).is_continuous(integrates)
}

/// Whether it holds today's spot as a constant, which its gradient cannot see.
pub(crate) fn reads_spot(profile: &Profile) -> bool {
    compiled(profile).reads_spot
}

/// Its payments, and the derivatives of `quantity` times their value.
pub(crate) fn gradient<'a, R: Real>(terms: &Terms<'a>, quantity: f64) -> Gradient<'a, R> {
    compiled(terms.profile).gradient(terms, quantity)
}

pub(super) fn exercisable<'a, R: Real>(terms: &Terms<'a>) -> Box<dyn Exercisable<R> + 'a> {
    compiled(terms.profile).offers.as_ref().expect("a script with a right has offers").exercisable(terms)
}

impl Script {
    pub(super) fn payoff<'a, R: Real>(&self, terms: &Terms<'a>) -> Box<dyn Payoff<R> + 'a> {
        payoff(terms)
    }
}

impl Contract for Script {
    fn underlyings(&self) -> Underlyings<'_> {
        if let Some(listed) = &self.assets {
            return Underlyings::Listed(listed);
        } else if check::size(self).is_err() {
            return Underlyings::Any;
        }
        let tokens = self.events.iter().flat_map(|event| lexer::tokens(&event.lines));
        let words = tokens.filter(|token| matches!(token.kind, Kind::Word | Kind::Quoted)).map(|token| token.text);
        let mut words: Vec<&str> = words.chain(self.monitors.values().filter_map(|each| each.of.as_deref())).collect();
        if words.iter().any(|word| matches!(*word, "worst" | "best")) {
            return Underlyings::All;
        }
        words.extend(words.clone().into_iter().map(names::unquoted));
        Underlyings::Among(words.into_iter().collect())
    }

    fn profile(&self, process: &Process) -> Profile {
        compile::profile(self.unrolled(process, None).expect("the script was checked"))
    }

    fn profile_beside(&self, process: &Process, unbumped: &Profile) -> Profile {
        // A spot that differs can fold a node that the request's own did not, and so come to another size.
        self.unrolled(process, Some(&compiled(unbumped).settled)).map_or_else(|_| unbumped.clone(), compile::profile)
    }

    fn control_means(&self, process: &Process, profile: &Profile) -> Vec<f64> {
        compiled(profile).control_means(process)
    }

    fn check(&self, process: &Process) -> Result<Fixings, Invalid> {
        check::fields(self, self.assets.as_ref().map_or(process.names.len(), Vec::len))?;
        let mut fixings = self.unrolled(process, None)?.prices.fixings;
        fixings.extend(self.start.iter().flat_map(|&start| (0..process.assets.len()).map(move |asset| (asset, start))));
        fixings.sort_by(|a, b| a.1.total_cmp(&b.1).then(a.0.cmp(&b.0)));
        fixings.dedup();
        Ok(fixings)
    }

    fn doubts(&self, _: &Process, profile: &Profile) -> Vec<Warning> {
        compiled(profile).warnings.clone()
    }
}
