//! A grid over one or two factors, and reading a table of values on it.
//!
//! A table holds one layer for each discrete state of the contract. A layer is a run of lines along the first axis.

use crate::numerics::lanes::{LANES, Row, lanes, set_lanes};
use crate::numerics::real::Real;
use crate::numerics::spline::gather;

/// A line's nodes are a multiple of this, so that loops along it have no remainder.
pub const RUN: usize = LANES / 2;

/// Evenly spaced values of a log price, or of the root of a variance.
#[derive(Clone, Copy, Debug)]
pub struct Axis {
    pub first: f64,
    pub spacing: f64,
    pub count: usize,
    /// Whether the factor is their square.
    pub is_root: bool,
}

impl Axis {
    /// The second axis of a grid over one factor.
    pub const NONE: Self = Self { first: 0.0, spacing: 1.0, count: 1, is_root: false };

    /// The factor at a node.
    #[inline(always)]
    pub fn factor(&self, node: usize) -> f64 {
        let position = self.first + node as f64 * self.spacing;
        if self.is_root { position * position } else { position }
    }
}

/// The second axis is of the second factor less `shear` times the first, which can make their noises independent.
#[derive(Clone, Copy, Debug)]
pub struct Frame {
    pub axes: [Axis; 2],
    pub shear: f64,
}

/// Along each axis, the first of `N` consecutive nodes and the weight of each.
pub struct Stencil<R: Real, const N: usize> {
    first: [Row<R>; 2],
    weights: [[Row<R>; N]; 2],
}

impl<R: Real, const N: usize> Default for Stencil<R, N> {
    fn default() -> Self {
        Self { first: Default::default(), weights: [[Row::default(); N]; 2] }
    }
}

impl Frame {
    pub fn nodes(&self) -> usize {
        self.axes[0].count * self.axes[1].count
    }

    #[inline(always)]
    pub fn dimensions(&self) -> usize {
        1 + usize::from(self.axes[1].count > 1)
    }

    /// The same nodes after each factor has moved by this much.
    pub fn moved(mut self, drifts: [f64; 2]) -> Self {
        self.axes[0].first += drifts[0];
        self.axes[1].first += drifts[1] - self.shear * drifts[0];
        self
    }

    /// The factors at a block of consecutive nodes. Lanes past the last node go on beyond the grid.
    #[inline(always)]
    pub fn factors(&self, block: usize) -> [Row<f64>; 2] {
        let ([along, across], mut factors) = (&self.axes, [Row::default(); 2]);
        for lane in (0..LANES).step_by(RUN) {
            let node = block * LANES + lane;
            let (start, line) = (along.factor(node % along.count), across.factor(node / along.count));
            for at in 0..RUN {
                factors[0][lane + at] = (at as f64).fma(along.spacing, start);
                factors[1][lane + at] = factors[0][lane + at].fma(self.shear, line);
            }
        }
        factors
    }

    /// The factors at some places, on a grid of two prices.
    #[inline(always)]
    pub fn factors_at<R: Real>(&self, [along, across]: &[Row<R>; 2]) -> [Row<R>; 2] {
        let [[first, node], [second, line]] = self.axes.map(|axis| [axis.first, axis.spacing].map(R::of));
        let (own, shear): (Row<R>, _) = (lanes!(i => along[i].fma(node, first)), R::of(self.shear));
        [own, lanes!(i => own[i].fma(shear, across[i].fma(line, second)))]
    }

    /// Writes where some factors lie, counted in nodes along each axis.
    #[inline(always)]
    pub fn place<R: Real>(&self, factors: &[Row<R>; 2], places: &mut [Row<R>; 2]) {
        let [[first, per_node], [second, per_line]] = self.axes.map(|axis| [axis.first, 1.0 / axis.spacing].map(R::of));
        set_lanes!(places[0], i => (factors[0][i] - first) * per_node);
        if self.axes[1].is_root {
            set_lanes!(places[1], i => (factors[1][i].positive_part().root() - second) * per_line);
        } else if self.dimensions() == 2 {
            let shear = R::of(-self.shear);
            set_lanes!(places[1], i => (factors[0][i].fma(shear, factors[1][i]) - second) * per_line);
        }
    }

    /// The first of the four nodes around each place on an axis, and the distance from it. A place beyond the grid counts
    /// as its edge.
    #[inline(always)]
    fn surround<R: Real>(&self, axis: usize, places: &Row<R>) -> [Row<R>; 2] {
        let [last, last_first] = [1, 4].map(|back| R::of((self.axes[axis].count - back) as f64));
        let inside: Row<R> = lanes!(i => places[i].positive_part().at_most(last));
        let first: Row<R> = lanes!(i => (inside[i].rounded_down() - R::ONE).positive_part().at_most(last_first));
        [first, lanes!(i => inside[i] - first[i])]
    }

    /// Writes the weights of the cubic through the nodes around each place.
    #[inline(always)]
    pub fn cubic<R: Real>(&self, places: &[Row<R>; 2], stencil: &mut Stencil<R, 4>) {
        let [two, three, sixth] = [2.0, 3.0, 1.0 / 6.0].map(R::of);
        for (axis, [a, b, c, d]) in stencil.weights.iter_mut().enumerate().take(self.dimensions()) {
            let [first, t] = self.surround(axis, &places[axis]);
            stencil.first[axis] = first;
            for i in 0..t.width() {
                let (near, far) = (t[i] * (t[i] - R::ONE), (t[i] - two) * (t[i] - three));
                (a[i], b[i]) = (sixth * (R::ONE - t[i]) * far, R::HALF * t[i] * far);
                (c[i], d[i]) = (R::HALF * near * (three - t[i]), sixth * near * (t[i] - two));
            }
        }
    }

    /// Writes the stencil that reads, for each node of another, the straight line between the two nodes around where
    /// `moves` take it.
    #[inline(always)]
    pub fn displace<R: Real>(&self, from: &Stencil<R, 4>, moves: &[Row<R>; 2], to: &mut Stencil<R, 5>) {
        for (axis, moves) in moves.iter().enumerate().take(self.dimensions()) {
            let ([a, b, c, d], [v, w, x, y, z]) = (&from.weights[axis], &mut to.weights[axis]);
            let whole: Row<R> = lanes!(i => moves[i].rounded_down());
            to.first[axis] = lanes!(i => from.first[axis][i] + whole[i]);
            for i in 0..whole.width() {
                let part = moves[i] - whole[i];
                (v[i], w[i], x[i]) = (part.fma(-a[i], a[i]), part.fma(a[i] - b[i], b[i]), part.fma(b[i] - c[i], c[i]));
                (y[i], z[i]) = (part.fma(c[i] - d[i], d[i]), part * d[i]);
            }
        }
    }

    /// Where in a table the `N` nodes from `first` start, on the line that is `further` on from it. Nodes beyond the grid
    /// give way to its last ones.
    #[inline(always)]
    fn starts<R: Real, const N: usize>(&self, layer: &Row<R>, first: &[Row<R>; 2], further: usize) -> Row<R> {
        let [along, across] = self.axes.map(|axis| axis.count);
        let [last_first, last_line, length, nodes, further] =
            [along - N, across - 1, along, along * across, further].map(|count| R::of(count as f64));
        lanes!(i => {
            let line = (first[1][i] + further).positive_part().at_most(last_line);
            layer[i].fma(nodes, line.fma(length, first[0][i].positive_part().at_most(last_first)))
        })
    }

    /// The weighted sum of a table's values over a stencil, in each lane's layer.
    #[inline(always)]
    pub fn read<R: Real, const N: usize>(&self, table: &[f64], layer: &Row<R>, stencil: &Stencil<R, N>) -> Row<R> {
        let (mut total, mut values) = (Row::<R>::default(), [Row::<R>::default(); N]);
        for line in 0..if self.dimensions() == 1 { 1 } else { N } {
            gather(table, &self.starts::<R, N>(layer, &stencil.first, line), &mut values);
            let mut sum = Row::<R>::default();
            for (values, weights) in values.iter().zip(&stencil.weights[0]) {
                set_lanes!(sum, i => values[i].fma(weights[i], sum[i]));
            }
            if self.dimensions() == 1 {
                return sum;
            }
            set_lanes!(total, i => sum[i].fma(stencil.weights[1][line][i], total[i]));
        }
        total
    }

    /// Writes the Taylor coefficients of the cubic around each place, by the power of the first factor and then of the
    /// second, up to three in all.
    #[inline(always)]
    pub fn expansion<R: Real>(&self, table: &[f64], layer: &Row<R>, places: &[Row<R>; 2], out: &mut [[Row<R>; 4]; 4]) {
        let [along, t] = self.surround(0, &places[0]);
        let [across, s] = if self.dimensions() == 1 { Default::default() } else { self.surround(1, &places[1]) };
        let (first, node, mut values) = ([along, across], self.axes[0].spacing, [Row::<R>::default(); 4]);
        let [two, per_node, per_square, per_cube, node] =
            [2.0, 1.0 / node, 0.5 / node.powi(2), 1.0 / (6.0 * node.powi(3)), node].map(R::of);
        for line in 0..if self.dimensions() == 1 { 1 } else { 4 } {
            gather(table, &self.starts::<R, 4>(layer, &first, line), &mut values);
            let [a, b, c, d] = &values;
            for i in 0..t.width() {
                let (slope, bend) = (b[i] - a[i], c[i] - b[i] - b[i] + a[i]);
                let differences =
                    [a[i], per_node * slope, per_square * bend, per_cube * (d[i] - c[i] - c[i] + b[i] - bend)];
                let coefficients = taylor(differences, [node * t[i], node * (t[i] - R::ONE), node * (t[i] - two)]);
                for (power, coefficient) in out.iter_mut().zip(coefficients) {
                    power[line][i] = coefficient;
                }
            }
        }
        if self.dimensions() == 1 {
            return;
        }
        // A variance is a polynomial in itself near zero, and not in its root, so its nodes count as unevenly spaced.
        let Axis { first: origin, spacing, is_root, .. } = self.axes[1];
        let [origin, spacing, three] = [if is_root { origin } else { 0.0 }, spacing, 3.0].map(R::of);
        let factor = |node: R| node.fma(spacing, origin) * if is_root { node.fma(spacing, origin) } else { R::ONE };
        let (mut distances, mut per_gap) = ([Row::<R>::default(); 3], [Row::<R>::default(); 6]);
        for i in 0..s.width() {
            let (here, node) = (factor(across[i] + s[i]), across[i]);
            let [p, q, r, u] = [factor(node), factor(node + R::ONE), factor(node + two), factor(node + three)];
            [distances[0][i], distances[1][i], distances[2][i]] = [here - p, here - q, here - r];
            [per_gap[0][i], per_gap[1][i], per_gap[2][i]] = [R::ONE / (q - p), R::ONE / (r - q), R::ONE / (u - r)];
            [per_gap[3][i], per_gap[4][i], per_gap[5][i]] = [R::ONE / (r - p), R::ONE / (u - q), R::ONE / (u - p)];
        }
        for [a, b, c, d] in out {
            for i in 0..s.width() {
                let [p, q, r] =
                    [(b[i] - a[i]) * per_gap[0][i], (c[i] - b[i]) * per_gap[1][i], (d[i] - c[i]) * per_gap[2][i]];
                let [near, far] = [(q - p) * per_gap[3][i], (r - q) * per_gap[4][i]];
                let differences = [a[i], p, near, (far - near) * per_gap[5][i]];
                [a[i], b[i], c[i], d[i]] = taylor(differences, [distances[0][i], distances[1][i], distances[2][i]]);
            }
        }
    }
}

/// The Taylor coefficients of a cubic, from Newton's divided differences and the distances from its first three nodes.
#[inline(always)]
fn taylor<R: Real>([value, slope, bend, twist]: [R; 4], [a, b, c]: [R; 3]) -> [R; 4] {
    let second = twist.fma(c, bend);
    let (first, of_slope) = (second.fma(b, slope), twist.fma(b, second));
    [first.fma(a, value), of_slope.fma(a, first), twist.fma(a, of_slope), twist]
}
