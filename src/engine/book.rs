//! The payoff of several trades on the same paths.

use std::ops::Range;

use super::observers::Observers;
use super::payoff::{Payoff, first_fault};
use crate::models::motion::Stride;
use crate::models::paths::Paths;
use crate::numerics::lanes::{Row, set_lanes, vectorised};
use crate::numerics::real::Real;

/// Which of a book's payments and controls are one trade's.
#[derive(Clone, Debug)]
pub struct Share {
    pub payments: Range<usize>,
    pub controls: Range<usize>,
    /// The factors on those. The book's controls are paid with its first payment, and the trade's with its own.
    pub quantity: f64,
    pub control_weight: f64,
}

pub struct BookPayoff<'a, R: Real> {
    pub trades: Vec<(Box<dyn Payoff<R> + 'a>, &'a Share)>,
    pub payments: usize,
    /// Room for one trade's outputs.
    pub outputs: Vec<Row<R>>,
}

impl<R: Real> Payoff<R> for BookPayoff<'_, R> {
    fn start(&mut self, paths: &Paths<R>) {
        self.trades.iter_mut().for_each(|(payoff, _)| payoff.start(paths));
    }

    fn advance(&mut self, paths: &Paths<R>, observers: &mut Observers<R>, stride: &Stride<R>, normal: &Row<R>) {
        self.trades.iter_mut().for_each(|(payoff, _)| payoff.advance(paths, observers, stride, normal));
    }

    fn settle(&mut self, paths: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]) {
        let (payments, controls) = out.split_at_mut(self.payments);
        for (payoff, share) in &mut self.trades {
            let (payments, controls) =
                (&mut payments[share.payments.clone()], controls.get_mut(share.controls.clone()).unwrap_or_default());
            let count = payments.len() + controls.len();
            self.outputs.resize(self.outputs.len().max(count), Row::default());
            payoff.settle(paths, observers, &mut self.outputs[..count]);
            let mut outputs = self.outputs.iter();
            vectorised! {
                for (rows, weight) in [(payments, R::of(share.quantity)), (controls, R::of(share.control_weight))] {
                    for (row, own) in rows.iter_mut().zip(&mut outputs) {
                        set_lanes!(row, i => own[i] * weight);
                    }
                }
            }
        }
    }

    fn fault(&self) -> Option<String> {
        first_fault(self.trades.iter().map(|(payoff, _)| payoff.fault()))
    }
}
