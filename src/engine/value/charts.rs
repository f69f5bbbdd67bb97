//! Between log prices and a grid's factors. They are the same, but that a surface's factor is its driver, whose steps are Gaussian.

use std::sync::Arc;

use super::factors::Factors;
use crate::models::local::chart::{Leg, Legs};
use crate::models::motion::Step;
use crate::numerics::lanes::{Row, vectorised};
use crate::numerics::real::Real;
use crate::numerics::spline::Points;

#[derive(Default)]
struct Driven<R: Real> {
    legs: Legs,
    leg: Option<Arc<Leg>>,
    points: Points<R>,
}

/// Those of one step.
#[derive(Default)]
pub struct Charts<R: Real>([Option<Box<Driven<R>>>; 2]);

impl<R: Real> Charts<R> {
    pub fn move_to(&mut self, factors: &Factors, step: &Step) {
        for (axis, own) in self.0.iter_mut().enumerate() {
            if let Some(law) = factors.driven(axis) {
                let own = own.get_or_insert_default();
                own.leg = Some(own.legs.of(law, step));
            }
        }
    }

    /// Turns log prices at the step's start into factors. `before` are those that the step before ended at, if they are known.
    pub fn locate(&mut self, rows: &mut [Row<R>; 2], before: [Option<&Row<R>>; 2]) {
        for ((own, row), before) in self.0.iter_mut().zip(rows).zip(before) {
            let Some(Driven { leg: Some(leg), points, .. }) = own.as_deref_mut() else { continue };
            let driver = before.filter(|_| leg.carries_on).unwrap_or_else(|| {
                leg.start.locate(row, points);
                &points.at
            });
            vectorised!(*row = *driver);
        }
    }

    /// Turns factors at the step's end into log prices, before any dividend.
    pub fn price(&mut self, rows: &mut [Row<R>; 2]) {
        for (own, row) in self.0.iter_mut().zip(rows) {
            let Some(Driven { leg: Some(leg), points, .. }) = own.as_deref_mut() else { continue };
            vectorised!(points.at = *row);
            leg.end.read(points);
            vectorised!(*row = leg.end.log_prices(&points.value));
        }
    }
}
