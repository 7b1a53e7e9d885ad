//! An app's event log, which `lua/deliveries/claim_events.lua` writes.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:log` | Stream of events; an entry's id is `0-<sequence>`. Also the channel of the app's wake-ups |
//! | `APP:state`, field `next_sequence` | Where the log goes on, if Redis may have forgotten its newest events |

use std::sync::atomic::Ordering;

use hookladder_model::sent_request::checksum;
use hookladder_shared::Event;
use hookladder_shared::time::Millis;

use crate::error::StoreError;
use crate::scripts::script;
use crate::{Store, decode};

/// How much of the log to read at once. A page ends with the event that passes `bytes`.
#[derive(Clone, Copy)]
pub struct PageSize {
    pub entries: usize,
    pub bytes: usize,
}

impl PageSize {
    /// Keeps one reply small even if every event is as large as it may be.
    pub const fn of_entries(entries: usize) -> Self {
        Self { entries, bytes: 1 << 20 }
    }
}

#[derive(Clone, Debug)]
pub struct Logged {
    pub sequence: u64,
    pub logged_at: Millis,
    /// Webhooks that would have heard it, had they been active.
    pub missed_by: Vec<String>,
    /// See [`tags`]. The entries of version 0.1.0 have none.
    pub tags: Option<Vec<u8>>,
    pub event: Event,
    /// Whether its payload has been erased. The store does not know that, and leaves it to the history crate.
    pub is_erased: bool,
}

/// Notes in four bytes each which webhooks an event went to. Their subscriptions may have changed by the time someone asks.
pub fn tags(webhook_ids: &[&str]) -> Vec<u8> {
    webhook_ids.iter().flat_map(|id| checksum(id).to_be_bytes()).collect()
}

impl Logged {
    /// To how many webhooks it had a delivery; `None` if the log does not say.
    pub fn delivery_count(&self) -> Option<usize> {
        Some(self.tags.as_ref()?.len() / size_of::<u32>())
    }

    /// Whether the event had a delivery to this webhook; `None` if the log does not say.
    pub fn went_to(&self, webhook_id: &str) -> Option<bool> {
        let wanted = checksum(webhook_id).to_be_bytes();
        Some(self.tags.as_ref()?.chunks(wanted.len()).any(|tag| tag == wanted))
    }
}

#[derive(Debug)]
pub struct LogPage {
    /// The oldest sequence that the log holds; `newest + 1` if it is empty.
    pub oldest: u64,
    /// When that event was logged.
    pub oldest_at: Option<Millis>,
    /// The sequence of the app's latest event; 0 before the first.
    pub newest: u64,
    pub entries: Vec<Logged>,
}

impl LogPage {
    /// The sequence of the page's first event; if it has none, the one after the newest.
    pub fn first_sequence(&self) -> u64 {
        self.entries.first().map_or(self.newest + 1, |entry| entry.sequence)
    }
}

#[derive(Clone, Copy)]
pub enum Direction {
    /// Oldest first, from the one after this sequence.
    After(u64),
    /// Newest first, from the one before this sequence.
    Before(u64),
}

/// Apps' event logs.
#[derive(Clone, Copy)]
pub struct Log<'a> {
    store: &'a Store,
}

impl Store {
    pub fn log(&self) -> Log<'_> {
        Log { store: self }
    }
}

impl Log<'_> {
    /// The most entries and bytes of a log that may hold no more than `share` bytes.
    pub(super) fn limits(self, share: usize) -> (usize, usize) {
        let share = share.min(self.store.log_share.load(Ordering::Relaxed));
        (self.store.options.log_entries, self.store.options.log_bytes.min(share))
    }

    pub fn channel(self, app_id: &str) -> String {
        self.store.key(app_id, "log")
    }

    pub async fn read(
        self,
        app_id: &str,
        direction: Direction,
        size: PageSize,
    ) -> Result<LogPage, StoreError> {
        let mut call = self.store.call(script!("history/read_log"), app_id);
        call.declare("log");
        match direction {
            Direction::After(sequence) => call.arg(sequence.saturating_add(1)).arg(1),
            Direction::Before(sequence) => call.arg(sequence.saturating_sub(1)).arg(-1),
        };
        type Entry = (u64, Millis, String, Vec<u8>, Option<Vec<u8>>);
        let (oldest, oldest_at, newest, entries): (_, _, _, Vec<Entry>) =
            self.store.run(call.arg(size.entries).arg(size.bytes)).await?;
        let entries = entries.into_iter().map(|(sequence, logged_at, missed_by, event, tags)| {
            let missed_by = missed_by.split_whitespace().map(str::to_owned).collect();
            Ok(Logged { sequence, logged_at, missed_by, tags, event: decode(&event)?, is_erased: false })
        });
        Ok(LogPage { oldest, oldest_at, newest, entries: entries.collect::<Result<_, StoreError>>()? })
    }

    /// The event `event_id`, if the log still holds it at `sequence`.
    pub async fn event_at(
        self,
        app_id: &str,
        sequence: u64,
        event_id: &str,
    ) -> Result<Option<Logged>, StoreError> {
        let page =
            self.read(app_id, Direction::After(sequence.saturating_sub(1)), PageSize::of_entries(1)).await?;
        let mut found = page.entries.into_iter().filter(|entry| entry.sequence == sequence);
        Ok(found.next().filter(|entry| entry.event.key() == event_id))
    }
}
