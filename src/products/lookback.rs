//! Options on the highest or lowest price.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{CONTINUITY_CORRECTION, Contract, Payoff, Profile, Reading, Terms, Timeline, Vanilla, Watch};
use crate::invalid::Invalid;
use crate::models::motion::{Position, Space, Stride};
use crate::models::process::{Input, Process};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// With a strike, pays (f × maximum − K)⁺ or (K − f × minimum)⁺. Without, (S − f × minimum)⁺ or (f × maximum − S)⁺.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Lookback {
    /// Call or put.
    pub option: OptionKind,
    /// The fixed strike. Leave it out for a floating one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: Option<f64>,
    /// Years from today to payment.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
    /// f, which multiplies the extreme price.
    #[serde(default = "super::one")]
    #[schema(minimum = 1e-6, maximum = 1e6, default = 1)]
    pub extremum_factor: f64,
    /// The extreme price seen so far; the spot if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub running_extremum: Option<f64>,
    /// n observations, at T/n, 2T/n, … T. With neither this nor `observation_times`, observation is continuous.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, maximum = 100_000)]
    pub observation_count: Option<u32>,
    /// Increasing years from today, after today and up to the maturity.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(max_items = 100_000)]
    pub observation_times: Option<Vec<f64>>,
}

impl Lookback {
    /// +1 if the extreme is the maximum.
    pub(crate) fn side(&self) -> f64 {
        if self.strike.is_some() { self.option.sign() } else { -self.option.sign() }
    }

    /// Whether today's price is an observation.
    fn looks_today(&self) -> bool {
        self.observation_times.is_none() && (self.observation_count.is_none() || self.maturity == 0.0)
    }

    pub(super) fn payoff<R: Real>(&self, terms: &Terms) -> Box<dyn Payoff<R>> {
        let signed = |price| self.side() * terms.space.level(price);
        let running = signed(self.running_extremum.unwrap_or(terms.spot));
        Box::new(ExtremePayoff {
            vanilla: Vanilla::new(self.option, self.strike.unwrap_or(0.0)),
            floating: self.strike.is_none(),
            factor: R::of(self.extremum_factor),
            side: R::of(self.side()),
            space: terms.space,
            smoothing: terms.smoothing,
            peak_today: R::of(if self.looks_today() { running.max(signed(terms.spot)) } else { running }),
            latest: Row::default(),
            peak: Row::default(),
        })
    }
}

impl Contract for Lookback {
    fn profile(&self, _: &dyn Process) -> Profile {
        let watch = Watch::new(self.maturity, self.observation_count, &self.observation_times);
        let horizon = match &watch {
            Watch::Dates(dates) if self.strike.is_some() => dates.last().copied().unwrap_or(0.0),
            _ => self.maturity,
        };
        let unbounded = self.option == OptionKind::Call || self.strike.is_none();
        Profile {
            exposure: self.extremum_factor.max(f64::from(self.strike.is_none())),
            has_parity: self.option == OptionKind::Call && self.strike.is_none(),
            kink: self.running_extremum,
            ..Profile::vanilla(Timeline { horizon, watch }, Reading::Extreme, unbounded)
        }
    }

    fn check(&self, process: &dyn Process) -> Result<(), Invalid> {
        let spot = process.input(Input::Spot);
        if self.looks_today() && self.running_extremum.is_some_and(|running| self.side() * (running - spot) < 0.0) {
            let (extreme, wrong) = if self.side() > 0.0 { ("maximum", "below") } else { ("minimum", "above") };
            return Err(Invalid::at(
                "/running_extremum",
                format!("is this option's {extreme} so far, and cannot be {wrong} the spot"),
            ));
        }
        Watch::check(self.maturity, self.observation_count, &self.observation_times)
    }
}

struct ExtremePayoff<R: Real> {
    vanilla: Vanilla<R>,
    floating: bool,
    factor: R,
    side: R,
    space: Space,
    smoothing: bool,
    peak_today: R,
    latest: Row<R>,
    /// The largest value of `side` times the level.
    peak: Row<R>,
}

impl<R: Real> Payoff<R> for ExtremePayoff<R> {
    fn start(&mut self, position: &Position<R>) {
        vectorised! {
            self.latest = position.level;
            self.peak = Row::splat(self.peak_today);
        }
    }

    fn observe(&mut self, position: &Position<R>, stride: &Stride<R>) {
        let (Position { level, volatility, .. }, side, peak) = (position, self.side, &mut self.peak);
        vectorised! {
            if let Some(spacing) = stride.step.spacing.filter(|_| self.smoothing) {
                let shift = R::of(-CONTINUITY_CORRECTION * spacing.sqrt());
                stride.bridge(&self.latest, level, volatility, #[inline(always)] |piece, start, end| {
                    // A bridge from a to b peaks at (a + b + √((b − a)² + 2σ²h E))/2, with E a unit exponential.
                    let (twice_length, exponential) = (R::of(2.0 * stride.pieces[piece].length), &stride.exponentials[piece]);
                    *peak = lanes!(i => {
                        let (rise, spread) = (end[i] - start[i], volatility[i] * volatility[i] * twice_length);
                        let highest = R::HALF * (start[i] + end[i]).fma(side, rise.fma(rise, spread * exponential[i]).root());
                        peak[i].at_least(volatility[i].magnitude().fma(shift, highest))
                    });
                });
            } else if stride.step.observed {
                *peak = lanes!(i => peak[i].at_least(side * level[i]));
            }
            self.latest = *level;
        }
    }

    fn settle(&mut self, position: &Position<R>, _: &Row<R>, out: &mut [Row<R>]) {
        let Self { vanilla, factor, side, .. } = *self;
        vectorised! {
            let price = self.space.prices(&position.level);
            let extreme = self.space.prices(&lanes!(i => side * self.peak[i]));
            out[0] = if self.floating {
                lanes!(i => vanilla.pays(extreme[i].fma(-factor, price[i])))
            } else {
                lanes!(i => vanilla.pays(factor * extreme[i]))
            };
            if let Some(control) = out.get_mut(1) {
                *control = price;
            }
        }
    }
}
