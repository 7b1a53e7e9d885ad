//! Reads a message from a publisher, and decides whether it is delivered, published again, dead-lettered or dropped.

use hookladder_amqp::envelope::{Envelope, PublishedEvent};
use hookladder_amqp::names::{IntakeQueue, Namespace};
use hookladder_amqp::publisher::Outgoing;
use hookladder_apps::registry::AppView;
use hookladder_model::compression;
use hookladder_model::compression::InflateError;
use hookladder_model::event_type::Catalogue;
use hookladder_model::message::{DeadLetter, UNKNOWN_APP};
use hookladder_queues::dead_letters;
use hookladder_queues::receipt::Receipt;
use hookladder_queues::subscription::Origin;
use hookladder_schemas::SchemaError;
use hookladder_shared::event::{InvalidEvent, Limits};
use hookladder_shared::text::Charset;
use hookladder_shared::time::{CLOCK_SKEW, Millis};
use hookladder_shared::{Event, ids, lenient, text};
use serde::Deserialize;

use crate::fence;
use crate::received::Received;

/// A valid, redacted event with its id and time.
pub struct Arrival {
    pub event: Event,
    pub envelope: Envelope,
    pub queue: IntakeQueue,
    pub origin: Origin,
    /// The bytes published, unless something was redacted from them.
    pub original: Option<Vec<u8>>,
    /// The id was made up just now, and exists nowhere else.
    pub has_unsaved_id: bool,
    /// A copy with that id has been queued, and makes the deliveries. This message only reserves their places in line.
    pub has_copy: bool,
    /// It reserves its places in line, and then moves to its app's lane.
    pub moves_after_claim: bool,
    pub receipt: Receipt,
}

/// Why an event does not go to its app's webhooks as it is.
#[derive(Clone, Copy)]
pub enum Detour<'a> {
    /// An id that lived only in memory would differ after a crash, and the receiver could not tell
    /// the repeat. So the event goes through the queue once more, now with its id.
    Republish,
    /// Its owner deleted the app after the event was accepted.
    Cancel,
    UnknownApp(&'a str),
    /// It may have been published to the previous owner of the app's id.
    BeforeFence,
    /// Its id belongs to the event with this sequence.
    IdConflict(u64),
}

impl Arrival {
    /// Only a time that one of our nodes wrote counts here, as a publisher's clock could be wrong.
    fn was_accepted_before(&self, deletion: Option<Millis>) -> bool {
        fence::has_trusted_time(&self.envelope, self.queue)
            && self.envelope.accepted_at.zip(deletion).is_some_and(|(accepted, at)| accepted <= at)
    }

    pub fn detour_without_app<'a>(&self, cause: &'a str, deleted_at: Option<Millis>) -> Detour<'a> {
        if self.was_accepted_before(deleted_at) { Detour::Cancel } else { Detour::UnknownApp(cause) }
    }

    /// An event from before the deletion of an earlier app with the same id must not reach this one.
    pub fn detour(&self, view: &AppView) -> Option<Detour<'static>> {
        let deleted_at = view.predecessor_deleted_at;
        let accepted_at = self.envelope.accepted_at.unwrap_or(Millis::MAX);
        // An imported app can be older than the deletion, and the event its own.
        let predates_app = accepted_at < view.app.created_at - CLOCK_SKEW;
        if fence::may_predate_app(&view.app, &self.envelope, self.queue, self.origin) {
            Some(Detour::BeforeFence)
        } else if predates_app && self.was_accepted_before(deleted_at.map(|at| at - CLOCK_SKEW)) {
            Some(Detour::Cancel)
        } else if deleted_at.is_some_and(|at| accepted_at <= at) {
            Some(Detour::UnknownApp("it was published to an earlier app with this id"))
        } else {
            self.has_unsaved_id.then_some(Detour::Republish)
        }
    }

    /// Whether it lacks an id, and is certain to be an event of the app in `view`.
    pub fn needs_copy(&self, view: &AppView) -> bool {
        self.has_unsaved_id && matches!(self.detour(view), Some(Detour::Republish))
    }

    /// For publishing the event again, now that it has been checked and has an id.
    pub fn envelope_of_copy(&self) -> Envelope {
        let Envelope { checked, accepted_at, generated_id, .. } = self.envelope;
        Envelope {
            accepted_at: accepted_at.filter(|_| checked).or(Some(self.origin.received_at)),
            generated_id: generated_id || self.has_unsaved_id,
            checked: true,
            salvaged: false,
            message_id: None,
            charset: Charset::default(),
            ..self.envelope.clone()
        }
    }

    /// The copy that takes its place in its app's lane.
    pub fn copy_for_lane(&self, app_id: &str) -> PublishedEvent {
        let envelope = Envelope {
            moved: true,
            reserved: self.envelope.reserved || self.moves_after_claim,
            ..self.envelope_of_copy()
        };
        PublishedEvent { app_id: app_id.to_owned(), envelope, body: self.event.to_json() }
    }

    /// Notes that a copy has been published, with the id that was made up for the event.
    pub fn note_copy(&mut self) {
        self.has_copy = true;
        self.has_unsaved_id = false;
        self.envelope.generated_id = true;
    }

    /// What to publish before the message is acknowledged.
    pub fn divert(self, detour: Detour<'_>, namespace: &Namespace, app_id: &str) -> (Vec<Outgoing>, Receipt) {
        let successors = match detour {
            Detour::Cancel => Vec::new(),
            Detour::UnknownApp(cause) => dead_letters::messages(
                DeadLetter::unknown_app(app_id, cause, self.event, self.original),
                namespace,
            ),
            // Filed under no app, so that no replay can hand it to the wrong one.
            Detour::BeforeFence => {
                let cause = format!("it was queued for {app_id} before a new app with that id was created");
                let letter = DeadLetter::unknown_app(UNKNOWN_APP, &cause, self.event, self.original);
                dead_letters::messages(letter, namespace)
            }
            Detour::IdConflict(sequence) => {
                dead_letters::messages(DeadLetter::id_conflict(app_id, self.event, sequence), namespace)
            }
            Detour::Republish => vec![self.envelope_of_copy().wrap(namespace, app_id, self.event.to_json())],
        };
        (successors, self.receipt)
    }
}

pub enum Screened {
    Deliver(Box<Arrival>),
    /// Publish these, then acknowledge the message.
    Replace(Vec<Outgoing>, Receipt),
}

/// `checked` is the message's event, or why it is invalid.
pub fn screen(
    received: Received,
    checked: Result<Event, SchemaError>,
    queue: IntakeQueue,
    namespace: &Namespace,
    catalogue: &Catalogue,
) -> Screened {
    let Received { event: PublishedEvent { app_id, mut envelope, body }, origin, receipt, .. } = received;
    let mut event = match checked {
        Ok(event) => event,
        Err(error) => {
            let event_id = stated_id(&body).or(envelope.message_id.clone()).filter(|id| ids::is_event_id(id));
            let mut letter = DeadLetter::invalid(&app_id, error.to_string(), body);
            letter.summary.event_id = event_id;
            letter.content.message_id = envelope.message_id;
            return Screened::Replace(dead_letters::messages(letter, namespace), receipt);
        }
    };
    if let (None, Some(message_id)) = (event.id(), envelope.message_id.take()) {
        let fits = ids::is_event_id(&message_id);
        event = event.with_id(if fits { message_id } else { ids::derive("evt", &[message_id.as_bytes()]) });
    }
    let has_unsaved_id = event.complete(origin.received_at);
    let original = (!catalogue.redact(&mut event)).then_some(body);
    Screened::Deliver(Box::new(Arrival {
        event,
        queue,
        envelope,
        origin,
        original,
        has_unsaved_id,
        has_copy: false,
        moves_after_claim: false,
        receipt,
    }))
}

/// The id of an invalid event, if that much can be read. Erasing the id then covers its dead letter.
fn stated_id(body: &[u8]) -> Option<String> {
    #[derive(Deserialize)]
    struct WithId {
        id: lenient::Id,
    }
    serde_json::from_str(&text::decode(body).ok()?).ok().map(|WithId { id }| id.into())
}

pub fn parse(
    PublishedEvent { envelope, body, .. }: &PublishedEvent,
    mut limits: Limits,
) -> Result<Event, InvalidEvent> {
    if envelope.checked {
        // It was within the limit when accepted, before it gained an id and became UTF-8.
        limits.max_bytes = limits.max_bytes * 2 + 1024;
    }
    let inflated = compression::inflate_as_stated(body, limits.max_bytes).map_err(|error| match error {
        InflateError::TooLarge(limit) => InvalidEvent::TooLarge(limit),
        error => InvalidEvent::Malformed(error.to_string()),
    })?;
    let bytes = inflated.as_deref().unwrap_or(body);
    match envelope.charset == Charset::default() {
        true => Event::parse(bytes, limits),
        false => Event::parse(envelope.charset.decode(bytes)?.as_bytes(), limits),
    }
}
