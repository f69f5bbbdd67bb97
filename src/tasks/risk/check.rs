//! The rules between the fields of a risk request.

use std::collections::{BTreeSet, HashMap};

use super::{Measure, Position, RiskRequest};
use crate::contracts::Product;
use crate::contracts::contract::Contract;
use crate::contracts::today::Today;
use crate::engine::compile::{Compiler, today};
use crate::invalid::{Invalid, Warning};
use crate::models::Model;
use crate::models::process::Process;
use crate::models::shared::SharedModel;
use crate::samplers::nested::{Control, Grids, NestedSpec, Outcome, Portfolio};
use crate::tasks::footprint::Footprint;
use crate::tasks::nested::NestedProblem;
use crate::tasks::price::book::Trade;
use crate::tasks::price::check::{check_pairing, check_product};
use crate::tasks::price::comparison::Held;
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

impl Totals {
    fn is_past_limits(&self) -> bool {
        self.early_dates.len() > MAX_EARLY_DATES || self.dates > MAX_DATES
    }
}

impl RiskRequest {
    /// The positions or the trades that have not expired, from whichever list is given.
    pub(super) fn held(&self) -> Vec<Held<'_>> {
        let of_portfolio = self.portfolio.iter().enumerate().map(|(place, &Position { quantity, ref product })| Held {
            place,
            pointer: format!("/portfolio/{place}"),
            id: None,
            quantity,
            product,
        });
        of_portfolio.chain(Trade::held(&self.trades)).collect()
    }

    pub(super) fn last_date(&self) -> f64 {
        self.held().iter().map(|held| held.product.maturity()).fold(0.0, f64::max)
    }

    /// Lists the faults that a risk of any kind can have. It fails at once on those of the model.
    pub(super) fn check_common(&self, invalid: &mut Invalid) -> Result<(), Invalid> {
        self.model.parameters().check().map_err(|faults| faults.under("/model"))?;
        invalid.nest("", self.accuracy.check_without_greeks());
        if self.measure.confidence().is_some_and(|confidence| confidence.min(1.0 - confidence) < 0.999 * SMALLEST_TAIL)
        {
            invalid.add("/measure/confidence", format!("must be at least {SMALLEST_TAIL} away from 0 and from 1"));
        }
        Ok(())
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
        let (model, mut invalid, mut totals) = (self.model.clone().into(), Invalid::default(), Totals::default());
        self.check_common(&mut invalid)?;
        if self.horizon == 0.0 {
            invalid.add("/horizon", "is required, and must be after today, unless there are `scenarios`");
        }
        if self.horizon_drift.is_some_and(|drift| drift * self.horizon > LARGEST_EXPONENT) {
            invalid.add("/horizon_drift", "grows the price over e^50 times by the horizon; 0.05 means 5%");
        }
        self.check_positions(&mut invalid, |held| self.check_position(&model, held, &mut totals));
        invalid.into_result()?;
        let Totals { warnings, positions, .. } = totals;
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
        } else if self.held().iter().any(|held| held.product.maturity() < self.horizon)
            && rates.any(|rate| rate.largest_integral(self.horizon) > LARGEST_EXPONENT)
        {
            Err(Invalid::at("/horizon", "is so far that the model's rates compound to over e^50; 0.05 means 5%"))
        } else {
            Ok(())
        }
    }

    /// Lists the faults of the positions or the trades, with those that `check` finds in the product of each that is held.
    pub(super) fn check_positions(&self, invalid: &mut Invalid, mut check: impl FnMut(&Held) -> Result<(), Invalid>) {
        let list = if self.trades.is_empty() { "/portfolio" } else { "/trades" };
        let (held, mut in_model, mut places) = (self.held(), BTreeSet::new(), HashMap::new());
        if self.trades.is_empty() == self.portfolio.is_empty() {
            return invalid.add(list, "give either `portfolio` or `trades`");
        } else if held.is_empty() {
            return invalid.add(list, "have all expired, so nothing is at risk");
        }
        for at in 0..self.trades.len() + self.portfolio.len() {
            let mut check = || check(&held[held.partition_point(|own| own.place < at)]);
            let faults = match self.trades.get(at) {
                Some(trade) => trade.faults(at, &mut places, check),
                None => check().err().unwrap_or_default(),
            };
            invalid.nest_trade(&format!("{list}/{at}"), faults, &mut in_model);
        }
    }

    fn check_position(&self, model: &SharedModel, held: &Held, totals: &mut Totals) -> Result<(), Invalid> {
        if totals.is_past_limits() {
            return Ok(());
        }
        check_pairing(&self.model, held.product)?;
        let product = &match held.product {
            Product::Compound(terms) => {
                let checked =
                    terms.underlyings().places(&model.parameters().names()).and(terms.check(&Today::default()));
                checked.map(|()| Product::Script(terms.script())).map_err(|faults| faults.under("/product"))?
            }
            product => product.clone(),
        };
        let process = check_product(model, product, self.valuation_date)?;
        let doubts = if product == held.product {
            levels::check(product, &process).map(|()| levels::doubts(product, &process))?
        } else {
            vec![]
        };
        let profile = Compiler::for_restarts(&process).profile(product, None);
        let is_any_time = profile.right.as_ref().is_some_and(|right| right.offers.is_none());
        if is_any_time && Grids::chain(&process, product, &profile).is_none() {
            let reason = "are required for risk under this model, since no grid holds it and a regression needs dates";
            return Err(Invalid::at("/product/exercise_times", reason));
        }
        let warnings = profile.all_programs().flat_map(|programs| programs.warnings.clone()).chain(doubts);
        let early = profile.timeline.times().filter(|&time| time < self.horizon);
        totals.early_dates.extend(early.map(|time| (time * 1e9).round() as u64));
        totals.positions.push((held.quantity, product.as_of(&today(&process))));
        totals.dates += profile.timeline.dates();
        let placed = |warning: Warning| {
            Warning::new(&warning.code, warning.message.replacen("/product", &format!("{}/product", held.pointer), 1))
        };
        totals.warnings.extend(warnings.map(placed).take(MAX_WARNINGS.saturating_sub(totals.warnings.len())));
        if totals.is_past_limits() {
            let limits =
                format!("{MAX_DATES} observations in all, or {MAX_EARLY_DATES} different dates up to the horizon");
            return Err(Invalid::at("/product", format!("takes the portfolio past {limits}")));
        }
        Ok(())
    }

    /// Formulas and value functions refuse nothing, and their tables take time.
    pub(super) fn check_nested(&self) -> Result<Footprint, Invalid> {
        let held = self.nested(false)?.spec.portfolio.resolved().bytes;
        Ok(Footprint { held, ..Footprint::default() })
    }
}
