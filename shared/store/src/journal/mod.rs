//! Redis's side of the journal: noting what the journal has of each app, and restoring from it.
//!
//! A change takes three steps. A script makes it and returns an [`Entry`], the broker confirms that entry, and a
//! second script notes the confirmation. Only then does the caller hear of success. If a node dies on the way,
//! the app's next entry or the next sweep includes the change.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:journal` | Hash of marks, listed below |
//! | `APP:unconfirmed` | Hash: the revision at which each record changed, until the broker has confirmed that |
//! | `{_all}:journal_apps` | Set of the ids of the apps that are in the journal |
//! | `{_all}:journal_state` | Hash; see [`JournalState`] |
//! | `{_all}:journal_turn` | The id of the node that may read the journal now |
//!
//! | Mark | Says |
//! |---|---|
//! | `revision`, `confirmed` | The revisions of the app's last entry, and of the last that the broker confirmed |
//! | `digest:<record>` | Each record's SHA-1 when that entry was made |
//! | `trusted_on`, `trusted_during`, `trusted_since` | On which server the app is known to lack nothing, and since when; see `trust.rs` |
//! | `inspection` | For `_all` and `_apps`: the inspection in progress |

mod inspection;
mod state;
mod trust;

use std::sync::Arc;

use futures_util::future::{BoxFuture, try_join_all};
use hookladder_model::journal::{CATALOGUE, Entry};
pub use inspection::{Comparison, Inspection, Outcome};
use redis::FromRedisValue;
pub use state::JournalState;
pub(crate) use trust::Suspect;

use crate::Store;
use crate::error::{AppendError, StoreError};
use crate::scripts::{Call, Script, script};

/// How much was appended to the journal.
#[derive(Clone, Copy, Default)]
pub struct Size {
    pub messages: usize,
    pub bytes: usize,
}

/// Writes entries to the broker, and returns once it has confirmed them.
pub type Append = Arc<dyn Fn(Vec<Entry>) -> BoxFuture<'static, Result<Size, AppendError>> + Send + Sync>;

/// An entry as a script returns it; see `lua/lib/journal_entry.lua`.
type EntryReply = (u64, Option<u64>, String, Vec<(String, Option<Vec<u8>>)>);

/// An entry that the broker has yet to confirm.
pub struct Unconfirmed {
    entry: Entry,
    trusted_since: String,
}

/// Redis's side of the journal.
#[derive(Clone, Copy)]
pub struct Journal<'a> {
    store: &'a Store,
}

impl Store {
    pub fn journal(&self) -> Journal<'_> {
        Journal { store: self }
    }
}

impl Journal<'_> {
    /// A call of a script that includes `journal_records`.
    fn call_on_records(self, script: &'static Script, app_id: &str) -> Call {
        let first_key = if app_id == CATALOGUE { "shared" } else { "config" };
        let mut call = Call::new(script, self.store.key(app_id, ""), first_key);
        call.keys(["journal", "unconfirmed", "tokens", "gone", "gone_webhooks"]);
        call
    }

    /// A call of a script that includes `journal_entry`, to be run with [`Self::change`].
    pub(crate) fn change_call(self, script: &'static Script, app_id: &str) -> Call {
        self.call_on_records(script, app_id).guarded(app_id)
    }

    async fn change_in_redis<T: FromRedisValue>(
        self,
        app_id: &str,
        call: &Call,
    ) -> Result<(T, Option<Unconfirmed>), StoreError> {
        let (reply, entry): (T, Option<EntryReply>) = self.store.run(call).await?;
        let unconfirmed = entry.map(|(revision, base, trusted_since, records)| {
            let as_text = |value: Vec<u8>| String::from_utf8_lossy(&value).into_owned();
            let records = records.into_iter().map(|(name, value)| (name, value.map(as_text))).collect();
            Unconfirmed { entry: Entry { app_id: app_id.to_owned(), revision, base, records }, trusted_since }
        });
        Ok((reply, unconfirmed))
    }

    /// Runs a script that changes records, and journals what it changed.
    pub(crate) async fn change<T: FromRedisValue>(self, app_id: &str, call: &Call) -> Result<T, StoreError> {
        let (reply, unconfirmed) = self.change_in_redis(app_id, call).await?;
        self.write_entries(Vec::from_iter(unconfirmed)).await?;
        Ok(reply)
    }

    /// The entry that brings the journal up to date with the app, if it lacks anything.
    pub async fn catch_up_entry(self, app_id: &str) -> Result<Option<Unconfirmed>, StoreError> {
        let call = self.change_call(script!("journal/find_unjournalled"), app_id);
        Ok(self.change_in_redis::<u8>(app_id, &call).await?.1)
    }

    /// Has the broker confirm the entries, and notes that it has.
    pub async fn write_entries(self, unconfirmed: Vec<Unconfirmed>) -> Result<(), StoreError> {
        if unconfirmed.is_empty() {
            return Ok(());
        }
        let confirmations = Vec::from_iter(unconfirmed.iter().map(|Unconfirmed { entry, trusted_since }| {
            let mut call = self.store.call(script!("journal/confirm_entry"), &entry.app_id);
            call.keys(["journal", "unconfirmed"]);
            call.arg(entry.revision).arg(entry.base.is_none()).arg(trusted_since);
            call
        }));
        let app_ids = Vec::from_iter(unconfirmed.iter().map(|it| it.entry.app_id.clone()));
        let entries = unconfirmed.into_iter().map(|it| it.entry).collect();
        let size = (self.store.append)(entries).await.map_err(StoreError::NotJournalled)?;

        let mut count = self.state_call(script!("journal/count_entries"));
        self.store
            .run::<()>(count.keys(["journal_apps"]).arg(size.messages).arg(size.bytes).arg(app_ids))
            .await?;
        let are_held = try_join_all(confirmations.iter().map(|call| self.store.run::<bool>(call))).await?;
        if are_held.contains(&false) {
            // An inspection may have read the journal just before these entries reached it.
            self.ask_for_inspection().await?;
            return Err(StoreError::Untrusted);
        }
        Ok(())
    }
}
