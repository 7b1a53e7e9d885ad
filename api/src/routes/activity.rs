//! How things are going: for one webhook, and for the whole installation.

use std::ops::RangeInclusive;

use axum::Json;
use futures_util::{StreamExt, TryStreamExt, stream};
use hookladder_model::delivery::WaitReason;
use hookladder_shared::time;
use hookladder_telemetry::metrics::METRICS;
use serde::Serialize;
use utoipa::ToSchema;

use crate::auth::{Access, Operator, Reading};
use crate::operations::webhooks;
use crate::params::Id;
use crate::problem::{Problem, Result};
use crate::state::State;
use crate::views::webhook::{WebhookView, view};

const MOST_FAILING: usize = 20;

/// In hours since the epoch.
fn last_day() -> RangeInclusive<i64> {
    let now = time::seconds(time::now()) / 3600;
    now - 23..=now
}

#[derive(Serialize, ToSchema)]
pub struct Hour {
    start: i64,
    succeeded: u64,
    failed: u64,
}

#[derive(Serialize, ToSchema)]
pub struct Activity {
    /// Since when every attempt has failed.
    failing_since: Option<i64>,
    /// The pending deliveries that its history holds, retries included.
    pending: u64,
    /// The deliveries in its backlog, as counted a moment ago.
    waiting: u32,
    /// What holds them up.
    waiting_for: Option<WaitReason>,
    /// When the first of them began to wait.
    oldest_waiting_at: Option<i64>,
    /// The attempts of each of the last 24 hours, oldest first.
    hours: Vec<Hour>,
}

/// Get a webhook's health and recent attempts
#[utoipa::path(get, path = "/apps/{app}/webhooks/{id}/activity", tag = "Webhooks", responses((status = 200, body = Activity)))]
pub async fn get_activity(
    api: State,
    Access { app, .. }: Access<Reading>,
    Id(id): Id,
) -> Result<Json<Activity>> {
    webhooks::find(&api, &app.id, &id).await?;
    let activity = api.node.store.deliveries().activity(&app.id, &id).await?;
    let parts = Vec::from_iter(
        api.node.store.backlogs().of_webhook(&app.id, &id).await?.into_iter().map(|loan| loan.status),
    );
    // What holds up all keys says more than what holds up some.
    let waiting_for =
        parts.iter().filter_map(|part| part.reason).min_by_key(|reason| *reason == WaitReason::Order);
    let hours = last_day().map(|hour| {
        let (succeeded, failed) = activity.hours.get(&hour).copied().unwrap_or_default();
        Hour { start: hour * 3600, succeeded, failed }
    });
    let failing_since = activity.failing_since.map(time::seconds);
    Ok(Json(Activity {
        failing_since,
        pending: activity.pending,
        waiting: parts.iter().fold(0, |sum, part| sum.saturating_add(part.waiting)),
        waiting_for,
        oldest_waiting_at: parts.iter().filter_map(|part| part.oldest_waiting_at).min().map(time::seconds),
        hours: hours.collect(),
    }))
}

#[derive(Serialize, ToSchema)]
pub struct Queue {
    /// Without the namespace.
    name: String,
    messages: i64,
}

#[derive(Serialize, ToSchema)]
pub struct QueueList {
    queues: Vec<Queue>,
}

/// List the queues and rungs, with their depths of a few seconds ago
#[utoipa::path(get, path = "/queues", tag = "Operations", responses((status = 200, body = QueueList)))]
pub async fn list_queues(api: State, _: Operator<Reading>) -> Json<QueueList> {
    let topology = &api.node.topology;
    let queues = topology.queues().into_iter().map(|queue| {
        let name = topology.short_name(queue.as_str()).to_owned();
        Queue { messages: METRICS.queue_depth.with_label_values(&[&name]).get(), name }
    });
    Json(QueueList { queues: queues.collect() })
}

#[derive(Serialize, ToSchema)]
pub struct FailingWebhook {
    #[serde(flatten)]
    webhook: WebhookView,
    app_name: String,
    /// Since when every attempt has failed.
    failing_since: Option<i64>,
    failed: u64,
    succeeded: u64,
}

#[derive(Serialize, ToSchema)]
pub struct FailingList {
    webhooks: Vec<FailingWebhook>,
}

/// List the 20 webhooks with the most failed attempts in the last 24 hours
///
/// It reads every app, so call it sparingly where there are many.
#[utoipa::path(get, path = "/failing-webhooks", tag = "Operations", responses((status = 200, body = FailingList)))]
pub async fn list_failing_webhooks(
    api: State,
    Operator { sight, .. }: Operator<Reading>,
) -> Result<Json<FailingList>> {
    let (store, since) = (&api.node.store, *last_day().start());
    let of_app = |app_id: String| async move {
        let found = store.deliveries().failures(&app_id, since).await?.into_iter();
        let rows = found.map(|(id, failed, succeeded)| (failed, succeeded, app_id.clone(), id));
        Ok::<_, Problem>(rows.collect::<Vec<_>>())
    };
    let mut rows =
        stream::iter(store.apps().ids().await?).map(of_app).buffer_unordered(16).try_concat().await?;
    rows.sort_unstable();
    let mut failing = Vec::new();
    for (failed, succeeded, app_id, id) in rows.into_iter().rev().take(MOST_FAILING) {
        if let Some((app, webhook)) =
            store.apps().get(&app_id).await?.zip(store.apps().webhook(&app_id, &id).await?)
        {
            failing.push(FailingWebhook {
                webhook: view(&api, sight, &app_id, webhook.value)?,
                app_name: app.value.name,
                failing_since: store
                    .deliveries()
                    .activity(&app_id, &id)
                    .await?
                    .failing_since
                    .map(time::seconds),
                failed,
                succeeded,
            });
        }
    }
    Ok(Json(FailingList { webhooks: failing }))
}
