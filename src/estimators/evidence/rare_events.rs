//! The error from events that no sample has met. A hit is one sample of such an event.
//!
//! An event with a chance of k/n is missed by n samples with probability e⁻ᵏ, and the mean is then short by k/n of a hit.

use super::{AMPLE_SUPPORT, Evidence, TRUSTED_SUPPORT};
use crate::estimators::group::{Group, Members, Part};
use crate::estimators::rule::Term;

/// While a variance is not trusted such an event is expected, and k is that of ordinary bad luck, one run in seven.
const MISSED_HITS: f64 = 2.0;
/// Small, common variation can hide a rare event too, so no number of samples rules one out. The root mean square
/// of that miss is at most 0.74 hits, and a continuous payoff passes a far strike by about a third of its scale.
pub const HIDDEN_HITS: f64 = 0.25;
/// A chance p of a hit h has the variance p h² and the kurtosis 1/p. Hits of up to this many times that h are allowed for.
const LARGEST_HIT: f64 = 2.0;
/// Differences under this share of a quantity's scale, a few thousand units in the last place, are rounding error.
const ROUNDING: f64 = 1e-12;

/// What missed hits could add to the variance of a term's mean.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unseen {
    /// It falls as the count squared.
    pub variance: f64,
    /// At this count the measured variance should be trusted, and only the share `lasting` is still allowed for.
    pub trusted_at: f64,
    pub lasting: f64,
}

impl Evidence {
    pub fn unseen(&self, term: &Term, quantity: usize) -> Unseen {
        let (group, mut hit) = (&term.group, self.hit_size(term, quantity));
        // These are the hits that are always allowed for, and the count below which `MISSED_HITS` are.
        let (hidden, needed) = match (group.members, group.part) {
            (Members::Corners, Part::Correction) => (0.0, 0.0),
            (Members::Corners, _) if self.jumps && self.has_own_jumps(group) => (MISSED_HITS, 0.0),
            // As far as its weights do not cancel, a pair estimates the payoff itself, and can miss the payoff's hits.
            (Members::Corners, _) => {
                let of_payoff = term.weights.iter().sum::<f64>().abs() * self.scales[quantity];
                hit = hit.max(of_payoff);
                (if self.jumps { MISSED_HITS } else { HIDDEN_HITS } * of_payoff / hit.max(f64::MIN_POSITIVE), 0.0)
            }
            (_, Part::Correction) => (HIDDEN_HITS, 0.0),
            _ => (HIDDEN_HITS, if self.jumps { f64::INFINITY } else { self.count_to_see_rarest() }),
        };
        let to_trust = if self.is_trusted(group, quantity) { 0.0 } else { self.count_to_trust(group, quantity) };
        let (count, trusted_at) = (self.moments(group, quantity).count, to_trust.max(needed));
        let (hits, lasting) =
            if count < trusted_at { (MISSED_HITS, (hidden / MISSED_HITS).powi(2)) } else { (hidden, 1.0) };
        Unseen { variance: (hits * hit / count).powi(2), trusted_at, lasting }
    }

    /// No coarser difference shows how often this one jumps, if there is none or if this one adds dates.
    fn has_own_jumps(&self, group: &Group) -> bool {
        group.finest[0] <= self.axes[0].first_resolved || self.coarser(group).next().is_none()
    }

    /// Returns how far a rare sample of a term could lie from the rest.
    fn hit_size(&self, term: &Term, quantity: usize) -> f64 {
        let largest = term.weights.iter().fold(0.0, |largest: f64, weight| largest.max(weight.abs()));
        let plausible = largest * self.scales[quantity];
        // A term with more samples has seen how large hits are, if it is trusted or all levels have the same tails.
        let seen_by = |larger: Term| {
            if self.blocks(&larger.group) == 0 || !(self.has_like_tails || self.is_trusted(&larger.group, quantity)) {
                return plausible;
            }
            let (kurtosis, variance) = self.findings(&larger.group, quantity).outlook;
            let variance = self.sample_variance(&larger, quantity).max(largest * largest * variance);
            plausible.min(LARGEST_HIT * (kurtosis * variance).sqrt())
        };
        if term.group.part == Part::Correction {
            return self.correction_scale * seen_by(Term { group: self.bulk(&term.group), ..term.clone() });
        }
        // A difference is no larger than its two payoffs, so the coarsest level bounds its hits. But that level may smooth
        // a jump, or lack its date.
        let jump = if self.jumps { plausible / self.tail_factor } else { 0.0 };
        let shows_hits = |group: &&Group| self.has_like_tails || self.findings(group, quantity).is_resolved;
        let coarsest = self.coarsest_group().filter(|_| term.group.members == Members::Corners).filter(shows_hits);
        coarsest.map_or(plausible, |group| seen_by(Term { group: group.clone(), weights: vec![largest] })).max(jump)
    }

    /// A variance is trusted if it, or that of a coarser difference, rests on enough samples.
    pub fn is_trusted(&self, group: &Group, quantity: usize) -> bool {
        self.findings(group, quantity).trusted
    }

    /// Returns the count at which ample samples would carry the group's variance. A group that has seen no hit is taken
    /// to have seen half of one, as under Jeffreys' prior.
    pub fn count_to_trust(&self, group: &Group, quantity: usize) -> f64 {
        self.moments(group, quantity).count * AMPLE_SUPPORT / self.support(group, quantity).max(0.5)
    }

    /// Returns how many samples carry a group's variance. A control or rounding can give a difference small, common
    /// variation where the payoff is rare, so it has no more than would carry the variance of the coarsest level.
    pub(super) fn support(&self, group: &Group, quantity: usize) -> f64 {
        let moments = self.moments(group, quantity);
        if group.members != Members::Corners || group.part == Part::Correction {
            moments.support()
        } else if moments.variance() <= self.rounding_variance(quantity) {
            0.0
        } else {
            let kurtosis = self.coarsest_group().map_or(0.0, |coarsest| self.moments(coarsest, quantity).kurtosis());
            moments.support().min(moments.count / kurtosis)
        }
    }

    fn coarsest_group(&self) -> Option<&Group> {
        self.groups().find(|group| group.members == Members::Single && group.part != Part::Correction)
    }

    /// Returns the count that should hold enough of the sampler's rarest known event to trust its variance.
    pub fn count_to_see_rarest(&self) -> f64 {
        TRUSTED_SUPPORT / self.rarest_chance
    }

    /// A difference that varies less than this is rounding error.
    pub fn rounding_variance(&self, quantity: usize) -> f64 {
        (ROUNDING * self.scales[quantity]).powi(2)
    }
}
