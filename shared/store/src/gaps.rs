//! The gaps in long history. A gap comes about when the way to the database is blocked, so it is noted here first.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_history}:gaps` | Hash of each gap as JSON, by when it began. It expires 40 days after the last change |

use hookladder_shared::event::json;
use hookladder_shared::time::{self, Millis};
use redis::cmd;
use serde::{Deserialize, Serialize};

use crate::tombstones::TOMBSTONE_LIFETIME;
use crate::{Store, StoreError, decode};

/// Records that a node has had to drop, because the history queue was full.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Gap {
    pub since: Millis,
    pub until: Millis,
    pub records: i64,
}

#[derive(Clone, Copy)]
pub struct Gaps<'a> {
    store: &'a Store,
}

impl Store {
    pub fn gaps(&self) -> Gaps<'_> {
        Gaps { store: self }
    }
}

impl Gaps<'_> {
    fn key(self) -> String {
        self.store.key("_history", "gaps")
    }

    /// It replaces an earlier one that began at the same time.
    pub async fn note(self, gap: &Gap) -> Result<(), StoreError> {
        self.store.query::<()>(cmd("HSET").arg(self.key()).arg(gap.since).arg(json::to_vec(gap, 64))).await?;
        self.store.query(cmd("PEXPIRE").arg(self.key()).arg(time::millis(TOMBSTONE_LIFETIME))).await
    }

    pub async fn all(self) -> Result<Vec<Gap>, StoreError> {
        let gaps: Vec<Vec<u8>> = self.store.query(cmd("HVALS").arg(self.key())).await?;
        gaps.iter().map(|gap| decode(gap)).collect()
    }
}
