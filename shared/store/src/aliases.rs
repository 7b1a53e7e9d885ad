//! Finds an app by its alias. The app's own record has the last word: an entry counts only if its app has that alias.
//! So the entries are not journalled, and are written again when the apps are restored.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_apps}:aliases` | Hash of `<app id> <when it was written>`, by alias |

use std::time::Duration;

use hookladder_model::app::App;
use hookladder_shared::time::{self, Millis};
use redis::cmd;

use crate::Store;
use crate::apps::APP_LIST;
use crate::error::StoreError;
use crate::scripts::{Call, script};

/// An entry is written just before its app gets the alias. If the app still lacks it after this long, the writer has died.
const RESERVATION: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct AliasEntry {
    pub app_id: String,
    pub written_at: Millis,
}

fn encode(entry: Option<&AliasEntry>) -> String {
    entry.map(|entry| format!("{} {}", entry.app_id, entry.written_at)).unwrap_or_default()
}

fn decode(text: String) -> Option<AliasEntry> {
    let (app_id, written_at) = text.split_once(' ')?;
    Some(AliasEntry { app_id: app_id.into(), written_at: written_at.parse().ok()? })
}

/// The list of apps' aliases.
#[derive(Clone, Copy)]
pub struct Aliases<'a> {
    store: &'a Store,
}

impl Store {
    pub fn aliases(&self) -> Aliases<'_> {
        Aliases { store: self }
    }
}

impl Aliases<'_> {
    pub async fn entry(self, alias: &str) -> Result<Option<AliasEntry>, StoreError> {
        let stored: Option<String> =
            self.store.journal().read_trusted(APP_LIST, "aliases", ("HGET", alias)).await?;
        Ok(stored.and_then(decode))
    }

    pub async fn has_alias(self, app_id: &str, alias: &str) -> Result<bool, StoreError> {
        Ok(self.store.apps().get(app_id).await?.is_some_and(|app| app.value.alias.as_deref() == Some(alias)))
    }

    /// Whether the entry's app has the alias, or is about to get it.
    pub async fn holds_alias(self, entry: &AliasEntry, alias: &str) -> Result<bool, StoreError> {
        Ok(time::between(entry.written_at, time::now()) < RESERVATION
            || self.has_alias(&entry.app_id, alias).await?)
    }

    /// Replaces the entry with `new` if it is still `old`, and says whether it was.
    pub async fn replace(
        self,
        alias: &str,
        old: Option<&AliasEntry>,
        new: Option<&AliasEntry>,
    ) -> Result<bool, StoreError> {
        let mut call = Call::new(script!("other/replace_field"), self.store.key(APP_LIST, ""), "aliases");
        self.store.run(call.arg(alias).arg(encode(old)).arg(encode(new))).await
    }

    /// Writes the entries of these apps' aliases, except where another app holds one. Returns whether none was held.
    pub async fn enter(self, apps: &[App]) -> Result<bool, StoreError> {
        let wanted = Vec::from_iter(apps.iter().filter_map(|app| Some((app.alias.as_ref()?, &app.id))));
        if wanted.is_empty() {
            return Ok(true);
        }
        let (key, aliases) =
            (self.store.key(APP_LIST, "aliases"), Vec::from_iter(wanted.iter().map(|(alias, _)| alias)));
        let stored: Vec<Option<String>> = self.store.query(cmd("HMGET").arg(&key).arg(aliases)).await?;
        let (mut missing, mut are_all_free) = (Vec::new(), true);
        for ((alias, app_id), stored) in wanted.into_iter().zip(stored) {
            let new = AliasEntry { app_id: app_id.clone(), written_at: 0 };
            match stored.and_then(decode) {
                None => missing.push((alias, encode(Some(&new)))),
                Some(old) if old.app_id == *app_id => {}
                // While Redis is being restored, the other app may not be readable yet. The journal then decides.
                Some(old) if self.holds_alias(&old, alias).await.unwrap_or(false) => are_all_free = false,
                Some(old) => are_all_free &= self.replace(alias, Some(&old), Some(&new)).await?,
            }
        }
        if !missing.is_empty() {
            self.store.query::<()>(cmd("HSET").arg(&key).arg(missing)).await?;
        }
        Ok(are_all_free)
    }
}
