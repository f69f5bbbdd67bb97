//! The levels that a script sets against its prices, and which of them seem to be in the wrong unit.

use std::collections::HashSet;

use super::lexer::Place;
use super::names::{Resolved, Symbol, resolve};
use super::parser::{Statement, Term};
use super::terms::{MonitorKind, Script};
use crate::contracts::levels::{FAR, Finding, Outlook, Scale, Side, Verdict, shown};
use crate::contracts::lowered::Price;
use crate::contracts::today::Today;
use crate::graph::operations::Binary;
use crate::invalid::{excerpt, pointer_part};

/// A script of many like lines would otherwise get a reply longer than itself.
const MAX_FINDINGS: usize = 10;

/// What an expression is on every path and date.
#[derive(Clone, Copy)]
enum Value<'a> {
    Number(f64),
    /// One of an event's `values`.
    ByDate(&'a [f64]),
    /// A positive multiple of a price or of its extreme or mean, and the mention that reads it.
    Price(Price, f64, usize),
    Other,
}

/// A price, and the levels that it meets in one operation.
struct Meeting<'a> {
    price: Price,
    factor: f64,
    levels: Value<'a>,
    /// Otherwise the levels are strikes, floors or caps.
    is_comparison: bool,
    event: usize,
    name: &'a str,
    place: Place,
}

/// Reads each line once, in order.
struct Reader<'a> {
    resolved: &'a Resolved<'a>,
    /// What each monitor gives, if that is a price.
    monitors: Vec<Option<Price>>,
    /// A variable is followed only if no more than one statement sets it.
    variables: Vec<Value<'a>>,
    assignments: Vec<usize>,
    event: usize,
    meetings: Vec<Meeting<'a>>,
}

impl<'a> Reader<'a> {
    fn meetings(script: &'a Script, resolved: &'a Resolved<'a>) -> Vec<Meeting<'a>> {
        let mut assignments = vec![0; resolved.variables.len()];
        for (mention, symbol) in resolved.events.iter().flat_map(|(body, symbols)| body.mentions.iter().zip(symbols)) {
            if let Symbol::Variable(at) = symbol {
                assignments[*at] += usize::from(mention.is_assigned);
            }
        }
        let at_first = |(&start, &count): (&f64, &usize)| if count == 0 { Value::Number(start) } else { Value::Other };
        let variables = resolved.variables.iter().zip(&assignments).map(at_first).collect();
        let monitors = script.monitors.values().zip(&resolved.monitors);
        let monitors = monitors.map(|(monitor, of)| of.filter(|_| monitor.kind != MonitorKind::Touched)).collect();
        let mut reader = Self { resolved, monitors, variables, assignments, event: 0, meetings: vec![] };
        for (event, (body, _)) in resolved.events.iter().enumerate() {
            reader.event = event;
            reader.statements(&body.statements);
        }
        reader.meetings
    }

    fn statements(&mut self, statements: &[Statement]) {
        for statement in statements {
            match statement {
                Statement::Assign(mention, terms) => {
                    let value = self.expression(terms);
                    if let Symbol::Variable(at) = self.resolved.events[self.event].1[*mention]
                        && self.assignments[at] == 1
                    {
                        self.variables[at] = value;
                    }
                }
                Statement::Pay(terms, _) | Statement::Offer(_, terms, _) => _ = self.expression(terms),
                Statement::Stop => {}
                Statement::If(branches, otherwise) => {
                    for (condition, statements) in branches {
                        self.expression(condition);
                        self.statements(statements);
                    }
                    self.statements(otherwise);
                }
            }
        }
    }

    fn expression(&mut self, terms: &[Term]) -> Value<'a> {
        let mut stack = Vec::new();
        for &term in terms {
            let mut pop = || stack.pop().expect("the parser gives each operator its operands");
            let value = match term {
                Term::Number(number) => Value::Number(number),
                Term::Name(mention) => self.read(mention),
                Term::Binary(operation) => {
                    let (b, a) = (pop(), pop());
                    self.binary(operation, a, b)
                }
                Term::Swap => {
                    let (b, a) = (pop(), pop());
                    stack.push(b);
                    a
                }
                Term::Unary(_) | Term::Negate | Term::Not | Term::And | Term::Or => {
                    stack.truncate(stack.len() - if matches!(term, Term::And | Term::Or) { 2 } else { 1 });
                    Value::Other
                }
            };
            stack.push(value);
        }
        stack[0]
    }

    fn read(&self, mention: usize) -> Value<'a> {
        match self.resolved.events[self.event].1[mention] {
            Symbol::Price(price) => Value::Price(price, 1.0, mention),
            Symbol::Monitor(at) => self.monitors[at].map_or(Value::Other, |price| Value::Price(price, 1.0, mention)),
            Symbol::Variable(at) => match self.variables[at] {
                Value::Price(price, factor, _) => Value::Price(price, factor, mention),
                value => value,
            },
            Symbol::Parameter(value) => Value::Number(value),
            Symbol::Values(values) => Value::ByDate(values),
            Symbol::Time => Value::Other,
        }
    }

    fn binary(&mut self, operation: Binary, a: Value<'a>, b: Value<'a>) -> Value<'a> {
        use Value::{ByDate, Number};
        match (operation, a, b) {
            (_, Number(a), Number(b)) => return Number(operation.apply(a, b)),
            (Binary::Multiply, Number(by), Value::Price(price, factor, mention))
            | (Binary::Multiply | Binary::Divide, Value::Price(price, factor, mention), Number(by))
                if by > 0.0 =>
            {
                return Value::Price(price, operation.apply(factor, by), mention);
            }
            (Binary::Add | Binary::Multiply | Binary::Divide | Binary::Power, ..) => {}
            (_, Value::Price(price, factor, mention), levels @ (Number(_) | ByDate(_)))
            | (_, levels @ (Number(_) | ByDate(_)), Value::Price(price, factor, mention)) => {
                let (event, is_comparison) = (self.event, operation.compares());
                let mention = &self.resolved.events[event].0.mentions[mention];
                let (name, place) = (mention.name, mention.place);
                self.meetings.push(Meeting { price, factor, levels, is_comparison, event, name, place });
            }
            _ => {}
        }
        Value::Other
    }
}

impl Meeting<'_> {
    fn levels(&self) -> &[f64] {
        match &self.levels {
            Value::Number(level) => std::slice::from_ref(level),
            Value::ByDate(levels) => levels,
            _ => &[],
        }
    }

    fn finding(&self, scale: Scale) -> Option<Finding> {
        // A price less a small strike or fee is ordinary.
        let is_judged = self.is_comparison || scale.is_performance() && self.factor == 1.0;
        let (_, misreading) = scale.times(self.factor).judge_list(self.levels(), Side::Either).filter(|_| is_judged)?;
        // A multiple of a price may be a sum of money, whose level says nothing of the price's.
        let misreading = if self.is_comparison && self.factor == 1.0 { misreading } else { misreading.doubted() };
        let Place { line, column } = self.place;
        Some(Finding {
            pointer: format!("/events/{}/do/{line}", self.event),
            detail: format!("column {column}: {:?} is set against {}", excerpt(self.name), misreading.advice()),
            verdict: misreading.verdict,
        })
    }
}

/// The numbers that seem to be in the wrong unit, the gravest first. The script must have passed its check.
pub fn findings(script: &Script, outlook: &Outlook) -> Vec<Finding> {
    let resolved = resolve(script, outlook.today.names).expect("the script was checked");
    let references = script.references_of(outlook.today);
    let performance = outlook.of_performance(&references);
    let own = |(asset, &reference)| outlook.of_price(asset).having_been(reference);
    let prices = Vec::from_iter(references.iter().enumerate().map(own));
    let scale = |price| match price {
        Price::Asset(place) => prices[outlook.today.assets.partition_point(|asset| asset.place < place)],
        Price::Worst | Price::Best => performance,
    };
    let (mut findings, mut of_performance) = (Vec::new(), Vec::new());
    for ((name, monitor), of) in script.monitors.iter().zip(&resolved.monitors) {
        for (field, level, side) in [("lower", monitor.lower, Side::Lower), ("upper", monitor.upper, Side::Upper)] {
            let (Some(scale), Some(level)) = (of.map(scale), level) else { continue };
            let pointer = format!("/monitors/{}/{field}", pointer_part(name));
            findings.extend(scale.judge(level, side).map(|misreading| misreading.at(pointer)));
            of_performance.extend(scale.is_performance().then_some(level));
        }
    }
    for meeting in Reader::meetings(script, &resolved) {
        findings.extend(meeting.finding(scale(meeting.price)));
        if scale(meeting.price).is_performance() {
            of_performance.extend(meeting.levels().first().map(|level| level / meeting.factor));
        }
    }
    // References of 1 make `worst` the least price, which is meant if the script sets it against prices.
    let is_price = |&level: &f64| level >= FAR && performance.is_near(level);
    if !of_performance.iter().any(is_price) {
        findings.extend(script.misread_references(outlook.today));
    }
    findings.sort_by_key(|finding| std::cmp::Reverse(finding.verdict));
    let mut seen = HashSet::new();
    findings.into_iter().filter(|finding| seen.insert(finding.pointer.clone())).take(MAX_FINDINGS).collect()
}

impl Script {
    /// References that are 100% written as 1 or 100. Any other may be the price of a share that has crashed or soared,
    /// and so may 100.
    pub(crate) fn misread_references(&self, today: &Today) -> Vec<Finding> {
        let Some(references) = &self.references else { return vec![] };
        let finding = |asset| {
            let at = self.reference_place(asset, today);
            let (reference, scale) = (references[at], Scale::of_past(asset));
            let verdict = match reference {
                1.0 if scale.gap(1.0) >= FAR && asset.spot > 1.0 => Verdict::Refuse,
                1.0 | 100.0 if scale.gap(reference) >= FAR => Verdict::Doubt,
                1.0 if !scale.is_near(1.0) => Verdict::Doubt,
                _ => return None,
            };
            let detail = format!(
                "is {reference}, but a reference is a price, and the spot is {}; write the initial price, or if that was \
                 {reference}, show it in `history`",
                shown(asset.spot)
            );
            Some(Finding { pointer: format!("/references/{at}"), detail, verdict })
        };
        today.assets.iter().filter_map(finding).take(MAX_FINDINGS).collect()
    }
}
