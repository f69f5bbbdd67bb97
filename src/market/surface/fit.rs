//! The local volatility of a martingale X, fitted to quoted options one expiry after another.
//!
//! Between two expiries it is constant in time and piecewise linear in X, and options are priced by Dupire's equation.
//! Any positive local volatility is free of calendar and butterfly arbitrage, so the fit is, whatever the quotes. That
//! is Andreasen and Huge's idea (2011), with an accurate solver in place of their one step, so that simulation reprices
//! the fit, and with Tikhonov penalties, so that noise in the quotes does not become roughness.

use levenberg_marquardt::{LeastSquaresProblem, LevenbergMarquardt};
use nalgebra::{DMatrix, DVector, Dyn, Owned};

use super::dupire::{Grid, Loading, Reader};
use crate::numerics::black::time_value;

pub const KNOTS: usize = 13;
/// The knots lie at z = 1.2 sinh(0.34 j) standard deviations: 0.4 apart at the money, and out to ±4.5.
const KNOT_SPACING: [f64; 2] = [1.2, 0.34];
/// The relative miss in one quoted volatility that costs as much as a unit of each of these, in root mean square over
/// one standard deviation: the curvature of ln σ in z; its slope less the slope in the period before, times 1 + z² so
/// that the wings level off; and its distance from the flat forward volatility. The last two only decide what the quotes
/// leave open. The first lets a Heston smile through to 0.02 points.
const PENALTIES: [f64; 3] = [1e-2, 3e-3, 1e-4];
/// The relative noise in the quotes that the first of those suits: 0.03 points at 20%. It grows in step with more.
const LEAST_NOISE: f64 = 1.5e-3;
/// A time value under this many standard deviations is below the solver's error. It lies about 4.5 of them out.
const LEAST_VALUE: f64 = 1e-6;
/// Where the total variance falls, the search starts from this share of the quoted variance.
const LEAST_FORWARD_VARIANCE: f64 = 0.04;

/// The quotes of one expiry.
#[derive(Clone, Debug)]
pub struct Expiry {
    pub time: f64,
    /// Their mean volatility, which sets every scale. Unlike the one at the money, it stays put as the spot moves.
    pub volatility: f64,
    pub quotes: Vec<Quote>,
}

/// An option on X.
#[derive(Clone, Copy, Debug)]
pub struct Quote {
    pub strike: f64,
    pub time_value: f64,
    /// The derivative of that value by the logarithm of the quoted volatility.
    pub log_vega: f64,
}

/// The local volatility up to an expiry, from the one before. It is flat beyond its knots.
#[derive(Debug)]
pub struct Period {
    pub knots: [f64; KNOTS],
    pub volatilities: [f64; KNOTS],
    /// The fitted time value of each quote, unless it is too small to resolve.
    pub time_values: Vec<Option<f64>>,
}

impl Expiry {
    fn deviation(&self) -> f64 {
        self.volatility * self.time.sqrt()
    }
}

impl Period {
    /// The interval of the knots that holds `strike`, and the share of it that lies below.
    fn locate(knots: &[f64; KNOTS], strike: f64) -> (usize, f64) {
        let at = knots.partition_point(|&knot| knot <= strike).clamp(1, KNOTS - 1) - 1;
        (at, ((strike - knots[at]) / (knots[at + 1] - knots[at])).clamp(0.0, 1.0))
    }

    pub fn volatility(&self, strike: f64) -> f64 {
        let (at, share) = Self::locate(&self.knots, strike);
        self.volatilities[at] + share * (self.volatilities[at + 1] - self.volatilities[at])
    }
}

fn standard_knot(at: usize) -> f64 {
    KNOT_SPACING[0] * libm::sinh(KNOT_SPACING[1] * (at as f64 - (KNOTS / 2) as f64))
}

/// A period for each expiry. They are in order of time.
pub fn fit(expiries: &[Expiry]) -> Vec<Period> {
    let deviations = || expiries.iter().map(Expiry::deviation);
    // A wing's local volatility can be a few times the quoted one.
    let grid =
        Grid::new(deviations().fold(f64::INFINITY, f64::min), (16.0 * deviations().fold(0.0, f64::max)).min(200.0));
    let (mut values, mut shape) = (vec![0.0; grid.strikes.len()], [0.0; KNOTS]);
    // A flat volatility runs beside the fit. Its known error comes off the fit's prices, so a flat smile is met exactly.
    let (mut flat_values, mut flat_variance, mut time) = (values.clone(), 0.0, 0.0);
    let fit_next = |expiry: &Expiry| {
        let (years, deviation) = (expiry.time - time, expiry.deviation());
        let least = LEAST_FORWARD_VARIANCE * expiry.volatility * expiry.volatility;
        let flat = ((deviation * deviation - flat_variance) / years).max(least).sqrt();
        flat_values = grid.advance::<0>(&flat_values, years, &vec![flat; values.len()], &[]).0;
        (flat_variance, time) = (flat_variance + flat * flat * years, expiry.time);

        let target = |&quote: &Quote| {
            let reader = grid.reader(quote.strike);
            let flat_value = time_value(1.0, quote.strike, flat_variance);
            // In a wing that is thinner than the flat one, the error is smaller with the price.
            let share = if quote.time_value < flat_value { quote.time_value / flat_value } else { 1.0 };
            Target { correction: share * (flat_value - reader.value(&flat_values)), reader, quote }
        };
        let knots = std::array::from_fn(|at| libm::exp(deviation * standard_knot(at)));
        let mut problem = Problem {
            grid: &grid,
            start: &values,
            years,
            places: grid.strikes.iter().map(|&strike| Period::locate(&knots, strike)).collect(),
            targets: expiry.quotes.iter().map(target).collect(),
            floor: LEAST_VALUE * deviation,
            flat,
            penalties: penalties(&shape, 1.0),
            shape,
            values: vec![],
            slopes: vec![],
        };
        problem.set_params(&DVector::from_fn(KNOTS, |at, _| 0.5 * (shape[at] - shape[KNOTS / 2])));
        let mut problem = problem.solved();
        // What that fit misses is a measure of the quotes' noise, and noisy quotes get a smoother fit.
        let squares: f64 = problem.targets.iter().map(|target| problem.miss(target)[0].powi(2)).sum();
        let noise = (squares / problem.targets.len() as f64).sqrt();
        problem.penalties = penalties(&shape, libm::hypot(1.0, noise / LEAST_NOISE));
        let problem = problem.solved();
        let resolved = |target: &Target| Some(problem.price(target)).filter(|&value| value > problem.floor);
        let period = Period {
            knots,
            volatilities: problem.volatilities(),
            time_values: problem.targets.iter().map(resolved).collect(),
        };
        (shape, values) = (problem.shape, problem.values);
        period
    };
    expiries.iter().map(fit_next).collect()
}

/// The rows of the penalties as (A, b), for a residual of A × shape − b, with this factor on the curvature's.
fn penalties(before: &[f64; KNOTS], factor: f64) -> (DMatrix<f64>, DVector<f64>) {
    let (z, [curvature, slope, level]): ([f64; KNOTS], _) = (std::array::from_fn(standard_knot), PENALTIES);
    let mut rows = DMatrix::zeros(3 * KNOTS - 3, KNOTS);
    for at in 0..KNOTS - 1 {
        let weight = slope * (1.0 + z[at] * z[at + 1]) / (z[at + 1] - z[at]).sqrt();
        (rows[(at, at)], rows[(at, at + 1)]) = (-weight, weight);
    }
    let offsets = &rows * DVector::from_column_slice(before);
    for (at, z) in z.windows(3).enumerate() {
        let [below, above] =
            [z[1] - z[0], z[2] - z[1]].map(|gap| factor * curvature / (gap * (0.5 * (z[2] - z[0])).sqrt()));
        rows.view_mut((KNOTS - 1 + at, at), (1, 3)).copy_from_slice(&[below, -below - above, above]);
    }
    rows.view_mut((2 * KNOTS - 3, 0), (KNOTS, KNOTS)).fill_diagonal(level);
    (rows, offsets)
}

struct Target {
    quote: Quote,
    reader: Reader,
    correction: f64,
}

/// The least squares problem of one period.
struct Problem<'a> {
    grid: &'a Grid,
    /// The time values at the expiry before.
    start: &'a [f64],
    years: f64,
    /// Where each of the grid's strikes lies among the knots.
    places: Vec<(usize, f64)>,
    targets: Vec<Target>,
    floor: f64,
    flat: f64,
    penalties: (DMatrix<f64>, DVector<f64>),
    /// The unknowns: ln(σ / `flat`) at each knot.
    shape: [f64; KNOTS],
    /// The time values that they give at this expiry, and their derivatives.
    values: Vec<f64>,
    slopes: Vec<[f64; KNOTS]>,
}

impl Problem<'_> {
    /// Every iterate is free of arbitrage, so one that ran out of patience serves too, and its misses are reported.
    fn solved(self) -> Self {
        let solver =
            LevenbergMarquardt::new().with_ftol(1e-6).with_xtol(1e-6).with_scale_diag(false).with_stepbound(1.0);
        solver.with_patience(4).minimize(self).0
    }

    fn volatilities(&self) -> [f64; KNOTS] {
        self.shape.map(|log| self.flat * libm::exp(log.clamp(-20.0, 20.0)))
    }

    fn price(&self, target: &Target) -> f64 {
        (target.reader.value(&self.values) + target.correction).max(0.0)
    }

    /// A quote's residual, and its derivative by the price. The logarithm of a price is nearly linear in the volatility
    /// far into the wings, and this multiple of it is the relative miss in volatility, to first order.
    fn miss(&self, target: &Target) -> [f64; 2] {
        let (quoted, price) = (target.quote.time_value + self.floor, self.price(target) + self.floor);
        // At the floor a price moves by about z² = 20 times the relative change in volatility. Quotes below it fade out.
        let weight = target.quote.time_value / (target.quote.log_vega + 20.0 * self.floor);
        [weight * libm::log(price / quoted), weight / price]
    }
}

impl LeastSquaresProblem<f64, Dyn, Dyn> for Problem<'_> {
    type ResidualStorage = Owned<f64, Dyn>;
    type JacobianStorage = Owned<f64, Dyn, Dyn>;
    type ParameterStorage = Owned<f64, Dyn>;

    fn set_params(&mut self, shape: &DVector<f64>) {
        self.shape.copy_from_slice(shape.as_slice());
        let at_knots = self.volatilities();
        let at_strike = |&(at, share): &(usize, f64)| {
            let parts = [(1.0 - share) * at_knots[at], share * at_knots[at + 1]];
            (parts[0] + parts[1], (at, parts.map(|part| part / (parts[0] + parts[1]))))
        };
        let (volatilities, loadings): (Vec<f64>, Vec<Loading>) = self.places.iter().map(at_strike).unzip();
        (self.values, self.slopes) = self.grid.advance(self.start, self.years, &volatilities, &loadings);
    }

    fn params(&self) -> DVector<f64> {
        DVector::from_column_slice(&self.shape)
    }

    fn residuals(&self) -> Option<DVector<f64>> {
        let penalties = &self.penalties.0 * self.params() - &self.penalties.1;
        let misses = self.targets.iter().map(|target| self.miss(target)[0]);
        Some(DVector::from_vec(penalties.iter().copied().chain(misses).collect()))
    }

    fn jacobian(&self) -> Option<DMatrix<f64>> {
        let first = self.penalties.0.nrows();
        let mut rows = self.penalties.0.clone().resize_vertically(first + self.targets.len(), 0.0);
        for (at, target) in self.targets.iter().enumerate() {
            let factor = self.miss(target)[1];
            (0..KNOTS).for_each(|knot| {
                rows[(first + at, knot)] = factor * target.reader.change(|node| self.slopes[node][knot])
            });
        }
        Some(rows)
    }
}
