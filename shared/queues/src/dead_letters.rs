//! How a dead letter is written to the broker, and read back from the archive.

use hookladder_amqp::envelope::text_header;
use hookladder_amqp::names::Namespace;
use hookladder_amqp::publisher::Outgoing;
use hookladder_model::message::{Content, DeadLetter, Original, Summary};
use hookladder_runtime::throttle::Throttle;
use hookladder_shared::event::json;
use hookladder_telemetry::metrics::METRICS;
use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable, ShortString};

/// In base64, a larger original could pass the broker's limit on a message (16 MiB from 4.0) and
/// could never be published. It travels as the body, with the JSON in this header.
const LARGEST_INLINE_ORIGINAL: usize = 8 << 20;
const JSON_HEADER: &str = "hookladder-dead-letter";

/// The messages [for keeping it](for_keeping), and one for the exchange. The archive is not bound to the
/// exchange: an operator's queue that is full would then refuse every dead letter, and one that
/// is not would hide that the archive is missing.
pub fn messages(mut letter: DeadLetter, namespace: &Namespace) -> Vec<Outgoing> {
    let reason = letter.summary.reason;
    METRICS.dead_letter(reason);
    log(&letter.summary);
    let large = letter.content.original.take_if(|bytes| bytes.0.len() > LARGEST_INLINE_ORIGINAL);
    let routing_key = ShortString::truncated(format!("{}.{}", letter.summary.app_id, reason.as_str()));
    let announced =
        Outgoing { optional: true, ..message(&letter, large.clone(), namespace.dead(), routing_key) };
    letter.content.original = letter.content.original.or(large);
    for_keeping(letter, namespace).into_iter().chain([announced]).collect()
}

/// The archive and the metrics have every dead letter. The log has only so many.
fn log(summary: &Summary) {
    static LOG_LIMIT: Throttle = Throttle::new(50);
    if LOG_LIMIT.allows() {
        tracing::warn!(
            app_id = summary.app_id,
            webhook_id = summary.webhook_id,
            event_id = summary.event_id,
            delivery_id = summary.delivery_id,
            dead_letter_id = summary.id,
            reason = summary.reason.as_str(),
            error = summary.error,
            "dead letter"
        );
    }
}

/// RabbitMQ confirms a message for a stream before it is on disk. So a second one goes to a queue, where it waits until
/// a loss of power can no longer take the first.
pub fn for_keeping(mut letter: DeadLetter, namespace: &Namespace) -> [Outgoing; 2] {
    let large = letter.content.original.take_if(|bytes| bytes.0.len() > LARGEST_INLINE_ORIGINAL);
    [namespace.archive(), namespace.recent_dead_letters()]
        .map(|queue| message(&letter, large.clone(), ShortString::default(), queue))
}

fn message(
    letter: &DeadLetter,
    large: Option<Original>,
    exchange: ShortString,
    routing_key: ShortString,
) -> Outgoing {
    let mut message = Outgoing::new(exchange, routing_key, json::to_vec(letter, 1024));
    let mut content_type = "application/json";
    if let Some(Original(original)) = large {
        let json = std::mem::replace(&mut message.body, original);
        let mut headers = FieldTable::default();
        headers.insert(JSON_HEADER.into(), AMQPValue::LongString(json.into()));
        message.properties = message.properties.with_headers(headers);
        content_type = "application/octet-stream";
    }
    let id = ShortString::truncated(&letter.summary.id);
    message.properties = message.properties.with_content_type(content_type.into()).with_message_id(id);
    message
}

pub fn decode(properties: &BasicProperties, body: &[u8]) -> Option<DeadLetter> {
    let header = text_header(properties, JSON_HEADER);
    let json = header.map_or(body, str::as_bytes);
    // Read twice: a flattened field would not keep the event's `data` as raw text.
    let mut content: Content = serde_json::from_slice(json).ok()?;
    if header.is_some() {
        content.original = Some(Original(body.to_vec()));
    }
    Some(DeadLetter { summary: serde_json::from_slice::<Summary>(json).ok()?.restore_reason(), content })
}
