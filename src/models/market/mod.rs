//! Named assets on curves, with dividends and past fixings.

mod check;
mod coarse;
mod numbers;
mod pieces;
mod term;
mod volatility;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::pieces::Pieces;
pub use self::term::TermVolatility;
pub use self::volatility::{Volatility, VolatilityModel};
use super::asset::AssetProcess;
use super::diffusion::Diffusion;
use super::numbers::Walk;
use super::parameters::{Parameters, Percentages, PilotView};
use super::process::Process;
use super::{Curve, Dividend, History, Jumps, Model, SurfaceFit};
use crate::invalid::{Invalid, Warning};
use crate::market::implied_term::SharesLeft;
use crate::market::term_structure::TermStructure;

/// Assets that grow at the rate less their yield, with correlated Brownian motions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Market {
    /// The interest rate of the currency that contracts pay in.
    pub rate: Curve,
    #[schema(min_items = 1, max_items = 250)]
    pub assets: Vec<Asset>,
    /// Of the prices' Brownian motions, by rows. It may be singular, and one asset needs none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(min_items = 1, max_items = 250)]
    pub correlation: Option<Vec<Vec<f64>>>,
}

/// One asset of a market.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Asset {
    /// What products call it.
    pub name: String,
    /// Today's price.
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub spot: f64,
    /// Also a borrow cost or a foreign rate; 0 if left out.
    #[serde(default)]
    pub dividend_yield: Curve,
    /// Cash dividends, in order of time.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 20_000)]
    pub dividends: Vec<Dividend>,
    pub volatility: Volatility,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jumps: Option<Jumps>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quanto: Option<Quanto>,
    #[serde(default, skip_serializing_if = "History::is_empty")]
    pub history: History,
}

/// For an asset that is quoted in another currency and paid on one for one. Its drift is `rate` − yield −
/// `correlation` × σ × `fx_volatility`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Quanto {
    /// The interest rate of the asset's own currency.
    pub rate: Curve,
    /// The volatility of the price of that currency.
    #[schema(minimum = 0, maximum = 500)]
    pub fx_volatility: f64,
    /// Of the asset with the price of that currency.
    #[schema(minimum = -1, maximum = 1)]
    pub correlation: f64,
}

impl Asset {
    /// An asset of a flat model. Its name is empty, which stands for none; a request's own assets must have one.
    pub(super) fn flat(spot: f64, dividend_yield: f64, volatility: Volatility) -> Self {
        let (name, dividends, jumps, quanto, history) = Default::default();
        Self { name, spot, dividend_yield: Curve::Flat(dividend_yield), dividends, volatility, jumps, quanto, history }
    }

    /// Its `term` volatility, if that is fitted across its dividends.
    fn fitted_term(&self) -> Option<&TermVolatility> {
        let Volatility::Model(VolatilityModel::Term(term)) = &self.volatility else { return None };
        term.is_fitted(&self.dividends).then_some(term)
    }
}

impl Market {
    /// The market that a flat model is short for.
    pub(super) fn flat(rate: f64, assets: Vec<Asset>, correlation: Option<Vec<Vec<f64>>>) -> Self {
        Self { rate: Curve::Flat(rate), assets, correlation }
    }

    /// What the dividends leave of the asset at this place, so far as a `term` volatility allows for them.
    fn shares_left(&self, place: usize) -> SharesLeft {
        let asset = &self.assets[place];
        let left = |_| SharesLeft::new(&asset.dividends, asset.spot, &self.own_growth(asset));
        asset.fitted_term().map(left).unwrap_or_default()
    }

    /// An asset's growth in its own currency.
    fn own_growth(&self, asset: &Asset) -> TermStructure {
        let rate = asset.quanto.as_ref().map_or(&self.rate, |quanto| &quanto.rate);
        rate.forward_rates().combine(&asset.dividend_yield.forward_rates(), |rate, paid| rate - paid)
    }

    /// `growth` is its [own](Self::own_growth).
    fn asset_process(&self, place: usize, mut growth: TermStructure) -> AssetProcess {
        let asset = &self.assets[place];
        let covariance = asset.quanto.as_ref().map_or(0.0, |quanto| quanto.correlation * quanto.fx_volatility);
        let dividends: Arc<[_]> = asset.dividends.iter().copied().filter(Dividend::is_to_come).collect();
        let diffusion = asset.volatility.diffusion(asset.spot, &growth, &dividends, covariance);
        if let (Diffusion::Lognormal(law), true) = (&diffusion, covariance != 0.0) {
            growth = growth.combine(&law.variance, |growth, variance| growth - covariance * variance.sqrt());
        }
        let (spot, jumps, history) = (asset.spot, asset.jumps, asset.history.clone().into());
        AssetProcess { place, spot, growth, inflow: 0.0, diffusion, jumps, dividends, history }
    }

    /// For each asset of a process of this market that has a surface, its fit and any warnings about it up to a horizon.
    pub(crate) fn surface_fits(&self, process: &Process, horizon: f64) -> Vec<(SurfaceFit, Vec<Warning>)> {
        let fit = |simulated: &AssetProcess| {
            let (asset, pointer) = (&self.assets[simulated.place], format!("/model/assets/{}", simulated.place));
            let (Volatility::Model(VolatilityModel::Surface(surface)), Diffusion::Local(law)) =
                (&asset.volatility, &simulated.diffusion)
            else {
                return None;
            };
            let fit = law.surface()?.report(surface, &asset.name);
            let of_jumps = asset.jumps.map(|_| {
                let message = format!("{pointer}/jumps come on top of a surface that is fitted without them, so options are worth more than quoted");
                Warning::new("jumps_on_surface", message)
            });
            let pointer = format!("{pointer}/volatility");
            let warnings = [surface.warning(&fit, &pointer), surface.overreach(horizon, &pointer), of_jumps];
            Some((fit, warnings.into_iter().flatten().collect()))
        };
        process.assets.iter().filter_map(fit).collect()
    }
}

impl Parameters for Market {
    fn process(&self, places: &[usize]) -> Process {
        Pieces::new(self).process(self, places)
    }

    fn names(&self) -> Vec<Option<&str>> {
        self.assets.iter().map(|asset| Some(asset.name.as_str()).filter(|name| !name.is_empty())).collect()
    }

    fn numbers(&mut self, walk: &mut Walk) {
        numbers::declare(self, walk);
    }

    fn check(&self) -> Result<(), Invalid> {
        check::fields(self)
    }

    fn doubts(&self) -> Vec<Warning> {
        let of_jumps = self.assets.iter().enumerate().filter_map(|(at, asset)| check::jumps_on_term(at, asset));
        self.percentages().into_iter().chain(of_jumps).collect()
    }

    fn coarse(&self, view: &PilotView) -> Option<Model> {
        Some(Model::Market(coarse::market(self, view)))
    }
}
