//! The least squares problem of one period: the [`Map`] that meets the quotes at its end.
//!
//! Any map is free of calendar and butterfly arbitrage, so the fit is, whatever the quotes. Tikhonov penalties decide what the
//! quotes leave open. They are made strong enough to matter only where the quotes have arbitrage, or a tolerance allows it.

use nalgebra::{DMatrix, DVector};

use super::map::Map;
use super::marginal::Marginal;
use crate::stop::heed;

/// The most quotes of one expiry that have a knot of their own, and the least distance between knots in standard deviations.
const MOST_QUOTED_KNOTS: usize = 34;
const LEAST_KNOT_GAP: f64 = 0.1;
/// No quote's knot lies further out than this, and the last knots lie at least as far as the second, and the third beyond
/// the quotes. Those of a wing are at these shares of the way there.
const KNOT_REACHES: [f64; 3] = [8.0, 4.5, 1.5];
const WING_KNOTS: [f64; 3] = [0.25, 0.55, 1.0];
/// Where those knots cannot meet clean quotes, gaps are cut into pieces of about this length, but into no more than this many in all.
const SUPPLE_PIECES: (f64, f64) = (0.3, 24.0);
/// They serve if they leave this share of the miss. For less, their free wings would take any shape that gains a little.
const SUPPLE_MISS: f64 = 0.33;
/// Above the money the local volatility is at most the greater of these: times the flat one, and over the root of the time.
const UPPER_WING: [f64; 2] = [3.0, 1.0];
/// The samples of a map to a standard deviation of ln X.
pub const NODES_PER_DEVIATION: f64 = 16.0;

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

/// A time value under this many standard deviations has no weight. It lies about 4.5 of them out.
const LEAST_VALUE: f64 = 1e-6;
/// The search's longest step in ln σ, the step that ends it, and the most that it takes at one strength.
const STEPS: [f64; 2] = [0.7, 1e-4];
const MOST_STEPS: usize = 40;
const MOST_CORRECTIONS: usize = 3;
/// A step that gains less than this share of the cost ends it too: where it only compares strengths, and where it gives the fit.
const ROUGH: f64 = 1e-2;
const FINE: f64 = 1e-7;

/// The quotes of one expiry.
#[derive(Clone, Debug, PartialEq)]
pub struct Expiry {
    pub time: f64,
    /// Since the expiry before.
    pub years: f64,
    /// The flat volatility up to it and that of its period, which set every scale. They follow the quotes' mean, which unlike
    /// the quote at the money stays put as the spot moves.
    pub volatility: f64,
    pub forward_volatility: f64,
    /// The miss in volatility that smoothing may cost.
    pub tolerance: f64,
    pub quotes: Vec<Quote>,
    /// Options with the most that they can be worth if the expiries soon after are to be met.
    pub caps: Vec<Quote>,
}

/// An option on X.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quote {
    pub strike: f64,
    pub volatility: f64,
    pub time_value: f64,
    /// The derivative of that value by the logarithm of the quoted volatility.
    pub log_vega: f64,
}

#[derive(Clone, Debug)]
pub struct Period {
    pub map: Map,
    /// The fitted time value of each quote, unless it is too small to resolve.
    pub time_values: Vec<Option<f64>>,
    marginal: Marginal,
    /// The unknowns, which are about ln(σ / the forward volatility), and their knots in standard deviations.
    shape: DVector<f64>,
    standard_knots: Vec<f64>,
    strength: f64,
    pieces: Option<Vec<u32>>,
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

impl Expiry {
    fn deviation(&self) -> f64 {
        self.volatility * self.time.sqrt()
    }

    /// The least and the greatest local volatility. The first bounds the number of samples, and the second their size.
    pub fn bounds(&self) -> [f64; 2] {
        let scale = self.volatility.max(self.forward_volatility);
        [0.05 * scale, (30.0 * scale).min(50.0).min(Self::WIDEST / self.years.sqrt())]
    }

    /// The greatest at a knot, in standard deviations. Above the money it is lower, or the fit could meet a call with prices so
    /// high and so rare that no path would find them.
    fn ceiling(&self, knot: f64) -> f64 {
        let ([_, below], [multiple, deviation]) = (self.bounds(), UPPER_WING);
        let above = (multiple * self.volatility.max(self.forward_volatility)).max(deviation / self.time.sqrt());
        below * libm::pow(above.min(below) / below, knot.clamp(0.0, 1.0))
    }

    /// The most that a local volatility times the root of a period's length may be.
    pub const WIDEST: f64 = 12.0;

    /// Whether a call's price is convex in its strike, and falls no faster than that rises.
    fn is_convex(&self) -> bool {
        let calls = self.quotes.iter().map(|quote| [quote.strike, quote.time_value + (1.0 - quote.strike).max(0.0)]);
        let calls = Vec::from_iter([[0.0, 1.0]].into_iter().chain(calls));
        calls.windows(2).map(|pair| (pair[1][1] - pair[0][1]) / (pair[1][0] - pair[0][0])).chain([0.0]).is_sorted()
    }

    /// One at each quote, so that each has a say, and three in each wing.
    fn standard_knots(&self) -> Vec<f64> {
        let ([furthest, least_reach, beyond], last) = (KNOT_REACHES, self.quotes.len() - 1);
        let count = self.quotes.len().min(MOST_QUOTED_KNOTS);
        let of_quote = |at: usize| libm::log(self.quotes[at * last / (count - 1).max(1)].strike) / self.deviation();
        let mut knots = Vec::from_iter((0..count).map(|at| of_quote(at).clamp(-furthest, furthest)));
        (count / 2 + 1..count).for_each(|at| knots[at] = knots[at].max(knots[at - 1] + LEAST_KNOT_GAP));
        (0..count / 2).rev().for_each(|at| knots[at] = knots[at].min(knots[at + 1] - LEAST_KNOT_GAP));
        let wing = |edge: f64| WING_KNOTS.map(|share| edge + share * (least_reach - edge).max(beyond));
        let (below, above) = (wing(-knots[0]), wing(knots[count - 1]));
        below.iter().rev().map(|knot| -knot).chain(knots).chain(above).collect()
    }
}

impl Period {
    /// What the next period inherits of the shape near a knot. A zigzag between quotes would otherwise go on for ever.
    fn trend_at(&self, knot: f64) -> f64 {
        let (knots, last) = (&self.standard_knots, self.standard_knots.len() - 1);
        let knot = knot.clamp(knots[0], knots[last]);
        let weight = |at: usize| {
            (knots[last.min(at + 1)] - knots[at.saturating_sub(1)])
                * libm::exp(-0.5 * ((knots[at] - knot) / TREND).powi(2))
        };
        (0..=last).map(|at| weight(at) * self.shape[at]).sum::<f64>() / (0..=last).map(weight).sum::<f64>()
    }
}

/// A shape, with the quotes' relative misses in volatility and their derivatives by it.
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
    inverse_hessian: DMatrix<f64>,
}

pub struct Problem<'a> {
    expiry: &'a Expiry,
    previous: Option<&'a Period>,
    start: Marginal,
    /// In a supple problem, the number that each gap between the usual knots is cut into. Its wings are free too, and it has twice the samples.
    pieces: Option<Vec<u32>>,
    standard_knots: Vec<f64>,
    /// The trend of the period before, at those knots.
    before: DVector<f64>,
    spacing: f64,
    anchor: Option<Anchor>,
}

impl<'a> Problem<'a> {
    /// It keeps the samples' spacing and the number of knots of the period that it is to be `like`.
    pub fn new(expiry: &'a Expiry, before: Option<&'a Period>, like: Option<&Period>) -> Self {
        let own = Self::in_pieces(expiry, before, like.and_then(|like| like.pieces.clone()));
        Self { spacing: like.map_or(own.spacing, |like| like.map.spacing), ..own }
    }

    fn in_pieces(expiry: &'a Expiry, before: Option<&'a Period>, pieces: Option<Vec<u32>>) -> Self {
        let mut standard_knots = expiry.standard_knots();
        if let Some(pieces) = &pieces {
            let cut = |(gap, &count): (&[f64], &u32)| {
                Vec::from_iter((1..=count).map(|at| gap[0] + (gap[1] - gap[0]) * f64::from(at) / f64::from(count)))
            };
            standard_knots =
                [standard_knots[0]].into_iter().chain(standard_knots.windows(2).zip(pieces).flat_map(cut)).collect();
        }
        let shape = standard_knots.iter().map(|&knot| before.map_or(0.0, |before| before.trend_at(knot)));
        let nodes = NODES_PER_DEVIATION * if pieces.is_some() { 2.0 } else { 1.0 };
        let spacing = expiry.deviation() / (nodes * expiry.volatility.max(expiry.forward_volatility));
        Self {
            expiry,
            previous: before,
            pieces,
            start: before.map_or_else(Marginal::today, |before| before.marginal.clone()),
            before: DVector::from_vec(shape.collect()),
            anchor: None,
            standard_knots,
            spacing,
        }
    }

    /// The smoothest fit that the quotes allow. Strengths go up by factors of 4, so that a small change seldom alters one.
    pub fn solve(&self) -> Period {
        let mut closest = self.closest();
        let wants_more =
            |trial: &Trial| self.shortfall(trial) > MET.max(self.expiry.tolerance) && self.expiry.is_convex();
        if wants_more(&closest) {
            // A rough search may only have stopped short.
            closest = self.descend(closest, [STRENGTHS[0]; 2], FINE);
        }
        if wants_more(&closest) {
            let (z, (length, most)) = (&self.standard_knots, SUPPLE_PIECES);
            let length = length.max((z[z.len() - 1] - z[0]) / most);
            let pieces = z.windows(2).map(|gap| ((gap[1] - gap[0]) / length).ceil() as u32).collect();
            let supple = Self::in_pieces(self.expiry, self.previous, Some(pieces));
            let closer = supple.closest();
            if self.shortfall(&closer) < MET.max(SUPPLE_MISS * self.shortfall(&closest)) {
                return supple.smoothed(closer);
            }
        }
        self.smoothed(closest)
    }

    fn closest(&self) -> Trial {
        let first = self.trial(self.before.add_scalar(-self.before.mean()) * 0.5);
        self.descend(first, [LESSER_PENALTIES[2], STRENGTHS[0]], ROUGH)
    }

    fn worst_miss(&self, trial: &Trial) -> f64 {
        let misses = trial.misses.iter().zip(&self.expiry.quotes);
        misses.map(|(miss, quote)| (miss * quote.volatility).abs()).fold(0.0, f64::max)
    }

    /// The worst miss, or the most by which a cap is passed.
    fn shortfall(&self, trial: &Trial) -> f64 {
        let of_caps = trial.misses.iter().skip(self.expiry.quotes.len()).zip(&self.expiry.caps);
        of_caps.map(|(miss, cap)| miss / CAP_WEIGHT * cap.volatility).fold(self.worst_miss(trial), f64::max)
    }

    fn smoothed(&self, mut best: Trial) -> Period {
        let ([mut strength, strongest], worst) = (STRENGTHS, |trial: &Trial| self.worst_miss(trial));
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
        Period { anchor: Some(anchor), ..self.period(best.shape, strength) }
    }

    /// The fit with the strength of one to nearby quotes, so that the two differ smoothly.
    pub fn solve_like(mut self, like: &Period) -> Period {
        self.anchor = like.anchor.clone();
        self.period(self.descend(self.trial(like.shape.clone()), [like.strength; 2], FINE).shape, like.strength)
    }

    /// The same to first order, by the implicit function theorem: the cost's gradient stays as it was.
    pub fn follow(&self, like: &Period, Optimum { trial, of_penalties, inverse_hessian }: &Optimum) -> Period {
        let own = self.trial(like.shape.clone());
        let change = trial.jacobian.tr_mul(&(own.misses - &trial.misses))
            + (own.jacobian - &trial.jacobian).tr_mul(&trial.misses)
            + (self.penalties(like.strength).gradient(&like.shape) - of_penalties);
        self.period(&like.shape - inverse_hessian * change, like.strength)
    }

    /// `period` is this problem's solution.
    pub fn optimum(&self, period: &Period) -> Optimum {
        const STEP: f64 = 1e-5;
        let (trial, penalties) = (self.trial(period.shape.clone()), self.penalties(period.strength));
        let (plain, count) = (penalties.hessian(&trial), period.shape.len());
        let curvature = DMatrix::from_columns(&Vec::from_iter((0..count).map(|knot| {
            let moved = self.trial(&period.shape + DVector::from_fn(count, |at, _| STEP * f64::from(at == knot)));
            (moved.jacobian - &trial.jacobian).tr_mul(&trial.misses) / STEP
        })));
        // A search that ran out of steps may have stopped where the cost is not convex.
        let factors = (&plain + curvature.symmetric_part()).cholesky().or_else(|| plain.cholesky());
        let inverse_hessian = factors.map_or_else(|| DMatrix::zeros(count, count), |factors| factors.inverse());
        Optimum { of_penalties: penalties.gradient(&period.shape), trial, inverse_hessian }
    }

    /// Levenberg and Marquardt's search, whose first steps ease the strength from one value to another. Every shape is free of
    /// arbitrage, so one that ran out of steps serves too, and its misses are reported.
    fn descend(&self, mut best: Trial, [mut eased, strength]: [f64; 2], least_gain: f64) -> Trial {
        let ([longest, shortest], count) = (STEPS, best.shape.len());
        let mut radius = longest;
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
            let (mut next, before) = (self.trial(&best.shape - &step), cost_of(&best));
            // A step along the shapes that meet the quotes leaves them to second order, which costs more than weak penalties gain
            // (Maratos 1978). Further steps on the same factors take out what the misses did not do linearly.
            for _ in 0..MOST_CORRECTIONS {
                let correction =
                    factors.solve(&best.jacobian.tr_mul(&(&next.misses - &best.misses + &best.jacobian * &step)));
                if cost_of(&next) < before || correction.amax() > step.amax() {
                    break;
                }
                next = self.trial(&next.shape - correction);
            }
            let cost = cost_of(&next);
            radius = if cost < before { (2.0 * radius).min(longest) } else { 0.5 * step.amax() };
            if cost < before {
                best = next;
            }
            if eased <= strength && (step.amax() < shortest || (0.0..least_gain * cost).contains(&(before - cost))) {
                break;
            }
            (radius, eased) = (radius.max(shortest), (0.03 * eased).max(strength));
        }
        best
    }

    fn penalties(&self, strength: f64) -> Penalties {
        let (z, count) = (&self.standard_knots, self.standard_knots.len());
        let [slope, level] = [0, 1].map(|at| LESSER_PENALTIES[at] * strength.min(LESSER_PENALTIES[2]));
        let mut rows = DMatrix::zeros(3 * count - 3, count);
        for at in 0..count - 1 {
            let weight = slope * (1.0 + z[at].midpoint(z[at + 1]).powi(2)) / (z[at + 1] - z[at]).sqrt();
            let weight = if self.pieces.is_none() && at.min(count - 2 - at) < WING_KNOTS.len() {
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

    /// The map of a shape, and the derivative of each slowness by its own unknown. Volatilities near their bounds smoothly.
    fn map(&self, shape: &DVector<f64>) -> (Map, Vec<f64>) {
        let ([least, _], flat) = (self.expiry.bounds(), self.expiry.forward_volatility);
        let slowness = |(logarithm, &knot): (&f64, &f64)| {
            let most = self.expiry.ceiling(knot);
            let free = (flat - least) / (1.0 - flat / most) * libm::exp(*logarithm);
            ((1.0 + free / most) / (least + free), free * (least / most - 1.0) / (least + free).powi(2))
        };
        let (slownesses, slopes) = shape.iter().zip(&self.standard_knots).map(slowness).unzip();
        let knots = self.standard_knots.iter().map(|knot| knot * self.expiry.deviation()).collect();
        (Map { knots, slownesses, spacing: self.spacing }, slopes)
    }

    fn strikes(&self) -> Vec<f64> {
        self.expiry.quotes.iter().chain(&self.expiry.caps).map(|quote| quote.strike).collect()
    }

    fn trial(&self, shape: DVector<f64>) -> Trial {
        heed();
        let ((map, by_shape), floor) = (self.map(&shape), LEAST_VALUE * self.expiry.deviation());
        let width = map.width(false);
        let priced = self.start.after(&map, self.expiry.years, &self.strikes(), width);
        // The logarithm of a price is nearly linear in the volatility far into the wings, and this multiple of it is the
        // relative miss in volatility, to first order.
        let miss = |(quote, value): (&Quote, &f64)| {
            // At the floor a price moves by about z² = 20 times the relative change in volatility. Quotes below it fade out.
            let (weight, price) = (quote.time_value / (quote.log_vega + 20.0 * floor), value.max(0.0) + floor);
            (weight * libm::log(price / (quote.time_value + floor)), weight / price)
        };
        let (of_quotes, of_caps) = priced.time_values.split_at(self.expiry.quotes.len());
        // An excess sets in as a parabola, since the search would zigzag across a kink.
        let excesses = self.expiry.caps.iter().zip(of_caps).map(miss).map(|(miss, slope)| {
            let share = (miss / CAP_ONSET).clamp(0.0, 1.0);
            (CAP_WEIGHT * share * (miss - 0.5 * CAP_ONSET * share), CAP_WEIGHT * share * slope)
        });
        let (misses, by_price): (Vec<f64>, Vec<f64>) =
            self.expiry.quotes.iter().zip(of_quotes).map(miss).chain(excesses).unzip();
        let entry = |quote: usize, knot: usize| by_price[quote] * priced.slopes[quote * width + knot] * by_shape[knot];
        Trial { jacobian: DMatrix::from_fn(misses.len(), shape.len(), entry), misses: DVector::from_vec(misses), shape }
    }

    fn period(&self, shape: DVector<f64>, strength: f64) -> Period {
        let ((map, _), floor) = (self.map(&shape), LEAST_VALUE * self.expiry.deviation());
        let priced = self.start.after(&map, self.expiry.years, &self.strikes(), 0);
        let time_values = priced.time_values.into_iter().map(|value| (value > floor).then_some(value)).collect();
        Period {
            map,
            time_values,
            marginal: priced.marginal,
            shape,
            standard_knots: self.standard_knots.clone(),
            strength,
            pieces: self.pieces.clone(),
            anchor: None,
        }
    }
}
