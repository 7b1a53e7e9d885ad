//! The ids of an app's events whose payloads have been erased.
//!
//! A message in RabbitMQ cannot be changed, so copies of a payload can outlive its erasure. Whatever serves or sends an
//! event asks here first. An id is remembered for longer than any such copy can be reached.

use std::collections::BTreeMap;

use base64::prelude::*;
use hookladder_shared::time::Millis;
use hookladder_shared::{ids, time};
use serde::{Deserialize, Serialize};

pub const MAX_ERASURES: usize = 10_000;

/// Until when each id counts as erased, by a digest of the id.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Erasures(BTreeMap<String, Millis>);

fn digest(event_id: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(&ids::digest(&[event_id.as_bytes()])[..12])
}

impl Erasures {
    pub fn covers(&self, event_id: &str) -> bool {
        !self.0.is_empty() && self.0.get(&digest(event_id)).is_some_and(|until| *until > time::now())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add_all(&mut self, other: &Self) {
        for (digest, until) in &other.0 {
            let own = self.0.entry(digest.clone()).or_default();
            *own = (*own).max(*until);
        }
    }

    /// Returns false if there is no room for another.
    pub fn add(&mut self, event_id: &str, now: Millis, until: Millis) -> bool {
        let digest = digest(event_id);
        self.0.retain(|known, until| *until > now && *known != digest);
        let has_room = self.0.len() < MAX_ERASURES;
        if has_room {
            self.0.insert(digest, until);
        }
        has_room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn erasures_are_limited_and_expired_ones_make_room() {
        let (now, mut erasures) = (time::now(), Erasures::default());
        erasures.0.extend((1..MAX_ERASURES).map(|number| (number.to_string(), now + 60_000)));
        assert!(erasures.add("expired", now - 10, now - 5) && !erasures.covers("expired"));
        assert!(erasures.add("last", now, now + 60_000) && erasures.covers("last"));
        assert!(!erasures.add("one-more", now, now + 60_000) && !erasures.covers("one-more"));
    }
}
