//! Prices a drawn case on both sides, and again more closely if they seem to differ.

use std::cell::LazyCell;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Value, json};

use super::market::Volatility;
use super::simulator::{Extrapolation, ONCE, Simulated, Simulator, TWICE};
use super::{Case, Figure, draw, features, grid, switches};

/// In joint errors: a miss that is run again, and one that then fails.
const SUSPECT: f64 = 3.0;
const WRONG: f64 = 4.5;
/// No chance explains a miss of this size. The engine's method depends on its seed, so a fault may not come back with another.
const BEYOND_DOUBT: f64 = 8.0;

/// In deviations of the payoff: what the grid's two sizes do not show, where they agree by chance, and what a surface's
/// fit may add, which the engine leaves out of its error.
const GRID_ERROR: f64 = 3e-4;
const FIT_ERROR: f64 = 1e-3;

/// The engine, from a request to its result.
pub type Engine<'a> = dyn Fn(&Value) -> Result<Value, Fault> + Sync + 'a;

#[derive(Debug)]
pub enum Fault {
    Refused(String),
    Failed(String),
}

struct Effort {
    steps: usize,
    extrapolation: Extrapolation,
    /// See [`Simulator::work`].
    work: usize,
    cells: usize,
    /// The engine is asked for a little less than the reference's error, but for no less than this many deviations of the payoff.
    least_rmse: f64,
    max_cost: f64,
}

const FIRST: Effort =
    Effort { steps: 128, extrapolation: ONCE, work: 24_000_000, cells: 300, least_rmse: 2e-3, max_cost: 1e7 };
const CLOSER: Effort =
    Effort { steps: 512, extrapolation: TWICE, work: 1_000_000_000, cells: 600, least_rmse: 7e-4, max_cost: 2e8 };

/// The plain side's value.
#[derive(Clone, Copy)]
pub struct Reference {
    pub figure: Figure,
    /// That of the payoff if no offer is taken, and at least 1.
    pub deviation: f64,
}

/// One result of the engine, against a reference.
pub struct Reading {
    pub request: Value,
    pub result: Value,
    pub reference: Reference,
}

pub struct Trial {
    pub seed: u64,
    /// The one that was off, if any.
    pub switch: Option<String>,
    pub features: BTreeSet<String>,
    pub outcome: Result<Readings, (Fault, Value)>,
}

pub struct Readings {
    pub first: Reading,
    /// For a suspect: new seeds, against a closer reference. The engine runs as before, which shows an error bar that is too
    /// small at that accuracy, and then more closely, which shows a bias that is small but stays.
    pub reruns: Vec<Reading>,
}

impl Reference {
    fn new(case: &Case, effort: &Effort, seed: u64) -> Self {
        let mut simulator = Simulator::new(case, effort.steps, effort.extrapolation);
        let has_right = case.script.right().is_some();
        // Faults in watching several assets are small, so such a script gets as many paths as one on a single asset.
        let is_watched = case.script.monitors.iter().any(|monitor| monitor.looks.is_continuous());
        let work = effort.work * if is_watched { case.script.assets.len() } else { 1 };
        let paths = if has_right { 2000 } else { work / simulator.work() };
        let Simulated { mut figure, deviation } = simulator.run(paths, seed);
        let deviation = deviation.max(1.0);
        if has_right {
            figure = grid::value(case, effort.cells);
            figure.error = figure.error.hypot(GRID_ERROR * deviation);
        }
        if case.market.assets.iter().any(|asset| matches!(asset.volatility, Volatility::Surface { .. })) {
            figure.error = figure.error.hypot(FIT_ERROR * deviation);
        }
        Self { figure, deviation }
    }

    fn accuracy(&self, effort: &Effort) -> Value {
        let rmse = (0.7 * self.figure.error).max(effort.least_rmse * self.deviation);
        json!({"rmse": rmse, "max_cost": effort.max_cost, "max_seconds": 3600})
    }
}

fn figure(json: &Value) -> Figure {
    let [value, error] = ["value", "rmse"].map(|name| json[name].as_f64().unwrap_or(f64::NAN));
    Figure { value, error }
}

impl Reading {
    pub fn engine(&self) -> Figure {
        figure(&self.result)
    }

    pub fn joint_error(&self) -> f64 {
        self.engine().error.hypot(self.reference.figure.error)
    }

    /// The value's miss in joint errors.
    pub fn z(&self) -> f64 {
        (self.engine().value - self.reference.figure.value) / self.joint_error()
    }

    pub fn miss(&self) -> f64 {
        self.miss_of(self.reference)
    }

    /// In joint errors, how far the value is from a reference, or a bound is on the wrong side of it if that is more.
    fn miss_of(&self, Reference { figure: reference, .. }: Reference) -> f64 {
        let above = |own: Figure| (own.value - reference.value) / own.error.hypot(reference.error);
        let mut miss = above(self.engine()).abs();
        if let Some(bounds) = self.result.get("bounds").filter(|bounds| !bounds.is_null()) {
            miss = miss.max(above(figure(&bounds["lower"]))).max(-above(figure(&bounds["upper"])));
        }
        if above(self.engine()).is_finite() { miss } else { f64::INFINITY }
    }
}

impl Readings {
    pub fn is_wrong(&self) -> bool {
        self.reruns.iter().any(|rerun| rerun.miss() > WRONG || self.first.miss_of(rerun.reference) > BEYOND_DOUBT)
    }
}

impl Trial {
    /// The trial with no switch off, and then one for each switch that changes the result. They share the references, and
    /// `method` goes into every request.
    pub fn run(seed: u64, method: Option<&Value>, switches: &[String], engine: &Engine) -> Vec<Self> {
        let case = draw::case(seed);
        // The streams differ from each other, and from the one that drew the case.
        let stream = |number: u64| seed + (number << 40);
        let rough = Reference::new(&case, &FIRST, stream(1));
        let close = LazyCell::new(|| Reference::new(&case, &CLOSER, stream(3)));
        let mut trials: Vec<Self> = Vec::new();
        for switch in [None].into_iter().chain(switches.iter().cloned().map(Some)) {
            let method = switch.as_ref().map(|switch| switches::off(switch, method)).or(method.cloned());
            let read = |reference: Reference, accuracy: Value, number: u64| {
                let mut request = case.request();
                (request["accuracy"], request["seed"]) = (accuracy, json!(stream(number)));
                method.iter().for_each(|method| request["method"] = method.clone());
                match engine(&request) {
                    Ok(result) => Ok(Reading { request, result, reference }),
                    Err(fault) => Err((fault, request)),
                }
            };
            let first = read(rough, rough.accuracy(&FIRST), 2);
            if let (Ok(first), Some(Self { outcome: Ok(usual), .. })) = (&first, trials.first())
                && ["value", "bounds"].iter().all(|&name| first.result[name] == usual.first.result[name])
            {
                continue;
            }
            let outcome = first.and_then(|first| {
                let mut reruns = Vec::new();
                if first.miss() > SUSPECT {
                    reruns = vec![read(*close, rough.accuracy(&FIRST), 4)?, read(*close, close.accuracy(&CLOSER), 5)?];
                }
                Ok(Readings { first, reruns })
            });
            trials.push(Self { seed, switch, features: features::of(&case), outcome });
        }
        trials
    }

    pub fn passes(&self) -> bool {
        self.outcome.as_ref().is_ok_and(|readings| !readings.is_wrong())
    }
}

/// Runs each seed's trials on all cores, and shows them to `done` as they end.
pub fn run(
    seeds: &[u64],
    method: Option<&Value>,
    switches: &[String],
    engine: &Engine,
    done: impl Fn(&Trial) + Sync,
) -> Vec<Trial> {
    let next = AtomicUsize::new(0);
    let work = || {
        let own = std::iter::from_fn(|| seeds.get(next.fetch_add(1, Ordering::Relaxed)).copied());
        Vec::from_iter(own.flat_map(|seed| Trial::run(seed, method, switches, engine)).inspect(&done))
    };
    let mut trials: Vec<Trial> = std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers = Vec::from_iter((0..cores).map(|_| scope.spawn(work)));
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    trials.sort_by_key(|trial| trial.seed);
    trials
}
