//! A model that the many runs of one request hold in common, with what follows from it alone.

use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::{RawValue, to_raw_value};

use super::Model;
use super::market::Pieces;
use super::process::Process;
use crate::invalid::Warning;

/// Cloning it costs nothing, and a trade's process costs only as much as the trade has assets.
#[derive(Clone, Debug)]
pub struct SharedModel(Arc<Known>);

#[derive(Debug)]
struct Known {
    model: Model,
    pieces: Option<Pieces>,
    /// Every sampler's spec holds it.
    json: OnceLock<Box<RawValue>>,
    doubts: OnceLock<Vec<Warning>>,
}

impl SharedModel {
    fn new(model: Model, pieces: Option<Pieces>) -> Self {
        Self(Arc::new(Known { model, pieces, json: OnceLock::new(), doubts: OnceLock::new() }))
    }

    /// A changed copy of this model, which shares the curves and the assets that the change leaves as they are.
    pub fn changed(&self, model: Model) -> Self {
        let (Model::Market(own), Some(pieces), Model::Market(other)) = (&self.0.model, &self.0.pieces, &model) else {
            return model.into();
        };
        let pieces = pieces.carried_over(own, other);
        Self::new(model, Some(pieces))
    }

    /// See [`Parameters::process`](super::parameters::Parameters::process).
    pub fn process(&self, places: &[usize]) -> Process {
        match (&self.0.model, &self.0.pieces) {
            (Model::Market(market), Some(pieces)) => pieces.process(market, places),
            (model, _) => model.parameters().process(places),
        }
    }

    pub fn doubts(&self) -> Vec<Warning> {
        self.0.doubts.get_or_init(|| self.parameters().doubts()).clone()
    }
}

impl From<Model> for SharedModel {
    fn from(model: Model) -> Self {
        let pieces = if let Model::Market(market) = &model { Some(Pieces::new(market)) } else { None };
        Self::new(model, pieces)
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
        self.0.model == other.0.model
    }
}

impl Serialize for SharedModel {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.json.get_or_init(|| to_raw_value(&self.0.model).expect("a model is plain data")).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for SharedModel {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Model::deserialize(deserializer).map(Self::from)
    }
}
