//! Weighted sums of what some trades are worth in several worlds. Scenarios, historical risk, `solve` and the sensitivities to a
//! script's parameters are all such sums.
//!
//! A trade's worlds share one run, and its random numbers, wherever they can. Any other world takes a run of its own.

use super::Valuation;
use super::parts::{Addend, Part, Solver};
use super::path::{Combination, Wanted};
use super::sharing::{Candidate, differences_in_run};
use super::sums::Sum;
use super::valuation::Pricing;
use crate::contracts::Product;
use crate::contracts::book::Holding;
use crate::invalid::{Invalid, Warning, excerpt};
use crate::models::shared::SharedModel;
use crate::samplers::combined::Weights;
use crate::tasks::estimate::{Estimate, Quantity};
use crate::tasks::settings::Accuracy;
use crate::tasks::simulation::is_of_accuracy;
use crate::tasks::{Context, RunError};

/// A trade of a request that has not expired.
pub struct Held<'a> {
    /// Its place in the request's list, and the pointer to what has its `product`.
    pub place: usize,
    pub pointer: String,
    pub id: Option<&'a str>,
    pub quantity: f64,
    pub product: &'a Product,
}

impl<'a> Held<'a> {
    /// The one product of a price request.
    pub fn alone(product: &'a Product) -> Self {
        Self { place: 0, pointer: String::new(), id: None, quantity: 1.0, product }
    }

    /// A message that may start with a pointer into its `/product`, with the whole pointer and its id.
    pub fn located(&self, message: &str) -> String {
        let pointer = if message.starts_with("/product") { &self.pointer[..] } else { "" };
        let id = self.id.map(|id| format!(" (trade {:?})", excerpt(id)));
        format!("{pointer}{message}{}", id.unwrap_or_default())
    }
}

/// A market, and each trade's product in it.
pub struct World {
    pub model: SharedModel,
    /// There is none for a trade that is worth what it is in the first world.
    pub products: Vec<Option<Product>>,
    /// The field of the request that it comes from, and what a fault calls it.
    pub pointer: String,
    pub name: String,
}

impl World {
    /// Faults that it gives the model or a trade, as faults of its own field.
    pub fn blamed(&self, faults: Invalid, held: Option<&Held>) -> Invalid {
        let mut invalid = Invalid::default();
        for fault in faults.errors {
            let message = format!("{} {}", fault.pointer, fault.detail);
            let message = held.map_or(message.clone(), |held| held.located(&message));
            invalid.add(&self.pointer, format!("in {}, {message}", self.name));
        }
        invalid
    }

    /// One unit of a trade here, with the method and the accuracy of `request`.
    pub fn valuation(&self, trade: usize, request: &Valuation) -> Option<Valuation> {
        let (model, product) = (self.model.clone(), self.products[trade].clone()?);
        Some(Valuation { model, product, greeks: vec![], ..request.clone() })
    }
}

pub struct Comparison<'a> {
    /// The method and the budgets.
    pub request: &'a Valuation,
    pub held: &'a [Held<'a>],
    pub worlds: &'a [World],
    /// Each by the places of its worlds.
    pub sums: &'a [Weights],
    /// The error that each sum may have, were they these, and about the least of those.
    pub tolerances: &'a (dyn Fn(&[Quantity]) -> Vec<f64> + Sync),
    pub aim: Accuracy,
    pub seed: u64,
}

pub(crate) struct Compared {
    pub sums: Vec<Quantity>,
    /// For each trade, its part in each sum.
    pub by_trade: Vec<Vec<Sum>>,
    pub converged: bool,
    /// Those that say why an accuracy was missed.
    pub warnings: Vec<Warning>,
    pub cost: f64,
    /// The run that cost most, if there was any.
    pub dearest: Option<Estimate>,
}

impl Comparison<'_> {
    pub fn run(&self, context: &Context) -> Result<Compared, RunError> {
        let parts = context.each(self.held.len(), |trade| self.parts(trade))?.concat();
        let share = (self.held.len() as f64).sqrt().recip();
        let solver = Solver {
            request: self.request,
            sums: self.sums.len(),
            tolerances: self.tolerances,
            trial: &|part| {
                let rmse = self.aim.rmse.map(|rmse| (share * rmse / part.quantity.abs()).min(f64::MAX.sqrt()));
                Accuracy { rmse, ..self.aim.clone() }
            },
            divided: &|_| vec![],
            located: &|part, message| self.held[part.trades[0]].located(&message),
            seed: self.seed,
            context,
        };
        let mut totals = solver.run(parts)?;
        let mut by_trade = vec![vec![Sum::default(); self.sums.len()]; self.held.len()];
        for solved in &totals.parts {
            solved.part.terms.iter().for_each(|own| by_trade[solved.part.trades[0]][own.sum].add(solved.added(own)));
        }
        totals.warnings.retain(is_of_accuracy);
        let estimates = totals.parts.into_iter().map(|solved| solved.estimate);
        Ok(Compared {
            sums: totals.sums,
            by_trade,
            converged: totals.converged,
            warnings: totals.warnings,
            cost: totals.spent.iter().sum(),
            dearest: estimates.max_by(|a, b| a.cost.sampling.total_cmp(&b.cost.sampling)),
        })
    }

    fn parts(&self, trade: usize) -> Result<Vec<Part>, RunError> {
        let moved = Vec::from_iter((1..self.worlds.len()).filter(|&at| self.worlds[at].products[trade].is_some()));
        // A trade that no world moves has no part in a difference.
        if moved.is_empty() && self.worlds.len() > 1 || self.held[trade].quantity == 0.0 {
            return Ok(vec![]);
        }
        let (runs, assets) = self.runs(trade, &moved)?;
        let in_worlds = |sum: &Weights, holds: &dyn Fn(&usize) -> bool| -> f64 {
            sum.iter().filter(|(world, _)| holds(world)).map(|(_, weight)| weight).sum()
        };
        // The weight in each sum that the first world has yet to be given.
        let mut left = Vec::from_iter(self.sums.iter().map(|sum| in_worlds(sum, &|world| !moved.contains(world))));
        let mut parts = Vec::new();
        for run in &runs {
            let (mut sums, mut terms) = (Vec::new(), Vec::new());
            for (at, (sum, left)) in self.sums.iter().zip(&mut left).enumerate() {
                let place = |world: &usize| run.iter().position(|own| own == world).filter(|&place| place > 0);
                let mut weights =
                    Weights::from_iter(sum.iter().filter_map(|(world, weight)| Some((place(world)?, *weight))));
                // The first world cancels the others' noise. If no other run has a part in the sum, it takes its whole weight.
                let is_whole = sum.iter().all(|(world, _)| run.contains(world) || !moved.contains(world));
                let of_first = if is_whole { *left } else { -in_worlds(sum, &|world| place(world).is_some()) };
                *left -= of_first;
                weights.extend((of_first != 0.0).then_some((0, of_first)));
                if !weights.is_empty() {
                    terms.push((sums.len(), at).into());
                    sums.push(weights);
                }
            }
            let other = |&at: &usize| Some((self.worlds[at].model.clone(), self.worlds[at].products[trade].clone()?));
            let combination = Some(Combination { others: run[1..].iter().filter_map(other).collect(), sums }.into());
            let part = self.part(trade, 0, &assets);
            let wanted = Wanted { combination, ..part.wanted };
            parts.push(Part { stream: self.worlds.len() + run[1], wanted, terms, ..part });
        }
        for world in [0].into_iter().chain(moved.iter().copied().filter(|at| runs.iter().all(|run| !run.contains(at))))
        {
            let weight =
                |sum: usize| if world == 0 { left[sum] } else { in_worlds(&self.sums[sum], &|&own| own == world) };
            let terms = (0..self.sums.len()).map(|sum| Addend { quantity: 0, sum, weight: weight(sum) });
            parts.push(Part {
                terms: terms.filter(|own| own.weight != 0.0).collect(),
                ..self.part(trade, world, &assets)
            });
        }
        parts.retain(|part| !part.terms.is_empty());
        Ok(parts)
    }

    /// The sets of worlds that share a run, each led by the first world, and the places of the trade's assets.
    fn runs(&self, trade: usize, moved: &[usize]) -> Result<(Vec<Vec<usize>>, Vec<usize>), Invalid> {
        let valuation = |at: usize| self.worlds[at].valuation(trade, self.request).expect("the world has the trade");
        let (first, mut beside) = (valuation(0), Vec::new());
        let lead = first.pricing(Wanted::default())?;
        for &at in moved {
            let own = valuation(at);
            let pricing = own.pricing(Wanted::default());
            let pricing = pricing.map_err(|faults| self.worlds[at].blamed(faults, Some(&self.held[trade])))?;
            if let (Pricing::OnPaths(lead), Pricing::OnPaths(other)) = (&lead, &pricing) {
                beside.extend(lead.can_lead(other).then_some(at));
            }
        }
        let Pricing::OnPaths(lead) = &lead else { return Ok(Default::default()) };
        let runs = beside.chunks(differences_in_run(lead.trade().bytes())).map(|others| [&[0], others].concat());
        Ok((runs.collect(), lead.trade().process.assets.iter().map(|asset| asset.place).collect()))
    }

    /// A trade in one world, which adds to no sum yet.
    fn part(&self, trade: usize, world: usize, assets: &[usize]) -> Part {
        let World { model, products, .. } = &self.worlds[world];
        let product = products[trade].clone().expect("the world has the trade");
        let holding = Holding { quantity: self.held[trade].quantity, product, multiples: vec![] };
        let part = Part::of(&[&Candidate::alone(trade, holding, assets.into())], false);
        Part { model: Some(model.clone()), stream: world, ..part }
    }
}
