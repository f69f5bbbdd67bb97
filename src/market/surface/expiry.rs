//! The quotes of one expiry, and the scales and bounds that they set for its fit.

use super::puts::Puts;

/// In the upper tail the local volatility is at most the greater of these: times the flat one, and over the root of the time.
const UPPER_TAIL: [f64; 2] = [3.0, 1.0];
/// A time value under this many standard deviations, times the lesser of the strike and the forward, has no weight. It lies
/// about 4.5 of them out.
const LEAST_VALUE: f64 = 1e-6;

#[derive(Clone, Debug, PartialEq)]
pub struct Expiry {
    pub time: f64,
    /// Since the expiry before.
    pub years: f64,
    /// The flat volatility up to it and that of its period, which set every scale. They follow the quotes' mean, which unlike
    /// the quote at the money stays put as the spot moves.
    pub volatility: f64,
    pub forward_volatility: f64,
    /// The miss in volatility that smoothing may cost.
    pub tolerance: f64,
    pub quotes: Vec<Quote>,
    pub caps: Vec<Cap>,
}

/// An option on X.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quote {
    pub strike: f64,
    pub volatility: f64,
    pub time_value: f64,
    /// The derivative of that value by the logarithm of the quoted volatility.
    pub log_vega: f64,
}

/// An option that a later expiry quotes, with the most that it should be worth at this one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cap {
    /// The place of that expiry, and that of the quote in it.
    pub place: [usize; 2],
    pub option: Quote,
    /// The time value that it has there.
    pub later_value: f64,
}

impl Expiry {
    /// The most that the volatility of a tail times the root of a period's length may be.
    pub const WIDEST: f64 = 12.0;

    pub fn deviation(&self) -> f64 {
        self.volatility * self.time.sqrt()
    }

    /// The greater of its two flat volatilities.
    pub fn scale(&self) -> f64 {
        self.volatility.max(self.forward_volatility)
    }

    /// The least and the greatest local volatility. The first bounds the number of samples, and the second their size.
    pub fn bounds(&self) -> [f64; 2] {
        [0.05 * self.scale(), (30.0 * self.scale()).min(50.0).min(Self::WIDEST / self.years.sqrt())]
    }

    /// The greatest in the upper tail. With more, the fit could meet a call with prices so high and so rare that no path would
    /// find them.
    pub fn ceiling(&self) -> f64 {
        let [multiple, deviation] = UPPER_TAIL;
        (multiple * self.scale()).max(deviation / self.time.sqrt()).min(self.bounds()[1])
    }

    /// The least time value that a fit resolves at a strike. A put's errors fall with its strike.
    pub fn floor(&self, strike: f64) -> f64 {
        LEAST_VALUE * self.deviation() * strike.min(1.0)
    }

    /// The quotes that are worth more than that.
    pub fn resolved(&self) -> impl Iterator<Item = &Quote> {
        self.quotes.iter().filter(|quote| quote.time_value > self.floor(quote.strike))
    }

    pub fn puts(&self) -> Puts {
        Puts::new(self.resolved().map(|quote| [quote.strike, quote.time_value]))
    }

    /// The relative miss in a quote's volatility at a time value, to first order, and its derivative by that value. The logarithm
    /// of a price is nearly linear in the volatility far into the wings.
    pub fn miss(&self, quote: &Quote, value: f64) -> (f64, f64) {
        // At the floor a price moves by about z² = 20 times the relative change in volatility. Quotes below it fade out.
        let floor = self.floor(quote.strike);
        let (weight, price) = (quote.time_value / (quote.log_vega + 20.0 * floor), value.max(0.0) + floor);
        (weight * libm::log(price / (quote.time_value + floor)), weight / price)
    }

    /// The volatility that a unit of that miss stands for. It undoes the fading of a quote that is resolved.
    pub fn unit_of_miss(&self, quote: &Quote) -> f64 {
        let is_resolved = quote.time_value > self.floor(quote.strike);
        quote.volatility / if is_resolved { quote.log_vega * self.miss(quote, quote.time_value).1 } else { 1.0 }
    }
}
