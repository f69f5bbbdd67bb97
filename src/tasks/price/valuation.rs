//! One product under one model, which is what each run of a price, a book or a calibration works on.

use std::sync::Arc;

use super::check::check_pairing;
use super::cos_basket::CosBasketProblem;
use super::path::{self, PathProblem, Wanted};
use super::sharing::Candidate;
use super::tranche::TrancheProblem;
use super::{Valuation, compound, levels, sensitivities};
use crate::contracts::Product;
use crate::contracts::book::Holding;
use crate::estimators::pilot::Resources;
use crate::invalid::{Invalid, Warning};
use crate::models::Model;
use crate::models::numbers::Named;
use crate::samplers::SamplerSpec;
use crate::samplers::path::PathSampler;
use crate::samplers::path::exercise::Policy;
use crate::stop::{Halt, Stop};
use crate::tasks::footprint::Footprint;
use crate::tasks::problem::Problem;
use crate::tasks::settings::Scheme;
use crate::tasks::simulation::solve;
use crate::tasks::{Context, Estimate, RunError};

pub const WITHOUT_SENSITIVITIES: &str = "are not offered for a compound option, a tranche or the cos scheme";

pub enum Pricing<'a> {
    Direct(Box<dyn Problem + 'a>),
    OnPaths(Box<PathProblem<'a>>),
}

impl Valuation {
    /// The one problem that a pilot or a calibration can work on.
    pub(crate) fn problem(&self) -> Result<Box<dyn Problem + '_>, Invalid> {
        self.check_model()?;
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
        let Pricing::OnPaths(problem) = self.check_model().and_then(|()| self.pricing(Wanted::default())).ok()? else {
            return None;
        };
        path::exercise::rough_grid(&problem)
    }

    /// The price of a product with early exercise, for a request that has a [rough grid](Self::rough_grid).
    pub(crate) fn exercised(&self, seed: u64, context: &Context) -> Result<Estimate, Halt> {
        path::exercise::solve(&PathProblem::of_checked(self).expect("the request has a grid"), seed, context)
    }

    /// See [`policy`](path::exercise::policy).
    pub(crate) fn policy(&self, seed: u64, context: &Context) -> Result<(Arc<Policy>, f64), RunError> {
        Ok(path::exercise::policy(&PathProblem::of_checked(self)?, seed, context)?)
    }

    /// A sampler of the value that takes no pilot to build, for a first idea of it.
    pub(crate) fn sketch_spec(&self, context: &Context) -> Result<SamplerSpec, RunError> {
        Ok(match self.pricing(Wanted::default())? {
            Pricing::OnPaths(problem) if problem.right().is_some() => {
                SamplerSpec::Path(path::exercise::sketch_spec(&problem, context)?)
            }
            Pricing::OnPaths(problem) => SamplerSpec::Path(problem.uncontrolled_spec()),
            Pricing::Direct(problem) => {
                let variant =
                    problem.variant(&self.method.over(&problem.trials()[0]), context.resources(&Stop::in_force()))?;
                variant.expect("the first trial always has a variant").spec
            }
        })
    }

    fn check_model(&self) -> Result<(), Invalid> {
        check_pairing(&self.model, &self.product)?;
        self.model.parameters().check().map_err(|faults| faults.under("/model"))
    }

    pub(crate) fn check(&self) -> Result<Footprint, Invalid> {
        self.check_model().and_then(|()| self.check_product(&[]))
    }

    /// The kind of problem that the model, the product and the scheme make. The first two go together.
    pub(super) fn pricing(&self, wanted: Wanted) -> Result<Pricing<'_>, Invalid> {
        Ok(Pricing::Direct(match (&*self.model, &self.product, self.method.scheme) {
            (Model::Zakai(model), Product::Tranche(tranche), _) => Box::new(TrancheProblem::new(self, model, tranche)?),
            (Model::MultiBlackScholes(model), Product::Basket(basket), Some(Scheme::Cos)) => {
                Box::new(CosBasketProblem::new(self, model, basket)?)
            }
            (_, Product::Compound(terms), _) => Box::new(compound::problem(self, terms)?),
            _ => return Ok(Pricing::OnPaths(PathProblem::wanting(self, wanted)?.into())),
        }))
    }

    /// The rules for the product, under a model that has passed its check, if these numbers are asked for.
    pub(crate) fn check_product(&self, numbers: &[Named]) -> Result<Footprint, Invalid> {
        check_pairing(&self.model, &self.product)?;
        match self.pricing(Wanted::default())? {
            Pricing::OnPaths(problem) => {
                levels::check(&self.product, &problem.trade().process)?;
                sensitivities::check(numbers, problem.trade())?;
                Ok(sensitivities::footprint(problem.trade(), &self.greeks, numbers))
            }
            Pricing::Direct(_) if numbers.is_empty() => Ok(Footprint::default()),
            Pricing::Direct(_) => Err(Invalid::at("/sensitivities", WITHOUT_SENSITIVITIES)),
        }
    }

    /// The product as the trade at this place in a book, with its doubts and the cost of the pilot that this took.
    pub(super) fn candidate(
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

    /// One run.
    pub(super) fn solve(&self, wanted: Wanted, seed: u64, context: &Context) -> Result<Estimate, RunError> {
        match (wanted.combination.clone(), self.pricing(wanted)?) {
            (Some(combination), Pricing::OnPaths(lead)) => path::combined::solve(*lead, &combination, seed, context),
            (_, pricing) => self.solve_as(pricing, seed, context),
        }
    }

    pub(super) fn solve_as(&self, pricing: Pricing, seed: u64, context: &Context) -> Result<Estimate, RunError> {
        Ok(match pricing {
            Pricing::Direct(problem) => solve(&*problem, &self.method, &self.accuracy, seed, context)?,
            Pricing::OnPaths(problem) if problem.right().is_some() => path::exercise::solve(&problem, seed, context)?,
            Pricing::OnPaths(problem) => solve(&*problem, &self.method, &self.accuracy, seed, context)?,
        })
    }
}
