//! The pilot cache serves a market that ticks.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use telescope::Context;
use telescope::results::CacheUse;

use crate::engine::{cached_context, estimate_in, merged};

/// A market of 20 knots a curve on a day in March 2027. Each price moves by up to 0.2%, and each knot by up to 2 bp.
fn market(day: u32, random: &mut impl RngExt) -> Value {
    let times: Vec<f64> = (1..=20).map(|at| 0.11 * f64::from(at)).collect();
    let mut knots =
        |level: f64| Vec::from_iter(times.iter().map(|time| level - 0.004 * time + random.random_range(-2e-4..2e-4)));
    let (rates, yields, volatilities) = (knots(0.045), knots(0.02), knots(0.25));
    let fixings: Vec<String> = (1..day).map(|day| format!("2027-03-{day}")).collect();
    let asset = json!({
        "name": "A", "spot": 100.0 + random.random_range(-0.2..0.2),
        "dividend_yield": {"times": times, "rates": yields},
        "volatility": {"type": "term", "times": times, "volatilities": volatilities},
        "dividends": [{"time": "2027-09-10", "amount": 2}],
        "history": {"times": fixings, "prices": Vec::from_iter((1..day).map(|day| 99.5 + 0.05 * f64::from(day)))},
    });
    json!({"valuation_date": format!("2027-03-{day}"), "model": {"type": "market", "rate": {"times": times, "rates": rates}, "assets": [asset]}})
}

#[test]
fn small_moves_of_spots_curves_and_the_date_hit_and_give_the_cold_bits() {
    let schedule = |every| json!({"from": "2027-03-01", "until": "2028-03-10", "every": every, "stub": "none"});
    let barrier = json!({"type": "barrier", "barrier": 80, "direction": "down", "knock": "out"});
    let products = [
        json!({"type": "european"}),
        json!({"type": "asian", "observation_times": schedule("1w")}),
        merged(&barrier, &json!({"observation_times": schedule("1d")})),
        barrier,
    ];
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    for product in products {
        let product = merged(&json!({"option": "call", "strike": 100, "maturity": "2028-03-15"}), &product);
        let context = cached_context(2);
        for (turn, day) in [12, 12, 15, 16, 17].into_iter().enumerate() {
            let request = merged(&market(day, &mut random), &json!({"product": product, "accuracy": {"rmse": 0.03}}));
            let (warm, cold) = (estimate_in(&context, &request), estimate_in(&Context::new(2).unwrap(), &request));
            assert_eq!(
                warm.pilot_cache,
                if turn == 0 { CacheUse::Miss } else { CacheUse::Hit },
                "{product} on day {day}"
            );
            assert_eq!((warm.value, warm.rmse, warm.converged), (cold.value, cold.rmse, true));
        }
    }
}
