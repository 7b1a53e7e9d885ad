//! What all apps share.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_all}:shared` | Hash: `type:<name>` as JSON, the catalogue's `version`, `log_share` and `intake_queues` |

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use hookladder_model::event_type::EventType;
use hookladder_model::journal::CATALOGUE;
use hookladder_shared::ids;
use redis::cmd;

use crate::error::StoreError;
use crate::scripts::{Call, script};
use crate::{Store, decode, encode};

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

    /// Each type's name, and its record if this version can read it.
    pub async fn event_types(self) -> Result<Vec<(String, Option<EventType>)>, StoreError> {
        let fields: BTreeMap<String, Vec<u8>> =
            self.store.journal().read_trusted(CATALOGUE, "shared", "HGETALL").await?;
        let types = fields.iter().filter_map(|(field, record)| Some((field.strip_prefix("type:")?, record)));
        Ok(types.map(|(name, record)| (name.to_owned(), decode(record).ok())).collect())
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
