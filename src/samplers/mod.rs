//! The problems that the estimators solve.

pub mod combined;
pub mod cos_basket;
pub mod darcy;
pub mod nested;
pub mod path;
#[cfg(test)]
mod testing;
pub mod zakai;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::combined::{Combined, Weights};
use self::cos_basket::{CosBasketSampler, CosBasketSpec};
use self::darcy::{DarcySampler, DarcySpec};
use self::nested::{NestedSampler, NestedSpec};
use self::path::controls::ControlSampler;
use self::path::exercise::dual::{DualSampler, DualSpec};
use self::path::exercise::extrapolated::Extrapolated;
use self::path::{PathSampler, PathSpec};
use self::zakai::{ZakaiSampler, ZakaiSpec};
use crate::estimators::sampler::{Sampler, Source};

/// Everything that a sampler is built from. Its JSON keys the pilot cache, and travels to workers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SamplerSpec {
    Nested(NestedSpec),
    Path(PathSpec),
    PathControls(PathSpec),
    Dual(DualSpec),
    Zakai(ZakaiSpec),
    CosBasket(CosBasketSpec),
    Darcy(DarcySpec),
    /// Weighted sums of the values of some samplers.
    Combined(Vec<SamplerSpec>, Vec<Weights>),
}

impl SamplerSpec {
    pub fn build(&self) -> Source {
        Source { sampler: self.sampler(), spec: serde_json::to_string(self).expect("a spec is plain data").into() }
    }

    pub fn sampler(&self) -> Arc<dyn Sampler> {
        match self.clone() {
            Self::Nested(spec) => Arc::new(NestedSampler::new(spec)),
            Self::Path(spec) => match PathSampler::new(spec) {
                paths if paths.exercises_any_time() => Arc::new(Extrapolated(paths)),
                paths => Arc::new(paths),
            },
            Self::PathControls(spec) => Arc::new(ControlSampler::new(spec)),
            Self::Dual(spec) => Arc::new(DualSampler::new(spec)),
            Self::Zakai(spec) => Arc::new(ZakaiSampler::new(&spec)),
            Self::CosBasket(spec) => Arc::new(CosBasketSampler::new(&spec)),
            Self::Darcy(spec) => Arc::new(DarcySampler::new(&spec)),
            Self::Combined(specs, sums) => Arc::new(Combined::new(specs.iter().map(Self::sampler).collect(), sums)),
        }
    }
}
