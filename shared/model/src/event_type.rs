//! The event catalogue: what each type means, must look like, and must not reveal.

use std::collections::BTreeMap;
use std::sync::Arc;

use hookladder_shared::event::{InvalidEvent, json, pattern};
use hookladder_shared::time::Millis;
use hookladder_shared::{Event, ids, text};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::{Invalid, V1, check_text, references};

/// An export holds an example or a schema a few levels down, and must still be within the 128 that can be parsed.
const MAX_DEPTH: usize = 100;

/// The fields of an event type that can be set.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Definition {
    #[schema(max_length = 2000)]
    pub description: Option<String>,
    /// A JSON Schema that `data` must meet when it is published. It may not refer to others.
    #[schema(value_type = Option<Value>)]
    pub schema: Option<Arc<Schema>>,
    /// An example of `data`. It must fit the schema.
    #[serde(default, deserialize_with = "example")]
    #[schema(value_type = Option<Value>)]
    pub example: Option<Box<RawValue>>,
    /// Keys, or paths such as `card.number`, that are removed from `data` at any depth before the event is logged or sent.
    /// A PUT that leaves this field out keeps the list.
    #[serde(default, deserialize_with = "null_as_empty")]
    pub redact: Vec<String>,
    /// Paths, such as `data.order.id`, whose values an event can be looked up by. Without any, those of the keys that end
    /// in `id`, `email` or `number`.
    #[serde(default, deserialize_with = "null_as_empty", skip_serializing_if = "Vec::is_empty")]
    pub refs: Vec<String>,
    /// Customers should stop relying on it. Its events are still accepted. A PUT that leaves this field out keeps the mark.
    // `EventType::define` moves it to the listing, where it is stored.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deprecated: Option<bool>,
}

/// A JSON Schema, kept as text with its keys in order. Parsed, it would take ten times the memory on every node.
#[derive(Debug)]
pub struct Schema {
    pub digest: [u8; 16],
    pub json: Box<RawValue>,
}

impl Serialize for Schema {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.json.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Schema {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let given = Value::deserialize(deserializer)?;
        // `[]` is how PHP writes the empty schema.
        let json =
            to_raw_value(&if given == json!([]) { json!({}) } else { given }).map_err(de::Error::custom)?;
        Ok(Self { digest: ids::digest(&[json.get().as_bytes()]), json })
    }
}

impl Schema {
    /// The path, if it is `{"file": PATH}`. As a JSON Schema, that would let everything pass.
    pub fn file(&self) -> Option<String> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Reference {
            file: String,
        }
        serde_json::from_str::<Reference>(self.json.get()).ok().map(|reference| reference.file)
    }

    pub fn to_value(&self) -> Value {
        serde_json::from_str(self.json.get()).unwrap_or_default()
    }
}

/// It stays text, so that its numbers keep their digits.
pub fn example<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Box<RawValue>>, D::Error> {
    let given = Option::<Box<RawValue>>::deserialize(deserializer)?;
    given.map(|given| RawValue::from_string(json::minify(given.get())).map_err(de::Error::custom)).transpose()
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
    pub schemas: Option<BTreeMap<String, Value>>,
}

impl Listing {
    pub fn is_plain(&self) -> bool {
        *self == Self::default()
    }
}

/// An event type whose fields have been checked. Its schema is compiled elsewhere, as that can take much memory.
#[derive(Debug)]
pub struct Entry {
    pub event_type: EventType,
    pub fixed: bool,
    pub size: Size,
    redactions: Vec<String>,
}

/// The bytes of a type's JSON, and the values and keys in all of that but its schema.
#[derive(Clone, Copy, Debug)]
pub struct Size {
    pub bytes: usize,
    pub values: usize,
}

/// What a rule to redact stands for, if it is in another notation: `$.cards[*].number` and `/cards/number` give
/// `cards.number`. The API refuses those, but a config file or an export may have them.
fn as_path(rule: &str) -> String {
    let rule = if rule.starts_with('/') { rule.replace('/', ".") } else { rule.trim().to_owned() };
    let keys = rule.split('.').map(|step| step.split_once('[').map_or(step, |(key, _)| key));
    Vec::from_iter(keys.filter(|key| !["", "$", "*"].contains(key))).join(".")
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

    pub fn define(&mut self, mut definition: Definition) {
        self.listing.deprecated = definition.deprecated.take().unwrap_or(self.listing.deprecated);
        self.definition = definition;
    }

    pub fn into_entry(self, fixed: bool) -> Result<Entry, Invalid> {
        let Definition { description, schema, redact, refs, .. } = &self.definition;
        Invalid::unless(
            pattern::is_event_type(&self.name),
            "type",
            &format!("must be {}", pattern::TYPE_RULE),
        )?;
        check_text("description", description.as_deref().unwrap_or_default(), 2000)?;
        let valid = redact.len() <= 100 && redact.iter().all(|key| (1..=255).contains(&key.len()));
        Invalid::unless(valid, "redact", "may list 100 keys of 1 to 255 bytes")?;
        let is_path =
            |path: &String| (1..=255).contains(&path.len()) && as_path(path) == *path && !path.contains('*');
        Invalid::unless(
            refs.len() <= 16 && refs.iter().all(is_path),
            "refs",
            "may list 16 paths such as `data.order.id`",
        )?;
        let as_paths = redact.iter().map(|rule| as_path(rule)).filter(|path| !redact.contains(path));
        let redactions = redact.iter().cloned().chain(as_paths).collect();
        let text = json::to_text(&self);
        let count = |json| json::count_values(json, usize::MAX);
        let size = Size {
            bytes: text.len(),
            values: count(&text) - schema.as_ref().map_or(0, |schema| count(schema.json.get())),
        };
        Ok(Entry { event_type: self, fixed, size, redactions })
    }

    /// The rules for what is sent to the API. What was stored `before` may break them.
    pub fn check_change(&self, before: Option<&Self>) -> Result<(), Invalid> {
        let Definition { schema, example, redact, .. } = &self.definition;
        let listed =
            self.listing.schemas.iter().flatten().map(|(_, schema)| ("schemas", Some(schema.to_string())));
        let own = [
            ("schema", schema.as_ref().map(|schema| schema.json.to_string())),
            ("example", example.as_ref().map(ToString::to_string)),
        ];
        for (field, text) in own.into_iter().chain(listed) {
            let is_too_deep = text.is_some_and(|text| json::is_deeper(&text, MAX_DEPTH));
            Invalid::unless(!is_too_deep, field, &format!("is nested more than {MAX_DEPTH} deep"))?;
        }
        Invalid::unless(
            schema.as_ref().and_then(|schema| schema.file()).is_none(),
            "schema",
            "names a file, which only the config file can; send the schema itself",
        )?;
        let is_other_notation = |rule: &&String| as_path(rule) != **rule || rule.contains('*');
        let is_new = |rule: &&String| before.is_none_or(|before| !before.definition.redact.contains(rule));
        match redact.iter().filter(is_new).find(is_other_notation) {
            Some(rule) => Err(Invalid::new(
                "redact",
                format!("has {rule:?}, not a key or a path such as `cards.number`"),
            )),
            None => Ok(()),
        }
    }
}

impl Entry {
    pub fn schema(&self) -> Option<&Arc<Schema>> {
        self.event_type.definition.schema.as_ref()
    }
}

#[derive(Debug, Default)]
pub struct Catalogue {
    /// Whether it refuses the types that it does not list.
    pub is_strict: bool,
    pub entries: BTreeMap<String, Arc<Entry>>,
    /// Types whose entry this version cannot read. What they would redact is unknown, so their
    /// events are refused.
    pub unreadable: Vec<String>,
}

impl Catalogue {
    /// The schema that `event` must meet, if its type has one. It fails if the catalogue refuses the event anyway.
    pub fn schema_for(&self, event: &Event) -> Result<Option<&Arc<Schema>>, InvalidEvent> {
        if self.unreadable.iter().any(|name| name == event.event_type()) {
            return Err(InvalidEvent::field(
                "type",
                "has an entry in the catalogue that this version cannot read",
            ));
        }
        if event.is_text() && !self.redactions(event.event_type()).is_empty() {
            return Err(InvalidEvent::field("data", "must be JSON, as its type has keys to redact"));
        }
        match self.entries.get(event.event_type()) {
            None if self.is_strict => Err(self.refuse_unlisted(event.event_type())),
            entry => Ok(entry.and_then(|entry| entry.schema())),
        }
    }

    fn refuse_unlisted(&self, event_type: &str) -> InvalidEvent {
        // An edit distance is costly, so only the starts of the hundred names with the most alike ends get one.
        let alike_ends = |name: &&String| {
            let alike = |(a, b): &(u8, u8)| a == b;
            name.bytes().zip(event_type.bytes()).take_while(alike).count()
                + name.bytes().rev().zip(event_type.bytes().rev()).take_while(alike).count()
        };
        let listed = self.entries.iter().filter(|(_, entry)| !entry.event_type.listing.archived);
        let mut names = Vec::from_iter(listed.map(|(name, _)| name));
        names.sort_by_cached_key(|name| std::cmp::Reverse(alike_ends(name)));
        let distance =
            |name: &&String| strsim::osa_distance(text::clip(name, 64), text::clip(event_type, 64));
        let nearest = names.into_iter().take(100).min_by_key(distance);
        let hint =
            nearest.map_or_else(|| ", which is empty".into(), |name| format!("; the nearest is {name}"));
        InvalidEvent::field("type", format!("is {event_type}, and that is not in the catalogue{hint}"))
    }

    /// See [`references::of`].
    pub fn references(&self, event: &Event) -> Vec<String> {
        references::of(
            event,
            self.entries.get(event.event_type()).map_or(&[], |entry| &entry.event_type.definition.refs),
        )
    }

    /// The keys to remove from events of `event_type`.
    pub fn redactions(&self, event_type: &str) -> &[String] {
        self.entries.get(event_type).map_or(&[], |entry| &entry.redactions)
    }

    /// Returns whether anything was removed.
    pub fn redact(&self, event: &mut Event) -> bool {
        event.redacted(self.redactions(event.event_type())).map(|redacted| *event = redacted).is_some()
    }

    /// Redacts an event that others may hold, copying it only if there is something to remove.
    pub fn redact_shared(&self, event: &mut Arc<Event>) {
        if let Some(redacted) = event.redacted(self.redactions(event.event_type())) {
            *event = Arc::new(redacted);
        }
    }
}
