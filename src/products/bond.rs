//! The zero-coupon bond.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::contract::{Contract, Payoff, Profile, Terms, Timeline, Underlyings};
use crate::market::time::Maturity;
use crate::models::motion::Space;
use crate::models::numeraire::Numeraire;
use crate::models::paths::{Paths, Series};
use crate::models::process::Process;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;
use crate::observers::looks::Watch;
use crate::observers::{Observation, Observers, Statistic};

/// Pays 1 at maturity.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ZeroCouponBond {
    /// When it pays.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
}

impl ZeroCouponBond {
    pub(super) fn payoff<R: Real>(&self, terms: &Terms) -> Box<dyn Payoff<R>> {
        Box::new(DiscountPayoff { years: R::of(terms.profile.timeline.horizon) })
    }
}

impl Contract for ZeroCouponBond {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::Any
    }

    /// Where a curve discounts, and no short rate, there is nothing to simulate.
    fn profile(&self, process: &Process) -> Profile {
        let horizon = if process.numeraire != Numeraire::Curve { self.maturity } else { 0.0 };
        let rates =
            Observation::new(Series::Price(0), Statistic::Average(Space::Price), Watch::Between([0.0, horizon]));
        let timeline = Timeline::observing(horizon, vec![rates], vec![self.maturity]);
        // The price moves with the integral of the rate, and never by more than 1.
        let exposure = (0.5 * horizon).min(0.5 / process.assets[0].average_forward(horizon));
        Profile { holdings: vec![exposure], ..Profile::vanilla(timeline, false) }
    }

    fn control_means(&self, process: &Process, _: &Profile) -> Vec<f64> {
        vec![process.assets[0].average_forward(self.maturity)]
    }
}

/// exp(−∫r dt), with the average rate as its control.
struct DiscountPayoff<R> {
    years: R,
}

impl<R: Real> Payoff<R> for DiscountPayoff<R> {
    fn settle(&mut self, _: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]) {
        let average = &observers.rows(0)[0];
        vectorised! {
            // A coarse Gaussian bridge can take the average below zero, where the rate never goes.
            out[0] = lanes!(i => (-self.years * average[i].positive_part()).exponential());
            out[1..].fill(*average);
        }
    }
}
