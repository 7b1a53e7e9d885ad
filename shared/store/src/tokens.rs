//! App tokens.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:tokens` | Hash of each token's record, by id |

use hookladder_model::token::{Credential, Token};
use hookladder_shared::time;
use redis::cmd;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::StoreError;
use crate::journal::change_script;
use crate::{Store, decode, encode};

/// How many revoked tokens of one app are remembered, and how many revoked keys.
const MAX_REVOKED: usize = 10_000;

impl Store {
    pub async fn token(&self, app_id: &str, id: &str) -> Result<Option<Token>, StoreError> {
        self.credential(app_id, id).await
    }

    /// `None` if it is revoked.
    pub(crate) async fn credential<S: DeserializeOwned>(
        &self,
        app_id: &str,
        id: &str,
    ) -> Result<Option<Credential<S>>, StoreError> {
        let stored: Option<Vec<u8>> = self.read_trusted(app_id, "tokens", ("HGET", id)).await?;
        Ok(stored.as_deref().map(decode::<Credential<S>>).transpose()?.filter(|it| !it.is_revoked()))
    }

    /// The tokens that work, newest first.
    pub async fn tokens(&self, app_id: &str) -> Result<Vec<Token>, StoreError> {
        Ok(self.credentials(app_id).await?.into_iter().filter(|token: &Token| !token.is_revoked()).collect())
    }

    /// The app's tokens, or the keys for the id `_all`, newest first and with those that are revoked. Expired ones are
    /// deleted on the way, and the next sweep takes them out of the journal.
    pub async fn credentials<S: DeserializeOwned>(
        &self,
        app_id: &str,
    ) -> Result<Vec<Credential<S>>, StoreError> {
        let stored: Vec<Vec<u8>> = self.read_trusted(app_id, "tokens", "HVALS").await?;
        let mut tokens: Vec<Credential<S>> =
            stored.iter().map(|record| decode(record)).collect::<Result<_, _>>()?;
        tokens.sort_by(|a, b| (b.created_at, &b.id).cmp(&(a.created_at, &a.id)));
        let (now, mut revoked) = (time::now(), 0);
        let is_needless = |token: &mut Credential<S>| {
            revoked += usize::from(token.is_revoked());
            token.is_expired(now) || (token.is_revoked() && revoked > MAX_REVOKED)
        };
        let needless = Vec::from_iter(tokens.extract_if(.., is_needless).map(|token| token.id));
        if !needless.is_empty() {
            self.query::<()>(cmd("HDEL").arg(self.key(app_id, "tokens")).arg(needless)).await?;
        }
        Ok(tokens)
    }

    /// Returns whether the app exists.
    pub async fn create_token(&self, app_id: &str, token: &Token) -> Result<bool, StoreError> {
        let mut call = self.change_call(change_script!("create_token"), app_id);
        self.change(app_id, call.arg(&token.id).arg(encode(token))).await
    }

    /// Returns whether there was such a token.
    pub async fn revoke_token(&self, app_id: &str, id: &str) -> Result<bool, StoreError> {
        self.revoke(app_id, id, self.token(app_id, id).await?).await
    }

    /// The script runs even without a record, so that a repeated request still has the first one's change journalled.
    pub(crate) async fn revoke<S: Serialize>(
        &self,
        app_id: &str,
        id: &str,
        record: Option<Credential<S>>,
    ) -> Result<bool, StoreError> {
        let revoked = record.map(|record| encode(&record.revoked(time::now()))).unwrap_or_default();
        self.change(app_id, self.change_call(change_script!("revoke_token"), app_id).arg(id).arg(revoked))
            .await
    }
}
