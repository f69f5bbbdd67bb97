//! The spot's own variance that meets implied volatilities at the forward, on an asset with cash dividends.
//!
//! In units of today's spot, a call at the forward is worth m b(w): m is the share of the spot that the dividends leave, w
//! is the implied total variance, and b is Black's formula. An ex-date lowers m and leaves the call's value as it is, so
//! there w jumps up, and it cannot be linear on both sides. The calls that are aimed at are therefore those of the
//! interpolated w and of an m that falls gradually round each ex-date, and is exact at each quoted time.

mod call;
#[cfg(test)]
mod tests;

use std::sync::{LazyLock, Mutex, PoisonError};

use hashlink::LruCache;
use sha2::{Digest, Sha256};

use self::call::Amount;
use super::dividends::Dividend;
use super::term_structure::TermStructure;
use super::time::SAME_TIME;
use crate::numerics::black::implied_deviation;

/// A dividend is spread to each side of its ex-date over this share of the time to it, and over at most these years. A
/// year in all evens out the seasons of a company's payments.
const SPREAD_SHARE: f64 = 0.25;
const WIDEST_SPREAD: f64 = 0.5;
/// Years between ex-dates beyond which one variance would stray from the interpolation: yearly ones get two.
const LONGEST_PIECE: f64 = 0.75;
/// Where the interpolation would need a negative variance, about this share of the implied forward variance is kept.
const LEAST_SHARE: f64 = 1.0 / 16.0;
/// Each call that is solved for takes a pass over the dividends. These many are, besides the quoted ones.
const MOST_CALLS: usize = 32;
/// The secant method takes three to five.
const MOST_ITERATIONS: usize = 30;
/// A first guess is right to within a small factor, unless the variance is so large that it no longer moves the call.
const LARGEST_FACTOR: f64 = 100.0;
/// The fits that a process keeps, and their pieces in all. Each trade of a book asks for its asset's again.
const CACHED_FITS: usize = 1024;
const CACHED_PIECES: usize = 1 << 19;

/// Each ex-date to come, and the share of the spot that is left after it.
#[derive(Default)]
pub struct SharesLeft(Vec<(f64, f64)>);

impl SharesLeft {
    /// `growth` is that in the asset's own currency.
    pub fn new(dividends: &[Dividend], spot: f64, growth: &TermStructure) -> Self {
        let mut left = 1.0;
        let after = |dividend: &Dividend| {
            // The scenario of a Greek may move the spot below the dividends' value.
            left = f64::max(left - dividend.present_value(growth) / spot, 1e-6 * left);
            (dividend.time, left)
        };
        Self(dividends.iter().filter(|dividend| dividend.is_to_come()).map(after).collect())
    }

    fn count_by(&self, time: f64) -> usize {
        self.0.partition_point(|dividend| dividend.0 <= time + SAME_TIME)
    }

    fn after(&self, count: usize) -> f64 {
        count.checked_sub(1).map_or(1.0, |last| self.0[last].1)
    }

    fn at(&self, time: f64) -> f64 {
        self.after(self.count_by(time))
    }

    /// The implied total variance at `time` whose call at the forward is worth as much as that of another time and
    /// variance. No later call can be worth less. It is infinite if no variance is enough.
    pub fn matching_variance(&self, time: f64, (other, variance): (f64, f64)) -> f64 {
        let ratio = self.at(other) / self.at(time);
        if ratio == 1.0 || variance == 0.0 {
            return variance;
        }
        let deviation = implied_deviation(1.0, 1.0, ratio * black(variance));
        deviation * deviation
    }
}

/// Black's call at a forward of 1.
fn black(total_variance: f64) -> f64 {
    libm::erf((total_variance / 8.0).sqrt())
}

/// The spot's forward variance, given the implied one and the increasing times after today at which that is quoted.
pub fn own_variance(implied: &TermStructure, quoted: &[f64], left: &SharesLeft) -> TermStructure {
    static RECENT: LazyLock<Mutex<LruCache<[u8; 32], TermStructure>>> =
        LazyLock::new(|| Mutex::new(LruCache::new(CACHED_FITS)));
    let recent = || RECENT.lock().unwrap_or_else(PoisonError::into_inner);
    let mut content = Sha256::new_with_prefix((quoted.len() as u64).to_le_bytes());
    let numbers = quoted.iter().copied().chain(implied.rates()).chain(left.0.iter().flat_map(|each| [each.0, each.1]));
    numbers.for_each(|number| content.update(number.to_le_bytes()));
    let key: [u8; 32] = content.finalize().into();
    if let Some(known) = recent().get(&key) {
        return known.clone();
    }
    let fitted = fit(implied, &pieces(implied, quoted, left), left);
    let mut recent = recent();
    recent.insert(key, fitted.clone());
    while recent.iter().map(|(_, each)| each.rates().count()).sum::<usize>() > CACHED_PIECES {
        recent.remove_lru();
    }
    fitted
}

/// Some time in which the spot's variance is constant, and that has no ex-date inside.
struct Piece {
    start: f64,
    end: f64,
    ends_on_quote: bool,
    /// The square of the call that is aimed at for its end. A square grows about in step with the variance.
    target: f64,
    /// A first guess at its forward variance.
    guess: f64,
}

/// The share of the spot that is paid a year once each dividend is spread out, and the times at which the spot's variance
/// changes, each with whether it is quoted. Those follow from times alone, so the scenarios of a Greek have the same.
fn spread(quoted: &[f64], left: &SharesLeft) -> (TermStructure, Vec<(f64, bool)>) {
    let (mut changes, mut ends) = (vec![(0.0, 0.0)], Vec::from_iter(quoted.iter().map(|&time| (time, true))));
    let (mut before, mut reached) = (0.0, 0.0);
    for (at, &(time, after)) in left.0.iter().enumerate() {
        let (next, reach) =
            (quoted.partition_point(|&quote| quote + SAME_TIME < time), (SPREAD_SHARE * time).min(WIDEST_SPREAD));
        let from = (time - reach).max(next.checked_sub(1).map_or(0.0, |earlier| quoted[earlier]));
        let until = (time + reach).min(quoted.get(next).copied().unwrap_or(f64::INFINITY));
        let rate = (left.after(at) - after) / (until - from);
        changes.extend([(from, rate), (until, -rate)]);
        // Every grid holds the ex-dates already. A further knot is worth its steps only in a long time with none.
        if from - reached > reach {
            ends.extend([(reached, false), (from, false)]);
        } else if time - before > LONGEST_PIECE {
            ends.push((0.5 * (before + time), false));
        }
        ends.push((time, false));
        (before, reached) = (time, until);
    }
    // Past dividends still skew the price beyond the last of them and of the quotes, which one more piece allows for.
    ends.extend([(reached, false), (2.0 * reached.max(quoted[quoted.len() - 1]), false)]);
    ends.retain(|end| end.0 > SAME_TIME);
    ends.sort_by(|a, b| a.0.total_cmp(&b.0));
    ends.dedup_by(|later, earlier| {
        let is_same = later.0 - earlier.0 <= SAME_TIME;
        if is_same && later.1 {
            *earlier = *later;
        }
        is_same
    });
    changes.sort_by(|a, b| a.0.total_cmp(&b.0));
    let rates = changes.into_iter().scan(0.0, |rate, (time, change)| {
        *rate += change;
        Some((time, *rate))
    });
    (TermStructure::from_rates(rates), ends)
}

/// `rise` itself from twice `least` on, and below that a curve with the same slope that stays above `least`.
fn softly_above(rise: f64, least: f64) -> f64 {
    if rise >= 2.0 * least { rise } else { least * (1.0 + libm::exp(rise / least - 2.0)) }
}

/// The pieces in order, with targets that rise and that meet each quote.
fn pieces(implied: &TermStructure, quoted: &[f64], left: &SharesLeft) -> Vec<Piece> {
    let (paid, ends) = spread(quoted, left);
    let squared_call = |share: f64, time: f64| (share * black(implied.integral(time))).powi(2);
    let (mut pieces, mut start) = (Vec::<Piece>::new(), 0.0);
    for period in ends.split_inclusive(|end| end.1) {
        let (first, base) = (pieces.len(), squared_call(left.at(start), start));
        let mut target = base;
        for &(end, ends_on_quote) in period {
            // This is what the implied forward variance would add, were it the spot's own.
            let plain = squared_call(left.at(start), end) - squared_call(left.at(start), start);
            let mut guess = implied.mean(start, end - start);
            if plain > 0.0 {
                let rise = softly_above(squared_call(1.0 - paid.integral(end), end) - target, LEAST_SHARE * plain);
                (target, guess) = (target + rise, guess * rise / plain);
            }
            pieces.push(Piece { start, end, ends_on_quote, target, guess });
            start = end;
        }
        if period[period.len() - 1].1 && target > base {
            let factor = (squared_call(left.at(start), start) - base).max(0.0) / (target - base);
            for piece in &mut pieces[first..] {
                (piece.target, piece.guess) = (base + factor * (piece.target - base), factor * piece.guess);
            }
        }
    }
    pieces
}

/// Scales the guesses of a few pieces at a time, in order, so that the call at their end is worth its target.
fn fit(implied: &TermStructure, pieces: &[Piece], left: &SharesLeft) -> TermStructure {
    let (mut rates, mut amounts) = (Vec::new(), Vec::new());
    let (mut variance, mut reached) = (0.0, 0.0);
    let periods = pieces.split_inclusive(|piece| piece.ends_on_quote);
    for run in periods.flat_map(|period| period.chunks(pieces.len().div_ceil(MOST_CALLS))) {
        let (known, target) = (amounts.len(), run[run.len() - 1].target);
        // Leaves the dividends up to the run's end in `amounts`, and returns the variance by then.
        let walk = |factor: f64, amounts: &mut Vec<Amount>| {
            amounts.truncate(known);
            run.iter().fold(variance, |before, piece| {
                let variance = before + factor * piece.guess * (piece.end - piece.start);
                let due = amounts.len()..left.count_by(piece.end);
                amounts.extend(due.map(|at| Amount { share: left.after(at) - left.after(at + 1), variance }));
                variance
            })
        };
        let factor = secant(reached - target, 1e-13 * target, |factor| {
            let variance = walk(factor, &mut amounts);
            amounts.push(Amount { share: left.after(amounts.len()), variance });
            call::value(&amounts).powi(2) - target
        });
        (variance, reached) = (walk(factor, &mut amounts), target);
        rates.extend(run.iter().map(|piece| (piece.start, factor * piece.guess)));
    }
    // With no more dividends to make up for, the spot's forward variance is the implied one.
    let end = pieces[pieces.len() - 1].end;
    rates.push((end, implied.mean(end, 0.0)));
    TermStructure::from_rates(rates)
}

/// The factor near 1 at which a rising `miss` is zero, given its value at 0.
fn secant(at_zero: f64, tolerance: f64, mut miss: impl FnMut(f64) -> f64) -> f64 {
    let (mut before, mut factor) = ((0.0, at_zero), 1.0);
    for _ in 0..MOST_ITERATIONS {
        let missed = miss(factor);
        let slope = (missed - before.1) / (factor - before.0);
        if !(slope.is_finite() && slope > 0.0) {
            break;
        }
        (before, factor) = ((factor, missed), (factor - missed / slope).clamp(0.0, LARGEST_FACTOR));
        if missed.abs() <= tolerance {
            break;
        }
    }
    factor
}
