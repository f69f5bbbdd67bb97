//! One level's steps, in memory that does not grow with the level.

use std::ops::Range;

use crate::models::motion::Step;

/// A grid up to this long keeps every step, so that a kernel reads them in place.
const MOST_LISTED: usize = 4096;

pub struct Grid {
    count: usize,
    /// If set, every run of this many steps is kept as its first and its last. Those between are like the first.
    folded_run: Option<usize>,
    kept: Vec<Step>,
}

impl Grid {
    /// The steps come in runs of `run`, in which only the last may differ from the others.
    pub fn new(count: usize, run: usize, step: impl Fn(usize) -> Step) -> Self {
        let folded_run = (count > MOST_LISTED && run > 2).then_some(run);
        let mut kept: Vec<Step> = match folded_run {
            Some(run) => (0..count).step_by(run).flat_map(|first| [first, first + run - 1]).map(step).collect(),
            None => (0..count).map(step).collect(),
        };
        // Even dates differ in their last bits, and a scheme works its terms out again whenever the length changes.
        for at in 1..kept.len() {
            if (kept[at].length / kept[at - 1].length - 1.0).abs() < 1e-10 {
                kept[at].length = kept[at - 1].length;
            }
        }
        Self { count, folded_run, kept }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn step(&self, at: usize) -> &Step {
        &self.kept[self.folded_run.map_or(at, |run| 2 * (at / run) + usize::from(at % run == run - 1))]
    }

    /// Consecutive steps, which are written out into `scratch` if they are not all kept.
    pub fn steps<'a>(&'a self, range: Range<usize>, scratch: &'a mut Vec<Step>) -> &'a [Step] {
        if self.folded_run.is_none() {
            return &self.kept[range];
        }
        scratch.clear();
        scratch.extend(range.map(|at| self.step(at)));
        scratch
    }

    /// Whether the product looks at the price inside any step.
    pub fn is_watched_inside(&self) -> bool {
        self.kept.iter().any(|step| step.spacing.is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_grid_keeps_two_steps_a_run_and_gives_back_all() {
        const RUN: usize = 3000;
        let step = |at| Step { length: (1 + at / RUN) as f64, observed: (at + 1) % RUN == 0, ..Step::default() };
        let grid = Grid::new(3 * RUN, RUN, step);
        assert_eq!(grid.kept.len(), 6);
        assert_eq!(grid.steps(5..3 * RUN, &mut vec![Step::default()]), (5..3 * RUN).map(step).collect::<Vec<_>>());
    }
}
