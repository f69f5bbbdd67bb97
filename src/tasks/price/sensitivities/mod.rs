//! The derivatives of a trade's or a book's value by its model's numbers, and a book's Greeks.
//!
//! They have an accuracy of their own, and so runs of their own. A number takes the adjoint where the scheme and the
//! payoff have a derivative by it, and otherwise a difference on shared random numbers, as a Greek does.

mod jacobian;
pub mod pointers;

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use self::jacobian::Jacobian;
use super::parts::{Part, Solved, Solver, Totals};
use super::path::{PathProblem, Wanted};
use super::sharing::{self, Candidate};
use super::{Greek, PriceRequest};
use crate::contracts::book::Holding;
use crate::estimators::stop::{Halt, Stop};
use crate::invalid::{Invalid, Warning};
use crate::models::Model;
use crate::models::adjoint::Coefficients;
use crate::models::numbers::{Named, Number, Role};
use crate::samplers::path::trade::Trade;
use crate::tasks::estimate::{Estimate, Greeks, Quantity, TradeValue};
use crate::tasks::settings::{Accuracy, RELATIVE_FLOOR};
use crate::tasks::{Context, RunError};

/// The trades of one run. Each one's graph keeps a few hundred rows for the backward pass, and each scenario of a
/// difference has its own payoffs.
const MOST_SHARING: usize = 16;
/// The most differences in one run, which walks up to four scenarios for each.
const MOST_DIFFERENCES: usize = 32;
/// With early exercise a difference has the value function as its control, and an adjoint has none. So it takes this many
/// numbers for the adjoint to be the quicker.
const FEWEST_BESIDE_EXERCISE: usize = 12;
/// The most coefficients that an adjoint keeps a row for.
const MOST_COEFFICIENTS: usize = 50_000;
/// A dividend of zero has no date on the grid, and one of this share of the spot has the same derivative.
const LEAST_DIVIDEND: f64 = 1e-12;
/// The share of its size by which a volatility must be free to move, one way or the other, for the shortest difference.
const LEAST_ROOM: f64 = 1e-3;

/// Whether a trade's value can depend on a number. A fit to quotes reads the forward beyond the trade's horizon.
fn matters(number: &Number, Trade { process, profile, .. }: &Trade) -> bool {
    let is_held = |place: usize| process.assets.iter().any(|asset| asset.place == place);
    let (timeline, is_of_forward) =
        (&profile.timeline, matches!(number.role, Role::Rate | Role::DiscountFactor | Role::Dividend));
    let until = match number.asset {
        _ if is_of_forward && process.is_fitted(number.asset) => f64::MAX / 2.0,
        None => timeline.payments.iter().copied().fold(timeline.horizon, f64::max),
        Some(_) => timeline.horizon,
    };
    let is_in_time =
        if matches!(number.role, Role::Spot | Role::Dividend) { number.from <= until } else { number.from < until };
    is_in_time
        && number.asset.is_none_or(is_held)
        && !matches!(number.role, Role::Correlation(other) if !is_held(other))
}

/// The rules between a trade and the numbers that are asked for.
pub fn check(numbers: &[Named], trade: &Trade) -> Result<(), Invalid> {
    let is_fixed = |Named { number, .. }: &&Named| matches!(number.role, Role::Diffusion(scale) if number.room[0].max(number.room[1]) < LEAST_ROOM * scale);
    if let Some(Named { pointer, .. }) = numbers.iter().filter(is_fixed).find(|named| matters(&named.number, trade)) {
        let reason = "has no derivative because the total variance would fall whichever way it moved";
        return Err(Invalid::at(
            "/sensitivities",
            format!("include {pointer}, which {reason}; point to the other numbers"),
        ));
    }
    let correlation =
        numbers.iter().find(|named| matches!(named.number.role, Role::Correlation(_)) && matters(&named.number, trade));
    match correlation.filter(|_| trade.process.inverse_correlation().is_none()) {
        Some(Named { pointer, .. }) => Err(Invalid::at(
            "/sensitivities",
            format!(
                "include {pointer}, which has no derivative because the correlation is singular; point to the other numbers"
            ),
        )),
        None => Ok(()),
    }
}

/// What is to be found, beside a value that `estimate` already holds.
pub struct Sensitivities<'a> {
    /// The model, the method and the accuracy.
    pub request: &'a PriceRequest,
    /// Each with its place in the request.
    pub holdings: &'a [(usize, Holding)],
    pub numbers: &'a [Named],
    pub greeks: &'a [Greek],
    pub located: &'a dyn Fn(&Part, String) -> String,
    pub deadline: Instant,
}

/// The trades that take one method, each with the places among the request's numbers of those that it is taken for.
type Takers = Vec<(Candidate, Vec<usize>)>;

impl Sensitivities<'_> {
    pub fn add_to(&self, estimate: &mut Estimate, context: &Context) -> Result<(), RunError> {
        let spent = estimate.cost.sampling + estimate.cost.checks;
        let accuracy = Accuracy {
            max_cost: self.request.accuracy.max_cost.map(|most| (most - spent).max(1.0)),
            ..self.request.accuracy.clone()
        };
        let request = &PriceRequest { model: self.with_least_dividends(), accuracy, ..self.request.clone() };
        let solver = Solver {
            request,
            sums: self.greeks.len() + self.numbers.len(),
            tolerances: &|sums| self.tolerances(sums),
            // Nothing is asked of the value.
            trial: &|_| Accuracy { rmse: Some(f64::MAX.sqrt()), relative_rmse: None, ..request.accuracy.clone() },
            divided: &|_| vec![],
            located: self.located,
            seed: !estimate.seed,
            deadline: self.deadline,
            context,
        };
        let parts = match self.parts(request, context) {
            Err(error) if error == Halt::OutOfTime.into() => {
                let message = "max_seconds passed while a volatility was fitted again for each number, so there are no sensitivities";
                estimate.warnings.push(Warning::new("max_seconds_reached", message));
                estimate.converged = false;
                return Ok(());
            }
            parts => parts?,
        };
        let Totals { parts, sums, converged, warnings, spent } = solver.run(parts)?;
        let (greeks, by_number) = sums.split_at(self.greeks.len());
        if !greeks.is_empty() {
            estimate.greeks = Some(Greeks::named(self.greeks, |at| greeks[at].figure.into()));
            if let Some(trades) = &mut estimate.trades {
                self.add_to_trades(&parts, trades);
            }
        }
        let entries = self.numbers.iter().zip(by_number).map(|(named, sum)| (named.pointer.clone(), sum.figure.into()));
        estimate.sensitivities = Some(entries.collect::<BTreeMap<_, _>>()).filter(|all| !all.is_empty());
        estimate.converged &= converged;
        let is_new = |warning: &_| !estimate.warnings.contains(warning);
        estimate.warnings.extend(Vec::from_iter(warnings.into_iter().filter(is_new)));
        estimate.cost.sensitivities = spent.iter().sum();
        estimate.cost.set_overheads(estimate.cost.checks, estimate.cost.pilot);
        Ok(())
    }

    /// A run's last quantities are the Greeks of each of its trades, or if it has one trade those after the value.
    fn add_to_trades(&self, parts: &[Solved], trades: &mut [TradeValue]) {
        trades
            .iter_mut()
            .for_each(|trade| trade.greeks = Some(Greeks::named(self.greeks, |_| Quantity::ZERO.figure.into())));
        for solved in parts.iter().filter(|solved| !solved.part.greeks.is_empty()) {
            let (places, count) = (&solved.part.trades, self.greeks.len());
            let first = if places.len() == 1 { 1 } else { solved.estimate.quantities.len() - places.len() * count };
            for (at, &place) in places.iter().enumerate() {
                trades[place].greeks =
                    Some(Greeks::named(self.greeks, |greek| solved.quantity(first + at * count + greek).figure.into()));
            }
        }
    }

    fn with_least_dividends(&self) -> Model {
        let mut model = self.request.model.clone();
        if let Model::Market(market) = &mut model {
            for asset in &mut market.assets {
                asset
                    .dividends
                    .iter_mut()
                    .for_each(|dividend| dividend.amount = dividend.amount.max(LEAST_DIVIDEND * asset.spot));
            }
        }
        model
    }

    /// Relative to the largest entry of a curve or a table, and at least to a share of that entry's natural size.
    fn tolerances(&self, sums: &[Quantity]) -> Vec<f64> {
        let size = |sum: &Quantity| sum.figure.value.abs().max(RELATIVE_FLOOR * sum.unit);
        let (greeks, by_number) = sums.split_at(self.greeks.len());
        let mut largest = HashMap::<&str, f64>::new();
        for (named, sum) in self.numbers.iter().zip(by_number) {
            let entry = largest.entry(&named.table).or_default();
            *entry = entry.max(size(sum));
        }
        let sizes = greeks.iter().map(size).chain(self.numbers.iter().map(|named| largest[&*named.table]));
        sizes.map(|size| size * self.request.accuracy.greek_tolerance()).collect()
    }

    fn parts(&self, request: &PriceRequest, context: &Context) -> Result<Vec<Part>, RunError> {
        let stop = Stop { cancel: context.cancel.clone(), deadline: None };
        let (mut by_adjoint, mut by_differences): (Takers, Takers) = (vec![], vec![]);
        let (mut trades, mut horizon) = (Vec::new(), 0.0_f64);
        for (place, holding) in self.holdings {
            stop.check()?;
            let own = PriceRequest { product: holding.product.clone(), greeks: vec![], ..request.clone() };
            let problem = PathProblem::of_checked(&own)?;
            let (trade, holding) = (problem.trade(), Holding { product: problem.product().clone(), ..holding.clone() });
            let mut left =
                Vec::from_iter((0..self.numbers.len()).filter(|&at| matters(&self.numbers[at].number, trade)));
            let candidate = problem.candidate(*place, holding.clone());
            let is_small = |process| Coefficients::of(process, trade.horizon()).count <= MOST_COEFFICIENTS;
            // Where exercise and going on are worth the same, a policy that errs costs the price nothing, and can still have
            // quite another slope in a rate. It has none in a volatility.
            let may_carry = |number: &Number| {
                problem.right().is_none() || matches!(number.role, Role::Diffusion(_) | Role::Correlation(_))
            };
            let fewest = if problem.right().is_some() { FEWEST_BESIDE_EXERCISE } else { 1 };
            let is_worth = left.iter().filter(|&&at| may_carry(&self.numbers[at].number)).count() >= fewest;
            let mut by_graph = None;
            if let Some((graph, reads_spot)) = problem.graph().filter(|_| is_worth && is_small(&trade.process)) {
                let is_carried = |number: &Number| {
                    may_carry(number) && trade.process.has_adjoint(number) && !(reads_spot && number.role == Role::Spot)
                };
                let carried: Vec<usize> = left.extract_if(.., |&mut at| is_carried(&self.numbers[at].number)).collect();
                by_graph = Some((Candidate::new(*place, Holding { multiples: vec![], ..holding }, &graph, false), carried));
                horizon = horizon.max(trade.horizon());
            }
            trades.push((by_graph, (candidate, left)));
        }
        let wanted = trades.iter().flat_map(|(by_graph, _)| by_graph).flat_map(|(candidate, numbers)| {
            numbers.iter().map(|&at| (&candidate.assets[..], &self.numbers[at].number))
        });
        let jacobian = Jacobian::new(&request.model, wanted, horizon, &*context.executor, &stop)?;
        for (by_graph, (candidate, mut left)) in trades {
            if let Some((graph, mut carried)) = by_graph {
                left.extend(carried.extract_if(.., |&mut at| !jacobian.has(&graph.assets, &self.numbers[at].number)));
                by_adjoint.push((graph, carried));
            }
            if !left.is_empty() || !self.greeks.is_empty() {
                by_differences.push((candidate, left));
            }
        }
        by_adjoint.retain(|(_, numbers)| !numbers.is_empty());
        let mut parts = Vec::new();
        for (set, numbers) in shared(&by_adjoint) {
            let process = request.model.parameters().process(&set[0].assets);
            let horizon = set.iter().map(|each| each.horizon).fold(0.0, f64::max);
            let coefficients = Coefficients::of(&process, horizon);
            let columns = numbers.iter().map(|&at| jacobian.column(&process, &coefficients, self.numbers[at].number)).collect();
            // A contract with a right stays alone, and is not lowered again.
            let part = Part::of(&set, set[0].kind.is_some());
            let wanted = Wanted { columns: Some(columns), ..part.wanted };
            parts.push(Part { wanted, terms: self.terms(&[], &numbers), step_cost: 4.0 * part.step_cost, ..part });
        }
        for (set, numbers) in shared(&by_differences) {
            let chunks = numbers.chunks(MOST_DIFFERENCES).chain(numbers.is_empty().then_some(&[][..]));
            for (chunk, numbers) in chunks.enumerate() {
                let (part, greeks) = (Part::of(&set, false), if chunk == 0 { self.greeks } else { &[] });
                let wanted =
                    Wanted { numbers: numbers.iter().map(|&at| self.numbers[at].number).collect(), ..part.wanted };
                let step_cost = part.step_cost * (1 + numbers.len() + greeks.len()) as f64;
                parts.push(Part {
                    wanted,
                    greeks: greeks.into(),
                    terms: self.terms(greeks, numbers),
                    step_cost,
                    ..part
                });
            }
        }
        Ok(parts)
    }

    /// A run's quantities are its value, its Greeks and then its numbers.
    fn terms(&self, greeks: &[Greek], numbers: &[usize]) -> Vec<(usize, usize)> {
        (1..).zip((0..greeks.len()).chain(numbers.iter().map(|at| self.greeks.len() + at))).collect()
    }
}

/// Sets of trades that can share their paths and take the same numbers, so that none is counted by both methods.
fn shared(takers: &Takers) -> Vec<(Vec<&Candidate>, Vec<usize>)> {
    let mut by_numbers = BTreeMap::<&[usize], Vec<&Candidate>>::new();
    takers.iter().for_each(|(candidate, numbers)| by_numbers.entry(numbers).or_default().push(candidate));
    let sets = by_numbers
        .into_iter()
        .flat_map(|(numbers, alike)| sharing::sets(alike, MOST_SHARING).into_iter().map(|set| (set, numbers.to_vec())));
    sets.collect()
}
