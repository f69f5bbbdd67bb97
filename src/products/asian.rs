//! Options on an average price.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{Contract, Fixings, Integrable, Payoff, Profile, Terms, Timeline, Underlyings, Vanilla};
use super::harmonics::{Bounded, Harmonics, SwitchedExcess};
use super::monitoring::Monitoring;
use super::terminal::Claim;
use crate::analytic::{self, GeometricMean};
use crate::invalid::Invalid;
use crate::market::schedule::Schedule;
use crate::market::time::Maturity;
use crate::models::asset::AssetProcess;
use crate::models::motion::Space;
use crate::models::paths::{Paths, Series};
use crate::models::process::Process;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::real::Real;
use crate::observers::looks::Watch;
use crate::observers::{Observation, Observers, Statistic};

/// The nominal time of an [`IntegratedPayoff`].
const INTEGRATED_NANOS: f64 = 15.0;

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
    pub(crate) fn monitoring(&self) -> Monitoring<'_> {
        Monitoring::new(self.maturity, self.observation_count, &self.observation_times)
    }

    /// What is averaged.
    fn space(&self) -> Space {
        if self.average == Average::Geometric { Space::Log } else { Space::Price }
    }

    /// The whole average as (the part that is fixed, the weight of the mean over `watch`). For a geometric average,
    /// both are of the logarithm.
    pub(crate) fn split(&self, asset: &AssetProcess, watch: &Watch) -> (f64, f64) {
        let level = |price: f64| self.space().level(price);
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

    /// The strike on the mean to come of the price without cash dividends that is as far in the money.
    fn control_strike(&self, asset: &AssetProcess, watch: &Watch) -> f64 {
        let ((past, weight), times) = (self.split(asset, watch), watch.times());
        let [first, last] = [times.first(), times.last()].map(|time| time.copied().unwrap_or(0.0));
        let share = 0.5 * (asset.share_after_dividends(first) + asset.share_after_dividends(last));
        if weight > 0.0 { (self.strike - past) / (weight * share) } else { 0.0 }
    }

    pub(super) fn payoff<R: Real>(&self, terms: &Terms) -> Box<dyn Payoff<R>> {
        let (asset, observations) = (&terms.process.assets[0], &terms.profile.timeline.observations);
        let ((past, weight), watch) = (self.split(asset, &observations[0].watch), &observations[0].watch);
        let (past, weight, last_observation) = (R::of(past), R::of(weight), observations.len() - 1);
        if self.average == Average::Geometric {
            let conditional = terms.conditional || terms.integrates;
            let claim = Claim::new(self.option, self.strike, None, &Terms { space: Space::Log, conditional, ..*terms });
            return Box::new(GeometricPayoff {
                claim,
                past,
                weight,
                last_observation,
                harmonics: terms.profile.harmonics,
            });
        }
        let strike = self.control_strike(asset, watch);
        let excess = SwitchedExcess::new(asset, watch.times(), strike);
        if terms.integrates {
            let claim = Claim::new(self.option, strike, None, &Terms { conditional: true, ..*terms });
            return Box::new(IntegratedPayoff { claim, excess, weight });
        }
        Box::new(ArithmeticPayoff {
            vanilla: Vanilla::new(self.option, self.strike),
            control: Vanilla::new(self.option, strike),
            excess,
            past,
            weight,
            last_observation,
        })
    }
}

impl Contract for Asian {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::One(&self.asset)
    }

    fn profile(&self, process: &Process) -> Profile {
        let watch = self.monitoring().watch();
        let horizon = watch.times().last().copied().unwrap_or(0.0);
        let (is_arithmetic, pays_cash) = (self.average == Average::Arithmetic, process.pays_cash_by(horizon));
        let average = |of: Series, space, from_control| Observation {
            of: of.into(),
            statistic: Statistic::Average(space),
            watch: watch.clone(),
            from_control,
        };
        let observations = [
            Some(average(Series::Price(0), self.space(), 0)),
            pays_cash.then(|| average(Series::WithoutDividends(0), self.space(), 1)),
            is_arithmetic.then(|| average(Series::WithoutDividends(0), Space::Log, 2)),
        ];
        let (past, weight) = self.split(&process.assets[0], &watch);
        let harmonics = match &watch {
            Watch::Dates(dates) if !is_arithmetic && !pays_cash => {
                let log_strike = (libm::log(self.strike) - past) / weight;
                Harmonics::new(&process.assets[0], dates, log_strike, Bounded::Put { strike: self.strike, weight })
            }
            _ => None,
        };
        let integrable = match &watch {
            // With one date, the direction that is integrated would be all the noise there is.
            _ if horizon == 0.0 || watch.times().len() < 2 => Integrable::No,
            _ if !is_arithmetic => Integrable::OnAnyGrid,
            Watch::Dates(_) if !pays_cash => Integrable::BeforeFirstDate,
            _ => Integrable::No,
        };
        let timeline = Timeline::observing(horizon, observations.into_iter().flatten().collect(), vec![self.maturity]);
        Profile {
            // An average moves about 1/√3 as much as the final price.
            holdings: vec![0.6 * weight],
            has_parity: (is_arithmetic || weight == 1.0 || harmonics.is_some()) && !pays_cash,
            harmonics,
            integrable,
            nanos: [0.0, if is_arithmetic { INTEGRATED_NANOS } else { 0.0 }],
            ..Profile::vanilla(timeline, self.option == OptionKind::Call)
        }
    }

    /// An arithmetic average's controls are that average, an option on the geometric mean, that mean, and a
    /// [`SwitchedExcess`], all of the price without cash dividends and weighted as the average to come is. A geometric
    /// average has that mean, or else the whole average and its harmonics.
    fn control_means(&self, process: &Process, Profile { timeline, harmonics, .. }: &Profile) -> Vec<f64> {
        let (asset, watch) = (&process.assets[0], &timeline.observations[0].watch);
        let (past, weight) = self.split(asset, watch);
        if let Some(harmonics) = harmonics {
            let whole = GeometricMean::new(asset, watch.times()).map(|mean| libm::exp(past + mean.log_moment(weight)));
            return whole.into_iter().chain(harmonics.means(asset, watch.times())).collect();
        }
        // At a strike of zero an option's formula is the mean's, and takes no quadrature.
        let is_geometric = self.average == Average::Geometric;
        let strike = if is_geometric { 0.0 } else { self.control_strike(asset, watch) };
        let (mean, geometric) = match watch {
            Watch::Dates(dates) => (
                dates.iter().map(|&date| asset.forward(date)).sum::<f64>() / dates.len() as f64,
                // With one date the two means are the same, and the control would be the answer.
                (is_geometric || strike > 0.0 && dates.len() > 1)
                    .then(|| analytic::geometric_asian(asset, self.option, strike, dates)),
            ),
            Watch::Between(_) => (
                asset.average_forward(timeline.horizon),
                (is_geometric || strike > 0.0)
                    .then(|| analytic::continuous_geometric_asian(asset, self.option, strike, timeline.horizon)),
            ),
        };
        let Some([option, geometric]) = geometric.flatten() else {
            return Vec::from_iter((!is_geometric).then_some(weight * mean));
        };
        if is_geometric {
            return vec![weight * geometric];
        }
        let Watch::Dates(dates) = watch else { return [mean, option, geometric].map(|mean| weight * mean).into() };
        let excess = SwitchedExcess::new(asset, dates, strike).and_then(|excess| excess.mean(asset, dates));
        [mean, option, geometric].into_iter().chain(excess).map(|mean| weight * mean).collect()
    }

    /// The options on A and on G differ by at most A − G. A path whose logarithm rises steadily by x has A − G = Gx²/24,
    /// and moves the payoff by Gx/2. Six deviations out that is a share of half a deviation, and the controls that
    /// hold A − G add as much again. The rest of the multiples do not cancel at all.
    fn residual_share(&self, multiples: &[f64], deviation: f64) -> f64 {
        match (self.average, multiples) {
            (Average::Arithmetic, [arithmetic, option, geometric, ..]) => {
                (deviation + (1.0 - option).abs() + (arithmetic + geometric).abs()).min(1.0)
            }
            _ => 1.0,
        }
    }

    fn check(&self, process: &Process) -> Result<Fixings, Invalid> {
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
        invalid.into_result().map(|()| self.monitoring().fixings(&process.assets[0].history))
    }
}

#[derive(Clone, Copy)]
struct ArithmeticPayoff<R> {
    vanilla: Vanilla<R>,
    control: Vanilla<R>,
    excess: Option<SwitchedExcess>,
    past: R,
    weight: R,
    /// The geometric control's. The arithmetic control's is the one before.
    last_observation: usize,
}

impl<R: Real> Payoff<R> for ArithmeticPayoff<R> {
    fn settle(&mut self, _: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]) {
        let Self { vanilla, control, excess, past, weight, last_observation } = *self;
        vectorised! {
            let mean = &observers.rows(0)[0];
            out[0] = lanes!(i => vanilla.pays(mean[i].fma(weight, past)));
            if let Some(first) = out.get_mut(1) {
                let mean = &observers.rows(last_observation - 1)[0];
                *first = lanes!(i => weight * mean[i]);
            }
            if let [_, arithmetic, option, mean, rest @ ..] = out {
                let logarithm = &observers.rows(last_observation)[0];
                let geometric = Space::Log.prices(logarithm);
                (*option, *mean) = (lanes!(i => weight * control.pays(geometric[i])), lanes!(i => weight * geometric[i]));
                if let ([switched], Some(excess)) = (rest, excess) {
                    let switch = excess.switch(logarithm, None);
                    *switched = lanes!(i => (arithmetic[i] - mean[i]) * switch[i]);
                }
            }
        }
    }
}

/// The expectations of the same over a Gaussian that multiplies every price by its exponential. It moves A and G across
/// the strike together, so what the controls leave is smooth, and two levels agree on it far more closely.
struct IntegratedPayoff<R> {
    /// On the mean to come.
    claim: Claim<R>,
    excess: Option<SwitchedExcess>,
    weight: R,
}

impl<R: Real> Payoff<R> for IntegratedPayoff<R> {
    fn settle(&mut self, paths: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]) {
        let (variance, mean) = (&paths.state(Series::Price(0)).undrawn, &observers.rows(0)[0]);
        let [deviation, logarithm] =
            vectorised!([lanes!(i => variance[i].root()), lanes!(i => mean[i].at_least(R::TINY).logarithm())]);
        self.claim.value(&logarithm, &deviation, out);
        if out.len() > 2 {
            let logarithm = &observers.rows(1)[0];
            self.claim.value(logarithm, &deviation, &mut out[2..]);
            if let ([_, arithmetic, _, geometric, switched], Some(excess)) = (&mut *out, self.excess) {
                vectorised! {
                    // Weighing by the factor adds its variance to the Gaussian's mean.
                    let switch = excess.switch(&lanes!(i => logarithm[i] + variance[i]), Some(variance));
                    *switched = lanes!(i => (arithmetic[i] - geometric[i]) * switch[i]);
                }
            }
        }
        vectorised! {
            for row in out {
                set_lanes!(row, i => row[i] * self.weight);
            }
        }
    }
}

struct GeometricPayoff<R> {
    claim: Claim<R>,
    /// Both of the logarithm.
    past: R,
    weight: R,
    /// That of the price without cash dividends.
    last_observation: usize,
    harmonics: Option<Harmonics>,
}

impl<R: Real> Payoff<R> for GeometricPayoff<R> {
    fn settle(&mut self, _: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]) {
        let Self { claim, past, weight, last_observation, harmonics } = *self;
        let (rows, zero) = (observers.rows(0), Row::default());
        let deviation = rows.get(1).unwrap_or(&zero);
        let whole = vectorised!([lanes!(i => rows[0][i].fma(weight, past)), lanes!(i => weight * deviation[i])]);
        claim.value(&whole[0], &whole[1], &mut out[..1]);
        let [_, first, rest @ ..] = out else { return };
        vectorised! {
            let mean = &observers.rows(last_observation)[0];
            if let Some(harmonics) = &harmonics {
                *first = lanes!(i => (R::HALF * whole[1][i]).fma(whole[1][i], whole[0][i]).exponential());
                harmonics.write(mean, rows.get(1), rest);
            } else {
                *first = lanes!(i => weight * (R::HALF * deviation[i]).fma(deviation[i], mean[i]).exponential());
            }
        }
    }
}
