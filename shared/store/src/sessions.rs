//! The sessions of staff. They are short, so the journal does not keep them: if Redis loses one, its holder signs in again.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_sessions}:all` | Hash of each session as JSON, by id |

use hookladder_model::staff::Session;
use hookladder_shared::time;
use redis::cmd;

use crate::error::StoreError;
use crate::{Store, decode, encode};

#[derive(Clone, Copy)]
pub struct Sessions<'a> {
    store: &'a Store,
}

impl Store {
    pub fn sessions(&self) -> Sessions<'_> {
        Sessions { store: self }
    }
}

impl Sessions<'_> {
    fn key(self) -> String {
        self.store.key("_sessions", "all")
    }

    /// It may have expired.
    pub async fn get(self, id: &str) -> Result<Option<Session>, StoreError> {
        let stored: Option<Vec<u8>> = self.store.query(cmd("HGET").arg(self.key()).arg(id)).await?;
        stored.as_deref().map(decode).transpose()
    }

    /// Those that have not expired, newest first. It removes the others.
    pub async fn list(self) -> Result<Vec<Session>, StoreError> {
        let mut sessions = Vec::new();
        for stored in self.store.query::<Vec<Vec<u8>>>(cmd("HVALS").arg(self.key())).await? {
            let session: Session = decode(&stored)?;
            if session.credential.is_expired(time::now()) {
                self.end(&session.credential.id).await?;
            } else {
                sessions.push(session);
            }
        }
        sessions.sort_by_key(|session| std::cmp::Reverse(session.credential.created_at));
        Ok(sessions)
    }

    pub async fn add(self, session: &Session) -> Result<(), StoreError> {
        self.store.query(cmd("HSET").arg(self.key()).arg(&session.credential.id).arg(encode(session))).await
    }

    /// Returns whether there was one.
    pub async fn end(self, id: &str) -> Result<bool, StoreError> {
        self.store.query(cmd("HDEL").arg(self.key()).arg(id)).await
    }
}
