//! What is waiting to be reported about webhooks. A **watch** follows one webhook from a failed attempt until it is well again.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_notices}:due` | Sorted set of the watches, named `<app>/<webhook>`, by when to look at each again |
//! | `{_notices}:failures` | Hash of each watch's [`LastFailure`] as JSON, which dispatchers write |
//! | `{_notices}:phases` | Hash of each watch's [`Phase`] as JSON, which retriers write |
//! | `{_notices}:changes` | Sorted set of each [`Change`] that is still to be published, as JSON, by its time |
//! | `{_notices}:mailed:<app>:<kind>` | Sorted set of the notices that the app was mailed in the last day, by their time. The kind `address` has their recipients |

use hookladder_shared::time::{self, DAY, Millis};
use redis::cmd;
use serde::{Deserialize, Serialize};

use crate::error::StoreError;
use crate::scripts::{Call, script};
use crate::{Store, decode, encode};

const NOTICES: &str = "_notices";

/// While no retrier runs, the oldest changes beyond this many are dropped.
const MAX_CHANGES: isize = 100_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LastFailure {
    pub at: Millis,
    pub error: String,
}

/// The hour of a webhook's latest success, and how many it had in that hour. Every success raises it.
pub type SuccessMark = Option<(i64, u64)>;

/// What has been reported about a watched webhook. A phase is saved before its event is published, so that a crash in
/// between loses no event and makes up no second one.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Failing { since: Millis, successes: SuccessMark, is_published: bool },
    Recovered { failing_since: Millis, at: Millis, is_published: bool },
}

pub struct Watch {
    pub app_id: String,
    pub webhook_id: String,
    pub last_failure: Option<LastFailure>,
    /// `None` until there is something to report.
    pub phase: Option<Phase>,
}

/// A webhook has been created, changed or deleted.
#[derive(Serialize, Deserialize)]
pub struct Change {
    /// That of its entry in the audit trail.
    pub id: String,
    pub event_type: String,
    pub app_id: String,
    pub webhook_id: String,
    /// The names of the fields that differ.
    pub fields: Vec<String>,
}

#[derive(Clone, Copy)]
pub struct Notices<'a> {
    store: &'a Store,
}

impl Store {
    pub fn notices(&self) -> Notices<'_> {
        Notices { store: self }
    }
}

impl Notices<'_> {
    fn key(self, name: &str) -> String {
        self.store.key(NOTICES, name)
    }

    /// Begins a watch that is first looked at when it is `due`, unless the webhook has one.
    pub async fn note_failure(
        self,
        app_id: &str,
        webhook_id: &str,
        failure: &LastFailure,
        due: Millis,
    ) -> Result<(), StoreError> {
        let name = format!("{app_id}/{webhook_id}");
        self.store.query::<()>(cmd("HSET").arg(self.key("failures")).arg(&name).arg(encode(failure))).await?;
        self.store.query(cmd("ZADD").arg(self.key("due")).arg(("NX", due, name))).await
    }

    /// The names of the watches that were due at this time, the longest first.
    pub async fn due(self, at: Millis, most: usize) -> Result<Vec<String>, StoreError> {
        self.store.query(cmd("ZRANGEBYSCORE").arg(self.key("due")).arg(("-inf", at, "LIMIT", 0, most))).await
    }

    /// Reads a watch, which is due `again_at` unless it is saved. So one that cannot be dealt with holds up no other.
    pub async fn take(self, name: &str, again_at: Millis) -> Result<Watch, StoreError> {
        self.store.query::<()>(cmd("ZADD").arg(self.key("due")).arg(("XX", again_at, name))).await?;
        let read =
            async |hash| self.store.query::<Option<Vec<u8>>>(cmd("HGET").arg(self.key(hash)).arg(name)).await;
        let (app_id, webhook_id) = name.split_once('/').unwrap_or_default();
        Ok(Watch {
            app_id: app_id.to_owned(),
            webhook_id: webhook_id.to_owned(),
            last_failure: read("failures").await?.as_deref().map(decode).transpose()?,
            phase: read("phases").await?.as_deref().map(decode).transpose()?,
        })
    }

    /// Gives the watch a new phase, or ends it if it is not `due` again. Returns false if another node has moved it on.
    pub async fn save(
        self,
        watch: &Watch,
        phase: Option<Phase>,
        due: Option<Millis>,
    ) -> Result<bool, StoreError> {
        let mut call = Call::new(script!("notices/save_watch"), self.key(""), "due");
        call.keys(["phases", "failures"]).arg(format!("{}/{}", watch.app_id, watch.webhook_id));
        call.arg(watch.phase.as_ref().map(encode).unwrap_or_default());
        call.arg(watch.last_failure.as_ref().map(encode).unwrap_or_default());
        call.arg(phase.as_ref().map(encode).unwrap_or_default())
            .arg(due.map(|due| due.to_string()).unwrap_or_default());
        self.store.run(&call).await
    }

    pub async fn add_change(self, change: &Change) -> Result<(), StoreError> {
        self.store
            .query::<()>(cmd("ZADD").arg(self.key("changes")).arg(time::now()).arg(encode(change)))
            .await?;
        self.store.query(cmd("ZREMRANGEBYRANK").arg(self.key("changes")).arg((0, -MAX_CHANGES - 1))).await
    }

    /// The oldest changes, each with its time.
    pub async fn changes(self, most: usize) -> Result<Vec<(Change, Millis)>, StoreError> {
        let stored: Vec<(String, Millis)> =
            self.store.query(cmd("ZRANGE").arg(self.key("changes")).arg((0, most - 1, "WITHSCORES"))).await?;
        stored.into_iter().map(|(change, at)| Ok((decode(change.as_bytes())?, at))).collect()
    }

    pub async fn remove_changes(self, changes: impl Iterator<Item = &Change>) -> Result<(), StoreError> {
        self.store.query(cmd("ZREM").arg(self.key("changes")).arg(Vec::from_iter(changes.map(encode)))).await
    }

    /// Whether the notice or address with this `key` is among the first `most` of its kind that the app has had in a day.
    pub async fn allow_mail(
        self,
        app_id: &str,
        kind: &str,
        key: &str,
        most: usize,
    ) -> Result<bool, StoreError> {
        let mut call =
            Call::new(script!("notices/allow_mail"), self.key(""), &format!("mailed:{app_id}:{kind}"));
        self.store.run(call.arg(key).arg(most).arg(time::millis(DAY))).await
    }
}
