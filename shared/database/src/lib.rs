//! Long history, in PostgreSQL. Internal to Hookladder.
//!
//! Nodes hand [records](record) to a [`Recorder`], which puts them in a queue. A retrier takes them from there and
//! [writes](Database::write) them, so no delivery ever waits for the database. `sql/migrations/` describes the tables.

#![doc(hidden)]

/// A statement in the folder `sql`.
macro_rules! sql {
    ($name:literal) => {
        include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/sql/", $name, ".sql"))
    };
}

mod address;
pub mod audit;
mod connection;
pub mod deliveries;
pub mod erasure;
mod error;
pub mod events;
mod keys;
mod page;
pub mod record;
mod recorder;
mod schema;
pub mod upkeep;
pub mod usage;
mod write;

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

pub use address::DatabaseAddress;
use deadpool_postgres::Pool;
pub use error::DatabaseError;
use hookladder_model::keyring::Keyring;
use hookladder_runtime::shares::FairSemaphore;
use hookladder_shared::time::{self, Millis};
pub use page::{Page, Selection};
pub use recorder::{Recorded, Recorder};

/// The most connections of one node. The readers of one app get half of them, and two are kept from all readers.
const CONNECTIONS: usize = 10;

pub struct DatabaseOptions {
    pub namespace: String,
    pub keyring: Keyring,
    pub retention: Duration,
    pub idempotency_window: Duration,
    /// Root certificates to trust besides the system's.
    pub ca_pem: Option<String>,
}

pub struct Database {
    pool: Pool,
    options: DatabaseOptions,
    readers: FairSemaphore,
    /// Both are forgotten after an error, as the database may have been replaced.
    is_migrated: AtomicBool,
    days_with_partitions: Mutex<BTreeSet<i32>>,
}

impl Database {
    /// It connects only when it is first used.
    pub fn new(address: &DatabaseAddress, options: DatabaseOptions) -> Result<Self, DatabaseError> {
        Ok(Self {
            pool: address.pool(CONNECTIONS, options.ca_pem.as_deref())?,
            options,
            readers: FairSemaphore::new(CONNECTIONS - 2, CONNECTIONS / 2),
            is_migrated: false.into(),
            days_with_partitions: Mutex::default(),
        })
    }

    /// Nothing from before this time is handed out, though its partition may not have been dropped yet.
    fn kept_since(&self) -> Millis {
        time::now() - time::millis(self.options.retention)
    }
}

/// The first position of the millisecond `at`.
pub fn position_of(at: Millis) -> i64 {
    at.saturating_mul(1000)
}

/// Days since the epoch, in UTC.
pub fn day_of(at: Millis) -> i32 {
    at.div_euclid(time::millis(time::DAY)) as i32
}
