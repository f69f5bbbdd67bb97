//! Autocallable notes, as scripts that the service writes.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::contract::{Contract, Dated};
use super::levels::{Finding, Outlook, Side, Verdict, shown};
use super::lowered::Lowered;
use super::script::{Event, Script, check};
use super::today::Today;
use super::underlyings::Underlyings;
use crate::invalid::Invalid;
use crate::market::schedule::{PaymentLag, Schedule};
use crate::market::time::Time;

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
    /// For each asset, the price that counts as 1; its price at `start` if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(min_items = 1, max_items = 250)]
    pub references: Option<Vec<f64>>,
    /// In place of `references`, the time at which they are read from the assets' `history`, today or earlier. If left
    /// out it is the `from` of `times` if that has passed, and otherwise today.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Time>)]
    pub start: Option<f64>,
    /// Its dates. Those up to and including today are replayed from the assets' `history`.
    #[schema(value_type = Schedule)]
    pub times: Vec<f64>,
    /// For each of `times`, when its coupon and any repayment are paid; at once if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Schedule>)]
    pub payment_times: Option<Vec<f64>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payment_lag: Option<PaymentLag>,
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

    fn paid_at(&self) -> &[f64] {
        self.payment_times.as_ref().unwrap_or(&self.times)
    }

    /// See [`Script::struck`].
    pub(super) fn struck(&self, today: &Today) -> Self {
        Self { references: self.script().struck(today).references, start: None, ..self.clone() }
    }

    /// A coupon is judged both by its size and by its rate a year, so that neither one long period nor many short ones
    /// make an ordinary coupon suspect.
    fn misread_coupon(&self) -> Option<Finding> {
        let (coupon, periods) = (self.coupon, self.times.len() - 1);
        let years = match periods {
            0 => (self.times[0] - self.start.unwrap_or(0.0)).max(1.0),
            _ => (self.times[periods] - self.times[0]) / periods as f64,
        };
        let is_usurious = coupon / years >= 0.9;
        let verdict = match coupon {
            0.5.. if is_usurious => Verdict::Refuse,
            0.1.. if is_usurious || coupon >= 1.0 => Verdict::Doubt,
            _ => return None,
        };
        let [means, meant] = [100.0 * coupon, coupon / 100.0].map(shown);
        let detail =
            format!("is {coupon}, which pays {means}% of the notional on each date; for {coupon}% write {meant}");
        Some(Finding { pointer: "/coupon".into(), detail, verdict })
    }

    /// The terms must have passed their check.
    pub(crate) fn script(&self) -> Script {
        let (count, early) = (self.times.len(), self.times.len().saturating_sub(1));
        let event = |dates: Range<usize>, line: &str| Event {
            times: self.times[dates.clone()].into(),
            payment_times: self.payment_times.as_ref().map(|times| times[dates].into()),
            payment_lag: None,
            values: BTreeMap::new(),
            lines: vec![line.into()],
        };
        let coupons = if self.memory {
            "owed = owed + coupon; if worst >= coupon_barrier { pay owed; owed = 0 }"
        } else {
            "if worst >= coupon_barrier { pay coupon }"
        };
        let triggers = self.triggers().iter().copied().cycle().take(early).collect();
        let events = [
            event(0..count, coupons),
            Event {
                values: [("trigger".into(), triggers)].into(),
                ..event(0..early, "if worst >= trigger { pay notional; stop }")
            },
            event(early..count, "if worst > protection_barrier { pay notional } else { pay notional * worst }"),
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
            start: self.start,
            state: state.map(|(name, value)| (name.into(), value)).into(),
            monitors: BTreeMap::new(),
            events: events.into_iter().filter(|event| !event.times.is_empty()).collect(),
        }
    }
}

impl Dated for Autocallable {
    fn maturity(&self) -> f64 {
        self.paid_at().iter().copied().fold(0.0, f64::max)
    }

    fn schedules(&self) -> Vec<(String, &[f64])> {
        let of_payments = self.payment_times.as_deref().map(|times| ("/payment_times".into(), times));
        [("/times".into(), &self.times[..])].into_iter().chain(of_payments).collect()
    }

    fn retime(&mut self, retimed: &dyn Fn(f64) -> f64) {
        let times = self.times.iter_mut().chain(self.payment_times.iter_mut().flatten()).chain(&mut self.start);
        times.for_each(|time| *time = retimed(*time));
    }
}

impl Contract for Autocallable {
    fn underlyings(&self) -> Underlyings<'_> {
        self.assets.as_deref().map_or(Underlyings::All, Underlyings::Listed)
    }

    fn check(&self, today: &Today) -> Result<(), Invalid> {
        let (mut invalid, count, triggers) = (Invalid::default(), self.times.len(), self.triggers());
        invalid.nest("/times", check::times(&self.times));
        invalid.nest("/payment_times", check::payment_times(&self.times, self.paid_at()));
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
        invalid.into_result().and_then(|()| self.script().check(today))
    }

    fn lower(&self, out: &mut Lowered) -> Result<(), Invalid> {
        self.script().lower(out)
    }

    fn misread_levels(&self, outlook: &Outlook) -> Vec<Finding> {
        let script = self.script();
        let scale = outlook.of_performance(&script.references_of(outlook.today));
        // The last date has no autocall.
        let triggers = &self.triggers()[..self.triggers().len().min(self.times.len() - 1)];
        let trigger = scale.judge_list(triggers, Side::Either).map(|(at, misreading)| match self.autocall_barrier {
            AutocallBarrier::Flat(_) => misreading.at("/autocall_barrier"),
            AutocallBarrier::ByDate(_) => misreading.at(format!("/autocall_barrier/{at}")),
        });
        let barriers = [("/coupon_barrier", self.coupon_barrier), ("/protection_barrier", self.protection_barrier)];
        let barriers = barriers.map(|(pointer, level)| Some(scale.judge(level, Side::Lower)?.at(pointer)));
        let own = [self.misread_coupon(), trigger].into_iter().chain(barriers).flatten();
        own.chain(script.misread_references(outlook.today)).collect()
    }
}
