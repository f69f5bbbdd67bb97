//! The parameters that a fit moves, and the unbounded coordinates that the optimiser moves them in.

use std::f64::consts::FRAC_PI_2;

use crate::models::numbers::{Entry, Sought};
use crate::models::{Asset, Curve, Jumps, Model, Volatility};

impl Sought {
    fn warp(&self, value: f64) -> f64 {
        self.knee.map_or(value, |knee| libm::log(value + knee))
    }

    fn unwarp(&self, warped: f64) -> f64 {
        self.knee.map_or(warped, |knee| libm::exp(warped) - knee).clamp(self.bounds[0], self.bounds[1])
    }

    /// The middle of the warped range, and half its width.
    fn frame(&self) -> (f64, f64) {
        let [lower, upper] = self.bounds.map(|bound| self.warp(bound));
        (0.5 * (lower + upper), 0.5 * (upper - lower))
    }

    /// A sine folds the whole line into the range, so the optimiser can reach a bound and also leave it.
    pub fn value_at(&self, coordinate: f64) -> f64 {
        let (middle, half) = self.frame();
        self.unwarp(middle + half * libm::sin(coordinate / half))
    }

    /// The inverse of [`Self::value_at`], kept off the bounds, where the sine is flat.
    pub fn coordinate_of(&self, value: f64) -> f64 {
        let (middle, half) = self.frame();
        let sine = ((self.warp(value) - middle) / half).clamp(-1.0, 1.0);
        half * libm::asin(sine).clamp(0.03 - FRAC_PI_2, FRAC_PI_2 - 0.03)
    }

    /// The value a warped `step` from `value` towards the middle, and the change of coordinate that has the same
    /// effect to first order.
    pub fn shifted(&self, coordinate: f64, step: f64) -> (f64, f64) {
        let (middle, half) = self.frame();
        let (sin, cos) = libm::sincos(coordinate / half);
        let step = -step.copysign(sin);
        (self.unwarp(middle + half * sin + step), step / cos)
    }

    pub fn distance(&self, a: f64, b: f64) -> f64 {
        (self.warp(a) - self.warp(b)).abs()
    }

    /// The bound that `value` has all but reached.
    pub fn nearby_bound(&self, value: f64) -> Option<f64> {
        self.bounds.into_iter().find(|&bound| self.distance(value, bound) < 5e-3)
    }

    /// The value at the fraction `share` of the usual range.
    pub fn usual_value(&self, share: f64) -> f64 {
        let [lower, upper] = self.usual.map(|end| self.warp(end));
        self.unwarp(lower + share * (upper - lower))
    }
}

/// Whether the model is variance gamma or NIG alone. It keeps its volatility of zero.
pub fn is_pure_jump(model: &Model) -> bool {
    let Model::Market(market) = model else { return false };
    matches!(
        market.assets[0],
        Asset { volatility: Volatility::Flat(0.0), jumps: Some(Jumps::VarianceGamma(_) | Jumps::Nig(_)), .. }
    )
}

/// The parameters that one fit may move.
#[derive(Clone, Debug)]
pub struct Space {
    pub parameters: Vec<Sought>,
}

impl Space {
    pub fn new(model: &Model, fixed: &[String]) -> Self {
        let mut parameters = Vec::new();
        model.clone().visit(|entry| parameters.extend(entry.field.sought));
        parameters.retain(|free| !fixed.iter().any(|name| name == free.name));
        parameters.retain(|free| free.name != "volatility" || !is_pure_jump(model));
        Self { parameters }
    }

    pub fn values(&self, model: &Model) -> Vec<f64> {
        let mut values = Vec::new();
        self.map(model, |_, _, value| {
            values.push(value);
            value
        });
        values
    }

    /// `model` with each free parameter set to `value(position, parameter, present value)`.
    pub fn map(&self, model: &Model, mut value: impl FnMut(usize, &Sought, f64) -> f64) -> Model {
        let mut model = model.clone();
        model.visit(|entry| {
            let position = |sought: Sought| self.parameters.iter().position(|free| free.name == sought.name);
            if let Some(at) = entry.field.sought.and_then(position) {
                *entry.value = value(at, &self.parameters[at], *entry.value);
            }
        });
        model
    }

    /// Whether a descent from one model could only lead to the same minimum as from the other.
    pub fn are_close(&self, a: &Model, b: &Model) -> bool {
        self.distance(a, b) < 0.05
    }

    /// `model` with each parameter that has all but reached a bound set on it, and the space of the others.
    pub fn held_at_bounds(&self, model: &Model) -> (Model, Self) {
        let mut parameters = Vec::new();
        let held = self.map(model, |_, parameter, value| {
            parameter.nearby_bound(value).unwrap_or_else(|| {
                parameters.push(*parameter);
                value
            })
        });
        (held, Self { parameters })
    }

    /// The largest gap between two models in any free parameter.
    pub fn distance(&self, a: &Model, b: &Model) -> f64 {
        let pairs = self.values(a).into_iter().zip(self.values(b));
        self.parameters.iter().zip(pairs).map(|(parameter, (a, b))| parameter.distance(a, b)).fold(0.0, f64::max)
    }
}

/// `model` with a quote's own rate, if it has one.
pub fn with_rate(model: &Model, rate: Option<f64>) -> Model {
    let mut model = model.clone();
    match (&mut model, rate) {
        (_, None) => {}
        (Model::Market(market), Some(rate)) => market.rate = Curve::Flat(rate),
        // The one number of a flat model that belongs to no asset is its rate.
        (flat, Some(rate)) => flat.visit(|Entry { number, value, .. }| *value = number.asset.map_or(rate, |_| *value)),
    }
    model
}
