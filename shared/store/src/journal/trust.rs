//! Keeps nodes from using an app of which Redis may have forgotten a change.
//!
//! Each app's marks name the server on which it was last known to lack nothing. Every script that reads or changes
//! the app first compares that with the server that it runs on. After a restart, a failover or a flush the two
//! differ, so the script fails with [`StoreError::Untrusted`] until an inspection has compared the app with the journal.
//! As the marks share the app's slot, this holds for each shard of a Cluster by itself.
//!
//! An app that the journal has never heard of has no marks, and nothing to lose. The set `journal_apps` tells
//! such an app from one whose marks were lost. That set and the list of apps have marks of their own.

use std::sync::{Arc, Mutex};

use hookladder_model::journal::CATALOGUE;
use hookladder_runtime::lock;
use redis::{FromRedisValue, ToRedisArgs};
use tokio::sync::Notify;

use super::Journal;
use crate::apps::APP_LIST;
use crate::error::StoreError;
use crate::scripts::{Call, Guard, script};

/// The app that was last found untrusted on this node.
#[derive(Clone, Default)]
pub(crate) struct Suspect {
    app_id: Arc<Mutex<Option<String>>>,
    found: Arc<Notify>,
}

impl Journal<'_> {
    fn read_call(self, app_id: &str, key: &str, command: impl ToRedisArgs) -> Call {
        let mut call =
            Call::new(script!("journal/read_trusted"), self.store.key(app_id, ""), key).guarded(app_id);
        call.arg(command);
        call
    }

    /// Runs a command that reads the app's key with the name `key`. `command` is its words without the key.
    pub(crate) async fn read_trusted<T: FromRedisValue>(
        self,
        app_id: &str,
        key: &str,
        command: impl ToRedisArgs,
    ) -> Result<T, StoreError> {
        self.store.run(&self.read_call(app_id, key, command)).await
    }

    /// For a call that `guard.lua` has refused.
    pub(crate) async fn run_after_refusal<T: FromRedisValue>(
        self,
        call: &Call,
        app_id: &str,
    ) -> Result<T, StoreError> {
        let result = match self.is_journalled(app_id).await {
            Ok(false) => self.store.run_with(call, Guard::Lifted).await,
            // The app may have been created, and journalled, since the refusal.
            Ok(true) => self.store.run_with(call, Guard::Kept).await,
            Err(error) => Err(error),
        };
        if let Err(StoreError::Untrusted) = result
            && lock(&self.store.suspect.app_id).replace(app_id.to_owned()).is_none()
        {
            self.store.suspect.found.notify_one();
        }
        result
    }

    async fn is_journalled(self, app_id: &str) -> Result<bool, StoreError> {
        if [CATALOGUE, APP_LIST].contains(&app_id) {
            return Ok(true);
        }
        self.store
            .run_with(&self.read_call(CATALOGUE, "journal_apps", ("SISMEMBER", app_id)), Guard::Kept)
            .await
    }

    /// Returns when a call has failed with [`StoreError::Untrusted`].
    pub async fn wait_for_untrusted(self) {
        self.store.suspect.found.notified().await;
    }

    /// Whether anything is known to wait for an inspection.
    pub async fn has_untrusted(self) -> Result<bool, StoreError> {
        let suspect = lock(&self.store.suspect.app_id).clone();
        for app_id in [CATALOGUE, APP_LIST].into_iter().chain(suspect.as_deref()) {
            match self.read_trusted::<()>(app_id, "journal", "EXISTS").await {
                Err(StoreError::Untrusted) => return Ok(true),
                result => result?,
            }
        }
        lock(&self.store.suspect.app_id).take_if(|latest| Some(&*latest) == suspect.as_ref());
        Ok(false)
    }
}
