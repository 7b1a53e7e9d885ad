//! Operational events: ordinary events of the reserved app `_system`.

use hookladder_amqp::envelope::Envelope;
use hookladder_amqp::names::Namespace;
use hookladder_amqp::publisher::Outgoing;
use hookladder_model::Subscription;
use hookladder_model::app::App;
use hookladder_model::delivery::Attempt;
use hookladder_model::message::{Delivery, Summary};
use hookladder_model::notice::MAIL_TYPE;
use hookladder_shared::event::index::IndexedEvent;
use hookladder_shared::time::Millis;
use hookladder_shared::{Event, ids, time};
use serde::Serialize;
use serde_json::{Value, json};

use crate::registry::AppView;

pub const DELIVERY_FAILED: &str = "delivery.failed";
pub const DELIVERY_SUCCEEDED: &str = "delivery.succeeded";
pub const WEBHOOK_DISABLED: &str = "webhook.disabled";
pub const WEBHOOK_FAILING: &str = "webhook.failing";
pub const WEBHOOK_RECOVERED: &str = "webhook.recovered";
pub const WEBHOOK_PAUSED: &str = "webhook.paused";

/// The message that reports on `app_id`; `None` for the system app itself, so that operational
/// events never trigger each other. The same `key` gives the same event id.
pub fn report(
    namespace: &Namespace,
    app_id: &str,
    event_type: &str,
    key: &str,
    data: &impl Serialize,
) -> Option<Outgoing> {
    report_as_of(time::now(), namespace, app_id, event_type, key, data)
}

/// The same for something that happened a while ago.
pub fn report_as_of(
    at: Millis,
    namespace: &Namespace,
    app_id: &str,
    event_type: &str,
    key: &str,
    data: &impl Serialize,
) -> Option<Outgoing> {
    if app_id == ids::SYSTEM_APP {
        return None;
    }
    let id = ids::derive("evt", &[event_type.as_bytes(), app_id.as_bytes(), key.as_bytes()]);
    let (mut event, now) = (Event::new(event_type, data).ok()?.with_id(id), time::now());
    event.complete(at);
    let envelope =
        Envelope { accepted_at: Some(now), generated_id: true, checked: true, ..Envelope::default() };
    Some(envelope.wrap(namespace, ids::SYSTEM_APP, event.to_json()))
}

/// The `data` of an event about a delivery. `attempt` is the request that has just been made, if any.
fn delivery_data(delivery: &Delivery, attempt: Option<&Attempt>) -> Value {
    json!({
        "app_id": delivery.app_id,
        "webhook_id": delivery.webhook_id,
        "delivery_id": delivery.id(),
        "event_id": delivery.event.key(),
        "event_type": delivery.event.event_type(),
        "attempt_count": delivery.attempt.saturating_sub(attempt.is_none().into()),
        "response_status": attempt.and_then(|attempt| attempt.status),
    })
}

/// Whether anything in the system app has subscribed to `delivery.succeeded`.
pub fn wants_successes(system_app: &AppView) -> bool {
    let webhooks =
        system_app.targets.iter().map(|target| &target.webhook).filter(|webhook| webhook.is_active);
    let mut subscriptions =
        webhooks.map(|webhook| &webhook.subscription).chain([&system_app.app.subscription]);
    subscriptions.any(|subscription| subscription.names(DELIVERY_SUCCEEDED))
}

pub fn report_success(
    namespace: &Namespace,
    delivery: &Delivery,
    attempt: Option<&Attempt>,
) -> Option<Outgoing> {
    let key = format!("{}/{}/{}", delivery.id(), delivery.sequence, delivery.generation);
    report(namespace, &delivery.app_id, DELIVERY_SUCCEEDED, &key, &delivery_data(delivery, attempt))
}

/// The `delivery.failed` event for a delivery's dead letter.
pub fn report_failure(
    namespace: &Namespace,
    delivery: &Delivery,
    attempt: Option<&Attempt>,
    letter: &Summary,
) -> Option<Outgoing> {
    let mut data = delivery_data(delivery, attempt);
    data["reason"] = letter.reason.as_str().into();
    data["error"] = letter.error.as_str().into();
    data["dead_letter_id"] = letter.id.as_str().into();
    report(namespace, &delivery.app_id, DELIVERY_FAILED, &letter.id, &data)
}

/// Like [`Subscription::hears`], except that a webhook must ask for two types by name. There is a `delivery.succeeded` for
/// every delivery of every app, and an e-mail is meant for its recipient.
pub fn hears(app_id: &str, subscription: &Subscription, indexed: &IndexedEvent<'_>) -> bool {
    let event_type = indexed.event.event_type();
    let by_name_only = app_id == ids::SYSTEM_APP && [DELIVERY_SUCCEEDED, MAIL_TYPE].contains(&event_type);
    subscription.hears(indexed) && (!by_name_only || subscription.names(event_type))
}

/// Whether the app itself takes the event. Narrowing what the system app hears must not stop customers' e-mail.
pub fn app_hears(app: &App, indexed: &IndexedEvent<'_>) -> bool {
    app.subscription.hears(indexed) || (app.id == ids::SYSTEM_APP && indexed.event.event_type() == MAIL_TYPE)
}
