//! Decides what becomes of a message in a backlog: it gets its turn, it waits, or it leaves.

use std::sync::Arc;
use std::time::Duration;

use hookladder_model::delivery::WaitReason;
use hookladder_model::message::Delivery;
use hookladder_model::webhook::Webhook;
use hookladder_node::registry::{AppView, Target};
use hookladder_shared::time::Millis;
use hookladder_store::StoreError;
use hookladder_store::backlogs::Borrower;

use super::pacer::Pacer;
use crate::admit::{request_interval, reserve_turns, wait_reason};
use crate::context::Dispatcher;
use crate::gate::{Gate, Slot};
use crate::outcome::Postponement;
use crate::waiting::exceeded_limit;

/// A wait of unknown length. A reader never sleeps past its next poll.
pub const UNTIL_NEXT_POLL: Duration = Duration::MAX;

/// What decides whether a message can leave its backlog.
#[derive(Clone, Copy)]
pub struct Waiter {
    pub waiting_since: Millis,
    app_epoch: Millis,
    /// False for a message of another webhook than the borrower, or for another kind of part.
    belongs_to_borrower: bool,
    is_ordered: bool,
    event_bytes: usize,
}

pub enum Decision {
    Granted(Slot),
    NotYet,
    /// Waiting here does nothing for this message. It takes the same path as one from a rung, which sends it to
    /// its own backlog, cancels it, or makes it a dead letter.
    Elsewhere,
}

pub struct Turns {
    dispatcher: Arc<Dispatcher>,
    borrower: Borrower,
    /// The borrower's app and its webhook's gate, if they exist.
    view: Option<Arc<AppView>>,
    gate: Option<Arc<Gate>>,
    pacer: Pacer,
}

impl Turns {
    pub fn new(dispatcher: Arc<Dispatcher>, borrower: Borrower) -> Self {
        Self { dispatcher, borrower, view: None, gate: None, pacer: Pacer::new() }
    }

    pub fn waiter_of(&self, delivery: &Delivery) -> Waiter {
        Waiter {
            waiting_since: delivery.waiting_since.unwrap_or(delivery.due_at),
            app_epoch: delivery.app_epoch,
            belongs_to_borrower: delivery.app_id == self.borrower.app_id
                && delivery.webhook_id == self.borrower.webhook_id
                && delivery.order_number.is_some() == self.borrower.part.is_ordered(),
            is_ordered: delivery.order_number.is_some(),
            event_bytes: delivery.event.size(),
        }
    }

    /// Learns of any change to the webhook.
    pub async fn refresh(&mut self) -> Result<(), StoreError> {
        let revision = |turns: &Self| turns.target().map(|target| target.webhook.updated_at);
        let before = revision(self);
        self.view = match self.dispatcher.node.registry.current(&self.borrower.app_id).await {
            Err(StoreError::Unreadable(_)) => None,
            result => result?,
        };
        self.gate = self.target().map(|target| self.dispatcher.gate(&self.borrower.app_id, &target.webhook));
        if revision(self) != before {
            self.pacer = Pacer::new();
        }
        Ok(())
    }

    fn target(&self) -> Option<&Target> {
        self.view.as_ref()?.target(&self.borrower.webhook_id)
    }

    pub fn gate(&self) -> Option<&Arc<Gate>> {
        self.gate.as_ref()
    }

    pub fn reason(&self) -> Option<WaitReason> {
        Some(wait_reason(&self.target()?.webhook, self.gate.as_ref()?))
    }

    /// The webhook and its gate, if `waiter` should wait here for them.
    fn target_if_it_stays(&self, waiter: Waiter) -> Option<(&Webhook, &Arc<Gate>)> {
        let Target { webhook, endpoint } = self.target()?;
        let postponement = Postponement { reason: self.reason()?, changed_at: webhook.updated_at };
        let is_in_its_place =
            waiter.belongs_to_borrower && !self.view.as_ref()?.has_replaced(waiter.app_epoch);
        let can_be_sent_later = webhook.is_active && (webhook.is_held() || endpoint.is_ok());
        let has_time_left =
            exceeded_limit(&self.dispatcher, postponement, waiter.waiting_since, waiter.is_ordered).is_none();
        (is_in_its_place && can_be_sent_later && has_time_left).then_some((webhook, self.gate.as_ref()?))
    }

    /// False if the message has to leave, whether or not it could be attempted.
    pub fn may_stay(&self, waiter: Waiter) -> bool {
        self.target_if_it_stays(waiter).is_some()
    }

    /// How long `waiter` would certainly have to wait; zero if it is worth taking from the queue now.
    /// [`UNTIL_NEXT_POLL`] means until something changes.
    pub fn wait_of(&self, waiter: Waiter) -> Duration {
        let Some((webhook, gate)) = self.target_if_it_stays(waiter) else { return Duration::ZERO };
        let has_memory =
            || self.dispatcher.memory.room_for_request(&self.borrower.app_id, waiter.event_bytes).is_some();
        if webhook.is_held() || !gate.has_room_soon() || !has_memory() {
            UNTIL_NEXT_POLL
        } else {
            self.pacer.time_until_near()
        }
    }

    /// Gets `waiter` its turn if that takes only a moment. `wanted` counts it and the messages behind it in the batch.
    pub async fn take(&mut self, waiter: Waiter, wanted: usize) -> Decision {
        // Each claim checks the app's version, so the cache learns of a change without a call from here.
        let cached = self.dispatcher.node.registry.cached(&self.borrower.app_id);
        let has_changed =
            cached.zip(self.view.as_ref()).is_some_and(|(cached, own)| !Arc::ptr_eq(&cached, own));
        if has_changed && self.refresh().await.is_err() {
            return Decision::NotYet;
        }
        let Some((webhook, gate)) = self.target_if_it_stays(waiter) else { return Decision::Elsewhere };
        if webhook.is_held() {
            return Decision::NotYet;
        }
        let interval = request_interval(webhook);
        let Some(slot) = gate.enter().await else { return Decision::NotYet };
        if let Some(interval) = interval {
            let Borrower { app_id, webhook_id, .. } = &self.borrower;
            let reserve = |count| reserve_turns(&self.dispatcher, app_id, webhook_id, interval, count);
            if !self.pacer.wait_for_turn(interval, wanted, reserve).await {
                return Decision::NotYet;
            }
        }
        Decision::Granted(slot)
    }
}
