//! A contract as a Markov chain: each date's payments and offers follow from that date's prices and a discrete state.
//!
//! The state is whatever the graph carries from one date to a later one, such as the coupons that are owed. The same
//! [`Reader`] runs a date on the nodes of a grid and on paths, so the two cannot disagree on what is paid.

use std::sync::Arc;

use crate::contracts::lowered::{Entry, Lowered, Payment, Rights};
use crate::engine::evaluator::{least_price, zero_if_reached};
use crate::engine::grid::Grid;
use crate::engine::offers::Source;
use crate::graph::input::Input;
use crate::graph::machine::Machine;
use crate::graph::program::Program;
use crate::graph::{Graph, Id};
use crate::market::time::SAME_TIME;
use crate::models::motion::Space;
use crate::models::process::Process;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;

/// The most values that a state is made of.
const MOST_CARRIED: usize = 8;

/// A payment, a stop or an offer.
#[derive(Clone, Copy, Debug)]
pub struct Item {
    pub is_offer: bool,
    /// Whether it is an offer that is closed where it is worth nothing.
    needs_worth: bool,
    /// When it is paid, and beside a right that time's place among the timeline's payments.
    time: f64,
    pub payment: usize,
    /// On a grid, today's value of 1 then to the side that decides.
    weight: f64,
    amount: Source,
    /// The flag that the contract stops with a payment, or that an offer is open.
    flag: Source,
}

#[derive(Clone, Debug, Default)]
pub struct Date {
    time: f64,
    /// The place of the program's date that it runs.
    runs: Option<usize>,
    pub items: Vec<Item>,
    /// The program's outputs that are the state after it.
    carried: Vec<usize>,
}

impl Date {
    pub fn has_offer(&self) -> bool {
        self.items.iter().any(|item| item.is_offer)
    }

    /// Whether it leaves the state as it was.
    pub fn keeps_state(&self) -> bool {
        self.runs.is_none()
    }

    pub fn has_state(&self) -> bool {
        !self.carried.is_empty()
    }
}

#[derive(Debug)]
pub struct Chain {
    program: Arc<Program>,
    /// Today is the first.
    dates: Vec<Date>,
    /// The date that ends every other step, if exercise is at any time.
    any_time: Option<Date>,
    /// 1, or −1 if the issuer has the right.
    pub side: f64,
}

impl Chain {
    /// There is none if the contract watches a price between its dates, or remembers more than comparisons can give.
    pub fn new(contract: &Lowered) -> Option<Self> {
        let Lowered { graph, payments, rights, observations, .. } = contract;
        observations.is_empty().then_some(())?;
        let Some(Rights::Standing { amount, times }) = rights else { return Self::of_entries(contract) };
        let last = payments[0];
        graph.value(*amount).is_none().then_some(())?;
        let date = |time: f64, is_offer: bool| {
            let (amount, flag) = (Source::Output(usize::from(!is_offer)), Source::Constant(is_offer.into()));
            let item = Item { is_offer, needs_worth: is_offer, time, payment: 0, weight: 0.0, amount, flag };
            Date { time, runs: Some(0), items: vec![item], carried: vec![] }
        };
        let offers = times.iter().flatten().map(|&time| date(if time > SAME_TIME { time } else { 0.0 }, true));
        Some(Self {
            program: Program::new(graph, &[*amount, last.amount], &[0]).into(),
            dates: offers.chain([date(last.time, false)]).collect(),
            any_time: times.is_none().then(|| date(0.0, true)),
            side: 1.0,
        })
    }

    fn of_entries(contract: &Lowered) -> Option<Self> {
        let Lowered { graph, payments, rights, entries, .. } = contract;
        let side = if let Some(Rights::Listed { side }) = rights { *side } else { 1.0 };
        // A built-in product lists only its payments, and each is known on the date of its last operation.
        let of_payment = |&payment: &Payment| {
            let dates =
                if graph.value(payment.amount).is_some() { 0 } else { graph.facts(payment.amount).date as usize + 1 };
            Entry { payment, offer: None, dates }
        };
        let built_in = Vec::from_iter(payments.iter().filter(|_| entries.is_empty()).map(of_payment));
        let entries = Vec::from_iter(entries.iter().chain(&built_in));
        let nodes = |entry: &Entry| {
            [entry.payment.amount, entry.offer.as_ref().map_or(entry.payment.stops, |offer| offer.is_open)]
        };
        let needed = graph.needed_by(entries.iter().flat_map(|entry| nodes(entry)));
        let mut read = Vec::from_iter(graph.inputs(&needed).map(|(_, date)| date));
        read.extend(
            entries
                .iter()
                .filter(|entry| entry.offer.is_some())
                .filter_map(|entry| (entry.dates as u32).checked_sub(1)),
        );
        read.sort_unstable();
        read.dedup();

        // Each date's place counts today, so it is one more than that of the program's date.
        let place_of = |entry: &Entry| read.partition_point(|&date| (date as usize) < entry.dates);
        let uses = entries.iter().flat_map(|entry| nodes(entry).map(|id| (id, place_of(entry))));
        let carried = carried(graph, &needed, &read, uses)?;
        let times = [0.0].into_iter().chain(read.iter().map(|&date| contract.dates[date as usize]));
        let mut dates = Vec::from_iter(times.enumerate().map(|(at, time)| Date {
            time,
            runs: at.checked_sub(1),
            ..Date::default()
        }));
        let (mut outputs, mut by_date) = (Vec::new(), vec![Vec::new(); dates.len()]);
        entries.iter().enumerate().for_each(|(at, entry)| by_date[place_of(entry)].push(at));
        let first_riskless = contract.first_riskless_entry();
        for (place, date) in dates.iter_mut().enumerate() {
            for &at in &by_date[place] {
                let [amount, flag] =
                    nodes(entries[at]).map(|id| Source::of(graph, id, place.saturating_sub(1), &mut outputs));
                let (is_offer, time) = (entries[at].offer.is_some(), entries[at].payment.time);
                let listed = |_| payments.partition_point(|payment| payment.time <= time + SAME_TIME) - 1;
                let payment = rights.as_ref().map_or(0, listed);
                let needs_worth = is_offer && at >= first_riskless;
                date.items.push(Item { is_offer, needs_worth, time, payment, weight: 0.0, amount, flag });
            }
            date.carried = (outputs.len()..outputs.len() + carried[place].len()).collect();
            outputs.extend(carried[place].iter().map(|&id| (id, place - 1)));
        }
        Some(Self { program: Program::read_on_the_way(graph, &outputs, &read).into(), dates, any_time: None, side })
    }

    /// Whether what is paid on a date never depends on the dates before, and only a choice can end the contract.
    pub fn is_memoryless(&self) -> bool {
        let is_plain =
            |date: &Date| !date.has_state() && date.items.iter().all(|item| matches!(item.flag, Source::Constant(_)));
        self.dates.iter().all(is_plain)
    }

    /// What happens today and at the end of each step of a grid that holds its dates, once `passed` years have gone by.
    pub fn on(&self, grid: &Grid, process: &Process, passed: f64) -> Vec<Date> {
        let ends = Vec::from_iter((0..grid.count()).map(|at| grid.step(at)).map(|step| step.start + step.length));
        let standing = |&end: &f64| {
            let mut date = self.any_time.clone().unwrap_or_default();
            date.items.iter_mut().for_each(|item| item.time = end);
            date
        };
        let mut dates = Vec::from_iter([Date::default()].into_iter().chain(ends.iter().map(standing)));
        for date in &self.dates {
            let place =
                if date.time > 0.0 { ends.partition_point(|&end| end <= date.time - passed + SAME_TIME) } else { 0 };
            dates[place] = date.clone();
            dates[place].items.iter_mut().filter(|item| item.time > 0.0).for_each(|item| item.time -= passed);
        }
        for item in dates.iter_mut().flat_map(|date| &mut date.items) {
            item.weight = self.side * process.discount(item.time);
        }
        dates
    }

    pub fn reader<R: Real>(&self, process: &Process) -> Reader<R> {
        Reader {
            machine: Machine::new(self.program.clone()),
            least_price: least_price::<R>(&self.program, process),
            is_any_time: self.any_time.is_some(),
            flows: vec![],
        }
    }
}

/// For today and each date that is read, the nodes that a later date needs of it or of those before. `uses` are the
/// outputs, with the places of their dates.
fn carried(
    graph: &Graph,
    needed: &[Id],
    read: &[u32],
    uses: impl Iterator<Item = (Id, usize)>,
) -> Option<Vec<Vec<Id>>> {
    let place_of = |id: Id| read.partition_point(|&date| date <= graph.facts(id).date).max(1);
    let (mut last_uses, mut carried) = (vec![0; graph.len()], vec![Vec::new(); read.len() + 1]);
    let operands = needed.iter().flat_map(|&id| graph.node(id).operands().map(move |operand| (operand, place_of(id))));
    for (id, place) in uses.chain(operands).filter(|&(id, _)| graph.value(id).is_none()) {
        (place_of(id) <= place).then_some(())?;
        last_uses[id.at()] = place.max(last_uses[id.at()]);
    }
    for &id in needed {
        for own in carried.get_mut(place_of(id)..last_uses[id.at()]).into_iter().flatten() {
            (graph.facts(id).is_stepwise && own.len() < MOST_CARRIED).then_some(())?;
            own.push(id);
        }
    }
    Some(carried)
}

/// One of a contract's discrete states after a date.
#[derive(Clone, Debug, Default)]
pub struct State {
    /// The values that the date carries on.
    key: Vec<f64>,
    /// Every register of a lane that was in it. The program keeps its constants there too.
    registers: Vec<f64>,
}

/// What an item comes to on a block.
#[derive(Clone, Copy, Default)]
pub struct Flow<R: Real> {
    /// Discounted, to the side that decides.
    pub value: Row<R>,
    pub flag: Row<R>,
    /// For an offer, the flag that taking it beats going on. A [`Follower`](super::follower::Follower) then narrows it, and
    /// sets that of a payment, to the paths that are paid under the policy.
    pub is_paid: Row<R>,
}

pub struct Reader<R: Real> {
    machine: Machine<R>,
    least_price: Option<f64>,
    pub is_any_time: bool,
    /// For each item of the last date that was read.
    pub flows: Vec<Flow<R>>,
}

impl<R: Real> Reader<R> {
    fn run(&mut self, date: usize, logarithms: &[Row<R>]) {
        let least_price = self.least_price;
        self.machine.run(date, &mut |input, out| {
            vectorised! {
                match input {
                    Input::Price(series) => *out = Space::Log.prices(&logarithms[series.asset()]),
                    Input::LogPrice(series) => *out = logarithms[series.asset()],
                    _ => unreachable!("a chain reads only prices"),
                }
                zero_if_reached(input, least_price, out);
            }
        });
    }

    /// Works out a date's flows at these log prices. `cum_dividend` is the first of those just before a dividend then.
    pub fn read(&mut self, date: &Date, logarithms: &[Row<R>; 2], cum_dividend: Option<&Row<R>>) {
        date.runs.into_iter().for_each(|place| self.run(place, logarithms));
        self.flows.resize(date.items.len().max(self.flows.len()), Flow::default());
        vectorised! {
            for (item, Flow { value, flag, .. }) in date.items.iter().zip(&mut self.flows) {
                item.amount.read(&self.machine, value);
                item.flag.read(&self.machine, flag);
            }
        }
        // At any time includes the moment before a dividend.
        if let Some(before) = cum_dividend.filter(|_| self.is_any_time && !date.items.is_empty()) {
            self.run(0, std::slice::from_ref(before));
            let (value, offered) = (&mut self.flows[0].value, self.machine.output(0));
            vectorised!(set_lanes!(value, i => value[i].greater(offered[i])));
        }
        vectorised! {
            for (item, Flow { value, flag, .. }) in date.items.iter().zip(&mut self.flows) {
                if item.needs_worth {
                    set_lanes!(flag, i => flag[i] * value[i].indicator());
                }
                let weight = R::of(item.weight);
                set_lanes!(value, i => value[i] * weight);
            }
        }
    }

    /// Turns the value of going on after the date into the value before it, and marks the offers that are taken.
    #[inline(always)]
    pub fn decide(&mut self, date: &Date, rest: &mut Row<R>) {
        for (item, Flow { value, flag, is_paid }) in date.items.iter().zip(&mut self.flows).rev() {
            if item.is_offer {
                *is_paid = lanes!(i => flag[i] * (value[i] - rest[i]).indicator());
                set_lanes!(rest, i => is_paid[i].fma(value[i] - rest[i], rest[i]));
            } else {
                set_lanes!(rest, i => (R::ONE - flag[i]).fma(rest[i], value[i]));
            }
        }
    }

    /// Each lane's place among the states after the date, and its distance from that one. A state that the grid never met
    /// counts as the nearest.
    #[inline(always)]
    pub fn nearest(&self, date: &Date, states: &[State]) -> [Row<R>; 2] {
        let (mut places, mut least) = (Row::<R>::default(), Row::splat(R::of(f64::INFINITY)));
        for (place, state) in states.iter().enumerate() {
            let (mut distance, place) = (Row::<R>::default(), R::of(place as f64));
            for (&output, &own) in date.carried.iter().zip(&state.key) {
                let (values, own) = (self.machine.output(output), R::of(own));
                set_lanes!(distance, i => distance[i] + (values[i] - own).magnitude());
            }
            places = lanes!(i => if distance[i] < least[i] { place } else { places[i] });
            least = lanes!(i => distance[i].at_most(least[i]));
        }
        [places, least]
    }

    /// Whether the contract goes on after the date in a lane, if no offer is taken.
    pub fn goes_on(&self, date: &Date, lane: usize) -> bool {
        date.items.iter().zip(&self.flows).all(|(item, flow)| item.is_offer || flow.flag[lane] == R::ZERO)
    }

    pub fn state(&self, date: &Date, lane: usize) -> State {
        State {
            key: date.carried.iter().map(|&output| self.machine.output(output)[lane].wide()).collect(),
            registers: self.machine.registers.iter().map(|row| row[lane].wide()).collect(),
        }
    }

    /// Puts each lane in the state that it has in another reader.
    pub fn copy(&mut self, other: &Self) {
        self.machine.registers.copy_from_slice(&other.machine.registers);
    }

    pub fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.rows(&mut self.machine.registers);
    }

    /// Puts every lane in a state.
    #[inline(always)]
    pub fn restore(&mut self, state: &State) {
        for (row, &value) in self.machine.registers.iter_mut().zip(&state.registers) {
            *row = Row::splat(R::of(value));
        }
    }

    pub fn fault(&self) -> Option<String> {
        crate::engine::evaluator::fault(&self.machine)
    }
}
