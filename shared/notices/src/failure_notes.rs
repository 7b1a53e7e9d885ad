//! How a dispatcher has a failing webhook watched.

use std::time::Duration;

use hookladder_model::message::Delivery;
use hookladder_runtime::failures::log_failure;
use hookladder_shared::{ids, time};
use hookladder_store::Store;
use hookladder_store::notices::LastFailure;

use crate::phases::Timing;

const REMEMBERED_WEBHOOKS: u64 = 100_000;

pub struct FailureNotes {
    store: Store,
    failing_after: Duration,
    /// A receiver that is down fails every attempt, and Redis need only hear of one now and then.
    noted_lately: moka::sync::Cache<(String, String), ()>,
}

impl FailureNotes {
    pub fn new(store: Store, failing_after: Duration) -> Self {
        let cache = moka::sync::Cache::builder().max_capacity(REMEMBERED_WEBHOOKS);
        Self {
            store,
            failing_after,
            noted_lately: cache.time_to_live(Timing { failing_after }.between_looks()).build(),
        }
    }

    /// If Redis is away, a later failure begins the watch.
    pub async fn note(&self, Delivery { app_id, webhook_id, .. }: &Delivery, safe_error: &str) {
        if app_id == ids::SYSTEM_APP
            || !self.noted_lately.entry((app_id.clone(), webhook_id.clone())).or_default().is_fresh()
        {
            return;
        }
        let failure = LastFailure { at: time::now(), error: safe_error.to_owned() };
        let due = failure.at + time::millis(self.failing_after);
        if let Err(error) = self.store.notices().note_failure(app_id, webhook_id, &failure, due).await {
            log_failure("noting a failing webhook", &error);
        }
    }
}
