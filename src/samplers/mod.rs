//! The problems that the estimators solve.

pub mod cos_basket;
pub mod darcy;
#[cfg(test)]
mod testing;
pub mod zakai;

use serde::{Deserialize, Serialize};

use crate::estimators::sampler::Source;

/// Everything that a sampler is built from. Its JSON keys the pilot cache, and travels to workers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SamplerSpec {}

impl SamplerSpec {
    pub fn build(&self) -> Source {
        match *self {}
    }
}
