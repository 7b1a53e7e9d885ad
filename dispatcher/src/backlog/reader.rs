//! Reads one backlog: takes a batch when its first message can go, starts the deliveries in their order, and
//! puts back the rest.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hookladder_amqp::BrokerError;
use hookladder_model::message::Delivery;
use hookladder_queues::backlog::{BacklogChannel, Batch, Depth, MAX_BATCH};
use hookladder_queues::receipt::Receipt;
use hookladder_runtime::shares::Permits;
use hookladder_shared::time::{self, MINUTE};
use hookladder_store::StoreError;
use hookladder_store::backlogs::{BacklogStatus, Joins, Loan};
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::turns::{Decision, Head, Turns, UNTIL_NEXT_POLL};
use crate::claim::{claim, claim_and_deliver, set_aside};
use crate::context::Dispatcher;
use crate::deliver::deliver_from_backlog;
use crate::gate::Slot;

/// A batch is as large as the webhook takes in about this time. What has not begun after twice that is put back.
const BATCH_TIME: Duration = Duration::from_secs(1);

/// A reader has caught up if it begins all that is in its queue within this time. New deliveries then stop
/// joining the queue, which would otherwise never be empty under steady traffic.
const CATCH_UP_TIME: Duration = Duration::from_millis(100);

/// A reader that waits counts its queue's messages at every eighth poll.
const POLLS_PER_COUNT: u32 = 8;

/// A waiting reader looks at its first message again this often, in case an operator has purged the queue or a
/// frozen dispatcher has put something back.
const HEAD_CHECK_INTERVAL: Duration = MINUTE.saturating_mul(5);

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
    channel: Option<BacklogChannel>,
    /// The last message that was looked at, and when. The one that is now first in the queue is either that one
    /// or a later one, so it is not worth taking until that one could go.
    head: Option<(Head, Instant)>,
    batch_size: u16,
    /// How much memory to reserve for each message of the next batch.
    message_bytes: usize,
    has_caught_up: bool,
    /// How often the head has been found waiting since the last batch.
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

/// The connections log a service's errors, so a reader only has to try again.
#[derive(Debug, thiserror::Error)]
enum Unavailable {
    #[error(transparent)]
    Broker(#[from] BrokerError),
    #[error(transparent)]
    Store(#[from] StoreError),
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
            message_bytes: dispatcher.node.settings.max_event_bytes,
            dispatcher,
            loan,
            stop,
            status,
            channel: None,
            head: None,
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
            let room_for_head = async {
                match self.turns.gate().filter(|gate| self.head.is_some() && !gate.has_room()) {
                    Some(gate) => gate.request_ended().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                () = sleep(wait) => {}
                () = room_for_head => {}
                () = self.stop.cancelled() => {}
            }
        }
        // The next reader needs to know what was put back. If this fails, the backlog's order may suffer.
        let _ = self.dispatcher.node.store.report_backlog(&self.loan, &self.loan.status, None).await;
        if let Some(channel) = self.channel {
            self.dispatcher.tasks.spawn(channel.close());
        }
    }

    async fn step(&mut self) -> Result<Next, Unavailable> {
        self.turns.refresh().await?;
        self.head.take_if(|(_, seen_at)| seen_at.elapsed() >= HEAD_CHECK_INTERVAL);
        let wait = self.head.map_or(Duration::ZERO, |(head, _)| self.turns.wait_of(head));
        if !wait.is_zero() {
            let is_time_to_count = self.polls.is_multiple_of(POLLS_PER_COUNT);
            (self.polls, self.batch_size) = (self.polls.wrapping_add(1), 1);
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

    /// `wait` is how long the first message has to wait.
    async fn count_and_read(
        &mut self,
        channel: &mut BacklogChannel,
        wait: Duration,
    ) -> Result<Next, Unavailable> {
        let depth = channel.depth().await?;
        let Some(joins) = self.report(depth).await? else { return Ok(Next::End) };
        if depth.ready == 0 {
            self.head = None;
            return Ok(Next::Wait(UNTIL_NEXT_POLL));
        }
        if !wait.is_zero() {
            return Ok(Next::Wait(wait));
        }

        let memory = &self.dispatcher.memory;
        let fitting =
            (memory.batch_bytes / self.message_bytes).min(MAX_BYTES_IN_TRANSIT / joins.largest_bytes.max(1));
        let count = usize::from(self.batch_size).min(fitting).clamp(1, depth.ready as usize);
        let bytes = count * self.message_bytes;
        let room = memory.room_for_batch(&self.loan.borrower.app_id, bytes);
        let Some(room) = self.stop.run_until_cancelled(room).await else { return Ok(Next::End) };
        let started_at = Instant::now();
        (self.head, self.polls) = (None, 0);
        let batch = channel.take(count as u16, bytes).await?;
        self.message_bytes = batch.largest.next_power_of_two();
        let (consumed, to_requeue) = self.begin_in_order(batch, room).await;

        let (took, is_all_consumed) = (started_at.elapsed(), to_requeue.is_empty());
        self.has_caught_up = is_all_consumed && consumed >= depth.ready as usize && took <= CATCH_UP_TIME;
        self.batch_size = next_batch_size(consumed, is_all_consumed, took);
        channel.put_back(to_requeue).await?;
        // The head was refused although it looks ready. Without a pause, this could go round and round.
        let is_stuck = consumed == 0 && self.head.is_some_and(|(head, _)| self.turns.wait_of(head).is_zero());
        Ok(Next::Wait(if is_stuck { UNTIL_NEXT_POLL } else { Duration::ZERO }))
    }

    /// Tells Redis how the backlog stands, and frees the queue if it is found empty twice in a row. Returns
    /// `None` if the loan has ended.
    async fn report(&mut self, depth: Depth) -> Result<Option<Joins>, StoreError> {
        let (status, has_waiting) = (&mut self.loan.status, depth.ready > 0);
        status.is_holding = has_waiting && !std::mem::take(&mut self.has_caught_up);
        status.waiting = depth.ready;
        status.oldest_waiting_at = has_waiting.then(|| status.oldest_waiting_at.unwrap_or_else(time::now));
        status.reason = self.turns.reason().filter(|_| has_waiting);
        self.status.send_replace(*status);
        let free_at_joins = self.joins_when_empty.take().filter(|_| depth.is_empty);
        let joins =
            self.dispatcher.node.store.report_backlog(&self.loan, &self.loan.status, free_at_joins).await?;
        self.joins_when_empty = joins.filter(|_| depth.is_empty).map(|joins| joins.count);
        Ok(joins)
    }

    /// Starts the batch's deliveries one after another, until one has to wait. Returns how many messages have
    /// left the backlog, and the receipts of the rest. `room` is the batch's memory.
    async fn begin_in_order(&mut self, batch: Batch, room: Permits) -> (usize, Vec<Receipt>) {
        let (dispatcher, started_at, count) = (self.dispatcher.clone(), Instant::now(), batch.messages.len());
        let (put_back, mut came_back) = mpsc::unbounded_channel();
        let (mut messages, mut to_requeue) = (batch.messages.into_iter(), batch.overflow);
        let (rerouting, mut consumed) = (TaskTracker::new(), 0);
        while started_at.elapsed() < BATCH_TIME * 2
            && !self.stop.is_cancelled()
            && let Some((body, receipt)) = messages.next()
        {
            let delivery = match Delivery::decode(&body) {
                Ok(delivery) => delivery,
                Err(unreadable) => {
                    let work = set_aside(dispatcher.clone(), unreadable, body, receipt);
                    dispatcher.tasks.spawn(rerouting.track_future(work));
                    consumed += 1;
                    continue;
                }
            };
            let head = self.turns.head_of(&delivery);
            (self.head, self.loan.status.oldest_waiting_at) =
                (Some((head, started_at)), Some(head.waiting_since));
            match self.turns.take(head, count - consumed).await {
                Decision::Granted(slot) if came_back.is_empty() => {
                    dispatcher.tasks.spawn(begin(
                        dispatcher.clone(),
                        delivery,
                        slot,
                        receipt,
                        put_back.clone(),
                    ));
                }
                Decision::Elsewhere => {
                    let work = claim_and_deliver(dispatcher.clone(), delivery, receipt);
                    dispatcher.tasks.spawn(rerouting.track_future(work));
                }
                Decision::Granted(_) | Decision::NotYet => {
                    to_requeue.push(receipt);
                    break;
                }
            }
            consumed += 1;
        }
        to_requeue.extend(messages.map(|(_, receipt)| receipt));

        // Nothing else slows down rerouting, so the next batch waits a while for it.
        rerouting.close();
        let _ = timeout(BATCH_TIME, rerouting.wait()).await;
        drop((room, put_back));
        // This ends once each delivery has either begun its request or come back.
        while let Some(receipt) = came_back.recv().await {
            to_requeue.push(receipt);
            consumed -= 1;
        }
        (consumed, to_requeue)
    }
}

async fn begin(
    dispatcher: Arc<Dispatcher>,
    delivery: Delivery,
    slot: Slot,
    receipt: Receipt,
    put_back: mpsc::UnboundedSender<Receipt>,
) {
    match claim(&dispatcher, delivery).await {
        Some(leased) => deliver_from_backlog(&dispatcher, leased, slot, receipt, put_back).await,
        None => receipt.ack(),
    }
}

/// As many as would begin in [`BATCH_TIME`] at the last batch's pace. It grows at most fourfold, and only after
/// a batch that was begun in full.
fn next_batch_size(consumed: usize, is_all_consumed: bool, took: Duration) -> u16 {
    let at_this_pace = consumed as f64 * BATCH_TIME.div_duration_f64(took);
    let most = if is_all_consumed { consumed * 4 } else { consumed };
    (at_this_pace as usize).min(most).clamp(1, MAX_BATCH.into()) as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_grows_while_it_goes_fast_and_shrinks_to_a_seconds_worth() {
        let millis = Duration::from_millis;
        assert_eq!(next_batch_size(4, true, millis(2)), 16);
        assert_eq!(next_batch_size(1000, true, millis(50)), MAX_BATCH);
        assert_eq!(next_batch_size(20, true, millis(2000)), 10);
        assert_eq!(next_batch_size(8, false, millis(500)), 8);
        assert_eq!(next_batch_size(0, false, millis(1)), 1);
    }
}
