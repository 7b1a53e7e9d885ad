//! Runs a reader for each backlog that Redis gives this dispatcher, and looks for messages in free queues.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hookladder_model::delivery::WaitReason;
use hookladder_node::ServiceError;
use hookladder_runtime::failures::log_failure;
use hookladder_runtime::intervals::until_tick;
use hookladder_runtime::lock;
use hookladder_runtime::retry::retry_forever;
use hookladder_shared::time;
use hookladder_store::backlogs::{Borrower, Loan, PoolState, READER_LEASE};
use hookladder_telemetry::metrics::METRICS;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::pool::{POLL_INTERVAL, Pool};
use super::reader;
use crate::context::Dispatcher;

/// The pauses between two rounds of the free queues, and between two queues.
const FREE_QUEUE_CHECK_INTERVAL: Duration = Duration::from_secs(10);
const PAUSE_BETWEEN_FREE_QUEUES: Duration = Duration::from_millis(50);

struct Running {
    borrower: Borrower,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

/// After `shutdown`, the readers close their channels, and other dispatchers take over.
pub async fn run(dispatcher: &Arc<Dispatcher>, shutdown: &CancellationToken) {
    METRICS.backlogs_limit.set(dispatcher.node.settings.max_backlogs as i64);
    let mut running = HashMap::new();
    tokio::select! {
        () = shutdown.cancelled() => {}
        never = follow_redis(dispatcher, &mut running) => match never {},
        never = check_free_queues(dispatcher) => match never {},
    }
    running.values().for_each(|reader| reader.stop.cancel());
    futures_util::future::join_all(running.into_values().map(|reader| reader.task)).await;
    // If this fails, the others take over when they find this dispatcher silent.
    let retired = dispatcher.node.store.backlogs().retire_reader(&dispatcher.pool.reader_id).await;
    retired.unwrap_or_else(|error| log_failure("handing over backlogs", &error));
}

/// `running` has the readers by the number of their queue.
async fn follow_redis(dispatcher: &Arc<Dispatcher>, running: &mut HashMap<usize, Running>) -> Infallible {
    let (store, pool) = (&dispatcher.node.store, &dispatcher.pool);
    let (mut known, mut synced_at) = (None::<PoolState>, Instant::now());
    loop {
        // A dispatcher that cannot reach the broker falls silent here, so that others take over its queues.
        let synced = async {
            pool.queues.connect().await?;
            let version = known.as_ref().map(|state| state.version.as_str());
            Ok::<_, ServiceError>(store.backlogs().sync(&pool.reader_id, pool.known_size(), version).await?)
        };
        match synced.await {
            Ok(Some(state)) => {
                pool.update(&state);
                METRICS.backlogs_in_use.set(state.loans.len() as i64);
                (known, synced_at) = (Some(state), Instant::now());
            }
            Ok(None) => synced_at = Instant::now(),
            Err(error) => log_failure("following the pool of backlogs", &error),
        }
        // By then other dispatchers have taken its queues over, and need the messages that its readers hold.
        known.take_if(|_| synced_at.elapsed() >= READER_LEASE);
        start_and_stop(dispatcher, running, known.as_ref().map_or(&[], |state| &state.loans));
        update_metrics(pool);
        let _ = timeout(until_tick(POLL_INTERVAL), pool.has_changed.notified()).await;
    }
}

fn start_and_stop(dispatcher: &Arc<Dispatcher>, running: &mut HashMap<usize, Running>, loans: &[Loan]) {
    let mine = loans.iter().filter(|loan| loan.reader == dispatcher.pool.reader_id);
    let mine: HashMap<usize, &Loan> = mine.map(|loan| (loan.queue, loan)).collect();
    running.retain(|queue, reader| {
        if mine.get(queue).is_none_or(|loan| loan.borrower != reader.borrower) {
            reader.stop.cancel();
        }
        !reader.task.is_finished()
    });
    for (queue, loan) in mine {
        running.entry(queue).or_insert_with(|| {
            let stop = CancellationToken::new();
            let task = dispatcher.tasks.spawn(reader::run(dispatcher.clone(), loan.clone(), stop.clone()));
            Running { borrower: loan.borrower.clone(), stop, task }
        });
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
async fn check_free_queues(dispatcher: &Dispatcher) -> Infallible {
    let pool = &dispatcher.pool;
    pool.note_declared(retry_forever(|| pool.queues.count_existing()).await);
    let check = async |queue| {
        if pool.count(queue).await? > 0 {
            dispatcher.node.store.backlogs().adopt(queue).await?;
        }
        Ok::<_, ServiceError>(())
    };
    loop {
        sleep(FREE_QUEUE_CHECK_INTERVAL).await;
        for queue in (0..pool.known_size()).filter(|queue| !pool.is_lent(*queue)) {
            check(queue)
                .await
                .unwrap_or_else(|error| log_failure("looking into a free backlog queue", &error));
            sleep(PAUSE_BETWEEN_FREE_QUEUES).await;
        }
    }
}
