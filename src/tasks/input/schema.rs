//! The JSON schemas of the requests, from which both the validator and the OpenAPI document are made.

use serde_json::{Map, Value, json};
use utoipa::ToSchema;

const PREFIX: &str = "#/components/schemas/";

/// Schemas by name.
pub(crate) type Components = Map<String, Value>;

pub(crate) fn reference(name: &str) -> Value {
    json!({"$ref": format!("{PREFIX}{name}")})
}

/// The name that `schema` refers to, if it is a reference.
pub(super) fn referent(schema: &Value) -> Option<&str> {
    schema["$ref"].as_str()?.strip_prefix(PREFIX)
}

/// The schema of `T`, and those that it refers to.
pub(crate) fn components_of<T: ToSchema>() -> Components {
    let mut schemas = vec![(T::name().into_owned(), T::schema())];
    T::schemas(&mut schemas);
    let mut components = schemas.into_iter().map(|(name, schema)| (name, json!(schema))).collect();
    name_variants(&mut components);
    components
}

/// A choice between named schemas, given as (tag, name), which the field `property` tells apart.
pub(crate) fn tagged_union(property: &str, variants: &[(String, String)]) -> Value {
    let members: Vec<_> = variants.iter().map(|(_, name)| reference(name)).collect();
    let mapping: Map<_, _> =
        variants.iter().map(|(tag, name)| (tag.clone(), format!("{PREFIX}{name}").into())).collect();
    // Some validators let a value that is no object pass a discriminator, unless the type says otherwise.
    json!({"type": "object", "oneOf": members, "discriminator": {"propertyName": property, "mapping": mapping}})
}

/// Moves the `type` of each enum variant into the variant's own schema.
///
/// utoipa writes a variant as `allOf: [its struct, its tag]`. No value satisfies that when the struct forbids
/// unknown fields, and client generators cannot name it.
pub(crate) fn name_variants(components: &mut Components) {
    let variant = |member: &Value| {
        let tag = member["allOf"][1]["properties"]["type"]["enum"][0].as_str()?;
        Some((tag.to_owned(), referent(&member["allOf"][0])?.to_owned()))
    };
    let unions: Vec<(String, Vec<_>)> = components
        .iter()
        .filter_map(|(name, schema)| {
            Some((name.clone(), schema["oneOf"].as_array()?.iter().map(variant).collect::<Option<_>>()?))
        })
        .collect();
    for (union, variants) in unions {
        for (tag, name) in &variants {
            let schema = &mut components[name];
            if let Some(properties) = schema["properties"].as_object_mut() {
                properties.shift_insert(0, "type".into(), json!({"type": "string", "enum": [tag]}));
            }
            let required = schema["required"].as_array().into_iter().flatten().cloned();
            schema["required"] = [json!("type")].into_iter().chain(required).collect();
        }
        let mut schema = tagged_union("type", &variants);
        schema["description"] = components[&union]["description"].take();
        components[&union] = schema;
    }
}
