//! What is known of one term's variance.

/// The variance of a term's mean, and how more samples would cut it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MeanVariance {
    /// The samples behind these figures.
    pub count: f64,
    pub measured: f64,
    /// `measured` falls as the count to the minus this: 1 for pseudo-random points, more for Sobol points.
    pub decay: f64,
    /// What an event that has not shown up yet could add. It falls as the count squared.
    pub unseen: f64,
    /// The count at which the measured variance should be believable by itself.
    pub trusted_at: f64,
    /// The share of `unseen` that is allowed for even then.
    pub lasting: f64,
}

impl MeanVariance {
    pub fn total(&self) -> f64 {
        self.measured + self.unseen
    }

    /// The variance that a plan counts on: by `trusted_at` most of the unseen has been seen, or is not there.
    pub fn expected(&self) -> f64 {
        self.measured + self.unseen * if self.count < self.trusted_at { 1.0 } else { self.lasting }
    }

    /// What the variance will probably be with `count` samples.
    pub fn projected(&self, count: f64) -> Self {
        let ratio = self.count / count;
        let fall = if self.decay == 1.0 || ratio == 1.0 { ratio } else { libm::pow(ratio, self.decay) };
        Self { count, measured: self.measured * fall, unseen: self.unseen * ratio * ratio, ..*self }
    }
}
