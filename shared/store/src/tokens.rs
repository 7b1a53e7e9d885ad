//! App tokens.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:tokens` | Hash of each token's record, by id |

use hookladder_model::token::Token;
use hookladder_shared::time;
use redis::cmd;

use crate::error::StoreError;
use crate::scripts::script;
use crate::{Store, decode, encode};

impl Store {
    pub async fn token(&self, app_id: &str, id: &str) -> Result<Option<Token>, StoreError> {
        let stored: Option<Vec<u8>> = self.query(cmd("HGET").arg(self.key(app_id, "tokens")).arg(id)).await?;
        stored.as_deref().map(decode).transpose()
    }

    /// The tokens that have not expired, newest first. Expired ones are deleted on the way.
    pub async fn tokens(&self, app_id: &str) -> Result<Vec<Token>, StoreError> {
        let stored: Vec<Vec<u8>> = self.query(cmd("HVALS").arg(self.key(app_id, "tokens"))).await?;
        let mut tokens: Vec<Token> = stored.iter().map(|record| decode(record)).collect::<Result<_, _>>()?;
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
        self.run(
            self.call(script!("create_token"), app_id).keys(["tokens"]).arg(&token.id).arg(encode(token)),
        )
        .await
    }

    pub async fn delete_token(&self, app_id: &str, id: &str) -> Result<bool, StoreError> {
        self.run(self.call(script!("delete_token"), app_id).keys(["tokens"]).arg(id)).await
    }
}
