//! One position as it is simulated: its process, its steps after the horizon, and what its payments are worth there.

use std::sync::Arc;

use super::exposure::Exposure;
use crate::contracts::Product;
use crate::engine::compile::{Compiler, today};
use crate::engine::observers::range::{CORRELATED_ORDER, Side};
use crate::engine::profile::Profile;
use crate::engine::value::ValueFunction;
use crate::engine::value::chain::Chain;
use crate::engine::value::factors::Factors;
use crate::graph::input::{Observation, Statistic};
use crate::market::term_structure::TermStructure;
use crate::market::time::SAME_TIME;
use crate::memo::Memo;
use crate::models::diffusion::Diffusion;
use crate::models::motion::BridgeLayout;
use crate::models::process::Process;
use crate::models::traits::Traits;
use crate::samplers::path::restart::{self, Timetable};
use crate::samplers::path::timing::{FOLLOWING, OFFER};

/// Inner steps on level 0, if they leave a bias: this many in the longest that is stable, and at least this many.
const INNER_DENSITY: f64 = 2.0;
/// The dates after the horizon on level 0 of exercise at any time.
const FEWEST_OFFERS: f64 = 12.0;

/// Some assets under the pricing measure, and as the scenarios move them.
#[derive(Debug)]
pub struct Processes {
    pub pricing: Process,
    drifting: Option<Process>,
    /// Each factor's loading on each asset.
    pub(super) factors: Vec<Vec<f64>>,
}

impl Processes {
    pub(super) fn new(mut pricing: Process, horizon: f64, drift: Option<f64>) -> Self {
        // Both measures take the same steps.
        for asset in &mut pricing.assets {
            if let Diffusion::Local(law) = &mut asset.diffusion {
                law.leaves_forward = drift.is_some();
            }
        }
        let drifting = drift.map(|drift| {
            let mut process = pricing.clone();
            process.assets.iter_mut().for_each(|asset| asset.growth = spliced(drift, horizon, &asset.growth));
            process
        });
        let mut processes = Self { pricing, drifting, factors: vec![] };
        processes.order_factors(&vec![0.0; processes.pricing.assets.len()], horizon);
        processes
    }

    /// The first factor is then the one that moves these holdings most.
    pub(super) fn order_factors(&mut self, holdings: &[f64], horizon: f64) {
        if holdings.len() > 1 {
            self.factors = self.pricing.factors(holdings, horizon);
        }
    }

    pub(super) fn under(&self, pricing_measure: bool) -> &Process {
        self.drifting.as_ref().filter(|_| !pricing_measure).unwrap_or(&self.pricing)
    }

    pub(super) fn has_own_drift(&self) -> bool {
        self.drifting.is_some()
    }

    /// 0 for an exact scheme, and at least 1 for any other.
    pub(super) fn stable_steps_per_year(&self, traits: &Traits) -> f64 {
        let longest = self.pricing.longest_step(restart::scheme(&self.pricing));
        if traits.exact_on_grid { 0.0 } else { 1.0 / longest.min(1.0) }
    }
}

/// The rate `early` up to the horizon, and `late` after it.
fn spliced(early: f64, horizon: f64, late: &TermStructure) -> TermStructure {
    let mut times: Vec<f64> =
        [horizon].into_iter().chain(late.knots().filter(|&knot| knot > horizon + SAME_TIME)).collect();
    times.push(times[times.len() - 1] + 1.0);
    let shift = early * horizon - late.integral(horizon);
    TermStructure::through(times.into_iter().map(|time| (time, late.integral(time) + shift)))
}

/// The steps of level 0 on one side of the horizon.
#[derive(Clone, Debug)]
pub(super) struct StepEnds {
    start: f64,
    /// The times that have to be held, each with the number of equal steps that lead to it.
    periods: Vec<(f64, usize)>,
    /// Whether they leave a bias, so that finer levels cut each into parts.
    pub is_refined: bool,
}

impl StepEnds {
    pub fn new(start: f64, mut times: Vec<f64>, steps_per_year: f64, is_refined: bool) -> Self {
        times.sort_by(f64::total_cmp);
        times.dedup_by(|later, earlier| *later - *earlier <= SAME_TIME);
        let mut reached = start;
        let period = |end: f64| {
            let length = end - std::mem::replace(&mut reached, end);
            // The cap keeps a count that is going to be refused from overflowing.
            (end, (length * steps_per_year - 1e-9).ceil().clamp(1.0, 1e9) as usize)
        };
        Self { start, periods: times.into_iter().map(period).collect(), is_refined }
    }

    pub fn count(&self) -> usize {
        self.periods.iter().map(|(_, steps)| steps).sum()
    }

    /// What each step is cut into, on a level that cuts the refined ones into `parts`.
    pub fn parts(&self, parts: usize) -> usize {
        if self.is_refined { parts } else { 1 }
    }

    /// The end of each step on that level.
    pub fn ends(&self, parts: usize) -> impl Iterator<Item = f64> {
        let starts = [self.start].into_iter().chain(self.periods.iter().map(|(end, _)| *end));
        starts.zip(&self.periods).flat_map(move |(start, &(end, steps))| {
            let steps = steps * self.parts(parts);
            (0..steps).rev().map(move |left| end - (end - start) * left as f64 / steps as f64)
        })
    }
}

/// A position's value functions.
#[derive(Debug)]
pub struct Grids {
    pub(super) chain: Chain,
    /// Its nodes at the least effort.
    pub(super) nodes: usize,
    /// The effort on the first level, and the most that finer ones raise it to.
    pub(super) efforts: [u8; 2],
    /// By the parts of a level's steps, and by whether the paths have the drift of pricing.
    pub(super) functions: Memo<(usize, bool), Arc<ValueFunction>>,
}

#[derive(Debug)]
pub(super) struct Simulated {
    /// Its place in the request.
    pub place: usize,
    pub quantity: f64,
    pub product: Product,
    /// Its assets' places among those of the whole market.
    pub assets: Vec<usize>,
    pub processes: Arc<Processes>,
    pub profile: Profile,
    pub traits: Traits,
    /// The times up to the horizon that it needs, in order. They end there, or with the position itself.
    pub early_times: Vec<f64>,
    pub inner_steps: StepEnds,
    pub grids: Option<Box<Grids>>,
    /// Whether its value in a scenario differs from level to level, but for noise.
    pub has_levels: bool,
    /// What one unit of each payment adds to the position's value at the horizon. An earlier one earns interest.
    pub weights: Vec<f64>,
    pub exposure: Exposure,
    pub may_end_early: bool,
}

impl Simulated {
    pub fn new(
        place: usize,
        quantity: f64,
        product: &Product,
        assets: Vec<usize>,
        mut processes: Arc<Processes>,
        horizon: f64,
    ) -> Self {
        if product.maturity() == 0.0 {
            let mut fixed = processes.pricing.clone();
            fixed.assets.iter_mut().for_each(|asset| asset.spot = asset.fixing(0.0));
            processes = Processes::new(fixed, horizon, None).into();
        }
        let process = &processes.pricing;
        let product = product.as_of(&today(process));
        let profile = Compiler::for_restarts(process).profile(&product, None);
        let timeline = &profile.timeline;
        let traits = process.traits(restart::scheme(process), timeline.horizon);

        let mut times = process.breakpoints(&traits, timeline.horizon, timeline.is_continuous());
        times.extend(timeline.times());
        let is_any_time = profile.right.as_ref().is_some_and(|right| right.offers.is_none());
        if is_any_time {
            // That includes the moment before each dividend.
            times.extend(process.assets[0].dividends_by(timeline.horizon).iter().map(|dividend| dividend.time));
        }
        let mut early_times = Vec::from_iter(times.extract_if(.., |time| *time <= horizon + SAME_TIME));
        early_times.extend((timeline.horizon > horizon && horizon > SAME_TIME).then_some(horizon));
        let early_times = StepEnds::new(0.0, early_times, 0.0, false).ends(1).collect();
        let late = Vec::from_iter(bridges(&profile).filter(|each| each.watch.times()[1] > horizon + SAME_TIME));
        let is_correlated = !late.is_empty() && timeline.bridge_layout(assets.len()).correlated_assets > 0;
        let is_refined =
            !traits.exact_on_grid || is_correlated || is_any_time || late.iter().any(|each| !is_exact(&traits, each));
        let for_bridges = f64::from(is_refined && !late.is_empty()) * INNER_DENSITY;
        let fewest = if is_any_time { FEWEST_OFFERS } else { for_bridges };
        let per_year =
            (INNER_DENSITY * processes.stable_steps_per_year(&traits)).max(fewest / (timeline.horizon - horizon));
        let weight = |&time: &f64| quantity * process.discount(time.max(0.0)) / process.discount(horizon);
        Self {
            early_times,
            inner_steps: StepEnds::new(horizon, times, per_year, is_refined),
            grids: None,
            has_levels: true,
            weights: timeline.payments.iter().map(weight).collect(),
            exposure: Exposure::new(quantity, &product, process, &profile, horizon),
            may_end_early: profile.is_discontinuous()
                && !timeline.is_terminal()
                && (timeline.is_continuous() || timeline.first_date() <= horizon + SAME_TIME),
            place,
            quantity,
            product,
            assets,
            processes,
            profile,
            traits,
        }
    }

    pub fn is_random(&self) -> bool {
        self.processes.pricing.log_variance(self.profile.timeline.horizon) > 0.0
    }

    pub fn is_any_time(&self) -> bool {
        self.profile.right.as_ref().is_some_and(|right| right.offers.is_none())
    }

    /// Whether its value at the horizon can be read there, with no inner path.
    pub fn has_mark(&self) -> bool {
        self.grids.is_some() || self.inner_steps.count() == 0
    }

    /// Whether each level decides on its right by a finer grid.
    pub fn refines_policy(&self) -> bool {
        self.grids.is_some() && self.profile.right.is_some()
    }

    /// The sign, the strike and any payout of a European or digital option.
    pub fn vanilla_terms(&self) -> Option<(f64, f64, Option<f64>)> {
        match &self.product {
            Product::European(terms) => Some((terms.option.sign(), terms.strike, None)),
            Product::Digital(terms) => Some((terms.option.sign(), terms.strike, Some(terms.payout))),
            _ => None,
        }
    }

    /// The quantity, discounted from the maturity to `time`.
    pub fn weight_at(&self, time: f64) -> f64 {
        let process = &self.processes.pricing;
        self.quantity * process.discount(self.product.maturity()) / process.discount(time)
    }

    /// On a level that cuts refined steps into `parts`. It shares the outer steps for as long as it lasts.
    pub fn timetable(&self, outer_steps: &StepEnds, parts: usize) -> Timetable {
        let (observations, parts) = (self.profile.timeline.needed(0), if self.has_levels { parts } else { 1 });
        Timetable::new(self.early_ends(outer_steps, parts), self.inner_steps.ends(parts), observations)
    }

    pub fn early_ends(&self, outer_steps: &StepEnds, parts: usize) -> impl Iterator<Item = f64> {
        outer_steps.ends(parts).take_while(|&end| end <= self.profile.timeline.horizon + SAME_TIME)
    }

    /// Its continuous observations that begin before the horizon, each beside itself.
    pub fn early_bridges(&self, horizon: f64) -> impl Iterator<Item = (&Self, &Observation)> {
        bridges(&self.profile)
            .filter(move |each| each.watch.times()[0] < horizon - SAME_TIME)
            .map(move |each| (self, each))
    }

    /// The [`Observation::extremes`] of those, with each asset at its place in the whole market.
    pub fn early_extremes(&self, horizon: f64) -> impl Iterator<Item = (Option<usize>, Side)> {
        let extremes = self.early_bridges(horizon).flat_map(|(_, each)| each.extremes());
        extremes.map(|(asset, side)| (asset.map(|at| self.assets[at]), side))
    }

    /// The power of h in the bias of its steps.
    pub fn weak_order(&self) -> f64 {
        let inexact =
            bridges(&self.profile).filter(|each| self.inner_steps.is_refined || !is_exact(&self.traits, each));
        let own = weak_order(&self.traits, self.profile.timeline.bridge_layout(self.assets.len()));
        let own = if self.is_any_time() { own.min(1.0) } else { own };
        inexact.map(|each| each.weak_order(true, self.traits.extreme_order)).fold(own, f64::min)
    }

    /// The nominal nanoseconds of one of its steps, with what observes it.
    pub fn step_nanos(&self) -> f64 {
        let look = |each: &Observation| match each.statistic {
            Statistic::Survival(_) | Statistic::Extreme(_) if each.watch.is_continuous() => 2.6,
            _ => 1.0,
        };
        let watching = self.profile.timeline.needed(0).iter().map(look).sum::<f64>();
        self.traits.timing.step
            + match (&self.grids, &self.profile.right) {
                (Some(_), _) => FOLLOWING[Factors::new(&self.processes.pricing).count() - 1],
                (None, Some(right)) => watching + OFFER * (self.assets.len() + right.variables) as f64,
                (None, None) => watching,
            }
    }
}

pub(super) fn weak_order(traits: &Traits, bridges: BridgeLayout) -> f64 {
    let of_scheme = if traits.exact_on_grid { 2.0 } else { traits.weak_order };
    if bridges.correlated_assets > 0 { of_scheme.min(CORRELATED_ORDER) } else { of_scheme }
}

fn bridges(profile: &Profile) -> impl Iterator<Item = &Observation> {
    profile.timeline.needed(0).iter().filter(|each| each.watch.is_continuous() && profile.timeline.horizon > 0.0)
}

/// An average's bridges before the horizon are drawn after it, so it never is.
pub(super) fn is_exact(traits: &Traits, observation: &Observation) -> bool {
    traits.exact_between && observation.is_exact_on_bridges(traits.space) && !observation.is_average()
}
