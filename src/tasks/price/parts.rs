//! Sums of independent runs, each sum to its own accuracy: a book's value and its trades', or its sensitivities.
//!
//! Every part first gets a short trial, which is all that an easy one needs. The error that a sum may have is then
//! shared among its parts, and those that have too much are run again.

use std::collections::BTreeSet;
use std::time::Instant;

use super::path::Wanted;
use super::sharing::Candidate;
use super::{Greek, PriceRequest};
use crate::contracts::Product;
use crate::contracts::book::Book;
use crate::estimators::driver::{Ending, Figure};
use crate::estimators::schedule::ACCEPTED_BIAS_SHARE;
use crate::estimators::stop::Halt;
use crate::invalid::Warning;
use crate::numerics::streams::derive_key;
use crate::tasks::estimate::{Estimate, Quantity};
use crate::tasks::settings::Accuracy;
use crate::tasks::simulation::{IDENTITY_FAILED, shortfall_warning};
use crate::tasks::{Context, RunError};

/// What a further trade adds to a step, in steps of one asset for each of its assets.
const PAYOFF_COST: f64 = 0.25;
/// The steps of one asset that a trial may take: some milliseconds.
const TRIAL_STEPS: f64 = 1.5e6;
/// The most that one pass tightens an error whose tolerance is still in doubt, because its sum is.
const LONGEST_STRIDE: f64 = 16.0;
/// A pass meets the tolerances that it aims for, so only those that move with a value in doubt take more than one.
const MOST_PASSES: usize = 12;
/// The share of the progress that the trials take.
const TRIAL_SHARE: f64 = 0.2;

/// One run on paths of its own.
#[derive(Clone)]
pub struct Part {
    /// The places in the request of the trades that it holds.
    pub trades: Vec<usize>,
    pub product: Product,
    /// Multiplies its figures.
    pub quantity: f64,
    pub greeks: Vec<Greek>,
    pub wanted: Wanted,
    /// Each (quantity of the run, sum) that it adds to.
    pub terms: Vec<(usize, usize)>,
    /// What one of its steps costs, in steps of one asset.
    pub step_cost: f64,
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
            product,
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
        let (Quantity { figure, unit }, size) = (self.estimate.quantities[at], self.part.quantity.abs());
        let Figure { value, standard_error, bias } = figure;
        let figure =
            Figure { value: self.part.quantity * value, standard_error: size * standard_error, bias: size * bias };
        Quantity { figure, unit: size * unit }
    }

    fn can_improve(&self) -> bool {
        self.estimate.converged || self.is_trial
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
    pub request: &'a PriceRequest,
    pub sums: usize,
    /// The error that each sum may have, were they these.
    pub tolerances: &'a dyn Fn(&[Quantity]) -> Vec<f64>,
    /// What a trial aims for in a part's value.
    pub trial: &'a dyn Fn(&Part) -> Accuracy,
    /// The parts to run in place of one whose trial showed that it is better divided.
    pub divided: &'a dyn Fn(&Solved) -> Vec<Part>,
    /// Words a fault that a part's run found in one of its products.
    pub located: &'a dyn Fn(&Part, String) -> String,
    pub seed: u64,
    pub deadline: Instant,
    pub context: &'a Context,
}

impl Solver<'_> {
    pub fn run(&self, parts: Vec<Part>) -> Result<Totals, RunError> {
        let mut totals = Totals { parts: vec![], sums: vec![], converged: false, warnings: vec![], spent: [0.0; 3] };
        let count = parts.len();
        for (at, part) in parts.into_iter().enumerate() {
            let context = self.context.within([at, at + 1].map(|at| TRIAL_SHARE * at as f64 / count as f64));
            let mut untried = vec![part];
            while let Some(part) = untried.pop() {
                let solved = self.try_out(part, &context, &mut totals.spent)?;
                let pieces = if solved.estimate.converged { vec![] } else { (self.divided)(&solved) };
                totals.parts.extend(pieces.is_empty().then_some(solved));
                untried.extend(pieces);
            }
        }
        for pass in 0..=MOST_PASSES {
            totals.sums = self.add_up(&totals.parts);
            let is_met = |(sum, tolerance): (&Quantity, f64)| sum.figure.rmse() <= tolerance;
            let met: Vec<bool> = totals.sums.iter().zip((self.tolerances)(&totals.sums)).map(is_met).collect();
            totals.converged = met.iter().all(|&is_met| is_met);
            if totals.converged || pass == MOST_PASSES || !self.improve(&mut totals, &met, pass)? {
                break;
            }
        }
        self.add_warnings(&mut totals);
        Ok(totals)
    }

    fn try_out(&self, part: Part, context: &Context, spent: &mut [f64; 3]) -> Result<Solved, RunError> {
        let accuracy =
            Accuracy { max_cost: Some(self.cost_left(spent).min(TRIAL_STEPS / part.step_cost)), ..(self.trial)(&part) };
        Ok(Solved { estimate: self.solve(&part, accuracy, part.wanted.clone(), context, spent)?, part, is_trial: true })
    }

    fn solve(
        &self,
        part: &Part,
        accuracy: Accuracy,
        wanted: Wanted,
        context: &Context,
        spent: &mut [f64; 3],
    ) -> Result<Estimate, RunError> {
        // A run that has no time left still draws the few samples that give it a value and an error.
        let max_seconds = Some(self.deadline.saturating_duration_since(Instant::now()).as_secs_f64());
        let (product, greeks) = (part.product.clone(), part.greeks.clone());
        let request =
            PriceRequest { product, greeks, accuracy: Accuracy { max_seconds, ..accuracy }, ..self.request.clone() };
        let seed = derive_key(self.seed, (2 * part.trades[0] + usize::from(part.wanted.columns.is_some())) as u64);
        let estimate = request.solve(wanted, seed, context).map_err(|error| match error {
            RunError::Failed(reason) => RunError::Failed((self.located)(part, reason)),
            other => other,
        })?;
        let cost = &estimate.cost;
        *spent = [spent[0] + cost.sampling + cost.checks, spent[1] + cost.pilot, spent[2] + cost.training];
        Ok(estimate)
    }

    fn cost_left(&self, spent: &[f64; 3]) -> f64 {
        self.request.accuracy.max_cost.map_or(f64::INFINITY, |most| (most - spent[0]).max(1.0))
    }

    /// The parts are independent, so their variances add. Their biases may all have one sign.
    fn add_up(&self, parts: &[Solved]) -> Vec<Quantity> {
        let mut sums = vec![Quantity::ZERO; self.sums];
        for solved in parts {
            for &(at, sum) in &solved.part.terms {
                let (Quantity { figure, unit }, total) = (solved.quantity(at), &mut sums[sum]);
                total.figure.value += figure.value;
                total.figure.standard_error = libm::hypot(total.figure.standard_error, figure.standard_error);
                total.figure.bias += figure.bias;
                total.unit += unit;
            }
        }
        sums
    }

    /// The error to aim for in each sum. Where it is relative, it allows for the value to turn out smaller.
    fn aims(&self, sums: &[Quantity]) -> Vec<f64> {
        let were = |size: &dyn Fn(f64, f64) -> f64| {
            let resized = |&Quantity { figure, unit }: &Quantity| Quantity {
                figure: Figure { value: size(figure.value.abs(), figure.rmse()), ..figure },
                unit,
            };
            (self.tolerances)(&Vec::from_iter(sums.iter().map(resized)))
        };
        let (low, high) =
            (were(&|value, error| (value - 2.0 * error).max(0.5 * value)), were(&|value, error| value + 2.0 * error));
        let aim = |((sum, low), high): ((&Quantity, f64), f64)| {
            if high > 1.5 * low { low.max(sum.figure.rmse() / LONGEST_STRIDE) } else { low }
        };
        sums.iter().zip(low).zip(high).map(aim).collect()
    }

    /// For each part and each of its terms, the error that meets the aims for the least work.
    ///
    /// A run that reached e for the work w takes w (e/ε)² to reach ε, so ε is best in proportion to (w e²)^¼.
    fn shares(&self, Totals { parts, sums, .. }: &Totals) -> Vec<Vec<f64>> {
        let (aims, mut totals) = (self.aims(sums), vec![[0.0; 2]; self.sums]);
        let weights = parts.iter().map(|solved| {
            let work = (solved.estimate.cost.sampling * solved.part.step_cost).max(1.0);
            let weight = |&(at, sum): &(usize, usize)| {
                let (figure, [variance, bias]) = (solved.quantity(at).figure, &mut totals[sum]);
                let weight = (work.sqrt() * figure.rmse().max(1e-3 * aims[sum])).sqrt();
                let biased = if figure.bias > 0.0 { ACCEPTED_BIAS_SHARE * weight } else { 0.0 };
                (*variance, *bias) = (*variance + weight * weight - biased * biased, *bias + biased);
                weight
            };
            Vec::from_iter(solved.part.terms.iter().map(weight))
        });
        let mut shares: Vec<Vec<f64>> = weights.collect();
        for (shares, solved) in shares.iter_mut().zip(parts) {
            for (share, &(_, sum)) in shares.iter_mut().zip(&solved.part.terms) {
                *share *= aims[sum] / (totals[sum][0] + totals[sum][1] * totals[sum][1]).sqrt();
            }
        }
        shares
    }

    /// Runs again the parts that have more than their share of a sum that is not met, and says whether there were any.
    fn improve(&self, totals: &mut Totals, met: &[bool], pass: usize) -> Result<bool, RunError> {
        let mut reruns = Vec::new();
        for (place, (solved, shares)) in totals.parts.iter().zip(self.shares(totals)).enumerate() {
            let (mut allowed, mut excess) = (vec![f64::INFINITY; solved.estimate.quantities.len()], 0.0_f64);
            for (&(at, sum), share) in solved.part.terms.iter().zip(shares) {
                let error = solved.quantity(at).figure.rmse();
                allowed[at] =
                    allowed[at].min(if met[sum] { share.max(error) } else { share } / solved.part.quantity.abs());
                excess = excess.max(if met[sum] { 0.0 } else { error / share });
            }
            let work = solved.estimate.cost.sampling.max(1.0) * solved.part.step_cost * excess * excess;
            reruns.extend((excess > 1.0 && solved.can_improve()).then_some((place, allowed, work)));
        }
        // If time runs out, the quick ones have had theirs.
        reruns.sort_by(|a, b| a.2.total_cmp(&b.2));
        let (all_work, mut done, mut has_run) = (reruns.iter().map(|rerun| rerun.2).sum::<f64>(), 0.0, false);
        for (place, allowed, work) in reruns {
            let cost_left = self.cost_left(&totals.spent);
            if Instant::now() >= self.deadline || cost_left <= 1.0 {
                break;
            }
            let left = (1.0 - TRIAL_SHARE) * 0.25_f64.powi(pass as i32);
            let context =
                self.context.within([done, done + work].map(|done| 1.0 - left + 0.75 * left * done / all_work));
            let solved = &mut totals.parts[place];
            let max_cost = Some(cost_left).filter(|cost| cost.is_finite());
            let accuracy = Accuracy {
                rmse: Some(allowed[0].min(f64::MAX.sqrt())),
                relative_rmse: None,
                max_cost,
                ..self.request.accuracy.clone()
            };
            let wanted = Wanted { allowed: Some(allowed[1..].to_vec()), ..solved.part.wanted.clone() };
            match self.solve(&solved.part, accuracy, wanted, &context, &mut totals.spent) {
                Ok(estimate)
                    if estimate.converged || shortfall(&estimate, &allowed) < shortfall(&solved.estimate, &allowed) =>
                {
                    solved.estimate = estimate
                }
                Ok(estimate) => (solved.estimate.converged, solved.estimate.warnings) = (false, estimate.warnings),
                Err(error) if error == Halt::OutOfTime.into() => break,
                Err(error) => return Err(error),
            }
            (solved.is_trial, has_run, done) = (false, true, done + work);
        }
        Ok(has_run)
    }

    /// Gathers the parts' warnings. A budget is named only if it is why a sum is not met.
    fn add_warnings(&self, totals: &mut Totals) {
        let ending = match totals.converged {
            true => Ending::Converged,
            false if Instant::now() >= self.deadline => Ending::OutOfTime,
            false if self.request.accuracy.max_cost.is_some_and(|most| totals.spent[0] > 0.5 * most) => {
                Ending::OutOfCost
            }
            false => Ending::OutOfLevels,
        };
        let mut seen = BTreeSet::new();
        for Solved { part, estimate, .. } in &totals.parts {
            for Warning { code, message } in &estimate.warnings {
                let is_of_accuracy = matches!(&**code, "truncation_too_large" | "gap_too_wide");
                let is_passed_over = code.starts_with("max_") || is_of_accuracy && totals.converged;
                let message = (self.located)(part, message.clone());
                if !is_passed_over && seen.insert(message.clone()) {
                    totals.warnings.push(Warning::new(code, message));
                }
            }
        }
        totals.warnings.extend(shortfall_warning(ending));
        totals.converged &=
            totals.warnings.iter().all(|warning| !["heavy_tails", IDENTITY_FAILED].contains(&&*warning.code));
    }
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
