//! The short texts that stand for an event's id and its ordering key in Redis.

use base64::prelude::*;
use hookladder_shared::time::Millis;
use hookladder_shared::{Event, ids};

/// Stands for an event's id in keys: short, and different in a re-created app.
pub fn event_digest(app_epoch: Millis, event_id: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(&ids::digest(&[&app_epoch.to_be_bytes(), event_id.as_bytes()])[..12])
}

/// Stands for an event's ordering key, in 12 characters.
pub fn key_digest(event: &Event) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(&ids::digest(&[event.ordering_key().unwrap_or_default().as_bytes()])[..9])
}
