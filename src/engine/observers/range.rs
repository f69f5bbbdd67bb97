//! The low and the high of each price inside a step. They are drawn once, and every observer of that price reads them.
//!
//! One asset's low and high have their exact joint law, so a coarse step can take them from its pieces. The extremes of
//! correlated bridges have no joint law in closed form. Each is then drawn as the quantile of its own bridge's area,
//! which is a normal variable with the assets' correlation. That is exact for each asset alone, and for assets that are
//! independent or move as one. Between those it leaves a bias, and a coarse step must keep its own: were it to take the
//! extremes of its pieces, it would have the finest level's law, and the levels would show no bias to remove.

use std::collections::BTreeSet;

use super::bridge::{for_each_piece, peak, peak_given_trough, touching};
use super::watched::per_reference;
use crate::graph::input::Series;
use crate::graph::input::{Observation, Statistic, Watched};
use crate::models::motion::{BridgeLayout, PathState, Stride};
use crate::models::paths::Paths;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::normal::{cdfs, inverse_cdfs};
use crate::numerics::real::Real;

/// The power of h in that bias is π/(2 arccos(−ρ)) for two lows at the correlation ρ, and so never under this.
pub const CORRELATED_ORDER: f64 = 0.5;

/// An end of a price's range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Side {
    Low,
    High,
}

impl Side {
    /// The high for a positive number, and the low for a negative one.
    pub fn of(sign: f64) -> Self {
        if sign > 0.0 { Self::High } else { Self::Low }
    }

    pub fn sign(self) -> f64 {
        if self == Self::High { 1.0 } else { -1.0 }
    }
}

impl Observation {
    /// Whether its steps take random numbers for their bridges' extremes.
    pub fn draws_extremes(&self) -> bool {
        match self.statistic {
            Statistic::Survival(_) => self.of.asset().is_none(),
            other => matches!(other, Statistic::Extreme(_)),
        }
    }

    /// The ends of the price's range that it depends on, each with [`Watched::asset`].
    pub fn extremes(&self) -> Vec<(Option<usize>, Side)> {
        let sides = match self.statistic {
            Statistic::Extreme(side) => vec![Side::of(side)],
            Statistic::Survival(corridor) => corridor.barriers().map(|(_, safe_side)| Side::of(-safe_side)).collect(),
            _ => vec![],
        };
        sides.into_iter().map(|side| (self.of.asset(), side)).collect()
    }
}

/// The random numbers from which these extremes are drawn together. Each is of one among `assets`, or with none named
/// of them all.
pub fn bridge_layout(extremes: impl Iterator<Item = (Option<usize>, Side)>, assets: usize) -> BridgeLayout {
    let each =
        |(asset, side): (Option<usize>, Side)| asset.map_or(0..assets, |at| at..at + 1).map(move |at| (at, side));
    let extremes = BTreeSet::from_iter(BTreeSet::from_iter(extremes).into_iter().flat_map(each));
    let watched = BTreeSet::from_iter(extremes.iter().map(|&(asset, _)| asset)).len();
    BridgeLayout {
        sides: if extremes.len() > watched { 2 } else { watched.min(1) },
        correlated_assets: if watched > 1 { assets } else { 0 },
    }
}

/// The [`Range`] of each asset that some observer is shown, by its place.
#[derive(Default)]
pub struct Ranges<R: Real>(Vec<Option<Box<Range<R>>>>);

impl<R: Real> Ranges<R> {
    /// Makes room for the assets of a series, before the paths start.
    pub fn hold(&mut self, watched: &Watched) {
        let assets = match watched {
            Watched::Asset(series) => series.asset()..series.asset() + 1,
            Watched::Extreme { references, .. } => 0..references.len(),
        };
        self.0.resize_with(self.0.len().max(assets.end), || None);
        self.0[assets].iter_mut().for_each(|range| _ = range.get_or_insert_default());
    }

    pub fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.rows(self.0.iter_mut().flatten().map(|range| &mut range.start));
    }

    #[inline]
    pub fn restart(&mut self, paths: &Paths<R>) {
        for (asset, range) in self.0.iter_mut().enumerate() {
            range.iter_mut().for_each(|range| range.restart(paths.state(Series::Price(asset))));
        }
    }

    /// See [`Range::peak`].
    pub fn peak(&mut self, asset: usize, side: Side, paths: &Paths<R>, stride: &Stride<R>) -> &Row<R> {
        let (series, range) = (Series::Price(asset), self.0[asset].as_mut().expect("the asset is held"));
        range.peak(side, asset, paths.state(series), &stride.starting_at(paths.channel(series)))
    }

    /// The same for the best of the assets if `rank` is 1, and for the worst if it is −1.
    pub fn peak_of_all(
        &mut self,
        rank: f64,
        references: &[f64],
        side: Side,
        paths: &Paths<R>,
        stride: &Stride<R>,
    ) -> Row<R> {
        let (order, sign) = (R::of(rank * side.sign()), R::of(side.sign()));
        let mut all = Row::splat(R::of(f64::NEG_INFINITY));
        for (asset, &reference) in references.iter().enumerate() {
            let ([scale, shift], own) =
                (per_reference::<R>(paths.space, reference), self.peak(asset, side, paths, stride));
            vectorised!(set_lanes!(all, i => all[i].greater(order * own[i].fma(scale, sign * shift))));
        }
        vectorised!(set_lanes!(all, i => order * all[i]));
        all
    }

    /// The chance that the same extreme stays short of a `barrier`, given all but the common factor of the bridges' areas.
    ///
    /// An asset passes the barrier if its area is over the quantile of its own chance to do so. The areas are s G plus a
    /// rest, so each asset bounds G, and the least or the greatest of those bounds decides.
    pub fn chance_short_of(
        &self,
        barrier: f64,
        side: Side,
        (rank, references, common): (f64, &[f64], &[f64]),
        paths: &Paths<R>,
        stride: &Stride<R>,
    ) -> Row<R> {
        let (order, sign) = (R::of(rank * side.sign()), R::of(side.sign()));
        let (mut factor, mut excess) = (Row::<R>::default(), Row::splat(R::of(f64::NEG_INFINITY)));
        for (asset, (reference, &weight)) in references.iter().zip(common).enumerate() {
            let (series, start) = (Series::Price(asset), &self.0[asset].as_ref().expect("the asset is held").start);
            let (state, level) = (paths.state(series), R::of(paths.space.level(barrier * reference)));
            let area = area(side, asset, &stride.starting_at(paths.channel(series)));
            let (end, volatility, rate) =
                (state.before_dividend(), &state.volatility, R::of(-2.0 / stride.step.length));
            vectorised! {
                let quantile = inverse_cdfs(&lanes!(i => {
                    let [a, b] = [(sign * (level - start[i])).positive_part(), (sign * (level - end[i])).positive_part()];
                    touching(a, b, rate / (volatility[i] * volatility[i]).at_least(R::TINY))
                }));
                set_lanes!(excess, i => excess[i].greater(order * (area[i] + quantile[i])));
                set_lanes!(factor, i => area[i].fma(R::of(weight), factor[i]));
            }
        }
        let per_loading = R::of(common.iter().sum());
        vectorised!(cdfs(&lanes!(i => (-order * excess[i]).fma(per_loading, factor[i]))))
    }
}

/// One asset's range in the latest step, in the scheme's space.
#[derive(Default)]
struct Range<R: Real> {
    /// Where the step started.
    start: Row<R>,
    /// By [`Side`]: the extreme times its sign, and whether it has been drawn in this step.
    peaks: [Row<R>; 2],
    is_drawn: [bool; 2],
}

impl<R: Real> Range<R> {
    /// Starts the next step from this state.
    fn restart(&mut self, state: &PathState<R>) {
        self.is_drawn = [false; 2];
        vectorised!(self.start = state.level);
    }

    /// An extreme times its sign. The stride's first channel is the Brownian motion of the asset at this place.
    fn peak(&mut self, side: Side, asset: usize, state: &PathState<R>, stride: &Stride<R>) -> &Row<R> {
        if !self.is_drawn[side as usize] {
            // Where both are wanted the low always comes first, so that every contract on one market sees the same pair.
            let first = if stride.bridges.layout.sides == 2 { Side::Low } else { side };
            self.draw(first, first != side, asset, state, stride);
            (self.is_drawn[first as usize], self.is_drawn[side as usize]) = (true, true);
        }
        &self.peaks[side as usize]
    }

    /// Draws the `first` extreme, and if `with_high` the high given that low.
    fn draw(&mut self, first: Side, with_high: bool, asset: usize, state: &PathState<R>, stride: &Stride<R>) {
        let (Self { start, peaks, .. }, volatility, sign) = (self, &state.volatility, R::of(first.sign()));
        let (layout, end) = (stride.bridges.layout, state.before_dividend());
        let of_step = (layout.correlated_assets > 0).then(|| correlated_exponentials(first, with_high, asset, stride));
        let pieces = if of_step.is_some() { std::slice::from_ref(stride.step) } else { stride.pieces };
        vectorised! {
            set_lanes!(peaks[first as usize], i => (sign * start[i]).at_least(sign * end[i]));
            if with_high {
                set_lanes!(peaks[Side::High as usize], i => start[i].at_least(end[i]));
            }
            if layout.sides == 0 {
                return;
            }
            for_each_piece(&Stride { pieces, ..*stride }, [start, end], volatility, #[inline(always)] |piece, from, to| {
                let exponentials = of_step.as_ref().map_or_else(|| stride.bridges.of(piece, 0), |rows| &rows[..]);
                let (twice_length, highest) = (R::of(2.0 * pieces[piece].length), &mut peaks[first as usize]);
                *highest = lanes!(i => {
                    let twice_variance = volatility[i] * volatility[i] * twice_length;
                    highest[i].greater(peak(sign * from[i], sign * to[i], twice_variance, exponentials[0][i]))
                });
                if with_high {
                    let root = R::of(pieces[piece].length.sqrt());
                    let deviation = lanes!(i => volatility[i].magnitude() * root);
                    let high = peak_given_trough([from, to], &deviation, [&exponentials[0], &exponentials[1]]);
                    let highest = &mut peaks[Side::High as usize];
                    set_lanes!(highest, i => highest[i].greater(high[i]));
                }
            });
        }
    }
}

/// The unit exponentials of a whole step, from its pieces' normals, which are correlated as the assets are.
fn correlated_exponentials<R: Real>(first: Side, with_high: bool, asset: usize, stride: &Stride<R>) -> [Row<R>; 2] {
    let (mut area, mut second) = (area(first, asset, stride), Row::<R>::default());
    vectorised! {
        to_exponential(&mut area);
        if with_high {
            for (at, piece) in stride.pieces.iter().enumerate() {
                let (normal, root) = (&stride.bridges.of(at, asset)[1], R::of((piece.length / stride.step.length).sqrt()));
                set_lanes!(second, i => normal[i].fma(root, second[i]));
            }
            to_exponential(&mut second);
        }
    }
    [area, second]
}

/// The area of a step's bridge towards a side, as a standard normal.
///
/// A bridge over h years has an area of variance h³/12. That of a step is the sum of its pieces' areas, and of each
/// piece's increment times the years from the piece's middle to the step's.
fn area<R: Real>(side: Side, asset: usize, stride: &Stride<R>) -> Row<R> {
    let (length, mut passed) = (stride.step.length, 0.0);
    vectorised! {
        let mut area = Row::<R>::default();
        for (at, piece) in stride.pieces.iter().enumerate() {
            let share = piece.length / length;
            let of_increment = if stride.pieces.len() > 1 { (0.5 - passed - 0.5 * share) * (12.0 / length).sqrt() } else { 0.0 };
            let [of_increment, of_area] = [of_increment, share * share.sqrt()].map(|weight| R::of(side.sign() * weight));
            let (increment, normal) = (&stride.increments[at * stride.channels], &stride.bridges.of(at, asset)[0]);
            set_lanes!(area, i => increment[i].fma(of_increment, normal[i].fma(of_area, area[i])));
            passed += share;
        }
        area
    }
}

/// Turns a standard normal Z into −ln Φ(−Z), which is a unit exponential that grows with it.
#[inline(always)]
fn to_exponential<R: Real>(row: &mut Row<R>) {
    let chance = cdfs(&lanes!(i => -row[i]));
    set_lanes!(row, i => (-chance[i].logarithm()).positive_part());
}
