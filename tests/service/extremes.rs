//! Seeded property tests: no input makes the parser, the validator or the start of a run panic, hang or give NaN.

use std::cell::Cell;
use std::sync::mpsc;
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::Value;
use telescope::{Cancel, Context, Kind, Request, RunError};

use crate::support::PATIENCE;
use crate::support::requests::{example, examples};

/// How long a valid request runs before it is cancelled.
const RUN_TIME: Duration = Duration::from_millis(25);

fn runner(cases: u32) -> TestRunner {
    TestRunner::new(Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Config::default()
    })
}

fn any_example() -> impl Strategy<Value = (Kind, Value)> {
    let load = |(name, kind): (String, &str)| (serde_json::from_value(kind.into()).unwrap(), example(&name));
    select(examples().into_iter().map(load).collect::<Vec<_>>())
}

fn numbers(value: &mut Value) -> Vec<&mut Value> {
    match value {
        Value::Number(_) => vec![value],
        Value::Array(items) => items.iter_mut().flat_map(numbers).collect(),
        Value::Object(fields) => fields.values_mut().flat_map(numbers).collect(),
        _ => Vec::new(),
    }
}

/// An example with a few of its numbers at the edges of the schemas' bounds and of `f64`.
fn extreme_request() -> impl Strategy<Value = (Kind, String)> {
    let edges = vec![
        0.0,
        -0.0,
        5e-324,
        1e-300,
        1e-12,
        1e-6,
        1.0,
        -1.0,
        1.0 - f64::EPSILON,
        5.0,
        100.0,
        -100.0,
        200.0,
        500.0,
        1e3,
        1e4,
        1e12,
        -1e12,
        4_294_967_296.0,
        1e19,
        1e300,
        f64::MAX,
        f64::MIN,
    ];
    let number = prop_oneof![4 => select(edges), 1 => prop::num::f64::NORMAL | prop::num::f64::SUBNORMAL];
    (any_example(), prop::collection::vec((any::<Index>(), number), 1..4)).prop_map(|((kind, mut request), changes)| {
        let mut places = numbers(&mut request);
        changes.into_iter().for_each(|(place, number)| **place.get_mut(&mut places) = number.into());
        if kind != Kind::Pilot {
            request["seed"] = 1.into();
        }
        (kind, request.to_string())
    })
}

#[test]
fn extreme_numbers_are_refused_or_stored_exactly() {
    let accepted = Cell::new(0);
    let property = |(kind, text): (Kind, String)| {
        match Request::parse(kind, text.as_bytes()) {
            Ok(request) => {
                accepted.update(|count| count + 1);
                prop_assert_eq!(Request::parse(kind, &serde_json::to_vec(&request).unwrap()), Ok(request));
            }
            Err(error) => {
                let message = error.to_string();
                prop_assert!(message.starts_with("invalid request: /") && !message.contains("NaN"), "{message}");
            }
        }
        Ok(())
    };
    runner(10_000).run(&extreme_request(), property).unwrap();
    assert!((1000..9000).contains(&accepted.get()), "{accepted:?} of the requests were valid");
}

#[test]
fn extreme_numbers_that_are_accepted_run_without_a_panic_or_a_nan() {
    let context = Context::new(1).unwrap();
    let property = |(kind, text): (Kind, String)| {
        let Ok(request) = Request::parse(kind, text.as_bytes()) else { return Ok(()) };
        let (cancel, (sender, ended)) = (Cancel::default(), mpsc::channel());
        let context = context.clone().with_cancel(cancel.clone());
        std::thread::spawn(move || sender.send(request.run(&context)));
        let outcome = ended.recv_timeout(RUN_TIME).or_else(|_| {
            cancel.cancel();
            ended.recv_timeout(PATIENCE)
        });
        prop_assert!(outcome.is_ok(), "the run panicked or hung");
        if let Ok(Err(RunError::Failed(reason))) = outcome {
            // A script's own logarithm of zero is its author's to mend, and the failure names the line.
            prop_assert!(!reason.contains("not a finite number") || reason.starts_with("/product/events/"), "{reason}");
        }
        Ok(())
    };
    runner(600).run(&extreme_request(), property).unwrap();
}

#[test]
fn damaged_bytes_get_a_short_message() {
    let damage = prop::collection::vec((any::<Index>(), any::<u8>()), 1..4);
    let property = |((kind, request), damage): ((Kind, Value), Vec<(Index, u8)>)| {
        let mut bytes = format!("{request:#}").into_bytes();
        damage.into_iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = byte);
        if let Err(error) = Request::parse(kind, &bytes) {
            let message = error.to_string();
            prop_assert!(message.len() < 2000, "{message}");
        }
        Ok(())
    };
    runner(10_000).run(&(any_example(), damage), property).unwrap();
}
