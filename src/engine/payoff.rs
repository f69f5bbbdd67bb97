//! A contract's amounts on a block of paths, and what a level asks of them.

use super::observers::Observers;
use super::smoothing::Smoothing;
use super::timeline::Timeline;
use crate::models::motion::{Space, Stride};
use crate::models::paths::Paths;
use crate::models::process::Process;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::Row;
use crate::numerics::real::Real;

#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub process: &'a Process,
    pub timeline: &'a Timeline,
    pub space: Space,
    /// The control variates to write.
    pub controls: usize,
    pub smoothing: Smoothing,
    /// Whether the level's grid lacks some of the contract's times.
    pub skips_dates: bool,
    pub further: Further,
}

/// What a payoff writes after its payments and its controls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Further {
    Nothing,
    /// For each payment with which it may stop, the flag that it does.
    Stops,
    /// The derivative of its value by each spot, in the money of the first payment.
    Deltas,
    /// The mean and the standard deviation of the logarithm that its harmonics are of.
    Gaussian,
}

impl<'a> Terms<'a> {
    /// Those of the payments alone, as they are.
    pub fn plain(process: &'a Process, timeline: &'a Timeline, space: Space) -> Self {
        Self {
            process,
            timeline,
            space,
            controls: 0,
            smoothing: Smoothing::Nothing,
            skips_dates: false,
            further: Further::Nothing,
        }
    }
}

pub trait Payoff<R: Real> {
    fn start(&mut self, _paths: &Paths<R>) {}

    /// Sees the paths after each step. `normal` is for [`Observers::update`].
    fn advance(&mut self, _paths: &Paths<R>, _observers: &mut Observers<R>, _stride: &Stride<R>, _normal: &Row<R>) {}

    /// Writes the undiscounted amount of each payment, then its controls, then anything [`Further`], for as many rows as
    /// `out` has.
    fn settle(&mut self, paths: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]);

    /// What it keeps between steps, on a level that skips no date and integrates nothing.
    fn transfer(&mut self, _state: &mut Transfer<R>) {}

    /// Why the amounts so far are no use.
    fn fault(&self) -> Option<String> {
        None
    }
}

/// The first [`Payoff::fault`] among a book's trades, after a pointer to its holding.
pub fn first_fault(faults: impl Iterator<Item = Option<String>>) -> Option<String> {
    faults.enumerate().find_map(|(at, fault)| Some(format!("/holdings/{at}{}", fault?)))
}
