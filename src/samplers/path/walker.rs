//! One scenario's block of paths on one level, with what its contract sees and pays.

use super::PathSampler;
use super::grid::Grid;
use super::ladder::Nesting;
use super::scenario::Scenario;
use crate::models::motion::{Setup, Stride};
use crate::models::paths::Paths;
use crate::models::traits::Conditioning;
use crate::numerics::lanes::Row;
use crate::numerics::real::Real;
use crate::observers::{ObserverSetup, Observers};
use crate::products::contract::{Payoff, Terms};

pub struct Walker<'a, R: Real> {
    pub grid: &'a Grid,
    /// Where its steps lie among those of its group's finest level.
    pub nesting: Nesting,
    pub next_step: usize,
    pub paths: Paths<'a, R>,
    observers: Observers<'a, R>,
    payoff: Box<dyn Payoff<R>>,
    conditional: bool,
    interpolates: bool,
}

impl<'a, R: Real> Walker<'a, R> {
    pub fn new(sampler: &'a PathSampler, scenario: &'a Scenario, [level, finest]: [u8; 2], by_inversion: bool) -> Self {
        let (spec, process, timeline) = (&sampler.spec, &scenario.trade.process, &scenario.trade.profile.timeline);
        let (space, smoothing, interpolates) = (sampler.traits.space, spec.smoothing, sampler.traits.interpolates);
        let conditional = sampler.conditioning() != Conditioning::Nothing;
        let integrates = sampler.integrates() && level >= scenario.ladder.resolved();
        let (own, pieces) = (scenario.level(level), scenario.level(if interpolates { finest } else { level }));
        let correlated = process.assets.len() > 1;
        let setup = Setup { scheme: spec.scheme, conditional, smoothing, by_inversion, correlated };
        let observer = |at: usize| {
            let (looks, piece_looks) = (&own.looks[at], &pieces.looks[at]);
            ObserverSetup { looks, piece_looks, space, smoothing, integrates, rate: &process.rate }
        };
        let terms = Terms { process, timeline, space, controls: scenario.controls, conditional, integrates };
        Self {
            grid: &own.grid,
            nesting: scenario.ladder.nesting(level, finest),
            next_step: 0,
            paths: Paths::new(process, sampler.factors(), &setup, space, &own.grid.times),
            observers: Observers::new(timeline.needed(scenario.controls), observer),
            payoff: spec.product.payoff(&terms),
            conditional,
            interpolates,
        }
    }

    pub fn start(&mut self) {
        self.next_step = 0;
        self.paths.start();
        self.observers.start(&self.paths);
    }

    /// Takes its next step, which is the stride's.
    #[inline]
    pub fn advance(&mut self, mut stride: Stride<R>) {
        self.next_step += 1;
        self.paths.advance(&stride, self.conditional && self.next_step == self.grid.count());
        if !self.interpolates {
            stride.pieces = std::slice::from_ref(stride.step);
        }
        self.observers.observe(&self.paths, &stride);
    }

    /// Writes the payoff's outputs. `normal` is one more standard normal for the whole path.
    pub fn settle(&mut self, normal: &Row<R>, out: &mut [Row<R>]) {
        self.observers.update(normal);
        self.payoff.settle(&self.paths, &self.observers, out);
    }
}
