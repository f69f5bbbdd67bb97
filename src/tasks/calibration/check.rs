//! What a calibration request must satisfy before it is queued.

use super::market::Market;
use super::parameters::{Space, with_rate};
use super::{CalibrationRequest, Quote, formulas, simulations};
use crate::invalid::Invalid;
use crate::models::Model;
use crate::products::Product;
use crate::products::contract::Contract;

/// Never fitted, so naming one in `fixed` asks for what happens anyway.
const ALWAYS_FIXED: [&str; 3] = ["spot", "rate", "dividend_yield"];

impl CalibrationRequest {
    pub(super) fn market(&self) -> Result<Market, Invalid> {
        let refusal =
            || Invalid::at("/model/type", "only black_scholes, heston, merton, igbm and cir can be calibrated");
        Market::of(&self.model).ok_or_else(refusal)
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        let (market, mut invalid) = (self.market()?, Invalid::default());
        let names: Vec<_> = Space::new(&self.model, &[]).parameters.iter().map(|parameter| parameter.name).collect();
        for (at, name) in self.fixed.iter().enumerate() {
            if !names.iter().chain(&ALWAYS_FIXED).any(|known| known == name) {
                invalid.add(
                    format!("/fixed/{at}"),
                    format!("must be one of this model's parameters: {}", names.join(", ")),
                );
            }
        }
        for (at, quote) in self.quotes.iter().enumerate() {
            invalid.nest(&format!("/quotes/{at}"), quote.check(&self.model, market.with_rate(quote.rate)));
        }
        let simulated =
            self.quotes.iter().filter(|quote| formulas::with_formula(&self.model, &quote.product).is_none());
        if simulated.count() > simulations::MAX_QUOTES {
            invalid.add("/quotes", format!("may hold at most {} that have to be simulated", simulations::MAX_QUOTES));
        }
        if self.quotes.iter().all(|quote| quote.weight == Some(0.0)) {
            invalid.add("/quotes", "at least one quote must have a weight above 0");
        }
        invalid.into_result()
    }
}

impl Quote {
    fn check(&self, model: &Model, market: Market) -> Result<(), Invalid> {
        let maturity = self.product.maturity();
        if maturity == 0.0 {
            return Err(Invalid::at(
                "/product/maturity",
                "must be above 0: an expired contract says nothing of a model",
            ));
        }
        if !(market.forward(maturity) * market.discount(maturity)).is_normal() || !market.discount(maturity).is_normal()
        {
            return Err(Invalid::at(
                "/product/maturity",
                "the forward or the discount factor overflows; 0.05 means 5%",
            ));
        }
        match formulas::with_formula(model, &self.product) {
            Some(option) => drop(option.underlyings().places(&[None]).map_err(|faults| faults.under("/product"))?),
            None => simulations::check(with_rate(model, self.rate), &self.product)?,
        }
        match (self.price, self.implied_volatility, &self.product) {
            (Some(price), None, _) => check_price(price, market.price_bounds(&self.product)),
            (None, Some(_), Product::European(option)) if option.strike > 0.0 => Ok(()),
            (None, Some(_), _) => Err(Invalid::at(
                "/implied_volatility",
                "applies only to a European option with a strike above 0; give this quote's price",
            )),
            _ => Err(Invalid::at("", "needs exactly one of price and implied_volatility")),
        }
    }
}

fn check_price(price: f64, [lowest, highest]: [f64; 2]) -> Result<(), Invalid> {
    const ROUNDING: f64 = 1e-12;
    if price < lowest * (1.0 - ROUNDING) {
        Err(Invalid::at("/price", format!("is below {lowest:.6}, the least that is free of arbitrage")))
    } else if price > highest * (1.0 + ROUNDING) {
        Err(Invalid::at("/price", format!("is above {highest:.6}, the most that is free of arbitrage")))
    } else {
        Ok(())
    }
}
