//! From a request's JSON pointers to the numbers of its model that they mean.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use serde_json::{Value, json};

use crate::invalid::{Invalid, excerpt};
use crate::models::Model;
use crate::models::numbers::{Named, Role};
use crate::stop::heed;

/// The most numbers in one request.
pub const MAX_SENSITIVITIES: usize = 5000;

/// The numbers of a model that has been checked, with their pointers in the request.
pub struct Numbers<'a> {
    model: &'a Model,
    /// The request as far as its model, which only a fault needs.
    document: OnceLock<Value>,
    pub all: Vec<Named>,
    by_pointer: BTreeMap<String, usize>,
}

impl<'a> Numbers<'a> {
    pub fn new(model: &'a Model) -> Self {
        let in_request = |named: Named| Named { pointer: format!("/model{}", named.pointer), ..named };
        let all = Vec::from_iter(model.numbers().into_iter().map(in_request));
        let mut by_pointer = BTreeMap::from_iter(all.iter().map(|named| (named.pointer.clone(), named.number.index)));
        for Named { number, .. } in &all {
            if let (Role::Correlation(column), Some(row)) = (number.role, number.asset) {
                by_pointer.insert(format!("/model/correlation/{column}/{row}"), number.index);
            }
        }
        Self { model, document: OnceLock::new(), all, by_pointer }
    }

    /// The places of those that a pointer means, or why there is none.
    pub fn under(&self, pointer: &str) -> Result<BTreeSet<usize>, String> {
        // '0' is the character after '/'.
        let within = self.by_pointer.range(format!("{pointer}/")..format!("{pointer}0")).map(|(_, index)| index);
        let found = within.chain(self.by_pointer.get(pointer)).filter(|_| pointer.starts_with("/model"));
        Some(BTreeSet::from_iter(found.copied())).filter(|found| !found.is_empty()).ok_or_else(|| {
            let document = self.document.get_or_init(|| json!({"model": self.model}));
            let fault = match document.pointer(pointer) {
                _ if !pointer.starts_with("/model") => {
                    "must be a JSON pointer into the model, such as /model or /model/rate".into()
                }
                Some(_) => {
                    "holds no market number; times, strikes, history and a correlation's diagonal are none".into()
                }
                None => nothing_at(document, pointer),
            };
            format!("{:?} {fault}", excerpt(pointer))
        })
    }
}

/// Whether a pointer is into a contract, and so for [`parameters`](crate::tasks::price::parameters) to resolve.
pub fn is_into_product(pointer: &str) -> bool {
    matches!(pointer.split('/').nth(1), Some("product" | "trades"))
}

/// The numbers that a request's `sensitivities` mean, each once and in the model's order.
pub fn resolve(model: &Model, pointers: &[String]) -> Result<Vec<Named>, Invalid> {
    if pointers.is_empty() {
        return Ok(vec![]);
    }
    let (numbers, mut invalid, mut wanted) = (Numbers::new(model), Invalid::default(), BTreeSet::new());
    for (at, pointer) in pointers.iter().enumerate().filter(|(_, pointer)| !is_into_product(pointer)) {
        heed();
        match numbers.under(pointer) {
            Ok(found) => wanted.extend(found),
            Err(detail) => invalid.add(format!("/sensitivities/{at}"), detail),
        }
    }
    let all = Vec::from_iter(numbers.all.into_iter().filter(|named| wanted.contains(&named.number.index)));
    if all.len() > MAX_SENSITIVITIES {
        invalid.add(
            "/sensitivities",
            format!("point to {} numbers, and may point to at most {MAX_SENSITIVITIES}", all.len()),
        );
    }
    invalid.into_result().map(|()| all)
}

/// Says where a pointer leaves a document.
pub fn nothing_at(document: &Value, pointer: &str) -> String {
    let mut parents =
        pointer.rmatch_indices('/').map(|(end, _)| (&pointer[..end], pointer[end + 1..].split('/').next()));
    match parents.find_map(|(parent, child)| Some((parent, document.pointer(parent)?, child?))) {
        Some((parent, Value::Array(items), _)) => {
            format!("points to nothing: {parent} has {} item(s), counted from 0", items.len())
        }
        Some((_, Value::Object(fields), child)) => {
            format!("points to nothing; {}", crate::invalid::nearest_name(child, fields.keys().map(String::as_str)))
        }
        _ => "points to nothing".into(),
    }
}
