//! A first idea of the loss in every scenario, from a few paths of each trade in that scenario's own market.
//!
//! Nothing is extrapolated from today or from another scenario, so no move is missed for being unlike the rest.

use crate::estimators::batch::Sampling;
use crate::estimators::driver::Figure;
use crate::estimators::group::Group;
use crate::estimators::sampler::{Arithmetic, Sampler};
use crate::numerics::lanes::{LANES, Row};
use crate::numerics::noise::Noise;
use crate::numerics::sobol::SCRAMBLES;
use crate::numerics::streams::derive_key;
use crate::stop::{Halt, heed};
use crate::tasks::price::comparison::World;
use crate::tasks::price::scenarios::Scenarios;
use crate::tasks::{Context, RunError};

/// The nominal time of one trade's paths in one scenario, which is about that of setting them up, and the most blocks.
const NANOS: f64 = 3e5;
const MOST_BLOCKS: f64 = 32.0;
/// The bias of a level is taken to be this many times its difference from the one below, as it is for an error in √h.
const BIAS_FACTOR: f64 = 2.4;
/// The paths that may all have missed a jump of the payoff, or else a third of its size.
const MISSED_HITS: [f64; 2] = [2.0, 0.3];

/// One trade in one world.
struct Rough {
    /// Its value over each scramble of the Sobol points, and that less its value on the level below.
    values: [f64; SCRAMBLES],
    difference: f64,
    unseen: f64,
    blocks: usize,
    cost: f64,
}

pub struct Sketcher<'a> {
    scenarios: &'a Scenarios<'a>,
    seed: u64,
    today: Vec<Rough>,
}

impl<'a> Sketcher<'a> {
    pub fn new(scenarios: &'a Scenarios<'a>, seed: u64, context: &Context) -> Result<Self, RunError> {
        let (sketcher, world) = (Self { scenarios, seed, today: vec![] }, scenarios.today());
        let today = context.each(scenarios.held.len(), |trade| sketcher.value(&world, trade, context))?;
        Ok(Self { today: today.into_iter().flatten().collect(), ..sketcher })
    }

    /// The loss in the scenario at a place, and the cost of finding it.
    pub fn loss(&self, at: usize, context: &Context) -> Result<(Figure, f64), RunError> {
        let world = self.scenarios.world(at)?;
        let (mut losses, [mut difference, mut unseen, mut cost]) = ([0.0; SCRAMBLES], [0.0; 3]);
        for (trade, (held, today)) in self.scenarios.held.iter().zip(&self.today).enumerate() {
            let Some(then) = self.value(&world, trade, context)? else { continue };
            (0..SCRAMBLES).for_each(|at| losses[at] += held.quantity * (today.values[at] - then.values[at]));
            difference += held.quantity * (today.difference - then.difference);
            (unseen, cost) = (libm::hypot(unseen, held.quantity * today.unseen.max(then.unseen)), cost + then.cost);
        }
        let value = losses.iter().sum::<f64>() / SCRAMBLES as f64;
        let variance =
            losses.iter().map(|loss| (loss - value).powi(2)).sum::<f64>() / (SCRAMBLES * (SCRAMBLES - 1)) as f64;
        let figure = Figure {
            value,
            standard_error: libm::hypot(variance.sqrt(), unseen),
            bias: BIAS_FACTOR * difference.abs(),
        };
        if figure.rmse().is_finite() { Ok((figure, cost)) } else { Err(Halt::overflow().into()) }
    }

    /// There is none if the world leaves the trade as it is today.
    fn value(&self, world: &World, trade: usize, context: &Context) -> Result<Option<Rough>, RunError> {
        let (held, request) = (&self.scenarios.held[trade], world.valuation(trade, self.scenarios.request));
        let rough = request.map(|request| self.sample(&*request.sketch_spec(context)?.sampler(), trade));
        rough.transpose().map_err(|error| match error {
            RunError::Invalid(faults) => world.blamed(faults, Some(held)).into(),
            RunError::Failed(reason) => RunError::Failed(format!("in {}, {}", world.name, held.located(&reason))),
            error => error,
        })
    }

    fn sample(&self, sampler: &dyn Sampler, trade: usize) -> Result<Rough, RunError> {
        let axes = sampler.axes();
        let finest =
            axes.iter().map(|axis| axis.first_resolved.max((!axis.exact).into()).min(axis.max_level)).collect();
        let group = if axes.iter().all(|axis| axis.exact) { Group::single(finest) } else { Group::corners(finest) };
        let (resolutions, scales) = (group.resolutions(), sampler.scales());
        let block_nanos = sampler.nanos(&resolutions, Arithmetic::Double, Sampling::Sobol) * LANES as f64;
        let own = ((NANOS / block_nanos).clamp(2.0, MOST_BLOCKS) as usize).next_power_of_two();
        let blocks = self.today.get(trade).map_or(own, |today| today.blocks);
        let (mut kernel, mut noise) =
            (sampler.kernel(&resolutions, Arithmetic::Double), Noise::sobol(derive_key(self.seed, trade as u64), 0));
        let (count, mut rows) = ((blocks * LANES) as f64, vec![Row::default(); scales.len() * resolutions.len()]);
        let (mut values, mut difference) = ([0.0; SCRAMBLES], 0.0);
        for _ in 0..blocks {
            heed();
            kernel.sample(&mut noise, &mut rows)?;
            noise.next_block();
            (0..LANES).for_each(|lane| values[lane % SCRAMBLES] += rows[0][lane] * SCRAMBLES as f64 / count);
            difference += (rows[0].sum() - rows[resolutions.len() - 1].sum()) / count;
        }
        let unseen = MISSED_HITS[usize::from(!sampler.jumps())] * scales[0] / count;
        Ok(Rough { values, difference, unseen, blocks, cost: count * sampler.cost(&resolutions) })
    }
}
