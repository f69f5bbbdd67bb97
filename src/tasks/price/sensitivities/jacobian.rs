//! How the coefficients that a path reads move with a model's numbers.
//!
//! That set-up is deterministic, so a central difference of it serves every curve and table with no code of its own. A surface's
//! fit is not made again, but followed to first order. Each asset's part is worked out once, whichever trades hold it.

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;

use crate::estimators::Executor;
use crate::market::surface::Change;
use crate::models::adjoint::Coefficients;
use crate::models::numbers::{Number, Role};
use crate::models::parameters::Input;
use crate::models::process::Process;
use crate::models::shared::SharedModel;
use crate::samplers::path::adjoint::{Cause, Column};

/// The step as a share of a number's size.
const STEP: f64 = 1e-5;
/// A change under this share of a coefficient is rounding error.
const ROUNDING: f64 = 1e-14;
/// What a quote does to a surface dies away over the later periods, and is left out below this share of its largest effect.
const NEGLIGIBLE: f64 = 1e-7;

/// Each coefficient that a number moves, and its derivative.
type Entries = Vec<(usize, f64)>;

/// A number's place among the model's, or a Greek's input.
pub type Key = Result<usize, Input>;

/// By the place of an asset and by a cause: the entries among the forward rates, and among that asset's own coefficients.
/// There are none if the cause changes which coefficients there are, as the first quanto adjustment does.
pub struct Jacobian(HashMap<(usize, Key), Option<[Entries; 2]>>);

pub fn key(cause: &Cause) -> Key {
    match *cause {
        Cause::Number(number) => Ok(number.index),
        Cause::Input(input) => Err(input),
    }
}

fn moves(cause: &Cause, place: usize) -> bool {
    match *cause {
        Cause::Number(Number { role: Role::Correlation(_), .. }) => false,
        Cause::Number(Number { asset, .. }) | Cause::Input(Input::Spot(asset) | Input::Volatility(asset)) => {
            asset.is_none_or(|own| own == place)
        }
        Cause::Input(Input::Rate) => true,
    }
}

/// A cause's natural size, and how far it can fall and rise. The process is of one asset.
fn extent(cause: &Cause, process: &Process) -> (f64, [f64; 2]) {
    let anywhere = f64::INFINITY;
    match *cause {
        Cause::Number(Number { role, value, room, .. }) => match role {
            Role::Spot | Role::Dividend => (process.least_spot(), room),
            Role::DiscountFactor => (value, room),
            Role::Diffusion(size) | Role::Jumps(size) => (size, room),
            Role::Rate | Role::Correlation(_) => (1.0, room),
        },
        Cause::Input(Input::Spot(_)) => (process.least_spot(), [anywhere; 2]),
        Cause::Input(Input::Volatility(_)) => (process.least_volatility().max(0.01), [process.vega_room(), anywhere]),
        Cause::Input(Input::Rate) => (1.0, [anywhere; 2]),
    }
}

fn entries(model: &SharedModel, place: usize, cause: &Cause, horizon: f64) -> Option<[Entries; 2]> {
    let base = model.process(&[place]);
    let (size, room) = extent(cause, &base);
    let step = STEP * size;
    let up = if room[1] > step || room[0] <= step { step } else { 0.0 };
    let down = if room[0] > step { -step } else { 0.0 };
    let [high, low] = [up, down].map(|amount| {
        let moved = key(cause).map_or_else(|input| model.bumped(input, amount), |index| model.moved(index, amount));
        let process = model.changed(moved).process(&[place]).beside(&base, Change::Infinitesimal);
        [process.rate.rates().collect(), process.assets[0].coefficients(horizon)]
    });
    let own = [base.rate.rates().collect(), base.assets[0].coefficients(horizon)];
    (0..2).all(|at| high[at].len() == own[at].len() && low[at].len() == own[at].len()).then_some(())?;
    Some([0, 1].map(|at| {
        let changes = Vec::from_iter(high[at].iter().zip(&low[at]).map(|(high, low)| high - low));
        let least = if base.has_surface(None) {
            NEGLIGIBLE * changes.iter().fold(0.0, |most, own| own.abs().max(most))
        } else {
            0.0
        };
        let counts = |&(place, change): &(usize, f64)| change.abs() > least.max(ROUNDING * own[at][place].abs());
        changes.into_iter().enumerate().filter(counts).map(|(place, change)| (place, change / (up - down))).collect()
    }))
}

impl Jacobian {
    /// For the assets of some processes, each with its causes, up to a horizon that is the latest of theirs.
    pub fn new<'a>(
        model: &SharedModel,
        wanted: impl Iterator<Item = (&'a [usize], &'a Cause)>,
        horizon: f64,
        executor: &dyn Executor,
    ) -> Self {
        let mut seen = HashSet::new();
        let pairs = wanted.flat_map(|(places, cause)| places.iter().map(move |&place| (place, cause)));
        let pairs =
            Vec::from_iter(pairs.filter(|&(place, cause)| moves(cause, place) && seen.insert((place, key(cause)))));
        let found = vec![OnceLock::new(); pairs.len()];
        executor.share(pairs.len(), &|at| _ = found[at].set(entries(model, pairs[at].0, pairs[at].1, horizon)));
        let keys = pairs.iter().map(|(place, cause)| (*place, key(cause)));
        Self(keys.zip(found.into_iter().map(|own| own.into_inner().flatten())).collect())
    }

    /// Whether a cause has a column for the assets at these places.
    pub fn has(&self, places: &[usize], cause: &Cause) -> bool {
        places.iter().all(|&place| !moves(cause, place) || self.0[&(place, key(cause))].is_some())
    }

    /// The column of a cause that it has.
    pub fn column(&self, process: &Process, coefficients: &Coefficients, cause: &Cause) -> Column {
        let mut entries = Entries::new();
        for (at, asset) in process.assets.iter().enumerate().filter(|(_, asset)| moves(cause, asset.place)) {
            let ([of_rate, own], places) =
                (self.0[&(asset.place, key(cause))].as_ref().expect("it has one"), coefficients.of_asset(at));
            entries.extend(of_rate.iter().filter(|_| at == 0));
            entries.extend(
                own.iter().map(|&(place, slope)| (places.start + place, slope)).filter(|entry| entry.0 < places.end),
            );
        }
        if let Cause::Number(Number { role: Role::Correlation(other), asset, .. }) = *cause {
            let pair = process.index_of(asset).zip(process.index_of(Some(other)));
            entries.extend(pair.map(|(first, second)| (coefficients.of_correlation(first, second), 1.0)));
        }
        Column { cause: *cause, entries }
    }
}
