//! The coarsest level of a marked portfolio: its loss in a scenario with no inner path.
//!
//! Positions with a value function are read from that, and the rest together from a regression on the market at the horizon. The
//! finer levels measure and remove what those miss, so nothing rests on their being right.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::NestedSampler;
use super::inner::Inner;
use super::outer::Scenarios;
use crate::numerics::lanes::{LANES, Row, lanes, set_lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::stop::{Halt, heed};

/// The blocks of scenarios in which the positions with a mark are tried.
const TRIAL_BLOCKS: usize = 4;
/// A regression takes at least this many blocks. It doubles them until its noise is this share of the loss's standard deviation, or
/// they have taken this nominal time.
const FEWEST_BLOCKS: usize = 8;
const NOISE_SHARE: f64 = 0.05;
const MOST_NANOS: f64 = 3e8;
/// With at most these many variables it has their products by twos, and their squares and cubes.
const MOST_CROSSED: usize = 10;
const MOST_CUBED: usize = 30;
/// A polynomial is flat beyond this many standard deviations.
const REACH: f64 = 5.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Marking {
    pub(super) regression: Option<Regression>,
    /// For each simulated position with a mark, the mean square by which one inner sample misses it.
    pub(super) noises: Vec<f64>,
    /// The variance of one inner sample of the rest, and the mean square by which the regression misses their value.
    pub(super) unmarked_noise: f64,
    pub(super) miss: f64,
    /// The marked loss in some scenarios.
    pub(super) losses: Vec<f64>,
    /// The steps that it took.
    pub cost: f64,
}

/// A polynomial in some log prices and variances.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Regression {
    variables: Vec<Variable>,
    /// Each is the product of the variables at these places.
    terms: Vec<Vec<usize>>,
    coefficients: Vec<f64>,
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
    /// On these assets, scaled as they vary in a first block. It has no coefficients yet.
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
struct Sums {
    products: DMatrix<f64>,
    targets: DVector<f64>,
    /// Of the product of a pair's two samples, and of half their squared difference.
    of_pairs: [f64; 2],
    count: f64,
}

impl Sums {
    fn add(&mut self, terms: DMatrix<f64>, [first, second]: &[Row<f64>; 2]) {
        self.products += terms.tr_mul(&terms);
        self.targets += terms.tr_mul(&DVector::from_fn(LANES, |lane, _| first[lane].midpoint(second[lane])));
        for (a, b) in first.iter().zip(second.iter()) {
            self.of_pairs = [self.of_pairs[0] + a * b, self.of_pairs[1] + 0.5 * (a - b).powi(2)];
        }
        self.count += LANES as f64;
    }

    /// The coefficients, the variance of one sample, and the mean squares of the fit's own noise and of all that it misses. The two
    /// samples of a pair are independent given the scenario, so their product has the mean of the squared value.
    fn solve(&self) -> (Vec<f64>, [f64; 3]) {
        let (size, noise) = (self.targets.len(), self.of_pairs[1] / self.count);
        let ridged = &self.products + DMatrix::identity(size, size) * (1e-9 * self.count);
        let coefficients =
            ridged.cholesky().map_or_else(|| DVector::zeros(size), |factors| factors.solve(&self.targets));
        let of_fit = 0.5 * noise * size as f64 / self.count;
        let unexplained = (self.of_pairs[0] - coefficients.dot(&self.targets)) / self.count + of_fit;
        (coefficients.data.into(), [noise, of_fit, unexplained.max(0.0) + of_fit])
    }
}

impl Marking {
    /// Surveys the portfolio of a sampler that has no marking yet. The same numbers serve every seed.
    pub fn new(sampler: &NestedSampler) -> Result<Self, Halt> {
        let (positions, [steps, nanos]) = (&sampler.portfolio().simulated, sampler.scenario_work(&[0]));
        let (mut inner, mut noise) = (Inner::new(sampler, &[0]), Noise::sobol(u64::from_le_bytes(*b"marking "), 0));
        let mut assets =
            Vec::from_iter(positions.iter().filter(|each| !each.has_mark()).flat_map(|each| each.assets.clone()));
        assets.sort_unstable();
        assets.dedup();
        let (mut noises, mut losses, mut first_terms) = (vec![0.0; positions.len()], Vec::<f64>::new(), Vec::new());
        let mut fit: Option<(Regression, Sums)> = None;
        for block in 1_usize.. {
            heed();
            inner.start(&mut noise)?;
            inner.select(&lanes!(i => i));
            if block <= TRIAL_BLOCKS {
                losses.extend(inner.marked(0).iter());
                for at in (0..positions.len()).filter(|&at| positions[at].has_mark()) {
                    inner.sample_some(|own| own == at, &mut noise)?;
                    let misses =
                        inner.losses[0].iter().zip(inner.mark_of(at).iter()).map(|(own, mark)| (own - mark).powi(2));
                    noises[at] += misses.sum::<f64>() / (TRIAL_BLOCKS * LANES) as f64;
                }
            }
            let (regression, sums) = fit.get_or_insert_with(|| {
                let regression = Regression::new(&assets, inner.scenarios(0));
                let size = regression.terms.len();
                (
                    regression,
                    Sums {
                        products: DMatrix::zeros(size, size),
                        targets: DVector::zeros(size),
                        of_pairs: [0.0; 2],
                        count: 0.0,
                    },
                )
            });
            let rows = Vec::from_iter(regression.rows(inner.scenarios(0)).flat_map(|row| row.0));
            let (terms, mut pair) = (DMatrix::from_vec(LANES, regression.terms.len(), rows), [Row::default(); 2]);
            for own in &mut pair {
                *own = inner.sample_some(|at| !positions[at].has_mark(), &mut noise).map(|()| inner.losses[0])?;
            }
            first_terms.extend((block <= TRIAL_BLOCKS).then(|| terms.clone()));
            sums.add(terms, &pair);
            noise.next_block();
            if block < if assets.is_empty() { TRIAL_BLOCKS } else { FEWEST_BLOCKS } || !block.is_power_of_two() {
                continue;
            }
            let (coefficients, [unmarked_noise, of_fit, miss]) = sums.solve();
            let fitted = first_terms
                .iter()
                .flat_map(|terms| Vec::from((terms * DVector::from_column_slice(&coefficients)).data));
            let losses = Vec::from_iter(losses.iter().zip(fitted).map(|(marked, fitted)| marked + fitted));
            if !losses.iter().chain(&noises).chain([&miss]).all(|number| number.is_finite()) {
                return Err(Halt::overflow());
            } else if of_fit <= NOISE_SHARE * NOISE_SHARE * variance(&losses) || 2.0 * sums.count * nanos > MOST_NANOS {
                let regression = (!assets.is_empty()).then(|| Regression { coefficients, ..regression.clone() });
                return Ok(Self { regression, noises, unmarked_noise, miss, losses, cost: sums.count * steps });
            }
        }
        unreachable!("its time runs out")
    }

    /// For each position, whether it is among the least noisy with a mark whose variances add up to at most this.
    pub(super) fn quiet(&self, has_mark: impl Fn(usize) -> bool, mut variance: f64) -> Vec<bool> {
        let mut places = Vec::from_iter((0..self.noises.len()).filter(|&at| has_mark(at)));
        places.sort_by(|&a, &b| self.noises[a].total_cmp(&self.noises[b]));
        let mut is_quiet = vec![false; self.noises.len()];
        for at in places {
            variance -= self.noises[at];
            is_quiet[at] = variance >= 0.0;
        }
        is_quiet
    }
}

fn variance(values: &[f64]) -> f64 {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / values.len() as f64
}
