//! What the history keeps of an attempt's request.
//!
//! It holds no copy of the event's `data`, which would cost every delivery its size. It holds the text around the
//! `data` and a checksum, so the body can be put together again for as long as the event is kept elsewhere.

use std::collections::BTreeMap;
use std::sync::Arc;

use hookladder_shared::Event;
use serde::{Deserialize, Serialize};

use crate::keyring::Sealed;

/// Stands for a secret value.
pub const MASK: &str = "***";

/// A profile can put an event's attributes in the headers and around the `data`, and those can be of any size.
const MAX_HEADER_BYTES: usize = 4096;
const MAX_ENVELOPE_BYTES: usize = 2048;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SentRequest {
    /// With any password masked. It is sealed once for the webhook, not for each attempt.
    pub url: Arc<Sealed<String>>,
    /// `None` if they were too large to keep, and likewise for the envelope.
    pub headers: Option<HeaderLines>,
    /// The text before, between and after the places where the `data` went.
    envelope: Option<Vec<String>>,
    crc: u32,
    /// The body was the text that the `data` stands for; see [`Event::text`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub was_text: bool,
}

pub fn checksum(text: &str) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(text.as_bytes());
    crc.sum()
}

impl SentRequest {
    pub fn new(
        url: Arc<Sealed<String>>,
        headers: HeaderLines,
        envelope: Option<Vec<String>>,
        event: &Event,
    ) -> Self {
        let headers = Some(headers).filter(|headers| headers.bytes() <= MAX_HEADER_BYTES);
        Self { url, headers, envelope, crc: checksum(event.data()), was_text: false }
    }

    /// A copy of `envelope`, if it is small enough to keep.
    pub fn envelope_to_keep(envelope: &[String]) -> Option<Vec<String>> {
        (envelope.iter().map(String::len).sum::<usize>() <= MAX_ENVELOPE_BYTES).then(|| envelope.to_vec())
    }

    /// The body that was sent, if `event` still has the `data` that was in it.
    pub fn body(&self, event: &Event) -> Option<String> {
        let envelope = self.envelope.as_ref().filter(|_| checksum(event.data()) == self.crc)?;
        if self.was_text { event.text() } else { Some(envelope.join(event.data())) }
    }
}

/// Headers, each as `name:value` on a line of its own.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct HeaderLines(String);

impl HeaderLines {
    pub fn with_capacity(bytes: usize) -> Self {
        Self(String::with_capacity(bytes))
    }

    pub fn push(&mut self, name: &str, value: &str) {
        self.0.extend([name, ":", value, "\n"]);
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    /// The values of a repeated header are joined with commas.
    pub fn to_map(&self) -> BTreeMap<String, String> {
        let mut map = BTreeMap::<String, String>::new();
        for (name, value) in self.0.lines().filter_map(|line| line.split_once(':')) {
            map.entry(name.into())
                .and_modify(|all| all.extend([", ", value]))
                .or_insert_with(|| value.into());
        }
        map
    }
}
