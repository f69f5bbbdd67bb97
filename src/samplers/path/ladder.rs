//! The nested time grids of a path's levels.
//!
//! The knots are the product's dates, the horizon, and enough points between them to keep the scheme stable. The
//! resolved level is the first whose steps end at every knot. Below it a level keeps evenly many of the knots, and
//! above it each step is cut into equal parts.

use std::collections::BinaryHeap;

use super::grid::Grid;
use crate::models::motion::Step;
use crate::products::contract::{Timeline, Watch};

/// The most steps in a path.
pub const MAX_STEPS: usize = 1 << 21;

#[derive(Clone, Debug)]
pub struct Ladder {
    /// Each knot's time, and whether the product looks then. Today is not one.
    knots: Vec<(f64, bool)>,
    continuous: bool,
    base_steps: usize,
    refinement: usize,
    resolved: u8,
}

impl Ladder {
    /// Level 0 has `base_steps` steps. Where it cannot hold every date, knots are at most 1/`stable_steps` of the
    /// horizon apart.
    pub fn new(timeline: &Timeline, base_steps: usize, stable_steps: usize, refinement: usize) -> Self {
        let Timeline { horizon, watch } = timeline;
        let mut ends: Vec<_> =
            if let Watch::Dates(dates) = watch { dates.iter().map(|&date| (date, true)).collect() } else { vec![] };
        if *horizon == 0.0 {
            ends.clear();
        } else if ends.last().is_none_or(|last| horizon - last.0 > 1e-12 * horizon) {
            ends.push((*horizon, !matches!(watch, Watch::Dates(_))));
        }
        let starts = || std::iter::once(0.0).chain(ends.iter().map(|end| end.0));
        let lengths: Vec<f64> = starts().zip(&ends).map(|(start, end)| end.0 - start).collect();
        let parts = if base_steps >= ends.len() {
            share_steps(&lengths, base_steps)
        } else {
            lengths
                .iter()
                .map(|length| (length / horizon * stable_steps as f64 - 1e-9).ceil().max(1.0) as usize)
                .collect()
        };
        let continuous = *watch == Watch::Always;
        let mut knots = Vec::new();
        for ((start, &(end, observed)), parts) in starts().zip(&ends).zip(parts) {
            knots.extend((1..parts).map(|part| (start + (end - start) * part as f64 / parts as f64, continuous)));
            knots.push((end, observed));
        }
        // A level that is nearly as fine as the knots gives way to them.
        let reaches = |level: &u32| {
            (base_steps * refinement.pow(*level)) as f64 * (refinement as f64).sqrt() >= knots.len() as f64
        };
        let resolved = if base_steps >= knots.len() { 0 } else { (1..).find(reaches).unwrap_or(1) as u8 };
        Self { knots, continuous, base_steps, refinement, resolved }
    }

    /// How far the step up to the resolved level is from the refinement, as the logarithm of their ratio.
    pub fn unevenness(&self) -> f64 {
        let regular = self.base_steps * self.refinement.pow(self.resolved.into());
        libm::log(regular as f64 / self.knots.len().max(1) as f64).abs()
    }

    /// The same ladder `years` later: the time to the first date shrinks, and the gaps after it stay.
    pub fn aged(&self, years: f64) -> Self {
        let first = self.first_date();
        let age = |&(time, observed): &(f64, bool)| (time - years * (time / first).min(1.0), observed);
        Self { knots: self.knots.iter().map(age).collect(), ..self.clone() }
    }

    /// The first discrete observation, or else the horizon.
    pub fn first_date(&self) -> f64 {
        let observed = self.knots.iter().find(|knot| knot.1 && !self.continuous);
        observed.or(self.knots.last()).map_or(0.0, |knot| knot.0)
    }

    pub fn resolved(&self) -> u8 {
        self.resolved
    }

    pub fn max_level(&self) -> u8 {
        let room = (MAX_STEPS / self.knots.len().max(1)).max(self.refinement.pow(2));
        self.resolved + room.ilog(self.refinement) as u8
    }

    pub fn step_count(&self, level: u8) -> usize {
        match level.checked_sub(self.resolved) {
            Some(above) => self.knots.len() * self.refinement.pow(above.into()),
            None => self.base_steps * self.refinement.pow(level.into()),
        }
    }

    pub fn grid(&self, level: u8) -> Grid {
        let (count, knots) = (self.step_count(level), self.knots.len());
        let parts = self.refinement.pow(level.saturating_sub(self.resolved).into());
        let start = |knot: usize| if knot == 0 { 0.0 } else { self.knots[knot - 1].0 };
        let dates = self.knots.iter().filter(|knot| knot.1).count().max(1) as f64;
        let describe = |length: f64, ends: &[(f64, bool)], from: f64| {
            if self.continuous { continuous_step(length, start(knots)) } else { dated_step(length, ends, from, dates) }
        };
        let among_knots = self.nesting(level.min(self.resolved), self.resolved);
        Grid::new(count, parts, |at| {
            if parts == 1 {
                let (first, last) = (among_knots.start(at), among_knots.start(at + 1));
                describe(start(last) - start(first), &self.knots[first..last], start(first))
            } else {
                let (knot, is_last) = (at / parts, at % parts == parts - 1);
                let length = (start(knot + 1) - start(knot)) / parts as f64;
                describe(length, &[(length, is_last && self.knots[knot].1)], 0.0)
            }
        })
    }

    pub fn nesting(&self, level: u8, finest: u8) -> Nesting {
        let skips_knots = level < self.resolved && self.resolved <= finest;
        Nesting {
            uneven: skips_knots.then(|| (self.knots.len(), self.step_count(level))),
            ratio: self.refinement.pow((finest - if skips_knots { self.resolved } else { level }).into()),
        }
    }
}

/// Where a level's steps lie among those of a finer one.
#[derive(Clone, Copy)]
pub struct Nesting {
    /// If the finer level holds every knot and this one does not: the number of knots, and of steps that share them.
    uneven: Option<(usize, usize)>,
    /// Fine steps to each step, or to each knot if it is uneven.
    ratio: usize,
}

impl Nesting {
    /// The number of fine steps before this one.
    pub fn start(self, step: usize) -> usize {
        self.uneven.map_or(step, |(knots, steps)| step * knots / steps) * self.ratio
    }

    /// The most fine steps in one.
    pub fn longest(self) -> usize {
        self.uneven.map_or(1, |(knots, steps)| knots.div_ceil(steps)) * self.ratio
    }
}

/// Gives each interval a step, and each further step to the interval whose steps are longest.
fn share_steps(lengths: &[f64], steps: usize) -> Vec<usize> {
    if let [_] = lengths {
        return vec![steps];
    }
    let mut parts = vec![1; lengths.len()];
    // The bits of positive floats are ordered as the floats are.
    let mut longest: BinaryHeap<_> = lengths.iter().enumerate().map(|(at, length)| (length.to_bits(), at)).collect();
    for _ in lengths.len()..steps {
        let Some((_, at)) = longest.pop() else { break };
        parts[at] += 1;
        longest.push(((lengths[at] / parts[at] as f64).to_bits(), at));
    }
    parts
}

fn continuous_step(length: f64, horizon: f64) -> Step {
    let share = length / horizon;
    Step {
        length,
        observed: true,
        spacing: Some(0.0),
        weights: [0.5 * share; 2],
        bridge_variance: share * share * length / 12.0,
    }
}

/// A step that starts at `from` and holds the knots `ends`, for a product with `dates` dates in all.
fn dated_step(length: f64, ends: &[(f64, bool)], from: f64, dates: f64) -> Step {
    let offsets = || ends.iter().filter(|end| end.1).map(|end| end.0 - from);
    let (count, observed) = (offsets().count(), ends.last().is_some_and(|end| end.1));
    let right = offsets().sum::<f64>() / length;
    // The bridge's share of the sum is ∫ (dates still to come − their mean) dW.
    let (mut variance, mut before) = (0.0, 0.0);
    for (passed, offset) in offsets().chain([length]).enumerate() {
        variance += ((count - passed) as f64 - right).powi(2) * (offset - before);
        before = offset;
    }
    let skips = count > usize::from(observed);
    Step {
        length,
        observed,
        spacing: skips.then(|| length / count as f64),
        weights: [(count as f64 - right) / dates, right / dates],
        bridge_variance: if skips { variance / (dates * dates) } else { 0.0 },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DATES: [f64; 7] = [0.04, 0.13, 0.29, 0.37, 0.5, 0.51, 0.9];

    fn ladder(base_steps: usize, refinement: usize) -> Ladder {
        Ladder::new(&Timeline { horizon: 1.0, watch: Watch::Dates(DATES.to_vec()) }, base_steps, 3, refinement)
    }

    fn steps(ladder: &Ladder, level: u8) -> Vec<Step> {
        ladder.grid(level).steps(0..ladder.step_count(level), &mut Vec::new()).to_vec()
    }

    #[test]
    fn levels_nest_and_the_resolved_one_holds_every_date() {
        for (base_steps, refinement) in [(1, 2), (3, 2), (2, 5), (8, 3), (20, 2)] {
            let ladder = ladder(base_steps, refinement);
            assert_eq!(ladder.step_count(0), base_steps);
            for (level, apart) in (0..ladder.resolved() + 2).flat_map(|level| [(level, 1), (level, 5)]) {
                let (coarse, fine) = (steps(&ladder, level), steps(&ladder, level + apart));
                let nesting = ladder.nesting(level, level + apart);
                assert_eq!(nesting.start(coarse.len()), fine.len());
                for (at, step) in coarse.iter().enumerate() {
                    let pieces = &fine[nesting.start(at)..nesting.start(at + 1)];
                    assert!(pieces.len() <= nesting.longest());
                    assert!((pieces.iter().map(|piece| piece.length).sum::<f64>() - step.length).abs() < 1e-12);
                    assert_eq!(pieces[pieces.len() - 1].observed, step.observed);
                }
                assert!((coarse.iter().map(|step| step.length).sum::<f64>() - 1.0).abs() < 1e-12);
                if level >= ladder.resolved() {
                    assert_eq!(
                        coarse.iter().filter(|step| step.observed && step.spacing.is_none()).count(),
                        DATES.len()
                    );
                }
            }
        }
    }

    #[test]
    fn every_level_gives_the_average_of_a_brownian_motion_its_true_variance() {
        let exact = DATES.iter().flat_map(|a| DATES.map(|b| a.min(b))).sum::<f64>() / 49.0;
        for level in 0..5 {
            // Going back in time, `later` is the weight that each increment has in the steps after its own.
            let (mut variance, mut later) = (0.0, 0.0);
            for step in steps(&ladder(1, 2), level).iter().rev() {
                variance += (later + step.weights[1]).powi(2) * step.length + step.bridge_variance;
                later += step.weights[0] + step.weights[1];
            }
            assert!((variance - exact).abs() < 1e-14, "level {level}: {variance} against {exact}");
        }
    }
}
