//! Deletes from the database what is past its time or whose app is gone, and fills a new database from Redis.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hookladder_database::upkeep::StoredApp;
use hookladder_history::LongHistory;
use hookladder_node::Node;
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_runtime::intervals::pause_after_round;
use hookladder_store::StoreError;

pub struct DatabaseUpkeep {
    node: Arc<Node>,
    long: Arc<LongHistory>,
    last_round_took: Duration,
}

impl DatabaseUpkeep {
    pub fn new(node: Arc<Node>, long: Arc<LongHistory>) -> Self {
        Self { node, long, last_round_took: Duration::ZERO }
    }

    async fn look_after_all(&mut self) -> Result<(), StoreError> {
        let database = &self.long.database;
        if !database.state().await?.has_copied_redis {
            self.node.history.copy_from_redis(database).await?;
        }
        let started = Instant::now();
        for app in database.stored_apps().await? {
            self.look_after(&app).await?;
        }
        self.last_round_took = started.elapsed();
        Ok(database.rotate_partitions().await?)
    }

    async fn look_after(&self, stored: &StoredApp) -> Result<(), StoreError> {
        let (store, database, name) = (&self.node.store, &self.long.database, &stored.name);
        let app =
            store.apps().get(&name.id).await?.map(|it| it.value).filter(|app| app.created_at == name.epoch);
        // The record of a deletion is lost if its node dies at that moment. An app that Redis merely lacks keeps its rows.
        let is_deleted = stored.is_deleted
            || (app.is_none()
                && store.tombstones().app_deleted_at(&name.id).await?.is_some_and(|at| at >= name.epoch));
        match app {
            _ if is_deleted => database.delete_app(stored).await?,
            Some(app) if app.retention.is_some() => database.delete_rows(stored, app.kept_since()).await?,
            _ => {}
        }
        Ok(())
    }
}

impl Chore for DatabaseUpkeep {
    const SCHEDULE: Schedule = chores::DATABASE;

    async fn round(&mut self) -> RoundResult {
        Ok(self.look_after_all().await?)
    }

    async fn rest(&mut self, pause: Duration) {
        tokio::time::sleep(pause_after_round(self.last_round_took, pause)).await;
    }
}
