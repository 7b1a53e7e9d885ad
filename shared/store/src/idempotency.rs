//! The answers to requests that had an `Idempotency-Key`. Those of app tokens are kept under their app, and those of
//! keys and the admin token under `_all`.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:answers` | Hash of each request's record, by a digest of its caller and its key; and their `bytes` |
//! | `APP:answer_times` | Sorted set of those digests, by when each record was written |

use hookladder_model::journal::CATALOGUE;
use hookladder_shared::time::{self, DAY};
use redis::cmd;

use crate::Store;
use crate::error::StoreError;
use crate::scripts::{Call, script};

const MAX_BYTES_OF_APP: usize = 1 << 20;
const MAX_BYTES_OF_OPERATOR: usize = 64 << 20;

/// Where one request's record is.
#[derive(Clone)]
pub struct AnswerSlot {
    /// `None` for a key or the admin token.
    pub app_id: Option<String>,
    pub digest: String,
}

impl AnswerSlot {
    pub fn owner(&self) -> &str {
        self.app_id.as_deref().unwrap_or(CATALOGUE)
    }
}

/// The answers to requests that had an `Idempotency-Key`.
#[derive(Clone, Copy)]
pub struct Answers<'a> {
    store: &'a Store,
}

impl Store {
    pub fn answers(&self) -> Answers<'_> {
        Answers { store: self }
    }
}

impl Answers<'_> {
    /// It is empty if there is no record.
    pub async fn get(self, slot: &AnswerSlot) -> Result<Vec<u8>, StoreError> {
        let stored: Option<Vec<u8>> = self
            .store
            .query(cmd("HGET").arg(self.store.key(slot.owner(), "answers")).arg(&slot.digest))
            .await?;
        Ok(stored.unwrap_or_default())
    }

    /// Replaces the record with `new` if it is still `old`, and says whether it was. Empty stands for no record.
    pub async fn replace(self, slot: &AnswerSlot, old: &[u8], new: &[u8]) -> Result<bool, StoreError> {
        let mut call =
            Call::new(script!("other/replace_answer"), self.store.key(slot.owner(), ""), "answers");
        let max_bytes = if slot.app_id.is_some() { MAX_BYTES_OF_APP } else { MAX_BYTES_OF_OPERATOR };
        call.keys(["answer_times"]).arg(&slot.digest).arg(old).arg(new).arg(max_bytes).arg(time::millis(DAY));
        self.store.run(&call).await
    }
}
