//! Webhooks.

use axum::Json;
use axum::http::StatusCode;
use hookladder_model::Subscription;
use hookladder_model::audit::Fields;
use hookladder_model::webhook::Webhook;
use hookladder_model::webhook_change::{ChangeError, PeriodSchema, WebhookChange};
use hookladder_runtime::shares;
use hookladder_shared::time::{DAY, Period};
use hookladder_shared::{ids, time};
use hookladder_store::apps::{Read, WebhookUpdate, Written};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::webhook_view::{READ_ONLY, ShownSecrets, WebhookView, reveal, view};
use crate::auth::{Access, Reading, Writing};
use crate::idempotency::NewId;
use crate::input::{Body, Edited, NoFields};
use crate::paging::Page;
use crate::params::{Id, Params};
use crate::problem::{Code, Problem, Result};
use crate::state::{Api, State, wait_for_caches};

pub async fn find(api: &Api, app_id: &str, id: &str) -> Result<Read<Webhook>> {
    api.node.store.webhook(app_id, id).await?.ok_or_else(|| Problem::not_found("webhook"))
}

fn too_many_bytes(api: &Api) -> Problem {
    let most = api.node.store.options().max_app_bytes();
    Code::LimitReached.because(format!(
        "an app's webhooks may take {most} bytes together; shorten their filters, or delete some"
    ))
}

/// The kinds of change that have rules of their own.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// It only makes the webhook active, which the config file has no way to do for one that Hookladder disabled.
    Revival,
    /// It only resumes the webhook, which the config file has no way to do for one that a failure paused.
    Resumption,
    /// It sets a field that can be long, so the app's limit in bytes applies.
    Long,
    /// It replaces the secret, and has its own name in the audit trail.
    Rotation,
    Other,
}

/// Applies `change` to the webhook as it is, again if someone else changed it meanwhile.
async fn update<T>(
    api: &Api,
    access: &Access<Writing>,
    id: &str,
    kind: Kind,
    change: impl Fn(&mut Webhook) -> Result<T, ChangeError>,
) -> Result<(Webhook, T)> {
    let (app_id, audit, keyring) = (&access.app.id, &api.node.audit, &api.node.settings.encryption_key);
    let action = if kind == Kind::Rotation { "webhook.secret_rotated" } else { "webhook.updated" };
    let url = |webhook: &Webhook| keyring.open(app_id, &webhook.secrets).ok().map(|secrets| secrets.url);
    loop {
        let mut webhook = find(api, app_id, id).await?;
        let undoes_our_own_change = (kind == Kind::Revival && webhook.value.disabled.is_some())
            || (kind == Kind::Resumption && webhook.value.paused_by.is_some());
        if webhook.value.fixed && !undoes_our_own_change {
            return Err(Problem::fixed("webhook"));
        }
        let (old_url, before) = (url(&webhook.value), audit.webhook_fields(app_id, &webhook.value));
        let changed = change(&mut webhook.value)?;
        let update =
            WebhookUpdate { changes_url: url(&webhook.value) != old_url, limits_size: kind == Kind::Long };
        let action =
            access.action(action, id).changing(&before, &audit.webhook_fields(app_id, &webhook.value));
        match audit.record_write(action, api.node.store.update_webhook(app_id, &webhook, update)).await? {
            Written::Ok => {
                wait_for_caches().await;
                return Ok((webhook.value, changed));
            }
            Written::TooManyBytes => return Err(too_many_bytes(api)),
            Written::Changed | Written::NoApp | Written::TooManyWebhooks => {}
        }
    }
}

/// Runs `write`. If that makes a webhook ordered, the app's events take their ordered route before the API answers.
pub async fn with_route<T>(
    api: &Api,
    app_id: &str,
    makes_ordered: bool,
    write: impl Future<Output = Result<T>>,
) -> Result<T> {
    if !makes_ordered {
        return write.await;
    }
    // This comes first so that nothing is written while the broker is away.
    api.node.route_in_order(app_id).await?;
    let written = write.await;
    // A dispatcher may have undone the route meanwhile. If this fails, the app's next event has it corrected.
    let _ = api.node.correct_route(app_id).await;
    written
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
    access: Access<Writing>,
    new_id: NewId,
    Body(change): Body<WebhookChange>,
) -> Result<(StatusCode, Json<WebhookView>)> {
    let (app, settings, audit) = (&access.app, &api.node.settings, &api.node.audit);
    let mut webhook = Webhook::create(new_id.with_prefix("wh"), app, change, settings.rules(), time::now())?;
    webhook.subscription.check_size(&Subscription::default())?;
    api.node.journal.require_broker()?;
    let action = access.action("webhook.created", &webhook.id);
    let action = action.changing(&Fields::default(), &audit.webhook_fields(&app.id, &webhook));
    let created =
        async { Ok(audit.record_write(action, api.node.store.create_webhook(&app.id, &webhook)).await?) };
    match with_route(&api, &app.id, webhook.ordered, created).await? {
        Written::Ok => {}
        Written::TooManyBytes => return Err(too_many_bytes(&api)),
        Written::TooManyWebhooks => {
            return Err(Code::LimitReached
                .because(format!("an app may have {} webhooks", settings.max_webhooks_per_app)));
        }
        // An earlier try of this same request has created it.
        Written::Changed => webhook = find(&api, &app.id, &webhook.id).await?.value,
        Written::NoApp => return Err(Problem::not_found("app")),
    }
    // The claim of an event sees a new webhook at once, but a report is sent only if one is known.
    if app.id == ids::SYSTEM_APP {
        wait_for_caches().await;
    }
    let mut shown = view(&api, &app.id, webhook.clone())?;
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
    Access { app, .. }: Access<Reading>,
    Params(page): Params<Page>,
) -> Result<Json<WebhookPage>> {
    let app_view = api.node.registry.reload(&app.id).await?;
    let mut webhooks: Vec<&Webhook> =
        app_view.iter().flat_map(|app_view| &app_view.targets).map(|target| &target.webhook).collect();
    let next_cursor = page.select(&mut webhooks, |webhook| (webhook.created_at, &webhook.id))?;
    let views = webhooks.into_iter().map(|webhook| view(&api, &app.id, webhook.clone()));
    let webhooks =
        shares::compute(app_view.as_ref().map_or(0, |it| it.bytes), || views.collect::<Result<_>>())?;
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
    access: Access<Writing>,
    Id(id): Id,
    mut body: Edited,
) -> Result<Json<WebhookView>> {
    let app = &access.app;
    let current = view(&api, &app.id, find(&api, &app.id, &id).await?.value)?;
    // An unchanged `is_active` that is sent back from a GET must not clear `disabled_reason`.
    if body.get("disabled_reason").is_some() && body.get("is_active") == Some(&current.is_active.into()) {
        body.remove("is_active");
    }
    // These are in the answer to a creation or a change, and are not stored.
    ["standard_secret", "dropped_header_names"].into_iter().for_each(|field| body.remove(field));
    let change: WebhookChange = body.into_change(&READ_ONLY, &current)?;
    let kind = if change == (WebhookChange { is_active: Some(Some(true)), ..WebhookChange::default() }) {
        Kind::Revival
    } else if change == (WebhookChange { paused: Some(Some(false)), ..WebhookChange::default() }) {
        Kind::Resumption
    } else if change.sets_long_field() {
        Kind::Long
    } else {
        Kind::Other
    };
    let settings = &api.node.settings;
    let apply = |webhook: &mut Webhook| {
        let before = webhook.clone();
        webhook.change(app, change.clone(), settings.rules(), time::now())?;
        webhook.subscription.check_size(&before.subscription)?;
        if access.is_admin() || change.headers.is_some() {
            return Ok(Vec::new());
        }
        Ok(webhook.drop_headers_if_moved(&app.id, &before, &settings.encryption_key)?)
    };
    let updated = update(&api, &access, &id, kind, apply);
    let (webhook, dropped_header_names) =
        with_route(&api, &app.id, change.ordered == Some(Some(true)), updated).await?;
    let mut shown = view(&api, &app.id, webhook)?;
    shown.dropped_header_names = dropped_header_names;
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
    let (app_id, audit) = (&access.app.id, &api.node.audit);
    let webhook = find(&api, app_id, &id).await?.value;
    if webhook.fixed {
        return Err(Problem::fixed("webhook"));
    }
    let action = access
        .action("webhook.deleted", &id)
        .changing(&audit.webhook_fields(app_id, &webhook), &Fields::default());
    audit.record_write(action, api.node.store.delete_webhook(app_id, &id)).await?;
    wait_for_caches().await;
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
    access: Access<Writing>,
    Id(id): Id,
    new_id: NewId,
    Body(rotation): Body<Rotation>,
) -> Result<Json<Rotated>> {
    let (app, settings) = (&access.app, &api.node.settings);
    let (secret, grace) = (rotation.secret.as_deref(), rotation.grace.map_or(DAY, |grace| grace.0));
    let apply = |webhook: &mut Webhook| {
        webhook.rotate(app, &new_id.with_prefix("rot"), secret, grace, settings.rules(), time::now())
    };
    api.node.journal.require_broker()?;
    let (webhook, ()) = update(&api, &access, &id, Kind::Rotation, apply).await?;
    let previous = settings.encryption_key.open(&app.id, &webhook.secrets)?.previous;
    // Rounded up, so that the old secret has stopped signing by the time shown.
    let previous_expires_at = previous.map(|previous| time::seconds(previous.expires_at + 999));
    Ok(Json(Rotated { secrets: reveal(&api, &access, &webhook)?, previous_expires_at }))
}
