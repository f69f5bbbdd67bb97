//! Interpolation of a smooth function of two variables by Chebyshev polynomials (Trefethen 2013).

use std::f64::consts::PI;

use super::lanes::{Row, lanes, set_lanes};
use super::real::Real;

/// One variable's interval, and the number of nodes in it.
#[derive(Clone, Copy, Debug)]
pub struct Nodes {
    pub centre: f64,
    pub half_width: f64,
    pub count: usize,
}

impl Nodes {
    /// For a variable that the function does not depend on.
    pub const NONE: Self = Self { centre: 0.0, half_width: f64::INFINITY, count: 1 };

    fn angle(&self, at: usize) -> f64 {
        PI * (at as f64 + 0.5) / self.count as f64
    }

    pub fn points(&self) -> Vec<f64> {
        let offset = |at| if self.count == 1 { 0.0 } else { self.half_width * libm::cos(self.angle(at)) };
        (0..self.count).map(|at| self.centre + offset(at)).collect()
    }

    /// For each degree, the weight of each node's value in its coefficient.
    fn transform(&self) -> Vec<Vec<f64>> {
        let weight = |degree: usize, at| {
            libm::cos(degree as f64 * self.angle(at)) * if degree == 0 { 1.0 } else { 2.0 } / self.count as f64
        };
        (0..self.count).map(|degree| (0..self.count).map(|at| weight(degree, at)).collect()).collect()
    }
}

#[derive(Debug)]
pub struct Interpolant {
    nodes: [Nodes; 2],
    /// By the degree in the second variable, and then in the first.
    coefficients: Vec<Vec<f64>>,
    /// About the most that it misses by.
    pub error: f64,
}

impl Interpolant {
    /// Doubles each variable's nodes, up to `most`, until the last quarter of its degrees add under half of `tolerance`.
    /// `values` takes points of the first variable, and one of the second.
    pub fn fit(
        mut nodes: [Nodes; 2],
        most: [usize; 2],
        tolerance: f64,
        mut values: impl FnMut(&[f64], f64) -> Option<Vec<f64>>,
    ) -> Option<Self> {
        loop {
            let ([xs, ys], [in_x, in_y]) = (nodes.map(|each| each.points()), nodes.map(|each| each.transform()));
            let dot = |weights: &Vec<f64>, values: &[f64]| weights.iter().zip(values).map(|(a, b)| a * b).sum::<f64>();
            let rows: Vec<Vec<f64>> = ys.iter().map(|&y| values(&xs, y)).collect::<Option<_>>()?;
            let by_x: Vec<Vec<f64>> =
                in_x.iter().map(|weights| rows.iter().map(|row| dot(weights, row)).collect()).collect();
            let coefficients: Vec<Vec<f64>> =
                in_y.iter().map(|weights| by_x.iter().map(|column| dot(weights, column)).collect()).collect();

            let [x_tail, y_tail] = nodes.map(|each| each.count - each.count / 4);
            let tails: [f64; 2] = [
                coefficients.iter().map(|row| size(&row[x_tail..])).sum(),
                coefficients[y_tail..].iter().map(|row| size(row)).sum(),
            ];
            if tails.iter().all(|&tail| tail <= 0.5 * tolerance) {
                return Some(Self { nodes, coefficients, error: tails[0] + tails[1] }.trimmed(0.5 * tolerance));
            }
            for ((each, most), tail) in nodes.iter_mut().zip(most).zip(tails) {
                each.count *= if tail <= 0.5 * tolerance { 1 } else { 2 };
                if each.count > most {
                    return None;
                }
            }
        }
    }

    /// Without the highest degrees in the first variable, as far as they add up to `allowance`.
    fn trimmed(mut self, allowance: f64) -> Self {
        let share = allowance / self.coefficients.len() as f64;
        for row in &mut self.coefficients {
            let kept = (0..row.len()).find(|&at| size(&row[at..]) <= share).unwrap_or(row.len());
            self.error += size(&row.split_off(kept));
        }
        self
    }

    pub fn terms(&self) -> usize {
        self.coefficients.iter().map(Vec::len).sum()
    }

    #[inline(always)]
    pub fn holds(&self, x: f64, y: f64) -> bool {
        let [first, second] = &self.nodes;
        ((x - first.centre).abs() <= first.half_width) & ((y - second.centre).abs() <= second.half_width)
    }

    /// By Clenshaw's recurrence. A point that it does not hold gets the value of the nearest that it does.
    #[inline(always)]
    pub fn at(&self, x: &Row<f64>, y: &Row<f64>) -> Row<f64> {
        let (x, y) = (scaled(&self.nodes[0], x), scaled(&self.nodes[1], y));
        let mut outer = Clenshaw::default();
        for row in self.coefficients.iter().rev() {
            let mut inner = Clenshaw::default();
            for &coefficient in row.iter().rev() {
                inner.add(&x, &Row::splat(coefficient));
            }
            outer.add(&y, &inner.sum(&x));
        }
        outer.sum(&y)
    }
}

fn size(coefficients: &[f64]) -> f64 {
    coefficients.iter().map(|coefficient| coefficient.abs()).sum()
}

#[inline(always)]
fn scaled(nodes: &Nodes, points: &Row<f64>) -> Row<f64> {
    let scale = 1.0 / nodes.half_width;
    lanes!(i => ((points[i] - nodes.centre) * scale).at_least(-1.0).at_most(1.0))
}

/// The last two of bₖ = cₖ + 2x bₖ₊₁ − bₖ₊₂. The sum is b₀ − x b₁.
#[derive(Default)]
struct Clenshaw {
    last: Row<f64>,
    before: Row<f64>,
}

impl Clenshaw {
    #[inline(always)]
    fn add(&mut self, x: &Row<f64>, coefficient: &Row<f64>) {
        set_lanes!(self.last, i => {
            let next = (x[i] + x[i]).fma(self.last[i], coefficient[i] - self.before[i]);
            self.before[i] = self.last[i];
            next
        });
    }

    #[inline(always)]
    fn sum(&self, x: &Row<f64>) -> Row<f64> {
        lanes!(i => x[i].fma(-self.before[i], self.last[i]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_smooth_function_is_within_the_error_and_a_kink_is_refused() {
        let nodes =
            [Nodes { centre: 1.0, half_width: 2.0, count: 8 }, Nodes { centre: 0.5, half_width: 0.5, count: 4 }];
        let fit = |function: fn(f64, f64) -> f64| {
            Interpolant::fit(nodes, [256, 32], 1e-7, |xs, y| Some(xs.iter().map(|&x| function(x, y)).collect()))
        };
        let smooth = |x: f64, y: f64| (x * x + y + 0.5).sqrt();
        let interpolant = fit(smooth).unwrap();
        let (x, y): (Row<f64>, Row<f64>) = (lanes!(i => i as f64 / 16.0 - 1.0), lanes!(i => (i % 7) as f64 / 6.0));
        let found = interpolant.at(&x, &y);
        assert!(
            interpolant.error <= 1.5e-7 && (0..64).all(|i| (found[i] - smooth(x[i], y[i])).abs() <= interpolant.error)
        );
        assert!(fit(|x, _| x.abs()).is_none());
    }
}
