//! The convergence test and its plans.

use serde_json::json;
use telescope::Kind;
use telescope::tasks::settings::Estimator;

use crate::engine::{case, estimate, merged, parse, pilot, root_mean_square, textbook};
use crate::papers::{SLIDE_TABLES, li_ware_experiments};

#[test]
fn fitted_rates_are_those_of_theory_and_the_levels_telescope() {
    for (name, scheme, smoothing, beta) in [
        ("european-call", "euler", false, 1.0),
        ("european-call", "milstein", false, 2.0),
        ("asian-continuous", "milstein", true, 2.0),
        ("lookback-floating", "milstein", true, 2.0),
        ("barrier-up-out-mlmc", "milstein", true, 1.5),
        ("digital-call", "milstein", true, 1.5),
        ("digital-call", "euler", false, 0.5),
    ] {
        let method = merged(&textbook("mlmc", scheme), &json!({"smoothing": smoothing, "refinement": 2}));
        let report = pilot(
            &json!({"price": case(name).with(json!({"method": method})), "max_level": 7, "samples": 400_000, "tolerances": [1]}),
        );
        let rates = report.rates.unwrap();
        assert!((rates.beta - beta).abs() < 0.2 && (rates.gamma - 1.0).abs() < 1e-9, "{name} {scheme}: {rates:?}");
        assert!(report.levels.iter().all(|level| level.consistency < 1.5), "{name}");
    }
}

#[test]
fn coarse_levels_keep_their_expectation_when_they_skip_dates() {
    for name in ["barrier-weekly", "lookback-monthly-put", "heston-geometric-asian", "asian-seasoned-paid-late"] {
        let scheme = if name.starts_with("heston") { "qe" } else { "milstein" };
        let request = case(name).with(json!({"method": {"scheme": scheme, "refinement": 3}}));
        let report = pilot(&json!({"price": request, "max_level": 4, "samples": 400_000, "tolerances": [1]}));
        assert!(report.levels.iter().all(|level| level.consistency < 1.5), "{name}: {:?}", report.levels);
    }
}

#[test]
fn one_euler_step_has_the_moments_of_a_gaussian_call() {
    let request = case("european-call").with(json!({"model": {"rate": 0}, "method": textbook("mlmc", "euler")}));
    let level =
        pilot(&json!({"price": request, "max_level": 0, "samples": 1_000_000, "tolerances": [1]})).levels.remove(0);
    // 20 Z⁺ has mean 20/√(2π) and second moment 200.
    let mean = 20.0 / std::f64::consts::TAU.sqrt();
    assert!((level.mean - mean).abs() < 0.05 && (level.variance / (200.0 - mean * mean) - 1.0).abs() < 0.01);
    assert!((level.kurtosis - 5.408).abs() < 0.1 && level.samples == 1_000_000 && level.cost_per_sample == 1.0);
}

#[test]
fn plans_predict_real_costs_and_weights_never_cost_more() {
    let request = case("igbm-call-mlmc").with(json!({"accuracy": null, "method": {"base_steps": 1}}));
    let report = pilot(&json!({"price": request, "max_level": 8, "samples": 100_000, "tolerances": [0.04, 0.01]}));
    assert_eq!(report.plans.len(), 12);
    let cost = |estimator, rmse| {
        report.plans.iter().find(|plan| plan.estimator == estimator && plan.rmse == rmse).unwrap().cost
    };
    for rmse in [0.04, 0.01] {
        assert!(
            cost(Estimator::Wmlmc, rmse) <= cost(Estimator::Mlmc, rmse)
                && cost(Estimator::Wmlrr, rmse) <= cost(Estimator::Mlrr, rmse)
        );
    }
    let real = estimate(&merged(&request, &json!({"accuracy": {"rmse": 0.01}})));
    assert!((0.7..1.4).contains(&(real.cost.sampling / cost(Estimator::Mlmc, 0.01))));
}

#[test]
fn weights_save_what_li_and_ware_report() {
    for experiment in &li_ware_experiments()[..4] {
        let ratio = experiment.cost_ratio(400_000);
        assert!((ratio / experiment.published - 1.0).abs() < 0.1, "{}: {ratio}", experiment.name);
    }
    let cost = |name| estimate(&case(name).with(json!({"accuracy": {"rmse": 0.002}}))).cost.sampling;
    let ratio = cost("igbm-call-mlmc") / cost("igbm-call-wmlmc");
    assert!(ratio >= 1.35, "{ratio}");
}

#[test]
fn weighted_extrapolation_matches_the_slides() {
    for (table, allowance) in SLIDE_TABLES.iter().zip([1.0, 1.0, 1.5, 1.0]) {
        let runs: Vec<_> = (1..=8).map(|seed| estimate(&table.request("wmlrr", 6, seed))).collect();
        let cost = runs.iter().map(|run| run.cost.sampling).sum::<f64>() / 8.0;
        assert!(cost <= allowance * table.mlrr[5], "{}: {cost:e}", table.name);
        assert!(root_mean_square(runs.iter().map(|run| case(table.case).miss(run))) < 1.75 / 64.0, "{}", table.name);
    }
}

#[test]
fn a_pilot_of_nothing_or_too_much_is_refused() {
    let price = &case("european-call").request;
    for (request, pointer) in [
        (json!({}), "exactly one"),
        (json!({"price": price, "max_level": 24}), "/max_level"),
        (json!({"price": price, "tolerances": [0.1, 0]}), "/tolerances/1"),
        (json!({"price": case("expires-now").request}), "/price"),
        (json!({"price": merged(price, &json!({"method": {"scheme": "qe"}}))}), "/price/method/scheme"),
    ] {
        assert!(parse(Kind::Pilot, &request).unwrap_err().to_string().contains(pointer), "{pointer}");
    }
}
