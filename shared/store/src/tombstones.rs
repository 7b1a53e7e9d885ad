//! Tombstones: records that an app or a webhook was deleted on purpose.
//!
//! A delivery whose webhook has a tombstone is cancelled. One whose webhook is merely missing, as when it was
//! removed from the config file, becomes a dead letter and can be replayed.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:gone` | When an app of this id was last deleted. It is in the journal |
//! | `APP:gone:<webhook>` | `1` |
//! | `APP:gone_webhooks` | The ids of the last thousand or so of those, each after a space. It is in the journal |

use std::time::Duration;

use hookladder_shared::time::{DAY, Millis};
use redis::cmd;

use crate::Store;
use crate::error::StoreError;

/// Outlasts the longest wait, and the dead letters that could be replayed.
pub const TOMBSTONE_LIFETIME: Duration = DAY.saturating_mul(40);

/// What was deleted on purpose.
#[derive(Clone, Copy)]
pub struct Tombstones<'a> {
    store: &'a Store,
}

impl Store {
    pub fn tombstones(&self) -> Tombstones<'_> {
        Tombstones { store: self }
    }
}

impl Tombstones<'_> {
    /// When an app of this id was last deleted.
    pub async fn app_deleted_at(self, app_id: &str) -> Result<Option<Millis>, StoreError> {
        self.store.journal().read_trusted(app_id, "gone", "GET").await
    }

    /// Whether its owner has deleted the webhook, or the app that was created at `app_epoch`.
    pub async fn was_webhook_deleted(
        self,
        app_id: &str,
        app_epoch: Millis,
        webhook_id: &str,
    ) -> Result<bool, StoreError> {
        let tombstone = self.store.key(app_id, format_args!("gone:{webhook_id}"));
        if self.store.query(cmd("EXISTS").arg(tombstone)).await?
            || self.app_deleted_at(app_id).await?.is_some_and(|at| at >= app_epoch)
        {
            return Ok(true);
        }
        let deleted_ids: Option<String> =
            self.store.journal().read_trusted(app_id, "gone_webhooks", "GET").await?;
        Ok(deleted_ids.is_some_and(|ids| ids.split(' ').any(|id| id == webhook_id)))
    }
}
