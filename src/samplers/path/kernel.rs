//! Walks a block of paths on every level of a group, a few steps at a time.

use std::ops::Range;

use super::PathSampler;
use super::hierarchy::Nesting;
use super::staggering::Staggering;
use crate::engine::draws::{Draws, Generator, Increments, Needs};
use crate::engine::grid::Grid;
use crate::engine::passes::importance::Drifts;
use crate::engine::walker::Walker;
use crate::estimators::sampler::Kernel;
use crate::models::motion::Space;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::real::Real;
use crate::stop::{Halt, heed};

/// Rows of normals that are drawn before the levels catch up: few enough to stay in the first-level cache.
const CHUNK_ROWS: usize = 16;
/// The steps of one asset or one observer that take up to about a millisecond.
const STEPS_BETWEEN_HEEDS: usize = 512;

/// The walkers of one scenario that share one version of the random numbers, the finest first.
struct Coupling<'a, R: Real> {
    scenario: usize,
    mirrored: bool,
    twin: bool,
    walkers: Vec<Walker<'a, R>>,
    /// That of the scenario's tilt.
    log_weight: Row<R>,
}

pub struct PathKernel<'a, R: Real> {
    sampler: &'a PathSampler,
    finest: &'a Grid,
    /// The coarsest resolution's steps hold whole steps of all the others, and a chunk is a few of them.
    coarsest: Nesting,
    coarsest_steps: usize,
    chunk_steps: usize,
    needs: Needs,
    generator: Generator<R>,
    drifts: Option<Drifts<R>>,
    staggering: Option<Staggering<R>>,
    draws: Draws<R>,
    /// The draws as an antithetic or twin coupling sees them.
    altered: Draws<R>,
    increments: Increments<R>,
    outputs: Vec<Row<R>>,
    couplings: Vec<Coupling<'a, R>>,
    /// The assets and observers that one step moves, and the sum of those since the last [`heed`].
    step_size: usize,
    unheeded: usize,
}

impl<'a, R: Real> PathKernel<'a, R> {
    pub fn new(sampler: &'a PathSampler, levels: &[u8], by_inversion: bool) -> Self {
        let couplings = couplings(sampler, levels, by_inversion);
        let walkers = &couplings[0].walkers;
        let (finest, last) = (walkers[0].grid, &walkers[walkers.len() - 1]);
        let (coarsest, coarsest_steps) =
            (sampler.hierarchy().nesting(levels[levels.len() - 1], levels[0]), last.grid.count());
        let needs = sampler.needs(levels, walkers[0].paths.layout());
        let path_rows = finest.count() * needs.layout.normals().max(1);
        let chunk_steps = (CHUNK_ROWS * coarsest_steps / path_rows.max(1)).max(1);
        let longest = finest.count().min(chunk_steps * coarsest.longest());
        let any_altered = couplings.iter().any(|coupling| coupling.mirrored || coupling.twin);
        Self {
            sampler,
            finest,
            coarsest,
            coarsest_steps,
            chunk_steps,
            needs,
            generator: Generator::new(needs),
            drifts: sampler.spec.importance.map(|_| Drifts::new(needs)),
            staggering: sampler.staggers(finest.count()).then(Staggering::new),
            draws: Draws::new(&needs, longest),
            altered: Draws::new(&needs, if any_altered { longest } else { 0 }),
            increments: Increments::default(),
            outputs: vec![Row::default(); sampler.scenarios[0].outputs],
            couplings,
            step_size: sampler.scenarios[0].trade.process.assets.len() + sampler.profile().timeline.observations.len(),
            unheeded: 0,
        }
    }

    /// Walks the coarsest resolution's `steps`, which are the finest one's `chunk`.
    fn walk(&mut self, steps: Range<usize>, chunk: Range<usize>) {
        let layout = self.needs.layout;
        for coupling in &mut self.couplings {
            self.unheeded += chunk.len() * self.step_size;
            if self.unheeded > STEPS_BETWEEN_HEEDS {
                self.unheeded = 0;
                heed();
            }
            if coupling.twin {
                for step in steps.clone() {
                    let [first, end] = [step, step + 1].map(|step| self.coarsest.start(step) - chunk.start);
                    // An increment that is left for the payoff to integrate has to stay the last.
                    let turned = end - usize::from(self.needs.spares_last_step && step + 1 == self.coarsest_steps);
                    for slot in first..end {
                        let from = if slot < turned { first + turned - 1 - slot } else { slot };
                        self.altered.copy_step(layout, &self.draws, from, slot, coupling.mirrored);
                    }
                }
            } else if coupling.mirrored {
                (0..chunk.len()).for_each(|slot| self.altered.copy_step(layout, &self.draws, slot, slot, true));
            }
            let draws = if coupling.twin || coupling.mirrored { &self.altered } else { &self.draws };
            let normal = if coupling.mirrored { &self.altered.path_normal } else { &self.draws.path_normal };
            let finest = &mut coupling.walkers[0];
            self.increments.drive(&mut finest.paths, draws, finest.grid, chunk.clone());
            if let Some((tilt, _)) = &self.sampler.scenarios[coupling.scenario].tilt {
                tilt.apply(&finest.paths, &mut self.increments, &mut coupling.log_weight);
            }
            coupling.walkers.iter_mut().for_each(|walker| walker.walk(&self.increments, normal));
        }
    }

    fn settle(&mut self, out: &mut [Row<f64>]) -> Result<(), Halt> {
        let resolutions = self.couplings[0].walkers.len();
        let block_rows = self.sampler.units.len() * resolutions;
        let blocks = if out.len() > block_rows { R::BLOCKS } else { 1 };
        let [mirrors, twins] =
            [self.sampler.spec.antithetic, self.sampler.has_twin(resolutions)].map(|has| 1 + usize::from(has));
        for coupling in &mut self.couplings {
            let scenario = &self.sampler.scenarios[coupling.scenario];
            let normal = if coupling.mirrored { &self.altered.path_normal } else { &self.draws.path_normal };
            let first_coupling = !coupling.mirrored && !coupling.twin;
            let likelihood = self.drifts.as_ref().map(|drifts| {
                vectorised!(Space::Log.prices(&coupling.walkers[0].paths.plus_log_weights(drifts.log_weight())))
            });
            let likelihoods = [likelihood.as_ref(), self.staggering.as_ref().map(|staggering| &staggering.weight)];
            for (resolution, walker) in coupling.walkers.iter_mut().enumerate() {
                // The mirror images share every resolution's output, and the twins the finest one's.
                let share_of_output = 1.0 / (mirrors * if resolution == 0 { twins } else { 1 }) as f64;
                let outputs = &mut self.outputs[..scenario.outputs];
                walker.settle(normal, outputs).map_err(Halt::Failed)?;
                vectorised! {
                    if let Some((_, centre)) = &scenario.tilt {
                        let (weight, mut centre) = (Space::Log.prices(&coupling.log_weight), R::of(*centre));
                        for output in &mut *outputs {
                            set_lanes!(output, i => (output[i] - centre).fma(weight[i], centre));
                            centre = R::ZERO;
                        }
                    }
                    for likelihood in likelihoods.into_iter().flatten() {
                        for output in &mut *outputs {
                            set_lanes!(output, i => output[i] * likelihood[i]);
                        }
                    }
                    for share in &scenario.shares {
                        let mut sum = Row::<R>::default();
                        for &(output, weight) in &share.outputs {
                            let (output, weight) = (&outputs[output], R::of(weight * share_of_output));
                            set_lanes!(sum, i => output[i].fma(weight, sum[i]));
                        }
                        for block in 0..blocks {
                            let total = &mut out[block * block_rows + share.quantity * resolutions + resolution];
                            match share.offset.filter(|_| first_coupling) {
                                Some(offset) => set_lanes!(total, i => offset + sum.block(block)[i].wide()),
                                None => set_lanes!(total, i => total[i] + sum.block(block)[i].wide()),
                            }
                        }
                    }
                }
            }
        }
        Ok(())
    }
}

impl<R: Real> Kernel for PathKernel<'_, R> {
    fn capacity(&self) -> usize {
        R::BLOCKS
    }

    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        self.generator.start(self.finest, noise, &mut self.draws);
        self.drifts.iter_mut().for_each(|drifts| drifts.start(self.finest, &self.generator, noise));
        if self.needs.path_normal && self.sampler.spec.antithetic {
            vectorised!(self.altered.path_normal = lanes!(i => -self.draws.path_normal[i]));
        }
        for Coupling { scenario, walkers, log_weight, .. } in &mut self.couplings {
            walkers.iter_mut().for_each(Walker::start);
            self.sampler.scenarios[*scenario].tilt.iter().for_each(|(tilt, _)| *log_weight = tilt.start());
        }
        for first in (0..self.coarsest_steps).step_by(self.chunk_steps) {
            let end = self.coarsest_steps.min(first + self.chunk_steps);
            let chunk = self.coarsest.start(first)..self.coarsest.start(end);
            self.generator.fill(self.finest, chunk.clone(), noise, &mut self.draws);
            self.drifts.iter_mut().for_each(|drifts| drifts.apply(self.finest, chunk.clone(), &mut self.draws));
            if let Some(staggering) = self.staggering.as_mut().filter(|_| noise.is_sobol()) {
                staggering.apply(&mut self.draws.normals[0]);
            }
            self.walk(first..end, chunk);
        }
        self.settle(out)
    }
}

fn couplings<'a, R: Real>(sampler: &'a PathSampler, levels: &[u8], by_inversion: bool) -> Vec<Coupling<'a, R>> {
    let mirrors = &[false, true][..1 + usize::from(sampler.spec.antithetic)];
    let twins = &[false, true][..1 + usize::from(sampler.has_twin(levels.len()))];
    let mut couplings = Vec::new();
    for scenario in 0..sampler.scenarios.len() {
        heed();
        for (&mirrored, &twin) in mirrors.iter().flat_map(|mirrored| twins.iter().map(move |twin| (mirrored, twin))) {
            let walker = |&level: &u8| sampler.walker(scenario, [level, levels[0]], by_inversion);
            let walkers = levels.iter().take(if twin { 1 } else { levels.len() }).map(walker).collect();
            couplings.push(Coupling { scenario, mirrored, twin, walkers, log_weight: Row::default() });
        }
    }
    couplings
}
