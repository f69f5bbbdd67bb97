//! How more samples would cut a term's variance. This only shares out samples, and no result reports it.

use super::evidence::{Evidence, Unseen};
use super::rule::Term;
use crate::numerics::sobol::SCRAMBLES;

/// The variance of a term's mean with `count` samples.
#[derive(Clone, Copy, Debug)]
pub struct VarianceForecast {
    pub count: f64,
    pub measured: f64,
    /// `measured` falls as the count to the minus this, which is 1 for pseudo-random points and up to 2 for Sobol points.
    pub decay: f64,
    pub unseen: Unseen,
}

impl VarianceForecast {
    pub fn of(evidence: &Evidence, term: &Term, quantity: usize) -> Self {
        let count = evidence.moments(&term.group, quantity).count;
        let (measured, gain) = evidence.measured_variance(term, quantity);
        // The gain has built up since each scramble had one point. Its slope is believed less when there are few points.
        let slope = if gain > 1.0 { libm::log(gain) / libm::log(count / SCRAMBLES as f64).max(2.0) } else { 0.0 };
        Self { count, measured, decay: 1.0 + slope.min(1.0), unseen: evidence.unseen(term, quantity) }
    }

    /// A plan counts on most of the unseen events having shown, or not being there, once the variance is trusted.
    pub fn expected(&self) -> f64 {
        let Unseen { variance, trusted_at, lasting } = self.unseen;
        self.measured + variance * if self.count < trusted_at { 1.0 } else { lasting }
    }

    /// Returns the forecast for another count.
    pub fn projected(&self, count: f64) -> Self {
        let ratio = self.count / count;
        let fall = if self.decay == 1.0 || ratio == 1.0 { ratio } else { libm::pow(ratio, self.decay) };
        let unseen = Unseen { variance: self.unseen.variance * ratio * ratio, ..self.unseen };
        Self { count, measured: self.measured * fall, unseen, ..*self }
    }
}
