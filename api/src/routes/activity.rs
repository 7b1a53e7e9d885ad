//! How one webhook is doing.

use std::ops::RangeInclusive;

use axum::Json;
use hookladder_model::delivery::WaitReason;
use hookladder_shared::time;
use serde::Serialize;
use utoipa::ToSchema;

use crate::auth::{Access, Observing};
use crate::operations::webhooks;
use crate::params::Id;
use crate::problem::Result;
use crate::state::State;

/// In hours since the epoch.
pub fn last_day() -> RangeInclusive<i64> {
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
    /// With `retry_after` and `token_refused`: when requests go on.
    waiting_until: Option<i64>,
    /// When the first of them began to wait.
    oldest_waiting_at: Option<i64>,
    /// How many of its ordering keys wait for a delivery that has failed an attempt.
    blocked_keys: u64,
    /// The attempts of each of the last 24 hours, oldest first.
    hours: Vec<Hour>,
}

/// Get a webhook's health and recent attempts
#[utoipa::path(get, path = "/apps/{app}/webhooks/{id}/activity", tag = "Webhooks", responses((status = 200, body = Activity)))]
pub async fn get_activity(
    api: State,
    Access { app, .. }: Access<Observing>,
    Id(id): Id,
) -> Result<Json<Activity>> {
    let webhook = webhooks::find(&api, &app.id, &id).await?.value;
    let cooldown = api.node.store.backlogs().cooldown(&app.id, &webhook).await?;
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
        blocked_keys: api.node.store.lines().blockers(&app.id, &id, 1).await?.0,
        pending: activity.pending,
        waiting: parts.iter().fold(0, |sum, part| sum.saturating_add(part.waiting)),
        waiting_for: cooldown.map(|cooldown| cooldown.reason).or(waiting_for),
        waiting_until: cooldown.map(|cooldown| time::seconds(cooldown.until + 999)),
        oldest_waiting_at: parts.iter().filter_map(|part| part.oldest_waiting_at).min().map(time::seconds),
        hours: hours.collect(),
    }))
}
