//! Pricing a book: its trades, their total, and the total's sensitivities.

mod check;
mod value;

use std::time::Instant;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::check::with_every_bad_trade;
use super::comparison::Held;
use super::parameters;
use super::parts::Part;
use super::scenarios::{Scenario, Scenarios};
use super::sensitivities::{Sensitivities, pointers};
use super::stages::Stages;
use super::{Greek, Valuation};
use crate::contracts::Product;
use crate::invalid::excerpt;
use crate::market::date::Date;
use crate::models::Model;
use crate::models::shared::SharedModel;
use crate::tasks::settings::{Accuracy, Method};
use crate::tasks::{Context, Estimate, RunError};

/// Trades to price under one model. The accuracy binds their total and each of them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct BookRequest {
    pub model: Model,
    #[schema(min_items = 1, max_items = 10_000)]
    pub trades: Vec<Trade>,
    /// Today, which is required if any time is given as a date. A date is days / 365 years from it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valuation_date: Option<Date>,
    /// The Greeks of the whole book, of each of its assets and of each trade.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 5)]
    pub greeks: Vec<Greek>,
    /// JSON pointers into `model`, or to a script's parameters under `/trades`, as in a price request. The sensitivities are those of the whole book.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 5000)]
    pub sensitivities: Vec<String>,
    /// Other markets and days, for each of which the result gives the change in the book's value and in each trade's.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 10_000)]
    pub scenarios: Vec<Scenario>,
    #[serde(default)]
    pub accuracy: Accuracy,
    #[serde(default)]
    pub method: Method,
    /// Drawn at random, and returned, if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0, maximum = 9_007_199_254_740_991_u64)]
    pub seed: Option<u64>,
}

/// Some units of a product.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Trade {
    /// What the result and any fault call it. No two trades may have the same.
    pub id: String,
    /// Negative for a short position.
    #[serde(default = "crate::contracts::one")]
    #[schema(minimum = -1e15, maximum = 1e15, default = 1)]
    pub quantity: f64,
    /// One that has expired is worth 0, and so its `maturity` may be before today.
    pub product: Product,
}

impl Trade {
    /// Those that have not expired.
    pub(crate) fn held(trades: &[Self]) -> Vec<Held<'_>> {
        let live = trades.iter().enumerate().filter(|(_, trade)| !trade.product.has_expired());
        let held = live.map(|(place, &Self { ref id, quantity, ref product })| Held {
            place,
            pointer: format!("/trades/{place}"),
            id: Some(id),
            quantity,
            product,
        });
        held.collect()
    }
}

impl BookRequest {
    /// One unit of a trade's product, under the book's `model`.
    fn of_trade(&self, model: &SharedModel, place: usize) -> Valuation {
        Valuation {
            model: model.clone(),
            product: self.trades[place].product.clone(),
            valuation_date: self.valuation_date,
            greeks: vec![],
            accuracy: self.accuracy.clone(),
            method: self.method.clone(),
        }
    }

    /// A message about a part's `/product`, or about one of its `/holdings`, with the trade's own pointer and id.
    fn located(&self, part: &Part, message: String) -> String {
        let of_holding = message.strip_prefix("/holdings/").and_then(|rest| {
            let (at, rest) = rest.split_at(rest.find('/')?);
            Some((*part.trades.get(at.parse::<usize>().ok()?)?, rest))
        });
        match of_holding.or(message.starts_with("/product").then_some((part.trades[0], &message))) {
            Some((place, rest)) => format!("/trades/{place}{rest} (trade {:?})", excerpt(&self.trades[place].id)),
            None => message,
        }
    }

    pub(crate) fn run(&self, context: &Context) -> Result<Estimate, RunError> {
        let (start, numbers) = (Instant::now(), pointers::resolve(&self.model, &self.sensitivities)?);
        let (model, held) = (self.model.clone().into(), Trade::held(&self.trades));
        let (request, parameters) = (&self.of_trade(&model, 0), parameters::resolve(&held, &self.sensitivities)?);
        let has_sensitivities = !numbers.is_empty() || !self.greeks.is_empty();
        let mut stages = Stages::new(context, &[has_sensitivities, !parameters.is_empty(), !self.scenarios.is_empty()]);
        let (mut estimate, holdings) = self.value(&stages.budgeted(request), &stages.for_value().within([0.0, 1.0]))?;
        if has_sensitivities {
            let sensitivities = Sensitivities {
                request,
                holdings: &holdings,
                numbers: &numbers,
                greeks: &self.greeks,
                by_asset: &self.greeks,
                located: &|part, message| self.located(part, message),
            };
            sensitivities.add_to(&mut estimate, &stages.for_next())?;
        }
        if !parameters.is_empty() {
            parameters::add_to(&mut estimate, &parameters, request, &stages.for_next())?;
        }
        if !self.scenarios.is_empty() {
            Scenarios::new(request, &held, &self.scenarios).add_to(&mut estimate, &stages.for_next())?;
        }
        estimate.cost.seconds = start.elapsed().as_secs_f64();
        Ok(estimate)
    }
}
