//! Webhooks.

use std::time::Instant;

use axum::Json;
use axum::http::StatusCode;
use hookladder_shared::event::filter::Filters;
use hookladder_shared::ids;
use hookladder_shared::model::app::App;
use hookladder_shared::model::webhook::{DisabledReason, Webhook};
use hookladder_shared::model::webhook_change::{ChangeError, PeriodSchema, WebhookChange};
use hookladder_shared::profile::policy::Verdict;
use hookladder_shared::profile::render::Context;
use hookladder_shared::secret::Secret;
use hookladder_shared::sender::endpoint::Endpoint;
use hookladder_shared::store::apps::{Read, Written};
use hookladder_shared::time::{self, DAY, Period};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::settle;
use crate::auth::{Access, Reading, Writing};
use crate::input::{Body, Id, Params};
use crate::paging::Page;
use crate::problem::{Code, Problem, Result};
use crate::{Api, State};

#[derive(Serialize, ToSchema)]
#[schema(as = Webhook)]
pub struct WebhookView {
    id: String,
    app_id: String,
    /// With any password masked.
    url: String,
    description: String,
    events: Vec<String>,
    #[schema(value_type = Object)]
    filters: Filters,
    profile: String,
    also_sign: Vec<String>,
    #[serde(flatten)]
    secrets: ShownSecrets,
    /// The names of the extra request headers.
    header_names: Vec<String>,
    /// Seconds; `null` where the profile's applies.
    #[schema(value_type = Option<Vec<f64>>)]
    retry_schedule: Option<Vec<Period>>,
    /// Seconds; `null` where the profile's applies.
    #[schema(value_type = Option<f64>)]
    timeout: Option<Period>,
    rate_limit: Option<f64>,
    max_in_flight: Option<u32>,
    is_active: bool,
    /// Why Hookladder made it inactive; `null` if it did not.
    disabled_reason: Option<DisabledReason>,
    disabled_at: Option<i64>,
    /// Whether the config file defines it.
    fixed: bool,
    created_at: i64,
    updated_at: i64,
}

#[derive(Default, Serialize, ToSchema)]
pub struct ShownSecrets {
    /// Only on creation and rotation, and not where the app's client secret signs.
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
    /// With `also_sign`: the same key, for a Standard Webhooks library.
    #[serde(skip_serializing_if = "Option::is_none")]
    standard_secret: Option<String>,
}

pub fn view(api: &Api, app_id: &str, webhook: Webhook) -> Result<WebhookView> {
    let secrets = api.node.settings.encryption_key.open(app_id, &webhook.secrets)?;
    Ok(WebhookView {
        id: webhook.id,
        app_id: app_id.to_owned(),
        url: secrets.shown_url(),
        description: webhook.description,
        events: webhook.subscription.events,
        filters: webhook.subscription.filters,
        profile: webhook.profile,
        also_sign: webhook.also_sign,
        secrets: ShownSecrets::default(),
        header_names: secrets.headers.into_keys().collect(),
        retry_schedule: webhook.retry_schedule,
        timeout: webhook.timeout,
        rate_limit: webhook.rate_limit,
        max_in_flight: webhook.max_in_flight,
        is_active: webhook.is_active,
        disabled_reason: webhook.disabled.map(|disabled| disabled.reason),
        disabled_at: webhook.disabled.map(|disabled| time::seconds(disabled.at)),
        fixed: webhook.fixed,
        created_at: time::seconds(webhook.created_at),
        updated_at: time::seconds(webhook.updated_at),
    })
}

pub fn endpoint(api: &Api, app: &App, webhook: &Webhook) -> Result<Endpoint> {
    let unusable =
        |cause| Code::UnreadableRecord.because(format!("this node cannot use the webhook: {cause}"));
    Endpoint::new(app, webhook, &api.node.settings).map_err(unusable)
}

fn reveal(api: &Api, app: &App, webhook: &Webhook) -> Result<ShownSecrets> {
    let secrets = api.node.settings.encryption_key.open(&app.id, &webhook.secrets)?;
    let standard = (!webhook.also_sign.is_empty()).then(|| endpoint(api, app, webhook)).transpose()?;
    Ok(ShownSecrets {
        secret: secrets.secret.as_ref().map(Secret::reveal),
        standard_secret: standard.map(|endpoint| endpoint.key.to_whsec()),
    })
}

pub async fn find(api: &Api, app_id: &str, id: &str) -> Result<Read<Webhook>> {
    api.node.store.webhook(app_id, id).await?.ok_or_else(|| Problem::not_found("webhook"))
}

/// Applies `change` to the webhook as it is, again if someone else changed it meanwhile.
async fn update(
    api: &Api,
    app_id: &str,
    id: &str,
    only_revives: bool,
    change: impl Fn(&mut Webhook) -> Result<(), ChangeError>,
) -> Result<Webhook> {
    loop {
        let mut webhook = find(api, app_id, id).await?;
        if webhook.value.fixed && !(only_revives && webhook.value.disabled.is_some()) {
            return Err(Problem::fixed("webhook"));
        }
        change(&mut webhook.value)?;
        if api.node.store.update_webhook(app_id, &webhook).await? == Written::Ok {
            settle().await;
            return Ok(webhook.value);
        }
    }
}

/// Create a webhook
///
/// Only `url` is required. Saving makes no connection to it.
#[utoipa::path(
    post, path = "/apps/{app}/webhooks", tag = "Webhooks", request_body = WebhookChange,
    responses((status = 201, body = WebhookView))
)]
pub async fn create_webhook(
    api: State,
    Access { app, .. }: Access<Writing>,
    Body(change): Body<WebhookChange>,
) -> Result<(StatusCode, Json<WebhookView>)> {
    let settings = &api.node.settings;
    let webhook = Webhook::create(ids::generate("wh"), &app, change, settings, time::now())?;
    match api.node.store.create_webhook(&app.id, &webhook).await? {
        Written::Ok => {}
        Written::Full => {
            return Err(Code::LimitReached
                .because(format!("an app may have {} webhooks", settings.max_webhooks_per_app)));
        }
        Written::Changed | Written::NoApp => return Err(Problem::not_found("app")),
    }
    // The claim of an event sees a new webhook at once, but a report is sent only if one is known.
    if app.id == ids::SYSTEM_APP {
        settle().await;
    }
    let secrets = reveal(&api, &app, &webhook)?;
    Ok((StatusCode::CREATED, Json(WebhookView { secrets, ..view(&api, &app.id, webhook)? })))
}

#[derive(Serialize, ToSchema)]
pub struct WebhookPage {
    webhooks: Vec<WebhookView>,
    next_cursor: Option<String>,
}

/// List an app's webhooks
#[utoipa::path(get, path = "/apps/{app}/webhooks", tag = "Webhooks", params(Page), responses((status = 200, body = WebhookPage)))]
pub async fn list_webhooks(
    api: State,
    Access { app, .. }: Access<Reading>,
    Params(page): Params<Page>,
) -> Result<Json<WebhookPage>> {
    let mut webhooks =
        api.node.store.snapshot(&app.id).await?.map(|snapshot| snapshot.webhooks).unwrap_or_default();
    let next_cursor = page.select(&mut webhooks, |webhook| (webhook.created_at, &webhook.id))?;
    let webhooks = webhooks.into_iter().map(|webhook| view(&api, &app.id, webhook)).collect::<Result<_>>()?;
    Ok(Json(WebhookPage { webhooks, next_cursor }))
}

/// Get a webhook
#[utoipa::path(get, path = "/apps/{app}/webhooks/{id}", tag = "Webhooks", responses((status = 200, body = WebhookView)))]
pub async fn get_webhook(
    api: State,
    Access { app, .. }: Access<Reading>,
    Id(id): Id,
) -> Result<Json<WebhookView>> {
    view(&api, &app.id, find(&api, &app.id, &id).await?.value).map(Json)
}

/// Change a webhook
///
/// Every attempt that starts after the answer uses the new values, retries included.
#[utoipa::path(
    patch, path = "/apps/{app}/webhooks/{id}", tag = "Webhooks", request_body = WebhookChange,
    responses((status = 200, body = WebhookView))
)]
pub async fn change_webhook(
    api: State,
    Access { app, .. }: Access<Writing>,
    Id(id): Id,
    Body(change): Body<WebhookChange>,
) -> Result<Json<WebhookView>> {
    // The config file has no way to revive a webhook that Hookladder disabled.
    let only_revives = change == WebhookChange { is_active: Some(true), ..WebhookChange::default() };
    let apply =
        |webhook: &mut Webhook| webhook.change(&app.id, change.clone(), &api.node.settings, time::now());
    view(&api, &app.id, update(&api, &app.id, &id, only_revives, apply).await?).map(Json)
}

/// Delete a webhook
///
/// Its pending deliveries are cancelled.
#[utoipa::path(delete, path = "/apps/{app}/webhooks/{id}", tag = "Webhooks", responses((status = 204, description = "Deleted")))]
pub async fn delete_webhook(
    api: State,
    Access { app, .. }: Access<Writing>,
    Id(id): Id,
) -> Result<StatusCode> {
    if find(&api, &app.id, &id).await?.value.fixed {
        return Err(Problem::fixed("webhook"));
    }
    api.node.store.delete_webhook(&app.id, &id).await?;
    settle().await;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rotation {
    /// Generated if absent.
    secret: Option<String>,
    /// How long the old secret also signs: 24 hours by default, at most 30 days.
    #[schema(value_type = Option<PeriodSchema>)]
    grace: Option<Period>,
}

#[derive(Serialize, ToSchema)]
pub struct Rotated {
    #[serde(flatten)]
    secrets: ShownSecrets,
    /// `null` where the old secret stops at once, as in formats with room for one signature.
    previous_expires_at: Option<i64>,
}

/// Replace a webhook's secret
#[utoipa::path(
    post, path = "/apps/{app}/webhooks/{id}/secret/rotate", tag = "Webhooks", request_body = Option<Rotation>,
    responses((status = 200, body = Rotated))
)]
pub async fn rotate_secret(
    api: State,
    Access { app, .. }: Access<Writing>,
    Id(id): Id,
    Body(rotation): Body<Rotation>,
) -> Result<Json<Rotated>> {
    let settings = &api.node.settings;
    let (secret, grace) = (rotation.secret.map(Secret::new), rotation.grace.map_or(DAY, |grace| grace.0));
    let apply = |webhook: &mut Webhook| webhook.rotate(&app, secret.clone(), grace, settings, time::now());
    let webhook = update(&api, &app.id, &id, false, apply).await?;
    let previous = settings.encryption_key.open(&app.id, &webhook.secrets)?.previous;
    // Rounded up, so that the old secret has stopped signing by the time shown.
    let previous_expires_at = previous.map(|previous| time::seconds(previous.expires_at + 999));
    Ok(Json(Rotated { secrets: reveal(&api, &app, &webhook)?, previous_expires_at }))
}

#[derive(Serialize, ToSchema)]
pub struct TestResult {
    success: bool,
    /// `null` if there was no response.
    status: Option<u16>,
    error: Option<String>,
    /// The start of the response's body.
    response: Option<String>,
    duration_ms: u64,
}

/// Send a test event
///
/// One signed request, now. It is not retried, logged or kept in the history.
#[utoipa::path(post, path = "/apps/{app}/webhooks/{id}/test", tag = "Webhooks", responses((status = 200, body = TestResult)))]
pub async fn test_webhook(
    api: State,
    Access { app, .. }: Access<Writing>,
    Id(id): Id,
) -> Result<Json<TestResult>> {
    let endpoint = endpoint(&api, &app, &find(&api, &app.id, &id).await?.value)?;
    let _turn = api
        .test_sends
        .try_acquire()
        .map_err(|_| Code::TooManyRequests.because("too many test events are under way"))?;
    let (mut event, now, started) = (endpoint.profile.test_event.clone(), time::now(), Instant::now());
    event.complete(now);
    let delivery_id = &ids::delivery(&app.id, event.key(), &id);
    let request = endpoint.request(&Context {
        event: &event,
        app_id: &app.id,
        client_id: &app.client_id,
        delivery_id,
        now,
    });
    let result = api.node.sender.send(request, endpoint.timeout).await;
    let status = result.as_ref().ok().map(|reply| reply.status);
    Ok(Json(TestResult {
        success: status.is_some_and(|status| endpoint.profile.policy.classify(status) == Verdict::Delivered),
        status,
        error: result.as_ref().err().map(ToString::to_string),
        response: result.ok().map(|reply| reply.body),
        duration_ms: started.elapsed().as_millis() as u64,
    }))
}
