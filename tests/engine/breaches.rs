//! The identities that every run tests, against an engine that is spoilt on purpose.

use std::sync::Arc;

use serde_json::{Value, json};
use telescope::analytic::black;
use telescope::estimators::batch::{Span, Tally};
use telescope::estimators::cache::NoCache;
use telescope::estimators::executor::{Executor, LocalExecutor};
use telescope::estimators::group::Members;
use telescope::estimators::sampler::Source;
use telescope::products::OptionKind::Call;
use telescope::samplers::SamplerSpec;
use telescope::samplers::path::{Controls, PathSpec};
use telescope::stop::{Halt, Stop};
use telescope::{Context, Estimate};

use crate::engine::{assert_near, estimate_in, merged};

/// Computes each span of paths under a changed spec.
struct Spoilt(LocalExecutor, fn(&mut PathSpec, &Span));

impl Executor for Spoilt {
    fn run(
        &self,
        source: &Source,
        spans: &[Span],
        stop: &Stop,
        deliver: &mut dyn FnMut(usize, Tally),
    ) -> Result<(), Halt> {
        spans.iter().enumerate().try_for_each(|(at, span)| {
            let mut spec: SamplerSpec = serde_json::from_str(&source.spec).unwrap();
            if let SamplerSpec::Path(spec) = &mut spec {
                self.1(spec, span);
            }
            self.0.run(&spec.build(), std::slice::from_ref(span), stop, &mut |_, tally| deliver(at, tally))
        })
    }
}

fn spoilt(request: &Value, spoil: fn(&mut PathSpec, &Span)) -> Estimate {
    let executor = Spoilt(LocalExecutor::new(1).unwrap(), spoil);
    estimate_in(&Context::from_parts(Arc::new(executor), Arc::new(NoCache)), request)
}

fn codes(result: &Estimate) -> Vec<&str> {
    result.warnings.iter().map(|warning| &*warning.code).collect()
}

fn priced(product: Value, rmse: f64) -> Value {
    let model = json!({"type": "black_scholes", "spot": 100, "rate": 0, "volatility": 0.2});
    json!({"model": model, "product": product, "accuracy": {"rmse": rmse}})
}

fn raise_the_mean(spec: &mut PathSpec, _: &Span) {
    if let Controls::Subtracted(controls) = &mut spec.controls {
        controls.iter_mut().for_each(|control| control.mean += 1.0);
    }
}

#[test]
fn a_false_control_is_dropped_or_if_pinned_ends_the_run_unconverged() {
    let call = priced(json!({"type": "european", "option": "call", "strike": 100, "maturity": 1}), 0.003);
    let (value, dropped) = (black(Call, 100.0, 100.0, 0.04), spoilt(&call, raise_the_mean));
    assert_near(&dropped, value, 0.003);
    assert_eq!((codes(&dropped), dropped.method.control_variate), (vec!["controls_dropped"], Some(false)));

    let pinned = merged(&call, &json!({"method": {"control_variate": true}}));
    let book = json!({"product": null, "trades": [{"id": "call", "product": call["product"]}]});
    for request in [pinned.clone(), merged(&pinned, &book)] {
        let result = spoilt(&request, raise_the_mean);
        assert!(!result.converged && codes(&result).contains(&"identity_failed"), "{result:?}");
        assert!(((result.value - value).abs() / result.rmse - 1.0).abs() < 0.1, "{result:?}");
    }
    assert_eq!(codes(&spoilt(&call, |_, _| ())), [""; 0]);
}

/// The coarsest level alone is sampled without its bridges.
#[test]
fn levels_that_disagree_end_the_run_unconverged() {
    let lookback = priced(json!({"type": "lookback", "option": "call", "maturity": 1}), 0.02);
    let request = merged(&lookback, &json!({"method": {"scheme": "milstein", "estimator": "mlmc", "base_steps": 2}}));
    let sound = spoilt(&request, |_, _| ());
    let result = spoilt(&request, |spec, span| spec.smoothing &= span.group.members != Members::Single);
    assert!(sound.converged && sound.warnings.is_empty(), "{sound:?}");
    assert!(!result.converged && codes(&result) == ["identity_failed"], "{result:?}");
    assert!(((result.value - sound.value).abs() / result.rmse - 1.0).abs() < 0.3, "{result:?}");
}
