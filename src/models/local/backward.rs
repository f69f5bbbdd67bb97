//! The steps of [`step`](super::step) under a table, backwards.

use super::Local;
use super::step::{CUBIC, CUBIC_REACH, LARGEST_CURVATURE, StepDrift, grown};
use super::table::{LocalVolatility, bracket};
use crate::models::Scheme;
use crate::models::backward::{Backward, StepSlopes};
use crate::models::law::Drift;
use crate::models::motion::Step;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

/// A table with at most this many spots is read by a vector pass over them all, and not by a look-up in each lane.
const FEW_KNOTS: usize = 12;

/// The smile between two knots, or beyond the last on either side.
#[derive(Clone, Copy)]
struct Segment<R> {
    knots: [u32; 2],
    start: R,
    /// 0 beyond the knots.
    per_width: R,
    volatility: R,
    rise: R,
}

impl<R: Real> Segment<R> {
    /// How much of it lies below a price.
    #[inline(always)]
    fn share_below(&self, price: R) -> R {
        ((price - self.start) * self.per_width).positive_part().at_most(R::ONE)
    }
}

/// The smile at a block of prices.
#[derive(Default)]
struct Reading<R: Real> {
    price: Row<R>,
    /// The number of knots at or below the price, and the weight of the next one.
    segment: Row<R>,
    share: Row<R>,
    volatility: Row<R>,
    /// The volatility's derivative by the log price.
    skew: Row<R>,
    /// The payoff's slope by the volatility.
    slope: Row<R>,
}

pub struct LocalBackward<'a, R: Real> {
    law: &'a Local,
    table: &'a LocalVolatility,
    drift: Drift<'a>,
    is_euler: bool,
    /// The smile of the step.
    volatilities: Vec<f64>,
    segments: Vec<Segment<R>>,
    /// At x, and a standard deviation above and below.
    readings: [Reading<R>; 3],
    /// The step's slope by the quanto's covariance, over −h.
    by_quanto: Row<R>,
}

impl<'a, R: Real> LocalBackward<'a, R> {
    pub fn new(law: &'a Local, table: &'a LocalVolatility, drift: Drift<'a>, scheme: Scheme) -> Self {
        Self {
            law,
            table,
            drift,
            is_euler: scheme == Scheme::Euler,
            volatilities: vec![],
            segments: vec![],
            readings: Default::default(),
            by_quanto: Row::default(),
        }
    }

    fn move_to(&mut self, time: f64) {
        self.volatilities.clear();
        self.volatilities.extend(self.table.row(time));
        let (knots, volatilities) = (&self.table.spots, &self.volatilities);
        self.segments.clear();
        self.segments.extend((0..=knots.len()).map(|above| {
            let [a, b] = [above.saturating_sub(1), above.min(knots.len() - 1)];
            Segment {
                knots: [a as u32, b as u32],
                start: R::of(knots[a]),
                per_width: R::of(if knots[b] > knots[a] { 1.0 / (knots[b] - knots[a]) } else { 0.0 }),
                volatility: R::of(volatilities[a]),
                rise: R::of(volatilities[b] - volatilities[a]),
            }
        }));
    }

    fn has_few_knots(&self) -> bool {
        self.table.spots.len() <= FEW_KNOTS
    }

    /// Fills in a reading from its price.
    fn read(&mut self, at: usize) {
        let has_few_knots = self.has_few_knots();
        let Reading { price, segment, share, volatility, skew, .. } = &mut self.readings[at];
        vectorised! {
            if has_few_knots {
                (*volatility, *skew) = (Row::splat(self.segments[0].volatility), Row::default());
                for own in &self.segments[1..self.table.spots.len()] {
                    let (own, gradient) = (*own, own.rise * own.per_width);
                    for i in 0..price.width() {
                        volatility[i] = own.share_below(price[i]).fma(own.rise, volatility[i]);
                        skew[i] = if price[i] >= own.start { gradient } else { skew[i] };
                    }
                }
                let last = self.segments[self.table.spots.len()].start;
                set_lanes!(skew, i => if price[i] >= last { R::ZERO } else { skew[i] });
            } else {
                let mut count = Row::<R>::default();
                for Segment { start, .. } in &self.segments[1..] {
                    set_lanes!(count, i => count[i] + if price[i] >= *start { R::ONE } else { R::ZERO });
                }
                *segment = count;
                for i in 0..price.width() {
                    let own = &self.segments[count[i].whole()];
                    share[i] = (price[i] - own.start) * own.per_width;
                    (volatility[i], skew[i]) = (share[i].fma(own.rise, own.volatility), own.rise * own.per_width);
                }
            }
            set_lanes!(skew, i => skew[i] * price[i]);
        }
    }

    /// Each lane's two knots take their shares of two slopes, in the rows of `own` from two places on.
    #[inline(always)]
    fn scatter(&self, reading: &Reading<R>, slopes: [(usize, &Row<R>); 2], own: &mut [Row<R>]) {
        for i in 0..reading.share.width() {
            let [below, above] = self.segments[reading.segment[i].whole()].knots;
            for (first, slope) in slopes {
                let upper = slope[i] * reading.share[i];
                own[first + below as usize][i] += slope[i] - upper;
                own[first + above as usize][i] += upper;
            }
        }
    }

    fn readings(&self) -> &[Reading<R>] {
        &self.readings[..if self.is_euler { 1 } else { 3 }]
    }

    fn add_to_table(&self, time: f64, cells: &mut [Row<R>]) {
        let (rows, share) = bracket(&self.table.times, time);
        let ([before, after], share) = (rows.map(|row| row * self.table.spots.len()), R::of(share));
        if self.has_few_knots() {
            return self.add_to_every_knot([(before, R::ONE - share), (after, share)], cells);
        }
        vectorised! {
            for reading in self.readings() {
                let later: Row<R> = lanes!(i => reading.slope[i] * share);
                self.scatter(reading, [(before, &lanes!(i => reading.slope[i] - later[i])), (after, &later)], cells);
            }
        }
    }

    /// A knot's weight in a reading is the share of the segment before it that lies below the price, less that of the
    /// segment after it. `rows` are the first cells of two times, with their weights.
    fn add_to_every_knot(&self, rows: [(usize, R); 2], cells: &mut [Row<R>]) {
        vectorised! {
            let mut before = Row::<R>::default();
            for Reading { slope, .. } in self.readings() {
                set_lanes!(before, i => before[i] + slope[i]);
            }
            for (knot, &segment) in self.segments[1..].iter().enumerate() {
                let mut after = Row::<R>::default();
                for Reading { price, slope, .. } in self.readings() {
                    set_lanes!(after, i => segment.share_below(price[i]).fma(slope[i], after[i]));
                }
                for (first, weight) in rows {
                    let cell = &mut cells[first + knot];
                    set_lanes!(cell, i => (before[i] - after[i]).fma(weight, cell[i]));
                }
                before = after;
            }
        }
    }

    /// `drift` gives ah, whose derivative by a volatility σ is −(σ + quanto) h.
    fn milstein(&mut self, drift: &StepDrift<R>, length: f64, dw: &Row<R>, slopes: &mut StepSlopes<R>) {
        let [h, root, per_root, per_h, quarter] =
            [length, length.sqrt(), 1.0 / length.sqrt(), 1.0 / length, 0.25].map(R::of);
        let (weight, largest, quanto) = (quarter * root, R::of(LARGEST_CURVATURE), R::of(self.law.quanto));
        let [cubic, reach, three] = [CUBIC * length.sqrt(), CUBIC_REACH, 3.0].map(R::of);
        let [here, up, down] = &mut self.readings;
        // Each side's move in the logarithm, and the derivative of the logarithm of its price by that.
        let [rising, falling] = vectorised! {
            let mut derivatives = [Row::<R>::default(); 2];
            for (side, sign, derivative) in [(&mut *up, root, 0), (&mut *down, -root, 1)] {
                let moves: Row<R> = lanes!(i => here.volatility[i].fma(sign, drift.at(here.volatility[i])));
                side.price = lanes!(i => here.price[i] * grown(moves[i]));
                derivatives[derivative] = lanes!(i => (R::ONE + moves[i]) / grown(moves[i]));
            }
            derivatives
        };
        self.read(1);
        self.read(2);
        let ([here, up, down], StepSlopes { level, noise, growth, .. }) = (&mut self.readings, slopes);
        vectorised! {
            for i in 0..dw.width() {
                let (centre, above, below, by_end) = (here.volatility[i], up.volatility[i], down.volatility[i], level[i]);
                let curvature = weight * (above - below);
                let volatility = quarter * (drift.at(above) - drift.at(below)).fma(per_root, above + below + centre + centre);
                let z = (dw[i] * per_root).at_least(-reach).at_most(reach);
                let of_cubic = cubic * three * per_root * (above + below - centre - centre) * z.fma(z, -R::ONE) * (reach - z.magnitude()).indicator();
                noise[i] = by_end.fma((curvature.at_most(largest) * per_h).fma(dw[i] + dw[i], volatility + of_cubic), noise[i]);
                let (by_reading, by_second) = (quarter * by_end * dw[i], cubic * by_end * z * z.fma(z, -three));
                let by_gap = weight * by_end * (dw[i] * per_h).fma(dw[i], -R::ONE) * (largest - curvature).indicator();
                let (by_drift_above, by_drift_below) = (by_reading.fma(per_root, quarter * by_end), by_reading.fma(-per_root, quarter * by_end));
                up.slope[i] = (by_drift_above * h).fma(-above - quanto, by_reading + by_second + by_gap);
                down.slope[i] = (by_drift_below * h).fma(-below - quanto, by_reading + by_second - by_gap);
                let (by_up, by_down) = (up.slope[i] * up.skew[i], down.slope[i] * down.skew[i]);
                let (by_rise, by_fall) = (by_up * rising[i], by_down * falling[i]);
                let by_drift = R::HALF.fma(by_end, by_rise + by_fall);
                here.slope[i] = (by_drift * h).fma(-centre - quanto, (by_rise - by_fall).fma(root, (by_reading - by_second) * (R::ONE + R::ONE)));
                level[i] = here.slope[i].fma(here.skew[i], by_end + by_up + by_down);
                growth[i] = by_drift + by_drift_above + by_drift_below;
                self.by_quanto[i] = by_drift.fma(centre, by_drift_above.fma(above, by_drift_below * below));
            }
        }
    }

    fn euler(&mut self, length: f64, dw: &Row<R>, StepSlopes { level, noise, growth, .. }: &mut StepSlopes<R>) {
        let (Reading { volatility, skew, slope, .. }, [h, quanto]) =
            (&mut self.readings[0], [length, self.law.quanto].map(R::of));
        vectorised! {
            *growth = *level;
            self.by_quanto = lanes!(i => level[i] * volatility[i]);
            set_lanes!(noise, i => noise[i] + self.by_quanto[i]);
            *slope = lanes!(i => level[i] * h.fma(-volatility[i] - quanto, dw[i]));
            set_lanes!(level, i => slope[i].fma(skew[i], level[i]));
        }
    }
}

impl<R: Real> Backward<R> for LocalBackward<'_, R> {
    fn step(&mut self, step: &Step, start: &Row<R>, dw: &Row<R>, slopes: &mut StepSlopes<R>, own: &mut [Row<R>]) {
        let (time, (by_quanto, own)) =
            (step.start + 0.5 * step.length, own.split_first_mut().expect("the quanto is first"));
        self.move_to(time);
        vectorised!(self.readings[0].price = lanes!(i => start[i].exponential()));
        self.read(0);
        if self.is_euler {
            self.euler(step.length, dw, slopes);
        } else {
            self.milstein(&StepDrift::over(self.law, self.drift, step), step.length, dw, slopes);
        }
        let h = R::of(step.length);
        vectorised!(set_lanes!(by_quanto, i => self.by_quanto[i].fma(-h, by_quanto[i])));
        self.add_to_table(time, own);
    }
}
