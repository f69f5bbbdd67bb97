//! Scripts: any term sheet, as statements that run on its dates.
//!
//! The [`parser`] reads each event, [`names`] looks its words up, and [`unroll`] writes every date out into the graph.

pub(super) mod check;
mod levels;
mod lexer;
mod monitors;
mod names;
pub(crate) mod parser;
mod references;
mod terms;
mod unroll;

use self::lexer::Kind;
pub(crate) use self::references::mentions_performance;
pub use self::terms::{Event, Monitor, MonitorKind, Script};
use super::contract::Contract;
use super::levels::{Finding, Outlook};
use super::lowered::Lowered;
use super::today::Today;
use super::underlyings::Underlyings;
use crate::invalid::Invalid;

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

    fn check(&self, today: &Today) -> Result<(), Invalid> {
        check::fields(self, self.assets.as_ref().map_or(today.names.len(), Vec::len))
    }

    fn lower(&self, out: &mut Lowered) -> Result<(), Invalid> {
        let resolved = names::resolve(self, out.today.names)?;
        if !resolved.events.iter().any(|(body, _)| body.pays) {
            return Err(Invalid::at("/events", "have no `pay`, so the contract is worth nothing"));
        }
        if out.settled.references.is_empty() {
            out.settled.references = self.references_of(&out.today);
        }
        let past = self.start.filter(|_| self.later_start().is_none());
        out.fixings.extend(past.iter().flat_map(|&start| (0..out.today.assets.len()).map(move |asset| (asset, start))));
        unroll::unroll(self, &resolved, out)
    }

    fn misread_levels(&self, outlook: &Outlook) -> Vec<Finding> {
        levels::findings(self, outlook)
    }
}
