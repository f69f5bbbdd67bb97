//! What the search for a method spends on pilots, and what it tries.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use telescope::estimators::batch::{Span, Tally};
use telescope::estimators::cache::NoCache;
use telescope::estimators::executor::Executor;
use telescope::estimators::sampler::Source;
use telescope::stop::{Halt, Stop};
use telescope::{Context, Kind, RunError};

use super::toy::{assert_in, resources};
use crate::engine::{case, estimate, merged, parse};

/// Adds up the nominal time of the pilots, and cancels the main run, whose seed is 1.
#[derive(Default)]
struct PilotsOnly(Mutex<f64>);

impl Executor for PilotsOnly {
    fn run(
        &self,
        source: &Source,
        spans: &[Span],
        stop: &Stop,
        deliver: &mut dyn FnMut(usize, Tally),
    ) -> Result<(), Halt> {
        if spans.iter().any(|span| span.seed == 1) {
            return Err(Halt::Cancelled);
        }
        *self.0.lock().unwrap() += spans.iter().map(|span| span.nanos(&*source.sampler)).sum::<f64>();
        resources().executor.run(source, spans, stop, deliver)
    }
}

fn pilot_nanos(request: &Value) -> f64 {
    let pilots = Arc::new(PilotsOnly::default());
    let request = parse(Kind::Price, &merged(request, &json!({"seed": 1, "accuracy": {"max_seconds": 1000}}))).unwrap();
    assert_eq!(request.run(&Context::from_parts(pilots.clone(), Arc::new(NoCache))), Err(RunError::Cancelled));
    *pilots.0.lock().unwrap()
}

fn digital() -> Value {
    json!({
        "model": {"type": "black_scholes", "spot": 100, "rate": 0.03, "volatility": 0.25},
        "product": {"type": "digital", "option": "call", "strike": 100, "maturity": 1, "payout": 1},
    })
}

/// Returns twelve requests whose strikes are a hair apart, which gives their pilots different samples.
fn with_other_pilots(request: &Value) -> impl Iterator<Item = Value> {
    let strike = request["product"]["strike"].as_f64().unwrap();
    (0..12).map(move |nudge| merged(request, &json!({"product": {"strike": strike * (1.0 + 1e-6 * f64::from(nudge))}})))
}

fn times_importance_sampled(request: &Value) -> f64 {
    with_other_pilots(request).filter(|request| estimate(request).method.importance_sampling == Some(true)).count()
        as f64
}

/// The job takes less time than planning another method would.
#[test]
fn a_short_job_tries_no_other_method() {
    let short = json!({
        "model": {"type": "black_scholes", "spot": 100, "rate": 0.0062768, "volatility": 0.062282},
        "product": {
            "type": "barrier", "option": "call", "strike": 99.981, "maturity": 0.0055556,
            "direction": "down", "knock": "out", "barrier": 99.406,
        },
    });
    let (mut open, mut pinned) = (0.0, 0.0);
    for request in with_other_pilots(&short) {
        open += pilot_nanos(&request);
        pinned += pilot_nanos(&merged(&request, &json!({"method": estimate(&request).method})));
    }
    assert_in(open / pinned, 1.0..1.3);
}

/// The job is planned as if it took five seconds, and its pilot gets about a hundredth of that, rounded down.
#[test]
fn a_pilot_grows_with_its_job_but_more_slowly() {
    let method = estimate(&digital()).method;
    let endless = merged(&digital(), &json!({"method": method, "accuracy": {"rmse": 1e-15}}));
    assert_in(pilot_nanos(&endless), 5e6..7e7);
}

/// Without importance sampling the run takes about four times as long.
#[test]
fn importance_sampling_is_tried_where_few_paths_carry_a_greek() {
    let request = json!({
        "model": {"type": "black_scholes", "spot": 100, "rate": 0.0076, "volatility": 0.145},
        "product": {"type": "european", "option": "call", "strike": 225.5, "maturity": 5},
        "greeks": ["delta", "gamma", "rho", "vega"],
    });
    assert_in(times_importance_sampled(&request), 9.0..=12.0);
}

/// The first method's pilot is dear beside the job, and importance sampling halves the time.
#[test]
fn a_dear_first_pilot_does_not_end_the_search() {
    let request = json!({
        "model": {"type": "black_scholes", "spot": 1.08, "rate": 0.087, "dividend_yield": 0.005, "volatility": 0.149},
        "product": {"type": "european", "option": "put", "strike": 0.879, "maturity": 0.5},
        "greeks": ["delta", "gamma", "rho", "vega"],
    });
    assert_in(times_importance_sampled(&request), 9.0..=12.0);
}

/// A pilot without importance sampling meets no jump, and so promises half the time that its run would take.
#[test]
fn a_plan_that_its_run_would_outgrow_does_not_win() {
    let request = json!({
        "model": {
            "type": "merton", "spot": 100, "rate": 0.01, "volatility": 0.068,
            "jump_intensity": 0.006, "jump_mean": 0.4, "jump_volatility": 1.43,
        },
        "product": {"type": "european", "option": "call", "strike": 99.7, "maturity": 0.0056},
    });
    assert_in(times_importance_sampled(&request), 9.0..=12.0);
}

/// A scheme that looks a little quicker on its pilot needs far more than this cost for the derivative in the volatility.
#[test]
fn a_scheme_does_not_win_by_the_luck_of_its_pilot() {
    let result = estimate(&json!({
        "model": {"type": "cir_short_rate", "initial_rate": 0.03, "mean_reversion": 0.5, "long_run_mean": 0.06, "volatility": 0.15},
        "product": {"type": "zero_coupon_bond", "maturity": 5}, "sensitivities": ["/model"],
        "accuracy": {"relative_rmse": 3e-4, "greeks_relative_rmse": 0.05, "max_cost": 2e7},
    }));
    assert!(result.converged, "{result:?}");
}

#[test]
fn only_a_job_of_some_milliseconds_weighs_other_estimators() {
    let chosen = |rmse: f64| {
        let changes = json!({"method": {"estimator": "auto", "base_steps": 1}, "accuracy": {"rmse": rmse}});
        json!(estimate(&case("igbm-call-wmlmc").with(changes)).method.estimator)
    };
    assert_eq!(chosen(0.05), "mlmc");
    assert_ne!(chosen(0.01), "mlmc");
}

/// The value is by backward induction on a grid.
#[test]
fn only_a_long_job_tries_a_value_function_as_its_control() {
    let jumps = json!({"type": "variance_gamma", "sigma": 0.14318, "nu": 0.49239, "theta": -0.023724});
    let request = json!({
        "model": {"type": "market", "rate": 0.019889, "assets": [{"name": "A", "spot": 100, "volatility": 0.056839, "jumps": jumps}]},
        "product": {"type": "barrier", "option": "put", "strike": 103.09, "maturity": 1, "barrier": 83.419, "direction": "down", "knock": "out", "observation_count": 52},
    });
    for (rmse, grid) in [(0.03, None), (0.001, Some(true))] {
        let result = estimate(&merged(&request, &json!({"accuracy": {"rmse": rmse}})));
        crate::engine::assert_near(&result, 3.031_066, rmse);
        assert_eq!(result.method.grid, grid);
    }
}
