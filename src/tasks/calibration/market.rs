//! What can be said of a quote without knowing the parameters: forwards, implied volatilities and price bounds.

use std::sync::Arc;

use super::parameters::with_rate;
use crate::analytic::{forward, has_formula, intrinsic};
use crate::contracts::{Average, European, OptionKind, Product};
use crate::models::Model;
use crate::models::diffusion::Diffusion;
use crate::models::process::Process;
use crate::numerics::black::implied_deviation;

/// The part of a model that is never fitted.
#[derive(Clone, Debug)]
pub struct Market {
    pub spot: f64,
    /// Of the model's one asset.
    process: Arc<Process>,
    /// Whether the asset grows at the rate less the yield. One that reverts to a mean has a forward of its own.
    pub is_traded: bool,
}

impl Market {
    /// Of a model that can be calibrated.
    pub fn of(model: &Model) -> Self {
        let mut process = model.parameters().process(&[0]);
        let is_traded = !matches!(process.assets[0].diffusion, Diffusion::Reverting(_) | Diffusion::SquareRoot(_));
        if !is_traded {
            (process.assets[0].growth, process.assets[0].inflow) = (process.rate.clone(), 0.0);
        }
        Self { spot: process.assets[0].spot, process: process.into(), is_traded }
    }

    /// The same under a quote's own rate, if it has one.
    pub fn with_rate(&self, model: &Model, rate: Option<f64>) -> Self {
        rate.map_or_else(|| self.clone(), |_| Self::of(&with_rate(model, rate)))
    }

    /// The option in a product, if the model has a formula for it.
    pub fn with_formula<'a>(&self, product: &'a Product) -> Option<&'a European> {
        let Product::European(option) = product else { return None };
        has_formula(&self.process.assets[0], option.maturity).then_some(option)
    }

    pub fn forward(&self, maturity: f64) -> f64 {
        forward(&self.process.assets[0], maturity)
    }

    pub fn discount(&self, maturity: f64) -> f64 {
        self.process.discount(maturity)
    }

    /// The Black-Scholes volatility of a price. So that a fit can find its way back from a price that has none,
    /// it goes on below zero for one under the intrinsic value, and is a deviation of 20 for one that is too high.
    pub fn implied_volatility(&self, option: &European, price: f64) -> f64 {
        let European { option, strike, maturity, .. } = *option;
        let forward = self.forward(maturity);
        let time_value = price / self.discount(maturity) - intrinsic(option, forward, strike);
        if time_value < 1e-290 * forward {
            return time_value / (0.4 * forward * maturity.sqrt());
        }
        implied_deviation(forward, strike, time_value).min(20.0) / maturity.sqrt()
    }

    /// Prices that no choice of parameters can go below or above.
    pub fn price_bounds(&self, product: &Product) -> [f64; 2] {
        let maturity = product.maturity();
        // The range of the expected underlying, if the expectation is known.
        let known = |low: f64, high: f64| if self.is_traded { [low, high] } else { [0.0, f64::INFINITY] };
        let forward = self.forward(maturity);
        let at_maturity = known(forward, forward);
        // By Jensen's inequality an option is worth its payoff on the mean, at least.
        let option = |option: OptionKind, strike: f64, [low, high]: [f64; 2]| match option {
            OptionKind::Call => [intrinsic(option, low, strike), high],
            OptionKind::Put => [intrinsic(option, high, strike), strike],
        };
        // The most that a sum can be worth at maturity if it may be paid before.
        let carried = |sum: f64| sum / self.discount(maturity).min(1.0);
        let bounds = match product {
            Product::European(european) => option(european.option, european.strike, at_maturity),
            Product::Digital(digital) => [0.0, digital.payout],
            Product::Asian(asian) => {
                let prices =
                    || asian.past_fixings.iter().copied().chain(asian.running_average).chain([self.spot, forward]);
                let low = if asian.average == Average::Arithmetic { prices().fold(forward, f64::min) } else { 0.0 };
                // On curves or with cash dividends, a forward on the way can lie outside those of the two ends.
                let is_monotone = self.process.assets[0].growth.is_flat() && !self.process.pays_cash_by(maturity);
                let range =
                    if is_monotone { known(low, prices().fold(forward, f64::max)) } else { [0.0, f64::INFINITY] };
                option(asian.option, asian.strike, range)
            }
            Product::Barrier(barrier) => {
                [0.0, option(barrier.option, barrier.strike, at_maturity)[1] + carried(barrier.rebate)]
            }
            Product::DoubleBarrier(barrier) => {
                [0.0, option(barrier.option, barrier.strike, at_maturity)[1] + carried(barrier.rebate)]
            }
            Product::Touch(touch) => [0.0, carried(touch.payout)],
            Product::Lookback(lookback) => match (lookback.option, lookback.strike) {
                (OptionKind::Call, None) => [0.0, at_maturity[1]],
                (OptionKind::Put, Some(strike)) => [0.0, strike],
                _ => [0.0, f64::INFINITY],
            },
            Product::Compound(compound) => {
                let inner = &compound.underlying;
                let (forward, carry) =
                    (self.forward(inner.maturity), self.discount(inner.maturity) / self.discount(maturity));
                let worth = option(inner.option, inner.strike, known(forward, forward)).map(|bound| bound * carry);
                option(compound.option, compound.strike, worth)
            }
            Product::American(american) => {
                let at_once = f64::from(american.exercise_times.is_none())
                    * intrinsic(american.option, self.spot, american.strike);
                [
                    option(american.option, american.strike, at_maturity)[0].max(at_once / self.discount(maturity)),
                    f64::INFINITY,
                ]
            }
            Product::Script(_) => [f64::NEG_INFINITY, f64::INFINITY],
            _ => [0.0, f64::INFINITY],
        };
        bounds.map(|bound| bound * self.discount(maturity))
    }
}
