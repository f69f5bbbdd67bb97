//! When an observer looks at the price, and what that means for each step of a grid.

use std::ops::Range;

use crate::graph::input::Watch;
use crate::market::time::SAME_TIME;
use crate::models::motion::Step;

/// What a watch makes of one step.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Look {
    /// Whether it looks at the step's end.
    pub at_end: bool,
    /// If it also looks inside the step, the mean time between looks: 0 for continuous observation.
    pub spacing: Option<f64>,
    /// The weights of the step's two ends in the average of all the looks, were the path straight between them.
    pub weights: [f64; 2],
    /// The variance that a unit Brownian bridge inside the step adds to that average.
    pub bridge_variance: f64,
}

/// A watch on one grid.
pub struct Looks {
    /// For each period, the look of its last step after that of the others.
    periods: Vec<[Look; 2]>,
    /// Whether it looks inside any step.
    pub inside: bool,
    /// The periods in which it looks, and the one before them, whose end is where its first bridge starts.
    pub awake: Range<usize>,
}

impl Looks {
    /// `times` are the bounds of the periods, each of which has `parts` steps. If that is more than one, the bounds
    /// hold all the watch's times.
    pub fn new(watch: &Watch, times: &[f64], parts: usize) -> Self {
        let period = |bounds: &[f64]| {
            let (start, end) = (bounds[0], bounds[1]);
            match watch {
                Watch::Dates(dates) => {
                    let [first, last] =
                        [start, end].map(|bound| dates.partition_point(|&date| date <= bound + SAME_TIME));
                    [Look::default(), dated(start, end, &dates[first..last], dates.len() as f64)]
                }
                &Watch::Between(window) => {
                    let length = (end - start) / parts as f64;
                    [start, end - length].map(|start| continuous(start, length, window))
                }
            }
        };
        let periods: Vec<_> = times.windows(2).map(period).collect();
        let looks = |period: &[Look; 2]| period.iter().any(|look| look.at_end || look.spacing.is_some());
        let [first, last] =
            [periods.iter().position(looks), periods.iter().rposition(looks)].map(Option::unwrap_or_default);
        let awake = first.saturating_sub(1)..last + 1;
        Self { inside: periods.iter().any(|[_, last]| last.spacing.is_some()), awake, periods }
    }

    #[inline(always)]
    pub fn of(&self, step: &Step) -> &Look {
        &self.periods[step.period][usize::from(step.ends_period)]
    }

    #[inline(always)]
    pub fn is_last(&self, step: &Step) -> bool {
        step.ends_period && step.period + 1 == self.periods.len()
    }
}

/// In both cases the bridge's share of the average is ∫ (the weight still to come − its mean) dW.
fn continuous(start: f64, length: f64, [from, until]: [f64; 2]) -> Look {
    let at_end = (from - SAME_TIME..=until + SAME_TIME).contains(&(start + length));
    let [a, b] = [from, until].map(|time| (time - start).clamp(0.0, length));
    // Less than this is rounding error at a bound that the grid holds.
    if b - a <= 1e-6 * length {
        return Look { at_end, ..Look::default() };
    }
    let weight = (b - a) / (until - from);
    let right = weight * 0.5 * (a + b) / length;
    let left = weight - right;
    let inside = (b - a) * (left * left - left * right + right * right) / 3.0;
    let bridge_variance = left * left * a + inside + right * right * (length - b);
    Look { at_end, spacing: Some(0.0), weights: [left, right], bridge_variance }
}

/// A step that holds `dates`, of `total` in all.
fn dated(start: f64, end: f64, dates: &[f64], total: f64) -> Look {
    let (count, length) = (dates.len(), end - start);
    let at_end = dates.last().is_some_and(|&last| last >= end - SAME_TIME);
    if count == usize::from(at_end) {
        return Look { at_end, weights: [0.0, count as f64 / total.max(1.0)], ..Look::default() };
    }
    let offsets = || dates.iter().map(|date| date - start);
    let right = offsets().sum::<f64>() / length;
    let (mut variance, mut before) = (0.0, 0.0);
    for (passed, offset) in offsets().chain([length]).enumerate() {
        variance += ((count - passed) as f64 - right).powi(2) * (offset - before);
        before = offset;
    }
    Look {
        at_end,
        spacing: Some(length / count as f64),
        weights: [(count as f64 - right) / total, right / total],
        bridge_variance: variance / (total * total),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The variance that a grid gives to the average of a Brownian motion.
    fn variance(watch: &Watch, times: &[f64], parts: usize) -> f64 {
        let looks = Looks::new(watch, times, parts);
        // Going back in time, `later` is the weight that each increment has in the steps after its own.
        let (mut variance, mut later) = (0.0, 0.0);
        for (period, part) in (0..(times.len() - 1) * parts).rev().map(|at| (at / parts, at % parts)) {
            let length = (times[period + 1] - times[period]) / parts as f64;
            let look = looks.of(&Step { period, ends_period: part + 1 == parts, ..Step::default() });
            variance += (later + look.weights[1]).powi(2) * length + look.bridge_variance;
            later += look.weights[0] + look.weights[1];
        }
        variance
    }

    #[test]
    fn every_grid_gives_the_average_of_a_brownian_motion_its_true_variance() {
        let dates = [0.04_f64, 0.13, 0.29, 0.37, 0.5, 0.51, 0.9];
        let of_dates = dates.iter().flat_map(|a| dates.map(|b| a.min(b))).sum::<f64>() / 49.0;
        let all = [0.0, 0.04, 0.13, 0.29, 0.37, 0.5, 0.51, 0.9, 1.0];
        for (watch, exact) in [(Watch::Dates(dates.into()), of_dates), (Watch::Between([0.13, 0.9]), 0.13 + 0.77 / 3.0)]
        {
            for (times, parts) in [(&[0.0, 1.0][..], 1), (&[0.0, 0.29, 0.51, 1.0], 1), (&all, 1), (&all, 5)] {
                let found = variance(&watch, times, parts);
                assert!((found - exact).abs() < 1e-14, "{watch:?} on {times:?}: {found} against {exact}");
            }
        }
    }
}
