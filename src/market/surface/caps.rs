//! The room that an expiry leaves for later ones, since no option is worth more than a later one of the same strike.
//!
//! Periods are fitted in order of time, and between and beyond its quotes each could take prices that no later one can undo. But if
//! it stays under every later quote, the greater of its prices and a later slice's are convex, and meet that slice.

use super::expiry::{Cap, Expiry, Quote};
use super::puts::Puts;

/// An expiry heeds at most this many, from the nearest in time.
const MOST_CAPS: usize = 3000;

/// Gives each expiry the caps that its own quotes do not already keep it under. It stays under the next expiry, so only that
/// one's quotes and caps can matter.
pub fn choose(expiries: &mut [Expiry]) {
    for at in (0..expiries.len() - 1).rev() {
        let (next, puts) = (&expiries[at + 1], expiries[at].puts());
        let places = (0..next.quotes.len()).map(|quote| [at + 1, quote]).chain(next.caps.iter().map(|cap| cap.place));
        let can_bind =
            |Cap { option, .. }: &Cap| option.time_value > 0.0 && option.time_value < puts.range(option.strike)[1];
        expiries[at].caps =
            places.map(|place| cap(expiries, at, &puts, place)).filter(can_bind).take(MOST_CAPS).collect();
    }
}

/// Gives each the caps of the same quotes as in a nearby surface, so that the two fits differ smoothly.
pub fn choose_like(expiries: &mut [Expiry], like: &[Expiry]) {
    for (at, like) in like.iter().enumerate() {
        let puts = expiries[at].puts();
        expiries[at].caps = like.caps.iter().map(|like| cap(expiries, at, &puts, like.place)).collect();
    }
}

/// A cap leaves the option some room to grow. With e for its elasticity in the volatility, a diffusion makes it grow as time to the
/// power e/2, and e/8 leaves a quarter of that. Jumps can make a far wing grow only in proportion to time, so the power levels
/// off at 1/2. Only what the option is worth over the least that the expiry's own quotes allow is lowered.
fn cap(expiries: &[Expiry], at: usize, puts: &Puts, place: [usize; 2]) -> Cap {
    let later = &expiries[place[0]];
    let quote = later.quotes[place[1]];
    let elasticity = quote.log_vega / quote.time_value.max(f64::MIN_POSITIVE);
    let share = libm::pow(expiries[at].time / later.time, elasticity / (8.0 + 2.0 * elasticity));
    let time_value = quote.time_value - (1.0 - share) * (quote.time_value - puts.range(quote.strike)[0]).max(0.0);
    let option = Quote { time_value, log_vega: elasticity * time_value, ..quote };
    Cap { place, option, later_value: quote.time_value }
}
