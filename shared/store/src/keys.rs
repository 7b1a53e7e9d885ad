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
use crate::journal::change_script;
use crate::{Store, encode};

impl Store {
    pub async fn api_key(&self, id: &str) -> Result<Option<Key>, StoreError> {
        self.credential(CATALOGUE, id).await
    }

    /// The keys that work, newest first.
    pub async fn api_keys(&self) -> Result<Vec<Key>, StoreError> {
        Ok(self.credentials(CATALOGUE).await?.into_iter().filter(|key: &Key| !key.is_revoked()).collect())
    }

    pub async fn write_api_key(&self, key: &Key) -> Result<(), StoreError> {
        let mut call = self.change_call(change_script!("write_key"), CATALOGUE);
        self.change(CATALOGUE, call.arg(&key.id).arg(encode(key))).await
    }

    pub async fn revoke_api_key(&self, id: &str, leaves_tokens: bool) -> Result<bool, StoreError> {
        let mut key = self.api_key(id).await?;
        if let Some(key) = &mut key {
            key.has_left_tokens = leaves_tokens;
        }
        self.revoke(CATALOGUE, id, key).await
    }

    fn last_use_key(&self, key_id: &str) -> String {
        self.key(CATALOGUE, format_args!("used:{key_id}"))
    }

    pub async fn note_use(&self, key_id: &str, at: Millis) -> Result<(), StoreError> {
        self.query(cmd("SET").arg(self.last_use_key(key_id)).arg(at).arg("PX").arg(time::millis(365 * DAY)))
            .await
    }

    pub async fn last_uses(&self, keys: &[Key]) -> Result<Vec<Option<Millis>>, StoreError> {
        try_join_all(
            keys.iter().map(async |key| self.query(cmd("GET").arg(self.last_use_key(&key.id))).await),
        )
        .await
    }
}
