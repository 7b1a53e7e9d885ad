//! Operational events: ordinary events of the reserved app `_system`.

use hookladder_amqp::envelope::Envelope;
use hookladder_amqp::names::Namespace;
use hookladder_amqp::publisher::Outgoing;
use hookladder_model::Subscription;
use hookladder_shared::event::index::IndexedEvent;
use hookladder_shared::{Event, ids, time};
use serde::Serialize;

pub const DELIVERY_FAILED: &str = "delivery.failed";
pub const DELIVERY_SUCCEEDED: &str = "delivery.succeeded";
pub const WEBHOOK_DISABLED: &str = "webhook.disabled";

/// The message that reports on `app_id`; `None` for the system app itself, so that operational
/// events never trigger each other. The same `key` gives the same event id.
pub fn report(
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
    event.complete(now);
    let envelope =
        Envelope { accepted_at: Some(now), generated_id: true, checked: true, ..Envelope::default() };
    Some(envelope.wrap(namespace, ids::SYSTEM_APP, event.to_json()))
}

/// Like [`Subscription::hears`], except that a webhook must ask for `delivery.succeeded` by name:
/// there is one for every delivery of every app.
pub fn hears(app_id: &str, subscription: &Subscription, indexed: &IndexedEvent<'_>) -> bool {
    let by_name_only = app_id == ids::SYSTEM_APP && indexed.event.event_type() == DELIVERY_SUCCEEDED;
    subscription.hears(indexed) && (!by_name_only || subscription.names(DELIVERY_SUCCEEDED))
}
