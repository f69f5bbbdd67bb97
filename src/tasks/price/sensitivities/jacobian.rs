//! How the coefficients that a path reads move with a model's numbers.
//!
//! That set-up is deterministic, so a central difference of it serves every curve, table and fit with no code of its own.

use std::sync::OnceLock;

use crate::estimators::Executor;
use crate::estimators::stop::{Halt, Stop};
use crate::models::Model;
use crate::models::adjoint::Coefficients;
use crate::models::numbers::{Number, Role};
use crate::models::process::Process;
use crate::samplers::path::adjoint::Column;

/// The step as a share of a number's size. A surface is fitted by iteration, whose last digits need a longer one.
const STEP: f64 = 1e-5;
const STEP_THROUGH_FIT: f64 = 1e-3;
/// A change under this share of a coefficient is rounding error.
const ROUNDING: f64 = 1e-14;

/// The column of each number under the process of some assets. There is none if moving the number changes which
/// coefficients there are, as the first quanto adjustment does.
pub fn columns(
    model: &Model,
    process: &Process,
    numbers: &[Number],
    executor: &dyn Executor,
    stop: &Stop,
) -> Result<Vec<Option<Column>>, Halt> {
    let (places, base) =
        (Vec::from_iter(process.assets.iter().map(|asset| asset.place)), Coefficients::of(process).values);
    let column = |number: Number| {
        let asset = process.assets.iter().find(|asset| Some(asset.place) == number.asset);
        let size = match number.role {
            Role::Spot | Role::Dividend => asset?.spot,
            Role::DiscountFactor => number.value,
            Role::Diffusion(size) | Role::Jumps(size) => size,
            Role::Rate | Role::Correlation(_) => 1.0,
        };
        let step = size * if process.has_surface(number.asset) { STEP_THROUGH_FIT } else { STEP };
        let up = if number.room[1] > step || number.room[0] <= step { step } else { 0.0 };
        let down = if number.room[0] > step { -step } else { 0.0 };
        let [high, low] = [up, down]
            .map(|amount| Coefficients::of(&model.moved(number.index, amount).parameters().process(&places)).values);
        let changes = high
            .iter()
            .zip(&low)
            .zip(&base)
            .enumerate()
            .filter(|(_, ((high, low), base))| (*high - *low).abs() > ROUNDING * base.abs());
        let entries = changes.map(|(at, ((high, low), _))| (at, (high - low) / (up - down))).collect();
        (high.len() == base.len() && low.len() == base.len()).then_some(Column { number, entries })
    };
    let found = vec![OnceLock::new(); numbers.len()];
    executor.share(numbers.len(), &|at| {
        if stop.check().is_ok() {
            found[at].get_or_init(|| column(numbers[at]));
        }
    });
    found.into_iter().map(|column| column.into_inner().map_or_else(|| stop.check().map(|()| None), Ok)).collect()
}
