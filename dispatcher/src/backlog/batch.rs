//! Starts the deliveries of one batch from a backlog, and collects those that have to wait after all.

use std::sync::Arc;
use std::time::Duration;

use hookladder_model::message::Delivery;
use hookladder_queues::receipt::Receipt;
use hookladder_store::backlogs::Part;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::turns::Waiter;
use crate::claim::{claim, claim_and_deliver, set_aside};
use crate::context::Dispatcher;
use crate::deliver::deliver_from_backlog;
use crate::gate::Slot;

/// A batch is as large as the webhook takes in about this time. What has not begun after twice that is put back.
pub const BATCH_TIME: Duration = Duration::from_secs(1);

/// What is left to do after a batch.
pub struct Remainder {
    pub put_back: Vec<Receipt>,
    /// What the queue's first message is known to wait for, if anything.
    pub front: Option<Waiter>,
    /// The reader keeps it within its limits.
    pub next_batch_size: usize,
    /// Taking the next batch at once would get no further than this one did.
    pub is_stuck: bool,
}

pub struct Starter {
    dispatcher: Arc<Dispatcher>,
    part: Part,
    pub stop: CancellationToken,
    pub started_at: Instant,
    rerouting: TaskTracker,
    put_back: mpsc::UnboundedSender<Receipt>,
    came_back: mpsc::UnboundedReceiver<Receipt>,
}

impl Starter {
    pub fn new(dispatcher: Arc<Dispatcher>, part: Part, stop: CancellationToken) -> Self {
        let (put_back, came_back) = mpsc::unbounded_channel();
        Self {
            dispatcher,
            part,
            stop,
            started_at: Instant::now(),
            rerouting: TaskTracker::new(),
            put_back,
            came_back,
        }
    }

    pub fn deadline(&self) -> Instant {
        self.started_at + BATCH_TIME * 2
    }

    /// False once the time is up, the reader is stopping, or a delivery has come back.
    pub fn may_start_more(&self) -> bool {
        Instant::now() < self.deadline() && !self.stop.is_cancelled() && self.came_back.is_empty()
    }

    /// Returns `None` for a message that is no readable delivery, and sets it aside.
    pub fn decode(&self, body: Vec<u8>, receipt: Receipt) -> Option<(Delivery, Receipt)> {
        match Delivery::decode(&body) {
            Ok(delivery) => Some((delivery, receipt)),
            Err(unreadable) => {
                let work = set_aside(self.dispatcher.clone(), unreadable, body, receipt);
                self.dispatcher.tasks.spawn(self.rerouting.track_future(work));
                None
            }
        }
    }

    /// For [`Decision::Elsewhere`](super::turns::Decision::Elsewhere).
    pub fn reroute(&self, delivery: Delivery, receipt: Receipt) {
        let work = claim_and_deliver(self.dispatcher.clone(), delivery, receipt);
        self.dispatcher.tasks.spawn(self.rerouting.track_future(work));
    }

    /// `until_recorded` is dropped when the delivery's step has been recorded.
    pub fn start(
        &self,
        delivery: Delivery,
        slot: Slot,
        receipt: Receipt,
        until_recorded: impl Send + 'static,
    ) {
        let (dispatcher, part, put_back) = (self.dispatcher.clone(), self.part, self.put_back.clone());
        self.dispatcher.tasks.spawn(async move {
            match claim(&dispatcher, delivery).await {
                Some(leased) => {
                    deliver_from_backlog(&dispatcher, leased, part, slot, receipt, put_back).await
                }
                None => receipt.ack(),
            }
            drop(until_recorded);
        });
    }

    /// Waits until each delivery that was started has either begun its request or come back, and returns the latter.
    pub async fn finish(mut self) -> Vec<Receipt> {
        // Nothing else slows down rerouting, so the next batch waits a while for it.
        self.rerouting.close();
        let _ = timeout(BATCH_TIME, self.rerouting.wait()).await;
        drop(self.put_back);
        let mut receipts = Vec::new();
        while self.came_back.recv_many(&mut receipts, usize::MAX).await > 0 {}
        receipts
    }
}

/// As many as would begin in [`BATCH_TIME`] at the last batch's pace. It grows at most fourfold, and only after
/// a batch that was begun in full.
pub fn next_batch_size(consumed: usize, is_all_consumed: bool, took: Duration) -> usize {
    let at_this_pace = consumed as f64 * BATCH_TIME.div_duration_f64(took);
    let most = if is_all_consumed { consumed * 4 } else { consumed };
    (at_this_pace as usize).min(most)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_grows_while_it_goes_fast_and_shrinks_to_a_seconds_worth() {
        let millis = Duration::from_millis;
        assert_eq!(next_batch_size(4, true, millis(2)), 16);
        assert_eq!(next_batch_size(1000, true, millis(50)), 4000);
        assert_eq!(next_batch_size(20, true, millis(2000)), 10);
        assert_eq!(next_batch_size(8, false, millis(500)), 8);
        assert_eq!(next_batch_size(0, false, millis(1)), 0);
    }
}
