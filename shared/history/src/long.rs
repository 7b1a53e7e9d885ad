//! The database and the way to it, and copying into it what Redis had before there was one.

use std::time::Duration;

use hookladder_database::record::Record;
use hookladder_database::{Database, Recorded, Recorder};
use hookladder_model::delivery::Status;
use hookladder_runtime::intervals::QUICK_POLL;
use hookladder_shared::time;
use hookladder_store::StoreError;

use crate::search::PAGE;
use crate::{AppHistory, Attempts, History, HistoryPage};

/// For longer than this, the database counts as being behind.
const LONGEST_LAG: Duration = Duration::from_secs(5);

pub struct LongHistory {
    pub database: Database,
    pub recorder: Recorder,
}

impl LongHistory {
    /// Waits until the database has every record that has been queued so far.
    pub async fn catch_up(&self) -> Result<(), StoreError> {
        let asked_at = time::now();
        let wait = async {
            if self.recorder.probe(LONGEST_LAG).await.ok() != Some(Recorded::Confirmed) {
                return Err(StoreError::Database(
                    "its queue in RabbitMQ is full or cannot be reached".into(),
                ));
            }
            while self.database.state().await?.written_until < asked_at {
                tokio::time::sleep(QUICK_POLL).await;
            }
            Ok(())
        };
        let behind = |_| StoreError::Database("it is behind, and records are waiting in RabbitMQ".into());
        tokio::time::timeout(LONGEST_LAG, wait).await.map_err(behind)?
    }
}

impl History {
    /// It is safe to repeat, and to run while new records are being written.
    pub async fn copy_from_redis(&self, database: &Database) -> Result<(), StoreError> {
        for app_id in self.store.apps().ids().await? {
            if let Some(history) = self.of_app(&app_id).await? {
                history.copy_events(database).await?;
                history.copy_deliveries(database).await?;
            }
        }
        let (catalogue, mut before) = (self.registry.catalogue().await?, None);
        loop {
            let entries = self.store.audit().list(None, before.as_deref(), PAGE.entries).await?;
            let Some(last) = entries.last() else { return Ok(database.note_redis_copied().await?) };
            before = Some(last.id.clone());
            database.write(entries.into_iter().map(Record::Audit).collect(), None, &catalogue).await?;
        }
    }
}

impl AppHistory {
    async fn copy_events(&self, database: &Database) -> Result<(), StoreError> {
        // Later ones come through the queue.
        let (mut after, end) = (0, self.history.newest_sequence(self.app_id()).await?);
        while after < end {
            let entries = self.latest_events(after, PAGE).await?.entries;
            after = entries.last().map_or(end, |last| last.sequence);
            let records = entries.into_iter().map(|entry| Record::of_logged(self.name(), entry));
            database.write(records.collect(), None, &self.catalogue).await?;
        }
        Ok(())
    }

    async fn copy_deliveries(&self, database: &Database) -> Result<(), StoreError> {
        for webhook_id in self.store().payloads().webhooks_with_history(self.app_id()).await? {
            let mut page =
                HistoryPage { attempts: Attempts::All, ..HistoryPage::newest(Status::ALL, PAGE.entries) };
            loop {
                let (found, has_more) =
                    self.store().deliveries().list(self.app_id(), &webhook_id, page).await?;
                page.after = found.last().map(|last| last.position);
                let records = found
                    .into_iter()
                    .map(|record| Record::of_delivery(self.name(), self.conceal_record(record)));
                database.write(records.collect(), None, &self.catalogue).await?;
                if !has_more {
                    break;
                }
            }
        }
        Ok(())
    }
}
