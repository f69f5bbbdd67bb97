//! The derivatives of a contract with a right.
//!
//! At the best policy a move of the exercise boundary changes the value only to second order, so a path keeps its time of
//! exercise (Piterbarg 2004). What it is paid on a date depends on that date's prices alone, and a second reading of the
//! date at prices a little higher gives the slope. Amounts that jump take a wide difference of fourth order instead, which is the
//! slope of a ramp and narrows with the levels as one does.

use super::{Column, Derivatives, has_correlations};
use crate::engine::grid::Grid;
use crate::engine::observers::Observers;
use crate::engine::payoff::Payoff;
use crate::engine::smoothing::Smoothing;
use crate::engine::value::chain::{Chain, Reader};
use crate::engine::value::follower::Follower;
use crate::models::Scheme;
use crate::models::adjoint::{Coefficients, Tape};
use crate::models::motion::Stride;
use crate::models::paths::Paths;
use crate::models::process::Process;
use crate::numerics::lanes::{Row, set_lanes, vectorised};
use crate::numerics::real::Real;

/// The rise in a log price, in double precision and in single. It is about the root of the rounding error.
const RISES: [f64; 2] = [1e-7, 1e-3];
/// A wide difference's points as shares of a ramp's half-width, which gives the two the same bias, and their weights.
const WIDE: [[f64; 2]; 4] = [[0.44, 2.0 / 3.0], [-0.44, -2.0 / 3.0], [0.88, -1.0 / 12.0], [-0.88, 1.0 / 12.0]];
/// The place of the first price just before a dividend, after those of the two assets.
const CUM_DIVIDEND: usize = 2;

pub struct Exercised<'a, R: Real> {
    follower: Follower<'a, R>,
    grid: &'a Grid,
    columns: usize,
    derivatives: Derivatives<R>,
    process: &'a Process,
    side: f64,
    /// The half-width of a ramp in standard deviations, if any amount jumps.
    width: Option<f64>,
    /// As it stands before the next date, and a copy for each reading of that date, which uses up some of its registers.
    reader: Reader<R>,
    copy: Reader<R>,
    /// By each log price at the end of each step, where it has one.
    slopes: Vec<[Option<Row<R>>; 3]>,
    tape: Tape<'a, R>,
}

impl<'a, R: Real> Exercised<'a, R> {
    pub fn new(
        follower: Follower<'a, R>,
        (process, chain): (&'a Process, &Chain),
        (scheme, smoothing): (Scheme, Smoothing),
        grid: &'a Grid,
        coefficients: &'a Coefficients,
        columns: &'a [Column],
    ) -> Self {
        let tape =
            Tape::new(process, coefficients, scheme, grid.count(), [has_correlations(coefficients, columns), false]);
        let [reader, copy] = [(); 2].map(|()| chain.reader(process));
        let width = if let Smoothing::Ramps { width, .. } = smoothing { Some(width) } else { None };
        Self {
            follower,
            grid,
            columns: columns.len(),
            derivatives: Derivatives::new(columns),
            process,
            width,
            side: chain.side,
            reader,
            copy,
            slopes: Vec::with_capacity(grid.count()),
            tape,
        }
    }

    /// The rises in an asset's log price at some time, and the weight of each in its slope.
    fn points(&self, asset: usize, time: f64) -> Vec<[f64; 2]> {
        let rise = RISES[usize::from(R::APPROXIMATE)];
        let Some(width) = self.width else { return vec![[rise, 1.0 / rise]] };
        let reach = (width * self.process.assets[asset].log_variance(time).sqrt()).max(rise);
        WIDE.map(|[share, weight]| [share * reach, weight / (WIDE[0][0] * reach)]).into()
    }

    /// The slopes of what the paths are paid on the date that they have come to at this time, if any.
    fn read(&mut self, time: f64) -> [Option<Row<R>>; 3] {
        let mut slopes = [None; 3];
        let Some((date, flows, now, cum_dividend)) = self.follower.arrival() else { return slopes };
        for place in
            (0..self.tape.assets.len()).chain(cum_dividend.filter(|_| self.reader.is_any_time).map(|_| CUM_DIVIDEND))
        {
            let slope = slopes[place].insert(Row::default());
            for [rise, weight] in self.points(place % CUM_DIVIDEND, time) {
                let (mut now, mut cum_dividend, reader) = (*now, cum_dividend.copied(), &mut self.copy);
                let ([rise, weight], risen) =
                    ([rise, self.side * weight].map(R::of), now.get_mut(place).or(cum_dividend.as_mut()));
                let risen = risen.expect("the price is one of these");
                vectorised!(set_lanes!(risen, i => risen[i] + rise));
                reader.copy(&self.reader);
                reader.read(date, &now, cum_dividend.as_ref());
                vectorised! {
                    for (own, risen) in flows.iter().zip(&reader.flows).take(date.items.len()) {
                        set_lanes!(slope, i => (own.is_paid[i] * weight).fma(risen.value[i] - own.value[i], slope[i]));
                    }
                }
            }
        }
        self.reader.copy(&self.copy);
        slopes
    }
}

impl<R: Real> Payoff<R> for Exercised<'_, R> {
    fn start(&mut self, paths: &Paths<R>) {
        self.slopes.clear();
        self.tape.record(0, paths, None);
        self.follower.start(paths);
    }

    fn advance(&mut self, paths: &Paths<R>, observers: &mut Observers<R>, stride: &Stride<R>, normal: &Row<R>) {
        self.follower.advance(paths, observers, stride, normal);
        let slopes = self.read(stride.step.start + stride.step.length);
        self.slopes.push(slopes);
        self.tape.record(self.slopes.len(), paths, Some(stride));
    }

    /// Writes the follower's outputs, and then a derivative for each column.
    fn settle(&mut self, paths: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]) {
        let (own, derivatives) = out.split_at_mut(out.len() - self.columns);
        self.follower.settle(paths, observers, own);
        self.tape.start_backwards();
        for (at, slopes) in self.slopes.iter().enumerate().rev() {
            for (asset, slope) in self.tape.assets.iter_mut().zip(slopes) {
                slope.iter().for_each(|slope| vectorised!(set_lanes!(asset.level, i => asset.level[i] + slope[i])));
            }
            self.tape.cum_dividend = slopes[CUM_DIVIDEND];
            self.tape.arrive(at);
            self.tape.step(at, &self.grid.step(at));
        }
        self.derivatives.write(&self.tape, derivatives);
    }

    fn fault(&self) -> Option<String> {
        self.follower.fault()
    }
}
