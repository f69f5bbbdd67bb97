//! Which parameters of a model are fitted, their bounds, and the unbounded coordinates that the optimiser moves in.

use std::f64::consts::FRAC_PI_2;
use std::iter::zip;

use crate::models::{Asset, Curve, Heston, HestonVolatility, Jumps, Model, Volatility, VolatilityModel};

/// A parameter and the range that it is sought in.
#[derive(Clone, Debug)]
pub struct Parameter {
    pub name: &'static str,
    pub bounds: [f64; 2],
    /// Steps are relative above this size and absolute below it. `None` makes them absolute everywhere.
    knee: Option<f64>,
    /// Where further starting points are drawn.
    usual: [f64; 2],
}

impl Parameter {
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

/// The parameters that can be fitted, each with its place in the model. There are none for other models.
pub fn fittable(model: &mut Model) -> Vec<(Parameter, &mut f64)> {
    let scale = |name, bounds, knee, usual| Parameter { name, bounds, knee: Some(knee), usual };
    let signed = |name, bound: f64, usual| Parameter { name, bounds: [-bound, bound], knee: None, usual };
    let volatility =
        |unit: f64| scale("volatility", [1e-4 * unit, 10.0 * unit], 0.01 * unit, [0.08 * unit, 0.8 * unit]);
    let variance = |name| scale(name, [1e-6, 25.0], 1e-3, [0.01, 0.4]);
    let speed = |name| scale(name, [0.0, 100.0], 0.1, [0.3, 8.0]);
    let level =
        |spot: f64| scale("long_run_mean", [0.0, (100.0 * spot).min(1e12)], 0.1 * spot, [0.5 * spot, 2.0 * spot]);
    let heston = || {
        let sigma = scale("sigma", [0.0, 20.0], 0.05, [0.2, 2.0]);
        [variance("v0"), speed("kappa"), variance("theta"), sigma, signed("rho", 0.999, [-0.9, 0.3])]
    };
    let merton = || {
        [
            scale("jump_intensity", [0.0, 100.0], 0.05, [0.1, 5.0]),
            signed("jump_mean", 2.0, [-0.4, 0.2]),
            scale("jump_volatility", [0.0, 2.0], 0.05, [0.03, 0.5]),
        ]
    };
    let has_diffusion = !is_pure_jump(model);
    match model {
        Model::BlackScholes(model) => vec![(volatility(1.0), &mut model.volatility)],
        Model::Heston(Heston { v0, kappa, theta, sigma, rho, .. }) => {
            zip(heston(), [v0, kappa, theta, sigma, rho]).collect()
        }
        Model::Merton(model) => {
            let jumps = zip(merton(), [&mut model.jump_intensity, &mut model.jump_mean, &mut model.jump_volatility]);
            [(volatility(1.0), &mut model.volatility)].into_iter().chain(jumps).collect()
        }
        Model::Market(market) => {
            let asset = &mut market.assets[0];
            let mut all = match &mut asset.volatility {
                Volatility::Flat(flat) if has_diffusion => vec![(volatility(1.0), flat)],
                Volatility::Model(VolatilityModel::Heston(HestonVolatility { v0, kappa, theta, sigma, rho })) => {
                    zip(heston(), [v0, kappa, theta, sigma, rho]).collect()
                }
                _ => vec![],
            };
            match &mut asset.jumps {
                Some(Jumps::Merton(law)) => {
                    all.extend(zip(merton(), [&mut law.intensity, &mut law.mean, &mut law.volatility]))
                }
                Some(Jumps::VarianceGamma(law)) => all.extend([
                    (scale("jump_sigma", [1e-4, 5.0], 0.01, [0.08, 0.5]), &mut law.sigma),
                    (scale("jump_nu", [1e-4, 20.0], 0.01, [0.03, 1.0]), &mut law.nu),
                    (signed("jump_theta", 5.0, [-0.5, 0.1]), &mut law.theta),
                ]),
                Some(Jumps::Nig(law)) => all.extend([
                    (scale("jump_alpha", [0.6, 500.0], 1.0, [6.0, 30.0]), &mut law.alpha),
                    (signed("jump_beta", 500.0, [-5.0, 1.0]), &mut law.beta),
                    (scale("jump_delta", [1e-4, 100.0], 0.01, [0.1, 1.5]), &mut law.delta),
                ]),
                None => {}
            }
            all
        }
        Model::Igbm(model) => vec![
            (speed("mean_reversion"), &mut model.mean_reversion),
            (level(model.spot), &mut model.long_run_mean),
            (volatility(1.0), &mut model.volatility),
        ],
        Model::Cir(model) => vec![
            (speed("mean_reversion"), &mut model.mean_reversion),
            (level(model.spot), &mut model.long_run_mean),
            (volatility(model.spot.sqrt().min(1e5)), &mut model.volatility),
        ],
        _ => vec![],
    }
}

/// The parameters that one fit may move.
#[derive(Clone, Debug)]
pub struct Space {
    pub parameters: Vec<Parameter>,
}

impl Space {
    pub fn new(model: &Model, fixed: &[String]) -> Self {
        let all = fittable(&mut model.clone()).into_iter().map(|(parameter, _)| parameter).collect::<Vec<_>>();
        Self { parameters: all.into_iter().filter(|free| !fixed.iter().any(|name| name == free.name)).collect() }
    }

    fn places<'a>(&self, model: &'a mut Model) -> impl Iterator<Item = &'a mut f64> {
        let is_free = |name| self.parameters.iter().any(|parameter| parameter.name == name);
        fittable(model).into_iter().filter(move |(parameter, _)| is_free(parameter.name)).map(|(_, place)| place)
    }

    pub fn values(&self, model: &Model) -> Vec<f64> {
        self.places(&mut model.clone()).map(|place| *place).collect()
    }

    /// `model` with each free parameter set to `value(position, parameter, present value)`.
    pub fn map(&self, model: &Model, mut value: impl FnMut(usize, &Parameter, f64) -> f64) -> Model {
        let mut model = model.clone();
        for (at, (place, parameter)) in self.places(&mut model).zip(&self.parameters).enumerate() {
            *place = value(at, parameter, *place);
        }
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
                parameters.push(parameter.clone());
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
    let place = match &mut model {
        Model::BlackScholes(model) => &mut model.rate,
        Model::Heston(model) => &mut model.rate,
        Model::Merton(model) => &mut model.rate,
        Model::Igbm(model) => &mut model.rate,
        Model::Cir(model) => &mut model.rate,
        Model::Market(market) => {
            rate.into_iter().for_each(|rate| market.rate = Curve::Flat(rate));
            return model;
        }
        _ => return model,
    };
    *place = rate.unwrap_or(*place);
    model
}
