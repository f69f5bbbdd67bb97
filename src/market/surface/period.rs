//! The least squares problem of one period: the [`Map`] that meets the quotes at its end.
//!
//! Any map is free of calendar and butterfly arbitrage, so the fit is, whatever the quotes. Tikhonov penalties decide what the
//! quotes leave open. They are made strong enough to matter only where the quotes have arbitrage, or a tolerance allows it.

use nalgebra::{Cholesky, DMatrix, DVector, Dyn};

use super::expiry::{Cap, Expiry, Quote};
use super::map::Map;
use super::marginal::Marginal;
use super::mesh::{Mesh, WING_KNOTS};
use crate::numerics::black::implied_deviation;
use crate::stop::heed;

/// A mesh is refined at most this often, and no further once a refinement has left over this share of the miss before it.
const MOST_REFINEMENTS: i32 = 3;
const STALLED_MISS: f64 = 0.8;
/// A refined mesh serves if it leaves this share of the usual one's miss. For less, its free wings would take any shape that gains
/// a little.
const REFINED_MISS: f64 = 0.33;

/// A strength is the relative miss in one quoted volatility that costs as much as a unit of curvature of ln σ, in root mean
/// square over one standard deviation. The least takes about 1% off a zigzag between quotes that are 0.4 of one apart.
const STRENGTHS: [f64; 2] = [1e-5, 0.1];
/// The same, as shares of a strength of at most the third: for the slope of ln σ less that of the period before, times 1 + z²
/// so that the wings level off, and for its distance from the flat forward volatility.
const LESSER_PENALTIES: [f64; 3] = [0.3, 0.01, 1e-2];
/// Beyond the quotes that slope has at least this weight. Free wings would swing far with each outer quote, and take its bucket's
/// noise with them.
const WING_PENALTY: f64 = 1e-3;
/// The standard deviations over which the period before is smoothed for that.
const TREND: f64 = 0.6;
/// Quotes have arbitrage if the least strength misses one by more than this volatility. Smoothing may then multiply the root
/// mean square miss by the second.
const MET: f64 = 3e-4;
const ARBITRAGE_SLACK: f64 = 1.5;

/// In a fit to nearby quotes, moving one knot's ln σ by 1 costs this share of what the misses did.
const STIFFNESS: f64 = 0.01;

/// The weight of passing a cap, beside a quote's. It outweighs the penalties, and costs the quotes next to nothing.
const CAP_WEIGHT: f64 = 0.05;
/// The relative excess in volatility over which that sets in.
const CAP_ONSET: f64 = 0.002;

/// The search's longest step in ln σ, the step that ends it, and the most that it takes at one strength.
const STEPS: [f64; 2] = [0.7, 1e-4];
const MOST_STEPS: usize = 40;
const MOST_CORRECTIONS: usize = 3;
/// A step that gains less than this share of the cost ends it too: where it only compares strengths, and where it gives the fit.
const ROUGH: f64 = 1e-2;
const FINE: f64 = 1e-7;

#[derive(Clone, Debug)]
pub struct Period {
    pub map: Map,
    /// The fitted time value of each quote, unless it is too small to resolve.
    pub time_values: Vec<Option<f64>>,
    marginal: Marginal,
    mesh: Mesh,
    /// The unknowns, which are about ln(σ / the forward volatility) at its knots.
    shape: DVector<f64>,
    strength: f64,
    /// The worst miss in volatility of this period or an earlier one, if it was fitted afresh.
    noise: f64,
    anchor: Option<Anchor>,
}

/// What keeps a fit to nearby quotes beside the one that it starts from. Where quotes have arbitrage, the cost has long flat
/// valleys, in which a search stops short and another would go on.
#[derive(Clone, Debug)]
struct Anchor {
    shape: DVector<f64>,
    /// What the first search left of the cost's gradient, and the weight of the squared distance from its shape.
    slack: DVector<f64>,
    stiffness: f64,
}

impl Anchor {
    fn cost(&self, shape: &DVector<f64>) -> f64 {
        let change = shape - &self.shape;
        self.stiffness * change.norm_squared() - 2.0 * self.slack.dot(&change)
    }

    fn gradient(&self, shape: &DVector<f64>) -> DVector<f64> {
        (shape - &self.shape) * self.stiffness - &self.slack
    }
}

impl Period {
    /// What the next period inherits of the shape near a knot. A zigzag between quotes would otherwise go on for ever.
    fn trend_at(&self, knot: f64) -> f64 {
        let (knots, last) = (&self.mesh.knots, self.mesh.knots.len() - 1);
        let knot = knot.clamp(knots[0], knots[last]);
        // The knots of a refined wing can lie so far apart that every Gaussian would underflow.
        let nearest = knots.iter().map(|own| (own - knot).powi(2)).fold(f64::INFINITY, f64::min);
        let weight = |at: usize| {
            (knots[last.min(at + 1)] - knots[at.saturating_sub(1)])
                * libm::exp(-0.5 * ((knots[at] - knot).powi(2) - nearest) / (TREND * TREND))
        };
        (0..=last).map(|at| weight(at) * self.shape[at]).sum::<f64>() / (0..=last).map(weight).sum::<f64>()
    }
}

/// A shape, with the quotes' relative misses in volatility and their derivatives by it, which may be left out.
#[derive(Clone, Debug)]
struct Trial {
    shape: DVector<f64>,
    misses: DVector<f64>,
    jacobian: DMatrix<f64>,
}

/// The residuals of the penalties are `rows` × shape − `offsets`.
struct Penalties {
    rows: DMatrix<f64>,
    offsets: DVector<f64>,
}

impl Penalties {
    fn residuals(&self, shape: &DVector<f64>) -> DVector<f64> {
        &self.rows * shape - &self.offsets
    }

    fn cost(&self, trial: &Trial) -> f64 {
        trial.misses.norm_squared() + self.residuals(&trial.shape).norm_squared()
    }

    fn gradient(&self, shape: &DVector<f64>) -> DVector<f64> {
        self.rows.tr_mul(&self.residuals(shape))
    }

    /// Gauss and Newton's, which leaves out the misses' own curvature.
    fn hessian(&self, trial: &Trial) -> DMatrix<f64> {
        trial.jacobian.tr_mul(&trial.jacobian) + self.rows.tr_mul(&self.rows)
    }
}

/// A fitted period, with what it takes to follow a small change in its problem.
#[derive(Debug)]
pub struct Optimum {
    trial: Trial,
    of_penalties: DVector<f64>,
    /// The Hessian's. Under weak penalties it is so near to singular that its inverse would lose every digit.
    factors: Option<Cholesky<f64, Dyn>>,
}

pub struct Problem<'a> {
    expiry: &'a Expiry,
    previous: Option<&'a Period>,
    start: Marginal,
    mesh: Mesh,
    /// The trend of the period before, at its knots.
    before: DVector<f64>,
    anchor: Option<Anchor>,
}

impl<'a> Problem<'a> {
    /// It keeps the mesh of the period that it is to be `like`.
    pub fn new(expiry: &'a Expiry, previous: Option<&'a Period>, like: Option<&Period>) -> Self {
        Self::on(like.map_or_else(|| Mesh::usual(expiry), |like| like.mesh.moved_to(expiry)), expiry, previous)
    }

    fn on(mesh: Mesh, expiry: &'a Expiry, previous: Option<&'a Period>) -> Self {
        let trend = mesh.knots.iter().map(|&knot| previous.map_or(0.0, |previous| previous.trend_at(knot)));
        let start = previous.map_or_else(Marginal::today, |previous| previous.marginal.clone());
        Self { expiry, previous, start, before: DVector::from_vec(trend.collect()), mesh, anchor: None }
    }

    /// The smoothest fit that the quotes allow. Strengths go up by factors of 4, so that a small change seldom alters one.
    pub fn solve(&self) -> Period {
        let mut closest = self.closest(self.before.add_scalar(-self.before.mean()) * 0.5);
        if self.shortfall(&closest) > 0.5 * self.allowed_miss() && self.expiry.puts().are_convex() {
            // A rough search may have stopped on either side of the limit.
            closest = self.descend(closest, [self.weakest(); 2], FINE);
            let wanted = self.allowed_miss().max(REFINED_MISS * self.shortfall(&closest));
            if !self.meets(&closest) && self.calendar_miss() < wanted {
                let (refined, closer) = self.refined(&closest);
                if self.shortfall(&closer) < wanted {
                    return refined.smoothed(closer);
                }
            }
        }
        self.smoothed(closest)
    }

    /// The closest fit on finer meshes, from that on this one. Each costs several times the one before, so the second and third are
    /// not spent on a miss that is less than arbitrage has already forced on an earlier period.
    fn refined(&self, coarse: &Trial) -> (Self, Trial) {
        let map = self.mesh.map(self.expiry, &coarse.shape).0;
        let finer = Self::on(self.mesh.refined(self.expiry, &map), self.expiry, self.previous);
        let mut closest = if self.mesh.refinements == 0 {
            // A price that is too small to resolve has no slope, and can leave the usual search lost. So this one starts with
            // every option too dear.
            let ample = self.ample_volatility();
            finer.closest(finer.mesh.shape(self.expiry, |_| ample))
        } else {
            let first = finer.trial(finer.mesh.shape(self.expiry, |logarithm| map.volatility(logarithm)));
            finer.descend(first, [finer.weakest(); 2], ROUGH)
        };
        if !self.meets(&closest) {
            closest = finer.descend(closest, [finer.weakest(); 2], ROUGH);
        }
        let worth_more = self.noise()..STALLED_MISS * self.shortfall(coarse);
        if !self.meets(&closest)
            && finer.mesh.refinements < MOST_REFINEMENTS
            && worth_more.contains(&self.shortfall(&closest))
        {
            let (finest, closer) = finer.refined(&closest);
            if self.shortfall(&closer) < self.shortfall(&closest) {
                return (finest, closer);
            }
        }
        (finer, closest)
    }

    fn closest(&self, first: DVector<f64>) -> Trial {
        self.descend(self.trial(first), [LESSER_PENALTIES[2], self.weakest()], ROUGH)
    }

    /// The least strength. It falls with each refinement, as the curvature that the mesh can hold rises.
    fn weakest(&self) -> f64 {
        STRENGTHS[0] / 4f64.powi(self.mesh.refinements)
    }

    fn noise(&self) -> f64 {
        self.previous.map_or(0.0, |previous| previous.noise)
    }

    /// The flat volatility over the period that gives every quote at least the variance that it lacks at the start.
    fn ample_volatility(&self) -> f64 {
        let lacking = |&Quote { strike, time_value, .. }: &Quote| {
            let [start, end] =
                [self.start.time_value(strike), time_value].map(|own| implied_deviation(1.0, strike, own));
            end * end - start * start
        };
        (self.expiry.resolved().map(lacking).fold(0.0, f64::max) / self.expiry.years).sqrt()
    }

    /// The most volatility by which an option is already dearer than its quote at the start. No mesh can take that back.
    fn calendar_miss(&self) -> f64 {
        let excess = |quote: &Quote| self.expiry.miss(quote, self.start.time_value(quote.strike)).0 * quote.volatility;
        self.expiry.quotes.iter().map(excess).fold(0.0, f64::max)
    }

    fn worst_miss(&self, trial: &Trial) -> f64 {
        let misses = trial.misses.iter().zip(&self.expiry.quotes);
        misses.map(|(miss, quote)| miss.abs() * self.expiry.unit_of_miss(quote)).fold(0.0, f64::max)
    }

    /// The worst miss, or the most by which an option takes over half of the room that its cap leaves.
    fn shortfall(&self, trial: &Trial) -> f64 {
        let of_cap = |(miss, Cap { option, later_value, .. }): (&f64, &Cap)| {
            (miss / CAP_WEIGHT - 0.5 * self.expiry.miss(option, *later_value).0) * option.volatility
        };
        let of_caps = trial.misses.iter().skip(self.expiry.quotes.len()).zip(&self.expiry.caps);
        of_caps.map(of_cap).fold(self.worst_miss(trial), f64::max)
    }

    fn meets(&self, trial: &Trial) -> bool {
        self.shortfall(trial) <= self.allowed_miss()
    }

    fn allowed_miss(&self) -> f64 {
        MET.max(self.expiry.tolerance)
    }

    fn smoothed(&self, mut best: Trial) -> Period {
        let (mut strength, strongest, worst) = (self.weakest(), STRENGTHS[1], |trial: &Trial| self.worst_miss(trial));
        let allowed = if worst(&best) > MET { ARBITRAGE_SLACK * best.misses.norm() } else { 0.0 };
        while strength < strongest && (allowed > 0.0 || worst(&best) < self.expiry.tolerance) {
            let smoother = self.descend(best.clone(), [4.0 * strength; 2], ROUGH);
            if smoother.misses.norm() > allowed && worst(&smoother) > self.expiry.tolerance {
                break;
            }
            (best, strength) = (smoother, 4.0 * strength);
        }
        let best = self.descend(best, [strength; 2], FINE);
        let slack = best.jacobian.tr_mul(&best.misses) + self.penalties(strength).gradient(&best.shape);
        let anchor = Anchor { shape: best.shape.clone(), slack, stiffness: STIFFNESS * best.misses.norm_squared() };
        Period { anchor: Some(anchor), noise: self.noise().max(worst(&best)), ..self.period(best.shape, strength) }
    }

    /// The fit with the strength of one to nearby quotes, so that the two differ smoothly.
    pub fn solve_like(mut self, like: &Period) -> Period {
        self.anchor = like.anchor.clone();
        self.period(self.descend(self.trial(like.shape.clone()), [like.strength; 2], FINE).shape, like.strength)
    }

    /// The same to first order, by the implicit function theorem: the cost's gradient stays as it was.
    pub fn follow(&self, like: &Period, Optimum { trial, of_penalties, factors }: &Optimum) -> Period {
        let own = self.trial(like.shape.clone());
        let change = trial.jacobian.tr_mul(&(own.misses - &trial.misses))
            + (own.jacobian - &trial.jacobian).tr_mul(&trial.misses)
            + (self.penalties(like.strength).gradient(&like.shape) - of_penalties);
        let step = factors.as_ref().map_or_else(|| DVector::zeros(change.len()), |factors| factors.solve(&change));
        self.period(&like.shape - step, like.strength)
    }

    /// `period` is this problem's solution.
    pub fn optimum(&self, period: &Period) -> Optimum {
        const STEP: f64 = 1e-5;
        let (trial, penalties) = (self.trial(period.shape.clone()), self.penalties(period.strength));
        // A refined fit leans on its bounds, where its cost is flat. It is held in those directions as a fit beside it would be.
        let anchor = period.anchor.as_ref().filter(|_| self.mesh.refinements > 0);
        let (count, stiffness) = (period.shape.len(), anchor.map_or(0.0, |own| own.stiffness));
        let plain = penalties.hessian(&trial) + DMatrix::identity(count, count) * stiffness;
        let curvature = DMatrix::from_columns(&Vec::from_iter((0..count).map(|knot| {
            let moved = self.trial(&period.shape + DVector::from_fn(count, |at, _| STEP * f64::from(at == knot)));
            (moved.jacobian - &trial.jacobian).tr_mul(&trial.misses) / STEP
        })));
        // A search that ran out of steps may have stopped where the cost is not convex.
        let factors = (&plain + curvature.symmetric_part()).cholesky().or_else(|| plain.cholesky());
        Optimum { of_penalties: penalties.gradient(&period.shape), trial, factors }
    }

    /// Levenberg and Marquardt's search, whose first steps ease the strength from one value to another. Every shape is free of
    /// arbitrage, so one that ran out of steps serves too, and its misses are reported.
    fn descend(&self, mut best: Trial, [mut eased, strength]: [f64; 2], least_gain: f64) -> Trial {
        let ([longest, shortest], count) = (STEPS, best.shape.len());
        // Derivatives take most of a trial's time. Once a step has failed, the next one gets them only if it is taken.
        let (mut radius, mut is_hopeful) = (longest, true);
        for _ in 0..MOST_STEPS {
            let penalties = self.penalties(eased);
            let (mut hessian, mut gradient) =
                (penalties.hessian(&best), best.jacobian.tr_mul(&best.misses) + penalties.gradient(&best.shape));
            if let Some(anchor) = &self.anchor {
                hessian += DMatrix::identity(count, count) * anchor.stiffness;
                gradient += anchor.gradient(&best.shape);
            }
            let dampings = std::iter::successors(Some(1e-16), |damping| Some(4.0 * damping)).take(40);
            let step_under = |damping: f64| {
                let factors = (&hessian + DMatrix::identity(count, count) * damping).cholesky()?;
                Some((factors.solve(&gradient), factors))
            };
            let Some((step, factors)) = dampings.filter_map(step_under).find(|(step, _)| step.amax() <= radius) else {
                break;
            };
            let cost_of =
                |trial: &Trial| penalties.cost(trial) + self.anchor.as_ref().map_or(0.0, |own| own.cost(&trial.shape));
            let (mut next, before) = (self.priced(&best.shape - &step, is_hopeful), cost_of(&best));
            is_hopeful = cost_of(&next) < before;
            // A step along the shapes that meet the quotes leaves them to second order, which costs more than weak penalties gain
            // (Maratos 1978). Further steps on the same factors take out what the misses did not do linearly.
            for _ in 0..MOST_CORRECTIONS {
                let correction =
                    factors.solve(&best.jacobian.tr_mul(&(&next.misses - &best.misses + &best.jacobian * &step)));
                if cost_of(&next) < before || correction.amax() > step.amax() {
                    break;
                }
                next = self.priced(&next.shape - correction, false);
            }
            let cost = cost_of(&next);
            radius = if cost < before { (2.0 * radius).min(longest) } else { 0.5 * step.amax() };
            if cost < before {
                best = if next.jacobian.is_empty() { self.trial(next.shape) } else { next };
            }
            if eased <= strength && (step.amax() < shortest || (0.0..least_gain * cost).contains(&(before - cost))) {
                break;
            }
            (radius, eased) = (radius.max(shortest), (0.03 * eased).max(strength));
        }
        best
    }

    fn penalties(&self, strength: f64) -> Penalties {
        let (z, count) = (&self.mesh.knots, self.mesh.knots.len());
        let [slope, level] = [0, 1].map(|at| LESSER_PENALTIES[at] * strength.min(LESSER_PENALTIES[2]));
        let mut rows = DMatrix::zeros(3 * count - 3, count);
        for at in 0..count - 1 {
            let weight = slope * (1.0 + z[at].midpoint(z[at + 1]).powi(2)) / (z[at + 1] - z[at]).sqrt();
            let weight = if self.mesh.refinements == 0 && at.min(count - 2 - at) < WING_KNOTS.len() {
                weight.max(WING_PENALTY)
            } else {
                weight
            };
            (rows[(at, at)], rows[(at, at + 1)]) = (-weight, weight);
        }
        let offsets = &rows * &self.before;
        for (at, z) in z.windows(3).enumerate() {
            let [below, above] = [z[1] - z[0], z[2] - z[1]].map(|gap| strength / (gap * (0.5 * (z[2] - z[0])).sqrt()));
            rows.view_mut((count - 1 + at, at), (1, 3)).copy_from_slice(&[below, -below - above, above]);
        }
        rows.view_mut((2 * count - 3, 0), (count, count)).fill_diagonal(level);
        Penalties { rows, offsets }
    }

    fn strikes(&self) -> Vec<f64> {
        self.expiry
            .quotes
            .iter()
            .chain(self.expiry.caps.iter().map(|cap| &cap.option))
            .map(|quote| quote.strike)
            .collect()
    }

    fn trial(&self, shape: DVector<f64>) -> Trial {
        self.priced(shape, true)
    }

    fn priced(&self, shape: DVector<f64>, with_slopes: bool) -> Trial {
        heed();
        let (map, by_shape) = self.mesh.map(self.expiry, &shape);
        let width = if with_slopes { map.width(false) } else { 0 };
        let priced = self.start.after(&map, self.expiry.years, &self.strikes(), width);
        let miss = |(quote, &value): (&Quote, &f64)| self.expiry.miss(quote, value);
        let (of_quotes, of_caps) = priced.time_values.split_at(self.expiry.quotes.len());
        // An excess sets in as a parabola, since the search would zigzag across a kink.
        let excesses = self.expiry.caps.iter().map(|cap| &cap.option).zip(of_caps).map(miss).map(|(miss, slope)| {
            let share = (miss / CAP_ONSET).clamp(0.0, 1.0);
            (CAP_WEIGHT * share * (miss - 0.5 * CAP_ONSET * share), CAP_WEIGHT * share * slope)
        });
        let (misses, by_price): (Vec<f64>, Vec<f64>) =
            self.expiry.quotes.iter().zip(of_quotes).map(miss).chain(excesses).unzip();
        let entry = |quote: usize, knot: usize| by_price[quote] * priced.slopes[quote * width + knot] * by_shape[knot];
        Trial {
            jacobian: DMatrix::from_fn(misses.len(), shape.len().min(width), entry),
            misses: DVector::from_vec(misses),
            shape,
        }
    }

    fn period(&self, shape: DVector<f64>, strength: f64) -> Period {
        let (map, _) = self.mesh.map(self.expiry, &shape);
        let priced = self.start.after(&map, self.expiry.years, &self.strikes(), 0);
        let resolved = |(value, quote): (f64, &Quote)| (value > self.expiry.floor(quote.strike)).then_some(value);
        let time_values = priced.time_values.into_iter().zip(&self.expiry.quotes).map(resolved).collect();
        let (marginal, mesh) = (priced.marginal, self.mesh.clone());
        Period { map, time_values, marginal, mesh, shape, strength, noise: 0.0, anchor: None }
    }
}
