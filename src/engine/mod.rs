//! The one place that knows both a contract and a model.
//!
//! [`compile`] lowers a product, runs the [`passes`] on its graph, and gives a [`profile`]: the facts that a sampler plans
//! with, and the [`programs`] that it runs. A [`walker`] takes a block of paths along one grid, shows each step to the
//! [`observers`], and lets the [`evaluator`] run each date's instructions.

mod book;
pub mod compile;
pub mod draws;
mod evaluator;
pub mod exercise;
pub mod gradient;
pub mod grid;
mod joining;
pub mod observers;
mod offers;
pub mod passes;
pub mod payoff;
pub mod profile;
pub mod programs;
pub mod rights;
pub mod smoothing;
mod standing;
#[cfg(test)]
mod tests;
pub mod timeline;
pub mod value;
pub mod walker;
