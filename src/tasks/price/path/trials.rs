//! The methods that are worth trying on a path, likeliest first. A short job has time for the first alone.

use std::ops::RangeInclusive;

use super::PathProblem;
use crate::engine::profile::Roughness;
use crate::engine::value::factors::Factors;
use crate::models::motion::Space;
use crate::samplers::path::greeks::{Greek, Measure};
use crate::tasks::problem::Problem;
use crate::tasks::settings::{Estimator, Method, Precision, Sampling, Scheme};

/// A barrier with more dates is nearly continuous, and levels that skip them are the likelier to be fastest, unless a
/// continuous barrier is a control.
const MOST_INTEGRATED_DATES: usize = 2000;
/// The dates of exercise at any time on level 0. With fewer, their bias is not yet of first order.
const FEWEST_OFFERS: u32 = 4;
/// From this many dates on, a path is worth single precision, and its grid is dear to refine even once.
const MANY_DATES: usize = 8;
/// Extrapolating from levels whose biases differ by a smaller factor looks cheap to a pilot, and is not: the later terms
/// of the expansion, which it cannot see, are then nearly as large as the first.
const LEAST_EXTRAPOLATED_FALL: f64 = 2.4;
/// M for a bias in √h. The least has a fall of 2, and the most is the largest that Lemaire and Pagès (2014) try.
const SLOW_BIAS_REFINEMENTS: RangeInclusive<u32> = 4..=10;

impl PathProblem<'_> {
    /// A scheme, with the refinement and the precision that are likeliest to suit it.
    fn suited(&self, scheme: Scheme) -> Method {
        let (pinned, process) = (&self.request.method, &self.exact.trade().process);
        let (traits, timeline) = (self.exact.trade().traits(scheme), &self.profile().timeline);
        let unsmoothed = pinned.smoothing == Some(false) && !timeline.is_terminal();
        let averages = timeline.averages();
        let few_dates = self.exact.trade().required_times(scheme).len() < MANY_DATES;
        let is_exact_in_logarithms = traits.exact_on_grid && traits.space == Space::Log;
        let tabulated = scheme == Scheme::Exact && process.schemes().contains(&Scheme::Qe);
        let has_harmonics = self.exact.trade().harmonics(scheme).is_some() && pinned.control_variate != Some(false);
        let refinement = match scheme {
            _ if self.has_slow_bias(scheme) => *SLOW_BIAS_REFINEMENTS.start(),
            // Levels whose variance falls slowly are best far apart.
            _ if pinned.sampling == Some(Sampling::Pseudo) && (scheme == Scheme::Euler || unsmoothed) => 6,
            // Harmonics leave so few samples that the fewest on the finest level are much of the cost.
            _ if has_harmonics => 2,
            _ if traits.variance_order < 1.0 && few_dates => 4,
            // Its bias falls as h², so few levels are needed.
            _ if tabulated && few_dates => 4,
            // This converges so fast that its time goes on the number of levels, and not on their steps.
            _ if averages && is_exact_in_logarithms && self.may_mix() => 4,
            _ => 2,
        };
        // `qe` is slow in double precision, as is a path of many dates. A digital that seldom pays takes more samples than
        // its pilot can foresee.
        let digital = self.profile().is_discontinuous() && timeline.is_terminal();
        let reads_many = timeline.events.len() * process.assets.len() >= MANY_DATES;
        let slow_in_double = scheme == Scheme::Qe || reads_many || (is_exact_in_logarithms && (!few_dates || digital));
        // The correction to a tabulated step inverts a distribution, so it pays only on a path of one step. Harmonics
        // leave too few samples to pay for any.
        let gains = if tabulated { traits.exact_on_grid && digital } else { slow_in_double };
        let mixed = gains && self.may_mix() && self.profile().roughness < Roughness::Ties && !has_harmonics;
        Method {
            scheme: Some(scheme),
            refinement: Some(refinement),
            precision: Some(if mixed { Precision::Mixed } else { Precision::Double }),
            ..Method::default()
        }
    }

    /// Whether the request names an estimator for a bias in about √h that a pilot cannot see: what an extrapolation leaves,
    /// or that of a payoff that jumps. No pilot can then choose M. The larger that is, the more a level that the run adds
    /// costs.
    fn has_slow_bias(&self, scheme: Scheme) -> bool {
        let method = self.request.method.over(&Method { scheme: Some(scheme), ..Method::default() });
        method.pinned_estimator().is_some_and(|estimator| estimator.extrapolates() || self.profile().is_discontinuous())
            && self.axes(&method).iter().any(|axis| axis.weak_order < 1.0)
    }

    /// The M with which the fewest levels extrapolate a slow bias down to this share of the price. R levels leave
    /// M^(−αR(R−1)/2) of its constant (Lemaire and Pagès 2014), and that is taken to be the price.
    pub(super) fn refinement_for(&self, method: &Method, share: f64) -> Option<u32> {
        if !method.estimator?.extrapolates() || !self.has_slow_bias(method.scheme?) || self.right().is_some() {
            return None;
        }
        let ((least, most), order) = (SLOW_BIAS_REFINEMENTS.into_inner(), self.axes(method).first()?.weak_order);
        let factor =
            |levels: u32| least.max(libm::pow(share, -2.0 / (order * f64::from(levels * (levels - 1)))).round() as u32);
        // Three levels are the fewest that show a bias, and gain only while their finest is coarser than that of four.
        let three = Some(factor(3)).filter(|factor| factor.saturating_pow(2) < least.pow(3));
        three.or_else(|| (4..=most).map(factor).find(|&factor| factor <= most))
    }

    /// A named estimator is usually wanted for its own levels and costs, which a correction to each would blur.
    fn may_mix(&self) -> bool {
        // Only the wide steps in a spot, which a payoff that jumps takes anyway, survive single precision.
        let is_in_spot = |own: &Measure| {
            matches!(own, Measure::Greek(Greek::Delta | Greek::Gamma) | Measure::Delta(_) | Measure::Gamma(..))
        };
        let is_wide = || self.profile().branches() && self.measures().iter().all(is_in_spot);
        self.request.method.pinned_estimator().is_none() && (!self.has_differences() || is_wide())
    }

    /// The request's method, completed by the likeliest choices.
    pub(super) fn first_method(&self) -> Method {
        let (pinned, timeline) = (&self.request.method, &self.profile().timeline);
        let scheme = self.first_scheme().expect("the constructor found a scheme");
        let mut method = pinned.over(&Method {
            estimator: Some(Estimator::Auto),
            sampling: Some(Sampling::Sobol),
            antithetic: Some(false),
            control_variate: Some(true),
            smoothing: Some(!timeline.is_terminal() || self.exact.trade().process.diffuses(timeline.horizon)),
            grid: self.likeliest_grid(scheme),
            ..self.suited(scheme)
        });
        if self.spec(&self.exact, &method).is_err() {
            method.refinement = Some(2);
        }
        method.base_steps = method.base_steps.or_else(|| self.dated_steps(&method));
        // Levels that only narrow the ramps all cost the same, so the finest alone is the quickest.
        if self.wanted.columns.is_some() && self.profile().branches() && self.exact.trade().traits(scheme).exact_on_grid
        {
            method.estimator = pinned.pinned_estimator().or(Some(Estimator::Mc));
        }
        let Some(right) = self.right() else {
            method.importance_sampling = method.importance_sampling.or(self.has_steep_tails(&method).then_some(true));
            return method;
        };
        pinned.over(&Method {
            refinement: Some(2),
            base_steps: method.base_steps.max(right.offers.is_none().then_some(FEWEST_OFFERS)),
            precision: Some(Precision::Double),
            ..method
        })
    }

    /// Whether it takes Greeks of one bridge's chance to touch a barrier. They grow with the distance of its end, so the
    /// outermost Sobol points carry the error, and a pilot has too few of those to tell.
    fn has_steep_tails(&self, method: &Method) -> bool {
        let is_bridged = self.profile().is_discontinuous() && self.profile().timeline.is_continuous();
        let is_one_step = || method.base_steps.is_none_or(|steps| steps == 1) && self.is_single_level(method);
        is_bridged && self.has_differences() && method.sampling == Some(Sampling::Sobol) && is_one_step()
    }

    /// The steps of a coarsest level that holds every date, where that is worth far more than coarser levels: they can
    /// only guess at events, and cannot integrate a discrete barrier.
    fn dated_steps(&self, method: &Method) -> Option<u32> {
        let one_level_allowed = matches!(method.estimator, Some(Estimator::Auto | Estimator::Mc));
        let is_bridged = method.control_variate == Some(true) && self.bridged_control().is_some();
        let (trade, dates) = (self.exact.trade(), self.profile().timeline.dates());
        let suits = dates > 1 && (is_bridged || dates <= MOST_INTEGRATED_DATES);
        let integrates = method.smoothing == Some(true)
            && trade.profile.integrals.needs_every_date()
            && trade.traits(method.scheme?).is_conditionally_lognormal();
        let has_events = !self.profile().timeline.events.is_empty();
        (has_events || one_level_allowed && suits && integrates)
            .then(|| self.steps_for_every_date(&self.exact, method))
            .flatten()
    }

    /// Whether level 0 is already free of bias, so that there are no levels to space.
    pub(super) fn is_single_level(&self, method: &Method) -> bool {
        self.axes(method).iter().all(|axis| axis.exact && axis.first_resolved == 0)
    }

    /// The first method, then the changes to try in it.
    pub(super) fn methods_to_try(&self) -> Vec<Method> {
        let first = self.first_method();
        if self.right().is_some() && first.grid == Some(true) {
            return vec![first];
        } else if self.wanted.columns.is_some() && self.profile().branches() {
            // The derivatives of ramps are too noisy for a pilot to tell the other methods apart.
            return vec![first, Method { importance_sampling: Some(true), ..Method::default() }];
        } else if self.right().is_some() {
            // Other levels or steps would need other policies. Sobol points may gain more than a hedge, and gain little after one.
            return vec![
                first,
                Method { importance_sampling: Some(true), ..Method::default() },
                Method { control_variate: Some(false), ..Method::default() },
            ];
        }
        let (none, sobol) = (Method::default, first.sampling == Some(Sampling::Sobol));
        let has_levels = !self.is_single_level(&first);
        let may_extrapolate =
            first.estimator.is_some_and(|estimator| estimator == Estimator::Auto || estimator.extrapolates());
        let order = self.axes(&first).first().map_or(1.0, |axis| axis.weak_order);
        let is_slow = first.scheme.is_some_and(|scheme| self.has_slow_bias(scheme));
        let refinement = |factor: u32| {
            let too_close = may_extrapolate && !sobol && libm::pow(factor.into(), order) < LEAST_EXTRAPOLATED_FALL;
            (has_levels && !too_close && !is_slow).then(|| Method { refinement: Some(factor), ..none() })
        };
        // Smoothing is what makes continuous observation and Greeks converge, and is otherwise only a cost.
        let may_be_rough = !self.profile().timeline.is_continuous() && !self.has_differences();
        // Without integration a barrier's samples jump more, so a pilot that shows less has only missed those jumps.
        let integrates = self.profile().integrals.needs_every_date() && first.base_steps.is_some();
        let (tail, importance) = (self.exact.sizes().tail, Method { importance_sampling: Some(true), ..none() });
        // Parity gives a call that is far out of the money the variance of a put that is deep in it.
        let uncontrolled = (tail.has_variance || !self.profile().has_parity())
            .then(|| Method { control_variate: Some(false), ..none() });
        // A value function is tried where rolling it back is quick beside a pilot: on one factor, and with no bump.
        let (trade, timeline) = (self.exact.trade(), &self.profile().timeline);
        let is_dated = !timeline.is_terminal()
            && !timeline.is_continuous()
            && !timeline.averages()
            && timeline.dates() <= MOST_INTEGRATED_DATES;
        let is_quick =
            Factors::new(&trade.process).count() == 1 && !self.has_differences() && self.wanted.columns.is_none();
        let likely = [
            uncontrolled.clone().filter(|_| tail.is_heavy() && self.profile().has_parity()),
            self.may_mix().then(|| Method { precision: Some(Precision::Mixed), ..none() }),
            refinement(4),
            Some(Method { antithetic: Some(true), ..none() }),
            Some(Method { sampling: Some(Sampling::Pseudo), ..none() }),
            first.base_steps.filter(|_| !integrates).map(|_| Method { base_steps: Some(1), ..none() }),
            (may_be_rough && !integrates).then(|| Method { smoothing: Some(false), ..none() }),
            refinement(8).filter(|_| first.refinement > Some(2)),
            uncontrolled,
            (is_dated && is_quick).then(|| Method { grid: Some(true), control_variate: Some(true), ..none() }),
        ];
        let neighbours: &[u32] = match first.refinement {
            // Under Sobol sampling a prediction is too noisy to tell near neighbours apart.
            _ if sobol => &[2],
            // Levels whose variance falls quickly gain nothing from being far apart.
            Some(2) => &[3],
            _ => &[3, 10, 5, 2, 7, 6, 9],
        };
        let bases = [2, 3].map(|steps| (has_levels && !sobol).then(|| Method { base_steps: Some(steps), ..none() }));
        let changes = likely.into_iter().chain(neighbours.iter().map(|&factor| refinement(factor))).chain(bases);
        let double = Method { precision: Some(Precision::Double), ..none() };
        [first, importance].into_iter().chain(self.rival_schemes()).chain(changes.flatten()).chain([double]).collect()
    }

    /// Only a square-root process has no one best scheme.
    fn rival_schemes(&self) -> Vec<Method> {
        let (trade, timeline) = (self.exact.trade(), &self.profile().timeline);
        let (schemes, bridged) = (trade.process.schemes(), timeline.is_continuous() && !timeline.averages());
        let competes = |&&scheme: &&Scheme| {
            let traits = trade.traits(scheme);
            // The exact step cannot couple the extremes of bridges.
            let couples = !bridged || traits.interpolates;
            schemes.contains(&Scheme::Qe) && scheme != Scheme::Euler && traits.weak_order >= 1.0 && couples
        };
        // Harmonics leave the cost to the levels' differences, where a pilot cannot see how far `qe` paths drift apart.
        if schemes[0] == Scheme::Exact && trade.harmonics(Scheme::Exact).is_some() {
            return vec![];
        }
        schemes[1..].iter().filter(competes).map(|&scheme| self.suited(scheme)).collect()
    }
}
