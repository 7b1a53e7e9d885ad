//! Everything that Hookladder keeps in Redis. Each module opens with the keys that it owns. Internal to
//! Hookladder.
//!
//! A [`Store`] is the connection, and has a method for each kind of thing that is stored: `store.jobs().take()`.
//!
//! An app's keys begin with `<namespace>:{<app>}:`, written `APP:` below. The braces put them in
//! one Cluster slot, so a script can change them together. Keys that belong to no app use a
//! reserved id the same way.
#![doc(hidden)]

pub mod address;
pub mod aliases;
pub mod apps;
pub mod audit;
pub mod backlogs;
mod batch;
pub mod catalogue;
pub mod claims;
pub mod connection;
pub mod dead_index;
pub mod digests;
mod error;
pub mod gaps;
pub mod history;
pub mod idempotency;
pub mod jobs;
pub mod journal;
pub mod keys;
pub mod lanes;
pub mod limits;
pub mod lines;
pub mod log;
pub mod notices;
mod options;
pub mod payloads;
pub mod queued;
pub mod records;
mod scripts;
pub mod server;
pub mod sessions;
mod shards;
pub mod stalls;
pub mod stats;
pub mod tokens;
pub mod tombstones;
pub mod wakeups;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

pub use batch::Batcher;
use connection::Redis;
pub use error::StoreError;
pub use options::StoreOptions;
use redis::{Cmd, FromRedisValue};
use scripts::{Call, Guard, Script};
use serde::Serialize;
use serde::de::DeserializeOwned;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    NewestFirst,
    OldestFirst,
}

#[derive(Clone)]
pub struct Store {
    redis: Redis,
    options: Arc<StoreOptions>,
    /// The most bytes that any one log may hold within the overall budget.
    log_share: Arc<AtomicUsize>,
    append: journal::Append,
    suspect: journal::Suspect,
}

impl Store {
    pub fn new(redis: Redis, options: StoreOptions, append: journal::Append) -> Self {
        let (options, log_share) = (Arc::new(options), Arc::new(usize::MAX.into()));
        Self { redis, options, log_share, append, suspect: journal::Suspect::default() }
    }

    /// How often this node has connected to Redis.
    pub fn connections_made(&self) -> tokio::sync::watch::Receiver<u64> {
        self.redis.connections_made()
    }

    pub fn is_cluster(&self) -> bool {
        self.redis.is_cluster
    }

    /// Returns once a Cluster has found that the app's primary has failed, and has no replica to take over.
    pub async fn until_shard_is_down(&self, app_id: &str) {
        self.redis.until_shard_is_down(&self.key(app_id, "")).await;
    }

    pub fn options(&self) -> &StoreOptions {
        &self.options
    }

    pub fn key(&self, app_id: &str, name: impl std::fmt::Display) -> String {
        format!("{}:{{{app_id}}}:{name}", self.options.namespace)
    }

    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        self.redis.query(command).await
    }

    /// A call of `script` on the keys of `app_id`, with `APP:config` as its first key.
    fn call(&self, script: &'static Script, app_id: &str) -> Call {
        Call::new(script, self.key(app_id, ""), "config")
    }

    async fn run<T: FromRedisValue>(&self, call: &Call) -> Result<T, StoreError> {
        match (self.run_with(call, Guard::Kept).await, call.guarded_app()) {
            (Err(StoreError::Untrusted), Some(app_id)) => {
                Box::pin(self.journal().run_after_refusal(call, app_id)).await
            }
            (result, _) => result,
        }
    }

    /// Runs a script, loading it first if Redis lacks it, and again for as long as it asks for more keys.
    async fn run_with<T: FromRedisValue>(&self, call: &Call, guard: Guard) -> Result<T, StoreError> {
        if self.redis.is_shard_down(call.first_key()) {
            return Err(StoreError::ShardDown);
        }
        let mut found_keys = Vec::new();
        loop {
            let reply = match self.query(&call.by_hash(&found_keys, guard)).await {
                Err(error) if error.has_code("NOSCRIPT") => {
                    self.query(&call.with_source(&found_keys, guard)).await
                }
                result => result,
            }?;
            match scripts::keys_needed(&reply) {
                Some(keys) => found_keys.extend(keys),
                None => return T::from_redis_value(reply).map_err(|_| StoreError::unexpected_reply()),
            }
        }
    }
}

fn encode(record: &impl Serialize) -> Vec<u8> {
    hookladder_shared::event::json::to_vec(record, 256)
}

fn decode<T: DeserializeOwned>(record: &[u8]) -> Result<T, StoreError> {
    serde_json::from_slice(record).map_err(|error| StoreError::Unreadable(error.to_string()))
}
