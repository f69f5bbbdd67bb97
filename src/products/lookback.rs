//! Options on the highest or lowest price.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{Contract, Fixings, Kink, Payoff, Profile, Terms, Timeline, Underlyings, Vanilla};
use super::monitoring::{Monitoring, history_not_counted};
use crate::invalid::{Invalid, Warning};
use crate::market::schedule::Schedule;
use crate::market::time::{Maturity, Time};
use crate::models::paths::{Paths, Series};
use crate::models::process::Process;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;
use crate::observers::{Observation, Observers, Statistic};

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
    /// When it pays.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
    /// f, which multiplies the extreme price.
    #[serde(default = "super::one")]
    #[schema(minimum = 1e-6, maximum = 1e6, default = 1)]
    pub extremum_factor: f64,
    /// The extreme price seen so far; if left out, that of the past observations, or with none the spot.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub running_extremum: Option<f64>,
    /// When continuous observation starts; today if left out. What has passed is read from the asset's `history`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Time>)]
    pub start: Option<f64>,
    /// n observations, at T/n, 2T/n, … T. With neither this nor `observation_times`, observation is continuous.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, maximum = 100_000)]
    pub observation_count: Option<u32>,
    /// The observations, up to the maturity. Those up to and including today are read from the asset's `history`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Schedule>)]
    pub observation_times: Option<Vec<f64>>,
    /// The name of the asset, which a market of several needs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asset: Option<String>,
}

impl Lookback {
    fn monitoring(&self) -> Monitoring<'_> {
        Monitoring::new(self.maturity, self.observation_count, &self.observation_times).starting(self.start)
    }

    fn starts_later(&self) -> bool {
        self.monitoring().is_continuous() && !self.monitoring().watches_spot()
    }

    /// +1 if the extreme is the maximum.
    fn side(&self) -> f64 {
        if self.strike.is_some() { self.option.sign() } else { -self.option.sign() }
    }

    pub(super) fn payoff<R: Real>(&self, _: &Terms) -> Box<dyn Payoff<R>> {
        Box::new(ExtremePayoff {
            vanilla: Vanilla::new(self.option, self.strike.unwrap_or(0.0)),
            floating: self.strike.is_none(),
            factor: R::of(self.extremum_factor),
        })
    }
}

impl Contract for Lookback {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::One(&self.asset)
    }

    fn profile(&self, process: &Process) -> Profile {
        let (asset, side, watch) = (&process.assets[0], self.side(), self.monitoring().watch());
        let further = |a: f64, b: f64| if side * (a - b) > 0.0 { a } else { b };
        let fixings: Vec<_> =
            self.monitoring().seen(&asset.history).into_iter().map(|time| asset.history.fixing(time)).collect();
        let known = fixings.iter().flatten().copied().chain(self.running_extremum).reduce(further);
        let is_sharp = self.monitoring().watches_spot() || fixings.contains(&None);
        let so_far = match known {
            // Any price that a later watch sees is further than these.
            _ if self.starts_later() && side > 0.0 => 0.0,
            _ if self.starts_later() => f64::MAX,
            Some(known) if is_sharp => further(known, asset.spot),
            known => known.unwrap_or(asset.spot),
        };
        // A spot that stands for the extreme so far has a fair chance to stay it between dates, so a strike is a kink in it.
        let on_dates = self.strike.filter(|_| !watch.is_continuous()).map(|strike| strike / self.extremum_factor);
        let kink =
            known.map(|price| (price, is_sharp)).or(on_dates.filter(|&price| price > 0.0).map(|price| (price, true)));
        let last_look = watch.times().last().copied().unwrap_or(0.0);
        let timeline = Timeline {
            horizon: if self.strike.is_some() { last_look } else { self.maturity },
            events: vec![],
            observations: vec![Observation::new(Series::Price(0), Statistic::Extreme { side, so_far }, watch)],
            payments: vec![self.maturity],
        };
        Profile {
            holdings: vec![self.extremum_factor.max(f64::from(self.strike.is_none()))],
            has_parity: self.option == OptionKind::Call
                && self.strike.is_none()
                && !process.pays_cash_by(self.maturity),
            kinks: Vec::from_iter(kink.map(|(price, is_sharp)| Kink { price, above_on_tie: side < 0.0, is_sharp })),
            ..Profile::vanilla(timeline, self.option == OptionKind::Call || self.strike.is_none())
        }
    }

    fn check(&self, process: &Process) -> Result<Fixings, Invalid> {
        if self.starts_later() && self.running_extremum.is_some() {
            return Err(Invalid::at(
                "/running_extremum",
                "cannot be given before the start, as no price has been seen",
            ));
        }
        let is_behind = |running: f64| self.side() * (running - process.assets[0].spot) < 0.0;
        if self.monitoring().is_continuous() && self.running_extremum.is_some_and(is_behind) {
            let (extreme, wrong) = if self.side() > 0.0 { ("maximum", "below") } else { ("minimum", "above") };
            return Err(Invalid::at(
                "/running_extremum",
                format!("is this option's {extreme} so far, and cannot be {wrong} the spot"),
            ));
        }
        self.monitoring().check()?;
        // A running extremum tells all that a continuous watch has seen, so it needs no history.
        let is_told = self.monitoring().is_continuous() && self.running_extremum.is_some();
        Ok(if is_told { vec![] } else { self.monitoring().fixings(&process.assets[0].history) })
    }

    fn doubts(&self, process: &Process, _: &Profile) -> Vec<Warning> {
        let (asset, side) = (&process.assets[0], self.side());
        let used = self.running_extremum.unwrap_or(asset.spot);
        let beyond =
            self.monitoring().overlooked(&asset.history).into_iter().filter(|price| side * (price - used) > 0.0);
        let finding =
            format!("is {} so far, {used}", if side > 0.0 { "above the maximum" } else { "below the minimum" });
        let furthest = beyond.max_by(|a, b| (side * a).total_cmp(&(side * b)));
        Vec::from_iter(furthest.map(|price| history_not_counted(price, &finding)))
    }
}

#[derive(Clone, Copy)]
struct ExtremePayoff<R> {
    vanilla: Vanilla<R>,
    floating: bool,
    factor: R,
}

impl<R: Real> Payoff<R> for ExtremePayoff<R> {
    fn settle(&mut self, paths: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]) {
        let (Self { vanilla, factor, .. }, extreme) = (*self, &observers.rows(0)[0]);
        vectorised! {
            let price = paths.price(Series::Price(0));
            out[0] = if self.floating {
                lanes!(i => vanilla.pays(extreme[i].fma(-factor, price[i])))
            } else {
                lanes!(i => vanilla.pays(factor * extreme[i]))
            };
            if let Some(control) = out.get_mut(1) {
                *control = if paths.has_dividends(0) { paths.price(Series::WithoutDividends(0)) } else { price };
            }
        }
    }
}
