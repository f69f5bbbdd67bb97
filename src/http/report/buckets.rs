//! Plots of sensitivities along the curves, tables and smiles that they belong to.

use std::collections::BTreeMap;

use maud::Markup;
use serde_json::Value;

use super::chart::{Scale, Series, chart};
use crate::figures::{grouped, significant};
use crate::tasks::estimate::Sensitivity;

/// Of more plots than this, or of more lines in one, the first are shown. A table has every number.
const MAX_PLOTS: usize = 24;
const MAX_LINES: usize = 7;

/// Where one number of a model lies on its curve, table or smile.
#[derive(Debug, PartialEq)]
struct Bucket<'a> {
    /// The pointer to what holds it.
    whole: &'a str,
    /// The time of its row or slice, if the whole has several.
    time: Option<f64>,
    axis: &'static str,
    at: f64,
}

impl<'a> Bucket<'a> {
    fn of(pointer: &'a str, request: &Value) -> Option<Self> {
        let number = |pointer: String| request.pointer(&pointer)?.as_f64();
        let (list, last) = pointer.rsplit_once('/')?;
        let (owner, field) = list.rsplit_once('/')?;
        let above = owner.rsplit_once('/')?.0;
        let (whole, time, axis, at) = if last == "amount" {
            (owner, None, "years", number(format!("{list}/time"))?)
        } else if let Some(strike) = number(format!("{owner}/strikes/{last}")) {
            (above, number(format!("{owner}/time")), "strike", strike)
        } else if owner.ends_with("/volatilities") {
            (owner, number(format!("{above}/times/{field}")), "spot", number(format!("{above}/spots/{last}"))?)
        } else {
            (list, None, "years", number(format!("{owner}/times/{last}"))?)
        };
        Some(Self { whole, time, axis, at })
    }
}

pub(super) fn of_sensitivities(sensitivities: &BTreeMap<String, Sensitivity>, request: &Value) -> Vec<Markup> {
    let placed = sensitivities.iter().filter_map(|(pointer, each)| Some((Bucket::of(pointer, request)?, each.value)));
    let wholes = grouped(placed, |(bucket, _)| (bucket.whole, bucket.axis)).into_iter().take(MAX_PLOTS);
    let plots = wholes.filter_map(|((whole, axis), buckets)| {
        let mut lines = grouped(buckets, |(bucket, _)| bucket.time);
        lines.sort_by(|a, b| a.0.unwrap_or(0.0).total_cmp(&b.0.unwrap_or(0.0)));
        let series = lines.into_iter().take(MAX_LINES).map(|(time, buckets)| {
            let name = time.map(|time| format!("{} years", significant(time, 3))).unwrap_or_default();
            Series::line(name, buckets.into_iter().map(|(bucket, value)| (bucket.at, value)))
        });
        chart(&format!("Sensitivity to {whole}"), (axis, Scale::Linear), Scale::Linear, series.collect())
    });
    plots.collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_number_lies_at_its_own_time_strike_or_spot() {
        let request = json!({"model": {
            "rate": {"times": [1, 2], "rates": [0, 0]},
            "dividends": [{"time": 3, "amount": 0}],
            "slices": [{"time": 4, "strikes": [90, 110], "volatilities": [0, 0]}],
            "table": {"times": [5, 6], "spots": [80, 120], "volatilities": [[0, 0], [0, 0]]},
            "correlation": [[1, 0], [0, 1]],
        }});
        for (pointer, whole, time, axis, at) in [
            ("/model/rate/rates/1", "/model/rate/rates", None, "years", 2.0),
            ("/model/dividends/0/amount", "/model/dividends", None, "years", 3.0),
            ("/model/slices/0/volatilities/1", "/model/slices", Some(4.0), "strike", 110.0),
            ("/model/table/volatilities/1/0", "/model/table/volatilities", Some(6.0), "spot", 80.0),
        ] {
            assert_eq!(Bucket::of(pointer, &request), Some(Bucket { whole, time, axis, at }));
        }
        assert_eq!(Bucket::of("/model/correlation/0/1", &request), None);
    }
}
