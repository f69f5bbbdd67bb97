//! Solving a [`Problem`] from end to end, and describing the result.

use std::cell::{Cell, RefCell};
use std::time::Instant;

use super::estimate::{CacheUse, ConfidenceInterval, Cost, Estimate, Level, Quantity, Rates};
use super::problem::{Problem, Variant};
use super::search::{Choice, Search};
use super::settings::{Accuracy, Estimator, Method, Precision, Sampling};
use super::{Context, ENGINE_VERSION, Progress};
use crate::estimators::batch::sample_cost;
use crate::estimators::bias::Bias;
use crate::estimators::corrections::weak_rate;
use crate::estimators::driver::{Driver, Ending, Figure, Run};
use crate::estimators::evidence::Evidence;
use crate::estimators::group::{Group, Part};
use crate::estimators::pilot::{PilotWork, Resources};
use crate::estimators::rule::Term;
use crate::estimators::sampler::{Sampler, Source};
use crate::invalid::Warning;
use crate::numerics::lanes::LANES;
use crate::samplers::SamplerSpec;
use crate::stop::{Halt, Stop};

/// How long the pilots will take is not known, so their progress only nears this share, and is half way at that time.
const PILOT_SHARE: f64 = 0.2;
const LONG_PILOT_NANOS: f64 = 1e9;

/// The code of the warning that a run broke one of the [`identities`](crate::estimators::identities).
pub(super) const IDENTITY_FAILED: &str = "identity_failed";
pub(super) const HEAVY_TAILS: &str = "heavy_tails";
pub(super) const TRUNCATION_TOO_LARGE: &str = "truncation_too_large";
pub(super) const GAP_TOO_WIDE: &str = "gap_too_wide";
/// The codes of the warnings that blame a missed accuracy on the method, and not on a budget.
pub(super) const LIMITS_OF_METHOD: [&str; 2] = [TRUNCATION_TOO_LARGE, GAP_TOO_WIDE];

/// Whether a warning says why a run missed its accuracy.
pub(super) fn is_of_accuracy(Warning { code, .. }: &Warning) -> bool {
    code.starts_with("max_") || LIMITS_OF_METHOD.iter().chain(&[HEAVY_TAILS, IDENTITY_FAILED]).any(|own| own == code)
}

impl Context {
    pub(crate) fn resources<'a>(&'a self, stop: &'a Stop) -> Resources<'a> {
        Resources {
            executor: &*self.executor,
            cache: &*self.cache,
            stop,
            engine_version: ENGINE_VERSION,
            on_pilot: &|_| (),
        }
    }
}

/// The result of a request that is one problem.
pub fn solve(
    problem: &dyn Problem,
    pinned: &Method,
    accuracy: &Accuracy,
    seed: u64,
    context: &Context,
) -> Result<Estimate, Halt> {
    let start = Instant::now();
    if let Some(certain) = problem.certain(seed)? {
        return Ok(Estimate { tolerance: accuracy.target(0.0).tolerance(certain.value), ..certain });
    }
    solve_from(problem, pinned, accuracy, seed, context, start, [0.0; 2])
}

/// `earlier` is the cost of the main runs and of the pilots that came before this one.
fn solve_from(
    problem: &dyn Problem,
    pinned: &Method,
    accuracy: &Accuracy,
    seed: u64,
    context: &Context,
    start: Instant,
    earlier: [f64; 2],
) -> Result<Estimate, Halt> {
    let left = accuracy.after(earlier[0]);
    // A step that an early round shows to be too long is not worth the later ones.
    let narrower = RefCell::new(None);
    let is_too_long = |figures: Vec<Figure>, spec: &SamplerSpec| {
        narrower.replace(problem.narrowed(&figures, spec));
        narrower.borrow().is_some()
    };
    let mut simulation =
        Simulation::run_unless(&is_too_long, problem, pinned, &left, seed, context, context.deadline())?;
    let Simulation { run, variant, pilot_work, .. } = &simulation;
    let at_end = || problem.narrowed(&run.figures, &variant.spec).filter(|_| run.ending == Ending::Converged);
    if let Some(narrower) = narrower.take().or_else(at_end) {
        let spent = [earlier[0] + run.spent.cost, earlier[1] + pilot_work.computed.cost];
        let next = context.improving(|| solve_from(&*narrower, pinned, accuracy, seed, context, start, spent))?;
        // A run that time cut short in its first samples knows less than this one.
        if let Some(next) =
            next.filter(|next| next.converged || !context.is_late() || next.cost.sampling >= run.spent.cost)
        {
            return Ok(next);
        }
        simulation.run.ending = Ending::OutOfTime;
    }
    let mut estimate = simulation.describe(problem, pinned, start);
    estimate.cost.set_overheads(estimate.cost.checks + earlier[0], estimate.cost.pilot + earlier[1]);
    Ok(problem.completed(estimate, &simulation.run.figures, &simulation.variant.spec))
}

/// A finished run, with all that went into it.
pub struct Simulation {
    pub run: Run,
    pub variant: Variant,
    pub source: Source,
    pub seed: u64,
    pub pilot_work: PilotWork,
    pub pilot_cache: CacheUse,
    /// The error that was allowed in the value.
    pub tolerance: f64,
    /// Whether a run before this one found that its controls lacked their means.
    dropped_controls: bool,
}

impl Simulation {
    /// A run whose controls prove false is followed by one without them, unless they are pinned.
    pub fn run(
        problem: &dyn Problem,
        pinned: &Method,
        accuracy: &Accuracy,
        seed: u64,
        context: &Context,
        deadline: Instant,
    ) -> Result<Self, Halt> {
        Self::run_unless(&|_, _| false, problem, pinned, accuracy, seed, context, deadline)
    }

    /// See [`Driver::is_futile`].
    fn run_unless(
        is_futile: &dyn Fn(Vec<Figure>, &SamplerSpec) -> bool,
        problem: &dyn Problem,
        pinned: &Method,
        accuracy: &Accuracy,
        seed: u64,
        context: &Context,
        deadline: Instant,
    ) -> Result<Self, Halt> {
        let stop = context.stop_at(deadline);
        let piloted = Cell::new(0.0);
        let piloted_share = || PILOT_SHARE * piloted.get() / (piloted.get() + LONG_PILOT_NANOS);
        let on_pilot = |nanos: f64| {
            piloted.update(|before| before + nanos);
            (context.on_progress)(Progress { fraction: piloted_share(), ..Progress::default() });
        };
        let resources = context.resources(&stop);
        let (Choice { variant, mut planner, plan }, search_work) =
            Search { problem, pinned, accuracy, resources: Resources { on_pilot: &on_pilot, ..resources } }.run()?;
        planner.pilot.silence();
        let before = piloted_share();
        planner.pilot.work = PilotWork::default();
        let source = variant.spec.build();
        let report = |share: f64, figure: Option<&Figure>| {
            let (value, rmse) = figure.map(|figure| (figure.value, figure.rmse())).unzip();
            (context.on_progress)(Progress { fraction: before + share * (1.0 - before), value, rmse, iteration: None });
        };
        let max_cost = accuracy.max_cost.unwrap_or(f64::INFINITY);
        let is_futile = |figures| is_futile(figures, &variant.spec);
        let mut driver = Driver::new(resources, source.clone(), &planner, seed);
        driver.is_futile = &is_futile;
        let run = driver.run(&mut planner, plan, max_cost, &report)?;
        let pilot_work = search_work.plus(planner.pilot.work);
        if run.ending == Ending::FalseControl && pinned.control_variate.is_none() {
            let pinned = Method { control_variate: Some(false), ..pinned.clone() };
            let accuracy = accuracy.after(run.spent.cost);
            let mut second = Self::run(problem, &pinned, &accuracy, seed, context, deadline)?;
            second.run.spent = second.run.spent.plus(run.spent);
            return Ok(Self { pilot_work: second.pilot_work.plus(pilot_work), dropped_controls: true, ..second });
        }
        let tolerance = planner.targets[0].tolerance(run.figures[0].value);
        let pilot_cache = if search_work.computed.cost > 0.0 { CacheUse::Miss } else { CacheUse::Hit };
        Ok(Self { tolerance, pilot_work, pilot_cache, run, variant, source, seed, dropped_controls: false })
    }

    /// The result, for a request that gave `pinned` and began at `start`.
    pub fn describe(&self, problem: &dyn Problem, pinned: &Method, start: Instant) -> Estimate {
        let Self { run, variant, source, .. } = self;
        let mut method = variant.method.clone();
        let bulks = run.design.terms.iter().filter(|term| term.group.part != Part::Correction);
        let alone = variant.estimator() == Estimator::Auto && bulks.count() == 1;
        method.estimator = Some(if alone { Estimator::Mc } else { run.design.estimator });
        // Levels are numbered from the one that `base_steps` describes.
        let mut origin = 0;
        if let Some(&steps) =
            variant.steps_by_level.get(usize::from(run.design.shape.coarsest)).filter(|_| pinned.base_steps.is_none())
        {
            (origin, method.base_steps) = (run.design.shape.coarsest, Some(steps));
        }
        let row =
            |term: &Term| level_row(&*source.sampler, &run.evidence, term, run.evidence.blocks(&term.group), origin);
        let levels: Vec<Level> = run.design.terms.iter().map(row).collect();
        let sampling: f64 = levels.iter().map(|level| level.cost).sum();
        let (single_level, seconds) = (self.single_level_cost(), start.elapsed().as_secs_f64());
        let mut cost = Cost { sampling, single_level, seconds, ..Cost::nothing(problem.cost_unit()) };
        cost.set_overheads((run.spent.cost - sampling).max(0.0), self.pilot_work.computed.cost);
        let dropped = self.dropped_controls.then(|| {
            let message =
                "a control variate did not have the mean that it claimed, so the run was repeated without any";
            Warning::new("controls_dropped", message)
        });
        let quantity = |(at, &unit): (usize, &f64)| {
            let lean = Bias::measure(&run.evidence, run.design.estimator, &run.design.shape, at).lean;
            Quantity { figure: run.figures[at], unit, lean }
        };
        Estimate {
            converged: run.ending == Ending::Converged,
            tolerance: self.tolerance,
            warnings: problem.warnings().into_iter().chain(dropped).chain(shortfall_warning(run.ending)).collect(),
            levels,
            rates: Rates::fit(&run.evidence, &*source.sampler, run.design.shape.finest()[0]),
            pilot_cache: self.pilot_cache,
            quantities: variant.units.iter().enumerate().map(quantity).collect(),
            ..Estimate::of(run.figures[0], method, self.seed, cost)
        }
    }

    /// Plain Monte Carlo does best with a third of its squared error as bias, on whichever level gives that.
    fn single_level_cost(&self) -> f64 {
        let Self { run: Run { design, evidence, figures, .. }, variant, source, .. } = self;
        let error = self.tolerance.max(figures[0].rmse());
        // The finest group that has the samples to show the payoff's variance.
        let bulk = design.terms.iter().map(|term| &term.group).filter(|group| group.part != Part::Correction);
        let base = bulk.rev().find(|group| evidence.blocks(group) >= 16).unwrap_or(&design.terms[0].group);
        let finest_alone = Term::output(base.clone(), 0);
        let variance = variant.plain_variance.unwrap_or_else(|| evidence.sample_variance(&finest_alone, 0));
        let finest = design.shape.finest();
        let mut cost = source.sampler.cost(std::slice::from_ref(&finest));
        if let ([axis], 1..) = (&evidence.axes[..], finest[0])
            && !axis.exact
        {
            let bias = Bias::measure(evidence, Estimator::Mlmc, &design.shape, 0).size;
            let fall = weak_rate(evidence, &design.shape, 0, 0) * libm::log(axis.refinement);
            let further = (libm::log(bias * 3_f64.sqrt() / error) / fall)
                .ceil()
                .clamp(f64::from(axis.first_resolved) - f64::from(finest[0]), 60.0);
            cost *= libm::pow(cost / source.sampler.cost(&[vec![finest[0] - 1]]), further);
        }
        let share = if evidence.axes.iter().all(|axis| axis.exact) { 1.0 } else { 2.0 / 3.0 };
        // A sample of plain Monte Carlo is one path, and never a pair.
        let paths = if variant.method.antithetic == Some(true) { 2.0 } else { 1.0 };
        cost * (variance / (share * error * error)).max(1.0 / paths)
    }
}

impl Estimate {
    /// A converged estimate with no levels.
    pub(crate) fn of(figure: Figure, method: Method, seed: u64, cost: Cost) -> Self {
        let mut estimate = Self {
            value: 0.0,
            standard_error: 0.0,
            bias: 0.0,
            rmse: 0.0,
            tolerance: 0.0,
            confidence_interval: ConfidenceInterval { level: 0.95, lower: 0.0, upper: 0.0 },
            converged: true,
            warnings: vec![],
            greeks: None,
            sensitivities: None,
            trades: None,
            scenarios: None,
            solution: None,
            loss_quantiles: vec![],
            quantities: vec![],
            bounds: None,
            cash_flows: None,
            surface_fits: vec![],
            schedules: vec![],
            method,
            seed,
            engine_version: ENGINE_VERSION.into(),
            levels: vec![],
            rates: None,
            cost,
            pilot_cache: CacheUse::Unused,
        };
        estimate.set_figure(figure);
        estimate
    }

    /// Takes in what came of further runs, for figures beside the value.
    pub(crate) fn add_runs(&mut self, converged: bool, warnings: Vec<Warning>, cost: f64) {
        self.converged &= converged;
        for warning in warnings {
            self.warnings.extend((!self.warnings.contains(&warning)).then_some(warning));
        }
        self.cost.sensitivities += cost;
        self.cost.set_overheads(self.cost.checks, self.cost.pilot);
    }

    pub(crate) fn set_figure(&mut self, figure: Figure) {
        let Figure { value, standard_error, bias } = figure;
        // The 97.5% points of the normal distribution, and of Student's t for 32 scrambles.
        let reach = if self.method.sampling == Some(Sampling::Sobol) { 2.04 } else { 1.96 } * standard_error + bias;
        (self.value, self.standard_error, self.bias, self.rmse) = (value, standard_error, bias, figure.rmse());
        (self.confidence_interval.lower, self.confidence_interval.upper) = (value - reach, value + reach);
    }
}

pub(super) fn shortfall_warning(ending: Ending) -> Option<Warning> {
    let limit = |code, cause: &str| {
        Warning::new(code, format!("{cause} before the accuracy asked for; the errors given are those reached"))
    };
    let breach = |fault: &str| {
        Warning::new(IDENTITY_FAILED, format!("{fault}, which is a fault of the engine; bias includes the miss"))
    };
    Some(match ending {
        Ending::Converged => return None,
        Ending::OutOfTime => limit("max_seconds_reached", "max_seconds passed"),
        Ending::OutOfCost => limit("max_cost_reached", "max_cost was spent"),
        Ending::OutOfLevels => limit("max_level_reached", "the finest resolution was reached"),
        Ending::InconsistentLevels => breach("two levels disagree on a mean that they share"),
        Ending::FalseControl => breach("a control variate does not have the mean that it claims"),
    })
}

/// A group's index as results give it: counted from `origin`, with the part of mixed precision last.
pub(super) fn public_index(evidence: &Evidence, group: &Group, origin: u8) -> Vec<u32> {
    let part = (evidence.precision == Precision::Mixed).then_some(u32::from(group.part == Part::Correction));
    group.finest.iter().map(|&level| u32::from(level - origin)).chain(part).collect()
}

pub(super) fn level_row(sampler: &dyn Sampler, evidence: &Evidence, term: &Term, blocks: u64, origin: u8) -> Level {
    let samples = blocks.saturating_mul(LANES as u64);
    let mut weights = term.weights.clone();
    if term.group.part == Part::Correction {
        weights.extend(term.weights.iter().map(|weight| -weight));
    }
    Level {
        index: public_index(evidence, &term.group, origin),
        run: None,
        samples,
        weights,
        mean: evidence.mean(term, 0),
        variance: evidence.sample_variance(term, 0),
        cost: samples as f64 * sample_cost(sampler, &term.group),
    }
}
