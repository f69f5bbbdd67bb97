//! What a path sampler is built from.

use serde::{Deserialize, Serialize};

use super::greeks::Greek;
use super::ladder::Ladder;
use super::sizes::Sizes;
use crate::models::process::{Input, Process};
use crate::models::{Model, Scheme};
use crate::products::Product;
use crate::products::contract::{Contract, Profile};

/// A model with paths, a product on them, and every choice that alters the samples.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PathSpec {
    pub model: Model,
    pub product: Product,
    pub scheme: Scheme,
    pub refinement: u32,
    pub base_steps: u32,
    /// The fewest equal steps over which the scheme is stable.
    pub stable_steps: u32,
    pub antithetic: bool,
    pub smoothing: bool,
    pub controls: Controls,
    pub greeks: Option<GreekSpec>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Controls {
    /// Subtracted from the payoff, as far as they lie from their means.
    Subtracted(Vec<Control>),
    /// This many controls are quantities of their own, after the payoff, so that their multiples can be fitted.
    Exposed(usize),
}

impl Controls {
    pub const NONE: Self = Self::Subtracted(vec![]);

    /// A control whose mean is not known is left out.
    pub fn subtracted(multiples: impl Iterator<Item = f64>, means: &[f64]) -> Self {
        Self::Subtracted(multiples.zip(means).map(|(multiple, &mean)| Control { multiple, mean }).collect())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Control {
    pub multiple: f64,
    /// Undiscounted. It is part of the spec because a Fourier price is too slow to repeat for each sampler.
    pub mean: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GreekSpec {
    pub names: Vec<Greek>,
    pub relative_rmse: f64,
    /// Whether the differences must be wide enough to survive single precision.
    pub wide: bool,
}

impl PathSpec {
    pub(crate) fn process(&self) -> &dyn Process {
        self.model.process().expect("a path sampler's model has paths")
    }

    fn contract(&self) -> &dyn Contract {
        self.product.contract().expect("a path sampler's product is a function of a path")
    }

    pub(crate) fn profile(&self) -> Profile {
        self.contract().profile(self.process())
    }

    /// The undiscounted means of the controls that the product has under this model.
    pub(crate) fn control_means(&self) -> Vec<f64> {
        self.contract().control_means(&self.model, self.process(), &self.profile().timeline)
    }

    /// The same choices under another model, whose controls have other means.
    pub fn under(&self, model: Model) -> Self {
        let mut spec = Self { model, ..self.clone() };
        if let Controls::Subtracted(controls) = &self.controls
            && !controls.is_empty()
        {
            spec.controls =
                Controls::subtracted(controls.iter().map(|control| control.multiple), &spec.control_means());
        }
        spec
    }

    pub(super) fn weights(&self) -> &[f64] {
        if let Product::Basket(basket) = &self.product { &basket.weights } else { &[] }
    }

    pub fn ladder(&self) -> Ladder {
        Ladder::new(
            &self.profile().timeline,
            self.base_steps as usize,
            self.stable_steps as usize,
            self.refinement as usize,
        )
    }

    /// The count, from `base_steps` up, whose levels come nearest to holding the dates after some whole refinements.
    /// Any other leaves the last two levels of nearly one cost, or far apart.
    pub fn evenest_base_steps(&self) -> u32 {
        /// Each further step has to bring the levels this much nearer.
        const RELUCTANCE: f64 = 0.04;
        let timeline = self.profile().timeline;
        let fault = |steps: u32| {
            let ladder = Ladder::new(&timeline, steps as usize, self.stable_steps as usize, self.refinement as usize);
            (steps, ladder.unevenness() + RELUCTANCE * f64::from(steps))
        };
        let candidates = (self.base_steps..(timeline.dates() as u32).min(self.base_steps + 5)).map(fault);
        candidates.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(self.base_steps, |(steps, _)| steps)
    }

    pub fn sizes(&self) -> Sizes {
        let discount = libm::exp(-self.process().input(Input::Rate) * self.product.maturity());
        Sizes::new(self.process(), &self.profile(), self.weights(), discount)
    }
}
