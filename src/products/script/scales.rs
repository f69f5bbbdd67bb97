//! The sizes of a script's values, from a few rough lognormal paths. They set error floors and the widths of ramps, and
//! never enter a price.

use std::collections::BTreeMap;

use super::graph::{Graph, Id, Input, Node};
use super::operations::Binary;
use crate::models::paths::Series;
use crate::models::process::Process;
use crate::numerics::streams::derive_key;
use crate::observers::{Observation, Watched};

/// Both come in mirrored pairs.
const PATHS: u64 = 24;
const STRESSED_PATHS: u64 = 8;
/// The standard deviation of a stressed path's last log price. A payoff that grows with a price then grows many
/// hundred times, and one that grows over `UNBOUNDED` times is taken to have no bound.
const STRESS: f64 = 10.0;
const UNBOUNDED: f64 = 30.0;

/// In the money of the first payment.
pub struct Scales {
    /// Of each node, or for a comparison of the difference between its sides.
    pub deviations: Vec<f64>,
    /// The standard deviation of the sum of the payments.
    pub deviation: f64,
    /// How far any one payment can move, even if it did on none of these paths.
    pub potential: f64,
    /// The lesser of the sum's mean gain and its mean loss.
    pub cancelling: f64,
    /// What a payoff that is bounded stays under, and whether this one does not.
    pub bound: f64,
    pub is_unbounded: bool,
}

pub struct Sketch<'a> {
    pub graph: &'a Graph,
    pub needed: &'a [Id],
    pub dates: &'a [f64],
    pub observations: &'a [Observation],
    pub process: &'a Process,
    /// Each amount, and its weight in the sum.
    pub payments: Vec<(Id, f64)>,
}

impl Sketch<'_> {
    pub fn scales(&self) -> Scales {
        let (laws, mut values) = (self.laws(), vec![0.0; self.graph.len()]);
        // Each node's first value, and the sums of its differences from that and of their squares.
        let (mut moments, mut totals) = (vec![[0.0; 3]; self.graph.len()], Vec::new());
        for path in 0..PATHS {
            totals.push(self.evaluate(&self.levels(&laws, path, 1.0), &mut values));
            for &id in self.needed {
                let value = match self.graph.node(id) {
                    Node::Binary(operation, a, b) if operation.compares() => values[a.at()] - values[b.at()],
                    _ => values[id.at()],
                };
                let [first, sum, squares] = &mut moments[id.at()];
                if path == 0 {
                    *first = finite(value);
                }
                let change = finite(value - *first);
                (*sum, *squares) = (*sum + change, change.mul_add(change, *squares));
            }
        }
        let count = PATHS as f64;
        let means: Vec<f64> = moments.iter().map(|[first, sum, _]| first + sum / count).collect();
        let deviations: Vec<f64> =
            moments.iter().map(|[_, sum, squares]| ((squares - sum * sum / count) / count).max(0.0).sqrt()).collect();
        let mean_of = |of: &dyn Fn(f64) -> f64| totals.iter().map(|&total| of(finite(total))).sum::<f64>() / count;
        let mean = mean_of(&|total| total);
        let deviation = mean_of(&|total| (total - mean).powi(2)).sqrt();
        let potential = self.potential(&means, &deviations);

        let stress = self.stress();
        let bound = UNBOUNDED * (mean.abs() + deviation + potential);
        Scales {
            is_unbounded: (0..STRESSED_PATHS)
                .any(|path| self.evaluate(&self.levels(&laws, path, stress), &mut values).abs() > bound),
            cancelling: mean_of(&|total| total.max(0.0)).min(mean_of(&|total| (-total).max(0.0))),
            bound,
            deviations,
            deviation,
            potential,
        }
    }

    /// The multiple of a weighted sum of prices, by (date, asset), that leaves the payoff bounded, if there is one.
    pub fn asymptote(&self, weights: &BTreeMap<(u32, usize), f64>, bound: f64) -> Option<f64> {
        let (laws, mut values, assets) = (self.laws(), vec![0.0; self.graph.len()], self.process.assets.len());
        let stressed = |path| {
            let levels = self.levels(&laws, path, self.stress());
            let sum = weights
                .iter()
                .map(|(&(date, asset), weight)| weight * libm::exp(levels[date as usize * assets + asset]));
            [self.evaluate(&levels, &mut values), sum.sum()]
        };
        let pairs: Vec<[f64; 2]> = (0..STRESSED_PATHS).map(stressed).collect();
        let [total, sum] = pairs.iter().max_by(|a, b| a[1].abs().total_cmp(&b[1].abs()))?;
        let multiple = total / sum;
        let is_close = |[total, sum]: &[f64; 2]| (total - multiple * sum).abs() <= bound + 1e-9 * total.abs();
        (multiple.is_normal() && pairs.iter().all(is_close)).then_some(multiple)
    }

    fn stress(&self) -> f64 {
        STRESS / self.process.log_variance(self.dates.last().copied().unwrap_or(0.0)).sqrt().max(1e-9)
    }

    /// For each date and then each asset, the log forward and the standard deviation of the step to it.
    fn laws(&self) -> Vec<[f64; 2]> {
        let periods = [0.0].iter().chain(self.dates).zip(self.dates);
        let of_period = |(&start, &end): (&f64, &f64)| {
            self.process.assets.iter().map(move |asset| {
                [
                    libm::log(asset.forward(end).max(1e-30)),
                    (asset.log_variance(end) - asset.log_variance(start)).max(0.0).sqrt(),
                ]
            })
        };
        periods.flat_map(of_period).collect()
    }

    /// One path's log prices in the same order, with one factor for the mean correlation.
    fn levels(&self, laws: &[[f64; 2]], path: u64, stress: f64) -> Vec<f64> {
        let assets = self.process.assets.len();
        let pairs = (assets * (assets - 1)).max(1) as f64;
        let common = ((self.process.correlation.iter().sum::<f64>() - assets as f64) / pairs).clamp(0.0, 1.0);
        let (scale, mut drawn) = (if path.is_multiple_of(2) { stress } else { -stress }, 0);
        // The sum of four uniforms is normal enough.
        let mut normal = || {
            drawn += 1;
            let word = derive_key(path / 2, drawn);
            let sum: f64 = (0..4).map(|part| f64::from((word >> (16 * part)) as u16)).sum();
            (sum / 65535.0 - 2.0) * 3_f64.sqrt()
        };
        let (mut noise, mut levels) = (vec![0.0; assets], Vec::with_capacity(laws.len()));
        for date in laws.chunks(assets) {
            let shared = common.sqrt() * normal();
            for ([centre, deviation], noise) in date.iter().zip(&mut noise) {
                *noise += scale * deviation * (shared + (1.0 - common).sqrt() * normal());
                levels.push(centre + *noise);
            }
        }
        levels
    }

    /// Fills in every node's value on a path, and returns the sum of the payments.
    fn evaluate(&self, levels: &[f64], values: &mut [f64]) -> f64 {
        let level = |(Series::Price(asset) | Series::WithoutDividends(asset)), date: u32| {
            levels[date as usize * self.process.assets.len() + asset]
        };
        for &id in self.needed {
            let of = |id: Id| values[id.at()];
            values[id.at()] = match self.graph.node(id) {
                Node::Constant(bits) => f64::from_bits(bits),
                Node::Input(Input::LogPrice(series), date) => level(series, date),
                Node::Input(Input::Observed(at), date) => match &self.observations[at].of {
                    Watched::Asset(series) => libm::exp(level(*series, date)),
                    Watched::Extreme { references, .. } => libm::exp(level(Series::Price(0), date)) / references[0],
                },
                Node::Input(..) => 0.5,
                Node::Unary(operation, a) => operation.apply(of(a)),
                Node::Binary(operation, a, b) => operation.apply(of(a), of(b)),
                Node::Select(holds, a, b) => of(if of(holds) == 1.0 { a } else { b }),
                Node::Checked(a, _) => of(a),
            };
        }
        self.payments.iter().map(|(amount, weight)| weight * values[amount.at()]).sum()
    }

    /// The most that a payment would vary if every option were at the money and every condition in doubt.
    fn potential(&self, means: &[f64], deviations: &[f64]) -> f64 {
        // For each node, that size and whether the paths have already shown it.
        let mut sizes = vec![(0.0, true); self.graph.len()];
        for &id in self.needed {
            let (node, facts) = (self.graph.node(id), self.graph.facts(id));
            let (size, mean) =
                (|id: Id| sizes[id.at()].0, |id: Id| if self.graph.facts(id).is_flag { 0.0 } else { means[id.at()] });
            let hidden = match node {
                _ if facts.is_flag => Some(1.0),
                Node::Input(Input::Survival(_), _) => Some(1.0),
                Node::Binary(Binary::Min | Binary::Max | Binary::Excess, a, b) => Some(f64::max(size(a), size(b))),
                _ if node.operands().all(|id| sizes[id.at()].1) => None,
                Node::Binary(Binary::Add | Binary::Subtract, a, b) => Some(libm::hypot(size(a), size(b))),
                Node::Binary(Binary::Multiply, a, b) => {
                    Some((mean(a).abs() + size(a)) * size(b) + mean(b).abs() * size(a))
                }
                Node::Binary(Binary::Divide, a, b) => Some(finite(size(a) / mean(b).abs())),
                Node::Select(_, a, b) => Some((mean(a) - mean(b)).abs() + size(a).max(size(b))),
                Node::Checked(a, _) => Some(size(a)),
                _ => Some(0.0),
            };
            let size = hidden.unwrap_or(0.0).max(deviations[id.at()]).min(facts.range[1] - facts.range[0]);
            sizes[id.at()] = (finite(size), hidden.is_none() || matches!(node, Node::Constant(_)));
        }
        self.payments.iter().map(|(amount, weight)| weight * sizes[amount.at()].0).fold(0.0, f64::max)
    }
}

/// A value that is not finite, or would overflow a variance, fails the job later and counts for nothing here.
fn finite(value: f64) -> f64 {
    if value.abs() < 1e100 { value } else { 0.0 }
}
