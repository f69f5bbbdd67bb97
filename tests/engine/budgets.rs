//! A run that reaches a limit still gives its best estimate, with a true error.

use serde_json::json;
use telescope::{Cancel, Context, Kind, RunError};

use crate::engine::{case, estimate, parse, root_mean_square, textbook};

#[test]
fn max_cost_is_kept_and_well_spent() {
    let case = case("call-5y-mc");
    for estimator in ["mc", "mlmc", "wmlrr"] {
        let run = |seed| {
            estimate(&case.with(json!({"method": textbook(estimator, "euler"), "accuracy": {"rmse": 1e-6, "max_cost": 2e6}, "seed": seed})))
        };
        let runs: Vec<_> = (1..=50).map(run).collect();
        for run in &runs {
            assert!(!run.converged && run.warnings[0].code == "max_cost_reached");
            assert!(run.cost.sampling + run.cost.checks <= 2e6 && run.rmse < 0.4, "{estimator}: {run:?}");
        }
        assert!(root_mean_square(runs.iter().map(|run| case.miss(run) / run.rmse)) < 1.3, "{estimator}");
    }
}

#[test]
fn max_seconds_ends_a_hopeless_run() {
    for name in ["heston-barrier", "expected-shortfall", "value-at-risk"] {
        let result = estimate(&case(name).with(json!({"accuracy": {"rmse": 1e-9, "max_seconds": 0.3}})));
        assert!(!result.converged && result.warnings[0].code == "max_seconds_reached", "{name}: {:?}", result.warnings);
        // How much gets done depends on the machine, so only the honesty of the error is checked, and loosely.
        assert!(case(name).miss(&result) < 6.0 * result.rmse, "{name}: {result:?}");
    }
}

/// Its inner noise swamps its loss, and levels that resolve that would take minutes for one block.
#[test]
fn a_risk_with_too_little_time_for_its_noise_still_gives_an_estimate() {
    let model = json!({"type": "heston", "spot": 100, "rate": 0.03, "v0": 0.04, "kappa": 2, "theta": 0.04, "sigma": 0.4, "rho": -0.6});
    let corridor = json!({
        "type": "double_barrier", "option": "put", "strike": 96, "maturity": 1, "lower": 92, "upper": 117, "knock": "out",
        "observation_count": 40,
    });
    let result = estimate(&json!({
        "model": model, "portfolio": [{"quantity": 1, "product": corridor}], "horizon": 0.1,
        "measure": {"type": "expected_shortfall", "confidence": 0.95}, "accuracy": {"max_seconds": 3},
    }));
    assert!(!result.converged && result.warnings[0].code == "max_seconds_reached", "{result:?}");
    // It is knocked out in far more than 5% of the scenarios, and then loses all that it is worth today.
    let today = estimate(&json!({"model": model, "product": corridor, "accuracy": {"relative_rmse": 0.05}}));
    assert!((result.value - today.value).abs() <= 4.5 * result.rmse.hypot(today.rmse), "{result:?}");
}

#[test]
fn a_relative_accuracy_follows_the_value_down_to_its_floor() {
    let priced =
        |strike: f64| estimate(&case("european-call").with(json!({"product": {"strike": strike}, "accuracy": null})));
    let (near, worthless) = (priced(130.0), priced(1000.0));
    assert!(near.converged && (1e-4..=1e-3).contains(&(near.rmse / near.value)));
    // A hundredth of the typical size, which is about spot × volatility.
    assert!(worthless.converged && worthless.value.abs() < 1e-6 && worthless.rmse <= 1e-3 * 0.21);
}

#[test]
fn cancelling_from_the_progress_listener_stops_the_run() {
    let cancel = Cancel::default();
    let handle = cancel.clone();
    let context = Context::new(1).unwrap().with_cancel(cancel).with_progress(move |_| handle.cancel());
    let request = parse(Kind::Price, &case("call-5y-mlmc").with(json!({"accuracy": {"rmse": 0.01}}))).unwrap();
    assert_eq!(request.run(&context), Err(RunError::Cancelled));
}

/// Euler's first differences are small here, and the later ones are not.
#[test]
fn a_run_that_is_cut_short_keeps_no_estimate_that_later_levels_refute() {
    let model =
        json!({"type": "black_scholes", "spot": 100, "rate": 0.03, "dividend_yield": 0.0182, "volatility": 0.2});
    let product = json!({"type": "barrier", "option": "call", "strike": 145.81761204241047, "maturity": 1, "barrier": 95.53353383593088, "direction": "down", "knock": "in"});
    let exact = estimate(&json!({"model": model, "product": product}));
    for seed in 1..=4 {
        let (method, accuracy) = (json!({"scheme": "euler"}), json!({"max_cost": 1e7}));
        let cut = estimate(
            &json!({"model": model, "product": product, "method": method, "accuracy": accuracy, "seed": seed}),
        );
        assert!((cut.value - exact.value).abs() <= 4.5 * cut.rmse && cut.rmse < 0.1 * exact.value, "{cut:?}");
    }
}

/// The plan for this budget drops the levels below a pair that an earlier plan took out of mixed precision.
#[test]
fn a_weighted_plan_starts_only_from_a_level_that_its_pilot_holds() {
    let model =
        json!({"type": "cir", "spot": 100, "rate": 0.03, "mean_reversion": 0.2, "long_run_mean": 100, "volatility": 1});
    let product = json!({"type": "barrier", "option": "put", "strike": 93.65925195638391, "maturity": 1, "barrier": 108.75033078052402, "direction": "up", "knock": "in"});
    let method = json!({"control_variate": false, "importance_sampling": false});
    let accuracy = json!({"relative_rmse": 1e-4, "max_seconds": 0.25});
    let result = estimate(&json!({"model": model, "product": product, "method": method, "accuracy": accuracy}));
    assert!(!result.converged && result.warnings[0].code == "max_seconds_reached", "{result:?}");
}
