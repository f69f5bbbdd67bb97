//! From bytes to a JSON value: text encodings, repeated keys, and limits on size.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use super::{ParseError, Place, hints};
use crate::invalid::{Invalid, excerpt};

/// The deepest request, a pilot of a price on a quoted surface, has nine levels.
const MAX_DEPTH: usize = 16;
/// Bounds the memory of the parsed document. The largest portfolio has about a million values.
const MAX_VALUES: usize = 2_000_000;
/// Bounds the length of a refusal, in which each fault's pointer repeats the names above it.
const MAX_NAME_CHARS: usize = 1000;

pub(crate) fn decode(bytes: &[u8]) -> Result<Value, ParseError> {
    // A byte-order mark overrides UTF-8, and is dropped.
    let (text, encoding, is_broken) = encoding_rs::UTF_8.decode(bytes);
    if is_broken {
        return Err(ParseError::Malformed(hints::for_encoding(&text, encoding.name())));
    }
    let tracker = Tracker::default();
    let mut json = serde_json::Deserializer::from_str(&text);
    let value = Reader { place: Place::Root, depth: 0, tracker: &tracker }.deserialize(&mut json);
    value.and_then(|value| json.end().map(|()| value)).map_err(|error| match tracker.refused_at.take() {
        Some(pointer) => Invalid::at(pointer, error.to_string()).into(),
        None => ParseError::Malformed(hints::for_syntax(&text, &error)),
    })
}

#[derive(Default)]
struct Tracker {
    values: Cell<usize>,
    /// Set when the error is ours, and no fault of syntax.
    refused_at: Cell<Option<String>>,
}

/// Builds a value as serde_json would, but that it refuses a repeated key where serde_json keeps the last.
struct Reader<'a> {
    place: Place<'a>,
    depth: usize,
    tracker: &'a Tracker,
}

impl Reader<'_> {
    fn child<'a>(&'a self, place: Place<'a>) -> Reader<'a> {
        Reader { place, depth: self.depth + 1, tracker: self.tracker }
    }

    fn refuse<E: de::Error>(&self, reason: impl fmt::Display) -> E {
        self.tracker.refused_at.set(Some(self.place.pointer()));
        E::custom(reason)
    }
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Value;

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        self.tracker.values.update(|count| count + 1);
        if self.depth > MAX_DEPTH {
            Err(self.refuse(format_args!("is nested more than {MAX_DEPTH} deep")))
        } else if self.tracker.values.get() > MAX_VALUES {
            Err(self.refuse(format_args!("the request passes its limit of {MAX_VALUES} values")))
        } else {
            deserializer.deserialize_any(self)
        }
    }
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = Value;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element_seed(self.child(Place::Item(&self.place, items.len())))? {
            items.push(item);
        }
        Ok(items.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        let mut fields = Map::new();
        while let Some(name) = access.next_key::<String>()? {
            if name.chars().nth(MAX_NAME_CHARS).is_some() {
                let name = excerpt(&name);
                return Err(self.refuse(format_args!("has a name of more than {MAX_NAME_CHARS} characters, {name:?},")));
            }
            let field = self.child(Place::Field(&self.place, &name));
            if fields.contains_key(&name) {
                return Err(field.refuse("is given twice, the second time"));
            }
            let value = access.next_value_seed(field)?;
            fields.insert(name, value);
        }
        Ok(fields.into())
    }
}
