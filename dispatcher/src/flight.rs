//! One leased delivery, from its claim to its record.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hookladder_shared::message::Delivery;
use hookladder_shared::model::delivery::Standing;
use hookladder_shared::node::registry::AppView;
use hookladder_shared::store::claims::{LEASE, Lease, Record, Renew, Step};
use hookladder_shared::time::{self, Millis};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::hold::Hold;
use crate::memory::Payload;
use crate::{Dispatcher, admit, attempt, settle};

/// An attempt lets go of its message after this long, or at the first glance that finds others waiting.
const PATIENCE: Duration = Duration::from_secs(1);
const GLANCE: Duration = Duration::from_millis(300);

/// Each delivery's guard copy holds the whole event. Where one message's copies would come to more
/// than this, it is cheaper to keep the message, for as long as that holds up no other.
const COSTLY_COPIES: usize = 16 << 20;

/// How soon a guard copy looks whether its attempt has been recorded. It bounds the delay after
/// a crash; shorter, and each hanging request would send its copy round the queues more often.
pub const GUARD_WAIT: Duration = Duration::from_secs(15);

pub struct Flight {
    pub delivery: Delivery,
    pub lease: Arc<Lease>,
    /// The app as the claim found it, if this node had it.
    pub view: Option<Arc<AppView>>,
    /// Whether the delivery may have been a message of its own.
    pub queued: bool,
    /// The event's room in memory. Without any, the delivery is postponed.
    pub payload: Option<Arc<Payload>>,
}

impl Flight {
    pub async fn fly(mut self, dispatcher: Arc<Dispatcher>, hold: Hold) {
        let lease = self.lease.clone();
        let (mut hold, mut copy) = (Some(hold), None);
        let work = async {
            let result = tokio::select! {
                biased;
                result = attempt::make(&dispatcher, &self) => result,
                never = self.guard(&dispatcher, &mut hold, &mut copy) => match never {},
            };
            self.queued |= copy.is_some();
            settle::settle(&dispatcher, &self, result, copy).await;
        };
        tokio::select! {
            biased;
            () = work => {}
            never = renew(&dispatcher, lease) => match never {},
        }
        if let Some(hold) = hold {
            hold.release();
        }
    }

    /// Frees the prefetch window from a slow attempt: a copy is parked, which does nothing if the
    /// outcome has been recorded by the time it is due, and the message is acknowledged.
    async fn guard(
        &self,
        dispatcher: &Arc<Dispatcher>,
        hold: &mut Option<Hold>,
        copy: &mut Option<GuardCopy>,
    ) -> Infallible {
        // One that has come back for its turn under a rate limit is expected to wait for it.
        let turn = self.delivery.paced_at.map_or(Duration::ZERO, |_| admit::PATIENCE_FOR_A_TURN);
        let mut left = PATIENCE + turn;
        while let Some(hold) = hold {
            sleep(if left.is_zero() { GLANCE } else { left.min(GLANCE) }).await;
            left = left.saturating_sub(GLANCE);
            let is_costly = hold.holders() * self.delivery.event.size() > COSTLY_COPIES;
            if hold.is_in_the_way() || (left.is_zero() && !is_costly) {
                break;
            }
        }
        Box::pin(async {
            copy.insert(GuardCopy::park(dispatcher, self)).confirmed().await;
            dispatcher.records.submit(self.record(Step::Guard)).await;
        })
        .await;
        if let Some(hold) = hold.take() {
            hold.release();
        }
        std::future::pending().await
    }

    /// A record of `step` with nothing else to tell.
    pub fn record(&self, step: Step) -> Record {
        let delivery = &self.delivery;
        let standing = Standing {
            webhook_id: delivery.webhook_id.clone(),
            event_id: delivery.event.key().to_owned(),
            event_type: delivery.event.event_type().to_owned(),
            sequence: delivery.sequence,
            step: delivery.attempt,
            next_attempt_at: None,
            waiting: None,
            dead_letter: None,
        };
        let (lease, queued) = (self.lease.clone(), self.queued);
        Record { lease, step, queued, delivery_id: delivery.id(), standing, attempt: None }
    }
}

/// A parked copy of a delivery in flight. Its publish goes on even if the attempt ends first.
pub struct GuardCopy {
    pub due_at: Millis,
    confirmed: CancellationToken,
}

impl GuardCopy {
    fn park(dispatcher: &Arc<Dispatcher>, flight: &Flight) -> Self {
        let (delivery, payload) = (&flight.delivery, flight.payload.clone());
        let (owner, confirmed, now) = (dispatcher.clone(), CancellationToken::new(), time::now());
        // If the attempt never gets to start, this copy is what waits on, within `max_wait`.
        let delivery = Delivery { waiting_since: delivery.waiting_since.or(Some(now)), ..delivery.clone() };
        let signal = confirmed.clone();
        dispatcher.tasks.spawn(async move {
            park(&owner, delivery, GUARD_WAIT).await;
            drop(payload);
            signal.cancel();
        });
        Self { due_at: now + time::millis(GUARD_WAIT), confirmed }
    }

    pub async fn confirmed(&self) {
        self.confirmed.cancelled().await;
    }
}

async fn renew(dispatcher: &Dispatcher, lease: Arc<Lease>) -> Infallible {
    loop {
        sleep(LEASE / 3).await;
        dispatcher.renewals.submit(Renew(lease.clone())).await;
    }
}

async fn park(dispatcher: &Dispatcher, mut delivery: Delivery, wait: Duration) {
    let _room = dispatcher.memory.room_to_publish(&delivery).await;
    let now = time::now();
    (delivery.due_at, delivery.paced_at) = (now + time::millis(wait), None);
    dispatcher.publisher.persist([delivery.route(&dispatcher.node.topology, now)]).await;
}

/// Someone else holds this delivery's lease. Dropping the message as a duplicate would lose the
/// delivery if they crashed, so it is parked and looks again.
pub async fn look_again(dispatcher: Arc<Dispatcher>, delivery: Delivery, wait: Duration, hold: Hold) {
    park(&dispatcher, delivery, wait).await;
    hold.release();
}
