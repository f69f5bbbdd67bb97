//! The Brownian bridge inside a step (Glasserman 2004, §6.4), and on a coarse level (Giles 2008).

use crate::models::motion::Stride;
use crate::numerics::lanes::{Row, lanes};
use crate::numerics::real::Real;

/// −ζ(½)/√(2π). Looking every δ years is like looking always at a barrier this many times σ√δ further away
/// (Broadie, Glasserman and Kou 1997).
pub const CONTINUITY_CORRECTION: f64 = 0.582_597_157_939_010_6;
/// A chance under e to minus this is taken as that.
const LEAST_EXPONENT: f64 = 40.0;
/// The series for two barriers stops at terms under e to minus this.
const LAST_TERM: f64 = 30.0;
/// A bridge that needs more reflections than this stays inside with a chance under 1e-19.
const MOST_REFLECTIONS: u32 = 12;

/// Calls `visit` with each piece's number and the path at its two ends.
///
/// Inside the step the path is a Brownian bridge that follows the finest level's increments. That is the law that
/// this level gives it when it is the finest itself, so its expectation is the same in both groups.
#[inline(always)]
pub fn for_each_piece<R: Real>(
    stride: &Stride<R>,
    [from, to]: [&Row<R>; 2],
    volatility: &Row<R>,
    mut visit: impl FnMut(usize, &Row<R>, &Row<R>),
) {
    let last = stride.pieces.len() - 1;
    let (mut start, mut slope) = (*from, Row::default());
    if last > 0 {
        let (total, rate) = (stride.total(0), R::of(1.0 / stride.step.length));
        slope = lanes!(i => volatility[i].fma(-total[i], to[i] - from[i]) * rate);
    }
    for (at, piece) in stride.pieces.iter().enumerate() {
        let (length, increment) = (R::of(piece.length), &stride.increments[at * stride.channels]);
        let end =
            if at == last { *to } else { lanes!(i => volatility[i].fma(increment[i], slope[i].fma(length, start[i]))) };
        visit(at, &start, &end);
        start = end;
    }
}

/// The chance exp(−2ab/σ²h) that a bridge between distances a and b from a barrier touches it. `rate` is −2/σ²h.
#[inline(always)]
pub fn touching<R: Real>(a: R, b: R, rate: R) -> R {
    (rate * a * b).at_least(R::of(-LEAST_EXPONENT)).exponential()
}

/// The chance that a bridge between heights a and b above one barrier stays below another at `width` too, by the
/// method of images (Kunitomo and Ikeda 1992). `rate` is −2/σ²h.
#[inline(always)]
pub fn staying_between<R: Real>([a, b]: [&Row<R>; 2], width: &Row<R>, rate: &Row<R>) -> Row<R> {
    let clamped = |height: &Row<R>| -> Row<R> { lanes!(i => height[i].positive_part().at_most(width[i])) };
    let (a, b) = (clamped(a), clamped(b));
    // After n reflections each way, the terms that are left are under exp(−n² × this).
    let decay: Row<R> = lanes!(i => -rate[i] * width[i] * width[i]);
    let mut chance = Row::splat(R::ONE);
    for reflections in 1..=MOST_REFLECTIONS {
        let n = R::of(reflections.into());
        chance = lanes!(i => {
            let (far, near, rise) = (n * width[i], (n - R::ONE) * width[i], b[i] - a[i]);
            let twice = touching(far, far + rise, rate[i]) + touching(far, far - rise, rate[i]);
            chance[i] + twice - touching(a[i] + near, b[i] + near, rate[i]) - touching(far - a[i], far - b[i], rate[i])
        });
        let (enough, mut any_short) = (R::of(LAST_TERM) / (n * n), false);
        for lane in 0..decay.width() {
            any_short |= decay[lane] < enough;
        }
        if !any_short {
            break;
        }
    }
    let least_decay = R::of(LAST_TERM / f64::from(MOST_REFLECTIONS.pow(2)));
    lanes!(i => {
        let room = a[i].at_most(b[i]).at_most(width[i] - a[i].at_least(b[i])).at_most(decay[i] - least_decay);
        chance[i].positive_part() * room.indicator()
    })
}

/// The highest point (a + b + √((b − a)² + 2σ²h E))/2 of a bridge from a to b, where E is a unit exponential.
#[inline(always)]
pub fn peak<R: Real>(a: R, b: R, twice_variance: R, exponential: R) -> R {
    R::HALF * (a + b + (b - a).fma(b - a, twice_variance * exponential).root())
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use super::*;

    #[test]
    fn the_images_agree_with_the_sine_series_of_the_heat_equation() {
        let (a, b): (Row<f64>, Row<f64>) =
            (lanes!(i => (i % 8) as f64 / 7.0), lanes!(i => 0.05 + (i / 8) as f64 / 8.0));
        for variance in [0.05, 0.3, 2.0, 8.0, 100.0] {
            let found = staying_between([&a, &b], &Row::splat(1.0), &Row::splat(-2.0 / variance));
            for i in 0..64 {
                let mode = |k: f64| 2.0 * (k * a[i]).sin() * (k * b[i]).sin() * (-0.5 * k * k * variance).exp();
                let killed: f64 = (1..200).map(|n| mode(f64::from(n) * PI)).sum();
                let free = (-0.5 * (b[i] - a[i]).powi(2) / variance).exp() / (2.0 * PI * variance).sqrt();
                assert!((found[i] - killed / free).abs() < 1e-10, "{variance}: {} against {}", found[i], killed / free);
            }
        }
    }
}
