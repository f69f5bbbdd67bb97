//! What a release promised still holds: its bits under one engine version, and its HTTP contract.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use telescope::{ENGINE_VERSION, Kind};

use crate::engine::{estimate, merged, parse};

/// Every model with every product that it prices, by name.
fn pairings() -> BTreeMap<String, Value> {
    let parts: Value = serde_json::from_str(include_str!("../fixtures/pairings.json")).unwrap();
    let named = |list: &str| parts[list].as_object().unwrap();
    let mut requests = BTreeMap::new();
    for (model_name, model) in named("models") {
        for (product_name, product) in named("products") {
            let request = json!({"model": model, "product": product, "accuracy": {"relative_rmse": 0.01}});
            if parse(Kind::Price, &request).is_ok() {
                requests.insert(format!("{model_name} {product_name}"), request);
            }
        }
    }
    requests
}

#[test]
fn the_pairings_cover_every_model_and_product() {
    let document: Value = serde_json::from_str(include_str!("../../openapi/openapi.json")).unwrap();
    let requests = pairings();
    for (union, field) in [("Model", "model"), ("Product", "product")] {
        for tag in document["components"]["schemas"][union]["discriminator"]["mapping"].as_object().unwrap().keys() {
            assert!(requests.values().any(|request| request[field]["type"] == **tag), "pairings.json has no {tag}");
        }
    }
}

/// A new engine version has no file yet, and its first run writes one.
#[test]
fn seeded_bits_change_only_with_the_engine_version() {
    let path = format!("{}/tests/fixtures/bits-{ENGINE_VERSION}.json", env!("CARGO_MANIFEST_DIR"));
    let bits = |(name, request): (String, Value)| {
        let result = estimate(&merged(&request, &json!({"seed": 7})));
        (name, format!("{:?} ± {:?}", result.value, result.rmse))
    };
    let found: BTreeMap<String, String> = pairings().into_iter().map(bits).collect();
    let Ok(text) = std::fs::read_to_string(&path) else {
        std::fs::write(&path, format!("{:#}\n", json!(found))).unwrap();
        panic!("wrote {path}: commit it in place of the last version's");
    };
    let pinned: BTreeMap<String, String> = serde_json::from_str(&text).unwrap();
    let names = found.keys().chain(pinned.keys()).filter(|name| found.get(*name) != pinned.get(*name));
    let changes: BTreeMap<_, _> = names.map(|name| (name, (pinned.get(name), found.get(name)))).collect();
    assert!(changes.is_empty(), "raise ENGINE_VERSION, for these have changed: {changes:#?}");
}

/// Compares a part of the released OpenAPI document with the same part of today's.
struct Documents {
    released: Value,
    today: Value,
}

impl Documents {
    /// The alternatives that a schema allows, with references followed.
    fn forms<'a>(document: &'a Value, schema: &'a Value) -> Vec<&'a Value> {
        match (schema["$ref"].as_str(), schema["oneOf"].as_array()) {
            (Some(reference), _) => Self::forms(document, document.pointer(&reference[1..]).unwrap()),
            (_, Some(members)) => members.iter().flat_map(|member| Self::forms(document, member)).collect(),
            _ => vec![schema],
        }
    }

    /// Whether every value that the old schema allowed is still allowed, with the same names.
    fn keeps(&self, old: &Value, new: &Value) -> bool {
        let new = Self::forms(&self.today, new);
        Self::forms(&self.released, old).iter().all(|old| {
            let kept = |kind: &Value| new.iter().any(|new| list(&new["type"]).contains(&kind) && self.widens(old, new));
            list(&old["type"]).into_iter().all(|kind| kind == "null" || kept(kind))
        })
    }

    fn widens(&self, old: &Value, new: &Value) -> bool {
        let bounds = |names: [&str; 3], looser: fn(&f64, &f64) -> bool| {
            names.iter().all(|name| {
                new[name].as_f64().is_none_or(|new| old[name].as_f64().is_none_or(|old| looser(&new, &old)))
            })
        };
        let fields = old["properties"].as_object().into_iter().flatten();
        bounds(["minimum", "exclusiveMinimum", "minItems"], f64::le)
            && bounds(["maximum", "exclusiveMaximum", "maxItems"], f64::ge)
            && list(&old["enum"]).iter().all(|word| list(&new["enum"]).contains(word))
            && keeps_required(old, new)
            && old["default"] == new["default"]
            && (old["items"].is_null() || self.keeps(&old["items"], &new["items"]))
            && fields.into_iter().all(|(name, field)| self.keeps(field, &new["properties"][name]))
    }

    /// The places under `pointer` where something is gone or narrower.
    fn losses(&self, pointer: &str, old: &Value, new: &Value) -> Vec<String> {
        let within = |name: &str, old, new| self.losses(&format!("{pointer}/{name}"), old, new);
        let is_schema = pointer.ends_with("/schema") || pointer.starts_with("/components/schemas/");
        match old {
            _ if is_schema => Vec::from_iter((!self.keeps(old, new)).then(|| pointer.to_owned())),
            Value::Object(fields) if new.is_object() => {
                fields.iter().flat_map(|(name, field)| within(name, field, &new[name])).collect()
            }
            Value::Array(parameters) if pointer.ends_with("/parameters") => (parameters.iter())
                .flat_map(|old| {
                    let same = list(new).into_iter().find(|new| new["name"] == old["name"]);
                    within(old["name"].as_str().unwrap(), old, same.unwrap_or(&Value::Null))
                })
                .collect(),
            _ => Vec::from_iter((old != new).then(|| pointer.to_owned())),
        }
    }
}

/// A result must keep its fields, and a request may need fewer.
fn keeps_required(old: &Value, new: &Value) -> bool {
    let ([old_names, new_names], is_request) =
        ([old, new].map(|own| list(&own["required"])), old["additionalProperties"] == false);
    old_names == new_names || is_request && new_names.iter().all(|name| old_names.contains(name))
}

fn list(value: &Value) -> Vec<&Value> {
    value.as_array().map_or_else(|| Vec::from_iter((!value.is_null()).then_some(value)), |items| items.iter().collect())
}

#[test]
fn the_released_routes_fields_and_words_all_still_exist() {
    let mut documents = Documents {
        released: serde_json::from_str(include_str!("../fixtures/openapi-4c1af78.json")).unwrap(),
        today: serde_json::from_str(include_str!("../../openapi/openapi.json")).unwrap(),
    };
    assert_eq!(documents.losses("", &documents.released, &documents.today), [""; 0]);

    // The comparison notices each kind of loss.
    for (pointer, change) in [
        ("/paths/~1v1~1pilots", Value::Null),
        ("/components/schemas/Cost/properties/saving", Value::Null),
        ("/components/schemas/Scheme/enum/0", json!("forward_euler")),
        ("/components/schemas/Heston/properties/kappa/maximum", json!(10)),
    ] {
        let kept = std::mem::replace(documents.today.pointer_mut(pointer).unwrap(), change);
        assert!(!documents.losses("", &documents.released, &documents.today).is_empty(), "{pointer}");
        *documents.today.pointer_mut(pointer).unwrap() = kept;
    }
}
