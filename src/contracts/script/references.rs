//! The prices that `worst` and `best` divide by: given, read at the contract's start, or today's spots.

use super::lexer::tokens;
use super::monitors::check_after_strike;
use super::terms::Script;
use crate::contracts::today::{Known, Today};
use crate::invalid::{Invalid, pointer_part};
use crate::market::time::SAME_TIME;

/// Whether a script needs references, given each event's lines and what each monitor is of.
pub(crate) fn mentions_performance<'a>(
    mut events: impl Iterator<Item = impl AsRef<[String]>>,
    mut watched: impl Iterator<Item = &'a str>,
) -> bool {
    let is_performance = |word: &str| matches!(word, "worst" | "best");
    watched.any(is_performance)
        || events.any(|lines| tokens(lines.as_ref()).iter().any(|token| is_performance(token.text)))
}

impl Script {
    /// Where one of the contract's assets is in `references`.
    pub(super) fn reference_place(&self, asset: &Known, today: &Today) -> usize {
        let is_own = |name: &String| Some(name) == today.names[asset.place].as_ref();
        self.assets.iter().flatten().position(is_own).unwrap_or(asset.place)
    }

    /// Its strike date, if that is after today.
    pub(super) fn later_start(&self) -> Option<f64> {
        self.start.filter(|&start| start > SAME_TIME)
    }

    /// The reference of each of the contract's assets. The spots stand for those that are still to be read.
    pub(crate) fn references_of(&self, today: &Today) -> Vec<f64> {
        let reference = |asset: &Known| match (&self.references, self.start) {
            (Some(given), _) => given[self.reference_place(asset, today)],
            (None, Some(start)) => asset.fixing(start),
            (None, None) => asset.spot,
        };
        today.assets.iter().map(reference).collect()
    }

    /// The same script with the references that the history gives in place of its `start`, so that they hold under a
    /// pilot's market too. References that are just today's spots stay unsaid, since a tick must not change a pilot's key.
    pub(crate) fn struck(&self, today: &Today) -> Self {
        let is_fixed = |start| today.assets.iter().any(|asset| asset.history.fixing(start).is_some());
        if self.start.is_some_and(|start| is_fixed(start) || self.has_begun()) {
            self.pinned(today)
        } else {
            Self { start: self.later_start(), ..self.clone() }
        }
    }

    /// The same script with all the references that are known by today written out, so that no other market changes them.
    pub(crate) fn pinned(&self, today: &Today) -> Self {
        if self.references.is_some() || self.later_start().is_some() || !self.needs_references() {
            return self.clone();
        }
        let mut references = vec![0.0; today.assets.len()];
        for (asset, reference) in today.assets.iter().zip(self.references_of(today)) {
            references[self.reference_place(asset, today)] = reference;
        }
        Self { references: Some(references), start: None, ..self.clone() }
    }

    /// The rules for `references` and `start`, in a script on this many assets.
    pub(super) fn check_references(&self, assets: usize) -> Result<(), Invalid> {
        match (&self.references, self.start) {
            (Some(references), None) => check_prices(references, assets).map_err(|faults| faults.under("/references")),
            (Some(_), Some(_)) => Err(Invalid::at("/start", "cannot be given together with references")),
            (None, Some(_)) if !self.needs_references() => {
                Err(Invalid::at("/start", "applies only to a script that reads `worst` or `best`"))
            }
            (None, _) => {
                let Some(start) = self.later_start() else { return Ok(()) };
                self.monitors.iter().try_for_each(|(name, monitor)| {
                    let pointer = format!("/monitors/{}", pointer_part(name));
                    check_after_strike(monitor, start, assets).map_err(|faults| faults.under(&pointer))
                })
            }
        }
    }

    /// Refuses a script that would be struck at today's spots though it does not start today. This is apart from its other
    /// rules because a pilot moves today, and may then take the spots.
    pub(crate) fn check_start(&self) -> Result<(), Invalid> {
        if self.references.is_some() || self.start.is_some() || !self.has_begun() || !self.needs_references() {
            return Ok(());
        }
        let detail = "are required, because the contract began before today and no schedule's `from` says when; give them, or \
                      give as `start` the day on which `history` has them";
        Err(Invalid::at("/references", detail))
    }

    fn needs_references(&self) -> bool {
        let watched = self.monitors.values().filter_map(|monitor| monitor.of.as_deref());
        mentions_performance(self.events.iter().map(|event| &event.lines), watched)
    }

    fn has_begun(&self) -> bool {
        let of_events = self.events.iter().flat_map(|event| &event.times);
        let of_monitors = self.monitors.values().flat_map(|each| each.times.iter().flatten().chain(&each.from));
        of_events.chain(of_monitors).any(|&time| time < -SAME_TIME)
    }
}

fn check_prices(references: &[f64], assets: usize) -> Result<(), Invalid> {
    if references.len() != assets {
        return Err(Invalid::at(
            "",
            format!(
                "must have {assets} entries, one for each asset that it is on; `assets` names those, if not all the model's"
            ),
        ));
    }
    match references.iter().position(|price| !(1e-12..=1e12).contains(price)) {
        Some(at) => Err(Invalid::at(format!("/{at}"), "must be a price between 1e-12 and 1e12")),
        None => Ok(()),
    }
}
