//! Options on a weighted sum of assets.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{AssetDeltas, Contract, Fixings, Payoff, Profile, Terms, Timeline, Underlyings, Vanilla};
use crate::invalid::Invalid;
use crate::market::time::Maturity;
use crate::models::paths::{Paths, Series};
use crate::models::process::Process;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;
use crate::observers::Observers;

/// A European option on Σ wᵢ Sᵢ.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Basket {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, which may be negative for a spread.
    #[schema(minimum = -1e12, maximum = 1e12)]
    pub strike: f64,
    /// When it pays.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
    /// Units held of each asset, of either sign.
    #[schema(min_items = 1, max_items = 250)]
    pub weights: Vec<f64>,
}

impl Basket {
    pub(super) fn payoff<R: Real>(&self, terms: &Terms) -> Box<dyn Payoff<R>> {
        let by_asset = self.weights.iter().zip(&terms.process.assets);
        Box::new(BasketPayoff {
            vanilla: Vanilla::new(self.option, self.strike),
            weights: by_asset.map(|(&weight, asset)| [weight, weight / asset.spot].map(R::of)).collect(),
            controls: terms.controls,
        })
    }
}

impl Contract for Basket {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::All
    }

    fn profile(&self, process: &Process) -> Profile {
        let (pays_on_rise, pays_cash) =
            (|weight: &f64| self.option.sign() * weight > 0.0, process.pays_cash_by(self.maturity));
        let mut timeline = Timeline::at_maturity(self.maturity);
        // The final price of a lone asset would be left as a Gaussian, which this payoff cannot integrate. An event draws it.
        timeline.events.extend((process.assets.len() == 1 && self.maturity > 0.0).then_some(self.maturity));
        Profile {
            holdings: self.weights.clone(),
            has_parity: !pays_cash && self.weights.iter().all(|&weight| weight >= 0.0),
            asset_deltas: if process.scales_with_spots(self.maturity) {
                AssetDeltas::Pathwise
            } else {
                AssetDeltas::ByDifferences
            },
            ..Profile::vanilla(timeline, self.weights.iter().any(pays_on_rise))
        }
    }

    fn control_means(&self, process: &Process, _: &Profile) -> Vec<f64> {
        vec![
            process.assets.iter().zip(&self.weights).map(|(asset, weight)| weight * asset.forward(self.maturity)).sum(),
        ]
    }

    fn check(&self, process: &Process) -> Result<Fixings, Invalid> {
        let assets = process.assets.len();
        if self.weights.len() != assets {
            return Err(Invalid::at("/weights", format!("must have {assets} entries, one for each asset")));
        }
        match self.weights.iter().position(|weight| weight.abs() > 1e12) {
            Some(at) => Err(Invalid::at(format!("/weights/{at}"), "must be between -1e12 and 1e12")),
            None => Ok(vec![]),
        }
    }
}

/// The control is the basket's value without cash dividends.
struct BasketPayoff<R> {
    vanilla: Vanilla<R>,
    /// Each asset's weight, and that over its spot.
    weights: Vec<[R; 2]>,
    controls: usize,
}

impl<R: Real> Payoff<R> for BasketPayoff<R> {
    fn settle(&mut self, paths: &Paths<R>, _: &Observers<R>, out: &mut [Row<R>]) {
        let (vanilla, (payoff, deltas)) = (self.vanilla, out.split_at_mut(1 + self.controls));
        vectorised! {
            let (mut value, mut control) = (Row::<R>::default(), Row::<R>::default());
            for (asset, &[weight, over_spot]) in self.weights.iter().enumerate() {
                let price = paths.price(Series::Price(asset));
                let without = if paths.has_dividends(asset) { paths.price(Series::WithoutDividends(asset)) } else { price };
                (value, control) = (lanes!(i => price[i].fma(weight, value[i])), lanes!(i => without[i].fma(weight, control[i])));
                if let Some(delta) = deltas.get_mut(asset) {
                    *delta = lanes!(i => price[i] * over_spot);
                }
            }
            payoff[0] = lanes!(i => vanilla.pays(value[i]));
            payoff[1..].fill(control);
            for delta in deltas {
                *delta = lanes!(i => vanilla.sign * payoff[0][i].indicator() * delta[i]);
            }
        }
    }
}
