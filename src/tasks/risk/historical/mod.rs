//! Historical simulation: a measure of the losses in some given scenarios, which are equally likely.
//!
//! Every scenario is [sketched](sketch). Those that the measure may depend on are then valued as a book's scenarios are, the most
//! doubtful first, until the measure is known well enough.

mod losses;
mod sketch;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use self::losses::Losses;
use self::sketch::Sketcher;
use super::RiskRequest;
use crate::estimators::driver::{Ending, Figure};
use crate::invalid::Invalid;
use crate::models::Model;
use crate::samplers::path::COST_UNIT;
use crate::tasks::estimate::{Cost, ScenarioChange};
use crate::tasks::footprint::Footprint;
use crate::tasks::price::Valuation;
use crate::tasks::price::comparison::Held;
use crate::tasks::price::scenarios::{BATCH, Scenarios, add_runs};
use crate::tasks::simulation::shortfall_warning;
use crate::tasks::{Context, Estimate, Progress, RunError};

/// The share of the progress that the sketches take.
const SKETCH_SHARE: f64 = 0.7;
/// A loss is put on one side of a threshold no more finely than this share of the largest loss.
const FINEST_SIDE: f64 = 1e-5;

impl RiskRequest {
    fn valuation(&self, held: &Held) -> Valuation {
        let (accuracy, method) = (self.accuracy.clone(), self.method.clone());
        let (model, product) = (self.model.clone().into(), held.product.clone());
        Valuation { model, product, valuation_date: self.valuation_date, greeks: vec![], accuracy, method }
    }

    pub(super) fn check_historical(&self) -> Result<Footprint, Invalid> {
        let mut invalid = Invalid::default();
        for (pointer, is_given) in [("/horizon", self.horizon != 0.0), ("/horizon_drift", self.horizon_drift.is_some())]
        {
            if is_given {
                invalid
                    .add(pointer, "cannot be given together with scenarios, each of which may have a valuation_date");
            }
        }
        self.check_common(&mut invalid)?;
        let (held, mut footprint) = (self.held(), Footprint::default());
        let mut request = held.first().map(|first| self.valuation(first));
        self.check_positions(&mut invalid, |held| {
            let request = request.as_mut().expect("something is held");
            request.product.clone_from(held.product);
            request.check_product(&[]).map(|own| footprint = footprint.and(own))
        });
        invalid.into_result()?;
        Scenarios::new(&request.expect("something is held"), &held, &self.scenarios).footprint(footprint, 0)
    }

    pub(super) fn run_historical(&self, context: &Context) -> Result<Estimate, RunError> {
        let (start, seed, held) = (Instant::now(), self.seed.unwrap_or_default(), self.held());
        let request = self.valuation(&held[0]);
        let scenarios = Scenarios::new(&request, &held, &self.scenarios);
        let (sketches, pilot) = sketches(&scenarios, seed, context)?;
        let nothing = Figure { value: 0.0, standard_error: 0.0, bias: 0.0 };
        let mut estimate = Estimate::of(nothing, self.method.clone(), seed, Cost::nothing(COST_UNIT));
        let mut refined = vec![None; sketches.len()];
        let losses = loop {
            let losses = Losses { measure: &self.measure, all: merged(&sketches, &refined) };
            let (figure, size) = (losses.figure(), losses.all.iter().map(|loss| loss.value.abs()).fold(0.0, f64::max));
            let [tolerance, of_loss] = self.tolerances(figure.value, size, &scenarios);
            estimate.set_figure(figure);
            estimate.tolerance = tolerance;
            let fraction = SKETCH_SHARE + (1.0 - SKETCH_SHARE) * (tolerance / figure.rmse()).min(0.99);
            (context.on_progress)(Progress {
                fraction,
                value: Some(figure.value),
                rmse: Some(figure.rmse()),
                iteration: None,
            });
            let mut batch = if figure.rmse() > tolerance { losses.wanting(of_loss) } else { vec![] };
            // The sketches' errors are put to the test at least once.
            if batch.is_empty() && refined.iter().all(Option::is_none) {
                batch.push((losses.nearest(), of_loss.max(0.5 * losses.all[losses.nearest()].rmse())));
            }
            batch.truncate(BATCH);
            if batch.is_empty() || !estimate.converged || context.is_late() {
                break losses;
            }
            let changes = || scenarios.changes(&batch, estimate.cost.of_runs(), !seed, &context.within([fraction; 2]));
            let Some(compared) = context.improving(changes)? else { break losses };
            for (&(at, _), sum) in batch.iter().zip(&compared.sums) {
                let loss = Figure { value: -sum.figure.value, ..sum.figure };
                refined[at] =
                    Some(loss).filter(|loss| compared.converged || loss.rmse() < losses.all[at].rmse()).or(refined[at]);
            }
            estimate.method = compared.dearest.map_or(estimate.method, |dearest| dearest.method);
            add_runs(&mut estimate, compared.converged, compared.warnings, compared.cost);
        };
        self.describe_historical(&mut estimate, &losses, &scenarios, context);
        estimate.cost = Cost {
            sampling: estimate.cost.sensitivities,
            seconds: start.elapsed().as_secs_f64(),
            ..Cost::nothing(COST_UNIT)
        };
        estimate.cost.set_overheads(0.0, pilot);
        Ok(estimate)
    }

    /// The error allowed in a measure of this value, and in a loss that bears on it. `size` is that of the largest loss.
    fn tolerances(&self, value: f64, size: f64, scenarios: &Scenarios) -> [f64; 2] {
        let least = if size > 0.0 { 0.0 } else { scenarios.least_tolerance() };
        match self.measure.confidence() {
            Some(_) => [self.accuracy.target(size).tolerance(value).max(least); 2],
            None => [self.accuracy.target(1.0).tolerance(value), (FINEST_SIDE * size).max(least)],
        }
    }

    fn describe_historical(&self, estimate: &mut Estimate, losses: &Losses, scenarios: &Scenarios, context: &Context) {
        if estimate.converged && (estimate.rmse > estimate.tolerance || context.is_late()) {
            let ending = if context.is_late() { Ending::OutOfTime } else { Ending::OutOfLevels };
            estimate.add_runs(false, Vec::from_iter(shortfall_warning(ending)), 0.0);
        }
        let change = |(loss, scenario): (&Figure, &super::Scenario)| ScenarioChange {
            id: scenario.id.clone(),
            change: Figure { value: 0.0 - loss.value, ..*loss }.into(),
            trades: None,
        };
        estimate.scenarios = Some(losses.all.iter().zip(&self.scenarios).map(change).collect());
        let mut warnings = scenarios.request.model.doubts();
        if let Model::Market(market) = &self.model {
            for (fit, own) in
                market.surface_fits(&scenarios.request.model.process(&scenarios.assets()), self.last_date())
            {
                estimate.surface_fits.push(fit);
                warnings.extend(own);
            }
        }
        estimate.warnings.splice(0..0, warnings);
    }
}

/// The sketch of each scenario's loss, and the cost of them all.
fn sketches(scenarios: &Scenarios, seed: u64, context: &Context) -> Result<(Vec<Figure>, f64), RunError> {
    let (quiet, count, done) = (context.clone().with_progress(|_| ()), scenarios.list.len(), AtomicUsize::new(0));
    let sketcher = Sketcher::new(scenarios, seed, &quiet)?;
    let sketches = context.each(count, |at| {
        let fraction = SKETCH_SHARE * done.fetch_add(1, Ordering::Relaxed) as f64 / count as f64;
        (context.on_progress)(Progress { fraction, ..Progress::default() });
        sketcher.loss(at, &quiet)
    })?;
    Ok((sketches.iter().map(|own| own.0).collect(), sketches.iter().map(|own| own.1).sum()))
}

/// The best figure of each loss. What the sketches of the refined ones missed by, beyond their errors, is a further bias in the rest.
fn merged(sketches: &[Figure], refined: &[Option<Figure>]) -> Vec<Figure> {
    let pairs = || sketches.iter().zip(refined).filter_map(|(sketch, refined)| Some((sketch, refined.as_ref()?)));
    let excess = |(sketch, refined): (&Figure, &Figure)| {
        (sketch.value - refined.value).powi(2) - sketch.rmse().powi(2) - refined.rmse().powi(2)
    };
    let missed = (pairs().map(excess).sum::<f64>() / pairs().count().max(1) as f64).max(0.0).sqrt();
    let best = |(sketch, refined): (&Figure, &Option<Figure>)| {
        refined.unwrap_or(Figure { bias: libm::hypot(sketch.bias, missed), ..*sketch })
    };
    sketches.iter().zip(refined).map(best).collect()
}
