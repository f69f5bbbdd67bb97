//! Every reference case converges, obeys its method, and lands within its error of an independent value.

use serde_json::json;

use crate::engine::{CASES, Case, estimate, root_mean_square};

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

macro_rules! groups {
    ($($group:ident),*) => {
        $(#[test]
        fn $group() {
            check_group(stringify!($group));
        })*
    };
}

groups!(
    core, estimators, contracts, edges, greeks, nested, precision, barriers, methods, models, portfolios, scenarios,
    market, exotics, scripts, hard, smiles, exercise
);
