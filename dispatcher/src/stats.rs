//! Adds this dispatcher's metrics to the counts in Redis that the dashboard shows. A delivery does no extra work for this.

use std::time::Duration;

use hookladder_model::stats::Counts;
use hookladder_runtime::intervals::until_tick;
use hookladder_shared::time;
use hookladder_store::Store;
use hookladder_telemetry::metrics::METRICS;

const REPORT_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Reporter {
    reported: Counts,
}

impl Reporter {
    pub async fn run(&mut self, store: &Store) {
        loop {
            tokio::time::sleep(until_tick(REPORT_INTERVAL)).await;
            self.report(store).await;
        }
    }

    /// If Redis is away, the next report includes this one.
    pub async fn report(&mut self, store: &Store) {
        let counts = METRICS.counts();
        let added = counts.since(&self.reported);
        if added.0.values().all(|count| *count == 0)
            || store.stats().add(time::seconds(time::now()), &added).await.is_ok()
        {
            self.reported = counts;
        }
    }
}
