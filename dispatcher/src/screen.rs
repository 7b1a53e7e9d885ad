//! Decides what a message from a publisher is: an event to deliver, or not yet, or never.

use hookladder_shared::broker::consumer::{Incoming, Receipt};
use hookladder_shared::broker::envelope::Envelope;
use hookladder_shared::broker::names::Namespace;
use hookladder_shared::broker::publisher::Outgoing;
use hookladder_shared::event::InvalidEvent;
use hookladder_shared::message::DeadLetter;
use hookladder_shared::model::event_type::Catalogue;
use hookladder_shared::settings::Settings;
use hookladder_shared::time::{self, Millis};
use hookladder_shared::{Event, ids};

/// A valid, redacted event with its id and time.
pub struct Arrival {
    pub event: Event,
    pub envelope: Envelope,
    pub received_at: Millis,
    /// The bytes published, unless something was redacted from them.
    pub original: Option<Vec<u8>>,
    /// The id was made up just now, and exists nowhere else.
    pub needs_id: bool,
    pub receipt: Receipt,
}

impl Arrival {
    /// An id that lived only in memory would differ after a crash, and the receiver could not tell
    /// the repeat. So the event goes through the queue once more, now with its id.
    pub fn republish(self, namespace: &Namespace, app_id: &str) -> (Outgoing, Receipt) {
        let accepted_at = self.envelope.accepted_at.or(Some(self.received_at));
        let envelope =
            Envelope { accepted_at, generated_id: true, checked: true, salvaged: false, ..self.envelope };
        (envelope.wrap(namespace, app_id, self.event.to_json()), self.receipt)
    }
}

pub enum Screened {
    Deliver(Box<Arrival>),
    /// Publish this, then acknowledge the message.
    Replace(Box<Outgoing>, Receipt),
}

pub fn screen(message: Incoming, settings: &Settings, catalogue: &Catalogue) -> Screened {
    let Incoming { routing_key, properties, body, receipt } = message;
    let (app_id, now) = (routing_key.as_str(), time::now());
    let mut envelope = Envelope::read(&properties);
    let (mut event, redacted) = match read(&body, &envelope, settings, catalogue) {
        Ok(read) => read,
        Err(error) => {
            let mut letter = DeadLetter::invalid(app_id, error.to_string(), body);
            letter.content.message_id = envelope.message_id;
            return Screened::Replace(crate::settle::dead_letter(settings, letter).into(), receipt);
        }
    };
    if let (None, Some(message_id)) = (event.id(), envelope.message_id.take()) {
        let fits = ids::is_event_id(&message_id);
        event = event.with_id(if fits { message_id } else { ids::derive("evt", &[message_id.as_bytes()]) });
    }
    let needs_id = event.complete(now);
    let original = (!redacted).then_some(body);
    Screened::Deliver(Box::new(Arrival { event, envelope, received_at: now, original, needs_id, receipt }))
}

/// The event, and whether anything was redacted.
fn read(
    body: &[u8],
    envelope: &Envelope,
    settings: &Settings,
    catalogue: &Catalogue,
) -> Result<(Event, bool), InvalidEvent> {
    let mut limits = settings.event_limits();
    if envelope.checked {
        // It was within the limit when accepted, before it gained an id and became UTF-8.
        limits.max_bytes = limits.max_bytes * 2 + 1024;
    }
    let mut event = Event::parse(body, limits)?;
    if !envelope.checked {
        catalogue.check(&event)?;
    }
    let length = event.data().len();
    catalogue.redact(&mut event)?;
    let redacted = event.data().len() != length;
    Ok((event, redacted))
}
