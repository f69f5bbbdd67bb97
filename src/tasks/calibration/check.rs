//! What a calibration request must satisfy before it is queued.

use super::market::Market;
use super::parameters::{Space, is_pure_jump, with_rate};
use super::{CalibrationRequest, Quote, simulations};
use crate::contracts::Product;
use crate::contracts::contract::Contract;
use crate::invalid::Invalid;
use crate::market::date::Date;
use crate::models::{Asset, Model, Volatility, VolatilityModel};
use crate::stop::heed;
use crate::tasks::footprint::Footprint;

/// Never fitted, so naming one in `fixed` asks for what happens anyway.
const ALWAYS_FIXED: [&str; 3] = ["spot", "rate", "dividend_yield"];

impl CalibrationRequest {
    pub(super) fn market(&self) -> Result<Market, Invalid> {
        self.model.parameters().check().map_err(|faults| faults.under("/model"))?;
        if let Model::Market(market) = &self.model {
            check_assets(&market.assets).map_err(|faults| faults.under("/model"))?;
        }
        if Space::new(&self.model, &[]).parameters.is_empty() {
            let detail = "cannot be calibrated; give a model of one price, such as black_scholes, heston or market";
            return Err(Invalid::at("/model/type", detail));
        }
        Ok(Market::of(&self.model))
    }

    pub(crate) fn check(&self) -> Result<Footprint, Invalid> {
        let (market, mut invalid) = (self.market()?, Invalid::default());
        let names: Vec<_> = Space::new(&self.model, &[]).parameters.iter().map(|parameter| parameter.name).collect();
        for (at, name) in self.fixed.iter().enumerate() {
            let is_zero_volatility = name == "volatility" && is_pure_jump(&self.model);
            if !is_zero_volatility && !names.iter().chain(&ALWAYS_FIXED).any(|known| known == name) {
                invalid.add(
                    format!("/fixed/{at}"),
                    format!("must be one of this model's parameters: {}", names.join(", ")),
                );
            }
        }
        // Each simulated quote keeps its rough plan, which is about half of what its run takes.
        let mut held = 0;
        for (at, quote) in self.quotes.iter().enumerate() {
            heed();
            let checked = quote.check(&self.model, market.with_rate(&self.model, quote.rate), self.valuation_date);
            invalid.nest(&format!("/quotes/{at}"), checked.map(|own| held += own.run / 2));
        }
        let simulated = self.quotes.iter().filter(|quote| market.with_formula(&quote.product).is_none());
        if simulated.count() > simulations::MAX_QUOTES {
            invalid.add("/quotes", format!("may hold at most {} that have to be simulated", simulations::MAX_QUOTES));
        }
        if self.quotes.iter().all(|quote| quote.weight == Some(0.0)) {
            invalid.add("/quotes", "at least one quote must have a weight above 0");
        }
        invalid.into_result().map(|()| Footprint { held, ..Footprint::default() })
    }
}

fn check_assets(assets: &[Asset]) -> Result<(), Invalid> {
    match assets {
        [Asset { quanto: Some(_), .. }] => Err(Invalid::at(
            "/assets/0/quanto",
            "does not apply: calibrate in the asset's own currency, and add it to the result",
        )),
        [Asset { volatility: Volatility::Flat(_) | Volatility::Model(VolatilityModel::Heston(_)), .. }] => Ok(()),
        [_] => Err(Invalid::at(
            "/assets/0/volatility",
            "must be a number or heston; a surface is fitted by a price request",
        )),
        _ => Err(Invalid::at("/assets", "must have one asset: calibrate each by itself")),
    }
}

impl Quote {
    fn check(&self, model: &Model, market: Market, today: Option<Date>) -> Result<Footprint, Invalid> {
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
        let footprint = match market.with_formula(&self.product) {
            Some(option) => {
                option.underlyings().places(&model.parameters().names()).map_err(|faults| faults.under("/product"))?;
                Footprint::default()
            }
            None => simulations::check(with_rate(model, self.rate), &self.product, today)?,
        };
        match (self.price, self.implied_volatility, &self.product) {
            (Some(price), None, _) => check_price(price, market.price_bounds(&self.product)),
            (None, Some(_), Product::European(option)) if option.strike > 0.0 => Ok(()),
            (None, Some(_), _) => Err(Invalid::at(
                "/implied_volatility",
                "applies only to a European option with a strike above 0; give this quote's price",
            )),
            _ => Err(Invalid::at("", "needs exactly one of price and implied_volatility")),
        }?;
        Ok(footprint)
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
