//! Autocallable notes, as scripts that the service writes.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::contract::{Contract, Dated};
use super::levels::{Finding, Outlook, Side, Verdict, shown};
use super::lowered::Lowered;
use super::script::{Event, Monitor, MonitorKind, Script, check};
use super::today::Today;
use super::underlyings::Underlyings;
use crate::invalid::Invalid;
use crate::market::schedule::{PaymentLag, Schedule};
use crate::market::time::{SAME_TIME, SMALLEST_GAP, Time, check_not_after};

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
    /// The strike date, on which the references are read unless they are given, and from which a continuous knock-in is
    /// watched. If left out it is the `from` of `times` if that has passed, and otherwise today.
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
    /// When w is set against `protection_barrier`. If it was ever at or below it, the note repays the notional × min(w, 1).
    #[serde(default, skip_serializing_if = "KnockIn::is_on_dates")]
    pub knock_in: KnockIn,
    /// The dates on which it is, besides the last of `times`, such as every business day.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Schedule>)]
    pub knock_in_times: Option<Vec<f64>>,
}

/// When a note can lose its protection: on its last date and any `knock_in_times`, or at any time from its `start`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum KnockIn {
    #[default]
    OnDates,
    Continuous,
}

impl KnockIn {
    fn is_on_dates(&self) -> bool {
        *self == Self::OnDates
    }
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
        let Script { references, start, .. } = self.script().struck(today);
        Self { references, start: if self.knock_in.is_on_dates() { start } else { self.start }, ..self.clone() }
    }

    /// What watches the protection barrier before the last date, if anything does.
    fn knock_in_monitor(&self) -> Option<Monitor> {
        let (kind, of, lower) = (MonitorKind::Touched, Some("worst".into()), Some(self.protection_barrier));
        let on_dates =
            Monitor { kind, of, lower, upper: None, times: self.knock_in_times.clone(), from: None, until: None };
        match self.knock_in {
            _ if self.protection_barrier == 0.0 => None,
            KnockIn::OnDates => on_dates.times.is_some().then_some(on_dates),
            KnockIn::Continuous => Some(Monitor { from: self.start, until: self.times.last().copied(), ..on_dates }),
        }
    }

    /// The rules between the strike date, the knock-in and the note's own dates, which are in order.
    fn check_knock_in(&self, today: &Today) -> Result<(), Invalid> {
        let (start, last) = (self.start.unwrap_or(f64::NEG_INFINITY), self.times[self.times.len() - 1]);
        let is_continuous = self.knock_in == KnockIn::Continuous;
        let has_fallen = today.assets.iter().zip(self.references.iter().flatten()).any(|(asset, reference)| {
            asset.history.prices.iter().any(|&price| price <= self.protection_barrier * reference)
        });
        let (pointer, detail) = match &self.knock_in_times {
            _ if start > self.times[0].max(0.0) + SAME_TIME => ("/start", "must not be after the first of `times`"),
            Some(_) if is_continuous => ("/knock_in_times", "cannot be given together with a continuous `knock_in`"),
            Some(times) if times.first().is_some_and(|&first| start > first.max(0.0) + SAME_TIME) => {
                ("/knock_in_times/0", "is before the strike date, `start`")
            }
            Some(times) => {
                let faults = check::times(times).and_then(|()| check_not_after(times, last));
                return faults.map_err(|faults| faults.under("/knock_in_times"));
            }
            None if is_continuous && self.start.is_none() && self.times[0] <= SAME_TIME => {
                ("/start", "is required: the note has begun, and its knock-in is read from the `history` since then")
            }
            None if is_continuous && self.start.is_none() && has_fallen => {
                ("/start", "is required, to say whether a price in `history` that is below the knock-in barrier counts")
            }
            None if is_continuous && start > last - SMALLEST_GAP => ("/start", "must be before the last of `times`"),
            None => return Ok(()),
        };
        Err(Invalid::at(pointer, detail))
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
            clock: None,
        };
        let coupons = if self.memory {
            "owed = owed + coupon; if worst >= coupon_barrier { pay owed; owed = 0 }"
        } else {
            "if worst >= coupon_barrier { pay coupon }"
        };
        let monitor = self.knock_in_monitor();
        let repayment = match monitor {
            Some(_) => {
                "if knocked_in or worst <= protection_barrier { pay notional * min(worst, 1) } else { pay notional }"
            }
            None => "if worst > protection_barrier { pay notional } else { pay notional * worst }",
        };
        let triggers = self.triggers().iter().copied().cycle().take(early).collect();
        let events = [
            event(0..count, coupons),
            Event {
                values: [("trigger".into(), triggers)].into(),
                ..event(0..early, "if worst >= trigger { pay notional; stop }")
            },
            event(early..count, repayment),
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
            start: self.start.filter(|_| self.references.is_none() || self.knock_in.is_on_dates()),
            parameters: BTreeMap::new(),
            state: state.map(|(name, value)| (name.into(), value)).into(),
            monitors: monitor.map(|monitor| ("knocked_in".into(), monitor)).into_iter().collect(),
            events: events.into_iter().filter(|event| !event.times.is_empty()).collect(),
        }
    }
}

impl Dated for Autocallable {
    fn maturity(&self) -> f64 {
        self.paid_at().iter().copied().fold(0.0, f64::max)
    }

    fn schedules(&self) -> Vec<(String, &[f64])> {
        let optional = [("/payment_times", &self.payment_times), ("/knock_in_times", &self.knock_in_times)];
        let given = optional.into_iter().filter_map(|(pointer, times)| Some((pointer.into(), times.as_deref()?)));
        [("/times".into(), &self.times[..])].into_iter().chain(given).collect()
    }

    fn retime(&mut self, retimed: &dyn Fn(f64) -> f64) {
        let optional = self.payment_times.iter_mut().chain(&mut self.knock_in_times).flatten();
        let times = self.times.iter_mut().chain(optional).chain(&mut self.start);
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
        invalid.into_result().and_then(|()| self.check_knock_in(today)).and_then(|()| self.script().check(today))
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
