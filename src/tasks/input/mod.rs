//! Reading a request as people send it, and checking each field against its schema.

mod calendar;
mod conform;
mod decode;
mod hints;
pub(crate) mod schema;
mod shape;
mod term_sheet;

pub(crate) use self::conform::Null;
pub(crate) use self::decode::decode;
pub(crate) use self::shape::Shape;
use crate::invalid::{Invalid, pointer_part};

/// Why some bytes are not a request.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// They are not JSON. The message gives the line and column.
    #[error("not JSON: {0}")]
    Malformed(String),
    #[error("invalid request: {0}")]
    Invalid(#[from] Invalid),
}

/// A place in a document. It is spelt out only when there is a fault to report.
#[derive(Clone, Copy)]
enum Place<'a> {
    Root,
    Field(&'a Place<'a>, &'a str),
    Item(&'a Place<'a>, usize),
}

impl Place<'_> {
    fn pointer(&self) -> String {
        match self {
            Self::Root => String::new(),
            Self::Field(parent, name) => format!("{}/{}", parent.pointer(), pointer_part(name)),
            Self::Item(parent, at) => format!("{}/{at}", parent.pointer()),
        }
    }
}
