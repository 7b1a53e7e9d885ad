//! Looks up app tokens, keys and sessions in Redis, and lets requests that come close together share one lookup.
//!
//! A revocation still counts at once, by the rule that holds for apps too (see `registry.rs` in `node`): a lookup is
//! used for at most [`MAX_CACHE_AGE`], and the API waits for that long before it answers a revocation.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use hookladder_apps::registry::MAX_CACHE_AGE;
use hookladder_model::staff::{Roles, Session};
use hookladder_model::token::{Key, Token};
use hookladder_runtime::lock;
use hookladder_shared::time::MINUTE;
use hookladder_shared::{ids, time};
use hookladder_store::Store;

use crate::problem::{Code, Problem, Result};

/// The holder of any valid token or key.
#[derive(Clone)]
pub enum Caller {
    Admin,
    Key(Key),
    /// Someone's session, as a key with their name and the scopes of their groups.
    Staff(Key),
    App {
        app_id: String,
        token: Token,
    },
}

pub struct Credentials {
    reader: Reader,
    recent: Mutex<RecentLookups>,
}

/// The lookups that have begun since `since`. All are forgotten together, so they never take much memory.
struct RecentLookups {
    since: Instant,
    /// By a digest of the token's text.
    by_digest: HashMap<[u8; 16], Shared<BoxFuture<'static, Result<Caller>>>>,
}

#[derive(Clone)]
struct Reader {
    store: Store,
    roles: Arc<Roles>,
    /// The ids of the keys whose use this node has noted within the last minute.
    keys_used_lately: moka::sync::Cache<String, ()>,
}

fn refusal() -> Problem {
    Code::Unauthorized.because("the token is wrong, expired or revoked")
}

impl Credentials {
    pub fn new(store: Store, roles: Roles) -> Self {
        let keys_used_lately = moka::sync::Cache::builder().time_to_live(MINUTE).build();
        let recent = RecentLookups { since: Instant::now(), by_digest: HashMap::new() };
        Self {
            reader: Reader { store, roles: Arc::new(roles), keys_used_lately },
            recent: Mutex::new(recent),
        }
    }

    /// The holder of `text`, as Redis has it now.
    pub async fn look_up(&self, text: &str) -> Result<Caller> {
        self.reader.read(text).await
    }

    /// The holder of `text`, given every revocation that has been answered. A refusal or a failure of Redis is shared like
    /// any other result.
    pub async fn look_up_cached(&self, text: &str) -> Result<Caller> {
        let digest = ids::digest(&[text.as_bytes()]);
        let lookup = {
            let mut recent = lock(&self.recent);
            if recent.since.elapsed() >= MAX_CACHE_AGE {
                *recent = RecentLookups { since: Instant::now(), by_digest: HashMap::new() };
            }
            let lookup = recent.by_digest.entry(digest).or_insert_with(|| {
                let (reader, text) = (self.reader.clone(), text.to_owned());
                async move { reader.read(&text).await }.boxed().shared()
            });
            lookup.clone()
        };
        match lookup.await? {
            Caller::Key(key) | Caller::Staff(key) if key.is_expired(time::now()) => Err(refusal()),
            Caller::App { token, .. } if token.is_expired(time::now()) => Err(refusal()),
            caller => Ok(caller),
        }
    }
}

impl Reader {
    async fn read(&self, text: &str) -> Result<Caller> {
        if let Some((app_id, id)) = Token::locate(text)
            && let Some(token) = self.store.tokens().get(app_id, id).await?
            && token.accepts(text, time::now())
        {
            return Ok(Caller::App { app_id: app_id.to_owned(), token });
        }
        if let Some(id) = Key::locate(text)
            && let Some(key) = self.store.keys().get(id).await?
            && key.accepts(text, time::now())
        {
            self.note_use(id).await;
            return Ok(Caller::Key(key));
        }
        if let Some(id) = Session::locate(text)
            && let Some(session) = self.store.sessions().get(id).await?
            && let key = session.into_key(&self.roles)
            && key.accepts(text, time::now())
            && !key.scopes.is_empty()
        {
            return Ok(Caller::Staff(key));
        }
        Err(refusal())
    }

    /// Each node writes a key's last use at most once a minute.
    async fn note_use(&self, key_id: &str) {
        if !self.keys_used_lately.contains_key(key_id) {
            self.keys_used_lately.insert(key_id.to_owned(), ());
            // The request can do without it.
            let _ = self.store.keys().note_use(key_id, time::now()).await;
        }
    }
}
