//! A sweep looks at every app in Redis, and journals what the journal lacks: changes that the broker did not confirm,
//! tokens and tombstones that have expired, and apps that are older than the journal.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use hookladder_runtime::intervals::{SURVEY, pause_after_round};
use hookladder_store::StoreError;

use crate::{APPS_AT_ONCE, Journal};

/// If a sweep has not ended by then, another node begins one. Two at once do no harm.
const SWEEP_LEASE: Duration = Duration::from_secs(30);

impl Journal {
    /// Sweeps, unless another node has taken the sweep that is due.
    pub(crate) async fn sweep(&self) -> Result<(), StoreError> {
        if !self.store.journal().take_sweep(SWEEP_LEASE).await? {
            return Ok(());
        }
        let started = Instant::now();
        // A deleted app is only among the journalled ones, where it stays until its tombstone expires.
        let (mut app_ids, journalled) =
            tokio::try_join!(self.store.apps().ids(), self.store.journal().journalled_apps())?;
        app_ids.extend(journalled);
        self.journal_missing_changes(Vec::from_iter(app_ids)).await?;
        self.store.journal().note_sweep(pause_after_round(started.elapsed(), SURVEY)).await
    }

    pub(crate) async fn journal_missing_changes(&self, app_ids: Vec<String>) -> Result<(), StoreError> {
        for batch in app_ids.chunks(APPS_AT_ONCE) {
            let found =
                try_join_all(batch.iter().map(|app_id| self.store.journal().catch_up_entry(app_id))).await?;
            let written = self.store.journal().write_entries(found.into_iter().flatten().collect()).await;
            if let Err(StoreError::NotJournalled(_)) = written {
                self.store.journal().note_behind().await?;
            }
            written?;
        }
        Ok(())
    }
}
