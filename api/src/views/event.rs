//! How the API shows an event.

use std::collections::BTreeMap;

use hookladder_history::Logged;
use hookladder_shared::{Event, time};
use serde::Serialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use crate::sight::Sight;

#[derive(Serialize, ToSchema)]
#[schema(as = Event)]
pub struct EventView {
    id: String,
    #[serde(rename = "type")]
    event_type: String,
    occurred_at: i64,
    attributes: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ordering_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    alias: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    channels: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    data_content_type: Option<String>,
    #[schema(value_type = Value)]
    data: Box<RawValue>,
    /// Only if the caller may not see payloads. Its `data` is then `null`, and it has no attributes or ordering key.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    payload_hidden: bool,
}

impl EventView {
    pub fn new(event: &Event, sight: Sight) -> Self {
        let shown = Some(event).filter(|_| sight.sees_payloads());
        let (data, attributes) = shown.map(Event::parts).unzip();
        Self {
            id: event.key().to_owned(),
            event_type: event.event_type().to_owned(),
            occurred_at: event.occurred_at().as_second(),
            attributes: attributes.cloned().unwrap_or_default(),
            ordering_key: shown.and_then(Event::ordering_key).map(str::to_owned),
            alias: event.alias().map(str::to_owned),
            channels: event.channels().to_vec(),
            data_content_type: event.data_content_type().map(str::to_owned),
            data: data.unwrap_or(RawValue::NULL).to_owned(),
            payload_hidden: shown.is_none(),
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct LoggedEvent {
    /// Rises by one with each event of the app, and leaps after a restart or a failover of Redis.
    sequence: u64,
    logged_at: i64,
    #[serde(flatten)]
    event: EventView,
    /// Only if its payload has been erased. Its `data` is then `null`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    payload_erased: bool,
}

impl LoggedEvent {
    pub fn new(entry: &Logged, sight: Sight) -> Self {
        Self {
            sequence: entry.sequence,
            logged_at: time::seconds(entry.logged_at),
            event: EventView::new(&entry.event, sight),
            payload_erased: entry.is_erased,
        }
    }
}
