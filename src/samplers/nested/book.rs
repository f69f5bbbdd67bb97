//! A portfolio as the inner simulation sees it from the horizon: strata of like positions, sampled by importance.

use std::collections::BTreeMap;

use super::market::Market;
use crate::models::motion::Space;
use crate::numerics::normal::{cdf, density};
use crate::observers::looks;
use crate::products::{Average, Knock, Product};

/// Up to this many positions are each valued in every inner sample.
const SMALL_BOOK: usize = 6;
/// A date this close to the horizon has passed by then.
const SAME_TIME: f64 = 1e-12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    European,
    Digital,
    Arithmetic,
    Geometric,
    Barrier,
}

/// One position's terms.
#[derive(Clone, Debug, Default)]
pub struct Holding {
    /// The quantity, discounted from maturity to the horizon, over the chance of being drawn.
    pub weight: f64,
    pub sign: f64,
    pub strike: f64,
    /// A digital's payout, or a barrier's rebate.
    pub cash: f64,
    pub log_barrier: f64,
    /// +1 if the safe side is above the barrier.
    pub side: f64,
    pub knocks_in: bool,
    /// The fixings already made, as a part of the average, and the weight of each further fixing or year.
    pub fixed: f64,
    pub fixing_weight: f64,
    /// A rough delta of one unit. It serves as a control, so it need not be right.
    pub slope: f64,
    /// Its dates up to the horizon, as places in [`Book::early_dates`].
    pub early_dates: Vec<usize>,
    /// The years between its dates after the horizon, and whether the end of each is observed.
    pub intervals: Vec<(f64, bool)>,
}

/// Positions that one vectorised loop can value, a different one in each lane.
pub struct Stratum {
    pub kind: Kind,
    pub continuous: bool,
    pub holdings: Vec<Holding>,
    /// A power of two of tickets, each naming a holding. The important ones hold more.
    pub tickets: Vec<u32>,
    pub intervals: usize,
    pub longest_interval: f64,
}

pub struct Book {
    pub strata: Vec<Stratum>,
    /// Every observation date up to the horizon.
    pub early_dates: Vec<f64>,
    /// The sum of the positions' rough deltas.
    pub slope: f64,
    /// The root sum of squares of the positions' typical moves by the horizon.
    pub typical_move: f64,
    /// The largest jump in one inner sample that a barrier or a digital can cause.
    pub largest_jump: f64,
}

/// When a position looks at the price.
#[derive(PartialEq)]
pub enum Watch {
    AtEnd,
    Always,
    Dates(Vec<f64>),
}

pub fn watch(product: &Product) -> Watch {
    let monitoring = match product {
        Product::Asian(asian) => asian.monitoring(),
        Product::Barrier(barrier) => barrier.contract().monitoring,
        _ => return Watch::AtEnd,
    };
    if let looks::Watch::Dates(dates) = monitoring.watch() { Watch::Dates(dates) } else { Watch::Always }
}

pub fn dates_up_to(watch: &Watch, horizon: f64) -> &[f64] {
    let Watch::Dates(dates) = watch else { return &[] };
    &dates[..dates.partition_point(|&date| date <= horizon + SAME_TIME)]
}

impl Book {
    pub fn new(market: &Market, portfolio: &[(f64, Product)], horizon: f64) -> Self {
        let mut early_dates: Vec<f64> =
            portfolio.iter().flat_map(|(_, product)| dates_up_to(&watch(product), horizon).to_vec()).collect();
        early_dates.sort_by(f64::total_cmp);
        early_dates.dedup_by(|later, earlier| *later - *earlier <= SAME_TIME);
        let mut book = Self { strata: vec![], early_dates, slope: 0.0, typical_move: 0.0, largest_jump: 0.0 };

        let mut sorted: BTreeMap<_, Vec<(Holding, f64)>> = BTreeMap::new();
        for (at, (quantity, product)) in portfolio.iter().enumerate() {
            let watch = watch(product);
            let (kind, holding, size) = book.hold(market, *quantity, product, &watch, horizon);
            book.slope += holding.weight * holding.slope;
            book.typical_move = libm::hypot(book.typical_move, size);
            let alone = if portfolio.len() <= SMALL_BOOK { at } else { 0 };
            let key = (kind, watch == Watch::Always, holding.intervals.len().next_power_of_two(), alone);
            sorted.entry(key).or_default().push((holding, size));
        }
        book.strata = sorted
            .into_iter()
            .map(|((kind, continuous, ..), members)| Stratum::new(kind, continuous, members))
            .collect();
        let jump = |holding: &Holding| {
            let at_barrier = if holding.side == 0.0 {
                0.0
            } else {
                holding.sign * (libm::exp(holding.log_barrier).min(2.0 * market.model.spot) - holding.strike)
            };
            holding.weight.abs() * (holding.cash + at_barrier.max(0.0))
        };
        book.largest_jump = book.strata.iter().flat_map(|stratum| &stratum.holdings).map(jump).fold(0.0, f64::max);
        book
    }

    /// A position's kind, its terms, and its typical move by the horizon.
    fn hold(
        &self,
        market: &Market,
        quantity: f64,
        product: &Product,
        watch: &Watch,
        horizon: f64,
    ) -> (Kind, Holding, f64) {
        let (maturity, spot) = (product.maturity(), market.model.spot);
        let mut holding =
            Holding { weight: quantity * libm::exp(-market.model.rate * (maturity - horizon)), ..Holding::default() };
        let (kind, option, strike, exposure) = match product {
            Product::European(terms) => (Kind::European, terms.option, terms.strike, 1.0),
            Product::Digital(terms) => {
                holding.cash = terms.payout;
                (Kind::Digital, terms.option, terms.strike, 0.0)
            }
            Product::Asian(terms) => {
                let (fixed, share) = terms.split(&market.asset, &terms.monitoring().watch());
                let count = if let Watch::Dates(dates) = watch { dates.len().max(1) as f64 } else { maturity };
                (holding.fixed, holding.fixing_weight) = (fixed, share / count);
                (
                    if terms.average == Average::Geometric { Kind::Geometric } else { Kind::Arithmetic },
                    terms.option,
                    terms.strike,
                    share,
                )
            }
            Product::Barrier(terms) => {
                (holding.cash, holding.side, holding.knocks_in) =
                    (terms.rebate, terms.side(), terms.knock == Knock::In);
                holding.log_barrier = Space::Log.level(terms.barrier);
                (Kind::Barrier, terms.option, terms.strike, 1.0)
            }
            _ => unreachable!("a portfolio's products were checked"),
        };
        (holding.sign, holding.strike) = (option.sign(), strike);

        let early = dates_up_to(watch, horizon);
        holding.early_dates =
            early.iter().map(|&date| self.early_dates.partition_point(|&known| known + SAME_TIME < date)).collect();
        let mut reached = horizon;
        for &date in if let Watch::Dates(dates) = watch { &dates[early.len()..] } else { &[] } {
            holding.intervals.push((date - std::mem::replace(&mut reached, date), true));
        }
        let averages_dates = matches!((watch, kind), (Watch::Dates(_), Kind::Arithmetic | Kind::Geometric));
        if holding.intervals.is_empty() || (!averages_dates && maturity > reached + SAME_TIME) {
            holding.intervals.push(((maturity - reached).max(0.0), false));
        }

        let deviation = market.log_variance(maturity).sqrt().max(1e-3);
        let depth = (libm::log(spot) - Space::Log.level(strike) + market.growth() * maturity) / deviation;
        holding.slope = match kind {
            Kind::Digital => holding.sign * holding.cash * density(depth) / (spot * deviation),
            Kind::Barrier => 0.0,
            _ => holding.sign * exposure * cdf(holding.sign * (depth + 0.5 * deviation)),
        };
        // However far from the money, a position keeps some importance, because the horizon may bring it closer.
        let nearness = cdf(holding.sign * depth + 1.0).max(0.05);
        let by_horizon = market.log_variance(horizon).sqrt().clamp(1e-3, 1.0);
        let size = holding.weight.abs()
            * nearness
            * (exposure * spot * by_horizon + 0.5 * holding.cash * (by_horizon / deviation).sqrt());
        (kind, holding, size)
    }
}

impl Stratum {
    fn new(kind: Kind, continuous: bool, members: Vec<(Holding, f64)>) -> Self {
        let (count, total) = (members.len(), members.iter().map(|member| member.1).sum::<f64>());
        let ticket_count = if count == 1 { 1 } else { (16 * count).next_power_of_two() };
        let (mut tickets, mut holdings, mut passed) = (Vec::new(), Vec::new(), 0.0);
        for (at, (holding, size)) in members.into_iter().enumerate() {
            // Each has one ticket, and shares the rest by size.
            passed += if total > 0.0 { size / total } else { 1.0 / count as f64 };
            let end =
                if at + 1 == count { ticket_count } else { at + 1 + (passed * (ticket_count - count) as f64) as usize };
            let held = end - tickets.len();
            tickets.resize(end, at as u32);
            holdings.push(Holding { weight: holding.weight * ticket_count as f64 / held as f64, ..holding });
        }
        let intervals = holdings.iter().map(|holding| holding.intervals.len()).max().unwrap_or(0);
        let longest_interval =
            holdings.iter().flat_map(|holding| &holding.intervals).map(|interval| interval.0).fold(0.0, f64::max);
        Self { kind, continuous, holdings, tickets, intervals, longest_interval }
    }
}
