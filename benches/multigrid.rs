//! The time per cell of the 2D Darcy solve, which should grow by less than a factor of 2 from 32² to 512².
//!
//!     cargo bench --bench multigrid

use std::hint::black_box;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, StandardNormal};
use telescope::samplers::darcy::multigrid::Multigrid;

const SIDES: [usize; 5] = [32, 64, 128, 256, 512];
const CORRELATION_LENGTH: f64 = 0.2;
const FIELDS: usize = 8;
const ROUNDS: usize = 7;

/// 1/k for σ = 1, with no mode left out: white noise, filtered by an autoregression along each axis.
fn field(side: usize, random: &mut Xoshiro256PlusPlus) -> Vec<f64> {
    let memory = (-1.0 / (CORRELATION_LENGTH * side as f64)).exp();
    let mut logs: Vec<f64> = StandardNormal.sample_iter(random).take(side * side).collect();
    for stride in [1, side] {
        for cell in (0..side * side).filter(|cell| !(cell / stride).is_multiple_of(side)) {
            logs[cell] = memory * logs[cell - stride] + (1.0 - memory * memory).sqrt() * logs[cell];
        }
    }
    logs.into_iter().map(f64::exp).collect()
}

fn main() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut grids = SIDES.map(|side| {
        (side, Multigrid::new(side), (0..FIELDS).map(|_| field(side, &mut random)).collect::<Vec<_>>(), f64::INFINITY)
    });
    // The grids take turns, and each keeps its best round, so that a busy moment spoils no ratio.
    for _ in 0..ROUNDS {
        for (side, solver, fields, best) in &mut grids {
            let start = Instant::now();
            for field in &*fields {
                black_box(solver.outflow(field).expect("the solve converges"));
            }
            *best = best.min(1e9 * start.elapsed().as_secs_f64() / (FIELDS * *side * *side) as f64);
        }
    }
    println!("| Grid | ns a cell | Over that of 32² |\n|---|---|---|");
    for (side, _, _, nanos) in &grids {
        println!("| {side}² | {nanos:.1} | {:.2} |", nanos / grids[0].3);
    }
}
