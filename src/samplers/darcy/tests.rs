use super::elimination::Elimination;
use super::multigrid::Multigrid;
use super::*;
use crate::samplers::testing::{assert_mean, draw, mean_and_error, noise};
use crate::stop::Halt;

fn spec(dimension: u32, variance: f64, correlation_length: f64, modes: u32) -> DarcySpec {
    DarcySpec { dimension, variance, correlation_length, modes, averaged: false, controlled: false }
}

#[test]
fn many_modes_rebuild_the_exponential_covariance() {
    for (dimension, length, tolerance) in [(1, 0.1, 2e-4), (1, 1000.0, 1e-7), (2, 0.5, 0.01)] {
        let covariance = Expansion::new(&spec(dimension, 2.0, length, 20_000)).covariance(&[4]);
        let points = covariance.len().isqrt();
        for (at, entry) in covariance.iter().enumerate() {
            let (a, b) = (at / points, at % points);
            let distance = ((a % 4).abs_diff(b % 4) + (a / 4).abs_diff(b / 4)) as f64 / 4.0;
            assert!((entry / 2.0 - libm::exp(-distance / length)).abs() < tolerance, "{length}: {entry} at {distance}");
        }
    }
}

/// 1/k for the first sample that a fine kernel draws, summed mode by mode.
fn first_field(expansion: &Expansion, side: usize) -> Vec<f64> {
    let (mut noise, mut normals) = (noise(), vec![Row::<f64>::default(); expansion.modes.len()]);
    normals.iter_mut().for_each(|normal| noise.normals(normal));
    let table = expansion.table(side);
    let resistivity = |cell: usize| {
        let across = |j: usize| if expansion.is_plane { table[j * side + cell / side] } else { 1.0 };
        let terms =
            expansion.modes.iter().zip(&normals).map(|(&[i, j], z)| z[0] * table[i * side + cell % side] * across(j));
        libm::exp(-expansion.deviation * terms.sum::<f64>())
    };
    (0..cells(expansion, side)).map(resistivity).collect()
}

fn eliminate(resistivities: &[f64]) -> f64 {
    let rows: Vec<_> = resistivities.iter().map(|&value| Row::splat(value)).collect();
    Elimination::new(rows.len().isqrt()).outflow(&rows)[0]
}

#[test]
fn the_flux_in_one_dimension_is_the_harmonic_mean() {
    let sampler = DarcySampler::new(&spec(1, 1.0, 0.1, 800));
    let field = first_field(&sampler.expansion, sampler.cells(5));
    let harmonic_mean = field.len() as f64 / field.iter().sum::<f64>();
    assert!((draw(&sampler, &[vec![5]], 1)[0][0] / harmonic_mean - 1.0).abs() < 1e-12);
}

#[test]
fn layers_give_the_harmonic_mean_across_them_and_the_arithmetic_mean_along() {
    let layers: Vec<f64> = (0..16).map(|layer| libm::exp(2.0 * libm::sin(f64::from(layer * layer)))).collect();
    let across: Vec<f64> = (0..256).map(|cell| layers[cell % 16]).collect();
    let along: Vec<f64> = (0..256).map(|cell| layers[cell / 16]).collect();
    let means = [16.0 / layers.iter().sum::<f64>(), layers.iter().map(|layer| 1.0 / layer).sum::<f64>() / 16.0];
    for (field, mean) in [across, along].iter().zip(means) {
        assert!((eliminate(field) / mean - 1.0).abs() < 1e-13);
        assert!((Multigrid::new(16).outflow(field).unwrap() / mean - 1.0).abs() < 1e-8);
    }
}

#[test]
fn multigrid_on_the_fast_field_agrees_with_elimination_on_the_plain_sum() {
    for (variance, length, modes, level) in [(1.0, 0.2, 4000, 2), (16.0, 0.05, 900, 0), (1.0, 5.0, 1, 3)] {
        let sampler = DarcySampler::new(&spec(2, variance, length, modes));
        assert_eq!(sampler.cells(level), 32 * 32);
        let direct = eliminate(&first_field(&sampler.expansion, 32));
        let iterated = draw(&sampler, &[vec![level]], 1)[0][0];
        assert!((iterated / direct - 1.0).abs() < 1e-8, "{iterated} against {direct}");
    }
}

#[test]
fn iterations_hardly_grow_with_the_grid_and_too_few_are_an_error() {
    let expansion = Expansion::new(&spec(2, 1.0, 0.2, 400));
    for side in [32, 256] {
        let (field, mut solver) = (first_field(&expansion, side), Multigrid::new(side));
        assert!(solver.outflow_within(&field, 12).is_ok());
        assert!(matches!(solver.outflow_within(&field, 3), Err(Halt::Failed(_))));
    }
}

/// In the continuum, 1/k has the law of k and carries the reciprocal flow in the other direction.
#[test]
fn the_mean_log_flux_in_two_dimensions_tends_to_zero() {
    let sampler = DarcySampler::new(&spec(2, 1.0, 0.2, 400));
    let logs = |values: &[f64]| values.iter().map(|&flux| libm::log(flux)).collect::<Vec<_>>();
    let (coarse, coarse_error) = mean_and_error(&logs(&draw(&sampler, &[vec![0]], 16_000)[0]));
    let pair = draw(&sampler, &[vec![4], vec![0]], 40);
    let rises: Vec<f64> = logs(&pair[0]).iter().zip(logs(&pair[1])).map(|(fine, coarse)| fine - coarse).collect();
    let (rise, rise_error) = mean_and_error(&rises);
    let error = libm::hypot(coarse_error, rise_error);
    assert!(coarse < -10.0 * error && (coarse + rise).abs() < 4.0 * error, "{coarse} + {rise} ± {error}");
}

#[test]
fn a_grid_has_one_mean_however_it_is_sampled() {
    for (dimension, fine, coarse) in [(1, 5, 0), (2, 2, 1)] {
        let plain = spec(dimension, 1.0, 0.2, 100);
        let [plain, controlled] = [false, true].map(|controlled| DarcySampler::new(&DarcySpec { controlled, ..plain }));
        let (mean, error) = mean_and_error(&draw(&controlled, &[vec![coarse]], 2000)[0]);
        assert!(error < 5e-4);
        assert_mean(&draw(&plain, &[vec![coarse]], 600)[0], mean, 4e-3);
        assert_mean(&draw(&plain, &[vec![fine], vec![coarse]], 100)[1], mean, 8e-3);
        assert_mean(&draw(&controlled, &[vec![fine], vec![coarse]], 200)[1], mean, 2e-3);
    }
}
