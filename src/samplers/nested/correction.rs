//! The levels of a marked portfolio: E f(X) = E f(X̂) + E[f(X) − f(X̂)], where X̂ is its [`Marking`].
//!
//! Only scenarios near where f bends add much to the second term. So each is given inner samples with a chance that falls with its
//! distance from there, and its correction is divided by that chance. The few that are chosen share a row's lanes.

use super::inner::Inner;
use super::{Marking, NestedSampler, Outcome};
use crate::estimators::sampler::Kernel;
use crate::numerics::lanes::{LANES, Row, lanes, set_lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::stop::{Halt, heed};

/// The chance falls as a normal density, whose standard deviation is this many times what an inner mean may miss its mark by.
const WIDTH: f64 = 1.5;
/// The least chance, where every position has a value function, and where a regression may have missed what sets a scenario apart.
const LEAST_CHANCES: [f64; 2] = [1.0 / 32.0, 1.0 / 6.0];

/// How likely a scenario is to be given inner samples.
#[derive(Clone, Copy)]
pub(super) struct Roulette {
    /// The marked losses that always are.
    certain: [f64; 2],
    width: f64,
    least: f64,
}

impl Roulette {
    /// For a group whose coarsest inner means are of this many samples.
    pub fn new(outcome: Outcome, marking: &Marking, samples: usize) -> Self {
        let certain = match outcome {
            Outcome::Mean => [f64::MIN, f64::MAX],
            Outcome::Excess { sign, threshold, .. } if sign > 0.0 => [threshold, f64::MAX],
            Outcome::Excess { threshold, .. } => [f64::MIN, threshold],
            Outcome::Tail { threshold, reach, .. } => [threshold - reach, threshold + reach],
        };
        let width = WIDTH * (marking.variance / samples as f64 + marking.miss).sqrt().max(1e-100);
        Self { certain, width, least: LEAST_CHANCES[usize::from(marking.regression.is_some())] }
    }

    pub fn chance(&self, marked: f64) -> f64 {
        let distance = (self.certain[0] - marked).max(marked - self.certain[1]).max(0.0) / self.width;
        libm::exp(-0.5 * distance * distance).max(self.least)
    }
}

impl Outcome {
    /// Its quantities at one value of X.
    fn at(self, loss: f64) -> [f64; 2] {
        match self {
            Self::Mean => [loss, 0.0],
            Self::Excess { sign, threshold, scale, offset } => {
                let excess = sign * (loss - threshold);
                [offset + scale * excess.max(0.0), scale * f64::from(excess > 0.0)]
            }
            Self::Tail { threshold, reach, scale, offset } => {
                let (is_above, is_near) = (loss > threshold, (loss - threshold).abs() < reach);
                [offset + scale * f64::from(is_above), scale * f64::from(is_near) / (2.0 * reach)]
            }
        }
    }
}

pub(super) struct CorrectionKernel<'a> {
    sampler: &'a NestedSampler,
    marking: &'a Marking,
    /// The inner samples of each resolution but level 0, which has none and comes last.
    counts: Vec<usize>,
    /// Those of the quiet positions on the coarsest of them.
    quiet_count: usize,
    resolutions: usize,
    inner: Inner<'a>,
    roulette: Roulette,
}

impl<'a> CorrectionKernel<'a> {
    pub fn new(sampler: &'a NestedSampler, marking: &'a Marking, levels: &[u8]) -> Self {
        let sampled = &levels[..levels.partition_point(|&level| level > 0)];
        Self {
            sampler,
            marking,
            counts: sampled.iter().map(|&level| sampler.inner_samples(level)).collect(),
            quiet_count: sampler.quiet_samples(sampled.last().copied().unwrap_or(0)),
            resolutions: levels.len(),
            inner: Inner::new(sampler, sampler.distinct(&levels[..sampled.len().max(1)])),
            roulette: sampler.roulette(marking, levels),
        }
    }

    /// For each level whose paths differ, the mean of `count` samples in each of some scenarios, whose copies fill the lanes.
    fn means(
        &mut self,
        scenarios: usize,
        count: usize,
        of_quiet: bool,
        noise: &mut Noise,
    ) -> Result<Vec<Vec<f64>>, Halt> {
        let (sampler, copies) = (self.sampler, LANES / scenarios);
        let mut totals = vec![Row::<f64>::default(); self.inner.losses.len()];
        for done in (0..count).step_by(copies) {
            heed();
            if of_quiet {
                self.inner.sample_some(|at| sampler.spec.is_quiet(at), noise)
            } else {
                self.inner.sample(noise)
            }?;
            let used = copies.min(count - done) * scenarios;
            for (total, loss) in totals.iter_mut().zip(&self.inner.losses) {
                vectorised!(set_lanes!(total, i => total[i] + if i < used { loss[i] } else { 0.0 }));
            }
        }
        let mean = |total: &Row<f64>, at: usize| total.iter().skip(at).step_by(scenarios).sum::<f64>() / count as f64;
        Ok(totals.iter().map(|total| (0..scenarios).map(|at| mean(total, at)).collect()).collect())
    }

    /// For each resolution with inner samples, the outcome in the scenarios of these lanes. A coarser one averages it over the means of
    /// equal parts of the finest one's samples.
    fn outcomes(&mut self, chosen: &[usize], noise: &mut Noise) -> Result<Vec<Vec<[f64; 2]>>, Halt> {
        self.inner.select(&lanes!(i => chosen[i % chosen.len()]));
        let (counts, outcome) = (self.counts.clone(), self.sampler.spec.outcome);
        let (most, least) = (counts[0], counts[counts.len() - 1]);
        let (mut sums, mut outcomes) =
            (vec![vec![0.0; chosen.len()]; counts.len()], vec![vec![[0.0; 2]; chosen.len()]; counts.len()]);
        for taken in (least..=most).step_by(least) {
            let quiet = self.means(chosen.len(), self.quiet_count, true, noise)?;
            let means = self.means(chosen.len(), least, false, noise)?;
            for (at, &count) in counts.iter().enumerate() {
                let level = at.min(means.len() - 1);
                for (place, (sum, total)) in sums[at].iter_mut().zip(&mut outcomes[at]).enumerate() {
                    *sum += (means[level][place] + quiet[level][place]) * least as f64 / count as f64;
                    if taken % count == 0 {
                        let own = outcome.at(std::mem::take(sum));
                        *total = [0, 1].map(|quantity| total[quantity] + own[quantity] * count as f64 / most as f64);
                    }
                }
            }
        }
        Ok(outcomes)
    }
}

impl Kernel for CorrectionKernel<'_> {
    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        heed();
        self.inner.start(noise)?;
        // Every resolution starts from the coarsest one's marks, so that they differ only where a scenario is chosen.
        let (coarsest, outcome) = (self.inner.losses.len() - 1, self.sampler.spec.outcome);
        let mut marked = self.inner.marked(coarsest);
        self.marking.regression.iter().for_each(|own| own.add_to(&mut marked, self.inner.scenarios(coarsest)));
        for (quantity, rows) in out.chunks_mut(self.resolutions).enumerate() {
            rows.fill(lanes!(i => outcome.at(marked[i])[quantity]));
        }
        if self.counts.is_empty() {
            return Ok(());
        }
        let (chances, mut words): (Row<f64>, _) = (lanes!(i => self.roulette.chance(marked[i])), Row::default());
        noise.filler_words(&mut words);
        let chosen = Vec::from_iter((0..LANES).filter(|&lane| words[lane] as f64 <= chances[lane] * u64::MAX as f64));
        if chosen.is_empty() {
            return Ok(());
        }
        let outcomes = self.outcomes(&chosen, noise)?;
        for (quantity, rows) in out.chunks_mut(self.resolutions).enumerate() {
            for (row, outcomes) in rows.iter_mut().zip(&outcomes) {
                chosen
                    .iter()
                    .zip(outcomes)
                    .for_each(|(&lane, own)| row[lane] += (own[quantity] - row[lane]) / chances[lane]);
            }
        }
        Ok(())
    }
}
