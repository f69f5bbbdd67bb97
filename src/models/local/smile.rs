//! The local volatility at one time, read for a block of prices.

use std::sync::Arc;

use super::chart::{Leg, Legs};
use super::table::{LocalVolatility, bracket};
use super::{Local, Source};
use crate::models::motion::Step;
use crate::numerics::lanes::Row;
use crate::numerics::real::Real;

/// With more knots than this, a binary search for each lane is quicker than a vector pass over them all.
const MOST_HINGES: usize = 96;
/// Hinges are added this many at a time, so that the sum stays in a register.
const GROUP: usize = 4;

/// The nominal time of one reading.
pub fn nanos(knots: usize) -> f64 {
    0.06 * knots.min(MOST_HINGES) as f64
}

#[derive(Default)]
pub struct Smile<R> {
    /// A surface's. Without one, it is a table's.
    leg: Option<Arc<Leg>>,
    legs: Legs,
    hinges: Hinges<R>,
}

impl<R: Real> Smile<R> {
    pub fn move_to(&mut self, law: &Local, time: f64) {
        match &law.source {
            Source::Table(table) => self.hinges.move_to(table, law.today + time),
            Source::Surface(_) => self.leg = Some(self.legs.of(law, &Step { start: time, ..Step::default() })),
        }
    }

    #[inline(always)]
    pub fn read(&self, prices: &Row<R>, out: &mut Row<R>) {
        match &self.leg {
            Some(leg) => leg.start.volatilities(prices, out),
            None => self.hinges.read(prices, out),
        }
    }
}

/// Piecewise linear in the price, and flat beyond its knots.
#[derive(Default)]
struct Hinges<R> {
    knots: Vec<f64>,
    volatilities: Vec<f64>,
    /// The same as `constant` + Σ rise × max(S, knot), with a (knot, rise in slope) for each knot but the last. That
    /// takes no look-up, so it is all vector instructions.
    constant: R,
    hinges: Vec<[[R; 2]; GROUP]>,
}

impl<R: Real> Hinges<R> {
    fn move_to(&mut self, table: &LocalVolatility, time: f64) {
        self.knots.clone_from(&table.spots);
        self.volatilities.clear();
        self.volatilities.extend(table.row(time));
        if self.knots.len() <= MOST_HINGES {
            self.hinges.resize((self.knots.len() - 1).div_ceil(GROUP), [[R::ZERO; 2]; GROUP]);
            let (mut constant, mut slope) = (self.volatilities[0], 0.0);
            let pieces = self.knots.windows(2).zip(self.volatilities.windows(2));
            for (hinge, (knots, values)) in self.hinges.as_flattened_mut().iter_mut().zip(pieces) {
                let rise = (values[1] - values[0]) / (knots[1] - knots[0]).max(1e-300) - slope;
                (*hinge, constant, slope) = ([knots[0], rise].map(R::of), constant - rise * knots[0], slope + rise);
            }
            self.constant = R::of(constant);
        }
    }

    #[inline(always)]
    fn read(&self, prices: &Row<R>, out: &mut Row<R>) {
        if self.knots.len() > MOST_HINGES {
            self.search(prices, out);
        } else {
            out.as_mut().fill(self.constant);
        }
        let last = R::of(self.knots[self.knots.len() - 1]);
        for &[a, b, c, d] in &self.hinges {
            for i in 0..out.width() {
                let price = prices[i].at_most(last);
                let half = price.at_least(a[0]).fma(a[1], price.at_least(b[0]).fma(b[1], out[i]));
                out[i] = price.at_least(c[0]).fma(c[1], price.at_least(d[0]).fma(d[1], half));
            }
        }
    }

    fn search(&self, prices: &Row<R>, out: &mut Row<R>) {
        for i in 0..out.width() {
            let (neighbours, share) = bracket(&self.knots, prices[i].wide());
            let [below, above] = neighbours.map(|at| self.volatilities[at]);
            out[i] = R::of(below + share * (above - below));
        }
    }
}
