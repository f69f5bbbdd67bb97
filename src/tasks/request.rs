//! A request of any kind.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::calibration::{Calibration, CalibrationRequest};
use super::flow::FlowRequest;
use super::footprint::Footprint;
use super::input::{Null, ParseError, Shape, decode};
use super::pilot::{PilotReport, PilotRequest};
use super::price::PriceRequest;
use super::price::book::{BookRequest, with_every_bad_trade};
use super::risk::RiskRequest;
use super::settings::{DEFAULT_SECONDS, MAX_SEED};
use super::{Context, Estimate, RunError};
use crate::invalid::Invalid;
use crate::stop::{Halt, Stop};

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Kind {
    Price,
    Risk,
    Flow,
    Pilot,
    Calibration,
    Book,
}

impl Kind {
    #[cfg(feature = "server")]
    pub(crate) const ALL: [Self; 6] = [Self::Price, Self::Risk, Self::Flow, Self::Pilot, Self::Calibration, Self::Book];

    /// The name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Price => "price",
            Self::Risk => "risk",
            Self::Flow => "flow",
            Self::Pilot => "pilot",
            Self::Calibration => "calibration",
            Self::Book => "book",
        }
    }

    fn shape(self) -> &'static Shape {
        static SHAPES: [LazyLock<Shape>; 6] = [
            LazyLock::new(Shape::of::<PriceRequest>),
            LazyLock::new(Shape::of::<RiskRequest>),
            LazyLock::new(Shape::of::<FlowRequest>),
            LazyLock::new(Shape::of::<PilotRequest>),
            LazyLock::new(Shape::of::<CalibrationRequest>),
            LazyLock::new(Shape::of::<BookRequest>),
        ];
        &SHAPES[self as usize]
    }
}

/// A request of any kind.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Request {
    Price(Box<PriceRequest>),
    Risk(Box<RiskRequest>),
    Flow(Box<FlowRequest>),
    Pilot(Box<PilotRequest>),
    Calibration(Box<CalibrationRequest>),
    Book(Box<BookRequest>),
}

/// The result of a request. Prices, books, risks and flows give estimates.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Outcome {
    Estimate(Box<Estimate>),
    Pilot(Box<PilotReport>),
    Calibration(Box<Calibration>),
}

impl Request {
    /// Reads and validates JSON in UTF-8, or in UTF-16 with a byte-order mark.
    pub fn parse(kind: Kind, bytes: &[u8]) -> Result<Self, ParseError> {
        let request = Self::read(kind, bytes, Duration::MAX)?;
        request.check()?;
        Ok(request)
    }

    /// Checks each field on its own, in a time that is linear in the text. For a book with a bad field, it spends up to
    /// `patience` on listing the other trades' faults too.
    pub(crate) fn read(kind: Kind, bytes: &[u8], patience: Duration) -> Result<Self, ParseError> {
        let (shape, value) = (kind.shape(), decode(bytes)?);
        Ok(match kind {
            Kind::Price => Self::Price(shape.read(value)?),
            Kind::Risk => Self::Risk(shape.read(value)?),
            Kind::Flow => Self::Flow(shape.read(value)?),
            Kind::Pilot => Self::Pilot(shape.read(value)?),
            Kind::Calibration => Self::Calibration(shape.read(value)?),
            Kind::Book => match shape.read(value) {
                Ok(book) => Self::Book(book),
                Err(faults) => {
                    let check = |others| Self::Book(shape.read(others)?).check_within(patience).map(drop);
                    return Err(with_every_bad_trade(faults, decode(bytes)?, check).into());
                }
            },
        })
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Price(_) => Kind::Price,
            Self::Risk(_) => Kind::Risk,
            Self::Flow(_) => Kind::Flow,
            Self::Pilot(_) => Kind::Pilot,
            Self::Calibration(_) => Kind::Calibration,
            Self::Book(_) => Kind::Book,
        }
    }

    /// Draws a seed if there is none, so that the request gives the same bits whenever it runs.
    pub fn fix_seed(&mut self) {
        let seed = match self {
            Self::Price(request) => &mut request.seed,
            Self::Risk(request) => &mut request.seed,
            Self::Flow(request) => &mut request.seed,
            Self::Calibration(request) => &mut request.seed,
            Self::Book(request) => &mut request.seed,
            // A pilot's seed comes from its cache key.
            Self::Pilot(_) => return,
        };
        seed.get_or_insert_with(|| rand::random_range(0..=MAX_SEED));
    }

    /// The rules between fields. They assume that each field is within the bounds of its schema.
    fn check(&self) -> Result<Footprint, Invalid> {
        match self {
            Self::Price(request) => request.check(),
            Self::Risk(request) => request.check(),
            Self::Flow(request) => request.check(),
            Self::Pilot(request) => request.check(),
            Self::Calibration(request) => request.check(),
            Self::Book(request) => request.check(),
        }
    }

    /// The same, but that there is no verdict if that takes longer than `patience`, or than the stop in force allows.
    pub(crate) fn check_within(&self, patience: Duration) -> Result<Option<Footprint>, Invalid> {
        let stop = Stop { deadline: Instant::now().checked_add(patience), ..Stop::in_force() };
        stop.enforce(|| Ok::<_, Halt>(self.check())).ok().transpose()
    }

    fn max_seconds(&self) -> f64 {
        let given = match self {
            Self::Price(request) => request.accuracy.max_seconds,
            Self::Risk(request) => request.accuracy.max_seconds,
            Self::Flow(request) => request.accuracy.max_seconds,
            Self::Pilot(request) => request.accuracy().and_then(|accuracy| accuracy.max_seconds),
            Self::Calibration(request) => request.max_seconds,
            Self::Book(request) => request.accuracy.max_seconds,
        };
        given.unwrap_or(DEFAULT_SECONDS)
    }

    /// Validates the request and computes its result, blocking until it is done.
    pub fn run(mut self, context: &Context) -> Result<Outcome, RunError> {
        self.kind().shape().conform(&mut json!(self), Null::NotFinite)?;
        self.fix_seed();
        self.compute(None, context)
    }

    /// Computes a request that has been read and has its seed. Without the `footprint` that its check gives, that check is
    /// the first of its work.
    pub(crate) fn compute(&self, footprint: Option<Footprint>, context: &Context) -> Result<Outcome, RunError> {
        context.lasting(self.max_seconds(), |context| {
            let footprint = footprint.map_or_else(|| self.check(), Ok)?;
            self.outcome(&context.holding(footprint)?)
        })
    }

    fn outcome(&self, context: &Context) -> Result<Outcome, RunError> {
        let estimate = |estimate| Outcome::Estimate(Box::new(Estimate { quantities: vec![], ..estimate }));
        let outcome = match self {
            Self::Price(request) => estimate(request.run(context)?),
            Self::Book(request) => estimate(request.run(context)?),
            Self::Risk(request) => estimate(request.run(context)?),
            Self::Flow(request) => estimate(request.run(context)?),
            Self::Pilot(request) => Outcome::Pilot(Box::new(request.run(context)?)),
            Self::Calibration(request) => Outcome::Calibration(Box::new(request.run(context)?)),
        };
        match find_null(&json!(outcome)) {
            Some(pointer) => Err(RunError::Failed(format!("the result's {pointer} is not a finite number"))),
            None => Ok(outcome),
        }
    }
}

/// The pointer to a null. Results leave out what is absent, so a null is serde_json's way to write NaN or infinity.
fn find_null(value: &Value) -> Option<String> {
    match value {
        Value::Null => Some(String::new()),
        Value::Array(items) => {
            items.iter().enumerate().find_map(|(at, item)| Some(format!("/{at}{}", find_null(item)?)))
        }
        Value::Object(fields) => fields.iter().find_map(|(name, field)| Some(format!("/{name}{}", find_null(field)?))),
        _ => None,
    }
}
