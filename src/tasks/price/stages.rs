//! The budgets and the progress of a request that has figures beside its value, each kind of which takes runs of its own.

use super::Valuation;
use crate::tasks::Context;

/// The shares of the progress and of each budget that the value takes, where there are further stages.
const VALUE_SHARES: [f64; 2] = [0.25, 0.7];

pub struct Stages<'a> {
    context: &'a Context,
    left: usize,
    progress: f64,
}

impl<'a> Stages<'a> {
    /// `further` says which of the stages after the value are wanted.
    pub fn new(context: &'a Context, further: &[bool]) -> Self {
        Self { context, left: further.iter().filter(|&&is_wanted| is_wanted).count(), progress: VALUE_SHARES[0] }
    }

    pub fn for_value(&self) -> Context {
        let [progress, time] = VALUE_SHARES;
        if self.left == 0 { self.context.clone() } else { self.context.within([0.0, progress]).for_share(time) }
    }

    /// A request with the value's share of `max_cost`.
    pub fn budgeted(&self, request: &Valuation) -> Valuation {
        let (mut request, share) = (request.clone(), if self.left == 0 { 1.0 } else { VALUE_SHARES[1] });
        request.accuracy.max_cost.iter_mut().for_each(|most| *most *= share);
        request
    }

    /// A further stage has an even share of what is left.
    pub fn for_next(&mut self) -> Context {
        let (share, from) = (1.0 / self.left as f64, self.progress);
        (self.left, self.progress) = (self.left - 1, from + share * (1.0 - from));
        self.context.within([from, self.progress]).for_share(share)
    }
}
