//! Webhooks.

use axum::Json;
use axum::http::StatusCode;
use hookladder_model::webhook::Webhook;
use hookladder_model::webhook_change::{PeriodSchema, WebhookChange};
use hookladder_runtime::shares;
use hookladder_shared::time::{self, DAY, Period};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::auth::{Access, Observing, Writing};
use crate::idempotency::NewId;
use crate::input::{Body, Edited, NoFields};
use crate::operations::webhooks::{self, find};
use crate::paging::Page;
use crate::params::{Id, Params};
use crate::problem::Result;
use crate::state::State;
use crate::views::webhook::{READ_ONLY, ShownSecrets, WebhookView, reveal, view};

/// Create a webhook
///
/// Only `url` is required. Saving makes no connection to it.
#[utoipa::path(
    post, path = "/apps/{app}/webhooks", tag = "Webhooks", request_body = WebhookChange,
    responses((status = 201, body = WebhookView))
)]
pub async fn create_webhook(
    api: State,
    access: Access<Writing>,
    new_id: NewId,
    Body(change): Body<WebhookChange>,
) -> Result<(StatusCode, Json<WebhookView>)> {
    let webhook = Webhook::create(
        new_id.with_prefix("wh"),
        &access.app,
        change,
        api.node.settings.rules(),
        time::now(),
    )?;
    let webhook = webhooks::create(&api, &access, webhook).await?;
    let mut shown = view(&api, access.sight, &access.app.id, webhook.clone())?;
    shown.secrets = reveal(&api, &access, &webhook)?;
    Ok((StatusCode::CREATED, Json(shown)))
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
    Access { app, sight, .. }: Access<Observing>,
    Params(page): Params<Page>,
) -> Result<Json<WebhookPage>> {
    let app_view = api.node.registry.reload(&app.id).await?;
    let mut webhooks: Vec<&Webhook> =
        app_view.iter().flat_map(|app_view| &app_view.targets).map(|target| &target.webhook).collect();
    let next_cursor = page.select(&mut webhooks, |webhook| (webhook.created_at, &webhook.id))?;
    let views = webhooks.into_iter().map(|webhook| view(&api, sight, &app.id, webhook.clone()));
    let webhooks =
        shares::compute(app_view.as_ref().map_or(0, |it| it.bytes), || views.collect::<Result<_>>())?;
    Ok(Json(WebhookPage { webhooks, next_cursor }))
}

/// Get a webhook
#[utoipa::path(get, path = "/apps/{app}/webhooks/{id}", tag = "Webhooks", responses((status = 200, body = WebhookView)))]
pub async fn get_webhook(
    api: State,
    Access { app, sight, .. }: Access<Observing>,
    Id(id): Id,
) -> Result<Json<WebhookView>> {
    view(&api, sight, &app.id, find(&api, &app.id, &id).await?.value).map(Json)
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
    access: Access<Writing>,
    Id(id): Id,
    mut body: Edited,
) -> Result<Json<WebhookView>> {
    let app = &access.app;
    let current = view(&api, access.sight, &app.id, find(&api, &app.id, &id).await?.value)?;
    // An unchanged `is_active` that is sent back from a GET must not clear `disabled_reason`.
    if body.get("disabled_reason").is_some() && body.get("is_active") == Some(&current.is_active.into()) {
        body.remove("is_active");
    }
    // These are only in some answers, or change with time.
    [
        "standard_secret",
        "dropped_header_names",
        "dropped_credentials",
        "warning",
        "previous_secret_expires_at",
    ]
    .into_iter()
    .for_each(|field| body.remove(field));
    let change: WebhookChange = body.into_change(&READ_ONLY, &current)?;
    let (webhook, dropped) = webhooks::change(&api, &access, &id, change).await?;
    let mut shown = view(&api, access.sight, &app.id, webhook)?;
    (shown.dropped_header_names, shown.dropped_credentials) = (dropped.header_names, dropped.credentials);
    Ok(Json(shown))
}

/// Delete a webhook
///
/// Its pending deliveries are cancelled.
#[utoipa::path(delete, path = "/apps/{app}/webhooks/{id}", tag = "Webhooks", responses((status = 204, description = "Deleted")))]
pub async fn delete_webhook(
    api: State,
    access: Access<Writing>,
    Id(id): Id,
    _: NoFields,
) -> Result<StatusCode> {
    webhooks::delete(&api, &access, &id).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rotation {
    /// Generated if absent.
    secret: Option<String>,
    /// How long the old secret also signs: 24 hours by default, at most 30 days. A profile with room for one signature takes only 0.
    #[schema(value_type = Option<PeriodSchema>)]
    grace: Option<Period>,
}

#[derive(Serialize, ToSchema)]
pub struct Rotated {
    #[serde(flatten)]
    secrets: ShownSecrets,
    /// `null` where the old secret stops at once, as in formats with room for one signature.
    previous_expires_at: Option<i64>,
    /// Only where this has cut an earlier rotation's grace period short.
    #[serde(skip_serializing_if = "Option::is_none")]
    warning: Option<String>,
}

/// Replace a webhook's secret
#[utoipa::path(
    post, path = "/apps/{app}/webhooks/{id}/secret/rotate", tag = "Webhooks", request_body = Option<Rotation>,
    responses((status = 200, body = Rotated))
)]
pub async fn rotate_secret(
    api: State,
    access: Access<Writing>,
    Id(id): Id,
    new_id: NewId,
    Body(rotation): Body<Rotation>,
) -> Result<Json<Rotated>> {
    let (app, settings) = (&access.app, &api.node.settings);
    let (secret, grace) = (rotation.secret.as_deref(), rotation.grace.map(|grace| grace.0));
    let webhooks::Rotated { webhook, warning } =
        webhooks::rotate(&api, &access, &id, &new_id, secret, grace).await?;
    let previous = settings.encryption_key.open(&app.id, &webhook.secrets)?.previous;
    let previous_expires_at = previous.and_then(|previous| previous.signs_until());
    Ok(Json(Rotated { secrets: reveal(&api, &access, &webhook)?, previous_expires_at, warning }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct KeyPairRotation {
    /// How long the old key pair also signs: 24 hours by default, at most 30 days.
    #[schema(value_type = Option<PeriodSchema>)]
    grace: Option<Period>,
}

/// Replace the key pair of a webhook's `v2a` signatures
#[utoipa::path(
    post, path = "/apps/{app}/webhooks/{id}/key-pair/rotate", tag = "Webhooks", request_body = Option<KeyPairRotation>,
    responses((status = 200, body = WebhookView))
)]
pub async fn rotate_key_pair(
    api: State,
    access: Access<Writing>,
    Id(id): Id,
    new_id: NewId,
    Body(rotation): Body<KeyPairRotation>,
) -> Result<Json<WebhookView>> {
    let grace = rotation.grace.map_or(DAY, |grace| grace.0);
    let rotated = webhooks::rotate_key_pair(&api, &access, &id, &new_id, grace).await?;
    let mut shown = view(&api, access.sight, &access.app.id, rotated.webhook)?;
    shown.warning = rotated.warning;
    Ok(Json(shown))
}
