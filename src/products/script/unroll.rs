//! Running a script once, date by date, on nodes in place of numbers.
//!
//! Both sides of an `if` run, and each variable is then a choice between its two values. A `pay` counts where its
//! conditions hold and no `stop` has been met.

use super::check::{MAX_OPERATIONS, MAX_PAYMENT_DATES, too_much_work};
use super::graph::{Graph, Id, Node};
use super::lexer::Place;
use super::monitors::{Needs, Running};
use super::names::{Resolved, Symbol, fault};
use super::operations::Binary;
use super::parser::{Statement, Term};
use super::prices::{Prices, Settled};
use super::terms::Script;
use crate::invalid::{Invalid, Warning, excerpt};
use crate::market::time::SAME_TIME;
use crate::models::process::Process;
use crate::products::exercise::MAX_OFFERS;

/// About this many tokens make one operation.
const TOKENS_PER_OPERATION: usize = 4;

/// A policy is fitted on at most this many of a script's variables and monitors.
const MOST_REGRESSED: usize = 16;

/// What is paid at one time.
#[derive(Clone, Copy, Debug)]
pub struct Payment {
    pub time: f64,
    pub amount: Id,
    /// The flag that the contract stops with it.
    pub stops: Id,
}

/// The chance to end the contract with a payment.
pub struct Offer {
    /// Flags: that it is made, and that the contract has not stopped.
    pub is_open: Id,
    pub alive: Id,
    /// The monitors and variables that differ between paths.
    pub variables: Vec<Id>,
}

/// One `pay`, `stop`, `exercise` or `redeem`, on one date.
pub struct Entry {
    pub payment: Payment,
    pub offer: Option<Offer>,
    /// How many dates after today had been reached.
    pub dates: usize,
}

pub struct Unrolled<'a> {
    pub prices: Prices<'a>,
    /// Those from today on, in order.
    pub payments: Vec<Payment>,
    /// The same one by one, as the script came to them, and with the offers.
    pub entries: Vec<Entry>,
    /// Whose the offers are: see [`Statement::Offer`].
    pub side: Option<f64>,
    pub needs: Needs,
    /// Of the names that nothing reads.
    pub warnings: Vec<Warning>,
}

/// Monitors look before the events of the same date run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Task {
    Look(usize),
    /// An event, and the place among its times.
    Run(usize, usize),
}

struct Unroller<'a, 'b> {
    script: &'b Script,
    resolved: &'b Resolved<'b>,
    out: Unrolled<'a>,
    monitors: Vec<Option<Running<'b>>>,
    /// Each variable, and last the flag that the contract has not stopped.
    variables: Vec<Id>,
    /// The event that is running, and the place among its times.
    event: usize,
    turn: usize,
    copied_variables: usize,
    offers: usize,
}

pub fn unroll<'a>(
    script: &Script,
    resolved: &Resolved,
    process: &'a Process,
    settled: Settled,
    needs: Needs,
) -> Result<Unrolled<'a>, Invalid> {
    let tokens = script.events.iter().zip(&resolved.events).map(|(event, (body, _))| event.times.len() * body.tokens);
    if tokens.sum::<usize>() > TOKENS_PER_OPERATION * MAX_OPERATIONS {
        return Err(too_much_work());
    }
    let mut prices = Prices::new(process, settled);
    prices.graph.prices_reach_zero = process.assets.iter().any(|asset| asset.reaches_zero_by(script.maturity()));
    let running = |(at, (monitor, of)): (usize, (_, &Option<_>))| Some(Running::new(monitor, at, (*of)?, &prices));
    let monitors = script.monitors.values().zip(&resolved.monitors).enumerate().map(running).collect();
    let variables = resolved.variables.iter().chain(&[1.0]).map(|&start| prices.graph.constant(start)).collect();
    let warnings = resolved.warnings.clone();
    let out = Unrolled { prices, payments: vec![], entries: vec![], side: None, needs, warnings };
    let mut unroller =
        Unroller { script, resolved, out, monitors, variables, event: 0, turn: 0, copied_variables: 0, offers: 0 };
    unroller.run()?;
    unroller.out.merged()
}

impl Unroller<'_, '_> {
    fn run(&mut self) -> Result<(), Invalid> {
        let mut tasks = Vec::new();
        for (at, monitor) in self.monitors.iter().enumerate() {
            tasks.extend(monitor.iter().flat_map(|monitor| &monitor.times).map(|&time| (time, Task::Look(at))));
        }
        for (at, event) in self.script.events.iter().enumerate() {
            tasks.extend(event.times.iter().enumerate().map(|(turn, &time)| (time, Task::Run(at, turn))));
        }
        tasks.sort_by(|a, b| a.0.total_cmp(&b.0));
        for date in tasks.chunk_by_mut(|a, b| b.0 - a.0 <= SAME_TIME) {
            self.out.prices.move_to(date[0].0);
            date.sort_by_key(|(_, task)| *task);
            for &(_, task) in &*date {
                match task {
                    _ if self.has_stopped() => return Ok(()),
                    Task::Look(at) => self.monitors[at].iter_mut().for_each(|each| each.look(&mut self.out.prices)),
                    Task::Run(event, turn) => {
                        (self.event, self.turn) = (event, turn);
                        let always = self.out.prices.graph.constant(1.0);
                        self.statements(&self.resolved.events[event].0.statements, always)?;
                    }
                }
                self.check_size()?;
            }
        }
        Ok(())
    }

    fn check_size(&self) -> Result<(), Invalid> {
        let Prices { graph, dates, process, fixings, .. } = &self.out.prices;
        // Copying a variable is far less work than an operation.
        let sizes = [graph.len(), dates.len() * process.assets.len(), fixings.len() / 4, self.copied_variables / 256];
        if sizes.into_iter().any(|size| size > MAX_OPERATIONS) { Err(too_much_work()) } else { Ok(()) }
    }

    fn alive(&self) -> Id {
        self.variables[self.variables.len() - 1]
    }

    fn has_stopped(&self) -> bool {
        self.out.prices.graph.value(self.alive()) == Some(0.0)
    }

    /// Runs statements that apply where the flag `mask` holds.
    fn statements(&mut self, statements: &[Statement], mask: Id) -> Result<(), Invalid> {
        let zero = self.out.prices.graph.constant(0.0);
        for statement in statements {
            match statement {
                _ if self.has_stopped() => break,
                Statement::Assign(mention, terms) => {
                    let Symbol::Variable(at) = self.resolved.events[self.event].1[*mention] else {
                        unreachable!("only a variable can be set")
                    };
                    self.variables[at] = self.expression(terms)?;
                }
                Statement::Pay(terms, place) => {
                    let (amount, _) = self.amount(terms, *place, mask)?;
                    self.record(amount, zero, None);
                }
                Statement::Stop => {
                    let alive = self.alive();
                    let stops = self.out.prices.graph.and(mask, alive);
                    self.record(zero, stops, None);
                    self.variables.pop();
                    self.variables.push(zero);
                }
                Statement::Offer(side, terms, place) => self.offer(*side, terms, *place, mask)?,
                Statement::If(branches, otherwise) => self.conditional(branches, otherwise, mask)?,
            }
            self.check_size()?;
        }
        Ok(())
    }

    /// The value of an expression where it is due and 0 elsewhere, and the flag that it is due.
    fn amount(&mut self, terms: &[Term], place: Place, mask: Id) -> Result<(Id, Id), Invalid> {
        let (amount, alive) = (self.expression(terms)?, self.alive());
        let graph = &mut self.out.prices.graph;
        let (is_due, zero) = (graph.and(mask, alive), graph.constant(0.0));
        let mut amount = graph.select(is_due, amount, zero);
        if !graph.is_defined(amount) {
            amount = graph.insert(Node::Checked(amount, [self.event, place.line].map(|at| at as u32)));
        }
        Ok((amount, is_due))
    }

    fn record(&mut self, amount: Id, stops: Id, offer: Option<Offer>) {
        let time = self.script.events[self.event].paid_at()[self.turn];
        if time >= -SAME_TIME {
            let payment = Payment { time: if time > SAME_TIME { time } else { 0.0 }, amount, stops };
            self.out.entries.push(Entry { payment, offer, dates: self.out.prices.dates.len() });
        }
    }

    /// An offer before today was not taken.
    fn offer(&mut self, side: f64, terms: &[Term], place: Place, mask: Id) -> Result<(), Invalid> {
        if self.out.prices.time < -SAME_TIME {
            return Ok(());
        }
        (self.out.side, self.offers) = (Some(side), self.offers + 1);
        if self.offers > MAX_OFFERS {
            return Err(fault(self.event, place, &format!("takes the script past {MAX_OFFERS} chances to end early")));
        }
        let ((amount, is_open), alive) = (self.amount(terms, place, mask)?, self.alive());
        let Unrolled { prices, needs, .. } = &mut self.out;
        let mut variables =
            Vec::from_iter(self.monitors.iter_mut().flatten().filter_map(|each| each.read(prices, needs)));
        variables.extend(&self.variables[..self.variables.len() - 1]);
        // One that may be NaN would spoil the whole regression.
        variables.retain(|&id| prices.graph.value(id).is_none() && prices.graph.is_defined(id));
        variables.truncate(MOST_REGRESSED);
        let zero = prices.graph.constant(0.0);
        self.record(amount, zero, Some(Offer { is_open, alive, variables }));
        Ok(())
    }

    fn conditional(
        &mut self,
        branches: &[(Vec<Term>, Vec<Statement>)],
        otherwise: &[Statement],
        mut mask: Id,
    ) -> Result<(), Invalid> {
        let (mut outcomes, mut last) = (Vec::new(), otherwise);
        for (terms, statements) in branches {
            let value = self.expression(terms)?;
            let graph = &mut self.out.prices.graph;
            let holds = graph.truth(value);
            match graph.value(holds) {
                Some(0.0) => {}
                Some(_) => {
                    last = statements;
                    break;
                }
                None => {
                    let fails = graph.not(holds);
                    let (inside, before) = (graph.and(mask, holds), self.variables.clone());
                    mask = graph.and(mask, fails);
                    self.copied_variables += before.len();
                    self.statements(statements, inside)?;
                    outcomes.push((holds, std::mem::replace(&mut self.variables, before)));
                    self.check_size()?;
                }
            }
        }
        self.statements(last, mask)?;
        for (holds, values) in outcomes.into_iter().rev() {
            for (variable, value) in self.variables.iter_mut().zip(values) {
                *variable = self.out.prices.graph.select(holds, value, *variable);
            }
            self.check_size()?;
        }
        Ok(())
    }

    fn expression(&mut self, terms: &[Term]) -> Result<Id, Invalid> {
        let mut stack: Vec<Id> = Vec::new();
        for &term in terms {
            let mut pop = || stack.pop().expect("the parser gives each operator its operands");
            let prices = &mut self.out.prices;
            let value = match term {
                Term::Number(number) => prices.graph.constant(number),
                Term::Name(mention) => self.read(mention)?,
                Term::Unary(operation) => prices.graph.unary(operation, pop()),
                Term::Negate => {
                    let zero = prices.graph.constant(0.0);
                    prices.graph.binary(Binary::Subtract, zero, pop())
                }
                Term::Not => prices.graph.with_constant(Binary::Equal, pop(), 0.0),
                Term::Binary(operation) => {
                    let (b, a) = (pop(), pop());
                    prices.binary(operation, a, b)
                }
                Term::Swap => {
                    let (b, a) = (pop(), pop());
                    stack.push(b);
                    a
                }
                Term::And | Term::Or => {
                    let (b, a) = (prices.graph.truth(pop()), prices.graph.truth(pop()));
                    if matches!(term, Term::And) { prices.graph.and(a, b) } else { prices.graph.or(a, b) }
                }
            };
            stack.push(value);
        }
        Ok(stack[0])
    }

    fn read(&mut self, mention: usize) -> Result<Id, Invalid> {
        let ((body, symbols), Unrolled { prices, needs, .. }) = (&self.resolved.events[self.event], &mut self.out);
        let time = self.script.events[self.event].times[self.turn];
        Ok(match symbols[mention] {
            Symbol::Variable(at) => self.variables[at],
            Symbol::Values(values) => prices.graph.constant(values[self.turn]),
            Symbol::Time => prices.graph.constant(time),
            Symbol::Price(price) => prices.price(price),
            Symbol::Monitor(at) => {
                self.monitors[at].as_mut().and_then(|each| each.read(prices, needs)).ok_or_else(|| {
                    let name = excerpt(body.mentions[mention].name);
                    fault(
                        self.event,
                        body.mentions[mention].place,
                        &format!("{name:?} has seen no price by time {time}"),
                    )
                })?
            }
        })
    }
}

/// Closes each of the holder's offers where it is worth nothing, if all that can follow is worth at least that.
fn close_worthless(graph: &mut Graph, entries: &mut [Entry]) {
    for entry in entries.iter_mut().rev() {
        match &mut entry.offer {
            None if graph.facts(entry.payment.amount).range[0] < 0.0 => return,
            None => {}
            Some(offer) => {
                graph.date = entry.dates.saturating_sub(1) as u32;
                let has_worth = graph.with_constant(Binary::Greater, entry.payment.amount, 0.0);
                offer.is_open = graph.and(offer.is_open, has_worth);
            }
        }
    }
}

impl Unrolled<'_> {
    /// With one payment for each time.
    fn merged(mut self) -> Result<Self, Invalid> {
        let graph = &mut self.prices.graph;
        if self.side == Some(1.0) {
            close_worthless(graph, &mut self.entries);
        }
        graph.date = 0;
        // An offer has a place among the payments, and makes none unless it is taken.
        let zero = graph.constant(0.0);
        let unexercised = |Entry { payment, offer, .. }: &Entry| Payment {
            amount: if offer.is_some() { zero } else { payment.amount },
            ..*payment
        };
        self.payments = self.entries.iter().map(unexercised).collect();
        self.payments.sort_by(|a, b| a.time.total_cmp(&b.time));
        self.payments.dedup_by(|later, earlier| {
            let is_same = later.time - earlier.time <= SAME_TIME;
            if is_same {
                earlier.amount = graph.binary(Binary::Add, earlier.amount, later.amount);
                earlier.stops = graph.binary(Binary::Add, earlier.stops, later.stops);
            }
            is_same
        });
        if self.payments.len() > MAX_PAYMENT_DATES {
            return Err(Invalid::at(
                "",
                format!("pays on {} dates, and may pay on at most {MAX_PAYMENT_DATES}", self.payments.len()),
            ));
        }
        Ok(self)
    }
}
