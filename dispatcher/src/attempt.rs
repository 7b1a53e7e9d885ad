//! Signs and sends one attempt, with the webhook as it is at that moment.

use std::sync::Arc;
use std::time::Instant;

use hookladder_shared::message::{Delivery, Reason};
use hookladder_shared::model::delivery::{Attempt, WaitReason};
use hookladder_shared::model::webhook::Webhook;
use hookladder_shared::node::Node;
use hookladder_shared::node::registry::AppView;
use hookladder_shared::outage::persist;
use hookladder_shared::sender::endpoint::Endpoint;
use hookladder_shared::sender::{Failure, Reply};
use hookladder_shared::store::StoreError;
use hookladder_shared::telemetry::metrics::METRICS;
use hookladder_shared::telemetry::traces;
use hookladder_shared::time::{self, CLOCK_SKEW, MINUTE, Millis};

use crate::flight::Flight;
use crate::outcome::{self, Outcome, Postponement};
use crate::{Dispatcher, admit};

/// Signing a smaller event takes too little time to be worth a turn.
const LARGE_EVENT: usize = 32 << 10;

pub struct Attempted {
    pub outcome: Outcome,
    /// The request, if one was made, and the `updated_at` of the webhook that it went to.
    pub request: Option<(Attempt, Millis)>,
}

/// Waits out an absence of Redis. The error says why there is no app to work with.
pub async fn load<F>(mut read: impl FnMut() -> F) -> Result<Arc<AppView>, String>
where
    F: Future<Output = Result<Option<Arc<AppView>>, StoreError>>,
{
    persist(|| {
        let read = read();
        async {
            match read.await {
                Ok(view) => Ok(view.ok_or_else(|| "there is no such app".to_owned())),
                Err(error @ StoreError::Unreadable(_)) => Ok(Err(error.to_string())),
                Err(error) => Err(error),
            }
        }
    })
    .await
}

pub async fn make(dispatcher: &Dispatcher, flight: &Flight) -> Attempted {
    try_make(dispatcher, flight).await.unwrap_or_else(|outcome| Attempted { outcome, request: None })
}

async fn try_make(dispatcher: &Dispatcher, flight: &Flight) -> Result<Attempted, Outcome> {
    let (node, delivery) = (&dispatcher.node, &flight.delivery);
    let view = current(node, delivery, flight.view.clone()).await?;
    let (webhook, endpoint) = usable(&view, delivery)?;
    let pass = admit::admit(dispatcher, flight, webhook, endpoint).await.map_err(Outcome::Postpone)?;

    // Admission may have taken a while, and a change counts from the moment it is answered.
    let ready = async {
        let turn_to_sign = match delivery.event.size() >= LARGE_EVENT {
            true => Some(dispatcher.signing.acquire(&delivery.app_id, 1).await),
            false => None,
        };
        let catalogue = persist(|| node.registry.catalogue()).await;
        let view = current(node, delivery, Some(view.clone())).await?;
        let (webhook, endpoint) = usable(&view, delivery)?;
        let mut event = delivery.event.clone();
        catalogue.redact_shared(&mut event);
        let (delivery_id, now) = (delivery.id(), time::now());
        let mut request = endpoint.request(&view.app, &event, &delivery_id, now);
        drop(turn_to_sign);
        let Some(_room) = dispatcher.memory.room_for_request(&delivery.app_id, request.own_bytes) else {
            return Err(Outcome::Postpone(pass.postpone(dispatcher, delivery)));
        };
        let mut traceparent = delivery.traceparent.clone();
        let span = traces::follow(&mut traceparent, || span(delivery, &delivery_id));
        if let Some(Ok(traceparent)) = traceparent.as_deref().map(str::parse) {
            request.headers.insert("traceparent", traceparent);
        }

        let started = Instant::now();
        METRICS.in_flight.inc();
        let result = node.sender.send(request, endpoint.timeout).await;
        METRICS.in_flight.dec();
        let duration = started.elapsed();
        pass.report(&result, started);

        let outcome = outcome::decide(
            &result,
            &endpoint.profile.policy,
            &endpoint.waits,
            delivery.attempt,
            rand::random(),
        );
        let delivered = outcome == Outcome::Delivered;
        METRICS.attempt(label(&result, delivered));
        METRICS.attempt_duration.observe(duration.as_secs_f64());
        let attempt = Attempt {
            at: now,
            duration_ms: duration.as_millis() as u64,
            status: result.as_ref().ok().map(|reply| reply.status),
            error: (!delivered).then(|| outcome::describe(&result)),
            response: result.map(|reply| endpoint.mask_credentials(reply.body)).unwrap_or_default(),
        };
        span.record("http.response.status_code", attempt.status.map(i64::from));
        attempt.error.iter().for_each(|error| traces::fail(&span, error));
        Ok(Attempted { outcome, request: Some((attempt, webhook.updated_at)) })
    };
    let attempted = ready.await;
    pass.leave(dispatcher, flight).await;
    attempted
}

/// It leaves out the URL, which may hold a secret.
fn span(delivery: &Delivery, delivery_id: &str) -> tracing::Span {
    tracing::trace_span!(
        "attempt",
        otel.kind = "client",
        app_id = delivery.app_id,
        event_id = delivery.event.key(),
        webhook_id = delivery.webhook_id,
        delivery_id,
        attempt = i64::from(delivery.attempt),
        http.response.status_code = tracing::field::Empty,
    )
}

fn label(result: &Result<Reply, Failure>, delivered: bool) -> &'static str {
    match result {
        Ok(_) if delivered => "success",
        Ok(_) => "http_error",
        Err(Failure::Timeout(_)) => "timeout",
        Err(Failure::Network(_)) => "network_error",
        Err(Failure::Blocked(_)) => "blocked",
    }
}

/// The app, checked recently enough and holding the delivery's webhook.
async fn current(
    node: &Node,
    delivery: &Delivery,
    known: Option<Arc<AppView>>,
) -> Result<Arc<AppView>, Outcome> {
    let has_webhook = |view: &Arc<AppView>| view.target(&delivery.webhook_id).is_some();
    if let Some(view) = known
        .filter(|view| view.is_current() && has_webhook(view) && view.app.created_at == delivery.app_epoch)
    {
        return Ok(view);
    }
    Box::pin(async {
        let loaded = load(|| node.registry.reload(&delivery.app_id)).await;
        // A deleted app's work is not for a later app with its id, even one with the same webhook ids.
        let inherited = |view: &AppView| {
            view.app.created_at != delivery.app_epoch
                && view.predecessor_deleted_at.is_some_and(|at| at >= delivery.app_epoch)
        };
        let cause = match loaded {
            Ok(view) if has_webhook(&view) && !inherited(&view) => return Ok(view),
            Ok(_) => None,
            Err(cause) => Some(cause),
        };
        let Delivery { app_id, app_epoch, webhook_id, .. } = delivery;
        let deleted_at = persist(|| node.store.webhook_deleted_at(app_id, *app_epoch, webhook_id)).await;
        // An event from after the deletion followed an import that Redis has since forgotten. A
        // replay does not know when its event came.
        let is_replay = !delivery.generation.is_empty();
        let deleted = deleted_at.is_some_and(|at| is_replay || delivery.accepted_at <= at + CLOCK_SKEW);
        Err(match (deleted, cause) {
            (true, _) => Outcome::Cancelled,
            (false, Some(cause)) => Outcome::GiveUp(Reason::UnknownApp, cause),
            (false, None) => Outcome::GiveUp(Reason::UnknownWebhook, "there is no such webhook".into()),
        })
    })
    .await
}

fn usable<'a>(view: &'a AppView, delivery: &Delivery) -> Result<(&'a Webhook, &'a Endpoint), Outcome> {
    let target = view.target(&delivery.webhook_id);
    let Some(target) = target.filter(|target| target.webhook.is_active) else {
        return Err(Outcome::GiveUp(Reason::WebhookDisabled, "the webhook is not active".into()));
    };
    let wait_for_repair = Postponement { reason: WaitReason::Configuration, wait: MINUTE, paced_at: None };
    Ok((&target.webhook, target.endpoint.as_ref().map_err(|_| Outcome::Postpone(wait_for_repair))?))
}
