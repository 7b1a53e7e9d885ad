//! What became of one event, at each of its app's webhooks.

use std::collections::HashMap;

use axum::{Extension, Json};
use hookladder_apps::system;
use hookladder_history::{AppHistory, Attempts, Logged};
use hookladder_model::delivery::DeliveryRecord;
use hookladder_model::webhook::Webhook;
use hookladder_shared::event::index::IndexedEvent;
use hookladder_shared::time;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::auth::{Access, Observing};
use crate::params::{EventId, Params};
use crate::problem::{Code, Result};
use crate::shares::Visit;
use crate::state::{Api, State};
use crate::views::delivery::DeliveryView;
use crate::views::event::LoggedEvent;
use crate::views::webhook::shown_url;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Hint {
    /// The event's sequence, if you know it. It saves a search, which may not reach the start of a very long log.
    sequence: Option<u64>,
}

/// Why a webhook did not get an event.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SkipReason {
    /// Its `events`, `channels` or `filters`, as they were then, left the event out.
    Filter,
    Inactive,
    CreatedLater,
    /// Version 0.1.0 logged the event, and the webhook has been changed since.
    Unknown,
}

#[derive(Serialize, ToSchema)]
pub struct EventDelivery {
    #[serde(flatten)]
    delivery: DeliveryView,
    /// Its present URL, here and in the other lists.
    webhook_url: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Skipped {
    webhook_id: String,
    webhook_url: Option<String>,
    reason: SkipReason,
}

#[derive(Serialize, ToSchema)]
pub struct Unrecorded {
    webhook_id: String,
    webhook_url: Option<String>,
}

#[derive(Default, Serialize, ToSchema)]
pub struct EventDeliveries {
    /// `null` if it has left the log. Only `deliveries` is known then.
    event: Option<LoggedEvent>,
    deliveries: Vec<EventDelivery>,
    skipped: Vec<Skipped>,
    /// The webhooks that the event was for, and that have no record of it: either the first attempt is still under
    /// way, or the record has been trimmed from the history.
    without_record: Vec<Unrecorded>,
}

/// See what became of an event at every webhook
#[utoipa::path(
    get, path = "/apps/{app}/events/{id}/deliveries", tag = "Events", params(Hint),
    responses((status = 200, body = EventDeliveries))
)]
pub async fn list_event_deliveries(
    api: State,
    Access { app, sight, actor, .. }: Access<Observing>,
    EventId(event_id): EventId,
    Extension(visit): Extension<Visit>,
    Params(hint): Params<Hint>,
) -> Result<Json<EventDeliveries>> {
    let (app_id, history) = (&app.id, api.history(&app.id).await?);
    let records = history.deliveries_of_event(&event_id, Attempts::Last).await?;
    let recorded_sequence = records.iter().map(|record| record.progress.sequence).max();
    let logged =
        match find_logged(&api, &visit, &history, &event_id, hint.sequence.or(recorded_sequence)).await {
            Err(problem) if problem.code == Code::NotFound && !records.is_empty() => None,
            result => Some(result?),
        };

    let mut answer = EventDeliveries::default();
    let records: HashMap<&str, &DeliveryRecord> =
        records.iter().map(|record| (record.progress.webhook_id.as_str(), record)).collect();
    for webhook in history.view.targets.iter().map(|target| &target.webhook) {
        let (webhook_id, webhook_url) = (webhook.id.clone(), shown_url(&api, sight, app_id, webhook));
        if let Some(record) = records.get(webhook.id.as_str()) {
            answer.deliveries.push(EventDelivery {
                delivery: DeliveryView::new(record, webhook.is_held(), sight),
                webhook_url,
            });
        } else if let Some(logged) = &logged {
            match skip_reason(app_id, webhook, logged) {
                Some(reason) => answer.skipped.push(Skipped { webhook_id, webhook_url, reason }),
                None => answer.without_record.push(Unrecorded { webhook_id, webhook_url }),
            }
        }
    }
    if logged.is_some() && sight.sees_payloads() {
        api.node.audit.record_viewing(&actor, app_id, Some(&event_id)).await?;
    }
    answer.event = logged.as_ref().map(|logged| LoggedEvent::new(logged, sight));
    Ok(Json(answer))
}

/// `None` if the webhook was to get the event.
fn skip_reason(app_id: &str, webhook: &Webhook, logged: &Logged) -> Option<SkipReason> {
    let went_to_it = logged.went_to(&webhook.id).or_else(|| {
        let is_unchanged = webhook.updated_at <= logged.logged_at;
        is_unchanged.then(|| system::hears(app_id, &webhook.subscription, &IndexedEvent::new(&logged.event)))
    });
    match went_to_it {
        _ if logged.missed_by.contains(&webhook.id) => Some(SkipReason::Inactive),
        Some(true) => None,
        _ if webhook.created_at > logged.logged_at => Some(SkipReason::CreatedLater),
        Some(false) => Some(SkipReason::Filter),
        None => Some(SkipReason::Unknown),
    }
}

/// The error says how far back it has looked.
async fn find_logged(
    api: &Api,
    visit: &Visit,
    history: &AppHistory,
    event_id: &str,
    sequence: Option<u64>,
) -> Result<Logged> {
    let known = match sequence {
        Some(sequence) => history.event_at(sequence, event_id).await?,
        None => history.event_with_id(event_id).await?,
    };
    if let Some(logged) = known {
        return Ok(logged);
    }
    let has_id = |entry: &Logged| entry.event.key() == event_id;
    let mut findings = history.search_by_name(event_id, has_id, visit.page_counter(&api.shares)).await?;
    findings.entries.pop().ok_or_else(|| {
        let place = match findings.last_looked_at {
            Some(at) => format!("among those logged since {}", time::timestamp(time::seconds(at) * 1000)),
            None => "in the app's log, which is empty".into(),
        };
        Code::NotFound.because(format!(
            "there is no such event {place}. It may be older, still be queued, have been refused, or have been left out by the app's own `events` and `filters`"
        ))
    })
}
