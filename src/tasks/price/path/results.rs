//! Naming the figures of the quantities after the value.

use super::{Greek, PathProblem};
use crate::estimators::driver::Figure;
use crate::samplers::path::PathSampler;
use crate::tasks::estimate::{CashFlow, Greeks, Sensitivity};

impl PathProblem<'_> {
    pub(super) fn greeks(&self, sampler: &PathSampler, figures: &[Figure]) -> Option<Greeks> {
        let (names, process) = (&self.request.greeks, &self.exact.trade().process);
        let sensitivity = |quantity: usize| {
            let truncation = sampler.truncations.get(quantity - 1).unwrap_or(&0.0);
            Sensitivity::from(Figure { bias: figures[quantity].bias + truncation, ..figures[quantity] })
        };
        let named = |greek| names.iter().position(|&name| name == greek).map(|at| sensitivity(1 + at));
        // An asset that the product does not observe has no quantity.
        let of_asset = |place: usize| match process.assets.iter().position(|asset| asset.place == place) {
            Some(at) => sensitivity(1 + names.len() + at),
            None => Figure { value: 0.0, standard_error: 0.0, bias: 0.0 }.into(),
        };
        let has_asset_deltas = sampler.priced_quantities() > 1 + names.len();
        (!names.is_empty()).then(|| Greeks {
            delta: named(Greek::Delta),
            gamma: named(Greek::Gamma),
            vega: named(Greek::Vega),
            rho: named(Greek::Rho),
            theta: named(Greek::Theta),
            asset_deltas: has_asset_deltas.then(|| (0..process.names.len()).map(of_asset).collect()),
        })
    }

    pub(super) fn cash_flows(&self, sampler: &PathSampler, figures: &[Figure]) -> Option<Vec<CashFlow>> {
        let flow = |(time, Figure { value, standard_error, .. }, stop_probability)| {
            let date = self.request.valuation_date.map(|today| today.plus_years(time));
            CashFlow { time, date, value, standard_error, stop_probability }
        };
        Some(sampler.cash_flows(figures)?.into_iter().map(flow).collect())
    }
}
