//! Estimators as planning rules over one adaptive driver. Nothing here knows what is being sampled.
//!
//! A [`sampler`] evaluates a [`group`] of resolutions in [`batch`]es, which give [`moments`]. A [`rule`] turns a
//! [`shape`] into weighted terms. The rest has two sides, which both read [`evidence`] and its [`corrections`].
//!
//! - Forecasts decide what to sample, so a wrong one costs time. The [`planner`] picks a shape and weights from a [`pilot`]
//!   and its [`bias_forecast`], and a [`schedule`] gives each group a count from its [`variance_forecast`].
//! - The test decides when to stop, so a wrong one gives a false error. The [`driver`] samples until the [`verdict`] on
//!   the measured variance and [`bias`] meets the target. It then checks the [`identities`].

mod accumulator;
pub mod allocation;
pub mod batch;
pub mod bias;
pub mod bias_forecast;
pub mod cache;
pub mod corrections;
pub mod cost_model;
pub mod driver;
pub mod evidence;
pub mod executor;
pub mod group;
pub mod identities;
pub mod moments;
pub mod optimiser;
pub mod pilot;
pub mod planner;
pub mod rates;
pub mod rule;
pub mod sampler;
pub mod schedule;
pub mod shape;
pub mod variance_forecast;
pub mod verdict;

pub use self::executor::Executor;
