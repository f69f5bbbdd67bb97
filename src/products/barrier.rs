//! Options that a barrier switches on or off.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::European;
use super::OptionKind;
use super::contract::{CONTINUITY_CORRECTION, Contract, Payoff, Profile, Reading, Terms, Timeline, Vanilla, Watch};
use super::integrated_knock::IntegratedKnock;
use crate::analytic;
use crate::invalid::Invalid;
use crate::models::Model;
use crate::models::motion::{Position, Space, Stride};
use crate::models::process::{Input, Process};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// A European option that is knocked in or out when the price is seen at or beyond a barrier.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Barrier {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, in the asset's currency.
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: f64,
    /// Years from today to payment.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
    /// The barrier, in the asset's currency.
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub barrier: f64,
    /// Whether a high price (`up`) or a low one (`down`) touches the barrier.
    pub direction: Direction,
    /// What touching the barrier does.
    pub knock: Knock,
    /// Paid at maturity in place of an option that was knocked out, or never knocked in.
    #[serde(default)]
    #[schema(minimum = 0, maximum = 1e12, default = 0)]
    pub rebate: f64,
    /// n observations, at T/n, 2T/n, … T. With neither this nor `observation_times`, observation is continuous.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, maximum = 100_000)]
    pub observation_count: Option<u32>,
    /// Increasing years from today, after today and up to the maturity.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(max_items = 100_000)]
    pub observation_times: Option<Vec<f64>>,
}

/// The move that touches a barrier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Direction {
    Up,
    Down,
}

/// Whether touching a barrier starts the option or ends it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Knock {
    In,
    Out,
}

impl Barrier {
    /// +1 if the safe side is above the barrier.
    pub(crate) fn side(&self) -> f64 {
        if self.direction == Direction::Down { 1.0 } else { -1.0 }
    }

    /// Today counts for a continuous barrier, and for observations that all fall today.
    pub(crate) fn is_touched(&self, spot: f64) -> bool {
        let looks_today =
            self.observation_times.is_none() && (self.observation_count.is_none() || self.maturity == 0.0);
        looks_today && self.side() * (spot - self.barrier) <= 0.0
    }

    pub(crate) fn underlying(&self) -> European {
        European { option: self.option, strike: self.strike, maturity: self.maturity }
    }

    pub(super) fn payoff<R: Real>(&self, terms: &Terms) -> Box<dyn Payoff<R>> {
        if terms.integrates && terms.timeline.watch != Watch::Always && terms.timeline.horizon > 0.0 {
            return Box::new(IntegratedKnock::new(self));
        }
        Box::new(KnockPayoff {
            vanilla: Vanilla::new(self.option, self.strike),
            barrier: R::of(terms.space.level(self.barrier)),
            side: R::of(self.side()),
            knock: self.knock,
            rebate: R::of(self.rebate),
            space: terms.space,
            smoothing: terms.smoothing,
            survival_today: if self.is_touched(terms.spot) { R::ZERO } else { R::ONE },
            latest: Row::default(),
            survival: Row::default(),
        })
    }
}

impl Contract for Barrier {
    fn profile(&self, process: &dyn Process) -> Profile {
        let knocked_out = self.knock == Knock::Out && self.is_touched(process.input(Input::Spot));
        let watch = Watch::new(self.maturity, self.observation_count, &self.observation_times);
        let timeline = Timeline { horizon: if knocked_out { 0.0 } else { self.maturity }, watch };
        let capped = self.knock == Knock::Out && self.direction == Direction::Up;
        // What is at stake at the barrier, if a path can plausibly get there.
        let reach = process.forwards()[0].at(self.maturity).max(process.input(Input::Spot))
            * libm::exp(6.0 * process.log_variance(self.maturity).sqrt());
        let at_stake = (self.option.sign() * (self.barrier.min(reach) - self.strike)).max(0.0);
        Profile {
            discontinuous: true,
            fixed_size: self.rebate + at_stake.min(self.strike.max(process.input(Input::Spot))),
            kink: Some(self.barrier),
            ..Profile::vanilla(timeline, Reading::Survival, self.option == OptionKind::Call && !capped)
        }
    }

    /// The controls are the final price and the option without its barrier.
    fn control_means(&self, model: &Model, process: &dyn Process, _: &Timeline) -> Vec<f64> {
        let growth = libm::exp(process.input(Input::Rate) * self.maturity);
        let vanilla = analytic::european(model, self.option, self.strike, self.maturity).map(|price| price * growth);
        std::iter::once(process.forwards()[0].at(self.maturity)).chain(vanilla).collect()
    }

    fn check(&self, _: &dyn Process) -> Result<(), Invalid> {
        Watch::check(self.maturity, self.observation_count, &self.observation_times)
    }
}

struct KnockPayoff<R: Real> {
    vanilla: Vanilla<R>,
    /// In the scheme's space.
    barrier: R,
    side: R,
    knock: Knock,
    rebate: R,
    space: Space,
    smoothing: bool,
    survival_today: R,
    latest: Row<R>,
    /// The chance that the barrier is untouched, given the grid values.
    survival: Row<R>,
}

impl<R: Real> Payoff<R> for KnockPayoff<R> {
    fn start(&mut self, position: &Position<R>) {
        vectorised! {
            self.latest = position.level;
            self.survival = Row::splat(self.survival_today);
        }
    }

    fn observe(&mut self, position: &Position<R>, stride: &Stride<R>) {
        let Self { barrier, side, .. } = *self;
        let (Position { level, volatility, .. }, survival) = (position, &mut self.survival);
        vectorised! {
            if let Some(spacing) = stride.step.spacing.filter(|_| self.smoothing) {
                let shift = R::of(CONTINUITY_CORRECTION * spacing.sqrt());
                let offset: Row<R> = lanes!(i => volatility[i].magnitude().fma(shift, -side * barrier));
                let precision: Row<R> = lanes!(i => R::ONE / (volatility[i] * volatility[i]).at_least(R::TINY));
                stride.bridge(&self.latest, level, volatility, #[inline(always)] |piece, start, end| {
                    // A bridge between distances a and b touches with chance exp(−2ab/σ²h).
                    let rate = R::of(-2.0 / stride.pieces[piece].length);
                    *survival = lanes!(i => {
                        let distances = start[i].fma(side, offset[i]).positive_part() * end[i].fma(side, offset[i]).positive_part();
                        survival[i].fma(-(rate * distances * precision[i]).at_least(R::of(-40.0)).exponential(), survival[i])
                    });
                });
            } else if stride.step.observed {
                *survival = lanes!(i => survival[i] * (side * (level[i] - barrier)).indicator());
            }
            self.latest = *level;
        }
    }

    fn settle(&mut self, position: &Position<R>, _: &Row<R>, out: &mut [Row<R>]) {
        let Self { vanilla, rebate, .. } = *self;
        vectorised! {
            let price = self.space.prices(&position.level);
            let option: Row<R> = lanes!(i => vanilla.pays(price[i]));
            let alive = if self.knock == Knock::Out { self.survival } else { lanes!(i => R::ONE - self.survival[i]) };
            out[0] = lanes!(i => (option[i] - rebate).fma(alive[i], rebate));
            for (control, row) in out[1..].iter_mut().zip([&price, &option]) {
                *control = *row;
            }
        }
    }
}
