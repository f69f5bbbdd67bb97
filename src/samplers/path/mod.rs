//! The sampler for a payoff on the path of a stochastic differential equation.

pub mod adjoint;
mod cash_flows;
pub mod controls;
pub mod exercise;
pub mod greeks;
mod harmonic_kernel;
pub mod hierarchy;
mod kernel;
mod policy;
mod quantities;
pub(crate) mod restart;
mod scenario;
pub mod sizes;
mod spec;
mod staggering;
mod tails;
mod tilt;
pub(crate) mod timing;
pub(crate) mod trade;
pub mod value;
mod walker;

use std::sync::OnceLock;

use self::adjoint::MOST_TAPED;
use self::greeks::{Bump, Greek, Measure};
use self::hierarchy::Hierarchy;
use self::kernel::PathKernel;
use self::quantities::Truncation;
use self::scenario::Scenario;
use self::sizes::Sizes;
pub use self::spec::{Control, Controls, GreekSpec, PathSpec};
use self::tilt::Tilt;
use self::trade::Trade;
use self::value::Failing;
use crate::engine::observers::range::CORRELATED_ORDER;
use crate::engine::payoff::Further;
use crate::engine::profile::{Profile, Roughness};
use crate::engine::smoothing::{Gaussian, Smoothing};
use crate::estimators::batch::Sampling;
use crate::estimators::group::Index;
use crate::estimators::sampler::{Arithmetic, Axis, Kernel, Sampler};
use crate::estimators::shape::DIFFERENCES_NEEDED;
use crate::graph::input::{Observation, Watch};
use crate::market::time::SAME_TIME;
use crate::models::Dividend;
use crate::models::adjoint::Coefficients;
use crate::models::motion::BridgeLayout;
use crate::models::traits::Traits;
use crate::numerics::normal;

pub const COST_UNIT: &str = "one time step of one path";

/// A ramp's half-width is the step's share of the horizon, which is about what a step's error is of a price's standard
/// deviation, but on the first level that holds every date at most this.
const WIDEST_RAMP: f64 = 0.125;
/// An adjoint's ramps start at this many moves between two dates, and at most at this many standard deviations.
const DERIVATIVE_RAMP: f64 = 3.0;
const WIDEST_DERIVATIVE_RAMP: f64 = 1.5;
/// One number of a smile moves prices over a far shorter distance than a Greek does, and its ramps start at this share of those.
const BUCKET_RAMP: f64 = 0.5;
/// A volatility that jumps has no finite slope, and one block of this many steps takes some tens of milliseconds.
const MOST_RESOLVING_STEPS: f64 = 16_384.0;

pub struct PathSampler {
    spec: PathSpec,
    traits: Traits,
    sizes: Sizes,
    bridges: BridgeLayout,
    /// Found when first needed, because a sampler is often built only for its axes.
    factors: OnceLock<Vec<Vec<f64>>>,
    coefficients: OnceLock<Coefficients>,
    /// The unbumped one first.
    scenarios: Vec<Scenario>,
    /// For each quantity, its natural size and the constant in it.
    units: Vec<f64>,
    offsets: Vec<f64>,
    /// How many quantities have a target. They come first.
    targeted: usize,
    control_quantity: Option<usize>,
    /// For each finite difference.
    pub truncations: Vec<Truncation>,
    /// For each trade of a book and then each Greek, its quantity and its truncation.
    pub trade_greeks: Vec<(usize, Truncation)>,
    /// What the unbumped payoff writes after its controls.
    further: Further,
    /// The closed form that every scenario takes.
    integral: Option<Smoothing>,
}

impl PathSampler {
    pub fn new(spec: PathSpec) -> Self {
        let trade = spec.case.trade().clone();
        let hierarchy = spec.hierarchy(&trade.required_times(spec.scheme));
        let (traits, Profile { integrals, timeline, .. }) = (trade.traits(spec.scheme), &trade.profile);
        // Levels that skip dates cannot follow a barrier's direction, so a price takes it only without them. With one date
        // nothing would be left to simulate.
        let suits_levels =
            !integrals.needs_every_date() || spec.greeks.is_some() || hierarchy.resolved() == 0 && timeline.dates() > 1;
        let integral = integrals.under(&traits).filter(|_| spec.smoothing && suits_levels && spec.grid.is_none());
        let mut sampler = Self {
            traits,
            sizes: spec.case.sizes().clone(),
            bridges: trade.profile.timeline.bridge_layout(trade.process.assets.len()),
            scenarios: vec![Scenario::new(trade, &hierarchy, spec.controls.count())],
            units: vec![],
            offsets: vec![],
            targeted: 1,
            control_quantity: None,
            truncations: vec![],
            trade_greeks: vec![],
            further: Further::Nothing,
            integral,
            factors: OnceLock::new(),
            coefficients: OnceLock::new(),
            spec,
        };
        sampler.add_quantities();
        let is_shared = |own: &Smoothing| {
            sampler.scenarios.iter().all(|each| each.trade.profile.integrals.under(&traits) == Some(*own))
        };
        sampler.integral = integral.filter(is_shared);
        sampler.add_tilts();
        sampler.add_controls();
        sampler.add_cash_flows();
        let mut offsets: Vec<_> = sampler.offsets.iter().copied().map(Some).collect();
        for share in sampler.scenarios.iter_mut().flat_map(|scenario| &mut scenario.shares) {
            share.offset = offsets[share.quantity].take();
        }
        sampler
    }

    /// Whether a book that is lowered for an adjoint has one under this spec: paths in logarithms, and payoffs that do not jump.
    /// A contract with a right needs a grid too, and only its amounts may jump.
    pub fn has_adjoint(spec: &PathSpec) -> bool {
        let sampler = Self::new(PathSpec { adjoint: Some([].into()), greeks: None, ..spec.clone() });
        let is_continuous = |profile: &Profile| {
            !profile.branches()
                || spec.smoothing && profile.all_programs().all(|own| own.is_continuous(sampler.integrates()))
        };
        let may_ramp = || {
            let is_memoryless = spec.case.chain(Bump::Nothing).is_some_and(|chain| chain.is_memoryless());
            spec.smoothing && sampler.profile().roughness == Roughness::Branches && is_memoryless
        };
        let can_follow =
            spec.exercise.is_none() || spec.grid.is_some() && (!sampler.profile().is_discontinuous() || may_ramp());
        let fits = can_follow && sampler.max_level() >= if sampler.is_exact() { 0 } else { DIFFERENCES_NEEDED };
        spec.case.trade().process.goes_back(spec.scheme)
            && fits
            && sampler.profile().members().iter().all(|member| is_continuous(&member.profile))
    }

    /// An adjoint keeps every step, which limits their number.
    fn max_level(&self) -> u8 {
        let (hierarchy, assets) = (self.hierarchy(), self.scenarios[0].trade.process.assets.len());
        let fits = |&level: &u8| self.spec.adjoint.is_none() || hierarchy.step_count(level) * assets <= MOST_TAPED;
        (0..=hierarchy.max_level()).rev().find(fits).unwrap_or(0)
    }

    /// The level above which the bias may be judged. The finest then has four times [`PathSpec::resolving_steps`], as far
    /// as a short job can afford them. Under exercise at any time a regression has only the levels that it was fitted on. A
    /// grid's fewest dates are too few to judge from: two of their differences can both be small by chance.
    fn first_judged(&self) -> u8 {
        if self.exercises_any_time() {
            return self.spec.grid.is_some_and(|effort| effort == 0 || self.traits.exact_on_grid).into();
        } else if self.traits.exact_on_grid {
            return 0;
        }
        let wanted = (4.0 * self.spec.resolving_steps()).min(MOST_RESOLVING_STEPS);
        let is_short = |&finest: &u8| (self.hierarchy().step_count(finest) as f64) < wanted;
        (DIFFERENCES_NEEDED..self.max_level()).take_while(is_short).count() as u8
    }

    /// The natural size of each quantity that has a target.
    pub fn units(&self) -> &[f64] {
        &self.units[..self.targeted]
    }

    /// Whether a sample's value grows with a price, once parity has taken out what it can.
    pub fn is_unbounded(&self) -> bool {
        let by_parity = matches!(&self.spec.controls, Controls::Subtracted(all) if matches!(all[..], [Control { multiple: 1.0, .. }, ..]));
        self.profile().magnitude.unbounded && !(self.profile().has_parity() && by_parity)
    }

    pub fn hierarchy(&self) -> &Hierarchy {
        &self.scenarios[0].hierarchy
    }

    /// The place of the quantity that is a value function's dual bound. It comes after those that [`Self::units`] lists, and has
    /// the value's target.
    pub fn dual_quantity(&self) -> Option<usize> {
        (self.spec.grid.is_some() && self.spec.exercise.is_some()).then_some(self.targeted)
    }

    pub fn scenario_count(&self) -> usize {
        self.scenarios.len()
    }

    /// Whether every step ends in an offer, so that the levels refine the dates of exercise.
    pub fn exercises_any_time(&self) -> bool {
        self.profile().right.as_ref().is_some_and(|right| right.offers.is_none())
    }

    fn profile(&self) -> &Profile {
        &self.scenarios[0].trade.profile
    }

    /// The unbumped model's, which every scenario shares.
    fn factors(&self) -> &[Vec<f64>] {
        let Trade { process, profile, .. } = &self.scenarios[0].trade;
        self.factors.get_or_init(|| match process.assets.len() {
            1 => vec![],
            _ => process.factors(&profile.magnitude.holdings, profile.timeline.horizon),
        })
    }

    /// A scenario whose correlation is moved has factors beside those.
    fn factors_in<'a>(&'a self, scenario: &'a Scenario) -> &'a [Vec<f64>] {
        let (own, base) = (&scenario.trade.process, &self.scenarios[0].trade.process);
        let moved = || {
            (own.correlation != base.correlation)
                .then(|| own.factors_beside(base, self.factors()).expect("the step keeps it regular"))
        };
        scenario.factors.get_or_init(moved).as_deref().unwrap_or_else(|| self.factors())
    }

    fn coefficients(&self) -> &Coefficients {
        self.coefficients
            .get_or_init(|| Coefficients::of(&self.scenarios[0].trade.process, self.profile().timeline.horizon))
    }

    /// Whether scenarios with moved spots gain from a [`Tilt`]: for the gamma of one trade, where its payoff still jumps on a
    /// later date than its first.
    pub fn suits_tilts(&self) -> bool {
        let Trade { process, profile, .. } = &self.scenarios[0].trade;
        let is_gamma = |measure: &Measure| matches!(measure, Measure::Greek(Greek::Gamma));
        let has_gamma = self.spec.greeks.as_ref().is_some_and(|greeks| greeks.measures.iter().any(is_gamma));
        let jumps =
            profile.is_discontinuous() && !self.integrates() && !self.is_bridged() && profile.timeline.dates() > 1;
        let is_plain = profile.right.is_none() && self.spec.grid.is_none() && profile.members().len() <= 1;
        has_gamma
            && jumps
            && is_plain
            && self.diffuses()
            && process.assets.iter().all(|asset| asset.law().has_adjoint())
    }

    fn add_tilts(&mut self) {
        let (Some(value), [base, moved @ ..]) =
            (self.spec.greeks.as_ref().and_then(|greeks| greeks.tilted), &mut self.scenarios[..])
        else {
            return;
        };
        let of_controls: f64 = match &self.spec.controls {
            Controls::Subtracted(controls) => controls.iter().map(|control| control.multiple * control.mean).sum(),
            Controls::Exposed(_) => 0.0,
        };
        for scenario in moved {
            let tilt = Tilt::new(&base.trade.process, &scenario.trade.process, base.trade.horizon());
            scenario.tilt = tilt.map(|tilt| (tilt, value / base.discounts[0] - of_controls));
        }
    }

    /// Whether the payoff is an expectation over some Gaussian.
    fn integrates(&self) -> bool {
        self.integral.is_some()
    }

    fn gaussian(&self) -> Option<Gaussian> {
        if let Some(Smoothing::Undrawn(gaussian)) = self.integral { Some(gaussian) } else { None }
    }

    fn smoothing(&self, level: u8) -> Smoothing {
        let lacks_dates = self.profile().integrals.needs_every_date() && level < self.hierarchy().resolved();
        let width = self.ramp_width(level);
        let ramps = (width > 0.0).then_some(Smoothing::Ramps { width, is_rounded: self.spec.adjoint.is_some() });
        self.integral.filter(|_| !lacks_dates).or(ramps).unwrap_or(Smoothing::Nothing)
    }

    /// Whether a coarse level's average may follow the fine increments. One normal stands for all its bridges, which is
    /// their law only if nothing else looks at them and the average is read once. A level that followed would otherwise
    /// have another mean than it has as the finest.
    fn averages_follow_pieces(&self) -> bool {
        let Profile { timeline, right, .. } = self.profile();
        let is_read_once = |only: &Observation| match only.watch {
            Watch::Between([from, until]) => {
                !timeline.events.iter().any(|&time| from < time && time < until - SAME_TIME)
            }
            Watch::Dates(_) => true,
        };
        right.is_none() && matches!(timeline.needed(0), [only] if is_read_once(only))
    }

    /// Whether the first level that holds every date has no bias.
    fn is_exact(&self) -> bool {
        let (traits, timeline) = (&self.traits, &self.profile().timeline);
        let continuous = Vec::from_iter(timeline.observations.iter().filter(|each| each.watch.is_continuous()));
        let is_joint = self.bridges.correlated_assets == 0 && !continuous.iter().any(|each| each.is_average());
        let bridges_suffice =
            (is_joint || continuous.len() == 1) && continuous.iter().all(|each| self.is_exact_on_bridges(each));
        // A derivative needs its ramps even where the scheme needs no levels.
        let needs_ramps = self.spec.adjoint.is_some() && self.profile().branches() && !self.integrates();
        timeline.horizon == 0.0 || !needs_ramps && traits.exact_on_grid && bridges_suffice && !self.exercises_any_time()
    }

    fn is_exact_on_bridges(&self, observation: &Observation) -> bool {
        self.spec.smoothing && self.traits.exact_between && observation.is_exact_on_bridges(self.traits.space)
    }

    /// Whether the levels that skip dates have no bias either. Under constant coefficients, what the bridges add to one
    /// average of logarithms is the Gaussian that stands for it.
    fn is_exact_without_dates(&self) -> bool {
        let Trade { process, profile: Profile { timeline, .. }, .. } = &self.scenarios[0].trade;
        let is_constant = || process.breakpoints(&self.traits, timeline.horizon, true).is_empty();
        let is_gaussian = matches!(&timeline.observations[..], [only] if self.is_exact_on_bridges(only));
        timeline.averages() && is_gaussian && self.is_exact() && is_constant()
    }

    /// See [`Smoothing::Ramps`]. Ramps bring the levels closer together,
    /// and would only bring a bias to a scheme that needs no levels.
    fn ramp_width(&self, level: u8) -> f64 {
        let may_ramp = self.profile().branches() && (self.profile().right.is_none() || self.spec.adjoint.is_some());
        if !self.spec.smoothing || !may_ramp || self.integrates() || self.is_exact() {
            return 0.0;
        }
        let hierarchy = self.hierarchy();
        if self.spec.adjoint.is_some() {
            // A derivative's variance grows as its ramp narrows. A width in √h keeps the bias of first order even where
            // two ramps overlap, which leaves a term in its square.
            let (dates, above) = (self.profile().timeline.dates() as f64, level.saturating_sub(hierarchy.resolved()));
            let share = if self.spec.greeks.is_none() && self.scenarios[0].trade.process.has_local() {
                BUCKET_RAMP
            } else {
                1.0
            };
            let narrowing = f64::from(self.spec.refinement).powi(above.into()).sqrt();
            return (DERIVATIVE_RAMP / dates.sqrt()).min(WIDEST_DERIVATIVE_RAMP) * share / narrowing;
        }
        let [resolved, own] = [0, level].map(|level| hierarchy.step_count(level.max(hierarchy.resolved())) as f64);
        (WIDEST_RAMP * resolved).min(1.0) / own
    }

    /// Whether a bridge smooths every crossing of a barrier. None follows a dividend at the horizon.
    fn is_bridged(&self) -> bool {
        let Trade { process, profile: Profile { timeline, .. }, .. } = &self.scenarios[0].trade;
        let is_last = |dividend: &Dividend| (dividend.time - timeline.horizon).abs() <= SAME_TIME;
        let ends_ex_dividend = process.assets.iter().any(|asset| asset.dividends.iter().any(is_last));
        self.spec.smoothing && timeline.is_continuous() && !ends_ex_dividend && !self.profile().branches()
    }

    /// Whether a sample is a continuous function of the path, by nature or by smoothing.
    fn is_continuous(&self) -> bool {
        let is_smoothed = self.is_bridged() || self.integrates();
        !self.profile().is_discontinuous() || is_smoothed && self.diffuses()
    }

    fn diffuses(&self) -> bool {
        self.scenarios[0].trade.process.diffuses(self.profile().timeline.horizon)
    }

    /// The controls are of the price without cash dividends, and follow the payoff only if there are none.
    fn residual_share(&self) -> f64 {
        let Trade { process, profile: Profile { timeline, .. }, .. } = &self.scenarios[0].trade;
        let Controls::Subtracted(controls) = &self.spec.controls else { return 1.0 };
        if controls.is_empty() || self.spec.importance.is_some() || process.pays_cash_by(timeline.horizon) {
            return 1.0;
        }
        let multiples = Vec::from_iter(controls.iter().map(|control| control.multiple));
        let deviation = process.log_variance(timeline.horizon).sqrt().max(process.jump_size());
        self.profile().programs().map_or(1.0, |programs| programs.controls.residual_share(&multiples, deviation))
    }

    /// How far the price's tail and any weights take the value's rare samples, as a factor on their usual size.
    fn weighted_tail(&self) -> f64 {
        let unhedged = self.spec.exercise.as_ref().and_then(|exercise| exercise.unhedged_share).unwrap_or(1.0);
        let of_price = if self.is_unbounded() { (unhedged * self.sizes.tail_factor).max(1.0) } else { 1.0 };
        self.spec.importance.unwrap_or(1.0) * of_price
    }

    fn has_derivatives(&self) -> bool {
        self.spec.greeks.is_some() || self.spec.adjoint.is_some()
    }

    /// Whether a path of these steps needs [`Staggering`](staggering::Staggering) under Sobol sampling.
    fn staggers(&self, steps: usize) -> bool {
        steps == 1 && self.spec.greeks.is_some() && !self.integrates() && self.diffuses()
    }

    fn has_twin(&self, resolutions: usize) -> bool {
        self.traits.twin && resolutions == 2 && self.gaussian() != Some(Gaussian::GivenVariance)
    }
}

impl Sampler for PathSampler {
    fn axes(&self) -> Vec<Axis> {
        let (traits, smoothing, hierarchy) = (&self.traits, self.spec.smoothing, &self.scenarios[0].hierarchy);
        let scheme_order = if traits.exact_on_grid { 2.0 } else { traits.weak_order };
        let timeline = &self.profile().timeline;
        let observations = || timeline.observations.iter().filter(|each| each.watch.is_continuous());
        let joint_order = if self.bridges.correlated_assets > 0 { CORRELATED_ORDER } else { f64::INFINITY };
        let reading_order =
            observations().map(|each| each.weak_order(smoothing, traits.extreme_order)).fold(joint_order, f64::min);
        let ramp_order = if self.ramp_width(0) > 0.0 { 1.0 } else { f64::INFINITY };
        let weak_order = scheme_order.min(reading_order).min(ramp_order);
        let variance_order =
            match (self.profile().is_discontinuous(), smoothing && (self.integrates() || !self.profile().branches())) {
                (true, true) => (0.75 * traits.variance_order).min(joint_order),
                (true, false) => 0.5 * traits.variance_order.min(2.0 * weak_order),
                (false, _) => traits.variance_order.min(2.0 * weak_order),
            };
        // A derivative jumps where its payoff has a kink, and is taller on each narrower ramp.
        let variance_order = match self.spec.adjoint {
            Some(_) if ramp_order.is_finite() => 0.0,
            Some(_) => 0.5 * variance_order,
            None => variance_order,
        };
        // A smoothed average reads the dates that it skips off a bridge, so the step up to the full grid already shows
        // the scheme's bias, and is a second estimate of it. The finest level still holds every date, and its
        // own difference is judged too. No extrapolation may lean on a level that lacks dates.
        let averages = smoothing && timeline.averages();
        let bridges_dates = averages
            && !traits.exact_on_grid
            && weak_order > 1.0
            && !self.spec.extrapolates
            && hierarchy.step_count(hierarchy.resolved()) >= 32
            && hierarchy.resolved() > 0;
        let dated = if self.is_exact_without_dates() { 0 } else { hierarchy.resolved() - u8::from(bridges_dates) };
        let axis = Axis {
            refinement: self.spec.refinement.into(),
            weak_order,
            variance_order,
            // A smoothed extreme has terms in h and in h^1.5, and a smoothed average in h² and in h³.
            has_expansion: traits.has_expansion
                && weak_order <= 1.0
                && reading_order != traits.extreme_order
                && !(smoothing && joint_order.is_finite()),
            first_resolved: dated.max(self.first_judged()),
            exact: self.is_exact(),
            max_level: self.max_level(),
        };
        // Two levels may decide differently. That makes a jump, unless a value function's martingale leaves only what the
        // policy loses by it.
        let jumps = self.profile().right.is_some()
            && !(self.spec.grid.is_some() && self.spec.hedges() && self.spec.adjoint.is_none());
        vec![if jumps { Axis { variance_order: axis.variance_order.min(0.5), ..axis } } else { axis }]
    }

    fn scales(&self) -> Vec<f64> {
        let (Sizes { random, rare_factor, .. }, of_tail) = (&self.sizes, self.weighted_tail());
        // The value's weighted hits do not bound a derivative's, which come where the payoff bends.
        let of_others = if self.has_derivatives() { self.tail_factor() } else { of_tail };
        let factor = |quantity: usize| {
            if quantity == 0 || Some(quantity) == self.dual_quantity() {
                of_tail * self.residual_share()
            } else {
                of_others
            }
        };
        let scale = |(quantity, unit): (usize, &f64)| unit * f64::from(*random) * rare_factor * factor(quantity);
        self.units.iter().enumerate().map(scale).collect()
    }

    fn tail_factor(&self) -> f64 {
        self.weighted_tail().max(1.0)
    }

    /// A Greek's jumps are in its scale.
    fn jumps(&self) -> bool {
        !self.is_continuous() && !self.has_derivatives()
    }

    /// Importance sampling makes jumps common. A Greek's jumps are in its scale.
    fn rarest_chance(&self) -> f64 {
        let (spec, trade) = (&self.spec, self.spec.case.trade());
        if spec.importance.is_some() || self.has_derivatives() {
            return 1.0;
        }
        let of_tail = if self.is_unbounded() { self.sizes.far_chance } else { 1.0 };
        (trade.process.least_intensity() * trade.horizon()).min(of_tail)
    }

    /// What harmonics leave is one function of the path's Gaussian on every level, and their coarsest level resolves that.
    /// What a value function leaves of a contract with a right is largest on the coarsest level.
    fn has_like_tails(&self) -> bool {
        self.spec.harmonics().is_some() || self.dual_quantity().is_some()
    }

    /// A payoff that jumps can fall on either side in the two precisions, and so can a Greek's.
    fn correction_scale(&self) -> f64 {
        if self.is_continuous() && !self.has_derivatives() { normal::APPROXIMATE_QUANTILE_MISS } else { 1.0 }
    }

    fn control_quantity(&self) -> Option<usize> {
        self.control_quantity
    }

    fn cost(&self, resolutions: &[Index]) -> f64 {
        let steps = |index: &Index| self.scenarios[0].hierarchy.step_count(index[0]);
        let twin = if self.has_twin(resolutions.len()) { steps(&resolutions[0]) } else { 0 };
        ((resolutions.iter().map(steps).sum::<usize>() + twin) * (1 + usize::from(self.spec.antithetic))) as f64
    }

    fn nanos(&self, resolutions: &[Index], arithmetic: Arithmetic, sampling: Sampling) -> f64 {
        timing::nanos(self, resolutions, arithmetic, sampling)
    }

    fn kernel(&self, resolutions: &[Index], arithmetic: Arithmetic) -> Box<dyn Kernel + '_> {
        let levels: Vec<u8> = resolutions.iter().map(|index| index[0]).collect();
        if let Some(Err(halt)) = self.spec.grid.map(|_| self.roll_back(&levels)) {
            return Box::new(Failing(halt));
        }
        match arithmetic {
            Arithmetic::Double => Box::new(PathKernel::<f64>::new(self, &levels, false)),
            Arithmetic::Reference => Box::new(PathKernel::<f64>::new(self, &levels, true)),
            Arithmetic::Cheap => Box::new(PathKernel::<f32>::new(self, &levels, true)),
        }
    }
}
