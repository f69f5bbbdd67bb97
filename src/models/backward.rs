//! What a diffusion provides for the adjoint: its step, backwards.

use super::motion::Step;
use crate::market::term_structure::TermStructure;
use crate::numerics::lanes::{Row, set_lanes};
use crate::numerics::real::Real;

/// The slopes that one asset's step takes and gives.
#[derive(Clone, Default)]
pub struct StepSlopes<R: Real> {
    /// By the log price at the step's end, which the backward step turns into that at its start.
    pub level: Row<R>,
    /// By the step's volatility and its Brownian increment, so far as anything but the step reads them.
    pub volatility: Row<R>,
    pub noise: Row<R>,
    /// By the integral of the growth over the step. The backward step writes it.
    pub growth: Row<R>,
}

/// A diffusion's step, backwards.
pub trait Backward<R: Real> {
    /// Before the last step of each block.
    fn start(&mut self) {}

    /// `start` is the log price before the step. `own` are the slopes by the diffusion's coefficients, to add to.
    fn step(&mut self, step: &Step, start: &Row<R>, dw: &Row<R>, slopes: &mut StepSlopes<R>, own: &mut [Row<R>]);
}

/// Adds the slope by a rate's integral over some time to those by its pieces.
#[inline(always)]
pub fn add_by_piece<R: Real>(rate: &TermStructure, [start, length]: [f64; 2], slope: &Row<R>, pieces: &mut [Row<R>]) {
    for (at, years) in rate.overlaps(start, length) {
        let (piece, years) = (&mut pieces[at], R::of(years));
        set_lanes!(piece, i => slope[i].fma(years, piece[i]));
    }
}
