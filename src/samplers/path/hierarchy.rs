//! The nested time grids of a path's levels.
//!
//! The knots are the times that the contract and the model require, and enough points between them to keep the scheme stable. The
//! resolved level is the first whose steps end at every knot. Below it a level keeps evenly many of the knots, and
//! above it each step is cut into equal parts.

use std::collections::BinaryHeap;

use crate::engine::grid::Grid;

/// The most steps in a path.
pub const MAX_STEPS: usize = 1 << 21;

#[derive(Clone, Debug)]
pub struct Hierarchy {
    /// Today is not one.
    knots: Vec<f64>,
    pub first_required: f64,
    base_steps: usize,
    refinement: usize,
    /// The parts that each level above the resolved one cuts a step into.
    cuts: usize,
    resolved: u8,
}

impl Hierarchy {
    /// `ends` are the required times, up to the horizon. Level 0 has `base_steps` steps. Where it cannot hold them all,
    /// knots are at most 1/`stable_steps` of the horizon apart.
    pub fn new(ends: &[f64], base_steps: usize, stable_steps: usize, refinement: usize) -> Self {
        let [first_required, horizon] = [ends.first(), ends.last()].map(|time| time.copied().unwrap_or(0.0));
        let starts = || std::iter::once(0.0).chain(ends.iter().copied());
        let lengths: Vec<f64> = starts().zip(ends).map(|(start, end)| end - start).collect();
        let parts = if base_steps >= ends.len() {
            share_steps(&lengths, base_steps)
        } else {
            lengths
                .iter()
                .map(|length| (length / horizon * stable_steps as f64 - 1e-9).ceil().max(1.0) as usize)
                .collect()
        };
        let mut knots = Vec::new();
        for ((start, &end), parts) in starts().zip(ends).zip(parts) {
            knots.extend((1..parts).map(|part| start + (end - start) * part as f64 / parts as f64));
            knots.push(end);
        }
        // A level that is nearly as fine as the knots gives way to them.
        let reaches = |level: &u32| {
            (base_steps * refinement.pow(*level)) as f64 * (refinement as f64).sqrt() >= knots.len() as f64
        };
        let resolved = if base_steps >= knots.len() { 0 } else { (1..).find(reaches).unwrap_or(1) as u8 };
        Self { knots, first_required, base_steps, refinement, cuts: refinement, resolved }
    }

    /// The same, but that the steps shrink evenly towards each of `dates`, the last of which is the horizon. They are even on a
    /// clock that runs as the root of the time left to the next date.
    pub fn graded(ends: &[f64], dates: &[f64], base_steps: usize, stable_steps: usize, refinement: usize) -> Self {
        let bent = |time: f64, bend: fn(f64) -> f64| {
            let next = dates.partition_point(|&date| date < time).min(dates.len() - 1);
            let length = dates[next] - next.checked_sub(1).map_or(0.0, |before| dates[before]);
            dates[next] - length * bend((dates[next] - time).max(0.0) / length)
        };
        let on_clock = Vec::from_iter(ends.iter().map(|&end| bent(end, f64::sqrt)));
        let mut levels = Self::new(&on_clock, base_steps, stable_steps, refinement);
        for knot in &mut levels.knots {
            *knot = on_clock
                .binary_search_by(|end| end.total_cmp(knot))
                .map_or(bent(*knot, |left| left * left), |at| ends[at]);
        }
        Self { first_required: ends[0], ..levels }
    }

    /// The same, but that the levels above the resolved one keep its steps. They differ only in how they smooth the payoff.
    pub fn uncut(self) -> Self {
        Self { cuts: 1, ..self }
    }

    /// The same hierarchy `years` later: the time to the first required knot shrinks, and the gaps after it stay.
    pub fn aged(&self, years: f64) -> Self {
        let age = |time: &f64| time - years * (time / self.first_required).min(1.0);
        Self { knots: self.knots.iter().map(age).collect(), ..*self }
    }

    pub fn resolved(&self) -> u8 {
        self.resolved
    }

    /// The weights on a level and on the one below it that cancel an error of first order in the step.
    pub fn extrapolation(&self) -> [f64; 2] {
        [self.refinement as f64, -1.0].map(|weight| weight / (self.refinement - 1) as f64)
    }

    pub fn max_level(&self) -> u8 {
        let room = (MAX_STEPS / self.knots.len().max(1)).max(self.refinement.pow(2));
        self.resolved + room.ilog(self.refinement) as u8
    }

    pub fn step_count(&self, level: u8) -> usize {
        match level.checked_sub(self.resolved) {
            Some(above) => self.knots.len() * self.cuts.pow(above.into()),
            None => self.base_steps * self.refinement.pow(level.into()),
        }
    }

    pub fn grid(&self, level: u8) -> Grid {
        let coarse = level.min(self.resolved);
        let among_knots = self.nesting(coarse, self.resolved);
        let ends = (1..=self.step_count(coarse)).map(|step| self.knots[among_knots.start(step) - 1]);
        Grid::new([0.0].into_iter().chain(ends).collect(), self.cuts.pow((level - coarse).into()))
    }

    pub fn nesting(&self, level: u8, finest: u8) -> Nesting {
        let skips_knots = level < self.resolved && self.resolved <= finest;
        Nesting {
            uneven: skips_knots.then(|| (self.knots.len(), self.step_count(level))),
            ratio: self.step_count(finest) / self.step_count(if skips_knots { self.resolved } else { level }).max(1),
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::models::motion::Step;

    #[test]
    fn levels_nest_and_the_resolved_one_holds_every_date() {
        const DATES: [f64; 8] = [0.04, 0.13, 0.29, 0.37, 0.5, 0.51, 0.9, 1.0];
        for (base_steps, refinement) in [(1, 2), (3, 2), (2, 5), (8, 3), (20, 2)] {
            let hierarchy = Hierarchy::new(&DATES, base_steps, 3, refinement);
            let steps = |grid: Grid| (0..grid.count()).map(|at| grid.step(at)).collect::<Vec<Step>>();
            assert_eq!(hierarchy.step_count(0), base_steps);
            for (level, apart) in (0..hierarchy.resolved() + 2).flat_map(|level| [(level, 1), (level, 5)]) {
                let (coarse, fine) = (steps(hierarchy.grid(level)), steps(hierarchy.grid(level + apart)));
                let nesting = hierarchy.nesting(level, level + apart);
                assert_eq!(nesting.start(coarse.len()), fine.len());
                for (at, step) in coarse.iter().enumerate() {
                    let pieces = &fine[nesting.start(at)..nesting.start(at + 1)];
                    assert!(pieces.len() <= nesting.longest());
                    assert!((pieces.iter().map(|piece| piece.length).sum::<f64>() - step.length).abs() < 1e-12);
                    assert!((pieces[0].start - step.start).abs() < 1e-12);
                }
                assert!((coarse.iter().map(|step| step.length).sum::<f64>() - 1.0).abs() < 1e-12);
                let ends_at = |date: &f64| {
                    coarse.iter().any(|step| step.ends_period && (step.start + step.length - date).abs() < 1e-12)
                };
                assert!(level < hierarchy.resolved() || DATES.iter().all(ends_at));
            }
        }
    }
}
