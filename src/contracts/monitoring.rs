//! The fields that say when a product looks at its asset.

use crate::graph::input::Watch;
use crate::invalid::{Invalid, Warning};
use crate::market::history::History;
use crate::market::time::{SAME_TIME, SMALLEST_GAP, check_increasing, check_not_after, evenly_spaced, split_at_today};

#[derive(Clone, Copy)]
pub struct Monitoring<'a> {
    pub maturity: f64,
    pub count: Option<u32>,
    pub times: Option<&'a [f64]>,
    /// Of continuous observation.
    pub start: Option<f64>,
}

impl<'a> Monitoring<'a> {
    pub fn new(maturity: f64, count: Option<u32>, times: &'a Option<Vec<f64>>) -> Self {
        Self { maturity, count, times: times.as_deref(), start: None }
    }

    pub fn starting(self, start: Option<f64>) -> Self {
        Self { start, ..self }
    }

    pub fn is_continuous(&self) -> bool {
        self.count.is_none() && self.times.is_none()
    }

    /// Whether continuous observation is under way, so that the spot itself is seen.
    pub fn watches_spot(&self) -> bool {
        self.is_continuous() && self.start.is_none_or(|start| start <= SAME_TIME)
    }

    /// The looks up to and including today, in order. Of a continuous watch that has a `start`, they are today and the
    /// lowest and highest fixings before. With no such fixing the start stands for them, and is reported as missing.
    pub fn seen(&self, history: &History) -> Vec<f64> {
        let Some(start) = self.start.filter(|_| self.watches_spot()) else { return self.past() };
        let mut times = history.times_of_extremes(start);
        times.extend((times.is_empty() && start < -SAME_TIME).then_some(start));
        times.push(0.0);
        times
    }

    /// The lowest and highest fixings, and today's, that a continuous watch does not see for want of a `start`.
    pub fn overlooked(&self, history: &History) -> Vec<f64> {
        let times = history.times_of_extremes(f64::NEG_INFINITY).into_iter().chain([0.0]);
        times.filter(|_| self.is_continuous() && self.start.is_none()).filter_map(|time| history.fixing(time)).collect()
    }

    /// The dates up to and including today.
    pub fn past(&self) -> Vec<f64> {
        match self.count {
            Some(count) if self.maturity == 0.0 => vec![0.0; count as usize],
            _ => split_at_today(self.times.unwrap_or_default()).0.to_vec(),
        }
    }

    /// The looks that are still to come.
    pub fn watch(&self) -> Watch {
        match (self.count, self.times) {
            (Some(_), _) if self.maturity == 0.0 => Watch::Dates(vec![]),
            (Some(count), _) => Watch::Dates(evenly_spaced(count, self.maturity)),
            (_, Some(times)) => {
                Watch::Dates(split_at_today(times).1.iter().map(|time| time.min(self.maturity)).collect())
            }
            _ => Watch::Between([self.start.filter(|_| !self.watches_spot()).unwrap_or(0.0), self.maturity]),
        }
    }

    pub fn fixings(&self, history: &History) -> Vec<(usize, f64)> {
        self.seen(history).into_iter().map(|time| (0, time)).collect()
    }

    pub fn check(&self) -> Result<(), Invalid> {
        let mut invalid = Invalid::default();
        match (self.count, self.times) {
            (Some(_), Some(_)) => invalid.add("/observation_times", "cannot be given together with observation_count"),
            (Some(count), None) if self.maturity > 0.0 => {
                let gap = self.maturity / f64::from(count);
                if check_increasing(&[0.0, gap]).is_err() {
                    invalid.add("/observation_count", "puts the observations under 30 ms apart");
                }
            }
            (None, Some(times)) => invalid.nest(
                "/observation_times",
                check_not_after(times, self.maturity).and_then(|()| check_increasing(times)),
            ),
            _ => {}
        }
        match self.start {
            Some(_) if !self.is_continuous() => {
                invalid.add("/start", "applies only to continuous observation; list past dates in observation_times")
            }
            Some(start) if start > SAME_TIME && start > self.maturity - SMALLEST_GAP => {
                invalid.add("/start", format!("must be before the maturity, {}", self.maturity))
            }
            _ => {}
        }
        invalid.into_result()
    }
}

/// The warning of a continuous watch with no `start`, whose asset's history holds a price that would change its value.
pub fn history_not_counted(price: f64, finding: &str) -> Warning {
    let message = format!(
        "/product/start is left out, so the watch begins today, but the asset's history holds {price}, which {finding}; \
         give the start from which the history counts, or 0 if none of it does"
    );
    Warning::new("history_not_counted", message)
}
