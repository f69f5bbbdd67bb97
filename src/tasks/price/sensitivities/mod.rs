//! The derivatives of a trade's or a book's value by its model's numbers, and the Greeks of a book or of an adjoint.
//!
//! They have an accuracy of their own, and so runs of their own. A number takes the adjoint where the scheme and the
//! payoff have a derivative by it, and otherwise a difference on shared random numbers, as a Greek does.

mod jacobian;
mod layout;
pub mod pointers;
mod routes;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use self::jacobian::Jacobian;
use self::layout::{Layout, MOST_CROSSED};
use self::routes::{Routes, Taker};
use super::parts::{Addend, Part, Solved, Solver, Totals};
use super::path::{PathProblem, Wanted};
use super::sharing::{self, Candidate, SCENARIOS, differences_in_run};
use super::{Greek, Valuation};
use crate::contracts::book::Holding;
use crate::invalid::{Invalid, Warning};
use crate::models::Model;
use crate::models::adjoint::Coefficients;
use crate::models::numbers::{Named, Number, Role};
use crate::models::shared::SharedModel;
use crate::samplers::path::adjoint::Cause;
use crate::samplers::path::greeks::Measure;
use crate::samplers::path::trade::Trade;
use crate::tasks::estimate::{Estimate, Greeks, Quantity, Sensitivity, TradeValue};
use crate::tasks::footprint::Footprint;
use crate::tasks::settings::Accuracy;
use crate::tasks::{Context, RunError};

/// The trades of one run. Each one's graph keeps a few hundred rows for the backward pass, and each scenario of a
/// difference has its own payoffs.
const MOST_SHARING: usize = 16;
/// What a trade keeps for each number that it depends on.
const NUMBER_BYTES: usize = 100;
/// About what a grid or a regression takes for each date, on one asset and on several, and the most that either takes in all.
const POLICY_BYTES: [usize; 2] = [64 << 10, 1 << 20];
const MOST_POLICY_BYTES: usize = 512 << 20;
/// A step with its backward pass, in plain steps.
const BACKWARD_COST: f64 = 4.0;
/// A dividend of zero has no date on the grid, and one of this share of the spot has the same derivative.
const LEAST_DIVIDEND: f64 = 1e-12;
/// The share of its size by which a volatility must be free to move, one way or the other, for the shortest difference.
const LEAST_ROOM: f64 = 1e-3;

/// Whether a trade's value can depend on a number. A fit to quotes reads the forward, and some quotes, beyond the trade's horizon.
fn matters(number: &Number, Trade { process, profile, .. }: &Trade) -> bool {
    let is_held = |place: usize| process.assets.iter().any(|asset| asset.place == place);
    let (timeline, is_of_forward) =
        (&profile.timeline, matches!(number.role, Role::Rate | Role::DiscountFactor | Role::Dividend));
    let until = match number.asset {
        _ if is_of_forward && process.is_fitted(number.asset) => f64::MAX / 2.0,
        None => timeline.payments.iter().copied().fold(timeline.horizon, f64::max),
        Some(place) => {
            let surface =
                process.assets.iter().find(|asset| asset.place == place).and_then(|asset| asset.surface()?.surface());
            surface.map_or(timeline.horizon, |surface| surface.shaped_until(timeline.horizon))
        }
    };
    let is_in_time =
        if matches!(number.role, Role::Spot | Role::Dividend) { number.from <= until } else { number.from < until };
    is_in_time
        && number.asset.is_none_or(is_held)
        && !matches!(number.role, Role::Correlation(other) if !is_held(other))
}

/// Of a trade's value, these Greeks and these numbers.
pub fn footprint(trade: &Trade, greeks: &[Greek], numbers: &[Named]) -> Footprint {
    // The exact case, the pilots', and two that are being compiled.
    const COPIES: usize = 4;
    let (bytes, assets) = (trade.bytes(), trade.process.assets.len());
    let by_asset = if assets > 1 { greeks.len() * assets } else { 0 };
    let differences = by_asset + numbers.iter().filter(|named| matters(&named.number, trade)).count();
    let in_run = differences.min(differences_in_run(bytes));
    let scenarios = SCENARIOS * (greeks.len() + in_run);
    let of_policy = |_| {
        POLICY_BYTES[usize::from(assets > 1)] * trade.required_times(trade.process.schemes()[0]).len() * (1 + scenarios)
    };
    let run = bytes * (COPIES + scenarios) + trade.profile.right.as_ref().map_or(0, of_policy).min(MOST_POLICY_BYTES);
    Footprint { held: NUMBER_BYTES * differences, run, runs: 1 + differences / in_run.max(1) }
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
    pub request: &'a Valuation,
    /// Each with its place in the request.
    pub holdings: &'a [(usize, Holding)],
    pub numbers: &'a [Named],
    pub greeks: &'a [Greek],
    /// Those of them that are wanted by asset too, where there is such a thing.
    pub by_asset: &'a [Greek],
    pub located: &'a (dyn Fn(&Part, String) -> String + Sync),
}

impl Sensitivities<'_> {
    pub fn add_to(&self, estimate: &mut Estimate, context: &Context) -> Result<(), RunError> {
        let accuracy = self.request.accuracy.after(estimate.cost.of_runs());
        let request = &Valuation { model: self.with_least_dividends(), accuracy, ..self.request.clone() };
        let route = |at: usize| {
            let (place, holding) = &self.holdings[at];
            let own = Valuation { product: holding.product.clone(), greeks: vec![], ..request.clone() };
            let problem = PathProblem::of_checked(&own)?;
            let holding = Holding { product: problem.product().clone(), ..holding.clone() };
            Ok(Routes::new(&problem, *place, holding, self.numbers, [self.greeks, self.by_asset]))
        };
        let (routes, is_book) = (context.each(self.holdings.len(), route)?, estimate.trades.is_some());
        let mut by_asset = self.by_asset.to_vec();
        let is_crowded = |routes: &Routes| routes.by_differences.candidate.assets.len() > MOST_CROSSED;
        if routes.iter().any(is_crowded) && by_asset.extract_if(.., |greek| *greek == Greek::Gamma).count() > 0 {
            let message = format!("a trade is on more than {MOST_CROSSED} assets, so there are no asset_gammas");
            estimate.warnings.push(Warning::new("no_cross_gammas", message));
        }
        let mut layout = Layout::new(self.greeks, self.numbers, by_asset);
        let parts = self.parts(&request.model, routes, &mut layout, context);
        let solver = Solver {
            request,
            sums: layout.count(),
            tolerances: &|sums| {
                layout.sizes(sums, is_book).iter().map(|size| size * request.accuracy.greek_tolerance()).collect()
            },
            // Nothing is asked of the value.
            trial: &|_| Accuracy { rmse: Some(f64::MAX.sqrt()), relative_rmse: None, ..request.accuracy.clone() },
            divided: &|_| vec![],
            located: self.located,
            seed: !estimate.seed,
            context,
        };
        let Totals { parts, sums, converged, warnings, spent } = solver.run(parts)?;
        if let Some(greeks) = layout.greeks(&sums, request.model.parameters().names().len()) {
            estimate.greeks = Some(greeks);
            estimate.trades.iter_mut().for_each(|trades| self.add_to_trades(&parts, trades));
        }
        let names = request.model.parameters().names();
        let labelled = |(at, Named { number, pointer, label: [time, strike], .. }): (usize, &Named)| {
            let (asset, date) =
                (number.asset.and_then(|place| names[place]).map(String::from), request.valuation_date.zip(*time));
            let (date, figure) = (date.map(|(today, time)| today.plus_years(time)), sums[layout.of_number(at)].figure);
            (pointer.clone(), Sensitivity { asset, time: *time, date, strike: *strike, ..figure.into() })
        };
        estimate.sensitivities =
            Some(BTreeMap::from_iter(self.numbers.iter().enumerate().map(labelled))).filter(|all| !all.is_empty());
        estimate.add_runs(converged, warnings, spent.iter().sum());
        Ok(())
    }

    /// A run's last quantities are the Greeks of each of its trades, or if it has one trade those after the value.
    fn add_to_trades(&self, parts: &[Solved], trades: &mut [TradeValue]) {
        let mut figures = vec![vec![Quantity::ZERO; self.greeks.len()]; trades.len()];
        for solved @ Solved { part: Part { trades: places, greeks, .. }, estimate, .. } in parts {
            let first = if places.len() == 1 { 1 } else { estimate.quantities.len() - places.len() * greeks.len() };
            for (at, (&place, greek)) in
                (first..).zip(places.iter().flat_map(|place| greeks.iter().map(move |greek| (place, greek))))
            {
                figures[place][self.greeks.iter().position(|own| own == greek).expect("it was asked for")] =
                    solved.quantity(at);
            }
        }
        for (trade, figures) in trades.iter_mut().zip(figures) {
            trade.greeks = Some(Greeks::named(self.greeks, |at| figures[at].figure.into()));
        }
    }

    fn with_least_dividends(&self) -> SharedModel {
        let mut model = Model::clone(&self.request.model);
        if let Model::Market(market) = &mut model {
            for asset in &mut market.assets {
                asset
                    .dividends
                    .iter_mut()
                    .for_each(|dividend| dividend.amount = dividend.amount.max(LEAST_DIVIDEND * asset.spot));
            }
        }
        self.request.model.changed(model)
    }

    fn parts(&self, model: &SharedModel, mut routes: Vec<Routes>, layout: &mut Layout, context: &Context) -> Vec<Part> {
        let causes = Vec::from_iter(self.numbers.iter().map(|named| Cause::Number(named.number)));
        let takers = || routes.iter().filter_map(|routes| Some((routes.by_adjoint.as_ref()?, &routes.inputs)));
        let wanted = takers().flat_map(|(Taker { candidate, numbers }, inputs)| {
            numbers.iter().map(|&at| &causes[at]).chain(inputs).map(|cause| (&candidate.assets[..], cause))
        });
        let horizon = takers().map(|(taker, _)| taker.candidate.horizon).fold(0.0, f64::max);
        let jacobian = Jacobian::new(model, wanted, horizon, &*context.executor);
        for Routes { by_differences, by_adjoint, inputs } in &mut routes {
            let Some(Taker { candidate: Candidate { assets, .. }, numbers }) = by_adjoint else { continue };
            by_differences.numbers.extend(numbers.extract_if(.., |&mut at| !jacobian.has(assets, &causes[at])));
            if inputs.iter().any(|input| !jacobian.has(assets, input)) {
                inputs.clear();
            }
        }
        // Runs on the same assets, whose paths read the same coefficients, have the same columns.
        let mut known = HashMap::new();
        let mut of_adjoint = |set: &[&Candidate], causes: Vec<&Cause>| {
            let process = model.process(&set[0].assets);
            let coefficients = Coefficients::of(&process, set.iter().map(|each| each.horizon).fold(0.0, f64::max));
            let layout = Vec::from_iter((0..process.assets.len()).map(|at| coefficients.of_asset(at)));
            let key = (set[0].assets.clone(), layout, Vec::from_iter(causes.iter().copied().map(jacobian::key)));
            let make = || causes.iter().map(|cause| jacobian.column(&process, &coefficients, cause)).collect();
            let columns = Some(Arc::clone(known.entry(key).or_insert_with(make)));
            // A contract with a right stays alone, and is not lowered again.
            let part = Part::of(set, !set[0].has_right);
            Part { wanted: Wanted { columns, ..part.wanted }, step_cost: BACKWARD_COST * part.step_cost, ..part }
        };
        let mut parts = Vec::new();
        for (set, numbers) in shared(routes.iter().filter_map(|routes| routes.by_adjoint.as_ref())) {
            let terms = (1..).zip(numbers.iter().map(|&at| layout.of_number(at))).map(Into::into).collect();
            parts.extend(
                (!numbers.is_empty())
                    .then(|| Part { terms, ..of_adjoint(&set, numbers.iter().map(|&at| &causes[at]).collect()) }),
            );
        }
        // An adjoint gives only its run's total, and each trade has Greeks of its own.
        for routes @ Routes { by_adjoint, inputs, .. } in routes.iter().filter(|routes| !routes.inputs.is_empty()) {
            let candidate = &by_adjoint.as_ref().expect("it has inputs").candidate;
            let part = of_adjoint(&[candidate], inputs.iter().collect());
            let greeks = routes.greeks(self.greeks, true);
            let (terms, measures) = layout.of_greeks(&greeks, &candidate.assets);
            parts.push(with_measures(Part { greeks, terms, ..part }, &measures));
        }
        for alike in
            [false, true].map(|has| Vec::from_iter(routes.iter().filter(|routes| has != routes.inputs.is_empty())))
        {
            let greeks = alike.first().map_or(vec![], |routes| routes.greeks(self.greeks, false));
            for (set, numbers) in shared(alike.iter().map(|routes| &routes.by_differences)) {
                let (terms, mut measures) = layout.of_greeks(&greeks, &set[0].assets);
                measures
                    .extend(numbers.iter().map(|&at| (Measure::Number(self.numbers[at].number), layout.of_number(at))));
                let mut chunks = measures.chunks(differences_in_run(set.iter().map(|each| each.bytes).sum()));
                if !greeks.is_empty() {
                    let first = Part { greeks: greeks.clone(), terms, ..Part::of(&set, false) };
                    parts.push(with_measures(first, chunks.next().unwrap_or_default()));
                }
                parts.extend(chunks.map(|measures| with_measures(Part::of(&set, false), measures)));
            }
        }
        parts
    }
}

/// A run's quantities are its value, its Greeks and then its measures, each of which adds to the sum beside it.
fn with_measures(mut part: Part, measures: &[(Measure, usize)]) -> Part {
    part.terms.extend((1 + part.greeks.len()..).zip(measures.iter().map(|&(_, sum)| sum)).map(Addend::from));
    part.wanted.measures = measures.iter().map(|&(measure, _)| measure).collect();
    let scenarios = if part.wanted.columns.is_some() { 0 } else { part.greeks.len() + measures.len() };
    Part { step_cost: part.step_cost * (1 + scenarios) as f64, ..part }
}

/// Sets of trades that can share their paths and take the same numbers, so that none is counted by both methods.
fn shared<'a>(takers: impl Iterator<Item = &'a Taker>) -> Vec<(Vec<&'a Candidate>, &'a [usize])> {
    let mut by_numbers = BTreeMap::<&[usize], Vec<&Candidate>>::new();
    takers.for_each(|taker| by_numbers.entry(&taker.numbers).or_default().push(&taker.candidate));
    let sets = by_numbers
        .into_iter()
        .flat_map(|(numbers, alike)| sharing::sets(alike, MOST_SHARING).into_iter().map(move |set| (set, numbers)));
    sets.collect()
}
