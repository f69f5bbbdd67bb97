//! What the figures of the quantities after the value add to a result, and what no run can vouch for.

use super::PathProblem;
use crate::estimators::bias::Lean;
use crate::estimators::driver::Figure;
use crate::invalid::Warning;
use crate::models::Model;
use crate::samplers::path::PathSampler;
use crate::samplers::path::greeks::TRUNCATION_SHARE;
use crate::tasks::estimate::{CashFlow, Estimate, Greeks, Quantity, Sensitivity};
use crate::tasks::problem::Problem;
use crate::tasks::simulation::{HEAVY_TAILS, TRUNCATION_TOO_LARGE};

/// A step this much shorter than the first would lose a gamma to rounding.
const LEAST_NARROWING: f64 = 1e-3;

impl PathProblem<'_> {
    pub(super) fn with_quantities(
        &self,
        mut estimate: Estimate,
        figures: &[Figure],
        sampler: &PathSampler,
    ) -> Estimate {
        let mut figures = figures.to_vec();
        // Control variates and level differences can take a tiny price below zero, which is further from the truth.
        if !self.profile().magnitude.can_be_negative {
            figures[0].value = figures[0].value.max(0.0);
        }
        let missed = if sampler.is_unbounded() { self.exact.sizes().missed_value } else { 0.0 };
        figures[0].bias += missed;
        estimate.set_figure(figures[0]);
        if !self.profile().magnitude.can_be_negative {
            estimate.confidence_interval.lower = estimate.confidence_interval.lower.max(0.0);
        }
        if missed > 0.0 {
            let message = "the payoff has a tail too heavy for a variance, so no sample can vouch for its error; bias includes a bound on the value that the paths may have missed";
            estimate.warnings.push(Warning::new(HEAVY_TAILS, message));
            estimate.converged = false;
        }
        if estimate.converged && self.excesses(&figures, sampler).iter().any(Option::is_some) {
            let message =
                "a Greek's finite difference has too large an error at every step; its bias includes that error";
            estimate.warnings.push(Warning::new(TRUNCATION_TOO_LARGE, message));
            estimate.converged = false;
        }
        for (at, [truncation, _]) in self.truncations(&figures, sampler).into_iter().enumerate() {
            figures[at + 1].bias += truncation;
        }
        if let Model::Market(market) = &*self.request.model {
            for (fit, warnings) in market.surface_fits(&self.exact.trade().process, self.exact.trade().horizon()) {
                estimate.surface_fits.push(fit);
                estimate.warnings.extend(warnings);
            }
        }
        if self.wanted.is_part {
            return Estimate { quantities: self.quantities(sampler, &figures, &estimate.quantities), ..estimate };
        }
        Estimate { greeks: self.greeks(sampler, &figures), cash_flows: self.cash_flows(sampler, &figures), ..estimate }
    }

    /// For each finite difference that its truncation error takes past its tolerance, that error as a multiple of the
    /// share that is set aside for it.
    fn excesses(&self, figures: &[Figure], sampler: &PathSampler) -> Vec<Option<f64>> {
        let excess = |([truncation, tolerance], &figure): ([f64; 2], &Figure)| {
            let is_too_large = Figure { bias: figure.bias + truncation, ..figure }.rmse() > tolerance;
            Some(truncation / (TRUNCATION_SHARE * tolerance)).filter(|&excess| is_too_large && excess > 1.0)
        };
        self.truncations(figures, sampler).into_iter().zip(&figures[1..]).map(excess).collect()
    }

    /// For each finite difference, its truncation error and its whole tolerance.
    fn truncations(&self, figures: &[Figure], sampler: &PathSampler) -> Vec<[f64; 2]> {
        let targets = self.further_targets(&self.floored_units(sampler));
        let of_difference = |(at, share): (usize, f64)| {
            let tolerance = targets[at].tolerance(figures[at + 1].value) / share;
            // Errors that add up to the tolerance are within it however they combine.
            let room = (tolerance - figures[at + 1].rmse()).max(TRUNCATION_SHARE * tolerance);
            [sampler.truncations[at].size(figures, room), tolerance]
        };
        (0..sampler.truncations.len()).zip(self.sampled_shares()).map(of_difference).collect()
    }

    /// Whether some difference is past its tolerance, and more for its policies' gaps than for its step.
    pub(super) fn needs_better_policies(&self, figures: &[Figure], sampler: &PathSampler) -> bool {
        let excesses = self.excesses(figures, sampler).into_iter().zip(self.truncations(figures, sampler));
        excesses
            .zip(&sampler.truncations)
            .any(|((excess, [size, _]), own)| excess.is_some() && 2.0 * own.of_gaps(figures) > size)
    }

    /// The factors on the steps that would bring those errors within their share, if there are any and they may.
    pub(super) fn narrowing_after(&self, figures: &[Figure], sampler: &PathSampler) -> Option<Vec<f64>> {
        let (excesses, mut narrowing) = (self.excesses(figures, sampler), self.narrowing.clone());
        narrowing.resize(excesses.len(), 1.0);
        for ((factor, excess), truncation) in narrowing.iter_mut().zip(&excesses).zip(&sampler.truncations) {
            // Whole powers of 2^¼ let like requests share their pilots.
            let halvings = excess.map_or(0.0, |excess| {
                (0.25 * (4.0 * libm::log2(excess) / f64::from(truncation.order)).ceil()).clamp(0.5, 3.0)
            });
            *factor *= libm::exp2(-halvings);
        }
        (excesses.iter().any(Option::is_some) && narrowing.iter().all(|&factor| factor > LEAST_NARROWING))
            .then_some(narrowing)
    }

    /// `measured` are as the run found them.
    fn quantities(&self, sampler: &PathSampler, figures: &[Figure], measured: &[Quantity]) -> Vec<Quantity> {
        let lean = |at: usize| measured.get(at).map_or(Lean::NONE, |own| own.lean);
        let units = self.floored_units(sampler).into_iter().enumerate();
        let mut quantities =
            Vec::from_iter(units.map(|(at, unit)| Quantity { figure: figures[at], unit, lean: lean(at) }));
        let trades =
            self.profile().members().iter().filter(|_| !self.has_differences() && self.wanted.columns.is_none());
        for (own, member) in
            quantities[1..].iter_mut().zip(trades).filter(|(_, member)| !member.profile.magnitude.can_be_negative)
        {
            own.figure.value =
                if member.share.quantity > 0.0 { own.figure.value.max(0.0) } else { own.figure.value.min(0.0) };
        }
        // The Greeks of a book's trades bind nothing, so all their noise counts in their truncation.
        quantities.extend(sampler.trade_greeks.iter().map(|(at, truncation)| {
            let figure = Figure { bias: figures[*at].bias + truncation.size(figures, f64::INFINITY), ..figures[*at] };
            Quantity { figure, ..Quantity::ZERO }
        }));
        quantities
    }

    fn greeks(&self, sampler: &PathSampler, figures: &[Figure]) -> Option<Greeks> {
        let (names, process) = (&self.request.greeks, &self.exact.trade().process);
        let sensitivity = |quantity: usize| Sensitivity::from(figures[quantity]);
        // An asset that the product does not observe has no quantity.
        let of_asset = |place: usize| match process.assets.iter().position(|asset| asset.place == place) {
            Some(at) => sensitivity(1 + names.len() + at),
            None => Figure { value: 0.0, standard_error: 0.0, bias: 0.0 }.into(),
        };
        let has_asset_deltas = sampler.units().len() > 1 + names.len();
        (!names.is_empty()).then(|| Greeks {
            asset_deltas: has_asset_deltas.then(|| (0..process.names.len()).map(of_asset).collect()),
            ..Greeks::named(names, |at| sensitivity(1 + at))
        })
    }

    fn cash_flows(&self, sampler: &PathSampler, figures: &[Figure]) -> Option<Vec<CashFlow>> {
        let flow = |(time, Figure { value, standard_error, .. }, stop_probability)| {
            let date = self.request.valuation_date.map(|today| today.plus_years(time));
            CashFlow { time, date, value, standard_error, stop_probability }
        };
        Some(sampler.cash_flows(figures)?.into_iter().map(flow).collect())
    }
}
