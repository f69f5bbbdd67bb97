//! The one optimiser behind every weighted estimator.
//!
//! It minimises the root cost Σ √(c aᵀ C a) over the terms' weights a, keeping each resolution's total weight and so
//! the expectation. For fixed sample counts the best weights solve a least-squares problem, and for fixed weights the
//! best counts are √(aᵀ C a / c); alternating the two gives the multilevel best linear unbiased estimator of
//! Schaden and Ullmann (2020). On one index that is Li and Ware's (2024) Proposition 2.2.
//!
//! The unknowns are transfers of weight between two groups that share a resolution. So the constraint holds by
//! construction, no singular covariance is inverted, and the cost only falls from where it started.

use std::collections::BTreeMap;

use nalgebra::{DMatrix, DVector};

use super::group::Index;
use super::moments::{bilinear, quadratic, to_coordinates};
use super::rule::Term;

const MAX_ITERATIONS: usize = 300;
const MAX_OPERATIONS: usize = 500_000_000;
const SETTLED: f64 = 1e-7;
/// A term with less than this share of the root cost is on its way to zero.
const NEGLIGIBLE_SHARE: f64 = 1e-4;

/// A term, with the covariance of its group's coordinates and the cost of one sample.
#[derive(Clone, Debug)]
pub struct PricedTerm {
    pub term: Term,
    pub covariance: Vec<f64>,
    pub cost: f64,
}

impl PricedTerm {
    fn coordinates(&self, weights: &[f64]) -> Vec<f64> {
        to_coordinates(weights, &self.term.group.signs())
    }

    fn root_cost(&self) -> f64 {
        (self.cost * quadratic(&self.covariance, &self.coordinates(&self.term.weights))).sqrt()
    }
}

/// The square root of the cost of a unit variance.
pub fn root_cost(terms: &[PricedTerm]) -> f64 {
    terms.iter().map(PricedTerm::root_cost).sum()
}

/// The best weights that about this many iterations find.
pub fn optimise(mut terms: Vec<PricedTerm>, iterations: usize) -> Vec<PricedTerm> {
    let transfers = Transfers::new(&terms);
    let mut cost = root_cost(&terms);
    // A step takes the cube of the transfers in time, and the first few steps gain the most.
    for _ in 0..(MAX_OPERATIONS / transfers.count.max(1).pow(3)).min(iterations).clamp(6, MAX_ITERATIONS) {
        let Some(next) = transfers.step(&terms, cost) else { break };
        let next_cost = root_cost(&next);
        let gain = 1.0 - next_cost / cost;
        if gain > 0.0 {
            (terms, cost) = (next, next_cost);
        }
        if gain.is_nan() || gain < SETTLED {
            break;
        }
    }
    terms
}

/// Drops the terms whose weights the optimiser has sent to zero, hands what is left of them to other groups, and
/// optimises again.
pub fn prune(terms: Vec<PricedTerm>, iterations: usize) -> Vec<PricedTerm> {
    let cost = root_cost(&terms);
    let mut kept = terms.clone();
    for at in (0..terms.len()).rev() {
        let size = kept[at].term.weights.iter().map(|weight| weight.abs()).sum::<f64>();
        if size < 0.01 && kept[at].root_cost() < NEGLIGIBLE_SHARE * cost {
            kept = without(&kept, at).unwrap_or(kept);
        }
    }
    if kept.len() == terms.len() {
        return terms;
    }
    let mut kept = optimise(kept, iterations);
    // What rounding leaves on a resolution that no other group cancels.
    kept.iter_mut()
        .flat_map(|priced| &mut priced.term.weights)
        .filter(|weight| weight.abs() < 1e-14)
        .for_each(|weight| *weight = 0.0);
    if root_cost(&kept) <= cost * (1.0 + NEGLIGIBLE_SHARE) { kept } else { terms }
}

/// The terms without one of them, unless it alone holds a resolution that has weight.
fn without(terms: &[PricedTerm], at: usize) -> Option<Vec<PricedTerm>> {
    let mut rest = terms.to_vec();
    let dropped = rest.remove(at).term;
    let holders = holders(&rest);
    for (resolution, weight) in dropped.group.resolutions().iter().zip(dropped.weights) {
        match holders.get(resolution) {
            Some(places) => rest[places[0].0].term.weights[places[0].1] += weight,
            None if weight.abs() < 1e-14 => {}
            None => return None,
        }
    }
    Some(rest)
}

/// For each resolution, the terms that hold it and its place in each.
fn holders(terms: &[PricedTerm]) -> BTreeMap<Index, Vec<(usize, usize)>> {
    let mut holders: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (at, priced) in terms.iter().enumerate() {
        for (place, resolution) in priced.term.group.resolutions().into_iter().enumerate() {
            holders.entry(resolution).or_default().push((at, place));
        }
    }
    holders
}

/// One end of a transfer, as it changes one term.
struct End {
    transfer: usize,
    place: usize,
    sign: f64,
    coordinates: Vec<f64>,
}

struct Transfers {
    count: usize,
    ends_by_term: Vec<Vec<End>>,
}

impl Transfers {
    fn new(terms: &[PricedTerm]) -> Self {
        let mut transfers = Self { count: 0, ends_by_term: terms.iter().map(|_| Vec::new()).collect() };
        for pair in holders(terms).values().flat_map(|places| places.windows(2)) {
            for (&(at, place), sign) in pair.iter().zip([1.0, -1.0]) {
                let mut change = vec![0.0; terms[at].term.weights.len()];
                change[place] = sign;
                let coordinates = terms[at].coordinates(&change);
                transfers.ends_by_term[at].push(End { transfer: transfers.count, place, sign, coordinates });
            }
            transfers.count += 1;
        }
        transfers
    }

    /// The weights of least variance under the sample counts that suit the present ones.
    fn step(&self, terms: &[PricedTerm], total: f64) -> Option<Vec<PricedTerm>> {
        let mut curvature = DMatrix::<f64>::zeros(self.count, self.count);
        let mut descent = DVector::<f64>::zeros(self.count);
        for (priced, ends) in terms.iter().zip(&self.ends_by_term) {
            let scarcity = priced.cost / priced.root_cost().max(1e-9 * total);
            let weights = priced.coordinates(&priced.term.weights);
            for end in ends {
                descent[end.transfer] -= scarcity * bilinear(&priced.covariance, &end.coordinates, &weights);
                for other in ends {
                    curvature[(end.transfer, other.transfer)] +=
                        scarcity * bilinear(&priced.covariance, &end.coordinates, &other.coordinates);
                }
            }
        }
        for at in 0..self.count {
            // An exact scheme, or a level that never varied, makes the matrix singular.
            curvature[(at, at)] = curvature[(at, at)] * (1.0 + 1e-12) + 1e-200;
        }
        let amounts = curvature.cholesky()?.solve(&descent);
        let mut next = terms.to_vec();
        for (priced, ends) in next.iter_mut().zip(&self.ends_by_term) {
            ends.iter().for_each(|end| priced.term.weights[end.place] += end.sign * amounts[end.transfer]);
        }
        Some(next)
    }
}
