//! Finds an app by its alias. The app's own record has the last word: an entry counts only if its app has that alias.
//! So the entries are not journalled, and are written again when the apps are restored.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_apps}:aliases` | Hash of `<app id> <when it was written>`, by alias |

use hookladder_model::app::App;
use hookladder_shared::time::Millis;
use redis::cmd;

use crate::Store;
use crate::apps::APP_LIST;
use crate::error::StoreError;
use crate::scripts::{Call, script};

#[derive(Clone)]
pub struct AliasEntry {
    pub app_id: String,
    pub written_at: Millis,
}

fn encode(entry: Option<&AliasEntry>) -> String {
    entry.map(|entry| format!("{} {}", entry.app_id, entry.written_at)).unwrap_or_default()
}

impl Store {
    pub async fn alias_entry(&self, alias: &str) -> Result<Option<AliasEntry>, StoreError> {
        let stored: Option<String> = self.read_trusted(APP_LIST, "aliases", ("HGET", alias)).await?;
        Ok(stored.and_then(|text| {
            let (app_id, written_at) = text.split_once(' ')?;
            Some(AliasEntry { app_id: app_id.into(), written_at: written_at.parse().ok()? })
        }))
    }

    /// Replaces the entry with `new` if it is still `old`, and says whether it was.
    pub async fn replace_alias_entry(
        &self,
        alias: &str,
        old: Option<&AliasEntry>,
        new: Option<&AliasEntry>,
    ) -> Result<bool, StoreError> {
        let mut call = Call::new(script!("replace_field"), self.key(APP_LIST, ""), "aliases");
        self.run(call.arg(alias).arg(encode(old)).arg(encode(new))).await
    }

    /// Points each of these apps' aliases at its app.
    pub async fn list_aliases(&self, apps: &[App]) -> Result<(), StoreError> {
        let entry = |app: &App| encode(Some(&AliasEntry { app_id: app.id.clone(), written_at: 0 }));
        let fields = Vec::from_iter(apps.iter().filter_map(|app| Some((app.alias.as_ref()?, entry(app)))));
        if fields.is_empty() {
            return Ok(());
        }
        self.query(cmd("HSET").arg(self.key(APP_LIST, "aliases")).arg(fields)).await
    }
}
