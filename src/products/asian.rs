//! Options on an average price.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::averager::Averager;
use super::contract::{Contract, Payoff, Profile, Reading, Terms, Timeline, Vanilla, Watch};
use crate::analytic;
use crate::invalid::Invalid;
use crate::models::Model;
use crate::models::motion::{Position, Space, Stride};
use crate::models::process::Process;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::real::Real;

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
    /// Years from today to payment.
    #[schema(minimum = 0, maximum = 200)]
    pub maturity: f64,
    /// The kind of mean; arithmetic if left out.
    #[serde(default)]
    pub average: Average,
    /// n observations, at T/n, 2T/n, … T. With neither this nor `observation_times`, observation is continuous.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, maximum = 100_000)]
    pub observation_count: Option<u32>,
    /// Increasing years from today, after today and up to the maturity.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(max_items = 100_000)]
    pub observation_times: Option<Vec<f64>>,
    /// Prices already observed. Each weighs as much as a future observation.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(max_items = 100_000)]
    pub past_fixings: Vec<f64>,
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
    /// The average of all fixings as (the past ones' part, the weight of the mean of those to come). For a geometric
    /// average, both are of the logarithm.
    pub(crate) fn split(&self, watch: &Watch) -> (f64, f64) {
        let Watch::Dates(dates) = watch else { return (0.0, 1.0) };
        let space = if self.average == Average::Geometric { Space::Log } else { Space::Price };
        let count = (dates.len() + self.past_fixings.len()) as f64;
        (self.past_fixings.iter().map(|&fixing| space.level(fixing)).sum::<f64>() / count, dates.len() as f64 / count)
    }

    pub(super) fn payoff<R: Real>(&self, terms: &Terms) -> Box<dyn Payoff<R>> {
        let (past, weight) = self.split(&terms.timeline.watch);
        let averager = |space| Averager::new(space, terms);
        let arithmetic = self.average == Average::Arithmetic;
        let prices = arithmetic.then(|| averager(Space::Price));
        let logarithms = (!arithmetic || terms.controls > 1).then(|| averager(Space::Log));
        Box::new(AveragePayoff {
            vanilla: Vanilla::new(self.option, self.strike),
            past: R::of(past),
            weight: R::of(weight),
            space: terms.space,
            arithmetic,
            averagers: prices.into_iter().chain(logarithms).collect(),
        })
    }
}

impl Contract for Asian {
    fn profile(&self, _: &dyn Process) -> Profile {
        let watch = Watch::new(self.maturity, self.observation_count, &self.observation_times);
        let horizon =
            if let Watch::Dates(dates) = &watch { dates.last().copied().unwrap_or(0.0) } else { self.maturity };
        let (geometric, exposure) = (self.average == Average::Geometric, 0.6 * self.split(&watch).1);
        let vanilla = Profile::vanilla(
            Timeline { horizon, watch },
            Reading::Average { geometric },
            self.option == OptionKind::Call,
        );
        Profile { exposure, has_parity: !geometric, ..vanilla }
    }

    /// An arithmetic average's controls are the average itself, the same option on the geometric mean, and that mean.
    fn control_means(&self, model: &Model, process: &dyn Process, timeline: &Timeline) -> Vec<f64> {
        let forward = process.forwards()[0];
        if self.average == Average::Geometric {
            return vec![forward.at(timeline.horizon)];
        }
        let (past, weight) = self.split(&timeline.watch);
        let strike = (self.strike - past) / weight;
        let (mean, geometric) = match (&timeline.watch, model) {
            (Watch::Dates(dates), _) => {
                let mean = dates.iter().map(|&date| forward.at(date)).sum::<f64>() / dates.len() as f64;
                // With one date the two means are the same, and the control would be the answer.
                (
                    mean,
                    (strike > 0.0 && dates.len() > 1)
                        .then(|| analytic::geometric_asian(model, self.option, strike, dates))
                        .flatten(),
                )
            }
            (_, Model::BlackScholes(_)) => {
                let variance = process.log_variance(timeline.horizon);
                let centre = forward.at(0.5 * timeline.horizon) * libm::exp(-variance / 12.0);
                (
                    forward.average(timeline.horizon),
                    Some([analytic::black(self.option, centre, strike, variance / 3.0), centre]),
                )
            }
            _ => (forward.average(timeline.horizon), None),
        };
        let geometric = geometric.into_iter().flat_map(|[option, mean]| [weight * option, past + weight * mean]);
        std::iter::once(past + weight * mean).chain(geometric).collect()
    }

    fn check(&self, _: &dyn Process) -> Result<(), Invalid> {
        let mut invalid = Invalid::default();
        invalid.nest("", Watch::check(self.maturity, self.observation_count, &self.observation_times));
        if self.observation_times.as_ref().is_some_and(Vec::is_empty) && self.past_fixings.is_empty() {
            invalid.add("/observation_times", "is empty, and there are no past_fixings to average");
        }
        if self.observation_count.is_none() && self.observation_times.is_none() && !self.past_fixings.is_empty() {
            invalid.add("/past_fixings", "needs observation_count or observation_times, or the fixings have no weight");
        }
        for (at, _) in self.past_fixings.iter().enumerate().filter(|(_, fixing)| !(1e-12..=1e12).contains(*fixing)) {
            invalid.add(format!("/past_fixings/{at}"), "must be a price between 1e-12 and 1e12");
        }
        invalid.into_result()
    }
}

struct AveragePayoff<R: Real> {
    vanilla: Vanilla<R>,
    past: R,
    weight: R,
    space: Space,
    arithmetic: bool,
    /// The option's own, and for an arithmetic one with a geometric control, that of the logarithms.
    averagers: Vec<Averager<R>>,
}

impl<R: Real> Payoff<R> for AveragePayoff<R> {
    fn start(&mut self, _: &Position<R>) {
        vectorised! {
            for averager in &mut self.averagers {
                averager.start();
            }
        }
    }

    fn observe(&mut self, position: &Position<R>, stride: &Stride<R>) {
        vectorised! {
            for averager in &mut self.averagers {
                averager.observe(position, stride);
            }
        }
    }

    fn settle(&mut self, position: &Position<R>, normal: &Row<R>, out: &mut [Row<R>]) {
        vectorised! {
            let Self { vanilla, past, weight, .. } = *self;
            let mean = self.averagers[0].average(normal);
            let average = lanes!(i => mean[i].fma(weight, past));
            let average = if self.arithmetic { average } else { Space::Log.prices(&average) };
            out[0] = lanes!(i => vanilla.pays(average[i]));
            if let Some(control) = out.get_mut(1) {
                *control = if self.arithmetic { average } else { self.space.prices(&position.level) };
            }
            if let Some(logarithms) = self.averagers.get(1) {
                let mean = logarithms.average(normal);
                let geometric: Row<R> = lanes!(i => mean[i].exponential().fma(weight, past));
                (out[2], out[3]) = (lanes!(i => vanilla.pays(geometric[i])), geometric);
            }
        }
    }
}
