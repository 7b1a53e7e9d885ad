//! Makes an event type of each webhook that an OpenAPI document describes.

use std::collections::BTreeMap;

use anyhow::Context;
use serde_json::value::to_raw_value;
use serde_json::{Map, Value, json};

use super::Described;

const SCHEMAS: &str = "#/components/schemas/";
const LONGEST_DESCRIPTION: usize = 2000;
/// References that lead on for longer than this go in a circle.
const DEEPEST_REFERENCE: usize = 20;

/// OpenAPI 3.1 has `webhooks`. For 3.0, documentation tools agree on `x-webhooks`.
pub fn webhooks_of(document: &Value) -> Option<&Map<String, Value>> {
    document.get("webhooks").or(document.get("x-webhooks"))?.as_object()
}

pub fn event_types(
    document: &Value,
    webhooks: &Map<String, Value>,
) -> anyhow::Result<BTreeMap<String, Described>> {
    let describe = |(name, item): (&String, &Value)| {
        Ok((name.clone(), Document(document).describe(item).with_context(|| name.clone())?))
    };
    webhooks.iter().map(describe).collect()
}

#[derive(Clone, Copy)]
struct Document<'a>(&'a Value);

impl<'a> Document<'a> {
    fn target(self, reference: &str) -> anyhow::Result<&'a Value> {
        let pointer = reference.strip_prefix('#');
        let pointer = pointer
            .with_context(|| format!("it refers to {reference}; bundle the document into one file first"))?;
        self.0
            .pointer(pointer)
            .with_context(|| format!("it refers to {reference}, which is not in the document"))
    }

    fn resolve(self, mut value: &'a Value) -> anyhow::Result<&'a Value> {
        for _ in 0..DEEPEST_REFERENCE {
            let Some(reference) = value["$ref"].as_str() else { return Ok(value) };
            value = self.target(reference)?;
        }
        anyhow::bail!("its references go in a circle")
    }

    fn describe(self, item: &'a Value) -> anyhow::Result<Described> {
        let item = self.resolve(item)?;
        let operation = ["post", "put", "patch"]
            .iter()
            .find_map(|method| item.get(method))
            .context("it has no `post`")?;
        let contents = self.resolve(&operation["requestBody"])?["content"].as_object();
        let content = contents.into_iter().flatten().find(|(media_type, _)| media_type.contains("json"));
        let content = content.map_or(&Value::Null, |(_, content)| content);

        let body = self.resolve(&content["schema"])?;
        let named_example = content["examples"].as_object().and_then(|examples| examples.values().next());
        let named_example = self.resolve(named_example.unwrap_or(&Value::Null))?;
        let examples = [&content["example"], &named_example["value"], &body["examples"][0], &body["example"]];
        let mut example = examples.into_iter().find(|example| !example.is_null());
        let mut schema = content.get("schema");
        // Hookladder makes the envelope, and a type describes only what is inside.
        if let (Some(_), Some(data)) = (self.property(body, "type", 0), self.property(body, "data", 0)) {
            (schema, example) = (Some(data), example.and_then(|example| example.get("data")));
        }
        Ok(Described {
            description: description(operation),
            deprecated: operation["deprecated"] == true,
            example: example.map(to_raw_value).transpose()?,
            schema: schema
                .map(|schema| anyhow::Ok(serde_json::from_value(self.self_contained(schema)?)?))
                .transpose()?,
            ..Described::default()
        })
    }

    /// Of the parts of an `allOf`, the last is usually the most specific.
    fn property(self, schema: &'a Value, name: &str, depth: usize) -> Option<&'a Value> {
        let schema = self.resolve(schema).ok().filter(|_| depth < DEEPEST_REFERENCE)?;
        let mut parts = schema["allOf"].as_array().into_iter().flatten().rev();
        schema["properties"].get(name).or_else(|| parts.find_map(|part| self.property(part, name, depth + 1)))
    }

    /// The schema with a copy of each that it refers to, in the same place as in the document.
    fn self_contained(self, schema: &'a Value) -> anyhow::Result<Value> {
        let (mut copies, mut unread) = (Map::new(), vec![schema]);
        while let Some(value) = unread.pop() {
            unread.extend(
                value
                    .as_array()
                    .into_iter()
                    .flatten()
                    .chain(value.as_object().into_iter().flat_map(Map::values)),
            );
            let Some(reference) = value["$ref"].as_str() else { continue };
            self.target(reference)?;
            let within = reference
                .strip_prefix(SCHEMAS)
                .with_context(|| format!("it refers to {reference}; move that to {SCHEMAS}"))?;
            let name = within.split('/').next().unwrap_or(within);
            if !copies.contains_key(name) {
                let target = self.target(&format!("{SCHEMAS}{name}"))?;
                copies.insert(name.to_owned(), target.clone());
                unread.push(target);
            }
        }
        let mut schema = schema.clone();
        if let Some(keywords) = schema.as_object_mut().filter(|_| !copies.is_empty()) {
            keywords.insert("components".into(), json!({"schemas": copies}));
        }
        Ok(schema)
    }
}

/// Lists show only the first line, so the shorter of the two texts comes first.
fn description(operation: &Value) -> Option<String> {
    let mut texts = Vec::from_iter(
        ["summary", "description"].iter().filter_map(|key| Some(operation[key].as_str()?.trim())),
    );
    texts.sort_by_key(|text| text.len());
    texts.dedup();
    Some(texts.join("\n\n").trim().chars().take(LONGEST_DESCRIPTION).collect())
        .filter(|text: &String| !text.is_empty())
}
