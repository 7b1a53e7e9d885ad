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

    pub fn len(&self) -> usize {
        self.0.len()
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

    /// Returns false, having added none, if there is no room for all of them.
    pub fn add(&mut self, event_ids: &[impl AsRef<str>], now: Millis, until: Millis) -> bool {
        self.0.retain(|_, until| *until > now);
        let digests = Vec::from_iter(event_ids.iter().map(|id| digest(id.as_ref())));
        let has_room = self.0.len() + digests.iter().filter(|digest| !self.0.contains_key(*digest)).count()
            <= MAX_ERASURES;
        if has_room {
            self.0.extend(digests.into_iter().map(|digest| (digest, until)));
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
        assert!(erasures.add(&["expired"], now - 10, now - 5) && !erasures.covers("expired"));
        assert!(erasures.add(&["last"], now, now + 60_000) && erasures.covers("last"));
        assert!(!erasures.add(&["one-more"], now, now + 60_000) && !erasures.covers("one-more"));
    }
}
