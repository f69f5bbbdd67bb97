//! Sharing samples among terms: the least time for a variance, or the least variance for a budget.
//!
//! Independent samples are best in proportion to √(V/c), for a variance V and a cost c of each (Giles 2008).

mod nets;

use super::batch::Sampling;
use super::evidence::Unseen;
use super::variance_forecast::VarianceForecast;
use crate::numerics::lanes::LANES;

/// An amount of work, in both of its measures.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Work {
    /// By the cost model, never by the clock.
    pub nanos: f64,
    /// In the sampler's unit.
    pub cost: f64,
}

impl Work {
    pub const UNLIMITED: Self = Self { nanos: f64::INFINITY, cost: f64::INFINITY };

    pub fn times(self, factor: f64) -> Self {
        Self { nanos: self.nanos * factor, cost: self.cost * factor }
    }

    pub fn plus(self, other: Self) -> Self {
        Self { nanos: self.nanos + other.nanos, cost: self.cost + other.cost }
    }

    pub fn fits(self, budget: Self) -> bool {
        self.nanos <= budget.nanos && self.cost <= budget.cost
    }
}

impl std::iter::Sum for Work {
    fn sum<I: Iterator<Item = Self>>(works: I) -> Self {
        works.fold(Self::default(), Self::plus)
    }
}

/// One term's share of the samples.
#[derive(Clone, Copy, Debug)]
pub struct Allotment {
    pub forecast: VarianceForecast,
    pub per_block: Work,
    /// The blocks that it has been granted. Allocation only raises this.
    pub blocks: u64,
}

const BLOCK: f64 = LANES as f64;

impl Allotment {
    pub fn variance(&self, blocks: f64) -> f64 {
        self.forecast.projected(blocks * BLOCK).expected()
    }
}

/// Raises the allotments' blocks until their variance is at most `target` or `budget` is spent. It gives that variance.
pub fn allocate(allotments: &mut [Allotment], sampling: Sampling, target: f64, budget: Work) -> f64 {
    let variance = |allotments: &[Allotment]| {
        allotments.iter().map(|allotment| allotment.variance(allotment.blocks as f64)).sum::<f64>()
    };
    let present = variance(allotments);
    match sampling {
        _ if present <= target => return present,
        Sampling::Pseudo => equalise_margins(allotments, present, target, budget),
        Sampling::Sobol => nets::allocate(allotments, target, budget),
    }
    variance(allotments)
}

/// Pseudo-random counts are best where one more nanosecond removes the same variance from every term. That variance,
/// 1/`worth`, is found by bisection on its logarithm.
fn equalise_margins(allotments: &mut [Allotment], present: f64, target: f64, budget: Work) {
    // Each allotment's blocks for its measured, its unseen and its lasting variance, at a worth of 1/`present`.
    let unit = |allotment: &Allotment| {
        let VarianceForecast { count, measured, unseen: Unseen { variance: unseen, lasting, .. }, .. } =
            allotment.forecast;
        let worth = BLOCK / (allotment.per_block.nanos * count * present);
        [(measured * worth).sqrt(), libm::cbrt(2.0 * unseen * worth), libm::cbrt(2.0 * lasting * unseen * worth)]
            .map(|growth| growth * count / BLOCK)
    };
    let units: Vec<[f64; 3]> = allotments.iter().map(unit).collect();
    let granted = allotments.to_vec();
    let blocks_at = |power: f64| {
        let sixth_root = libm::exp(power / 6.0);
        granted.iter().zip(&units).map(move |(allotment, [measured, unseen, lasting])| {
            let for_unseen = (unseen * sixth_root * sixth_root).min(allotment.forecast.unseen.trusted_at / BLOCK);
            let for_unseen = for_unseen.max(lasting * sixth_root * sixth_root);
            (measured * sixth_root * sixth_root * sixth_root).max(for_unseen).max(allotment.blocks as f64)
        })
    };
    let outcome = |power: f64| {
        granted.iter().zip(blocks_at(power)).fold((0.0, Work::default()), |(variance, work), (allotment, blocks)| {
            (variance + allotment.variance(blocks), work.plus(allotment.per_block.times(blocks)))
        })
    };
    let (mut low, mut high) = (-10.0, 118.0);
    for _ in 0..17 {
        let middle = 0.5 * (low + high);
        let (variance, work) = outcome(middle);
        if variance > target && work.fits(budget) { low = middle } else { high = middle }
    }
    let affordable = outcome(high).1.fits(budget);
    for (allotment, blocks) in allotments.iter_mut().zip(blocks_at(if affordable { high } else { low })) {
        allotment.blocks = if affordable { blocks.ceil() } else { blocks } as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allotments() -> [Allotment; 3] {
        [(100.0, 1.0), (4.0, 4.0), (0.25, 16.0)].map(|(variance, cost)| Allotment {
            forecast: VarianceForecast {
                count: 64.0,
                measured: variance / 64.0,
                decay: 1.0,
                unseen: Unseen::default(),
            },
            per_block: Work { nanos: cost * BLOCK, cost: cost * BLOCK },
            blocks: 1,
        })
    }

    #[test]
    fn pseudo_random_counts_follow_the_square_root_rule() {
        let mut allotments = allotments();
        assert!(allocate(&mut allotments, Sampling::Pseudo, 1e-6, Work::UNLIMITED) <= 1e-6);
        // n = √(V/c) Σ √(Vc) / target, and the sum is 10 + 4 + 2.
        for (allotment, root) in allotments.iter().zip([10.0, 1.0, 0.125]) {
            assert!((allotment.blocks as f64 * BLOCK / (root * 16e6) - 1.0).abs() < 2e-3);
        }
    }

    #[test]
    fn a_budget_is_kept_and_used() {
        for (sampling, least) in [(Sampling::Pseudo, 0.99e6), (Sampling::Sobol, 0.5e6)] {
            let mut allotments = allotments();
            allocate(&mut allotments, sampling, 1e-12, Work { cost: 1e6, ..Work::UNLIMITED });
            let cost: f64 = allotments.iter().map(|allotment| allotment.per_block.cost * allotment.blocks as f64).sum();
            assert!((least..=1e6).contains(&cost), "{cost}");
        }
    }
}
