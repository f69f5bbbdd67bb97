//! The rules between the fields of a risk request.

use std::collections::{BTreeSet, HashMap};

use super::{Measure, RiskRequest};
use crate::contracts::Product;
use crate::engine::compile::{Compiler, today};
use crate::invalid::{Invalid, Warning};
use crate::models::Model;
use crate::models::process::Process;
use crate::models::shared::SharedModel;
use crate::samplers::nested::{Control, NestedSpec, Outcome, Portfolio};
use crate::tasks::footprint::Footprint;
use crate::tasks::nested::NestedProblem;
use crate::tasks::price::check::{check_pairing, check_product};
use crate::tasks::price::levels;

/// Every position is taken through each date up to the horizon that any of them has.
const MAX_EARLY_DATES: usize = 2000;
const MAX_DATES: usize = 2_000_000;
const MAX_WARNINGS: usize = 20;
/// Growth or discounting by more than e to this power overflows the moments.
const LARGEST_EXPONENT: f64 = 50.0;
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

/// What the positions checked so far add up to.
#[derive(Default)]
struct Totals {
    /// In nanoyears.
    early_dates: BTreeSet<u64>,
    dates: usize,
    warnings: Vec<Warning>,
    /// Each quantity with its product as of today, so that a pilot's rounded history does not change its terms.
    positions: Vec<(f64, Product)>,
}

impl RiskRequest {
    /// Each quantity with its product, from whichever list is given.
    pub(super) fn held(&self) -> impl Iterator<Item = (f64, &Product)> {
        let of_trades = self.trades.iter().map(|trade| (trade.quantity, &trade.product));
        self.portfolio.iter().map(|position| (position.quantity, &position.product)).chain(of_trades)
    }

    /// Whether the method asks for inner samples, which positions with a formula then take too.
    pub(super) fn pins_nesting(&self) -> bool {
        self.method.pinned_estimator().is_some() || self.method.base_steps.or(self.method.refinement).is_some()
    }

    /// The validated simulation of X, which is the loss but for a constant.
    pub(super) fn nested(&self, uses_formulas: bool) -> Result<NestedProblem, Invalid> {
        if matches!(self.model, Model::CirShortRate(_) | Model::Zakai(_)) {
            return Err(Invalid::at("/model/type", "risk needs a model with paths of a price"));
        }
        self.model.parameters().check().map_err(|faults| faults.under("/model"))?;
        let (model, mut invalid) = (self.model.clone().into(), Invalid::default());
        invalid.nest("", self.accuracy.check_without_greeks());
        if self.measure.confidence().is_some_and(|confidence| confidence.min(1.0 - confidence) < 0.999 * SMALLEST_TAIL)
        {
            invalid.add("/measure/confidence", format!("must be at least {SMALLEST_TAIL} away from 0 and from 1"));
        }
        if self.horizon == 0.0 {
            invalid.add("/horizon", "must be after today");
        }
        if self.horizon_drift.is_some_and(|drift| drift * self.horizon > LARGEST_EXPONENT) {
            invalid.add("/horizon_drift", "grows the price over e^50 times by the horizon; 0.05 means 5%");
        }
        let Totals { warnings, positions, .. } = self.check_positions(&model, &mut invalid);
        invalid.into_result()?;
        let portfolio = Portfolio::new(model, positions, self.horizon, self.horizon_drift, uses_formulas);
        self.check_market(&portfolio.resolved().market.pricing)?;
        // The outcome with the most inner samples, so that the limits are checked for it.
        let outcome = Outcome::Tail { threshold: 0.0, reach: 1.0, scale: 1.0, offset: 0.0 };
        let mut problem = NestedProblem::new(NestedSpec::new(portfolio, outcome, Control::Frozen), &self.method)?;
        problem.warnings.extend(warnings);
        Ok(problem)
    }

    fn check_market(&self, market: &Process) -> Result<(), Invalid> {
        let reverts = matches!(self.model, Model::Igbm(_) | Model::Cir(_));
        let mut rates = market.assets.iter().map(|asset| &asset.growth).filter(|_| !reverts).chain([&market.rate]);
        if self.horizon_drift.is_some() && (reverts || !market.has_known_forwards()) {
            let detail = "does not apply to a price that reverts to a mean, or to a quanto whose volatility is random";
            Err(Invalid::at("/horizon_drift", detail))
        } else if self.held().any(|(_, product)| product.maturity() < self.horizon)
            && rates.any(|rate| rate.largest_integral(self.horizon) > LARGEST_EXPONENT)
        {
            Err(Invalid::at("/horizon", "is so far that the model's rates compound to over e^50; 0.05 means 5%"))
        } else {
            Ok(())
        }
    }

    /// Lists the positions' faults, and gives their totals.
    fn check_positions(&self, model: &SharedModel, invalid: &mut Invalid) -> Totals {
        let (mut totals, mut in_model, mut places) = (Totals::default(), BTreeSet::new(), HashMap::new());
        let list = if self.trades.is_empty() { "/portfolio" } else { "/trades" };
        if self.trades.is_empty() == self.portfolio.is_empty() {
            invalid.add(list, "give either `portfolio` or `trades`");
            return totals;
        }
        for (at, position) in self.held().enumerate() {
            let here = format!("{list}/{at}");
            let mut check = || self.check_position(model, position, &here, &mut totals);
            let faults = match self.trades.get(at) {
                Some(trade) => trade.faults(at, &mut places, check),
                None => check().err().unwrap_or_default(),
            };
            invalid.nest_trade(&here, faults, &mut in_model);
            if totals.early_dates.len() > MAX_EARLY_DATES || totals.dates > MAX_DATES {
                let limits =
                    format!("{MAX_DATES} observations in all, or {MAX_EARLY_DATES} different dates up to the horizon");
                invalid.add(format!("{here}/product"), format!("takes the portfolio past {limits}"));
                break;
            }
        }
        if totals.positions.is_empty() && invalid.errors.is_empty() {
            invalid.add(list, "have all expired, so nothing is at risk");
        }
        totals
    }

    fn check_position(
        &self,
        model: &SharedModel,
        (quantity, product): (f64, &Product),
        here: &str,
        totals: &mut Totals,
    ) -> Result<(), Invalid> {
        let has_exercise = |pointer: &str| {
            let reason = "risk takes no product with exercise: its value in a scenario would need a policy of its own";
            Err(Invalid::at(pointer, reason))
        };
        check_pairing(&self.model, product)?;
        if matches!(product, Product::American(_) | Product::Compound(_)) {
            return has_exercise("/product/type");
        }
        let process = check_product(model, product, self.valuation_date)?;
        levels::check(product, &process)?;
        let profile = Compiler::for_restarts(&process).profile(product, None);
        let warnings = profile
            .all_programs()
            .flat_map(|programs| programs.warnings.clone())
            .chain(levels::doubts(product, &process));
        if profile.right.is_some() {
            return has_exercise("/product/events");
        }
        let early = profile.timeline.times().filter(|&time| time < self.horizon);
        totals.early_dates.extend(early.map(|time| (time * 1e9).round() as u64));
        totals.positions.push((quantity, product.as_of(&today(&process))));
        totals.dates += profile.timeline.dates();
        let placed = |warning: Warning| {
            Warning::new(&warning.code, warning.message.replacen("/product", &format!("{here}/product"), 1))
        };
        totals.warnings.extend(warnings.map(placed).take(MAX_WARNINGS.saturating_sub(totals.warnings.len())));
        Ok(())
    }

    /// Formulas refuse nothing, and their tables take time.
    pub(crate) fn check(&self) -> Result<Footprint, Invalid> {
        let held = self.nested(false)?.spec.portfolio.resolved().bytes;
        Ok(Footprint { held, ..Footprint::default() })
    }
}
