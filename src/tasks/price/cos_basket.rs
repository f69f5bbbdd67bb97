//! A basket by the `cos` scheme: which methods apply, and which are worth trying.

use super::Valuation;
use super::check::check_terms;
use crate::contracts::Basket;
use crate::estimators::pilot::Resources;
use crate::estimators::sampler::{Axis, Sampler};
use crate::invalid::{Invalid, Warning};
use crate::models::parameters::Parameters;
use crate::models::{Model, MultiBlackScholes};
use crate::numerics::rounding::rounded;
use crate::samplers::SamplerSpec;
use crate::samplers::cos_basket::{COST_UNIT, CosBasketSampler, CosBasketSpec, MAX_SPREAD_DEVIATION};
use crate::stop::Halt;
use crate::tasks::Estimate;
use crate::tasks::grids;
use crate::tasks::problem::{Problem, Variant, refuse_fields};
use crate::tasks::settings::{Method, Scheme};

pub struct CosBasketProblem<'a> {
    request: &'a Valuation,
    model: &'a MultiBlackScholes,
    basket: &'a Basket,
}

impl<'a> CosBasketProblem<'a> {
    pub fn new(request: &'a Valuation, model: &'a MultiBlackScholes, basket: &'a Basket) -> Result<Self, Invalid> {
        check_terms(&request.model, &request.product)?;
        let (pinned, mut invalid) = (&request.method, Invalid::default());
        if !request.greeks.is_empty() {
            invalid.add("/greeks", "are not computed by the cos scheme; leave the scheme out");
        }
        let is_spread = [1.0, -1.0].iter().all(|sign| basket.weights.iter().any(|weight| sign * weight > 0.0));
        let is_wide = |(&weight, volatility): (&f64, &f64)| {
            weight != 0.0 && volatility * basket.maturity.sqrt() > MAX_SPREAD_DEVIATION
        };
        if is_spread && basket.weights.iter().zip(&model.volatilities).any(is_wide) {
            let detail =
                format!("with weights of both signs, cos needs volatility × √maturity ≤ {MAX_SPREAD_DEVIATION}");
            invalid.add("/method/scheme", detail);
        }
        let fields = [
            ("base_steps", pinned.base_steps.is_some()),
            ("control_variate", pinned.control_variate == Some(true)),
            ("smoothing", pinned.smoothing == Some(true)),
        ];
        refuse_fields(&mut invalid, fields, "does not apply to the cos scheme");
        grids::check_method(&mut invalid, pinned, "the cos scheme");
        invalid.into_result().map(|()| Self { request, model, basket })
    }

    fn spec(&self, model: &MultiBlackScholes, method: &Method) -> CosBasketSpec {
        let multi_index = grids::is_multi_index(method);
        CosBasketSpec { model: model.clone(), basket: self.basket.clone(), multi_index, fixed_range: None }
    }
}

impl Problem for CosBasketProblem<'_> {
    fn cost_unit(&self) -> &'static str {
        COST_UNIT
    }

    fn trials(&self) -> Vec<Method> {
        grids::two_axis_trials(Method { scheme: Some(Scheme::Cos), ..Method::default() })
    }

    fn variant(&self, method: &Method, _: Resources) -> Result<Option<Variant>, Halt> {
        let near = rounded(self.model);
        let is_valid = check_terms(&Model::MultiBlackScholes(near.clone()).into(), &self.request.product).is_ok();
        let [spec, near] =
            [self.model, if is_valid { &near } else { self.model }].map(|model| self.spec(model, method));
        Ok(Some(grids::variant(method, SamplerSpec::CosBasket(spec), SamplerSpec::CosBasket(near))))
    }

    fn axes(&self, method: &Method) -> Vec<Axis> {
        CosBasketSampler::new(&self.spec(self.model, method)).axes()
    }

    fn certain(&self, seed: u64) -> Result<Option<Estimate>, Halt> {
        let pinned = &self.request.method;
        let value = CosBasketSampler::new(&self.spec(self.model, pinned)).certain_value();
        Ok(value.map(|value| grids::certain(self, pinned, value, seed)))
    }

    fn warnings(&self) -> Vec<Warning> {
        self.model.doubts()
    }
}
