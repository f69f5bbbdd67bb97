//! A contract as a graph: what it observes, what it pays, and any right to end it. A product writes one date by date.

use super::today::Today;
use crate::graph::input::{Input, Observation, Series, Statistic, Watch};
use crate::graph::operations::{Binary, Unary};
use crate::graph::{Graph, Id};
use crate::invalid::Warning;
use crate::market::time::SAME_TIME;

/// The most offers on one path. An upper bound's work grows with their square.
pub const MAX_OFFERS: usize = 4096;

/// Each (asset, time) up to and including today whose price a contract depends on.
pub type Fixings = Vec<(usize, f64)>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Price {
    /// The asset at this place in the model.
    Asset(usize),
    Worst,
    Best,
}

/// What the request's own market has settled, and a Greek's scenarios must leave as it is.
#[derive(Clone, Debug, Default)]
pub struct Settled {
    /// For each asset, the price that the worst and the best divide it by.
    pub references: Vec<f64>,
    /// The outcome of each comparison up to today. Moving the spot across one would be a jump, and no derivative.
    pub outcomes: Vec<bool>,
}

/// What is paid at one time.
#[derive(Clone, Copy, Debug)]
pub struct Payment {
    pub time: f64,
    pub amount: Id,
    /// The flag that the contract stops with it.
    pub stops: Id,
}

/// The chance to end the contract with a payment.
pub struct Offer {
    /// Flags: that it is made, and that the contract has not stopped.
    pub is_open: Id,
    pub alive: Id,
    /// What the contract remembers of the past, so far as that differs between paths.
    pub variables: Vec<Id>,
}

/// One payment, stop or offer, on one date.
pub struct Entry {
    pub payment: Payment,
    pub offer: Option<Offer>,
    /// How many dates after today had been reached.
    pub dates: usize,
}

/// The right to end a contract early. Its payments are written as if that never happened.
pub enum Rights {
    /// Offers among the entries. `side` is 1 if they are the holder's, and −1 if they are the issuer's.
    Listed { side: f64 },
    /// The holder may take `amount`, as read off the prices of the moment, at these times or else at any.
    Standing { amount: Id, times: Option<Vec<f64>> },
}

/// A price at which the value has a kink or a jump in the spot, such as a barrier.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Kink {
    pub price: f64,
    /// Whether a spot that equals it counts as above it.
    pub above_on_tie: bool,
    /// Whether the spot itself is compared with it, so that no time smooths it.
    pub is_sharp: bool,
}

#[derive(Default)]
pub struct Lowered<'a> {
    pub today: Today<'a>,
    /// Whether looks on dates are written out one by one, and not left to an observation.
    pub writes_out_looks: bool,
    /// Whether a continuous touch is found from sampled extremes, and not from its chance.
    pub samples_touches: bool,
    pub settled: Settled,
    /// The prices that the worst and the best divide by, once a strike date after today has been reached.
    pub struck: Option<Vec<Id>>,
    /// The years that a theta lets pass. They shorten a continuous average that is under way, and add nothing to its past.
    pub passed: f64,
    pub graph: Graph,
    /// The time that has been reached, and the dates after today so far.
    pub time: f64,
    pub dates: Vec<f64>,
    pub observations: Vec<Observation>,
    /// Control variates are paid with the first.
    pub payments: Vec<Payment>,
    /// A script's payments one by one, as it came to them, and with its offers.
    pub entries: Vec<Entry>,
    pub rights: Option<Rights>,
    pub fixings: Fixings,
    pub kinks: Vec<Kink>,
    /// Of terms that are legal but probably not what was meant.
    pub warnings: Vec<Warning>,
    comparisons: usize,
    /// This date's worst and best.
    extremes: [Option<Id>; 2],
}

impl<'a> Lowered<'a> {
    pub fn new(today: Today<'a>) -> Self {
        Self { today, time: f64::NEG_INFINITY, ..Self::default() }
    }

    /// Whether a payment, or an offer that the holder cannot refuse, may be less than nothing.
    pub fn can_be_negative(&self) -> bool {
        let imposed = self.entries.iter().filter(|_| matches!(self.rights, Some(Rights::Listed { side: -1.0 })));
        self.payments
            .iter()
            .chain(imposed.map(|entry| &entry.payment))
            .any(|payment| self.graph.facts(payment.amount).range[0] < 0.0)
    }

    /// The place of the first entry from which the holder has the right and can lose nothing more. An offer there is never
    /// worth taking for nothing.
    pub fn first_riskless_entry(&self) -> usize {
        let may_lose = |entry: &Entry| entry.offer.is_none() && self.graph.facts(entry.payment.amount).range[0] < 0.0;
        match self.rights {
            Some(Rights::Listed { side: 1.0 }) => self.entries.iter().rposition(may_lose).map_or(0, |last| last + 1),
            _ => usize::MAX,
        }
    }

    /// Goes on to a time, unless it has been reached. Prices are constants up to today, and inputs after.
    pub fn move_to(&mut self, time: f64) {
        if time > self.time + SAME_TIME || time > SAME_TIME && self.dates.is_empty() {
            (self.time, self.extremes) = (time, [None; 2]);
            if time > SAME_TIME {
                self.graph.date = self.dates.len() as u32;
                self.dates.push(time);
            }
        }
    }

    /// Where the asset at this place in the model is among the contract's.
    pub fn asset(&self, place: usize) -> usize {
        self.today.assets.partition_point(|asset| asset.place < place)
    }

    pub fn price(&mut self, price: Price) -> Id {
        let (slot, operation) = match price {
            Price::Asset(place) => return self.of_asset(self.asset(place)),
            Price::Worst => (0, Binary::Min),
            Price::Best => (1, Binary::Max),
        };
        if let Some(known) = self.extremes[slot] {
            return known;
        }
        let mut extreme = None;
        for asset in 0..self.today.assets.len() {
            let price = self.of_asset(asset);
            let performance = self.performance(asset, price);
            extreme = Some(self.graph.fold(operation, extreme, performance));
        }
        *self.extremes[slot].insert(extreme.expect("a contract has an asset"))
    }

    /// A price of one of the contract's assets over that asset's reference.
    pub fn performance(&mut self, asset: usize, price: Id) -> Id {
        match &self.struck {
            Some(references) => self.graph.binary(Binary::Divide, price, references[asset]),
            None => self.graph.with_constant(Binary::Divide, price, self.settled.references[asset]),
        }
    }

    /// Takes the prices of the moment as the references. One that has fallen to nothing stays there, with a performance of 0.
    pub fn strike(&mut self) {
        const LEAST_REFERENCE: f64 = 1e-12;
        let assets = self.today.assets.len();
        let reference = |asset| {
            let price = self.of_asset(asset);
            self.graph.with_constant(Binary::Max, price, LEAST_REFERENCE)
        };
        self.struck = Some((0..assets).map(reference).collect());
    }

    /// Goes on to a time, and gives the first asset's price then.
    pub fn price_at(&mut self, time: f64) -> Id {
        self.move_to(time);
        self.of_asset(0)
    }

    fn of_asset(&mut self, asset: usize) -> Id {
        if self.dates.is_empty() {
            self.fixings.push((asset, self.time));
            return self.graph.constant(self.today.assets[asset].fixing(self.time));
        }
        let level = self.graph.input(Input::LogPrice(Series::Price(asset)), self.graph.date);
        self.graph.unary(Unary::Exp, level)
    }

    /// Any operation, with the outcome of a comparison up to today as it was settled.
    pub fn binary(&mut self, operation: Binary, a: Id, b: Id) -> Id {
        let result = self.graph.binary(operation, a, b);
        if !operation.compares() || !self.dates.is_empty() {
            return result;
        }
        if self.comparisons == self.settled.outcomes.len() {
            self.settled.outcomes.push(self.graph.value(result) == Some(1.0));
        }
        self.comparisons += 1;
        self.graph.constant(self.settled.outcomes[self.comparisons - 1].into())
    }

    /// The place of an observation. Those who watch the same thing share one.
    pub fn observe(&mut self, observation: Observation) -> usize {
        self.observations.iter().position(|known| *known == observation).unwrap_or_else(|| {
            self.observations.push(observation);
            self.observations.len() - 1
        })
    }

    /// Goes on to `time`, and gives an average or an extreme of the first asset over a watch that has ended by then. There
    /// is none if the watch has no look to come.
    pub fn statistic(&mut self, statistic: Statistic, watch: &Watch, time: f64) -> Option<Id> {
        let (operation, input): (_, fn(usize) -> Input) = match statistic {
            Statistic::Extreme(side) => (if side > 0.0 { Binary::Max } else { Binary::Min }, Input::Observed),
            Statistic::LogAverage => (Binary::Add, Input::LogObserved),
            _ => (Binary::Add, Input::Observed),
        };
        match watch {
            Watch::Dates(dates) if self.writes_out_looks || dates.len() == 1 && statistic == Statistic::Average => {
                let mut all = None;
                for &date in dates {
                    let price = self.price_at(date);
                    let seen =
                        if statistic == Statistic::LogAverage { self.graph.unary(Unary::Ln, price) } else { price };
                    all = Some(self.graph.fold(operation, all, seen));
                }
                let looks = if operation == Binary::Add { dates.len() as f64 } else { 1.0 };
                Some(self.graph.with_constant(Binary::Divide, all?, looks))
            }
            _ if watch.end() <= SAME_TIME => None,
            _ => {
                let place = self.observe(Observation::new(Series::Price(0), statistic, watch.clone()));
                self.move_to(time);
                Some(self.graph.input(input(place), self.graph.date))
            }
        }
    }

    pub fn pay(&mut self, time: f64, amount: Id) {
        let stops = self.graph.constant(0.0);
        self.payments.push(Payment { time, amount, stops });
    }
}
