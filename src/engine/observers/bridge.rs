//! The Brownian bridge inside a step (Glasserman 2004, §6.4), and on a coarse level (Giles 2008).

use crate::models::motion::Stride;
use crate::numerics::lanes::{Row, lanes, vectorised};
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

/// The highest point of a bridge from a to b, given its lowest. `deviation` is σ√h. The first unit exponential is the one
/// that gave the lowest point through [`peak`], and the second is minus the logarithm of the chance to be higher still.
///
/// In units of σ√h, let d = |b − a|, let s = √(d² + 2E) be the sum of the ends' heights above the lowest point, and let
/// g(x) = x exp((s² − x²)/2)/s. Differentiating the series of [`staying_between`] by its lower barrier gives the chance
/// that the range is over w, as Σ n g(2nw − d) + n g(2nw + d) − (n + 1) g(2nw + s) − n g(2(n + 1)w − s) for n ≥ 1. Minus
/// its logarithm is convex in t = ((2w − d)² − s²)/2, with a slope near 1, so Newton's method falls to the root from above.
pub fn peak_given_trough<R: Real>([a, b]: [&Row<R>; 2], deviation: &Row<R>, [first, second]: [&Row<R>; 2]) -> Row<R> {
    /// With ends further apart, a bridge is a straight line to rounding.
    const LARGEST_RISE: f64 = 1e8;
    const MOST_ITERATIONS: usize = 30;
    // The step that is taken from a miss of this size leaves about its square.
    let (close, last_term) = if R::APPROXIMATE { (1e-2, 0.5 * LAST_TERM) } else { (1e-5, LAST_TERM) };
    let [close, last_term, two] = [close, last_term, 2.0].map(R::of);
    vectorised! {
        let d: Row<R> = lanes!(i => ((b[i] - a[i]).magnitude() / deviation[i].at_least(R::TINY)).at_most(R::of(LARGEST_RISE)));
        let s: Row<R> = lanes!(i => d[i].fma(d[i], (two * first[i]).at_least(R::TINY)).root());
        let start: Row<R> = lanes!(i => second[i] + R::of(3.0));
        let mut t = start;
        for _ in 0..MOST_ITERATIONS {
            let (y, [mut chance, mut fall]) = (twice_rise(&t, &s, &d), [Row::<R>::default(); 2]);
            let width: Row<R> = lanes!(i => s[i] + d[i] + y[i]);
            for reflections in 1..=MOST_REFLECTIONS {
                let n = R::of(reflections.into());
                // Each argument of g less s, as the multiples of y, d, s and 2w in it, with its weight and its slope in y.
                let (zero, one) = (R::ZERO, R::ONE);
                for ([of_y, of_d, of_s, of_width], weight, slope) in [
                    ([one, zero, zero, n - one], n, n),
                    ([one, two, zero, n - one], n, n),
                    ([zero, zero, zero, n], -n - one, n),
                    ([one, one, -one, n], -n, n + one),
                ] {
                    for i in 0..y.width() {
                        let excess = y[i].fma(of_y, d[i].fma(of_d, s[i].fma(of_s, width[i] * of_width)));
                        let x = excess + s[i];
                        let term = weight * touching(excess, x + s[i], -R::HALF);
                        chance[i] = term.fma(x, chance[i]);
                        fall[i] = (term * slope).fma(x.fma(x, -R::ONE), fall[i]);
                    }
                }
                let mut any_short = false;
                for i in 0..y.width() {
                    let next = width[i].fma(n, y[i]);
                    any_short |= next * s[i].fma(two, next) < two * last_term;
                }
                if !any_short {
                    break;
                }
            }
            let miss: Row<R> = lanes!(i => -(chance[i] / s[i]).at_least(R::TINY).logarithm() - second[i]);
            t = lanes!(i => {
                let step = miss[i] * chance[i] * (s[i] + y[i]) / fall[i].at_least(R::TINY);
                (t[i] - step).positive_part().at_most(two * start[i])
            });
            let mut any_far = false;
            for i in 0..y.width() {
                any_far |= miss[i].magnitude() > close;
            }
            if !any_far {
                break;
            }
        }
        let y = twice_rise(&t, &s, &d);
        lanes!(i => (R::HALF * y[i]).fma(deviation[i], a[i].at_least(b[i])))
    }
}

/// y = 2w − d − s, twice the peak's height above the higher end. A series in y keeps its digits at any d.
#[inline(always)]
fn twice_rise<R: Real>(t: &Row<R>, s: &Row<R>, d: &Row<R>) -> Row<R> {
    /// A bridge's range is under half of this with a chance of 2e-11, and the series would need ever more terms there.
    const LEAST_TWICE_RANGE: f64 = 0.8;
    lanes!(i => {
        let y = (t[i] + t[i]) / (s[i] + s[i].fma(s[i], t[i] + t[i]).root());
        y.at_least(R::of(LEAST_TWICE_RANGE) - s[i] - d[i])
    })
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use super::*;

    /// The chance of staying between two barriers, less that between two that are ε narrower below, is the chance that
    /// the trough is within ε of the lower one and the peak is under the upper.
    #[test]
    fn a_peak_given_its_trough_has_the_quantile_that_it_was_drawn_at() {
        const EXPONENTIALS: [f64; 8] = [1e-4, 0.003, 0.05, 0.3, 0.8, 2.0, 5.0, 11.0];
        let (first, second): (Row<f64>, Row<f64>) =
            (lanes!(i => EXPONENTIALS[i % 8]), lanes!(i => EXPONENTIALS[i / 8]));
        for rise in [0.0, 0.01, -0.4, 1.0, -2.5, 6.0] {
            let (a, b, deviation) = (Row::splat(1.0), Row::splat(1.0 + 0.5 * rise), Row::splat(0.5));
            let high = peak_given_trough([&a, &b], &deviation, [&first, &second]);
            let low: Row<f64> = lanes!(i => -peak(-a[i], -b[i], 0.5, first[i]));
            // A deep trough is rare, and its difference needs a longer step to stand clear of rounding.
            let chances = |step: f64| {
                let shift: Row<f64> = lanes!(i => step * (1.0 + first[i]));
                let heights = [a, b].map(|end| lanes!(i => end[i] - low[i] + shift[i]));
                let width = lanes!(i => high[i] - low[i] + shift[i]);
                let above: Row<f64> = lanes!(i => 1.0 - touching(heights[0][i], heights[1][i], -8.0));
                (staying_between(heights.each_ref(), &width, &Row::splat(-8.0)), above)
            };
            let ((inside, above), (fewer_inside, fewer_above)) = (chances(2e-6), chances(-2e-6));
            let singles = |row: &Row<f64>| -> Row<f32> { lanes!(i => row[i % 64] as f32) };
            let [a, b, deviation, one, other] = [a, b, deviation, first, second].each_ref().map(singles);
            let cheap = peak_given_trough([&a, &b], &deviation, [&one, &other]);
            for i in 0..64 {
                let below = (inside[i] - fewer_inside[i]) / (above[i] - fewer_above[i]);
                assert!((below - (1.0 - (-second[i]).exp())).abs() < 1e-6, "{rise}, lane {i}: {below}");
                // Where the quantile is steep, so is the effect of rounding.
                let allowed = if second[i] < 0.01 || first[i] < 0.01 { 0.1 } else { 0.002 };
                assert!((f64::from(cheap[i]) - high[i]).abs() < allowed, "{rise}, lane {i}: {} in singles", cheap[i]);
            }
        }
    }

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
