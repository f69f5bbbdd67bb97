//! Cubic B-splines on evenly spaced nodes, and sums over neighbouring nodes.
//!
//! Some functions take several columns at once. Those lie node by node, `width` values to a node.

use std::hint::black_box;

use super::lanes::{LANES, Row, lanes, set_lanes, vectorised};
use super::real::Real;

/// A search counts the nodes below its target this many at a time.
const SEARCHED: usize = 16;
/// The spline of an inverse has at most this many times the nodes.
const MOST_STRETCH: f64 = 16.0;
/// From a straight line across a cell, these steps of Newton's method leave only rounding error.
const NEWTON_STEPS: usize = 3;
/// A B-spline's coefficients are its values less δ²/6, plus δ⁴/36, to sixth order in the spacing.
const SHARPENING: [f64; 5] = [1.0 / 36.0, -10.0 / 36.0, 1.5, -10.0 / 36.0, 1.0 / 36.0];

/// It goes on as a straight line beyond its nodes, of which it has at least [`SEARCHED`].
#[derive(Clone, Debug, Default)]
pub struct Spline {
    pub first: f64,
    pub spacing: f64,
    pub coefficients: Vec<f64>,
}

/// A spline at a block of points.
#[derive(Clone, Copy, Default)]
pub struct Points<R: Real> {
    pub at: Row<R>,
    pub value: Row<R>,
    /// The first derivative and the second.
    pub slope: Row<R>,
    pub bend: Row<R>,
}

/// The powers of the distance into a cell, from the coefficients of the four nodes around it.
#[inline(always)]
fn powers<R: Real>([a, b, c, d]: [R; 4]) -> [R; 4] {
    let (sixth, bend) = (R::of(1.0 / 6.0), a + c - b - b);
    [bend.fma(sixth, b), R::HALF * (c - a), R::HALF * bend, (d - a).fma(sixth, R::HALF * (b - c))]
}

/// A cubic's value, its slope and half its second derivative.
#[inline(always)]
fn cubic<R: Real>([a, b, c, d]: [R; 4], t: R) -> [R; 3] {
    let second = d.fma(t, c);
    let (first, of_slope) = (second.fma(t, b), d.fma(t, second));
    [first.fma(t, a), of_slope.fma(t, first), d.fma(t, of_slope)]
}

impl Spline {
    /// Fills in some points from where they are.
    #[inline(always)]
    pub fn read<R: Real>(&self, Points { at, value, slope, bend }: &mut Points<R>) {
        self.evaluate(at, value, slope, bend);
    }

    #[inline(always)]
    fn evaluate<R: Real>(&self, at: &Row<R>, value: &mut Row<R>, slope: &mut Row<R>, bend: &mut Row<R>) {
        let count = self.coefficients.len() as f64;
        let [second, per_node, last, last_cell] =
            [self.first + self.spacing, 1.0 / self.spacing, count - 3.0, count - 4.0].map(R::of);
        let places: Row<R> = lanes!(i => (at[i] - second) * per_node);
        let cells: Row<R> = lanes!(i => places[i].rounded_down().positive_part().at_most(last_cell));
        let mut near = [Row::<R>::default(); 4];
        gather(&self.coefficients, &cells, &mut near);
        for i in 0..at.width() {
            let inside = places[i].positive_part().at_most(last);
            let [level, rise, turn] =
                cubic(powers([near[0][i], near[1][i], near[2][i], near[3][i]]), inside - cells[i]);
            (value[i], slope[i]) = (rise.fma(places[i] - inside, level), rise * per_node);
            bend[i] = (turn + turn) * per_node * per_node;
        }
    }

    /// The spline of its inverse, with nodes as close as any of its own values are, unless that would take too many. It must rise.
    pub fn inverse(&self) -> Option<Self> {
        let (own, last) = (&self.coefficients, self.coefficients.len() - 1);
        let spacing = own.windows(2).map(|pair| pair[1] - pair[0]).fold(f64::INFINITY, f64::min);
        let count = Some((own[last] - own[0]) / spacing)
            .filter(|&count| spacing > 0.0 && count < MOST_STRETCH * last as f64)?;
        let (mut points, mut values) = (Points::<f64>::default(), Vec::new());
        for block in 0..=count as usize / LANES {
            points.value = lanes!(i => own[0] + spacing * (block * LANES + i) as f64);
            vectorised!(self.invert(&mut points));
            values.extend(points.at.iter());
        }
        Some(Self { first: own[0], spacing, coefficients: coefficients(&values, 1) })
    }

    /// What its inverse would fill in from the points' values, several times faster than [`Self::invert`].
    #[inline(always)]
    pub fn read_backwards<R: Real>(&self, Points { at, value, slope, bend }: &mut Points<R>) {
        self.evaluate(value, at, slope, bend);
        set_lanes!(slope, i => R::ONE / slope[i]);
        set_lanes!(bend, i => -bend[i] * slope[i] * slope[i] * slope[i]);
    }

    /// Fills in some points from their values, by a search. The spline must rise.
    #[inline(always)]
    pub fn invert<R: Real>(&self, Points { at, value, slope, bend }: &mut Points<R>) {
        let (count, mut cells) = (self.coefficients.len(), Row::<R>::default());
        for pivot in self.coefficients.iter().step_by(SEARCHED).skip(1).map(|&pivot| R::of(pivot)) {
            cells = lanes!(i => cells[i] + if value[i] >= pivot { R::of(SEARCHED as f64) } else { R::ZERO });
        }
        for i in 0..value.width() {
            let (start, target) = (cells[i].whole().min(count - SEARCHED), value[i].wide());
            let run: &[f64; SEARCHED] = self.coefficients[start..].first_chunk().expect("a spline has that many nodes");
            let below = [8, 4, 2, 1]
                .into_iter()
                .fold(0, |at, half| at + half * usize::from(run[(at + half) % SEARCHED] <= target));
            cells[i] = R::of(f64::from(((start + below).clamp(1, count - 3) - 1) as u32));
        }
        let mut near = [Row::<R>::default(); 4];
        gather(&self.coefficients, &cells, &mut near);
        let [second, spacing, per_node, low, high] =
            [self.first + self.spacing, self.spacing, 1.0 / self.spacing, -0.5, 1.5].map(R::of);
        for i in 0..value.width() {
            let powers @ [a, b, c, d] = powers([near[0][i], near[1][i], near[2][i], near[3][i]]);
            let (mut t, mut rise, mut turn) = ((value[i] - a) / (b + c + d).at_least(R::TINY), b, c);
            for _ in 0..NEWTON_STEPS {
                // A coefficient is not quite its node's value, so the root may lie a little outside the cell.
                let inside = t.at_least(low).at_most(high);
                let found = cubic(powers, inside);
                (rise, turn) = (found[1].at_least(R::of(0.05) * (b + c + d)).at_least(R::TINY), found[2]);
                t = inside + (value[i] - found[0]) / rise;
            }
            (at[i], slope[i]) = ((cells[i] + t).fma(spacing, second), rise * per_node);
            bend[i] = (turn + turn) * per_node * per_node;
        }
    }
}

/// Writes the `N` consecutive values from each lane's start.
#[inline(always)]
pub fn gather<R: Real, const N: usize>(table: &[f64], starts: &Row<R>, rows: &mut [Row<R>; N]) {
    let last = table.len().checked_sub(N).expect("a table is longer than a stencil");
    for first in (0..starts.width()).step_by(LANES) {
        // Whole runs are copied and then dealt out by shuffles, which is up to three times faster than one value at a time. The
        // compiler would merge the three loops again if it could see through them.
        let (places, mut runs): (Row<usize>, _) =
            (lanes!(i => starts[first + i].whole().min(last)), [[R::ZERO; N]; LANES]);
        for (run, &place) in runs.iter_mut().zip(black_box(&places).iter()) {
            *run = table[place..].first_chunk::<N>().expect("it starts before the last").map(R::of);
        }
        for (i, run) in black_box(&runs).iter().enumerate() {
            for at in 0..N {
                rows[at][first + i] = run[at];
            }
        }
    }
}

/// The weighted sums of each run of as many nodes as there are weights.
pub fn convolve(values: &[f64], width: usize, weights: &[f64]) -> Vec<f64> {
    let count = values.len() - (weights.len() - 1) * width;
    let (padded, mut sums) = ([values, &[0.0; LANES]].concat(), Vec::with_capacity(count + LANES));
    vectorised! {
        for start in (0..count).step_by(LANES) {
            let mut sum = Row::<f64>::default();
            for (at, &weight) in weights.iter().enumerate() {
                let run = &padded[start + at * width..][..LANES];
                sum = lanes!(i => run[i].fma(weight, sum[i]));
            }
            sums.extend_from_slice(&sum.0);
        }
    }
    sums.truncate(count);
    sums
}

/// The coefficients of the spline through some values, which are taken to be straight at both ends.
pub fn coefficients(values: &[f64], width: usize) -> Vec<f64> {
    let ends = 2 * width;
    [&values[..ends], &convolve(values, width, &SHARPENING), &values[values.len() - ends..]].concat()
}

/// The weights of the four nodes around a point that is `t` of the way across its cell.
pub fn basis(t: f64) -> [f64; 4] {
    let s = 1.0 - t;
    [s * s * s, 4.0 + 3.0 * t * t * (t - 2.0), 4.0 + 3.0 * s * s * (s - 2.0), t * t * t].map(|weight| weight / 6.0)
}

/// Their derivatives by `t`.
pub fn basis_slopes(t: f64) -> [f64; 4] {
    let s = 1.0 - t;
    [-s * s, t * (3.0 * t - 4.0), s * (4.0 - 3.0 * s), t * t].map(|weight| 0.5 * weight)
}

/// The integrals from the first node of some columns that vanish at both ends, with the spacing as the unit.
pub struct Integrals {
    width: usize,
    /// The running sums of the coefficients.
    sums: Vec<f64>,
}

impl Integrals {
    pub fn new(values: &[f64], width: usize) -> Self {
        let mut sums = coefficients(values, width);
        for start in (width..sums.len()).step_by(width.max(1)) {
            let (before, own) = sums[start - width..].split_at_mut(width);
            own.iter_mut().zip(&*before).for_each(|(own, before)| *own += before);
        }
        Self { width, sums }
    }

    /// Each column's integral up to a place that is counted in nodes. That is the quartic B-spline of the running sums.
    pub fn up_to(&self, place: f64) -> impl Iterator<Item = f64> {
        let nodes = self.sums.len() / self.width.max(1);
        let inside = place.min(nodes as f64 - 3.0).max(2.0);
        let (first, t) = ((inside as usize).saturating_sub(2), inside.fract());
        let inner = |t: f64| 1.0 + t * (4.0 + t * (6.0 + t * (4.0 - 4.0 * t)));
        let mut weights = [(1.0 - t).powi(4), inner(1.0 - t), 0.0, inner(t), t.powi(4)].map(|weight| weight / 24.0);
        weights[2] = 1.0 - weights.iter().sum::<f64>();
        (0..self.width).map(move |column| {
            (first..).zip(weights).map(|(node, weight)| weight * self.sums[node * self.width + column]).sum()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numerics::normal::{cdf, density};

    #[test]
    fn a_spline_gives_a_smooth_function_its_derivatives_and_its_inverse() {
        let values = Vec::from_iter((-60..=60).map(|at| libm::sinh(0.05 * f64::from(at))));
        let spline = Spline { first: -3.0, spacing: 0.05, coefficients: coefficients(&values, 1) };
        let mut points = Points::<f64> { at: lanes!(i => 0.083 * i as f64 - 2.6), ..Points::default() };
        spline.read(&mut points);
        let mut inverse = Points { value: points.value, ..Points::default() };
        let mut tabled = inverse;
        spline.invert(&mut inverse);
        spline.inverse().unwrap().read_backwards(&mut tabled);
        for i in 0..LANES {
            let (sinh, cosh) = (libm::sinh(points.at[i]), libm::cosh(points.at[i]));
            assert!((points.value[i] - sinh).abs() < 2e-8 * cosh && (points.slope[i] - cosh).abs() < 2e-6 * cosh);
            assert!((points.bend[i] - sinh).abs() < 3e-4 * cosh);
            assert!((inverse.at[i] - points.at[i]).abs() < 1e-11 && (inverse.slope[i] - points.slope[i]).abs() < 1e-8);
            assert!((tabled.at[i] - points.at[i]).abs() < 1e-7 && (tabled.slope[i] - cosh).abs() < 2e-5 * cosh);
            assert!((tabled.bend[i] - sinh).abs() < 2e-3 * cosh);
        }
    }

    #[test]
    fn integrals_of_the_normal_density_are_its_distribution() {
        let values = Vec::from_iter((-80..=80).flat_map(|at| [1.0, 2.0].map(|own| own * density(0.1 * f64::from(at)))));
        let integrals = Integrals::new(&values, 2);
        for z in [-9.0, -2.34, 0.0, 0.77, 9.0] {
            let found = Vec::from_iter(integrals.up_to(80.0 + 10.0 * z));
            assert!((0.1 * found[0] - cdf(z)).abs() < 1e-7 && found[1] == 2.0 * found[0], "{z}");
        }
    }
}
