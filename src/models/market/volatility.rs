//! The volatility of an asset of a market.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::term::{MAX_VOLATILITY, TermVolatility};
use crate::invalid::Invalid;
use crate::market::surface::FittedSurface;
use crate::market::term_structure::TermStructure;
use crate::models::diffusion::Diffusion;
use crate::models::local::Local;
use crate::models::{Dividend, HestonVolatility, LocalVolatility, Surface};

/// The spot's own volatility a year, where 0.2 means 20%, or a model of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Volatility {
    Flat(f64),
    Model(VolatilityModel),
}

/// A volatility that is not flat.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum VolatilityModel {
    Term(TermVolatility),
    Heston(HestonVolatility),
    Local(LocalVolatility),
    Surface(Surface),
}

impl Volatility {
    /// `quanto` × σ comes off the drift. A diffusion does that itself only if σ is random. `growth` is without it.
    pub(super) fn diffusion(
        &self,
        spot: f64,
        growth: &TermStructure,
        dividends: &[Dividend],
        quanto: f64,
    ) -> Diffusion {
        match self {
            Self::Flat(volatility) => Diffusion::lognormal(*volatility),
            Self::Model(VolatilityModel::Term(term)) => Diffusion::Lognormal(term.law(spot, growth, dividends)),
            Self::Model(VolatilityModel::Heston(heston)) => Diffusion::Heston(heston.law(quanto)),
            Self::Model(VolatilityModel::Local(table)) => Diffusion::Local(Local::of_table(table, spot, quanto)),
            Self::Model(VolatilityModel::Surface(surface)) => {
                let least = surface
                    .slices
                    .iter()
                    .flat_map(|slice| slice.volatilities.iter().copied())
                    .fold(f64::INFINITY, f64::min);
                Diffusion::Local(Local::of_surface(FittedSurface::new(surface, spot, growth, dividends), least, quanto))
            }
        }
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        match self {
            Self::Flat(volatility) if !(0.0..=MAX_VOLATILITY).contains(volatility) => {
                Err(Invalid::at("", format!("must be between 0 and {MAX_VOLATILITY}; 0.2 means 20%")))
            }
            Self::Model(VolatilityModel::Term(term)) => term.check(),
            Self::Model(VolatilityModel::Local(table)) => table.check(),
            Self::Model(VolatilityModel::Surface(surface)) => surface.check(),
            _ => Ok(()),
        }
    }
}
