//! The martingale of a diffusion that depends on the factors: the value's change over a step, expanded in its noise.
//!
//! Each term is a power of the noise less its known mean, so it has mean zero whatever its coefficient. The coefficients
//! are the derivatives of the value of going on, which by Stein's identity are those of the Hermite expansion. The first
//! two orders take the scheme's own moves, and the third their Gaussian part. That leaves an error of order h² in a step.

use super::factors::{Factors, Mesh, step_variance};
use crate::graph::input::Series;
use crate::market::term_structure::mean_growth;
use crate::models::diffusion::Diffusion;
use crate::models::motion::{Step, Stride};
use crate::models::paths::Paths;
use crate::models::square_root::SquareRoot;
use crate::numerics::lanes::{Row, lanes, set_lanes};
use crate::numerics::real::Real;

/// The noise of one step of a value function. The paths may take several steps over it, which add up.
#[derive(Default)]
pub struct Expansion<R: Real> {
    /// At the start: each factor's volatility σ, and for a price σ σ′. A coefficient may depend on nothing later.
    volatilities: [Row<R>; 2],
    slopes: [Row<R>; 2],
    /// The part of each factor's change that has mean zero, and the same to second order in the noise.
    surprises: [Row<R>; 2],
    moves: [Row<R>; 2],
    /// Of those moves, as each step's start knew them: the first's variance, their covariance and the second's variance.
    covariances: [Row<R>; 3],
    /// As [`Frame::expansion`](super::frame::Frame::expansion) writes them.
    pub coefficients: [[Row<R>; 4]; 4],
}

/// Adds a row to a sum, which starts with the first.
#[inline(always)]
pub fn add<R: Real>(is_first: bool, sum: &mut Row<R>, row: &Row<R>) {
    if is_first { *sum = *row } else { set_lanes!(sum, i => sum[i] + row[i]) }
}

impl<R: Real> Expansion<R> {
    /// Takes a random variance at the start of a step. Its mean over the step stands for it, and is never zero.
    #[inline(always)]
    pub fn open(&mut self, law: &SquareRoot, step: &Step, variance: &Row<R>) {
        let share = mean_growth(-law.kappa * step.length);
        let [share, inflow, sigma] = [share, law.theta * (1.0 - share), law.sigma].map(R::of);
        let root: Row<R> = lanes!(i => variance[i].fma(share, inflow).positive_part().root());
        self.volatilities = [root, lanes!(i => sigma * root[i])];
    }

    /// Sees one of the paths' own steps.
    #[inline(always)]
    pub fn advance(&mut self, factors: &Factors, paths: &Paths<R>, stride: &Stride<R>, is_first: bool) {
        if let (Some(law), Some(own)) = (factors.variance, paths.surprises(0)) {
            let sigma = R::of(law.variance.sigma);
            for (power, scale) in [R::ONE, sigma, sigma * sigma].into_iter().enumerate() {
                add(is_first, &mut self.covariances[power], &lanes!(i => scale * own.covariances[power][i]));
            }
            add(is_first, &mut self.moves[0], &own.moves[0]);
            add(is_first, &mut self.moves[1], &lanes!(i => sigma * own.moves[1][i]));
            self.surprises = self.moves;
            return;
        }
        let [years, per_year, two] = [stride.step.length, 1.0 / stride.step.length, 2.0].map(R::of);
        let [mut volatilities, mut curvatures] = [[Row::<R>::default(); 2]; 2];
        for (at, asset) in factors.process.assets.iter().enumerate() {
            let (brownian, own) = (stride.total(paths.channels(at).start), paths.surprises(at));
            volatilities[at] = match asset.diffusion {
                Diffusion::Lognormal(_) => {
                    Row::splat(R::of((step_variance(asset, stride.step) / stride.step.length).sqrt()))
                }
                // A local volatility is read before the step, so its start knows it.
                _ => paths.state(Series::WithoutDividends(at)).volatility,
            };
            own.into_iter().for_each(|own| curvatures[at] = own.curvature);
            let (volatility, curvature) = (&volatilities[at], &curvatures[at]);
            let moves = lanes!(i => curvature[i].fma((brownian[i] * per_year).fma(brownian[i], -R::ONE), volatility[i] * brownian[i]));
            add(is_first, &mut self.moves[at], &moves);
            add(is_first, &mut self.surprises[at], own.map_or(&moves, |own| &own.moves[0]));
        }
        for (sum, [a, b]) in self.covariances.iter_mut().zip([[0, 0], [0, 1], [1, 1]]).take(2 * factors.count() - 1) {
            let rho = R::of(if a == b { 1.0 } else { factors.correlation() });
            let of_squares = lanes!(i => two * rho * curvatures[a][i] * curvatures[b][i]);
            add(is_first, sum, &lanes!(i => rho * (volatilities[a][i] * years).fma(volatilities[b][i], of_squares[i])));
        }
        if is_first {
            self.volatilities = volatilities;
            for (slope, curvature) in self.slopes.iter_mut().zip(&curvatures) {
                set_lanes!(slope, i => two * per_year * curvature[i]);
            }
        }
    }

    /// The martingale's change over the step. `brownians` are the factors' increments.
    #[inline(always)]
    pub fn change(&mut self, mesh: &Mesh, factors: &Factors, brownians: &[Row<R>; 2]) -> Row<R> {
        self.correct_slopes(mesh, factors);
        let Self { coefficients: c, volatilities, surprises, moves, covariances, .. } = self;
        let [years, rho, two, three] = [mesh.step.length, factors.correlation(), 2.0, 3.0].map(R::of);
        let mut change = Row::<R>::default();
        for axis in 0..factors.count() {
            let [first, second, third] = [1, 2, 3].map(|power| if axis == 0 { &c[power][0] } else { &c[0][power] });
            let (surprise, moves, variance) = (&surprises[axis], &moves[axis], &covariances[2 * axis]);
            let (volatility, brownian) = (&volatilities[axis], &brownians[axis]);
            set_lanes!(change, i => {
                let cube = volatility[i] * volatility[i] * volatility[i] * brownian[i] * brownian[i].fma(brownian[i], -three * years);
                first[i].fma(surprise[i], second[i].fma(moves[i].fma(moves[i], -variance[i]), third[i].fma(cube, change[i])))
            });
        }
        if factors.count() == 2 {
            let ([x, y], [of_x, of_y]) = (brownians, volatilities);
            set_lanes!(change, i => {
                let [xxy, xyy] = [[x[i], y[i]], [y[i], x[i]]].map(|[a, b]| a.fma(a, -years).fma(b, -two * rho * years * a));
                let cubic = of_x[i] * of_y[i] * (c[2][1][i] * of_x[i]).fma(xxy, c[1][2][i] * of_y[i] * xyy);
                c[1][1][i].fma(moves[0][i].fma(moves[1][i], -covariances[1][i]), change[i] + cubic)
            });
        }
        change
    }

    /// The first order wants the mean of the value's slope after the step. The slope of the value of going on also holds
    /// what the generator's own slope does to that value, which is taken out here.
    #[inline(always)]
    fn correct_slopes(&mut self, mesh: &Mesh, factors: &Factors) {
        let Self { coefficients: [[_, y, yy, _], [x, xy, ..], [xx, ..], _], volatilities, slopes, .. } = self;
        let [rho, years, two] = [factors.correlation(), mesh.step.length, 2.0].map(R::of);
        if let Some(SquareRoot { kappa, sigma, .. }) = factors.variance.map(|law| law.variance) {
            let [sigma, growth] = [sigma, 1.0 + (kappa * mesh.step.length).min(1.0)].map(R::of);
            set_lanes!(y, i => growth * (y[i] - years * sigma.fma(sigma.fma(yy[i], rho * xy[i]), x[i].fma(-R::HALF, xx[i]))));
            return;
        }
        for (axis, (slope, bend)) in [(x, &*xx), (y, &*yy)].into_iter().enumerate().take(factors.count()) {
            let (own, other, of_variance) = (&volatilities[axis], &volatilities[1 - axis], &slopes[axis]);
            set_lanes!(slope, i => {
                let across = rho * xy[i] * other[i] / own[i].at_least(R::of(1e-3));
                slope[i] - years * of_variance[i] * (two.fma(bend[i], across) - slope[i])
            });
        }
    }
}
