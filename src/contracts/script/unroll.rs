//! Running a script once, date by date, on nodes in place of numbers.
//!
//! Both sides of an `if` run, and each variable is then a choice between its two values. A `pay` counts where its
//! conditions hold and no `stop` has been met.

use super::check::{MAX_OPERATIONS, MAX_PAYMENT_DATES, too_much_work};
use super::lexer::Place;
use super::monitors::Running;
use super::names::{Resolved, Symbol, fault};
use super::parser::{Statement, Term};
use super::terms::Script;
use crate::contracts::lowered::{Entry, Lowered, MAX_OFFERS, Offer, Payment, Price, Rights};
use crate::graph::operations::Binary;
use crate::graph::{Id, Node};
use crate::invalid::{Invalid, excerpt};
use crate::market::time::SAME_TIME;
use crate::stop::heed;

/// About this many tokens make one operation, and so do this many looks at a price that is known.
const TOKENS_PER_OPERATION: usize = 4;
const LOOKS_PER_OPERATION: usize = 4;
/// What is known folds to constants, and so may add no node for a long time.
const DATES_BETWEEN_HEEDS: usize = 256;

/// A policy is fitted on at most this many of a script's variables and monitors.
const MOST_REGRESSED: usize = 16;

/// On one date the references are read first, then the monitors look, and then the events run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Task {
    Strike,
    Look(usize),
    /// An event, and the place among its times.
    Run(usize, usize),
}

struct Unroller<'a, 'b> {
    script: &'b Script,
    resolved: &'b Resolved<'b>,
    out: &'b mut Lowered<'a>,
    monitors: Vec<Option<Running<'b>>>,
    /// Each variable, and last the flag that the contract has not stopped.
    variables: Vec<Id>,
    /// The event that is running, and the place among its times.
    event: usize,
    turn: usize,
    copied_variables: usize,
    offers: usize,
}

pub fn unroll(script: &Script, resolved: &Resolved, out: &mut Lowered) -> Result<(), Invalid> {
    let tokens = script.events.iter().zip(&resolved.events).map(|(event, (body, _))| event.times.len() * body.tokens);
    if tokens.sum::<usize>() > TOKENS_PER_OPERATION * MAX_OPERATIONS {
        return Err(too_much_work());
    }
    // Whoever decides knows whether a barrier was touched, and not only the chance of it.
    out.samples_touches |= has_offers(resolved)?;
    out.warnings.clone_from(&resolved.warnings);
    let (mut monitors, mut looks) = (Vec::new(), 0);
    for (monitor, of) in script.monitors.values().zip(&resolved.monitors) {
        heed();
        let running = of.map(|of| Running::new(monitor, of, out));
        // A continuous monitor looks at every fixing in its window.
        looks += running.as_ref().map_or(0, |own| own.times.len());
        if looks > LOOKS_PER_OPERATION * MAX_OPERATIONS {
            return Err(too_much_work());
        }
        monitors.push(running);
    }
    let variables = resolved.variables.iter().chain(&[1.0]).map(|&start| out.graph.constant(start)).collect();
    Unroller { script, resolved, out, monitors, variables, event: 0, turn: 0, copied_variables: 0, offers: 0 }.run()?;
    merge_payments(out)
}

/// Whether it has `exercise` or `redeem`. With both it would be a game, which no one policy bounds.
fn has_offers(resolved: &Resolved) -> Result<bool, Invalid> {
    let events = resolved.events.iter().enumerate();
    let mut offers = events.flat_map(|(event, (body, _))| body.offers.iter().map(move |&offer| (event, offer)));
    let Some((_, (side, _))) = offers.next() else { return Ok(false) };
    match offers.find(|(_, offer)| offer.0 != side) {
        Some((event, (_, place))) => Err(fault(event, place, "a script may have `exercise` or `redeem`, and not both")),
        None => Ok(true),
    }
}

impl Unroller<'_, '_> {
    fn run(&mut self) -> Result<(), Invalid> {
        let mut tasks = Vec::from_iter(self.script.later_start().map(|start| (start, Task::Strike)));
        for (at, monitor) in self.monitors.iter().enumerate() {
            tasks.extend(monitor.iter().flat_map(|monitor| &monitor.times).map(|&time| (time, Task::Look(at))));
        }
        for (at, event) in self.script.events.iter().enumerate() {
            tasks.extend(event.times.iter().enumerate().map(|(turn, &time)| (time, Task::Run(at, turn))));
        }
        tasks.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (at, date) in tasks.chunk_by_mut(|a, b| b.0 - a.0 <= SAME_TIME).enumerate() {
            if at % DATES_BETWEEN_HEEDS == DATES_BETWEEN_HEEDS - 1 {
                heed();
            }
            self.out.move_to(date[0].0);
            date.sort_by_key(|(_, task)| *task);
            for &(_, task) in &*date {
                match task {
                    _ if self.has_stopped() => return Ok(()),
                    Task::Strike => self.out.strike(),
                    Task::Look(at) => self.monitors[at].iter_mut().for_each(|each| each.look(self.out)),
                    Task::Run(event, turn) => {
                        (self.event, self.turn) = (event, turn);
                        let always = self.out.graph.constant(1.0);
                        self.statements(&self.resolved.events[event].0.statements, always)?;
                    }
                }
                self.check_size()?;
            }
        }
        Ok(())
    }

    fn check_size(&self) -> Result<(), Invalid> {
        let Lowered { graph, dates, today, fixings, .. } = &*self.out;
        // Copying a variable is far less work than an operation.
        let sizes = [
            graph.len(),
            dates.len() * today.assets.len(),
            fixings.len() / LOOKS_PER_OPERATION,
            self.copied_variables / 256,
        ];
        if sizes.into_iter().any(|size| size > MAX_OPERATIONS) { Err(too_much_work()) } else { Ok(()) }
    }

    fn alive(&self) -> Id {
        self.variables[self.variables.len() - 1]
    }

    fn has_stopped(&self) -> bool {
        self.out.graph.value(self.alive()) == Some(0.0)
    }

    /// Runs statements that apply where the flag `mask` holds.
    fn statements(&mut self, statements: &[Statement], mask: Id) -> Result<(), Invalid> {
        let zero = self.out.graph.constant(0.0);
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
                    let stops = self.out.graph.and(mask, alive);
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
        let graph = &mut self.out.graph;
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
            self.out.entries.push(Entry { payment, offer, dates: self.out.dates.len() });
        }
    }

    /// An offer before today was not taken.
    fn offer(&mut self, side: f64, terms: &[Term], place: Place, mask: Id) -> Result<(), Invalid> {
        if self.out.time < -SAME_TIME {
            return Ok(());
        }
        (self.out.rights, self.offers) = (Some(Rights::Listed { side }), self.offers + 1);
        if self.offers > MAX_OFFERS {
            return Err(fault(self.event, place, &format!("takes the script past {MAX_OFFERS} chances to end early")));
        }
        let ((amount, is_open), alive) = (self.amount(terms, place, mask)?, self.alive());
        let out = &mut *self.out;
        let mut variables = Vec::from_iter(self.monitors.iter_mut().flatten().filter_map(|each| each.read(out)));
        variables.extend(&self.variables[..self.variables.len() - 1]);
        // One that may be NaN would spoil the whole regression.
        variables.retain(|&id| out.graph.value(id).is_none() && out.graph.is_defined(id));
        variables.truncate(MOST_REGRESSED);
        let zero = out.graph.constant(0.0);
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
            let graph = &mut self.out.graph;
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
                *variable = self.out.graph.select(holds, value, *variable);
            }
            self.check_size()?;
        }
        Ok(())
    }

    fn expression(&mut self, terms: &[Term]) -> Result<Id, Invalid> {
        let mut stack: Vec<Id> = Vec::new();
        for &term in terms {
            let mut pop = || stack.pop().expect("the parser gives each operator its operands");
            let out = &mut *self.out;
            let value = match term {
                Term::Number(number) => out.graph.constant(number),
                Term::Name(mention) => self.read(mention)?,
                Term::Unary(operation) => out.graph.unary(operation, pop()),
                Term::Negate => {
                    let zero = out.graph.constant(0.0);
                    out.graph.binary(Binary::Subtract, zero, pop())
                }
                Term::Not => out.graph.with_constant(Binary::Equal, pop(), 0.0),
                Term::Binary(operation) => {
                    let (b, a) = (pop(), pop());
                    out.binary(operation, a, b)
                }
                Term::Swap => {
                    let (b, a) = (pop(), pop());
                    stack.push(b);
                    a
                }
                Term::And | Term::Or => {
                    let (b, a) = (out.graph.truth(pop()), out.graph.truth(pop()));
                    if matches!(term, Term::And) { out.graph.and(a, b) } else { out.graph.or(a, b) }
                }
            };
            stack.push(value);
        }
        Ok(stack[0])
    }

    fn read(&mut self, mention: usize) -> Result<Id, Invalid> {
        let ((body, symbols), out) = (&self.resolved.events[self.event], &mut *self.out);
        let event = &self.script.events[self.event];
        let time = event.clock.as_ref().unwrap_or(&event.times)[self.turn];
        Ok(match symbols[mention] {
            Symbol::Variable(at) => self.variables[at],
            Symbol::Values(values) => out.graph.constant(values[self.turn]),
            Symbol::Parameter(value) => out.graph.constant(value),
            Symbol::Time => out.graph.constant(time),
            Symbol::Price(Price::Worst | Price::Best)
                if self.script.later_start().is_some() && out.struck.is_none() =>
            {
                let detail = format!("{:?} is read at time {time}, before `start`", body.mentions[mention].name);
                return Err(fault(self.event, body.mentions[mention].place, &detail));
            }
            Symbol::Price(price) => out.price(price),
            Symbol::Monitor(at) => self.monitors[at].as_mut().and_then(|each| each.read(out)).ok_or_else(|| {
                let name = excerpt(body.mentions[mention].name);
                fault(self.event, body.mentions[mention].place, &format!("{name:?} has seen no price by time {time}"))
            })?,
        })
    }
}

/// Adds the entries up to one payment for each time.
fn merge_payments(Lowered { graph, entries, payments, .. }: &mut Lowered) -> Result<(), Invalid> {
    graph.date = 0;
    // An offer has a place among the payments, and makes none unless it is taken.
    let zero = graph.constant(0.0);
    let unexercised = |Entry { payment, offer, .. }: &Entry| Payment {
        amount: if offer.is_some() { zero } else { payment.amount },
        ..*payment
    };
    *payments = entries.iter().map(unexercised).collect();
    payments.sort_by(|a, b| a.time.total_cmp(&b.time));
    payments.dedup_by(|later, earlier| {
        let is_same = later.time - earlier.time <= SAME_TIME;
        if is_same {
            earlier.amount = graph.binary(Binary::Add, earlier.amount, later.amount);
            earlier.stops = graph.binary(Binary::Add, earlier.stops, later.stops);
        }
        is_same
    });
    if payments.len() > MAX_PAYMENT_DATES {
        return Err(Invalid::at(
            "",
            format!("pays on {} dates, and may pay on at most {MAX_PAYMENT_DATES}", payments.len()),
        ));
    }
    Ok(())
}
