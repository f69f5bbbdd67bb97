//! What barriers, double barriers and touches have in common: an option, or a rebate in its place.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::contract::{Contract, Dated};
use super::levels::{Finding, Outlook, Side};
use super::lowered::{Kink, Lowered};
use super::monitoring::{Monitoring, history_not_counted};
use super::today::{Known, Today};
use super::underlyings::Underlyings;
use super::{European, OptionKind};
use crate::graph::Id;
use crate::graph::input::{Corridor, Input, Observation, Series, Statistic, Watch};
use crate::graph::operations::Binary;
use crate::invalid::Invalid;
use crate::market::time::SAME_TIME;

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
    /// The pointers to the field that says when, and to the lower and the upper barrier.
    pub paid_field: &'static str,
    pub barrier_fields: [&'static str; 2],
}

/// A product that is a [`KnockOption`].
pub trait Knocks {
    fn terms(&self) -> KnockOption<'_>;
}

impl KnockOption<'_> {
    fn corridor(&self) -> Corridor {
        Corridor {
            lower: self.lower,
            upper: self.upper,
            pays_at_hit: self.rebate_paid == PaidAt::Hit && self.rebate > 0.0,
        }
    }

    /// When the fixings, or under continuous observation the spot, touched a barrier.
    fn touched_at(&self, asset: &Known) -> Option<f64> {
        let corridor = self.corridor();
        let fixed =
            self.monitoring.seen(asset.history).into_iter().find(|&time| corridor.is_touched_at(asset.fixing(time)));
        fixed.or((self.monitoring.watches_spot() && corridor.is_touched_at(asset.spot)).then_some(0.0))
    }

    /// The rebate that a touch has paid from `since` on, if one has.
    pub(super) fn rebate_since(&self, since: f64, asset: &Known) -> Option<f64> {
        let touched_at = self.touched_at(asset).filter(|_| self.corridor().pays_at_hit)?;
        (touched_at >= since - SAME_TIME).then_some(self.rebate)
    }

    /// The option that it has become, if it has knocked in.
    pub fn knocked_in(&self, asset: &Known) -> Option<European> {
        let (option, strike) = self.option.filter(|_| self.knock == Knock::In)?;
        let (maturity, name) = (self.monitoring.maturity, self.asset.clone());
        self.touched_at(asset).map(|_| European { option, strike, maturity, asset: name })
    }

    /// Records what it reads of the past, where its value has kinks, and any touch that the history shows in vain.
    fn note_past(&self, out: &mut Lowered, is_touched: bool) {
        let (history, corridor) = (out.today.assets[0].history, self.corridor());
        out.fixings = self.monitoring.fixings(history);
        // Fixings after a touch no longer matter.
        let touches =
            |&(_, time): &(usize, f64)| history.fixing(time).is_some_and(|price| corridor.is_touched_at(price));
        out.fixings.truncate(out.fixings.iter().position(touches).map_or(usize::MAX, |at| at + 1));
        let sees_spot = |time: &f64| history.fixing(*time).is_none();
        let is_sharp = self.monitoring.watches_spot() || self.monitoring.past().iter().any(sees_spot);
        out.kinks.extend(corridor.barriers().map(|(price, side)| Kink { price, above_on_tie: side < 0.0, is_sharp }));
        // Once the spot has touched, an earlier touch changes only a sum that is paid at the hit.
        let would_count = |&price: &f64| corridor.is_touched_at(price) && (!is_touched || corridor.pays_at_hit);
        let touch = self.monitoring.overlooked(history).into_iter().find(would_count);
        out.warnings.extend(touch.map(|price| history_not_counted(price, "touches a barrier")));
    }

    /// The chance that no barrier is touched from now on. The payoff is linear in that event, so its chance can stand for
    /// it. It also gives each time at which a touch may pay, with what 1 paid at the touch then comes to.
    fn survival(&self, out: &mut Lowered) -> (Id, Vec<(f64, Id)>) {
        let (corridor, mut survives, mut hits) = (self.corridor(), out.graph.constant(1.0), vec![]);
        match self.monitoring.watch() {
            Watch::Dates(dates) if out.writes_out_looks => {
                for date in dates {
                    let (before, price) = (survives, out.price_at(date));
                    for (barrier, side) in corridor.barriers() {
                        let is_clear = out.graph.beyond(side, price, barrier);
                        survives = out.graph.and(survives, is_clear);
                    }
                    hits.push((date, out.graph.binary(Binary::Subtract, before, survives)));
                }
            }
            watch if watch.end() > SAME_TIME => {
                let place = out.observe(Observation::new(Series::Price(0), Statistic::Survival(corridor), watch));
                out.move_to(self.monitoring.maturity);
                survives = out.graph.input(Input::Survival(place), out.graph.date);
                hits.push((0.0, out.graph.input(Input::AtTouch(place), out.graph.date)));
            }
            _ => {}
        }
        (survives, hits)
    }
}

impl<T: Knocks + Dated> Contract for T {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::One(self.terms().asset)
    }

    fn check(&self, _: &Today) -> Result<(), Invalid> {
        let (terms, mut invalid) = (self.terms(), Invalid::default());
        match (terms.lower, terms.upper) {
            (None, None) => invalid.add("", "needs lower or upper, or both"),
            (Some(lower), Some(upper)) if lower >= upper => {
                invalid.add("/upper", format!("must be above lower, {lower}"))
            }
            _ => {}
        }
        if terms.rebate_paid == PaidAt::Hit && terms.knock == Knock::In {
            invalid.add(terms.paid_field, "cannot be `hit`, since this sum is paid only if no barrier is touched");
        }
        invalid.nest("", terms.monitoring.check());
        invalid.into_result()
    }

    fn lower(&self, out: &mut Lowered) -> Result<(), Invalid> {
        let (terms, maturity) = (self.terms(), self.maturity());
        let (touched_at, pays_at_hit) = (terms.touched_at(&out.today.assets[0]), terms.corridor().pays_at_hit);
        terms.note_past(out, touched_at.is_some());
        let (survives, hits) = match touched_at {
            Some(time) => (out.graph.constant(0.0), vec![(0.0, out.graph.constant(f64::from(time >= -SAME_TIME)))]),
            None => terms.survival(out),
        };
        let touched = out.graph.not(survives);
        let [is_alive, is_void] = if terms.knock == Knock::Out { [survives, touched] } else { [touched, survives] };
        let mut amount =
            out.graph.with_constant(Binary::Multiply, is_void, if pays_at_hit { 0.0 } else { terms.rebate });
        if let Some((option, strike)) = terms.option {
            let price = out.price_at(maturity);
            let option = out.graph.vanilla(option.sign(), price, strike);
            let paid = out.graph.binary(Binary::Multiply, is_alive, option);
            amount = out.graph.binary(Binary::Add, amount, paid);
        }
        out.pay(maturity, amount);
        for (time, hit) in hits.into_iter().filter(|_| pays_at_hit) {
            let rebate = out.graph.with_constant(Binary::Multiply, hit, terms.rebate);
            out.pay(time, rebate);
        }
        Ok(())
    }

    fn misread_levels(&self, outlook: &Outlook) -> Vec<Finding> {
        let (terms, scale) = (self.terms(), outlook.of_price(0));
        let barriers = [(terms.lower, Side::Lower), (terms.upper, Side::Upper)].into_iter().zip(terms.barrier_fields);
        barriers.filter_map(|((level, side), pointer)| Some(scale.judge(level?, side)?.at(pointer))).collect()
    }
}
