//! Webhooks.

use axum::Json;
use axum::http::StatusCode;
use hookladder_egress::endpoint::Endpoint;
use hookladder_model::Subscription;
use hookladder_model::app::App;
use hookladder_model::webhook::{DisabledReason, Webhook};
use hookladder_model::webhook_change::{ChangeError, PeriodSchema, WebhookChange};
use hookladder_runtime::shares;
use hookladder_shared::event::filter::Filters;
use hookladder_shared::secret::Secret;
use hookladder_shared::time::{DAY, Period};
use hookladder_shared::{ids, time};
use hookladder_store::apps::{Read, WebhookUpdate, Written};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::auth::{Access, Reading, Writing};
use crate::input::{Body, Edited, NoFields};
use crate::paging::Page;
use crate::params::{Id, Params};
use crate::problem::{Code, Problem, Result};
use crate::state::{Api, State, wait_for_caches};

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
    /// Only where this change removed headers: an app's token moved the URL to another origin, and
    /// did not send them again.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    dropped_header_names: Vec<String>,
    /// Seconds; `null` where the profile's applies.
    #[schema(value_type = Option<Vec<f64>>)]
    retry_schedule: Option<Vec<Period>>,
    /// Seconds; `null` where the profile's applies.
    #[schema(value_type = Option<f64>)]
    timeout: Option<Period>,
    rate_limit: Option<f64>,
    max_in_flight: Option<u32>,
    /// Whether its deliveries are being held.
    paused: bool,
    /// The delivery whose failure paused it; `null` if that is not why it is paused.
    paused_by_delivery_id: Option<String>,
    ordered: bool,
    pause_on_failure: bool,
    is_active: bool,
    /// Since when events have skipped it; `null` while it is active.
    inactive_since: Option<i64>,
    /// Why Hookladder made it inactive; `null` if it did not.
    disabled_reason: Option<DisabledReason>,
    disabled_at: Option<i64>,
    /// Whether the config file defines it.
    fixed: bool,
    created_at: i64,
    updated_at: i64,
}

const READ_ONLY: [&str; 10] = [
    "paused_by_delivery_id",
    "id",
    "app_id",
    "header_names",
    "inactive_since",
    "disabled_reason",
    "disabled_at",
    "fixed",
    "created_at",
    "updated_at",
];

#[derive(Default, Serialize, ToSchema)]
pub struct ShownSecrets {
    /// Only on creation and rotation, and not where the app's client secret signs.
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
    /// With `also_sign`: the same key, for a Standard Webhooks library. Where that is the app's
    /// client secret, only the admin gets it.
    #[serde(skip_serializing_if = "Option::is_none")]
    standard_secret: Option<String>,
}

pub fn view(api: &Api, app_id: &str, webhook: Webhook) -> Result<WebhookView> {
    let secrets = api.node.settings.encryption_key.open(app_id, &webhook.secrets)?;
    Ok(WebhookView {
        inactive_since: webhook.inactive_since().map(time::seconds),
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
        dropped_header_names: Vec::new(),
        retry_schedule: webhook.retry_schedule,
        timeout: webhook.timeout,
        rate_limit: webhook.rate_limit,
        max_in_flight: webhook.max_in_flight,
        paused: webhook.paused,
        paused_by_delivery_id: webhook.paused_by,
        ordered: webhook.ordered,
        pause_on_failure: webhook.pause_on_failure,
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
    Endpoint::new(app, webhook, api.node.settings.rules()).map_err(unusable)
}

fn reveal(api: &Api, access: &Access<Writing>, webhook: &Webhook) -> Result<ShownSecrets> {
    let secrets = api.node.settings.encryption_key.open(&access.app.id, &webhook.secrets)?;
    let signs_with_client_secret = secrets.secret.is_none();
    let is_shown = !webhook.also_sign.is_empty() && (access.is_admin || !signs_with_client_secret);
    let standard = is_shown.then(|| endpoint(api, &access.app, webhook)).transpose()?;
    Ok(ShownSecrets {
        secret: secrets.secret.as_ref().map(Secret::reveal),
        standard_secret: standard.map(|endpoint| endpoint.key.to_whsec()),
    })
}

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
    Other,
}

/// Applies `change` to the webhook as it is, again if someone else changed it meanwhile.
async fn update<T>(
    api: &Api,
    app_id: &str,
    id: &str,
    kind: Kind,
    change: impl Fn(&mut Webhook) -> Result<T, ChangeError>,
) -> Result<(Webhook, T)> {
    let keyring = &api.node.settings.encryption_key;
    let url = |webhook: &Webhook| keyring.open(app_id, &webhook.secrets).ok().map(|secrets| secrets.url);
    loop {
        let mut webhook = find(api, app_id, id).await?;
        let undoes_our_own_change = (kind == Kind::Revival && webhook.value.disabled.is_some())
            || (kind == Kind::Resumption && webhook.value.paused_by.is_some());
        if webhook.value.fixed && !undoes_our_own_change {
            return Err(Problem::fixed("webhook"));
        }
        let old_url = url(&webhook.value);
        let changed = change(&mut webhook.value)?;
        let update =
            WebhookUpdate { changes_url: url(&webhook.value) != old_url, limits_size: kind == Kind::Long };
        match api.node.store.update_webhook(app_id, &webhook, update).await? {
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
    Body(change): Body<WebhookChange>,
) -> Result<(StatusCode, Json<WebhookView>)> {
    let (app, settings) = (&access.app, &api.node.settings);
    let webhook = Webhook::create(ids::generate("wh"), app, change, settings.rules(), time::now())?;
    webhook.subscription.check_size(&Subscription::default())?;
    api.node.journal.require_broker()?;
    let created = async { Ok(api.node.store.create_webhook(&app.id, &webhook).await?) };
    match with_route(&api, &app.id, webhook.ordered, created).await? {
        Written::Ok => {}
        Written::TooManyBytes => return Err(too_many_bytes(&api)),
        Written::TooManyWebhooks => {
            return Err(Code::LimitReached
                .because(format!("an app may have {} webhooks", settings.max_webhooks_per_app)));
        }
        Written::Changed | Written::NoApp => return Err(Problem::not_found("app")),
    }
    // The claim of an event sees a new webhook at once, but a report is sent only if one is known.
    if app.id == ids::SYSTEM_APP {
        wait_for_caches().await;
    }
    let secrets = reveal(&api, &access, &webhook)?;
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
    Access { app, is_admin, .. }: Access<Writing>,
    Id(id): Id,
    mut body: Edited,
) -> Result<Json<WebhookView>> {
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
        webhook.change(&app, change.clone(), settings.rules(), time::now())?;
        webhook.subscription.check_size(&before.subscription)?;
        if is_admin || change.headers.is_some() {
            return Ok(Vec::new());
        }
        Ok(webhook.drop_headers_if_moved(&app.id, &before, &settings.encryption_key)?)
    };
    let updated = update(&api, &app.id, &id, kind, apply);
    let (webhook, dropped_header_names) =
        with_route(&api, &app.id, change.ordered == Some(Some(true)), updated).await?;
    Ok(Json(WebhookView { dropped_header_names, ..view(&api, &app.id, webhook)? }))
}

/// Delete a webhook
///
/// Its pending deliveries are cancelled.
#[utoipa::path(delete, path = "/apps/{app}/webhooks/{id}", tag = "Webhooks", responses((status = 204, description = "Deleted")))]
pub async fn delete_webhook(
    api: State,
    Access { app, .. }: Access<Writing>,
    Id(id): Id,
    _: NoFields,
) -> Result<StatusCode> {
    if find(&api, &app.id, &id).await?.value.fixed {
        return Err(Problem::fixed("webhook"));
    }
    api.node.store.delete_webhook(&app.id, &id).await?;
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
    Body(rotation): Body<Rotation>,
) -> Result<Json<Rotated>> {
    let (app, settings) = (&access.app, &api.node.settings);
    let (secret, grace) = (rotation.secret.as_deref(), rotation.grace.map_or(DAY, |grace| grace.0));
    let apply = |webhook: &mut Webhook| webhook.rotate(app, secret, grace, settings.rules(), time::now());
    api.node.journal.require_broker()?;
    let (webhook, ()) = update(&api, &app.id, &id, Kind::Other, apply).await?;
    let previous = settings.encryption_key.open(&app.id, &webhook.secrets)?.previous;
    // Rounded up, so that the old secret has stopped signing by the time shown.
    let previous_expires_at = previous.map(|previous| time::seconds(previous.expires_at + 999));
    Ok(Json(Rotated { secrets: reveal(&api, &access, &webhook)?, previous_expires_at }))
}
