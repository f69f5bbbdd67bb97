//! The pure function at the bottom of every run: (sampler, group, seed, blocks) → moments.
//!
//! Blocks make batches and batches make spans. Both are cut at multiples of sizes that depend on the cost model
//! alone, and merged in order, so the bits do not depend on who computes what.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::accumulator::Accumulator;
use super::group::{Group, Part};
use super::moments::Moments;
pub use super::sampler::Sampling;
use super::sampler::{Arithmetic, Sampler};
use crate::numerics::lanes::{LANES, Row, lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::streams::derive_key;
use crate::stop::{Halt, Stop};

/// The nominal time of a group's first batches, which is short enough to share a small job between threads, and of its later
/// ones, which is long beside their set-up.
const BATCH_NANOS: [f64; 2] = [2e5, 1.5e6];
/// Each further quantity adds to that set-up, with its rows and its moments, and so to a batch.
const QUANTITY_NANOS: f64 = 4e4;
const MOST_ADDED_NANOS: f64 = 8e6;
/// The nominal time of a span: long beside a round trip to a worker.
const SPAN_NANOS: f64 = 1e8;
/// The nominal time to add one output to the moments.
const TALLY_NANOS: f64 = 0.3;
/// Rows of outputs that are tallied at once: enough to share the overhead, and few enough for the first-level cache.
const TALLY_ROWS: usize = 16;

/// The moments of each quantity.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally(pub Vec<Moments>);

impl Tally {
    pub fn merge(&mut self, other: &Self) {
        self.0.resize_with(other.0.len(), Moments::default);
        self.0.iter_mut().zip(&other.0).for_each(|(ours, theirs)| ours.merge(theirs));
    }

    pub fn blocks(&self) -> u64 {
        self.0.first().map_or(0, |moments| moments.count as u64 / LANES as u64)
    }
}

/// The cost of one sample of a group. A correction computes everything twice.
pub fn sample_cost(sampler: &dyn Sampler, group: &Group) -> f64 {
    sampler.cost(&group.resolutions()) * if group.part == Part::Correction { 2.0 } else { 1.0 }
}

/// The nominal nanoseconds for one sample of a group.
pub fn sample_nanos(sampler: &dyn Sampler, group: &Group, sampling: Sampling) -> f64 {
    let resolutions = group.resolutions();
    let kernels = arithmetics(group.part).iter().map(|&arithmetic| sampler.nanos(&resolutions, arithmetic, sampling));
    kernels.sum::<f64>() + TALLY_NANOS * resolutions.len() as f64
}

fn arithmetics(part: Part) -> &'static [Arithmetic] {
    match part {
        Part::Whole => &[Arithmetic::Double],
        Part::Cheap => &[Arithmetic::Cheap],
        Part::Correction => &[Arithmetic::Reference, Arithmetic::Cheap],
    }
}

/// Consecutive blocks of one group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub group: Group,
    pub sampling: Sampling,
    pub seed: u64,
    pub blocks: Range<u64>,
}

impl Span {
    pub fn nanos(&self, sampler: &dyn Sampler) -> f64 {
        self.block_nanos(sampler) * (self.blocks.end - self.blocks.start) as f64
    }

    fn block_nanos(&self, sampler: &dyn Sampler) -> f64 {
        sample_nanos(sampler, &self.group, self.sampling) * LANES as f64
    }

    /// The pieces that an [`Executor`](super::Executor) takes.
    pub fn spans(&self, sampler: &dyn Sampler) -> impl Iterator<Item = Span> + use<> {
        self.cut([SPAN_NANOS / self.block_nanos(sampler); 2])
    }

    /// The pieces that one thread takes.
    pub fn batches(&self, sampler: &dyn Sampler) -> impl Iterator<Item = Span> + use<> {
        // A cheap kernel takes as long over one block as over two.
        let fewest = sampler.fewest_blocks().max(if self.group.part == Part::Cheap { 2.0 } else { 1.0 });
        let of_quantities = QUANTITY_NANOS * (sampler.scales().len() - 1) as f64;
        self.cut(
            BATCH_NANOS
                .map(|nanos| ((nanos + of_quantities.min(MOST_ADDED_NANOS)) / self.block_nanos(sampler)).max(fewest)),
        )
    }

    /// Pieces whose sizes are powers of two between these, and otherwise an eighth of the blocks before them.
    fn cut(&self, sizes: [f64; 2]) -> impl Iterator<Item = Span> + use<> {
        let ([least, most], whole) = (sizes.map(|blocks| (blocks as u64).next_power_of_two()), self.clone());
        let Range { start, end } = self.blocks;
        let piece = move |start: u64| {
            let size = (1 << (start / 8).max(1).ilog2()).clamp(least, most);
            (start < end).then(|| start..end.min((start / size + 1) * size))
        };
        std::iter::successors(piece(start), move |before| piece(before.end))
            .map(move |blocks| Span { blocks, ..whole.clone() })
    }

    /// Whether `tally` has the shape of this span's answer, and only finite numbers.
    pub fn accepts(&self, sampler: &dyn Sampler, tally: &Tally) -> bool {
        let count = (self.blocks.end - self.blocks.start) as f64 * LANES as f64;
        let (size, sobol) = (self.group.signs().len(), self.sampling == Sampling::Sobol);
        tally.0.len() == sampler.scales().len() && tally.0.iter().all(|moments| moments.is_sound(count, size, sobol))
    }

    /// Computes these blocks as one batch, on this thread.
    pub fn compute(&self, sampler: &dyn Sampler, stop: &Stop) -> Result<Tally, Halt> {
        stop.enforce(|| self.tally(sampler))
    }

    fn tally(&self, sampler: &dyn Sampler) -> Result<Tally, Halt> {
        let (resolutions, signs) = (self.group.resolutions(), self.group.signs());
        let quantities = sampler.scales().len();
        let key = derive_key(self.seed, self.group.label());
        let sobol = self.sampling == Sampling::Sobol;
        let (size, blocks) = (signs.len(), (self.blocks.end - self.blocks.start) as usize);
        let block_rows = quantities * size;
        // An even number, so that only the last call of a kernel can be short of its capacity.
        let held = (TALLY_ROWS / block_rows).max(1).next_multiple_of(2).min(blocks.max(1));
        let coupled = self.group.part == Part::Correction;
        let start = |&arithmetic| {
            let kernel = sampler.kernel(&resolutions, arithmetic);
            // Only a cheap kernel's first block follows the reference.
            let stride = if coupled { 1 } else { kernel.capacity() };
            let noise =
                if sobol { Noise::sobol(key, self.blocks.start) } else { Noise::pseudo(key, self.blocks.start) };
            (kernel, noise.with_inversion(coupled).with_stride(stride), vec![Row::default(); held * block_rows])
        };
        let mut runs: Vec<_> = arithmetics(self.group.part).iter().map(start).collect();
        let mut accumulators: Vec<_> = (0..quantities).map(|_| Accumulator::new(size)).collect();
        for done in (0..blocks).step_by(held) {
            let rows = held.min(blocks - done) * block_rows;
            for (kernel, noise, outputs) in &mut runs {
                for out in outputs[..rows].chunks_mut(noise.stride() * block_rows) {
                    kernel.sample(noise, out)?;
                    noise.next_block();
                }
            }
            let (first, others) = runs.split_at_mut(1);
            let outputs = &mut first[0].2[..rows];
            vectorised! {
                for (_, _, cheap) in others {
                    for (output, cheap) in outputs.iter_mut().zip(cheap) {
                        *output = lanes!(i => output[i] - cheap[i]);
                    }
                }
                for (quantity, accumulator) in accumulators.iter_mut().enumerate() {
                    accumulator.add(outputs.chunks_mut(block_rows).map(|block| &mut block[quantity * size..][..size]), &signs);
                }
            }
        }
        let tally = Tally(accumulators.iter().map(|accumulator| accumulator.finish(sobol)).collect());
        if self.accepts(sampler, &tally) { Ok(tally) } else { Err(Halt::overflow()) }
    }
}
