//! Control variates whose means are values of the model's characteristic function.
//!
//! With X the logarithm of a final price or of a geometric mean, cos uX and sin uX are bounded, so a regression on them
//! holds however heavy the price's tail is. Their means are the model's and not the scheme's, so they also take their
//! share of the bias out.

use std::f64::consts::TAU;

use crate::analytic::GeometricMean;
use crate::models::asset::AssetProcess;
use crate::numerics::lanes::{Row, lanes, set_lanes};
use crate::numerics::real::Real;

/// Two runs of frequencies double from these, in radians per standard deviation of X: from a wave that is nearly
/// straight over a tail of a hundred deviations to one that is as short as one. A stochastic variance mixes all those scales,
/// and the second run leaves about a hundredth of the variance that one alone does.
const LOWEST_FREQUENCIES: [f64; 2] = [1.0 / 64.0, 1.5 / 64.0];
const OCTAVES: usize = 9;
/// Below this standard deviation single precision would lose the phase.
const LEAST_DEVIATION: f64 = 1e-4;
/// Beyond this the fit alone would take a second.
const MOST_STEPS: f64 = 16_384.0;

/// The bounded function of X that harmonics are to follow: a payoff, or what parity leaves of it.
#[derive(Clone, Copy, Debug)]
pub enum Bounded {
    /// `strike` × (1 − exp(`weight` (X − k)))⁺.
    Put { strike: f64, weight: f64 },
    /// The payout, on the side of k that the sign gives.
    Digital { sign: f64, payout: f64 },
}

/// The controls a cos u(X − k) and a sin u(X − k), at each frequency u in turn. They are a payoff's last.
#[derive(Clone, Copy, Debug)]
pub struct Harmonics {
    /// The standard deviation of X that sets the frequencies. Multiples suit only the one that they were fitted with.
    pub deviation: f64,
    pub log_strike: f64,
    pub bounded: Bounded,
    /// The horizon over the time in which a random variance changes. With fewer steps than this the residual can be flat
    /// on each level and still be far from its limit, so their differences would hide the bias.
    pub resolving_steps: u32,
}

impl Harmonics {
    pub const COUNT: usize = 2 * OCTAVES * LOWEST_FREQUENCIES.len();

    /// For the geometric mean over `times`.
    pub fn new(asset: &AssetProcess, times: &[f64], log_strike: f64, bounded: Bounded) -> Option<Self> {
        let (deviation, horizon) = (GeometricMean::new(asset, times)?.deviation(), times[times.len() - 1]);
        let steps = (horizon / asset.law().time_scale(horizon)).ceil().max(1.0);
        let harmonics = Self { deviation, log_strike, bounded, resolving_steps: steps as u32 };
        (deviation > LEAST_DEVIATION
            && deviation.is_finite()
            && log_strike.is_finite()
            && harmonics.amplitude() > 0.0
            && steps <= MOST_STEPS)
            .then_some(harmonics)
    }

    /// The steps of the coarsest level, whose tails then are about the model's.
    pub fn fewest_steps(&self) -> u32 {
        self.resolving_steps.div_ceil(4)
    }

    /// a: about the size of the payoff.
    pub fn amplitude(&self) -> f64 {
        match self.bounded {
            Bounded::Put { strike, weight } => strike * weight * self.deviation.min(1.0),
            Bounded::Digital { payout, .. } => payout,
        }
    }

    fn frequencies(&self) -> impl Iterator<Item = f64> {
        let run = |lowest: f64| (0..OCTAVES).map(move |octave| f64::from(1 << octave) * lowest);
        LOWEST_FREQUENCIES.into_iter().flat_map(run).map(|frequency| frequency / self.deviation)
    }

    pub fn means(&self, asset: &AssetProcess, times: &[f64]) -> Vec<f64> {
        let values =
            GeometricMean::new(asset, times).map(|mean| mean.characteristic(self.frequencies(), self.log_strike));
        let parts = values.into_iter().flatten().flat_map(|value| [value.re, value.im]);
        parts.map(|mean| self.amplitude() * mean).collect()
    }

    /// Writes their expectations for a Gaussian X, for as many as `out` has rows.
    #[inline(always)]
    pub fn write<R: Real>(&self, mean: &Row<R>, deviation: Option<&Row<R>>, out: &mut [Row<R>]) {
        let amplitude = R::of(self.amplitude());
        for (lowest, out) in LOWEST_FREQUENCIES.into_iter().zip(out.chunks_mut(2 * OCTAVES)) {
            let mut frequency = lowest / self.deviation;
            let [mut cosine, mut sine] = wave(mean, self.log_strike, frequency);
            for [real, imaginary] in out.as_chunks_mut().0 {
                let size = match deviation {
                    Some(deviation) => {
                        // The floor keeps clear of subnormal numbers, which are slow.
                        let (rate, floor) = (R::of(-0.5 * frequency * frequency), R::of(-30.0));
                        lanes!(i => amplitude * (rate * deviation[i] * deviation[i]).at_least(floor).exponential())
                    }
                    None => Row::splat(amplitude),
                };
                set_lanes!(real, i => size[i] * cosine[i]);
                set_lanes!(imaginary, i => size[i] * sine[i]);
                double(&mut cosine, &mut sine);
                frequency *= 2.0;
            }
        }
    }
}

/// (−1)ᵏ/(2k + `first`)!, enough terms for an angle within π/4.
const fn taylor(first: usize) -> [f64; 8] {
    let mut terms = [1.0; 8];
    let mut k = 1;
    while k < terms.len() {
        terms[k] = -terms[k - 1] / ((2 * k + first) * (2 * k + first - 1)) as f64;
        k += 1;
    }
    terms
}

/// The cosine and the sine of `frequency` × (x − `origin`).
#[inline(always)]
fn wave<R: Real>(x: &Row<R>, origin: f64, frequency: f64) -> [Row<R>; 2] {
    let [origin, per_unit, quarter_turn] = [origin, frequency / TAU, 0.25 * TAU].map(R::of);
    let quarter: Row<R> = lanes!(i => {
        let turns = (x[i] - origin) * per_unit;
        (turns - (turns + R::HALF).rounded_down()) * quarter_turn
    });
    let mut cosine: Row<R> = lanes!(i => (quarter[i] * quarter[i]).polynomial(&const { taylor(0) }));
    let mut sine: Row<R> = lanes!(i => quarter[i] * (quarter[i] * quarter[i]).polynomial(&const { taylor(1) }));
    double(&mut cosine, &mut sine);
    double(&mut cosine, &mut sine);
    [cosine, sine]
}

/// Doubles an angle.
#[inline(always)]
fn double<R: Real>(cosine: &mut Row<R>, sine: &mut Row<R>) {
    for i in 0..cosine.width() {
        (cosine[i], sine[i]) = (cosine[i].fma(cosine[i], -sine[i] * sine[i]), (sine[i] + sine[i]) * cosine[i]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rows_are_the_formulas() {
        let (x, deviation): (Row<f64>, _) = (lanes!(i => 1.7 * i as f64 - 50.0), Row::splat(0.02));
        let bounded = Bounded::Digital { sign: 1.0, payout: 2.0 };
        let harmonics = Harmonics { deviation: 0.2, log_strike: 0.3, bounded, resolving_steps: 1 };
        let mut out = [Row::default(); Harmonics::COUNT];
        harmonics.write(&x, Some(&deviation), &mut out);
        for i in 0..x.width() {
            for (u, rows) in harmonics.frequencies().zip(out.chunks(2)) {
                let (size, angle) = (2.0 * (-0.5 * (0.02 * u).powi(2)).exp(), u * (x[i] - 0.3));
                assert!((rows[0][i] - size * angle.cos()).hypot(rows[1][i] - size * angle.sin()) < 1e-11);
            }
        }
    }
}
