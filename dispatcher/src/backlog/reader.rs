//! Reads one backlog: takes a batch when its first message can go, starts the deliveries in their order, and
//! puts back the rest.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hookladder_amqp::BrokerError;
use hookladder_model::message::Delivery;
use hookladder_queues::backlog::{BacklogChannel, Batch, Depth, MAX_BATCH};
use hookladder_queues::receipt::Receipt;
use hookladder_shared::time::MINUTE;
use hookladder_store::StoreError;
use hookladder_store::backlogs::{BacklogStatus, Loan};
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::turns::{Head, Turn, Turns};
use crate::claim::{claim, claim_and_deliver, set_aside};
use crate::context::Dispatcher;
use crate::deliver::deliver_from_backlog;

/// A batch is as large as the webhook takes in about this time. What has not begun after twice that is put back.
const BATCH_TIME: Duration = Duration::from_secs(1);

/// A reader has caught up if it begins all that is in its queue within this time. New deliveries then stop
/// joining the queue, which would otherwise never be empty under steady traffic.
const CATCH_UP_TIME: Duration = Duration::from_millis(100);

/// A reader that waits counts its queue's messages at every fourth poll.
const POLLS_PER_COUNT: u32 = 4;

/// A waiting reader looks at its first message again this often, in case an operator has purged the queue or a
/// frozen dispatcher has put something back.
const HEAD_CHECK_INTERVAL: Duration = MINUTE.saturating_mul(5);

pub struct Reader {
    dispatcher: Arc<Dispatcher>,
    loan: Loan,
    stop: CancellationToken,
    status: watch::Sender<BacklogStatus>,
    turns: Turns,
    channel: Option<BacklogChannel>,
    /// The first message in the queue, if it was put back, and when.
    head: Option<(Head, Instant)>,
    batch_size: u16,
    /// How much memory to reserve for each message of the next batch.
    message_bytes: usize,
    has_caught_up: bool,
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
                Err(_) => Duration::MAX,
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
        if let Some(channel) = self.channel {
            self.dispatcher.tasks.spawn(channel.close());
        }
    }

    async fn step(&mut self) -> Result<Next, Unavailable> {
        self.turns.refresh().await?;
        self.head.take_if(|(_, seen_at)| seen_at.elapsed() >= HEAD_CHECK_INTERVAL);
        let wait = self.head.map_or(Duration::ZERO, |(head, _)| self.turns.wait_of(head));
        self.polls = if wait.is_zero() { 0 } else { (self.polls + 1) % POLLS_PER_COUNT };
        if self.polls > 1 {
            return Ok(Next::Wait(wait));
        }

        let mut channel = match self.channel.take().filter(BacklogChannel::is_open) {
            Some(channel) => channel,
            None => self.dispatcher.pool.queues.open(self.loan.queue).await?,
        };
        let next = self.count_and_read(&mut channel, wait).await;
        self.channel = Some(channel);
        next
    }

    /// `wait` is how long the first message has to wait.
    async fn count_and_read(
        &mut self,
        channel: &mut BacklogChannel,
        wait: Duration,
    ) -> Result<Next, Unavailable> {
        let mut depth = channel.depth().await?;
        // The broker's count may not yet include what has just been put back.
        if self.head.is_some() {
            depth = Depth { ready: depth.ready.max(1), is_empty: false };
        }
        if !self.report(depth).await? {
            return Ok(Next::End);
        }
        if depth.ready == 0 {
            return Ok(Next::Wait(Duration::MAX));
        }
        if !wait.is_zero() {
            return Ok(Next::Wait(wait));
        }

        let memory = &self.dispatcher.memory;
        let fitting = (memory.batch_bytes / self.message_bytes).max(1);
        let count = usize::from(self.batch_size).min(fitting).min(depth.ready as usize);
        let bytes = count * self.message_bytes;
        let room = memory.room_for_batch(&self.loan.borrower.app_id, bytes);
        let Some(_room) = self.stop.run_until_cancelled(room).await else { return Ok(Next::End) };
        let started_at = Instant::now();
        self.head = None;
        let batch = channel.take(count as u16, bytes).await?;
        self.message_bytes = batch.largest.next_power_of_two();
        let (begun, left) = self.begin_in_order(batch).await;

        let (took, is_all_begun) = (started_at.elapsed(), left.is_empty());
        self.has_caught_up = is_all_begun && begun >= depth.ready as usize && took <= CATCH_UP_TIME;
        self.batch_size = next_batch_size(begun, is_all_begun, took);
        channel.put_back(left).await?;
        // The head was refused although it looked ready. Without a pause, this could go round and round.
        let is_stuck = begun == 0 && self.head.is_some_and(|(head, _)| self.turns.wait_of(head).is_zero());
        Ok(Next::Wait(if is_stuck { Duration::MAX } else { Duration::ZERO }))
    }

    /// Tells Redis how the backlog stands, and frees the queue if it is found empty twice in a row. Returns
    /// whether the loan goes on.
    async fn report(&mut self, depth: Depth) -> Result<bool, StoreError> {
        let has_waiting = depth.ready > 0;
        let status = BacklogStatus {
            is_holding: has_waiting && !self.has_caught_up,
            waiting: depth.ready,
            oldest_waiting_at: self.loan.status.oldest_waiting_at.filter(|_| has_waiting),
            reason: self.turns.reason().filter(|_| has_waiting),
        };
        self.status.send_replace(status);
        let free_at_joins = self.joins_when_empty.take().filter(|_| depth.is_empty);
        let joins = self.dispatcher.node.store.report_backlog(&self.loan, &status, free_at_joins).await?;
        self.joins_when_empty = joins.filter(|_| depth.is_empty);
        Ok(joins.is_some())
    }

    /// Starts the batch's deliveries one after another, until one has to wait. Returns how many have begun, and
    /// the receipts of the rest.
    async fn begin_in_order(&mut self, batch: Batch) -> (usize, Vec<Receipt>) {
        let (dispatcher, started_at) = (self.dispatcher.clone(), Instant::now());
        let (put_back, mut returned) = mpsc::unbounded_channel();
        let (mut left, leaving, count) = (batch.overflow, TaskTracker::new(), batch.messages.len());
        let (mut messages, mut begun, mut last_head) = (batch.messages.into_iter(), 0, None);
        while returned.is_empty()
            && started_at.elapsed() < BATCH_TIME * 2
            && !self.stop.is_cancelled()
            && let Some((body, receipt)) = messages.next()
        {
            let delivery = match Delivery::decode(&body) {
                Ok(delivery) => delivery,
                Err(unreadable) => {
                    dispatcher.tasks.spawn(leaving.track_future(set_aside(
                        dispatcher.clone(),
                        unreadable,
                        body,
                        receipt,
                    )));
                    begun += 1;
                    continue;
                }
            };
            let head = *last_head.insert(self.turns.head_of(&delivery));
            self.loan.status.oldest_waiting_at = Some(head.waiting_since);
            match self.turns.take(head, count - begun).await {
                Turn::Granted(slot) => {
                    let (dispatcher, put_back) = (dispatcher.clone(), put_back.clone());
                    self.dispatcher.tasks.spawn(async move {
                        match claim(&dispatcher, delivery).await {
                            Some(leased) => {
                                deliver_from_backlog(&dispatcher, leased, slot, receipt, put_back).await
                            }
                            None => receipt.ack(),
                        }
                    });
                }
                Turn::Elsewhere => {
                    dispatcher.tasks.spawn(leaving.track_future(claim_and_deliver(
                        dispatcher.clone(),
                        delivery,
                        receipt,
                    )));
                }
                Turn::NotYet => {
                    self.head = Some((head, Instant::now()));
                    left.push(receipt);
                    break;
                }
            }
            begun += 1;
        }
        left.extend(messages.map(|(_, receipt)| receipt));

        // This ends once each delivery has either begun its request or come back.
        drop(put_back);
        while let Some(receipt) = returned.recv().await {
            self.head = last_head.map(|head| (head, Instant::now()));
            left.push(receipt);
            begun -= 1;
        }
        // No window holds back the messages that leave, so the next batch waits for them.
        leaving.close();
        let _ = timeout(BATCH_TIME, leaving.wait()).await;
        (begun, left)
    }
}

/// As many as would begin in [`BATCH_TIME`] at the last batch's pace. It grows at most fourfold, and only after
/// a batch that was begun in full.
fn next_batch_size(begun: usize, is_all_begun: bool, took: Duration) -> u16 {
    let at_this_pace = begun as f64 * BATCH_TIME.div_duration_f64(took);
    let most = if is_all_begun { begun * 4 } else { begun };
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
