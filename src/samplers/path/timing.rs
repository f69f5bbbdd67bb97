//! The cost model of paths: nominal nanoseconds on one core. `cargo bench --bench kernels -- model` sets it beside
//! the clock. Only its ratios affect a plan much.

use super::PathSampler;
use crate::engine::exercise::Right;
use crate::engine::smoothing::Gaussian;
use crate::engine::value::factors::Factors;
use crate::engine::value::turns::TURNS;
use crate::estimators::batch::Sampling;
use crate::estimators::group::Index;
use crate::estimators::sampler::Arithmetic;
use crate::graph::input::{Observation, Statistic};
use crate::models::motion::Space;
use crate::numerics::sobol::DIMENSIONS;

/// One random variable, for each [`Arithmetic`].
const PSEUDO_DRAW: [f64; 3] = [1.1, 0.35, 1.9];
const SOBOL_DRAW: [f64; 3] = [2.8, 1.2, 2.8];
/// The rest are in double precision, and cheap arithmetic takes this share of them.
const CHEAP_SHARE: f64 = 0.45;
const EXPONENTIAL: f64 = 0.6;
/// Starting a path, and adding up what its program gives.
const SETTLEMENT: f64 = 0.4;
/// All of a payoff's harmonics.
const HARMONICS: f64 = 20.0;
/// An observer's look at a step's end, and at the bridge over one piece of a step.
const LOOK: f64 = 0.4;
const PIECE: f64 = 0.7;
const BARRIER_PIECE: f64 = 2.2;
const TWO_BARRIER_PIECE: f64 = 6.0;
/// One asset's extreme from correlated normals, and its high given its low.
const CORRELATED_EXTREME: f64 = 3.5;
const SECOND_EXTREME: f64 = 60.0;

/// Consulting a policy at an offer, for each asset and each variable.
pub const OFFER: f64 = 6.0;
/// Following a value function over one of its steps, for one factor and for two.
pub const FOLLOWING: [f64; 2] = [8.0, 30.0];
/// An adjoint's backward pass as a multiple of the forward one, a further quantity, and an entry of its Jacobian.
const BACKWARD: f64 = 3.0;
const OUTPUT: f64 = 1.0;
const ENTRY: f64 = 0.12;

pub fn nanos(sampler: &PathSampler, resolutions: &[Index], arithmetic: Arithmetic, sampling: Sampling) -> f64 {
    let PathSampler { spec, traits, scenarios, .. } = sampler;
    let (timing, hierarchy, kind) = (traits.timing, &scenarios[0].hierarchy, arithmetic as usize);
    let fine_steps = hierarchy.step_count(resolutions[0][0]) as f64;
    let (timeline, assets) = (&sampler.profile().timeline, scenarios[0].trade.process.assets.len() as f64);
    let observations = timeline.needed(scenarios[0].controls);
    let is_bridged = |index: &Index| spec.smoothing && (timeline.is_continuous() || index[0] < hierarchy.resolved());
    let bridges = |wanted: fn(&Statistic) -> bool| {
        f64::from(resolutions.iter().any(is_bridged) && observations.iter().any(|each| wanted(&each.statistic)))
    };
    let undrawn = match sampler.gaussian() {
        Some(Gaussian::GivenVariance) => fine_steps,
        Some(Gaussian::LastStep) => 1.0,
        _ => 0.0,
    };
    let bridged_interval = f64::from(observations.iter().any(Observation::is_bridged_survival));
    let draws = fine_steps
        * (timing.draws as f64
            + bridged_interval
            + bridges(|statistic| matches!(statistic, Statistic::Extreme(_) | Statistic::Survival(_)))
                * sampler.bridges.rows() as f64)
        + bridges(|statistic| matches!(statistic, Statistic::Average | Statistic::LogAverage))
        + f64::from(spec.importance.is_some() && sampling == Sampling::Pseudo)
        - undrawn;
    let coordinates = if sampling == Sampling::Sobol { draws.clamp(0.0, DIMENSIONS as f64) } else { 0.0 };
    let drawing = coordinates * SOBOL_DRAW[kind] + (draws - coordinates).max(0.0) * PSEUDO_DRAW[kind];

    let in_logarithms = f64::from(traits.space == Space::Log) * EXPONENTIAL;
    let averages_prices = |each: &Observation| f64::from(each.statistic == Statistic::Average);
    let look: f64 = observations.iter().map(|each| LOOK + averages_prices(each) * in_logarithms).sum();
    let bridge_piece = observations.iter().map(|each| match each.statistic {
        Statistic::Survival(corridor) if corridor.barriers().count() > 1 => TWO_BARRIER_PIECE,
        Statistic::Survival(_) => BARRIER_PIECE,
        _ => PIECE,
    });
    let of_range = SECOND_EXTREME * f64::from(sampler.bridges.sides == 2);
    let (bridge_piece, ranges) = match sampler.bridges.correlated_assets {
        0 => (bridge_piece.fold(of_range, f64::max), 0.0),
        _ => (assets * PIECE, assets * (CORRELATED_EXTREME + of_range) * f64::from(spec.smoothing)),
    };
    let programs =
        sampler.profile().nanos(sampler.smoothing(hierarchy.resolved())) + spec.harmonics().map_or(0.0, |_| HARMONICS);
    let settlement = programs + sampler.profile().members().len().max(1) as f64 * SETTLEMENT;
    let outputs: f64 = match &spec.adjoint {
        Some(columns) => columns.iter().map(|column| OUTPUT + ENTRY * column.entries.len() as f64).sum(),
        None => OUTPUT * sampler.profile().members().len().max(sampler.trade_greeks.len()) as f64,
    };
    let following = |steps: f64| {
        let factors = spec.grid.map(|_| Factors::new(&scenarios[0].trade.process))?;
        let own_steps = if sampler.exercises_any_time() { steps } else { hierarchy.step_count(0) as f64 };
        let turns =
            if spec.exercise.as_ref().is_some_and(|own| own.turns) { 2 * TURNS as usize * timeline.dates() } else { 0 };
        Some(steps * LOOK + (own_steps + turns as f64) * FOLLOWING[factors.count() - 1])
    };
    let path = |index: &Index| {
        let steps = hierarchy.step_count(index[0]) as f64;
        let pieces = if traits.interpolates { fine_steps } else { steps } * f64::from(is_bridged(index));
        let deciding = |right: &Right| {
            right.offers.map_or(steps, |offers| offers as f64) * OFFER * (assets + right.variables as f64)
        };
        steps * (timing.step + look + ranges + bridged_interval * BARRIER_PIECE)
            + pieces * bridge_piece
            + settlement
            + following(steps).unwrap_or_else(|| sampler.profile().right.as_ref().map_or(0.0, deciding))
    };
    let twins = usize::from(sampler.has_twin(resolutions.len()));
    let paths: f64 = resolutions.iter().chain(&resolutions[..twins]).map(path).sum();
    let share = if arithmetic == Arithmetic::Cheap { CHEAP_SHARE } else { 1.0 };
    let (of_scenario, of_outputs) =
        (share * paths + fine_steps * timing.drive[kind], outputs * resolutions.len() as f64);
    // Only the first scenario goes backwards.
    let walking = match spec.adjoint {
        Some(_) => scenarios.len() as f64 * of_scenario + share * BACKWARD * paths + of_outputs,
        None => scenarios.len() as f64 * (of_scenario + of_outputs),
    };
    drawing + (1 + usize::from(spec.antithetic)) as f64 * walking
}
