//! A quote, ready to be compared with a model's price.

use super::market::Market;
use super::{FittedQuote, Quote};
use crate::analytic::intrinsic;
use crate::contracts::{European, OptionKind, Product};

/// A model's price of a target's product.
#[derive(Clone, Copy, Debug, Default)]
pub struct Priced {
    pub price: f64,
    /// The Monte Carlo error, if it was simulated.
    pub rmse: Option<f64>,
}

pub struct Target<'a> {
    pub quote: &'a Quote,
    /// What is priced. An option in the money is swapped for its twin, whose price keeps all its digits.
    pub product: Product,
    /// The quoted product's price less that of `product`.
    parity: f64,
    market: Market,
}

impl<'a> Target<'a> {
    pub fn new(quote: &'a Quote, market: Market) -> Self {
        let (mut product, mut parity) = (quote.product.clone(), 0.0);
        if let Product::European(European { option, strike, maturity, .. }) = &mut product
            && market.is_traded
        {
            let forward = market.forward(*maturity);
            parity = market.discount(*maturity) * intrinsic(*option, forward, *strike);
            *option = if *strike < forward { OptionKind::Put } else { OptionKind::Call };
        }
        Self { quote, product, parity, market }
    }

    /// The option, if the model has a formula for it.
    pub fn with_formula(&self) -> Option<&European> {
        self.market.with_formula(&self.product)
    }

    pub fn weight(&self) -> f64 {
        self.quote.weight.unwrap_or(1.0)
    }

    /// The option and its quoted volatility, if that is the quote's unit.
    fn in_volatility(&self) -> Option<(&European, f64)> {
        let Product::European(option) = &self.product else { return None };
        Some((option, self.quote.implied_volatility?))
    }

    /// The quote in its own unit.
    pub fn quoted(&self) -> f64 {
        self.quote.price.or(self.quote.implied_volatility).unwrap_or_default()
    }

    /// Model minus market, in the quote's unit.
    pub fn residual(&self, price: f64) -> f64 {
        match self.in_volatility() {
            Some((option, quoted)) => self.market.implied_volatility(option, price) - quoted,
            None => price - (self.quoted() - self.parity),
        }
    }

    /// The Monte Carlo error of the residual.
    pub fn residual_rmse(&self, priced: Priced) -> Option<f64> {
        priced.rmse.map(|rmse| 0.5 * (self.residual(priced.price + rmse) - self.residual(priced.price - rmse)))
    }

    pub fn fitted(&self, priced: Priced) -> FittedQuote {
        FittedQuote {
            product: self.quote.product.clone(),
            price: self.quote.price,
            implied_volatility: self.quote.implied_volatility,
            rate: self.quote.rate,
            weight: self.weight(),
            model_price: priced.price + self.parity,
            residual: self.residual(priced.price),
            residual_rmse: self.residual_rmse(priced),
        }
    }
}
