//! A portfolio under a model: the market that its scenarios move, and how each position is revalued in them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::claims::Claim;
use super::exposure::Exposure;
use super::formulas::Formulas;
use super::position::{Grids, Processes, Simulated, StepEnds, is_exact};
use super::subsample::Subsample;
use crate::contracts::Product;
use crate::engine::observers::range::bridge_layout;
use crate::market::time::SAME_TIME;
use crate::models::motion::BridgeLayout;
use crate::models::shared::SharedModel;
use crate::models::traits::Traits;
use crate::samplers::path::restart;

/// Beyond this many, each inner sample draws one of the claims.
const MOST_CLAIMS: usize = 6;
/// The same for other positions. Drawing those has its own costs, so it pays only for many more.
const MOST_SIMULATED: usize = 64;
/// The most simulated positions of a portfolio that is marked, and the most nodes of the grids that only serve for that.
const MOST_MARKED: usize = 256;
const MOST_MARKING_NODES: usize = 16 << 20;
/// What a node of a right's first grid takes, with those of the two finer levels that every run has.
const NODE_BYTES: usize = 200;
/// One outer path serves many inner ones, so it can afford this many steps in the longest that is stable, and this
/// many in all, if its steps leave a bias.
const OUTER_DENSITY: f64 = 16.0;
const FEWEST_OUTER_STEPS: f64 = 4.0;

/// Positions that have passed their checks. The many samplers of one request share what follows from them.
#[derive(Debug, Serialize, Deserialize)]
pub struct Portfolio {
    pub model: SharedModel,
    /// Quantities and products.
    pub positions: Vec<(f64, Product)>,
    pub horizon: f64,
    /// Every price's drift up to the horizon, if it is not that of the pricing measure.
    pub drift: Option<f64>,
    /// Whether a position that has a closed form is revalued by it.
    pub uses_formulas: bool,
    #[serde(skip)]
    resolved: OnceLock<Resolved>,
}

impl PartialEq for Portfolio {
    fn eq(&self, other: &Self) -> bool {
        (&self.model, &self.positions, self.horizon, self.drift, self.uses_formulas)
            == (&other.model, &other.positions, other.horizon, other.drift, other.uses_formulas)
    }
}

impl Portfolio {
    pub fn new(
        model: SharedModel,
        positions: Vec<(f64, Product)>,
        horizon: f64,
        drift: Option<f64>,
        uses_formulas: bool,
    ) -> Self {
        Self { model, positions, horizon, drift, uses_formulas, resolved: OnceLock::new() }
    }

    pub fn resolved(&self) -> &Resolved {
        self.resolved.get_or_init(|| Resolved::new(self))
    }

    /// Whether anything is left to chance.
    pub fn is_random(&self) -> bool {
        self.resolved().has_inner_noise() || self.resolved().market.pricing.log_variance(self.horizon) > 0.0
    }
}

#[derive(Debug)]
pub struct Resolved {
    /// Of all the assets that some position observes.
    pub market: Processes,
    pub(super) traits: Traits,
    pub(super) outer_steps: StepEnds,
    /// For the highs and lows that the positions watch before the horizon.
    pub(super) bridges: BridgeLayout,
    pub(super) formulas: Formulas,
    /// Claims of which each inner sample draws one.
    pub(super) drawn_claims: Option<(Vec<Claim>, Subsample)>,
    pub(super) simulated: Vec<Simulated>,
    /// Whether its coarsest level is to be a [`Marking`](super::Marking).
    pub is_marked: bool,
    /// If each inner sample draws one of those too.
    pub(super) subsample: Option<Subsample>,
    /// By asset, the sum of the rough deltas of all the positions that are drawn.
    pub(super) drawn_deltas: Vec<f64>,
    /// The root sum of squares of the positions' typical moves by the horizon, and of those that have no formula.
    pub typical_move: f64,
    pub(super) simulated_move: f64,
    /// The largest jump in one inner sample that a barrier or a digital can cause.
    pub(super) largest_jump: f64,
    /// About the memory that the positions take.
    pub bytes: usize,
}

impl Resolved {
    fn new(portfolio: &Portfolio) -> Self {
        let (names, horizon) = (portfolio.model.parameters().names(), portfolio.horizon);
        let places_of =
            |product: &Product| product.contract().underlyings().places(&names).expect("the assets were checked");
        let places: Vec<Vec<usize>> = portfolio.positions.iter().map(|(_, product)| places_of(product)).collect();
        let all = Vec::from_iter(BTreeSet::from_iter(places.iter().flatten().copied()));
        let processes = |places: &[usize]| Processes::new(portfolio.model.process(places), horizon, portfolio.drift);
        let mut shared = BTreeMap::new();
        let position = |(at, ((quantity, product), places)): (usize, (&(f64, Product), Vec<usize>))| {
            let assets = places.iter().map(|place| all.partition_point(|other| other < place)).collect();
            let processes = shared.entry(places).or_insert_with_key(|places| Arc::new(processes(places)));
            Simulated::new(at, *quantity, product, assets, processes.clone(), horizon)
        };
        let mut simulated: Vec<Simulated> = portfolio.positions.iter().zip(places).enumerate().map(position).collect();

        let bytes: usize = simulated.iter().map(|each| each.profile.bytes(each.assets.len())).sum();
        let root_sum = |positions: &[Simulated]| positions.iter().map(|each| each.exposure.size).fold(0.0, libm::hypot);
        let (typical_move, mut deltas) = (root_sum(&simulated), vec![0.0; all.len()]);
        add_deltas(&mut deltas, &simulated, 1.0);
        let mut market = processes(&all);
        market.order_factors(&deltas, horizon);
        let traits = market.pricing.traits(restart::scheme(&market.pricing), horizon);

        let (formulas, barriers) =
            if portfolio.uses_formulas { Formulas::take(&mut simulated, &market, horizon) } else { Default::default() };
        let is_claim = |position: &Simulated| Claim::of(position, horizon).is_some();
        let draws_claims = simulated.iter().filter(|each| is_claim(each)).count() > MOST_CLAIMS;
        let drawn = &Vec::from_iter(simulated.extract_if(.., |each| draws_claims && is_claim(each)));
        let claims_subsample = (!drawn.is_empty()).then(|| subsample(drawn));
        let may_mark = portfolio.uses_formulas && drawn.is_empty() && simulated.len() <= MOST_MARKED;
        let is_marked = add_grids(&mut simulated, may_mark, horizon);
        let subsample = (!is_marked && simulated.len() > MOST_SIMULATED).then(|| subsample(&simulated));
        let mut drawn_deltas = vec![0.0; all.len()];
        add_deltas(&mut drawn_deltas, drawn, 1.0);
        add_deltas(&mut drawn_deltas, &simulated, f64::from(subsample.is_some()));

        let on_paths = Vec::from_iter(simulated.iter().chain(&barriers));
        let bridges = bridge_layout(on_paths.iter().flat_map(|position| position.early_extremes(horizon)), all.len());
        let claims = drawn.iter().filter_map(|position| Claim::of(position, horizon)).collect();
        let (outer_steps, is_biased) = outer_steps(&market, &traits, &on_paths, bridges, horizon);
        simulated
            .iter_mut()
            .for_each(|each| each.has_levels = is_biased || each.inner_steps.is_refined || each.refines_policy());
        let deciding = simulated.iter().filter(|each| each.profile.right.is_some()).flat_map(|each| &each.grids);
        Self {
            bytes: bytes + NODE_BYTES * deciding.map(|grids| grids.nodes).sum::<usize>(),
            outer_steps,
            is_marked,
            bridges,
            formulas,
            simulated_move: libm::hypot(root_sum(drawn), root_sum(&simulated)),
            largest_jump: largest_jump(drawn, claims_subsample.as_ref())
                .max(largest_jump(&simulated, subsample.as_ref())),
            drawn_claims: claims_subsample.map(|subsample| (claims, subsample)),
            market,
            traits,
            simulated,
            subsample,
            drawn_deltas,
            typical_move,
        }
    }

    /// Whether every position is revalued by a formula, and so today's value is known too.
    pub fn is_in_closed_form(&self) -> bool {
        self.drawn_claims.is_none() && self.simulated.is_empty()
    }

    /// About the most that the formulas miss by, in any scenario.
    pub fn formula_error(&self) -> f64 {
        self.formulas.error()
    }

    /// Whether a scenario leaves its loss to be estimated.
    pub fn has_inner_noise(&self) -> bool {
        let goes_on = |position: &Simulated| position.inner_steps.count() > 0 && position.is_random();
        self.drawn_claims.is_some() || self.draws_paths() || self.simulated.iter().any(goes_on)
    }

    /// Whether any of that is of paths that follow no value function.
    pub fn has_plain_noise(&self) -> bool {
        self.has_inner_noise()
            && (self.drawn_claims.is_some() || !self.simulated.iter().all(Simulated::has_mark) || self.draws_paths())
    }

    /// Whether the scenarios of a block share their draws of positions.
    pub fn draws_paths(&self) -> bool {
        self.subsample.is_some()
    }

    /// Whether some position sees a path between its grid values.
    pub fn is_smoothed(&self) -> bool {
        !self.formulas.observations.is_empty()
            || self.simulated.iter().any(|each| each.profile.timeline.is_continuous())
    }

    /// The places in the request of the positions with a right that no grid decides on.
    pub fn wanting_policies(&self) -> impl Iterator<Item = usize> {
        self.simulated.iter().filter(|each| each.profile.right.is_some() && each.grids.is_none()).map(|each| each.place)
    }

    pub fn has_rights(&self) -> bool {
        self.simulated.iter().any(|each| each.profile.right.is_some())
    }

    /// Whether each position that is simulated may be knocked out or called before the horizon.
    pub fn may_end_early(&self) -> bool {
        self.drawn_claims.is_none() && self.has_inner_noise() && self.simulated.iter().all(|each| each.may_end_early)
    }
}

/// Gives grids to the positions with a right, and to the others if the portfolio may be marked. It says whether that is to be: a
/// regression on the prices at the horizon knows nothing of the way there, so it marks no portfolio alone where that matters.
fn add_grids(positions: &mut [Simulated], may_mark: bool, horizon: f64) -> bool {
    let mut nodes = 0;
    for position in positions.iter_mut() {
        let is_wanted =
            may_mark && nodes < MOST_MARKING_NODES && position.inner_steps.count() > 0 && position.is_random();
        if is_wanted || position.profile.right.is_some() {
            Grids::add_to(position, horizon);
            nodes += position.grids.as_ref().map_or(0, |grids| grids.nodes);
        }
    }
    let count = positions.iter().filter(|each| each.grids.is_some()).count();
    positions.iter_mut().flat_map(|each| &mut each.grids).for_each(|grids| grids.share_room(count));
    let going_on = || positions.iter().filter(|each| each.inner_steps.count() > 0 && each.is_random());
    let looks_early =
        |each: &Simulated| each.profile.timeline.first_date() < horizon || each.early_bridges(horizon).next().is_some();
    may_mark && (going_on().any(Simulated::has_mark) || going_on().next().is_some() && !going_on().any(looks_early))
}

fn add_deltas(deltas: &mut [f64], positions: &[Simulated], weight: f64) {
    positions.iter().for_each(|position| deltas[position.assets[0]] += weight * position.exposure.delta);
}

/// In proportion to size / √cost, which gives the least variance for the work (Giles and Haji-Ali 2023).
fn subsample(positions: &[Simulated]) -> Subsample {
    let importance = |each: &Simulated| each.exposure.size / (each.inner_steps.count().max(1) as f64).sqrt();
    Subsample::new(&Vec::from_iter(positions.iter().map(importance)))
}

fn largest_jump(positions: &[Simulated], subsample: Option<&Subsample>) -> f64 {
    let weighted =
        |(at, Exposure { jump, .. }): (usize, Exposure)| jump * subsample.map_or(1.0, |each| each.weight(at));
    positions.iter().map(|position| position.exposure).enumerate().map(weighted).fold(0.0, f64::max)
}

/// They hold every time up to the horizon that the model or some position needs. It also says whether they leave a bias in the
/// market itself. If they do not, they are refined only for exercise at any time.
fn outer_steps(
    market: &Processes,
    traits: &Traits,
    positions: &[&Simulated],
    bridges: BridgeLayout,
    horizon: f64,
) -> (StepEnds, bool) {
    let early = || positions.iter().flat_map(|position| position.early_bridges(horizon));
    let is_any_time = positions.iter().any(|position| position.is_any_time());
    // Positions that take different steps see the same prices only if no step holds a knot.
    let mut times = market.pricing.breakpoints(traits, horizon, is_any_time || early().next().is_some());
    times.extend(positions.iter().flat_map(|position| &position.early_times));
    times.retain(|&time| time < horizon - SAME_TIME);
    times.extend((horizon > SAME_TIME).then_some(horizon));

    let is_biased = !traits.exact_on_grid
        || bridges.correlated_assets > 0
        || early().any(|(position, each)| !is_exact(&position.traits, each));
    let fewest = if is_biased || is_any_time { FEWEST_OUTER_STEPS } else { 0.0 };
    let per_year = (fewest / horizon).max(OUTER_DENSITY * market.stable_steps_per_year(traits));
    (StepEnds::new(0.0, times, per_year, is_biased || is_any_time), is_biased)
}
