//! A contract's program on a block of paths: which date is due, and what each input is then.

use std::sync::Arc;

use super::observers::Observers;
use super::passes::harmonics::Harmonics;
use super::payoff::{Payoff, Terms};
use super::smoothing::{Gaussian, Smoothing};
use super::timeline::Timeline;
use crate::graph::LOG_OF_ZERO;
use crate::graph::input::{Input, Series, Statistic};
use crate::graph::machine::Machine;
use crate::graph::program::Program;
use crate::market::time::SAME_TIME;
use crate::models::motion::{Space, Stride};
use crate::models::paths::Paths;
use crate::models::process::Process;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

pub struct Evaluator<'a, R: Real> {
    pub machine: Machine<R>,
    inputs: Inputs<'a, R>,
    /// The times at which a date runs on the way. One that observers need the whole path's normal for waits to be settled.
    times: &'a [f64],
    pub next_date: usize,
    /// If the controls end in harmonics, the row at which those start. The program's last outputs are their Gaussian.
    pub harmonics: Option<(usize, Harmonics)>,
}

struct Inputs<'a, R: Real> {
    timeline: &'a Timeline,
    smoothing: Smoothing,
    /// On a level that skips dates, each asset's two log prices and then the reach, as they were before this step.
    earlier: Option<Vec<Row<R>>>,
    least_price: Option<f64>,
}

impl<R: Real> Inputs<'_, R> {
    fn remember(&mut self, paths: &Paths<R>, reach: Option<&Row<R>>) {
        let Some([levels @ .., earlier_reach]) = self.earlier.as_deref_mut() else { return };
        vectorised! {
            for (asset, rows) in levels.chunks_mut(2).enumerate() {
                rows[0] = paths.log_price(Series::Price(asset));
                if paths.has_dividends(asset) {
                    rows[1] = paths.log_price(Series::WithoutDividends(asset));
                }
            }
            *earlier_reach = reach.copied().unwrap_or_default();
        }
    }

    /// A date that the level skips lies `back` of the way to the step's start, and reads the straight line between the
    /// step's ends.
    fn read(&self, input: Input, [time, back]: [f64; 2], paths: &Paths<R>, observers: &Observers<R>, out: &mut Row<R>) {
        let earlier = self.earlier.as_deref().filter(|_| back > 0.0);
        let direction = || observers.direction.as_ref().expect("a program that integrates has a direction");
        vectorised! {
            match input {
                Input::Price(series) if earlier.is_none() => match (paths.space, &paths.state(series).level) {
                    (Space::Log, level) => *out = lanes!(i => level[i].exponential()),
                    (Space::Price, level) => *out = lanes!(i => level[i].at_least(R::TINY)),
                },
                Input::LogPrice(series) | Input::Price(series) => {
                    *out = paths.log_price(series);
                    if let Some(rows) = earlier {
                        let is_second = matches!(series, Series::WithoutDividends(asset) if paths.has_dividends(asset));
                        move_back(out, &rows[2 * series.asset() + usize::from(is_second)], back);
                    }
                    if input == Input::Price(series) {
                        *out = Space::Log.prices(out);
                    }
                }
                Input::Observed(at) => {
                    let (row, scale) = (&observers.rows(at)[0], R::of(1.0 / self.timeline.observations[at].share_seen(time)));
                    *out = lanes!(i => (row[i] * scale).at_least(R::TINY));
                }
                Input::LogObserved(at) | Input::Survival(at) => *out = observers.rows(at)[0],
                Input::AtTouch(at) => *out = observers.rows(at)[1],
                Input::SafeShift { of, is_upper } => *out = observers.rows(of)[usize::from(is_upper)],
                Input::Mean(series) => *out = paths.state(series).level,
                Input::Deviation(series) => {
                    let (state, first) = (paths.state(series), self.timeline.observations.first());
                    *out = match first.map(|observation| observation.statistic) {
                        Some(Statistic::LogAverage) => observers.rows(0)[1],
                        _ if self.smoothing == Smoothing::Undrawn(Gaussian::BeforeFirstDate) => lanes!(i => state.undrawn[i].root()),
                        _ => state.deviation,
                    };
                    set_lanes!(out, i => out[i].at_least(R::TINY));
                }
                Input::Reach => {
                    *out = direction().reach();
                    if let Some([.., before]) = earlier {
                        move_back(out, before, back);
                    }
                }
                Input::Normal => *out = direction().normal(),
                Input::Norm => *out = Row::splat(R::of(direction().norm())),
                Input::Uniform(_) => unreachable!("a touch is integrated before a program is made"),
            }
            zero_if_reached(input, self.least_price, out);
        }
    }
}

/// If prices reach zero, the price under which one has. The paths hold it as `R::TINY` times what it would have been.
pub fn least_price<R: Real>(program: &Program, process: &Process) -> Option<f64> {
    program.prices_reach_zero.then(|| R::TINY.wide().sqrt() * process.least_spot().min(1.0))
}

#[inline(always)]
pub fn zero_if_reached<R: Real>(input: Input, least_price: Option<f64>, row: &mut Row<R>) {
    let zero = match (input, least_price) {
        (Input::LogPrice(Series::Price(_)), Some(least)) => Some([libm::log(least), LOG_OF_ZERO]),
        (Input::Price(Series::Price(_)) | Input::Observed(_), Some(least)) => Some([least, 0.0]),
        _ => None,
    };
    if let Some([least, zero]) = zero.map(|pair| pair.map(R::of)) {
        *row = lanes!(i => if row[i] > least { row[i] } else { zero });
    }
}

/// Why a machine's amounts so far are no use.
pub fn fault<R: Real>(machine: &Machine<R>) -> Option<String> {
    let reason = "this payment is not a finite number on some paths";
    machine.fault.map(|[event, line]| format!("/product/events/{event}/do/{line}: {reason}"))
}

#[inline(always)]
fn move_back<R: Real>(row: &mut Row<R>, before: &Row<R>, share: f64) {
    let share = R::of(share);
    *row = lanes!(i => (before[i] - row[i]).fma(share, row[i]));
}

impl<'a, R: Real> Evaluator<'a, R> {
    pub fn new(program: Arc<Program>, terms: &Terms<'a>) -> Self {
        let timeline = terms.timeline;
        let times = if timeline.is_terminal() { std::slice::from_ref(&timeline.horizon) } else { &timeline.events };
        let skips_events = terms.skips_dates && !timeline.events.is_empty();
        let inputs = Inputs {
            timeline,
            smoothing: terms.smoothing,
            earlier: skips_events.then(|| vec![Row::default(); 2 * terms.process.assets.len() + 1]),
            least_price: least_price::<R>(&program, terms.process),
        };
        Self { machine: Machine::new(program), inputs, times, next_date: 0, harmonics: None }
    }

    fn run_date(&mut self, when: [f64; 2], paths: &Paths<R>, observers: &Observers<R>) {
        self.machine.run(self.next_date, &mut |input, out| self.inputs.read(input, when, paths, observers, out));
        self.next_date += 1;
    }
}

impl<R: Real> Payoff<R> for Evaluator<'_, R> {
    fn start(&mut self, paths: &Paths<R>) {
        self.next_date = 0;
        self.inputs.remember(paths, None);
    }

    fn advance(&mut self, paths: &Paths<R>, observers: &mut Observers<R>, stride: &Stride<R>, normal: &Row<R>) {
        let end = stride.step.start + stride.step.length;
        while let Some(&time) = self.times.get(self.next_date).filter(|&&time| time <= end + SAME_TIME) {
            observers.update(normal);
            let back = if end - time > SAME_TIME { (end - time) / stride.step.length } else { 0.0 };
            self.run_date([time, back], paths, observers);
        }
        if self.inputs.earlier.is_some() {
            self.inputs.remember(paths, observers.direction.as_ref().map(|direction| direction.reach()).as_ref());
        }
    }

    fn settle(&mut self, paths: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]) {
        while self.next_date < self.machine.program.dates.len() {
            self.run_date([self.inputs.timeline.horizon, 0.0], paths, observers);
        }
        let (machine, count) = (&self.machine, self.machine.program.outputs.len());
        let (before, rest) = out.split_at_mut(self.harmonics.map_or(0, |(first, _)| first));
        let (waves, after) = rest.split_at_mut(self.harmonics.map_or(0, |_| Harmonics::COUNT));
        vectorised! {
            for (at, row) in (0..count).zip(before.iter_mut().chain(after)) {
                *row = *machine.output(at);
            }
            if let Some((_, harmonics)) = &self.harmonics {
                let is_random = matches!(self.inputs.smoothing, Smoothing::Undrawn(_));
                harmonics.write(machine.output(count - 2), is_random.then(|| machine.output(count - 1)), waves);
            }
        }
    }

    fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.count(&mut self.next_date);
        if self.next_date > 0 {
            saved.rows(&mut self.machine.registers);
        }
    }

    fn fault(&self) -> Option<String> {
        fault(&self.machine)
    }
}
