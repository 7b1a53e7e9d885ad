//! A reader's channel to its queue, with the room in memory that its prefetch takes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hookladder_amqp::BrokerError;
use hookladder_queues::prefetch::{ByteBudget, MIN_GROWTH, Unfinished};
use hookladder_queues::subscription::Incoming;
use hookladder_store::backlogs::Loan;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::hand::ChannelState;
use crate::context::Dispatcher;

/// A plain backlog begins with few messages in hand, since those of a slow one would be held for long.
pub const FIRST_PREFETCH: u16 = 4;
const MAX_PREFETCH: usize = 2048;

/// The period over which [`ChannelState::pace`] is counted.
const PACE_PERIOD: Duration = Duration::from_secs(1);

pub struct Channel {
    closing: CancellationToken,
    pub unfinished: Arc<Unfinished>,
    pub prefetch: u16,
    /// It is more than `prefetch` if there was no room for it.
    wanted_prefetch: u16,
    /// See [`ChannelState::has_passed_redeliveries`].
    pub has_passed_redeliveries: bool,
    opened_at: Instant,
    active_at: Instant,
    /// When the present period began, and how many messages have left in the last one and in this.
    pace: (Instant, [usize; 2]),
    task: JoinHandle<Result<(), BrokerError>>,
}

/// A quarter more than the usual size, so that a run of larger messages does not overflow.
fn room_for_one(usual_bytes: usize) -> usize {
    usual_bytes + usual_bytes / 4 + 1
}

/// The largest prefetch that is of use to a queue with `waiting` messages, and that fits a reader's share of memory.
pub fn useful_prefetch(dispatcher: &Dispatcher, waiting: u32, usual_bytes: usize) -> u16 {
    let fitting = dispatcher.memory.backlogs.share() / room_for_one(usual_bytes);
    (waiting as usize * 2).max(FIRST_PREFETCH.into()).min(fitting).clamp(1, MAX_PREFETCH) as u16
}

impl Channel {
    /// It waits for room. The subscription then begins in the background.
    pub async fn open(
        dispatcher: &Arc<Dispatcher>,
        loan: &Loan,
        wanted_prefetch: u16,
        usual_bytes: usize,
        handle: impl FnMut(Incoming) + Send + 'static,
    ) -> Self {
        let (each, rooms) = (room_for_one(usual_bytes), &dispatcher.memory.backlogs);
        let room = rooms.take(&loan.borrower.app_id, usize::from(wanted_prefetch) * each, each).await;
        let (prefetch, now) = ((room.bytes / each) as u16, Instant::now());
        let unfinished = Unfinished::new(ByteBudget::new(room.bytes), usual_bytes, None);
        let closing = CancellationToken::new();
        let reading = dispatcher.pool.queues.clone().read(
            loan.queue,
            prefetch,
            unfinished.clone(),
            closing.clone(),
            handle,
        );
        let task = dispatcher.tasks.spawn(async move {
            let _room = room;
            reading.await
        });
        let (opened_at, active_at, pace, has_passed_redeliveries) = (now, now, (now, [0; 2]), false);
        Self {
            closing,
            unfinished,
            prefetch,
            wanted_prefetch,
            has_passed_redeliveries,
            opened_at,
            active_at,
            pace,
            task,
        }
    }

    pub fn is_closing(&self) -> bool {
        self.closing.is_cancelled()
    }

    /// How many messages it holds, if it has a live subscription.
    pub fn held(&self) -> Option<usize> {
        (self.unfinished.prefetch() > 0 && !self.is_closing()).then(|| self.unfinished.messages())
    }

    /// `left` is how many messages have been started or sent elsewhere.
    pub fn note_activity(&mut self, left: usize) {
        self.pace.1[1] += left;
        self.active_at = Instant::now();
    }

    pub fn state(&mut self, dispatcher: &Dispatcher, waiting: u32) -> ChannelState {
        let (now, (period_began_at, [left_before, left])) = (Instant::now(), self.pace);
        if now - period_began_at >= PACE_PERIOD {
            self.pace = (now, [left, 0]);
        }
        // Its age counts from the subscription, so that a slow broker cannot use up its time before it has read anything.
        if self.unfinished.prefetch() == 0 {
            self.opened_at = now;
        }
        let useful = useful_prefetch(dispatcher, waiting, self.unfinished.usual_bytes());
        ChannelState {
            age: now - self.opened_at,
            idle_for: now - self.active_at,
            prefetch: self.prefetch.into(),
            pace: left.max(left_before),
            is_full: self.unfinished.is_prefetch_used_up(),
            could_grow: useful / MIN_GROWTH >= self.wanted_prefetch,
            has_passed_redeliveries: self.has_passed_redeliveries,
            others_wait_for_room: dispatcher.memory.backlogs.is_anyone_waiting(),
        }
    }

    /// Returns once all that was not acknowledged is back in the queue. Drop the messages in hand first.
    pub async fn close(self) -> Result<(), BrokerError> {
        self.closing.cancel();
        self.task.await.unwrap_or(Err(BrokerError::Closed))
    }
}
