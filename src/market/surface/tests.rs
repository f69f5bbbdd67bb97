mod clean;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::market::term_structure::TermStructure;
use crate::numerics::black::time_value;
use crate::numerics::lanes::{LANES, lanes};
use crate::numerics::spline::Points;

fn fitted(surface: &Surface, spot: f64) -> FittedSurface {
    FittedSurface::new(surface, spot, &TermStructure::flat(0.0), &[])
}

fn of_slices(slices: &[(f64, &[f64], &[f64])], tolerance: Option<f64>) -> Surface {
    let slice = |&(time, strikes, volatilities): &(f64, &[f64], &[f64])| Slice {
        time,
        strikes: strikes.into(),
        volatilities: volatilities.into(),
    };
    Surface { slices: slices.iter().map(slice).collect(), tolerance }
}

/// A smile that is sharp enough to leave almost no density at its second and sixth strikes.
const SHARP: (f64, &[f64], &[f64]) =
    (0.08, &[94.5, 96.375, 98.125, 100.0, 101.875, 103.625, 105.5], &[0.22, 0.19, 0.17, 0.16, 0.17, 0.19, 0.22]);

/// The sum of the changes in the logarithm of the volatility from knot to knot.
fn roughness(fit: &FittedSurface) -> f64 {
    fit.fit.period(0).map.slownesses.windows(2).map(|pair| (pair[1] / pair[0]).ln().abs()).sum()
}

#[test]
fn quotes_without_arbitrage_are_met_unless_a_tolerance_buys_smoothness() {
    let [exact, loose] = [None, Some(0.002)].map(|tolerance| of_slices(&[SHARP], tolerance));
    let [exact, loose] = [exact, loose]
        .map(|surface| (fitted(&surface, 100.3), surface))
        .map(|(fit, surface)| (fit.report(&surface, "A").worst_miss, roughness(&fit)));
    assert!(exact.0 < 1e-5, "{exact:?}");
    assert!((2e-4..=0.002).contains(&loose.0) && loose.1 < 0.95 * exact.1, "{loose:?} beside {exact:?}");
}

#[test]
fn the_prices_of_random_martingales_are_met() {
    let miss = |seed: u64| {
        let surface = clean::surface(seed);
        (seed, fitted(&surface, 1.0).report(&surface, "A").worst_miss)
    };
    let misses = Vec::from_iter((0..200).map(miss));
    assert!(misses.iter().all(|&(_, miss)| miss < 3e-4), "{misses:?}");
}

/// Its last two calls are worth nearly the same, so under one path in 1,000 holds their value, at over six times the forward.
const FAR_TAIL: (f64, &[f64], &[f64]) = (0.25, &[61.0, 77.0, 96.0, 120.0, 150.0], &[0.33, 0.23, 0.145, 0.25, 0.455]);

#[test]
fn clean_quotes_at_the_extremes_are_met() {
    let cases: [(f64, &[f64], &[f64]); 4] = [
        FAR_TAIL,
        // These puts are nearly in proportion to their strikes, as they are if the price may fall close to zero.
        (0.0625, &[81.0, 88.5, 96.5, 105.0], &[0.515, 0.347, 0.18, 0.128]),
        // At the mean of these volatilities, the outer options are worth too little to resolve.
        (0.08, &[58.0, 98.0, 207.0], &[0.62, 0.127, 0.746]),
        // The first put is worth 6e-7 of the forward, but 4e-4 of its strike.
        (5.6, &[0.15, 2.75, 24.0, 350.0], &[0.71, 0.55, 0.39, 0.3]),
    ];
    for slice in cases {
        let surface = of_slices(&[slice], None);
        let report = fitted(&surface, 100.0).report(&surface, "A");
        assert!(report.worst_miss < 3e-4, "{report:?}");
    }
}

#[test]
fn a_refined_fit_follows_each_quote_alone() {
    let (time, strikes, volatilities) = FAR_TAIL;
    let base = fitted(&of_slices(&[FAR_TAIL], None), 100.0);
    for (step, change) in [(1e-6, Change::Infinitesimal), (1e-4, Change::Finite)] {
        for quote in 0..strikes.len() {
            let [high, low] = [step, -step].map(|step| {
                let mut moved = volatilities.to_vec();
                moved[quote] += step;
                let moved = of_slices(&[(time, strikes, &moved)], None);
                fitted(&moved, 100.0).beside(&base, change).report(&moved, "A").slices.remove(0).volatilities
            });
            let slopes = Vec::from_iter(high.iter().zip(low).map(|(high, low)| (high - low) / (2.0 * step)));
            let is_right = |(at, slope): (usize, &f64)| (slope - f64::from(at == quote)).abs() < 0.01;
            assert!(slopes.iter().enumerate().all(is_right), "{change:?} {quote}: {slopes:?}");
        }
    }
}

/// Left to itself, the first slice's wing would be dearer than the second's quote.
#[test]
fn a_wing_makes_room_for_the_quotes_of_the_next_expiry() {
    let (early, late): (&[f64], &[f64]) = (&[95.0, 100.0, 103.0], &[90.0, 100.0, 105.0, 112.0]);
    let surface = of_slices(&[(0.2, early, &[0.21, 0.2, 0.197]), (0.22, late, &[0.22, 0.2, 0.19, 0.165])], None);
    let report = fitted(&surface, 100.0).report(&surface, "A");
    assert!(report.worst_miss < 3e-4, "{report:?}");
}

/// Only a later quote that lies under an earlier slice's chords can shape that slice.
#[test]
fn a_trade_depends_on_later_quotes_only_where_they_can_bind() {
    let early: (f64, &[f64], &[f64]) = (0.2, &[95.0, 100.0, 103.0], &[0.21, 0.2, 0.197]);
    let until = |strike: f64| fitted(&of_slices(&[early, (1.0, &[strike], &[0.2])], None), 100.0).shaped_until(0.1);
    assert_eq!([until(100.0), until(150.0)], [0.1, 1.0]);
}

/// A fit that took more knots at some spots and not at others would make the price of a put between them jump.
#[test]
fn a_sparse_slice_keeps_its_knots_as_the_spot_ticks() {
    let late: (&[f64], &[f64]) = (
        &[53.08, 61.22, 70.59, 81.41, 93.88, 108.27, 124.85, 143.98, 166.04],
        &[0.3463, 0.31895, 0.28944, 0.25749, 0.22346, 0.19136, 0.17411, 0.17635, 0.18707],
    );
    let surface =
        of_slices(&[(1.0, &[91.39, 101.21, 112.08], &[0.23171, 0.2045, 0.18247]), (1.25, late.0, late.1)], None);
    let wing = |tick: u32| {
        let fit = FittedSurface::new(&surface, 99.9 + 0.01 * f64::from(tick), &TermStructure::flat(0.03), &[]);
        fit.fit.period(0).map.volatility(-0.5)
    };
    let wings = Vec::from_iter((0..=20).map(wing));
    assert!(wings.windows(2).all(|pair| (pair[1] / pair[0] - 1.0).abs() < 0.01), "{wings:?}");
}

#[test]
fn a_flat_surface_is_a_lognormal_price_at_every_time() {
    let fit = fitted(
        &of_slices(
            &[(0.5, &[80.0, 110.0], &[0.3; 2]), (0.502, &[100.0], &[0.3]), (2.0, &[50.0, 200.0], &[0.3; 2])],
            None,
        ),
        100.0,
    );
    for time in [0.0, 0.137, 0.501, 1.9, 2.0, 17.0] {
        let (period, mut points) =
            (fit.period_at(time), Points::<f64> { value: lanes!(i => 0.1 * i as f64 - 3.0), ..Points::default() });
        fit.tables(period).map(fit.ends()[period] - time).invert(&mut points);
        assert!(points.slope.iter().all(|volatility| (volatility - 0.3).abs() < 2e-4), "{time}: {:?}", points.slope);
    }
}

#[test]
fn the_map_is_a_martingale_between_the_times_of_its_tables() {
    let fit = fitted(&of_slices(&[SHARP], None), 100.3);
    for [earlier, later] in [[0.08_f64, 0.0], [0.061, 0.0123], [0.0017, 0.0004]] {
        let mut start = Points::<f64> { value: lanes!(i => 0.004 * i as f64 - 0.13), ..Points::default() };
        fit.tables(0).map(earlier).invert(&mut start);
        let (mut end, mut means, map) = (Points::default(), [0.0; LANES], fit.tables(0).map(later));
        for z in (-700..=700).map(|at| 0.01 * f64::from(at)) {
            end.at = lanes!(i => start.at[i] + z * (earlier - later).sqrt());
            map.read(&mut end);
            (0..LANES).for_each(|i| means[i] += 0.01 * crate::numerics::normal::density(z) * end.value[i].exp());
        }
        assert!((0..LANES).all(|i| (means[i].ln() - start.value[i]).abs() < 2e-6), "{earlier}: {means:?}");
    }
}

/// The first of these has no arbitrage, and the second has a butterfly's and a calendar's.
#[test]
fn a_fit_that_is_followed_to_first_order_moves_as_one_that_is_made_again() {
    const STRIKES: &[f64] = &[75.0, 90.0, 100.0, 110.0, 125.0];
    for later in [[0.27, 0.235, 0.21, 0.195, 0.19], [0.27, 0.22, 0.235, 0.195, 0.13]] {
        let surface = |change: f64| {
            of_slices(&[(0.5, STRIKES, &[0.3, 0.24 + change, 0.21, 0.19, 0.19]), (1.0, STRIKES, &later)], None)
        };
        let base = fitted(&surface(0.0), 100.0);
        let [followed, again] = [(1e-6, Change::Infinitesimal), (2e-4, Change::Finite)].map(|(step, change)| {
            // Where quotes have arbitrage a volatility can be at its bound, and only what it does to prices is determined.
            let [high, low] = [surface(step), surface(-step)].map(|moved| {
                let slices = fitted(&moved, 100.0).beside(&base, change).report(&moved, "A").slices;
                Vec::from_iter(slices.into_iter().flat_map(|slice| slice.volatilities))
            });
            Vec::from_iter(high.iter().zip(low).map(|(high, low)| (high - low) / (2.0 * step)))
        });
        let largest = again.iter().fold(0.0, |most: f64, own| most.max(own.abs()));
        assert!(
            largest > 0.9 && followed.iter().zip(&again).all(|(a, b)| (a - b).abs() < 5e-3 * largest),
            "{followed:?} {again:?}"
        );
    }
}

#[test]
fn a_fit_is_kept_by_its_content() {
    let slice = |strikes: Vec<f64>| Slice {
        time: 1.0,
        volatilities: strikes.iter().map(|strike| 21.0 / strike).collect(),
        strikes,
    };
    let [sorted, unsorted] = [vec![90.0, 110.0], vec![110.0, 90.0, 110.0]]
        .map(|strikes| Surface { slices: vec![slice(strikes)], tolerance: None });
    assert!(fitted(&sorted, 100.0).fit.is_shared_with(&fitted(&unsorted, 100.0).fit));
    assert!(!fitted(&sorted, 100.0).fit.is_shared_with(&fitted(&sorted, 100.01).fit));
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
        (Surface { slices: slices.into_iter().map(slice).collect(), tolerance: None }, noise)
    })
}

/// Calls under the fit's local volatility at each of `times`, by implicit Euler on evenly spaced logarithms.
fn calls(fit: &FittedSurface, strikes: &[f64], times: &[f64]) -> Vec<Vec<f64>> {
    let mut calls: Vec<f64> = strikes.iter().map(|strike| (1.0 - strike).max(0.0)).collect();
    let step = |pair: &[f64]| {
        let (middle, mut points, mut volatilities) = (pair[0].midpoint(pair[1]), Points::<f64>::default(), Vec::new());
        let map = fit.tables(fit.period_at(middle)).map(fit.ends()[fit.period_at(middle)] - middle);
        for strikes in strikes.chunks(LANES) {
            points.value = lanes!(i => strikes[i.min(strikes.len() - 1)].ln());
            map.invert(&mut points);
            volatilities.extend(points.slope.iter());
        }
        let mut uppers = vec![0.0; strikes.len()];
        for at in 1..strikes.len() - 1 {
            let (k, volatility): (_, f64) = (&strikes[at - 1..=at + 1], volatilities[at]);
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
