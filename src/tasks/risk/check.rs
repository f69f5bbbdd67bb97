//! The rules between the fields of a risk request.

use std::collections::BTreeSet;

use super::{Measure, RiskRequest};
use crate::invalid::Invalid;
use crate::market::time::SAME_TIME;
use crate::products::{Asian, Barrier, PaidAt, Product};
use crate::samplers::nested::book::{Watch, dates_up_to, watch};
use crate::samplers::nested::{Control, NestedSpec, Outcome};
use crate::tasks::nested::{NestedProblem, check_model};
use crate::tasks::price::check::check_contract;

/// A scenario remembers the price at each observation date up to the horizon.
const MAX_EARLY_DATES: usize = 2000;
const MAX_DATES: usize = 2_000_000;
/// Rarer tails need more scenarios for a first guess than memory should hold.
const SMALLEST_TAIL: f64 = 1e-5;

impl Measure {
    pub(super) fn confidence(&self) -> Option<f64> {
        match self {
            Self::ExpectedShortfall(measure) => Some(measure.confidence),
            Self::ValueAtRisk(measure) => Some(measure.confidence),
            Self::LossProbability(_) => None,
        }
    }
}

/// What a price can have, and nested simulation cannot.
fn unsupported_field(product: &Product) -> Option<&'static str> {
    let has_begun = |(_, times): &(String, &[f64])| times.first().is_some_and(|&time| time <= SAME_TIME);
    match product {
        Product::Barrier(Barrier { rebate_paid: PaidAt::Hit, .. }) => Some("rebate_paid"),
        Product::Asian(Asian { running_average: Some(_), .. }) => Some("running_average"),
        _ => product.schedules().iter().any(has_begun).then_some("observation_times/0"),
    }
}

impl RiskRequest {
    /// The validated simulation of X, the fall in the portfolio's value from that in a frozen market.
    pub(super) fn nested(&self) -> Result<NestedProblem, Invalid> {
        check_model(&self.model)?;
        let mut invalid = Invalid::default();
        invalid.nest("", self.accuracy.check_without_greeks());
        if self.measure.confidence().is_some_and(|confidence| confidence.min(1.0 - confidence) < 0.999 * SMALLEST_TAIL)
        {
            invalid.add("/measure/confidence", format!("must be at least {SMALLEST_TAIL} away from 0 and from 1"));
        }
        if self.horizon == 0.0 {
            invalid.add("/horizon", "must be after today");
        }
        if self.horizon_drift.is_some_and(|drift| drift * self.horizon > 50.0) {
            invalid.add("/horizon_drift", "grows the price over e^50 times by the horizon; 0.05 means 5%");
        }
        self.check_positions(&mut invalid);
        invalid.into_result()?;
        let portfolio = self.portfolio.iter().map(|position| (position.quantity, position.product.clone())).collect();
        // The outcome with the most inner samples, so that the limits are checked for it.
        let outcome = Outcome::Tail { threshold: 0.0, reach: 1.0, scale: 1.0, offset: 0.0 };
        let spec = NestedSpec::new(self.model.clone(), portfolio, self.horizon, outcome, Control::Frozen);
        NestedProblem::new(
            NestedSpec { horizon_growth: self.horizon_drift.unwrap_or(spec.horizon_growth), ..spec },
            &self.method,
        )
    }

    fn check_positions(&self, invalid: &mut Invalid) {
        let (mut early_dates, mut dates) = (BTreeSet::new(), 0);
        for (at, product) in self.portfolio.iter().map(|position| &position.product).enumerate() {
            let here = format!("/portfolio/{at}");
            if !matches!(product, Product::European(_) | Product::Digital(_) | Product::Asian(_) | Product::Barrier(_))
            {
                invalid.add(
                    format!("{here}/product/type"),
                    "a portfolio holds european, digital, asian and barrier options",
                );
            } else if let Some(field) = unsupported_field(product) {
                invalid.add(
                    format!("{here}/product/{field}"),
                    "is not supported in a portfolio, whose positions start after today and pay at maturity",
                );
            } else if product.maturity() < self.horizon {
                invalid.add(format!("{here}/product/maturity"), format!("is before the horizon, {}", self.horizon));
            } else if let Err(faults) = check_contract(&self.model, product, self.valuation_date) {
                let of_model = faults.errors.iter().any(|fault| fault.pointer.starts_with("/model"));
                invalid.nest(if of_model { "" } else { &here }, Err(faults));
                if of_model {
                    return;
                }
            } else {
                let watch = watch(product);
                early_dates.extend(dates_up_to(&watch, self.horizon).iter().map(|date| (date * 1e9).round() as u64));
                dates += if let Watch::Dates(own) = &watch { own.len() } else { 0 };
                if early_dates.len() > MAX_EARLY_DATES || dates > MAX_DATES {
                    let limits = format!(
                        "{MAX_DATES} observations in all, or {MAX_EARLY_DATES} different dates up to the horizon"
                    );
                    return invalid.add(format!("{here}/product"), format!("takes the portfolio past {limits}"));
                }
            }
        }
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        self.nested().map(drop)
    }
}
