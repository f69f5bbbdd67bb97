//! Giles' 2008 algorithm in plain scalar Rust, beside the engine on one thread. It takes about two minutes.
//!
//!     cargo bench --bench textbook

#[path = "../tests/support/engine.rs"]
mod engine;
#[path = "../tests/support/timing.rs"]
mod timing;

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, StandardNormal};
use serde_json::json;

use self::engine::{cached_context, case, estimate_in};
use self::timing::{race, seconds};

/// A path as a state, a step on two Brownian increments, and an undiscounted payoff.
struct Path {
    start: [f64; 2],
    factors: usize,
    step: fn([f64; 2], f64, [f64; 2]) -> [f64; 2],
    payoff: fn([f64; 2]) -> f64,
}

fn milstein(price: f64, h: f64, dw: f64) -> f64 {
    price * (1.0 + 0.05 * h + 0.2 * dw + 0.02 * (dw * dw - h))
}

const ASIAN: Path = Path {
    start: [100.0, 0.0],
    factors: 1,
    step: |[price, integral], h, [dw, _]| {
        [milstein(price, h, dw), integral + 0.5 * h * (price + milstein(price, h, dw))]
    },
    payoff: |[_, average]| (average - 100.0).max(0.0),
};

const BARRIER: Path = Path {
    start: [100.0, 1.0],
    factors: 1,
    step: |[price, survival], h, [dw, _]| {
        let next = milstein(price, h, dw);
        [
            next,
            survival
                * (1.0 - (-2.0 * (price - 85.0).max(0.0) * (next - 85.0).max(0.0) / (0.04 * price * price * h)).exp()),
        ]
    },
    payoff: |[price, survival]| survival * (price - 100.0).max(0.0),
};

const HESTON: Path = Path {
    start: [100.0, 0.04],
    factors: 2,
    step: |[price, variance], h, [dw, other]| {
        let (positive, db) = (variance.max(0.0), -0.7 * dw + 0.51_f64.sqrt() * other);
        [
            price * (1.0 + 0.05 * h + positive.sqrt() * dw),
            variance + 1.5 * (0.04 - positive) * h + 0.5 * positive.sqrt() * db,
        ]
    },
    payoff: |[price, _]| (price - 100.0).max(0.0),
};

impl Path {
    /// The fine payoff minus the coarse one.
    #[inline(always)]
    fn difference(&self, level: usize, generator: &mut Xoshiro256PlusPlus) -> f64 {
        let (steps, h) = (1 << level, 0.5_f64.powi(level as i32));
        let mut draw = || {
            std::array::from_fn(|at| {
                if at < self.factors { h.sqrt() * Distribution::<f64>::sample(&StandardNormal, generator) } else { 0.0 }
            })
        };
        if level == 0 {
            return (self.payoff)((self.step)(self.start, h, draw()));
        }
        let (fine, coarse) = (0..steps / 2).fold((self.start, self.start), |(fine, coarse), _| {
            let (a, b) = (draw(), draw());
            ((self.step)((self.step)(fine, h, a), h, b), (self.step)(coarse, 2.0 * h, [a[0] + b[0], a[1] + b[1]]))
        });
        (self.payoff)(fine) - (self.payoff)(coarse)
    }

    /// Half of ε² goes to variance and half to bias, which is assumed to be of first order.
    #[inline(always)]
    fn mlmc(&self, rmse: f64) -> f64 {
        let mut generator = Xoshiro256PlusPlus::seed_from_u64(1);
        // For each level: the count wanted, the count taken, the sum and the sum of squares.
        let mut levels = vec![[1e4, 0.0, 0.0, 0.0]; 3];
        loop {
            for (level, [wanted, count, sum, squares]) in levels.iter_mut().enumerate() {
                while count < wanted {
                    let value = 0.951_229_424_500_714 * self.difference(level, &mut generator);
                    (*count, *sum, *squares) = (*count + 1.0, *sum + value, *squares + value * value);
                }
            }
            let deviation = |[_, count, sum, squares]: [f64; 4]| (squares / count - (sum / count).powi(2)).sqrt();
            let root_cost = |level: usize| f64::from(1 << level).sqrt();
            let total: f64 = levels.iter().enumerate().map(|(level, &sums)| deviation(sums) * root_cost(level)).sum();
            levels
                .iter_mut()
                .enumerate()
                .for_each(|(level, sums)| sums[0] = 2.0 * deviation(*sums) / root_cost(level) * total / (rmse * rmse));
            if levels.iter().all(|[wanted, count, ..]| *wanted <= 1.01 * count) {
                let means: Vec<f64> = levels.iter().map(|[_, count, sum, _]| sum / count).collect();
                if means[means.len() - 1].abs().max(0.5 * means[means.len() - 2].abs()) < rmse / 2_f64.sqrt() {
                    return means.iter().sum();
                }
                levels.push([1e4, 0.0, 0.0, 0.0]);
            }
        }
    }
}

fn compare(name: &str, rmse: f64, textbook: impl Fn(f64) -> f64) {
    let (case, mut value) = (case(name), 0.0);
    let theirs = seconds(|| value = textbook(rmse));
    let [ours] = race(5, |_| estimate_in(&cached_context(1), &case.with(json!({"accuracy": {"rmse": rmse}}))));
    println!(
        "| {name} | {rmse} | {theirs:.1} s | {:.4} | {:.1} ms | {:.0}× |",
        (value - case.value).abs(),
        1e3 * ours,
        theirs / ours
    );
}

fn main() {
    println!("| Workload | rmse | Textbook | Its miss | Engine, cold | Ratio |\n|---|---|---|---|---|---|");
    compare("asian-continuous", 0.001, |rmse| ASIAN.mlmc(rmse));
    compare("barrier-down-out", 0.005, |rmse| BARRIER.mlmc(rmse));
    compare("heston-call", 0.005, |rmse| HESTON.mlmc(rmse));
}
