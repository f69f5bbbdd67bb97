//! A further martingale, for what a table misses of a payment that jumps.
//!
//! A table crosses a jump in one cell, so a path that ends in that cell keeps up to half of it, and that parts the bounds in
//! proportion to the cell's width. Two factors cannot afford narrow cells. But their Gaussian move has the same law however it is
//! turned, so the table's miss at the path's own move, less its mean over some turns of that move, has mean zero too.

use std::f64::consts::TAU;

use super::ValueFunction;
use super::chain::Reader;
use super::charts::Charts;
use super::factors::Factors;
use super::frame::Stencil;
use super::martingale::Increment;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

/// A path that ends in such a cell keeps this fraction of the miss, which is then less than most offers are from being taken.
pub const TURNS: u32 = 12;

pub struct Turns<R: Real> {
    reader: Reader<R>,
    /// Those of the step and of the next.
    charts: [Charts<R>; 2],
    displaced: Stencil<R, 5>,
}

impl<R: Real> Turns<R> {
    /// The factors are two, and Gaussian.
    pub fn new(reader: Reader<R>) -> Self {
        Self { reader, charts: Default::default(), displaced: Stencil::default() }
    }

    /// Adds its change over the step at this place. `before` has yet to read the date that ends it.
    pub fn add(
        &mut self,
        (function, at): (&ValueFunction, usize),
        factors: &Factors,
        (increment, layer): (&Increment<R>, &Row<R>),
        before: &Reader<R>,
        change: &mut Row<R>,
    ) {
        let (plan, Self { reader, charts: [ending, starting], displaced }) = (&function.plan, self);
        let (mesh, date) = (&plan.meshes[at], &plan.dates[at + 1]);
        let deviations = [0, 1].map(|axis| mesh.deviations[axis] / mesh.frame.axes[axis].spacing);
        if date.keeps_state() || deviations.iter().any(|&deviation| deviation < 1e-6) {
            return;
        }
        ending.move_to(factors, &mesh.step);
        plan.meshes.get(at + 1).into_iter().for_each(|next| starting.move_to(factors, &next.step));
        let [x, y] = vectorised!(increment.moves(mesh, factors));
        for turn in 0..TURNS {
            let ((sine, cosine), ratio) =
                (libm::sincos(TAU * f64::from(turn) / f64::from(TURNS)), deviations[0] / deviations[1]);
            let [cosine, of_y, of_x, weight] =
                [cosine, -sine * ratio, sine / ratio, f64::from(turn == 0) - 1.0 / f64::from(TURNS)].map(R::of);
            vectorised! {
                let moves: [Row<R>; 2] = [lanes!(i => x[i].fma(cosine, y[i] * of_y)), lanes!(i => y[i].fma(cosine, x[i] * of_x))];
                mesh.frame.displace(&increment.stencil, &moves, displaced);
                let tabled = mesh.frame.read(&function.tables[at].given_noise, layer, displaced);
                let [along, across] = &increment.places;
                let places = [lanes!(i => along[i] + moves[0][i]), lanes!(i => across[i] + moves[1][i])];
                let ended = mesh.frame.moved(mesh.drifts).factors_at(&places);
                let (now, cum_dividend) = plan.priced(at + 1, ended, ending);
                reader.copy(before);
                reader.read(date, &now, cum_dividend.as_ref());
                let [next, _] = reader.nearest(date, &plan.states[at + 1]);
                let mut value = function.continuation(at + 1, &function.stencil(at + 1, now, &ended, starting), &next);
                reader.decide(date, &mut value);
                // A script need not be finite at prices that no path reaches.
                let miss: Row<R> = lanes!(i => if value[i].magnitude() < R::of(1e30) { value[i] - tabled[i] } else { R::ZERO });
                set_lanes!(change, i => miss[i].fma(weight, change[i]));
            }
        }
    }
}
