//! A schema compiled for speed, which tidies a JSON value and reports every fault in it.

use std::ops::{Bound, RangeBounds, RangeInclusive};

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::schema::{Components, components_of, referent};
use super::{Place, excerpt, hints};
use crate::invalid::Invalid;

/// A long array of bad items would otherwise make a reply longer than its request.
const MAX_FAULTS: usize = 100;

pub(crate) enum Shape {
    Boolean,
    Text,
    Number {
        whole: bool,
        range: (Bound<f64>, Bound<f64>),
    },
    Choice(Vec<String>),
    Array {
        item: Box<Shape>,
        length: RangeInclusive<usize>,
    },
    Object(Vec<Field>),
    /// Objects told apart by their `type`.
    Tagged {
        tags: Vec<String>,
        variants: Vec<Shape>,
    },
}

pub(crate) struct Field {
    name: String,
    required: bool,
    shape: Shape,
}

/// What a `null` stands for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Null {
    /// In a user's text, a field left out.
    Absent,
    /// In a serialised Rust value, NaN or infinity.
    NotFinite,
}

impl Shape {
    pub fn of<T: ToSchema>() -> Self {
        let components = components_of::<T>();
        Self::compile(&components[&*T::name()], &components)
    }

    /// # Panics
    /// On a kind of schema that no request type has needed yet, so that it cannot go unchecked.
    pub fn compile(schema: &Value, components: &Components) -> Self {
        let compile = |schema| Self::compile(schema, components);
        let list = |key| schema[key].as_array().into_iter().flatten();
        if let Some(name) = referent(schema) {
            return compile(&components[name]);
        }
        if let Some(mapping) = schema["discriminator"]["mapping"].as_object() {
            return Self::Tagged {
                tags: mapping.keys().cloned().collect(),
                variants: list("oneOf").map(compile).collect(),
            };
        }
        // An optional field is a choice between null and its schema, or has a list of types that ends in null.
        if let Some(present) = list("oneOf").find(|member| member["type"] != "null") {
            return compile(present);
        }
        let bound = |inclusive: &str, exclusive: &str| {
            let included = schema[inclusive].as_f64().map(Bound::Included);
            included.or(schema[exclusive].as_f64().map(Bound::Excluded)).unwrap_or(Bound::Unbounded)
        };
        let count = |key: &str, default| schema[key].as_u64().map_or(default, |count| count as usize);
        match schema["type"].as_str().or(schema["type"][0].as_str()) {
            Some("boolean") => Self::Boolean,
            Some("string") if schema["enum"].is_null() => Self::Text,
            Some("string") => Self::Choice(list("enum").filter_map(Value::as_str).map(String::from).collect()),
            Some(kind @ ("number" | "integer")) => Self::Number {
                whole: kind == "integer",
                range: (bound("minimum", "exclusiveMinimum"), bound("maximum", "exclusiveMaximum")),
            },
            Some("array") => Self::Array {
                item: Box::new(compile(&schema["items"])),
                length: count("minItems", 0)..=count("maxItems", usize::MAX),
            },
            Some("object") => Self::Object(
                (schema["properties"].as_object().into_iter().flatten())
                    .map(|(name, property)| Field {
                        name: name.clone(),
                        required: list("required").any(|required| required == name),
                        shape: compile(property),
                    })
                    .collect(),
            ),
            _ => panic!("the validator does not know the schema {schema}"),
        }
    }

    /// Puts `value` in the form that serde reads, or says why it has none.
    pub fn conform(&self, value: &mut Value, null: Null) -> Result<(), Invalid> {
        let mut pass = Pass { null, invalid: Invalid::default() };
        pass.visit(self, value, Place::Root);
        pass.invalid.into_result()
    }

    pub fn read<T: DeserializeOwned>(&self, mut value: Value) -> Result<T, Invalid> {
        self.conform(&mut value, Null::Absent)?;
        serde_json::from_value(value).map_err(|error| Invalid::at("", error.to_string()))
    }

    fn expectation(&self) -> String {
        match self {
            Self::Boolean => "true or false".into(),
            Self::Text => "text".into(),
            Self::Number { .. } => "a number".into(),
            Self::Choice(names) => format!("one of `{}`", names.join("`, `")),
            Self::Array { .. } => "an array".into(),
            Self::Object(_) => "an object".into(),
            Self::Tagged { .. } => "an object with a `type`".into(),
        }
    }
}

struct Pass {
    null: Null,
    invalid: Invalid,
}

impl Pass {
    fn fault(&mut self, place: Place<'_>, detail: impl FnOnce() -> String) {
        if self.invalid.errors.len() < MAX_FAULTS {
            self.invalid.add(place.pointer(), detail());
        }
    }

    fn visit(&mut self, shape: &Shape, value: &mut Value, place: Place<'_>) {
        match (shape, &mut *value) {
            (Shape::Boolean, Value::Bool(_)) | (Shape::Text, Value::String(_)) => {}
            (Shape::Number { whole, range }, Value::Number(number)) => {
                let given = number.as_f64().unwrap_or(f64::NAN);
                if !range.contains(&given) {
                    self.fault(place, || format!("must be {}, not {number}", describe_range(range)));
                } else if *whole && given.fract() != 0.0 {
                    self.fault(place, || format!("must be a whole number, not {number}"));
                } else if *whole && number.is_f64() {
                    *value = (given as i64).into();
                }
            }
            (Shape::Number { .. }, Value::String(text)) => self.fault(place, || hints::for_text_as_number(text)),
            (Shape::Number { .. }, Value::Null) if self.null == Null::NotFinite => {
                self.fault(place, || "must be a finite number".into());
            }
            (Shape::Choice(names), Value::String(_)) => {
                self.choose(names, value, place);
            }
            (Shape::Array { length, .. }, Value::Array(items)) if !length.contains(&items.len()) => {
                let (side, limit) =
                    if items.len() < *length.start() { ("least", length.start()) } else { ("most", length.end()) };
                self.fault(place, || format!("has {} items, and must have at {side} {limit}", items.len()));
            }
            (Shape::Array { item, .. }, Value::Array(items)) => {
                for (at, value) in items.iter_mut().enumerate() {
                    self.visit(item, value, Place::Item(&place, at));
                }
            }
            (Shape::Object(fields), Value::Object(object)) => self.visit_fields(fields, object, place),
            (Shape::Tagged { tags, variants }, Value::Object(object)) => {
                let tag = object.get_mut("type");
                if let Some(at) = self.choose(tags, tag.unwrap_or(&mut Value::Null), Place::Field(&place, "type")) {
                    self.visit(&variants[at], value, place);
                }
            }
            _ => self.fault(place, || format!("must be {}, not {}", shape.expectation(), describe_value(value))),
        }
    }

    fn visit_fields(&mut self, fields: &[Field], object: &mut Map<String, Value>, place: Place<'_>) {
        object.retain(|name, value| {
            let place = Place::Field(&place, name);
            match fields.iter().find(|field| field.name == *name) {
                Some(_) if value.is_null() && self.null == Null::Absent => return false,
                Some(field) => self.visit(&field.shape, value, place),
                None => self.fault(place, || {
                    let known = fields.iter().map(|field| field.name.as_str());
                    format!("is not a known name; {}", hints::for_unknown_name(name, known))
                }),
            }
            true
        });
        for field in fields.iter().filter(|field| field.required && !object.contains_key(&field.name)) {
            self.fault(Place::Field(&place, &field.name), || {
                format!("`{}` is required: {}", field.name, field.shape.expectation())
            });
        }
    }

    /// Respells `value` as the name that it means, and returns that name's position.
    fn choose(&mut self, names: &[String], value: &mut Value, place: Place<'_>) -> Option<usize> {
        let Value::String(given) = value else {
            self.fault(place, || format!("must be one of `{}`", names.join("`, `")));
            return None;
        };
        let found = names.iter().position(|name| name == given).or_else(|| {
            let folded = hints::fold(given);
            names.iter().position(|name| hints::fold(name) == folded)
        });
        match found {
            Some(at) => given.clone_from(&names[at]),
            None => self.fault(place, || {
                let hint = hints::for_unknown_name(given, names.iter().map(String::as_str));
                format!("{:?} is not known; {hint}", excerpt(given))
            }),
        }
        found
    }
}

fn describe_range((lower, upper): &(Bound<f64>, Bound<f64>)) -> String {
    let side = |bound: &Bound<f64>, inclusive, exclusive| {
        let (words, limit) = match *bound {
            Bound::Included(limit) => (inclusive, limit),
            Bound::Excluded(limit) => (exclusive, limit),
            Bound::Unbounded => return None,
        };
        let (plain, scientific) = (limit.to_string(), format!("{limit:e}"));
        Some(format!("{words} {}", if plain.len() > scientific.len() + 4 { scientific } else { plain }))
    };
    let sides = [side(lower, "at least", "above"), side(upper, "at most", "below")];
    sides.into_iter().flatten().collect::<Vec<_>>().join(" and ")
}

fn describe_value(value: &Value) -> String {
    match value {
        Value::String(text) => format!("the text {:?}", excerpt(text)),
        Value::Array(_) => "an array".into(),
        Value::Object(_) => "an object".into(),
        _ => value.to_string(),
    }
}
