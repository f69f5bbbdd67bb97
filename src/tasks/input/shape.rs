//! A schema compiled for speed.

use std::ops::{Bound, RangeInclusive};

use serde_json::Value;
use utoipa::ToSchema;

use super::schema::{Components, components_of, referent};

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
    /// An object whose names are the user's own.
    Map(Box<Shape>),
    /// Objects told apart by their `type`.
    Tagged {
        tags: Vec<String>,
        variants: Vec<Shape>,
    },
    /// Forms told apart by their kind of value, and objects by their fields.
    Either(Vec<Shape>),
    Date,
    /// A number of years of this shape, or a date that becomes one.
    Time(Box<Shape>),
    /// A list of times, or a rule that becomes one.
    Schedule(Box<Shape>),
}

pub(crate) struct Field {
    pub name: String,
    pub required: bool,
    pub shape: Shape,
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
            return match name {
                "Date" => Self::Date,
                "Time" | "Maturity" => Self::Time(Box::new(compile(&components[name]["oneOf"][0]))),
                "Schedule" => Self::Schedule(Box::new(compile(&components[name]))),
                _ => compile(&components[name]),
            };
        }
        if let Some(mapping) = schema["discriminator"]["mapping"].as_object() {
            return Self::Tagged {
                tags: mapping.keys().cloned().collect(),
                variants: list("oneOf").map(compile).collect(),
            };
        }
        // An optional field is a choice between null and its schema, or has a list of types that ends in null.
        let mut forms: Vec<Self> = list("oneOf").filter(|member| member["type"] != "null").map(compile).collect();
        match forms.len() {
            0 => {}
            1 => return forms.remove(0),
            _ => return Self::Either(forms),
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
            Some("object") if schema["additionalProperties"].is_object() => {
                Self::Map(Box::new(compile(&schema["additionalProperties"])))
            }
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

    pub(super) fn expectation(&self) -> String {
        match self {
            Self::Boolean => "true or false".into(),
            Self::Text => "text".into(),
            Self::Number { .. } => "a number".into(),
            Self::Choice(names) => format!("one of `{}`", names.join("`, `")),
            Self::Array { .. } => "an array".into(),
            Self::Object(_) | Self::Map(_) => "an object".into(),
            Self::Tagged { .. } => "an object with a `type`".into(),
            Self::Either(forms) => {
                let mut each: Vec<_> = forms.iter().map(Self::expectation).collect();
                each.dedup();
                each.join(" or ")
            }
            Self::Date => "a date, such as 2027-03-15".into(),
            Self::Time(_) => "a number of years or a date".into(),
            Self::Schedule(_) => "a list of times, {count, end} or {from, until, every}".into(),
        }
    }

    /// How well a value suits this form: not at all if it is of another kind, and an object by its known fields.
    pub(super) fn suitability(&self, value: &Value) -> Option<usize> {
        match (self, value) {
            (Self::Object(fields), Value::Object(object)) => {
                Some(fields.iter().filter(|field| object.contains_key(&field.name)).count())
            }
            (Self::Tagged { .. }, Value::Object(_))
            | (Self::Choice(_), Value::String(_))
            | (Self::Array { .. }, Value::Array(_))
            // Text goes to a number, which can say what is wrong with it.
            | (Self::Number { .. }, Value::Number(_) | Value::String(_) | Value::Null) => Some(0),
            _ => None,
        }
    }
}
