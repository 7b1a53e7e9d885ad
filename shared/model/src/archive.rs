//! The entries of the archive, which is the RabbitMQ stream that keeps dead letters.

use hookladder_shared::event::pattern;
use hookladder_shared::time::{self, Millis};
use serde::{Deserialize, Serialize};

use crate::message::{DeadLetter, Reason, Summary};

pub enum Item {
    Letter(Box<DeadLetter>),
    Marker(Marker),
    /// Written by a newer version. It stays in the stream.
    Unreadable,
}

pub struct Entry {
    pub offset: u64,
    pub message_id: String,
    pub item: Item,
}

/// An entry cannot be removed from a stream, so what becomes of a dead letter is written as a later entry.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Marker {
    /// The dead letters at these offsets were replayed or deleted.
    Resolved(Vec<u64>),
    /// This app was deleted, and its dead letters up to here with it.
    Purged(String),
    /// Shows whoever wrote it where the stream ends.
    End,
}

/// Which dead letters a list or a replay is about.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Selector {
    pub app: Option<String>,
    pub webhook: Option<String>,
    pub reason: Option<Reason>,
    /// A type or a pattern.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub event_type: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub event_id: Option<String>,
    pub since: Option<Millis>,
    pub until: Option<Millis>,
    /// Invalid events were never redacted, so only the admin sees them.
    pub hide_invalid: bool,
    /// For an app's token: when the app was created. It sees nothing of others that had the id.
    #[serde(default)]
    pub app_epoch: Option<Millis>,
}

impl Selector {
    /// Whose share of the scans a search uses.
    pub fn searcher(&self) -> &str {
        self.app.as_deref().filter(|_| self.app_epoch.is_some()).unwrap_or_default()
    }

    pub fn selects(&self, letter: &Summary) -> bool {
        self.app.as_ref().is_none_or(|app| *app == letter.app_id)
            && (self.webhook.is_none() || self.webhook == letter.webhook_id)
            && self.reason.is_none_or(|reason| reason == letter.reason)
            && (self.event_id.is_none() || self.event_id == letter.event_id)
            && self.event_type.as_ref().is_none_or(|wanted| {
                letter.event_type.as_ref().is_some_and(|own| pattern::matches(wanted, own))
            })
            && self.since.is_none_or(|since| letter.failed_at >= time::seconds(since))
            && self.until.is_none_or(|until| letter.failed_at <= time::seconds(until))
            && !(self.hide_invalid && letter.reason == Reason::InvalidEvent)
            && self.app_epoch.is_none_or(|epoch| letter.belongs_to(epoch))
            && !letter.has_expired(time::now())
    }
}

/// Something at an offset in the stream.
pub type Found<T> = (u64, T);
