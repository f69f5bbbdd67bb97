//! Where each step's grid lies, and how fine it is.
//!
//! A grid covers the law of the factors at the step's end, so it follows a drift however strong. Its spacing is a fraction
//! of that law's width, and of the step's own move, which is all that smooths a kink on the date after it.

use super::convolution::FLAT_NODES;
use super::factors::{Factors, Mesh, step_variance};
use super::frame::{Axis, Frame, RUN};
use crate::analytic::jump_exponent;
use crate::engine::grid::Grid;
use crate::market::term_structure::mean_growth;
use crate::market::time::SAME_TIME;
use crate::models::asset::AssetProcess;
use crate::models::diffusion::Diffusion;
use crate::models::motion::{Space, Step};
use crate::models::square_root::SquareRoot;
use crate::models::{Jumps, StochasticVariance};
use crate::numerics::lanes::Row;

/// The standard deviations that a grid reaches. Differences need fewer than a convolution, whose edges are flat.
const GAUSSIAN_REACH: f64 = 5.5;
const REACH: f64 = 4.0;
/// Jumps go beyond a grid with a chance under e to minus this.
const JUMP_TAIL: f64 = 10.0;
/// For one factor and for two, at the least effort: the nodes to a standard deviation of the law, and to one of a step. A
/// Gaussian step has the finer grid, because nothing else limits its martingale and its nodes are cheap.
const GAUSSIAN_NODES: [[f64; 2]; 2] = [[24.0, 2.5], [6.0, 1.0]];
const NODES: [[f64; 2]; 2] = [[8.0, 0.6], [4.0, 0.7]];
/// And the most nodes on an axis. Each further effort doubles a grid's nodes.
const MOST_NODES: [f64; 2] = [1536.0, 384.0];
/// Cash dividends move a grid's edge down by at most this factor.
const LEAST_SHARE: f64 = 0.1;
/// A factor that stands still has a grid this fine.
const LEAST_SPACING: f64 = 1e-9;

/// What one axis has to cover at the end of a step.
#[derive(Clone, Copy, Default)]
struct Extent {
    edges: [f64; 2],
    /// The standard deviations of the factor, and of its move in the step.
    deviation: f64,
    movement: f64,
    least_spacing: f64,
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

impl Factors<'_> {
    /// For each step, the extents of its axes and its grid's shear.
    fn extents<'a>(&'a self, grid: &'a Grid) -> impl Iterator<Item = (Step, [Extent; 2], f64)> + 'a {
        let (assets, rho) = (&self.process.assets, self.correlation());
        let reach = if self.is_gaussian { GAUSSIAN_REACH } else { REACH };
        let (mut bands, mut covariance) = (Vec::from_iter(assets.iter().map(|asset| Band::new(asset, reach))), 0.0);
        (0..grid.count()).map(move |at| {
            let (step, mut extents, mut shear) = (grid.step(at), [Extent::default(); 2], 0.0);
            extents.iter_mut().zip(&mut bands).for_each(|(extent, band)| *extent = band.advance(&step));
            let [first, second] = extents;
            if let Some(StochasticVariance { variance: law, .. }) = self.variance {
                let (end, mean) = (step.start + step.length, |time: f64| {
                    law.theta + (law.start - law.theta) * libm::exp(-law.kappa * time)
                });
                let ([from, to], deviation) =
                    ([step.start, end].map(|time| mean(time).sqrt()), root_deviation(&law, end));
                let edges = [(from.min(to) - REACH * deviation).max(0.0), from.max(to) + REACH * deviation];
                // A change in the volatility moves the value about as √T times that in the log price does, so lines need be
                // no closer than that suggests. The value is also smoother across them than along them.
                let least_spacing = (0.5 * first.movement / grid.times[grid.times.len() - 1].sqrt()).max(1e-4);
                extents[1] = Extent {
                    edges,
                    deviation: 2.0 * deviation,
                    movement: root_deviation(&law, step.length),
                    least_spacing,
                };
            } else if self.is_gaussian && assets.len() == 2 {
                covariance += rho * first.movement * second.movement;
                shear =
                    if first.movement > 1e-3 * second.movement { rho * second.movement / first.movement } else { 0.0 };
                let variance = second.deviation.powi(2) + shear * (shear * first.deviation.powi(2) - 2.0 * covariance);
                // Prices that move as one leave no width of their own, so the second's sets a floor.
                let (deviation, apart) =
                    (variance.max(0.0).sqrt().max(0.25 * second.deviation), (1.0 - rho * rho).sqrt().max(0.25));
                let middle = |extent: Extent| extent.edges[0].midpoint(extent.edges[1]);
                let beyond = |extent: Extent| extent.edges[1] - middle(extent) - reach * extent.deviation;
                let half = reach * deviation + beyond(second) + shear.abs() * beyond(first);
                let edges = [-half, half].map(|side| middle(second) - shear * middle(first) + side);
                extents[1] = Extent { edges, deviation, movement: apart * second.movement, ..second };
            }
            (step, extents, shear)
        })
    }

    /// The axes over some extents, on a grid of this many steps.
    fn axes(&self, extents: [Extent; 2], steps: usize, effort: u8) -> [Axis; 2] {
        let (kind, mut axes) = (self.count() - 1, [Axis::NONE; 2]);
        let [per_deviation, per_move] = if self.is_gaussian { GAUSSIAN_NODES } else { NODES }[kind];
        let fineness = libm::exp2(f64::from(effort) / self.count() as f64);
        for (at, Extent { edges: [low, high], deviation, movement, least_spacing }) in
            extents.into_iter().enumerate().take(self.count())
        {
            // A step that is far shorter than the others has no need to be resolved.
            let movement = movement.max(0.125 * deviation / (steps as f64).sqrt());
            let wanted = (deviation / (fineness * per_deviation)).min(movement / per_move);
            let spacing = wanted.max(least_spacing / fineness).max((high - low) / (fineness * MOST_NODES[kind]));
            let margin = if at == 0 && self.convolves(0) { 2 * FLAT_NODES } else { 2 };
            let count = (((high - low) / spacing).ceil() as usize + margin).max(4).next_multiple_of(if at == 0 {
                RUN
            } else {
                1
            });
            let (first, is_root) =
                (low.midpoint(high) - 0.5 * spacing * (count - 1) as f64, at == 1 && self.variance.is_some());
            axes[at] = Axis { first: if is_root { first.max(0.0) } else { first }, spacing, count, is_root };
        }
        axes
    }

    /// The nodes at the end of each step lie where they would for `layout`, which is these factors or some nearby.
    pub fn meshes(&self, layout: &Factors, grid: &Grid, effort: u8) -> Vec<Mesh> {
        let mesh = |(step, extents, shear): (Step, [Extent; 2], f64)| {
            let axes = layout.axes(extents, grid.count(), effort);
            let [mut drifts, mut deviations, mut offsets] = [[0.0; 2]; 3];
            for (at, asset) in self.process.assets.iter().enumerate() {
                let variance = if self.is_gaussian { step_variance(asset, &step) } else { 0.0 };
                if let Some(jumps) = asset.jumps {
                    // The grid follows the jumps' mean by whole nodes, so that a step with no jump ends on one.
                    let (compensator, spacing) = (jumps.compensator() * step.length, axes[at].spacing);
                    offsets[at] =
                        compensator - ((jumps.drift() * step.length + compensator) / spacing).round() * spacing;
                }
                drifts[at] = asset.growth.mean(step.start, step.length) * step.length - 0.5 * variance - offsets[at];
                deviations[at] = (variance * if at == 0 { 1.0 } else { 1.0 - self.correlation().powi(2) }).sqrt();
            }
            Mesh { step, frame: Frame { axes, shear }.moved(drifts.map(|drift| -drift)), drifts, deviations, offsets }
        };
        layout.extents(grid).map(mesh).collect()
    }

    /// Roughly the nodes of all the steps of a grid once each is cut into some parts, for each number of parts in turn.
    pub fn nodes(self, grid: &Grid, effort: u8, parts: impl Iterator<Item = usize>) -> impl Iterator<Item = usize> {
        let extents = Vec::from_iter(self.extents(grid).map(|(_, extents, _)| extents));
        parts.map(move |parts| {
            let of_step = |own: &[Extent; 2]| {
                let root = (parts as f64).sqrt();
                let cut = own.map(|own| Extent {
                    movement: own.movement / root,
                    least_spacing: own.least_spacing / root,
                    ..own
                });
                Frame { axes: self.axes(cut, extents.len() * parts, effort), shear: 0.0 }.nodes()
            };
            parts * extents.iter().map(of_step).sum::<usize>()
        })
    }
}
