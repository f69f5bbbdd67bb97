//! The training paths as they are stored, and the passes over one stage of them.

use crate::numerics::lanes::{Row, set_lanes, vectorised};
use crate::numerics::real::Real;
use crate::samplers::path::policy::Fit;
use crate::samplers::path::policy::basis::{Sample, resampled};

/// The rows of a stage's record after its regressors and the next period's innovations.
const IS_OPEN: usize = 0;
pub const ALIVE: usize = 1;
/// What is paid up to the next stage. It becomes the value of going on, then that net of the hedge and the offer, and
/// last the value under the policy.
pub const VALUE: usize = 2;
/// The same, with the fitted value of the next stage in place of the path's own.
pub const FITTED: usize = 3;
pub const ROOT_WEIGHT: usize = 4;

/// One block at one stage: its regressors, its innovations and the rest.
type Record<'a> = (&'a [Row<f64>], &'a [Row<f64>], &'a mut [Row<f64>; 5]);

/// How a record is laid out.
#[derive(Clone, Copy)]
pub struct Layout {
    pub regressors: usize,
    pub innovations: usize,
    pub stages: usize,
    pub steps: usize,
}

impl Layout {
    pub fn width(self) -> usize {
        self.regressors + self.innovations + ROOT_WEIGHT + 1
    }

    pub fn split(self, record: &mut [Row<f64>]) -> Record<'_> {
        let (known, rest) = record.split_last_chunk_mut().expect("a record has them");
        (&known[..self.regressors], &known[self.regressors..], rest)
    }
}

/// Some paths: for each stage that is not yet fitted, a record for each block.
pub type Chunk = Vec<Vec<Row<f64>>>;

/// The last stage's records.
fn records(chunk: &mut Chunk, layout: Layout) -> impl Iterator<Item = Record<'_>> {
    chunk.last_mut().expect("a stage is left").chunks_mut(layout.width()).map(move |record| layout.split(record))
}

/// Shows them as samples of the value, weighted by the row at `weight`.
pub fn sampled<T>(
    chunk: &mut Chunk,
    layout: Layout,
    [weight, target]: [usize; 2],
    read: impl FnOnce(&[Sample]) -> T,
) -> T {
    let samples = records(chunk, layout).map(|(regressors, _, rest)| Sample {
        regressors,
        root_weight: &rest[weight],
        target: &rest[target],
    });
    read(&Vec::from_iter(samples))
}

pub fn weighted_paths(samples: &[Sample]) -> usize {
    samples.iter().map(|sample| sample.root_weight.iter().filter(|&&root| root > 0.0).count()).sum()
}

/// Turns the value of going on into the hedged advantage of exercise, and leaves the fit's own in the weight's row.
pub fn subtract_hedge(chunk: &mut Chunk, layout: Layout, hedge: &Fit) {
    let (mut scratch, mut functions) = (Vec::new(), vec![Row::default(); 1 + layout.innovations]);
    for (regressors, innovations, [_, alive, value, fitted, rough]) in records(chunk, layout) {
        hedge.evaluate(regressors, &mut scratch, &mut functions);
        vectorised! {
            set_lanes!(value, i => regressors[0][i] - value[i]);
            set_lanes!(fitted, i => alive[i] * functions[0][i]);
            set_lanes!(rough, i => regressors[0][i] - fitted[i]);
            for (units, innovation) in functions[1..].iter().zip(innovations) {
                set_lanes!(value, i => (units[i] * alive[i]).mul_add(innovation[i], value[i]));
            }
        }
    }
}

/// There is none if the offer is open on no path.
pub fn bandwidth(chunk: &mut Chunk, layout: Layout) -> Option<f64> {
    let mut sizes = sampled(chunk, layout, [IS_OPEN, ROOT_WEIGHT], |samples| {
        Vec::from_iter(resampled(samples).into_iter().map(|(block, i)| samples[block].target[i].abs()))
    });
    sizes.sort_unstable_by(f64::total_cmp);
    sizes.get(sizes.len() / 2).map(|size| size.max(f64::TINY))
}

pub fn weigh(chunk: &mut Chunk, layout: Layout, bandwidth: f64) {
    for (_, _, [is_open, .., row]) in records(chunk, layout) {
        vectorised!(
            set_lanes!(row, i => is_open[i] * bandwidth / row[i].mul_add(row[i], bandwidth * bandwidth).sqrt())
        );
    }
}

/// Drops the last stage, and adds its value under the policy to the one before. It gives the sum of the weights, and
/// that of the weighted squares that the fit leaves.
pub fn step_back(chunk: &mut Chunk, layout: Layout, fit: Option<&Fit>) -> [f64; 2] {
    let (mut scratch, mut advantage, mut sums) = (Vec::new(), [Row::default()], [Row::<f64>::default(); 2]);
    for (regressors, _, [is_open, _, value, fitted, root]) in records(chunk, layout) {
        if let Some(fit) = fit {
            fit.evaluate(regressors, &mut scratch, &mut advantage);
            vectorised! {
                set_lanes!(sums[0], i => root[i].mul_add(root[i], sums[0][i]));
                set_lanes!(sums[1], i => sums[1][i] + (root[i] * (value[i] - advantage[0][i])).powi(2));
            }
        }
        vectorised!(
            set_lanes!(fitted, i => (regressors[0][i] - fitted[i]).positive_part().mul_add(is_open[i], fitted[i]))
        );
        vectorised!(
            set_lanes!(value, i => regressors[0][i] - value[i] * (1.0 - is_open[i] * advantage[0][i].indicator()))
        );
    }
    let mut last = Chunk::from_iter(chunk.pop());
    if !chunk.is_empty() {
        for ((.., earlier), (.., later)) in records(chunk, layout).zip(records(&mut last, layout)) {
            for row in [VALUE, FITTED] {
                vectorised!(set_lanes!(earlier[row], i => earlier[row][i] + later[row][i]));
            }
        }
    }
    sums.map(|sum| sum.sum())
}
