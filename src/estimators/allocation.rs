//! Sharing samples among terms: the least time for a variance, or the least variance for a budget.

use super::batch::Sampling;
use super::evidence::Spread;
use crate::numerics::lanes::LANES;
use crate::numerics::sobol;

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

/// One term's call on the samples.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub spread: Spread,
    pub per_block: Work,
    /// The blocks that it has been granted. Allocation only raises this.
    pub blocks: u64,
}

const BLOCK: f64 = LANES as f64;

impl Claim {
    fn variance(&self, blocks: f64) -> f64 {
        self.spread.at(blocks * BLOCK)
    }

    /// The blocks at which one more nanosecond removes a variance of 1/`worth`.
    fn blocks_at(&self, worth: f64) -> f64 {
        let Spread { count, measured, decay, unseen, trusted_at } = self.spread;
        let worth = worth * BLOCK / (self.per_block.nanos * count);
        let growth = decay * measured * worth;
        let growth = if decay == 1.0 { growth.sqrt() } else { libm::pow(growth, 1.0 / (decay + 1.0)) };
        let for_unseen = if unseen > 0.0 { (count * libm::cbrt(2.0 * unseen * worth)).min(trusted_at) } else { 0.0 };
        ((count * growth).max(for_unseen) / BLOCK).max(self.blocks as f64)
    }
}

/// Raises the claims' blocks until their variance is at most `target` or `budget` is spent, and returns that variance.
pub fn allocate(claims: &mut [Claim], sampling: Sampling, target: f64, budget: Work) -> f64 {
    let variance = |claims: &[Claim]| claims.iter().map(|claim| claim.variance(claim.blocks as f64)).sum::<f64>();
    if variance(claims) <= target {
        return variance(claims);
    }
    let (worth, affordable) = marginal_worth(claims, target, budget);
    for claim in claims.iter_mut() {
        let blocks = claim.blocks_at(worth);
        claim.blocks = match sampling {
            Sampling::Pseudo if affordable => blocks.ceil() as u64,
            Sampling::Pseudo => blocks as u64,
            Sampling::Sobol => claim.blocks.max(1 << (blocks as u64).min(sobol::MAX_BLOCKS).ilog2()),
        };
    }
    // Sobol points come in powers of two: double whichever term removes the most variance for its time.
    while sampling == Sampling::Sobol && variance(claims) > target {
        let spent: Work = claims.iter().map(|claim| claim.per_block.times(claim.blocks as f64)).sum();
        let doubling = |claim: &Claim| claim.per_block.times(claim.blocks as f64);
        let gain = |claim: &Claim| {
            (claim.variance(claim.blocks as f64) - claim.variance(2.0 * claim.blocks as f64)) / doubling(claim).nanos
        };
        let best = claims.iter_mut().max_by(|a, b| gain(a).total_cmp(&gain(b)));
        match best.filter(|claim| claim.blocks < sobol::MAX_BLOCKS && spent.plus(doubling(claim)).fits(budget)) {
            Some(claim) => claim.blocks = (claim.blocks + 1).next_power_of_two(),
            None => break,
        }
    }
    variance(claims)
}

/// The Lagrange multiplier, by bisection on its logarithm, and whether it meets the target within the budget.
fn marginal_worth(claims: &[Claim], target: f64, budget: Work) -> (f64, bool) {
    let outcome = |worth: f64| {
        claims.iter().fold((0.0, Work::default()), |(variance, work), claim| {
            let blocks = claim.blocks_at(worth);
            (variance + claim.variance(blocks), work.plus(claim.per_block.times(blocks)))
        })
    };
    let present = outcome(0.0).0;
    let (mut low, mut high) = (-10.0, 118.0);
    let worth = |power: f64| libm::exp(power) / present;
    for _ in 0..17 {
        let middle = 0.5 * (low + high);
        let (variance, work) = outcome(worth(middle));
        if variance > target && work.fits(budget) { low = middle } else { high = middle }
    }
    if outcome(worth(high)).1.fits(budget) { (worth(high), true) } else { (worth(low), false) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claims() -> [Claim; 3] {
        [(100.0, 1.0), (4.0, 4.0), (0.25, 16.0)].map(|(variance, cost)| Claim {
            spread: Spread { count: 64.0, measured: variance / 64.0, decay: 1.0, unseen: 0.0, trusted_at: 0.0 },
            per_block: Work { nanos: cost * BLOCK, cost: cost * BLOCK },
            blocks: 1,
        })
    }

    #[test]
    fn pseudo_random_counts_follow_the_square_root_rule() {
        let mut claims = claims();
        assert!(allocate(&mut claims, Sampling::Pseudo, 1e-6, Work::UNLIMITED) <= 1e-6);
        // n = √(V/c) Σ √(Vc) / target, and the sum is 10 + 4 + 2.
        for (claim, root) in claims.iter().zip([10.0, 1.0, 0.125]) {
            assert!((claim.blocks as f64 * BLOCK / (root * 16e6) - 1.0).abs() < 2e-3);
        }
    }

    #[test]
    fn a_budget_is_kept_and_used() {
        for (sampling, least) in [(Sampling::Pseudo, 0.99e6), (Sampling::Sobol, 0.5e6)] {
            let mut claims = claims();
            allocate(&mut claims, sampling, 1e-12, Work { cost: 1e6, ..Work::UNLIMITED });
            let cost: f64 = claims.iter().map(|claim| claim.per_block.cost * claim.blocks as f64).sum();
            assert!((least..=1e6).contains(&cost), "{cost}");
        }
    }
}
