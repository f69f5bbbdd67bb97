//! A polynomial in the market at the horizon, fitted to inner samples of the positions that have no value function.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::outer::Scenarios;
use crate::numerics::lanes::{LANES, Row, lanes, set_lanes, vectorised};

/// With at most these many variables it has their products by twos, and their squares and cubes.
const MOST_CROSSED: usize = 10;
const MOST_CUBED: usize = 30;
/// A polynomial is flat beyond this many standard deviations.
const REACH: f64 = 5.0;

/// A polynomial in some log prices and variances.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Regression {
    variables: Vec<Variable>,
    /// Each is the product of the variables at these places.
    terms: Vec<Vec<usize>>,
    pub coefficients: Vec<f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Variable {
    asset: usize,
    is_variance: bool,
    mean: f64,
    deviation: f64,
}

impl Variable {
    fn read(&self, scenarios: &Scenarios) -> Row<f64> {
        let variance = scenarios.market.walker.paths.variance(self.asset).filter(|_| self.is_variance);
        let row = variance.unwrap_or(&scenarios.prices[self.asset].log_price);
        lanes!(i => ((row[i] - self.mean) / self.deviation).clamp(-REACH, REACH))
    }
}

impl Regression {
    /// It has no coefficients yet.
    fn new(assets: &[usize], first: &Scenarios) -> Self {
        let rows = assets.iter().flat_map(|&asset| {
            let variance = first.market.walker.paths.variance(asset).map(|row| (asset, true, row));
            [(asset, false, &first.prices[asset].log_price)].into_iter().chain(variance)
        });
        let variable = |(asset, is_variance, row): (usize, bool, &Row<f64>)| {
            let mean = row.sum() / LANES as f64;
            let deviation = (row.iter().map(|own| (own - mean).powi(2)).sum::<f64>() / LANES as f64).sqrt();
            (deviation > 1e-9).then_some(Variable { asset, is_variance, mean, deviation })
        };
        let variables = Vec::from_iter(rows.filter_map(variable));
        let (count, mut terms) = (variables.len(), vec![vec![]]);
        for at in 0..count {
            terms.extend((1..=if count <= MOST_CUBED { 3 } else { 1 }).map(|power| vec![at; power]));
            terms.extend((0..at).filter(|_| count <= MOST_CROSSED).map(|other| vec![at, other]));
        }
        Self { variables, terms, coefficients: vec![] }
    }

    fn rows(&self, scenarios: &Scenarios) -> impl Iterator<Item = Row<f64>> {
        let variables = Vec::from_iter(self.variables.iter().map(|variable| variable.read(scenarios)));
        self.terms.iter().map(move |term| {
            term.iter().fold(Row::splat(1.0), |product, &at| lanes!(i => product[i] * variables[at][i]))
        })
    }

    pub fn add_to(&self, loss: &mut Row<f64>, scenarios: &Scenarios) {
        for (row, &coefficient) in self.rows(scenarios).zip(&self.coefficients) {
            vectorised!(set_lanes!(loss, i => row[i].mul_add(coefficient, loss[i])));
        }
    }
}

/// The normal equations of a regression on the means of pairs of inner samples.
pub(super) struct Fitting {
    regression: Regression,
    products: DMatrix<f64>,
    targets: DVector<f64>,
    /// Of the product of a pair's two samples, and of half their squared difference.
    of_pairs: [f64; 2],
    count: f64,
}

impl Fitting {
    /// On these assets, scaled as they vary in a first block of scenarios.
    pub fn new(assets: &[usize], first: &Scenarios) -> Self {
        let regression = Regression::new(assets, first);
        let size = regression.terms.len();
        Self {
            regression,
            products: DMatrix::zeros(size, size),
            targets: DVector::zeros(size),
            of_pairs: [0.0; 2],
            count: 0.0,
        }
    }

    /// The terms in a block of scenarios, a column each.
    pub fn terms(&self, scenarios: &Scenarios) -> DMatrix<f64> {
        DMatrix::from_iterator(LANES, self.targets.len(), self.regression.rows(scenarios).flat_map(|row| row.0))
    }

    pub fn add(&mut self, terms: &DMatrix<f64>, [first, second]: &[Row<f64>; 2]) {
        self.products += terms.tr_mul(terms);
        self.targets += terms.tr_mul(&DVector::from_fn(LANES, |lane, _| first[lane].midpoint(second[lane])));
        for (a, b) in first.iter().zip(second.iter()) {
            self.of_pairs = [self.of_pairs[0] + a * b, self.of_pairs[1] + 0.5 * (a - b).powi(2)];
        }
        self.count += LANES as f64;
    }

    /// The regression, the variance of one sample, and the mean squares of the fit's own noise and of all that it misses. The two
    /// samples of a pair are independent given the scenario, so their product has the mean of the squared value.
    pub fn solve(&self) -> (Regression, [f64; 3]) {
        let (size, noise) = (self.targets.len(), self.of_pairs[1] / self.count);
        let ridged = &self.products + DMatrix::identity(size, size) * (1e-9 * self.count);
        let coefficients =
            ridged.cholesky().map_or_else(|| DVector::zeros(size), |factors| factors.solve(&self.targets));
        let of_fit = 0.5 * noise * size as f64 / self.count;
        let unexplained = (self.of_pairs[0] - coefficients.dot(&self.targets)) / self.count + of_fit;
        (
            Regression { coefficients: coefficients.data.into(), ..self.regression.clone() },
            [noise, of_fit, unexplained.max(0.0) + of_fit],
        )
    }
}
