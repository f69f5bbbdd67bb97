//! Contracts that one side may end early.
//!
//! Such a contract lists its payments and its offers as they would come if no offer were ever taken. The sampler
//! decides which one is, and drops all that follows it.

use crate::engine::observers::Observers;
use crate::models::motion::Stride;
use crate::models::paths::Paths;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::Row;
use crate::numerics::real::Real;

/// The right to end a contract.
#[derive(Clone, Debug)]
pub struct Right {
    /// 1 if it is the holder's, and −1 if it is the issuer's.
    pub side: f64,
    /// The number of offers, or `None` for one at the end of every step.
    pub offers: Option<usize>,
    /// What it gives today, if it can be used at any time. That makes no offer, as the limit of many dates includes it.
    pub intrinsic: f64,
    /// How many [`Amounts::variables`] an offer has.
    pub variables: usize,
    /// If the contract compares its assets, what it may have divided each price by first.
    pub rankings: Vec<Vec<f64>>,
}

impl Right {
    /// A contract that can be exercised at any time is worth at least what it gives today.
    pub fn least_value(&self) -> f64 {
        if self.offers.is_none() { self.intrinsic } else { f64::NEG_INFINITY }
    }
}

/// Where the payoff of a contract with a right writes each of these, after its payments.
pub struct Outputs {
    /// For each payment, the flag that the contract ended with it.
    pub stops: usize,
    /// The gains of its hedge, and the dual bound if it has one. Both are discounted.
    pub gains: usize,
    pub dual: usize,
}

impl Outputs {
    pub fn of(payments: usize) -> Self {
        Self { stops: payments, gains: 2 * payments, dual: 2 * payments + 1 }
    }
}

/// What happens next. Each holds a place among the timeline's payments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Payment(usize),
    Offer(usize),
}

/// The numbers of a [`Flow`].
#[derive(Default)]
pub struct Amounts<R: Real> {
    /// Undiscounted.
    pub amount: Row<R>,
    /// Whether the contract stops with a payment, or whether an offer is open.
    pub flag: Row<R>,
    /// With an offer: whether the contract still runs, and what it remembers of the past.
    pub alive: Row<R>,
    pub variables: Vec<Row<R>>,
}

/// A contract with a [`Right`], on a block of paths.
pub trait Exercisable<R: Real> {
    fn start(&mut self, paths: &Paths<R>);

    /// Sees the paths after a step, once the flows before it have all been read.
    fn advance(&mut self, paths: &Paths<R>, observers: &mut Observers<R>, stride: &Stride<R>, normal: &Row<R>);

    /// The next flow, if the paths have come to it.
    fn next(&mut self, paths: &Paths<R>, amounts: &mut Amounts<R>) -> Option<Flow>;

    fn transfer(&mut self, saved: &mut Transfer<R>);

    /// Why the amounts so far are no use.
    fn fault(&self) -> Option<String> {
        None
    }
}
