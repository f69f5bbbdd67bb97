//! Pricing one contract.

pub(crate) mod check;
mod compound;
mod cos_basket;
mod path;
mod tranche;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::check::check_pairing;
use self::cos_basket::CosBasketProblem;
pub use self::path::PathProblem;
use self::tranche::TrancheProblem;
use super::estimate::ResolvedSchedule;
use super::problem::Problem;
use super::settings::{Accuracy, Method, Scheme};
use super::simulation::solve;
use super::{Context, Estimate, RunError};
use crate::invalid::Invalid;
use crate::market::date::Date;
use crate::models::Model;
use crate::products::Product;
pub use crate::samplers::path::greeks::Greek;

/// A contract to price under a model.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PriceRequest {
    pub model: Model,
    pub product: Product,
    /// Today, which is required if any time is given as a date. A date is days / 365 years from it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valuation_date: Option<Date>,
    /// The sensitivities to compute in the same run.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 5)]
    pub greeks: Vec<Greek>,
    #[serde(default)]
    pub accuracy: Accuracy,
    #[serde(default)]
    pub method: Method,
    /// Drawn at random, and returned, if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0, maximum = 9_007_199_254_740_991_u64)]
    pub seed: Option<u64>,
}

enum Pricing<'a> {
    Direct(Box<dyn Problem + 'a>),
    BetweenBounds(PathProblem<'a>),
}

impl PriceRequest {
    /// The one problem that a pilot or a calibration can work on.
    pub(crate) fn problem(&self) -> Result<Box<dyn Problem + '_>, Invalid> {
        match self.pricing()? {
            Pricing::Direct(problem) => Ok(problem),
            Pricing::BetweenBounds(_) => Err(Invalid::at(
                "/product",
                "has early exercise, which only a price request offers: it takes a fitted policy and two bounds",
            )),
        }
    }

    /// The kind of problem that the model, the product and the scheme make.
    fn pricing(&self) -> Result<Pricing<'_>, Invalid> {
        check_pairing(&self.model, &self.product)?;
        if self.greeks.is_empty() { self.accuracy.check_without_greeks() } else { self.accuracy.check() }?;
        Ok(Pricing::Direct(match (&self.model, &self.product, self.method.scheme) {
            (Model::Zakai(model), Product::Tranche(tranche), _) => Box::new(TrancheProblem::new(self, model, tranche)?),
            (Model::MultiBlackScholes(model), Product::Basket(basket), Some(Scheme::Cos)) => {
                Box::new(CosBasketProblem::new(self, model, basket)?)
            }
            (_, Product::Compound(terms), _) => Box::new(compound::problem(self, terms)?),
            _ => match PathProblem::new(self)? {
                problem if problem.right().is_some() => return Ok(Pricing::BetweenBounds(problem)),
                problem => Box::new(problem),
            },
        }))
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        self.pricing().map(drop)
    }

    pub(crate) fn run(&self, context: &Context) -> Result<Estimate, RunError> {
        let seed = self.seed.unwrap_or_default();
        let estimate = match self.pricing()? {
            Pricing::Direct(problem) => solve(&*problem, &self.method, &self.accuracy, seed, context)?,
            Pricing::BetweenBounds(problem) => path::exercise::solve(&problem, seed, context)?,
        };
        let resolved = |(pointer, times): (String, &[f64])| ResolvedSchedule {
            pointer: format!("/product{pointer}"),
            times: times.to_vec(),
            dates: self.valuation_date.map(|today| times.iter().map(|&time| today.plus_years(time)).collect()),
        };
        Ok(Estimate { schedules: self.product.schedules().into_iter().map(resolved).collect(), ..estimate })
    }
}
