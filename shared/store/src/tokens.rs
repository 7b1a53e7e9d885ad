//! App tokens.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:tokens` | Hash of each token's record, by id |

use hookladder_model::token::{Credential, Token};
use hookladder_shared::time;
use redis::cmd;
use serde::de::DeserializeOwned;

use crate::error::StoreError;
use crate::journal::change_script;
use crate::{Store, decode, encode};

impl Store {
    pub async fn token(&self, app_id: &str, id: &str) -> Result<Option<Token>, StoreError> {
        let stored: Option<Vec<u8>> = self.read_trusted(app_id, "tokens", ("HGET", id)).await?;
        stored.as_deref().map(decode).transpose()
    }

    /// The tokens that have not expired, newest first.
    pub async fn tokens(&self, app_id: &str) -> Result<Vec<Token>, StoreError> {
        self.unexpired(app_id).await
    }

    /// Expired ones are deleted on the way, and the next sweep takes them out of the journal.
    pub(crate) async fn unexpired<S: DeserializeOwned>(
        &self,
        app_id: &str,
    ) -> Result<Vec<Credential<S>>, StoreError> {
        let stored: Vec<Vec<u8>> = self.read_trusted(app_id, "tokens", "HVALS").await?;
        let mut tokens: Vec<Credential<S>> =
            stored.iter().map(|record| decode(record)).collect::<Result<_, _>>()?;
        let now = time::now();
        let expired: Vec<String> =
            tokens.extract_if(.., |token| token.is_expired(now)).map(|token| token.id).collect();
        if !expired.is_empty() {
            self.query::<()>(cmd("HDEL").arg(self.key(app_id, "tokens")).arg(expired)).await?;
        }
        tokens.sort_by(|a, b| (b.created_at, &b.id).cmp(&(a.created_at, &a.id)));
        Ok(tokens)
    }

    /// Returns whether the app exists.
    pub async fn create_token(&self, app_id: &str, token: &Token) -> Result<bool, StoreError> {
        let mut call = self.change_call(change_script!("create_token"), app_id);
        self.change(app_id, call.arg(&token.id).arg(encode(token))).await
    }

    pub async fn delete_token(&self, app_id: &str, id: &str) -> Result<bool, StoreError> {
        self.change(app_id, self.change_call(change_script!("delete_token"), app_id).arg(id)).await
    }
}
