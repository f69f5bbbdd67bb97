//! Pricing one contract.

pub mod book;
pub(crate) mod check;
mod compound;
mod cos_basket;
pub(super) mod levels;
mod parts;
mod path;
mod sensitivities;
mod sharing;
mod sums;
mod tranche;

use std::time::Instant;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::check::check_pairing;
use self::cos_basket::CosBasketProblem;
pub use self::path::PathProblem;
use self::path::Wanted;
use self::sensitivities::{Sensitivities, pointers};
use self::sharing::Candidate;
use self::tranche::TrancheProblem;
use super::estimate::ResolvedSchedule;
use super::problem::Problem;
use super::settings::{Accuracy, Method, Scheme};
use super::simulation::solve;
use super::{Context, Estimate, RunError};
use crate::contracts::Product;
use crate::contracts::book::Holding;
use crate::estimators::pilot::Resources;
use crate::estimators::stop::Halt;
use crate::invalid::{Invalid, Warning};
use crate::market::date::Date;
use crate::models::Model;
use crate::models::numbers::Named;
use crate::samplers::path::PathSampler;
pub use crate::samplers::path::greeks::Greek;

const WITHOUT_SENSITIVITIES: &str = "are not offered for a compound option, a tranche or the cos scheme";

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
    /// The Greeks to compute with the price.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 5)]
    pub greeks: Vec<Greek>,
    /// JSON pointers to the numbers of `model` to find the derivatives by, such as `/model/assets/0/spot`. One to an
    /// object or an array means every market number under it, and `/model` means them all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 5000)]
    pub sensitivities: Vec<String>,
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
    OnPaths(Box<PathProblem<'a>>),
}

impl PriceRequest {
    /// The one problem that a pilot or a calibration can work on.
    pub(crate) fn problem(&self) -> Result<Box<dyn Problem + '_>, Invalid> {
        if !self.sensitivities.is_empty() {
            return Err(Invalid::at(
                "/sensitivities",
                "are offered only by a price or a book: they take runs of their own",
            ));
        }
        self.check_settings()?;
        match self.pricing(Wanted::default())? {
            Pricing::Direct(problem) => Ok(problem),
            Pricing::OnPaths(problem) if problem.right().is_none() => Ok(problem),
            Pricing::OnPaths(_) => Err(Invalid::at(
                "/product",
                "has early exercise, which a pilot does not offer: it takes a policy and two bounds",
            )),
        }
    }

    /// If the product has early exercise, whether a grid can hold it under this model.
    pub(crate) fn exercises_on_grid(&self) -> Option<bool> {
        let Pricing::OnPaths(problem) = self.pricing(Wanted::default()).ok()? else { return None };
        problem.right().map(|_| problem.exercises_on_grid())
    }

    /// See [`rough_grid`](path::exercise::rough_grid).
    pub(crate) fn rough_grid(&self) -> Option<PathSampler> {
        let Pricing::OnPaths(problem) = self.check_settings().and_then(|()| self.pricing(Wanted::default())).ok()?
        else {
            return None;
        };
        path::exercise::rough_grid(&problem)
    }

    /// The price of a product with early exercise, for a request that has a [rough grid](Self::rough_grid).
    pub(crate) fn exercised(&self, seed: u64, context: &Context) -> Result<Estimate, Halt> {
        path::exercise::solve(&PathProblem::of_checked(self).expect("the request has a grid"), seed, context)
    }

    /// The rules that do not depend on the product's terms.
    fn check_settings(&self) -> Result<(), Invalid> {
        check_pairing(&self.model, &self.product)?;
        let is_plain = self.greeks.is_empty() && self.sensitivities.is_empty();
        if is_plain { self.accuracy.check_without_greeks() } else { self.accuracy.check() }?;
        self.model.parameters().check().map_err(|faults| faults.under("/model"))
    }

    /// The kind of problem that the model, the product and the scheme make. The first two go together.
    fn pricing(&self, wanted: Wanted) -> Result<Pricing<'_>, Invalid> {
        Ok(Pricing::Direct(match (&self.model, &self.product, self.method.scheme) {
            (Model::Zakai(model), Product::Tranche(tranche), _) => Box::new(TrancheProblem::new(self, model, tranche)?),
            (Model::MultiBlackScholes(model), Product::Basket(basket), Some(Scheme::Cos)) => {
                Box::new(CosBasketProblem::new(self, model, basket)?)
            }
            (_, Product::Compound(terms), _) => Box::new(compound::problem(self, terms)?),
            _ => return Ok(Pricing::OnPaths(PathProblem::wanting(self, wanted)?.into())),
        }))
    }

    /// The rules for the product, under a model that has passed its check, if these numbers are asked for.
    fn check_product(&self, numbers: &[Named]) -> Result<(), Invalid> {
        check_pairing(&self.model, &self.product)?;
        match self.pricing(Wanted::default())? {
            Pricing::OnPaths(problem) => {
                levels::check(&self.product, &problem.trade().process)?;
                sensitivities::check(numbers, problem.trade())
            }
            Pricing::Direct(_) if numbers.is_empty() => Ok(()),
            Pricing::Direct(_) => Err(Invalid::at("/sensitivities", WITHOUT_SENSITIVITIES)),
        }
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        self.check_settings()?;
        if matches!(self.model, Model::Zakai(_)) && !self.sensitivities.is_empty() {
            return Err(Invalid::at("/sensitivities", WITHOUT_SENSITIVITIES));
        }
        self.check_product(&pointers::resolve(&self.model, &self.sensitivities)?)
    }

    /// The product as the trade at this place in a book, with its doubts and the cost of the pilot that this took.
    fn candidate(
        &self,
        place: usize,
        quantity: f64,
        resources: Resources,
    ) -> Result<(Candidate, Vec<Warning>, f64), RunError> {
        let holding = |product: &Product, multiples| Holding { quantity, product: product.clone(), multiples };
        Ok(match self.pricing(Wanted::default())? {
            Pricing::Direct(problem) => {
                (Candidate::alone(place, holding(&self.product, vec![]), vec![]), problem.warnings(), 0.0)
            }
            Pricing::OnPaths(problem) => {
                let (multiples, cost) = problem.multiples(resources)?;
                (problem.candidate(place, holding(problem.product(), multiples)), problem.warnings(), cost)
            }
        })
    }

    /// One run, which does not look at `sensitivities`.
    fn solve(&self, wanted: Wanted, seed: u64, context: &Context) -> Result<Estimate, RunError> {
        self.solve_as(self.pricing(wanted)?, seed, context)
    }

    fn solve_as(&self, pricing: Pricing, seed: u64, context: &Context) -> Result<Estimate, RunError> {
        Ok(match pricing {
            Pricing::Direct(problem) => solve(&*problem, &self.method, &self.accuracy, seed, context)?,
            Pricing::OnPaths(problem) if problem.right().is_some() => path::exercise::solve(&problem, seed, context)?,
            Pricing::OnPaths(problem) => solve(&*problem, &self.method, &self.accuracy, seed, context)?,
        })
    }

    pub(crate) fn run(&self, context: &Context) -> Result<Estimate, RunError> {
        let (start, seed, numbers) =
            (Instant::now(), self.seed.unwrap_or_default(), pointers::resolve(&self.model, &self.sensitivities)?);
        let pricing = self.pricing(Wanted::default())?;
        // Greeks that an adjoint finds take runs of their own.
        let by_asset = match &pricing {
            Pricing::OnPaths(problem) if !self.greeks.is_empty() => {
                let has_deltas = problem.has_asset_deltas() && self.greeks.contains(&Greek::Delta);
                let by_asset: &[Greek] = if has_deltas { &[Greek::Delta] } else { &[] };
                (problem.prefers_adjoint(&self.greeks, by_asset) && problem.graph().is_some()).then_some(by_asset)
            }
            _ => None,
        };
        let mut estimate = if numbers.is_empty() && by_asset.is_none() {
            self.solve_as(pricing, seed, context)?
        } else {
            self.with_sensitivities(&numbers, by_asset, start, context)?
        };
        estimate.schedules = schedules(&self.product, "/product", self.valuation_date);
        Ok(estimate)
    }

    /// The Greeks are among them if it says which of those are wanted `by_asset`.
    fn with_sensitivities(
        &self,
        numbers: &[Named],
        by_asset: Option<&[Greek]>,
        start: Instant,
        context: &Context,
    ) -> Result<Estimate, RunError> {
        let (first, apart) =
            if by_asset.is_some() { (vec![], &self.greeks[..]) } else { (self.greeks.clone(), &[][..]) };
        let (first, seed) = (Self { greeks: first, ..self.clone() }, self.seed.unwrap_or_default());
        let mut estimate = first.solve(Wanted::default(), seed, &context.within([0.0, book::VALUE_SHARE]))?;
        let sensitivities = Sensitivities {
            request: self,
            holdings: &[(0, Holding { quantity: 1.0, product: self.product.clone(), multiples: vec![] })],
            numbers,
            greeks: apart,
            by_asset: by_asset.unwrap_or_default(),
            located: &|_, message| message.strip_prefix("/holdings/0").map_or(message.clone(), String::from),
            deadline: self.accuracy.deadline(start),
        };
        sensitivities.add_to(&mut estimate, &context.within([book::VALUE_SHARE, 1.0]))?;
        estimate.cost.seconds = start.elapsed().as_secs_f64();
        Ok(estimate)
    }
}

/// Each list of times of the product at `pointer`.
fn schedules(product: &Product, pointer: &str, today: Option<Date>) -> Vec<ResolvedSchedule> {
    let resolved = |(within, times): (String, &[f64])| ResolvedSchedule {
        pointer: format!("{pointer}{within}"),
        times: times.to_vec(),
        dates: today.map(|today| times.iter().map(|&time| today.plus_years(time)).collect()),
    };
    product.contract().schedules().into_iter().map(resolved).collect()
}
