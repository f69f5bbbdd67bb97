//! A payoff whose further outputs are its derivatives by a model's numbers, from one backward pass over the paths.
//!
//! Each trade's graph gives the derivatives by the log prices, the [`Tape`] carries those back to the coefficients of
//! the steps, and a [`Column`] of the Jacobian takes them to each number. Every path has its own, so a derivative is a
//! quantity like any other, with levels, a standard error and a bias.

pub(super) mod exercise;

use serde::{Deserialize, Serialize};

use crate::engine::gradient::Gradient;
use crate::engine::grid::Grid;
use crate::engine::observers::Observers;
use crate::engine::observers::direction::CommonFactor;
use crate::engine::payoff::{Payoff, Terms, first_fault};
use crate::engine::profile::{Member, Profile};
use crate::engine::programs::Programs;
use crate::engine::smoothing::Smoothing;
use crate::graph::input::Input;
use crate::market::time::SAME_TIME;
use crate::models::adjoint::{Coefficients, Tape};
use crate::models::law::Law;
use crate::models::motion::Stride;
use crate::models::numbers::Number;
use crate::models::paths::Paths;
use crate::models::process::Process;
use crate::models::{Scheme, parameters};
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

/// The most steps times assets on a tape, which then takes 128 MB.
pub const MOST_TAPED: usize = 1 << 17;

/// What a derivative is by: one number of the model, or all those that a Greek moves in one asset or in the rate.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Cause {
    Number(Number),
    Input(parameters::Input),
}

/// The derivative by a cause of each of the [`Coefficients`] that it moves.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub cause: Cause,
    pub entries: Vec<(usize, f64)>,
}

/// The entries of some columns, merged two columns at a time. Neighbours move nearly the same coefficients, and reading those
/// takes longer than the arithmetic.
struct Derivatives<R>(Vec<Vec<(usize, [R; 2])>>);

impl<R: Real> Derivatives<R> {
    fn new(columns: &[Column]) -> Self {
        let merged = |pair: &[Column]| {
            let of_column = |(at, column): (usize, &Column)| {
                column.entries.iter().map(|&(place, weight)| (place, at, weight)).collect::<Vec<_>>()
            };
            let mut entries = Vec::from_iter(pair.iter().enumerate().flat_map(of_column));
            entries.sort_by_key(|entry| entry.0);
            let weights = |alike: &[(usize, usize, f64)]| {
                [0, 1].map(|at| R::of(alike.iter().find(|own| own.1 == at).map_or(0.0, |own| own.2)))
            };
            entries.chunk_by(|a, b| a.0 == b.0).map(|alike| (alike[0].0, weights(alike))).collect()
        };
        Self(columns.chunks(2).map(merged).collect())
    }

    /// Takes the slopes on a tape that has gone back to today to each column's cause.
    fn write(&self, tape: &Tape<R>, derivatives: &mut [Row<R>]) {
        vectorised! {
            for (derivatives, entries) in derivatives.chunks_mut(2).zip(&self.0) {
                let [mut first, mut second] = [Row::<R>::default(); 2];
                for &(coefficient, weights) in entries {
                    let slope = &tape.slopes[coefficient];
                    first = lanes!(i => slope[i].fma(weights[0], first[i]));
                    second = lanes!(i => slope[i].fma(weights[1], second[i]));
                }
                derivatives[derivatives.len() - 1] = second;
                derivatives[0] = first;
            }
        }
    }
}

fn has_correlations(coefficients: &Coefficients, columns: &[Column]) -> bool {
    columns.iter().flat_map(|column| &column.entries).any(|entry| coefficients.is_correlation(entry.0))
}

/// One derivative of one trade, and the step at whose end it is read.
struct Seed {
    step: usize,
    trade: usize,
    place: usize,
    observable: Input,
}

pub struct Adjoint<'a, R: Real> {
    process: &'a Process,
    grid: &'a Grid,
    members: &'a [Member],
    columns: usize,
    derivatives: Derivatives<R>,
    gradients: Vec<Gradient<'a, R>>,
    /// The latest first.
    seeds: Vec<Seed>,
    /// If the trades integrate a direction that moves with the volatilities.
    factor: Option<&'a CommonFactor>,
    tape: Tape<'a, R>,
    steps: usize,
}

impl<'a, R: Real> Adjoint<'a, R> {
    /// The profile is that of a book for an adjoint, on a grid that holds all its dates.
    pub fn new(
        profile: &'a Profile,
        terms: &Terms<'a>,
        scheme: Scheme,
        grid: &'a Grid,
        coefficients: &'a Coefficients,
        columns: &'a [Column],
    ) -> Self {
        let (process, members) = (terms.process, profile.members());
        let gradient = |(Member { profile, share }, programs): (&'a Member, _)| {
            Programs::gradient(programs, &Terms { timeline: &profile.timeline, ..*terms }, share.quantity)
        };
        let gradients: Vec<Gradient<R>> = members.iter().zip(profile.all_programs()).map(gradient).collect();
        let mut seeds = Vec::new();
        for (trade, gradient) in gradients.iter().enumerate() {
            seeds.extend(gradient.observables().iter().enumerate().map(|(place, &(observable, time))| {
                let periods = grid.times.partition_point(|&end| end < time - SAME_TIME);
                Seed { step: periods * grid.parts - 1, trade, place, observable }
            }));
        }
        seeds.sort_by_key(|seed| std::cmp::Reverse(seed.step));
        let has_known_volatilities = process.assets.iter().all(|asset| asset.law().has_adjoint());
        let factor =
            profile.common_factor().filter(|_| terms.smoothing == Smoothing::Direction && has_known_volatilities);
        let tape = Tape::new(
            process,
            coefficients,
            scheme,
            grid.count(),
            [has_correlations(coefficients, columns), factor.is_some()],
        );
        Self {
            process,
            grid,
            members,
            columns: columns.len(),
            derivatives: Derivatives::new(columns),
            gradients,
            seeds,
            factor,
            tape,
            steps: 0,
        }
    }

    fn walk_back(&mut self) {
        let (mut seeds, mut by_direction) = (self.seeds.iter().peekable(), [Row::<R>::default(); 2]);
        for at in (0..self.steps).rev() {
            vectorised! {
                while let Some(seed) = seeds.next_if(|seed| seed.step == at) {
                    let derivative = self.gradients[seed.trade].derivative(seed.place);
                    let slope = match seed.observable {
                        Input::LogPrice(series) => &mut self.tape.assets[series.asset()].level,
                        Input::Reach => &mut by_direction[0],
                        Input::Normal => &mut by_direction[1],
                        // The norm is the same under every model, and nothing else is read where an adjoint applies.
                        _ => continue,
                    };
                    set_lanes!(slope, i => slope[i] + derivative[i]);
                }
            }
            let step = self.grid.step(at);
            self.tape.arrive(at);
            if let Some(factor) = &self.factor {
                let variance =
                    |law: &dyn Law| law.log_variance(step.start + step.length) - law.log_variance(step.start);
                let volatilities = self.process.assets.iter().map(|asset| (variance(asset.law()) / step.length).sqrt());
                factor.step_back(&step, &Vec::from_iter(volatilities), &by_direction, &mut self.tape);
            }
            self.tape.step(at, &step);
        }
    }
}

impl<R: Real> Payoff<R> for Adjoint<'_, R> {
    fn start(&mut self, paths: &Paths<R>) {
        self.steps = 0;
        self.tape.record(0, paths, None);
        self.gradients.iter_mut().for_each(|gradient| gradient.evaluator.start(paths));
    }

    fn advance(&mut self, paths: &Paths<R>, observers: &mut Observers<R>, stride: &Stride<R>, normal: &Row<R>) {
        self.steps += 1;
        self.tape.record(self.steps, paths, Some(stride));
        self.gradients.iter_mut().for_each(|gradient| gradient.evaluator.advance(paths, observers, stride, normal));
    }

    /// Writes the payments, and then a derivative for each column.
    fn settle(&mut self, paths: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]) {
        let (payments, derivatives) = out.split_at_mut(out.len() - self.columns);
        self.tape.start_backwards();
        for (gradient, member) in self.gradients.iter_mut().zip(self.members) {
            let amounts = &mut payments[member.share.payments.clone()];
            gradient.evaluator.settle(paths, observers, amounts);
            for (amount, &time) in amounts.iter_mut().zip(&member.profile.timeline.payments) {
                let [quantity, discount] = [member.share.quantity, self.process.discount(time)].map(R::of);
                let value = vectorised! {
                    set_lanes!(amount, i => amount[i] * quantity);
                    lanes!(i => amount[i] * discount)
                };
                self.tape.discount(time, &value);
            }
        }
        self.walk_back();
        self.derivatives.write(&self.tape, derivatives);
    }

    fn fault(&self) -> Option<String> {
        first_fault(self.gradients.iter().map(|gradient| gradient.evaluator.fault()))
    }
}

#[cfg(test)]
mod tests;
