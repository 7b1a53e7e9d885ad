//! How far the writing has come, and deleting the rows of single apps.

use hookladder_shared::time::Millis;

use crate::connection::params;
use crate::record::AppIdentity;
use crate::{Database, DatabaseError, position_of};

/// Writing waits for one such deletion, so it is kept short.
const ROWS_PER_DELETION: i64 = 2000;

pub struct State {
    /// The history queue has been written up to the messages of this time.
    pub written_until: Millis,
    pub has_copied_redis: bool,
}

/// An app that has rows.
pub struct StoredApp {
    number: i32,
    pub name: AppIdentity,
    pub is_deleted: bool,
}

impl Database {
    pub async fn state(&self) -> Result<State, DatabaseError> {
        let transaction = self.begin_for_all_apps().await?;
        let row = transaction
            .query_one("SELECT written_until, has_copied_redis FROM hookladder_state", &[])
            .await?;
        transaction.commit(State { written_until: row.try_get(0)?, has_copied_redis: row.try_get(1)? }).await
    }

    pub async fn note_redis_copied(&self) -> Result<(), DatabaseError> {
        let transaction = self.begin_writing().await?;
        transaction.run("UPDATE hookladder_state SET has_copied_redis = true").await?;
        transaction.commit(()).await
    }

    /// Notes that a history queue has this limit, and returns the limits of all that there have been.
    pub async fn queue_limits(&self, own: usize) -> Result<Vec<usize>, DatabaseError> {
        let (transaction, own) = (self.begin_writing().await?, own as i64);
        let update = "UPDATE hookladder_state SET queue_limits = array_remove(queue_limits, $1) || $1 RETURNING queue_limits";
        let limits: Vec<i64> = transaction.query_one(update, params![own]).await?.try_get(0)?;
        transaction.commit(limits.into_iter().map(|limit| limit as usize).collect()).await
    }

    pub async fn stored_apps(&self) -> Result<Vec<StoredApp>, DatabaseError> {
        let (transaction, mut apps) = (self.begin_for_all_apps().await?, Vec::new());
        for row in
            transaction.query("SELECT number, id, epoch, key IS NULL FROM hookladder_apps", &[]).await?
        {
            let name = AppIdentity { id: row.try_get(1)?, epoch: row.try_get(2)? };
            apps.push(StoredApp { number: row.try_get(0)?, name, is_deleted: row.try_get(3)? });
        }
        transaction.commit(apps).await
    }

    /// Deletes the app's events and deliveries from before this time.
    pub async fn delete_rows(&self, app: &StoredApp, before: Millis) -> Result<(), DatabaseError> {
        loop {
            let (transaction, before) = (self.begin_writing().await?, position_of(before));
            let row = transaction
                .query_one(sql!("delete_rows_of_app"), params![app.number, before, ROWS_PER_DELETION])
                .await?;
            if transaction.commit(row.try_get::<_, i64>(0)?).await? < ROWS_PER_DELETION {
                return Ok(());
            }
        }
    }

    /// Destroys the app's key, and deletes all of its rows. Its usage and its audit entries stay. If a record of it
    /// comes later still, the app is listed again.
    pub async fn delete_app(&self, app: &StoredApp) -> Result<(), DatabaseError> {
        let transaction = self.begin_writing().await?;
        transaction.query(sql!("delete_app_key"), params![app.name.id, app.name.epoch]).await?;
        transaction.query("DELETE FROM hookladder_webhooks WHERE app = $1", params![app.number]).await?;
        transaction.commit(()).await?;
        self.delete_rows(app, Millis::MAX).await?;
        let transaction = self.begin_writing().await?;
        transaction.query("DELETE FROM hookladder_apps WHERE number = $1", params![app.number]).await?;
        transaction.commit(()).await
    }
}
