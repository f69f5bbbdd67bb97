//! How the driver spends its rounds, also where its pilot was wrong.

use std::sync::Mutex;

use telescope::estimators::allocation::Work;
use telescope::estimators::batch::{Sampling, Span, Tally};
use telescope::estimators::driver::{Driver, Ending, Run};
use telescope::estimators::executor::Executor;
use telescope::estimators::group::Precision;
use telescope::estimators::pilot::Resources;
use telescope::estimators::planner::Planner;
use telescope::estimators::rule::Estimator::Mlmc;
use telescope::estimators::sampler::{Axis, Source};
use telescope::stop::{Halt, Stop};

use super::toy::{AXIS, EXACT, TOY, Toy, assert_in, resources};

/// Notes the nominal time that has been spent by the end of each round.
#[derive(Default)]
struct Rounds(Mutex<Vec<f64>>);

impl Executor for Rounds {
    fn run(
        &self,
        source: &Source,
        spans: &[Span],
        stop: &Stop,
        deliver: &mut dyn FnMut(usize, Tally),
    ) -> Result<(), Halt> {
        let mut spent = self.0.lock().unwrap();
        let before = spent.last().copied().unwrap_or(0.0);
        spent.push(before + spans.iter().map(|span| span.nanos(&*source.sampler)).sum::<f64>());
        resources().executor.run(source, spans, stop, deliver)
    }
}

/// Runs `toy` on the plan of a planner, whose pilot may have seen another toy.
fn drive(mut planner: Planner, toy: &Toy, max_cost: f64) -> (Run, Vec<f64>) {
    let (rounds, plan) = (Rounds::default(), planner.plan(Mlmc, Work { cost: max_cost, ..Work::UNLIMITED }).unwrap());
    let driver = Driver::new(Resources { executor: &rounds, ..resources() }, toy.source(), &planner, 1);
    let run = driver.run(&mut planner, plan, max_cost, &|_, _| ()).unwrap();
    (run, rounds.0.into_inner().unwrap())
}

fn converged(planner: Planner, toy: &Toy) -> (Run, Vec<f64>) {
    let (run, spent) = drive(planner, toy, f64::INFINITY);
    assert_eq!(run.ending, Ending::Converged);
    (run, spent)
}

fn largest_growth(spent: &[f64]) -> f64 {
    spent.windows(2).map(|pair| pair[1] / pair[0]).fold(0.0, f64::max)
}

/// The run takes 2.5 nominal seconds, and a deadline could end it at any time.
#[test]
fn a_long_run_has_an_estimate_early_and_often() {
    let toy = Toy { nanos: 1e4, ..EXACT };
    let (_, spent) = converged(toy.planner(0.002), &toy);
    assert_in(spent[0], 1e7..6e7);
    assert_in(largest_growth(&spent), 2.0..6.0);
}

#[test]
fn sobol_points_are_added_in_stages() {
    let planner = Toy { payoff: |_, z| 1e-3 * z[0], ..EXACT }.planner_with(1e-3, Sampling::Sobol, Precision::Double);
    let (_, spent) = converged(planner, &Toy { payoff: |_, z| 10.0 * z[0], ..EXACT });
    assert_in(largest_growth(&spent), 2.0..8.01);
}

/// The pilot sees four times the true variance, which needs 250,000 samples.
#[test]
fn a_pessimistic_pilot_wastes_little() {
    let (run, _) = converged(Toy { payoff: |_, z| 2.0 * z[0], ..EXACT }.planner(0.002), &EXACT);
    assert_in(run.spent.cost / 250_000.0, 0.95..1.3);
}

#[test]
fn a_short_run_takes_its_whole_plan_at_once() {
    let (run, spent) = converged(EXACT.planner(0.02), &EXACT);
    assert_in(spent[0] / run.spent.nanos, 0.8..=1.0);
}

/// A new level takes a block of its bulk and one of its correction, which costs double.
#[test]
fn a_new_level_does_not_overrun_max_cost() {
    let toy = Toy { payoff: |h, z| 1e-3 * z[0] + 1e3 * h * (1.0 + 1e-3 * z[1]), ..TOY };
    for max_cost in [1e6, 1.2e6, 1.4e6, 1.7e6] {
        let (run, _) = drive(toy.planner_with(1e-3, Sampling::Pseudo, Precision::Mixed), &toy, max_cost);
        assert_eq!(run.ending, Ending::OutOfCost);
        assert_in(run.spent.cost / max_cost, 0.2..=1.0);
    }
}

/// Each plan ends on a level whose bias, with its margin, takes 0.68 of the tolerance and nearly doubles the samples.
#[test]
fn a_level_is_added_to_make_room_for_variance_only_if_it_is_cheap() {
    let finest = |toy: Toy, bias: f64| converged(toy.planner(1.25 * bias / 0.68), &toy).0.design.shape.finest()[0];
    assert!(finest(Toy { payoff: |h, z| z[0] + 0.004 * h * (1.0 + 0.01 * z[1]), ..TOY }, 0.004 / 4.0) > 2);
    assert_eq!(finest(Toy { nanos: 100.0, ..TOY }, 1.0 / 256.0), 8);
}

/// Hits are a hundredth of the scale. Until the coarsest level shows that, the differences allow for whole ones.
#[test]
fn a_cheap_level_earns_trust_before_dear_ones_are_sampled_for_hits() {
    let payoff = |h: f64, z: [f64; 2]| if z[0] > 2.0 { 0.01 } else { 0.0 } + 1e-6 * h * z[1];
    let toy = Toy { axis: Axis { refinement: 4.0, ..AXIS }, payoff, ..TOY };
    assert_in(converged(toy.planner(0.002), &toy).0.spent.cost, 0.0..12_000.0);
}

/// The first levels nearly agree, and the last one that there is moves the value by 1.
#[test]
fn a_run_that_is_cut_short_drops_an_estimate_that_a_later_level_refutes() {
    let payoff = |h: f64, z: [f64; 2]| 0.01 * z[0] + 0.01 * h * (1.0 + 0.01 * z[1]) + if h < 0.2 { 1.0 } else { 0.0 };
    let toy = Toy { axis: Axis { max_level: 3, ..AXIS }, payoff, ..TOY };
    let pilot = Toy { payoff: |h, z| 0.01 * z[0] + 1e-4 * h * z[1], ..toy.clone() };
    let (run, _) = drive(pilot.planner(1e-3), &toy, f64::INFINITY);
    assert_eq!(run.ending, Ending::OutOfLevels);
    assert_in((run.figures[0].value - 1.0).abs() / run.figures[0].rmse(), 0.0..3.0);
}
