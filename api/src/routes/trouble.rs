//! The webhooks that need attention, in one app and in all.

use axum::Json;
use futures_util::{StreamExt, TryStreamExt, stream};
use hookladder_shared::time;
use hookladder_store::history::Trouble;
use serde::Serialize;
use utoipa::ToSchema;

use super::activity::last_day;
use crate::auth::{Access, Observing, Operator};
use crate::problem::{Problem, Result};
use crate::state::State;
use crate::views::webhook::{WebhookView, view};

const MOST_LISTED: usize = 20;

/// How many of an app's webhooks are in each kind of trouble. Each counts once.
#[derive(Default, Serialize, ToSchema)]
pub struct AppHealth {
    /// How many it has in all, in trouble or not.
    webhooks: usize,
    /// Disabled by Hookladder.
    disabled: u32,
    /// Paused by a failure, or for over an hour.
    paused: u32,
    /// Their latest attempt has failed.
    failing: u32,
}

/// Count an app's webhooks that are in trouble
#[utoipa::path(get, path = "/apps/{app}/health", tag = "Apps", responses((status = 200, body = AppHealth)))]
pub async fn get_app_health(api: State, Access { app, .. }: Access<Observing>) -> Result<Json<AppHealth>> {
    let webhooks = api.node.registry.reload(&app.id).await?.map_or(0, |view| view.targets.len());
    let mut health = AppHealth { webhooks, ..AppHealth::default() };
    for trouble in api.node.store.deliveries().troubles(&app.id, *last_day().start()).await? {
        match trouble {
            Trouble { is_disabled: true, .. } => health.disabled += 1,
            Trouble { is_stuck_paused: true, .. } => health.paused += 1,
            Trouble { failing_since: Some(_), .. } => health.failing += 1,
            _ => {}
        }
    }
    Ok(Json(health))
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
    /// How many there are in all.
    total: usize,
}

/// The highest is listed first.
fn urgency(trouble: &Trouble) -> (bool, bool, u64) {
    let has_stopped = trouble.is_disabled || trouble.is_stuck_paused;
    (trouble.failing_since.is_some() && !has_stopped, has_stopped, trouble.failed)
}

/// List 20 webhooks that are in trouble
///
/// First come those that are failing now. Then come those that Hookladder has disabled, or that are paused by a failure or
/// for over an hour, and then those that have recovered. Among equals, the failed attempts of the last 24 hours decide.
///
/// It reads every app, so call it sparingly where there are many.
#[utoipa::path(get, path = "/failing-webhooks", tag = "Operations", responses((status = 200, body = FailingList)))]
pub async fn list_failing_webhooks(
    api: State,
    Operator { sight, .. }: Operator<Observing>,
) -> Result<Json<FailingList>> {
    let (store, since) = (&api.node.store, *last_day().start());
    let of_app = |app_id: String| async move {
        let troubles = store.deliveries().troubles(&app_id, since).await?;
        Ok::<_, Problem>(Vec::from_iter(troubles.into_iter().map(|trouble| (app_id.clone(), trouble))))
    };
    let mut rows = stream::iter(store.apps().ids().await?).map(of_app).buffered(16).try_concat().await?;
    rows.sort_by_key(|(_, trouble)| std::cmp::Reverse(urgency(trouble)));

    let (mut webhooks, total) = (Vec::new(), rows.len());
    for (app_id, Trouble { webhook_id, failed, succeeded, failing_since, .. }) in
        rows.into_iter().take(MOST_LISTED)
    {
        let found = store.apps().get(&app_id).await?.zip(store.apps().webhook(&app_id, &webhook_id).await?);
        let Some((app, webhook)) = found else { continue };
        let (webhook, failing_since) =
            (view(&api, sight, &app_id, webhook.value)?, failing_since.map(time::seconds));
        webhooks.push(FailingWebhook { webhook, app_name: app.value.name, failing_since, failed, succeeded });
    }
    Ok(Json(FailingList { webhooks, total }))
}
