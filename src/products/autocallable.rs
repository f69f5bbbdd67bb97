//! Autocallable notes, as scripts that the service writes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::contract::{Contract, Fixings, Payoff, Profile, Terms, Underlyings};
use super::script::{self, Event, Script, WILD_BARRIER, check};
use crate::invalid::{Invalid, Warning};
use crate::market::schedule::Schedule;
use crate::models::parameters::percentages_in;
use crate::models::process::Process;
use crate::numerics::real::Real;

/// A note on w, the least of price / reference over the assets. It pays coupons while w is high enough, is repaid
/// early when w reaches a barrier, and at the end repays in full unless w has fallen too far.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Autocallable {
    /// The sum repaid.
    #[schema(minimum = 0, maximum = 1e15)]
    pub notional: f64,
    /// The names of the assets that it is on, in the order of `references`; all the model's if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(min_items = 1, max_items = 250)]
    pub assets: Option<Vec<String>>,
    /// For each asset, the price that counts as 1; today's spots if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(min_items = 1, max_items = 250)]
    pub references: Option<Vec<f64>>,
    /// Its dates. Those up to and including today are replayed from the assets' `history`.
    #[schema(value_type = Schedule)]
    pub times: Vec<f64>,
    /// Each date's coupon as a fraction of the notional; 0.02 means 2%.
    #[schema(minimum = 0, maximum = 1000)]
    pub coupon: f64,
    /// A coupon is paid if w is at least this; always if left out.
    #[serde(default)]
    #[schema(minimum = 0, maximum = 1e12, default = 0)]
    pub coupon_barrier: f64,
    /// Whether coupons that were missed are paid with the next one.
    #[serde(default)]
    #[schema(default = false)]
    pub memory: bool,
    pub autocall_barrier: AutocallBarrier,
    /// On the last date it repays the notional if w is above this, and otherwise the notional × w.
    #[schema(minimum = 0, maximum = 1e12)]
    pub protection_barrier: f64,
}

/// Before the last date, the note repays its notional and ends if w is at least this: one number, or one for each date.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
#[non_exhaustive]
pub enum AutocallBarrier {
    Flat(f64),
    ByDate(Vec<f64>),
}

impl Autocallable {
    fn triggers(&self) -> &[f64] {
        match &self.autocall_barrier {
            AutocallBarrier::Flat(trigger) => std::slice::from_ref(trigger),
            AutocallBarrier::ByDate(triggers) => triggers,
        }
    }

    /// The terms must have passed their check.
    fn script(&self) -> Script {
        let (early, last) = self.times.split_at(self.times.len().saturating_sub(1));
        let event = |times: &[f64], line: &str| Event {
            times: times.into(),
            payment_times: None,
            values: BTreeMap::new(),
            lines: vec![line.into()],
        };
        let coupons = if self.memory {
            "owed = owed + coupon; if worst >= coupon_barrier { pay owed; owed = 0 }"
        } else {
            "if worst >= coupon_barrier { pay coupon }"
        };
        let triggers = self.triggers().iter().copied().cycle().take(early.len()).collect();
        let events = [
            event(&self.times, coupons),
            Event {
                values: [("trigger".into(), triggers)].into(),
                ..event(early, "if worst >= trigger { pay notional; stop }")
            },
            event(last, "if worst > protection_barrier { pay notional } else { pay notional * worst }"),
        ];
        let state = [
            ("notional", self.notional),
            ("coupon", self.coupon * self.notional),
            ("coupon_barrier", self.coupon_barrier),
            ("protection_barrier", self.protection_barrier),
        ];
        Script {
            assets: self.assets.clone(),
            references: self.references.clone(),
            state: state.map(|(name, value)| (name.into(), value)).into(),
            monitors: BTreeMap::new(),
            events: events.into_iter().filter(|event| !event.times.is_empty()).collect(),
        }
    }

    pub(super) fn payoff<'a, R: Real>(&self, terms: &Terms<'a>) -> Box<dyn Payoff<R> + 'a> {
        script::payoff(terms)
    }
}

impl Contract for Autocallable {
    fn underlyings(&self) -> Underlyings<'_> {
        self.assets.as_deref().map_or(Underlyings::All, Underlyings::Listed)
    }

    fn profile(&self, process: &Process) -> Profile {
        self.script().profile(process)
    }

    fn profile_beside(&self, process: &Process, unbumped: &Profile) -> Profile {
        self.script().profile_beside(process, unbumped)
    }

    fn control_means(&self, process: &Process, profile: &Profile) -> Vec<f64> {
        self.script().control_means(process, profile)
    }

    fn check(&self, process: &Process) -> Result<Fixings, Invalid> {
        let (mut invalid, count, triggers) = (Invalid::default(), self.times.len(), self.triggers());
        invalid.nest("/times", check::times(&self.times));
        let is_listed = matches!(self.autocall_barrier, AutocallBarrier::ByDate(_));
        // The last date has no autocall, so its entry may be left out.
        if is_listed && triggers.len() != count && triggers.len() + 1 != count {
            invalid.add(
                "/autocall_barrier",
                format!("has {} entries, and must have {count}, one for each time", triggers.len()),
            );
        } else if let Some(at) = triggers.iter().position(|trigger| !(0.0..=1e12).contains(trigger)) {
            let place = if is_listed { format!("/{at}") } else { String::new() };
            invalid.add(format!("/autocall_barrier{place}"), "must be between 0 and 1e12; 1 means the reference");
        }
        invalid.into_result().and_then(|()| self.script().check(process))
    }

    fn doubts(&self, _: &Process, profile: &Profile) -> Vec<Warning> {
        // One date with a barrier out of reach is how a note that cannot yet be called is written.
        let least_trigger = self.triggers().iter().copied().reduce(f64::min).unwrap_or(0.0);
        let fields = [
            ("coupon", self.coupon, 1.0),
            ("coupon_barrier", self.coupon_barrier, WILD_BARRIER),
            ("autocall_barrier", least_trigger, WILD_BARRIER),
            ("protection_barrier", self.protection_barrier, WILD_BARRIER),
        ];
        percentages_in("product", fields).into_iter().chain(script::restruck(&self.references, profile)).collect()
    }
}
