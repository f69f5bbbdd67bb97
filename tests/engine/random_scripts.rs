//! The engine against a plain simulator and a grid on random scripts, and those two against known values.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use telescope::Context;

use crate::plain::calendar::{Calendar, Schedule};
use crate::plain::comparison::{self, Trial};
use crate::plain::detours::Detour;
use crate::plain::market::{Asset, Curve, Heston, Jumps, Market, Model, Volatility, black, normal_cdf};
use crate::plain::script::Expression::{self, Number};
use crate::plain::script::Operation::{Less, Max, Not};
use crate::plain::script::Statement::{self, If, Offer, Pay, Stop};
use crate::plain::script::{Event, Looks, Monitor, Price, Right, Script, Statistic};
use crate::plain::simulator::{ONCE, Simulator, TWICE};
use crate::plain::{Case, Figure, detours, draw, features, grid, report, switches};
use crate::pricers;

const SPOT: Expression = Expression::Price(Price::Asset(0));

#[track_caller]
fn assert_agree(seeds: impl Iterator<Item = u64>, switches: &[String]) -> Vec<Trial> {
    assert_agree_by(|engine, request| engine(request), seeds, switches)
}

#[track_caller]
fn assert_agree_by(detour: Detour, seeds: impl Iterator<Item = u64>, switches: &[String]) -> Vec<Trial> {
    let context = Context::new(0).unwrap();
    let engine = |request: &Value| detour(&|request| pricers::in_process(&context, request), request);
    let trials = comparison::run(&Vec::from_iter(seeds), None, switches, &engine, |_| {});
    let failures = Vec::from_iter(trials.iter().filter(|trial| !trial.passes()).filter_map(report::remark));
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));

    // Wide error bars would agree with anything.
    let firsts = trials.iter().flat_map(|trial| &trial.outcome).map(|readings| &readings.first);
    let loose = firsts.filter(|first| first.joint_error() > 0.02 * first.reference.deviation).count();
    assert!(loose <= trials.len() / 10, "{}\n{}", report::by_switch(&trials, switches), report::coverage(&trials));
    trials
}

#[test]
fn the_engine_agrees_with_the_plain_side() {
    assert_agree(0..50, &[]);
}

#[test]
fn a_scenario_that_leads_back_agrees_with_the_plain_side() {
    assert_agree_by(detours::by_scenario, 50..66, &[]);
}

#[test]
fn a_fee_that_is_solved_for_agrees_with_the_plain_side() {
    assert_agree_by(detours::by_solving, (66..).filter(|&seed| detours::pays_a_fee(seed)).take(8), &[]);
}

#[test]
fn the_engine_agrees_with_the_plain_side_with_each_switch_off() {
    let switches = switches::all();
    let trials = assert_agree((0..4).chain(draw::FIRST_SHAPE..draw::FIRST_SHAPE + 20), &switches);

    // A switch that changed nothing was not tested.
    let changed = BTreeSet::from_iter(trials.iter().filter_map(|trial| trial.switch.as_deref()));
    let common = [
        "statistics",
        "chances",
        "claims",
        "option_control",
        "conditioning",
        "direction",
        "ramps",
        "smoothing",
        "control_variate",
    ];
    assert!(changed.is_superset(&common.into()), "{}", report::by_switch(&trials, &switches));
}

#[test]
fn a_fault_under_one_switch_is_laid_to_that_switch() {
    let context = Context::new(0).unwrap();
    let spoilt = |request: &Value| {
        let mut result = pricers::in_process(&context, request)?;
        if request["method"]["passes_off"] == json!(["shifts"]) {
            result["value"] = json!(result["value"].as_f64().unwrap() + 5.0);
        }
        Ok(result)
    };
    // The grid confirms a fault sooner than the simulator does.
    let seed = (0..).find(|&seed| draw::case(seed).script.right().is_some()).unwrap();
    let trials = Trial::run(seed, None, &["harmonics".into(), "shifts".into()], &spoilt);
    let verdicts = Vec::from_iter(trials.iter().map(|trial| (trial.switch.as_deref(), trial.passes())));
    assert_eq!(verdicts, [(None, true), (Some("shifts"), false)]);
}

#[test]
fn a_bound_on_the_wrong_side_is_confirmed() {
    let context = Context::new(0).unwrap();
    let spoilt = |request: &Value| {
        let mut result = pricers::in_process(&context, request)?;
        result["bounds"]["lower"]["value"] = json!(result["value"].as_f64().unwrap() + 1.0);
        Ok(result)
    };
    let seed = (0..).find(|&seed| draw::case(seed).script.right().is_some()).unwrap();
    assert!(Trial::run(seed, None, &[], &spoilt)[0].outcome.as_ref().is_ok_and(|readings| readings.is_wrong()));
}

#[test]
fn the_draw_holds_every_operation_and_model() {
    let drawn = BTreeSet::from_iter((0..500).flat_map(|seed| features::of(&draw::case(seed))));
    let count = |group: &str| drawn.iter().filter(|feature| feature.starts_with(group)).count();
    assert_eq!(["Operation:", "Model:", "Volatility:", "Jumps:", "Right:"].map(count), [21, 7, 5, 3, 6], "{drawn:?}");
}

fn lognormal(spot: f64) -> Asset {
    Asset::new("A", spot, Volatility::Constant(0.2))
}

/// A contract of one year, on `count` even dates.
fn case(asset: Asset, rate: f64, monitors: Vec<Monitor>, count: i32, statements: Vec<Statement>) -> Case {
    let market = Market { model: Model::Market, rate: Curve::Flat(rate), assets: vec![asset] };
    let script = Script::new(monitors, vec![Event::new(Schedule::even(count, 360 / count), statements)]);
    Case { calendar: Calendar::Years, market, script }
}

fn call(strike: f64) -> Vec<Statement> {
    vec![Pay(Max.of([SPOT - Number(strike), Number(0.0)]))]
}

fn simulated(case: &Case) -> Figure {
    Simulator::new(case, 128, ONCE).run(100_000, 1).figure
}

#[track_caller]
fn assert_meets(figure: Figure, expected: f64, largest_error: f64) {
    assert!(figure.error <= largest_error, "{figure:?}");
    assert!((figure.value - expected).abs() <= 4.0 * figure.error, "{figure:?} against {expected}");
}

#[test]
fn both_plain_methods_meet_the_double_no_touch_series() {
    let statistic = Statistic::Touched { lower: Some(80.0), upper: Some(125.0) };
    let monitor = Monitor { statistic, of: Price::Asset(0), looks: Looks::Between(0, 360) };
    let pay = Pay(Number(100.0) * Not.of([Expression::Monitor(0)]));
    // At a rate of σ²/2 the log price has no drift, and it starts half way between the barriers.
    let case = case(lognormal(100.0), 0.02, vec![monitor], 1, vec![pay]);
    let width = (125.0_f64 / 80.0).ln();
    let term = |k: i32| {
        let frequency = f64::from(2 * k + 1) * std::f64::consts::PI;
        4.0 * (-1.0_f64).powi(k) / frequency * (-0.5 * (0.2 * frequency / width).powi(2)).exp()
    };
    let expected = 100.0 * (-0.02_f64).exp() * (0..10).map(term).sum::<f64>();
    assert_meets(simulated(&case), expected, 0.3);
    assert_meets(Simulator::new(&case, 128, TWICE).run(100_000, 1).figure, expected, 0.35);
    assert_meets(grid::value(&case, 200), expected, 0.03);
}

#[test]
fn both_plain_methods_meet_mertons_series() {
    let jumps = Jumps::Merton { intensity: 1.0, mean: -0.1, volatility: 0.1 };
    let case = case(Asset { jumps: Some(jumps), ..lognormal(100.0) }, 0.0, vec![], 1, call(100.0));
    let growth = (-0.1_f64 + 0.005).exp();
    let term = |count: i32| {
        let chance = (-1.0_f64).exp() / (1..=count).map(f64::from).product::<f64>();
        let forward = 100.0 * growth.powi(count) * (1.0 - growth).exp();
        chance * black(forward, 100.0, (0.04 + 0.01 * f64::from(count)).sqrt())
    };
    let expected = (0..12).map(term).sum();
    assert_meets(simulated(&case), expected, 0.06);
    assert_meets(grid::value(&case, 200), expected, 0.02);
}

#[test]
fn both_plain_methods_meet_a_displaced_diffusion_with_a_dividend() {
    let surface = Volatility::Surface { term: vec![(0.5, 0.15), (1.0, 0.18)], shift: 0.3 };
    let asset = Asset { dividends: vec![(180, 3.0)], ..Asset::new("A", 100.0, surface) };
    let case = case(asset, 0.0, vec![], 1, call(110.0));
    let expected = black(1.3 * 97.0, 110.0 + 0.3 * 97.0, 0.18);
    assert_meets(simulated(&case), expected, 0.06);
    assert_meets(grid::value(&case, 200), expected, 0.01);
}

#[test]
fn the_simulator_meets_a_heston_call() {
    let heston = Heston { v0: 0.04, kappa: 1.5, theta: 0.04, sigma: 0.4, rho: -0.7 };
    let case = case(Asset::new("A", 100.0, Volatility::Heston(heston)), 0.0, vec![], 1, call(110.0));
    // From Lewis's integral of the characteristic function. Black's formula gives 4.29.
    assert_meets(simulated(&case), 2.9529, 0.04);
}

#[test]
fn the_grid_takes_a_right_only_where_the_contract_has_not_stopped() {
    let stop = If(Less.of([SPOT, Number(105.0)]), vec![Stop], vec![]);
    let case = case(lognormal(100.0), 0.0, vec![], 1, vec![stop, Offer(Right::Exercise, Number(5.0))]);
    let expected = 5.0 * normal_cdf(-1.05_f64.ln() / 0.2 - 0.1);
    assert!((grid::value(&case, 200).value - expected).abs() < 0.003);
}

#[test]
fn the_grid_meets_a_bermudan_put() {
    let put = Offer(Right::Exercise, Max.of([Number(40.0) - SPOT, Number(0.0)]));
    // From a binomial tree of 24,000 steps.
    assert_meets(grid::value(&case(lognormal(36.0), 0.06, vec![], 12, vec![put]), 200), 4.4502, 0.005);
}
