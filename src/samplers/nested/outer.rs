//! Outer scenarios: the market at the horizon, and all that a position can remember of the way there.

use super::NestedSampler;
use super::book::{Holding, Kind, Stratum};
use super::market::{Coupling, Lengths, State};
use crate::models::motion::Space;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::real::Real;

#[derive(Clone)]
pub struct Scenario {
    pub state: State,
    pub price: Row<f64>,
    /// The lowest and the highest log price.
    extremes: [Row<f64>; 2],
    /// The integrals over time of the price and of its logarithm.
    integrals: [Row<f64>; 2],
    /// The price and its logarithm at each of the book's early dates.
    fixings: Vec<[Row<f64>; 2]>,
}

impl Scenario {
    /// The market standing still for `years`.
    pub fn frozen(sampler: &NestedSampler, years: f64) -> Self {
        let (state, price) = (sampler.market.today(), Row::splat(sampler.market.model.spot));
        Self {
            state,
            price,
            extremes: [state.log_price; 2],
            integrals: [price[0], state.log_price[0]].map(|level| Row::splat(level * years)),
            fixings: vec![[price, state.log_price]; sampler.book.early_dates.len()],
        }
    }

    /// What a position has accrued by the horizon in one lane: its average so far, or 1 if its barrier is untouched.
    pub fn memory(&self, lane: usize, stratum: &Stratum, holding: &Holding) -> f64 {
        let logarithmic = usize::from(stratum.kind != Kind::Arithmetic);
        let mut fixings = holding.early_dates.iter().map(|&date| self.fixings[date][logarithmic][lane]);
        let safe = |log_price: f64| holding.side * (log_price - holding.log_barrier) > 0.0;
        match (stratum.kind, stratum.continuous) {
            (Kind::Barrier, true) => f64::from(safe(self.extremes[usize::from(holding.side < 0.0)][lane])),
            (Kind::Barrier, false) => f64::from(fixings.all(safe)),
            (_, true) => self.integrals[logarithmic][lane] * holding.fixing_weight,
            (_, false) => holding.fixed + fixings.sum::<f64>() * holding.fixing_weight,
        }
    }
}

/// Simulates one scenario for each view.
pub struct Outer<'a> {
    sampler: &'a NestedSampler,
    /// For each interval between early dates, its years and each view's steps.
    intervals: Vec<(f64, Vec<usize>)>,
    lengths: Vec<Lengths>,
    coupling: Coupling,
    start: Scenario,
    pub scenarios: Vec<Scenario>,
}

impl<'a> Outer<'a> {
    pub fn new(sampler: &'a NestedSampler, levels: &[u8]) -> Self {
        let steps = |years| (years, levels.iter().map(|&level| sampler.outer_steps(years, level)).collect());
        let start = Scenario::frozen(sampler, 0.0);
        Self {
            sampler,
            intervals: sampler.outer_intervals().map(steps).collect(),
            lengths: vec![Lengths::default(); levels.len()],
            coupling: Coupling::default(),
            scenarios: vec![start.clone(); levels.len()],
            start,
        }
    }

    pub fn simulate(&mut self, noise: &mut Noise) {
        let Self { sampler, intervals, lengths, coupling, scenarios, start } = self;
        let (market, growth, watched) = (&sampler.market, sampler.spec.horizon_growth, sampler.watched);
        for scenario in scenarios.iter_mut() {
            (scenario.state, scenario.price, scenario.extremes, scenario.integrals) =
                (start.state, start.price, start.extremes, start.integrals);
        }
        let noise = std::cell::RefCell::new(noise);
        let mut words = [Row::default(); 2];
        for (date, (years, parts)) in intervals.iter().enumerate() {
            lengths
                .iter_mut()
                .zip(parts)
                .for_each(|(lengths, &parts)| market.set_lengths(lengths, &Row::splat(*years), parts));
            let draw = |row: &mut Row<f64>| noise.borrow_mut().normals(row);
            coupling.walk(parts, sampler.factors(), draw, |view, z| {
                let scenario = &mut scenarios[view];
                if view == 0 && watched.extremes {
                    words.iter_mut().for_each(|row| noise.borrow_mut().filler_words(row));
                }
                vectorised! {
                    let before = [scenario.price, scenario.state.log_price];
                    let variance = market.step(&mut scenario.state, &lengths[view], growth, z, 1.0);
                    scenario.price = Space::Log.prices(&scenario.state.log_price);
                    let after = [&scenario.price, &scenario.state.log_price];
                    if watched.integrals {
                        for ((integral, before), after) in scenario.integrals.iter_mut().zip(&before).zip(after) {
                            *integral = lanes!(i => (before[i] + after[i]).fma(0.5 * lengths[view].years[i], integral[i]));
                        }
                    }
                    if watched.extremes {
                        let (from, to) = (&before[1], after[1]);
                        for ((extreme, words), side) in scenario.extremes.iter_mut().zip(&words).zip([-1.0, 1.0]) {
                            *extreme = lanes!(i => {
                                let reach = (to[i] - from[i]).fma(to[i] - from[i], -2.0 * variance[i] * f64::uniform(words[i]).logarithm());
                                side * (side * extreme[i]).at_least(0.5 * (from[i] + to[i]).fma(side, reach.root()))
                            });
                        }
                    }
                }
            });
            for scenario in scenarios.iter_mut().filter(|scenario| date < scenario.fixings.len()) {
                scenario.fixings[date] = [scenario.price, scenario.state.log_price];
            }
        }
    }
}
