//! Handles the batches from an ordered backlog, in which only the heads of lines can go.
//!
//! Redis knows how many heads the queue holds, so the queue is left alone while there are none. Otherwise the
//! reader takes batches from the front, starts the heads that it finds, and follows each with the next in its line.
//! What is left of a batch is put back. Only if heads lie beyond the largest batch does the rest go to the tail
//! of the queue instead, and so on until those have been found. That is a **pass**.

use std::collections::HashSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hookladder_model::message::Delivery;
use hookladder_node::ServiceError;
use hookladder_queues::backlog::Batch;
use hookladder_queues::deliveries;
use hookladder_queues::receipt::Receipt;
use hookladder_runtime::lock;
use hookladder_store::StoreError;
use hookladder_store::backlogs::{Borrower, Loan};
use hookladder_store::lines::{Heads, Place};
use tokio::sync::Notify;

use super::batch::{BATCH_TIME, Remainder, Starter, next_batch_size};
use super::lost_heads::LostHeads;
use super::turns::{Decision, Turns, UNTIL_NEXT_POLL};
use crate::context::Dispatcher;
use crate::order::{self, Standing, Ticket, Tickets};

pub struct OrderedBacklog {
    dispatcher: Arc<Dispatcher>,
    borrower: Borrower,
    queue: usize,
    tickets: Tickets,
    under_way: Arc<UnderWay>,
    /// The place of the queue's first message, if that has been put back.
    front_place: Option<Place>,
    /// Whether a head is waiting for the webhook's limits or for a pause to end.
    pub is_short_of_capacity: bool,
    pass: Option<Pass>,
    /// A pass that has missed a head is not followed by another before this time.
    rest_until: Instant,
    lost_heads: LostHeads,
}

/// The deliveries that this reader has started, and whose steps have not been recorded yet.
#[derive(Default)]
struct UnderWay {
    places: Mutex<HashSet<Place>>,
    one_ended: Notify,
}

/// One of those.
struct Started {
    under_way: Arc<UnderWay>,
    place: Place,
    _ticket: Ticket,
}

impl Drop for Started {
    fn drop(&mut self) {
        lock(&self.under_way.places).remove(&self.place);
        self.under_way.one_ended.notify_one();
    }
}

struct Pass {
    started_at: Instant,
    /// How many of the messages that were in the queue at its start it has still to look at.
    unseen: usize,
}

struct Message {
    delivery: Delivery,
    place: Place,
    receipt: Receipt,
}

/// What could not be started of a batch.
struct Leftovers {
    /// In the queue's order.
    waiting: Vec<Message>,
    /// How far into the batch the last message lay that has left the queue.
    used_length: usize,
    /// Whether a head is among them, for which the webhook had no capacity.
    was_refused: bool,
}

enum NextStep {
    /// Nothing waits for order, or the webhook's capacity is what limits the reader.
    KeepPace,
    /// The batch held all heads, and the next need not reach much further than they lay.
    TakeFewer,
    /// There are heads beyond the batch, and a larger one may reach them.
    TakeMore,
    /// There are heads beyond the batch, and enough of it has left that the next one reaches further.
    TakeAgain,
    /// There are heads beyond the largest batch.
    MoveToTail,
}

/// How a batch lies in its queue.
#[derive(Clone, Copy)]
pub struct Extent {
    /// How many messages the queue held, the batch included.
    pub depth: usize,
    /// Whether no larger batch can be taken.
    pub is_largest: bool,
}

impl OrderedBacklog {
    pub fn new(dispatcher: Arc<Dispatcher>, loan: &Loan) -> Self {
        Self {
            dispatcher,
            borrower: loan.borrower.clone(),
            queue: loan.queue,
            tickets: Tickets::default(),
            under_way: Arc::default(),
            front_place: None,
            is_short_of_capacity: loan.status.is_holding,
            pass: None,
            rest_until: Instant::now(),
            lost_heads: LostHeads::default(),
        }
    }

    /// Waits until a delivery has ended, which may have made another one a head.
    pub async fn delivery_ended(&self) {
        self.under_way.one_ended.notified().await;
    }

    /// How long until a batch is worth taking. `for_capacity` is how long any delivery would have to wait.
    pub async fn time_until_next_batch(&mut self, for_capacity: Duration) -> Result<Duration, ServiceError> {
        let Some(front) = &self.front_place else { return Ok(for_capacity) };
        let heads = self.heads(front, &[]).await?;
        let has_work = heads.unfound > 0 || !heads.is_front_in_line;
        self.is_short_of_capacity = has_work && !for_capacity.is_zero();
        if has_work {
            return Ok(for_capacity.max(self.rest_until.saturating_duration_since(Instant::now())));
        }
        self.pass = None;
        self.lost_heads.look(&self.dispatcher, &self.borrower).await?;
        Ok(UNTIL_NEXT_POLL)
    }

    async fn heads(&self, front: &Place, in_hand: &[Message]) -> Result<Heads, StoreError> {
        let mut places = lock(&self.under_way.places).clone();
        places.extend(in_hand.iter().map(|message| message.place.clone()));
        let Borrower { app_id, webhook_id, part } = &self.borrower;
        self.dispatcher.node.store.heads(app_id, webhook_id, *part, front, &places).await
    }

    pub async fn start_deliveries(
        &mut self,
        turns: &mut Turns,
        starter: Starter,
        batch: Batch,
        extent: Extent,
    ) -> Remainder {
        let (count, started_at) = (batch.count(), starter.started_at);
        let decoded = batch.messages.into_iter().filter_map(|(body, receipt)| starter.decode(body, receipt));
        let messages =
            decoded.map(|(delivery, receipt)| Message { place: Place::of(&delivery), delivery, receipt });
        let Leftovers { mut waiting, used_length, was_refused } =
            self.start_heads(turns, &starter, messages.collect()).await;
        let mut put_back = starter.finish().await;
        self.is_short_of_capacity = was_refused || !put_back.is_empty();
        put_back.extend(batch.overflow);

        let consumed = count - waiting.len() - put_back.len();
        let (next_size, is_getting_further) = match self.next_step(&waiting, count, consumed, extent).await {
            NextStep::KeepPace => (next_batch_size(consumed, consumed == count, started_at.elapsed()), false),
            NextStep::TakeFewer => {
                self.pass = None;
                (used_length * 2, false)
            }
            NextStep::TakeMore => (count * 4, true),
            NextStep::TakeAgain => (count, true),
            NextStep::MoveToTail => (count, self.continue_pass(&mut waiting, count, extent.depth).await),
        };
        self.front_place = waiting.first().map(|message| message.place.clone());
        let front = waiting.first().map(|message| turns.waiter_of(&message.delivery));
        put_back.extend(waiting.into_iter().map(|message| message.receipt));
        Remainder {
            put_back,
            front,
            next_batch_size: next_size,
            is_stuck: consumed == 0 && !is_getting_further,
        }
    }

    /// Decides after a batch of `count` messages, of which `consumed` have left the queue.
    async fn next_step(
        &self,
        waiting: &[Message],
        count: usize,
        consumed: usize,
        extent: Extent,
    ) -> NextStep {
        let Some(first) = waiting.first().filter(|_| !self.is_short_of_capacity) else {
            return NextStep::KeepPace;
        };
        // If Redis is unavailable, the reader finds that out before its next batch.
        let Ok(heads) = self.heads(&first.place, waiting).await else { return NextStep::KeepPace };
        if heads.unfound == 0 {
            NextStep::TakeFewer
        } else if !extent.is_largest && count < extent.depth {
            NextStep::TakeMore
        } else if consumed > count / 8 {
            NextStep::TakeAgain
        } else {
            NextStep::MoveToTail
        }
    }

    /// Starts the heads among `messages`, and each of the others as it becomes one, until the batch's time is up.
    async fn start_heads(&self, turns: &mut Turns, starter: &Starter, messages: Vec<Message>) -> Leftovers {
        // Deliveries are published side by side, so a line's messages can lie in the queue a little out of order.
        let mut by_place = Vec::from_iter(messages.into_iter().enumerate());
        by_place.sort_by(|(_, a), (_, b)| a.place.cmp(&b.place));
        let ticketed = by_place.into_iter().map(|(index, message)| {
            let may_stay = turns.may_stay(turns.waiter_of(&message.delivery));
            (index, may_stay.then(|| self.tickets.issue(&message.delivery, false)), message)
        });
        let mut ticketed = Vec::from_iter(ticketed);
        ticketed.sort_by_key(|(index, ..)| *index);

        let (turns, was_refused) = (tokio::sync::Mutex::new(turns), AtomicBool::new(false));
        let attempts = ticketed
            .into_iter()
            .map(|(_, ticket, message)| self.start_if_first(&turns, starter, &was_refused, ticket, message));
        let if_waiting = join_all(attempts).await;
        Leftovers {
            used_length: if_waiting.iter().rposition(Option::is_none).map_or(0, |last_gone| last_gone + 1),
            waiting: if_waiting.into_iter().flatten().collect(),
            was_refused: was_refused.into_inner(),
        }
    }

    /// Returns the message if it has to wait. One that has to leave the backlog has no `ticket`.
    async fn start_if_first(
        &self,
        turns: &tokio::sync::Mutex<&mut Turns>,
        starter: &Starter,
        was_refused: &AtomicBool,
        ticket: Option<Ticket>,
        message: Message,
    ) -> Option<Message> {
        let reroute = |Message { delivery, receipt, .. }| {
            starter.reroute(delivery, receipt);
            None
        };
        let Some(mut ticket) = ticket else { return reroute(message) };
        let standing =
            ticket.standing(starter.deadline(), order::ask_redis(&self.dispatcher, &message.delivery));
        match starter.stop.run_until_cancelled(standing).await {
            // It is a copy of a message whose delivery is under way, and will be dropped once that is recorded.
            Some(Standing::First) if lock(&self.under_way.places).contains(&message.place) => {
                return Some(message);
            }
            Some(Standing::First) => {}
            Some(Standing::InNoLine) => return reroute(message),
            Some(Standing::Behind) | None => return Some(message),
        }
        let mut turns = turns.lock().await;
        let decision = match starter.may_start_more() && !was_refused.load(Relaxed) {
            true => {
                let waiter = turns.waiter_of(&message.delivery);
                turns.take(waiter, 1).await
            }
            false => Decision::NotYet,
        };
        match decision {
            Decision::Granted(slot) => {
                let Message { delivery, place, receipt } = message;
                lock(&self.under_way.places).insert(place.clone());
                starter.start(
                    delivery,
                    slot,
                    receipt,
                    Started { under_way: self.under_way.clone(), place, _ticket: ticket },
                );
                None
            }
            Decision::Elsewhere => reroute(message),
            Decision::NotYet => {
                was_refused.store(true, Relaxed);
                Some(message)
            }
        }
    }

    /// Moves what is `waiting` of a batch of `count` to the tail, unless the whole queue has now been seen.
    /// Returns whether it did.
    async fn continue_pass(&mut self, waiting: &mut Vec<Message>, count: usize, depth: usize) -> bool {
        let pass = self.pass.get_or_insert_with(|| Pass { started_at: Instant::now(), unseen: depth });
        pass.unseen = pass.unseen.min(depth).saturating_sub(count);
        if pass.unseen == 0 {
            self.rest_until = Instant::now() + pass.started_at.elapsed().min(BATCH_TIME * 2);
            self.pass = None;
            // If this fails, the next pass looks again.
            let _ = self.lost_heads.look(&self.dispatcher, &self.borrower).await;
            return false;
        }
        let queue = self.dispatcher.node.topology.namespace.backlog(self.queue);
        let copies = Vec::from_iter(
            waiting.iter().map(|message| deliveries::to_queue(&message.delivery, queue.clone())),
        );
        if self.dispatcher.publisher.publish(copies).await.is_err() {
            self.pass = None;
            return false;
        }
        waiting.drain(..).for_each(|message| message.receipt.ack());
        true
    }
}
