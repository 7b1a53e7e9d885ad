//! What is published to the dead-letter exchange.

use std::sync::Arc;

use base64::prelude::*;
use hookladder_shared::time::Millis;
use hookladder_shared::{Event, ids, text, time};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use strum::{IntoStaticStr, VariantArray};
use utoipa::ToSchema;

use super::delivery::Delivery;
use crate::V1;

/// Stands for a routing key that is no app id.
pub const UNKNOWN_APP: &str = "_unknown";

/// How long the archive keeps a dead letter.
pub const ARCHIVE_DAYS: u32 = 30;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, IntoStaticStr, VariantArray,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Reason {
    RetriesExhausted,
    Rejected,
    WebhookDisabled,
    BlockedAddress,
    WaitedTooLong,
    InvalidEvent,
    UnknownApp,
    UnknownWebhook,
    Skipped,
    TemplateFailed,
    IdConflict,
}

/// The `error` of every dead letter with the reason `skipped`.
pub const SKIPPED_ERROR: &str = "it was skipped on request";

/// How the `error` begins in every dead letter with the reason `template_failed`.
pub const TEMPLATE_ERROR: &str = "the template failed: ";

impl Reason {
    pub const ALL: &[Self] = Self::VARIANTS;

    pub fn as_str(self) -> &'static str {
        self.into()
    }
}

/// A dead letter without its payload.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = DeadLetterSummary)]
pub struct Summary {
    pub id: String,
    pub app_id: String,
    pub webhook_id: Option<String>,
    pub delivery_id: Option<String>,
    pub event_id: Option<String>,
    pub event_type: Option<String>,
    pub reason: Reason,
    pub error: String,
    /// Unix seconds.
    pub failed_at: i64,
    /// When the app was created, which tells it from others with the same id; 0 if the event reached
    /// no app. It is read from the message's [`Content`], and older entries of the index lack it.
    #[serde(default, skip_serializing)]
    #[schema(ignore)]
    pub app_epoch: Option<Millis>,
}

impl Summary {
    /// Version 0.2.0 stored two reasons as `rejected`. The archive cannot be rewritten, so they are told apart on reading.
    #[must_use]
    pub fn restore_reason(mut self) -> Self {
        if self.reason == Reason::Rejected && self.error == SKIPPED_ERROR {
            self.reason = Reason::Skipped;
        } else if self.reason == Reason::Rejected && self.error.starts_with(TEMPLATE_ERROR) {
            self.reason = Reason::TemplateFailed;
        }
        self
    }

    /// Whether it is about a delivery of the app that was created at `app_epoch`.
    pub fn belongs_to(&self, app_epoch: Millis) -> bool {
        let by_time = || self.webhook_id.is_some() && self.failed_at >= time::seconds(app_epoch);
        self.app_epoch.map_or_else(by_time, |own| own == app_epoch)
    }

    /// The stream drops a segment only once all of it is old, so it may hold older ones still.
    pub fn has_expired(&self, now: Millis) -> bool {
        time::between(self.failed_at.saturating_mul(1000), now) > time::DAY * ARCHIVE_DAYS
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct DeadLetter {
    #[serde(flatten)]
    pub summary: Summary,
    #[serde(flatten)]
    pub content: Content,
}

/// What a replay needs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Content {
    v: V1,
    #[serde(default)]
    pub app_epoch: Millis,
    #[serde(default)]
    pub sequence: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message_id: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub event: Option<Arc<Event>>,
    #[serde(default, rename = "original_base64", skip_serializing_if = "Option::is_none")]
    pub original: Option<Original>,
}

#[derive(Clone, Debug)]
pub struct Original(pub Vec<u8>);

impl Serialize for Original {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Original {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        BASE64_STANDARD.decode(text).map(Self).map_err(de::Error::custom)
    }
}

impl DeadLetter {
    fn new(routing_key: &str, reason: Reason, error: &str, content: Content) -> Self {
        let event = content.event.as_deref();
        let summary = Summary {
            id: ids::generate("dl"),
            app_id: if ids::is_app_id(routing_key) { routing_key } else { UNKNOWN_APP }.to_owned(),
            webhook_id: None,
            delivery_id: None,
            event_id: event.and_then(Event::id).map(str::to_owned),
            event_type: event.map(|event| event.event_type().to_owned()),
            reason,
            error: text::readable(error.as_bytes(), 512),
            failed_at: time::seconds(time::now()),
            app_epoch: Some(content.app_epoch),
        };
        Self { summary, content }
    }

    pub fn invalid(routing_key: &str, error: String, original: Vec<u8>) -> Self {
        let content = Content { original: Some(Original(original)), ..Content::default() };
        Self::new(routing_key, Reason::InvalidEvent, &error, content)
    }

    /// `original` is left out where it holds something that was redacted from `event`.
    pub fn unknown_app(routing_key: &str, error: &str, event: Event, original: Option<Vec<u8>>) -> Self {
        let (event, original) = (Some(Arc::new(event)), original.map(Original));
        Self::new(routing_key, Reason::UnknownApp, error, Content { event, original, ..Content::default() })
    }

    /// For an event whose id belongs to another, which has this `sequence` in the app's log.
    pub fn id_conflict(app_id: &str, event: Event, sequence: u64) -> Self {
        // The same each time that the event is published, so that those make one dead letter.
        let parts = [
            app_id.as_bytes(),
            event.key().as_bytes(),
            &sequence.to_be_bytes(),
            &event.fingerprint().to_be_bytes(),
        ];
        let (id, content) =
            (ids::derive("dl", &parts), Content { event: Some(Arc::new(event)), ..Content::default() });
        let error = "another event has been published with this id; a replay sends this one under a new id";
        let mut letter = Self::new(app_id, Reason::IdConflict, error, content);
        letter.summary.id = id;
        letter
    }

    pub fn of(delivery: &Delivery, reason: Reason, error: &str) -> Self {
        let content = Content {
            app_epoch: delivery.app_epoch,
            sequence: delivery.sequence,
            event: Some(delivery.event.clone()),
            ..Content::default()
        };
        let mut letter = Self::new(&delivery.app_id, reason, error, content);
        let id = delivery.id();
        // The same after a crash, so that a repeat collapses; different for a replay that fails
        // again, and for another event that reuses the id.
        let sequence = delivery.sequence.to_be_bytes();
        let parts = [id.as_bytes(), delivery.generation.as_bytes(), &sequence, &delivery.event.to_json()];
        letter.summary.id = ids::derive("dl", &parts);
        letter.summary.delivery_id = Some(id);
        letter.summary.webhook_id = Some(delivery.webhook_id.clone());
        letter
    }
}
