//! Inner samples: one noisy estimate of the portfolio's loss in each lane.
//!
//! A sample draws one position from each stratum, and follows one path for it from the scenario to maturity.

use super::book::{Holding, Kind, Stratum};
use super::market::{Coupling, Lengths, State};
use super::outer::Scenario;
use super::{Control, NestedSampler};
use crate::models::motion::Space;
use crate::numerics::lanes::{LANES, Row, lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::normal::cdf;
use crate::numerics::real::Real;

/// One path of one view.
#[derive(Clone, Default)]
struct Walker {
    from_frozen: bool,
    /// −1 for the mirror image.
    sign: f64,
    state: State,
    /// The average so far, or the chance that the barrier is untouched.
    memory: Row<f64>,
    /// The last value of what is averaged.
    latest: Row<f64>,
}

/// The terms of the position in each lane.
#[derive(Default)]
struct Terms {
    drawn: Row<u32>,
    weight: Row<f64>,
    sign: Row<f64>,
    strike: Row<f64>,
    cash: Row<f64>,
    log_barrier: Row<f64>,
    side: Row<f64>,
    knocks_in: Row<f64>,
    fixing_weight: Row<f64>,
    slope: Row<f64>,
}

impl Terms {
    fn gather(&mut self, stratum: &Stratum) {
        for lane in 0..LANES {
            let holding = &stratum.holdings[self.drawn[lane] as usize];
            (self.weight[lane], self.sign[lane], self.strike[lane]) = (holding.weight, holding.sign, holding.strike);
            (self.cash[lane], self.slope[lane], self.fixing_weight[lane]) =
                (holding.cash, holding.slope, holding.fixing_weight);
            if stratum.kind == Kind::Barrier {
                (self.log_barrier[lane], self.side[lane], self.knocks_in[lane]) =
                    (holding.log_barrier, holding.side, f64::from(holding.knocks_in));
            }
        }
    }

    fn holding<'a>(&self, stratum: &'a Stratum, lane: usize) -> &'a Holding {
        &stratum.holdings[self.drawn[lane] as usize]
    }
}

pub struct Inner<'a> {
    sampler: &'a NestedSampler,
    frozen: Scenario,
    /// For each stratum, its lanes' terms and each view's steps in an interval.
    strata: Vec<(Terms, Vec<usize>)>,
    /// By view.
    walkers: Vec<Vec<Walker>>,
    lengths: Vec<Lengths>,
    starts: Vec<(State, Row<f64>)>,
    coupling: Coupling,
    /// The latest sample of each view.
    pub losses: Vec<Row<f64>>,
}

impl<'a> Inner<'a> {
    pub fn new(sampler: &'a NestedSampler, levels: &[u8]) -> Self {
        let stratum = |stratum: &Stratum| {
            let mut terms = Terms::default();
            terms.gather(stratum);
            (terms, levels.iter().map(|&level| sampler.inner_steps(stratum, level)).collect())
        };
        let origins = &[false, true][..1 + usize::from(sampler.spec.control == Control::Frozen)];
        let signs = &[1.0, -1.0][..1 + usize::from(sampler.spec.antithetic)];
        let walkers = origins
            .iter()
            .flat_map(|&from_frozen| signs.iter().map(move |&sign| Walker { from_frozen, sign, ..Walker::default() }));
        Self {
            sampler,
            frozen: Scenario::frozen(sampler, sampler.spec.horizon),
            strata: sampler.book.strata.iter().map(stratum).collect(),
            walkers: vec![walkers.collect(); levels.len()],
            lengths: vec![Lengths::default(); levels.len()],
            starts: vec![Default::default(); levels.len()],
            coupling: Coupling::default(),
            losses: vec![Row::default(); levels.len()],
        }
    }

    /// Points each lane at the lane of the scenarios that `owners` names, for the samples that follow.
    pub fn aim(&mut self, scenarios: &[Scenario], owners: &Row<usize>) {
        for (Scenario { state, price, .. }, start) in scenarios.iter().zip(&mut self.starts) {
            let pick = |row: &Row<f64>| lanes!(i => row[owners[i] % LANES]);
            *start = (State { log_price: pick(&state.log_price), variance: pick(&state.variance) }, pick(price));
        }
    }

    pub fn sample(&mut self, scenarios: &[Scenario], owners: &Row<usize>, noise: &mut Noise) {
        let NestedSampler { book, market, spec, .. } = self.sampler;
        // The whole book's linear move is added here, and each drawn position's is taken out again below.
        let (slope, spot) = (if spec.control == Control::Frozen { book.slope } else { 0.0 }, market.model.spot);
        vectorised! {
            for (loss, (_, price)) in self.losses.iter_mut().zip(&self.starts) {
                *loss = lanes!(i => slope * (spot - price[i]));
            }
        }
        for (at, stratum) in book.strata.iter().enumerate() {
            if stratum.holdings.len() > 1 {
                let (terms, mut words) = (&mut self.strata[at].0, Row::default());
                noise.filler_words(&mut words);
                terms.drawn = lanes!(i => stratum.tickets[(words[i] >> 32) as usize & (stratum.tickets.len() - 1)]);
                terms.gather(stratum);
            }
            self.start(at, scenarios, owners);
            (0..stratum.intervals).for_each(|interval| self.walk(at, interval, noise));
            self.settle(at);
        }
    }

    fn start(&mut self, at: usize, scenarios: &[Scenario], owners: &Row<usize>) {
        let (stratum, terms) = (&self.sampler.book.strata[at], &self.strata[at].0);
        for ((walkers, scenario), (state, price)) in self.walkers.iter_mut().zip(scenarios).zip(&self.starts) {
            for walker in walkers {
                let (scenario, state, price) = if walker.from_frozen {
                    (&self.frozen, &self.frozen.state, &self.frozen.price)
                } else {
                    (scenario, state, price)
                };
                vectorised!(walker.state = *state);
                if stratum.kind > Kind::Digital {
                    walker.memory = lanes!(i => scenario.memory(owners[i], stratum, terms.holding(stratum, i)));
                    walker.latest = if stratum.kind == Kind::Arithmetic { *price } else { state.log_price };
                }
            }
        }
    }

    fn walk(&mut self, at: usize, interval: usize, noise: &mut Noise) {
        let Self { sampler, strata, walkers, lengths, coupling, .. } = self;
        let (market, stratum, (terms, parts)) = (&sampler.market, &sampler.book.strata[at], &strata[at]);
        let schedule = |lane| terms.holding(stratum, lane).intervals.get(interval).copied().unwrap_or((0.0, false));
        let years = if stratum.holdings.len() == 1 { Row::splat(schedule(0).0) } else { lanes!(i => schedule(i).0) };
        lengths.iter_mut().zip(parts).for_each(|(lengths, &parts)| market.set_lengths(lengths, &years, parts));
        coupling.walk(
            parts,
            sampler.factors(),
            |row| noise.filler_normals(row),
            |view, z| {
                vectorised! {
                    for walker in &mut walkers[view] {
                        let variance = market.step(&mut walker.state, &lengths[view], market.growth(), z, walker.sign);
                        if stratum.continuous {
                            watch_step(walker, stratum.kind, terms, &lengths[view].years, &variance);
                        }
                    }
                }
            },
        );
        if stratum.kind > Kind::Digital && !stratum.continuous {
            let observed: Row<f64> = lanes!(i => f64::from(schedule(i).1));
            vectorised! {
                for walker in walkers.iter_mut().flatten() {
                    watch_date(walker, stratum.kind, terms, &observed);
                }
            }
        }
    }

    fn settle(&mut self, at: usize) {
        let NestedSampler { book, market, spec, .. } = self.sampler;
        let (stratum, terms) = (&book.strata[at], &self.strata[at].0);
        let (share, spot) = (1.0 / f64::from(1 + u8::from(spec.antithetic)), market.model.spot);
        let hedge = (spec.control == Control::Hedge).then(|| {
            let years = stratum.longest_interval;
            (
                libm::exp(market.growth() * years),
                Space::Log.level(terms.strike[0]) - market.growth() * years,
                market.log_variance(years).sqrt().max(1e-9),
            )
        });
        vectorised! {
            for ((walkers, loss), (start, price)) in self.walkers.iter().zip(&mut self.losses).zip(&self.starts) {
                let mut change = Row::<f64>::default();
                if spec.control == Control::Frozen {
                    change = lanes!(i => terms.slope[i] * (price[i] - spot));
                }
                for walker in walkers {
                    let (mut paid, end) = payoff(walker, stratum.kind, terms);
                    if let Some((growth, log_strike, deviation)) = hedge {
                        let (sign, over_deviation) = (terms.sign[0], 1.0 / deviation);
                        paid = lanes!(i => {
                            let delta = sign * cdf(sign * (start.log_price[i] - log_strike).fma(over_deviation, 0.5 * deviation));
                            delta.fma(price[i].fma(growth, -end[i]), paid[i])
                        });
                    }
                    let factor = if walker.from_frozen { share } else { -share * spec.horizon_discount };
                    change = lanes!(i => paid[i].fma(factor, change[i]));
                }
                *loss = lanes!(i => change[i].fma(terms.weight[i], loss[i]));
            }
        }
    }
}

/// Continuous observation of one step: the trapezoid rule, or the chance that a Brownian bridge is untouched.
#[inline(always)]
fn watch_step(walker: &mut Walker, kind: Kind, terms: &Terms, years: &Row<f64>, variance: &Row<f64>) {
    let (before, memory) = (&walker.latest, &walker.memory);
    let after =
        if kind == Kind::Arithmetic { Space::Log.prices(&walker.state.log_price) } else { walker.state.log_price };
    walker.memory = if kind == Kind::Barrier {
        lanes!(i => {
            let (from, to) = (terms.side[i] * (before[i] - terms.log_barrier[i]), terms.side[i] * (after[i] - terms.log_barrier[i]));
            let exponent = -2.0 * from.positive_part() * to.positive_part() / variance[i].at_least(f64::TINY);
            memory[i].fma(-exponent.at_least(-40.0).exponential(), memory[i])
        })
    } else {
        lanes!(i => (before[i] + after[i]).fma(0.5 * years[i] * terms.fixing_weight[i], memory[i]))
    };
    walker.latest = after;
}

/// The end of an interval, in the lanes where `observed` is 1.
#[inline(always)]
fn watch_date(walker: &mut Walker, kind: Kind, terms: &Terms, observed: &Row<f64>) {
    let (log_price, memory) = (&walker.state.log_price, &walker.memory);
    walker.memory = if kind == Kind::Barrier {
        lanes!(i => memory[i] * (terms.side[i] * (log_price[i] - terms.log_barrier[i])).indicator().at_least(1.0 - observed[i]))
    } else {
        let seen = if kind == Kind::Arithmetic { Space::Log.prices(log_price) } else { *log_price };
        lanes!(i => (observed[i] * terms.fixing_weight[i]).fma(seen[i], memory[i]))
    };
}

/// What one unit pays, and the price or average that it pays on.
#[inline(always)]
fn payoff(walker: &Walker, kind: Kind, terms: &Terms) -> (Row<f64>, Row<f64>) {
    let price = match kind {
        Kind::Arithmetic => walker.memory,
        Kind::Geometric => Space::Log.prices(&walker.memory),
        _ => Space::Log.prices(&walker.state.log_price),
    };
    let option: Row<f64> = lanes!(i => (terms.sign[i] * (price[i] - terms.strike[i])).positive_part());
    let paid = match kind {
        Kind::Digital => lanes!(i => terms.cash[i] * option[i].indicator()),
        Kind::Barrier => {
            lanes!(i => (option[i] - terms.cash[i]).fma((terms.knocks_in[i] - walker.memory[i]).abs(), terms.cash[i]))
        }
        _ => option,
    };
    (paid, price)
}
