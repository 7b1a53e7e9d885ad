//! The one place where a delivery ends, whether a dispatcher has attempted it or someone has stepped in.
//!
//! The broker confirms its last messages first, and Redis records the end afterwards. So a crash loses no dead letter.

use std::sync::Arc;

use hookladder_amqp::publisher::{Outgoing, Publisher};
use hookladder_apps::{ServiceError, system};
use hookladder_database::record;
use hookladder_model::delivery::{Attempt, Progress, Status};
use hookladder_model::message::{DeadLetter, Delivery, Generation, Reason};
use hookladder_queues::dead_letters;
use hookladder_runtime::retry::Retryable;
use hookladder_shared::Event;
use hookladder_shared::ids::SYSTEM_APP;
use hookladder_store::claims::{ClaimDelivery, Lease};
use hookladder_store::lines::FindPosition;
use hookladder_store::records::{OrderedRecord, Record, Step};
use hookladder_store::{StoreError, digests};

use crate::{AppHistory, History};

pub enum Ending {
    Succeeded,
    Cancelled,
    Failed(Reason, String),
}

/// An ending that is still to be published and recorded.
pub struct Ended {
    status: Status,
    dead_letter: Option<(Reason, String)>,
    messages: Vec<Outgoing>,
}

impl Ended {
    /// Writes the ending into `record`, and returns the messages that the broker must confirm before Redis gets that.
    pub fn note_in(self, record: &mut Record) -> Vec<Outgoing> {
        record.step = Step::End(self.status);
        if let Some((reason, id)) = self.dead_letter {
            record.progress.set_dead_letter(reason, id);
        }
        self.messages
    }
}

impl History {
    /// `attempt` is the request that has just been made, if any.
    pub async fn end(
        &self,
        delivery: &Delivery,
        ending: &Ending,
        attempt: Option<&Attempt>,
    ) -> Result<Ended, StoreError> {
        let without_letter = |status, messages| Ended { status, dead_letter: None, messages };
        match ending {
            Ending::Succeeded => Ok(without_letter(
                Status::Succeeded,
                Vec::from_iter(self.report_success(delivery, attempt).await?),
            )),
            Ending::Cancelled => Ok(without_letter(Status::Cancelled, Vec::new())),
            Ending::Failed(reason, error) => Box::pin(self.fail(delivery, *reason, error, attempt)).await,
        }
    }

    async fn fail(
        &self,
        delivery: &Delivery,
        reason: Reason,
        error: &str,
        attempt: Option<&Attempt>,
    ) -> Result<Ended, StoreError> {
        let (namespace, mut letter) = (&self.topology.namespace, DeadLetter::of(delivery, reason, error));
        if let Some(event) = &mut letter.content.event {
            self.registry.catalogue().await?.redact_shared(event);
        }
        let report = system::report_failure(namespace, delivery, attempt, &letter.summary);
        Ok(Ended {
            status: Status::Failed,
            dead_letter: Some((reason, letter.summary.id.clone())),
            messages: dead_letters::messages(letter, namespace).into_iter().chain(report).collect(),
        })
    }

    /// The `delivery.succeeded` event, if anyone has subscribed to it.
    async fn report_success(
        &self,
        delivery: &Delivery,
        attempt: Option<&Attempt>,
    ) -> Result<Option<Outgoing>, StoreError> {
        let system_app = match self.registry.current(SYSTEM_APP).await {
            Err(error) if error.is_permanent() => None,
            result => result?,
        };
        let is_wanted = system_app.is_some_and(|view| system::wants_successes(&view));
        Ok(is_wanted.then(|| system::report_success(&self.topology.namespace, delivery, attempt)).flatten())
    }
}

impl AppHistory {
    /// A new chain of attempts for the delivery. Once it is claimed, it ends the present chain and has its place in line.
    pub async fn new_chain(
        &self,
        progress: &Progress,
        event: Arc<Event>,
        generation: Generation,
    ) -> Result<Delivery, StoreError> {
        let app = &self.view.app;
        let delivery = Delivery {
            generation: generation.generate(),
            sequence: progress.sequence,
            ..Delivery::new(&app.id, app.created_at, &progress.webhook_id, event)
        };
        let position = self.store().submit_once(FindPosition::of(&delivery)).await?;
        Ok(Delivery { order_number: position.map(|position| position.order_number), ..delivery })
    }

    /// Ends a pending delivery without waiting for its message, and returns its last progress.
    pub async fn end_pending(
        &self,
        publisher: &Publisher,
        progress: &Progress,
        event: Arc<Event>,
        ending: Ending,
    ) -> Result<Progress, ServiceError> {
        let chain = self.new_chain(progress, event, Generation::Skip).await?;
        // The lease is given up at once, and no other claim has this generation, so any owner will do.
        let (owner, may_have_own_message) = (0, true);
        let lease =
            Arc::new(Lease::new(&chain, digests::event_digest(chain.app_epoch, chain.event.key()), owner));
        let delivery = Delivery { attempt: progress.attempt_number, ..chain };
        let mut record =
            Record::new(&delivery, lease.clone(), Step::End(Status::Cancelled), may_have_own_message);
        let messages = self.history.end(&delivery, &ending, None).await?.note_in(&mut record);
        if !messages.is_empty() {
            publisher.publish(messages).await?;
        }
        if let Some(long) = self.history.long() {
            long.recorder
                .record_within(&record::Record::of_step(&delivery, &record), hookladder_amqp::TIMEOUT)
                .await?;
        }
        let last_progress = record.progress.clone();
        // The claim ends the chain that was waiting, and the record lets the line move on.
        self.store().submit_once(ClaimDelivery { lease, handed_over_by: None }).await?;
        self.store().submit_once(OrderedRecord::new(record, &delivery)).await?;
        Ok(last_progress)
    }
}
