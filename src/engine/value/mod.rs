//! A contract's value as a function of the time, one or two factors and a discrete state, rolled back on a grid.
//!
//! Nothing rests on its being right. Paths that [`follow`](follower) it take from it a policy, which gives one bound, and a
//! [`martingale`], which is the control of that bound and gives the other (Rogers 2002). The martingale has mean zero
//! whatever the function holds, so a poor one only parts the bounds and adds variance.
//!
//! A value is discounted to today, and is that of the side that decides.

pub mod chain;
mod charts;
mod convolution;
mod differences;
mod expansion;
mod extents;
pub mod factors;
pub mod follower;
mod frame;
mod martingale;
mod meshing;
#[cfg(test)]
mod tests;
pub mod turns;

use self::chain::{Chain, Date, Reader, State};
use self::charts::Charts;
use self::convolution::Weights;
use self::factors::{Factors, Mesh};
use self::frame::Stencil;
use crate::models::process::Process;
use crate::numerics::lanes::{LANES, Row, lanes, vectorised};
use crate::numerics::real::Real;
use crate::stop::heed;

/// The most discrete states after one date.
const MOST_STATES: usize = 48;
/// The nominal time at one node: of reading the later step and of a term of the differences, for each factor, and of a
/// weight of a convolution.
const READ_NANOS: f64 = 6.0;
const TERM_NANOS: f64 = 0.4;
const MOVE_NANOS: f64 = 0.06;

/// The dates, grids and states of a value function, which give its size before it is rolled back.
pub struct Plan {
    meshes: Vec<Mesh>,
    /// These three are for today, and then for the end of each step.
    dates: Vec<Date>,
    dividends: Vec<[f64; 2]>,
    states: Vec<Vec<State>>,
    /// Whether no state was left out for lack of room.
    pub has_all_states: bool,
}

/// One step's tables, on its mesh and for each state that it starts in.
#[derive(Default)]
struct Tables {
    /// The value of going on, at the step's start.
    continuation: Vec<f64>,
    /// The same once the noise of the step's convolution is known, if it has any.
    given_noise: Vec<f64>,
}

pub struct ValueFunction {
    plan: Plan,
    tables: Vec<Tables>,
    /// The contract's value today, to its holder.
    pub today: f64,
    /// The nominal time that it took.
    pub nanos: f64,
}

impl Plan {
    /// `dates` are a chain's on the same steps as the meshes. It has yet to find its states.
    pub fn new(process: &Process, meshes: Vec<Mesh>, dates: Vec<Date>) -> Self {
        let ends = meshes.iter().map(|mesh| mesh.step.start + mesh.step.length);
        let (times, mut dividends) = (Vec::from_iter([0.0].into_iter().chain(ends)), vec![[0.0; 2]; dates.len()]);
        for (at, asset) in process.assets.iter().enumerate() {
            asset.drops(&times, asset.surface().is_some()).for_each(|(place, amount)| dividends[place][at] += amount);
        }
        Self { meshes, dates, dividends, states: vec![vec![State::default()]], has_all_states: true }
    }

    /// Finds the states, date by date. There is no plan if they would take it past `most` nodes.
    pub fn with_states(mut self, factors: &Factors, chain: &Chain, most: usize) -> Option<Self> {
        let (mut size, mut reader) = (0, chain.reader(factors.process));
        for end in 1..self.dates.len() {
            heed();
            size += self.meshes[end - 1].frame.nodes() * self.states[end - 1].len();
            if size > most {
                return None;
            }
            let states = self.states_after(end, factors, &mut reader);
            self.has_all_states &= states.len() < MOST_STATES;
            self.states.push(states);
        }
        Some(self)
    }

    /// The states that the nodes lead to on the date at this place.
    fn states_after(&self, end: usize, factors: &Factors, reader: &mut Reader<f64>) -> Vec<State> {
        let (date, before, mut states) = (&self.dates[end], &self.states[end - 1], Vec::new());
        if date.keeps_state() || !self.has_all_states {
            return before.clone();
        }
        let mut charts = Charts::default();
        charts.move_to(factors, &self.meshes[end - 1].step);
        for block in 0..if date.has_state() { self.blocks(end) } else { 1 } {
            let (factors, cum_dividend) = vectorised!(self.priced(end, self.nodes(end, block), &mut charts));
            for state in before {
                reader.restore(state);
                reader.read(date, &factors, cum_dividend.as_ref());
                while states.len() < MOST_STATES {
                    let [_, distances] = vectorised!(reader.nearest(date, &states));
                    let is_new = |&lane: &usize| distances[lane] > 0.0 && reader.goes_on(date, lane);
                    let Some(lane) = (0..LANES).find(is_new) else { break };
                    states.push(reader.state(date, lane));
                }
            }
        }
        if states.is_empty() { vec![reader.state(date, 0)] } else { states }
    }

    /// The nodes of all its steps, once for each state.
    pub fn size(&self) -> usize {
        self.meshes.iter().zip(&self.states).map(|(mesh, states)| mesh.frame.nodes() * states.len()).sum()
    }

    fn blocks(&self, end: usize) -> usize {
        self.meshes[end - 1].frame.nodes().div_ceil(LANES)
    }

    /// The factors at a block of the nodes at the end of a step.
    #[inline(always)]
    fn nodes(&self, end: usize, block: usize) -> [Row<f64>; 2] {
        let Mesh { frame, drifts, .. } = &self.meshes[end - 1];
        frame.moved(*drifts).factors(block)
    }

    /// The log prices and any variance at some factors at the end of a step, once any dividends then are paid, and if so the first
    /// one before that. `charts` are that step's.
    #[inline(always)]
    fn priced<R: Real>(
        &self,
        end: usize,
        mut factors: [Row<R>; 2],
        charts: &mut Charts<R>,
    ) -> ([Row<R>; 2], Option<Row<R>>) {
        charts.price(&mut factors);
        let before = (self.dividends[end][0] > 0.0).then_some(factors[0]);
        for (row, amount) in factors.iter_mut().zip(self.dividends[end]).filter(|(_, amount)| *amount > 0.0) {
            *row = lanes!(i => (row[i].exponential() - R::of(amount)).at_least(R::TINY).logarithm());
        }
        (factors, before)
    }

    /// `factors` and `chain` are those that it was made from.
    pub fn roll_back(self, factors: Factors, chain: &Chain) -> ValueFunction {
        let tables = self.meshes.iter().map(|_| Tables::default()).collect();
        let (mut function, mut reader) =
            (ValueFunction { plan: self, tables, today: 0.0, nanos: 0.0 }, chain.reader(factors.process));
        for at in (0..function.tables.len()).rev() {
            heed();
            let (mut table, mesh) = (function.before_date(at + 1, &factors, &mut reader), &function.plan.meshes[at]);
            let terms = if factors.is_gaussian { 0 } else { factors.generator(mesh).apply(&mesh.frame, &mut table) };
            let weights: [Option<Weights>; 2] =
                [0, 1].map(|axis| factors.convolves(axis).then(|| factors.weights(mesh, axis)));
            let moves: usize = weights.iter().flatten().map(Weights::count).sum();
            let of_node = factors.count() as f64 * (READ_NANOS + TERM_NANOS * terms as f64) + MOVE_NANOS * moves as f64;
            function.nanos += of_node * table.len() as f64;
            function.tables[at] = match weights.each_ref().map(Option::as_ref) {
                [None, None] => Tables { continuation: table, given_noise: vec![] },
                weights => Tables {
                    continuation: convolution::expectation(&mesh.frame, weights, &mut table),
                    given_noise: table,
                },
            };
        }
        let (today, date) = (factors.today().map(Row::splat), &function.plan.dates[0]);
        let mut value = function.continuation(
            0,
            &function.stencil(0, today, &today, &mut function.charts(0, &factors)),
            &Row::default(),
        );
        reader.read(date, &today, None);
        reader.decide(date, &mut value);
        ValueFunction { today: chain.side * value[0], ..function }
    }
}

impl ValueFunction {
    /// Those of the step at this place.
    fn charts(&self, at: usize, factors: &Factors) -> Charts<f64> {
        let mut charts = Charts::default();
        self.plan.meshes.get(at).into_iter().for_each(|mesh| charts.move_to(factors, &mesh.step));
        charts
    }

    /// The stencil for some log prices and any variance there, where the step before ended at some factors.
    #[inline(always)]
    fn stencil<R: Real>(
        &self,
        at: usize,
        mut factors: [Row<R>; 2],
        before: &[Row<R>; 2],
        charts: &mut Charts<R>,
    ) -> Stencil<R, 4> {
        let (mut places, mut stencil) = Default::default();
        if let Some(Mesh { frame, .. }) = self.plan.meshes.get(at) {
            charts.locate(&mut factors, before.each_ref().map(Some));
            frame.place(&factors, &mut places);
            frame.cubic(&places, &mut stencil);
        }
        stencil
    }

    /// The value of going on from the start of the step at this place, which is nothing after the last.
    #[inline(always)]
    fn continuation<R: Real>(&self, at: usize, stencil: &Stencil<R, 4>, layer: &Row<R>) -> Row<R> {
        match self.plan.meshes.get(at) {
            Some(mesh) => mesh.frame.read(&self.tables[at].continuation, layer, stencil),
            None => Row::default(),
        }
    }

    /// The table of the value just before the date at this place, on the grid of the step that ends there.
    fn before_date(&self, end: usize, factors: &Factors, reader: &mut Reader<f64>) -> Vec<f64> {
        let Plan { meshes, dates, states, .. } = &self.plan;
        let (date, count) = (&dates[end], meshes[end - 1].frame.nodes());
        let mut table = vec![0.0; count * states[end - 1].len()];
        let (mut before, mut after) = (Charts::default(), self.charts(end, factors));
        before.move_to(factors, &meshes[end - 1].step);
        vectorised! {
            for block in 0..self.plan.blocks(end) {
                let nodes = self.plan.nodes(end, block);
                let (factors, cum_dividend) = self.plan.priced(end, nodes, &mut before);
                let stencil = self.stencil(end, factors, &nodes, &mut after);
                for (at, (state, layer)) in states[end - 1].iter().zip(table.chunks_mut(count)).enumerate() {
                    let mut next = Row::splat(at as f64);
                    if !date.keeps_state() {
                        reader.restore(state);
                        reader.read(date, &factors, cum_dividend.as_ref());
                        [next, _] = reader.nearest(date, &states[end]);
                    }
                    let mut value = self.continuation(end, &stencil, &next);
                    reader.decide(date, &mut value);
                    // A script need not be finite at prices that no path reaches.
                    for (out, value) in layer[block * LANES..].iter_mut().zip(value.iter()) {
                        *out = if value.abs() < 1e100 { *value } else { 0.0 };
                    }
                }
            }
        }
        table
    }

    pub fn steps(&self) -> usize {
        self.tables.len()
    }
}
