//! The positions that are revalued in closed form, and so have no inner noise.

mod barrier;
mod table;

use std::collections::BTreeMap;

use self::barrier::BarrierFormula;
use self::table::Table;
use super::claims::Claim;
use super::outer::{Prices, Scenarios};
use super::position::{Processes, Simulated};
use crate::graph::input::Series;
use crate::graph::input::{Observation, Statistic, Watch};
use crate::numerics::lanes::{Row, lanes, vectorised};

/// Beyond this many claims or barriers that no table holds, it is quicker to draw one for each inner sample.
const MOST_FORMULAS: usize = 1024;
/// The nominal nanoseconds of Black's formula.
const CLAIM_NANOS: f64 = 4.0;

#[derive(Debug, Default)]
pub(super) struct Formulas {
    tables: Vec<Table>,
    claims: Vec<Claim>,
    /// Each with the place of its extreme among the observations.
    barriers: Vec<(BarrierFormula, usize)>,
    /// What they need to know of the way to the horizon.
    pub observations: Vec<Observation>,
    today: f64,
}

impl Formulas {
    /// Takes over the positions that have a formula, and gives back those of them that watch the path.
    pub fn take(positions: &mut Vec<Simulated>, market: &Processes, horizon: f64) -> (Self, Vec<Simulated>) {
        let mut formulas = Self::default();
        formulas.take_tables(positions, market, horizon);
        for position in take_few(positions, |position| Claim::of(position, horizon).is_some()) {
            let today = Prices::fixed(position.processes.pricing.assets[0].spot);
            formulas.today += vectorised!(Claim::value_of(Claim::of(&position, 0.0).as_slice(), &today)[0]);
            formulas.claims.extend(Claim::of(&position, horizon));
        }
        let barriers = take_few(positions, |position| BarrierFormula::of(position, horizon).is_some());
        for position in &barriers {
            let today = Prices::fixed(position.processes.pricing.assets[0].spot);
            let [Some(now), Some(later)] = [0.0, horizon].map(|time| BarrierFormula::of(position, time)) else {
                unreachable!("the position has a formula")
            };
            formulas.today += now.value(&today, &today.price)[0];
            let extreme = Statistic::Extreme(-later.safe_side);
            let observation = Observation::new(Series::Price(later.asset), extreme, Watch::Between([0.0, horizon]));
            let known = formulas.observations.iter().position(|known| *known == observation);
            formulas.barriers.push((later, known.unwrap_or(formulas.observations.len())));
            formulas.observations.extend(known.is_none().then_some(observation));
        }
        (formulas, barriers)
    }

    fn take_tables(&mut self, positions: &mut Vec<Simulated>, market: &Processes, horizon: f64) {
        let mut by_asset: BTreeMap<usize, Vec<Simulated>> = BTreeMap::new();
        for position in positions.extract_if(.., |position| Table::may_hold(position, horizon)) {
            by_asset.entry(position.assets[0]).or_default().push(position);
        }
        for (asset, options) in by_asset {
            match Table::new(&options, &market.under(false).assets[asset], horizon) {
                Some(table) => {
                    self.today += table.today;
                    self.tables.push(table);
                }
                None => positions.extend(options),
            }
        }
    }

    /// The evaluations in one scenario, and their nominal nanoseconds.
    pub fn work(&self) -> [f64; 2] {
        let of_barriers: usize = self.barriers.iter().map(|(barrier, _)| barrier.claims()).sum();
        let of_tables: f64 = self.tables.iter().map(Table::nanos).sum();
        [
            (self.tables.len() + self.claims.len() + self.barriers.len()) as f64,
            CLAIM_NANOS * (self.claims.len() + of_barriers + self.observations.len()) as f64 + of_tables,
        ]
    }

    /// About the most that the tables miss by, in any scenario.
    pub fn error(&self) -> f64 {
        self.tables.iter().map(Table::error).sum()
    }

    /// Today's value minus that in each scenario.
    pub fn loss(&self, scenarios: &Scenarios) -> Row<f64> {
        let (mut loss, prices) = (Row::splat(self.today), &scenarios.prices);
        let mut subtract = |value: Row<f64>| vectorised!(loss = lanes!(i => loss[i] - value[i]));
        for table in &self.tables {
            subtract(table.value(&prices[table.asset], scenarios.market.walker.paths.variance(table.asset)));
        }
        for claims in self.claims.chunk_by(|a, b| a.asset == b.asset) {
            subtract(vectorised!(Claim::value_of(claims, &prices[claims[0].asset])));
        }
        for (barrier, extreme) in &self.barriers {
            subtract(barrier.value(&prices[barrier.asset], scenarios.market.observed(*extreme)));
        }
        loss
    }
}

/// Takes all the positions that qualify, unless they are too many.
fn take_few(positions: &mut Vec<Simulated>, qualifies: impl Fn(&Simulated) -> bool) -> Vec<Simulated> {
    let are_few = positions.iter().filter(|position| qualifies(position)).count() <= MOST_FORMULAS;
    positions.extract_if(.., |position| are_few && qualifies(position)).collect()
}
