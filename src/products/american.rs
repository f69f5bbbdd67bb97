//! Calls and puts that can be exercised early.
//!
//! On a lognormal asset the European option's value is a known martingale. The contract is then recast as that value
//! today, and the right to give it up for the payoff. Only the early exercise premium is left to simulate.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::OptionKind;
use super::contract::{Contract, Fixings, Profile, Terms, Timeline, Underlyings, Vanilla};
use super::exercise::{Amounts, Exercisable, Flow, MAX_OFFERS, Right};
use crate::invalid::Invalid;
use crate::market::schedule::Schedule;
use crate::market::time::{Maturity, SAME_TIME, check_increasing, check_not_after};
use crate::models::asset::AssetProcess;
use crate::models::diffusion::Diffusion;
use crate::models::motion::{Space, Stride};
use crate::models::paths::{Paths, Series};
use crate::models::process::Process;
use crate::numerics::checkpoint::Transfer;
use crate::numerics::lanes::{Row, lanes, set_lanes, vectorised};
use crate::numerics::normal::cdfs;
use crate::numerics::real::Real;
use crate::observers::Observers;

/// Pays (S − K)⁺ for a call, or (K − S)⁺ for a put, when the holder chooses.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct American {
    /// Call or put.
    pub option: OptionKind,
    /// The strike, in the asset's currency.
    #[schema(minimum = 0, maximum = 1e12)]
    pub strike: f64,
    /// When it expires. It can always be exercised then.
    #[schema(value_type = Maturity)]
    pub maturity: f64,
    /// When else it can be exercised; at any time, today included, if left out. Those before today were not used.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Schedule>)]
    pub exercise_times: Option<Vec<f64>>,
    /// The name of the asset, which a market of several needs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asset: Option<String>,
}

impl American {
    /// The listed times from today on, short of the maturity.
    fn early_times(&self) -> impl Iterator<Item = f64> {
        let early = -SAME_TIME..self.maturity - SAME_TIME;
        self.exercise_times.iter().flatten().copied().filter(move |time| early.contains(time))
    }

    /// Times that every level of exercise at any time has to hold. A drift μ away from the money outruns the noise after
    /// σ²/μ² years, so all the value of an option at the money is gained by then. Evenly spaced dates that are further
    /// apart would all agree on missing it. These halve the maturity until they are within it.
    fn first_days(&self, asset: &AssetProcess) -> Vec<f64> {
        /// What is gained in a shorter time is under a thousandth of σ√T.
        const MOST_HALVINGS: i32 = 20;
        let escape = -self.option.sign() * asset.growth.integral(self.maturity);
        let share = asset.law().log_variance(self.maturity) / escape.max(0.0).powi(2);
        // Level 0 has four dates in any case.
        let halvings =
            if share > 0.0 && share < 0.25 { (-libm::log2(share).floor() as i32).min(MOST_HALVINGS) } else { 0 };
        (1..=halvings).rev().map(|halving| libm::ldexp(self.maturity, -halving)).collect()
    }

    pub(super) fn exercisable<'a, R: Real>(&self, terms: &Terms<'a>) -> Box<dyn Exercisable<R> + 'a> {
        let (timeline, asset) = (&terms.profile.timeline, &terms.process.assets[0]);
        let is_lognormal = matches!(asset.diffusion, Diffusion::Lognormal(_)) && asset.jumps.is_none();
        Box::new(Offers {
            vanilla: Vanilla::new(self.option, self.strike),
            european_strike: (is_lognormal && terms.controls > 0)
                .then(|| self.strike / asset.share_after_dividends(timeline.horizon)),
            process: terms.process,
            dates: self.exercise_times.is_some().then_some(&timeline.events),
            horizon: timeline.horizon,
            offers_today: self.early_times().any(|time| time <= SAME_TIME),
            owes_european: false,
            next_date: 0,
            due: None,
        })
    }
}

impl Contract for American {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::One(&self.asset)
    }

    fn profile(&self, process: &Process) -> Profile {
        let at_any_time = self.exercise_times.is_none() && self.maturity > 0.0;
        let early = if at_any_time { self.first_days(&process.assets[0]) } else { self.early_times().collect() };
        let events = early.into_iter().chain([self.maturity]).filter(|&time| time > SAME_TIME).collect();
        let intrinsic = Vanilla::new(self.option, self.strike).pays(process.assets[0].spot);
        let right = Right {
            side: 1.0,
            offers: (!at_any_time).then(|| self.early_times().count()),
            intrinsic: if at_any_time { intrinsic } else { 0.0 },
            variables: 0,
            rankings: vec![],
        };
        let timeline = Timeline { events, ..Timeline::at_maturity(self.maturity) };
        Profile { right: Some(right), ..Profile::vanilla(timeline, self.option == OptionKind::Call) }
    }

    fn control_means(&self, _: &Process, _: &Profile) -> Vec<f64> {
        vec![]
    }

    fn check(&self, _: &Process) -> Result<Fixings, Invalid> {
        let Some(times) = &self.exercise_times else { return Ok(vec![]) };
        let faults = check_not_after(times, self.maturity).and_then(|()| {
            if self.early_times().count() > MAX_OFFERS {
                Err(Invalid::at("", format!("may have at most {MAX_OFFERS} to come; leave them out for any time")))
            } else {
                check_increasing(times)
            }
        });
        faults.map(|()| vec![]).map_err(|faults| faults.under("/exercise_times"))
    }
}

/// Every amount is carried to the maturity, where the timeline has its one payment.
struct Offers<'a, R> {
    vanilla: Vanilla<R>,
    /// If it is recast. The European option is on the price without cash dividends, and as far in the money.
    european_strike: Option<f64>,
    process: &'a Process,
    /// Without these, every step ends in an offer.
    dates: Option<&'a Vec<f64>>,
    horizon: f64,
    offers_today: bool,
    owes_european: bool,
    next_date: usize,
    /// The time of a flow that has not been read.
    due: Option<f64>,
}

impl<R: Real> Offers<'_, R> {
    /// Black's formula, undiscounted.
    #[inline(always)]
    fn european(&self, paths: &Paths<R>, now: f64) -> Option<Row<R>> {
        let (strike, asset, sign) = (self.european_strike?, &self.process.assets[0], self.vanilla.sign);
        let deviation = (asset.log_variance(self.horizon) - asset.log_variance(now)).max(0.0).sqrt();
        let growth = asset.growth.integral(self.horizon) - asset.growth.integral(now);
        let logarithm = paths.log_price(Series::WithoutDividends(0));
        let [scale, moneyness, half, growth, strike] =
            [1.0 / deviation.max(1e-12), growth - Space::Log.level(strike), 0.5 * deviation, growth, strike].map(R::of);
        let depth: Row<R> = lanes!(i => sign * (logarithm[i] + moneyness) * scale);
        let (above, below) =
            (cdfs(&lanes!(i => sign.fma(half, depth[i]))), cdfs(&lanes!(i => sign.fma(-half, depth[i]))));
        Some(lanes!(i => sign * (logarithm[i] + growth).exponential().fma(above[i], -strike * below[i])))
    }
}

impl<R: Real> Exercisable<R> for Offers<'_, R> {
    fn start(&mut self, _: &Paths<R>) {
        self.owes_european = self.european_strike.is_some();
        (self.next_date, self.due) = (0, (self.offers_today || self.horizon == 0.0).then_some(0.0));
    }

    fn advance(&mut self, _: &Paths<R>, _: &mut Observers<R>, stride: &Stride<R>, _: &Row<R>) {
        let now = stride.step.start + stride.step.length;
        if self.dates.is_none_or(|dates| dates.get(self.next_date).is_some_and(|&date| date <= now + SAME_TIME)) {
            (self.next_date, self.due) = (self.next_date + 1, Some(now));
        }
    }

    fn next(&mut self, paths: &Paths<R>, Amounts { amount, flag, alive, .. }: &mut Amounts<R>) -> Option<Flow> {
        if std::mem::take(&mut self.owes_european) {
            vectorised!((*amount, *flag) = (self.european(paths, 0.0).unwrap_or_default(), Row::default()));
            return Some(Flow::Payment(0));
        }
        let (now, Vanilla { sign, strike }) = (self.due.take()?, self.vanilla);
        let (state, expires) = (paths.state(Series::Price(0)), now >= self.horizon - SAME_TIME);
        let carry = sign * R::of(self.process.discount(now) / self.process.discount(self.horizon));
        // At any time includes the moment before a dividend, which is the better one for a call.
        let is_early = self.dates.is_none() && sign > R::ZERO;
        vectorised! {
            let price = paths.space.prices(if is_early { state.before_dividend() } else { &state.level });
            set_lanes!(amount, i => carry * (price[i] - strike));
            if expires {
                set_lanes!(amount, i => amount[i].greater(R::ZERO));
                set_lanes!(flag, i => R::ZERO);
            } else {
                set_lanes!(flag, i => amount[i].indicator());
                set_lanes!(alive, i => R::ONE);
            }
            if let Some(european) = self.european(paths, now) {
                set_lanes!(amount, i => amount[i] - european[i]);
                // Holding to the maturity is worth the European option, unless cash dividends make it another.
                if !paths.has_dividends(0) {
                    set_lanes!(flag, i => flag[i] * amount[i].indicator());
                }
            }
        }
        Some(if expires { Flow::Payment(0) } else { Flow::Offer(0) })
    }

    fn transfer(&mut self, saved: &mut Transfer<R>) {
        saved.count(&mut self.next_date);
        // State moves only once an offer has been read.
        (self.due, self.owes_european) = (None, false);
    }
}
