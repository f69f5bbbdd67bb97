//! One level's block of paths, walked from offer to offer by whoever asks.

use crate::engine::draws::{Draws, Generator, Increments};
use crate::engine::payoff::Payoff;
use crate::engine::walker::Walker;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::noise::Noise;
use crate::samplers::path::PathSampler;
use crate::samplers::path::policy::holder::{Holder, Role};
use crate::stop::Halt;

pub struct Stepwise<'a> {
    walker: Walker<'a, f64, Holder<'a, f64>>,
    generator: Generator<f64>,
    draws: Draws<f64>,
    increments: Increments<f64>,
}

impl<'a> Stepwise<'a> {
    pub fn new(sampler: &'a PathSampler, scenario: usize, level: u8, role: Role<'a>) -> Self {
        let ((route, terms), scenario) = (sampler.route(scenario, [level; 2], false), &sampler.scenarios[scenario]);
        let walker = Walker::new(route, |paths| {
            Box::new(Holder::new(&scenario.trade.profile, &terms, paths, &scenario.discounts, role))
        });
        let needs = sampler.needs(&[level], walker.paths.layout());
        Self {
            walker,
            generator: Generator::new(needs),
            draws: Draws::new(&needs, 1),
            increments: Increments::default(),
        }
    }

    pub fn holder(&mut self) -> &mut Holder<'a, f64> {
        &mut self.walker.payoff
    }

    pub fn steps(&self) -> usize {
        self.walker.grid.count()
    }

    pub fn start(&mut self, noise: &mut Noise) {
        self.generator.start(self.walker.grid, noise, &mut self.draws);
        self.walker.start();
    }

    /// Takes a step, if one is left.
    fn step(&mut self, noise: &mut Noise) -> bool {
        let Self { walker, generator, draws, increments } = self;
        let at = walker.next_step;
        if at == walker.grid.count() {
            return false;
        }
        generator.fill(walker.grid, at..at + 1, noise, draws);
        increments.drive(&mut walker.paths, draws, walker.grid, at..at + 1);
        walker.walk(increments, &draws.path_normal);
        true
    }

    /// Takes a holder that waits to its next offer, or else to the end, and says which.
    pub fn next_offer(&mut self, noise: &mut Noise) -> Result<bool, Halt> {
        while !self.walker.payoff.next_offer(&self.walker.paths) {
            if !self.step(noise) {
                self.walker.payoff.close_period();
                return self.walker.payoff.fault().map_or(Ok(false), |reason| Err(Halt::Failed(reason)));
            }
        }
        Ok(true)
    }

    /// Takes a holder that follows a policy from a restored offer until every path has ended. It gives the steps taken.
    pub fn continue_to_end(&mut self, noise: &mut Noise) -> usize {
        let first = self.walker.next_step;
        self.walker.payoff.reset();
        self.walker.payoff.decide(&self.walker.paths);
        while !self.walker.payoff.has_ended() && self.step(noise) {}
        self.walker.payoff.close_period();
        self.walker.next_step - first
    }

    pub fn transfer(&mut self, saved: &mut Transfer<f64>) {
        self.walker.transfer(saved);
    }
}
