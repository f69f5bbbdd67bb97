//! A script as a syntax tree, and how a request states it.

use serde_json::{Value, json};

use super::calendar::{Calendar, Day, Schedule};
use super::market::Market;

pub const MAX_VARIABLES: usize = 4;

pub struct Script {
    /// The places in the market of the assets that it is on.
    pub assets: Vec<usize>,
    pub references: Option<Vec<f64>>,
    /// The starting value of each variable.
    pub state: [f64; MAX_VARIABLES],
    pub monitors: Vec<Monitor>,
    pub events: Vec<Event>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Price {
    /// By its place in the market.
    Asset(usize),
    Worst,
    Best,
}

pub struct Monitor {
    pub statistic: Statistic,
    pub of: Price,
    pub looks: Looks,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Statistic {
    Minimum,
    Maximum,
    Average,
    Touched { lower: Option<f64>, upper: Option<f64> },
}

#[derive(Clone)]
pub enum Looks {
    On(Schedule),
    Between(Day, Day),
}

pub struct Event {
    pub schedule: Schedule,
    pub paid: Paid,
    /// Each name's value on each day.
    pub values: Vec<Vec<f64>>,
    pub statements: Vec<Statement>,
}

pub enum Paid {
    AtOnce,
    On(Vec<Day>),
    BusinessDaysLater(usize),
}

#[derive(Clone)]
pub enum Statement {
    Set(usize, Expression),
    Pay(Expression),
    Stop,
    Offer(Right, Expression),
    If(Expression, Vec<Statement>, Vec<Statement>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Right {
    Exercise,
    Redeem,
}

#[derive(Clone)]
pub enum Expression {
    Number(f64),
    Time,
    Variable(usize),
    Value(usize),
    Price(Price),
    Monitor(usize),
    Apply(Operation, Vec<Expression>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Or,
    And,
    Not,
    Less,
    AtMost,
    Greater,
    AtLeast,
    Equal,
    Unequal,
    Add,
    Subtract,
    Multiply,
    Divide,
    Negate,
    Power,
    Min,
    Max,
    Abs,
    Exp,
    Ln,
    Sqrt,
}

/// How tightly a comparison binds, a leading minus, and a name or a call.
const COMPARISON: u8 = 4;
const MINUS: u8 = 7;
const ATOM: u8 = 9;

impl Operation {
    pub fn of<const N: usize>(self, operands: [Expression; N]) -> Expression {
        Expression::Apply(self, operands.into())
    }

    /// Its symbol, and how tightly it binds.
    pub fn syntax(self) -> (&'static str, u8) {
        match self {
            Self::Or => ("or", 1),
            Self::And => ("and", 2),
            Self::Not => ("not", 3),
            Self::Less => ("<", COMPARISON),
            Self::AtMost => ("<=", COMPARISON),
            Self::Greater => (">", COMPARISON),
            Self::AtLeast => (">=", COMPARISON),
            Self::Equal => ("==", COMPARISON),
            Self::Unequal => ("!=", COMPARISON),
            Self::Add => ("+", 5),
            Self::Subtract => ("-", 5),
            Self::Multiply => ("*", 6),
            Self::Divide => ("/", 6),
            Self::Negate => ("-", MINUS),
            Self::Power => ("^", 8),
            Self::Min => ("min", ATOM),
            Self::Max => ("max", ATOM),
            Self::Abs => ("abs", ATOM),
            Self::Exp => ("exp", ATOM),
            Self::Ln => ("ln", ATOM),
            Self::Sqrt => ("sqrt", ATOM),
        }
    }
}

macro_rules! arithmetic {
    ($($trait:ident $method:ident $operation:ident),*) => {$(
        impl std::ops::$trait for Expression {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                Operation::$operation.of([self, other])
            }
        }
    )*};
}
arithmetic!(Add add Add, Sub sub Subtract, Mul mul Multiply, Div div Divide);

impl Statistic {
    pub fn name(self) -> &'static str {
        match self {
            Self::Minimum => "minimum",
            Self::Maximum => "maximum",
            Self::Average => "average",
            Self::Touched { .. } => "touched",
        }
    }

    /// The logarithms of the barriers. One that it lacks is infinitely far.
    pub fn log_barriers(self) -> (f64, f64) {
        let (lower, upper) = if let Self::Touched { lower, upper } = self { (lower, upper) } else { (None, None) };
        (lower.map_or(f64::NEG_INFINITY, f64::ln), upper.map_or(f64::INFINITY, f64::ln))
    }
}

impl Right {
    pub fn name(self) -> &'static str {
        if self == Self::Exercise { "exercise" } else { "redeem" }
    }

    /// Which of two values the party with the right would take.
    pub fn choose(self, a: f64, b: f64) -> f64 {
        if self == Self::Exercise { a.max(b) } else { a.min(b) }
    }
}

impl Looks {
    pub fn is_continuous(&self) -> bool {
        matches!(self, Self::Between(..))
    }

    /// The first day and the last.
    pub fn span(&self) -> (Day, Day) {
        match self {
            Self::On(schedule) => (schedule.days[0], schedule.last()),
            Self::Between(from, until) => (*from, *until),
        }
    }

    pub fn include(&self, day: Day) -> bool {
        match self {
            Self::On(schedule) => schedule.days.contains(&day),
            Self::Between(from, until) => (*from..=*until).contains(&day),
        }
    }
}

impl Event {
    pub fn new(schedule: Schedule, statements: Vec<Statement>) -> Self {
        Self { schedule, paid: Paid::AtOnce, values: Vec::new(), statements }
    }

    /// Its statements at every depth, each with the number of blocks around it.
    pub fn all_statements(&self) -> Vec<(&Statement, usize)> {
        let mut all = Vec::from_iter(self.statements.iter().map(|statement| (statement, 0)));
        let mut next = 0;
        while let Some(&(statement, depth)) = all.get(next) {
            if let Statement::If(_, then, otherwise) = statement {
                all.extend(then.iter().chain(otherwise).map(|inner| (inner, depth + 1)));
            }
            next += 1;
        }
        all
    }

    /// Its expressions at every depth.
    pub fn all_expressions(&self) -> Vec<&Expression> {
        let mut all = Vec::from_iter(self.all_statements().into_iter().filter_map(|(statement, _)| match statement {
            Statement::Set(_, own) | Statement::Pay(own) | Statement::Offer(_, own) | Statement::If(own, ..) => {
                Some(own)
            }
            Statement::Stop => None,
        }));
        let mut next = 0;
        while let Some(&expression) = all.get(next) {
            if let Expression::Apply(_, operands) = expression {
                all.extend(operands);
            }
            next += 1;
        }
        all
    }
}

impl Script {
    /// A script on the first asset.
    pub fn new(monitors: Vec<Monitor>, events: Vec<Event>) -> Self {
        Self { assets: vec![0], references: None, state: [0.0; MAX_VARIABLES], monitors, events }
    }

    pub fn last_day(&self) -> Day {
        self.events.iter().map(|event| event.schedule.last()).max().unwrap()
    }

    pub fn right(&self) -> Option<Right> {
        let mut statements = self.events.iter().flat_map(Event::all_statements);
        statements
            .find_map(|(statement, _)| if let Statement::Offer(right, _) = statement { Some(*right) } else { None })
    }

    /// What `worst` and `best` divide its asset of this rank by.
    pub fn reference(&self, market: &Market, rank: usize) -> f64 {
        self.references.as_ref().map_or(market.assets[self.assets[rank]].spot, |references| references[rank])
    }

    pub fn lists_assets(&self, market: &Market) -> bool {
        !self.assets.iter().copied().eq(0..market.assets.len())
    }

    pub fn json(&self, market: &Market, calendar: Calendar) -> Value {
        let writer = Writer { script: self, market, calendar };
        let mut json = json!({"type": "script"});
        if self.lists_assets(market) {
            json["assets"] = self.assets.iter().map(|&place| market.assets[place].name).collect();
        }
        if let Some(references) = &self.references {
            json["references"] = json!(references);
        }
        for (at, start) in self.state.iter().enumerate().filter(|(_, start)| **start != 0.0) {
            json["state"][format!("x{at}")] = json!(start);
        }
        for (at, monitor) in self.monitors.iter().enumerate() {
            json["monitors"][format!("m{at}")] = writer.monitor(monitor);
        }
        json["events"] = self.events.iter().map(|event| writer.event(event)).collect();
        json
    }
}

struct Writer<'a> {
    script: &'a Script,
    market: &'a Market,
    calendar: Calendar,
}

impl Writer<'_> {
    fn monitor(&self, monitor: &Monitor) -> Value {
        let mut json = json!({"type": monitor.statistic.name(), "of": self.price(monitor.of)});
        if let Statistic::Touched { lower, upper } = monitor.statistic {
            for (name, level) in [("lower", lower), ("upper", upper)] {
                level.into_iter().for_each(|level| json[name] = json!(level));
            }
        }
        match &monitor.looks {
            Looks::On(schedule) => json["times"] = schedule.json(self.calendar),
            Looks::Between(from, until) => {
                (json["from"], json["until"]) = (self.calendar.json(*from), self.calendar.json(*until));
            }
        }
        json
    }

    fn event(&self, event: &Event) -> Value {
        let mut json = json!({"times": event.schedule.json(self.calendar)});
        match &event.paid {
            Paid::AtOnce => {}
            Paid::On(days) => json["payment_times"] = self.calendar.list(days.iter().copied()),
            Paid::BusinessDaysLater(lag) => json["payment_lag"] = json!(lag),
        }
        for (at, values) in event.values.iter().enumerate() {
            json["values"][format!("k{at}")] = json!(values);
        }
        json["do"] = event.statements.iter().map(|statement| self.statement(statement)).collect();
        json
    }

    fn price(&self, price: Price) -> &'static str {
        match price {
            Price::Worst => "worst",
            Price::Best => "best",
            Price::Asset(_) if self.script.assets.len() == 1 => "spot",
            Price::Asset(place) => self.market.assets[place].name,
        }
    }

    fn statement(&self, statement: &Statement) -> String {
        let block = |statements: &[Statement]| Vec::from_iter(statements.iter().map(|s| self.statement(s))).join("; ");
        match statement {
            Statement::Set(at, value) => format!("x{at} = {}", self.expression(value, 0)),
            Statement::Pay(amount) => format!("pay {}", self.expression(amount, 0)),
            Statement::Stop => "stop".into(),
            Statement::Offer(right, amount) => format!("{} {}", right.name(), self.expression(amount, 0)),
            Statement::If(condition, then, otherwise) => {
                let start = format!("if {} {{ {} }}", self.expression(condition, 0), block(then));
                match &otherwise[..] {
                    [] => start,
                    [Statement::If(..)] => format!("{start} else {}", block(otherwise)),
                    _ => format!("{start} else {{ {} }}", block(otherwise)),
                }
            }
        }
    }

    /// It is in brackets only if it binds more loosely than `least`, so the engine's precedence is tested too.
    fn expression(&self, expression: &Expression, least: u8) -> String {
        let (text, binding) = match expression {
            Expression::Number(number) => (number.to_string(), if number.is_sign_negative() { MINUS } else { ATOM }),
            Expression::Time => ("time".into(), ATOM),
            Expression::Variable(at) => (format!("x{at}"), ATOM),
            Expression::Value(at) => (format!("k{at}"), ATOM),
            Expression::Monitor(at) => (format!("m{at}"), ATOM),
            Expression::Price(price) => match self.price(*price) {
                name if name.contains('.') => (format!("`{name}`"), ATOM),
                name => (name.into(), ATOM),
            },
            Expression::Apply(operation, operands) => {
                let (symbol, binding) = operation.syntax();
                let text = match &operands[..] {
                    _ if binding == ATOM => {
                        let arguments = Vec::from_iter(operands.iter().map(|each| self.expression(each, 0)));
                        format!("{symbol}({})", arguments.join(", "))
                    }
                    [a, b] => {
                        let chains = binding != COMPARISON && *operation != Operation::Power;
                        let left = self.expression(a, if chains { binding } else { binding + 1 });
                        format!("{left} {symbol} {}", self.expression(b, binding + 1))
                    }
                    _ => format!("{symbol} {}", self.expression(&operands[0], binding + 1)),
                };
                (text, binding)
            }
        };
        if binding < least { format!("({text})") } else { text }
    }
}
