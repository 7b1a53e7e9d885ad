//! How a call to Redis can fail.

use hookladder_runtime::retry::Retryable;

/// Why the broker has not confirmed an entry of the journal. The store knows nothing else of the broker.
pub type AppendError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("Redis: {0}")]
    Redis(#[from] redis::RedisError),
    #[error("Redis did not answer in time")]
    Timeout,
    #[error("there is no connection to Redis")]
    Unavailable,
    #[error("the Redis Cluster has no primary for this key")]
    ShardDown,
    #[error("this Redis is not the primary")]
    NotPrimary,
    #[error("Redis may have forgotten changes, and is being restored from the journal")]
    Untrusted,
    /// The change has been made in Redis. A sweep will journal it.
    #[error("the journal has not confirmed a change: {0}")]
    NotJournalled(AppendError),
    #[error("Redis holds something that this version cannot read: {0}")]
    Unreadable(String),
    /// History is read through one interface, whichever store it is in.
    #[error("PostgreSQL: {0}")]
    Database(String),
}

impl StoreError {
    pub(crate) fn unexpected_reply() -> Self {
        Self::Unreadable("an unexpected reply".into())
    }

    /// Whether Redis answered with this error code, such as `NOSCRIPT`.
    pub(crate) fn has_code(&self, code: &str) -> bool {
        matches!(self, Self::Redis(error) if error.code() == Some(code))
    }
}

impl Retryable for StoreError {
    fn is_permanent(&self) -> bool {
        matches!(self, Self::Unreadable(_))
    }
}
