//! Looks at the journal every second, begins the inspections and sweeps that are due, and reports what is wrong.

use std::sync::Arc;
use std::time::Duration;

use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_shared::ids::SYSTEM_APP;
use hookladder_shared::time::HOUR;
use hookladder_store::StoreError;
use hookladder_store::journal::JournalState;
use hookladder_telemetry::metrics::METRICS;

use crate::{Journal, JournalError};

/// This is how long the journal keeps a deleted or replaced record.
const INSPECT_EVERY: Duration = HOUR;
/// The journal is compacted sooner if it has gained this many messages, or is this many bytes above twice its last
/// compacted size.
const MAX_NEW_MESSAGES: usize = 5000;
const MIN_NEW_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Problem {
    /// Redis may have forgotten changes, and no inspection has restored them yet.
    Restoring,
    /// RabbitMQ has fewer of the journal's messages than it has confirmed.
    Missing,
    /// Redis has changes that could not be journalled, or no inspection has succeeded for a long time.
    Behind,
}

impl Problem {
    fn as_str(self) -> &'static str {
        match self {
            Self::Restoring => "restoring",
            Self::Missing => "missing",
            Self::Behind => "behind",
        }
    }
}

fn needs_compacting(JournalState { since_inspection, compacted, size, .. }: &JournalState) -> bool {
    since_inspection.is_none_or(|age| age >= INSPECT_EVERY)
        || size.messages > compacted.messages + MAX_NEW_MESSAGES
        || size.bytes > compacted.bytes * 2 + MIN_NEW_BYTES
}

pub struct Watch {
    journal: Arc<Journal>,
    connections_seen: u64,
}

impl Watch {
    pub fn new(journal: Arc<Journal>) -> Self {
        Self { journal, connections_seen: 0 }
    }
}

impl Chore for Watch {
    const SCHEDULE: Schedule = chores::JOURNAL;

    async fn round(&mut self) -> RoundResult {
        Ok(self.journal.look(&mut self.connections_seen).await?)
    }

    async fn rest(&mut self, pause: Duration) {
        let _ = tokio::time::timeout(pause, self.journal.store.journal().wait_for_untrusted()).await;
    }
}

impl Journal {
    /// What is wrong with the journal now, if anything.
    pub async fn problem(&self) -> Result<Option<Problem>, StoreError> {
        Ok(self.examine().await?.1)
    }

    async fn examine(&self) -> Result<(JournalState, Option<Problem>), StoreError> {
        let state = self.store.journal().state().await?;
        let problem = if self.store.journal().has_untrusted().await? {
            Some(Problem::Restoring)
        } else if state.is_behind || state.since_inspection.is_some_and(|age| age > INSPECT_EVERY * 2) {
            Some(Problem::Behind)
        } else {
            None
        };
        // An inspection that ended meanwhile has made the queue shorter, so the count is read again.
        let is_short = |length: usize, state: &JournalState| length < state.size.messages.max(1);
        if problem != Some(Problem::Restoring)
            && let Ok(Some(length)) = self.queue.length().await
            && is_short(length, &state)
            && is_short(length, &self.store.journal().state().await?)
        {
            return Ok((state, Some(Problem::Missing)));
        }
        Ok((state, problem))
    }

    async fn look(&self, connections_seen: &mut u64) -> Result<(), JournalError> {
        self.ask_for_inspection_if_reconnected(connections_seen).await?;
        let (state, problem) = self.examine().await?;
        METRICS.set_journal(problem.map(Problem::as_str), state.size.bytes);
        let needs_rewriting = problem == Some(Problem::Missing)
            || state.requests > state.requests_served
            || needs_compacting(&state);
        // An inspection that cannot publish never ends, so it would be repeated all through a memory alarm.
        let is_inspection_due =
            problem == Some(Problem::Restoring) || (needs_rewriting && !self.queue.is_unavailable());
        if !is_inspection_due && !state.is_sweep_due {
            return Ok(());
        }
        self.require_right_key().await?;
        // While the broker is away a sweep still runs, to find out whether the journal is behind.
        let inspected = if is_inspection_due { self.inspect().await.map(drop) } else { Ok(()) };
        if state.is_sweep_due && problem != Some(Problem::Restoring) {
            self.sweep().await?;
        }
        inspected
    }

    /// This node may have gone on writing to a primary that had been replaced. And if scripts may not call
    /// `INFO`, a new connection is the only sign of a restart or a failover.
    async fn ask_for_inspection_if_reconnected(&self, connections_seen: &mut u64) -> Result<(), StoreError> {
        let connections = *self.store.connections_made().borrow();
        if connections != *connections_seen {
            if *connections_seen > 0 || !self.store.server().script_abilities().await?.can_read_info {
                self.store.journal().ask_for_inspection().await?;
            }
            *connections_seen = connections;
        }
        Ok(())
    }

    /// A node that was given the wrong key must not write pages that no other node can read.
    async fn require_right_key(&self) -> Result<(), JournalError> {
        let Ok(Some(system)) = self.store.apps().get(SYSTEM_APP).await else { return Ok(()) };
        let opened = self.settings.encryption_key.open(SYSTEM_APP, &system.value.client_secret);
        opened.map(drop).map_err(JournalError::WrongKey)
    }
}
