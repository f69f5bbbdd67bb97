//! What sensitivities and books cost beside a price. It takes about two minutes.
//!
//!     cargo bench --bench books [-- adjoint strip growth]

#[path = "../tests/support/engine.rs"]
mod engine;
#[path = "../tests/support/timing.rs"]
mod timing;

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use telescope::Context;
use telescope::estimators::Executor;
use telescope::estimators::batch::{Span, Tally};
use telescope::estimators::cache::NoCache;
use telescope::estimators::executor::LocalExecutor;
use telescope::estimators::sampler::Source;
use telescope::stop::{Halt, Stop};

use self::engine::{book_case, cached_context, case, estimate_in, merged};
use self::timing::{median, race, run_named, seconds};

fn main() {
    match std::env::var("TELESCOPE_BENCH_TRADES") {
        Ok(count) => price_autocallables(count.parse().unwrap()),
        Err(_) => run_named(&[("adjoint", adjoint), ("strip", strip), ("growth", growth)]),
    }
}

/// Keeps the last sampler that a request ran, and the spans of it.
struct Recorder(LocalExecutor, Mutex<Option<(Source, Vec<Span>)>>);

impl Executor for Recorder {
    fn run(
        &self,
        source: &Source,
        spans: &[Span],
        stop: &Stop,
        deliver: &mut dyn FnMut(usize, Tally),
    ) -> Result<(), Halt> {
        let mut kept = self.1.lock().unwrap();
        kept.take_if(|(known, _)| known.spec != source.spec);
        kept.get_or_insert_with(|| (source.clone(), vec![])).1.extend_from_slice(spans);
        self.0.run(source, spans, stop, deliver)
    }
}

/// The spans of a price's main run, computed by the price's sampler and by the adjoint's.
fn adjoint() {
    let recorder = Arc::new(Recorder(LocalExecutor::new(0).unwrap(), Mutex::default()));
    let context = Context::from_parts(recorder.clone(), Arc::new(NoCache));
    println!("| Precision | Sensitivities | Price | Price and sensitivities | Ratio |\n|---|---|---|---|---|");
    for precision in ["double", "mixed"] {
        let method = json!({"estimator": "mlmc", "base_steps": 12, "refinement": 2, "antithetic": false, "precision": precision});
        let request = case("local-worst-of-phoenix").with(json!({"method": method}));
        let record = |request: &Value| (estimate_in(&context, request), recorder.1.lock().unwrap().take().unwrap());
        let (_, (price, spans)) = record(&request);
        let (result, (adjoint, _)) =
            record(&merged(&request, &json!({"sensitivities": ["/model"], "accuracy": {"rmse": 1, "max_cost": 1e6}})));
        let count = result.sensitivities.unwrap().len();
        assert_eq!(adjoint.sampler.scales().len(), 1 + count);
        let [alone, with] =
            race(5, |at| recorder.0.run([&price, &adjoint][at], &spans, &Stop::default(), &mut |_, _| ()).unwrap());
        println!("| {precision} | {count} | {:.0} ms | {:.0} ms | {:.1} |", 1e3 * alone, 1e3 * with, with / alone);
    }
}

/// The pilots are cached, as on a server that has priced these trades before.
fn strip() {
    let (request, context) = (&book_case("strip")["request"], cached_context(0));
    let time = |request: &Value| {
        let run = |seed| seconds(|| assert!(estimate_in(&context, &merged(request, &json!({"seed": seed}))).converged));
        median((0..10).map(run).skip(1).collect())
    };
    let (book, trades) = (time(request), estimate_in(&context, request).trades.unwrap());
    println!(
        "\nThe strip takes {:.0} ms.\n\n| Each trade alone | Slowest | All | The book over the slowest |\n|---|---|---|---|",
        1e3 * book
    );
    for (name, own_error) in [("At the book's `rmse`", false), ("At the error that it has in the book", true)] {
        let alone = |(at, trade): (usize, &telescope::results::TradeValue)| {
            let accuracy = if own_error { json!({"rmse": trade.rmse}) } else { json!({}) };
            time(&merged(
                request,
                &json!({"trades": null, "product": request["trades"][at]["product"], "accuracy": accuracy}),
            ))
        };
        let times: Vec<f64> = trades.iter().enumerate().map(alone).collect();
        let slowest = times.iter().copied().fold(0.0, f64::max);
        println!(
            "| {name} | {:.0} ms | {:.0} ms | {:.1} |",
            1e3 * slowest,
            1e3 * times.iter().sum::<f64>(),
            book / slowest
        );
    }
}

/// Each size has a process of its own, whose peak memory is then the book's.
fn growth() {
    println!("\n| Autocallables | Runs | Time | Peak memory |\n|---|---|---|---|");
    for count in ["100", "1000"] {
        let child =
            std::process::Command::new(std::env::current_exe().unwrap()).env("TELESCOPE_BENCH_TRADES", count).status();
        assert!(child.unwrap().success());
    }
}

/// Worst-of notes on 20 assets, each with its own references, barriers and term, at the default accuracy.
fn price_autocallables(count: usize) {
    const ASSETS: usize = 20;
    // The fractional parts of multiples of the golden ratio are spread evenly.
    let between = |at: usize, low: f64, high: f64| low + (high - low) * (at as f64 * 0.618_033_988_749_895).fract();
    let asset = |at: usize| json!({"name": format!("S{at}"), "spot": 100, "dividend_yield": 0.01, "volatility": between(at, 0.15, 0.25)});
    let row = |a: usize| Vec::from_iter((0..ASSETS).map(|b| if a == b { 1.0 } else { 0.7 }));
    let trade = |at: usize| {
        let references = Vec::from_iter((0..ASSETS).map(|asset| between(at * ASSETS + asset, 85.0, 100.0)));
        let product = json!({"type": "autocallable", "notional": 100, "references": references, "times": {"count": 4 * (1 + at % 3), "end": 1 + at % 3},
            "coupon": between(at, 0.01, 0.03), "coupon_barrier": between(2 * at, 0.6, 0.8), "memory": true, "autocall_barrier": 1,
            "protection_barrier": between(3 * at, 0.5, 0.6)});
        json!({"id": at.to_string(), "quantity": between(5 * at, 1.0, 10.0), "product": product})
    };
    let model = json!({"type": "market", "rate": 0.03, "assets": Vec::from_iter((0..ASSETS).map(asset)), "correlation": Vec::from_iter((0..ASSETS).map(row))});
    let (request, mut result) = (json!({"model": model, "trades": Vec::from_iter((0..count).map(trade))}), None);
    let time = seconds(|| result = Some(estimate_in(&cached_context(0), &request)));
    let result = result.filter(|result| result.converged).expect("the book converges");
    let runs = result.trades.iter().flatten().filter_map(|trade| trade.run).max().unwrap() + 1;
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<f64>().ok());
    println!(
        "| {count} | {runs} | {time:.1} s | {} |",
        peak.map_or("unknown".into(), |kilobytes| format!("{:.0} MB", kilobytes / 1024.0))
    );
}
