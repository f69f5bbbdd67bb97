use serde_json::{from_value, json};

use super::*;
use crate::samplers::testing::{assert_mean, draw, noise};

/// The whole pool's loss over five years, with no recovery.
fn sampler(start: f64, drift: f64, correlation: f64, absorbing: bool) -> ZakaiSampler {
    let model =
        json!({"distance_to_default": start, "drift": drift, "correlation": correlation, "absorbing": absorbing});
    let model = from_value(model).unwrap();
    let tranche = from_value(json!({"attachment": 0, "detachment": 1, "recovery": 0, "maturity": 5})).unwrap();
    let base_steps = GridFactors::of(&model, &tranche).base_steps();
    ZakaiSampler::new(&ZakaiSpec { base_steps, model, tranche, multi_index: true })
}

/// The root mean square distance from the exact loss on the whole line, over one block of paths.
fn pathwise_error(start: f64, correlation: f64, index: [u8; 2]) -> f64 {
    let mut market = Row::<f64>::default();
    noise().normals(&mut market);
    let exact =
        |z: f64| cdf(-(start + 0.081 * 5.0 + (correlation * 5.0).sqrt() * z) / ((1.0 - correlation) * 5.0).sqrt());
    let losses = draw(&sampler(start, 0.081, correlation, false), &[index.to_vec()], 1).remove(0);
    (losses.iter().zip(market.0).map(|(loss, z)| (loss - exact(z)).powi(2)).sum::<f64>() / 64.0).sqrt()
}

#[test]
fn converges_to_the_exact_solution_path_by_path() {
    for (start, correlation) in [(5.0, 0.2), (0.3, 0.0), (2.0, 0.5), (1.0, 0.9)] {
        let errors = [2, 3, 4].map(|level| pathwise_error(start, correlation, [level, level]));
        assert!(errors[0] > 3.0 * errors[1] && errors[1] > 3.0 * errors[2] && errors[2] < 1e-3, "{errors:?}");
    }
}

#[test]
fn long_steps_on_a_fine_grid_are_stable_beyond_the_usual_limit_on_correlation() {
    for correlation in [0.7, 0.72, 0.95] {
        let [coarse, fine] = [2, 5].map(|space| pathwise_error(2.0, correlation, [space, 1]));
        assert!(fine < 0.02 && fine < 1.1 * coarse, "{correlation}: {coarse}, {fine}");
    }
}

/// The chance that a Brownian motion with drift reaches zero within five years.
fn first_passage(start: f64, drift: f64) -> f64 {
    let below = |shift: f64| cdf((shift - start) / 5_f64.sqrt());
    below(-5.0 * drift) + libm::exp(-2.0 * drift * start) * below(5.0 * drift)
}

#[test]
fn the_error_at_a_barrier_falls_fourfold_wherever_the_start_lies() {
    for (start, drift) in [(5.0, 0.081), (4.6, 0.081), (0.01, 0.3), (0.7, 1.0), (3.0, -1.0)] {
        let miss = |level| {
            draw(&sampler(start, drift, 0.0, true), &[vec![level, level]], 1)[0][0] - first_passage(start, drift)
        };
        let (coarse, fine) = (miss(2), miss(3));
        assert!((3.0..5.5).contains(&(coarse / fine)) && fine.abs() < 1e-3, "{start}: {coarse}, {fine}");
    }
}

#[test]
fn the_market_factor_leaves_the_mean_absorbed_loss_unchanged() {
    let without = draw(&sampler(2.0, 0.081, 0.0, true), &[vec![1, 0]], 1)[0][0];
    let corners = draw(&sampler(2.0, 0.081, 0.4, true), &[vec![1, 1], vec![1, 0]], 2000);
    assert_mean(&corners[1], without, 1e-3);
}
