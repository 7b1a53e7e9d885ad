//! The audit trail. It is in one Cluster slot, so that it can be listed and trimmed across apps.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_audit}:entries` | Hash of each entry's JSON, by id |
//! | `{_audit}:by_time` | Sorted set of `<id>:<app>`, in the order of that text. `<app>` is `_all` for an entry of no app |
//! | `{_audit}:by_app` | Sorted set of `<app>:<id>`, likewise |
//! | `{_audit}:sizes` | Hash of the bytes that each app's entries take, and under `*` those of all |
//! | `{_audit}:largest` | Sorted set of apps by those bytes |
//! | `{_audit}:viewed:<day>:<actor>:<app>` | Set of the targets for which the actor has had a `payload.viewed` entry on that day |

use hookladder_model::audit::Entry;
use hookladder_model::journal::CATALOGUE;

use hookladder_shared::time::{self, DAY};
use redis::cmd;

use crate::error::StoreError;
use crate::scripts::{Call, Script, script};
use crate::{Store, decode, encode};

/// One app's entries may take this fraction of `audit_budget`, so that no app can push out the others' by itself.
const SHARES: usize = 32;

/// The audit trail.
#[derive(Clone, Copy)]
pub struct Audit<'a> {
    store: &'a Store,
}

impl Store {
    pub fn audit(&self) -> Audit<'_> {
        Audit { store: self }
    }
}

impl Audit<'_> {
    fn audit_call(self, script: &'static Script) -> Call {
        let mut call = Call::new(script, self.store.key("_audit", ""), "entries");
        call.keys(["by_time", "by_app", "sizes", "largest"]);
        call
    }

    /// Adds the entry, or replaces the one with its id.
    pub async fn write(self, entry: &Entry) -> Result<(), StoreError> {
        let (mut call, budget) =
            (self.audit_call(script!("audit/write_audit_entry")), self.store.options.audit_budget);
        call.arg(&entry.id).arg(entry.app_id.as_deref().unwrap_or(CATALOGUE)).arg(encode(entry));
        self.store.run(call.arg(budget / SHARES).arg(budget)).await
    }

    fn viewed_key(self, actor_id: &str, app_id: &str) -> String {
        self.store
            .key("_audit", format_args!("viewed:{}:{actor_id}:{app_id}", time::now() / time::millis(DAY)))
    }

    /// The targets in this app whose viewing by the actor has been recorded today.
    pub async fn viewed_today(self, actor_id: &str, app_id: &str) -> Result<Vec<String>, StoreError> {
        self.store.query(cmd("SMEMBERS").arg(self.viewed_key(actor_id, app_id))).await
    }

    pub async fn note_viewed(self, actor_id: &str, app_id: &str, target: &str) -> Result<(), StoreError> {
        let key = self.viewed_key(actor_id, app_id);
        self.store.query::<()>(cmd("SADD").arg(&key).arg(target)).await?;
        self.store.query(cmd("PEXPIRE").arg(key).arg(time::millis(DAY))).await
    }

    /// Up to `limit` entries of one app or of all, newest first, from before the one with the id `before`.
    pub async fn list(
        self,
        app_id: Option<&str>,
        before: Option<&str>,
        limit: usize,
    ) -> Result<Vec<Entry>, StoreError> {
        let mut call = self.audit_call(script!("audit/read_audit_entries"));
        call.arg(app_id.unwrap_or_default()).arg(before.unwrap_or("~")).arg(limit);
        self.store.run::<Vec<Vec<u8>>>(&call).await?.iter().map(|entry| decode(entry)).collect()
    }
}
