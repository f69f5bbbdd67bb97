//! Where the factors are likely to be at the end of each step. A grid covers that, so it follows a drift however strong.

use super::factors::{Factors, step_variance};
use crate::analytic::jump_exponent;
use crate::engine::grid::Grid;
use crate::market::term_structure::mean_growth;
use crate::market::time::SAME_TIME;
use crate::models::asset::AssetProcess;
use crate::models::diffusion::Diffusion;
use crate::models::local::Local;
use crate::models::local::chart::Leg;
use crate::models::motion::{Space, Step};
use crate::models::square_root::SquareRoot;
use crate::models::{Jumps, StochasticVariance};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;
use crate::numerics::spline::Points;

/// The standard deviations that a grid reaches. Differences need fewer than a convolution, whose edges are flat.
const GAUSSIAN_REACH: f64 = 5.5;
const REACH: f64 = 4.0;
/// Jumps go beyond a grid with a chance under e to minus this.
const JUMP_TAIL: f64 = 10.0;
/// Cash dividends move a grid's edge down by at most this factor.
const LEAST_SHARE: f64 = 0.1;
/// A factor that stands still has a grid this fine.
const LEAST_SPACING: f64 = 1e-9;

/// Prices that move as one leave no width across the line that they move on, so it is at least this share of the second's.
const LEAST_APART: f64 = 0.25;

/// What one axis has to cover at the end of a step.
#[derive(Clone, Copy, Default)]
pub struct Extent {
    pub edges: [f64; 2],
    /// The standard deviations of the factor, and of its move in the step.
    pub deviation: f64,
    pub movement: f64,
    pub least_spacing: f64,
}

/// The band that a log price stays in, followed through time.
struct Band<'a> {
    asset: &'a AssetProcess,
    reach: f64,
    /// Below and above: how far the diffusion goes from the centre, and the share of the price that dividends have left.
    distances: [f64; 2],
    shares: [f64; 2],
    /// On each side, some powers and the jumps' centred cumulant a year for each.
    cumulants: [Vec<[f64; 2]>; 2],
    dividends_paid: usize,
}

impl<'a> Band<'a> {
    fn new(asset: &'a AssetProcess, reach: f64) -> Self {
        let of_side = |jumps: Jumps, side: f64| {
            let powers = std::iter::successors(Some(0.05 * side), |power| Some(1.6 * power)).take(40);
            let cumulant = |power: f64| [power.abs(), jump_exponent(&jumps, power.into()).re - power * jumps.drift()];
            powers.filter(|&power| jumps.has_moment(power)).map(cumulant).collect()
        };
        let cumulants = [-1.0, 1.0].map(|side| asset.jumps.map_or(vec![], |jumps| of_side(jumps, side)));
        Self { asset, reach, distances: [0.0; 2], shares: [1.0; 2], cumulants, dividends_paid: 0 }
    }

    /// Goes through a step, and gives the band just before any dividend at its end.
    fn advance(&mut self, step: &Step) -> Extent {
        let (asset, end) = (self.asset, step.start + step.length);
        let [before, deviation] = [step.start, end].map(|time| asset.law().log_variance(time).sqrt());
        let of_jumps = asset.jumps.map_or(0.0, |jumps| jumps.drift() * end);
        let centre = Space::Log.level(asset.forward(end)) - 0.5 * deviation * deviation + of_jumps;
        self.distances = match &asset.diffusion {
            Diffusion::Heston(law) => [-1.0, 1.0].map(|side| self.reach * end.sqrt() * tail_volatility(law, end, side)),
            Diffusion::Local(law) => self.through_smile(centre, self.reach * (deviation - before), |logarithms| {
                let (mut rows, typical) = ([Row::splat(logarithms[0])], step_variance(asset, step) / step.length);
                rows[0][1] = logarithms[1];
                law.read(step.start + 0.5 * step.length, &mut rows);
                [0, 1].map(|side| (rows[0][side] / typical.sqrt().max(LEAST_SPACING)).clamp(0.5, 3.0))
            }),
            _ => [self.reach * deviation; 2],
        };
        // Chernoff's bound on the jumps. A payoff that grows with the price has its weight a variance further up.
        let [down, up] = [0, 1].map(|side| {
            let bounds = self.cumulants[side].iter().map(|[power, cumulant]| (cumulant * end + JUMP_TAIL) / power);
            libm::hypot(self.distances[side], bounds.reduce(f64::min).unwrap_or(0.0))
        });
        let plain = [centre - down, centre + up + asset.log_variance(end)];
        let edges = [0, 1].map(|side| plain[side] + libm::log(self.shares[side]));
        for dividend in asset.dividends[self.dividends_paid..].iter().take_while(|each| each.time <= end + SAME_TIME) {
            self.shares =
                [0, 1].map(|side| (self.shares[side] - dividend.amount / libm::exp(plain[side])).max(LEAST_SHARE));
            self.dividends_paid += 1;
        }
        let [earlier, variance] = [step.start, end].map(|time| asset.log_variance(time));
        Extent {
            edges,
            deviation: variance.sqrt(),
            movement: (variance - earlier).max(0.0).sqrt(),
            least_spacing: LEAST_SPACING,
        }
    }

    /// The distances once each has gone on by `further` typical volatilities, where `ratios` gives the local ones over those.
    fn through_smile(&self, centre: f64, further: f64, ratios: impl Fn([f64; 2]) -> [f64; 2]) -> [f64; 2] {
        let go_on = |from: [f64; 2], share: f64| {
            let logarithms = [centre - from[0], centre + from[1]];
            let ratios = ratios([0, 1].map(|side| logarithms[side] + libm::log(self.shares[side])));
            [0, 1].map(|side| self.distances[side] + share * further * ratios[side])
        };
        go_on(go_on(self.distances, 0.5), 1.0)
    }
}

/// The band that a surface's driver stays in. Where the driver starts afresh, the band goes through its prices.
struct DrivenBand<'a> {
    asset: &'a AssetProcess,
    law: &'a Local,
    /// The lower edge, the centre and the upper edge are the first three lanes.
    points: Points<f64>,
    before: Option<Step>,
}

impl DrivenBand<'_> {
    /// The log prices at the end of a step, once any dividend then is paid.
    fn log_prices(&mut self, step: &Step) -> Row<f64> {
        let chart = Leg::new(self.law, step).end;
        chart.read(&mut self.points);
        let log_prices = vectorised!(chart.log_prices(&self.points.value));
        let dividends = &self.asset.dividends_by(step.start + step.length)[self.asset.dividends_by(step.start).len()..];
        // Dividends after the last expiry could take the lower edge to zero.
        let (paid, price) =
            (dividends.iter().map(|dividend| dividend.amount).sum::<f64>(), Space::Log.prices(&log_prices));
        vectorised!(lanes!(i => (price[i] - paid).at_least(LEAST_SHARE * price[i]).logarithm()))
    }

    fn advance(&mut self, step: &Step) -> Extent {
        let end = step.start + step.length;
        if !self.law.carries_on(step.start) {
            let log_prices =
                self.before.map_or(Row::splat(libm::log(self.asset.spot)), |before| self.log_prices(&before));
            Leg::new(self.law, step).start.locate(&log_prices, &mut self.points);
        }
        let at = &mut self.points.at;
        let (centre, further) = (at[1] - self.law.quanto * step.length, GAUSSIAN_REACH * step.length.sqrt());
        let [down, up] = [0, 2].map(|edge| libm::hypot(at[edge] - at[1], further));
        at.0[..3].copy_from_slice(&[centre - down, centre, centre + up]);
        self.before = Some(*step);
        // A payoff that grows with the price has its weight a variance further up.
        let (deviation, tilt) = (down.min(up) / GAUSSIAN_REACH, self.asset.log_variance(end).sqrt() / GAUSSIAN_REACH);
        let edges = [centre - down, centre + up * (1.0 + tilt)];
        Extent { edges, deviation, movement: step.length.sqrt(), least_spacing: LEAST_SPACING }
    }
}

/// The standard deviation at `time` of the root of a variance.
fn root_deviation(law: &SquareRoot, time: f64) -> f64 {
    0.5 * law.sigma * (time * mean_growth(-law.kappa * time)).sqrt()
}

/// The volatility with which a lognormal price would go as far to one side as Heston's does. Noise of [`REACH`] standard
/// deviations is shared between the variance, which it raises by half of its final effect on average, and the price.
fn tail_volatility(law: &StochasticVariance, time: f64, side: f64) -> f64 {
    let (typical, rise) = (law.variance.average(time).sqrt(), 0.5 * REACH * root_deviation(&law.variance, time));
    let with_share = |share: f64| {
        (typical + rise * share) * (side * law.rho * share + ((1.0 - law.rho * law.rho) * (1.0 - share * share)).sqrt())
    };
    [-0.6, 0.0, 0.4, 0.7, 0.9, 1.0].map(with_share).into_iter().fold(0.7 * typical, f64::max)
}

/// That of the root of a variance over a step, beside its price's.
fn of_variance(law: &SquareRoot, step: &Step, price: &Extent, horizon: f64) -> Extent {
    let (end, mean) =
        (step.start + step.length, |time: f64| law.theta + (law.start - law.theta) * libm::exp(-law.kappa * time));
    let ([from, to], deviation) = ([step.start, end].map(|time| mean(time).sqrt()), root_deviation(law, end));
    Extent {
        edges: [(from.min(to) - REACH * deviation).max(0.0), from.max(to) + REACH * deviation],
        // The value is smoother in the volatility than in the price, and needs half the nodes.
        deviation: 2.0 * deviation,
        movement: root_deviation(law, step.length),
        // A change in the volatility moves the value about as √T times that in the log price does.
        least_spacing: (0.5 * price.movement / horizon.sqrt()).max(1e-4),
    }
}

/// The shear that makes two Gaussian factors' moves in a step independent, and the extent of the second along its sheared
/// axis. `covariance` is that of the factors so far.
fn sheared([first, second]: [Extent; 2], rho: f64, covariance: f64) -> (f64, Extent) {
    let shear = if first.movement > 1e-3 * second.movement { rho * second.movement / first.movement } else { 0.0 };
    let variance = second.deviation.powi(2) + shear * (shear * first.deviation.powi(2) - 2.0 * covariance);
    let deviation = variance.max(0.0).sqrt().max(LEAST_APART * second.deviation);
    // What dividends and the weight of a call add to an extent does not cancel.
    let middle = |extent: Extent| extent.edges[0].midpoint(extent.edges[1]);
    let beyond = |extent: Extent| extent.edges[1] - middle(extent) - GAUSSIAN_REACH * extent.deviation;
    let half = GAUSSIAN_REACH * deviation + beyond(second) + shear.abs() * beyond(first);
    let edges = [-half, half].map(|side| middle(second) - shear * middle(first) + side);
    (
        shear,
        Extent { edges, deviation, movement: (1.0 - rho * rho).sqrt().max(LEAST_APART) * second.movement, ..second },
    )
}

impl Factors<'_> {
    /// For each step, the extents of its axes and its grid's shear.
    pub(super) fn extents<'a>(&'a self, grid: &'a Grid) -> impl Iterator<Item = (Step, [Extent; 2], f64)> + 'a {
        let (assets, horizon) = (&self.process.assets, grid.times[grid.times.len() - 1]);
        let reach = if self.is_gaussian { GAUSSIAN_REACH } else { REACH };
        let band = |(axis, asset): (usize, &'a AssetProcess)| -> Box<dyn FnMut(&Step) -> Extent + 'a> {
            let Some(law) = self.driven(axis) else {
                let mut band = Band::new(asset, reach);
                return Box::new(move |step| band.advance(step));
            };
            let mut band = DrivenBand { asset, law, points: Points::default(), before: None };
            Box::new(move |step| band.advance(step))
        };
        let (mut bands, mut correlation) = (Vec::from_iter(assets.iter().enumerate().map(band)), 0.0);
        (0..grid.count()).map(move |at| {
            let (step, mut extents, mut shear) = (grid.step(at), [Extent::default(); 2], 0.0);
            extents.iter_mut().zip(&mut bands).for_each(|(extent, band)| *extent = band(&step));
            if let Some(law) = &self.variance {
                extents[1] = of_variance(&law.variance, &step, &extents[0], horizon);
            } else if self.is_gaussian && assets.len() == 2 {
                // A driver's scale changes from one period to the next, so what is carried on is a correlation.
                let [first, second] = extents.map(|own| (own.deviation.powi(2) - own.movement.powi(2)).max(0.0).sqrt());
                let covariance =
                    correlation * first * second + self.correlation() * extents[0].movement * extents[1].movement;
                correlation = covariance / (extents[0].deviation * extents[1].deviation).max(f64::MIN_POSITIVE);
                (shear, extents[1]) = sheared(extents, self.correlation(), covariance);
            }
            (step, extents, shear)
        })
    }
}
