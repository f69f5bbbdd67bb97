//! Options on the highest or lowest price.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{Contract, dated};
use super::lowered::{Kink, Lowered};
use super::monitoring::{Monitoring, history_not_counted};
use super::today::{Known, Today};
use super::underlyings::Underlyings;
use crate::graph::input::Statistic;
use crate::graph::operations::Binary;
use crate::invalid::{Invalid, Warning};
use crate::market::schedule::Schedule;
use crate::market::time::{Maturity, Time};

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

    /// The extreme so far, if the watch has begun, and any kink that the value has in the spot.
    fn so_far(&self, asset: &Known) -> (Option<f64>, Option<Kink>) {
        let (side, monitoring) = (self.side(), self.monitoring());
        let further = |a: f64, b: f64| if side * (a - b) > 0.0 { a } else { b };
        let fixings = Vec::from_iter(monitoring.seen(asset.history).into_iter().map(|time| asset.history.fixing(time)));
        let known = fixings.iter().flatten().copied().chain(self.running_extremum).reduce(further);
        let is_sharp = monitoring.watches_spot() || fixings.contains(&None);
        let so_far = match known {
            Some(known) if is_sharp => further(known, asset.spot),
            known => known.unwrap_or(asset.spot),
        };
        // A spot that stands for the extreme so far has a fair chance to stay it between dates, so a strike is a kink in it.
        let on_dates = self.strike.filter(|&strike| strike > 0.0 && !monitoring.watch().is_continuous());
        let kink =
            known.map(|price| (price, is_sharp)).or(on_dates.map(|strike| (strike / self.extremum_factor, true)));
        let kink = kink.map(|(price, is_sharp)| Kink { price, above_on_tie: side < 0.0, is_sharp });
        ((!self.starts_later()).then_some(so_far), kink)
    }

    /// The same with a running extremum, if it is on dates and today's spot stands for that.
    pub(super) fn pinned(&self, asset: &Known) -> Self {
        let is_unseen = !self.monitoring().is_continuous() && self.monitoring().past().is_empty();
        Self { running_extremum: self.running_extremum.or(is_unseen.then_some(asset.spot)), ..self.clone() }
    }

    /// Lets the running extremum of a continuous watch see a price.
    pub(super) fn see(&mut self, price: f64) {
        let (side, is_continuous) = (self.side(), self.monitoring().is_continuous());
        self.running_extremum
            .iter_mut()
            .filter(|_| is_continuous)
            .for_each(|own| *own = side * (side * *own).max(side * price));
    }

    /// Warns of a past price that would be the extreme, were the history counted.
    fn doubt(&self, asset: &Known) -> Option<Warning> {
        let (side, used) = (self.side(), self.running_extremum.unwrap_or(asset.spot));
        let beyond =
            self.monitoring().overlooked(asset.history).into_iter().filter(|price| side * (price - used) > 0.0);
        let furthest = beyond.max_by(|a, b| (side * a).total_cmp(&(side * b)))?;
        let extreme = if side > 0.0 { "above the maximum" } else { "below the minimum" };
        Some(history_not_counted(furthest, &format!("is {extreme} so far, {used}")))
    }
}

dated!(Lookback, observation_times, start);

impl Contract for Lookback {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::One(&self.asset)
    }

    fn check(&self, today: &Today) -> Result<(), Invalid> {
        if self.starts_later() && self.running_extremum.is_some() {
            return Err(Invalid::at(
                "/running_extremum",
                "cannot be given before the start, as no price has been seen",
            ));
        }
        let is_behind = |running: f64| self.side() * (running - today.assets[0].spot) < 0.0;
        if self.monitoring().is_continuous() && self.running_extremum.is_some_and(is_behind) {
            let (extreme, wrong) = if self.side() > 0.0 { ("maximum", "below") } else { ("minimum", "above") };
            return Err(Invalid::at(
                "/running_extremum",
                format!("is this option's {extreme} so far, and cannot be {wrong} the spot"),
            ));
        }
        self.monitoring().check()
    }

    fn lower(&self, out: &mut Lowered) -> Result<(), Invalid> {
        let (asset, watch, sign) = (out.today.assets[0], self.monitoring().watch(), self.option.sign());
        let (so_far, kink) = self.so_far(&asset);
        // A running extremum tells all that a continuous watch has seen, so it needs no history.
        if !self.monitoring().is_continuous() || self.running_extremum.is_none() {
            out.fixings = self.monitoring().fixings(asset.history);
        }
        out.fixings.extend((so_far == Some(asset.spot)).then_some((0, 0.0)));
        out.kinks.extend(kink);
        out.warnings.extend(self.doubt(&asset));
        let read_at = if self.strike.is_some() { watch.end() } else { self.maturity };
        let to_come = out.statistic(Statistic::Extreme(self.side()), &watch, read_at);
        let further = if self.side() > 0.0 { Binary::Max } else { Binary::Min };
        let extreme =
            so_far.map(|price| out.graph.constant(price)).map(|so_far| out.graph.fold(further, to_come, so_far));
        let extreme = extreme.or(to_come).expect("a watch that has not begun has looks to come");
        let extreme = out.graph.with_constant(Binary::Multiply, extreme, self.extremum_factor);
        let amount = match self.strike {
            Some(strike) => out.graph.vanilla(sign, extreme, strike),
            None => {
                let price = out.price_at(self.maturity);
                out.graph.option(sign, price, extreme)
            }
        };
        out.pay(self.maturity, amount);
        Ok(())
    }
}
