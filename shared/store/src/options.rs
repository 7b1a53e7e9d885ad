//! The limits that the store enforces. Each field has the meaning of the setting with the same name.

use std::time::Duration;

#[derive(Clone, Debug)]
pub struct StoreOptions {
    pub namespace: String,
    pub idempotency_window: Duration,
    pub max_wait: Duration,
    pub max_backlogs: usize,
    pub max_lanes: usize,
    pub disable_after: Duration,
    pub max_webhooks_per_app: usize,
    pub history_entries: usize,
    pub history_bytes: usize,
    pub history_age: Duration,
    pub pending_bytes: usize,
    pub log_entries: usize,
    pub log_bytes: usize,
    pub log_age: Duration,
    pub dead_index_budget: usize,
    pub audit_budget: usize,
}

impl StoreOptions {
    /// The most that the records of one app's webhooks may grow to, together. A usual one is under 1 KiB.
    pub fn max_app_bytes(&self) -> usize {
        (self.max_webhooks_per_app * (8 << 10)).max(1 << 20)
    }
}
