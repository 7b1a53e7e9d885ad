//! Tombstones: records that an app or a webhook was deleted on purpose.
//!
//! A delivery whose webhook has a tombstone is cancelled. One whose webhook is merely missing, perhaps
//! because Redis lost its data, becomes a dead letter and can be replayed.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:gone` | When an app of this id was last deleted |
//! | `APP:gone:<webhook>` | `1`. Its time to live tells when the webhook was deleted |
//! | `APP:state`, field `restored:<created>` | An import brought that app back, so `APP:gone` spares its deliveries |

use std::time::Duration;

use hookladder_shared::time;
use hookladder_shared::time::{DAY, Millis};
use redis::cmd;

use crate::Store;
use crate::error::StoreError;

/// Outlasts the longest wait, and the dead letters that could be replayed. Stored tombstones are
/// dated by it, so a change needs a migration.
pub(super) const TOMBSTONE_LIFETIME: Duration = DAY.saturating_mul(40);

impl Store {
    /// When an app of this id was last deleted.
    pub async fn app_deleted_at(&self, app_id: &str) -> Result<Option<Millis>, StoreError> {
        self.query(cmd("GET").arg(self.key(app_id, "gone"))).await
    }

    /// When its owner last deleted the webhook, or the app that was created at `app_epoch`.
    pub async fn webhook_deleted_at(
        &self,
        app_id: &str,
        app_epoch: Millis,
        webhook_id: &str,
    ) -> Result<Option<Millis>, StoreError> {
        let tombstone = self.key(app_id, format_args!("gone:{webhook_id}"));
        let left: Millis = self.query(cmd("PTTL").arg(tombstone)).await?;
        let alone = (left >= 0).then(|| time::now() - (time::millis(TOMBSTONE_LIFETIME) - left));
        let with_app = self.app_deleted_at(app_id).await?.filter(|at| *at >= app_epoch);
        let (state, restored) = (self.key(app_id, "state"), format!("restored:{app_epoch}"));
        if with_app.is_some() && self.query::<bool>(cmd("HEXISTS").arg(state).arg(restored)).await? {
            return Ok(alone);
        }
        Ok(alone.max(with_app))
    }
}
