//! Between log prices and a grid's factors. They are the same, but that a surface's factor is its driver, whose steps are Gaussian.

use super::factors::Factors;
use crate::models::local::chart::Chart;
use crate::models::motion::Step;
use crate::numerics::lanes::{Row, vectorised};
use crate::numerics::real::Real;
use crate::numerics::spline::Points;

/// At one end of one step.
#[derive(Default)]
pub struct Charts<R: Real>([Option<Box<(Chart<R>, Points<R>)>>; 2]);

impl<R: Real> Charts<R> {
    /// Goes to a step's start at a `share` of 0, and to its end, before any dividend then, at 1.
    pub fn move_to(&mut self, factors: &Factors, step: &Step, share: f64) {
        for (axis, own) in self.0.iter_mut().enumerate() {
            if let Some(law) = factors.driven(axis) {
                let [time, middle] = [share, 0.5].map(|share| step.start + share * step.length);
                own.get_or_insert_default().0.move_to(law, time, middle);
            }
        }
    }

    /// Turns log prices into factors.
    pub fn locate(&mut self, rows: &mut [Row<R>; 2]) {
        for (own, row) in self.0.iter_mut().zip(rows) {
            let Some((chart, points)) = own.as_deref_mut() else { continue };
            vectorised! {
                chart.locate(row, points);
                *row = points.at;
            }
        }
    }

    /// Turns factors into log prices.
    pub fn price(&mut self, rows: &mut [Row<R>; 2]) {
        for (own, row) in self.0.iter_mut().zip(rows) {
            let Some((chart, points)) = own.as_deref_mut() else { continue };
            vectorised! {
                points.at = *row;
                chart.map.read(points);
                *row = chart.log_prices(&points.value);
            }
        }
    }
}
