//! Estimators as planning rules over one adaptive driver. Nothing here knows what is being sampled.
//!
//! A [`sampler`] evaluates a [`group`] of resolutions in [`batch`]es, which give [`moments`]. A [`rule`] turns a
//! [`shape`] into weighted terms. The [`planner`] picks the shape and weights from a [`pilot`], and the [`driver`]
//! samples until the [`evidence`] and the [`bias`] meet the target. It then tests the [`identities`].

mod accumulator;
pub mod allocation;
pub mod batch;
pub mod bias;
pub mod cache;
pub mod cost_model;
pub mod driver;
pub mod evidence;
pub mod executor;
pub mod group;
pub mod identities;
pub mod mean_variance;
pub mod moments;
pub mod optimiser;
pub mod pilot;
pub mod planner;
pub mod rates;
pub mod rule;
pub mod sampler;
pub mod schedule;
pub mod shape;
pub mod stop;

pub use self::executor::Executor;
