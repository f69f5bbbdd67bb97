//! What a model of a request provides, if it has paths.

use super::Model;
use super::process::Process;
use crate::invalid::{Invalid, Warning};

/// An input of a model that has a Greek.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Input {
    /// The spot of the asset at this place in the model, or of every asset.
    Spot(Option<usize>),
    Volatility,
    Rate,
}

impl Input {
    /// This input of a model of one asset.
    pub fn among<T>(self, spot: T, volatility: T, rate: T) -> T {
        match self {
            Self::Spot(_) => spot,
            Self::Volatility => volatility,
            Self::Rate => rate,
        }
    }
}

/// What a pilot will simulate, which decides how coarse a model it can do with.
pub struct PilotView<'a> {
    /// The exact process, of the assets that the contract observes.
    pub process: &'a Process,
    /// The contract's horizon, and the pilot's.
    pub horizons: [f64; 2],
    /// The pilot's time for one of the contract's.
    pub retimed: &'a dyn Fn(f64) -> f64,
    /// The contract's observations, today's and earlier, in its own times.
    pub past: &'a [f64],
}

pub trait Parameters {
    /// The process of the assets at these places. A model of one asset has only place 0.
    fn process(&self, places: &[usize]) -> Process;

    /// Each asset's name, if it has one.
    fn names(&self) -> Vec<Option<&str>> {
        vec![None]
    }

    fn bump(&mut self, input: Input, amount: f64);

    /// The rules between fields.
    fn check(&self) -> Result<(), Invalid> {
        Ok(())
    }

    /// Inputs that are legal but probably not what was meant.
    fn doubts(&self) -> Vec<Warning>;

    /// A model of few, round numbers that a pilot can use in this one's place. Without one, each number is rounded.
    fn coarse(&self, _view: &PilotView) -> Option<Model> {
        None
    }
}

/// Warns of each (field of the model, value, limit) whose size passes the limit.
pub fn percentages(fields: impl IntoIterator<Item = (impl AsRef<str>, f64, f64)>) -> Vec<Warning> {
    percentages_in("model", fields)
}

/// The same in any part of a request.
pub fn percentages_in(part: &str, fields: impl IntoIterator<Item = (impl AsRef<str>, f64, f64)>) -> Vec<Warning> {
    let doubtful = fields.into_iter().filter(|(_, value, limit)| value.abs() >= *limit);
    let warn = |field: &str, value: f64| {
        let message =
            format!("/{part}/{field} is {value}, which means {}%; for {value}% write {}", 100.0 * value, value / 100.0);
        Warning::new("looks_like_percentage", message)
    };
    doubtful.map(|(field, value, _)| warn(field.as_ref(), value)).collect()
}

/// Beyond these, a volatility or a rate is more likely a percentage than a market.
pub const WILD_VOLATILITY: f64 = 3.0;
pub const WILD_RATE: f64 = 0.5;
