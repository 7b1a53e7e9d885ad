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
use crate::scripts::script;
use crate::{Store, decode, encode};

/// How many revoked tokens of one app are remembered, and how many revoked keys.
const MAX_REVOKED: usize = 10_000;

/// App tokens.
#[derive(Clone, Copy)]
pub struct Tokens<'a> {
    store: &'a Store,
}

impl Store {
    pub fn tokens(&self) -> Tokens<'_> {
        Tokens { store: self }
    }
}

impl Tokens<'_> {
    pub async fn get(self, app_id: &str, id: &str) -> Result<Option<Token>, StoreError> {
        self.credential(app_id, id).await
    }

    /// `None` if it is revoked.
    pub(crate) async fn credential<S: DeserializeOwned>(
        self,
        app_id: &str,
        id: &str,
    ) -> Result<Option<Credential<S>>, StoreError> {
        let stored: Option<Vec<u8>> =
            self.store.journal().read_trusted(app_id, "tokens", ("HGET", id)).await?;
        Ok(stored.as_deref().map(decode::<Credential<S>>).transpose()?.filter(|it| !it.is_revoked()))
    }

    /// The tokens that work, newest first.
    pub async fn list(self, app_id: &str) -> Result<Vec<Token>, StoreError> {
        Ok(self.credentials(app_id).await?.into_iter().filter(|token: &Token| !token.is_revoked()).collect())
    }

    /// The app's tokens, or the keys for the id `_all`, newest first and with those that are revoked. Expired ones are
    /// deleted on the way, and the next sweep takes them out of the journal.
    pub async fn credentials<S: DeserializeOwned>(
        self,
        app_id: &str,
    ) -> Result<Vec<Credential<S>>, StoreError> {
        let stored: Vec<Vec<u8>> = self.store.journal().read_trusted(app_id, "tokens", "HVALS").await?;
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
            self.store.query::<()>(cmd("HDEL").arg(self.store.key(app_id, "tokens")).arg(needless)).await?;
        }
        Ok(tokens)
    }

    /// Returns whether the app exists.
    pub async fn create(self, app_id: &str, token: &Token) -> Result<bool, StoreError> {
        let mut call = self.store.journal().change_call(script!("apps/create_token"), app_id);
        self.store.journal().change(app_id, call.arg(&token.id).arg(encode(token))).await
    }

    /// Returns whether there was such a token.
    pub async fn revoke(self, app_id: &str, id: &str) -> Result<bool, StoreError> {
        self.revoke_credential(app_id, id, self.get(app_id, id).await?).await
    }

    /// The script runs even without a record, so that a repeated request still has the first one's change journalled.
    pub(crate) async fn revoke_credential<S: Serialize>(
        self,
        app_id: &str,
        id: &str,
        record: Option<Credential<S>>,
    ) -> Result<bool, StoreError> {
        let revoked = record.map(|record| encode(&record.revoked(time::now()))).unwrap_or_default();
        self.store
            .journal()
            .change(
                app_id,
                self.store.journal().change_call(script!("apps/revoke_token"), app_id).arg(id).arg(revoked),
            )
            .await
    }
}
