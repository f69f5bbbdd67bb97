//! Over many seeds, the error reported is the error made.

use serde_json::{Value, json};
use telescope::Estimate;

use crate::engine::{Case, cached_context, case, estimate, merged, root_mean_square, textbook};
use crate::sweep::{FAMILIES, Trial};

fn repeat(case: &Case, method: Value, rmse: f64, seeds: u64) -> Vec<Estimate> {
    let run = |seed| {
        estimate(&merged(
            &case.with(json!({"method": null})),
            &json!({"method": method, "accuracy": {"rmse": rmse}, "seed": seed}),
        ))
    };
    (1..=seeds).map(run).collect()
}

/// The true root mean square error, over the reported one. Its own standard deviation is 1/√(2 seeds).
fn honesty(case: &Case, runs: &[Estimate]) -> f64 {
    root_mean_square(runs.iter().map(|run| case.miss(run))) / root_mean_square(runs.iter().map(|run| run.rmse))
}

#[test]
fn with_no_bias_the_standard_error_is_neither_too_small_nor_too_large() {
    let case = case("european-call");
    let runs = repeat(case, textbook("mc", "exact"), 0.1, 800);
    // A variance that was halved or doubled would give 1.41 or 0.71.
    assert!((honesty(case, &runs) - 1.0).abs() < 0.1, "{}", honesty(case, &runs));
    assert!(runs.iter().all(|run| run.bias == 0.0 && run.rmse <= 0.1 && run.rmse > 0.08));
    let covered =
        runs.iter().filter(|run| (run.confidence_interval.lower..run.confidence_interval.upper).contains(&case.value));
    assert!((735..=785).contains(&covered.count()));
}

#[test]
fn a_slowly_falling_bias_is_removed_and_what_is_left_is_reported() {
    // The grid's minimum converges as √h. The fewest levels that can be run leave a bias of many times the target.
    let case = case("partial-lookback-mlmc");
    let runs = repeat(case, merged(&textbook("mlmc", "euler"), &json!({"refinement": 4})), 0.06, 200);
    let true_bias = (runs.iter().map(|run| run.value).sum::<f64>() / 200.0 - case.value).abs();
    let (reported, noise) = (root_mean_square(runs.iter().map(|run| run.bias)), 3.0 * 0.06 / 200_f64.sqrt());
    assert!((true_bias - reported).abs() < noise + 0.25 * reported, "{true_bias} against {reported}");
    assert!(root_mean_square(runs.iter().map(|run| case.miss(run))) < 0.06 * 1.15);
}

#[test]
fn the_default_methods_are_honest() {
    for case in crate::engine::CASES.iter().filter(|case| case.group == "core") {
        let runs = repeat(case, json!({}), case.request["accuracy"]["rmse"].as_f64().unwrap(), 300);
        // Sobol points can beat the allowance for unseen events, so the error is bounded by its target and not from below.
        assert!(runs.iter().all(|run| run.rmse <= case.request["accuracy"]["rmse"].as_f64().unwrap()));
        assert!(honesty(case, &runs) < 1.13, "{}: {}", case.name, honesty(case, &runs));
    }
}

#[test]
fn every_estimator_is_honest() {
    let case = case("call-5y-mc");
    for estimator in ["mc", "mlmc", "wmlmc", "rr", "mlrr", "wmlrr"] {
        let runs = repeat(case, textbook(estimator, "euler"), 0.3, 200);
        assert!((0.7..1.15).contains(&honesty(case, &runs)), "{estimator}: {}", honesty(case, &runs));
    }
}

#[test]
fn a_pilot_of_all_zeros_does_not_end_the_run() {
    // One path in 13,000 pays, so the pilot almost surely sees none.
    let case = case("far-out-of-the-money-digital");
    let runs = repeat(case, textbook("mc", "exact"), 0.02, 100);
    assert!(root_mean_square(runs.iter().map(|run| case.miss(run))) < 0.02 * 1.21);
    assert!(runs.iter().all(|run| run.value > 0.0 && run.standard_error > 0.005));
}

#[test]
fn the_rows_add_up_to_the_result() {
    // Tight enough for the allowance for unseen events, which falls as the count squared, to be small.
    for (name, rmse) in [("igbm-call-wmlmc", 0.005), ("asian-mixed", 1e-4), ("call-5y-rr", 0.05)] {
        let result = estimate(&case(name).with(json!({"accuracy": {"rmse": rmse}})));
        let sum = |part: fn(&telescope::tasks::estimate::Level) -> f64| result.levels.iter().map(part).sum::<f64>();
        assert!((sum(|level| level.mean) - result.value).abs() < 1e-12);
        assert_eq!(sum(|level| level.cost), result.cost.sampling);
        let plain = sum(|level| level.variance / level.samples as f64).sqrt();
        assert!((1.0..1.5).contains(&(result.standard_error / plain)), "{name}");
        assert!((result.standard_error.hypot(result.bias) / result.rmse - 1.0).abs() < 1e-14);
    }
}

#[test]
fn random_options_under_every_model_lie_within_their_errors() {
    let (context, accuracy) = (cached_context(0), json!({"relative_rmse": 0.005, "max_seconds": 1000}));
    let mut covered = 0;
    for (family, number) in FAMILIES.into_iter().flat_map(|family| (0..20).map(move |number| (family, number))) {
        let trial = Trial::run(family, number, &accuracy, &context);
        assert!(
            trial.estimate.converged && trial.score() < 4.5,
            "{} against {}: {}",
            trial.estimate.value,
            trial.expected,
            trial.request
        );
        covered += usize::from(trial.is_covered());
    }
    // Of 180 intervals at 95%, 171 cover on average, with a standard deviation of 3.
    assert!(covered >= 162, "{covered}");
}
