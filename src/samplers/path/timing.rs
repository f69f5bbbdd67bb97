//! The cost model of paths: nominal nanoseconds on one core. `cargo bench --bench kernels -- model` sets it beside
//! the clock. Only its ratios affect a plan much.

use super::PathSampler;
use crate::estimators::batch::Sampling;
use crate::estimators::group::Index;
use crate::estimators::sampler::Arithmetic;
use crate::models::motion::Space;
use crate::models::process::Conditioning;
use crate::numerics::sobol::DIMENSIONS;
use crate::products::contract::{Reading, Watch};

/// One random variable, for each [`Arithmetic`].
const PSEUDO_DRAW: [f64; 3] = [1.1, 0.35, 1.9];
const SOBOL_DRAW: [f64; 3] = [2.8, 1.2, 2.8];
/// The rest are in double precision, and cheap arithmetic takes this share of them.
const CHEAP_SHARE: f64 = 0.45;
const EXPONENTIAL: f64 = 0.6;
/// Starting a path and paying it off, and what a conditional expectation adds to that.
const SETTLEMENT: f64 = 0.9;
const CONDITIONING: f64 = 3.0;
/// A payoff's look at a step's end.
const LOOK: f64 = 0.4;

pub fn nanos(sampler: &PathSampler, resolutions: &[Index], arithmetic: Arithmetic, sampling: Sampling) -> f64 {
    let PathSampler { spec, traits, profile, scenarios, .. } = sampler;
    let (timing, ladder, kind) = (traits.timing, &scenarios[0].ladder, arithmetic as usize);
    let fine_steps = ladder.step_count(resolutions[0][0]) as f64;
    let is_bridged = |index: &Index| {
        let looks_inside = profile.timeline.watch == Watch::Always || index[0] < ladder.resolved();
        spec.smoothing && looks_inside && profile.reading != Reading::Final
    };
    let bridged = resolutions.iter().any(is_bridged);

    let draws = fine_steps * timing.draws as f64
        + match (sampler.conditioning(), profile.reading) {
            (Conditioning::WholePath, _) => -fine_steps,
            (Conditioning::LastStep, _) => -1.0,
            (_, Reading::Extreme) if bridged => fine_steps,
            (_, Reading::Average { .. }) if bridged => 1.0,
            _ => 0.0,
        };
    let coordinates = if sampling == Sampling::Sobol { draws.clamp(0.0, DIMENSIONS as f64) } else { 0.0 };
    let drawing = coordinates * SOBOL_DRAW[kind] + (draws - coordinates).max(0.0) * PSEUDO_DRAW[kind];

    let in_logarithms = f64::from(traits.space == Space::Log) * EXPONENTIAL;
    let look = match profile.reading {
        Reading::Final => 0.0,
        Reading::Average { geometric: false } => LOOK * (1 + scenarios[0].controls / 2) as f64 + in_logarithms,
        _ => LOOK,
    };
    let bridge_piece = if profile.reading == Reading::Survival { 2.2 } else { 0.7 };
    let settlement =
        SETTLEMENT + in_logarithms + f64::from(sampler.conditioning() != Conditioning::Nothing) * CONDITIONING;
    let path = |index: &Index| {
        let steps = ladder.step_count(index[0]) as f64;
        let pieces = if traits.interpolates { fine_steps } else { steps } * f64::from(is_bridged(index));
        steps * (timing.step + look) + pieces * bridge_piece + settlement
    };
    let twins = usize::from(sampler.has_twin(resolutions.len()));
    let paths: f64 = resolutions.iter().chain(&resolutions[..twins]).map(path).sum();
    let share = if arithmetic == Arithmetic::Cheap { CHEAP_SHARE } else { 1.0 };
    let shifted = scenarios.iter().filter(|scenario| scenario.shift.is_some()).count();
    let walking = (scenarios.len() - shifted) as f64 * (share * paths + fine_steps * timing.drive[kind]);
    let shifting = (shifted * (resolutions.len() + twins)) as f64 * share * settlement;
    drawing + f64::from(1 + u8::from(spec.antithetic)) * (walking + shifting)
}
