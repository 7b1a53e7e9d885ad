//! The outbox table.
//!
//! There is no cursor: a position is drawn before its transaction commits, so a later one can show first. Every round
//! reads the oldest rows that are left. Nothing outlasts a transaction, so this works through PgBouncer.

use std::str::FromStr;
use std::time::Duration;

use deadpool_postgres::{Object, Pool};
use hookladder_database::DatabaseError;
use tokio_postgres::SimpleQueryMessage;
use tokio_postgres::types::Type;

/// The default of `max_batch_events`, and a quarter of that of `max_batch_bytes`.
pub const BATCH_ROWS: i64 = 1000;
const BATCH_BYTES: i64 = 4 << 20;
/// More than any `max_event_bytes` allows, so such a row is refused without being read.
pub const LARGEST_ROW: i64 = 4 << 20;

/// A relay that freezes keeps the lock for this long.
pub const LONGEST_ROUND: Duration = Duration::from_secs(60);

/// The table's statistics say that it is small, so the planner would scan its file, which may be full of deleted rows.
/// Forbidding scans inflates the plan's cost, which would in turn have every query compiled.
const USE_INDEXES: &str =
    "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL jit = off";

/// With or without its schema, and quoted for SQL.
#[derive(Clone)]
pub struct TableName(String);

#[derive(Debug, thiserror::Error)]
#[error("expected a name of letters, digits and _, such as webhook_outbox or billing.outbox")]
pub struct InvalidName;

impl FromStr for TableName {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let is_word = |part: &str| {
            !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        let parts = Vec::from_iter(text.splitn(2, '.'));
        parts
            .iter()
            .all(|part| is_word(part))
            .then(|| Self(format!("\"{}\"", parts.join("\".\""))))
            .ok_or(InvalidName)
    }
}

impl TableName {
    fn fill(&self, statement: &str) -> String {
        statement.replace("{table}", &self.0)
    }

    pub fn schema(&self) -> String {
        self.fill(include_str!("sql/schema.sql"))
    }
}

pub struct Row {
    pub position: i64,
    pub app: String,
    /// As the API takes it. `None` if it is larger than [`LARGEST_ROW`].
    pub event: Option<String>,
}

/// If it is dropped in the middle of a call or a transaction, its connection is closed, which rolls that back.
pub struct Table<'a> {
    name: &'a TableName,
    connection: Option<Object>,
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        drop(self.connection.take().map(Object::take));
    }
}

impl<'a> Table<'a> {
    pub async fn open(pool: &Pool, name: &'a TableName) -> Result<Self, DatabaseError> {
        Ok(Self { name, connection: Some(pool.get().await?) })
    }

    /// Gives the connection back to the pool, for the next round.
    pub fn release(mut self) {
        self.connection = None;
    }

    /// The connection is missing only while the table is being dropped.
    fn client(&self) -> Result<&Object, DatabaseError> {
        self.connection.as_ref().ok_or(DatabaseError::Timeout)
    }

    /// The first value that `statements` give. They go in one message.
    async fn first_value(&self, statements: &str) -> Result<Option<String>, DatabaseError> {
        let messages = self.client()?.simple_query(&self.name.fill(statements)).await?;
        Ok(messages.into_iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
            _ => None,
        }))
    }

    async fn number(&self, query: &str) -> Result<Option<f64>, DatabaseError> {
        Ok(self
            .first_value(&format!("{USE_INDEXES}; {query}"))
            .await?
            .map(|text| text.parse().unwrap_or_default()))
    }

    /// In seconds; `None` if no row waits.
    pub async fn age_of_oldest_row(&self) -> Result<Option<f64>, DatabaseError> {
        self.number(include_str!("sql/oldest_age.sql")).await
    }

    pub async fn count_refused(&self) -> Result<f64, DatabaseError> {
        Ok(self.number(include_str!("sql/count_refused.sql")).await?.unwrap_or_default())
    }

    /// Begins a transaction, and returns the oldest rows unless another relay is at work. [`Self::finish`] must follow.
    pub async fn take(&self, most: i64, except_apps: &[String]) -> Result<Vec<Row>, DatabaseError> {
        // Deleting nothing shows a missing right before anything is published.
        let lock = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; {USE_INDEXES}; SET LOCAL statement_timeout = {longest}; \
             SET LOCAL idle_in_transaction_session_timeout = {longest}; DELETE FROM {{table}} WHERE false; \
             SELECT pg_try_advisory_xact_lock(hashtext('hookladder relay'), '{{table}}'::regclass::oid::integer)",
            longest = LONGEST_ROUND.as_millis()
        );
        if self.first_value(&lock).await?.as_deref() != Some("t") {
            return Ok(Vec::new());
        }
        let statement = self.name.fill(include_str!("sql/oldest_rows.sql"));
        let mut values = [&most, &BATCH_BYTES, &LARGEST_ROW].map(|limit| (limit as _, Type::INT8)).to_vec();
        values.push((&except_apps as _, Type::TEXT_ARRAY));
        let rows = self.client()?.query_typed(&statement, &values).await?;
        rows.iter()
            .map(|row| Ok(Row { position: row.try_get(0)?, app: row.try_get(1)?, event: row.try_get(2)? }))
            .collect()
    }

    /// Deletes the rows that have been published, gives the refused ones their errors, and commits.
    pub async fn finish(&self, published: &[i64], refused: &[(i64, String)]) -> Result<(), DatabaseError> {
        if !published.is_empty() {
            let delete = self.name.fill("DELETE FROM {table} WHERE position = ANY($1)");
            self.client()?.query_typed(&delete, &[(&published, Type::INT8_ARRAY)]).await?;
        }
        if !refused.is_empty() {
            // An error can quote the row, and `text` cannot hold a NUL.
            let (positions, errors): (Vec<i64>, Vec<String>) =
                refused.iter().map(|(at, error)| (*at, error.replace('\0', "\\0"))).unzip();
            let mark = self.name.fill(include_str!("sql/mark_refused.sql"));
            self.client()?
                .query_typed(&mark, &[(&positions, Type::INT8_ARRAY), (&errors, Type::TEXT_ARRAY)])
                .await?;
        }
        Ok(self.client()?.batch_execute("COMMIT").await?)
    }
}
