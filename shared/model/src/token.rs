//! App tokens, which reach one app, and keys, which reach all. Only a hash of each is stored.

use hookladder_shared::time::{Millis, Period};
use hookladder_shared::{ids, time};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use utoipa::ToSchema;

use crate::{Invalid, V1, check_text};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    Read,
    /// Includes `read`.
    Write,
    Publish,
    Stream,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum KeyScope {
    Publish,
    /// All that `read` shows, less payloads, requests and responses.
    Observe,
    /// Includes `observe`.
    Read,
    /// Retrying, replaying and skipping.
    Retry,
    /// Includes `read` and `retry`.
    Manage,
}

impl KeyScope {
    pub const ALL: [Self; 5] = [Self::Publish, Self::Observe, Self::Read, Self::Retry, Self::Manage];
}

/// What a route can ask of its caller. The scopes of tokens and of keys each grant some of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Observe,
    Read,
    Retry,
    Write,
    Publish,
    Stream,
}

/// A token or a key, with scopes of the type `S`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Credential<S> {
    pub v: V1,
    pub id: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    sha256: String,
    pub scopes: Vec<S>,
    pub created_at: Millis,
    pub expires_at: Option<Millis>,
    /// For a token: the id of the key that made it, with which it is revoked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub made_by: Option<String>,
    /// A revoked one keeps a record, which accepts nothing, so that no import brings it back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revoked_at: Option<Millis>,
    /// For a revoked key: whether the tokens that it made were left.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_left_tokens: bool,
}

pub type Token = Credential<Scope>;
pub type Key = Credential<KeyScope>;

/// What a new token or key is to be.
pub struct Grant<S> {
    pub id: String,
    pub name: Option<String>,
    pub scopes: Vec<S>,
    pub expires_in: Option<Period>,
}

fn hash(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}

impl<S> Credential<S> {
    /// The record and its text, which is `<prefix>.<id>.<256 random bits>`.
    pub(crate) fn with_prefix(prefix: &str, grant: Grant<S>, now: Millis) -> Result<(Self, String), Invalid> {
        let Grant { id, name, scopes, expires_in } = grant;
        check_text("name", name.as_deref().unwrap_or_default(), 255)?;
        Invalid::unless(
            expires_in.is_none_or(|period| !period.0.is_zero()),
            "expires_in",
            "must be more than 0",
        )?;
        let text = format!("{prefix}.{id}.{}", ids::random::<32>());
        let expires_at = expires_in.map(|period| now + time::millis(period.0));
        let (sha256, made_by, revoked_at, has_left_tokens) = (hash(&text), None, None, false);
        Ok((
            Self {
                v: V1,
                id,
                name,
                sha256,
                scopes,
                created_at: now,
                expires_at,
                made_by,
                revoked_at,
                has_left_tokens,
            },
            text,
        ))
    }

    #[must_use]
    pub fn revoked(self, now: Millis) -> Self {
        Self {
            name: None,
            sha256: String::new(),
            scopes: Vec::new(),
            made_by: None,
            revoked_at: Some(now),
            ..self
        }
    }

    pub fn is_revoked(&self) -> bool {
        self.revoked_at.is_some()
    }

    pub fn is_expired(&self, now: Millis) -> bool {
        self.expires_at.is_some_and(|at| at <= now)
    }

    pub fn accepts(&self, text: &str, now: Millis) -> bool {
        bool::from(hash(text).as_bytes().ct_eq(self.sha256.as_bytes())) && !self.is_expired(now)
    }
}

impl Token {
    pub fn issue(app_id: &str, grant: Grant<Scope>, now: Millis) -> Result<(Self, String), Invalid> {
        Self::with_prefix(&format!("hlt.{app_id}"), grant, now)
    }

    /// The app and the token that `text` claims to be.
    pub fn locate(text: &str) -> Option<(&str, &str)> {
        let mut parts = text.strip_prefix("hlt.")?.split('.');
        parts.next().filter(|app| ids::is_app_id(app)).zip(parts.next().filter(|id| ids::is_name(id)))
    }

    pub fn grants(&self, right: Right) -> bool {
        let needed = right.token_scope();
        self.scopes.contains(&needed) || (needed == Scope::Read && self.scopes.contains(&Scope::Write))
    }
}

impl Key {
    pub fn issue(grant: Grant<KeyScope>, now: Millis) -> Result<(Self, String), Invalid> {
        Self::with_prefix("hlk", grant, now)
    }

    /// The id of the key that `text` claims to be.
    pub fn locate(text: &str) -> Option<&str> {
        text.strip_prefix("hlk.")?.split('.').next().filter(|id| ids::is_name(id))
    }

    pub fn grants(&self, right: Right) -> bool {
        self.scopes.iter().any(|scope| match scope {
            KeyScope::Manage => matches!(right, Right::Observe | Right::Read | Right::Retry | Right::Write),
            KeyScope::Read => matches!(right, Right::Observe | Right::Read),
            _ => right.key_scope() == Some(*scope),
        })
    }
}

impl Right {
    /// The least scope with which an app's token has it.
    pub fn token_scope(self) -> Scope {
        match self {
            Self::Observe | Self::Read => Scope::Read,
            Self::Retry | Self::Write => Scope::Write,
            Self::Publish => Scope::Publish,
            Self::Stream => Scope::Stream,
        }
    }

    /// The least scope with which a key has it, in every app. No key may open a stream.
    pub fn key_scope(self) -> Option<KeyScope> {
        match self {
            Self::Observe => Some(KeyScope::Observe),
            Self::Read => Some(KeyScope::Read),
            Self::Retry => Some(KeyScope::Retry),
            Self::Write => Some(KeyScope::Manage),
            Self::Publish => Some(KeyScope::Publish),
            Self::Stream => None,
        }
    }
}
