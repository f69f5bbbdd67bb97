//! The number that is solved for, and the request with another value in its place.

use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::contracts::Product;
use crate::engine::compile::today;
use crate::invalid::{Invalid, excerpt};
use crate::models::Model;
use crate::models::numbers::{Number, Role};
use crate::tasks::input::Shape;
use crate::tasks::price::Valuation;
use crate::tasks::price::check::check_changed_model;
use crate::tasks::price::path::Wanted;
use crate::tasks::price::sensitivities::pointers::{Numbers, nothing_at};

pub struct Unknown<'a> {
    pub request: &'a Valuation,
    pub pointer: String,
    /// Its place among the model's numbers, if it is one of those.
    in_model: Option<Number>,
    pub guess: f64,
    pub bounds: Option<[f64; 2]>,
}

impl<'a> Unknown<'a> {
    pub fn new(request: &'a Valuation, pointer: &str, between: Option<&[f64]>) -> Result<Self, Invalid> {
        let (in_model, given) = find(request, pointer).map_err(|detail| Invalid::at("/solve/pointer", detail))?;
        let mut unknown = Self { request, pointer: pointer.into(), in_model, guess: given, bounds: None };
        let Some(&[low, high]) = between else { return Ok(unknown) };
        if low >= high || !(high - low).is_finite() {
            return Err(Invalid::at("/solve/between", "must be a lower number and then a higher one"));
        }
        unknown.guess = if (low..=high).contains(&given) { given } else { low.midpoint(high) };
        unknown.bounds = Some([low, high]);
        let at_guess = unknown.at(unknown.guess);
        at_guess.map_err(|faults| {
            Invalid::at("/solve/between", format!("gives a first guess of {}, where {faults}", unknown.guess))
        })?;
        Ok(unknown)
    }

    /// The request with this number, if that is within the bounds and valid.
    pub fn at(&self, number: f64) -> Result<Valuation, Invalid> {
        static SHAPE: LazyLock<Shape> = LazyLock::new(Shape::of::<Product>);
        if !number.is_finite() || self.bounds.is_some_and(|[low, high]| !(low..=high).contains(&number)) {
            return Err(Invalid::at("/solve/between", "does not hold it"));
        }
        let mut request = self.request.clone();
        if let Some(Number { index, role, .. }) = self.in_model {
            let mut model = Model::clone(&request.model);
            model.visit(|entry| *entry.value = if entry.number.index == index { number } else { *entry.value });
            check_changed_model(&model)?;
            if role == Role::Spot && request.product.is_scripted() {
                // References that followed the spot would leave nothing to solve for.
                let places = request.product.contract().underlyings().places(&model.parameters().names())?;
                request.product = request.product.pinned(&today(&request.model.process(&places)));
            }
            request.model = request.model.changed(model);
        } else {
            let mut document = json!({"product": request.product});
            *document.pointer_mut(&self.pointer).expect("the pointer was checked") = number.into();
            request.product = SHAPE.read(document["product"].take()).map_err(|faults| faults.under("/product"))?;
        }
        request.pricing(Wanted::default())?;
        Ok(request)
    }
}

/// The model's number that a pointer means, if it is one, and the value that the request gives it.
fn find(request: &Valuation, pointer: &str) -> Result<(Option<Number>, f64), String> {
    let fault = if pointer.starts_with("/model") {
        let numbers = Numbers::new(&request.model);
        match Vec::from_iter(numbers.under(pointer)?)[..] {
            [only] => return Ok((Some(numbers.all[only].number), numbers.all[only].number.value)),
            ref several => format!("holds {} numbers, and must point to one", several.len()),
        }
    } else {
        let document = json!({"product": request.product});
        match document.pointer(pointer) {
            _ if !pointer.starts_with("/product") => {
                "must point into `product` or `model`, as /product/coupon does".into()
            }
            Some(Value::Number(number)) if number.is_f64() => return Ok((None, number.as_f64().unwrap_or_default())),
            Some(Value::Number(_)) => "is a count, which takes only whole values".into(),
            Some(_) => "must point to one number; for one in a script's lines, name it in `parameters`".into(),
            None => format!("{}. The request must give the number, as a first guess", nothing_at(&document, pointer)),
        }
    };
    Err(format!("{:?} {fault}", excerpt(pointer)))
}
