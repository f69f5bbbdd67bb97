//! The one optimiser, against the recursions of Li and Ware (2024).

use std::collections::BTreeMap;

use proptest::prelude::*;
use serde_json::json;
use telescope::estimators::group::{Group, Index};
use telescope::estimators::moments::dot;
use telescope::estimators::optimiser::{PricedTerm, optimise, prune, root_cost};
use telescope::estimators::rule::{Estimator, Term};
use telescope::estimators::sampler::Axis;
use telescope::estimators::shape::Shape;

use crate::engine::{case, estimate};
use crate::identities::seeded;
use crate::papers::{cost_ratio, telescoping};

fn axis(refinement: f64, weak_order: f64) -> Axis {
    Axis {
        refinement,
        weak_order,
        variance_order: 1.0,
        has_expansion: true,
        first_resolved: 0,
        exact: false,
        max_level: 20,
    }
}

/// Levels with these standard deviations, and these correlations with the level below.
fn covariances(levels: &[(f64, f64)]) -> Vec<Vec<Vec<f64>>> {
    let level = |(at, &(own, correlation)): (usize, &(f64, f64))| {
        let below = levels[at.saturating_sub(1)].0;
        vec![vec![own * own, correlation * own * below], vec![correlation * own * below, below * below]]
    };
    levels.iter().enumerate().map(level).collect()
}

/// The root cost of Proposition 2.2.
fn proposition(levels: &[(f64, f64)], costs: &[f64]) -> f64 {
    (1..levels.len()).fold(levels[0].0 * costs[0].sqrt(), |below, at| {
        let ((sigma, rho), before, eta) = (levels[at], levels[at - 1].0, costs[at].sqrt());
        let share = below / (before * eta);
        if rho.abs() <= share {
            return sigma * eta;
        }
        let delta = sigma * ((1.0 - rho * rho) / (1.0 - share * share)).sqrt();
        let theta = rho * sigma / before - rho.signum() * delta * share / before;
        delta * eta + theta.abs() * below
    })
}

/// Outputs that are linear in independent normals: each index adds a normal of its own, and a multiple of the first.
#[derive(Clone, Debug)]
struct Toy {
    shape: Shape,
    fall: f64,
    pull: f64,
}

impl Toy {
    fn output(&self, index: &[u8]) -> Vec<f64> {
        let below = |other: &Index| other.iter().zip(index).all(|(other, own)| other <= own);
        let size = |other: &Index| {
            if below(other) { self.fall.powi(other.iter().map(|&level| i32::from(level)).sum()) } else { 0.0 }
        };
        let mut loadings: Vec<f64> = self.shape.indices.iter().map(size).collect();
        loadings[0] += self.pull * loadings[1..].iter().sum::<f64>();
        loadings
    }

    fn cost(index: &[u8]) -> f64 {
        index.iter().enumerate().map(|(axis, &level)| (2.0 + axis as f64).powi(level.into())).product()
    }

    fn combined(&self, group: &Group, weights: &[f64]) -> Vec<f64> {
        let outputs: Vec<_> = group.resolutions().iter().map(|index| self.output(index)).collect();
        (0..outputs[0].len())
            .map(|at| outputs.iter().zip(weights).map(|(output, weight)| weight * output[at]).sum())
            .collect()
    }

    fn priced(&self, term: Term) -> PricedTerm {
        let size = term.weights.len();
        let step = |at: usize| (0..size).map(|other| f64::from(other == at) - f64::from(other == at + 1)).collect();
        let coordinates: Vec<_> = (0..size)
            .map(|at| self.combined(&term.group, &if at == 0 { term.group.signs() } else { step(at) }))
            .collect();
        let covariance = coordinates.iter().flat_map(|a| coordinates.iter().map(|b| dot(a, b))).collect();
        PricedTerm { cost: Self::cost(&term.group.finest), term, covariance }
    }

    fn terms(&self, estimator: Estimator) -> Vec<PricedTerm> {
        let axes = vec![axis(2.0, 1.0); self.shape.finest().len()];
        estimator.terms(&self.shape, &axes).into_iter().map(|term| self.priced(term)).collect()
    }

    /// The root cost of section 3's recursion, which fixes each node's weights in turn. The shape must be a box.
    fn node_by_node(&self) -> f64 {
        struct Node {
            variance: f64,
            /// α/β: its samples, for each unit of the effort that goes below a later node.
            effort: f64,
            /// Θ: the weight of each node's basic estimator in this node's estimate.
            products: BTreeMap<Index, f64>,
        }
        let (mut nodes, mut root) = (BTreeMap::<Index, Node>::new(), 0.0);
        for index in &self.shape.indices {
            let (group, eta) = (Group::corners(index.clone()), Self::cost(index).sqrt());
            let lower: Vec<&Index> =
                nodes.keys().filter(|other| other.iter().zip(index).all(|(other, own)| other <= own)).collect();
            let eta_below = lower.iter().map(|&other| Self::cost(other) * nodes[other].effort).sum::<f64>().sqrt();
            let corners = group.resolutions();
            let evaluate = |theta: &[f64]| {
                let weights: Vec<f64> = std::iter::once(1.0).chain(theta.iter().map(|theta| -theta)).collect();
                let own = self.combined(&group, &weights);
                let product = |other: &Index| {
                    corners[1..]
                        .iter()
                        .zip(theta)
                        .map(|(corner, theta)| theta * nodes[corner].products.get(other).unwrap_or(&0.0))
                        .sum::<f64>()
                };
                let products: BTreeMap<Index, f64> =
                    lower.iter().map(|&other| (other.clone(), product(other))).collect();
                let below: f64 = products
                    .iter()
                    .map(|(other, product)| product * product * nodes[other].variance / nodes[other].effort)
                    .sum();
                (eta * dot(&own, &own).sqrt() + eta_below * below.sqrt(), dot(&own, &own), below, products)
            };
            let (mut theta, mut step): (Vec<f64>, f64) = (group.signs()[1..].iter().map(|sign| -sign).collect(), 0.25);
            while step > 1e-4 {
                let moved = |(at, sign): (usize, f64)| {
                    theta
                        .iter()
                        .enumerate()
                        .map(|(other, theta)| theta + f64::from(other == at) * sign * step)
                        .collect::<Vec<_>>()
                };
                let now = evaluate(&theta).0;
                match (0..theta.len())
                    .flat_map(|at| [(at, 1.0), (at, -1.0)])
                    .map(moved)
                    .find(|next| evaluate(next).0 < now * (1.0 - 1e-7))
                {
                    Some(next) => theta = next,
                    None => step *= 0.5,
                }
            }
            let (cost, variance, below, mut products) = evaluate(&theta);
            let effort = if lower.is_empty() { 1.0 } else { (variance / below.max(1e-12)).sqrt() * eta_below / eta };
            products.insert(index.clone(), 1.0);
            nodes.insert(index.clone(), Node { variance, effort, products });
            root = cost;
        }
        root
    }
}

/// Each resolution's total weight, which fixes the expectation.
fn totals(terms: &[PricedTerm]) -> BTreeMap<Index, f64> {
    let mut totals = BTreeMap::new();
    for PricedTerm { term, .. } in terms {
        term.group
            .resolutions()
            .into_iter()
            .zip(&term.weights)
            .for_each(|(index, weight)| *totals.entry(index).or_insert(0.0) += weight);
    }
    totals
}

prop_compose! {
    /// Unions of boxes in one to three dimensions.
    fn toys()(axes in 1..=3_usize)(corners in prop::collection::vec(prop::collection::vec(0..=(6 / axes as u8), axes), 1..4), fall in 0.05..0.8, pull in -0.5..0.5) -> Toy {
        let mut shape = Shape::up_to(&corners[0]);
        corners.into_iter().for_each(|corner| shape.include(corner));
        Toy { shape, fall, pull }
    }
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn the_optimiser_reaches_proposition_2_2(levels in prop::collection::vec((0.5..2.0, -6.0..-0.2), 2..9), refinement in 2.0..6.0_f64) {
        let levels: Vec<(f64, f64)> = levels.into_iter().map(|(sigma, gap)| (sigma, 1.0 - 10_f64.powf(gap))).collect();
        let costs: Vec<f64> = (0..levels.len()).map(|level| refinement.powi(level as i32)).collect();
        let from = |coarsest| root_cost(&optimise(telescoping(&covariances(&levels), &costs, coarsest), usize::MAX));
        let best = (0..levels.len()).map(from).fold(f64::INFINITY, f64::min);
        prop_assert!((best / proposition(&levels, &costs) - 1.0).abs() < 1e-4);
    }

    #[test]
    fn weights_keep_the_expectation_and_never_cost_more(toy in toys(), extrapolate: bool) {
        let plain = toy.terms(if extrapolate && toy.shape.finest().len() == 1 { Estimator::Mlrr } else { Estimator::Mimc });
        let weighted = prune(optimise(plain.clone(), usize::MAX), usize::MAX);
        prop_assert!(root_cost(&weighted) <= root_cost(&plain));
        let found = totals(&weighted);
        for (index, total) in totals(&plain) {
            prop_assert!((found.get(&index).unwrap_or(&0.0) - total).abs() < 1e-12);
        }
    }

    #[test]
    fn extrapolation_cancels_the_leading_bias_terms(refinement in 2..=10_u8, halves in 1..=2_u8, depth in 1..=4_u8, chain: bool) {
        let axis = axis(refinement.into(), 0.5 * f64::from(halves));
        let terms = if chain { Estimator::Rr } else { Estimator::Mlrr }.terms(&Shape::up_to(&[depth]), std::slice::from_ref(&axis));
        for power in 0..=depth {
            let at_level = |index: &Index| axis.refinement.powf(-axis.weak_order * f64::from(power * index[0]));
            let sum: f64 = terms.iter().map(|term| dot(&term.group.resolutions().iter().map(at_level).collect::<Vec<_>>(), &term.weights)).sum();
            prop_assert!((sum - f64::from(power == 0)).abs() < 1e-11);
        }
    }
}

#[test]
fn equal_variance_levels_give_the_papers_largest_ratios() {
    // The paper puts the maximum at this correlation.
    let peak = std::f64::consts::FRAC_1_SQRT_2 + 0.25;
    let ratio = |count: usize, correlation: f64| {
        cost_ratio(&covariances(&vec![(1.0, correlation); count]), &[1.0, 2.0, 4.0][..count])
    };
    // With three levels the paper prints 1.4752, and its own Proposition 2.2 gives 1.4756 at that correlation.
    for (count, expected) in [(2, 1.2865), (3, 1.4756)] {
        let by_proposition =
            [1.0, 2.0, 4.0][count - 1] / proposition(&vec![(1.0, peak); count], &[1.0, 2.0, 4.0]).powi(2);
        assert!((ratio(count, peak) - expected).abs() < 1e-4 && (by_proposition - expected).abs() < 1e-4);
        assert!((700..1000).all(|thousandths| ratio(count, f64::from(thousandths) / 1000.0) <= ratio(count, peak)));
    }
}

#[test]
fn the_optimiser_matches_the_recursion_on_one_axis_and_beats_it_on_more() {
    for (finest, fall, pull) in
        [(vec![4], 0.2, 0.3), (vec![3, 3], 0.3, 0.2), (vec![2, 3], 0.15, -0.4), (vec![1, 2, 1], 0.25, 0.1)]
    {
        let toy = Toy { shape: Shape::up_to(&finest), fall, pull };
        let (ours, theirs) = (root_cost(&optimise(toy.terms(Estimator::Mimc), usize::MAX)), toy.node_by_node());
        assert!(
            ours <= theirs * 1.0001 && ours > theirs * if finest.len() == 1 { 0.999 } else { 0.5 },
            "{finest:?}: {ours} against {theirs}"
        );
    }
}

#[test]
fn with_one_index_wmimc_is_wmlmc() {
    let run = |estimator| {
        estimate(&case("igbm-call-wmlmc").with(json!({"method": {"estimator": estimator}, "accuracy": {"rmse": 0.02}})))
    };
    let (multi, single) = (run("wmimc"), run("wmlmc"));
    assert!(single.levels.iter().any(|level| (level.weights[0] - 1.0).abs() > 0.05));
    assert_eq!((multi.levels, multi.value), (single.levels, single.value));
}
