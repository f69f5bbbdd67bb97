//! Sharing Sobol points among terms. They are best taken in nets, whose sizes are powers of two, so the term
//! that gains most for its cost is doubled (Giles and Waterhouse 2009).

use super::{Allotment, Work};
use crate::estimators::mean_variance::MeanVariance;
use crate::numerics::lanes::LANES;
use crate::numerics::sobol::MAX_BLOCKS;

/// A count between powers of two has to get this far under the target, if its variance is from the scrambles. That is
/// noisy, and a run that crept up to the target in small steps would stop at the first dip.
const PARTIAL_AIM: f64 = 0.85;
/// Doubling can stop just under the target with the cheap terms overworked. Going this far under first avoids that.
const FAR_AIM: f64 = 0.6;

/// One net of an allotment's points.
#[derive(Clone, Copy)]
struct Net {
    mean_variance: MeanVariance,
    blocks: u64,
    /// The factor by which a doubling cuts the measured variance.
    fall: f64,
}

impl Net {
    /// The smallest that holds the allotment's blocks.
    fn around(allotment: &Allotment) -> Self {
        let blocks = allotment.blocks.next_power_of_two();
        let mean_variance = allotment.mean_variance.projected(blocks as f64 * LANES as f64);
        Self { mean_variance, blocks, fall: libm::exp2(-mean_variance.decay) }
    }

    fn scaled(&self, ratio: f64, fall: f64) -> Self {
        let MeanVariance { count, measured, unseen, .. } = self.mean_variance;
        let mean_variance = MeanVariance {
            count: count * ratio,
            measured: measured * fall,
            unseen: unseen / (ratio * ratio),
            ..self.mean_variance
        };
        Self { mean_variance, blocks: (self.blocks as f64 * ratio) as u64, ..*self }
    }

    fn doubled(&self) -> Self {
        self.scaled(2.0, self.fall)
    }

    /// Its first few eighths, which are smaller nets: one for each bit of their number. They count as independent.
    fn part(&self, eighths: u64) -> Self {
        let squared_share = |bit: i32| (eighths & (1 << bit)).pow(2) as f64 / eighths.pow(2) as f64;
        self.scaled(eighths as f64 / 8.0, (0..3).map(|bit| squared_share(bit) * self.fall.powi(bit - 3)).sum())
    }
}

/// Raises the allotments' blocks until their variance is at most `target` or `budget` is spent.
pub fn allocate(allotments: &mut [Allotment], target: f64, budget: Work) {
    let [near, far] = [1.0, FAR_AIM].map(|aim| trimmed(allotments, &doubled(allotments, aim * target, budget), target));
    let nanos = |blocks: &[u64]| {
        allotments.iter().zip(blocks).map(|(allotment, &n)| allotment.per_block.nanos * n as f64).sum::<f64>()
    };
    let blocks = if far.1 <= target && nanos(&far.0) < nanos(&near.0) { far.0 } else { near.0 };
    allotments.iter_mut().zip(blocks).for_each(|(allotment, blocks)| allotment.blocks = blocks);
}

fn variance(nets: &[Net]) -> f64 {
    nets.iter().map(|net| net.mean_variance.expected()).sum()
}

/// Doubles whichever term removes the most of the excess variance for its time, until there is none.
fn doubled(allotments: &[Allotment], target: f64, budget: Work) -> Vec<Net> {
    let mut nets: Vec<Net> = allotments.iter().map(Net::around).collect();
    let work = |at: usize, net: &Net| allotments[at].per_block.times(net.blocks as f64);
    let mut spent: Work = nets.iter().enumerate().map(|(at, net)| work(at, net)).sum();
    loop {
        let excess = variance(&nets) - target;
        let gain = |at: usize| {
            let removed = nets[at].mean_variance.expected() - nets[at].doubled().mean_variance.expected();
            (at, removed.min(excess) / work(at, &nets[at]).nanos)
        };
        let Some((at, _)) = (0..nets.len()).map(gain).max_by(|a, b| a.1.total_cmp(&b.1)) else { return nets };
        spent = spent.plus(work(at, &nets[at]));
        if excess <= 0.0 || nets[at].blocks >= MAX_BLOCKS || !spent.fits(budget) {
            return nets;
        }
        nets[at] = nets[at].doubled();
    }
}

/// The blocks and their variance, once each term, the dearest first, has given back what the target can spare.
fn trimmed(allotments: &[Allotment], nets: &[Net], target: f64) -> (Vec<u64>, f64) {
    let (mut blocks, mut variance) = (vec![0; nets.len()], variance(nets));
    let nanos = |at: usize| allotments[at].per_block.nanos * nets[at].blocks as f64;
    let mut dearest_first: Vec<usize> = (0..nets.len()).collect();
    dearest_first.sort_by(|&a, &b| nanos(b).total_cmp(&nanos(a)));
    for at in dearest_first {
        let (allotment, net) = (&allotments[at], nets[at]);
        let others = variance - net.mean_variance.expected();
        let granted = (allotment.blocks, allotment.variance(allotment.blocks as f64), 1.0);
        let parts = (4..8).filter(|eighths| (net.blocks * eighths).is_multiple_of(8)).map(|eighths| {
            let part = net.part(eighths);
            (
                part.blocks,
                part.mean_variance.expected(),
                if eighths == 4 || net.mean_variance.decay == 1.0 { 1.0 } else { PARTIAL_AIM },
            )
        });
        let mut fewer = std::iter::once(granted).chain(parts.filter(|part| part.0 > granted.0));
        let (count, own, _) = fewer.find(|(_, own, aim)| others + own <= aim * target).unwrap_or((
            net.blocks,
            net.mean_variance.expected(),
            1.0,
        ));
        (blocks[at], variance) = (count, others + own);
    }
    (blocks, variance)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The blocks for one term whose variance is 1 with 64 of them.
    fn blocks_for(decay: f64, target: f64) -> u64 {
        let mean_variance = MeanVariance {
            count: 64.0 * LANES as f64,
            measured: 1.0,
            decay,
            unseen: 0.0,
            trusted_at: 0.0,
            lasting: 1.0,
        };
        let mut allotments = [Allotment { mean_variance, per_block: Work { nanos: 1.0, cost: 1.0 }, blocks: 64 }];
        allocate(&mut allotments, target, Work::UNLIMITED);
        allotments[0].blocks
    }

    #[test]
    fn part_of_a_net_is_taken_only_where_the_points_are_little_better_than_random() {
        // With a variance of 64/n, 80 blocks reach 0.8 and 96 reach 2/3.
        assert_eq!([0.95, 0.7, 0.55].map(|target| blocks_for(1.0, target)), [80, 96, 128]);
        // With one of 1/n², nets of 64 and 32 together reach 8/9, and three of 64, 32 and 16 no less than 48/49.
        assert_eq!([0.95, 0.3, 0.2].map(|target| blocks_for(2.0, target)), [128, 128, 256]);
    }
}
