//! Inner samples: one unbiased estimate of the portfolio's loss in each lane.

use super::claims::DrawnClaims;
use super::outer::{Outer, Prices, Scenarios};
use super::revaluation::Revaluation;
use super::subsample::Subsample;
use super::{Control, NestedSampler, PATHS_OF_A_DRAW};
use crate::engine::draws::Increments;
use crate::numerics::lanes::{LANES, Row, lanes, set_lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::real::Real;
use crate::stop::Halt;

pub(super) struct Inner<'a> {
    sampler: &'a NestedSampler,
    levels: Vec<u8>,
    outer: Outer<'a>,
    /// The positions that are in every sample.
    positions: Vec<Revaluation<'a>>,
    claims: DrawnClaims,
    room: Increments<f64>,
    /// The frozen market.
    spots: Vec<Prices>,
    /// The lane of the scenario that each lane serves.
    owners: Row<usize>,
    /// By level, the part of the loss that has no inner noise: in each scenario, and in each lane's.
    known: Vec<Row<f64>>,
    selected: Vec<Row<f64>>,
    /// The latest sample of each level.
    pub losses: Vec<Row<f64>>,
}

impl<'a> Inner<'a> {
    pub fn new(sampler: &'a NestedSampler, levels: &[u8]) -> Self {
        let portfolio = sampler.portfolio();
        let revaluation = |at: usize| {
            let timetables =
                Vec::from_iter(levels.iter().map(|&level| (level, &sampler.timetables(level).positions[at])));
            Revaluation::new(sampler, &portfolio.simulated[at], &timetables)
        };
        let spots = portfolio.market.pricing.assets.iter().map(|asset| asset.spot);
        let rows = vec![Row::default(); levels.len()];
        Self {
            sampler,
            levels: levels.into(),
            outer: Outer::new(sampler, levels),
            positions: (0..sampler.timetables(levels[0]).positions.len()).map(revaluation).collect(),
            claims: DrawnClaims::default(),
            room: Increments::default(),
            spots: spots.map(Prices::fixed).collect(),
            owners: Row::default(),
            known: rows.clone(),
            selected: rows.clone(),
            losses: rows,
        }
    }

    /// Draws a new block of scenarios.
    pub fn start(&mut self, noise: &mut Noise) -> Result<(), Halt> {
        let (portfolio, spec) = (self.sampler.portfolio(), &self.sampler.spec);
        self.outer.simulate(noise);
        self.positions.iter_mut().try_for_each(|position| position.follow(&self.outer, &mut self.room))?;
        for (known, scenarios) in self.known.iter_mut().zip(&self.outer.levels) {
            *known = if spec.pricing_measure { Row::default() } else { portfolio.formulas.loss(scenarios) };
            // The linear move of all the positions that are drawn is added here, and each draw takes out its own.
            let deltas = portfolio.drawn_deltas.iter().zip(&scenarios.prices).zip(&self.spots);
            for ((&delta, now), before) in
                deltas.filter(|((delta, _), _)| **delta != 0.0 && spec.control == Control::Frozen)
            {
                vectorised!(set_lanes!(known, i => (before.price[i] - now.price[i]).fma(delta, known[i])));
            }
        }
        Ok(())
    }

    /// The scenarios as the level at this place sees them.
    pub fn scenarios(&self, at: usize) -> &Scenarios<'a> {
        &self.outer.levels[at]
    }

    /// Its loss in each of them, but for the positions that have no mark.
    pub fn marked(&self, at: usize) -> Row<f64> {
        let mut loss = self.known[at];
        self.positions
            .iter()
            .map(|each| each.mark(at))
            .for_each(|mark| vectorised!(set_lanes!(loss, i => loss[i] + mark[i])));
        loss
    }

    /// See [`Revaluation::mark`]. It is that of the finest level.
    pub fn mark_of(&self, position: usize) -> &Row<f64> {
        self.positions[position].mark(0)
    }

    /// From now on each lane serves the scenario in the lane that `owners` names.
    pub fn select(&mut self, owners: &Row<usize>) {
        self.owners = *owners;
        self.positions.iter_mut().for_each(|position| position.select(owners));
        for (selected, known) in self.selected.iter_mut().zip(&self.known) {
            *selected = lanes!(i => known[owners[i] % LANES]);
        }
    }

    /// Samples the loss of some of the positions that are never drawn, by their places among those.
    pub fn sample_some(&mut self, is_wanted: impl Fn(usize) -> bool, noise: &mut Noise) -> Result<(), Halt> {
        self.losses.fill(Row::default());
        let mut wanted = self.positions.iter_mut().enumerate().filter(|&(at, _)| is_wanted(at));
        wanted.try_for_each(|(_, position)| position.sample(1.0, noise, &mut self.losses))
    }

    /// Samples the whole loss, but for the [quiet](super::Marking::is_quiet) positions.
    pub fn sample(&mut self, noise: &mut Noise) -> Result<(), Halt> {
        let (sampler, portfolio) = (self.sampler, self.sampler.portfolio());
        self.sample_some(|at| !sampler.spec.is_quiet(at), noise)?;
        for (loss, known) in self.losses.iter_mut().zip(&self.selected) {
            vectorised!(set_lanes!(loss, i => loss[i] + known[i]));
        }
        if let Some((claims, subsample)) = &portfolio.drawn_claims {
            self.claims.draw(claims, subsample, noise);
            self.add_claims();
        }
        portfolio.subsample.as_ref().map_or(Ok(()), |subsample| self.add_drawn_position(subsample, noise))
    }

    fn add_claims(&mut self) {
        let (spec, discount) = (&self.sampler.spec, self.sampler.horizon_discount);
        let payoff = |prices| self.claims.payoff(prices, &self.owners, spec.antithetic);
        let frozen = (spec.control == Control::Frozen).then(|| payoff(&self.spots));
        for (loss, scenarios) in self.losses.iter_mut().zip(&self.outer.levels) {
            let [paid, held] = payoff(&scenarios.prices);
            vectorised! {
                set_lanes!(loss, i => paid[i].fma(-discount, loss[i]));
                if let Some([paid_if_frozen, held_today]) = &frozen {
                    set_lanes!(loss, i => loss[i] + paid_if_frozen[i] + held[i] - held_today[i]);
                }
            }
        }
    }

    /// A block of paths is of one contract, so all the lanes share the draw.
    fn add_drawn_position(&mut self, subsample: &Subsample, noise: &mut Noise) -> Result<(), Halt> {
        let (sampler, mut words) = (self.sampler, Row::default());
        noise.filler_words(&mut words);
        let at = subsample.draw(words[0]);
        let (position, weight) = (&sampler.portfolio().simulated[at], subsample.weight(at));
        let timetable = |&level: &u8| position.timetable(&sampler.portfolio().outer_steps, sampler.parts(level));
        let timetables = Vec::from_iter(self.levels.iter().map(timetable));
        let mut revaluation =
            Revaluation::new(sampler, position, &Vec::from_iter(self.levels.iter().copied().zip(&timetables)));
        revaluation.follow(&self.outer, &mut self.room)?;
        revaluation.select(&self.owners);
        for _ in 0..PATHS_OF_A_DRAW {
            revaluation.sample(weight / PATHS_OF_A_DRAW as f64, noise, &mut self.losses)?;
        }
        if sampler.spec.control == Control::Frozen {
            let (asset, delta) = (position.assets[0], weight * position.exposure.delta);
            for (loss, scenarios) in self.losses.iter_mut().zip(&self.outer.levels) {
                let (now, before) = (&scenarios.prices[asset].price, &self.spots[asset].price);
                set_lanes!(loss, i => loss[i] + delta * (now[self.owners[i]] - before[i]));
            }
        }
        Ok(())
    }
}
