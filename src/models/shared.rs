//! A model that the many runs of one request hold in common, with what follows from it alone.

use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::{RawValue, to_raw_value};

use super::market::Pieces;
use super::process::Process;
use super::{History, Model};
use crate::invalid::Warning;

/// Cloning it costs nothing, and a trade's process costs only as much as the trade has assets.
#[derive(Clone, Debug)]
pub struct SharedModel(Arc<Known>);

#[derive(Debug)]
struct Known {
    model: Model,
    pieces: Option<Pieces>,
    later: Option<Arc<Later>>,
    /// Every sampler's spec holds it.
    json: OnceLock<Box<RawValue>>,
    doubts: OnceLock<Vec<Warning>>,
}

/// The day of a scenario. Rates, volatilities and dividends stay at their dates, as they do for theta.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Later {
    pub years: f64,
    /// Each asset's fixings as of that day.
    pub histories: Vec<Arc<History>>,
}

/// A model as a sampler's spec holds it.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum InSpec<M> {
    Later { model: M, later: Arc<Later> },
    Today(M),
}

impl SharedModel {
    fn new(model: Model, pieces: Option<Pieces>, later: Option<Arc<Later>>) -> Self {
        let pieces =
            pieces.or_else(|| if let Model::Market(market) = &model { Some(Pieces::new(market)) } else { None });
        Self(Arc::new(Known { model, pieces, later, json: OnceLock::new(), doubts: OnceLock::new() }))
    }

    /// The same numbers on a later day.
    pub fn on(&self, later: Later) -> Self {
        Self::new(self.0.model.clone(), self.0.pieces.clone(), Some(later.into()))
    }

    pub fn is_later(&self) -> bool {
        self.0.later.is_some()
    }

    /// A changed copy of this model, which shares the curves and the assets that the change leaves as they are.
    pub fn changed(&self, model: Model) -> Self {
        let pieces = match (&self.0.model, &self.0.pieces, &model) {
            (Model::Market(own), Some(pieces), Model::Market(other)) => Some(pieces.carried_over(own, other)),
            _ => None,
        };
        Self::new(model, pieces, self.0.later.clone())
    }

    /// See [`Parameters::process`](super::parameters::Parameters::process).
    pub fn process(&self, places: &[usize]) -> Process {
        let mut process = match (&self.0.model, &self.0.pieces) {
            (Model::Market(market), Some(pieces)) => pieces.process(market, places),
            (model, _) => model.parameters().process(places),
        };
        if let Some(Later { years, histories }) = self.0.later.as_deref() {
            if *years > 0.0 {
                process.age(*years);
            }
            process.assets.iter_mut().for_each(|asset| asset.history = histories[asset.place].clone());
        }
        process
    }

    pub fn doubts(&self) -> Vec<Warning> {
        self.0.doubts.get_or_init(|| self.parameters().doubts()).clone()
    }
}

impl From<Model> for SharedModel {
    fn from(model: Model) -> Self {
        Self::new(model, None, None)
    }
}

impl Deref for SharedModel {
    type Target = Model;

    fn deref(&self) -> &Model {
        &self.0.model
    }
}

impl PartialEq for SharedModel {
    fn eq(&self, other: &Self) -> bool {
        (&self.0.model, &self.0.later) == (&other.0.model, &other.0.later)
    }
}

impl Serialize for SharedModel {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Known { model, later, json, .. } = &*self.0;
        let in_spec = later.clone().map_or(InSpec::Today(model), |later| InSpec::Later { model, later });
        json.get_or_init(|| to_raw_value(&in_spec).expect("a model is plain data")).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for SharedModel {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(match InSpec::deserialize(deserializer)? {
            InSpec::Later { model, later } => Self::new(model, None, Some(later)),
            InSpec::Today(model) => Self::new(model, None, None),
        })
    }
}
