//! The value of a book and of each trade. The first sum is the total, and each trade's follows in the request's order.

use std::collections::BTreeMap;

use super::BookRequest;
use crate::contracts::Product;
use crate::contracts::book::Holding;
use crate::estimators::driver::Figure;
use crate::invalid::Warning;
use crate::samplers::path::COST_UNIT;
use crate::stop::Stop;
use crate::tasks::estimate::{CacheUse, Cost, Estimate, Level, Quantity, TradeValue};
use crate::tasks::price::Valuation;
use crate::tasks::price::parts::{Part, Solved, Solver, Totals};
use crate::tasks::price::sharing::{self, Candidate};
use crate::tasks::settings::Accuracy;
use crate::tasks::{Context, RunError};

/// With more trades than this the paths are a small part of a run's cost, and its payoffs no longer fit the cache.
const MOST_SHARING: usize = 32;
/// A trade whose error is this many times less than another's needs a small share of its samples.
const EASIER: f64 = 4.0;

impl BookRequest {
    /// It also gives the trades that are held, with the multiples of their control variates.
    pub(super) fn value(
        &self,
        request: &Valuation,
        context: &Context,
    ) -> Result<(Estimate, Vec<(usize, Holding)>), RunError> {
        let (mut candidates, mut doubts, mut pilots) = (BTreeMap::new(), Vec::new(), 0.0);
        let (model, stop) = (&request.model, Stop::in_force());
        let live = Vec::from_iter((0..self.trades.len()).filter(|&place| !self.trades[place].product.has_expired()));
        let prepare = |at: usize| {
            self.of_trade(model, live[at]).candidate(live[at], self.trades[live[at]].quantity, context.resources(&stop))
        };
        for (candidate, warnings, cost) in context.each(live.len(), prepare)? {
            let alone = Part::of(&[&candidate], false);
            doubts.extend(
                warnings
                    .into_iter()
                    .map(|Warning { code, message }| Warning { code, message: self.located(&alone, message) }),
            );
            pilots += cost;
            if candidate.holding.quantity != 0.0 {
                candidates.insert(candidate.place, candidate);
            }
        }
        let parts: Vec<Part> = sharing::sets(candidates.values(), MOST_SHARING).iter().map(|set| part(set)).collect();
        let share = (parts.len() as f64).sqrt().recip();
        let solver = Solver {
            request,
            sums: 1 + self.trades.len(),
            tolerances: &|sums| sums.iter().map(|sum| self.tolerance(sum)).collect(),
            trial: &|part| Accuracy {
                rmse: self.accuracy.rmse.map(|rmse| share * rmse / part.quantity.abs().max(1e-100)),
                ..self.accuracy.clone()
            },
            divided: &|solved| self.divided(solved, &candidates),
            located: &|part, message| self.located(part, message),
            seed: self.seed.unwrap_or_default(),
            context,
        };
        let mut totals = solver.run(parts)?;
        doubts.retain(|doubt| !totals.warnings.contains(doubt));
        totals.warnings.splice(0..0, doubts);
        totals.warnings.dedup();
        totals.spent[1] += pilots;
        let held = candidates.into_values().map(|each| (each.place, each.holding));
        Ok((self.describe(totals), held.collect()))
    }

    fn tolerance(&self, sum: &Quantity) -> f64 {
        self.accuracy.target(sum.unit).tolerance(sum.figure.value)
    }

    /// The hard and the easy trades of a run, if the easy ones' payoffs are most of its cost.
    fn divided(&self, solved: &Solved, candidates: &BTreeMap<usize, Candidate>) -> Vec<Part> {
        let (trades, Estimate { levels, cost, .. }) = (&solved.part.trades, &solved.estimate);
        if trades.len() == 1 {
            return vec![];
        }
        let error = |at: usize| solved.quantity(1 + at).figure.rmse();
        let excess = |at: usize| solved.quantity(at).figure.rmse() / self.tolerance(&solved.quantity(at));
        let limit = (0..=trades.len()).map(excess).fold(0.0, f64::max) / EASIER;
        let mut places = Vec::from_iter(0..trades.len());
        places.sort_by(|&a, &b| error(a).total_cmp(&error(b)));
        // The easy ones add to the total too, where their errors may all have one sign.
        let mut room = limit * self.tolerance(&solved.quantity(0));
        let (easy, hard): (Vec<_>, Vec<_>) = places.into_iter().partition(|&at| {
            let is_easy = excess(1 + at) < limit && error(at) < room;
            room -= if is_easy { error(at) } else { 0.0 };
            is_easy
        });
        let [easy, hard] = [easy, hard].map(|mut places| {
            places.sort_unstable();
            Vec::from_iter(places.into_iter().map(|at| &candidates[&trades[at]]))
        });
        // A payoff's date costs about as much as a step.
        let dates = |set: &[&Candidate]| set.iter().map(|each| each.dates.len()).sum::<usize>() as f64;
        let steps = cost.sampling / levels.iter().map(|level| level.samples).sum::<u64>() as f64;
        if !hard.is_empty() && dates(&easy) > dates(&hard) + steps { vec![part(&hard), part(&easy)] } else { vec![] }
    }

    fn describe(&self, Totals { mut parts, sums, converged, warnings, spent }: Totals) -> Estimate {
        parts.sort_by_key(|solved| solved.part.trades.iter().copied().min());
        let (mut runs, mut levels) = (vec![None; self.trades.len()], Vec::new());
        for (run, Solved { part, estimate, .. }) in (0..).zip(&parts) {
            part.trades.iter().for_each(|&place| runs[place] = Some(run));
            levels.extend(estimate.levels.iter().map(|level| Level {
                run: Some(run),
                mean: part.quantity * level.mean,
                variance: part.quantity * part.quantity * level.variance,
                ..level.clone()
            }));
        }
        let value_of = |((trade, sum), run): ((&super::Trade, &Quantity), _)| {
            let figure @ Figure { value, standard_error, bias } = sum.figure;
            TradeValue { id: trade.id.clone(), value, standard_error, bias, rmse: figure.rmse(), run, greeks: None }
        };
        let trades: Vec<TradeValue> = self.trades.iter().zip(&sums[1..]).zip(runs).map(value_of).collect();
        let estimates = || parts.iter().map(|solved| &solved.estimate);
        let dearest = estimates().max_by(|a, b| a.cost.sampling.total_cmp(&b.cost.sampling));
        let [sampling, single_level] = [|cost: &Cost| cost.sampling, |cost: &Cost| cost.single_level]
            .map(|of| estimates().map(|each| of(&each.cost)).sum());
        let mut cost = Cost {
            sampling,
            single_level,
            training: spent[2],
            ..Cost::nothing(dearest.map_or(COST_UNIT, |dearest| &dearest.cost.unit))
        };
        cost.set_overheads((spent[0] - sampling).max(0.0), spent[1]);
        let fits: BTreeMap<_, _> =
            estimates().flat_map(|each| &each.surface_fits).map(|fit| (&fit.asset, fit)).collect();
        let schedules = self.trades.iter().enumerate().flat_map(|(place, trade)| {
            crate::tasks::price::schedules(&trade.product, &format!("/trades/{place}/product"), self.valuation_date)
        });
        // A trade that cannot be negative is kept from it, so the total is theirs and not the runs'.
        let total = Figure { value: trades.iter().map(|trade| trade.value).sum(), ..sums[0].figure };
        Estimate {
            converged,
            tolerance: self.tolerance(&sums[0]),
            warnings,
            levels,
            surface_fits: fits.into_values().cloned().collect(),
            trades: Some(trades),
            schedules: schedules.collect(),
            pilot_cache: if spent[1] > 0.0 {
                CacheUse::Miss
            } else {
                dearest.map_or(CacheUse::Unused, |dearest| dearest.pilot_cache)
            },
            rates: dearest.filter(|_| parts.len() == 1).and_then(|only| only.rates.clone()),
            ..Estimate::of(
                total,
                dearest.map_or(&self.method, |dearest| &dearest.method).clone(),
                self.seed.unwrap_or_default(),
                cost,
            )
        }
    }
}

/// A run of several trades has each one's value as a further quantity.
fn part(set: &[&Candidate]) -> Part {
    let part = Part::of(set, false);
    let first = usize::from(matches!(part.product, Product::Book(_)));
    let own = (first..).zip(set.iter().map(|each| 1 + each.place));
    Part { terms: [(0, 0)].into_iter().chain(own).map(Into::into).collect(), ..part }
}
