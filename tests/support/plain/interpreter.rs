//! Runs a script's statements on one path, by walking the tree.

use std::ops::ControlFlow;

use super::Case;
use super::calendar::Day;
use super::script::{Event, Expression, MAX_VARIABLES, Operation, Paid, Price, Right, Statement};

/// What a script can see of its path.
pub trait Scene {
    fn price(&self, price: Price) -> f64;
    fn monitor(&self, at: usize) -> f64;
}

/// What a script has done so far, in today's money.
pub struct Ledger {
    pub variables: [f64; MAX_VARIABLES],
    /// The sum of the payments, if no offer is taken.
    pub paid: f64,
    /// The best that its taker could have done by an offer, with the payments before it.
    pub offer: Option<(Right, f64)>,
}

impl Ledger {
    pub fn new(variables: [f64; MAX_VARIABLES]) -> Self {
        Self { variables, paid: 0.0, offer: None }
    }
}

/// An event on one of its days.
pub struct Turn<'a> {
    pub day: Day,
    pub event: &'a Event,
    /// The day's place among the event's.
    place: usize,
    time: f64,
    /// It is 0 for a payment that was due before today.
    discount: f64,
}

/// In the order in which they run.
pub fn turns(case: &Case) -> Vec<Turn<'_>> {
    let mut turns = Vec::new();
    for event in &case.script.events {
        for (place, &day) in event.schedule.days.iter().enumerate() {
            let due = match &event.paid {
                Paid::AtOnce => day,
                Paid::On(days) => days[place],
                Paid::BusinessDaysLater(lag) => case.calendar.business_days_after(day, *lag),
            };
            let discount = if due < 0 { 0.0 } else { (-case.market.rate.integral(case.calendar.years(due))).exp() };
            turns.push(Turn { day, event, place, time: case.calendar.years(day), discount });
        }
    }
    turns.sort_by_key(|turn| turn.day);
    turns
}

impl Turn<'_> {
    /// It breaks at a `stop`.
    pub fn run(&self, scene: &impl Scene, ledger: &mut Ledger) -> ControlFlow<()> {
        self.block(&self.event.statements, scene, ledger)
    }

    fn block(&self, statements: &[Statement], scene: &impl Scene, ledger: &mut Ledger) -> ControlFlow<()> {
        for statement in statements {
            match statement {
                Statement::Set(at, value) => ledger.variables[*at] = self.value(value, scene, ledger),
                Statement::Pay(amount) => ledger.paid += self.discount * self.value(amount, scene, ledger),
                Statement::Stop => return ControlFlow::Break(()),
                Statement::Offer(..) if self.day < 0 => {}
                Statement::Offer(right, amount) => {
                    let total = ledger.paid + self.discount * self.value(amount, scene, ledger);
                    ledger.offer = Some((*right, ledger.offer.map_or(total, |(_, best)| right.choose(best, total))));
                }
                Statement::If(condition, then, otherwise) => {
                    let holds = self.value(condition, scene, ledger) != 0.0;
                    self.block(if holds { then } else { otherwise }, scene, ledger)?;
                }
            }
        }
        ControlFlow::Continue(())
    }

    fn value(&self, expression: &Expression, scene: &impl Scene, ledger: &Ledger) -> f64 {
        let (operation, operands) = match expression {
            Expression::Number(number) => return *number,
            Expression::Time => return self.time,
            Expression::Variable(at) => return ledger.variables[*at],
            Expression::Value(at) => return self.event.values[*at][self.place],
            Expression::Price(price) => return scene.price(*price),
            Expression::Monitor(at) => return scene.monitor(*at),
            Expression::Apply(operation, operands) => (operation, operands),
        };
        let a = self.value(&operands[0], scene, ledger);
        let b = || self.value(&operands[1], scene, ledger);
        let rest = operands[1..].iter().map(|operand| self.value(operand, scene, ledger));
        match operation {
            Operation::Or => f64::from(a != 0.0 || b() != 0.0),
            Operation::And => f64::from(a != 0.0 && b() != 0.0),
            Operation::Not => f64::from(a == 0.0),
            Operation::Less => f64::from(a < b()),
            Operation::AtMost => f64::from(a <= b()),
            Operation::Greater => f64::from(a > b()),
            Operation::AtLeast => f64::from(a >= b()),
            Operation::Equal => f64::from(a == b()),
            Operation::Unequal => f64::from(a != b()),
            Operation::Add => a + b(),
            Operation::Subtract => a - b(),
            Operation::Multiply => a * b(),
            Operation::Divide => a / b(),
            Operation::Negate => -a,
            Operation::Power => a.powf(b()),
            Operation::Min => rest.fold(a, f64::min),
            Operation::Max => rest.fold(a, f64::max),
            Operation::Abs => a.abs(),
            Operation::Exp => a.exp(),
            Operation::Ln => a.ln(),
            Operation::Sqrt => a.sqrt(),
        }
    }
}
