//! Schemas are often copied from OpenAPI 3.0 documents. This rewrites that dialect's own keywords as JSON Schema.

use serde_json::{Map, Value, json};

/// The keywords whose value is a schema or a list of schemas, and those whose value is a map of schemas.
const WITH_SCHEMAS: [&str; 15] = [
    "additionalItems",
    "additionalProperties",
    "allOf",
    "anyOf",
    "contains",
    "else",
    "if",
    "items",
    "not",
    "oneOf",
    "prefixItems",
    "propertyNames",
    "then",
    "unevaluatedItems",
    "unevaluatedProperties",
];
const WITH_MAPS: [&str; 7] = [
    "$defs",
    "definitions",
    "dependencies",
    "dependentSchemas",
    "patternProperties",
    "properties",
    "schemas",
];

/// The keywords that can refuse `null`. All others apply to one type, and let it pass.
const REFUSING_NULL: [&str; 8] = ["$ref", "allOf", "anyOf", "const", "enum", "not", "oneOf", "type"];

pub fn translate(schema: &mut Value) {
    let is_draft_4 = schema["$schema"].as_str().is_some_and(|draft| draft.contains("draft-04"));
    translate_part(schema, is_draft_4);
}

fn translate_part(schema: &mut Value, is_draft_4: bool) {
    match schema {
        Value::Array(schemas) => schemas.iter_mut().for_each(|part| translate_part(part, is_draft_4)),
        Value::Object(keywords) => {
            for (name, value) in keywords.iter_mut() {
                if WITH_SCHEMAS.contains(&name.as_str()) || name == "components" {
                    translate_part(value, is_draft_4);
                } else if let (true, Value::Object(parts)) = (WITH_MAPS.contains(&name.as_str()), value) {
                    parts.values_mut().for_each(|part| translate_part(part, is_draft_4));
                }
            }
            if !is_draft_4 {
                move_bound(keywords, "minimum", "exclusiveMinimum");
                move_bound(keywords, "maximum", "exclusiveMaximum");
            }
            if keywords.get("nullable") == Some(&Value::Bool(true)) {
                allow_null(keywords);
            }
        }
        _ => {}
    }
}

/// In OpenAPI 3.0 and Draft 4, the `exclusive` keyword is a flag on the other. Later, it holds the bound itself.
fn move_bound(keywords: &mut Map<String, Value>, inclusive: &str, exclusive: &str) {
    let Some(&Value::Bool(is_exclusive)) = keywords.get(exclusive) else { return };
    keywords.remove(exclusive);
    if is_exclusive && let Some(bound) = keywords.remove(inclusive) {
        keywords.insert(exclusive.into(), bound);
    }
}

fn allow_null(keywords: &mut Map<String, Value>) {
    let mut refusing = Map::from_iter(REFUSING_NULL.iter().filter_map(|name| keywords.remove_entry(*name)));
    // A list of types gives a clearer error than `anyOf` does.
    if let (1, Some(Value::String(name))) = (refusing.len(), refusing.get_mut("type"))
        && name != "null"
    {
        keywords.insert("type".into(), json!([name, "null"]));
    } else {
        keywords.insert("anyOf".into(), json!([refusing, {"type": "null"}]));
    }
}
