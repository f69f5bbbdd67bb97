//! The rules between a model and a product. Faults are under `/model` and `/product`.

use std::collections::HashMap;
use std::sync::LazyLock;

use serde_json::json;

use crate::contracts::Product;
use crate::contracts::lowered::Fixings;
use crate::engine::compile::Compiler;
use crate::engine::passes::Passes;
use crate::invalid::{Invalid, excerpt};
use crate::market::date::Date;
use crate::market::time::{SAME_TIME, SMALLEST_GAP};
use crate::models::Model;
use crate::models::process::Process;
use crate::models::shared::SharedModel;
use crate::stop::heed;
use crate::tasks::input::{Null, Shape};

/// Growth or discounting by more than e to this power overflows the moments.
const LARGEST_EXPONENT: f64 = 50.0;

/// Whether the product is one that the model can price.
pub fn check_pairing(model: &Model, product: &Product) -> Result<(), Invalid> {
    let detail = match (model, product) {
        (Model::MultiBlackScholes(_) | Model::Market(_), Product::Basket(_))
        | (Model::MultiBlackScholes(_), Product::Script(_) | Product::Autocallable(_))
        | (Model::CirShortRate(_) | Model::Market(_), Product::ZeroCouponBond(_))
        | (Model::Zakai(_), Product::Tranche(_)) => return Ok(()),
        (_, Product::Basket(_)) => "a basket needs the market or the multi_black_scholes model",
        (_, Product::ZeroCouponBond(_)) => "a zero_coupon_bond needs the cir_short_rate or the market model",
        (_, Product::Tranche(_)) => "a tranche needs the zakai model",
        (Model::MultiBlackScholes(_), _) => {
            "the multi_black_scholes model prices only a basket, a script or an autocallable"
        }
        (Model::CirShortRate(_), _) => "the cir_short_rate model prices only a zero_coupon_bond",
        (Model::Zakai(_), _) => "the zakai model prices only a tranche",
        _ => return Ok(()),
    };
    Err(Invalid::at("/product/type", detail))
}

/// The rules for the id of the trade or scenario at a place. `places` holds those of the earlier ones.
pub fn check_id<'a>(id: &'a str, place: usize, places: &mut HashMap<&'a str, usize>, noun: &str) -> Result<(), String> {
    const LONGEST: usize = 200;
    match *places.entry(id).or_insert(place) {
        _ if id.trim().is_empty() || id.chars().count() > LONGEST => {
            Err(format!("must have from 1 to {LONGEST} characters"))
        }
        first if first != place => Err(format!("is also the id of {noun} {first}")),
        _ => Ok(()),
    }
}

/// All the rules for a model whose numbers are no longer those that a request gave.
pub fn check_changed_model(model: &Model) -> Result<(), Invalid> {
    static SHAPE: LazyLock<Shape> = LazyLock::new(Shape::of::<Model>);
    let checked = SHAPE.conform(&mut json!(model), Null::NotFinite).and_then(|()| model.parameters().check());
    checked.map_err(|faults| faults.under("/model"))
}

/// The rules for a product under a model that has paths and has passed its own check. `today` only words the faults. It
/// gives the process of the product's assets.
pub fn check_product(model: &SharedModel, product: &Product, today: Option<Date>) -> Result<Process, Invalid> {
    let (process, fixings) = check_terms(model, product)?;
    let start = match product {
        Product::Script(script) => script.check_start().map(|()| script.start),
        Product::Autocallable(note) => note.script().check_start().map(|()| note.start),
        _ => Ok(None),
    };
    let start = start.map_err(|faults| faults.under("/product"))?;
    check_history(product, &process, fixings, start, today).map(|()| process)
}

/// The same, but that a fixing may be missing.
pub fn check_terms(model: &SharedModel, product: &Product) -> Result<(Process, Fixings), Invalid> {
    heed();
    let (parameters, maturity) = (model.parameters(), product.maturity());
    let places =
        product.contract().underlyings().places(&parameters.names()).map_err(|faults| faults.under("/product"))?;
    let process = model.process(&places);
    let (mut invalid, mut fixings) = (Invalid::default(), vec![]);
    invalid.nest("/product", Compiler::new(&process, Passes::default()).check(product).map(|found| fixings = found));
    invalid.nest("", check_size(&process, maturity));
    invalid.into_result().map(|()| (process, fixings))
}

pub fn check_size(process: &Process, maturity: f64) -> Result<(), Invalid> {
    let mut rises = process.assets.iter().map(|asset| asset.growth.map(|rate| rate.max(0.0)).integral(maturity));
    if maturity > 0.0 && maturity < SMALLEST_GAP {
        Err(Invalid::at("/product/maturity", format!("must be 0 or at least {SMALLEST_GAP:e} years")))
    } else if process.rate.largest_integral(maturity) > LARGEST_EXPONENT {
        Err(Invalid::at(
            "/model/rate",
            format!("compounds to over e^{LARGEST_EXPONENT} by the maturity; 0.05 means 5%"),
        ))
    } else if rises.any(|rise| rise > LARGEST_EXPONENT) {
        Err(Invalid::at("/model", format!("the yield grows the price over e^{LARGEST_EXPONENT} times by the maturity")))
    } else {
        Ok(())
    }
}

/// Every fixing before today must be in its asset's history. Today's may be left to the spot. `start` is when the
/// product's references are read, if they are.
fn check_history(
    product: &Product,
    process: &Process,
    mut missing: Fixings,
    start: Option<f64>,
    today: Option<Date>,
) -> Result<(), Invalid> {
    missing.retain(|&(asset, time)| time < -SAME_TIME && process.assets[asset].history.fixing(time).is_none());
    let Some(&(asset, time)) = missing.first() else { return Ok(()) };
    let place = process.assets[asset].place;
    let when = today.map_or(format!("time {time}"), |today| today.plus_years(time).to_string());
    Err(match &process.names[place] {
        Some(name) if start == Some(time) => Invalid::at(
            format!("/model/assets/{place}/history"),
            format!(
                "has no price of {:?} for {when}, when the contract began; add it, or give the product's `references`",
                excerpt(name)
            ),
        ),
        None if start == Some(time) => Invalid::at(
            "/product/references",
            format!(
                "are required: the contract began before today ({when}), and only the market model has a history to read them from"
            ),
        ),
        Some(name) => {
            let others = if missing.len() > 1 {
                format!("; {} fixings are missing in all", missing.len())
            } else {
                String::new()
            };
            Invalid::at(
                format!("/model/assets/{place}/history"),
                format!("has no price of {:?} for {when}{others}", excerpt(name)),
            )
        }
        None => {
            let pointer = |(pointer, times): (String, &[f64])| {
                Some(format!("/product{pointer}/{}", times.iter().position(|&listed| listed == time)?))
            };
            let elsewhere = if product.contract().starts().contains(&time) { "/product/start" } else { "/product" };
            let pointer = product.contract().schedules().into_iter().find_map(pointer).unwrap_or(elsewhere.into());
            Invalid::at(
                pointer,
                format!("{when} is before today, and only the market model has a history to read it from"),
            )
        }
    })
}
