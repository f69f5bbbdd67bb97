//! From inner samples to the function of their mean that is being estimated.
//!
//! Levels at a kink are antithetic (Bujok, Hambly and Reisinger 2015), and an indicator's inner samples are adaptive
//! (Broadie, Du and Moallemi 2011; Giles and Haji-Ali 2019).

use super::inner::Inner;
use super::{NestedSampler, Outcome};
use crate::estimators::sampler::Kernel;
use crate::numerics::lanes::{LANES, Row, lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::real::Real;
use crate::stop::{Halt, heed};

/// An inner mean is on one side of a threshold once it is this many standard errors from it.
const CLEAR: f64 = 3.0;
/// The nominal time of one lane's inner samples between looks at the clock.
const NANOS_BETWEEN_CHECKS: f64 = 1e3;

pub struct NestedKernel<'a> {
    sampler: &'a NestedSampler,
    levels: Vec<u8>,
    inner: Inner<'a>,
    sample_nanos: f64,
    unchecked_nanos: f64,
    /// For each resolution, the sum of its inner samples and of their squares.
    sums: Vec<[Row<f64>; 2]>,
    /// For each resolution and lane, the inner mean at which sampling stopped.
    final_means: Vec<Row<Option<f64>>>,
}

impl<'a> NestedKernel<'a> {
    pub fn new(sampler: &'a NestedSampler, levels: Vec<u8>) -> Self {
        let distinct = sampler.distinct(&levels);
        Self {
            sampler,
            inner: Inner::new(sampler, distinct),
            sample_nanos: sampler.costs.inner[1].with(sampler.parts(levels[0])),
            unchecked_nanos: 0.0,
            sums: vec![Default::default(); levels.len()],
            final_means: vec![Row::default(); levels.len()],
            levels,
        }
    }

    fn draw(&mut self, noise: &mut Noise) -> Result<(), Halt> {
        self.unchecked_nanos += self.sample_nanos;
        if self.unchecked_nanos > NANOS_BETWEEN_CHECKS {
            self.unchecked_nanos = 0.0;
            heed();
        }
        self.inner.sample(noise)
    }

    /// Every level uses all the inner samples: a coarser one averages the function over the means of equal parts of
    /// them. Where the function is linear the levels then agree exactly, which gives β = 1.5 at a kink.
    fn antithetic(
        &mut self,
        function: impl Fn(&Row<f64>) -> Row<f64>,
        noise: &mut Noise,
        out: &mut [Row<f64>],
    ) -> Result<(), Halt> {
        self.inner.select(&lanes!(i => i));
        out.fill(Row::default());
        let total = self.sampler.inner_samples(self.levels[0]);
        for taken in 1..=total {
            self.draw(noise)?;
            for (at, ([sum, _], out)) in self.sums.iter_mut().zip(out.iter_mut()).enumerate() {
                let (loss, part) = (
                    &self.inner.losses[at.min(self.inner.losses.len() - 1)],
                    self.sampler.inner_samples(self.levels[at]),
                );
                let weight = 1.0 / part as f64;
                vectorised!(*sum = lanes!(i => loss[i].fma(weight, sum[i])));
                if taken % part == 0 {
                    let (value, share) = (function(&std::mem::take(sum)), part as f64 / total as f64);
                    vectorised!(*out = lanes!(i => value[i].fma(share, out[i])));
                }
            }
        }
        Ok(())
    }

    /// Each level doubles a scenario's inner samples until their mean is clear of every threshold, or it has all that
    /// the level allows. Levels read the same sequence of samples, each by its own rule.
    fn adaptive(&mut self, thresholds: [f64; 3], noise: &mut Noise) -> Result<(), Halt> {
        if !self.sampler.has_inner_noise {
            self.inner.select(&lanes!(i => i));
            self.draw(noise)?;
            for (means, loss) in self.final_means.iter_mut().zip(self.inner.losses.iter().cycle()) {
                *means = lanes!(i => Some(loss[i]));
            }
            return Ok(());
        }
        self.final_means.fill(Row::default());
        // Samples that have not yet shown a jump in the payoff must not pass for precise ones.
        let unseen = (self.sampler.portfolio().simulated_move + self.sampler.portfolio().largest_jump).powi(2);
        let (mut taken, mut undecided): (usize, Vec<usize>) = (0, (0..LANES).collect());
        while !undecided.is_empty() {
            let limits =
                self.levels.iter().map(|&level| self.sampler.inner_samples(level)).filter(|&limit| limit > taken);
            let next = limits.fold((taken + 1).next_power_of_two(), usize::min);
            self.extend(&undecided, next - taken, noise)?;
            taken = next;
            for ((&level, [sum, squares]), means) in self.levels.iter().zip(&self.sums).zip(&mut self.final_means) {
                let (last, count) = (taken == self.sampler.inner_samples(level), taken as f64);
                if !last && (!taken.is_power_of_two() || taken < self.sampler.fewest_inner_samples(level)) {
                    continue;
                }
                for &lane in &undecided {
                    let mean = sum[lane] / count;
                    let margin = CLEAR * CLEAR * (squares[lane] / count - mean * mean + unseen / count) / count;
                    if last || thresholds.iter().all(|threshold| (mean - threshold).powi(2) > margin) {
                        means[lane].get_or_insert(mean);
                    }
                }
            }
            undecided.retain(|&lane| self.final_means.iter().any(|means| means[lane].is_none()));
        }
        Ok(())
    }

    /// Adds `count` inner samples to each of some scenarios. Few scenarios are repeated across the row to fill it.
    fn extend(&mut self, scenarios: &[usize], count: usize, noise: &mut Noise) -> Result<(), Halt> {
        let copies = (LANES / scenarios.len()).min(count);
        let owners = lanes!(i => scenarios[i % scenarios.len()]);
        self.inner.select(&owners);
        let mut totals = vec![[Row::<f64>::default(); 2]; self.inner.losses.len()];
        for done in (0..count).step_by(copies) {
            self.draw(noise)?;
            let used = copies.min(count - done) * scenarios.len();
            vectorised! {
                for ([sum, squares], loss) in totals.iter_mut().zip(&self.inner.losses) {
                    let loss: Row<f64> = lanes!(i => if i < used { loss[i] } else { 0.0 });
                    *sum = lanes!(i => sum[i] + loss[i]);
                    *squares = lanes!(i => loss[i].fma(loss[i], squares[i]));
                }
            }
        }
        for (at, sums) in self.sums.iter_mut().enumerate() {
            for (sum, total) in sums.iter_mut().zip(&totals[at.min(totals.len() - 1)]) {
                (0..LANES).for_each(|lane| sum[owners[lane]] += total[lane]);
            }
        }
        Ok(())
    }
}

impl Kernel for NestedKernel<'_> {
    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        self.inner.start(noise)?;
        self.sums.fill(Default::default());
        match self.sampler.spec.outcome {
            Outcome::Mean => self.antithetic(|loss| *loss, noise, out),
            Outcome::Excess { sign, threshold, scale, offset } => {
                let function = |loss: &Row<f64>| {
                    vectorised!(lanes!(i => (sign * (loss[i] - threshold)).positive_part().fma(scale, offset)))
                };
                self.antithetic(function, noise, out)
            }
            Outcome::Tail { threshold, reach, scale, offset } => {
                self.adaptive([threshold - reach, threshold, threshold + reach], noise)?;
                let (tails, densities) = out.split_at_mut(self.levels.len());
                for ((tail, density), means) in tails.iter_mut().zip(densities).zip(&self.final_means) {
                    let excess: Row<f64> = lanes!(i => means[i].unwrap_or_default() - threshold);
                    *tail = lanes!(i => excess[i].indicator() * scale + offset);
                    *density = lanes!(i => (reach - excess[i].abs()).indicator() * scale / (2.0 * reach));
                }
                Ok(())
            }
        }
    }
}

/// Each of its samples is the mean of a whole block of another kernel's.
pub struct BlockMeans<'a>(pub Box<dyn Kernel + 'a>);

impl Kernel for BlockMeans<'_> {
    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        let mut block = out.to_vec();
        for lane in 0..LANES {
            self.0.sample(noise, &mut block)?;
            out.iter_mut().zip(&block).for_each(|(out, row)| out[lane] = row.sum() / LANES as f64);
        }
        Ok(())
    }
}
