//! The sums that a request's derivatives are: its Greeks, then its numbers, and then its Greeks by asset.

use std::collections::{BTreeMap, HashMap};

use crate::models::numbers::Named;
use crate::samplers::path::greeks::{Greek, Measure};
use crate::tasks::estimate::{Greeks, Quantity, Sensitivity};
use crate::tasks::price::parts::Addend;
use crate::tasks::settings::RELATIVE_FLOOR;

/// A trade's cross gammas take up to six scenarios for each two of its assets, so one on more than this has none.
pub const MOST_CROSSED: usize = 6;

/// A Greek by asset, as its order among delta, vega and gamma, and the places of its assets.
type OfAssets = (usize, [usize; 2]);
/// Some things, each with the place of the sum that it adds to.
type Summed<T> = Vec<(T, usize)>;
const BY_ASSET: [Greek; 3] = [Greek::Delta, Greek::Vega, Greek::Gamma];

pub struct Layout<'a> {
    greeks: &'a [Greek],
    numbers: &'a [Named],
    /// The Greeks that are given by asset too.
    by_asset: Vec<Greek>,
    /// The sum of each of those that some trade has.
    of_assets: BTreeMap<OfAssets, usize>,
}

impl<'a> Layout<'a> {
    pub fn new(greeks: &'a [Greek], numbers: &'a [Named], by_asset: Vec<Greek>) -> Self {
        Self { greeks, numbers, by_asset, of_assets: BTreeMap::new() }
    }

    pub fn count(&self) -> usize {
        self.greeks.len() + self.numbers.len() + self.of_assets.len()
    }

    pub fn of_number(&self, at: usize) -> usize {
        self.greeks.len() + at
    }

    fn of_assets(&mut self, key: OfAssets) -> usize {
        let next = self.count();
        *self.of_assets.entry(key).or_insert(next)
    }

    /// For a run of some of the Greeks on the assets at these places: their quantities, and the further measures.
    /// With one asset, the whole's Greeks are that asset's.
    pub fn of_greeks(&mut self, greeks: &[Greek], places: &[usize]) -> (Vec<Addend>, Summed<Measure>) {
        let (mut measures, mut terms) = (Vec::new(), Vec::new());
        terms.extend((1..).zip(greeks.iter().filter_map(|greek| self.greeks.iter().position(|own| own == greek))));
        // The deltas come last, where the graph can give them.
        for (order, greek) in BY_ASSET.into_iter().enumerate().rev() {
            let Some(whole) = greeks.iter().position(|own| *own == greek && self.by_asset.contains(own)) else {
                continue;
            };
            let pairs = places.iter().flat_map(|&first| places.iter().map(move |&second| [first, second]));
            for [first, second] in
                pairs.filter(|[first, second]| first == second || first < second && greek == Greek::Gamma)
            {
                let measure = [Measure::Delta(first), Measure::Vega(first), Measure::Gamma(first, second)][order];
                let sum = self.of_assets((order, [first, second]));
                if places.len() > 1 { measures.push((measure, sum)) } else { terms.push((1 + whole, sum)) }
            }
        }
        (terms.into_iter().map(Addend::from).collect(), measures)
    }

    /// The size that each sum's error is relative to: at least a share of its natural size, and in a curve or a table the
    /// largest entry's. The Greeks of a book's assets count as one table with the whole's.
    pub fn sizes(&self, sums: &[Quantity], is_book: bool) -> Vec<f64> {
        let mut sizes = Vec::from_iter(sums.iter().map(|sum| sum.figure.value.abs().max(RELATIVE_FLOOR * sum.unit)));
        let of_numbers = self.numbers.iter().enumerate().map(|(at, named)| (Ok(&*named.table), self.of_number(at)));
        let of_assets = self.of_assets.iter().filter(|_| is_book).map(|(&(order, _), &sum)| (Err(order), sum));
        let wholes = (0..BY_ASSET.len())
            .filter_map(|order| Some((Err(order), sizes[self.greeks.iter().position(|&own| own == BY_ASSET[order])?])));
        let (tables, mut largest) = (of_numbers.chain(of_assets), HashMap::<_, f64>::from_iter(wholes));
        for (table, sum) in tables.clone() {
            let entry = largest.entry(table).or_default();
            *entry = entry.max(sizes[sum]);
        }
        tables.for_each(|(table, sum)| sizes[sum] = largest[&table]);
        sizes
    }

    /// For a model of this many assets.
    pub fn greeks(&self, sums: &[Quantity], assets: usize) -> Option<Greeks> {
        let of = |order: usize, first: usize, second: usize| -> Sensitivity {
            let sum = self.of_assets.get(&(order, [first.min(second), first.max(second)]));
            sum.map_or(Quantity::ZERO, |&sum| sums[sum]).figure.into()
        };
        let has = |order: usize| self.by_asset.contains(&BY_ASSET[order]);
        let list = |order: usize| has(order).then(|| (0..assets).map(|place| of(order, place, place)).collect());
        let row = |first: usize| (0..assets).map(|second| of(2, first, second)).collect();
        (!self.greeks.is_empty()).then(|| Greeks {
            asset_deltas: list(0),
            asset_vegas: list(1),
            asset_gammas: has(2).then(|| (0..assets).map(row).collect()),
            ..Greeks::named(self.greeks, |at| sums[at].figure.into())
        })
    }
}
