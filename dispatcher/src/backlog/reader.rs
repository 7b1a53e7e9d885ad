//! Reads one backlog queue: takes a batch when something in it can go, has its deliveries started, puts back the
//! rest, and frees the queue when it is empty.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hookladder_model::delivery::WaitReason;
use hookladder_node::ServiceError;
use hookladder_queues::backlog::{BacklogChannel, Depth, MAX_BATCH};
use hookladder_shared::time::{self, MINUTE};
use hookladder_store::StoreError;
use hookladder_store::backlogs::{BacklogStatus, Joins, Loan};
use tokio::sync::watch;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::batch::Starter;
use super::ordered::{Extent, OrderedBacklog};
use super::plain;
use super::turns::{Turns, UNTIL_NEXT_POLL, Waiter};
use crate::context::Dispatcher;

/// A reader has caught up if it begins all that is in its queue within this time. New deliveries then stop
/// joining the queue, which would otherwise never be empty under steady traffic.
const CATCH_UP_TIME: Duration = Duration::from_millis(100);

/// A reader that waits counts its queue's messages at every eighth poll.
const POLLS_PER_COUNT: u32 = 8;

/// A waiting reader looks at its first message again this often, in case an operator has purged the queue or a
/// frozen dispatcher has put something back.
const FRONT_CHECK_INTERVAL: Duration = MINUTE.saturating_mul(5);

/// The most that one batch may bring over the connection, if all its messages are as large as the largest
/// in the backlog. What does not fit in memory is dropped on arrival, and put back.
const MAX_BYTES_IN_TRANSIT: usize = 32 << 20;

pub struct Reader {
    dispatcher: Arc<Dispatcher>,
    /// Its status is kept up to date.
    loan: Loan,
    stop: CancellationToken,
    status: watch::Sender<BacklogStatus>,
    turns: Turns,
    /// `None` for a plain backlog.
    ordered: Option<OrderedBacklog>,
    channel: Option<BacklogChannel>,
    /// What the queue's first message waits for, and when that was found.
    front: Option<(Waiter, Instant)>,
    batch_size: usize,
    /// How much memory to reserve for each message of the next batch.
    message_bytes: usize,
    has_caught_up: bool,
    /// How often there has been nothing to take since the last batch.
    polls: u32,
    /// Redis's count of the messages that had joined, as of a report that found the queue empty.
    joins_when_empty: Option<u64>,
}

enum Next {
    /// Look again after this long at most.
    Wait(Duration),
    /// The queue has been freed, or has another reader.
    End,
}

impl Reader {
    pub fn new(
        dispatcher: Arc<Dispatcher>,
        loan: Loan,
        stop: CancellationToken,
        status: watch::Sender<BacklogStatus>,
    ) -> Self {
        Self {
            turns: Turns::new(dispatcher.clone(), loan.borrower.clone()),
            ordered: loan.borrower.part.is_ordered().then(|| OrderedBacklog::new(dispatcher.clone(), &loan)),
            message_bytes: dispatcher.node.settings.max_event_bytes,
            dispatcher,
            loan,
            stop,
            status,
            channel: None,
            front: None,
            batch_size: 1,
            has_caught_up: false,
            polls: 0,
            joins_when_empty: None,
        }
    }

    /// Returns when it has stopped starting deliveries. Those that have begun go on by themselves.
    pub async fn run(mut self, poll_interval: watch::Receiver<Duration>) {
        while !self.stop.is_cancelled() {
            let wait = match self.step().await {
                Ok(Next::Wait(Duration::ZERO)) => continue,
                Ok(Next::Wait(wait)) => wait,
                Ok(Next::End) => break,
                Err(_) => UNTIL_NEXT_POLL,
            };
            let wait = wait.min(*poll_interval.borrow());
            tokio::select! {
                () = sleep(wait) => {}
                () = self.something_ended() => {}
                () = self.stop.cancelled() => {}
            }
        }
        // The next reader needs to know what was put back. If this fails, the backlog's order may suffer.
        let _ = self.dispatcher.node.store.report_backlog(&self.loan, &self.loan.status, None).await;
        if let Some(channel) = self.channel {
            self.dispatcher.tasks.spawn(channel.close());
        }
    }

    /// Waits for the end of a request or a delivery that the queue's messages are waiting for.
    async fn something_ended(&self) {
        match (self.front.and(self.turns.gate()), &self.ordered) {
            (Some(gate), _) if !gate.has_room() => gate.request_ended().await,
            (Some(_), Some(ordered)) => ordered.delivery_ended().await,
            _ => std::future::pending().await,
        }
    }

    /// How long until a batch is worth taking.
    async fn time_to_wait(&mut self) -> Result<Duration, ServiceError> {
        self.turns.refresh().await?;
        self.front.take_if(|(_, seen_at)| seen_at.elapsed() >= FRONT_CHECK_INTERVAL);
        let Some((front, _)) = self.front.filter(|(front, _)| self.turns.may_stay(*front)) else {
            return Ok(Duration::ZERO);
        };
        let for_capacity = self.turns.wait_of(front);
        if !for_capacity.is_zero() {
            self.batch_size = 1;
        }
        match &mut self.ordered {
            Some(ordered) => ordered.time_until_next_batch(for_capacity).await,
            None => Ok(for_capacity),
        }
    }

    async fn step(&mut self) -> Result<Next, ServiceError> {
        let wait = self.time_to_wait().await?;
        if !wait.is_zero() {
            let is_time_to_count = self.polls.is_multiple_of(POLLS_PER_COUNT);
            self.polls = self.polls.wrapping_add(1);
            if !is_time_to_count {
                return Ok(Next::Wait(wait));
            }
        }
        let mut channel = match self.channel.take().filter(BacklogChannel::is_open) {
            Some(channel) => channel,
            None => self.dispatcher.pool.queues.open(self.loan.queue, self.loan.status.returned).await?,
        };
        let next = self.count_and_read(&mut channel, wait).await;
        self.loan.status.returned = channel.returned();
        self.channel = Some(channel);
        next
    }

    async fn count_and_read(
        &mut self,
        channel: &mut BacklogChannel,
        wait: Duration,
    ) -> Result<Next, ServiceError> {
        let depth = channel.depth().await?;
        self.update_status(depth.ready);
        let Some(joins) = self.report_or_free(depth).await? else { return Ok(Next::End) };
        if depth.ready == 0 {
            self.front = None;
            return Ok(Next::Wait(UNTIL_NEXT_POLL));
        }
        if !wait.is_zero() {
            return Ok(Next::Wait(wait));
        }

        let (memory, depth) = (&self.dispatcher.memory, depth.ready as usize);
        let fitting =
            (memory.batch_bytes / self.message_bytes).min(MAX_BYTES_IN_TRANSIT / joins.largest_bytes.max(1));
        let largest = fitting.clamp(1, MAX_BATCH.into());
        let count = self.batch_size.clamp(1, largest).min(depth);
        let bytes = count * self.message_bytes;
        let room = memory.room_for_batch(&self.loan.borrower.app_id, bytes);
        let Some(room) = self.stop.run_until_cancelled(room).await else { return Ok(Next::End) };
        let started_at = Instant::now();
        (self.front, self.polls) = (None, 0);
        let starter = Starter::new(self.dispatcher.clone(), self.loan.borrower.part, self.stop.clone());
        let batch = channel.take(count as u16, bytes).await?;
        let is_whole_queue = batch.count() >= depth;
        // If its messages were smaller than expected, the next batch can hold more of them.
        let is_largest = count == largest && batch.largest.next_power_of_two() >= self.message_bytes;
        self.message_bytes = batch.largest.next_power_of_two();
        let remainder = match &mut self.ordered {
            Some(ordered) => {
                ordered.start_deliveries(&mut self.turns, starter, batch, Extent { depth, is_largest }).await
            }
            None => plain::start_deliveries(&mut self.turns, starter, batch).await,
        };
        drop(room);

        self.has_caught_up =
            is_whole_queue && remainder.put_back.is_empty() && started_at.elapsed() <= CATCH_UP_TIME;
        self.batch_size = remainder.next_batch_size;
        if let Some(front) = remainder.front {
            (self.front, self.loan.status.oldest_waiting_at) =
                (Some((front, started_at)), Some(front.waiting_since));
        }
        channel.put_back(remainder.put_back).await?;
        Ok(Next::Wait(if remainder.is_stuck { UNTIL_NEXT_POLL } else { Duration::ZERO }))
    }

    fn update_status(&mut self, waiting: u32) {
        let (status, has_waiting) = (&mut self.loan.status, waiting > 0);
        let has_caught_up = std::mem::take(&mut self.has_caught_up);
        // Deliveries that wait for their own keys are no reason for those with other keys to wait.
        let waits_for_order = self.ordered.as_ref().is_some_and(|ordered| !ordered.is_short_of_capacity);
        status.is_holding = has_waiting && !has_caught_up && !waits_for_order;
        status.waiting = waiting;
        status.oldest_waiting_at = has_waiting.then(|| status.oldest_waiting_at.unwrap_or_else(time::now));
        status.reason = match self.turns.reason().filter(|_| has_waiting) {
            Some(reason) if waits_for_order && reason != WaitReason::Paused => Some(WaitReason::Order),
            reason => reason,
        };
        self.status.send_replace(*status);
    }

    /// Tells Redis how the backlog stands, and frees the queue if it is found empty twice in a row. Returns
    /// `None` if the loan has ended.
    async fn report_or_free(&mut self, depth: Depth) -> Result<Option<Joins>, StoreError> {
        let free_at_joins = self.joins_when_empty.take().filter(|_| depth.is_empty);
        let joins =
            self.dispatcher.node.store.report_backlog(&self.loan, &self.loan.status, free_at_joins).await?;
        self.joins_when_empty = joins.filter(|_| depth.is_empty).map(|joins| joins.count);
        Ok(joins)
    }
}
