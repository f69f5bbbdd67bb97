//! Sums of independent runs, each sum to its own accuracy: a book's value and its trades', or its sensitivities.
//!
//! Every part first gets a short trial, which is all that an easy one needs. The error that a sum may have is then
//! shared among its parts, and those that have too much are run again. That goes in rounds which each cut the error by about
//! four, so that whenever time runs out no part is far behind the others.

use std::collections::BTreeSet;

use super::path::Wanted;
use super::sharing::Candidate;
use super::sums::{Sum, Term, shares};
use super::{Greek, Valuation};
use crate::contracts::Product;
use crate::contracts::book::Book;
use crate::estimators::driver::{Ending, Figure};
use crate::invalid::Warning;
use crate::models::shared::SharedModel;
use crate::numerics::streams::derive_key;
use crate::tasks::estimate::{Estimate, Quantity};
use crate::tasks::settings::Accuracy;
use crate::tasks::simulation::{HEAVY_TAILS, IDENTITY_FAILED, LIMITS_OF_METHOD, shortfall_warning};
use crate::tasks::{Context, RunError};

/// What a further trade adds to a step, in steps of one asset for each of its assets.
const PAYOFF_COST: f64 = 0.25;
/// The steps of one asset that a trial may take: some milliseconds.
const TRIAL_STEPS: f64 = 1.5e6;
/// All the trials together take at most this many for each of `max_seconds`, which is about half of that time on two cores.
const TRIAL_STEPS_A_SECOND: f64 = 3e7;
/// The factor between the errors that two rounds aim for. All the rounds before the last then take about a tenth of its time.
const STRIDE: f64 = 4.0;
/// A round that would gain less than this factor is left out.
const LEAST_STRIDE: f64 = 1.25;
const MOST_ROUNDS: usize = 24;
/// The share of the progress that the trials take.
const TRIAL_SHARE: f64 = 0.2;

/// One run on paths of its own.
#[derive(Clone)]
pub struct Part {
    /// The places in the request of the trades that it holds.
    pub trades: Vec<usize>,
    /// Its model, if that is not the request's, and its product.
    pub model: Option<SharedModel>,
    pub product: Product,
    /// Tells its random numbers from those of the same trade's other runs for the same sums.
    pub stream: usize,
    /// Multiplies its figures.
    pub quantity: f64,
    pub greeks: Vec<Greek>,
    pub wanted: Wanted,
    pub terms: Vec<Addend>,
    /// What one of its steps costs, in steps of one asset.
    pub step_cost: f64,
}

/// One quantity of a run, and a sum that it adds to.
#[derive(Clone, Copy)]
pub struct Addend {
    pub quantity: usize,
    pub sum: usize,
    pub weight: f64,
}

impl From<(usize, usize)> for Addend {
    fn from((quantity, sum): (usize, usize)) -> Self {
        Self { quantity, sum, weight: 1.0 }
    }
}

impl Part {
    /// The run for a set, which adds to no sum yet. A trade that is alone is run as it would be in a price request.
    pub fn of(set: &[&Candidate], for_adjoint: bool) -> Self {
        let (product, quantity) = match set {
            [only] if !for_adjoint => (only.holding.product.clone(), only.holding.quantity),
            _ => (
                Product::Book(Book {
                    holdings: set.iter().map(|each| each.holding.clone()).collect(),
                    assets: set[0].assets.clone(),
                    for_adjoint,
                }),
                1.0,
            ),
        };
        Self {
            trades: set.iter().map(|each| each.place).collect(),
            model: None,
            product,
            stream: 0,
            quantity,
            greeks: vec![],
            wanted: Wanted { is_part: true, ..Wanted::default() },
            terms: vec![],
            step_cost: set[0].assets.len().max(1) as f64 * (1.0 + PAYOFF_COST * set.len() as f64),
        }
    }
}

/// A part with its latest run.
pub struct Solved {
    pub part: Part,
    pub estimate: Estimate,
    /// Whether that run was a trial. Only after one can another do better than a run that did not converge.
    is_trial: bool,
}

impl Solved {
    pub fn quantity(&self, at: usize) -> Quantity {
        self.estimate.quantities[at].times(self.part.quantity)
    }

    pub fn added(&self, addend: &Addend) -> Quantity {
        self.quantity(addend.quantity).times(addend.weight)
    }

    fn work(&self) -> f64 {
        (self.estimate.cost.sampling + self.estimate.cost.checks).max(1.0) * self.part.step_cost
    }

    fn can_improve(&self) -> bool {
        self.estimate.converged || self.is_trial && !is_breach(&self.estimate)
    }
}

pub struct Totals {
    pub parts: Vec<Solved>,
    pub sums: Vec<Quantity>,
    pub converged: bool,
    pub warnings: Vec<Warning>,
    /// The cost of all the main runs, and of all the pilots and training.
    pub spent: [f64; 3],
}

pub struct Solver<'a> {
    /// The model, the method and the budgets.
    pub request: &'a Valuation,
    pub sums: usize,
    /// The error that each sum may have, were they these.
    pub tolerances: &'a (dyn Fn(&[Quantity]) -> Vec<f64> + Sync),
    /// What a trial aims for in a part's value.
    pub trial: &'a (dyn Fn(&Part) -> Accuracy + Sync),
    /// The parts to run in place of one whose trial showed that it is better divided.
    pub divided: &'a (dyn Fn(&Solved) -> Vec<Part> + Sync),
    /// Words a fault that a part's run found in one of its products.
    pub located: &'a (dyn Fn(&Part, String) -> String + Sync),
    pub seed: u64,
    pub context: &'a Context,
}

/// A run that a round asks for.
struct Order<'a> {
    part: &'a Part,
    accuracy: Accuracy,
    /// See [`Wanted::allowed`]. A trial has none.
    allowed: Option<Vec<f64>>,
    work: f64,
}

impl Solver<'_> {
    pub fn run(&self, mut untried: Vec<Part>) -> Result<Totals, RunError> {
        let mut totals = Totals { parts: vec![], sums: vec![], converged: false, warnings: vec![], spent: [0.0; 3] };
        let mut progress = [0.0, TRIAL_SHARE];
        let steps = TRIAL_STEPS.min(TRIAL_STEPS_A_SECOND * self.request.accuracy.seconds() / untried.len() as f64);
        while !untried.is_empty() {
            let orders = Vec::from_iter(untried.iter().map(|part| {
                let accuracy = Accuracy { max_cost: Some(steps / part.step_cost), ..(self.trial)(part) };
                Order { part, accuracy, allowed: None, work: 1.0 }
            }));
            let estimates = self.serve(&orders, progress, &mut totals.spent)?;
            for (part, estimate) in std::mem::take(&mut untried).into_iter().zip(estimates) {
                let solved = Solved { part, estimate: estimate.expect("a trial is never put off"), is_trial: true };
                let pieces = if solved.estimate.converged { vec![] } else { (self.divided)(&solved) };
                totals.parts.extend(pieces.is_empty().then_some(solved));
                untried.extend(pieces);
            }
            progress = [TRIAL_SHARE; 2];
        }
        for round in 0..=MOST_ROUNDS {
            let mut sums = vec![Sum::default(); self.sums];
            terms(&totals.parts).for_each(|term| sums[term.sum].add(term.quantity));
            totals.sums = sums.iter().map(Sum::total).collect();
            let is_met = |(sum, tolerance): (&Quantity, f64)| sum.figure.rmse() <= tolerance;
            let met: Vec<bool> = totals.sums.iter().zip((self.tolerances)(&totals.sums)).map(is_met).collect();
            totals.converged = met.iter().all(|&is_met| is_met);
            if totals.converged || round == MOST_ROUNDS || !self.improve(&mut totals, &met, &mut progress)? {
                break;
            }
        }
        self.add_warnings(&mut totals);
        Ok(totals)
    }

    /// Runs some orders side by side, or in turn if they share a `max_cost`. One that is not a trial has no result if its time or
    /// its cost is gone before it starts.
    fn serve(
        &self,
        orders: &[Order],
        progress: [f64; 2],
        spent: &mut [f64; 3],
    ) -> Result<Vec<Option<Estimate>>, RunError> {
        let (contexts, mut estimates) =
            (self.context.divided(progress, orders.iter().map(|order| order.work)), Vec::new());
        let together = if self.request.accuracy.max_cost.is_some() { 1 } else { orders.len().max(1) };
        for (orders, contexts) in orders.chunks(together).zip(contexts.chunks(together)) {
            let cost_left = self.request.accuracy.max_cost.map(|most| (most - spent[0]).max(1.0));
            for estimate in self.context.each(orders.len(), |at| self.solve(&orders[at], cost_left, &contexts[at]))? {
                if let Some(Estimate { cost, .. }) = &estimate {
                    *spent = [spent[0] + cost.sampling + cost.checks, spent[1] + cost.pilot, spent[2] + cost.training];
                }
                estimates.push(estimate);
            }
        }
        Ok(estimates)
    }

    fn solve(&self, order: &Order, cost_left: Option<f64>, context: &Context) -> Result<Option<Estimate>, RunError> {
        let Order { part, accuracy, allowed, .. } = order;
        // A trial that has nothing left still draws the few samples that give it a value and an error.
        if allowed.is_some() && (context.is_late() || cost_left.is_some_and(|left| left <= 1.0)) {
            return Ok(None);
        }
        let max_cost = accuracy.max_cost.into_iter().chain(cost_left).reduce(f64::min);
        let accuracy = Accuracy { max_cost, ..accuracy.clone() };
        let (product, greeks) = (part.product.clone(), part.greeks.clone());
        let model = part.model.as_ref().unwrap_or(&self.request.model).clone();
        let request = Valuation { model, product, greeks, accuracy, ..self.request.clone() };
        let of_adjoint = part.wanted.columns.as_ref().map_or(0, |_| 1 + usize::from(part.greeks.is_empty()));
        let seed = derive_key(self.seed, (3 * part.trades[0] + of_adjoint) as u64 + ((part.stream as u64) << 32));
        let run = |context| request.solve(Wanted { allowed: allowed.clone(), ..part.wanted.clone() }, seed, context);
        // One trial that is cut to its first few samples can have more error than all the others together.
        let patient = context.with_half_its_grace();
        match if allowed.is_some() { context.improving(|| run(context)) } else { run(&patient).map(Some) } {
            Err(RunError::Failed(reason)) => Err(RunError::Failed((self.located)(part, reason))),
            estimate => estimate,
        }
    }

    /// The error that each sum should end with. Where it is relative, it allows for the value to turn out smaller.
    fn aims(&self, sums: &[Quantity]) -> Vec<f64> {
        let smaller = |&sum @ Quantity { figure, .. }: &Quantity| {
            let value = (figure.value.abs() - 2.0 * figure.rmse()).max(0.5 * figure.value.abs());
            Quantity { figure: Figure { value, ..figure }, ..sum }
        };
        (self.tolerances)(&Vec::from_iter(sums.iter().map(smaller)))
    }

    /// For each part that has more than its share of a sum that is not met: its place, the error allowed in each of its
    /// quantities, and how many times too large the worst is.
    fn reruns(&self, parts: &[Solved], aims: &[f64], met: &[bool]) -> Vec<(usize, Vec<f64>, f64)> {
        let mut shares = shares(&Vec::from_iter(terms(parts)), aims).into_iter();
        let rerun = |(place, solved): (usize, &Solved)| {
            let (mut allowed, mut excess) = (vec![f64::INFINITY; solved.estimate.quantities.len()], 0.0_f64);
            for (addend @ &Addend { quantity: at, sum, weight }, share) in solved.part.terms.iter().zip(&mut shares) {
                let (error, size) = (solved.added(addend).figure.rmse(), (weight * solved.part.quantity).abs());
                allowed[at] = allowed[at].min(if met[sum] { share.max(error) } else { share } / size);
                excess = excess.max(if met[sum] { 0.0 } else { error / share });
            }
            (excess > 1.0 && solved.can_improve()).then_some((place, allowed, excess))
        };
        parts.iter().enumerate().filter_map(rerun).collect()
    }

    /// Runs one more round, and says whether anything ran. `progress` is that of the round before, and becomes its own.
    fn improve(&self, totals: &mut Totals, met: &[bool], progress: &mut [f64; 2]) -> Result<bool, RunError> {
        let (aims, Totals { parts, sums, spent, .. }) = (self.aims(&totals.sums), totals);
        let excess = sums.iter().zip(&aims).map(|(sum, aim)| sum.figure.rmse() / aim).fold(1.0, f64::max);
        // A part that cannot improve may hold a sum above a round's aim, and the others still go on to the next.
        let rungs = (libm::log(excess / LEAST_STRIDE) / libm::log(STRIDE)).clamp(0.0, 50.0) as i32;
        // One part alone has none to keep pace with, and needs rounds only to learn what a relative tolerance comes to.
        let is_known = |(aim, tolerance): (&f64, f64)| *aim * LEAST_STRIDE >= tolerance;
        let rungs = if parts.len() == 1 && aims.iter().zip((self.tolerances)(sums)).all(is_known) { 0 } else { rungs };
        let at_rung = |rung: i32| {
            let looser = Vec::from_iter(aims.iter().map(|aim| aim * STRIDE.powi(rung)));
            Some((rung, self.reruns(parts, &looser, met))).filter(|(_, reruns)| !reruns.is_empty())
        };
        let Some((rung, mut reruns)) = (0..=rungs).rev().find_map(at_rung) else { return Ok(false) };
        // Those that are furthest behind gain the most for their cost, and have had their turn if time runs out.
        reruns.sort_by(|a, b| b.2.total_cmp(&a.2));
        let orders = Vec::from_iter(reruns.iter().map(|(place, allowed, excess)| {
            let rmse = Some(allowed[0].min(f64::MAX.sqrt()));
            let accuracy = Accuracy { rmse, relative_rmse: None, ..self.request.accuracy.clone() };
            let (solved, allowed) = (&parts[*place], Some(allowed[1..].to_vec()));
            Order { part: &solved.part, accuracy, allowed, work: solved.work() * excess * excess }
        }));
        *progress = [progress[1], progress[1] + 0.9 * (1.0 - progress[1]) / STRIDE.powi(2 * rung)];
        let (estimates, mut has_run) = (self.serve(&orders, *progress, spent)?, false);
        for ((place, allowed, _), estimate) in reruns.iter().zip(estimates) {
            let (solved, Some(estimate)) = (&mut parts[*place], estimate) else { continue };
            // A breach is no less true for the run before having missed it.
            if estimate.converged
                || is_breach(&estimate)
                || shortfall(&estimate, allowed) < shortfall(&solved.estimate, allowed)
            {
                solved.estimate = estimate;
            } else {
                (solved.estimate.converged, solved.estimate.warnings) = (false, estimate.warnings);
            }
            (solved.is_trial, has_run) = (false, true);
        }
        Ok(has_run)
    }

    /// Gathers the parts' warnings. A budget is named only if it is why a sum is not met.
    fn add_warnings(&self, totals: &mut Totals) {
        let ending = match totals.converged {
            true => Ending::Converged,
            false if self.context.is_late() => Ending::OutOfTime,
            false if self.request.accuracy.max_cost.is_some_and(|most| totals.spent[0] > 0.5 * most) => {
                Ending::OutOfCost
            }
            false => Ending::OutOfLevels,
        };
        let mut seen = BTreeSet::new();
        for Solved { part, estimate, .. } in &totals.parts {
            for Warning { code, message } in &estimate.warnings {
                let is_of_accuracy = LIMITS_OF_METHOD.contains(&&**code);
                let is_passed_over = code.starts_with("max_") || is_of_accuracy && totals.converged;
                let message = (self.located)(part, message.clone());
                if !is_passed_over && seen.insert(message.clone()) {
                    totals.warnings.push(Warning::new(code, message));
                }
            }
        }
        totals.warnings.extend(shortfall_warning(ending));
        totals.converged &=
            totals.warnings.iter().all(|warning| ![HEAVY_TAILS, IDENTITY_FAILED].contains(&&*warning.code));
    }
}

/// What each part adds to each sum, in order.
fn terms(parts: &[Solved]) -> impl Iterator<Item = Term> {
    parts.iter().flat_map(|solved| {
        solved.part.terms.iter().map(|own| Term { sum: own.sum, quantity: solved.added(own), work: solved.work() })
    })
}

fn is_breach(estimate: &Estimate) -> bool {
    estimate.warnings.iter().any(|warning| warning.code == IDENTITY_FAILED)
}

/// The largest error of a run's quantities, as a multiple of what is allowed.
fn shortfall(estimate: &Estimate, allowed: &[f64]) -> f64 {
    estimate
        .quantities
        .iter()
        .zip(allowed)
        .map(|(quantity, allowed)| quantity.figure.rmse() / allowed)
        .fold(0.0, f64::max)
}
