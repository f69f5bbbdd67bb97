//! Pricing a book: its trades, their total, and the total's sensitivities.

mod check;
mod value;

use std::time::Instant;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::check::with_every_bad_trade;
use super::parts::Part;
use super::sensitivities::{Sensitivities, pointers};
use super::{Greek, PriceRequest};
use crate::contracts::Product;
use crate::invalid::excerpt;
use crate::market::date::Date;
use crate::models::Model;
use crate::tasks::settings::{Accuracy, Method};
use crate::tasks::{Context, Estimate, RunError};

/// The share of the progress that the value takes, if there are sensitivities too.
pub(super) const VALUE_SHARE: f64 = 0.25;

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
    /// JSON pointers into `model`, as in a price request. The sensitivities are those of the whole book.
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

impl BookRequest {
    /// The request for one unit of a trade's product.
    fn of_trade(&self, place: usize) -> PriceRequest {
        PriceRequest {
            model: self.model.clone(),
            product: self.trades[place].product.clone(),
            valuation_date: self.valuation_date,
            greeks: vec![],
            sensitivities: vec![],
            accuracy: self.accuracy.clone(),
            method: self.method.clone(),
            seed: self.seed,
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
        let (deadline, share) = (
            self.accuracy.deadline(start),
            if numbers.is_empty() && self.greeks.is_empty() { 1.0 } else { VALUE_SHARE },
        );
        // The trades share the tables of each surface for as long as something holds them.
        let parameters = self.model.parameters();
        let _surfaces = matches!(self.model, Model::Market(_))
            .then(|| parameters.process(&Vec::from_iter(0..parameters.names().len())));
        let (mut estimate, holdings) = self.value(deadline, &context.within([0.0, share]))?;
        if share < 1.0 {
            let (request, located) = (&self.of_trade(0), &|part: &Part, message| self.located(part, message));
            let sensitivities = Sensitivities {
                request,
                holdings: &holdings,
                numbers: &numbers,
                greeks: &self.greeks,
                by_asset: &self.greeks,
                located,
                deadline,
            };
            sensitivities.add_to(&mut estimate, &context.within([share, 1.0]))?;
        }
        estimate.cost.seconds = start.elapsed().as_secs_f64();
        Ok(estimate)
    }
}
