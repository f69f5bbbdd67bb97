//! The simulations that make up one risk run, and the budget that they share.

use std::time::Instant;

use super::RiskRequest;
use crate::estimators::driver::{Ending, Figure};
use crate::estimators::pilot::PilotWork;
use crate::estimators::sampler::Sampler;
use crate::estimators::shape::DIFFERENCES_NEEDED;
use crate::numerics::lanes::{LANES, Row};
use crate::numerics::noise::Noise;
use crate::numerics::streams::derive_key;
use crate::samplers::nested::{Control, Marking, NestedSampler, NestedSpec, Outcome};
use crate::stop::{Halt, Stop, heed};
use crate::tasks::estimate::{CacheUse, LossQuantile};
use crate::tasks::nested::NestedProblem;
use crate::tasks::price::Valuation;
use crate::tasks::settings::{Accuracy, Method};
use crate::tasks::simulation::Simulation;
use crate::tasks::{Context, Estimate, RunError};

/// A sketch's inner samples are multiplied by four, up to this, until they no longer change its spread.
const MOST_SKETCH_SAMPLES: u32 = 1 << 16;
/// The stages take about this many blocks of their finest level before there is any estimate.
const BLOCKS_TO_ESTIMATE: f64 = 8.0;

/// The fewest inner samples on the first level above a marking. Fewer would leave most of a row's lanes idle.
const FEWEST_SAMPLES: f64 = 4.0;
/// Noise of variance v moves a measure by about v / 2ℓ, where ℓ is the tail's length. That is to be a third of a stage's error on its third
/// level, which has four times the first one's samples.
const FIRST_SAMPLES_SHARE: f64 = 3.0 / 8.0;
/// That level has this many times the samples at which its noise is a tail's length. With fewer, the many scenarios that lie well short
/// of the tail would now and then be carried into it.
const WELL_RESOLVED: f64 = 8.0;
/// The most of its time that a risk spends on policies, and the share of its likely error that they are asked to lose.
const POLICY_SHARES: [f64; 2] = [0.3, 0.1];
/// A loss's probabilities in a result.
const PROBABILITIES: [f64; 15] = [0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99];

/// The scenarios that a sketch puts in the tail.
const TAIL_SCENARIOS: f64 = 24.0;
/// One of marks has no inner samples, and takes more scenarios for up to this nominal time, but no more than these.
const MARKED_SKETCH: [f64; 2] = [3e7, 32_768.0];

/// Sorted noisy values of X, for first guesses.
pub struct Sketch {
    values: Vec<f64>,
    /// The inner samples behind each value.
    pub inner_samples: u32,
    pub cost: f64,
    /// Whether it needed more inner samples than the request has time for.
    pub is_hurried: bool,
}

impl Sketch {
    /// Draws enough scenarios to see a tail of this probability, each valued well enough for its noise to be the
    /// smaller part of the spread. `seconds` are all that the request has.
    pub fn draw(base: &NestedProblem, method: &Method, tail: f64, seconds: f64, stop: &Stop) -> Result<Self, Halt> {
        if base.spec.marking.is_some() {
            let nanos = NestedSampler::new(base.spec_for(method)).scenario_work(&[0])[1];
            let scenarios = (MARKED_SKETCH[0] / nanos).min(MARKED_SKETCH[1]).max(TAIL_SCENARIOS / tail);
            return Self::with(base, method, 1, scenarios, stop);
        } else if !base.has_inner_noise() {
            return Self::with(base, method, 1, TAIL_SCENARIOS / tail, stop);
        }
        let (mut trial, mut cost) = (Self::with(base, method, 8, 256.0, stop)?, 0.0);
        loop {
            let finer = Self::with(base, method, 4 * trial.inner_samples, 256.0, stop)?;
            cost += trial.cost;
            let settled = finer.variance() >= 0.6 * trial.variance();
            trial = finer;
            let is_done = settled || trial.inner_samples >= MOST_SKETCH_SAMPLES;
            if is_done || trial.seconds_if_finer(base, method) > seconds || stop.check().is_err() {
                let sketch = Self::with(base, method, trial.inner_samples, TAIL_SCENARIOS / tail, stop)?;
                return Ok(Self { cost: cost + trial.cost + sketch.cost, is_hurried: !is_done, ..sketch });
            }
        }
    }

    /// Stops short of `scenarios` if time runs out.
    fn with(
        base: &NestedProblem,
        method: &Method,
        inner_samples: u32,
        scenarios: f64,
        stop: &Stop,
    ) -> Result<Self, Halt> {
        let sampler = NestedSampler::new(NestedSpec {
            outcome: Outcome::Mean,
            base_samples: inner_samples,
            ..base.spec_for(method)
        });
        let (mut kernel, mut noise) = (sampler.scenario_kernel(vec![0]), Noise::sobol(0, 0));
        let (mut values, mut row) = (Vec::new(), [Row::default()]);
        while (values.len() as f64) < scenarios.max(4.0 * LANES as f64) {
            heed();
            kernel.sample(&mut noise, &mut row)?;
            noise.next_block();
            values.extend(row[0].iter());
            if stop.check() == Err(Halt::OutOfTime) {
                break;
            }
        }
        values.sort_by(f64::total_cmp);
        Ok(Self {
            cost: sampler.scenario_work(&[0])[0] * values.len() as f64,
            values,
            inner_samples,
            is_hurried: false,
        })
    }

    /// The nominal seconds to a first estimate, were the sketch to take four times its inner samples.
    fn seconds_if_finer(&self, base: &NestedProblem, method: &Method) -> f64 {
        let outcome = Outcome::Excess { sign: 1.0, threshold: 0.0, scale: 1.0, offset: 0.0 };
        let spec = NestedSpec {
            resolving_samples: 4 * self.resolving_samples(),
            ..base.with_outcome(outcome).spec_for(method)
        };
        seconds_to_estimate(spec)
    }

    /// Those of a loss that is this much more than X.
    pub fn quantiles(&self, shift: f64) -> Vec<LossQuantile> {
        PROBABILITIES.map(|probability| LossQuantile { probability, loss: self.quantile(probability) + shift }).into()
    }

    fn variance(&self) -> f64 {
        let mean = self.mean();
        self.values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / self.values.len() as f64
    }

    /// The inner samples at which noise and loss are about of a size.
    pub fn resolving_samples(&self) -> u32 {
        self.inner_samples / 8
    }

    pub fn quantile(&self, confidence: f64) -> f64 {
        self.values[((confidence * self.values.len() as f64) as usize).min(self.values.len() - 1)]
    }

    pub fn shortfall(&self, confidence: f64) -> f64 {
        let quantile = self.quantile(confidence);
        let excess: f64 = self.values.iter().map(|value| (value - quantile).max(0.0)).sum();
        quantile + excess / ((1.0 - confidence) * self.values.len() as f64)
    }

    pub fn mean(&self) -> f64 {
        self.values.iter().sum::<f64>() / self.values.len() as f64
    }

    pub fn share_above(&self, threshold: f64) -> f64 {
        1.0 - self.values.partition_point(|&value| value <= threshold) as f64 / self.values.len() as f64
    }

    /// The distance over which the smaller tail at this confidence changes by its own size.
    pub fn tail_length(&self, confidence: f64) -> f64 {
        let half = 0.5 * confidence.min(1.0 - confidence);
        self.quantile(confidence + half) - self.quantile(confidence - half)
    }
}

/// The nominal seconds that a stage takes before it has any estimate.
fn seconds_to_estimate(spec: NestedSpec) -> f64 {
    let sampler = NestedSampler::new(spec);
    let finest = sampler.axes()[0].first_resolved + DIFFERENCES_NEEDED;
    1e-9 * BLOCKS_TO_ESTIMATE * LANES as f64 * sampler.scenario_work(&[finest, finest - 1])[1]
}

pub struct Stages<'a> {
    pub request: &'a RiskRequest,
    pub base: NestedProblem,
    context: &'a Context,
    start: Instant,
    count: u64,
    /// All the stages' costs so far.
    spent: f64,
    pilot_work: PilotWork,
    sketch_cost: f64,
    missed_cache: bool,
    /// Why the last stage that fell short did.
    pub shortfall: Option<Ending>,
    /// The distance over which the loss's tail changes by its own size, and the change in the measure for a unit change in the loss.
    pub tail_length: f64,
    pub sensitivity: f64,
    /// Whether some stage needed more inner samples than the request has time for.
    pub is_hurried: bool,
}

impl<'a> Stages<'a> {
    pub fn new(request: &'a RiskRequest, base: NestedProblem, context: &'a Context, start: Instant) -> Self {
        let pilot_work = PilotWork::default();
        Self {
            request,
            base,
            context,
            start,
            count: 0,
            spent: 0.0,
            pilot_work,
            sketch_cost: 0.0,
            missed_cache: false,
            shortfall: None,
            tail_length: f64::INFINITY,
            sensitivity: 1.0,
            is_hurried: false,
        }
    }

    /// Fits a policy for each right that no grid decides on, to suit an error of about this in the loss. It gives the most that they
    /// may move the loss by: twice what they lose today, since a scenario may be a worse place for them.
    pub fn fit_policies(&mut self, tolerance: f64) -> Result<f64, RunError> {
        let (portfolio, [time, error]) = (self.base.spec.portfolio.clone(), POLICY_SHARES);
        let (places, mut gaps) = (Vec::from_iter(portfolio.resolved().wanting_policies()), 0.0);
        let context = self.context.within([0.0; 2]).for_share(time);
        for (done, &place) in places.iter().enumerate() {
            let (quantity, product) = portfolio.positions[place].clone();
            let rmse = Some((error * tolerance / (quantity.abs() * places.len() as f64)).min(f64::MAX.sqrt()));
            let accuracy = Accuracy { rmse, max_seconds: self.request.accuracy.max_seconds, ..Accuracy::default() };
            let (model, (valuation_date, greeks, method)) = (portfolio.model.clone(), Default::default());
            let request = Valuation { model, product, valuation_date, greeks, accuracy, method };
            let (policy, gap) = request.policy(0, &context.for_share(1.0 / (places.len() - done) as f64))?;
            self.base.spec.policies.push((place, policy));
            gaps += quantity.abs() * gap;
        }
        Ok(2.0 * gaps)
    }

    /// Gives the coarsest level its marking, if the portfolio takes one.
    pub fn mark(&mut self) -> Result<(), RunError> {
        if self.base.spec.portfolio.resolved().is_marked {
            let sampler = NestedSampler::new(self.base.spec_for(&self.request.method));
            // Kernels would all want them in the same order, and so wait for each other.
            let functions = sampler.first_functions();
            self.context.each(functions.len(), |at| {
                functions[at]();
                Ok(())
            })?;
            let marking = Marking::new(&sampler)?;
            (self.sketch_cost, self.base.spec.base_samples) = (self.sketch_cost + marking.cost, 1);
            self.base.spec.marking = Some(marking.into());
        }
        Ok(())
    }

    /// A marked problem with the inner samples that suit an error in its value.
    fn suited(&mut self, problem: &NestedProblem, pinned: &Method, rmse: f64) -> NestedProblem {
        let (mut problem, error) = (problem.clone(), rmse / self.sensitivity);
        let Some(marking) = problem.spec.marking.clone().filter(|_| problem.spec.outcome != Outcome::Mean) else {
            return problem;
        };
        let (variance, length) = (marking.variance, self.tail_length.max(error));
        // Neither the noise nor one rare sample may carry an inner mean across the whole tail.
        let resolving = (variance / (length * length)).max(0.25 * marking.largest_miss / length);
        let wanted = (WELL_RESOLVED * resolving)
            .max(FIRST_SAMPLES_SHARE * variance / (length * error))
            .clamp(FEWEST_SAMPLES, MOST_SKETCH_SAMPLES.into());
        problem.spec.base_samples = (wanted as u32).next_power_of_two();
        let seconds = self.request.accuracy.seconds();
        while problem.spec.base_samples > 1 && seconds_to_estimate(problem.spec_for(pinned)) > 0.1 * seconds {
            problem.spec.base_samples /= 2;
        }
        self.is_hurried |= f64::from(4 * problem.spec.base_samples) < resolving;
        problem
    }

    pub fn sketch(&mut self, tail: f64) -> Result<Sketch, Halt> {
        let sketch = Sketch::draw(
            &self.base,
            &self.request.method,
            tail,
            self.request.accuracy.seconds(),
            &self.context.stop_at(self.context.after_share(0.25)),
        )?;
        self.sketch_cost += sketch.cost;
        self.base.spec.resolving_samples = sketch.resolving_samples();
        Ok(sketch)
    }

    /// Runs a problem on fresh random numbers, with at most this share of the time and cost that are left.
    pub fn run(&mut self, problem: &NestedProblem, pinned: &Method, rmse: f64, share: f64) -> Result<Simulation, Halt> {
        self.count += 1;
        let max_cost = self.request.accuracy.max_cost.map(|most| (share * (most - self.spent)).max(1.0));
        let accuracy = Accuracy {
            rmse: Some(rmse),
            max_cost,
            max_seconds: self.request.accuracy.max_seconds,
            ..Accuracy::default()
        };
        let seed = derive_key(self.request.seed.unwrap_or_default(), self.count);
        let problem = &self.suited(problem, pinned, rmse);
        let simulation =
            Simulation::run(problem, pinned, &accuracy, seed, self.context, self.context.after_share(share))?;
        self.spent += simulation.run.spent.cost;
        self.pilot_work = self.pilot_work.plus(simulation.pilot_work);
        self.missed_cache |= simulation.pilot_cache == CacheUse::Miss;
        if simulation.run.ending != Ending::Converged && !self.shortfall.is_some_and(Ending::is_breach) {
            self.shortfall = Some(simulation.run.ending);
        }
        Ok(simulation)
    }

    /// The method for a stage that only prepares the last: its samples must be of the same X, and are otherwise free.
    pub fn preparing(&self) -> Method {
        Method {
            control_variate: Some(
                self.request.method.control_variate.unwrap_or(self.base.spec.control != Control::None),
            ),
            ..Method::default()
        }
    }

    /// Today's value of the simulated positions minus their value at the horizon in a frozen market. The loss is this
    /// plus X.
    ///
    /// Today's value is the discounted mean of the scenarios' values under the pricing measure, so this is a plain
    /// expectation with the small variance of X, however many positions there are.
    pub fn carry(&mut self, rmse: f64) -> Result<Figure, Halt> {
        // No measure moves by more for an error in the formulas than it would for this much more loss.
        let of_formulas = self.base.spec.portfolio.resolved().formula_error();
        if self.base.spec.portfolio.resolved().is_in_closed_form() {
            return Ok(Figure { value: 0.0, standard_error: 0.0, bias: of_formulas });
        }
        let problem = self.base.under_pricing_measure();
        let figure = self.run(&problem, &self.preparing(), rmse, 0.25)?.run.figures[0];
        Ok(Figure { value: -figure.value, bias: figure.bias + of_formulas, ..figure })
    }

    /// The result: the last stage's levels and method, with every stage's cost.
    pub fn describe(&self, last: &Simulation, figure: Figure) -> Estimate {
        let mut estimate = last.describe(&self.base, &self.request.method, self.start);
        estimate.set_figure(figure);
        estimate.seed = self.request.seed.unwrap_or_default();
        estimate.cost.set_overheads(
            (self.spent - estimate.cost.sampling).max(0.0),
            self.pilot_work.computed.cost + self.sketch_cost,
        );
        estimate.pilot_cache = if self.missed_cache { CacheUse::Miss } else { CacheUse::Hit };
        estimate
    }
}
