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
mod valuation;

use std::time::Instant;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::check::check_pairing;
pub use self::path::PathProblem;
use self::path::Wanted;
use self::sensitivities::{Sensitivities, pointers};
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
        if !self.sensitivities.is_empty() {
            let detail = "are offered only by a price or a book: they take runs of their own";
            return Err(Invalid::at("/sensitivities", detail));
        }
        self.valuation()
    }

    pub(crate) fn check(&self) -> Result<Footprint, Invalid> {
        let valuation = self.valuation()?;
        if matches!(self.model, Model::Zakai(_)) && !self.sensitivities.is_empty() {
            return Err(Invalid::at("/sensitivities", WITHOUT_SENSITIVITIES));
        }
        valuation.check_product(&pointers::resolve(&self.model, &self.sensitivities)?)
    }

    pub(crate) fn run(&self, context: &Context) -> Result<Estimate, RunError> {
        let (start, seed, numbers) =
            (Instant::now(), self.seed.unwrap_or_default(), pointers::resolve(&self.model, &self.sensitivities)?);
        let valuation = self.checked_valuation();
        let pricing = valuation.pricing(Wanted::default())?;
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
        let mut estimate = if numbers.is_empty() && by_asset.is_none() {
            valuation.solve_as(pricing, seed, context)?
        } else {
            drop(pricing);
            self.with_sensitivities(&valuation, &numbers, by_asset, context)?
        };
        estimate.schedules = schedules(&self.product, "/product", self.valuation_date);
        estimate.cost.seconds = start.elapsed().as_secs_f64();
        Ok(estimate)
    }

    /// The Greeks are among them if it says which of those are wanted `by_asset`.
    fn with_sensitivities(
        &self,
        valuation: &Valuation,
        numbers: &[Named],
        by_asset: Option<&[Greek]>,
        context: &Context,
    ) -> Result<Estimate, RunError> {
        let (first, apart) =
            if by_asset.is_some() { (vec![], &self.greeks[..]) } else { (self.greeks.clone(), &[][..]) };
        let (first, seed) = (Valuation { greeks: first, ..valuation.clone() }, self.seed.unwrap_or_default());
        let [for_value, for_sensitivities] = sensitivities::stages(context);
        let mut estimate = first.solve(Wanted::default(), seed, &for_value)?;
        let sensitivities = Sensitivities {
            request: valuation,
            holdings: &[(0, Holding { quantity: 1.0, product: self.product.clone(), multiples: vec![] })],
            numbers,
            greeks: apart,
            by_asset: by_asset.unwrap_or_default(),
            located: &|_, message| message.strip_prefix("/holdings/0").map_or(message.clone(), String::from),
        };
        sensitivities.add_to(&mut estimate, &for_sensitivities)?;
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
