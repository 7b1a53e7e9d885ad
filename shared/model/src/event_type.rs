//! The event catalogue: what each type means, must look like, and must not reveal.

use std::collections::BTreeMap;
use std::sync::Arc;

use hookladder_shared::event::{InvalidEvent, pattern};
use hookladder_shared::time::Millis;
use hookladder_shared::{Event, text};
use jsonschema::Validator;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::{Invalid, V1, check_text};

/// The fields of an event type that can be set.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Definition {
    #[schema(max_length = 2000)]
    pub description: Option<String>,
    /// A JSON Schema that `data` must meet when it is published. It may not refer to others.
    #[serde(deserialize_with = "schema")]
    pub schema: Option<Value>,
    /// An example of `data`.
    pub example: Option<Value>,
    /// Keys removed from `data`, at any depth, before the event is logged or sent.
    #[serde(deserialize_with = "null_as_empty")]
    pub redact: Vec<String>,
}

/// `[]` is how PHP writes the empty schema.
fn schema<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Value>, D::Error> {
    Ok(Option::deserialize(deserializer)?
        .map(|schema: Value| if schema == json!([]) { json!({}) } else { schema }))
}

fn null_as_empty<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or_default())
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EventType {
    pub v: V1,
    #[serde(rename = "type")]
    pub name: String,
    pub definition: Definition,
    /// It stands apart because version 0.1.0 refuses a `definition` with a field that it does not know.
    #[serde(default, skip_serializing_if = "Listing::is_plain")]
    pub listing: Listing,
    pub created_at: Millis,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub updated_at: Option<Millis>,
}

/// How the catalogue presents a type. None of it affects the type's events.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Listing {
    /// Customers should stop relying on it.
    pub deprecated: bool,
    /// It is hidden from customers.
    pub archived: bool,
    pub group: Option<String>,
    /// They are only stored.
    pub feature_flags: Vec<String>,
    /// A JSON Schema for each version of the type. These describe `data`, and are not enforced.
    #[schema(value_type = Option<Object>)]
    pub schemas: Option<BTreeMap<String, Value>>,
}

impl Listing {
    pub fn is_plain(&self) -> bool {
        *self == Self::default()
    }
}

/// An event type with its schema compiled.
#[derive(Debug)]
pub struct Entry {
    pub event_type: EventType,
    pub fixed: bool,
    validator: Option<Validator>,
}

impl EventType {
    pub fn new(name: &str, now: Millis) -> Self {
        Self {
            v: V1,
            name: name.into(),
            definition: Definition::default(),
            listing: Listing::default(),
            created_at: now,
            updated_at: None,
        }
    }

    pub fn compile(self, fixed: bool) -> Result<Entry, Invalid> {
        let Definition { description, schema, redact, .. } = &self.definition;
        Invalid::unless(
            pattern::is_event_type(&self.name),
            "type",
            &format!("must be {}", pattern::TYPE_RULE),
        )?;
        check_text("description", description.as_deref().unwrap_or_default(), 2000)?;
        let valid = redact.len() <= 100 && redact.iter().all(|key| (1..=255).contains(&key.len()));
        Invalid::unless(valid, "redact", "may list 100 keys of 1 to 255 bytes")?;
        // Built without its resolvers, the library cannot follow a reference to a URL or a file.
        // Without backtracking, no pattern can stall a publish.
        let options = jsonschema::options().with_pattern_options(jsonschema::PatternOptions::regex());
        let validator = schema.as_ref().map(|schema| options.build(schema)).transpose().map_err(|error| {
            let cause = error.to_string();
            Invalid::new(
                "schema",
                format!("is not a self-contained JSON Schema: {}", text::clip(&cause, 300)),
            )
        })?;
        Ok(Entry { event_type: self, fixed, validator })
    }
}

#[derive(Debug, Default)]
pub struct Catalogue {
    pub entries: BTreeMap<String, Arc<Entry>>,
    /// Types whose entry this version cannot read. What they would redact is unknown, so their
    /// events are refused.
    pub unreadable: Vec<String>,
}

impl Catalogue {
    /// Checks `event` against its type's schema. The error does not repeat the event's values.
    pub fn check(&self, event: &Event) -> Result<(), InvalidEvent> {
        if self.unreadable.iter().any(|name| name == event.event_type()) {
            return Err(InvalidEvent::field(
                "type",
                "has an entry in the catalogue that this version cannot read",
            ));
        }
        if event.data_content_type().is_some() && !self.redactions(event.event_type()).is_empty() {
            return Err(InvalidEvent::field("data", "must be JSON, as its type has keys to redact"));
        }
        let entry = self.entries.get(event.event_type());
        let Some(validator) = entry.and_then(|entry| entry.validator.as_ref()) else { return Ok(()) };
        let data: Value = serde_json::from_str(event.data()).map_err(|error| {
            InvalidEvent::field("data", format!("cannot be checked against its schema: {error}"))
        })?;
        validator.validate(&data).map_err(|error| {
            let cause = format!("at \"{}\": {}", error.instance_path(), error.masked());
            InvalidEvent::field("data", format!("breaks its type's schema {}", text::clip(&cause, 300)))
        })
    }

    /// The keys to remove from events of `event_type`.
    pub fn redactions(&self, event_type: &str) -> &[String] {
        self.entries.get(event_type).map_or(&[], |entry| &entry.event_type.definition.redact)
    }

    pub fn redact(&self, event: &mut Event) -> Result<(), InvalidEvent> {
        event.redact(self.redactions(event.event_type()))
    }

    /// Redacts an event that others may hold, copying it only if there is something to remove.
    pub fn redact_shared(&self, event: &mut Arc<Event>) {
        if let Some(redacted) = event.redacted(self.redactions(event.event_type())) {
            *event = Arc::new(redacted);
        }
    }
}
