//! Logs a dead letter and makes its messages.

use hookladder_amqp::names::Namespace;
use hookladder_amqp::publisher::Outgoing;
use hookladder_model::message::DeadLetter;
use hookladder_queues::dead_letters;
use hookladder_runtime::throttle::Throttle;

/// The archive and the metrics have every dead letter. The log has only so many.
static LOG_LIMIT: Throttle = Throttle::new(50);

pub fn dead_letter(namespace: &Namespace, letter: DeadLetter) -> Vec<Outgoing> {
    if LOG_LIMIT.allows() {
        let summary = &letter.summary;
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
    dead_letters::messages(letter, namespace)
}
