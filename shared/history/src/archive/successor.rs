//! Makes the message that replays a dead letter.

use std::sync::Arc;

use hookladder_amqp::envelope::Envelope;
use hookladder_amqp::publisher::Outgoing;
use hookladder_model::app::App;
use hookladder_model::message::{DeadLetter, Delivery, Reason, UNKNOWN_APP};
use hookladder_queues::deliveries;
use hookladder_shared::{Event, ids, time};
use hookladder_store::StoreError;

use super::Archive;

/// Why a dead letter cannot be replayed. It stays as it is.
#[derive(Debug, thiserror::Error)]
pub enum NoSuccessor {
    #[error("its payload has been erased")]
    Erased,
    #[error("its routing key was no app's id; publish its bytes again with the right one")]
    NoApp,
    #[error("its webhook no longer exists")]
    NoWebhook,
    #[error("its webhook is not active; enable that first")]
    Inactive,
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// The event under an id that is the same for every replay of `letter`. A search for its old id still finds it.
fn with_new_id(event: &Event, letter: &DeadLetter) -> Event {
    let alias = event.alias().unwrap_or(event.key());
    event.clone().with_alias(alias).with_id(ids::derive("evt", &[letter.summary.id.as_bytes()]))
}

impl Archive {
    /// Replaying one letter twice gives the same generation or the same id, and so one delivery.
    pub async fn successor(&self, letter: &DeadLetter) -> Result<Outgoing, NoSuccessor> {
        let (DeadLetter { summary, content }, topology) = (letter, &self.history.topology);
        if self.is_erased(summary).await? {
            return Err(NoSuccessor::Erased);
        }
        if let (Some(webhook_id), Some(event)) = (&summary.webhook_id, &content.event) {
            let view = self.history.registry.current(&summary.app_id).await?;
            let view =
                view.filter(|view| !view.has_replaced(content.app_epoch)).ok_or(NoSuccessor::NoWebhook)?;
            if !view.target(webhook_id).ok_or(NoSuccessor::NoWebhook)?.webhook.is_active {
                return Err(NoSuccessor::Inactive);
            }
            let mut delivery = Delivery {
                generation: ids::derive("r", &[summary.id.as_bytes()]),
                sequence: content.sequence,
                ..Delivery::new(&summary.app_id, content.app_epoch, webhook_id, event.clone())
            };
            if self.has_lost_its_id(&view.app, &delivery).await? {
                delivery.event = Arc::new(with_new_id(event, letter));
            }
            return Ok(deliveries::route(&delivery, topology, delivery.due_at));
        }
        let body = match (&content.event, &content.original) {
            _ if summary.app_id == UNKNOWN_APP => return Err(NoSuccessor::NoApp),
            (Some(event), _) if summary.reason == Reason::IdConflict => with_new_id(event, letter).to_json(),
            (Some(event), _) => event.to_json(),
            (None, original) => original.as_ref().ok_or(NoSuccessor::NoApp)?.0.clone(),
        };
        // An invalid event without an id of its own gets the same one however often it is replayed.
        let message_id =
            content.message_id.clone().unwrap_or_else(|| ids::derive("evt", &[summary.id.as_bytes()]));
        let (accepted_at, checked) = (Some(time::now()), content.event.is_some());
        let envelope = Envelope { accepted_at, checked, message_id: Some(message_id), ..Envelope::default() };
        Ok(envelope.wrap(&topology.namespace, &summary.app_id, body))
    }

    /// Whether a later event has the id of the delivery's. Under that id, the replay would end the later event's delivery
    /// and take over its history, and a receiver would drop one of the two as a repeat.
    async fn has_lost_its_id(&self, app: &App, delivery: &Delivery) -> Result<bool, StoreError> {
        let store = &self.history.store;
        let owner = match store.claims().sequence_of(app, delivery.event.key()).await? {
            None => {
                store.deliveries().get(&app.id, &delivery.id()).await?.map(|record| record.progress.sequence)
            }
            known => known,
        };
        Ok(owner.is_some_and(|sequence| sequence != delivery.sequence))
    }
}
