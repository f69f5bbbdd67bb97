//! The bias that a run measures and that a pilot forecasts, from differences whose means and errors are given.

use telescope::estimators::allocation::Work;
use telescope::estimators::batch::Sampling;
use telescope::estimators::bias::Bias;
use telescope::estimators::bias_forecast::forecast;
use telescope::estimators::corrections::weak_rate;
use telescope::estimators::cost_model::CostModel;
use telescope::estimators::evidence::Evidence;
use telescope::estimators::group::Group;
use telescope::estimators::rule::Estimator::{self, Mimc, Mlmc, Mlrr};
use telescope::estimators::schedule::{Design, Schedule, Scheduler};
use telescope::estimators::shape::Shape;
use telescope::estimators::verdict::{Figure, shortfall};

use super::toy::{AXIS, Seen, TOY, Toy, absolute, assert_in, level, normal};

const COUNT: u32 = 1 << 20;
/// A difference with this error is as good as known.
const SHARP: f64 = 1e-12;

fn difference(mean: f64, error: f64) -> Seen {
    Seen { mean, ..normal(COUNT, error * error * f64::from(COUNT)) }
}

/// The evidence of levels from 1 up that have these means and errors, and the shape that holds them.
struct Levels(Evidence, Shape);

fn noisy(differences: &[(f64, f64)]) -> Levels {
    let seen = std::iter::once(&(0.0, 1e-6)).chain(differences).map(|&(mean, error)| difference(mean, error));
    Levels(TOY.evidence(&Vec::from_iter(seen)), Shape::up_to(&[differences.len() as u8]))
}

fn sharp(means: &[f64]) -> Levels {
    noisy(&Vec::from_iter(means.iter().map(|&mean| (mean, SHARP))))
}

/// Returns the levels up to `finest` of a problem that has this bias at a step h.
fn of_bias(bias: impl Fn(f64) -> f64, finest: i32) -> Levels {
    sharp(&Vec::from_iter((1..=finest).map(|level| bias(0.5_f64.powi(level)) - bias(0.5_f64.powi(level - 1)))))
}

/// Returns what Richardson-Romberg extrapolation to this depth leaves of that bias.
fn left_by_extrapolation(bias: impl Fn(f64) -> f64, depth: i32) -> f64 {
    let steps = Vec::from_iter((0..=depth).map(|level| 0.5_f64.powi(level)));
    let weight =
        |own: f64| steps.iter().filter(|&&other| other != own).map(|other| other / (other - own)).product::<f64>();
    steps.iter().map(|&step| weight(step) * bias(step)).sum::<f64>().abs()
}

impl Levels {
    fn measured(&self, estimator: Estimator) -> f64 {
        Bias::measure(&self.0, estimator, &self.1, 0).size
    }

    fn forecast(&self, estimator: Estimator) -> f64 {
        forecast(&self.0, estimator, &self.1, 0).size
    }

    fn next_round(&self, rmse: f64) -> Schedule {
        let design = Design { estimator: Mlmc, shape: self.1.clone(), terms: Mlmc.terms(&self.1, &[AXIS]) };
        let cost_model = CostModel::new(&TOY.source(), Sampling::Pseudo);
        Scheduler { cost_model: &cost_model, targets: &[absolute(rmse)], budget: Work::UNLIMITED }
            .next_round(&design, &self.0)
    }
}

/// Returns the factor by which a schedule would raise a level's samples.
fn growth(schedule: &Schedule, at: u8) -> f64 {
    schedule.blocks[&level(at)] as f64 * 64.0 / f64::from(COUNT)
}

/// The term in √h takes over only beyond the levels that are seen.
#[test]
fn a_bias_has_a_margin() {
    let bias = |h: f64| h + 0.2 * h.sqrt();
    assert_in(of_bias(bias, 3).measured(Mlmc) / bias(0.125), 1.0..1.3);
}

#[test]
fn an_extrapolations_bias_has_a_margin() {
    // With the corrections 1 and 1/2, which fall as the theory has it, the rest add up to 1/6.
    assert_in(sharp(&[0.5, 0.4375]).measured(Mlrr) * 6.0, 1.45..1.55);
}

/// The differences change sign between the last two levels, so both are small.
#[test]
fn three_levels_are_consulted() {
    assert_in(sharp(&[0.4, 0.004, -0.002]).measured(Mlmc), 0.1..0.2);
}

#[test]
fn differences_that_do_not_fall_give_a_large_but_useful_bias() {
    assert_in(sharp(&[0.01, 0.01, 0.01]).measured(Mlmc), 0.03..0.05);
    assert_in(sharp(&[0.01, 0.1, 1.0]).measured(Mlrr), 10.0..20.0);
}

/// Only one difference is clear of its noise, so no rate can be fitted.
#[test]
fn a_difference_that_has_grown_is_not_taken_to_halve() {
    assert_in(noisy(&[(0.0, 1e-4), (0.01, 1e-4)]).measured(Mlmc), 0.03..0.05);
}

#[test]
fn noise_does_not_set_the_rate() {
    let Levels(evidence, shape) = noisy(&[(0.4, SHARP), (0.2, SHARP), (0.3, 0.2)]);
    assert_in(weak_rate(&evidence, &shape, 0, 0), 0.99..1.01);
}

/// The expansion has the next correction at under 1/64 of the last, but a term in h³ outside it would leave 1/7.
#[test]
fn a_deep_extrapolation_does_not_count_on_its_expansion() {
    let last = left_by_extrapolation(f64::ln_1p, 5);
    assert_in(of_bias(f64::ln_1p, 6).measured(Mlrr) / last, 1.0 / 7.0..10.0);
}

/// No depth cancels a term in h^0.7.
#[test]
fn an_extrapolation_falls_no_faster_than_it_has_shown() {
    let bias = |h: f64| h.powf(0.7);
    assert_in(of_bias(bias, 3).measured(Mlrr) / left_by_extrapolation(bias, 3), 1.0..4.0);
}

/// There is no bias, and each of 16 lines ends on a difference of two standard errors, up or down.
#[test]
fn noise_on_many_lines_does_not_add_up_to_a_bias() {
    let (shape, mut evidence) = (Shape::up_to(&[7, 7]), Toy { axes: 2, ..TOY }.evidence(&[]));
    for index in &shape.indices {
        let sign = if (index[0] + index[1]) % 2 == 0 { 1.0 } else { -1.0 };
        difference(2e-3 * sign, 1e-3).add_to(&mut evidence, &Group::corners(index.clone()));
    }
    assert_in(Bias::measure(&evidence, Mimc, &shape, 0).size, 0.0..4e-3);
}

/// The last difference is twice its error, which is too large to judge a bias by.
#[test]
fn a_bias_that_may_be_noise_gets_samples_and_no_level() {
    let schedule = noisy(&[(0.0, 1e-6), (2.0, 1.0)]).next_round(1.5);
    assert_in(schedule.bias_share, 0.0..0.1);
    assert_in(growth(&schedule, 2), 1.7..1.9);
}

/// The bias is measured to 0.45 of the tolerance, and looks too large by less than that.
#[test]
fn a_doubtful_bias_gets_a_closer_look() {
    let schedule = noisy(&[(1.0, 0.9), (0.9, 0.45)]).next_round(1.0);
    assert_in(schedule.bias_share, 0.0..0.7);
    assert_in(growth(&schedule, 2), 1.5..2.0);
}

#[test]
fn a_bias_beyond_the_tolerance_is_not_chased_with_samples() {
    let schedule = noisy(&[(0.4, 0.01), (0.2, 0.01)]).next_round(0.01);
    assert!(schedule.bias_share > 0.7);
    assert_in(growth(&schedule, 1), 1.0..10.0);
}

#[test]
fn a_run_may_end_with_a_little_more_bias_than_a_schedule_leaves() {
    let ends = |bias| shortfall(&[Figure { value: 1.0, standard_error: 0.1, bias }], &[absolute(1.0)]) <= 1.0;
    assert!(ends(0.75) && !ends(0.9));
}

#[test]
fn a_pilot_adds_no_level_on_a_doubtful_difference() {
    assert_eq!(noisy(&[(0.0, 0.1), (0.35, 0.1)]).forecast(Mlmc), 0.0);
    assert_in(noisy(&[(0.0, 0.1), (0.45, 0.1)]).forecast(Mlmc), 0.45..0.6);
}

#[test]
fn a_pilot_assumes_the_rate_of_theory() {
    assert_in(sharp(&[0.01, 0.01]).forecast(Mlmc), 0.01..0.015);
}

/// Only the first level has any bias.
#[test]
fn fine_levels_cap_what_a_pilot_extrapolates_from_a_coarse_one() {
    let with_error = |error| noisy(&[(1.0, 0.01), (0.0, error), (0.0, error), (0.0, error)]).forecast(Mlmc);
    assert_in(with_error(1.0), 0.125..0.2);
    assert_in(with_error(1e-3), 0.0..0.01);
}

#[test]
fn noise_does_not_pass_for_an_extrapolation_without_bias() {
    assert_in(noisy(&[(0.0, 0.1); 3]).forecast(Mlrr), 1e-3..0.1);
}
