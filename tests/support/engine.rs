//! The engine without a server, for its tests and benchmarks.

#![allow(dead_code, reason = "each binary uses its own part")]

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock, Mutex};

use serde::Deserialize;
use serde_json::{Value, json};
use telescope::estimators::batch::Tally;
use telescope::estimators::cache::{PilotCache, PilotKey};
use telescope::estimators::executor::LocalExecutor;
use telescope::results::Sensitivity;
use telescope::stop::Halt;
use telescope::tasks::pilot::PilotReport;
use telescope::{Context, Estimate, Kind, Outcome, ParseError, Request};

#[derive(Default)]
struct MemoryCache(Mutex<HashMap<PilotKey, Tally>>);

impl PilotCache for MemoryCache {
    fn get_or_compute(
        &self,
        key: &PilotKey,
        _: &dyn Fn(&Tally) -> bool,
        compute: &mut dyn FnMut() -> Result<Tally, Halt>,
    ) -> Result<Tally, Halt> {
        if let Some(tally) = self.0.lock().unwrap().get(key) {
            return Ok(tally.clone());
        }
        let tally = compute()?;
        self.0.lock().unwrap().insert(*key, tally.clone());
        Ok(tally)
    }
}

/// A context with an empty pilot cache of its own. 0 threads means one for each core.
pub fn cached_context(threads: usize) -> Context {
    Context::from_parts(Arc::new(LocalExecutor::new(threads).unwrap()), Arc::new(MemoryCache::default()))
}

static SHARED: LazyLock<Context> = LazyLock::new(|| cached_context(0));

pub fn parse(kind: Kind, request: &Value) -> Result<Request, ParseError> {
    Request::parse(kind, request.to_string().as_bytes())
}

/// A price, a book and a risk are told apart by their fields.
fn kind_of(request: &Value) -> Kind {
    match (request.get("measure"), request.get("trades")) {
        (Some(_), _) => Kind::Risk,
        (_, Some(_)) => Kind::Book,
        _ => Kind::Price,
    }
}

/// Unless the request says otherwise its seed is 1, and a slow machine does not cut it short.
pub fn estimate_in(context: &Context, request: &Value) -> Estimate {
    let seeded = merged(&json!({"seed": 1, "accuracy": {"max_seconds": 1000}}), request);
    match parse(kind_of(request), &seeded).unwrap_or_else(|error| panic!("{error}: {request}")).run(context) {
        Ok(Outcome::Estimate(estimate)) => *estimate,
        other => panic!("{other:?}: {request}"),
    }
}

pub fn estimate(request: &Value) -> Estimate {
    estimate_in(&SHARED, request)
}

pub fn pilot(request: &Value) -> PilotReport {
    match parse(Kind::Pilot, request).unwrap().run(&SHARED) {
        Ok(Outcome::Pilot(report)) => *report,
        other => panic!("{other:?}: {request}"),
    }
}

/// `base` with the fields of `changes`, at any depth. A null removes a field.
pub fn merged(base: &Value, changes: &Value) -> Value {
    let (Value::Object(base), Value::Object(changes)) = (base, changes) else { return changes.clone() };
    let mut fields = base.clone();
    for (name, change) in changes {
        fields.insert(name.clone(), merged(base.get(name).unwrap_or(&Value::Null), change));
    }
    fields.retain(|_, field| !field.is_null());
    fields.into()
}

/// The method of the textbooks: pseudo-random, in double precision, with no variance reduction.
pub fn textbook(estimator: &str, scheme: &str) -> Value {
    json!({
        "estimator": estimator, "scheme": scheme, "sampling": "pseudo", "precision": "double",
        "smoothing": false, "control_variate": false, "antithetic": false,
    })
}

/// A request whose answer was computed independently.
#[derive(Deserialize)]
pub struct Case {
    pub name: String,
    pub group: String,
    pub request: Value,
    pub value: f64,
    /// The error of `value` itself.
    #[serde(default)]
    pub uncertainty: f64,
    #[serde(default)]
    pub greeks: BTreeMap<String, f64>,
}

pub static CASES: LazyLock<Vec<Case>> =
    LazyLock::new(|| serde_json::from_str(include_str!("../fixtures/cases.json")).unwrap());

pub fn case(name: &str) -> &'static Case {
    CASES.iter().find(|case| case.name == name).unwrap_or_else(|| panic!("no case {name}"))
}

/// A case with a value for each of its `trades` or `sensitivities`.
pub fn book_case(name: &str) -> Value {
    let cases: Vec<Value> = serde_json::from_str(include_str!("../fixtures/books.json")).unwrap();
    cases.into_iter().find(|case| case["name"] == name).unwrap_or_else(|| panic!("no case {name}"))
}

/// Runs a case of scenarios, solving or risk to an error, and holds its value and each of its `figures` to their references.
#[track_caller]
pub fn assert_meets_case(name: &str, rmse: f64) -> Estimate {
    let cases: Vec<Value> = serde_json::from_str(include_str!("../fixtures/scenarios.json")).unwrap();
    let case = cases.iter().find(|case| case["name"] == name).unwrap_or_else(|| panic!("no case {name}"));
    let result = estimate(&merged(&case["request"], &json!({"accuracy": {"rmse": rmse}})));
    assert!(result.converged && result.rmse <= rmse, "{result:?}");
    let figures = BTreeMap::<String, [f64; 2]>::deserialize(&case["figures"]).unwrap_or_default();
    let (json, own) = (json!(result), ["value", "uncertainty"].map(|name| case[name].as_f64().unwrap()));
    for (pointer, [expected, uncertainty]) in figures.into_iter().chain([(String::new(), own)]) {
        let [value, error] = ["value", "rmse"].map(|name| json.pointer(&pointer).unwrap()[name].as_f64().unwrap());
        assert!(
            (value - expected).abs() <= 4.5 * error + uncertainty,
            "{name}{pointer}: {value} ± {error}, not {expected}"
        );
    }
    result
}

/// Holds a figure beside the value to a reference, and to an error.
#[track_caller]
pub fn assert_figure(figure: &Sensitivity, expected: f64, largest_error: f64) {
    assert!(figure.rmse <= largest_error, "{figure:?}");
    assert!((figure.value - expected).abs() <= 4.5 * figure.rmse + 1e-9, "{figure:?} against {expected}");
}

impl Case {
    pub fn with(&self, changes: Value) -> Value {
        merged(&self.request, &changes)
    }

    /// How far an estimate is from the reference, beyond the reference's own error.
    pub fn miss(&self, estimate: &Estimate) -> f64 {
        ((estimate.value - self.value).abs() - self.uncertainty).max(0.0)
    }
}

#[track_caller]
pub fn assert_agree(a: &Estimate, b: &Estimate, what: &str) {
    assert!(a.converged && b.converged, "{what}");
    assert!((a.value - b.value).abs() <= 4.5 * a.rmse.hypot(b.rmse), "{what}: {} against {}", a.value, b.value);
}

#[track_caller]
pub fn assert_near(result: &Estimate, expected: f64, largest_error: f64) {
    assert!(result.converged && result.rmse <= largest_error, "{result:?}");
    assert!((result.value - expected).abs() <= 4.5 * result.rmse + 1e-10, "{} against {expected}", result.value);
}

/// The faults of a request that must be refused, as `pointer: detail`.
#[track_caller]
pub fn refusal(request: &Value) -> String {
    match parse(kind_of(request), request) {
        Err(ParseError::Invalid(invalid)) => invalid.to_string(),
        other => panic!("{other:?}: {request}"),
    }
}

pub fn root_mean_square(values: impl IntoIterator<Item = f64>) -> f64 {
    let (count, squares) =
        values.into_iter().fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value * value));
    f64::sqrt(squares / count)
}
