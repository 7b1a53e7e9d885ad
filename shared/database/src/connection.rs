//! Transactions, in the way that PgBouncer allows: no named statement, and no setting or lock that outlasts one.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use deadpool_postgres::Object;
use hookladder_runtime::lock;
use hookladder_runtime::shares::Permits;
use tokio::time::timeout;
use tokio_postgres::Row;
use tokio_postgres::types::{ToSql, Type};

use crate::keys::Key;
use crate::{Database, DatabaseError};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// The server ends a statement after this long. If it says nothing for a little longer, the connection is dropped.
const READ_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

/// A value that can be a statement's parameter.
pub trait Param: ToSql + Sync {
    fn sql_type() -> Type;
}

macro_rules! param_types {
    ($($rust:ty: $one:ident, $many:ident;)*) => {$(
        impl Param for $rust {
            fn sql_type() -> Type {
                Type::$one
            }
        }

        impl Param for Vec<$rust> {
            fn sql_type() -> Type {
                Type::$many
            }
        }
    )*};
}

param_types! {
    bool: BOOL, BOOL_ARRAY;
    i16: INT2, INT2_ARRAY;
    i32: INT4, INT4_ARRAY;
    i64: INT8, INT8_ARRAY;
    &str: TEXT, TEXT_ARRAY;
    String: TEXT, TEXT_ARRAY;
    Vec<u8>: BYTEA, BYTEA_ARRAY;
}

impl Param for Vec<Option<&str>> {
    fn sql_type() -> Type {
        Type::TEXT_ARRAY
    }
}

impl<T: Param> Param for Option<T> {
    fn sql_type() -> Type {
        T::sql_type()
    }
}

pub type Typed<'a> = (&'a (dyn ToSql + Sync), Type);

pub fn typed<T: Param>(value: &T) -> Typed<'_> {
    (value, T::sql_type())
}

macro_rules! params {
    ($($value:expr),* $(,)?) => {
        &[$($crate::connection::typed(&$value)),*]
    };
}
pub(crate) use params;

/// One field of each row, as an array for `unnest`.
pub fn column<'a, R, T>(rows: &'a [R], field: impl FnMut(&'a R) -> T) -> Vec<T> {
    rows.iter().map(field).collect()
}

/// If it is dropped before its commit, its connection is closed, which rolls it back whatever state that is in.
pub struct Transaction<'a> {
    pub database: &'a Database,
    connection: Option<Object>,
    limit: Duration,
    _turn: Permits,
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        drop(self.connection.take().map(Object::take));
    }
}

impl Database {
    pub(crate) async fn begin(
        &self,
        limit: Duration,
        turn: Permits,
    ) -> Result<Transaction<'_>, DatabaseError> {
        let connection =
            timeout(CONNECT_TIMEOUT, self.pool.get()).await.map_err(|_| DatabaseError::Timeout)??;
        let transaction = Transaction { database: self, connection: Some(connection), limit, _turn: turn };
        // A node that freezes must not keep its locks. Compiling a plan takes longer than any of ours runs.
        let millis = limit.as_millis();
        let begin = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = {millis}; \
             SET LOCAL idle_in_transaction_session_timeout = {millis}; SET LOCAL jit = off; \
             SET LOCAL max_parallel_workers_per_gather = 0"
        );
        transaction.run(&begin).await?;
        Ok(transaction)
    }

    /// `app_id` says whose share of the connections it uses.
    pub(crate) async fn begin_reading(&self, app_id: &str) -> Result<Transaction<'_>, DatabaseError> {
        self.migrate().await?;
        let turn = timeout(READ_TIMEOUT, self.readers.acquire(app_id, 1))
            .await
            .map_err(|_| DatabaseError::Timeout)?;
        self.begin(READ_TIMEOUT, turn).await
    }

    /// For what belongs to no one app, and needs no lock.
    pub(crate) async fn begin_for_all_apps(&self) -> Result<Transaction<'_>, DatabaseError> {
        self.begin_reading("").await
    }

    pub(crate) async fn begin_unlocked(&self) -> Result<Transaction<'_>, DatabaseError> {
        self.begin(WRITE_TIMEOUT, Permits::default()).await
    }

    /// Only one of these runs at a time, on all nodes. So what it has read is still true when it writes.
    pub(crate) async fn begin_writing(&self) -> Result<Transaction<'_>, DatabaseError> {
        self.migrate().await?;
        let transaction = self.begin_unlocked().await?;
        transaction.run("SELECT FROM hookladder_state FOR UPDATE").await?;
        Ok(transaction)
    }
}

impl Transaction<'_> {
    async fn within_limit<T>(
        &self,
        call: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, DatabaseError> {
        let result = timeout(self.limit + CONNECT_TIMEOUT, call).await;
        result.map_or(Err(DatabaseError::Timeout), |result| Ok(result?)).inspect_err(|_| {
            self.database.is_migrated.store(false, Relaxed);
            lock(&self.database.days_with_partitions).clear();
        })
    }

    fn client(&self) -> Result<&tokio_postgres::Client, DatabaseError> {
        self.connection.as_ref().map(|connection| &***connection).ok_or(DatabaseError::Timeout)
    }

    /// For statements without parameters or results.
    pub async fn run(&self, statements: &str) -> Result<(), DatabaseError> {
        self.within_limit(self.client()?.batch_execute(statements)).await
    }

    pub async fn query(&self, statement: &str, params: &[Typed<'_>]) -> Result<Vec<Row>, DatabaseError> {
        self.within_limit(self.client()?.query_typed(statement, params)).await
    }

    pub async fn query_one(&self, statement: &str, params: &[Typed<'_>]) -> Result<Row, DatabaseError> {
        self.within_limit(self.client()?.query_typed_one(statement, params)).await
    }

    pub async fn shared_key(&self) -> Result<Key, DatabaseError> {
        let row = self.query_one("SELECT shared_key FROM hookladder_state", &[]).await?;
        Ok(Key::unwrap(&self.database.options.keyring, row.try_get(0)?)?)
    }

    /// Ends it, and passes `result` on.
    pub async fn commit<T>(mut self, result: T) -> Result<T, DatabaseError> {
        self.run("COMMIT").await?;
        // This returns the connection to the pool.
        self.connection = None;
        Ok(result)
    }
}
