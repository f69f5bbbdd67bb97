//! The functions that a regression combines: quadratic splines in each regressor, and products of pairs of them.
//!
//! Knots lie at quantiles of the weighted paths, and the regressors that explain most get the most. Every function is
//! flat beyond the paths that it was made from, so no fit runs away outside them.

use serde::{Deserialize, Serialize};

use super::Fit;
use super::least_squares::NormalEquations;
use crate::numerics::lanes::{LANES, Row, set_lanes, vectorised, write};
use crate::numerics::real::Real;

const MOST_REGRESSORS: usize = 8;
/// The blocks that rank the regressors, and the paths that place the knots.
const RANKING_BLOCKS: usize = 32;
const KNOT_PATHS: usize = 256;

/// One block of paths in a regression.
pub struct Sample<'a> {
    pub regressors: &'a [Row<f64>],
    /// The root of each path's weight.
    pub root_weight: &'a Row<f64>,
    pub target: &'a Row<f64>,
}

/// Rises from 0 at its knot to 1 at the greatest value seen.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Hinge {
    regressor: usize,
    knot: f64,
    slope: f64,
    /// All are but a regressor's first, whose knot is its least value.
    is_squared: bool,
}

/// Its terms are 1, then the hinges, then the products.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Basis {
    hinges: Vec<Hinge>,
    /// Each of two earlier terms.
    products: Vec<[usize; 2]>,
}

/// Where a regressor's weighted paths lie.
struct Marginal {
    regressor: usize,
    range: [f64; 2],
    quantiles: Vec<f64>,
}

impl Basis {
    /// With up to `knots` in the first regressor, and up to `most_terms` in all.
    pub fn new(samples: &[Sample], knots: usize, most_terms: usize) -> Self {
        let paths = resampled(samples);
        let marginal = |regressor: usize| {
            let mut quantiles = Vec::from_iter(paths.iter().map(|&(block, i)| samples[block].regressors[regressor][i]));
            quantiles.sort_unstable_by(f64::total_cmp);
            Marginal { regressor, range: range(samples, regressor), quantiles }
        };
        let marginals = Vec::from_iter(ranked(samples).into_iter().map(marginal));
        let mut bases = (0..=knots).rev().map(|knots| Self::with_knots(&marginals, knots));
        bases.find(|basis| basis.terms() <= most_terms).unwrap_or_else(|| {
            let mut linear = Self::with_knots(&marginals, 0);
            linear.hinges.truncate(most_terms.saturating_sub(1));
            linear.products.truncate(most_terms.saturating_sub(1 + linear.hinges.len()));
            linear
        })
    }

    fn with_knots(marginals: &[Marginal], knots: usize) -> Self {
        let (mut hinges, mut products, mut terms) = (Vec::new(), Vec::new(), Vec::new());
        for (rank, Marginal { regressor, range: [low, high], quantiles }) in marginals.iter().enumerate() {
            let count = knots / (rank + 1) + 1;
            // Chebyshev's spacing, because even quantiles would leave the tails straight.
            let share = |at: usize| 0.5 - 0.5 * libm::cos(std::f64::consts::PI * at as f64 / count as f64);
            let inner = (1..count).map(|at| quantiles[(share(at) * quantiles.len() as f64) as usize]);
            let mut own = Vec::from_iter(std::iter::once(*low).chain(inner).filter(|knot| knot < high));
            own.dedup();
            terms.push(1 + hinges.len()..1 + hinges.len() + own.len());
            hinges.extend(own.into_iter().map(|knot| Hinge {
                regressor: *regressor,
                knot,
                slope: 1.0 / (high - knot),
                is_squared: knot > *low,
            }));
        }
        for (second, theirs) in terms.iter().enumerate().filter(|(_, terms)| !terms.is_empty()) {
            products.push([theirs.start; 2]);
            for (first, ours) in terms[..second].iter().enumerate() {
                // A flag has one hinge, and leaves its share to the other regressor.
                let side = (knots / (2 * (first + 1) * second)).max(1);
                let [across, down] = [[ours, theirs], [theirs, ours]]
                    .map(|[own, other]| own.len().min(side * side / side.min(other.len().max(1))));
                let pairs = (0..across).flat_map(|a| (0..down).map(move |b| (a, b)));
                products.extend(
                    pairs.map(|(a, b)| [ours.start + a * ours.len() / across, theirs.start + b * theirs.len() / down]),
                );
            }
        }
        Self { hinges, products }
    }

    pub fn terms(&self) -> usize {
        1 + self.hinges.len() + self.products.len()
    }

    #[inline(always)]
    pub fn evaluate<R: Real>(&self, regressors: &[Row<R>], terms: &mut [Row<R>]) {
        let (factors, products) = terms.split_at_mut(1 + self.hinges.len());
        factors[0] = Row::splat(R::ONE);
        for (hinge, term) in self.hinges.iter().zip(&mut factors[1..]) {
            let (x, slope, offset) =
                (&regressors[hinge.regressor], R::of(hinge.slope), R::of(-hinge.slope * hinge.knot));
            write(
                term,
                #[inline(always)]
                |i| {
                    let height = x[i].fma(slope, offset).positive_part().at_most(R::ONE);
                    if hinge.is_squared { height * height } else { height }
                },
            );
        }
        for (&[a, b], term) in self.products.iter().zip(products) {
            let (a, b) = (&factors[a], &factors[b]);
            write(
                term,
                #[inline(always)]
                |i| a[i] * b[i],
            );
        }
    }
}

impl Fit {
    /// Writes each function. `terms` is scratch.
    pub fn evaluate<R: Real>(&self, regressors: &[Row<R>], terms: &mut Vec<Row<R>>, out: &mut [Row<R>]) {
        /// The lanes that are summed together: eight registers at the least.
        const PART: usize = 32;
        let count = self.basis.terms();
        if terms.len() < count {
            terms.resize(count, Row::default());
        }
        vectorised! {
            self.basis.evaluate(regressors, terms);
            for (coefficients, out) in self.coefficients.chunks(count).zip(out) {
                for (part, out) in out.0.as_mut().as_chunks_mut::<PART>().0.iter_mut().enumerate() {
                    let mut sum = [R::ZERO; PART];
                    for (&coefficient, term) in coefficients.iter().zip(&*terms) {
                        let (coefficient, term) = (R::of(coefficient), &term.0.as_ref().as_chunks::<PART>().0[part]);
                        for lane in 0..PART {
                            sum[lane] = term[lane].fma(coefficient, sum[lane]);
                        }
                    }
                    *out = sum;
                }
            }
        }
    }
}

/// The regressors that are no linear function of others, by how much of the target they explain.
fn ranked(samples: &[Sample]) -> Vec<usize> {
    let fill = |block: usize, columns: &mut [Row<f64>]| {
        let Sample { regressors, root_weight, target } = samples[block];
        vectorised! {
            columns[0] = *root_weight;
            for (column, row) in columns[1..].iter_mut().zip(regressors.iter().chain([target])) {
                write(column, #[inline(always)] |i| row[i] * root_weight[i]);
            }
        }
    };
    let equations = NormalEquations::new(samples[0].regressors.len() + 2, samples.len().min(RANKING_BLOCKS), fill);
    equations.ranked_columns(MOST_REGRESSORS).into_iter().map(|column| column - 1).collect()
}

/// The block and the lane of paths drawn systematically, in proportion to their weights.
pub fn resampled(samples: &[Sample]) -> Vec<(usize, usize)> {
    let weights = || samples.iter().flat_map(|sample| sample.root_weight.iter().map(|root| root * root));
    let stride = weights().sum::<f64>() / KNOT_PATHS as f64;
    let (mut paths, mut ahead) = (Vec::with_capacity(KNOT_PATHS), 0.5 * stride);
    for (at, weight) in weights().enumerate() {
        ahead -= weight;
        while ahead < 0.0 {
            paths.push((at / LANES, at % LANES));
            ahead += stride;
        }
    }
    paths
}

/// The least and the greatest value on any path that has weight.
fn range(samples: &[Sample], regressor: usize) -> [f64; 2] {
    let (mut low, mut high) = (Row::splat(f64::INFINITY), Row::splat(f64::NEG_INFINITY));
    vectorised! {
        for Sample { regressors, root_weight, .. } in samples {
            let x = &regressors[regressor];
            set_lanes!(low, i => low[i].at_most(if root_weight[i] > 0.0 { x[i] } else { f64::INFINITY }));
            set_lanes!(high, i => high[i].at_least(if root_weight[i] > 0.0 { x[i] } else { f64::NEG_INFINITY }));
        }
    }
    [low.iter().copied().fold(f64::INFINITY, f64::min), high.iter().copied().fold(f64::NEG_INFINITY, f64::max)]
}
