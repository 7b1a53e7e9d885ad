//! Runs a reader for each backlog that Redis gives this dispatcher, and looks for messages in free queues.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hookladder_model::delivery::WaitReason;
use hookladder_runtime::retry::retry_forever;
use hookladder_shared::time;
use hookladder_store::backlogs::{BacklogStatus, Borrower, Loan, PoolState};
use hookladder_telemetry::metrics::METRICS;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::reader::Reader;
use crate::context::Dispatcher;

/// How often this dispatcher asks Redis for changes to the pool, and how often a waiting reader looks at its
/// webhook. It is about how long a resume takes.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// Each reader and each free queue is looked at less often where there are many, to keep within this many
/// looks a second.
const MAX_READER_POLLS_PER_SECOND: u32 = 200;
const MAX_FREE_QUEUE_CHECKS_PER_SECOND: u32 = 20;

/// The pause between two rounds of the free queues.
const FREE_QUEUE_CHECK_INTERVAL: Duration = Duration::from_secs(10);

struct Running {
    borrower: Borrower,
    stop: CancellationToken,
    status: watch::Receiver<BacklogStatus>,
    task: JoinHandle<()>,
}

struct Readers<'a> {
    dispatcher: &'a Arc<Dispatcher>,
    /// By the number of their queue.
    running: HashMap<usize, Running>,
    poll_interval: watch::Sender<Duration>,
}

/// After `shutdown`, the readers put back what they have not begun, and other dispatchers take over.
pub async fn run(dispatcher: &Arc<Dispatcher>, shutdown: &CancellationToken) {
    METRICS.backlogs_limit.set(dispatcher.node.settings.max_backlogs as i64);
    let mut readers =
        Readers { dispatcher, running: HashMap::new(), poll_interval: watch::Sender::new(POLL_INTERVAL) };
    let lent = watch::Sender::default();
    tokio::select! {
        () = shutdown.cancelled() => {}
        never = readers.follow_redis(&lent) => match never {},
        never = check_free_queues(dispatcher, &lent) => match never {},
    }
    readers.running.values().for_each(|reader| reader.stop.cancel());
    for reader in readers.running.into_values() {
        let _ = reader.task.await;
    }
    // If this fails, the others take over when they find this dispatcher silent.
    let _ = dispatcher.node.store.retire_reader(&dispatcher.pool.reader_id).await;
}

impl Readers<'_> {
    /// It also keeps `lent`, the numbers of all queues that any dispatcher reads, up to date.
    async fn follow_redis(&mut self, lent: &watch::Sender<HashSet<usize>>) -> Infallible {
        let (store, pool) = (&self.dispatcher.node.store, &self.dispatcher.pool);
        let mut known: Option<PoolState> = None;
        loop {
            let version = known.as_ref().map(|state| state.version.as_str());
            // A dispatcher that cannot reach the broker falls silent here, so that others take over its queues.
            if pool.queues.is_reachable().await
                && let Ok(Some(state)) =
                    store.sync_backlogs(&pool.reader_id, pool.known_size(), version).await
            {
                pool.update(&state);
                METRICS.backlogs_in_use.set(state.loans.len() as i64);
                lent.send_replace(state.loans.iter().map(|loan| loan.queue).collect());
                known = Some(state);
            }
            self.start_and_stop(known.as_ref().map_or(&[], |state| &state.loans));
            self.update_metrics();
            sleep(POLL_INTERVAL).await;
        }
    }

    fn start_and_stop(&mut self, loans: &[Loan]) {
        let mine = loans.iter().filter(|loan| loan.reader == self.dispatcher.pool.reader_id);
        let mine: HashMap<usize, &Loan> = mine.map(|loan| (loan.queue, loan)).collect();
        self.running.retain(|queue, reader| {
            if mine.get(queue).is_none_or(|loan| loan.borrower != reader.borrower) {
                reader.stop.cancel();
            }
            !reader.task.is_finished()
        });
        let interval = Duration::from_secs(1) * mine.len() as u32 / MAX_READER_POLLS_PER_SECOND;
        self.poll_interval.send_replace(interval.max(POLL_INTERVAL));
        for (queue, loan) in mine {
            self.running.entry(queue).or_insert_with(|| {
                let (stop, (report, status)) = (CancellationToken::new(), watch::channel(loan.status));
                let reader = Reader::new(self.dispatcher.clone(), loan.clone(), stop.clone(), report);
                let task = self.dispatcher.tasks.spawn(reader.run(self.poll_interval.subscribe()));
                Running { borrower: loan.borrower.clone(), stop, status, task }
            });
        }
    }

    fn update_metrics(&self) {
        let statuses: Vec<BacklogStatus> =
            self.running.values().map(|reader| *reader.status.borrow()).collect();
        let now = time::now();
        for reason in WaitReason::ALL {
            let matching = || statuses.iter().filter(|status| status.reason == Some(reason));
            let deliveries = matching().fold(0, |sum: u32, status| sum.saturating_add(status.waiting));
            let oldest = matching().filter_map(|status| status.oldest_waiting_at).min();
            METRICS.set_backlogs(reason, deliveries, time::between(oldest.unwrap_or(now), now));
        }
    }
}

/// A queue that Redis takes for free, or does not know at all, can still hold messages: Redis may have lost
/// its last writes, or a frozen dispatcher may have published late. This has each such queue read.
async fn check_free_queues(dispatcher: &Dispatcher, lent: &watch::Sender<HashSet<usize>>) -> Infallible {
    let (store, pool) = (&dispatcher.node.store, &dispatcher.pool);
    pool.note_declared(retry_forever(|| pool.queues.count_existing()).await);
    loop {
        sleep(FREE_QUEUE_CHECK_INTERVAL).await;
        // Whatever fails here is tried again in the next round.
        for queue in 0..pool.known_size() {
            if pool.declare_through(queue).await.is_err() {
                break;
            }
            if lent.borrow().contains(&queue) {
                continue;
            }
            // Declaring a queue again returns its count, and brings it back if someone has deleted it.
            if pool.queues.declare(queue).await.is_ok_and(|ready| ready > 0) {
                let _ = store.adopt_backlog(queue).await;
            }
            sleep(Duration::from_secs(1) / MAX_FREE_QUEUE_CHECKS_PER_SECOND).await;
        }
    }
}
