//! The records that Hookladder stores, the messages that it queues, and the rules for changing them.
//! Nothing here does any I/O. Internal to Hookladder.
#![doc(hidden)]

pub mod app;
pub mod archive;
pub mod audit;
pub mod compression;
pub mod cooldown;
pub mod delivery;
pub mod destination;
pub mod erasures;
pub mod event_type;
pub mod guard;
pub mod job;
pub mod journal;
pub mod key_pairs;
pub mod keyring;
pub mod message;
pub mod notice;
pub mod oauth2;
pub mod references;
pub mod rotation;
pub mod rules;
pub mod sent_request;
pub mod staff;
pub mod stall;
pub mod stats;
pub mod tls;
pub mod token;
pub mod url_mask;
pub mod webhook;
pub mod webhook_change;
pub mod webhook_secrets;

use std::collections::BTreeMap;

use hookladder_shared::event::filter::Filters;
use hookladder_shared::event::index::IndexedEvent;
use hookladder_shared::event::{filter, pattern};
use hookladder_shared::{ids, lenient};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::Value;

/// The format version of a record or message. Reading any other version fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct V1;

impl Serialize for V1 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u8(1)
    }
}

impl<'de> Deserialize<'de> for V1 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match u64::deserialize(deserializer)? {
            1 => Ok(Self),
            other => Err(de::Error::custom(format!("format {other} needs a newer Hookladder"))),
        }
    }
}

/// A value that breaks a rule. The message never repeats a secret.
#[derive(Debug, thiserror::Error)]
#[error("`{field}` {problem}")]
pub struct Invalid {
    pub field: &'static str,
    pub problem: String,
}

impl Invalid {
    pub fn new(field: &'static str, problem: impl ToString) -> Self {
        Self { field, problem: problem.to_string() }
    }

    pub fn unless(holds: bool, field: &'static str, problem: &str) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::new(field, problem)) }
    }
}

/// Tells a field set to `null` (`Some(None)`) from one that is absent (`None`).
pub fn nullable<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

/// Like [`nullable`], for a map that may be written `[]`.
pub fn nullable_map<'de, V: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Option<BTreeMap<String, V>>>, D::Error> {
    Ok(Some(Option::deserialize(deserializer)?.map(|lenient::Map(map)| map)))
}

/// Like [`nullable_map`], for both levels of filters. One object of operators may stand for a list of it.
pub fn nullable_filters<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Option<Filters>>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a list of values, or an object of operators")]
    enum Conditions {
        List(Vec<Value>),
        One(serde_json::Map<String, Value>),
    }
    let as_list = |(path, conditions)| match conditions {
        Conditions::List(list) => (path, list),
        Conditions::One(operators) => (path, vec![operators.into()]),
    };
    let of_selector = |(selector, lenient::Map(paths))| (selector, paths.into_iter().map(as_list).collect());
    Ok(Some(
        nullable_map(deserializer)?.flatten().map(|filters| filters.into_iter().map(of_selector).collect()),
    ))
}

/// Which events an app or a webhook hears.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subscription {
    pub events: Vec<String>,
    pub filters: Filters,
    /// If there are any, it hears only the events that are in one of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub channels: Vec<String>,
}

impl Default for Subscription {
    fn default() -> Self {
        Self { events: vec!["*".into()], filters: Filters::new(), channels: Vec::new() }
    }
}

impl Subscription {
    pub fn hears(&self, indexed: &IndexedEvent<'_>) -> bool {
        pattern::any_matches(&self.events, indexed.event.event_type())
            && (self.channels.is_empty()
                || indexed.event.channels().iter().any(|it| self.channels.contains(it)))
            && filter::allows(&self.filters, indexed)
    }

    /// The rules for what is sent to the API. What was stored `before` may break them.
    pub fn check_change(&self, before: &Self) -> Result<(), Invalid> {
        if self.filters != before.filters {
            filter::check_new(&self.filters).map_err(|problem| Invalid::new("filters", problem))?;
        }
        let has_changed = (&self.events, &self.filters) != (&before.events, &before.filters);
        let never_applies = |key: &&String| !self.events.iter().any(|heard| pattern::overlap(heard, key));
        match self.filters.keys().find(never_applies).filter(|_| has_changed) {
            Some(key) => {
                Err(Invalid::new("filters", format!("has the key {key:?}, which matches none of `events`")))
            }
            None => Ok(()),
        }
    }

    pub fn names(&self, event_type: &str) -> bool {
        self.events.iter().any(|pattern| pattern == event_type)
    }

    pub fn change(
        &mut self,
        events: Option<Option<Vec<String>>>,
        filters: Option<Option<Filters>>,
    ) -> Result<(), Invalid> {
        if let Some(events) = events {
            let events = events.unwrap_or_else(|| Self::default().events);
            Invalid::unless((1..=1000).contains(&events.len()), "events", "must list 1 to 1000 types")?;
            self.events = events.iter().map(|pattern| pattern.trim().to_owned()).collect();
            if let Some(bad) = self.events.iter().find(|text| !pattern::is_pattern(text)) {
                let bad = hookladder_shared::text::clip(bad, 100);
                return Err(Invalid::new("events", format!("has {bad:?}, not {}", pattern::PATTERN_RULE)));
            }
        }
        if let Some(filters) = filters {
            self.filters = filters.unwrap_or_default();
            filter::validate(&self.filters).map_err(|problem| Invalid::new("filters", problem))?;
        }
        Ok(())
    }
}

/// Text that the operator or the customer keeps on an app or a webhook. Hookladder does not read it.
pub type Metadata = BTreeMap<String, String>;

fn check_metadata(metadata: &Metadata) -> Result<(), Invalid> {
    let bytes: usize = metadata.iter().map(|(key, value)| key.len() + value.len()).sum();
    Invalid::unless(metadata.len() <= 50 && bytes <= 4096, "metadata", "may hold 50 keys and 4 KiB")
}

fn check_alias(alias: Option<&str>) -> Result<(), Invalid> {
    Invalid::unless(alias.is_none_or(ids::is_alias), "alias", &format!("must be {}", ids::ALIAS_RULE))
}

fn check_rate(field: &'static str, rate: Option<f64>) -> Result<(), Invalid> {
    Invalid::unless(
        rate.is_none_or(|rate| (1e-4..=1e6).contains(&rate)),
        field,
        "must be between 0.0001 and 1000000",
    )
}

fn check_text(field: &'static str, text: &str, longest: usize) -> Result<(), Invalid> {
    Invalid::unless(text.chars().count() <= longest, field, &format!("may have at most {longest} characters"))
}
