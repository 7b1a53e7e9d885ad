//! Copies of events that have been accepted and not yet logged, for callers who must be able to read an event at once.
//! `lua/deliveries/claim_events.lua` removes a copy when it logs the event.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:queued` | Hash of those events' JSON by their digests, and their `bytes` |
//! | `APP:by:<digest>` | Which request was the first to publish an event that has an alias, for `idempotency_window` |

use hookladder_model::app::App;
use hookladder_shared::{Event, time};
use redis::cmd;

use crate::batch::Batched;
use crate::error::StoreError;
use crate::scripts::{Call, script};
use crate::{Store, decode, digests};

/// Asks to keep a copy of an event that is about to be published.
pub struct NoteQueued {
    pub app_id: String,
    pub digest: String,
    /// Empty to keep no copy.
    pub json: Vec<u8>,
    /// Tells this request from others that publish the same id. Empty if no other request can have that id.
    pub request_tag: String,
}

impl Batched for NoteQueued {
    /// Whether the event has been logged, whether this is the first note of it, and the tag of the first request that
    /// published it, if that is known. `None` if Redis failed.
    type Reply = Option<(bool, bool, Option<String>)>;

    fn reply_to_failure(_: &StoreError) -> Option<Self::Reply> {
        Some(None)
    }

    fn app_id(&self) -> &str {
        &self.app_id
    }

    fn begin(store: &Store, app_id: &str) -> Call {
        let mut call = store.call(script!("history/note_queued"), app_id);
        let (_, max_bytes) = store.log().limits(usize::MAX);
        call.keys(["queued"]).arg(max_bytes).arg(time::millis(store.options.idempotency_window));
        call
    }

    fn add_to(&self, call: &mut Call) {
        call.declare(format_args!("e:{}", self.digest));
        if !self.request_tag.is_empty() {
            call.declare(format_args!("by:{}", self.digest));
        }
        call.arg(&self.digest).arg(&self.json).arg(&self.request_tag);
    }
}

/// The copies of events that have not been logged yet.
#[derive(Clone, Copy)]
pub struct Queued<'a> {
    store: &'a Store,
}

impl Store {
    pub fn queued(&self) -> Queued<'_> {
        Queued { store: self }
    }
}

impl Queued<'_> {
    pub async fn get(self, app: &App, event_id: &str) -> Result<Option<Event>, StoreError> {
        let digest = digests::event_digest(app.created_at, event_id);
        let stored: Option<Vec<u8>> =
            self.store.query(cmd("HGET").arg(self.store.key(&app.id, "queued")).arg(digest)).await?;
        stored.as_deref().map(decode).transpose()
    }

    /// Some of the copies, in no order: all of them, unless dispatchers are far behind.
    pub async fn some(self, app: &App) -> Result<Vec<Event>, StoreError> {
        let scan = cmd("HSCAN").arg(self.store.key(&app.id, "queued")).arg((0, "COUNT", 50)).clone();
        let (_, fields): (u64, Vec<(String, Vec<u8>)>) = self.store.query(&scan).await?;
        // Checking the digest leaves out the events of an earlier app with this id. The field `bytes` does not decode.
        let own = |(digest, json): (String, Vec<u8>)| {
            decode::<Event>(&json)
                .ok()
                .filter(|event| digests::event_digest(app.created_at, event.key()) == digest)
        };
        Ok(fields.into_iter().filter_map(own).collect())
    }

    pub async fn remove(self, app: &App, event_id: &str) -> Result<(), StoreError> {
        let mut call = self.store.call(script!("history/remove_queued"), &app.id);
        self.store.run(call.keys(["queued"]).arg(digests::event_digest(app.created_at, event_id))).await
    }

    /// Undoes a [`NoteQueued`] whose event the broker has not confirmed, so that another request may use the id.
    pub async fn withdraw(self, app: &App, event_id: &str) -> Result<(), StoreError> {
        self.remove(app, event_id).await?;
        let name = format!("by:{}", digests::event_digest(app.created_at, event_id));
        self.store.query(cmd("DEL").arg(self.store.key(&app.id, &name))).await
    }
}
