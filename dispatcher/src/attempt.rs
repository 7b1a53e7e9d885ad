//! Signs and sends one attempt, with the webhook as it is at that moment.

use std::sync::Arc;
use std::time::Instant;

use hookladder_apps::registry::AppView;
use hookladder_egress::endpoint::Endpoint;
use hookladder_egress::template::{Fault, TemplateError, Turn};
use hookladder_egress::{Failure, Reply, Request, TokenRefusal};
use hookladder_model::cooldown::Cooldown;
use hookladder_model::delivery::{Attempt, WaitReason};
use hookladder_model::message::{Delivery, Reason, TEMPLATE_ERROR};
use hookladder_model::webhook::Webhook;
use hookladder_runtime::retry::retry_forever;
use hookladder_runtime::shares::Reservation;
use hookladder_shared::Event;
use hookladder_shared::time::{self, Millis};
use hookladder_store::backlogs::WebhookCooldown;
use hookladder_telemetry::metrics::METRICS;
use hookladder_telemetry::traces;

use crate::admit::Permit;
use crate::context::Dispatcher;
use crate::leased::LeasedDelivery;
use crate::lookup;
use crate::outcome::{self, Outcome, Postponement};
use crate::window::MAX_WAIT_IN_MEMORY;

/// An app signs events of this size one at a time. Smaller ones take too little time to need that.
const LARGE_EVENT_BYTES: usize = 32 << 10;

/// How much of a response's headers the history keeps. Nearly every delivery succeeds at the first try, so those get less.
const RESPONSE_HEADER_BYTES: usize = 4096;
const RESPONSE_HEADER_BYTES_AT_FIRST_TRY: usize = 512;

/// A receiver can discard a request whose number is lower than one that it has seen for the same ordering key.
const ORDER_HEADER: &str = "webhook-order-number";

pub struct Attempted {
    pub outcome: Outcome,
    /// The request, if one was made, and the webhook as it was then.
    pub request: Option<(Attempt, Revision)>,
}

/// What concluding needs to know of the webhook that a request was made for.
#[derive(Clone, Copy)]
pub struct Revision {
    pub updated_at: Millis,
    pub pauses_on_failure: bool,
}

impl Attempted {
    pub fn without_request(outcome: Outcome) -> Self {
        Self { outcome, request: None }
    }
}

/// A request that is signed and has room in memory.
pub struct Prepared {
    /// Or what is wrong with the webhook's template.
    request: Result<Request, Fault>,
    endpoint: Arc<Endpoint>,
    signed_at: Millis,
    revision: Revision,
    _room: Reservation,
}

/// The error is the outcome of a delivery that gets no request after all.
pub async fn prepare(
    dispatcher: &Dispatcher,
    leased: &LeasedDelivery,
    view: Arc<AppView>,
) -> Result<Prepared, Outcome> {
    let (node, delivery) = (&dispatcher.node, &leased.delivery);
    let _turn_to_sign = match delivery.event.size() >= LARGE_EVENT_BYTES {
        true => Some(dispatcher.signing.acquire(&delivery.app_id, 1).await),
        false => None,
    };
    let target = view.target(&delivery.webhook_id);
    let turn_to_render = match target.and_then(|target| target.webhook.template.as_ref()) {
        Some(source) => {
            let turn = node.renderer.turn(&delivery.app_id, source);
            Box::pin(tokio::time::timeout(MAX_WAIT_IN_MEMORY, turn)).await.ok()
        }
        None => None,
    };
    // Admission may have taken a while, and the webhook may have been changed meanwhile.
    let catalogue = retry_forever(|| node.registry.catalogue()).await;
    let view = lookup::current_app(node, delivery, Some(view)).await?;
    let (webhook, endpoint) = lookup::usable_webhook(&view, delivery)?;
    if let Some(cooldown) = dispatcher.cooldowns.of(&delivery.app_id, webhook) {
        return Err(Outcome::postponed(cooldown.reason, webhook));
    }

    let mut event = delivery.event.clone();
    catalogue.redact_shared(&mut event);
    let rendered = match &endpoint.template {
        Some(source) => Box::pin(render(turn_to_render, source, event.clone(), webhook)).await?.map(Some),
        None => Ok(None),
    };
    let (delivery_id, signed_at) = (&leased.lease.delivery_id, time::now());
    let mut request = rendered.map(|body| endpoint.request(&view.app, &event, body, delivery_id, signed_at));
    if let Ok(request) = &mut request {
        (request.sequence, request.generation) = (delivery.sequence, delivery.generation.clone());
        if let Some(number) = delivery.order_number {
            request.headers_mut().insert(ORDER_HEADER, number.into());
        }
    }
    let own_bytes = request.as_ref().map_or(0, |request| request.own_bytes);
    let room = dispatcher.memory.room_for_request(&delivery.app_id, own_bytes);
    let _room = room.ok_or_else(|| Outcome::postponed(WaitReason::Concurrency, webhook))?;
    let revision = Revision { updated_at: webhook.updated_at, pauses_on_failure: webhook.pause_on_failure };
    Ok(Prepared { request, endpoint: endpoint.clone(), signed_at, revision, _room })
}

/// The body or the template's fault. Without a turn, the delivery waits in its webhook's backlog, where it delays no other.
async fn render(
    turn: Option<Turn>,
    source: &str,
    event: Arc<Event>,
    webhook: &Webhook,
) -> Result<Result<String, Fault>, Outcome> {
    let turn = turn.ok_or_else(|| Outcome::postponed(WaitReason::Concurrency, webhook))?;
    match turn.render(source, event).await {
        Ok(body) => Ok(Ok(body)),
        Err(TemplateError::Faulty(fault)) => Ok(Err(fault)),
        Err(error @ TemplateError::NoWorker(_)) => {
            tracing::error!(%error, "a delivery with a template waits");
            Err(Outcome::postponed(WaitReason::Configuration, webhook))
        }
    }
}

/// It counts as an attempt, so that the history shows it and `pause_on_failure` applies.
fn template_failure(fault: &Fault, at: Millis, revision: Revision) -> Attempted {
    let error = format!("{TEMPLATE_ERROR}{fault}");
    let attempt = Attempt { at, error: Some(error.clone()), ..Attempt::default() };
    Attempted { outcome: Outcome::GiveUp(Reason::TemplateFailed, error), request: Some((attempt, revision)) }
}

/// Sends the request, and gives up the permit.
pub async fn send(
    dispatcher: &Dispatcher,
    leased: &LeasedDelivery,
    prepared: Prepared,
    permit: Permit,
) -> Attempted {
    let (node, delivery) = (&dispatcher.node, &leased.delivery);
    let Prepared { request, endpoint, signed_at, revision, _room } = prepared;
    let mut request = match request {
        Ok(request) => request,
        Err(fault) => {
            Box::pin(permit.release(dispatcher, &leased.lease)).await;
            return template_failure(&fault, signed_at, revision);
        }
    };
    let mut traceparent = delivery.traceparent.clone();
    let span = traces::follow(&mut traceparent, || span(delivery, &leased.lease.delivery_id));
    if let Some(Ok(traceparent)) = traceparent.as_deref().map(str::parse) {
        request.headers_mut().insert("traceparent", traceparent);
    }

    let sent = endpoint.take_record(&mut request);
    let started = Instant::now();
    METRICS.in_flight.inc();
    let result = node.sender.send(request, endpoint.timeout).await;
    METRICS.in_flight.dec();
    let duration = started.elapsed();
    let has_backlog = dispatcher.pool.is_holding(&delivery.app_id, &delivery.webhook_id);
    permit.report(&result, started, has_backlog);
    // This comes before the permit's release, which lets the next delivery go.
    if let Some((reason, wait)) = outcome::wait_for_whole_webhook(&result) {
        let (app_id, webhook_id) = (delivery.app_id.clone(), delivery.webhook_id.clone());
        let cooldown = Cooldown::new(reason, wait, revision.updated_at);
        Box::pin(dispatcher.cooldowns.begin(WebhookCooldown { app_id, webhook_id, cooldown })).await;
    }
    permit.release(dispatcher, &leased.lease).await;
    if let Err(Failure::TokenRefused(TokenRefusal { is_from_earlier_attempt: true, .. })) = result {
        let postponement = Postponement { reason: WaitReason::TokenRefused, changed_at: revision.updated_at };
        return Attempted::without_request(Outcome::Postpone(postponement));
    }

    // A redirect often leads to the same path, which may hold a secret.
    let result = result.map(|reply| Reply {
        redirect: reply.redirect.map(|target| endpoint.mask_credentials(target)),
        ..reply
    });
    let policy = &endpoint.profile.policy;
    let outcome = outcome::decide(&result, policy, &endpoint.waits, delivery.attempt, rand::random());
    let delivered = outcome == Outcome::Delivered;
    METRICS.attempt(metric_label(&result, delivered));
    METRICS.attempt_duration.observe(duration.as_secs_f64());
    let header_bytes = if delivered && delivery.attempt == 1 {
        RESPONSE_HEADER_BYTES_AT_FIRST_TRY
    } else {
        RESPONSE_HEADER_BYTES
    };
    let attempt = Attempt {
        at: signed_at,
        is_manual: delivery.attempt == 1 && !delivery.generation.is_empty(),
        generation: delivery.generation.clone(),
        duration_ms: duration.as_millis() as u64,
        status: result.as_ref().ok().map(|reply| reply.status),
        error: (!delivered).then(|| outcome::describe(&result)),
        request: Some(sent),
        is_response_cut: result.as_ref().is_ok_and(|reply| reply.is_cut),
        response_headers: result
            .as_ref()
            .ok()
            .map(|reply| endpoint.response_headers(&reply.headers, header_bytes)),
        response: result.map(|reply| endpoint.mask_credentials(reply.body)).unwrap_or_default(),
    };
    span.record("http.response.status_code", attempt.status.map(i64::from));
    attempt.error.iter().for_each(|error| traces::fail(&span, error));
    Attempted { outcome, request: Some((attempt, revision)) }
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

fn metric_label(result: &Result<Reply, Failure>, delivered: bool) -> &'static str {
    match result {
        Ok(_) if delivered => "success",
        Ok(_) => "http_error",
        Err(Failure::Timeout(_)) => "timeout",
        Err(Failure::Network(_) | Failure::TokenRefused(_)) => "network_error",
        Err(Failure::Blocked(_) | Failure::Unsendable(_)) => "blocked",
    }
}
