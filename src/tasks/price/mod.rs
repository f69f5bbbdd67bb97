//! Pricing one contract.

pub mod book;
pub(crate) mod check;
pub(super) mod comparison;
mod compound;
mod cos_basket;
pub(super) mod levels;
mod parameters;
mod parts;
mod path;
pub(crate) mod scenarios;
mod sensitivities;
mod sharing;
mod solve;
mod stages;
mod sums;
mod tranche;
mod valuation;

use std::time::Instant;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::check::check_pairing;
use self::comparison::Held;
pub use self::path::PathProblem;
use self::path::Wanted;
use self::scenarios::{Scenario, Scenarios};
use self::sensitivities::{Sensitivities, pointers};
pub use self::solve::Solve;
use self::stages::Stages;
use self::valuation::{Pricing, WITHOUT_SENSITIVITIES};
use super::estimate::ResolvedSchedule;
use super::footprint::Footprint;
use super::settings::{Accuracy, Method};
use super::{Context, Estimate, RunError};
use crate::contracts::Product;
use crate::contracts::book::Holding;
use crate::invalid::Invalid;
use crate::market::date::Date;
use crate::models::Model;
use crate::models::numbers::Named;
use crate::models::shared::SharedModel;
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
    /// The Greeks to compute with the price.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 5)]
    pub greeks: Vec<Greek>,
    /// JSON pointers to the numbers of `model` to find the derivatives by, such as `/model/assets/0/spot`. One to an
    /// object or an array means every market number under it, and `/model` means them all. `/product/parameters` means a
    /// script's.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 5000)]
    pub sensitivities: Vec<String>,
    /// Other markets and days, for each of which the result gives the change in value, to the value's own tolerance.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 10_000)]
    pub scenarios: Vec<Scenario>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub solve: Option<Solve>,
    #[serde(default)]
    pub accuracy: Accuracy,
    #[serde(default)]
    pub method: Method,
    /// Drawn at random, and returned, if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0, maximum = 9_007_199_254_740_991_u64)]
    pub seed: Option<u64>,
}

/// What one run prices. The many of a book share their model.
#[derive(Clone)]
pub struct Valuation {
    pub model: SharedModel,
    pub product: Product,
    pub valuation_date: Option<Date>,
    pub greeks: Vec<Greek>,
    pub accuracy: Accuracy,
    pub method: Method,
}

impl PriceRequest {
    /// Checks the rules that do not depend on the product's terms.
    fn valuation(&self) -> Result<Valuation, Invalid> {
        check_pairing(&self.model, &self.product)?;
        let is_plain = self.greeks.is_empty() && self.sensitivities.is_empty();
        if is_plain { self.accuracy.check_without_greeks() } else { self.accuracy.check() }?;
        self.model.parameters().check().map_err(|faults| faults.under("/model"))?;
        Ok(self.checked_valuation())
    }

    fn checked_valuation(&self) -> Valuation {
        let Self { model, product, valuation_date, greeks, accuracy, method, .. } = self.clone();
        Valuation { model: model.into(), product, valuation_date, greeks, accuracy, method }
    }

    /// What a pilot can work on.
    pub(crate) fn without_sensitivities(&self) -> Result<Valuation, Invalid> {
        let further = [
            ("/sensitivities", !self.sensitivities.is_empty()),
            ("/scenarios", !self.scenarios.is_empty()),
            ("/solve", self.solve.is_some()),
        ];
        match further.into_iter().find(|&(_, is_given)| is_given) {
            Some((pointer, _)) => Err(Invalid::at(pointer, "cannot be given to a pilot, which studies one run")),
            None => self.valuation(),
        }
    }

    pub(crate) fn check(&self) -> Result<Footprint, Invalid> {
        let (valuation, held) = (self.valuation()?, [Held::alone(&self.product)]);
        if matches!(self.model, Model::Zakai(_)) && !self.sensitivities.is_empty() {
            return Err(Invalid::at("/sensitivities", WITHOUT_SENSITIVITIES));
        }
        let plain = valuation.check_product(&pointers::resolve(&self.model, &self.sensitivities)?)?;
        parameters::resolve(&held, &self.sensitivities)?;
        self.solve.iter().try_for_each(|solve| solve.check(&valuation))?;
        match &self.scenarios[..] {
            [] => Ok(plain),
            list => Scenarios::new(&valuation, &held, list).footprint(plain, 0),
        }
    }

    pub(crate) fn run(&self, context: &Context) -> Result<Estimate, RunError> {
        let start = Instant::now();
        let mut estimate =
            self.solve.as_ref().map_or_else(|| self.price(context), |solve| self.solved(solve, context))?;
        estimate.cost.seconds = start.elapsed().as_secs_f64();
        Ok(estimate)
    }

    /// Any figures beside the value are found once the solution is.
    fn solved(&self, solve: &Solve, context: &Context) -> Result<Estimate, RunError> {
        let has_further = !self.greeks.is_empty() || !self.sensitivities.is_empty() || !self.scenarios.is_empty();
        let mut stages = Stages::new(context, &[has_further]);
        let plain = Valuation { greeks: vec![], ..stages.budgeted(&self.checked_valuation()) };
        let (mut found, Valuation { model, product, .. }) =
            solve.run(&plain, self.seed.unwrap_or_default(), &stages.for_value())?;
        found.schedules = schedules(&product, "/product", self.valuation_date);
        if !has_further {
            return Ok(found);
        }
        let accuracy = self.accuracy.after(found.cost.of_runs());
        let mut estimate =
            Self { model: Model::clone(&model), product, accuracy, ..self.clone() }.price(&stages.for_next())?;
        estimate.add_runs(found.converged, found.warnings, found.cost.total);
        Ok(Estimate { solution: found.solution, ..estimate })
    }

    fn price(&self, context: &Context) -> Result<Estimate, RunError> {
        let (valuation, held) = (self.checked_valuation(), [Held::alone(&self.product)]);
        let numbers = pointers::resolve(&self.model, &self.sensitivities)?;
        let (parameters, pricing) =
            (parameters::resolve(&held, &self.sensitivities)?, valuation.pricing(Wanted::default())?);
        // Greeks that an adjoint finds take runs of their own, and so do more differences than one run holds.
        let by_asset = match &pricing {
            Pricing::OnPaths(problem) if !self.greeks.is_empty() => {
                let has_deltas = problem.has_asset_deltas() && self.greeks.contains(&Greek::Delta);
                let by_asset: &[Greek] = if has_deltas { &[Greek::Delta] } else { &[] };
                let takes_adjoint = || problem.prefers_adjoint(&self.greeks, by_asset) && problem.graph().is_some();
                (has_deltas && problem.has_many_deltas() || takes_adjoint()).then_some(by_asset)
            }
            _ => None,
        };
        let (has_sensitivities, seed) = (!numbers.is_empty() || by_asset.is_some(), self.seed.unwrap_or_default());
        let mut stages = Stages::new(context, &[has_sensitivities, !parameters.is_empty(), !self.scenarios.is_empty()]);
        let mut estimate = if has_sensitivities {
            drop(pricing);
            self.with_sensitivities(&valuation, &numbers, by_asset, &mut stages)?
        } else if parameters.is_empty() && self.scenarios.is_empty() {
            valuation.solve_as(pricing, seed, context)?
        } else {
            drop(pricing);
            stages.budgeted(&valuation).solve(Wanted::default(), seed, &stages.for_value())?
        };
        if !parameters.is_empty() {
            parameters::add_to(&mut estimate, &parameters, &valuation, &stages.for_next())?;
        }
        if !self.scenarios.is_empty() {
            Scenarios::new(&valuation, &held, &self.scenarios).add_to(&mut estimate, &stages.for_next())?;
        }
        Ok(Estimate { schedules: schedules(&self.product, "/product", self.valuation_date), ..estimate })
    }

    /// The Greeks are among them if it says which of those are wanted `by_asset`.
    fn with_sensitivities(
        &self,
        valuation: &Valuation,
        numbers: &[Named],
        by_asset: Option<&[Greek]>,
        stages: &mut Stages,
    ) -> Result<Estimate, RunError> {
        let (first, apart) =
            if by_asset.is_some() { (vec![], &self.greeks[..]) } else { (self.greeks.clone(), &[][..]) };
        let (first, seed) = (Valuation { greeks: first, ..stages.budgeted(valuation) }, self.seed.unwrap_or_default());
        let mut estimate = first.solve(Wanted::default(), seed, &stages.for_value())?;
        let sensitivities = Sensitivities {
            request: valuation,
            holdings: &[(0, Holding { quantity: 1.0, product: self.product.clone(), multiples: vec![] })],
            numbers,
            greeks: apart,
            by_asset: by_asset.unwrap_or_default(),
            located: &|_, message| message.strip_prefix("/holdings/0").map_or(message.clone(), String::from),
        };
        sensitivities.add_to(&mut estimate, &stages.for_next())?;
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
