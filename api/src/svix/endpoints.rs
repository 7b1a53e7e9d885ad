//! Endpoints.

use std::collections::BTreeMap;

use axum::Json;
use axum::http::StatusCode;
use hookladder_model::webhook::Webhook;
use hookladder_model::webhook_change::WebhookChange;
use hookladder_model::{Invalid, Metadata, nullable, nullable_map};
use hookladder_shared::{text, time};
use hookladder_store::Order;
use serde::{Deserialize, Serialize};

use super::access::{InApp, id_or_alias};
use super::applications::whole_rate;
use super::endpoint_secrets::refuse_signing_key;
use super::paging::{ListOut, Paging};
use super::query::Query;
use super::rfc3339;
use crate::auth::{Reading, Writing};
use crate::idempotency::NewId;
use crate::input::Body;
use crate::operations::webhooks;
use crate::problem::Result;
use crate::sight::Sight;
use crate::state::{Api, State};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct EndpointIn {
    url: Option<String>,
    description: Option<String>,
    disabled: Option<bool>,
    secret: Option<String>,
    /// Only on creation.
    #[serde(default, deserialize_with = "nullable_map")]
    headers: Option<Option<BTreeMap<String, String>>>,
    #[serde(default, deserialize_with = "nullable")]
    uid: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable")]
    channels: Option<Option<Vec<String>>>,
    #[serde(default, deserialize_with = "nullable_map")]
    metadata: Option<Option<Metadata>>,
    #[serde(default, deserialize_with = "nullable")]
    event_types: Option<Option<Vec<String>>>,
    #[serde(default, deserialize_with = "nullable")]
    throttle_rate: Option<Option<f64>>,
    /// These two are the names that SDKs of version 1 use.
    #[serde(default, deserialize_with = "nullable")]
    filter_types: Option<Option<Vec<String>>>,
    #[serde(default, deserialize_with = "nullable")]
    rate_limit: Option<Option<f64>>,
}

impl EndpointIn {
    /// Fields that are absent stay as they are. `current` is the endpoint that it changes, if any.
    async fn into_patch(self, api: &Api, current: Option<&Webhook>) -> Result<WebhookChange> {
        refuse_signing_key("secret", self.secret.as_deref())?;
        let (events, catalogue) =
            (self.event_types.or(self.filter_types), api.node.registry.catalogue().await?);
        let is_known = |name: &&String| {
            name.ends_with('*')
                || current.is_some_and(|webhook| webhook.subscription.names(name))
                || catalogue.entries.contains_key(*name)
        };
        if let Some(unknown) = events.iter().flatten().flatten().find(|name| !is_known(name)) {
            return Err(Invalid::new(
                "eventTypes",
                format!("has {:?}, which is no registered event type", text::clip(unknown, 100)),
            )
            .into());
        }
        Ok(WebhookChange {
            url: self.url,
            alias: self.uid,
            description: self.description.map(Some),
            metadata: self.metadata,
            // The form of `svix-react` sends an empty list for all types.
            events: events.map(|events| events.filter(|events| !events.is_empty())),
            channels: self.channels,
            secret: self.secret,
            headers: self.headers.filter(|_| current.is_none()),
            rate_limit: self.throttle_rate.or(self.rate_limit),
            is_active: self.disabled.map(|disabled| Some(!disabled)),
            ..WebhookChange::default()
        })
    }
}

/// Clears the fields that `patch` leaves out, as far as Svix has them.
fn as_whole(patch: WebhookChange, default_rate: Option<f64>) -> Result<WebhookChange, Invalid> {
    Invalid::unless(patch.url.is_some(), "url", "is required")?;
    Ok(WebhookChange {
        alias: Some(patch.alias.flatten()),
        description: Some(patch.description.flatten()),
        metadata: Some(patch.metadata.flatten()),
        events: Some(patch.events.flatten()),
        channels: Some(patch.channels.flatten()),
        rate_limit: Some(patch.rate_limit.flatten().or(default_rate)),
        is_active: Some(patch.is_active.flatten()),
        ..patch
    })
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct EndpointOut {
    id: String,
    uid: Option<String>,
    url: String,
    description: String,
    disabled: bool,
    metadata: Metadata,
    channels: Option<Vec<String>>,
    event_types: Option<Vec<String>>,
    throttle_rate: Option<u32>,
    created_at: String,
    updated_at: String,
    /// These three are for SDKs of version 1.
    filter_types: Option<Vec<String>>,
    rate_limit: Option<u32>,
    version: u8,
}

pub fn show(api: &Api, sight: Sight, app_id: &str, webhook: &Webhook) -> Result<EndpointOut> {
    let (subscription, rate) = (&webhook.subscription, whole_rate(webhook.rate_limit));
    let event_types = (!subscription.names("*")).then(|| subscription.events.clone());
    Ok(EndpointOut {
        id: webhook.id.clone(),
        uid: webhook.alias.clone(),
        url: sight
            .url(api.node.settings.encryption_key.open(app_id, &webhook.secrets)?.shown_url(), webhook.fixed),
        description: webhook.description.clone(),
        disabled: !webhook.is_active,
        metadata: webhook.metadata.clone(),
        channels: Some(subscription.channels.clone()).filter(|channels| !channels.is_empty()),
        filter_types: event_types.clone(),
        event_types,
        throttle_rate: rate,
        rate_limit: rate,
        created_at: rfc3339(webhook.created_at),
        updated_at: rfc3339(webhook.updated_at),
        version: 1,
    })
}

/// An endpoint's place in a list.
pub fn position(webhook: &Webhook) -> String {
    format!("{:015}:{}", webhook.created_at, webhook.id)
}

pub async fn list(api: State, it: InApp<Reading>, query: Query) -> Result<Json<ListOut<EndpointOut>>> {
    let rows = it.webhooks().map(|webhook| (position(webhook), webhook)).collect();
    Paging::ordered(&query, Order::NewestFirst)?
        .select(rows)
        .try_map(|webhook| show(&api, it.access.sight, it.app_id(), webhook))
        .map(Json)
}

async fn create_with_id(
    api: &Api,
    it: &InApp<Writing>,
    id: String,
    change: WebhookChange,
) -> Result<(StatusCode, Json<EndpointOut>)> {
    let (app, settings) = (&it.access.app, &api.node.settings);
    let change = WebhookChange {
        profile: Some(Some(settings.svix_profile.clone())),
        ..as_whole(change, app.webhook_rate_limit)?
    };
    let webhook = Webhook {
        has_readable_secret: true,
        ..Webhook::create(id, app, change, settings.rules(), time::now())?
    };
    let webhook = webhooks::create(api, &it.access, webhook).await?;
    Ok((StatusCode::CREATED, Json(show(api, it.access.sight, &app.id, &webhook)?)))
}

pub async fn create(
    api: State,
    it: InApp<Writing>,
    new_id: NewId,
    Body(body): Body<EndpointIn>,
) -> Result<(StatusCode, Json<EndpointOut>)> {
    create_with_id(&api, &it, new_id.with_prefix("ep"), body.into_patch(&api, None).await?).await
}

pub async fn get(api: State, it: InApp<Reading>) -> Result<Json<EndpointOut>> {
    show(&api, it.access.sight, it.app_id(), it.webhook()?).map(Json)
}

async fn change(api: &Api, it: &InApp<Writing>, change: WebhookChange) -> Result<Json<EndpointOut>> {
    let (webhook, _) = webhooks::change(api, &it.access, &it.webhook()?.id, change).await?;
    show(api, it.access.sight, it.app_id(), &webhook).map(Json)
}

pub async fn put(
    api: State,
    it: InApp<Writing>,
    Body(body): Body<EndpointIn>,
) -> Result<(StatusCode, Json<EndpointOut>)> {
    let (name, current) = (it.name("endpoint"), it.webhook().ok());
    let mut patch = body.into_patch(&api, current).await?;
    let (id, alias) = match current {
        Some(webhook) => (None, (name != webhook.id).then(|| name.to_owned())),
        None => id_or_alias(name, "ep_"),
    };
    // Unless the body gives another `uid`, the one in the path stays.
    patch.alias = Some(patch.alias.flatten().or(alias));
    if current.is_none() {
        return create_with_id(&api, &it, id.unwrap_or_else(|| NewId::generate().with_prefix("ep")), patch)
            .await;
    }
    Ok((StatusCode::OK, change(&api, &it, as_whole(patch, it.access.app.webhook_rate_limit)?).await?))
}

pub async fn patch(
    api: State,
    it: InApp<Writing>,
    Body(body): Body<EndpointIn>,
) -> Result<Json<EndpointOut>> {
    change(&api, &it, body.into_patch(&api, Some(it.webhook()?)).await?).await
}

pub async fn delete(api: State, it: InApp<Writing>) -> Result<StatusCode> {
    webhooks::delete(&api, &it.access, &it.webhook()?.id).await.map(|()| StatusCode::NO_CONTENT)
}
