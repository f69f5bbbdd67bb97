//! One pass over a JSON value, which tidies it and reports every fault against its shape.

use std::ops::{Bound, RangeBounds};

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::calendar::{Calendar, VALUATION_DATE, is_date, read_date};
use super::shape::{Field, Shape};
use super::{Place, hints, term_sheet};
use crate::invalid::{Invalid, excerpt, fold, nearest_name};
use crate::market::schedule::{MAX_TIMES, Schedule};

/// A long array of bad items would otherwise make a reply longer than its request.
const MAX_FAULTS: usize = 100;

/// What a `null` stands for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Null {
    /// In a user's text, a field left out.
    Absent,
    /// In a serialised Rust value, NaN or infinity.
    NotFinite,
}

impl Shape {
    /// Puts `value` in the form that serde reads, or says why it has none.
    pub fn conform(&self, value: &mut Value, null: Null) -> Result<(), Invalid> {
        let mut pass = Pass { null, invalid: Invalid::default(), calendar: Calendar::default(), rules: vec![] };
        pass.visit(self, value, Place::Root);
        pass.calendar.finish(pass.invalid)
    }

    pub fn read<T: DeserializeOwned>(&self, mut value: Value) -> Result<T, Invalid> {
        self.conform(&mut value, Null::Absent)?;
        serde_json::from_value(value).map_err(|error| Invalid::at("", error.to_string()))
    }
}

struct Pass {
    null: Null,
    invalid: Invalid,
    calendar: Calendar,
    /// The rule of each field named `times` so far. A contract takes its calendar and its start from its own.
    rules: Vec<Schedule>,
}

impl Pass {
    fn fault(&mut self, place: Place<'_>, detail: impl FnOnce() -> String) {
        if self.invalid.errors.len() < MAX_FAULTS {
            self.invalid.add(place.pointer(), detail());
        }
    }

    fn visit(&mut self, shape: &Shape, value: &mut Value, place: Place<'_>) {
        match shape {
            // A book may still list a trade that has expired.
            Shape::Time(_)
                if let Place::Field(Place::Field(Place::Item(Place::Field(_, "trades"), _), "product"), "maturity") =
                    place
                    && let Some(years) = self.calendar.past(value) =>
            {
                return *value = years.into();
            }
            Shape::Either(forms) if let Some(form) = best_form(forms, value) => return self.visit(form, value, place),
            Shape::Time(years) if is_date(value) => {
                return match self.calendar.years(value, years) {
                    Ok(years) => *value = years.into(),
                    Err(detail) => self.fault(place, || detail),
                };
            }
            _ => {}
        }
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
            (Shape::Map(item), Value::Object(object)) => {
                for (name, value) in object {
                    self.visit(item, value, Place::Field(&place, name));
                }
            }
            (Shape::Tagged { tags, variants }, Value::Object(object)) => {
                let tag = object.get_mut("type");
                if let Some(at) = self.choose(tags, tag.unwrap_or(&mut Value::Null), Place::Field(&place, "type")) {
                    self.visit(&variants[at], value, place);
                }
            }
            (Shape::Date, Value::String(_) | Value::Number(_)) => match read_date(value) {
                Ok(date) => *value = date.to_string().into(),
                Err(detail) => self.fault(place, || detail),
            },
            (Shape::Time(years), Value::Number(_) | Value::String(_) | Value::Null) => self.visit(years, value, place),
            (Shape::Schedule(_), Value::Array(times)) if times.len() > MAX_TIMES => {
                self.fault(place, || format!("has {} times, and may have at most {MAX_TIMES}", times.len()));
            }
            (Shape::Schedule(forms), Value::Array(_) | Value::Object(_)) => {
                let (faults, is_rule) = (self.invalid.errors.len(), value.is_object());
                self.visit(forms, value, place);
                if is_rule && self.invalid.errors.len() == faults && faults < MAX_FAULTS {
                    match self.calendar.expand(value) {
                        Ok(rule) => self.rules.extend(matches!(place, Place::Field(_, "times")).then_some(rule)),
                        Err(faults) => self.invalid.nest(&place.pointer(), Err(faults)),
                    }
                }
            }
            _ => self.fault(place, || format!("must be {}, not {}", shape.expectation(), describe_value(value))),
        }
    }

    fn visit_fields(&mut self, fields: &[Field], object: &mut Map<String, Value>, place: Place<'_>) {
        let has = |name: &str| fields.iter().any(|field| field.name == name);
        let (faults, rules) = (self.invalid.errors.len(), self.rules.len());
        // A scenario's date is counted from that of its request.
        if has(VALUATION_DATE) && has("model") {
            self.calendar.open(object.get(VALUATION_DATE), Place::Field(&place, VALUATION_DATE).pointer());
        }
        object.retain(|name, value| {
            let place = Place::Field(&place, name);
            match fields.iter().find(|field| field.name == *name) {
                Some(_) if value.is_null() && self.null == Null::Absent => return false,
                Some(field) => self.visit(&field.shape, value, place),
                None => self.fault(place, || {
                    let known = fields.iter().map(|field| field.name.as_str());
                    format!("is not a known name; {}", nearest_name(name, known))
                }),
            }
            true
        });
        for field in fields.iter().filter(|field| field.required && !object.contains_key(&field.name)) {
            self.fault(Place::Field(&place, &field.name), || {
                format!("`{}` is required: {}", field.name, field.shape.expectation())
            });
        }
        if self.invalid.errors.len() > faults || faults >= MAX_FAULTS {
            return;
        }
        if has("references") {
            term_sheet::fill_start(object, &self.rules[rules..]);
        }
        if has("payment_lag")
            && let Err(faults) = term_sheet::expand_lag(object, self.rules.get(rules), &mut self.calendar)
        {
            self.invalid.nest(&Place::Field(&place, "payment_lag").pointer(), Err(faults));
        }
    }

    /// Respells `value` as the name that it means, and returns that name's position.
    fn choose(&mut self, names: &[String], value: &mut Value, place: Place<'_>) -> Option<usize> {
        let Value::String(given) = value else {
            self.fault(place, || format!("must be one of `{}`", names.join("`, `")));
            return None;
        };
        let found = names.iter().position(|name| name == given).or_else(|| {
            let folded = fold(given);
            names.iter().position(|name| fold(name) == folded)
        });
        match found {
            Some(at) => given.clone_from(&names[at]),
            None => self.fault(place, || {
                let hint = nearest_name(given, names.iter().map(String::as_str));
                format!("{:?} is not known; {hint}", excerpt(given))
            }),
        }
        found
    }
}

/// The first of the forms that suit a value best.
fn best_form<'a>(forms: &'a [Shape], value: &Value) -> Option<&'a Shape> {
    let scored = forms.iter().rev().filter_map(|form| Some((form.suitability(value)?, form)));
    scored.max_by_key(|(score, _)| *score).map(|(_, form)| form)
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
