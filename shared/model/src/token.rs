//! App tokens. Only a hash of each is stored.

use hookladder_shared::ids;
use hookladder_shared::time::Millis;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use utoipa::ToSchema;

use crate::V1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    Read,
    /// Includes `read`.
    Write,
    Publish,
    Stream,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Token {
    pub v: V1,
    pub id: String,
    sha256: String,
    pub scopes: Vec<Scope>,
    pub created_at: Millis,
    pub expires_at: Option<Millis>,
}

fn hash(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}

impl Token {
    /// A token and its text: `hlt.<app>.<id>.<256 random bits>`.
    pub fn issue(
        app_id: &str,
        scopes: Vec<Scope>,
        now: Millis,
        expires_at: Option<Millis>,
    ) -> (Self, String) {
        let id = ids::generate("tok");
        let text = format!("hlt.{app_id}.{id}.{}", ids::random::<32>());
        (Self { v: V1, id, sha256: hash(&text), scopes, created_at: now, expires_at }, text)
    }

    /// The app and the token that `text` claims to be.
    pub fn locate(text: &str) -> Option<(&str, &str)> {
        let mut parts = text.strip_prefix("hlt.")?.split('.');
        parts.next().filter(|app| ids::is_app_id(app)).zip(parts.next().filter(|id| ids::is_name(id)))
    }

    pub fn is_expired(&self, now: Millis) -> bool {
        self.expires_at.is_some_and(|at| at <= now)
    }

    pub fn accepts(&self, text: &str, now: Millis) -> bool {
        bool::from(hash(text).as_bytes().ct_eq(self.sha256.as_bytes())) && !self.is_expired(now)
    }

    pub fn grants(&self, scope: Scope) -> bool {
        self.scopes.contains(&scope) || (scope == Scope::Read && self.scopes.contains(&Scope::Write))
    }
}
