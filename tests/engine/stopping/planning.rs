//! The sizes of pilots, and the levels and counts that plans take from them.

use telescope::estimators::allocation::{Allotment, Work, allocate};
use telescope::estimators::batch::Sampling;
use telescope::estimators::evidence::Unseen;
use telescope::estimators::group::{Part, Precision};
use telescope::estimators::rule::Estimator::{Mimc, Mlmc, Rr, Wmlmc};
use telescope::estimators::rule::Term;
use telescope::estimators::sampler::Axis;
use telescope::estimators::shape::Shape;
use telescope::estimators::variance_forecast::VarianceForecast;

use super::toy::{AXIS, Seen, TOY, Toy, assert_in, level, normal};

#[test]
fn a_pilot_takes_more_of_a_quick_group_within_limits() {
    let mut pilot = TOY.planner(1.0).pilot;
    pilot.study([0, 6, 9, 12].map(level)).unwrap();
    assert_eq!([0, 6, 9, 12].map(|at| pilot.evidence.blocks(&level(at))), [32, 16, 4, 1]);
}

#[test]
fn a_slow_correction_gets_a_smaller_pilot() {
    let toy = Toy { reference: 100.0, ..TOY };
    let mut pilot = toy.planner_with(1.0, Sampling::Pseudo, Precision::Mixed).pilot;
    pilot.study([level(0)]).unwrap();
    assert_eq!([Part::Cheap, Part::Correction].map(|part| pilot.evidence.blocks(&level(0).with_part(part))), [32, 4]);
}

/// The toy's cheap arithmetic saves nothing, so every correction of a difference is a loss.
#[test]
fn levels_whose_corrections_do_not_pay_are_taken_in_double_precision() {
    let mut planner = TOY.planner_with(0.05, Sampling::Pseudo, Precision::Mixed);
    let plan = planner.plan(Mlmc, Work::UNLIMITED).unwrap();
    let terms = planner.unmixed(plan, Work::UNLIMITED).unwrap().design.terms;
    assert!(terms.len() > 3 && terms[2..].iter().all(|term| term.group.part == Part::Whole), "{terms:?}");
}

/// The first two levels agree by chance, and the bias of either is 1.
#[test]
fn one_difference_does_not_settle_the_bias() {
    let toy = Toy { payoff: |h, z| z[0] + h * (3.0 - 2.0 * h + 0.01 * z[1]), ..TOY };
    let plan = toy.planner(0.05).plan(Mlmc, Work::UNLIMITED).unwrap();
    assert_in(3.0 * 0.5_f64.powi(plan.design.shape.finest()[0].into()), 0.01..0.05);
}

#[test]
fn a_pilot_takes_a_small_part_of_a_budget_that_is_too_small() {
    let toy = Toy { payoff: |h, z| 1e-3 * z[0] + h * (1.0 + 1e-3 * z[1]), nanos: 1e3, ..TOY };
    let mut planner = toy.planner(1e-9);
    planner.plan(Mlmc, Work { cost: 1e7, ..Work::UNLIMITED }).unwrap();
    assert_in(planner.pilot.work.read.cost, 1e4..1e6);
}

/// A chain holds its coarsest step in memory as fine ones.
#[test]
fn a_chain_drops_its_coarsest_level_as_it_grows() {
    let grown = TOY.planner(1.0).grown(Rr, &Shape::up_to(&[14]), &[(vec![15], 1.0)], Work::UNLIMITED);
    assert!(grown.is_none(), "it may not leave level 0: {grown:?}");
    let mut planner = TOY.planner(1.0);
    planner.starts_at_zero = false;
    assert_eq!(planner.grown(Rr, &Shape::up_to(&[14]), &[(vec![15], 1.0)], Work::UNLIMITED).unwrap().coarsest, 3);
}

/// The axis that holds the bias has no level left, and refining the other would only spend time.
#[test]
fn an_index_that_removes_little_is_not_added() {
    let planner = Toy { axis: Axis { max_level: 4, ..AXIS }, axes: 2, ..TOY }.planner(1.0);
    let grows = |removed| {
        let remedies = [(vec![5, 0], 1.0), (vec![0, 3], removed)];
        planner.grown(Mimc, &Shape::up_to(&[4, 2]), &remedies, Work::UNLIMITED).is_some()
    };
    assert!(grows(0.5) && !grows(0.01));
}

#[test]
fn of_two_plans_that_fall_about_as_short_the_quicker_wins() {
    let plan = TOY.planner(0.1).plan(Mlmc, Work::UNLIMITED).unwrap();
    let with = |shortfall, nanos| {
        let mut plan = plan.clone();
        (plan.schedule.shortfall, plan.schedule.work.nanos) = (shortfall, nanos);
        plan
    };
    assert!(with(3.01, 1.0).beats(&with(3.0, 100.0)) && with(2.0, 100.0).beats(&with(3.0, 1.0)));
}

#[test]
fn a_tiny_job_takes_few_groups_though_more_would_sample_less() {
    let plan =
        |coarsest| TOY.planner(0.3).weigh(Mlmc, Shape::up_to(&[5]).starting_from(coarsest), Work::UNLIMITED).unwrap();
    let (mut many, mut few) = (plan(0), plan(5));
    (many.schedule.work.nanos, few.schedule.work.nanos) = (1e4, 2e4);
    assert!(few.beats(&many));
}

/// With its margin, the bias of level 2 takes 0.85 of the tolerance, and so three quarters of its square.
#[test]
fn a_plan_leaves_room_for_variance() {
    let toy = Toy { payoff: |h, z| z[0] + 0.004 * h * (1.0 + 0.01 * z[1]), ..TOY };
    assert_eq!(toy.planner(1.25 * 0.001 / 0.85).plan(Mlmc, Work::UNLIMITED).unwrap().design.shape.finest(), [3]);
}

/// One path in 300 pays, so the pilot sees a few.
#[test]
fn weights_are_not_fitted_to_a_few_hits() {
    let toy = Toy { payoff: |h, z| if z[0] > 2.7 { 1.0 } else { 0.0 } + 0.02 * h * (z[1] / h).sin(), ..TOY };
    let shape = Shape::up_to(&[3]);
    let plan = toy.planner(1e-4).weigh(Wmlmc, shape.clone(), Work::UNLIMITED).unwrap();
    assert_eq!(plan.design.terms, Mlmc.terms(&shape, &[AXIS]));
}

/// The levels are loosely correlated, so the weights settle slowly.
#[test]
fn only_a_long_job_polishes_its_weights() {
    let toy = Toy { payoff: |h, z| z[0] + 2.0 * h.sqrt() * (z[1] / h.sqrt()).sin(), ..TOY };
    let [short, long] = [0.03, 1e-4].map(|rmse| {
        let plan = toy.planner(rmse).weigh(Wmlmc, Shape::up_to(&[4]), Work::UNLIMITED).unwrap();
        plan.design.terms[0].weights[0]
    });
    assert!(0.0 <= long && long < short && short < 0.9, "{short} and {long}");
}

/// From 32 points to 2²⁰ the variance has fallen as the count to the power of 1.5.
#[test]
fn sobol_points_are_forecast_to_go_on_gaining() {
    let evidence = TOY.evidence(&[Seen { gain: Some(2_f64.powf(7.5)), ..normal(1 << 20, 1.0) }]);
    let now = VarianceForecast::of(&evidence, &Term::difference(level(0)), 0);
    assert_in(now.measured / now.projected(4.0 * now.count).measured, 7.5..8.5);
}

#[test]
fn part_of_a_net_is_taken_only_where_the_points_are_little_better_than_random() {
    // The one term has a variance of 1 with 64 blocks.
    let blocks_for = |decay: f64, target: f64| {
        let forecast = VarianceForecast { count: 4096.0, measured: 1.0, decay, unseen: Unseen::default() };
        let mut allotments = [Allotment { forecast, per_block: Work { nanos: 1.0, cost: 1.0 }, blocks: 64 }];
        allocate(&mut allotments, Sampling::Sobol, target, Work::UNLIMITED);
        allotments[0].blocks
    };
    // With a variance of 64/n, 80 blocks reach 0.8 and 96 reach 2/3.
    assert_eq!([0.95, 0.7, 0.55].map(|target| blocks_for(1.0, target)), [80, 96, 128]);
    // With one of 1/n², nets of 64 and 32 together reach 8/9, and three of 64, 32 and 16 no less than 48/49.
    assert_eq!([0.95, 0.3, 0.2].map(|target| blocks_for(2.0, target)), [128, 128, 256]);
}
