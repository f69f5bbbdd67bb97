//! How the coefficients that a path reads move with a model's numbers.
//!
//! That set-up is deterministic, so a central difference of it serves every curve and table with no code of its own. A surface's
//! fit is not made again, but followed to first order. Each asset's part is worked out once, whichever trades hold it.

use std::collections::{BTreeSet, HashMap};
use std::sync::OnceLock;

use crate::estimators::Executor;
use crate::estimators::stop::{Halt, Stop};
use crate::market::surface::Change;
use crate::models::Model;
use crate::models::adjoint::Coefficients;
use crate::models::numbers::{Number, Role};
use crate::models::process::Process;
use crate::samplers::path::adjoint::Column;

/// The step as a share of a number's size.
const STEP: f64 = 1e-5;
/// A change under this share of a coefficient is rounding error.
const ROUNDING: f64 = 1e-14;
/// What a quote does to a surface dies away over the later periods, and is left out below this share of its largest effect.
const NEGLIGIBLE: f64 = 1e-7;

/// Each coefficient that a number moves, and its derivative.
type Entries = Vec<(usize, f64)>;

/// By the places of an asset and of a number: the entries among the forward rates, and among that asset's own coefficients.
/// There are none if moving the number changes which coefficients there are, as the first quanto adjustment does.
pub struct Jacobian(HashMap<(usize, usize), Option<[Entries; 2]>>);

fn moves(number: &Number, place: usize) -> bool {
    number.asset.is_none_or(|own| own == place) && !matches!(number.role, Role::Correlation(_))
}

fn entries(model: &Model, place: usize, number: &Number, horizon: f64) -> Option<[Entries; 2]> {
    let base = model.parameters().process(&[place]);
    let size = match number.role {
        Role::Spot | Role::Dividend => base.assets[0].spot,
        Role::DiscountFactor => number.value,
        Role::Diffusion(size) | Role::Jumps(size) => size,
        Role::Rate | Role::Correlation(_) => 1.0,
    };
    let step = STEP * size;
    let up = if number.room[1] > step || number.room[0] <= step { step } else { 0.0 };
    let down = if number.room[0] > step { -step } else { 0.0 };
    let [high, low] = [up, down].map(|amount| {
        let moved = model.moved(number.index, amount).parameters().process(&[place]);
        let process = moved.fitted_beside(&base, Change::Infinitesimal);
        [process.rate.rates().collect(), process.assets[0].coefficients(horizon)]
    });
    let own = [base.rate.rates().collect(), base.assets[0].coefficients(horizon)];
    (0..2).all(|at| high[at].len() == own[at].len() && low[at].len() == own[at].len()).then_some(())?;
    Some([0, 1].map(|at| {
        let changes = Vec::from_iter(high[at].iter().zip(&low[at]).map(|(high, low)| high - low));
        let least = if base.has_surface(None) { NEGLIGIBLE * changes.iter().fold(0.0, |most, own| own.abs().max(most)) } else { 0.0 };
        let counts = |&(place, change): &(usize, f64)| change.abs() > least.max(ROUNDING * own[at][place].abs());
        changes.into_iter().enumerate().filter(counts).map(|(place, change)| (place, change / (up - down))).collect()
    }))
}

impl Jacobian {
    /// For the assets of some processes, each with its numbers, up to a horizon that is the latest of theirs.
    pub fn new<'a>(
        model: &Model,
        wanted: impl Iterator<Item = (&'a [usize], &'a Number)>,
        horizon: f64,
        executor: &dyn Executor,
        stop: &Stop,
    ) -> Result<Self, Halt> {
        let mut seen = BTreeSet::new();
        let pairs = wanted.flat_map(|(places, number)| places.iter().map(move |&place| (place, number)));
        let pairs = Vec::from_iter(pairs.filter(|&(place, number)| moves(number, place) && seen.insert((place, number.index))));
        let found = vec![OnceLock::new(); pairs.len()];
        executor.share(pairs.len(), &|at| {
            if stop.check().is_ok() {
                found[at].get_or_init(|| entries(model, pairs[at].0, pairs[at].1, horizon));
            }
        });
        let found = found.into_iter().map(|own| own.into_inner().map_or_else(|| stop.check().map(|()| None), Ok));
        let keys = pairs.iter().map(|(place, number)| (*place, number.index));
        keys.zip(found).map(|(key, entries)| Ok((key, entries?))).collect::<Result<_, _>>().map(Self)
    }

    /// Whether a number has a column for the assets at these places.
    pub fn has(&self, places: &[usize], number: &Number) -> bool {
        places.iter().all(|&place| !moves(number, place) || self.0[&(place, number.index)].is_some())
    }

    /// The column of a number that it has.
    pub fn column(&self, process: &Process, coefficients: &Coefficients, number: Number) -> Column {
        let mut entries = Entries::new();
        for (at, asset) in process.assets.iter().enumerate().filter(|(_, asset)| moves(&number, asset.place)) {
            let ([of_rate, own], places) = (self.0[&(asset.place, number.index)].as_ref().expect("it has one"), coefficients.of_asset(at));
            entries.extend(of_rate.iter().filter(|_| at == 0));
            entries.extend(own.iter().map(|&(place, slope)| (places.start + place, slope)).filter(|entry| entry.0 < places.end));
        }
        if let Role::Correlation(other) = number.role {
            let pair = process.index_of(number.asset).zip(process.index_of(Some(other)));
            entries.extend(pair.map(|(first, second)| (coefficients.of_correlation(first, second), 1.0)));
        }
        Column { number, entries }
    }
}
