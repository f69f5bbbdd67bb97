//! Black-Scholes and Heston steps whose length differs from lane to lane, as each lane's position has its own dates.

use crate::models::asset::AssetProcess;
use crate::models::motion::Space;
use crate::models::square_root::quadratic_exponential;
use crate::models::{Heston, Model};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// A step of no length pads a short schedule, and still has to be divided by.
const SHORTEST_STEP: f64 = 1e-18;

/// Black-Scholes is Heston with a variance that never moves.
#[derive(Clone, Debug)]
pub struct Market {
    pub model: Heston,
    pub stochastic: bool,
    pub asset: AssetProcess,
}

/// The log price and the variance of a block of paths.
#[derive(Clone, Copy, Default)]
pub struct State {
    pub log_price: Row<f64>,
    pub variance: Row<f64>,
}

/// What a step needs of its lengths.
#[derive(Clone, Default)]
pub struct Lengths {
    pub years: Row<f64>,
    /// The variance's decay, inflow and span over the step.
    transition: [Row<f64>; 3],
}

impl Market {
    pub fn new(model: &Model) -> Option<Self> {
        let asset = || model.parameters().process(&[0]).assets.remove(0);
        match model {
            Model::Heston(model) => Some(Self { model: model.clone(), stochastic: true, asset: asset() }),
            Model::BlackScholes(model) => {
                let (spot, rate, dividend_yield, v0) =
                    (model.spot, model.rate, model.dividend_yield, model.volatility.powi(2));
                Some(Self {
                    model: Heston { spot, rate, dividend_yield, v0, kappa: 0.0, theta: v0, sigma: 0.0, rho: 0.0 },
                    stochastic: false,
                    asset: asset(),
                })
            }
            _ => None,
        }
    }

    pub fn growth(&self) -> f64 {
        self.model.rate - self.model.dividend_yield
    }

    pub fn log_variance(&self, time: f64) -> f64 {
        self.asset.log_variance(time)
    }

    pub fn today(&self) -> State {
        State { log_price: Row::splat(Space::Log.level(self.model.spot)), variance: Row::splat(self.model.v0) }
    }

    /// Cuts each lane's interval into `parts` equal steps.
    pub fn set_lengths(&self, lengths: &mut Lengths, interval: &Row<f64>, parts: usize) {
        let (Heston { kappa, theta, .. }, share) = (self.model.clone(), 1.0 / parts as f64);
        vectorised! {
            let years: Row<f64> = lanes!(i => (interval[i] * share).at_least(SHORTEST_STEP));
            lengths.years = years;
            if self.stochastic {
                let decay: Row<f64> = lanes!(i => (-kappa * years[i]).exponential());
                let span: Row<f64> = lanes!(i => {
                    let x = kappa * years[i];
                    years[i] * if x < 1e-4 { x.fma(x.fma(1.0 / 6.0, -0.5), 1.0) } else { (1.0 - decay[i]) / x }
                });
                lengths.transition = [decay, lanes!(i => kappa * theta * span[i]), span];
            }
        }
    }

    /// Takes one step on the normals `sign` × z, and returns the variance of the log price over it.
    ///
    /// The Heston step is the `qe` scheme of the path sampler.
    #[inline(always)]
    pub fn step(&self, state: &mut State, lengths: &Lengths, growth: f64, z: &[Row<f64>; 2], sign: f64) -> Row<f64> {
        let (Heston { v0, kappa, theta, sigma, rho, .. }, h) = (self.model.clone(), &lengths.years);
        if !self.stochastic {
            let integral: Row<f64> = lanes!(i => v0 * h[i]);
            let drift = growth - 0.5 * v0;
            state.log_price =
                lanes!(i => (sign * integral[i].root()).fma(z[0][i], h[i].fma(drift, state.log_price[i])));
            return integral;
        }
        let [decay, _, span] = &lengths.transition;
        let (next, surprise) =
            quadratic_exponential(&lengths.transition, sigma, &state.variance, &lanes!(i => sign * z[1][i]));
        let w: Row<f64> = lanes!(i => span[i] / (1.0 + decay[i]));
        let integral: Row<f64> =
            lanes!(i => (state.variance[i] + next[i]).fma(w[i], theta * w[i].fma(-2.0, h[i]).positive_part()));
        state.variance = next;
        state.log_price = lanes!(i => {
            let independent = (integral[i] * (1.0 - 2.0 * rho * rho * w[i] / h[i])).positive_part().root() * sign * z[0][i];
            let leveraged = surprise[i].fma(rho * w[i].fma(kappa, 1.0), independent);
            state.log_price[i] + integral[i].fma(-0.5, h[i].fma(growth, leveraged))
        });
        integral
    }
}

/// The normals of several nested grids over one interval. Each grid is a view of the same paths.
#[derive(Default)]
pub struct Coupling {
    fine: [Row<f64>; 2],
    sums: Vec<[Row<f64>; 2]>,
}

impl Coupling {
    /// Calls `step` with a view and its normals for each of that view's `parts` steps. The finest view is first.
    pub fn walk(
        &mut self,
        parts: &[usize],
        factors: usize,
        mut draw: impl FnMut(&mut Row<f64>),
        mut step: impl FnMut(usize, &[Row<f64>; 2]),
    ) {
        self.sums.resize(parts.len(), Default::default());
        for taken in 1..=parts[0] {
            self.fine[..factors].iter_mut().for_each(&mut draw);
            for (view, sums) in self.sums.iter_mut().enumerate() {
                let ratio = parts[0] / parts[view];
                if ratio == 1 {
                    step(view, &self.fine);
                    continue;
                }
                let (kept, share) = (f64::from((taken - 1) % ratio != 0), (1.0 / ratio as f64).sqrt());
                vectorised! {
                    for (sum, fine) in sums.iter_mut().zip(&self.fine) {
                        *sum = lanes!(i => fine[i].fma(share, kept * sum[i]));
                    }
                }
                if taken % ratio == 0 {
                    step(view, sums);
                }
            }
        }
    }
}
