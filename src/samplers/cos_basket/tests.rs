use serde_json::{Value, from_value, json};

use super::*;
use crate::analytic::black;
use crate::contracts::OptionKind;
use crate::samplers::testing::{assert_mean, draw, noise};

fn sampler(volatilities: &[f64], correlation: f64, basket: Value) -> CosBasketSampler {
    let count = volatilities.len();
    let row = |row| (0..count).map(|column| if row == column { 1.0 } else { correlation }).collect::<Vec<_>>();
    let matrix: Vec<_> = (0..count).map(row).collect();
    let model = json!({"spots": vec![100; count], "rate": 0, "volatilities": volatilities, "correlation": matrix});
    CosBasketSampler::new(&CosBasketSpec {
        model: from_value(model).unwrap(),
        basket: from_value(basket).unwrap(),
        multi_index: true,
        fixed_range: None,
    })
}

fn basket(option: &str, strike: f64, weights: &[f64]) -> Value {
    json!({"option": option, "strike": strike, "maturity": 1, "weights": weights})
}

#[test]
fn the_inner_value_matches_quadrature() {
    let sampler = sampler(&[0.25, 0.35, 0.45], 0.25, basket("call", 105.0, &[0.5, 0.3, 0.2]));
    let values = draw(&sampler, &[vec![7, 7]], 1).remove(0);
    let (mut noise, mut outer) = (noise(), Row::<f64>::default());
    // Two rows of words come before the one outer factor.
    (0..2).for_each(|_| noise.words(&mut Row::default()));
    noise.normals(&mut outer);
    let nodes = |count: i32| (-count..=count).map(move |k| 8.0 * f64::from(k) / f64::from(count));
    for lane in 0..3 {
        let weighted_payoff = |(x, y): (f64, f64)| {
            let price = |asset: &Asset| {
                asset.amount * libm::exp(asset.inner[0] * x + asset.inner[1] * y + asset.outer[0] * outer[lane])
            };
            (sampler.assets.iter().map(price).sum::<f64>() - 105.0).max(0.0) * libm::exp(-0.5 * (x * x + y * y))
        };
        let sum: f64 = nodes(2000).flat_map(|x| nodes(40).map(move |y| (x, y))).map(weighted_payoff).sum();
        let quadrature = sum * 0.004 * 0.2 / std::f64::consts::TAU;
        assert!((values[lane] - quadrature).abs() < 2e-3, "{} against {quadrature}", values[lane]);
    }
}

#[test]
fn one_asset_in_any_guise_has_blacks_price() {
    for (volatility, strike) in [(0.2, 100.0), (0.2, 60.0), (0.2, 220.0), (3.0, 150.0)] {
        let expected = black(OptionKind::Call, 100.0, strike, volatility * volatility);
        let alone = sampler(&[volatility], 0.0, basket("call", strike, &[1.0]));
        let tripled = sampler(&[volatility; 3], 1.0, basket("call", strike, &[0.2, 0.3, 0.5]));
        let short = sampler(&[volatility, 0.4], 0.3, basket("put", -strike, &[-1.0, 0.0]));
        for sampler in [alone, tripled, short] {
            assert_mean(&draw(&sampler, &[vec![4, 0]], 200)[0], expected, 2e-3 * expected);
        }
    }
}

#[test]
fn an_exchange_option_has_margrabes_price() {
    let expected = black(OptionKind::Call, 100.0, 100.0, 0.3 * 0.3 + 0.5 * 0.5 - 2.0 * 0.4 * 0.3 * 0.5);
    let sampler = sampler(&[0.3, 0.5], 0.4, basket("put", 0.0, &[1.0, -1.0]));
    assert_mean(&draw(&sampler, &[vec![4, 4]], 400)[0], expected, 1e-3);
}

#[test]
fn without_volatility_every_level_gives_the_payoff() {
    let sampler = sampler(&[0.0, 0.0], 0.0, basket("put", 110.0, &[0.5, 0.5]));
    assert!(draw(&sampler, &[vec![3, 1], vec![0, 0]], 1).concat().iter().all(|value| (value - 10.0).abs() < 1e-12));
}
