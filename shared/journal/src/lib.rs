//! The journal: a copy on RabbitMQ of every app, webhook, token and event type, from which Redis is restored.
//!
//! The store appends to it with every change. Every node also watches it, and one at a time does what is due:
//!
//! - an [`inspection`] restores Redis from the journal or the journal from Redis, and compacts the journal;
//! - a [`sweep`] journals the changes that are only in Redis.

#![doc(hidden)]

mod inspection;
mod queue;
mod sweep;
mod watch;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use hookladder_amqp::BrokerError;
use hookladder_model::journal::{Entry, PageError, PageWriter};
use hookladder_model::keyring::KeyError;
use hookladder_runtime::shares;
use hookladder_shared::ids;
use hookladder_store::journal::{Append, Size};
use hookladder_store::{Store, StoreError};
pub use queue::JournalQueue;
pub use watch::{Problem, Watch};

use hookladder_settings::Settings;

/// How many apps an inspection or a sweep has in Redis's queue at once.
const APPS_AT_ONCE: usize = 128;

#[derive(Debug, thiserror::Error)]
pub enum JournalError {
    #[error(transparent)]
    Broker(#[from] BrokerError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Page(#[from] PageError),
    #[error("this node cannot open the secrets in Redis, so it leaves the journal to others: {0}")]
    WrongKey(KeyError),
}

pub struct Journal {
    queue: Arc<JournalQueue>,
    store: Store,
    settings: Arc<Settings>,
    /// This node's id when it takes its turn at reading the journal. Its own tasks take turns through the mutex.
    reader_id: tokio::sync::Mutex<String>,
    /// Redis servers that the last inspection met without knowing of them beforehand.
    other_servers: Mutex<BTreeSet<String>>,
}

impl Journal {
    pub fn new(queue: Arc<JournalQueue>, store: Store, settings: Arc<Settings>) -> Self {
        let reader_id = ids::random::<9>().into();
        Self { queue, store, settings, reader_id, other_servers: Mutex::default() }
    }

    /// Fails while the broker is known to be away. It comes before a change that must not be made twice, which
    /// would otherwise be made in Redis and answered with an error.
    pub fn require_broker(&self) -> Result<(), BrokerError> {
        if self.queue.is_unavailable() { Err(BrokerError::Closed) } else { Ok(()) }
    }
}

fn size_of_pages(pages: &[Vec<u8>]) -> Size {
    Size { messages: pages.len(), bytes: pages.iter().map(Vec::len).sum() }
}

fn size_of_entries(entries: &[Entry]) -> usize {
    entries.iter().flat_map(|entry| entry.records.values().flatten()).map(String::len).sum()
}

/// How the store writes to the journal.
pub fn appender(queue: Arc<JournalQueue>, settings: Arc<Settings>) -> Append {
    Arc::new(move |entries| {
        let pages = shares::compute(size_of_entries(&entries), || {
            let mut writer = PageWriter::new(&settings.encryption_key);
            entries.into_iter().for_each(|entry| writer.add(entry));
            writer.finish()
        });
        let (queue, size) = (queue.clone(), size_of_pages(&pages));
        Box::pin(async move { queue.append(pages).await.map(|()| size).map_err(Into::into) })
    })
}
