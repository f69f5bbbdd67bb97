//! A price whose volatility is a known function of the time and of the price itself (Dupire 1994).
//!
//! A table gives that function. A surface gives the price as a function of a Brownian motion, which implies it and has an exact
//! step.

mod backward;
pub mod chart;
mod exact;
mod exact_backward;
mod smile;
mod step;
mod table;

use std::sync::Arc;

pub use self::table::LocalVolatility;
use self::table::bracket;
use super::Scheme;
use super::backward::Backward;
use super::law::{Drift, LEAST_VARIANCE, Law};
use super::motion::{Dynamics, Setup, Space};
use super::traits::{Conditioning, Timing, Traits};
use crate::market::surface::{Change, FittedSurface};
use crate::market::term_structure::TermStructure;
use crate::market::time::SAME_TIME;
use crate::numerics::lanes::{Row, vectorised};
use crate::numerics::real::Real;

/// The nominal time of reading a surface, on the way from its driver or back.
const CHART_NANOS: f64 = 5.0;

#[derive(Clone, Debug)]
enum Source {
    Table(Arc<LocalVolatility>),
    Surface(Arc<FittedSurface>),
}

#[derive(Clone, Debug)]
pub struct Local {
    source: Source,
    /// The source's time for today. Only theta moves it.
    today: f64,
    /// A forward variance that is typical of the paths, and the least of the volatilities that were given.
    typical: TermStructure,
    least: f64,
    /// The drift loses this times the volatility: the covariance with an exchange rate.
    pub quanto: f64,
    /// A surface has an exact step only while the price drifts along the forward that it was fitted on.
    pub leaves_forward: bool,
}

impl Local {
    pub fn of_table(table: &LocalVolatility, spot: f64, quanto: f64) -> Self {
        let (neighbours, share) = bracket(&table.spots, spot);
        let at = |time: f64| {
            let row: Vec<f64> = table.row(time).collect();
            let [below, above] = neighbours.map(|at| row[at]);
            // A price can drift away from a spot where it stands still.
            (below + share * (above - below)).max(0.1 * row.iter().copied().fold(0.0, f64::max))
        };
        let last = table.times[table.times.len() - 1].max(0.0);
        let (mut start, mut total) = (0.0, 0.0);
        let ends = table.times.iter().copied().filter(|&time| time > SAME_TIME).chain([last + 1.0]);
        let typical = TermStructure::through(ends.map(|end| {
            (start, total) = (end, total + at(end.midpoint(start)).powi(2) * (end - start));
            (end, total)
        }));
        let least = table.volatilities.iter().flatten().copied().fold(f64::INFINITY, f64::min);
        Self { source: Source::Table(table.clone().into()), today: 0.0, typical, least, quanto, leaves_forward: false }
    }

    /// `least` is the least of its quotes.
    pub fn of_surface(surface: FittedSurface, least: f64, quanto: f64) -> Self {
        let (mut start, mut total) = (0.0, 0.0_f64);
        let typical = TermStructure::through(surface.levels().map(|(end, volatility)| {
            (start, total) = (end, (volatility * volatility * end).max(total + 0.25 * least * least * (end - start)));
            (end, total)
        }));
        Self { source: Source::Surface(surface.into()), today: 0.0, typical, least, quanto, leaves_forward: false }
    }

    pub fn surface(&self) -> Option<&Arc<FittedSurface>> {
        if let Source::Surface(surface) = &self.source { Some(surface) } else { None }
    }

    /// See [`FittedSurface::carries_on`].
    pub fn carries_on(&self, time: f64) -> bool {
        self.surface().is_some_and(|surface| surface.carries_on(self.today + time))
    }

    /// Whether its exact step can cross a dividend at this time.
    pub fn crosses_dividend(&self, time: f64) -> bool {
        self.surface().is_some_and(|surface| surface.is_unbroken(0.0, self.today + time))
    }

    /// Fits a surface as smoothly as that of a law which this one is a change of.
    pub fn fit_beside(&mut self, base: &Self, change: Change) {
        if let (Source::Surface(own), Some(base)) = (&mut self.source, base.surface())
            && !Arc::ptr_eq(own, base)
        {
            *own = own.beside(base, change).into();
        }
    }

    /// Replaces each log price with the volatility there at `time`.
    pub fn read(&self, time: f64, rows: &mut [Row<f64>]) {
        let mut smile = smile::Smile::default();
        smile.move_to(self, time);
        vectorised! {
            for row in rows {
                smile.read(&Space::Log.prices(row), row);
            }
        }
    }

    /// A surface has one only for its exact step.
    pub(super) fn backward<'a, R: Real>(&'a self, drift: Drift<'a>, scheme: Scheme) -> Box<dyn Backward<R> + 'a> {
        match &self.source {
            Source::Table(table) => Box::new(backward::LocalBackward::new(self, table, drift, scheme)),
            Source::Surface(surface) => Box::new(exact_backward::ExactBackward::new(self, surface, drift)),
        }
    }

    pub(super) fn dynamics<'a, R: Real>(&'a self, drift: Drift<'a>, setup: &Setup) -> Box<dyn Dynamics<R> + 'a> {
        match self.surface().filter(|_| setup.scheme == Scheme::Exact) {
            Some(surface) => Box::new(exact::ExactStepper::new(self, surface, drift, setup)),
            None => Box::new(step::LocalStepper::new(self, drift, setup)),
        }
    }
}

impl Law for Local {
    fn schemes(&self) -> Vec<Scheme> {
        self.surface()
            .filter(|_| !self.leaves_forward)
            .map(|_| Scheme::Exact)
            .into_iter()
            .chain([Scheme::Milstein, Scheme::Euler])
            .collect()
    }

    fn traits(&self, scheme: Scheme) -> Traits {
        let (is_euler, is_table) = (scheme == Scheme::Euler, self.surface().is_none());
        let reading =
            if let Source::Table(table) = &self.source { smile::nanos(table.spots.len()) } else { CHART_NANOS };
        let stepping = Traits {
            space: Space::Log,
            // The second order of a smooth volatility is not reached at the kinks of this one.
            weak_order: if is_euler { 1.0 } else { 1.5 },
            has_expansion: is_euler,
            // A fit is the end of an iteration, so its last digits are no function that a tiny step can differentiate.
            differentiable: is_table,
            differentiable_in_spot: is_table,
            timing: Timing::brownian(1, 1.0 + reading * if is_euler { 1.0 } else { 3.0 }),
            ..Traits::stepping(scheme)
        };
        if scheme != Scheme::Exact {
            return stepping;
        }
        let (conditioning, timing) = (Conditioning::Nothing, Timing::brownian(1, CHART_NANOS));
        Traits { exact_on_grid: true, weak_order: 1.0, conditioning, timing, ..stepping }
    }

    fn volatility(&self) -> f64 {
        self.least
    }

    fn log_variance(&self, time: f64) -> f64 {
        self.typical.integral(time)
    }

    /// A step with a log variance over 1 leaps the whole smile, and so can the next levels' steps, which then agree.
    fn longest_step(&self, _: Scheme) -> f64 {
        -1.0 / self.typical.map(|variance| -variance.max(LEAST_VARIANCE)).least()
    }

    /// A step of h years moves the volatility by √h dσ/d ln S of itself. Until that is small, a table's cliff gives
    /// differences that hardly fall, or none at all if no step lands on it. A fitted surface has no cliffs.
    fn resolving_steps(&self, horizon: f64) -> f64 {
        let Source::Table(table) = &self.source else { return 0.0 };
        let (start, end) = (self.today, self.today + horizon);
        let times = Vec::from_iter(
            [start]
                .into_iter()
                .chain(table.times.iter().copied().filter(|time| (start..end).contains(time)))
                .chain([end]),
        );
        let squares = Vec::from_iter(times.iter().map(|&time| table.steepest_slope(time).powi(2)));
        times
            .windows(2)
            .zip(squares.windows(2))
            .map(|(time, square)| (time[1] - time[0]) * square[0].midpoint(square[1]))
            .sum()
    }

    /// The quanto's covariance, and then the table's cells by rows or the surface's own.
    fn coefficients(&self, horizon: f64) -> Vec<f64> {
        let own = match &self.source {
            Source::Table(table) => table.volatilities.concat(),
            Source::Surface(surface) => surface.coefficients(horizon),
        };
        [vec![self.quanto], own].concat()
    }

    fn has_adjoint(&self) -> bool {
        true
    }

    fn keeps_forward(&self) -> bool {
        self.quanto == 0.0
    }

    fn knots(&self) -> Vec<f64> {
        match self.surface() {
            Some(surface) => surface.ends().iter().map(|end| end - self.today).filter(|&end| end > SAME_TIME).collect(),
            None => self.typical.knots().collect(),
        }
    }

    fn age(&mut self, years: f64) {
        (self.today, self.typical) = (self.today + years, self.typical.aged(years));
    }
}
