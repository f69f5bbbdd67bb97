//! The zero-coupon bond.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::averager::Averager;
use super::contract::{Contract, Payoff, Profile, Reading, Terms, Timeline, Watch};
use crate::models::Model;
use crate::models::motion::{Position, Space, Stride};
use crate::models::process::Process;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// Pays 1 at maturity.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ZeroCouponBond {
    /// Years from today to payment.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
}

impl ZeroCouponBond {
    pub(super) fn payoff<R: Real>(&self, terms: &Terms) -> Box<dyn Payoff<R>> {
        let rates = Averager::new(Space::Price, terms);
        Box::new(DiscountPayoff { years: R::of(terms.timeline.horizon), rates })
    }
}

impl Contract for ZeroCouponBond {
    fn profile(&self, process: &dyn Process) -> Profile {
        let timeline = Timeline { horizon: self.maturity, watch: Watch::Always };
        // The price moves with the integral of the rate, and never by more than 1.
        let exposure = (0.5 * self.maturity).min(0.5 / process.forwards()[0].average(self.maturity));
        Profile { exposure, ..Profile::vanilla(timeline, Reading::Average { geometric: false }, false) }
    }

    fn control_means(&self, _: &Model, process: &dyn Process, _: &Timeline) -> Vec<f64> {
        vec![process.forwards()[0].average(self.maturity)]
    }
}

/// exp(−∫r dt), with the average rate as its control.
struct DiscountPayoff<R: Real> {
    years: R,
    rates: Averager<R>,
}

impl<R: Real> Payoff<R> for DiscountPayoff<R> {
    fn start(&mut self, _: &Position<R>) {
        vectorised!(self.rates.start());
    }

    fn observe(&mut self, position: &Position<R>, stride: &Stride<R>) {
        vectorised!(self.rates.observe(position, stride));
    }

    fn settle(&mut self, _: &Position<R>, normal: &Row<R>, out: &mut [Row<R>]) {
        vectorised! {
            let average = self.rates.average(normal);
            // A coarse Gaussian bridge can take the average below zero, where the rate never goes.
            out[0] = lanes!(i => (-self.years * average[i].positive_part()).exponential());
            out[1..].fill(average);
        }
    }
}
