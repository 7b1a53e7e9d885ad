//! Runs erasure jobs, one at a time.

use std::sync::Arc;

use hookladder_history::archive::Archive;
use hookladder_history::{LongHistory, erasure_jobs};
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_store::StoreError;

pub struct Erasures {
    pub archive: Arc<Archive>,
    pub long: Arc<LongHistory>,
}

impl Chore for Erasures {
    const SCHEDULE: Schedule = chores::ERASURES;

    async fn round(&mut self) -> RoundResult {
        while let Some(job) = self.long.database.take_erasure_job().await.map_err(StoreError::from)? {
            erasure_jobs::run(&self.archive, &self.long, job).await?;
        }
        Ok(())
    }
}
