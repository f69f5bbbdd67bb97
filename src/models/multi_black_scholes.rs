//! Correlated geometric Brownian motions.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Scheme;
use super::motion::{Appetite, Dynamics, Position, Setup, Space, Stride};
use super::process::{Conditioning, Forward, Input, Process, Timing, Traits, WILD_RATE, WILD_VOLATILITY, percentages};
use crate::invalid::{Invalid, Warning};
use crate::numerics::factors::{leading_factors, loadings};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

/// Several Black-Scholes assets with correlated Brownian motions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct MultiBlackScholes {
    /// Today's price of each asset.
    #[schema(min_items = 1, max_items = 250)]
    pub spots: Vec<f64>,
    /// The continuously compounded interest rate a year; 0.05 means 5%.
    #[schema(minimum = -100, maximum = 100)]
    pub rate: f64,
    /// The continuously compounded yield of each asset; all 0 if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(min_items = 1, max_items = 250)]
    pub dividend_yields: Option<Vec<f64>>,
    /// The volatility a year of each asset.
    #[schema(min_items = 1, max_items = 250)]
    pub volatilities: Vec<f64>,
    /// The correlation matrix, by rows. It may be singular.
    #[schema(min_items = 1, max_items = 250)]
    pub correlation: Vec<Vec<f64>>,
}

/// How far a matrix that was computed may be from symmetric, or its diagonal from 1.
const NEGLIGIBLE: f64 = 1e-9;

impl MultiBlackScholes {
    pub(crate) fn dividend_yield(&self, asset: usize) -> f64 {
        self.dividend_yields.as_ref().map_or(0.0, |yields| yields[asset])
    }

    /// A correlation matrix is the sum of its factors' outer products. Any other matrix leaves something over.
    fn is_correlation_possible(&self) -> bool {
        let factors = leading_factors(self.correlation.concat(), &vec![1.0; self.spots.len()]);
        let by_asset = loadings(&factors, self.spots.len());
        let rebuilt = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
        let row_fits = |(row, a): (&Vec<f64>, &Vec<f64>)| {
            row.iter().zip(&by_asset).all(|(entry, b)| (entry - rebuilt(a, b)).abs() < 1e-6)
        };
        self.correlation.iter().zip(&by_asset).all(row_fits)
    }

    pub(super) fn dynamics<R: Real>(&self, setup: &Setup) -> Box<dyn Dynamics<R>> {
        let holdings: Vec<f64> = setup.weights.iter().zip(&self.spots).map(|(weight, spot)| weight * spot).collect();
        let exposures: Vec<f64> =
            holdings.iter().zip(&self.volatilities).map(|(holding, volatility)| holding * volatility).collect();
        let asset = |(at, &holding)| Asset {
            holding,
            growth: self.rate - self.dividend_yield(at),
            volatility: self.volatilities[at],
        };
        let factors =
            setup.loadings.get_or_init(|| Arc::new(leading_factors(self.correlation.concat(), &exposures))).clone();
        let totals = vec![Row::default(); factors.len()];
        Box::new(Assets {
            assets: holdings.iter().enumerate().map(asset).collect(),
            factors,
            totals,
            scheme: setup.scheme,
        })
    }

    fn check_correlation(&self, invalid: &mut Invalid) {
        let size = self.spots.len();
        if self.correlation.len() != size || self.correlation.iter().any(|row| row.len() != size) {
            return invalid.add("/correlation", format!("must have {size} rows of {size} numbers, one for each spot"));
        }
        let fault = |row: usize, column: usize| match self.correlation[row][column] {
            entry if !(-1.0..=1.0).contains(&entry) && row != column => Some("must be between -1 and 1".into()),
            entry if row == column && (entry - 1.0).abs() > NEGLIGIBLE => {
                Some("must be 1, being on the diagonal".into())
            }
            entry if (entry - self.correlation[column][row]).abs() > NEGLIGIBLE => {
                Some(format!("must equal /{column}/{row}"))
            }
            _ => None,
        };
        let places = (0..size * size).map(|at| (at / size, at % size));
        if let Some((row, column, detail)) =
            places.filter_map(|(row, column)| Some((row, column, fault(row, column)?))).next()
        {
            invalid.add(format!("/correlation/{row}/{column}"), detail);
        } else if !self.is_correlation_possible() {
            invalid
                .add("/correlation", "is not positive semi-definite: no assets can have these correlations together");
        }
    }
}

impl Process for MultiBlackScholes {
    fn schemes(&self) -> Vec<Scheme> {
        vec![Scheme::Exact, Scheme::Milstein, Scheme::Euler]
    }

    fn traits(&self, scheme: Scheme) -> Traits {
        let size = self.spots.len() as f64;
        let timing = Timing::brownian(self.spots.len(), size * (1.0 + size / 20.0));
        Traits { space: Space::Price, conditioning: Conditioning::Nothing, timing, ..Traits::lognormal(scheme) }
    }

    fn input(&self, input: Input) -> f64 {
        let smallest = |values: &[f64]| values.iter().copied().fold(f64::INFINITY, f64::min);
        match input {
            Input::Spot => smallest(&self.spots),
            Input::Volatility => smallest(&self.volatilities),
            Input::Rate => self.rate,
        }
    }

    fn bump(&mut self, input: Input, amount: f64) {
        match input {
            Input::Spot => self.spots.iter_mut().for_each(|spot| *spot += amount),
            Input::Volatility => self.volatilities.iter_mut().for_each(|volatility| *volatility += amount),
            Input::Rate => self.rate += amount,
        }
    }

    fn forwards(&self) -> Vec<Forward> {
        self.spots
            .iter()
            .enumerate()
            .map(|(at, &spot)| Forward::growing(spot, self.rate - self.dividend_yield(at)))
            .collect()
    }

    fn log_variance(&self, time: f64) -> f64 {
        self.volatilities.iter().fold(0.0, |largest, volatility| largest.max(volatility * volatility * time))
    }

    fn smoothness(&self) -> f64 {
        1.0 / (self.spots.len() as f64).sqrt().min(3.0)
    }

    fn check(&self, _: f64) -> Result<(), Invalid> {
        let mut invalid = Invalid::default();
        let lists = [
            ("spots", Some(&self.spots), 1e-12..=1e12),
            ("volatilities", Some(&self.volatilities), 0.0..=500.0),
            ("dividend_yields", self.dividend_yields.as_ref(), -100.0..=100.0),
        ];
        for (name, list, range) in lists {
            if list.is_some_and(|list| list.len() != self.spots.len()) {
                invalid.add(format!("/{name}"), format!("must have {} entries, one for each spot", self.spots.len()));
            }
            for (at, _) in list.into_iter().flatten().enumerate().filter(|(_, value)| !range.contains(*value)) {
                invalid
                    .add(format!("/{name}/{at}"), format!("must be between {:?} and {:?}", range.start(), range.end()));
            }
        }
        self.check_correlation(&mut invalid);
        invalid.into_result()
    }

    fn doubts(&self) -> Vec<Warning> {
        let largest = |values: &[f64]| values.iter().fold(0.0, |largest: f64, value| largest.max(value.abs()));
        let yields = largest(self.dividend_yields.as_deref().unwrap_or_default());
        percentages([
            ("volatilities", largest(&self.volatilities), WILD_VOLATILITY),
            ("rate", self.rate, WILD_RATE),
            ("dividend_yields", yields, WILD_RATE),
        ])
    }
}

struct Asset {
    /// Its weight in the basket times its spot.
    holding: f64,
    growth: f64,
    volatility: f64,
}

/// The position's level is the value of the basket. Each asset's volatility depends on that asset alone, so
/// Milstein's step has no Lévy areas.
struct Assets<R: Real> {
    assets: Vec<Asset>,
    factors: Arc<Vec<Vec<f64>>>,
    totals: Vec<Row<R>>,
    scheme: Scheme,
}

impl<R: Real> Dynamics<R> for Assets<R> {
    fn appetite(&self) -> Appetite {
        Appetite::brownian(self.factors.len())
    }

    fn start(&mut self, position: &mut Position<R>) {
        position.growths.clear();
        position.growths.resize(self.assets.len(), Row::splat(R::ONE));
        position.level = Row::splat(R::of(self.assets.iter().map(|asset| asset.holding).sum()));
    }

    fn advance(&mut self, position: &mut Position<R>, stride: &Stride<R>) {
        let h = stride.step.length;
        vectorised! {
            for (factor, total) in self.totals.iter_mut().enumerate() {
                *total = stride.total(factor);
            }
            position.level = Row::default();
            for (at, (asset, growth)) in self.assets.iter().zip(&mut position.growths).enumerate() {
                let mut shock = Row::<R>::default();
                for (factor, total) in self.factors.iter().zip(&self.totals) {
                    let loading = R::of(factor[at] * asset.volatility);
                    shock = lanes!(i => total[i].fma(loading, shock[i]));
                }
                let half = if self.scheme == Scheme::Euler { 0.0 } else { 0.5 };
                let drift = R::of((asset.growth - half * asset.volatility * asset.volatility) * h);
                *growth = if self.scheme == Scheme::Exact {
                    lanes!(i => growth[i] * (shock[i] + drift).exponential())
                } else {
                    lanes!(i => growth[i].fma(shock[i].fma(shock[i].fma(R::of(half), R::ONE), drift), growth[i]))
                };
                let holding = R::of(asset.holding);
                position.level = lanes!(i => growth[i].fma(holding, position.level[i]));
            }
        }
    }
}
