//! Specs and raw samples for the samplers' tests.

use super::path::trade::Case;
use super::path::{Controls, PathSpec};
use crate::estimators::group::Index;
use crate::estimators::sampler::{Arithmetic, Sampler};
use crate::models::Scheme;
use crate::numerics::lanes::Row;
use crate::numerics::noise::Noise;

/// The price alone, with no controls, on a coarsest level of just the times that it needs.
pub fn plain_spec(case: Case, scheme: Scheme) -> PathSpec {
    PathSpec {
        base_steps: case.trade().required_times(scheme).len() as u32,
        case: case.into(),
        scheme,
        refinement: 2,
        stable_steps: 1,
        takes_harmonics: false,
        antithetic: false,
        smoothing: true,
        extrapolates: false,
        importance: None,
        controls: Controls::NONE,
        greeks: None,
        cash_flows: false,
        shows_controls: false,
        grid: None,
        exercise: None,
        adjoint: None,
    }
}

/// The noise that [`draw`] starts from.
pub fn noise() -> Noise {
    Noise::pseudo(1, 0)
}

/// For each resolution, the values of `blocks` blocks.
pub fn draw(sampler: &dyn Sampler, resolutions: &[Index], blocks: usize) -> Vec<Vec<f64>> {
    let (mut kernel, mut noise) = (sampler.kernel(resolutions, Arithmetic::Double), noise());
    let (mut out, mut values) = (vec![Row::default(); resolutions.len()], vec![vec![]; resolutions.len()]);
    for _ in 0..blocks {
        kernel.sample(&mut noise, &mut out).unwrap();
        noise.next_block();
        values.iter_mut().zip(&out).for_each(|(values, row)| values.extend(row.0));
    }
    values
}

/// The mean and its standard error.
pub fn mean_and_error(values: &[f64]) -> (f64, f64) {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    (mean, (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count * (count - 1.0))).sqrt())
}

/// The standard error is under `largest_error`, and the mean is within four of them of `expected`.
#[track_caller]
pub fn assert_mean(values: &[f64], expected: f64, largest_error: f64) {
    let (mean, error) = mean_and_error(values);
    assert!(error < largest_error && (mean - expected).abs() <= 4.0 * error, "{mean} ± {error}, expected {expected}");
}
