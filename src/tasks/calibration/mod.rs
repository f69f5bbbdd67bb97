//! Fitting a model to market quotes.

mod check;
mod descent;
mod formulas;
mod market;
mod parameters;
mod search;
mod simulations;
mod target;
mod warnings;

use std::cell::Cell;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::formulas::Formulas;
use self::parameters::Space;
use self::search::Search;
use self::target::Target;
use super::{Context, ENGINE_VERSION, RunError};
use crate::contracts::Product;
use crate::invalid::Warning;
use crate::market::date::Date;
use crate::models::Model;
use crate::stop::Halt;

/// Quotes to fit, and a starting guess.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct CalibrationRequest {
    /// The starting guess.
    pub model: Model,
    #[schema(min_items = 1, max_items = 10_000)]
    pub quotes: Vec<Quote>,
    /// Today, which is required if any time is given as a date. A date is days / 365 years from it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valuation_date: Option<Date>,
    /// Names of the model's parameters that keep their starting values.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 16)]
    pub fixed: Vec<String>,
    /// The Monte Carlo error allowed in a quote that has to be simulated, as a fraction of its price; 0.001 if left
    /// out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1e-6, maximum = 0.1)]
    pub relative_rmse: Option<f64>,
    /// Seconds after which the best fit so far is returned; 60 if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(exclusive_minimum = 0, maximum = 86_400)]
    pub max_seconds: Option<f64>,
    /// Drawn at random, and returned, if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0, maximum = 9_007_199_254_740_991_u64)]
    pub seed: Option<u64>,
}

/// A market quote: exactly one of `price` and `implied_volatility`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Quote {
    pub product: Product,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0, maximum = 1e12)]
    pub price: Option<f64>,
    /// The Black-Scholes volatility; 0.2 means 20%.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(exclusive_minimum = 0, maximum = 500)]
    pub implied_volatility: Option<f64>,
    /// The rate to this quote's maturity, in place of the model's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = -100, maximum = 100)]
    pub rate: Option<f64>,
    /// Multiplies the quote's squared residual; 1 if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0, maximum = 1e12)]
    pub weight: Option<f64>,
}

/// A fitted model.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Calibration {
    /// Ready to be posted in a price request.
    pub model: Model,
    pub converged: bool,
    pub iterations: u32,
    /// The weighted root mean square of the residuals.
    pub rmse: f64,
    pub quotes: Vec<FittedQuote>,
    pub warnings: Vec<Warning>,
    pub seed: u64,
    pub engine_version: String,
}

/// A quote as it was given, and the fitted model's view of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct FittedQuote {
    pub product: Product,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub price: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub implied_volatility: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rate: Option<f64>,
    pub weight: f64,
    /// The product's price under the fitted model.
    pub model_price: f64,
    /// Model minus market, in the quote's own unit.
    pub residual: f64,
    /// The Monte Carlo error of the residual, if the quote was priced by simulation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub residual_rmse: Option<f64>,
}

impl CalibrationRequest {
    pub(crate) fn run(&self, context: &Context) -> Result<Calibration, RunError> {
        let market = self.market()?;
        let targets: Vec<_> =
            self.quotes.iter().map(|quote| Target::new(quote, market.with_rate(&self.model, quote.rate))).collect();
        let space = Space::new(&self.model, &self.fixed);
        let search = Search {
            targets: &targets,
            space: &space,
            formulas: Formulas::new(&targets),
            accuracy: self.relative_rmse.unwrap_or(1e-3),
            seed: self.seed.unwrap_or_default(),
            context,
            stop: context.stop_at(context.deadline()),
            iterations: Cell::new(0),
        };
        let mut best = None;
        let out_of_time = match search.run(&self.model, &mut best) {
            Err(Halt::OutOfTime) => true,
            ending => ending.map(|()| false)?,
        };
        let unpriced = || RunError::Failed("the quotes could not be priced from any starting point".into());
        let fit = best.ok_or_else(|| if out_of_time { RunError::OutOfTime } else { unpriced() })?;

        let mut warnings = warnings::about(&fit, &space, &targets);
        if out_of_time {
            warnings.push(Warning::new("max_seconds_reached", "max_seconds passed; this is the best fit found so far"));
        } else if !fit.converged {
            warnings.push(Warning::new("not_converged", "the fit was still improving slowly when the search ended"));
        }
        Ok(Calibration {
            converged: fit.converged && !out_of_time,
            iterations: search.iterations.get(),
            rmse: fit.rmse,
            quotes: targets.iter().zip(fit.prices).map(|(target, priced)| target.fitted(priced)).collect(),
            model: fit.model,
            warnings,
            seed: search.seed,
            engine_version: ENGINE_VERSION.into(),
        })
    }
}
