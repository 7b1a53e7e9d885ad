//! Adds this dispatcher's metrics to the counts in Redis that the dashboard shows. A delivery does no extra work for this.

use std::sync::Arc;

use hookladder_model::stats::Counts;
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_shared::time;
use hookladder_store::Store;
use hookladder_telemetry::metrics::METRICS;
use tokio::sync::Mutex;

#[derive(Clone)]
pub struct Reporter {
    pub store: Store,
    pub reported: Arc<Mutex<Counts>>,
}

impl Chore for Reporter {
    const SCHEDULE: Schedule = chores::STATS;

    async fn round(&mut self) -> RoundResult {
        let (mut reported, counts) = (self.reported.lock().await, METRICS.counts());
        let added = counts.since(&reported);
        if added.0.values().any(|count| *count > 0) {
            self.store.stats().add(time::seconds(time::now()), &added).await?;
        }
        *reported = counts;
        Ok(())
    }
}
