//! The kernels, the threads and the memory. It takes about a minute, on Linux.
//!
//!     cargo bench --bench kernels [-- step | threads | mixed | greeks | chi | memory]

#[path = "../tests/support/engine.rs"]
mod engine;
#[path = "../tests/support/mod.rs"]
mod support;
#[path = "../tests/support/timing.rs"]
mod timing;

use rand::rngs::{StdRng, Xoshiro256PlusPlus};
use rand::{Rng, SeedableRng};
use rand_distr::{Distribution, StandardNormal};
use serde_json::{Value, json};
use telescope::estimators::batch::{Sampling, Span};
use telescope::estimators::group::Group;
use telescope::estimators::stop::Stop;
use telescope::numerics::chi_squared::{self, QuantileTable};
use telescope::numerics::lanes::{LANES, Row, instruction_set};
use telescope::numerics::noise::Noise;
use telescope::numerics::real::Real;
use telescope::samplers::SamplerSpec;

use self::engine::{cached_context, case, estimate_in, merged, textbook};
use self::support::server::Server;
use self::timing::race;

fn main() {
    println!("Instruction set: {}", instruction_set().0);
    let parts: [(&str, fn()); 6] = [
        ("step", milstein_step),
        ("threads", threads),
        ("mixed", mixed_precision),
        ("greeks", greeks),
        ("chi", chi_squared),
        ("memory", memory),
    ];
    timing::run_named(&parts);
}

/// Computes blocks of a group of a case's paths on this thread, as batches of the usual size.
fn sampling(name: &str, changes: Value, group: Group, blocks: u64) -> impl Fn() {
    let request = &case(name).request;
    let spec = json!({
        "model": request["model"], "product": request["product"], "scheme": "milstein", "refinement": 2, "base_steps": 1,
        "stable_steps": 1, "antithetic": false, "smoothing": false, "controls": {"Subtracted": []},
    });
    let source = SamplerSpec::Path(serde_json::from_value(merged(&spec, &changes)).unwrap()).build();
    let span = Span { group, sampling: Sampling::Pseudo, seed: 1, blocks: 0..blocks };
    move || {
        span.batches(&*source.sampler)
            .for_each(|batch| drop(batch.compute(&*source.sampler, &Stop::default()).unwrap()))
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
    std::hint::black_box((0..BLOCKS as usize * LANES).map(path).sum::<f64>());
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
    for (name, scheme, rmse) in [
        ("call-5y-mlmc", "euler", 0.012),
        ("asian-continuous", "milstein", 0.0015),
        ("asian-73-fixings", "exact", 0.0015),
        ("barrier-down-out", "milstein", 0.003),
    ] {
        let method = |precision| {
            merged(&textbook("mlmc", scheme), &json!({"precision": precision, "smoothing": scheme != "euler"}))
        };
        let requests = ["double", "mixed"]
            .map(|precision| case(name).with(json!({"method": method(precision), "accuracy": {"rmse": rmse}})));
        let [double, mixed] = race(5, |at| estimate_in(&context, &requests[at]));
        println!(
            "Mixed precision, {name} ({scheme}): {mixed:.2} s against {double:.2} s, {:.2}× (target: 2×)",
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
        let draws: Vec<(u64, f64)> =
            words.iter().flat_map(|row| row.iter().copied().zip(f64::normals(row).0).collect::<Vec<_>>()).collect();
        let times = race(5, |at| {
            let draw = |&(word, z): &(u64, f64)| match at {
                0 => table.deviation(std::hint::black_box(centrality as f32), f32::uniform(word)).into(),
                1 => chi_squared::sample(freedom, centrality, z, word),
                _ => chi_squared::quantile(freedom, centrality, f64::uniform(word), z),
            };
            draws.iter().map(draw).sum::<f64>()
        });
        let [table, direct, exact] = times.map(|time| 1e9 * time / draws.len() as f64);
        println!(
            "Non-central χ², ν = {freedom}, λ = {centrality}: table {table:.1} ns, direct sampler {direct:.0} ns, exact quantile {exact:.0} ns"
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
