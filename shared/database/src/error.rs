//! How a call to PostgreSQL can fail. No message holds the URL or a row's values.

use std::error::Error;

use hookladder_model::keyring::KeyError;
use hookladder_store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum DatabaseError {
    #[error("{}", describe(.0))]
    Postgres(#[from] tokio_postgres::Error),
    #[error("it did not answer in time")]
    Timeout,
    #[error("its connections cannot be set up: {0}")]
    Setup(String),
    #[error("its tables have version {0}, which needs a newer Hookladder")]
    TooNew(i32),
    #[error(
        "it holds the history of the namespace {0}; give each namespace a database or a schema of its own"
    )]
    OtherNamespace(String),
    #[error("one of its keys or rows cannot be read: {0}")]
    Key(#[from] KeyError),
}

/// The server's own detail is left out, as it can quote a row.
fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(refusal), _) => refusal.message().into(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

impl From<deadpool_postgres::PoolError> for DatabaseError {
    fn from(error: deadpool_postgres::PoolError) -> Self {
        match error {
            deadpool_postgres::PoolError::Backend(error) => error.into(),
            _ => Self::Timeout,
        }
    }
}

impl From<DatabaseError> for StoreError {
    fn from(error: DatabaseError) -> Self {
        Self::Database(error.to_string())
    }
}
