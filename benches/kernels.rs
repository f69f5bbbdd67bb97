//! The kernels, the threads and the memory. It takes about a minute, on Linux.
//!
//!     cargo bench --bench kernels [-- step | threads | mixed | model | greeks | chi | memory]

#[path = "../tests/support/engine.rs"]
mod engine;
#[path = "../tests/support/mod.rs"]
mod support;
#[path = "../tests/support/timing.rs"]
mod timing;

use std::hint::black_box;

use rand::rngs::{StdRng, Xoshiro256PlusPlus};
use rand::{Rng, SeedableRng};
use rand_distr::{Distribution, StandardNormal};
use serde_json::{Value, json};
use telescope::estimators::batch::{Sampling, Span};
use telescope::estimators::group::{Group, Part};
use telescope::estimators::sampler::Source;
use telescope::numerics::chi_squared::{self, DirectSampler, QuantileTable};
use telescope::numerics::lanes::{LANES, Row, dispatch, instruction_set};
use telescope::numerics::noise::Noise;
use telescope::numerics::normal;
use telescope::samplers::SamplerSpec;
use telescope::stop::Stop;

use self::engine::{cached_context, case, estimate_in, merged, textbook};
use self::support::server::Server;
use self::timing::race;

fn main() {
    println!("Instruction set: {}", instruction_set().0);
    let parts: [(&str, fn()); 7] = [
        ("step", milstein_step),
        ("threads", threads),
        ("mixed", mixed_precision),
        ("model", cost_model),
        ("greeks", greeks),
        ("chi", chi_squared),
        ("memory", memory),
    ];
    timing::run_named(&parts);
}

/// A case's paths, by Milstein's scheme with nothing added unless `changes` say otherwise.
fn paths(name: &str, changes: Value) -> Source {
    let request = &case(name).request;
    let spec = json!({
        "model": request["model"], "product": request["product"], "scheme": "milstein", "refinement": 2, "base_steps": 1,
        "stable_steps": 1, "antithetic": false, "smoothing": false, "controls": {"Subtracted": []},
    });
    SamplerSpec::Path(serde_json::from_value(merged(&spec, &changes)).unwrap()).build()
}

/// Computes a span on this thread, as batches of the usual size.
fn compute(source: &Source, span: &Span) {
    span.batches(&*source.sampler).for_each(|batch| drop(batch.compute(&*source.sampler, &Stop::default()).unwrap()))
}

fn sampling(name: &str, changes: Value, group: Group, blocks: u64) -> impl Fn() {
    let (source, span) = (paths(name, changes), Span { group, sampling: Sampling::Pseudo, seed: 1, blocks: 0..blocks });
    move || compute(&source, &span)
}

/// The nanoseconds of a sample, by the clock and over the cost model's figure. The ratios should be alike.
fn cost_model() {
    println!("Each cell is pseudo-random, then Sobol.\n");
    println!("| Case | Scheme | Fine steps | Double | Cheap | Correction |\n|---|---|---|---|---|---|");
    for (name, scheme) in [
        ("call-5y-mlmc", "euler"),
        ("asian-continuous", "milstein"),
        ("asian-continuous", "exact"),
        ("barrier-down-out", "milstein"),
        ("barrier-weekly", "exact"),
        ("lookback-floating", "exact"),
        ("merton-call", "exact"),
        ("basket-five", "exact"),
        ("heston-call", "qe"),
        ("heston-call", "exact"),
        ("heston-barrier", "qe"),
        ("heston-barrier", "milstein"),
        ("cir-bond-mixed", "qe"),
        ("cir-bond-mixed", "exact"),
    ] {
        let model = match case(name).request["model"]["initial_rate"].as_f64() {
            Some(rate) => json!({"type": "cir", "spot": rate, "rate": 0, "initial_rate": null}),
            None => json!({}),
        };
        let smoothing = !["call-5y-mlmc", "basket-five"].contains(&name);
        let source = paths(name, json!({"scheme": scheme, "smoothing": smoothing, "model": model}));
        for level in [0, 6] {
            let cell = |part| {
                let spans = [Sampling::Pseudo, Sampling::Sobol].map(|sampling| {
                    let block =
                        Span { group: Group::corners(vec![level]).with_part(part), sampling, seed: 1, blocks: 0..1 };
                    Span { blocks: 0..(2e6 / block.nanos(&*source.sampler)).ceil() as u64, ..block }
                });
                let times: [f64; 2] = race(5, |at| compute(&source, &spans[at]));
                let [pseudo, sobol] = [0, 1].map(|at| {
                    let (nanos, span) = (1e9 * times[at], &spans[at]);
                    format!(
                        "{:.1} ({:.1})",
                        nanos / (span.blocks.end as f64 * LANES as f64),
                        nanos / span.nanos(&*source.sampler)
                    )
                });
                format!("{pseudo}, {sobol}")
            };
            let cells = [Part::Whole, Part::Cheap, Part::Correction].map(cell).join(" | ");
            println!("| {name} | {scheme} | {} | {cells} |", source.sampler.cost(&[vec![level]]));
        }
    }
}

const STEPS: usize = 256;
const BLOCKS: u64 = 1024;

#[inline(never)]
fn scalar_milstein(mut generator: impl Rng) {
    let h = 1.0 / STEPS as f64;
    let step = |price: f64, h: f64, dw: f64| price * (1.0 + 0.05 * h + 0.2 * dw + 0.02 * (dw * dw - h));
    let mut draw = || h.sqrt() * Distribution::<f64>::sample(&StandardNormal, &mut generator);
    let path = |_| {
        let (fine, coarse) = (0..STEPS / 2).fold((100.0, 100.0), |(fine, coarse), _| {
            let (first, second) = (draw(), draw());
            (step(step(fine, h, first), h, second), step(coarse, 2.0 * h, first + second))
        });
        f64::max(fine - 100.0, 0.0) - f64::max(coarse - 100.0, 0.0)
    };
    black_box((0..BLOCKS as usize * LANES).map(path).sum::<f64>());
}

fn milstein_step() {
    let ours = sampling("european-call", json!({}), Group::corners(vec![8]), BLOCKS);
    let times = race(15, |at| match at {
        0 => ours(),
        1 => scalar_milstein(StdRng::seed_from_u64(1)),
        _ => scalar_milstein(Xoshiro256PlusPlus::seed_from_u64(1)),
    });
    let [ours, standard, fast] = times.map(|time| 1e9 * time / (BLOCKS as usize * LANES * STEPS) as f64);
    for (generator, scalar) in [("rand's standard generator", standard), ("xoshiro256++", fast)] {
        println!(
            "Coupled Milstein step: {ours:.2} ns against {scalar:.2} ns for a scalar loop on {generator}, {:.2}× (target: 2.5×)",
            scalar / ours
        );
    }
}

fn threads() {
    let request =
        case("asian-continuous").with(json!({"method": textbook("mlmc", "milstein"), "accuracy": {"rmse": 1.2e-3}}));
    let contexts = [1, 2].map(cached_context);
    let [one, two] = race(5, |at| estimate_in(&contexts[at], &request));
    println!("Two threads: {two:.2} s against one thread's {one:.2} s, {:.2}× (target: 1.8×)", one / two);
}

fn mixed_precision() {
    let context = cached_context(1);
    let plain = |scheme| merged(&textbook("mlmc", scheme), &json!({"smoothing": scheme != "euler"}));
    let open = || json!({"sampling": "pseudo"});
    for (name, label, method, rmse) in [
        ("call-5y-mlmc", "plain Euler", plain("euler"), 0.012),
        ("asian-continuous", "plain Milstein", plain("milstein"), 0.0015),
        ("asian-73-fixings", "plain exact", plain("exact"), 0.0015),
        ("barrier-down-out", "plain Milstein", plain("milstein"), 0.003),
        ("asian-continuous", "the rest open", open(), 5e-5),
        ("lookback-monthly-put", "the rest open", open(), 0.001),
    ] {
        let requests = ["double", "mixed"].map(|precision| {
            let method = merged(&method, &json!({"precision": precision}));
            case(name).with(json!({"method": method, "accuracy": {"rmse": rmse}}))
        });
        // Each turn has a seed of its own, which both sides use.
        let mut runs = 0;
        let [double, mixed] = race(15, |at| {
            runs += 1;
            estimate_in(&context, &merged(&requests[at], &json!({"seed": (runs + 1) / 2})))
        });
        println!(
            "Mixed precision, {name} ({label}): {mixed:.2} s against {double:.2} s, {:.2}× (target: 2×)",
            double / mixed
        );
    }
}

fn greeks() {
    for (name, scheme, steps) in [
        ("european-call", "exact", 2),
        ("asian-73-fixings", "exact", 73),
        ("barrier-down-out", "exact", 1),
        ("digital-call", "exact", 2),
        ("lookback-floating", "milstein", 64),
        ("heston-call", "qe", 16),
        ("barrier-weekly", "exact", 52),
    ] {
        let plain = json!({"scheme": scheme, "base_steps": steps, "smoothing": true});
        let greeks = merged(
            &plain,
            &json!({"greeks": {"names": ["delta", "gamma", "vega"], "relative_rmse": 0.01, "wide": false}}),
        );
        let runs = [plain, greeks].map(|changes| sampling(name, changes, Group::single(vec![0]), 65_536 / steps));
        let [alone, with_greeks] = race(7, |at| runs[at]());
        println!("Delta, gamma and vega, {name}: {:.2} times the price alone (target: at most 4)", with_greeks / alone);
    }
}

fn chi_squared() {
    const ROWS: usize = 512;
    for (freedom, centrality) in [(2.0, 30.0), (0.1, 5.0)] {
        let (table, mut noise) = (QuantileTable::near(freedom), Noise::pseudo(1, 0));
        let mut words = vec![Row::default(); ROWS];
        words.iter_mut().for_each(|row| noise.words(row));
        let draws: Vec<(u64, f64)> = words
            .iter()
            .flat_map(|row| row.iter().copied().zip(normal::quantiles(row).0).collect::<Vec<_>>())
            .collect();
        let normals: Vec<Row<f32>> = words[..ROWS / 2].iter().map(normal::approximate_quantiles).collect();
        let (direct, exact_normals) = (DirectSampler::of(freedom), Vec::from_iter(words.iter().map(normal::quantiles)));
        let sum = |draw: &dyn Fn(u64, f64) -> f64| draws.iter().map(|&(word, z)| draw(word, z)).sum::<f64>();
        let times = race(5, |at| match at {
            0 => dispatch(
                #[inline(always)]
                || {
                    let (centralities, mut sum) = (Row::splat(centrality as f32), 0.0);
                    for row in &normals {
                        sum += black_box(table.deviations(black_box(&centralities), row))[0];
                    }
                    sum.into()
                },
            ),
            1 => dispatch(
                #[inline(always)]
                || {
                    let draw =
                        |(z, words)| black_box(direct.draw(black_box(&Row::splat(centrality)), [z, z], words))[0];
                    exact_normals.iter().zip(&words).map(draw).sum()
                },
            ),
            _ => sum(&|_, z| chi_squared::quantile(freedom, centrality, z)),
        });
        let [table, direct, exact] = times.map(|time| 1e9 * time / draws.len() as f64);
        println!(
            "Non-central χ², ν = {freedom}, λ = {centrality}: table {table:.1} ns, direct sampler {direct:.1} ns, exact quantile {exact:.0} ns"
        );
    }
}

fn memory() {
    let pinned =
        merged(&textbook("mlmc", "milstein"), &json!({"antithetic": true, "smoothing": true, "refinement": 2}));
    for ((name, method), rmse) in
        [("auto", json!({})), ("mlmc", pinned)].iter().flat_map(|method| [(method, 1e-2), (method, 1e-4)])
    {
        let server = Server::start(&[]);
        let id = server.submit(
            &case("asian-continuous").with(json!({"method": method, "accuracy": {"rmse": rmse, "max_seconds": 100}})),
        );
        assert_eq!(server.finished(&id).result()["converged"], true);
        let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
        let peak: f64 =
            status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next()?.parse().ok()).unwrap();
        println!(
            "The server's peak memory, {name} at rmse {rmse:e}: {:.1} MB (target: under 50, and flat)",
            peak / 1024.0
        );
    }
}
