//! What all apps share.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_all}:shared` | Hash: `type:<name>` as JSON, the catalogue's `version`, `log_share` and `intake_queues` |

use std::sync::atomic::Ordering;

use hookladder_model::event_type::EventType;
use hookladder_model::journal::CATALOGUE;
use hookladder_shared::ids;
use redis::cmd;

use crate::error::StoreError;
use crate::scripts::{Call, script};
use crate::{Store, decode, encode};

pub struct StoredType {
    pub name: String,
    pub digest: String,
    /// `None` if the caller has it already, or if this version cannot read it.
    pub record: Option<EventType>,
}

/// The event types, and what else all apps share.
#[derive(Clone, Copy)]
pub struct Catalogue<'a> {
    store: &'a Store,
}

impl Store {
    pub fn catalogue(&self) -> Catalogue<'_> {
        Catalogue { store: self }
    }
}

impl Catalogue<'_> {
    fn shared_key(self) -> String {
        self.store.key(CATALOGUE, "shared")
    }

    /// The catalogue's version. Reading it also refreshes this node's copy of the log share.
    pub async fn version(self) -> Result<String, StoreError> {
        let (version, share): (Option<String>, Option<usize>) =
            self.store.journal().read_trusted(CATALOGUE, "shared", ("HMGET", "version", "log_share")).await?;
        self.store.log_share.store(share.unwrap_or(usize::MAX), Ordering::Relaxed);
        Ok(version.unwrap_or_default())
    }

    /// Every type. Those whose digests are `known` come without their records.
    pub async fn event_types(self, known: Vec<&str>) -> Result<Vec<StoredType>, StoreError> {
        let mut call = self.store.journal().change_call(script!("apps/read_event_types"), CATALOGUE);
        let types: Vec<(String, String, Option<Vec<u8>>)> = self.store.run(call.arg(known)).await?;
        let stored = |(name, digest, record): (_, _, Option<Vec<u8>>)| StoredType {
            name,
            digest,
            record: record.and_then(|record| decode(&record).ok()),
        };
        Ok(types.into_iter().map(stored).collect())
    }

    /// Stores a type, or deletes it if `event_type` is `None`. Returns whether it was there before.
    pub async fn write_event_type(
        self,
        name: &str,
        event_type: Option<&EventType>,
    ) -> Result<bool, StoreError> {
        let record = event_type.map(encode).unwrap_or_default();
        let mut call = self.store.journal().change_call(script!("apps/write_event_type"), CATALOGUE);
        self.store
            .journal()
            .change(CATALOGUE, call.arg(format!("type:{name}")).arg(record).arg(ids::random::<9>()))
            .await
    }

    /// The most intake queues that any node has known of, given that this one knows of `known`.
    pub async fn most_intake_queues(self, known: usize) -> Result<usize, StoreError> {
        self.store
            .run(
                Call::new(script!("other/raise"), self.store.key(CATALOGUE, ""), "shared")
                    .arg("intake_queues")
                    .arg(known),
            )
            .await
    }

    /// Tells every node how many bytes one app's log and histories may hold, and so any one of them.
    pub async fn set_log_share(self, bytes: usize) -> Result<(), StoreError> {
        self.store.log_share.store(bytes, Ordering::Relaxed);
        self.store.query(cmd("HSET").arg(self.shared_key()).arg("log_share").arg(bytes)).await
    }
}
