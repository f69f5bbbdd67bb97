//! A basket option by Monte Carlo over all but two Gaussian factors, and a cosine expansion over those two
//! (Ware 2024, with the two-dimensional COS method of Ruijter and Oosterlee 2012). Level L of a direction has 2^(1+L) − 1 modes.

mod rule;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use self::rule::{Reach, Rule, cells};
use crate::contracts::Basket;
use crate::estimators::batch::Sampling;
use crate::estimators::group::Index;
use crate::estimators::sampler::{Arithmetic, Axis, Kernel, Sampler};
use crate::models::MultiBlackScholes;
use crate::numerics::factors::leading_factors;
use crate::numerics::factors::{loadings, weighted_sum};
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::noise::Noise;
use crate::numerics::real::Real;
use crate::stop::{Halt, heed};

pub const COST_UNIT: &str = "one asset at one node of the cosine transform";
/// The largest σ√T for a basket with weights of both signs. No side of its payoff is bounded, and the expansion's
/// error is multiplied by exp(σ√T × range).
pub const MAX_SPREAD_DEVIATION: f64 = 1.5;
const MAX_LEVEL: u8 = 7;
/// A normal variable is beyond this with probability 6e-14.
const NORMAL_RANGE: f64 = 7.5;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CosBasketSpec {
    pub model: MultiBlackScholes,
    pub basket: Basket,
    /// Whether the two mode counts are two axes, or one that doubles both.
    pub multi_index: bool,
    /// One range for all levels, in standard deviations, to compare with the range that grows. It has a bias of its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fixed_range: Option<f64>,
}

/// The discounted payoff is `parity` + (Σ amount × exp(loadings · factors) − `strike`)⁺.
pub struct CosBasketSampler {
    assets: Vec<Asset>,
    strike: f64,
    parity: f64,
    reaches: [Reach; 2],
    /// Roughly the standard deviation of the basket.
    scale: f64,
    multi_index: bool,
}

struct Asset {
    amount: f64,
    inner: [f64; 2],
    outer: Vec<f64>,
}

impl CosBasketSampler {
    pub fn new(CosBasketSpec { model, basket, multi_index, fixed_range }: &CosBasketSpec) -> Self {
        let (count, maturity) = (basket.weights.len(), basket.maturity);
        let held = |at: usize| basket.weights[at] * model.spots[at] * libm::exp(-model.dividend_yield(at) * maturity);
        let values: Vec<f64> = (0..count).map(held).collect();
        let deviation = |at: usize| if values[at] == 0.0 { 0.0 } else { model.volatilities[at] * maturity.sqrt() };
        let exposures: Vec<f64> = (0..count).map(|at| values[at] * deviation(at)).collect();
        let scaled = |factor: Vec<f64>| (0..count).map(|at| factor[at] * deviation(at)).collect::<Vec<_>>();
        let mut factors: Vec<_> =
            leading_factors(model.correlation.concat(), &exposures).into_iter().map(scaled).collect();
        factors.retain(|factor| factor.iter().any(|&loading| loading != 0.0));
        factors.resize(factors.len().max(2), vec![0.0; count]);

        // By put-call parity either option will do. The one out of the money varies less, but where the tails are
        // heavy only a bounded one is safe.
        let strike = basket.strike * libm::exp(-model.rate * maturity);
        let moneyness = values.iter().sum::<f64>() - strike;
        let is_bounded = |sign: f64| values.iter().all(|value| sign * value <= 0.0);
        let heavy_tails = (0..count).any(|at| deviation(at) > 0.75);
        let bounded = [1.0, -1.0].into_iter().find(|&sign| heavy_tails && is_bounded(sign));
        let sign = bounded.unwrap_or(if moneyness < 0.0 { 1.0 } else { -1.0 });

        let asset = |(at, mut loadings): (usize, Vec<f64>)| Asset {
            amount: sign * values[at] * libm::exp(-0.5 * deviation(at) * deviation(at)),
            outer: loadings.split_off(2),
            inner: [loadings[0], loadings[1]],
        };
        let assets: Vec<_> = loadings(&factors, count).into_iter().enumerate().map(asset).collect();
        let kink = nearest_kink(&assets, sign * strike);
        let reach = |axis: usize| {
            // A payoff that grows as exp(ax) has its weight around x = a.
            let growing = assets.iter().filter(|asset| asset.amount > 0.0);
            let growth = growing.map(|asset| asset.inner[axis].abs()).fold(0.0, f64::max);
            let margin = (kink[axis].abs().max(2.0 * growth) - 1.0).max(0.0);
            Reach { margin: fixed_range.unwrap_or(margin), limit: fixed_range.unwrap_or(NORMAL_RANGE + growth) }
        };
        Self {
            reaches: [reach(0), reach(1)],
            assets,
            strike: sign * strike,
            parity: if sign == basket.option.sign() { 0.0 } else { -sign * moneyness },
            scale: (0..count).map(|at| values[at].abs() * deviation(at).min(1.0)).sum(),
            multi_index: *multi_index,
        }
    }

    /// The price, if nothing in the basket is random.
    pub fn certain_value(&self) -> Option<f64> {
        let basket: f64 = self.assets.iter().map(|asset| asset.amount).sum();
        (self.scale == 0.0).then(|| self.parity + (basket - self.strike).max(0.0))
    }

    fn outer_factors(&self) -> usize {
        self.assets[0].outer.len()
    }
}

/// The likeliest inner factors at which the option changes between paying and not, with the outer ones at zero.
/// Every level's range must hold that point, or coarse levels would agree with each other on a wrong value.
fn nearest_kink(assets: &[Asset], strike: f64) -> [f64; 2] {
    let pays = |[x, y]: [f64; 2]| {
        assets.iter().map(|asset| asset.amount * libm::exp(asset.inner[0] * x + asset.inner[1] * y)).sum::<f64>()
            > strike
    };
    let mut points: Vec<_> =
        (-12..=12).flat_map(|x| (-12..=12).map(move |y| [x, y].map(|k| 0.5 * f64::from(k)))).collect();
    points.sort_by(|[a, b], [c, d]| (a * a + b * b).total_cmp(&(c * c + d * d)));
    let at_centre = pays([0.0; 2]);
    points.into_iter().find(|&point| pays(point) != at_centre).unwrap_or_default()
}

/// The levels of the two directions.
fn levels(index: &[u8]) -> [u8; 2] {
    [index[0], index[index.len() - 1]]
}

impl Sampler for CosBasketSampler {
    fn axes(&self) -> Vec<Axis> {
        // The bias falls faster than any power of the mode count. These orders are what the first levels achieve.
        let axis = Axis {
            refinement: 2.0,
            weak_order: 4.0,
            variance_order: 4.0,
            has_expansion: false,
            first_resolved: 0,
            exact: false,
            max_level: MAX_LEVEL,
        };
        vec![axis; if self.multi_index { 2 } else { 1 }]
    }

    fn scales(&self) -> Vec<f64> {
        vec![self.scale]
    }

    fn cost(&self, resolutions: &[Index]) -> f64 {
        // What a normal, an exponential, the weights of a cell and the payoff at a node take, in multiply-adds.
        const NORMAL: f64 = 40.0;
        const EXPONENTIAL: f64 = 35.0;
        const CELL: f64 = 60.0;
        const PAYOFF: f64 = 2.0;
        let assets = self.assets.len() as f64;
        let inner = |index: &Index| {
            let [first, second] = levels(index).map(|level| cells(level) as f64);
            4.0 * (first * second * (assets + PAYOFF) + assets * (EXPONENTIAL + second)) + CELL * (first + second)
        };
        self.outer_factors() as f64 * (NORMAL + assets) + resolutions.iter().map(inner).sum::<f64>()
    }

    fn nanos(&self, resolutions: &[Index], _: Arithmetic, _: Sampling) -> f64 {
        self.cost(resolutions) * 0.04
    }

    fn kernel(&self, resolutions: &[Index], _: Arithmetic) -> Box<dyn Kernel + '_> {
        let rows = |count| vec![Row::default(); count];
        Box::new(CosBasketKernel {
            sampler: self,
            expansions: resolutions.iter().map(|index| Expansion::new(self, levels(index))).collect(),
            normals: rows(self.outer_factors()),
            exponents: rows(self.assets.len()),
            scratch: [rows(self.assets.len()), rows(self.assets.len())],
        })
    }
}

/// The inner expectation at one resolution.
struct Expansion {
    rules: [Rule; 2],
    /// For each direction and cell, the factor on each asset at the cell's centre.
    growths: [Vec<Vec<f64>>; 2],
}

impl Expansion {
    fn new(sampler: &CosBasketSampler, levels: [u8; 2]) -> Self {
        let rules = [0, 1].map(|axis| Rule::new(levels[axis], sampler.reaches[axis]));
        let growths = [0, 1].map(|axis| {
            let at = |centre: &f64| sampler.assets.iter().map(|asset| libm::exp(asset.inner[axis] * centre)).collect();
            rules[axis].centres.iter().map(at).collect()
        });
        Self { rules, growths }
    }

    /// The sum over the nodes that lie on the given sides of their cells' centres.
    #[inline(always)]
    fn quarter(
        &self,
        sampler: &CosBasketSampler,
        exponents: &[Row<f64>],
        sides: [f64; 2],
        [at_offset, on_line]: &mut [Vec<Row<f64>>; 2],
    ) -> Row<f64> {
        let [first, second] = &self.rules;
        for ((value, asset), exponent) in at_offset.iter_mut().zip(&sampler.assets).zip(exponents) {
            let (a, b) = (sides[0] * asset.inner[0], sides[1] * asset.inner[1]);
            *value = lanes!(i => {
                asset.amount * first.offset[i].mul_add(a, second.offset[i].mul_add(b, exponent[i])).exponential()
            });
        }
        let mut total = Row::splat(0.0);
        for (line, growths) in self.growths[1].iter().enumerate() {
            // Sixteen lines take milliseconds at most.
            if line % 16 == 15 {
                heed();
            }
            for ((value, start), growth) in on_line.iter_mut().zip(&*at_offset).zip(growths) {
                *value = lanes!(i => start[i] * growth);
            }
            let mut along = Row::splat(0.0);
            for (cell, growths) in self.growths[0].iter().enumerate() {
                let (basket, weight) = (weighted_sum(growths, on_line), first.weight(cell, sides[0]));
                along = lanes!(i => (basket[i] - sampler.strike).positive_part().mul_add(weight[i], along[i]));
            }
            let weight = second.weight(line, sides[1]);
            total = lanes!(i => along[i].mul_add(weight[i], total[i]));
        }
        total
    }
}

struct CosBasketKernel<'a> {
    sampler: &'a CosBasketSampler,
    expansions: Vec<Expansion>,
    normals: Vec<Row<f64>>,
    /// The outer factors' part of each asset's log return.
    exponents: Vec<Row<f64>>,
    scratch: [Vec<Row<f64>>; 2],
}

impl Kernel for CosBasketKernel<'_> {
    fn sample(&mut self, noise: &mut Noise, out: &mut [Row<f64>]) -> Result<(), Halt> {
        let mut words = [Row::default(); 2];
        words.iter_mut().for_each(|words| noise.words(words));
        self.normals.iter_mut().for_each(|normal| noise.normals(normal));
        vectorised! {
            for (exponent, asset) in self.exponents.iter_mut().zip(&self.sampler.assets) {
                *exponent = weighted_sum(&asset.outer, &self.normals);
            }
            for (expansion, out) in self.expansions.iter_mut().zip(out) {
                for (rule, words) in expansion.rules.iter_mut().zip(&words) {
                    rule.place(&lanes!(i => f64::uniform(words[i])));
                }
                *out = Row::splat(self.sampler.parity);
                for sides in [[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]] {
                    let quarter = expansion.quarter(self.sampler, &self.exponents, sides, &mut self.scratch);
                    *out = lanes!(i => out[i] + quarter[i]);
                }
            }
            Ok(())
        }
    }
}
