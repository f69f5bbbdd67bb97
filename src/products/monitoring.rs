//! The fields that say when a product looks at its asset.

use crate::invalid::Invalid;
use crate::market::time::{check_increasing, check_not_after, evenly_spaced, split_at_today};
use crate::observers::looks::Watch;

#[derive(Clone, Copy)]
pub struct Monitoring<'a> {
    pub maturity: f64,
    pub count: Option<u32>,
    pub times: Option<&'a [f64]>,
}

impl<'a> Monitoring<'a> {
    pub fn new(maturity: f64, count: Option<u32>, times: &'a Option<Vec<f64>>) -> Self {
        Self { maturity, count, times: times.as_deref() }
    }

    pub fn is_continuous(&self) -> bool {
        self.count.is_none() && self.times.is_none()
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
            _ => Watch::Between([0.0, self.maturity]),
        }
    }

    pub fn fixings(&self) -> Vec<(usize, f64)> {
        self.past().into_iter().map(|time| (0, time)).collect()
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
        invalid.into_result()
    }
}
