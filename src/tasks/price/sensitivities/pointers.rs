//! From a request's JSON pointers to the numbers of its model that they mean.

use std::collections::BTreeMap;

use serde_json::json;

use crate::invalid::{Invalid, excerpt};
use crate::models::Model;
use crate::models::numbers::{Named, Role};

/// The most numbers in one request.
pub const MAX_SENSITIVITIES: usize = 5000;

/// The numbers, each once and in the model's order, with their pointers in the request. The model has been checked.
pub fn resolve(model: &Model, pointers: &[String]) -> Result<Vec<Named>, Invalid> {
    if pointers.is_empty() {
        return Ok(vec![]);
    }
    let in_request = |named: Named| Named { pointer: format!("/model{}", named.pointer), ..named };
    let mut all: Vec<Named> = model.numbers().into_iter().map(in_request).collect();
    let mut by_pointer: BTreeMap<String, usize> =
        all.iter().map(|named| (named.pointer.clone(), named.number.index)).collect();
    for Named { number, .. } in &all {
        if let (Role::Correlation(column), Some(row)) = (number.role, number.asset) {
            by_pointer.insert(format!("/model/correlation/{column}/{row}"), number.index);
        }
    }
    let (mut invalid, mut is_wanted, document) = (Invalid::default(), vec![false; all.len()], json!({"model": model}));
    for (at, pointer) in pointers.iter().enumerate() {
        // '0' is the character after '/'.
        let within = by_pointer.range(format!("{pointer}/")..format!("{pointer}0")).map(|(_, index)| index);
        let found = within.chain(by_pointer.get(pointer)).filter(|_| pointer.starts_with("/model"));
        if found.map(|&index| is_wanted[index] = true).count() == 0 {
            invalid
                .add(format!("/sensitivities/{at}"), format!("{:?} {}", excerpt(pointer), fault(&document, pointer)));
        }
    }
    all.retain(|named| is_wanted[named.number.index]);
    if all.len() > MAX_SENSITIVITIES {
        invalid.add(
            "/sensitivities",
            format!("point to {} numbers, and may point to at most {MAX_SENSITIVITIES}", all.len()),
        );
    }
    invalid.into_result().map(|()| all)
}

/// Why a pointer means no number.
fn fault(document: &serde_json::Value, pointer: &str) -> String {
    if !pointer.starts_with("/model") {
        return "must be a JSON pointer into the model, such as /model or /model/rate".into();
    } else if document.pointer(pointer).is_some() {
        return "holds no market number; times, strikes, history and a correlation's diagonal have no sensitivity"
            .into();
    }
    let mut parents =
        pointer.rmatch_indices('/').map(|(end, _)| (&pointer[..end], pointer[end + 1..].split('/').next()));
    match parents.find_map(|(parent, child)| Some((parent, document.pointer(parent)?, child?))) {
        Some((parent, serde_json::Value::Array(items), _)) => {
            format!("points to nothing: {parent} has {} item(s), counted from 0", items.len())
        }
        Some((_, serde_json::Value::Object(fields), child)) => {
            format!("points to nothing; {}", crate::invalid::nearest_name(child, fields.keys().map(String::as_str)))
        }
        _ => "points to nothing".into(),
    }
}
