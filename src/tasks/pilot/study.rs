//! Running a convergence test.

use std::collections::BTreeMap;

use super::{PilotLevel, PilotPlan, PilotReport, PilotRequest};
use crate::estimators::allocation::Work;
use crate::estimators::batch::sample_cost;
use crate::estimators::evidence::Evidence;
use crate::estimators::group::{Group, Index, Part};
use crate::estimators::moments::{bilinear, to_coordinates};
use crate::estimators::pilot::Resources;
use crate::estimators::planner::Planner;
use crate::estimators::rule::Term;
use crate::estimators::sampler::{Axis, Sampler};
use crate::estimators::schedule::Target;
use crate::estimators::shape::Shape;
use crate::invalid::{Invalid, Warning};
use crate::numerics::lanes::LANES;
use crate::stop::Halt;
use crate::tasks::estimate::{CacheUse, Rates};
use crate::tasks::flow::FlowRequest;
use crate::tasks::footprint::Footprint;
use crate::tasks::price::{PriceRequest, Valuation};
use crate::tasks::problem::{Problem, Variant};
use crate::tasks::risk::RiskRequest;
use crate::tasks::search::Search;
use crate::tasks::settings::{Accuracy, Estimator, Method, Sampling};
use crate::tasks::simulation::{level_row, public_index};
use crate::tasks::{Context, ENGINE_VERSION, Progress, RunError};

const DEFAULT_SAMPLES: f64 = 20_000.0;
/// Unless the request says how many, a level gets only the samples that fit this nominal time.
const DEFAULT_LEVEL_NANOS: f64 = 4e8;
/// Plans look as far as an hour's work, which lets their pilots reach levels where a block takes a second.
const PLANNING_BUDGET: Work = Work { nanos: 3.6e12, cost: f64::INFINITY };
const SLOWEST_BLOCK_NANOS: f64 = 1e9;
/// Beyond this kurtosis, a variance from a pilot's samples is a rough guess.
const HIGH_KURTOSIS: f64 = 100.0;

/// The request under test.
struct Subject<'a> {
    pointer: &'static str,
    problem: Result<Box<dyn Problem + 'a>, Invalid>,
    method: &'a Method,
    accuracy: &'a Accuracy,
    seed: Option<u64>,
}

impl PilotRequest {
    pub(crate) fn accuracy(&self) -> Option<&Accuracy> {
        let of_price = self.price.as_ref().map(|price| &price.accuracy);
        of_price.or(self.risk.as_ref().map(|risk| &risk.accuracy)).or(self.flow.as_ref().map(|flow| &flow.accuracy))
    }

    fn valuation(&self) -> Option<Result<Valuation, Invalid>> {
        self.price.as_ref().map(PriceRequest::without_sensitivities)
    }

    /// `valuation` is [`Self::valuation`], which a price's problem borrows.
    fn subject<'a>(&'a self, valuation: &'a Option<Result<Valuation, Invalid>>) -> Result<Subject<'a>, Invalid> {
        let subject =
            |pointer, problem, method, accuracy, seed| Ok(Subject { pointer, problem, method, accuracy, seed });
        match (self.price.as_ref().zip(valuation.as_ref()), &self.risk, &self.flow) {
            (Some((price, valuation)), None, None) => {
                let problem = valuation.as_ref().map_err(Invalid::clone).and_then(Valuation::problem);
                subject("/price", problem, &price.method, &price.accuracy, price.seed)
            }
            (None, Some(risk), None) => subject("/risk", risk.problem(), &risk.method, &risk.accuracy, risk.seed),
            (None, None, Some(flow)) => subject("/flow", flow.problem(), &flow.method, &flow.accuracy, flow.seed),
            _ => Err(Invalid::at("", "give exactly one of price, risk and flow")),
        }
    }

    pub(crate) fn check(&self) -> Result<Footprint, Invalid> {
        let valuation = self.valuation();
        let Subject { pointer, problem, method, .. } = self.subject(&valuation)?;
        let mut invalid = Invalid::default();
        for (at, _) in self.tolerances.iter().flatten().enumerate().filter(|&(_, &tolerance)| tolerance <= 0.0) {
            invalid.add(format!("/tolerances/{at}"), "must be above 0");
        }
        // A problem does not judge its own levels, since a calibration makes one for each model that it tries.
        let mut footprint = Footprint::default();
        let checked = problem.and_then(|problem| {
            let own = self.price.as_ref().map(PriceRequest::check).or(self.risk.as_ref().map(RiskRequest::check));
            footprint = own.or(self.flow.as_ref().map(FlowRequest::check)).transpose()?.unwrap_or_default();
            Ok(problem)
        });
        match checked {
            Err(faults) => invalid.nest(pointer, Err(faults)),
            Ok(problem) if matches!(problem.certain(0), Ok(Some(_))) => {
                invalid.add(pointer, "is certain, and has no levels to test")
            }
            Ok(problem) => {
                let most = problem
                    .axes(&method.over(&problem.plain_method()))
                    .iter()
                    .map(|axis| axis.max_level)
                    .min()
                    .unwrap_or(0);
                if self.max_level.is_some_and(|level| level > most.into()) {
                    invalid.add("/max_level", format!("must be at most {most} for this problem"));
                }
            }
        }
        invalid.into_result().map(|()| footprint)
    }

    pub(crate) fn run(&self, context: &Context) -> Result<PilotReport, RunError> {
        let valuation = self.valuation();
        let Subject { problem, method: pinned, accuracy, seed, .. } = self.subject(&valuation)?;
        let (problem, stop) = (problem?, context.stop_at(context.deadline()));
        // A seed asks for other samples, so it joins the key from which a pilot's own seed comes.
        let version = seed.map_or(ENGINE_VERSION.into(), |seed| format!("{ENGINE_VERSION} seed {seed}"));
        let resources = Resources { engine_version: &version, ..context.resources(&stop) };
        let variant = problem.variant(&pinned.over(&problem.plain_method()), resources)?;
        let variant =
            variant.ok_or_else(|| RunError::Failed("the method does not apply to a convergence test".into()))?;
        // The statistics are the result here, so they are those of the request's own parameters.
        let variant = Variant { pilot_spec: variant.spec.clone(), ..variant };
        let mut planner = Search { problem: &*problem, pinned, accuracy, resources }.planner(&variant, 4.0);
        let mut warnings = problem.warnings();

        let finest = self.finest(&planner.pilot.evidence.axes);
        let mut groups = Vec::new();
        let mut plans = Vec::new();
        let finished = self
            .sample_levels(&mut planner, &finest, &mut groups, context)
            .and_then(|()| self.plan(&mut planner, &mut plans, &mut warnings));
        match finished {
            Err(Halt::OutOfTime) if !groups.is_empty() => warnings
                .push(Warning::new("max_seconds_reached", "max_seconds passed, so some levels or plans are missing")),
            finished => finished?,
        }
        let (evidence, sampler) = (&planner.pilot.evidence, &*planner.pilot.source.sampler);
        let parts = groups.iter().flat_map(|group| evidence.parts(group.clone()));
        let groups: Vec<Group> = parts.collect();
        let levels: Vec<PilotLevel> = groups.iter().map(|group| describe(evidence, sampler, group, &groups)).collect();
        let rates = Rates::fit(evidence, sampler, finest[0]);
        warnings.extend(doubts(&levels, rates.as_ref()));
        if self.tolerances.is_some() && (accuracy.rmse.is_some() || accuracy.relative_rmse.is_some()) {
            warnings.push(Warning::new(
                "accuracy_replaced",
                "the plans are for the tolerances, and not for the request's accuracy",
            ));
        }
        let computed = variant.pilot_work.plus(planner.pilot.work).computed;
        Ok(PilotReport {
            levels,
            rates,
            plans,
            warnings,
            method: Method { base_steps: variant.steps_by_level.first().copied(), ..variant.method },
            cost_unit: problem.cost_unit().into(),
            engine_version: ENGINE_VERSION.into(),
            pilot_cache: if computed.cost > 0.0 { CacheUse::Miss } else { CacheUse::Hit },
        })
    }

    /// By default a single axis is refined about a hundredfold past its resolved level, and several three times.
    fn finest(&self, axes: &[Axis]) -> Index {
        let default = |axis: &Axis| match axes {
            [_] if axis.exact => axis.first_resolved.max(1),
            [_] => axis.first_resolved + (libm::log(100.0) / libm::log(axis.refinement)).max(3.0) as u8,
            _ => 3,
        };
        axes.iter().map(|axis| self.max_level.map_or(default(axis), |level| level as u8).min(axis.max_level)).collect()
    }

    fn sample_levels(
        &self,
        planner: &mut Planner,
        finest: &[u8],
        done: &mut Vec<Group>,
        context: &Context,
    ) -> Result<(), Halt> {
        let indices = Shape::up_to(finest).indices;
        for index in &indices {
            let group = Group::corners(index.clone());
            let nanos = planner.pilot.bulk_work(&group).nanos / LANES as f64;
            if self.max_level.is_none() && nanos * LANES as f64 > SLOWEST_BLOCK_NANOS && finest.len() == 1 {
                break;
            }
            let samples = self.samples.unwrap_or(DEFAULT_SAMPLES.min(DEFAULT_LEVEL_NANOS / nanos).max(1.0) as u64);
            let blocks = samples.div_ceil(LANES as u64);
            planner.pilot.study_with(
                &group,
                if planner.pilot.cost_model.sampling == Sampling::Sobol { blocks.next_power_of_two() } else { blocks },
            )?;
            planner.pilot.has_deadline = true;
            done.push(group);
            (context.on_progress)(Progress {
                fraction: done.len() as f64 / (indices.len() + 1) as f64,
                ..Progress::default()
            });
        }
        Ok(())
    }

    fn plan(&self, planner: &mut Planner, plans: &mut Vec<PilotPlan>, warnings: &mut Vec<Warning>) -> Result<(), Halt> {
        use Estimator::{Mc, Mimc, Mlmc, Mlrr, Rr, Wmimc, Wmlmc, Wmlrr};
        let estimators: &[_] =
            if planner.pilot.evidence.axes.len() == 1 { &[Mc, Mlmc, Wmlmc, Rr, Mlrr, Wmlrr] } else { &[Mimc, Wmimc] };
        let absolute =
            |tolerances: &Vec<f64>| tolerances.iter().map(|&absolute| Target { absolute, relative: 0.0 }).collect();
        for target in self.tolerances.as_ref().map_or(vec![planner.targets[0]], absolute) {
            planner.targets[0] = target;
            for &estimator in estimators {
                let plan = planner.plan_within(
                    estimator,
                    PLANNING_BUDGET,
                    Work { nanos: SLOWEST_BLOCK_NANOS, ..Work::UNLIMITED },
                )?;
                let (evidence, sampler) = (&planner.pilot.evidence, &*planner.pilot.source.sampler);
                let row = |term: &Term| level_row(sampler, evidence, term, plan.schedule.blocks[&term.group], 0);
                let levels: Vec<_> = plan.design.terms.iter().map(row).collect();
                let rmse = target.tolerance(plan.design.value(evidence, 0));
                if plan.schedule.shortfall > 1.0 {
                    let name = serde_json::json!(estimator);
                    warnings.push(Warning::new(
                        "out_of_reach",
                        format!("the {name} plan for {rmse:e} falls {:.1} times short", plan.schedule.shortfall),
                    ));
                }
                plans.push(PilotPlan { estimator, rmse, cost: levels.iter().map(|level| level.cost).sum(), levels });
            }
        }
        Ok(())
    }
}

fn describe(evidence: &Evidence, sampler: &dyn Sampler, group: &Group, all: &[Group]) -> PilotLevel {
    let (moments, resolutions) = (evidence.moments(group, 0), group.resolutions());
    let (coordinates, size) = (moments.covariance(), resolutions.len());
    let units: Vec<_> =
        (0..size).map(|place| to_coordinates(&Term::output(group.clone(), place).weights, &group.signs())).collect();
    let covariance: Vec<Vec<f64>> = (0..size)
        .map(|a| (0..size).map(|b| bilinear(&coordinates, &units[a.min(b)], &units[a.max(b)])).collect())
        .collect();
    let correlation = if size > 1 { covariance[0][1] / (covariance[0][0] * covariance[1][1]).sqrt() } else { 0.0 };

    // Each coarser output should agree with the group in which that resolution is the finest.
    let by_finest: BTreeMap<_, _> =
        all.iter().filter(|other| other.part == group.part).map(|other| (&other.finest, other)).collect();
    let gap = |(place, resolution): (usize, &Index)| {
        let (ours, theirs) =
            (Term::output(group.clone(), place), Term::output((*by_finest.get(resolution)?).clone(), 0));
        let variance = |term: &Term| evidence.sample_variance(term, 0) / evidence.moments(&term.group, 0).count;
        let (a, b) = (evidence.mean(&ours, 0), evidence.mean(&theirs, 0));
        Some(
            (a - b).abs()
                / (3.0 * (variance(&ours) + variance(&theirs)).sqrt()
                    + 1e-12 * a.abs().max(b.abs())
                    + f64::MIN_POSITIVE),
        )
    };
    PilotLevel {
        index: public_index(evidence, group, 0),
        samples: moments.count as u64,
        mean: moments.mean[0],
        variance: coordinates[0].max(0.0),
        kurtosis: moments.kurtosis(),
        correlation: if correlation.is_finite() { correlation.clamp(-1.0, 1.0) } else { 0.0 },
        consistency: if group.part == Part::Whole {
            resolutions.iter().enumerate().skip(1).filter_map(gap).fold(0.0, f64::max)
        } else {
            0.0
        },
        cost_per_sample: sample_cost(sampler, group),
        finest_mean: evidence.mean(&Term::output(group.clone(), 0), 0),
        covariance,
    }
}

fn doubts(levels: &[PilotLevel], rates: Option<&Rates>) -> Vec<Warning> {
    let at = |test: &dyn Fn(&PilotLevel) -> bool| {
        levels.iter().find(|level| test(level)).map(|level| format!("{:?}", level.index))
    };
    let doubts = [
        at(&|level| level.consistency > 1.5).map(|index| {
            ("inconsistent_levels", format!("level {index} disagrees with the level below on a shared mean"))
        }),
        at(&|level| level.kurtosis > HIGH_KURTOSIS).map(|index| {
            ("high_kurtosis", format!("a few samples carry the variance of level {index}, which may be too low"))
        }),
        (levels[0].variance == 0.0)
            .then(|| ("zero_variance", "every sample of the coarsest level was the same".into())),
        rates
            .filter(|rates| rates.beta < 0.9 * rates.gamma)
            .map(|_| ("slow_variance_decay", "beta is below gamma, so the finest levels take most of the cost".into())),
    ];
    doubts.into_iter().flatten().map(|(code, message)| Warning::new(code, message)).collect()
}
