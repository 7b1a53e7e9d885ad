//! Runs a reader for each backlog that Redis gives this dispatcher, and looks for messages in free queues.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hookladder_apps::ServiceError;
use hookladder_model::delivery::WaitReason;
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_runtime::failures::log_failure;
use hookladder_runtime::intervals::QUICK_POLL;
use hookladder_runtime::lock;
use hookladder_shared::time;
use hookladder_store::backlogs::{Borrower, Loan, PoolState, READER_LEASE};
use hookladder_telemetry::metrics::METRICS;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::pool::Pool;
use super::reader;
use crate::context::Dispatcher;

struct Running {
    borrower: Borrower,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

/// After `shutdown`, the readers close their channels, and other dispatchers take over.
pub async fn run(dispatcher: &Arc<Dispatcher>, shutdown: &CancellationToken) {
    let (node, tasks) = (&dispatcher.node, TaskTracker::new());
    METRICS.backlogs_limit.set(node.settings.max_backlogs as i64);
    let readers = Readers {
        dispatcher: dispatcher.clone(),
        shutdown: shutdown.clone(),
        tasks: tasks.clone(),
        running: HashMap::new(),
        known: None,
        synced_at: Instant::now(),
    };
    node.chores.start(shutdown, readers);
    node.chores.start(shutdown, FreeQueues { dispatcher: dispatcher.clone(), has_counted: false });
    shutdown.cancelled().await;
    tasks.close();
    tasks.wait().await;
    // If this fails, the others take over when they find this dispatcher silent.
    let retired = node.store.backlogs().retire_reader(&dispatcher.pool.reader_id).await;
    retired.unwrap_or_else(|error| log_failure("handing over backlogs", &error));
}

struct Readers {
    dispatcher: Arc<Dispatcher>,
    shutdown: CancellationToken,
    tasks: TaskTracker,
    /// By the number of their queue.
    running: HashMap<usize, Running>,
    known: Option<PoolState>,
    synced_at: Instant,
}

impl Chore for Readers {
    const SCHEDULE: Schedule = chores::BACKLOGS;

    async fn round(&mut self) -> RoundResult {
        let synced = self.sync().await;
        // By then other dispatchers have taken its queues over, and need the messages that its readers hold.
        self.known.take_if(|_| self.synced_at.elapsed() >= READER_LEASE);
        self.start_and_stop();
        update_metrics(&self.dispatcher.pool);
        Ok(synced?)
    }

    async fn rest(&mut self, pause: Duration) {
        let _ = timeout(pause, self.dispatcher.pool.has_changed.notified()).await;
    }
}

impl Readers {
    async fn sync(&mut self) -> Result<(), ServiceError> {
        let (backlogs, pool) = (self.dispatcher.node.store.backlogs(), &self.dispatcher.pool);
        // A dispatcher that cannot reach the broker falls silent here, so that others take over its queues.
        pool.queues.connect().await?;
        let version = self.known.as_ref().map(|state| state.version.as_str());
        if let Some(state) = backlogs.sync(&pool.reader_id, pool.known_size(), version).await? {
            pool.update(&state);
            self.dispatcher.cooldowns.update(&state.cooldowns);
            METRICS.backlogs_in_use.set(state.loans.len() as i64);
            self.known = Some(state);
        }
        self.synced_at = Instant::now();
        Ok(())
    }

    fn start_and_stop(&mut self) {
        let loans = self.known.iter().flat_map(|state| &state.loans);
        let mine = loans.filter(|loan| loan.reader == self.dispatcher.pool.reader_id);
        let mine: HashMap<usize, &Loan> = mine.map(|loan| (loan.queue, loan)).collect();
        self.running.retain(|queue, reader| {
            if mine.get(queue).is_none_or(|loan| loan.borrower != reader.borrower) {
                reader.stop.cancel();
            }
            !reader.task.is_finished()
        });
        for (queue, loan) in mine {
            self.running.entry(queue).or_insert_with(|| {
                let stop = self.shutdown.child_token();
                let task = self.tasks.spawn(reader::run(self.dispatcher.clone(), loan.clone(), stop.clone()));
                Running { borrower: loan.borrower.clone(), stop, task }
            });
        }
    }
}

fn update_metrics(pool: &Pool) {
    let (statuses, now) = (lock(&pool.statuses), time::now());
    for &reason in WaitReason::ALL {
        let matching = || statuses.values().filter(|status| status.reason == Some(reason));
        let deliveries = matching().fold(0, |sum: u32, status| sum.saturating_add(status.waiting));
        let oldest = matching().filter_map(|status| status.oldest_waiting_at).min();
        METRICS.set_backlogs(reason, deliveries, time::between(oldest.unwrap_or(now), now));
    }
}

/// A queue that Redis takes for free, or does not know at all, can still hold messages: Redis may have lost
/// its last writes, or a frozen dispatcher may have published late. This has each such queue read.
struct FreeQueues {
    dispatcher: Arc<Dispatcher>,
    has_counted: bool,
}

impl Chore for FreeQueues {
    const SCHEDULE: Schedule = chores::FREE_BACKLOGS;

    async fn round(&mut self) -> RoundResult {
        let pool = &self.dispatcher.pool;
        if !self.has_counted {
            pool.note_declared(pool.queues.count_existing().await?);
            self.has_counted = true;
        }
        // One queue that cannot be read does not keep the others from being looked into.
        let mut result = Ok(());
        for queue in (0..pool.known_size()).filter(|queue| !pool.is_lent(*queue)) {
            match pool.count(queue).await {
                Ok(0) => {}
                Ok(_) => self.dispatcher.node.store.backlogs().adopt(queue).await?,
                Err(error) => result = Err(error),
            }
            sleep(QUICK_POLL * 2).await;
        }
        Ok(result?)
    }
}
