//! The bias that a main run will probably find, as its pilot foresees it. This only picks levels, and no result reports it.
//!
//! A pilot is too small to see a bias near the tolerance, so it extrapolates from the corrections that it can see. The
//! main run can add levels but cannot drop any, so the pilot assumes the theory's rate, and errs towards too few.

use super::bias::{Bias, STOPPING_MARGIN};
use super::corrections::{Correction, PROBABLE, SIGNIFICANT, lines, window};
use super::evidence::Evidence;
use super::rule::Estimator;
use super::shape::Shape;

/// A pilot's few samples are skewed, so it believes a correction only at this many standard errors. To an extrapolation
/// a missed bias is the greater harm, since it cannot change its coarsest level later, so it keeps to `SIGNIFICANT`.
const BEYOND_DOUBT: f64 = 4.0;

pub fn forecast(pilot: &Evidence, estimator: Estimator, shape: &Shape, quantity: usize) -> Bias {
    let (errors, margin) = if estimator.extrapolates() { (SIGNIFICANT, 1.0) } else { (BEYOND_DOUBT, STOPPING_MARGIN) };
    let shown = |c: &Correction| (c.mean.abs() > errors * c.error).then_some(c.mean.abs() * c.factor);
    let mut bias = Bias::default();
    for (at, axis) in pilot.axes.iter().enumerate().filter(|(_, axis)| !axis.exact) {
        for (next, line) in lines(pilot, estimator, shape, quantity, at, axis.weak_order) {
            let consulted = &line[..window(axis).min(line.len())];
            let size = consulted.iter().filter_map(shown).reduce(f64::max).unwrap_or_else(|| {
                // A start of an extrapolation that hides its bias in noise must not look the best.
                let hidden =
                    line.last().filter(|_| estimator.extrapolates()).map(|c| libm::hypot(c.mean, c.error) * c.factor);
                // A coarser correction speaks for the finer ones, as far as their own samples leave room for it.
                let finer = line.iter().take_while(|c| shown(c).is_none());
                let ceilings = finer.map(|c| (c.mean.abs() + PROBABLE * c.error) * c.factor);
                ceilings.fold(line.iter().find_map(shown).or(hidden).unwrap_or(0.0), f64::min)
            });
            bias.size += margin * size;
            bias.add_line(next, size, consulted);
        }
    }
    Bias { clear: bias.size, ..bias }
}
