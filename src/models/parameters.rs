//! What a model of a request provides.

use serde::{Deserialize, Serialize};

use super::Model;
use super::numbers::{Entry, Role, Shift, Walk};
use super::process::Process;
use crate::invalid::{Invalid, Warning};

/// An input of a model that has a Greek.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Input {
    /// These two are of the asset at this place in the model, or of every asset.
    Spot(Option<usize>),
    Volatility(Option<usize>),
    Rate,
}

impl Input {
    /// Moves a number as it moves when this input rises by `amount`.
    pub(super) fn bump(self, Entry { number, field, value, .. }: Entry, amount: f64) {
        let (discounts, is_own) =
            (number.asset.is_none(), |place: Option<usize>| place.or(number.asset) == number.asset);
        match (self, field.shift) {
            (Self::Spot(place), _) if number.role == Role::Spot && is_own(place) => *value += amount,
            (Self::Volatility(place), Some(Shift::Volatility)) if is_own(place) => *value += amount,
            (Self::Volatility(place), Some(Shift::Variance)) if is_own(place) => {
                *value = (value.sqrt() + amount).powi(2)
            }
            (Self::Rate, Some(Shift::ZeroRate)) if discounts => *value += amount,
            (Self::Rate, Some(Shift::DiscountFactor(time))) if discounts => *value *= libm::exp(-amount * time),
            _ => {}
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

pub trait Parameters: Percentages {
    /// The process of the assets at these places. A model of one asset has only place 0.
    fn process(&self, places: &[usize]) -> Process;

    /// Each asset's name, if it has one.
    fn names(&self) -> Vec<Option<&str>> {
        vec![None]
    }

    /// Declares each number. The model has been checked.
    fn numbers(&mut self, walk: &mut Walk);

    /// The rules between fields.
    fn check(&self) -> Result<(), Invalid> {
        Ok(())
    }

    /// Inputs that are legal but probably not what was meant.
    fn doubts(&self) -> Vec<Warning> {
        self.percentages()
    }

    /// A model of few, round numbers that a pilot can use in this one's place. Without one, each number is rounded.
    fn coarse(&self, _view: &PilotView) -> Option<Model> {
        None
    }
}

/// This is a trait of its own because a walk needs a copy of the model, which a `dyn Parameters` cannot make.
pub trait Percentages {
    /// Warns of the largest number in each table that looks like a percentage.
    fn percentages(&self) -> Vec<Warning>;
}

impl<T: Parameters + Clone> Percentages for T {
    fn percentages(&self) -> Vec<Warning> {
        let mut wild = Vec::new();
        self.clone().numbers(&mut Walk::new(&mut |Entry { number, field, table, within, .. }| {
            if number.value.abs() >= field.wild {
                wild.push((table.to_string(), format!("{table}{within}"), number.value));
            }
        }));
        let tables = wild.chunk_by(|a, b| a.0 == b.0);
        let largest = tables.filter_map(|table| table.iter().max_by(|a, b| a.2.abs().total_cmp(&b.2.abs())));
        let warning = |&(_, ref pointer, value): &(String, String, f64)| {
            let advice = format!("which means {}%; for {value}% write {}", 100.0 * value, value / 100.0);
            Warning::new("looks_like_percentage", format!("/model{pointer} is {value}, {advice}"))
        };
        largest.map(warning).collect()
    }
}
