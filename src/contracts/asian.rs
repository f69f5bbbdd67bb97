//! Options on an average price.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{Contract, dated};
use super::lowered::Lowered;
use super::monitoring::Monitoring;
use super::today::{Known, Today};
use super::underlyings::Underlyings;
use crate::graph::input::{Statistic, Watch};
use crate::graph::operations::{Binary, Unary};
use crate::invalid::Invalid;
use crate::market::schedule::Schedule;
use crate::market::time::Maturity;

/// Pays (A − K)⁺ for a call, or (K − A)⁺ for a put, where A is the average price.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Asian {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, in the asset's currency.
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: f64,
    /// When it pays.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
    /// The kind of mean; arithmetic if left out.
    #[serde(default)]
    pub average: Average,
    /// n observations, at T/n, 2T/n, … T. With neither this nor `observation_times`, observation is continuous.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, maximum = 100_000)]
    pub observation_count: Option<u32>,
    /// The observations, up to the maturity. Those up to and including today are read from the asset's `history`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Schedule>)]
    pub observation_times: Option<Vec<f64>>,
    /// Prices already observed. Each weighs as much as a future observation.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 100_000)]
    pub past_fixings: Vec<f64>,
    /// For a continuous average that has already begun, its value so far. It needs `elapsed`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1e-12, maximum = 1e12)]
    pub running_average: Option<f64>,
    /// The years that `running_average` covers.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0, maximum = 200)]
    pub elapsed: Option<f64>,
    /// The name of the asset, which a market of several needs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asset: Option<String>,
}

/// How prices are averaged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Average {
    #[default]
    Arithmetic,
    Geometric,
}

impl Asian {
    fn monitoring(&self) -> Monitoring<'_> {
        Monitoring::new(self.maturity, self.observation_count, &self.observation_times)
    }

    /// Lets a continuous average see a price for some years.
    pub(super) fn see(&mut self, price: f64, years: f64) {
        let (elapsed, years) = (self.elapsed.unwrap_or(0.0), years.min(self.maturity));
        if self.monitoring().is_continuous() && years > 0.0 {
            let (before, share) = (self.running_average.unwrap_or(price), years / (elapsed + years));
            let average = match self.average {
                Average::Arithmetic => before + share * (price - before),
                Average::Geometric => before * libm::pow(price / before, share),
            };
            (self.running_average, self.elapsed) = (Some(average), Some(elapsed + years));
        }
    }

    /// The whole average as (the part that is fixed, the weight of the mean over `watch`). For a geometric average,
    /// both are of the logarithm.
    fn split(&self, asset: &Known, watch: &Watch) -> (f64, f64) {
        let level = |price: f64| if self.average == Average::Geometric { libm::log(price) } else { price };
        let (sum, fixed, to_come) = match watch {
            Watch::Dates(dates) => {
                let replayed = self.monitoring().past().into_iter().map(|time| asset.fixing(time));
                let fixings: Vec<f64> = self.past_fixings.iter().copied().chain(replayed).map(level).collect();
                (fixings.iter().sum(), fixings.len() as f64, dates.len() as f64)
            }
            Watch::Between([_, left]) => match self.running_average.zip(self.elapsed) {
                Some((average, elapsed)) if elapsed > 0.0 => (level(average) * elapsed, elapsed, *left),
                _ if *left == 0.0 => (level(asset.spot), 1.0, 0.0),
                _ => (0.0, 0.0, *left),
            },
        };
        (sum / (fixed + to_come), to_come / (fixed + to_come))
    }
}

dated!(Asian, observation_times);

impl Contract for Asian {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::One(&self.asset)
    }

    fn check(&self, _: &Today) -> Result<(), Invalid> {
        let (mut invalid, is_continuous) = (Invalid::default(), self.monitoring().is_continuous());
        invalid.nest("", self.monitoring().check());
        if self.observation_times.as_ref().is_some_and(Vec::is_empty) && self.past_fixings.is_empty() {
            invalid.add("/observation_times", "is empty, and there are no past_fixings to average");
        }
        if is_continuous && !self.past_fixings.is_empty() {
            invalid.add("/past_fixings", "needs discrete observations; a continuous average takes running_average");
        }
        for (at, _) in self.past_fixings.iter().enumerate().filter(|(_, fixing)| !(1e-12..=1e12).contains(*fixing)) {
            invalid.add(format!("/past_fixings/{at}"), "must be a price between 1e-12 and 1e12");
        }
        match (self.running_average, self.elapsed) {
            (Some(_), _) if !is_continuous => {
                invalid.add("/running_average", "is for a continuous average; discrete observations take past_fixings")
            }
            (Some(_), None) => invalid.add("/elapsed", "is required with running_average"),
            (None, Some(_)) => invalid.add("/running_average", "is required with elapsed"),
            _ => {}
        }
        invalid.into_result()
    }

    fn lower(&self, out: &mut Lowered) -> Result<(), Invalid> {
        let (asset, watch) = (out.today.assets[0], self.monitoring().watch());
        let ((past, weight), is_geometric) =
            (self.split(&asset, &watch.aged(out.passed)), self.average == Average::Geometric);
        out.fixings = self.monitoring().fixings(asset.history);
        let mut average = out.graph.constant(past);
        let statistic = if is_geometric { Statistic::LogAverage } else { Statistic::Average };
        if let Some(mean) = out.statistic(statistic, &watch, watch.end()) {
            let to_come = out.graph.with_constant(Binary::Multiply, mean, weight);
            average = out.graph.binary(Binary::Add, average, to_come);
        }
        let price = if is_geometric { out.graph.unary(Unary::Exp, average) } else { average };
        let amount = out.graph.vanilla(self.option.sign(), price, self.strike);
        out.pay(self.maturity, amount);
        Ok(())
    }
}
