//! What is wrong with a request, and what is doubtful about a result.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// One fault in a request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct FieldError {
    /// A JSON pointer to the field, such as `/model/volatility`.
    pub pointer: String,
    /// What is wrong with it.
    pub detail: String,
}

/// Every fault found in a request.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Invalid {
    pub errors: Vec<FieldError>,
}

impl Invalid {
    pub(crate) fn at(pointer: impl Into<String>, detail: impl Into<String>) -> Self {
        let mut invalid = Self::default();
        invalid.add(pointer, detail);
        invalid
    }

    pub(crate) fn add(&mut self, pointer: impl Into<String>, detail: impl Into<String>) {
        self.errors.push(FieldError { pointer: pointer.into(), detail: detail.into() });
    }

    /// Takes over the faults of a part of the request, whose pointers are relative to `prefix`.
    pub(crate) fn nest(&mut self, prefix: &str, part: Result<(), Invalid>) {
        for error in part.err().into_iter().flat_map(|invalid| invalid.errors) {
            self.add(format!("{prefix}{}", error.pointer), error.detail);
        }
    }

    /// Takes over the faults of the trade or position at `here`. One that lies outside it, such as a missing fixing, can be
    /// mended in either place, so it is listed at the product and also where it lies, unless that is already in `outside`.
    pub(crate) fn nest_trade(&mut self, here: &str, faults: Invalid, outside: &mut BTreeSet<String>) {
        for FieldError { pointer, detail } in faults.errors {
            if pointer.starts_with("/product") || pointer == "/id" {
                self.add(format!("{here}{pointer}"), detail);
                continue;
            }
            self.add(format!("{here}/product"), format!("{pointer} {detail}"));
            if outside.insert(pointer.clone()) {
                self.add(pointer, detail);
            }
        }
    }

    /// The faults of a part of the request, whose pointers were relative to `prefix`.
    pub(crate) fn under(self, prefix: &str) -> Self {
        let mut invalid = Self::default();
        invalid.nest(prefix, Err(self));
        invalid
    }

    pub(crate) fn into_result(self) -> Result<(), Self> {
        if self.errors.is_empty() { Ok(()) } else { Err(self) }
    }
}

impl fmt::Display for Invalid {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let faults: Vec<_> = self.errors.iter().map(|error| format!("{}: {}", error.pointer, error.detail)).collect();
        formatter.write_str(&faults.join("; "))
    }
}

impl std::error::Error for Invalid {}

/// Something that the reader of a result should know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Warning {
    /// A stable name for the kind of warning.
    pub code: String,
    pub message: String,
}

impl Warning {
    pub(crate) fn new(code: &str, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into() }
    }
}

/// The start of a user's text, so that a message stays short whatever was sent.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

/// A user's name for something, as one part of a JSON pointer (RFC 6901).
pub(crate) fn pointer_part(name: &str) -> String {
    name.replace('~', "~0").replace('/', "~1")
}

/// The letters and digits of a name in lower case, so that `Black-Scholes` is `black_scholes`.
pub(crate) fn fold(name: &str) -> String {
    name.chars()
        .filter(|letter| !matches!(letter, '_' | '-') && !letter.is_whitespace())
        .collect::<String>()
        .to_lowercase()
}

/// The known name nearest to `given` if any is near, and otherwise all of them.
pub(crate) fn nearest_name<'a>(given: &str, known: impl Iterator<Item = &'a str> + Clone) -> String {
    let given = fold(&excerpt(given));
    // Jaro's measure does not see two letters swapped in a very short word.
    let is_swap =
        |name: &str| name.len() > 2 && strsim::osa_distance(&given, name) < strsim::levenshtein(&given, name).min(2);
    let likeness = |name: &str| if is_swap(name) { 0.99 } else { strsim::jaro_winkler(&given, name) };
    let scored = known.clone().map(|name| (likeness(&fold(name)), name));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((likeness, name)) if likeness > 0.8 => format!("did you mean `{name}`?"),
        Some(_) => format!("expected one of `{}`", known.collect::<Vec<_>>().join("`, `")),
        None => "none is expected".into(),
    }
}
