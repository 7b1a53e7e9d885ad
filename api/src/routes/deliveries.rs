//! The history of deliveries.

use std::sync::Arc;

use axum::{Extension, Json};
use hookladder_model::app::App;
use hookladder_model::delivery::{Attempt, DeliveryRecord, Status, WaitReason};
use hookladder_model::message::Reason;
use hookladder_model::webhook::Webhook;
use hookladder_shared::profile::render::Context;
use hookladder_shared::{Event, time};
use hookladder_store::history::HistoryPage;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::attempts::{self, AttemptView};
use super::{dead_letters, pending};
use crate::auth::{Access, Reading};
use crate::operations::webhooks;
use crate::paging;
use crate::paging::Page;
use crate::params::{Id, Params, Prism};
use crate::problem::{Problem, Result};
use crate::state::{Api, State};

/// One event on its way to one webhook.
#[derive(Serialize, ToSchema)]
#[schema(as = Delivery)]
pub struct DeliveryView {
    id: String,
    webhook_id: String,
    event_id: String,
    event_type: String,
    /// The event's place in the app's log.
    sequence: u64,
    ordering_key: Option<String>,
    status: Status,
    success: bool,
    /// The status of the last attempt.
    response_status: Option<u16>,
    /// Why the last attempt failed.
    error: Option<String>,
    attempt_count: u32,
    /// The next or final attempt's place in the schedule, from 1. A replay starts again at 1.
    step: u32,
    /// Under `/v1`.
    #[serde(skip_serializing_if = "Option::is_none")]
    last_attempt_at: Option<Option<i64>>,
    /// Under `/api`, the name of `last_attempt_at`.
    #[serde(skip_serializing_if = "Option::is_none")]
    delivered_at: Option<Option<i64>>,
    next_attempt_at: Option<i64>,
    /// Why it waits without spending an attempt.
    waiting_for: Option<WaitReason>,
    waiting_since: Option<i64>,
    /// Why it failed.
    reason: Option<Reason>,
    dead_letter_id: Option<String>,
    created_at: i64,
    /// The latest 32, oldest first. Not in lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    attempts: Option<Vec<AttemptView>>,
    /// The body of the last attempt, or before the first, the one that would be sent now. Absent if that is no longer
    /// known, and in lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<String>,
    /// Only if the event's payload has been erased. Not in lists.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    payload_erased: bool,
}

impl DeliveryView {
    /// `is_paused` says whether its webhook is.
    pub fn new(record: &DeliveryRecord, is_paused: bool) -> Self {
        let (progress, last) = (record.progress.clone(), record.attempts.last());
        let (reason, dead_letter_id) = record.progress.dead_letter().unzip();
        let is_pending = record.status == Status::Pending;
        let waiting = record.progress.waiting(is_paused).filter(|_| is_pending);
        Self {
            id: record.id.clone(),
            webhook_id: progress.webhook_id,
            event_id: progress.event_id,
            event_type: progress.event_type,
            sequence: progress.sequence,
            ordering_key: progress.ordering_key,
            status: record.status,
            success: record.status == Status::Succeeded,
            response_status: last.and_then(|attempt| attempt.status),
            error: last.and_then(|attempt| attempt.error.clone()),
            attempt_count: record.attempt_count,
            step: progress.attempt_number,
            last_attempt_at: Some(last.map(|attempt| time::seconds(attempt.at))),
            delivered_at: None,
            next_attempt_at: progress.next_attempt_at.map(time::seconds),
            waiting_for: waiting.map(|(reason, _)| reason),
            waiting_since: waiting.map(|(_, since)| time::seconds(since)),
            reason,
            dead_letter_id: dead_letter_id.map(str::to_owned),
            created_at: (record.position / 1_000_000) as i64,
            attempts: None,
            payload: None,
            payload_erased: false,
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    #[param(inline)]
    status: Option<Status>,
}

#[derive(Serialize, ToSchema)]
pub struct DeliveryPage {
    deliveries: Vec<DeliveryView>,
    next_cursor: Option<String>,
}

/// List a webhook's deliveries
#[utoipa::path(
    get, path = "/apps/{app}/webhooks/{id}/deliveries", tag = "Deliveries", params(Filter, Page),
    responses((status = 200, body = DeliveryPage))
)]
pub async fn list_deliveries(
    api: State,
    Access { app, .. }: Access<Reading>,
    Id(id): Id,
    Params(filter): Params<Filter>,
    Params(page): Params<Page>,
    prism: Option<Extension<Prism>>,
) -> Result<Json<DeliveryPage>> {
    let webhook = webhooks::find(&api, &app.id, &id).await?.value;
    let statuses = filter.status.as_ref().map_or(Status::ALL, std::slice::from_ref);
    let (records, more) = api
        .node
        .store
        .deliveries()
        .list(
            &app.id,
            &id,
            HistoryPage { after: page.position()?, ..HistoryPage::newest(statuses, page.limit()) },
        )
        .await?;
    let next_cursor = records.last().filter(|_| more).map(|record| paging::cursor(record.position));
    let mut deliveries: Vec<DeliveryView> =
        records.iter().map(|record| DeliveryView::new(record, webhook.is_held())).collect();
    for delivery in deliveries.iter_mut().filter(|_| prism.is_some()) {
        delivery.delivered_at = delivery.last_attempt_at.take();
    }
    Ok(Json(DeliveryPage { deliveries, next_cursor }))
}

/// Get a delivery, with its attempts
#[utoipa::path(get, path = "/apps/{app}/deliveries/{id}", tag = "Deliveries", responses((status = 200, body = DeliveryView)))]
pub async fn get_delivery(api: State, access: Access<Reading>, Id(id): Id) -> Result<Json<DeliveryView>> {
    let (store, app) = (&api.node.store, &access.app);
    let mut record = pending::find(&api, app, &id).await?.ok_or_else(|| Problem::not_found("delivery"))?;
    let webhook = store.apps().webhook(&app.id, &record.progress.webhook_id).await?;
    let is_paused = webhook.as_ref().is_some_and(|webhook| webhook.value.is_held());
    // The record itself changes only when a dispatcher next takes its message.
    if record.status == Status::Pending
        && webhook.is_none()
        && store
            .tombstones()
            .was_webhook_deleted(&app.id, app.created_at, &record.progress.webhook_id)
            .await?
    {
        (record.status, record.progress.next_attempt_at) = (Status::Cancelled, None);
    }
    let payload_erased = api.node.registry.is_erased(&app.id, &record.progress.event_id).await?;
    let event = if payload_erased {
        // Redis has these again if it was restored from a snapshot that is older than the erasure.
        record.attempts.iter_mut().for_each(Attempt::forget_content);
        None
    } else {
        event_of(&api, &access, &record).await?
    };
    let is_fixed = webhook.as_ref().is_none_or(|webhook| webhook.value.fixed);
    let attempts = attempts::views(&api, &access, &record.attempts, event.as_deref(), is_fixed);
    let payload = match attempts.last().and_then(|attempt| attempt.request.as_ref()) {
        Some(request) => request.body.clone(),
        None => {
            webhook.zip(event).and_then(|(webhook, event)| render(&api, app, &webhook.value, &event, &record))
        }
    };
    Ok(Json(DeliveryView {
        attempts: Some(attempts),
        payload,
        payload_erased,
        ..DeliveryView::new(&record, is_paused)
    }))
}

/// The delivery's event without what the catalogue redacts, if the log, its ordering key's line or its dead letter has it.
async fn event_of(
    api: &Api,
    access: &Access<Reading>,
    record: &DeliveryRecord,
) -> Result<Option<Arc<Event>>> {
    let mut event = pending::kept_event(api, &access.app, record).await?;
    if let (None, Some((_, id))) = (&event, record.progress.dead_letter()) {
        // The history stays readable while the broker is away.
        let letter = dead_letters::of_delivery(api, access, id).await;
        event = letter.ok().flatten().and_then(|(_, letter)| letter.content.event);
    }
    if let Some(event) = &mut event {
        api.node.registry.catalogue().await?.redact_shared(event);
    }
    Ok(event)
}

/// The body of a delivery that has no recorded request: either it has had no attempt, or version 0.1.0 made that.
/// Such an attempt's body can be rendered again only if the webhook has not been changed since.
fn render(api: &Api, app: &App, webhook: &Webhook, event: &Event, record: &DeliveryRecord) -> Option<String> {
    let now = match record.attempts.last() {
        Some(attempt) => Some(attempt.at).filter(|at| *at >= webhook.updated_at)?,
        None => time::now(),
    };
    let context = Context { event, app_id: &app.id, client_id: &app.client_id, delivery_id: &record.id, now };
    let profile = api.node.settings.profiles.get(&webhook.profile).filter(|_| webhook.template.is_none())?;
    event.text().filter(|_| profile.has_bare_body()).or_else(|| Some(profile.render_body(&context)))
}
