//! What each of some scenarios adds to the value of a request's trades.

mod terms;
mod worlds;

use std::sync::OnceLock;

pub use self::terms::{Change, Scenario};
use self::worlds::whole_process;
use super::Valuation;
use super::comparison::{Compared, Comparison, Held};
use super::sensitivities::pointers::Numbers;
use super::sums::Sum;
use crate::contracts::Product;
use crate::engine::compile::today;
use crate::invalid::{Invalid, Warning};
use crate::models::process::Process;
use crate::tasks::estimate::{Estimate, ScenarioChange, TradeChange};
use crate::tasks::footprint::{Footprint, MIB};
use crate::tasks::settings::Accuracy;
use crate::tasks::simulation::is_of_accuracy;
use crate::tasks::{Context, RunError};

/// The scenarios that are valued together. Their markets are all held at once, and today's is valued again with each batch.
pub const BATCH: usize = 16;
/// About what a surface's tables take, and what is kept of one trade's run in one scenario.
const SURFACE_BYTES: usize = 4 * MIB;
const RUN_BYTES: usize = 4000;
/// The most changes of trades that a book's result lists, and what each takes on its way into that.
const MAX_TRADE_CHANGES: usize = 1_000_000;
const CHANGE_BYTES: usize = 1000;
const MAX_WARNINGS: usize = 20;

/// A request's scenarios, with what they all need to know of its model and its trades. Those have passed their checks.
pub(crate) struct Scenarios<'a> {
    /// The model, the method and the budgets.
    pub request: &'a Valuation,
    pub held: &'a [Held<'a>],
    pub list: &'a [Scenario],
    numbers: Numbers<'a>,
    process: Option<Process>,
    /// Each trade's [pinned](Product::pinned) product, and the places of its assets.
    pinned: Vec<(Product, Vec<usize>)>,
    /// The times that any of them names up to the latest scenario, in order, and the last payment of all.
    looks: Vec<f64>,
    last_date: f64,
    watches: bool,
    doubts_today: OnceLock<Vec<Warning>>,
}

impl<'a> Scenarios<'a> {
    pub fn new(request: &'a Valuation, held: &'a [Held<'a>], list: &'a [Scenario]) -> Self {
        let (model, process) = (&request.model, whole_process(&request.model));
        let names = model.parameters().names();
        let pinned = Vec::from_iter(held.iter().map(|Held { product, .. }| {
            let places = product.contract().underlyings().places(&names).expect("the assets were checked");
            let own = process.as_ref().map(|_| model.process(&places));
            (product.pinned(&own.as_ref().map(today).unwrap_or_default()), places)
        }));
        let latest = list.iter().filter_map(|scenario| scenario.valuation_date).fold(0.0, f64::max);
        let times = pinned.iter().flat_map(|(product, _)| product.times());
        let mut looks = Vec::from_iter(times.filter(|time| (0.0..latest).contains(time)));
        looks.sort_by(f64::total_cmp);
        looks.dedup();
        Self {
            request,
            held,
            list,
            numbers: Numbers::new(model),
            process,
            looks,
            last_date: held.iter().map(|held| held.product.maturity()).fold(0.0, f64::max),
            watches: pinned.iter().any(|(product, _)| product.watches()),
            pinned,
            doubts_today: OnceLock::new(),
        }
    }

    /// Checks the scenarios, and gives the memory of a job that has them and takes `plain` without. A book's result lists this
    /// many trades in each.
    pub fn footprint(&self, plain: Footprint, listed: usize) -> Result<Footprint, Invalid> {
        if listed * self.list.len() > MAX_TRADE_CHANGES {
            let detail =
                format!("times the trades must be at most {MAX_TRADE_CHANGES}, since each trade's change is listed");
            return Err(Invalid::at("/scenarios", detail));
        }
        self.check()?;
        let surfaces =
            self.process.iter().flat_map(|all| &all.assets).filter(|asset| asset.surface().is_some()).count();
        let (worlds, changes) = (1 + self.list.len().min(BATCH), (1 + listed) * self.list.len());
        let held = worlds * (SURFACE_BYTES * surfaces + RUN_BYTES * self.held.len()) + CHANGE_BYTES * changes;
        // A run of one price holds about as many copies of its trade as four worlds do.
        Ok(plain.and(Footprint { held, run: plain.run * worlds.div_ceil(4), runs: worlds * self.held.len() }))
    }

    /// The changes in the scenarios at some places, each to the error beside it. Its warnings include their markets' doubts.
    pub fn changes(
        &self,
        batch: &[(usize, f64)],
        spent: f64,
        seed: u64,
        context: &Context,
    ) -> Result<Compared, RunError> {
        let moved = context.each(batch.len(), |at| {
            let world = self.world(batch[at].0)?;
            Ok((self.doubts(&world), world))
        })?;
        let (doubts, moved): (Vec<_>, Vec<_>) = moved.into_iter().unzip();
        let request = &Valuation { accuracy: self.request.accuracy.after(spent), ..self.request.clone() };
        let least = batch.iter().map(|&(_, tolerance)| tolerance).fold(f64::INFINITY, f64::min);
        let comparison = Comparison {
            request,
            held: self.held,
            worlds: &Vec::from_iter([self.today()].into_iter().chain(moved)),
            sums: &Vec::from_iter((1..=batch.len()).map(|world| vec![(world, 1.0), (0, -1.0)])),
            tolerances: &|_| batch.iter().map(|&(_, tolerance)| tolerance).collect(),
            aim: Accuracy { rmse: Some(least), relative_rmse: None, ..request.accuracy.clone() },
            seed,
        };
        let mut compared = comparison.run(context)?;
        compared.warnings.extend(doubts.into_iter().flatten());
        Ok(compared)
    }

    /// Adds every scenario to a price or a book, to the tolerance of its value.
    pub fn add_to(&self, estimate: &mut Estimate, context: &Context) -> Result<(), RunError> {
        // A contract that is worth exactly nothing today may be worth something in a scenario.
        let tolerance = if estimate.tolerance > 0.0 { estimate.tolerance } else { self.least_tolerance() };
        let all = Vec::from_iter((0..self.list.len()).map(|at| (at, tolerance)));
        let (batches, mut changes) = (all.len().div_ceil(BATCH) as f64, Vec::new());
        for (done, batch) in (0..).map(f64::from).zip(all.chunks(BATCH)) {
            let context =
                context.within([done / batches, (done + 1.0) / batches]).for_share(2.0 / (batches - done + 1.0));
            let compared = self.changes(batch, estimate.cost.of_runs(), !estimate.seed, &context)?;
            for (sum, &(at, _)) in batch.iter().enumerate() {
                let trades = estimate.trades.as_ref().map(|all| {
                    let mut figures = vec![Sum::default(); all.len()];
                    self.held.iter().zip(&compared.by_trade).for_each(|(held, own)| figures[held.place] = own[sum]);
                    let changes = all.iter().zip(figures);
                    changes
                        .map(|(trade, own)| TradeChange { id: trade.id.clone(), change: own.total().figure.into() })
                        .collect()
                });
                changes.push(ScenarioChange {
                    id: self.list[at].id.clone(),
                    change: compared.sums[sum].figure.into(),
                    trades,
                });
            }
            add_runs(estimate, compared.converged, compared.warnings, compared.cost);
        }
        estimate.scenarios = Some(changes);
        Ok(())
    }

    /// That of a value near zero, for a payoff of the size of the least spot.
    pub fn least_tolerance(&self) -> f64 {
        self.request.accuracy.target(self.process.as_ref().map_or(1.0, Process::least_spot)).absolute
    }
}

/// See [`Estimate::add_runs`]. Of thousands of scenarios' doubts it keeps the first few.
pub fn add_runs(estimate: &mut Estimate, converged: bool, mut warnings: Vec<Warning>, cost: f64) {
    let mut room = MAX_WARNINGS.saturating_sub(estimate.warnings.len());
    warnings.retain(|warning| is_of_accuracy(warning) || room.checked_sub(1).map(|left| room = left).is_some());
    estimate.add_runs(converged, warnings, cost);
}
