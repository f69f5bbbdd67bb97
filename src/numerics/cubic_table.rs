//! A smooth function of two variables on an even grid, read through the cubic of the four nearest nodes each way.

use super::lanes::{LANES, Row, lanes};
use super::real::Real;

/// A cubic misses by at most 1/24 of the fourth difference, which itself varies a little within a cell.
const MISS_PER_DIFFERENCE: f64 = 0.05;
/// A grid that is too coarse understates its error, so the next is this much finer than the error asks for.
const MARGIN: f64 = 1.2;

/// One variable's nodes.
#[derive(Clone, Copy, Debug)]
pub struct Nodes {
    pub low: f64,
    pub high: f64,
    /// At least 5, or 1 for a variable that the function does not depend on.
    pub count: usize,
}

impl Nodes {
    pub const NONE: Self = Self { low: 0.0, high: 0.0, count: 1 };

    fn spacing(&self) -> f64 {
        (self.high - self.low) / (self.count - 1).max(1) as f64
    }

    fn points(&self) -> Vec<f64> {
        (0..self.count).map(|at| self.low + self.spacing() * at as f64).collect()
    }

    /// The first of each point's four nodes, and Lagrange's weights for them.
    #[inline(always)]
    fn stencil(&self, points: &Row<f64>) -> (Row<usize>, [Row<f64>; 4]) {
        let (scale, last) = (1.0 / self.spacing(), (self.count - 4) as f64);
        let place: Row<f64> = lanes!(i => (points[i] - self.low) * scale);
        let first: Row<f64> = lanes!(i => (place[i].rounded_down() - 1.0).at_least(0.0).at_most(last));
        let t: Row<f64> = lanes!(i => place[i] - first[i]);
        let weights = [
            lanes!(i => (t[i] - 1.0) * (t[i] - 2.0) * (t[i] - 3.0) * (-1.0 / 6.0)),
            lanes!(i => t[i] * (t[i] - 2.0) * (t[i] - 3.0) * 0.5),
            lanes!(i => t[i] * (t[i] - 1.0) * (t[i] - 3.0) * -0.5),
            lanes!(i => t[i] * (t[i] - 1.0) * (t[i] - 2.0) * (1.0 / 6.0)),
        ];
        (lanes!(i => first[i].whole()), weights)
    }
}

#[derive(Debug)]
pub struct CubicTable {
    nodes: [Nodes; 2],
    /// By the second variable, and then by the first.
    values: Vec<f64>,
    /// About the most that it misses by.
    pub error: f64,
}

impl CubicTable {
    /// Adds nodes, up to `most`, until the error is within `tolerance`. `values` takes points of the first variable,
    /// and one of the second.
    pub fn fit(
        mut nodes: [Nodes; 2],
        most: [usize; 2],
        tolerance: f64,
        mut values: impl FnMut(&[f64], f64) -> Option<Vec<f64>>,
    ) -> Option<Self> {
        loop {
            let [xs, ys] = nodes.map(|each| each.points());
            let rows: Vec<Vec<f64>> = ys.iter().map(|&y| values(&xs, y)).collect::<Option<_>>()?;
            let miss = |[a, b, c, d, e]: [f64; 5]| MISS_PER_DIFFERENCE * (a + e - 4.0 * (b + d) + 6.0 * c).abs();
            let along = rows.iter().flat_map(|row| row.windows(5).map(|near| std::array::from_fn(|at| near[at])));
            let across = rows.windows(5).flat_map(|near| (0..xs.len()).map(|x| std::array::from_fn(|at| near[at][x])));
            let errors = [along.map(miss).fold(0.0, f64::max), across.map(miss).fold(0.0, f64::max)];
            if errors[0] + errors[1] <= tolerance {
                let (values, error) = (rows.concat(), errors[0] + errors[1]);
                return values.iter().all(|value| value.is_finite()).then_some(Self { nodes, values, error });
            }
            for ((each, most), error) in nodes.iter_mut().zip(most).zip(errors) {
                if error > 0.5 * tolerance {
                    each.count = (each.count as f64 * MARGIN * (2.0 * error / tolerance).sqrt().sqrt()) as usize;
                }
                if each.count > most {
                    return None;
                }
            }
        }
    }

    pub fn has_second_variable(&self) -> bool {
        self.nodes[1].count > 1
    }

    #[inline(always)]
    pub fn holds(&self, x: f64, y: f64) -> bool {
        let [first, second] = &self.nodes;
        (first.low..=first.high).contains(&x) && (second.low..=second.high).contains(&y)
    }

    /// A point that it does not hold gets a number of no meaning.
    #[inline(always)]
    pub fn at(&self, x: &Row<f64>, y: &Row<f64>) -> Row<f64> {
        let (first, across) = self.nodes[0].stencil(x);
        if !self.has_second_variable() {
            return self.along_rows(&first, &across);
        }
        let ((rows, down), width) = (self.nodes[1].stencil(y), self.nodes[0].count);
        let mut sum = Row::<f64>::default();
        for (offset, weight) in down.iter().enumerate() {
            let along = self.along_rows(&lanes!(i => (rows[i] + offset) * width + first[i]), &across);
            sum = lanes!(i => along[i].fma(weight[i], sum[i]));
        }
        sum
    }

    #[inline(always)]
    fn along_rows(&self, first: &Row<usize>, [a, b, c, d]: &[Row<f64>; 4]) -> Row<f64> {
        let mut sum = Row::default();
        for i in 0..LANES {
            let near = &self.values[first[i]..][..4];
            sum[i] = near[0].fma(a[i], near[1] * b[i]) + near[2].fma(c[i], near[3] * d[i]);
        }
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_smooth_function_is_within_the_error_and_a_kink_is_refused() {
        let nodes = [Nodes { low: -1.0, high: 3.0, count: 16 }, Nodes { low: 0.0, high: 1.0, count: 8 }];
        let fit = |function: fn(f64, f64) -> f64| {
            CubicTable::fit(nodes, [1024, 256], 1e-7, |xs, y| Some(xs.iter().map(|&x| function(x, y)).collect()))
        };
        let smooth = |x: f64, y: f64| (x * x + y + 0.5).sqrt();
        let table = fit(smooth).unwrap();
        let (x, y): (Row<f64>, Row<f64>) = (lanes!(i => i as f64 / 15.75 - 1.0), lanes!(i => (i % 7) as f64 / 6.0));
        let found = table.at(&x, &y);
        assert!(table.error <= 1e-7 && (0..LANES).all(|i| (found[i] - smooth(x[i], y[i])).abs() <= table.error));
        assert!(fit(|x, _| x.abs()).is_none());
    }
}
