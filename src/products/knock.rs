//! What barriers, double barriers and touches have in common: an option, or a rebate in its place.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::contract::{Contract, Fixings, Integrable, Kink, Payoff, Profile, Terms, Timeline, Underlyings, Vanilla};
use super::monitoring::{Monitoring, history_not_counted};
use super::{European, OptionKind};
use crate::analytic;
use crate::invalid::{Invalid, Warning};
use crate::market::time::SAME_TIME;
use crate::models::diffusion::Diffusion;
use crate::models::motion::Space;
use crate::models::paths::{Paths, Series};
use crate::models::process::Process;
use crate::numerics::lanes::{Row, lanes, vectorised};
use crate::numerics::normal::cdf;
use crate::numerics::real::Real;
use crate::observers::{
    Arch, BridgedBarrier, CONTINUITY_CORRECTION, Corridor, FAR, Observation, Observers, Statistic, Touched,
};

/// In standard deviations. A barrier that is nearer than the first is mostly touched at once, and one beyond the second
/// in mid-life, where an [`Arch`] cuts the variance by 2.5 times or more.
const ARCH_DISTANCES: [f64; 2] = [0.35, 0.7];
/// With fewer evenly spaced dates, a continuous barrier follows the discrete one no better than Sobol points do.
const NEARLY_CONTINUOUS: f64 = 40.0;
/// The continuous barrier comes after the final price and the option without barriers.
const BRIDGED_CONTROL: usize = 3;

/// Whether touching a barrier starts the option or ends it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Knock {
    In,
    Out,
}

/// When a sum that depends on a barrier is paid: at the maturity, or as soon as the barrier is touched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PaidAt {
    #[default]
    Maturity,
    Hit,
}

impl PaidAt {
    pub(super) fn is_maturity(&self) -> bool {
        *self == Self::Maturity
    }
}

pub struct KnockOption<'a> {
    pub asset: &'a Option<String>,
    /// Its kind and strike. A touch has none.
    pub option: Option<(OptionKind, f64)>,
    pub monitoring: Monitoring<'a>,
    pub lower: Option<f64>,
    pub upper: Option<f64>,
    pub knock: Knock,
    pub rebate: f64,
    pub rebate_paid: PaidAt,
    /// The pointer to the field that says when.
    pub paid_field: &'static str,
}

impl KnockOption<'_> {
    /// With what the fixings, or under continuous observation the spot, have done to it.
    fn corridor(&self, process: &Process) -> Corridor {
        let (asset, pays_at_hit) = (&process.assets[0], self.rebate_paid == PaidAt::Hit && self.rebate > 0.0);
        let open = Corridor {
            lower: self.lower,
            upper: self.upper,
            touched: Touched::No,
            pays_at_hit,
            arch: self.arch(process),
        };
        let touched =
            match self.monitoring.seen(&asset.history).into_iter().find(|&time| open.is_touched_at(asset.fixing(time)))
            {
                Some(time) if time < -SAME_TIME => Touched::Earlier,
                Some(_) => Touched::Today,
                None if self.monitoring.watches_spot() && open.is_touched_at(asset.spot) => Touched::Today,
                None => Touched::No,
            };
        Corridor { touched, ..open }
    }

    /// An option that knocks in where it is out of the money is paid on paths that turn back. The share rises
    /// gradually with the distance to the barrier, so that the scenarios of a Greek stay close. Under a random volatility
    /// an arch could move some prices the wrong way.
    fn arch(&self, process: &Process) -> Option<Arch> {
        let barrier = match (self.knock, self.option?.0, self.lower, self.upper) {
            (Knock::In, OptionKind::Call, Some(barrier), None) | (Knock::In, OptionKind::Put, None, Some(barrier)) => {
                barrier
            }
            _ => return None,
        };
        let (asset, [near, far]) = (&process.assets[0], ARCH_DISTANCES);
        let variance = asset.law().log_variance(self.monitoring.maturity);
        let distance = libm::log(asset.spot / barrier).abs() / variance.sqrt();
        let share = ((distance - near) / (far - near)).min(1.0);
        (matches!(asset.diffusion, Diffusion::Lognormal(_)) && variance > 0.0 && share > 0.0)
            .then_some(Arch { share, variance })
    }

    /// The option that it has become, if it has knocked in.
    pub fn knocked_in(&self, process: &Process) -> Option<European> {
        let (option, strike) = self.option.filter(|_| self.knock == Knock::In)?;
        let (maturity, asset) = (self.monitoring.maturity, self.asset.clone());
        (self.corridor(process).touched != Touched::No).then_some(European { option, strike, maturity, asset })
    }

    /// The option that is a control: on the price without cash dividends, and as far in the money.
    fn control(&self, process: &Process) -> Option<(OptionKind, f64)> {
        let share = process.assets[0].share_after_dividends(self.monitoring.maturity);
        self.option.map(|(option, strike)| (option, strike / share))
    }

    /// The continuous barrier that is most like one on many dates, if the price is lognormal.
    fn bridged(&self, process: &Process, corridor: Corridor) -> Option<BridgedBarrier> {
        let (asset, maturity, watch) = (&process.assets[0], self.monitoring.maturity, self.monitoring.watch());
        let [(barrier, side)] = Vec::from_iter(corridor.barriers())[..] else { return None };
        // The mean over all times of the gap between two dates, as a share of the maturity.
        let ends = Vec::from_iter([0.0].iter().chain(watch.times()).chain([&maturity]).map(|time| time / maturity));
        let gap: f64 = ends.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum();
        let variance = asset.law().log_variance(maturity);
        let distance = libm::log(barrier / asset.spot) - side * CONTINUITY_CORRECTION * (gap * variance).sqrt();
        let applies = matches!((&asset.diffusion, &asset.jumps), (Diffusion::Lognormal(_), None))
            && corridor.touched == Touched::No
            && gap * NEARLY_CONTINUOUS < 1.0
            && side * distance < 0.0
            && variance > 0.0;
        let drift = libm::log(asset.forward(maturity) / asset.spot) / variance - 0.5;
        applies.then_some(BridgedBarrier { distance, drift, arch: corridor.arch })
    }

    /// The undiscounted value under that barrier, given that of the option without one.
    fn bridged_value(&self, process: &Process, barrier: BridgedBarrier, option: f64) -> Option<f64> {
        let (asset, maturity) = (&process.assets[0], self.monitoring.maturity);
        let (prices, variance) = ([asset.spot, asset.forward(maturity)], asset.law().log_variance(maturity));
        let [chance, touched] =
            analytic::touched(prices, variance, asset.spot * libm::exp(barrier.distance), self.option)?;
        Some(match self.knock {
            Knock::In => touched + self.rebate * (1.0 - chance),
            Knock::Out => option - touched + self.rebate * chance,
        })
    }

    pub(super) fn payoff<R: Real>(&self, terms: &Terms) -> Box<dyn Payoff<R>> {
        let vanilla = |(option, strike)| Vanilla::new(option, strike);
        let payoff = KnockPayoff {
            option: self.option.map(vanilla),
            control: self.control(terms.process).map(vanilla),
            knocks_out: self.knock == Knock::Out,
            rebate: R::of(self.rebate),
            payments: terms.profile.timeline.payments.len(),
        };
        let log_strike = R::of(Space::Log.level(self.option.map_or(1.0, |option| option.1)));
        let barriers = [self.lower.is_some(), self.upper.is_some()];
        if terms.integrates { Box::new(IntegratedPayoff { payoff, log_strike, barriers }) } else { Box::new(payoff) }
    }
}

impl Contract for KnockOption<'_> {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::One(self.asset)
    }

    fn profile(&self, process: &Process) -> Profile {
        let (asset, maturity, corridor) = (&process.assets[0], self.monitoring.maturity, self.corridor(process));
        let is_decided = corridor.touched != Touched::No && (self.knock == Knock::Out || self.option.is_none());
        let mut timeline = Timeline {
            horizon: if is_decided { 0.0 } else { maturity },
            events: vec![],
            observations: vec![Observation::new(
                Series::Price(0),
                Statistic::Survival(corridor),
                self.monitoring.watch(),
            )],
            // What is paid at the hit comes in today's money.
            payments: [maturity].into_iter().chain(corridor.pays_at_hit.then_some(0.0)).collect(),
        };
        // What is at stake at a barrier, if a path can plausibly get there.
        let reach = asset.forward(maturity).max(asset.spot) * libm::exp(6.0 * asset.log_variance(maturity).sqrt());
        let at_stake = self.option.map_or(0.0, |(option, strike)| {
            let at_barriers = corridor.barriers().map(|(barrier, _)| option.sign() * (barrier.min(reach) - strike));
            at_barriers.fold(0.0, f64::max).min(strike.max(asset.spot))
        });
        let sees_spot = |time: &f64| asset.history.fixing(*time).is_none();
        let is_sharp = self.monitoring.watches_spot() || self.monitoring.past().iter().any(sees_spot);
        let is_capped = self.knock == Knock::Out && self.upper.is_some();
        let is_integrable = !self.monitoring.is_continuous() && !corridor.pays_at_hit && timeline.horizon > 0.0;
        let bridged = is_integrable.then(|| self.bridged(process, corridor)).flatten().map(|barrier| Observation {
            statistic: Statistic::BridgedInterval(barrier),
            from_control: BRIDGED_CONTROL,
            ..timeline.observations[0].clone()
        });
        timeline.observations.extend(bridged);
        let is_call = matches!(self.option, Some((OptionKind::Call, _)));
        // A price that ends above an upper barrier has knocked in, if it is watched then.
        let sees_end = self.monitoring.watch().times().last().is_some_and(|&last| last >= maturity - SAME_TIME);
        let becomes_forward = is_call && self.knock == Knock::In && self.upper.is_some() && sees_end;
        Profile {
            discontinuous: true,
            has_parity: becomes_forward && !process.pays_cash_by(maturity),
            integrable: if is_integrable { Integrable::OnEveryDate } else { Integrable::No },
            fixed_size: self.rebate + at_stake,
            holdings: vec![f64::from(self.option.is_some())],
            kinks: corridor
                .barriers()
                .map(|(price, side)| Kink { price, above_on_tie: side < 0.0, is_sharp })
                .collect(),
            ..Profile::vanilla(timeline, is_call && !is_capped)
        }
    }

    /// The controls are the final price, the option without its barriers, and the contract under a continuous barrier.
    fn control_means(&self, process: &Process, profile: &Profile) -> Vec<f64> {
        let (asset, maturity) = (&process.assets[0], self.monitoring.maturity);
        let option =
            self.control(process).and_then(|(option, strike)| analytic::vanilla(asset, option, strike, maturity));
        let bridged = match profile.timeline.observations[..] {
            [_, Observation { statistic: Statistic::BridgedInterval(barrier), .. }] => {
                self.bridged_value(process, barrier, option.unwrap_or(0.0))
            }
            _ => None,
        };
        // A touch has no option, and keeps its place with a 0.
        let option = option.or(bridged.map(|_| 0.0));
        std::iter::once(asset.forward(maturity)).chain(option).chain(bridged).collect()
    }

    fn check(&self, process: &Process) -> Result<Fixings, Invalid> {
        let mut invalid = Invalid::default();
        match (self.lower, self.upper) {
            (None, None) => invalid.add("", "needs lower or upper, or both"),
            (Some(lower), Some(upper)) if lower >= upper => {
                invalid.add("/upper", format!("must be above lower, {lower}"))
            }
            _ => {}
        }
        if self.rebate_paid == PaidAt::Hit && self.knock == Knock::In {
            invalid.add(self.paid_field, "cannot be `hit`, since this sum is paid only if no barrier is touched");
        }
        invalid.nest("", self.monitoring.check());
        invalid.into_result()?;
        // Fixings after a touch no longer matter.
        let (mut fixings, corridor) = (self.monitoring.fixings(&process.assets[0].history), self.corridor(process));
        let touches = |&(_, time): &(usize, f64)| {
            process.assets[0].history.fixing(time).is_some_and(|price| corridor.is_touched_at(price))
        };
        fixings.truncate(fixings.iter().position(touches).map_or(usize::MAX, |at| at + 1));
        Ok(fixings)
    }

    fn doubts(&self, process: &Process, _: &Profile) -> Vec<Warning> {
        // Once the spot has touched, an earlier touch changes only a sum that is paid at the hit.
        let corridor = self.corridor(process);
        let would_count =
            |&price: &f64| corridor.is_touched_at(price) && (corridor.touched == Touched::No || corridor.pays_at_hit);
        let touch = self.monitoring.overlooked(&process.assets[0].history).into_iter().find(would_count);
        Vec::from_iter(touch.map(|price| history_not_counted(price, "touches a barrier")))
    }
}

#[derive(Clone, Copy)]
struct KnockPayoff<R> {
    option: Option<Vanilla<R>>,
    control: Option<Vanilla<R>>,
    knocks_out: bool,
    rebate: R,
    /// 2 if the rebate is paid at the hit, and so apart.
    payments: usize,
}

impl<R: Real> Payoff<R> for KnockPayoff<R> {
    fn settle(&mut self, paths: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]) {
        let ([survival, paid_at_hit], (payments, controls)) = (observers.rows(0), out.split_at_mut(self.payments))
        else {
            unreachable!("a survival has two rows");
        };
        let rebate = if self.payments == 1 { self.rebate } else { R::ZERO };
        vectorised! {
            let price = paths.price(Series::Price(0));
            let option = if let Some(option) = self.option { lanes!(i => option.pays(price[i])) } else { Row::default() };
            let alive = if self.knocks_out { *survival } else { lanes!(i => R::ONE - survival[i]) };
            payments[0] = lanes!(i => (option[i] - rebate).fma(alive[i], rebate));
            if let Some(payment) = payments.get_mut(1) {
                *payment = lanes!(i => self.rebate * paid_at_hit[i]);
            }
            if let [final_price, others @ ..] = controls {
                *final_price = if paths.has_dividends(0) { paths.price(Series::WithoutDividends(0)) } else { price };
                if let [without_barriers] = others {
                    *without_barriers =
                        if let Some(control) = self.control { lanes!(i => control.pays(final_price[i])) } else { Row::default() };
                }
            }
        }
    }
}

/// The expectation of the same over a standard normal Z, where the final log price is y + tilt × Z and the path
/// survives for Z in an interval.
struct IntegratedPayoff<R> {
    payoff: KnockPayoff<R>,
    log_strike: R,
    /// Whether there is a lower barrier, and an upper one.
    barriers: [bool; 2],
}

impl<R: Real> IntegratedPayoff<R> {
    /// The payoff where the path survives between `lower` and `upper`. `whole` is the option's value over all Z.
    #[inline(always)]
    fn between(&self, [lower, upper]: [&Row<R>; 2], [forward, tilt, at_strike, whole]: [&Row<R>; 4]) -> Row<R> {
        let (KnockPayoff { option, knocks_out, rebate, .. }, mut inside) = (self.payoff, *whole);
        if let Some(option @ Vanilla { sign, .. }) = option {
            let ends = if sign > R::ZERO { [(lower, 0), (upper, 1)] } else { [(upper, 1), (lower, 0)] };
            for (at, (end, barrier)) in ends.into_iter().enumerate() {
                if self.barriers[barrier] {
                    let beyond =
                        option_above(option, forward, tilt, &lanes!(i => at_strike[i].at_least(sign * end[i])));
                    inside = if at == 0 { beyond } else { lanes!(i => inside[i] - beyond[i]) };
                }
            }
        }
        let paid = if knocks_out { inside } else { lanes!(i => whole[i] - inside[i]) };
        if rebate == R::ZERO {
            return paid;
        }
        let touched: Row<R> = lanes!(i => cdf(lower[i]) + cdf(-upper[i]));
        lanes!(i => rebate.fma(if knocks_out { touched[i] } else { R::ONE - touched[i] }, paid[i]))
    }
}

impl<R: Real> Payoff<R> for IntegratedPayoff<R> {
    fn settle(&mut self, _: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]) {
        let [_, _, y, tilt] = observers.rows(0) else { unreachable!("a safe interval has four rows") };
        let far = R::of(FAR);
        vectorised! {
            let forward: Row<R> = lanes!(i => (R::HALF * tilt[i]).fma(tilt[i], y[i]).exponential());
            let (mut at_strike, mut whole) = (Row::<R>::default(), Row::<R>::default());
            if let Some(option) = self.payoff.option {
                // Z is turned so that the option pays above `at_strike`.
                at_strike = lanes!(i => ((self.log_strike - y[i]) * (option.sign / tilt[i])).at_least(-far).at_most(far));
                whole = option_above(option, &forward, tilt, &at_strike);
            }
            for (observation, row) in out.iter_mut().step_by(BRIDGED_CONTROL).enumerate() {
                let ends = observers.rows(observation);
                *row = self.between([&ends[0], &ends[1]], [&forward, tilt, &at_strike, &whole]);
            }
            for (control, row) in out[1..].iter_mut().zip([&forward, &whole]) {
                *control = *row;
            }
        }
    }
}

/// The expectation of an option's linear part over sign × Z > `from`, by Black's formula.
#[inline(always)]
fn option_above<R: Real>(
    Vanilla { sign, strike }: Vanilla<R>,
    forward: &Row<R>,
    tilt: &Row<R>,
    from: &Row<R>,
) -> Row<R> {
    lanes!(i => sign * forward[i].fma(cdf(sign.fma(tilt[i], -from[i])), -strike * cdf(-from[i])))
}
