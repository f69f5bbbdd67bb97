//! Every reference case converges, obeys its method, and lands within its error of an independent value. Over many seeds,
//! the error that each group reports is the error that it makes.

use serde_json::json;

use crate::engine::{CASES, Case, case, estimate, root_mean_square};

/// Returns the miss in units of the error asked for.
fn check(case: &Case) -> f64 {
    let (name, result) = (&case.name, estimate(&case.request));
    let target = case.request["accuracy"]["rmse"].as_f64().unwrap();
    assert!(result.converged && result.rmse <= target, "{name}: rmse {}", result.rmse);
    assert!(case.miss(&result) <= 4.5 * result.rmse + 1e-8, "{name}: {} against {}", result.value, case.value);
    let reported = json!(result);
    for (field, asked) in case.request["method"].as_object().into_iter().flatten().filter(|(_, asked)| *asked != "auto")
    {
        assert_eq!(&reported["method"][field], asked, "{name}");
    }
    for (greek, expected) in &case.greeks {
        let [value, rmse] = ["value", "rmse"].map(|field| reported["greeks"][greek][field].as_f64().unwrap());
        assert!(rmse <= (0.02 * expected.abs()).max(2e-4), "{name}: {greek} has rmse {rmse}");
        assert!(
            (value - expected).abs() <= 4.5 * rmse + 1e-4 * expected.abs(),
            "{name}: {greek} {value} against {expected}"
        );
    }
    case.miss(&result) / target
}

fn check_group(group: &str) {
    let misses: Vec<f64> = CASES.iter().filter(|case| case.group == group).map(check).collect();
    let (ratio, allowance) = (root_mean_square(misses.iter().copied()), 3.0 / (2.0 * misses.len() as f64).sqrt());
    assert!(ratio <= 1.0 + allowance, "the {group} cases miss by {ratio} times their targets");
}

/// The cases take turns, each run on its own seed. A looser target keeps that cheap, and hides less behind a reference's
/// uncertainty. Greeks have their own target, and would take most of the time.
fn check_true_errors(group: &str) {
    const RUNS: u64 = 128;
    let mut scores = Vec::new();
    for (case, seed) in CASES.iter().filter(|case| case.group == group).cycle().zip(1..=RUNS) {
        let target = 4.0 * case.request["accuracy"]["rmse"].as_f64().unwrap();
        let accuracy = json!({"rmse": target, "greeks_relative_rmse": null});
        let result = estimate(&case.with(json!({"accuracy": accuracy, "greeks": null, "seed": seed})));
        assert!(result.converged && result.rmse <= target, "{} on seed {seed}: rmse {}", case.name, result.rmse);
        // A certain price has no error to test.
        scores.extend((result.rmse > 0.0).then(|| (case.miss(&result) - 1e-8).max(0.0) / result.rmse));
    }
    // Were every error exact, the ratio would be 1 with a standard deviation of 1/√(2 runs). Bounds on a bias, and the
    // allowance for unseen events, make it less.
    let (ratio, allowance) = (root_mean_square(scores.iter().copied()), 3.0 / (2.0 * scores.len() as f64).sqrt());
    assert!((0.25..1.0 + allowance).contains(&ratio), "the {group} cases miss by {ratio} times their errors");
}

/// A miss is counted only beyond the uncertainty, so a large one would let a wrong price pass.
#[test]
fn every_reference_is_surer_than_the_error_that_it_tests() {
    for case in CASES.iter() {
        assert!(case.uncertainty <= 0.75 * case.request["accuracy"]["rmse"].as_f64().unwrap(), "{}", case.name);
    }
}

/// Quotes that lie 14% apart leave the slope between them open, so this is the fit's error and not the simulation's.
#[test]
fn a_digital_between_quotes_is_near_that_of_the_heston_model_that_made_them() {
    let digital = json!({"type": "digital", "strike": 90, "maturity": 2, "payout": 100});
    let result =
        estimate(&case("surface-between-strikes").with(json!({"product": digital, "accuracy": {"rmse": 0.01}})));
    assert!(result.converged && (result.value - 25.655_729).abs() < 0.1 + 4.5 * result.rmse, "{}", result.value);
}

macro_rules! groups {
    ($($group:ident),*) => {
        $(#[test]
        fn $group() {
            check_group(stringify!($group));
        })*

        mod true_errors {
            $(#[test]
            fn $group() {
                super::check_true_errors(stringify!($group));
            })*
        }

        #[test]
        fn every_group_is_run() {
            assert!(CASES.iter().all(|case| [$(stringify!($group)),*].contains(&case.group.as_str())));
        }
    };
}

groups!(
    core, estimators, contracts, edges, greeks, nested, precision, barriers, methods, models, portfolios, scenarios,
    market, exotics, scripts, hard, smiles, exercise
);
