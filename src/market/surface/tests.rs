use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::dupire::Grid;
use super::*;
use crate::market::term_structure::TermStructure;
use crate::numerics::black::time_value;

fn fitted(surface: &Surface, spot: f64) -> FittedSurface {
    FittedSurface::new(surface, spot, &TermStructure::flat(0.0), &[])
}

#[test]
fn the_solver_gives_blacks_prices_and_their_vegas() {
    let grid = Grid::new(0.1, 4.0);
    let count = grid.strikes.len();
    let (values, slopes) = grid.advance::<2>(&vec![0.0; count], 0.5, &vec![0.3; count], &vec![(0, [1.0, 0.0]); count]);
    for strike in [0.6, 0.85, 0.999, 1.0, 1.2, 1.7] {
        let (reader, black) = (grid.reader(strike), |factor: f64| time_value(1.0, strike, 0.045 * factor * factor));
        assert!((reader.value(&values) - black(1.0)).abs() < 3e-5, "{strike}");
        let log_vega = (black(1.0001) - black(0.9999)) / 2e-4;
        assert!((reader.change(|node| slopes[node][0]) - log_vega).abs() < 2e-4, "{strike}");
    }
}

#[test]
fn a_fit_is_kept_by_its_content() {
    let slice = |strikes: Vec<f64>| Slice {
        time: 1.0,
        volatilities: strikes.iter().map(|strike| 21.0 / strike).collect(),
        strikes,
    };
    let [sorted, unsorted] =
        [vec![90.0, 110.0], vec![110.0, 90.0, 110.0]].map(|strikes| Surface { slices: vec![slice(strikes)] });
    assert!(fitted(&sorted, 100.0).shares_fit_with(&fitted(&unsorted, 100.0)));
    assert!(!fitted(&sorted, 100.0).shares_fit_with(&fitted(&sorted, 100.01)));
}

/// Skewed smiles whose quotes are off by up to `noise` of themselves, which is enough for both kinds of arbitrage.
fn noisy_surface() -> impl Strategy<Value = (Surface, f64)> {
    let quotes = prop::collection::vec((-2.5..2.5, -1.0..1.0), 1..15);
    let slices = prop::collection::vec((0.02..5.0, quotes), 1..7);
    (slices, 0.08..0.6, -0.15..0.05, 0.0..0.1).prop_map(|(slices, level, skew, noise): (_, f64, f64, f64)| {
        let slice = |(time, quotes): (f64, Vec<(f64, f64)>)| Slice {
            time,
            strikes: quotes.iter().map(|(z, _)| (z * level * time.sqrt()).exp()).collect(),
            volatilities: quotes
                .iter()
                .map(|(z, error)| level * (1.0 + skew * z + 0.01 * z * z) * (1.0 + noise * error))
                .collect(),
        };
        (Surface { slices: slices.into_iter().map(slice).collect() }, noise)
    })
}

/// Calls under the fit's local volatility at each of `times`, by implicit Euler on evenly spaced logarithms.
fn calls(fit: &FittedSurface, strikes: &[f64], times: &[f64]) -> Vec<Vec<f64>> {
    let mut calls: Vec<f64> = strikes.iter().map(|strike| (1.0 - strike).max(0.0)).collect();
    let step = |pair: &[f64]| {
        let (knots, volatilities, _) = fit.at(pair[0].midpoint(pair[1]));
        let mut uppers = vec![0.0; strikes.len()];
        for at in 1..strikes.len() - 1 {
            let (k, cell) =
                (&strikes[at - 1..=at + 1], knots.partition_point(|&knot| knot <= strikes[at]).clamp(1, KNOTS - 1));
            let share = ((k[1] - knots[cell - 1]) / (knots[cell] - knots[cell - 1])).clamp(0.0, 1.0);
            let volatility = volatilities[cell - 1] * (1.0 - share) + volatilities[cell] * share;
            let [lower, upper] = [k[1] - k[0], k[2] - k[1]]
                .map(|gap| (volatility * k[1]).powi(2) * (pair[1] - pair[0]) / (gap * (k[2] - k[0])));
            let pivot = 1.0 + lower + upper - lower * uppers[at - 1];
            (uppers[at], calls[at]) = (upper / pivot, (calls[at] + lower * calls[at - 1]) / pivot);
        }
        (1..strikes.len() - 1).rev().for_each(|at| calls[at] += uppers[at] * calls[at + 1]);
        calls.clone()
    };
    times.windows(2).map(step).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 60, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// Another solver's surface is free of arbitrage on a fine grid, and the reported volatilities lie on it.
    #[test]
    fn fits_of_noisy_quotes_are_free_of_arbitrage((surface, noise) in noisy_surface()) {
        let fit = fitted(&surface, 1.0);
        let report = fit.report(&surface, "A");
        let strikes: Vec<f64> = (-1500..=1500).map(|at| (0.01 * (f64::from(at) / 200.0).sinh()).exp()).collect();
        let mut times = vec![0.0];
        for (expiry, _) in fit.levels() {
            let start = times[times.len() - 1];
            times.extend((1..=300).map(|at| start + (expiry - start) * f64::from(at) / 300.0));
        }
        let calls = calls(&fit, &strikes, &times);
        for pair in calls.windows(2) {
            let slopes: Vec<f64> = pair[1].windows(2).zip(strikes.windows(2)).map(|(c, k)| (c[1] - c[0]) / (k[1] - k[0])).collect();
            prop_assert!(pair[0].iter().zip(&pair[1]).all(|(earlier, later)| *later >= earlier - 1e-11), "calendar");
            prop_assert!(slopes.windows(2).all(|slope| slope[1] >= slope[0] - 1e-7 && slope[1] <= 1e-12), "butterfly");
        }
        for slice in &report.slices {
            let calls = &calls[times.partition_point(|&time| time < slice.time - 1e-9) - 1];
            for (&strike, volatility) in slice.strikes.iter().zip(&slice.volatilities) {
                let at = strikes.partition_point(|&node| node < strike);
                let call = calls[at] + (calls[at - 1] - calls[at]) * (strikes[at] - strike) / (strikes[at] - strikes[at - 1]);
                let [low, high] = [0.99, 1.01].map(|factor: f64| (1.0 - strike).max(0.0) + time_value(1.0, strike, (factor * volatility).powi(2) * slice.time));
                prop_assert!(low - 1e-6 < call && call < high + 1e-6, "{} {strike}: {low} {call} {high}", slice.time);
            }
        }
        let largest = surface.slices.iter().flat_map(|slice| &slice.volatilities).fold(0.0_f64, |a, &b| a.max(b));
        prop_assert!(report.rms_miss <= (noise + 0.02) * largest, "{}", report.rms_miss);
    }
}
