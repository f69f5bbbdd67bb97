//! Options on a weighted sum of assets.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{Contract, Payoff, Profile, Reading, Terms, Timeline, Vanilla, Watch};
use crate::invalid::Invalid;
use crate::models::Model;
use crate::models::motion::Position;
use crate::models::process::Process;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// A European option on Σ wᵢ Sᵢ.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Basket {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, which may be negative for a spread.
    #[schema(minimum = -1e12, maximum = 1e12)]
    pub strike: f64,
    /// Years from today to payment.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
    /// Units held of each asset, of either sign.
    #[schema(min_items = 1, max_items = 250)]
    pub weights: Vec<f64>,
}

impl Basket {
    pub(super) fn payoff<R: Real>(&self, terms: &Terms) -> Box<dyn Payoff<R>> {
        let weights = self.weights.iter().map(|&weight| R::of(weight)).collect();
        Box::new(BasketPayoff { vanilla: Vanilla::new(self.option, self.strike), weights, controls: terms.controls })
    }
}

impl Contract for Basket {
    fn profile(&self, _: &dyn Process) -> Profile {
        let pays_on_rise = |weight: &f64| self.option.sign() * weight > 0.0;
        let timeline = Timeline { horizon: self.maturity, watch: Watch::AtEnd };
        let vanilla = Profile::vanilla(timeline, Reading::Final, self.weights.iter().any(pays_on_rise));
        Profile { has_parity: self.weights.iter().all(|&weight| weight >= 0.0), ..vanilla }
    }

    fn control_means(&self, _: &Model, process: &dyn Process, _: &Timeline) -> Vec<f64> {
        vec![
            process
                .forwards()
                .iter()
                .zip(&self.weights)
                .map(|(forward, weight)| weight * forward.at(self.maturity))
                .sum(),
        ]
    }

    fn check(&self, process: &dyn Process) -> Result<(), Invalid> {
        let assets = process.forwards().len();
        if self.weights.len() != assets {
            return Err(Invalid::at("/weights", format!("must have {assets} entries, one for each spot")));
        }
        match self.weights.iter().position(|weight| weight.abs() > 1e12) {
            Some(at) => Err(Invalid::at(format!("/weights/{at}"), "must be between -1e12 and 1e12")),
            None => Ok(()),
        }
    }
}

/// The position's level is the basket's value, which is also the control.
struct BasketPayoff<R: Real> {
    vanilla: Vanilla<R>,
    weights: Vec<R>,
    controls: usize,
}

impl<R: Real> Payoff<R> for BasketPayoff<R> {
    fn settle(&mut self, position: &Position<R>, _: &Row<R>, out: &mut [Row<R>]) {
        let (vanilla, value) = (self.vanilla, &position.level);
        vectorised! {
            out[0] = lanes!(i => vanilla.pays(value[i]));
            let (controls, deltas) = out[1..].split_at_mut(self.controls);
            controls.fill(*value);
            for ((delta, growth), &weight) in deltas.iter_mut().zip(&position.growths).zip(&self.weights) {
                *delta = lanes!(i => vanilla.sign * vanilla.pays(value[i]).indicator() * weight * growth[i]);
            }
        }
    }
}
