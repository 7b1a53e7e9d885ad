//! What travels beside an event, in its AMQP headers. Publishers need none of it.

use hookladder_shared::text::Charset;
use hookladder_shared::time::Millis;
use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable, ShortString};

use crate::names::{IntakeQueue, Namespace};
use crate::publisher::Outgoing;

const ACCEPTED_AT: &str = "hookladder-accepted-at";
const GENERATED_ID: &str = "hookladder-generated-id";
const CHECKED: &str = "hookladder-checked";
const SALVAGED: &str = "hookladder-salvaged";
const MOVED: &str = "hookladder-moved";
const RESERVED: &str = "hookladder-reserved";
const FENCE: &str = "hookladder-fence";
const FENCED_APP: &str = "hookladder-fenced-app";
const TRACEPARENT: &str = "traceparent";

#[derive(Clone, Debug, Default)]
pub struct Envelope {
    pub accepted_at: Option<Millis>,
    /// Hookladder chose the id, so no publisher will send it again.
    pub generated_id: bool,
    /// The event met the catalogue's schema when it was accepted, and may be redacted since.
    pub checked: bool,
    /// The event kept coming back to its queue, and was published again, from there or from the quarantine.
    pub salvaged: bool,
    /// A dispatcher took the event from a shared queue, and published it again to get it into its app's lane.
    pub moved: bool,
    /// The event has been claimed once already, to reserve its deliveries' places in line.
    pub reserved: bool,
    /// The message is no event, but a fence.
    pub fence: Option<FenceOf>,
    pub traceparent: Option<String>,
    pub message_id: Option<String>,
    /// The encoding that the publisher has declared, in `content_type` or `content_encoding`.
    pub charset: Charset,
}

/// An event as it travels through an intake queue.
#[derive(Debug)]
pub struct PublishedEvent {
    pub app_id: String,
    pub envelope: Envelope,
    pub body: Vec<u8>,
}

impl PublishedEvent {
    /// The message that holds this event alone.
    pub fn into_message(self, namespace: &Namespace) -> Outgoing {
        self.envelope.wrap(namespace, &self.app_id, self.body)
    }
}

/// The app that a fence message is about.
#[derive(Clone, Debug)]
pub struct FenceOf {
    pub app_id: String,
    /// When it was created.
    pub app_epoch: Millis,
}

impl FenceOf {
    fn read(properties: &BasicProperties) -> Option<Self> {
        let app_epoch = header(properties, FENCE)?.as_long_long_int()?;
        Some(Self { app_id: text_header(properties, FENCED_APP)?.to_owned(), app_epoch })
    }

    /// The fence message for `queue`. It has no body.
    pub fn message(&self, namespace: &Namespace, queue: IntakeQueue) -> Outgoing {
        let envelope = Envelope { fence: Some(self.clone()), ..Envelope::default() };
        let message = envelope.wrap(namespace, &self.app_id, Vec::new());
        match queue {
            IntakeQueue::Shared(_) => Outgoing { exchange: namespace.shared_route(), ..message },
            _ => {
                Outgoing { exchange: ShortString::default(), routing_key: namespace.intake(queue), ..message }
            }
        }
    }
}

pub fn header<'a>(properties: &'a BasicProperties, name: &str) -> Option<&'a AMQPValue> {
    properties.headers().as_ref()?.inner().get(name)
}

pub fn text_header<'a>(properties: &'a BasicProperties, name: &str) -> Option<&'a str> {
    match header(properties, name)? {
        AMQPValue::LongString(text) => str::from_utf8(text.as_bytes()).ok(),
        AMQPValue::ByteArray(bytes) => str::from_utf8(bytes.as_slice()).ok(),
        _ => None,
    }
}

/// `text`, if it is a W3C `traceparent`.
pub fn traceparent(text: &str) -> Option<String> {
    let is_hex = |part: &str| part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    let is_set = |part: &str| part.bytes().any(|byte| byte != b'0');
    let parts: Vec<&str> = text.trim().splitn(5, '-').collect();
    let ["00", trace, span, flags] = parts[..] else { return None };
    let valid = [trace.len(), span.len(), flags.len()] == [32, 16, 2]
        && parts.iter().all(|part| is_hex(part))
        && is_set(trace)
        && is_set(span);
    valid.then(|| text.trim().to_owned())
}

impl Envelope {
    pub fn read(properties: &BasicProperties) -> Self {
        let message_id = properties.message_id().as_ref().filter(|id| !id.is_empty());
        Self {
            accepted_at: header(properties, ACCEPTED_AT).and_then(AMQPValue::as_long_long_int),
            generated_id: header(properties, GENERATED_ID).is_some(),
            checked: header(properties, CHECKED).is_some(),
            salvaged: header(properties, SALVAGED).is_some(),
            moved: header(properties, MOVED).is_some(),
            reserved: header(properties, RESERVED).is_some(),
            fence: FenceOf::read(properties),
            traceparent: text_header(properties, TRACEPARENT).and_then(traceparent),
            message_id: message_id.map(ToString::to_string),
            charset: match (properties.content_encoding(), properties.content_type()) {
                (Some(label), _) if Charset::named(label.as_str()) != Charset::default() => {
                    Charset::named(label.as_str())
                }
                (_, Some(content_type)) => Charset::of_content_type(content_type.as_str()),
                _ => Charset::default(),
            },
        }
    }

    /// The message that publishes `body` as an event of `app_id`.
    pub fn wrap(&self, namespace: &Namespace, app_id: &str, body: Vec<u8>) -> Outgoing {
        let flag = |set: bool| set.then_some(AMQPValue::Boolean(true));
        let mut headers = FieldTable::default();
        for (name, value) in [
            (ACCEPTED_AT, self.accepted_at.map(AMQPValue::LongLongInt)),
            (GENERATED_ID, flag(self.generated_id)),
            (CHECKED, flag(self.checked)),
            (SALVAGED, flag(self.salvaged)),
            (MOVED, flag(self.moved)),
            (RESERVED, flag(self.reserved)),
            (FENCE, self.fence.as_ref().map(|fence| AMQPValue::LongLongInt(fence.app_epoch))),
            (
                FENCED_APP,
                self.fence.as_ref().map(|fence| AMQPValue::LongString(fence.app_id.as_str().into())),
            ),
            (TRACEPARENT, self.traceparent.as_deref().map(|t| AMQPValue::LongString(t.into()))),
        ] {
            if let Some(value) = value {
                headers.insert(name.into(), value);
            }
        }
        let mut message = Outgoing::new(namespace.events(), ShortString::truncated(app_id), body);
        message.properties = message.properties.with_headers(headers);
        if self.charset != Charset::default() {
            message.properties = message.properties.with_content_encoding(self.charset.name().into());
        }
        if let Some(id) = &self.message_id {
            message.properties = message.properties.with_message_id(ShortString::truncated(id));
        }
        message
    }
}
