//! The sizes of a graph's values, from a few rough lognormal paths. They set error floors and the widths of ramps, and
//! never enter a price.

use super::Draft;
use crate::contracts::lowered::{Lowered, Payment};
use crate::graph::input::{Input, Observation, Statistic, Watched};
use crate::graph::operations::Binary;
use crate::graph::{Graph, Id, Node};
use crate::market::term_structure::mean_growth;
use crate::models::process::Process;
use crate::numerics::streams::derive_key;
use crate::stop::heed;

/// Both come in mirrored pairs. The first few paths are taken again under stress, and again in doubt.
const PATHS: u64 = 24;
pub(super) const STRESSED_PATHS: u64 = 8;
/// A payoff that varies less than this share of its potential is taken to be out of the money.
const LEAST_DEVIATION: f64 = 0.25;
/// Under stress a payoff that grows with a price grows many hundred times. One that grows over this many is taken to
/// have no bound.
const UNBOUNDED: f64 = 30.0;
/// All the paths of a shorter graph take about a millisecond.
const LONG_GRAPH: usize = 1000;

/// A lognormal variable that a payoff is like in its tail, where that is heavier than its prices' own.
#[derive(Clone, Copy, Debug)]
pub struct Growth {
    /// Of its logarithm.
    pub deviation: f64,
    /// In the money of the first payment.
    pub mean: f64,
}

/// In the money of the first payment.
pub struct Scales {
    /// Of each node, or for a comparison of the difference between its sides.
    pub deviations: Vec<f64>,
    pub means: Vec<f64>,
    /// About the standard deviation of the sum of the payments, or what that would be at the money.
    pub typical: f64,
    /// How far any one payment can move, even if it did on none of these paths.
    pub potential: f64,
    /// The lesser of the sum's mean gain and its mean loss.
    pub cancelling: f64,
    /// What a payoff that is bounded stays under, and whether this one does not.
    pub bound: f64,
    pub is_unbounded: bool,
    pub growth: Option<Growth>,
}

pub struct Sketch<'a> {
    pub graph: &'a Graph,
    pub needed: &'a [Id],
    pub observations: &'a [Observation],
    pub dates: &'a [f64],
    pub process: &'a Process,
    /// Each amount, and its weight in the sum.
    pub payments: Vec<(Id, f64)>,
}

/// What the paths leave undecided about a node.
#[derive(Clone, Copy, PartialEq)]
enum Doubt {
    None,
    /// A condition that held on all of them or on none, or a chance that they do not work out.
    Condition,
    /// An option that ended out of the money on all of them, with what it is an option on and that value's mean.
    Option(Id, f64),
}

/// One node over the paths.
#[derive(Clone, Copy, Default)]
struct Summary {
    /// The first of its values, or for a comparison of the difference between its sides.
    first: f64,
    /// Of the later ones' differences from that.
    sum: f64,
    squares: f64,
    /// The paths on which it held, if it is a flag.
    held: u64,
}

impl Summary {
    fn mean(&self) -> f64 {
        self.first + self.sum / PATHS as f64
    }

    fn deviation(&self) -> f64 {
        ((self.squares - self.sum * self.sum / PATHS as f64) / PATHS as f64).max(0.0).sqrt()
    }
}

impl<'a> Sketch<'a> {
    pub fn new(Draft { contract, process, needed, read, taken, .. }: &'a Draft) -> Self {
        let Lowered { graph, dates, payments, observations, .. } = contract;
        let weight = |payment: &Payment| process.discount(payment.time) / process.discount(payments[0].time);
        let payments = payments.iter().chain(taken).map(|payment| (payment.amount, weight(payment))).collect();
        let dates = &dates[..read.last().map_or(0, |&last| last as usize + 1)];
        Self { graph, needed, dates, observations, process, payments }
    }

    pub fn scales(&self) -> Scales {
        let (laws, mut values) = (self.laws(), vec![0.0; self.graph.len()]);
        let (mut summaries, mut amounts) = (vec![Summary::default(); self.graph.len()], Vec::new());
        for path in 0..PATHS {
            amounts.push(self.amounts(&self.levels(&laws, path, 1.0), None, &mut values));
            for &id in self.needed {
                let value = match self.graph.node(id) {
                    Node::Binary(operation, a, b) if operation.compares() => values[a.at()] - values[b.at()],
                    _ => values[id.at()],
                };
                let Summary { first, sum, squares, held } = &mut summaries[id.at()];
                if path == 0 {
                    *first = finite(value);
                }
                let change = finite(value - *first);
                (*sum, *squares) = (*sum + change, change.mul_add(change, *squares));
                *held += u64::from(values[id.at()] == 1.0);
            }
        }
        let totals = Vec::from_iter(amounts.iter().map(|amounts| finite(amounts.iter().sum())));
        let mean_of = |of: &dyn Fn(f64) -> f64| totals.iter().map(|&total| of(total)).sum::<f64>() / PATHS as f64;
        let mean = mean_of(&|total| total);
        let deviation = mean_of(&|total| (total - mean).powi(2)).sqrt();
        let potential = self.potential(&laws, &summaries, &amounts);
        // What no path reached stands for the payoff only as far as the paths show nothing smaller that it does pay.
        let paid = Some(libm::hypot(mean, deviation)).filter(|&paid| paid > 0.0).unwrap_or(f64::INFINITY);

        let stress = self.stress();
        let bound = UNBOUNDED * (mean.abs() + deviation + potential);
        let growth = self.growth(&laws, &mut values);
        let is_beyond = |path| self.total(&self.levels(&laws, path, stress), &mut values).abs() > bound;
        Scales {
            is_unbounded: growth.is_some() || (0..STRESSED_PATHS).any(is_beyond),
            growth,
            cancelling: mean_of(&|total| total.max(0.0)).min(mean_of(&|total| (-total).max(0.0))),
            bound,
            deviations: summaries.iter().map(Summary::deviation).collect(),
            means: summaries.iter().map(Summary::mean).collect(),
            // What is certain still has Greeks, whose floors need a size.
            typical: if self.dates.is_empty() {
                mean.abs()
            } else {
                deviation.max(paid.min(LEAST_DEVIATION * potential))
            },
            potential,
        }
    }

    /// For each date and then each asset, the log forward and the standard deviation of the step to it.
    pub(super) fn laws(&self) -> Vec<[f64; 2]> {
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
    pub(super) fn levels(&self, laws: &[[f64; 2]], path: u64, stress: f64) -> Vec<f64> {
        if self.needed.len() > LONG_GRAPH {
            heed();
        }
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

    pub(super) fn total(&self, levels: &[f64], values: &mut [f64]) -> f64 {
        self.amounts(levels, None, values).iter().sum()
    }

    /// Fills in every node's value on a path, and returns the weighted payments.
    ///
    /// Given the nodes' doubts and a key, each option in doubt moves as what it is on does, and each condition in doubt
    /// counts one more or one less where it is used. Such changes have mean zero, so those of many dates add in squares,
    /// and they pass through the contract's own arithmetic, so what cancels there does so here.
    fn amounts(&self, levels: &[f64], doubts: Option<(&[Doubt], u64)>, values: &mut [f64]) -> Vec<f64> {
        let level = |asset: usize, date: u32| levels[date as usize * self.process.assets.len() + asset];
        let doubt = |id: Id| doubts.map_or(Doubt::None, |(doubts, _)| doubts[id.at()]);
        let used = |values: &[f64], id: Id| match doubts {
            Some((_, key)) if doubt(id) == Doubt::Condition => {
                values[id.at()] + if derive_key(key, id.0.into()).is_multiple_of(2) { 1.0 } else { -1.0 }
            }
            _ => values[id.at()],
        };
        for &id in self.needed {
            let of =
                |operand: Id| if self.graph.facts(id).is_flag { values[operand.at()] } else { used(values, operand) };
            let value = match self.graph.node(id) {
                Node::Constant(bits) => f64::from_bits(bits),
                Node::Input(Input::LogPrice(series), date) => level(series.asset(), date),
                Node::Input(Input::LogObserved(at), date) => self.observed(at, levels, date),
                Node::Input(Input::Observed(at), date) => libm::exp(self.observed(at, levels, date)),
                Node::Input(..) => 0.5,
                Node::Unary(operation, a) => operation.apply(of(a)),
                Node::Binary(operation, a, b) => operation.apply(of(a), of(b)),
                Node::Select(holds, a, b) => {
                    let chosen = of(if values[holds.at()] == 1.0 { a } else { b });
                    chosen + finite((of(holds) - values[holds.at()]) * (of(a) - of(b)))
                }
                Node::Checked(a, _) => of(a),
            };
            let [least, most] = self.graph.facts(id).range;
            values[id.at()] = match doubt(id) {
                Doubt::Option(on, mean) => value + finite(of(on) - mean).min(most - least).max(least - most),
                _ => value,
            };
        }
        self.payments.iter().map(|&(amount, weight)| weight * used(values, amount)).collect()
    }

    /// The logarithm of what an observer has seen by a date, were each log price to go straight there from today. An extreme
    /// is that of a Brownian bridge whose exponential variable is 1.
    fn observed(&self, place: usize, levels: &[f64], date: u32) -> f64 {
        let (Observation { of, statistic, watch, .. }, now) = (&self.observations[place], self.dates[date as usize]);
        let (assets, window) = (&self.process.assets, [watch.times()[0], watch.end().min(now)]);
        let of_asset = |at: usize| {
            let (today, level) = (libm::log(assets[at].spot.max(1e-30)), levels[date as usize * assets.len() + at]);
            let [a, b] = window.map(|time| today + (level - today) * time / now);
            let variance = (assets[at].log_variance(window[1]) - assets[at].log_variance(window[0])).max(0.0);
            match *statistic {
                Statistic::Average => a.max(b) + libm::log(mean_growth(-(b - a).abs())),
                Statistic::Extreme(side) => 0.5 * (a + b + side * ((b - a).powi(2) + 2.0 * variance).sqrt()),
                _ => 0.5 * (a + b),
            }
        };
        let Watched::Extreme { side, references } = of else { return of.asset().map_or(0.0, of_asset) };
        let performances = references.iter().enumerate().map(|(at, &price)| side * (of_asset(at) - libm::log(price)));
        side * performances.fold(f64::NEG_INFINITY, f64::max)
    }

    /// With `is_any`, a condition or an option is in doubt even if the paths saw both its sides.
    fn doubt(&self, id: Id, summaries: &[Summary], is_any: bool) -> Doubt {
        let is_fixed = |id: Id| summaries[id.at()].squares == 0.0;
        match self.graph.node(id) {
            Node::Constant(_) => Doubt::None,
            Node::Input(Input::Survival(_) | Input::AtTouch(_), _) => Doubt::Condition,
            _ if self.graph.facts(id).is_flag && (is_any || summaries[id.at()].held.is_multiple_of(PATHS)) => {
                Doubt::Condition
            }
            Node::Binary(Binary::Min | Binary::Max, a, b) if is_any || is_fixed(id) => {
                let varying = [a, b].into_iter().find(|&side| !is_fixed(side) && !self.graph.facts(side).is_flag);
                varying.map_or(Doubt::None, |side| Doubt::Option(side, summaries[side.at()].mean()))
            }
            _ => Doubt::None,
        }
    }

    /// The furthest that a payment moves: over the paths, whose weighted payments are `amounts`, or by what they leave in
    /// doubt. One that jumps can cross its whole range at once, and one that does not starts from the middle.
    fn potential(&self, laws: &[[f64; 2]], summaries: &[Summary], amounts: &[Vec<f64>]) -> f64 {
        let jumps = self.needed.iter().any(|&id| self.graph.facts(id).is_flag && self.graph.value(id).is_none());
        let range = |payment: usize| {
            let extreme =
                |pick: fn(f64, f64) -> f64| amounts.iter().map(|each| finite(each[payment])).fold(f64::NAN, pick);
            (extreme(f64::max) - extreme(f64::min)) * if jumps { 1.0 } else { 0.5 }
        };
        let mut furthest = (0..self.payments.len()).map(range).fold(0.0, f64::max);
        let (mut doubts, mut values) = (vec![Doubt::None; self.graph.len()], vec![0.0; self.graph.len()]);
        // Two events that are each common may be rare together, and then no payment has moved at all.
        for is_any in [false, true] {
            self.needed.iter().for_each(|&id| doubts[id.at()] = self.doubt(id, summaries, is_any));
            for path in (0..if is_any { PATHS } else { STRESSED_PATHS })
                .filter(|_| doubts.iter().any(|&doubt| doubt != Doubt::None))
            {
                let in_doubt = self.amounts(&self.levels(laws, path, 1.0), Some((&doubts, path)), &mut values);
                let changes =
                    in_doubt.iter().zip(&amounts[path as usize]).map(|(moved, plain)| finite(moved - plain).abs());
                furthest = changes.fold(furthest, f64::max);
            }
            if furthest > 0.0 {
                break;
            }
        }
        furthest
    }
}

/// A value that is not finite, or would overflow a variance, fails the job later and counts for nothing here.
pub(super) fn finite(value: f64) -> f64 {
    if value.abs() < 1e100 { value } else { 0.0 }
}
