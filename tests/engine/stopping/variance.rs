//! The standard error that a run reports, from samples that were lucky or too few.

use telescope::estimators::evidence::Evidence;
use telescope::estimators::rule::Term;

use super::toy::{Seen, TOY, Toy, assert_in, hits, level, normal};

const JUMPING: Toy = Toy { jumps: true, ..TOY };

/// Returns the error of a level's mean, times its count. One missed hit of size 1 would make that 1.
fn in_hits(evidence: &Evidence, at: u8) -> f64 {
    evidence.variance_of(&Term::difference(level(at)), 0).sqrt() * evidence.moments(&level(at), 0).count
}

/// Returns the variance of one sample of a level, as its guards leave it.
fn guarded(evidence: &Evidence, at: u8) -> f64 {
    evidence.measured_variance(&Term::difference(level(at)), 0).0 * evidence.moments(&level(at), 0).count
}

/// One run in seven misses an event that it should have met twice.
#[test]
fn few_hits_are_not_trusted() {
    assert_in(in_hits(&TOY.evidence(&[hits(4096, 12, 1e-3)]), 0), 2.0..2.1);
    assert_in(in_hits(&TOY.evidence(&[hits(4096, 20, 1e-3)]), 0), 0.0..0.5);
}

#[test]
fn common_variation_can_hide_a_hit() {
    assert_in(in_hits(&TOY.evidence(&[normal(4096, 1e-12)]), 0), 0.2..0.3);
    assert_in(in_hits(&JUMPING.evidence(&[normal(4096, 1e-12)]), 0), 2.0..2.1);
}

#[test]
fn a_known_rare_event_is_waited_for() {
    let error = |count| in_hits(&Toy { rarest_chance: 1e-3, ..TOY }.evidence(&[normal(count, 1e-12)]), 0);
    assert_in(error(4096), 2.0..2.1);
    assert_in(error(32_768), 0.0..0.5);
}

/// The coarsest level has smoothed the jump away, so its own hits are small.
#[test]
fn a_first_difference_can_hide_a_whole_jump() {
    assert_in(in_hits(&JUMPING.evidence(&[normal(4096, 1e-6), normal(4096, 1e-12)]), 1), 2.0..2.1);
}

/// A hit of the difference is the fine payoff less the coarse one, and those can have opposite signs.
#[test]
fn the_coarsest_level_bounds_the_hits_of_a_difference() {
    let error = |toy: Toy, seen| in_hits(&toy.evidence(&[hits(4096, seen, 0.01), normal(64, 0.0)]), 1) / 2.0;
    assert_in(error(TOY, 40), 0.0199..0.021);
    assert_in(error(TOY, 4), 1.0..1.01);
    assert_in(error(Toy { has_like_tails: true, ..TOY }, 4), 0.0199..0.021);
}

#[test]
fn a_difference_earns_no_trust_from_rounding_or_where_the_payoff_is_rare() {
    let is_trusted = |coarsest, variance| TOY.evidence(&[coarsest, normal(256, variance)]).is_trusted(&level(1), 0);
    assert!(is_trusted(normal(4096, 1.0), 1e-12));
    assert!(!is_trusted(normal(4096, 1.0), 1e-30));
    assert!(!is_trusted(hits(4096, 40, 1.0), 1e-12));
}

#[test]
fn a_trusted_difference_vouches_for_finer_ones() {
    let evidence = TOY.evidence(&[normal(4096, 1.0), normal(4096, 1e-8), normal(64, 0.0)]);
    assert_in(in_hits(&evidence, 2), 0.0..0.01);
}

/// A count that should only just earn trust would fall short of it in half of all rounds.
#[test]
fn trust_is_sought_with_room_to_spare() {
    assert_in(TOY.evidence(&[hits(4096, 8, 1.0)]).count_to_trust(&level(0), 0) * 8.0 / 4096.0, 28.0..36.0);
}

/// With these weights the pair estimates the fine payoff, which its 64 samples never saw vary.
#[test]
fn a_weighted_pair_is_no_free_estimate_of_the_payoff() {
    let evidence = TOY.evidence(&[hits(4096, 64, 1.0), normal(4096, 1e-12), normal(64, 1e-12)]);
    let fine = Term::output(level(2), 0);
    assert_in(evidence.measured_variance(&fine, 0).0 * 64.0, 0.015..0.017);
    assert_in(evidence.unseen(&fine, 0).variance.sqrt() * 64.0, 0.2..0.3);
}

/// The true variances are 1, 1/4 and 1/16, and rare hits carry them. The finer levels have seen only common variation.
#[test]
fn a_fine_level_keeps_half_the_variance_that_the_one_below_predicts() {
    let rare = Seen { kurtosis: 1000.0, ..normal(1 << 20, 1.0) };
    let evidence = TOY.evidence(&[normal(4096, 1.0), rare, normal(1024, 1e-9), normal(1024, 1e-9)]);
    // One sample is taken to carry each variance, which trebles it.
    assert_in(guarded(&evidence, 2) / 3.0 * 4.0, 0.45..0.55);
    assert_in(guarded(&evidence, 3) / 3.0 * 16.0, 0.45..0.55);
}

/// A variance from 16 hits is uncertain by a quarter.
#[test]
fn a_variance_is_raised_by_its_own_error() {
    assert_in(guarded(&TOY.evidence(&[hits(4096, 16, 16.0)]), 0), 1.25..1.4);
    assert_in(guarded(&TOY.evidence(&[normal(1 << 20, 1.0)]), 0), 1.0..1.01);
}

fn scrambled(gain: f64) -> Seen {
    Seen { gain: Some(gain), ..normal(1 << 20, 1.0) }
}

/// A miss over its error from 32 scrambles is Student's t, whose variance is 31/29.
#[test]
fn scrambles_have_the_variance_of_students_t() {
    assert_in(guarded(&TOY.evidence(&[scrambled(100.0)]), 0) * 100.0, 1.06..1.08);
}

#[test]
fn scrambles_show_no_gain_until_ample_samples_carry_their_variance() {
    let with_hits =
        |seen| guarded(&TOY.evidence(&[Seen { gain: Some(100.0), variance: 1.0, ..hits(4096, seen, 1.0) }]), 0);
    assert_in(with_hits(24), 1.0..1.5);
    assert_in(with_hits(40), 0.01..0.015);
}

#[test]
fn scrambles_that_are_no_better_than_random_give_the_steadier_variance() {
    for gain in [0.7, 1.5] {
        assert_in(guarded(&TOY.evidence(&[scrambled(gain)]), 0), 1.0..1.01);
    }
}

/// Twice the points cut the variance of the mean fourfold at best, and here they seem to cut it a hundredfold.
#[test]
fn a_dip_in_a_sobol_variance_counts_for_half() {
    let mut evidence = TOY.evidence(&[scrambled(100.0)]);
    evidence.remember(&level(0));
    // These scrambles err the other way, and nearly cancel the first.
    evidence.add(&level(0), &scrambled(100.0 / 0.64).tally(1, -1.0));
    assert_in(guarded(&evidence, 0) / 2.0 * 100.0, 0.125..0.15);
}
