//! Keys: the credentials that work for every app. They are stored, and journalled, as the tokens of the id `_all`.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_all}:tokens` | Hash of each key's record, by id |
//! | `{_all}:used:<id>` | When the key was last used. It expires after a year without use |

use futures_util::future::try_join_all;
use hookladder_model::journal::CATALOGUE;
use hookladder_model::token::Key;
use hookladder_shared::time::{self, DAY, Millis};
use redis::cmd;

use crate::error::StoreError;
use crate::scripts::script;
use crate::{Store, encode};

/// The keys, which work for every app.
#[derive(Clone, Copy)]
pub struct Keys<'a> {
    store: &'a Store,
}

impl Store {
    pub fn keys(&self) -> Keys<'_> {
        Keys { store: self }
    }
}

impl Keys<'_> {
    pub async fn get(self, id: &str) -> Result<Option<Key>, StoreError> {
        self.store.tokens().credential(CATALOGUE, id).await
    }

    /// The keys that work, newest first.
    pub async fn list(self) -> Result<Vec<Key>, StoreError> {
        Ok(self
            .store
            .tokens()
            .credentials(CATALOGUE)
            .await?
            .into_iter()
            .filter(|key: &Key| !key.is_revoked())
            .collect())
    }

    pub async fn write(self, key: &Key) -> Result<(), StoreError> {
        let mut call = self.store.journal().change_call(script!("apps/write_key"), CATALOGUE);
        self.store.journal().change(CATALOGUE, call.arg(&key.id).arg(encode(key))).await
    }

    pub async fn revoke(self, id: &str, leaves_tokens: bool) -> Result<bool, StoreError> {
        let mut key = self.get(id).await?;
        if let Some(key) = &mut key {
            key.has_left_tokens = leaves_tokens;
        }
        self.store.tokens().revoke_credential(CATALOGUE, id, key).await
    }

    fn last_use_key(self, key_id: &str) -> String {
        self.store.key(CATALOGUE, format_args!("used:{key_id}"))
    }

    pub async fn note_use(self, key_id: &str, at: Millis) -> Result<(), StoreError> {
        self.store
            .query(cmd("SET").arg(self.last_use_key(key_id)).arg(at).arg("PX").arg(time::millis(365 * DAY)))
            .await
    }

    pub async fn last_uses(self, keys: &[Key]) -> Result<Vec<Option<Millis>>, StoreError> {
        try_join_all(
            keys.iter().map(async |key| self.store.query(cmd("GET").arg(self.last_use_key(&key.id))).await),
        )
        .await
    }
}
