//! Running a script once, date by date, on nodes in place of numbers.
//!
//! Both sides of an `if` run, and each variable is then a choice between its two values. A `pay` counts where its
//! conditions hold and no `stop` has been met.

use super::check::{MAX_OPERATIONS, MAX_PAYMENT_DATES, too_much_work};
use super::graph::{Id, Node};
use super::monitors::{Needs, Running};
use super::names::{Resolved, Symbol, fault};
use super::operations::Binary;
use super::parser::{Statement, Term};
use super::prices::{Prices, Settled};
use super::terms::Script;
use crate::invalid::{Invalid, excerpt};
use crate::market::time::SAME_TIME;
use crate::models::process::Process;

/// About this many tokens make one operation.
const TOKENS_PER_OPERATION: usize = 4;

/// What is paid at one time.
#[derive(Clone, Copy, Debug)]
pub struct Payment {
    pub time: f64,
    pub amount: Id,
    /// The flag that the contract stops with it.
    pub stops: Id,
}

pub struct Unrolled<'a> {
    pub prices: Prices<'a>,
    /// Those from today on, in order.
    pub payments: Vec<Payment>,
    pub needs: Needs,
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
    let running = |(at, (monitor, of)): (usize, (_, &Option<_>))| Some(Running::new(monitor, at, (*of)?, &prices));
    let monitors = script.monitors.values().zip(&resolved.monitors).enumerate().map(running).collect();
    let variables = resolved.variables.iter().chain(&[1.0]).map(|&start| prices.graph.constant(start)).collect();
    let out = Unrolled { prices, payments: vec![], needs };
    let mut unroller = Unroller { script, resolved, out, monitors, variables, event: 0, turn: 0, copied_variables: 0 };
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
                    let (amount, alive) = (self.expression(terms)?, self.alive());
                    let graph = &mut self.out.prices.graph;
                    let is_due = graph.and(mask, alive);
                    let mut amount = graph.select(is_due, amount, zero);
                    if !graph.is_defined(amount) {
                        amount = graph.insert(Node::Checked(amount, [self.event, place.line].map(|at| at as u32)));
                    }
                    self.record(amount, zero);
                }
                Statement::Stop => {
                    let alive = self.alive();
                    let stops = self.out.prices.graph.and(mask, alive);
                    self.record(zero, stops);
                    self.variables.pop();
                    self.variables.push(zero);
                }
                Statement::If(branches, otherwise) => self.conditional(branches, otherwise, mask)?,
            }
            self.check_size()?;
        }
        Ok(())
    }

    fn record(&mut self, amount: Id, stops: Id) {
        let time = self.script.events[self.event].paid_at()[self.turn];
        if time >= -SAME_TIME {
            self.out.payments.push(Payment { time: if time > SAME_TIME { time } else { 0.0 }, amount, stops });
        }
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

impl Unrolled<'_> {
    /// With one payment for each time.
    fn merged(mut self) -> Result<Self, Invalid> {
        let graph = &mut self.prices.graph;
        graph.date = 0;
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
