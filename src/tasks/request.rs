//! A request of any kind.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::calibration::{Calibration, CalibrationRequest};
use super::flow::FlowRequest;
use super::pilot::{PilotReport, PilotRequest};
use super::price::PriceRequest;
use super::risk::RiskRequest;
use super::settings::MAX_SEED;
use super::{Context, Estimate, RunError};
use crate::invalid::Invalid;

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
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Request {
    Price(Box<PriceRequest>),
    Risk(Box<RiskRequest>),
    Flow(Box<FlowRequest>),
    Pilot(Box<PilotRequest>),
    Calibration(Box<CalibrationRequest>),
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Outcome {
    Estimate(Box<Estimate>),
    Pilot(Box<PilotReport>),
    Calibration(Box<Calibration>),
}

impl Request {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Price(_) => Kind::Price,
            Self::Risk(_) => Kind::Risk,
            Self::Flow(_) => Kind::Flow,
            Self::Pilot(_) => Kind::Pilot,
            Self::Calibration(_) => Kind::Calibration,
        }
    }

    /// Draws a seed if there is none, so that the request gives the same bits whenever it runs.
    pub fn fix_seed(&mut self) {
        let seed = match self {
            Self::Price(request) => &mut request.seed,
            Self::Risk(request) => &mut request.seed,
            Self::Flow(request) => &mut request.seed,
            Self::Calibration(request) => &mut request.seed,
            // A pilot's seed comes from its cache key.
            Self::Pilot(_) => return,
        };
        seed.get_or_insert_with(|| rand::random_range(0..=MAX_SEED));
    }

    /// The rules between fields. They assume that each field is within the bounds of its schema.
    pub(crate) fn check(&self) -> Result<(), Invalid> {
        match self {
            Self::Price(request) => request.check(),
            Self::Risk(request) => request.check(),
            Self::Flow(request) => request.check(),
            Self::Pilot(request) => request.check(),
            Self::Calibration(request) => request.check(),
        }
    }

    /// Validates the request and computes its result, blocking until it is done.
    pub fn run(mut self, context: &Context) -> Result<Outcome, RunError> {
        self.check()?;
        self.fix_seed();
        Ok(match self {
            Self::Price(request) => Outcome::Estimate(Box::new(request.run(context)?)),
            Self::Risk(request) => Outcome::Estimate(Box::new(request.run(context)?)),
            Self::Flow(request) => Outcome::Estimate(Box::new(request.run(context)?)),
            Self::Pilot(request) => Outcome::Pilot(Box::new(request.run(context)?)),
            Self::Calibration(request) => Outcome::Calibration(Box::new(request.run(context)?)),
        })
    }
}
