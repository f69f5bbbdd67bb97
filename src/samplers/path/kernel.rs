//! Walks a block of paths on every level of a group, a few steps at a time.

use std::ops::Range;

use super::PathSampler;
use super::draws::{Dealer, Draws, Needs};
use super::grid::Grid;
use super::ladder::Nesting;
use crate::estimators::sampler::Kernel;
use crate::estimators::stop::{Halt, Stop};
use crate::models::motion::{Dynamics, Position, Setup, Step, Stride};
use crate::models::process::Conditioning;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::real::Real;
use crate::products::contract::{Payoff, Reading, Terms};

/// Rows of normals that are drawn before the levels catch up: few enough to stay in the first-level cache.
const CHUNK_ROWS: usize = 16;
const CHUNKS_BETWEEN_CHECKS: usize = 8;

/// One scenario's path on one level.
struct Walker<'a, R: Real> {
    /// Its level's place in the group.
    resolution: usize,
    grid: &'a Grid,
    nesting: Nesting,
    /// Its share of that resolution's output.
    weight: f64,
    next_step: usize,
    dynamics: Box<dyn Dynamics<R>>,
    payoff: Box<dyn Payoff<R>>,
    position: Position<R>,
}

/// The walkers of one scenario that share one version of the random numbers, the finest first.
struct Leg<'a, R: Real> {
    scenario: usize,
    mirrored: bool,
    twin: bool,
    walkers: Vec<Walker<'a, R>>,
}

pub struct PathKernel<'a, R: Real> {
    sampler: &'a PathSampler,
    finest: &'a Grid,
    /// The coarsest resolution's steps hold whole steps of all the others, and a chunk is a few of them.
    coarsest: Nesting,
    coarsest_steps: usize,
    chunk_steps: usize,
    needs: Needs,
    dealer: Dealer<R>,
    draws: Draws<R>,
    /// The draws as an antithetic or twin leg sees them.
    altered: Draws<R>,
    pieces: Vec<Step>,
    increments: Vec<Row<R>>,
    outputs: Vec<Row<R>>,
    legs: Vec<Leg<'a, R>>,
}

impl<'a, R: Real> PathKernel<'a, R> {
    pub fn new(sampler: &'a PathSampler, levels: &[u8], by_inversion: bool) -> Self {
        let legs = legs(sampler, levels, by_inversion);
        let walkers = &legs[0].walkers;
        let (finest, last) = (walkers[0].grid, &walkers[walkers.len() - 1]);
        let (coarsest, coarsest_steps) = (last.nesting, last.grid.count());
        let bridged = sampler.spec.smoothing && walkers.iter().any(|walker| walker.grid.is_watched_inside());
        let reading = bridged.then_some(sampler.profile.reading);
        let needs = Needs {
            appetite: walkers[0].dynamics.appetite(),
            spares_last_step: sampler.conditioning() == Conditioning::LastStep,
            exponentials: reading == Some(Reading::Extreme),
            path_normal: matches!(reading, Some(Reading::Average { .. })),
        };
        let path_rows = finest.count() * needs.appetite.normals().max(1);
        let chunk_steps = (CHUNK_ROWS * coarsest_steps / path_rows.max(1)).max(1);
        let longest = finest.count().min(chunk_steps * coarsest.longest());
        let any_altered = legs.iter().any(|leg| leg.mirrored || leg.twin);
        Self {
            sampler,
            finest,
            coarsest,
            coarsest_steps,
            chunk_steps,
            needs,
            dealer: Dealer::new(needs),
            draws: Draws::new(&needs, longest),
            altered: Draws::new(&needs, if any_altered { longest } else { 0 }),
            pieces: Vec::new(),
            increments: vec![Row::default(); longest * needs.appetite.channels],
            outputs: vec![Row::default(); sampler.scenarios[0].outputs],
            legs,
        }
    }

    /// Walks the coarsest resolution's `steps`, which are the finest one's `chunk`.
    fn walk(&mut self, steps: Range<usize>, chunk: Range<usize>) {
        let appetite = self.needs.appetite;
        let conditional = self.sampler.conditioning() != Conditioning::Nothing;
        let path_dependent = self.sampler.profile.reading != Reading::Final;
        for leg in self.legs.iter_mut().filter(|leg| self.sampler.scenarios[leg.scenario].shift.is_none()) {
            if leg.twin {
                for step in steps.clone() {
                    let [first, end] = [step, step + 1].map(|step| self.coarsest.start(step) - chunk.start);
                    for slot in first..end {
                        self.altered.copy_step(appetite, &self.draws, first + end - 1 - slot, slot, leg.mirrored);
                    }
                }
            } else if leg.mirrored {
                (0..chunk.len()).for_each(|slot| self.altered.copy_step(appetite, &self.draws, slot, slot, true));
            }
            let draws = if leg.twin || leg.mirrored { &self.altered } else { &self.draws };
            let pieces = leg.walkers[0].grid.steps(chunk.clone(), &mut self.pieces);
            leg.walkers[0].dynamics.drive(pieces, &draws.normals, &draws.words, &mut self.increments);
            for walker in &mut leg.walkers {
                let mut first = 0;
                while first < pieces.len() {
                    let end = walker.nesting.start(walker.next_step + 1) - chunk.start;
                    let mut stride = Stride {
                        step: walker.grid.step(walker.next_step),
                        pieces: &pieces[first..end],
                        increments: &self.increments[first * appetite.channels..],
                        channels: appetite.channels,
                        exponentials: draws.exponentials.get(first..).unwrap_or_default(),
                    };
                    first = end;
                    walker.next_step += 1;
                    if conditional && walker.next_step == walker.grid.count() {
                        walker.dynamics.finish(&mut walker.position, &stride);
                    } else {
                        walker.dynamics.advance(&mut walker.position, &stride);
                    }
                    if path_dependent {
                        if !self.sampler.traits.interpolates {
                            stride.pieces = std::slice::from_ref(stride.step);
                        }
                        walker.payoff.observe(&walker.position, &stride);
                    }
                }
            }
        }
    }

    /// Ends the paths that were not walked, beside the unbumped scenario's.
    fn shift(&mut self) {
        let legs_each = self.legs.len() / self.sampler.scenarios.len();
        let (unbumped, others) = self.legs.split_at_mut(legs_each);
        for (leg, leader) in others.iter_mut().zip(unbumped.iter().cycle()) {
            let Some(shift) = self.sampler.scenarios[leg.scenario].shift.map(R::of) else { continue };
            for (Walker { position, .. }, leader) in leg.walkers.iter_mut().zip(&leader.walkers) {
                vectorised! {
                    position.level = lanes!(i => leader.position.level[i] + shift);
                    position.deviation = leader.position.deviation;
                }
            }
        }
    }

    fn settle(&mut self, out: &mut [Row<f64>]) {
        let resolutions = self.legs[0].walkers.len();
        let block_rows = self.sampler.units.len() * resolutions;
        let blocks = if out.len() > block_rows { R::BLOCKS } else { 1 };
        for leg in &mut self.legs {
            let scenario = &self.sampler.scenarios[leg.scenario];
            let normal = if leg.mirrored { &self.altered.path_normal } else { &self.draws.path_normal };
            let first_leg = !leg.mirrored && !leg.twin;
            for walker in &mut leg.walkers {
                let outputs = &mut self.outputs[..scenario.outputs];
                walker.payoff.settle(&walker.position, normal, outputs);
                vectorised! {
                    for share in &scenario.shares {
                        let mut sum = Row::<R>::default();
                        for &(output, weight) in &share.outputs {
                            let (output, weight) = (&outputs[output], R::of(weight * walker.weight));
                            sum = lanes!(i => output[i].fma(weight, sum[i]));
                        }
                        for block in 0..blocks {
                            let total = &mut out[block * block_rows + share.quantity * resolutions + walker.resolution];
                            let before = match share.offset.filter(|_| first_leg) {
                                Some(offset) => Row::splat(offset),
                                None => *total,
                            };
                            *total = lanes!(i => before[i] + sum.block(block)[i].wide());
                        }
                    }
                }
            }
        }
    }
}

impl<R: Real> Kernel for PathKernel<'_, R> {
    fn capacity(&self) -> usize {
        R::BLOCKS
    }

    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>], stop: &Stop) -> Result<(), Halt> {
        self.dealer.start(self.finest, noise, &mut self.draws);
        if self.needs.path_normal && self.sampler.spec.antithetic {
            vectorised!(self.altered.path_normal = lanes!(i => -self.draws.path_normal[i]));
        }
        for walker in self.legs.iter_mut().flat_map(|leg| &mut leg.walkers) {
            walker.next_step = 0;
            walker.dynamics.start(&mut walker.position);
            walker.payoff.start(&walker.position);
        }
        for (at, first) in (0..self.coarsest_steps).step_by(self.chunk_steps).enumerate() {
            if (at + 1) % CHUNKS_BETWEEN_CHECKS == 0 {
                stop.check()?;
            }
            let end = self.coarsest_steps.min(first + self.chunk_steps);
            let chunk = self.coarsest.start(first)..self.coarsest.start(end);
            self.dealer.deal(self.finest, chunk.clone(), noise, &mut self.draws);
            self.walk(first..end, chunk);
        }
        if self.sampler.scenarios.len() > 1 {
            self.shift();
        }
        self.settle(out);
        Ok(())
    }
}

fn legs<'a, R: Real>(sampler: &'a PathSampler, levels: &[u8], by_inversion: bool) -> Vec<Leg<'a, R>> {
    let spec = &sampler.spec;
    let conditional = sampler.conditioning() != Conditioning::Nothing;
    let setup = Setup {
        scheme: spec.scheme,
        conditional,
        smoothing: spec.smoothing,
        by_inversion,
        weights: spec.weights(),
        loadings: &sampler.loadings,
    };
    let mirrors = &[false, true][..1 + usize::from(spec.antithetic)];
    let twins = &[false, true][..1 + usize::from(sampler.has_twin(levels.len()))];
    let mut legs = Vec::new();
    for (at, scenario) in sampler.scenarios.iter().enumerate() {
        let terms = |level: u8| Terms {
            timeline: &scenario.timeline,
            spot: scenario.spot,
            space: sampler.traits.space,
            smoothing: spec.smoothing,
            controls: scenario.controls,
            integrates: sampler.integrates() && level >= scenario.ladder.resolved(),
        };
        let walker = |(resolution, &level): (usize, &u8)| Walker {
            resolution,
            grid: scenario.grid(level),
            nesting: scenario.ladder.nesting(level, levels[0]),
            weight: 1.0 / (mirrors.len() * if resolution == 0 { twins.len() } else { 1 }) as f64,
            next_step: 0,
            dynamics: scenario.model.dynamics(&setup).expect("a path sampler's model has paths"),
            payoff: spec.product.payoff(&terms(level)).expect("a path sampler's product is a function of a path"),
            position: Position::default(),
        };
        for (&mirrored, &twin) in mirrors.iter().flat_map(|mirrored| twins.iter().map(move |twin| (mirrored, twin))) {
            let walkers = levels.iter().enumerate().take(if twin { 1 } else { levels.len() }).map(walker).collect();
            legs.push(Leg { scenario: at, mirrored, twin, walkers });
        }
    }
    legs
}
