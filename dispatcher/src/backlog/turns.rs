//! Says when a backlog's webhook can take a request, and whether a message may go on waiting for that.

use std::sync::Arc;
use std::time::Duration;

use hookladder_apps::registry::{AppView, Target};
use hookladder_model::cooldown::Cooldown;
use hookladder_model::delivery::WaitReason;
use hookladder_model::message::Delivery;
use hookladder_shared::time::Millis;
use hookladder_store::StoreError;
use hookladder_store::backlogs::Borrower;

use super::pacer::Pacer;
use crate::admit::{Rate, reserve_turns, wait_reason};
use crate::context::Dispatcher;
use crate::gate::{Gate, Slot};
use crate::outcome::Postponement;
use crate::waiting::exceeded_limit;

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

    /// Learns of any change to the webhook.
    pub async fn refresh(&mut self) -> Result<(), StoreError> {
        let revision = |turns: &Self| (turns.target().map(|target| target.webhook.updated_at), turns.rate());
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

    fn rate(&self) -> Option<Rate> {
        Rate::of(&self.view.as_ref()?.app, &self.target()?.webhook)
    }

    pub fn is_paused(&self) -> bool {
        self.target().is_some_and(|target| target.webhook.is_held())
    }

    pub fn reason(&self) -> Option<WaitReason> {
        Some(wait_reason(
            &self.view.as_ref()?.app,
            &self.target()?.webhook,
            self.gate.as_ref()?,
            self.cooldown(),
        ))
    }

    fn cooldown(&self) -> Option<Cooldown> {
        self.dispatcher.cooldowns.of(&self.borrower.app_id, &self.target()?.webhook)
    }

    /// Waits until one of the webhook's requests has ended.
    pub async fn request_ended(&self) {
        match &self.gate {
            Some(gate) => gate.request_ended().await,
            None => std::future::pending().await,
        }
    }

    /// False if waiting here does nothing for the message, whether or not it could be attempted.
    pub fn may_stay(&self, delivery: &Delivery) -> bool {
        let Borrower { app_id, webhook_id, part } = &self.borrower;
        let is_borrowers = delivery.app_id == *app_id && delivery.webhook_id == *webhook_id;
        let is_of_this_app = self.view.as_ref().is_some_and(|view| !view.has_replaced(delivery.app_epoch));
        let is_in_its_part = delivery.order_number.is_some() == part.is_ordered();
        is_borrowers
            && is_of_this_app
            && is_in_its_part
            && self.has_reason_to_wait(delivery.has_waited_since())
    }

    /// The same for a message of which only this time is known. If the app is newer, the message is an earlier app's.
    pub fn may_wait_on(&self, since: Millis) -> bool {
        self.view.as_ref().is_some_and(|view| view.app.created_at <= since) && self.has_reason_to_wait(since)
    }

    fn has_reason_to_wait(&self, since: Millis) -> bool {
        let Some((Target { webhook, endpoint }, reason)) = self.target().zip(self.reason()) else {
            return false;
        };
        let postponement = Postponement { reason, changed_at: webhook.updated_at };
        let limit = exceeded_limit(&self.dispatcher, postponement, since, self.borrower.part.is_ordered());
        webhook.is_active && (webhook.is_held() || endpoint.is_ok()) && limit.is_none()
    }

    /// How long a delivery of this size would certainly have to wait. [`Duration::MAX`] means until something changes.
    pub fn time_until_turn(&self, bytes: usize) -> Duration {
        let has_room = self.gate.as_ref().is_some_and(|gate| gate.has_room_soon());
        let has_memory = || self.dispatcher.memory.room_for_request(&self.borrower.app_id, bytes).is_some();
        if has_room && !self.is_paused() && self.cooldown().is_none() && has_memory() {
            self.pacer.time_until_near()
        } else {
            Duration::MAX
        }
    }

    /// Gets the next delivery its turn, if that takes only a moment. `wanted` is how many are ready.
    pub async fn take(&mut self, wanted: usize) -> Option<Slot> {
        let slot = self.gate.as_ref()?.enter().await?;
        let Some(rate) = self.rate() else { return Some(slot) };
        let Borrower { app_id, webhook_id, .. } = &self.borrower;
        let reserve = |count| reserve_turns(&self.dispatcher, app_id, webhook_id, rate, count);
        self.pacer.wait_for_turn(rate.interval, wanted, reserve).await.then_some(slot)
    }
}
