//! An endpoint's signing secret and its headers.
//!
//! Svix lets both be read again. Here that is so only for an endpoint that was made through these routes, only for a caller
//! who may change it, and each time is in the audit trail.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::Json;
use axum::http::header::USER_AGENT;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use hookladder_model::token::Right;
use hookladder_model::webhook::{Secrets, Webhook};
use hookladder_model::webhook_change::WebhookChange;
use hookladder_model::{Invalid, nullable_map};
use serde::{Deserialize, Serialize};

use super::access::InApp;
use crate::auth::{Reading, Writing};
use crate::idempotency::NewId;
use crate::input::Body;
use crate::operations::webhooks;
use crate::problem::{Code, Result};
use crate::state::{Api, State};

/// The value of a header with one of these in its name is never shown.
const SENSITIVE_WORDS: [&str; 7] = ["auth", "cookie", "credential", "key", "password", "secret", "token"];

/// An Ed25519 key of Svix's would otherwise be taken for a secret, and sign in a way that its receiver does not expect.
pub fn refuse_signing_key(field: &'static str, secret: Option<&str>) -> Result<(), Invalid> {
    let is_key = secret.is_some_and(|secret| secret.starts_with("whsk_") || secret.starts_with("whpk_"));
    Invalid::unless(!is_key, field, "is an Ed25519 key, and Hookladder signs only with a `whsec_` secret")
}

fn open<N>(api: &Api, it: &InApp<N>, webhook: &Webhook) -> Result<Secrets> {
    Ok(api.node.settings.encryption_key.open(it.app_id(), &webhook.secrets)?)
}

#[derive(Serialize)]
pub struct SecretOut {
    key: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    warning: Option<String>,
}

impl SecretOut {
    fn of(secrets: Secrets, warning: Option<String>) -> Json<Self> {
        Json(Self { key: secrets.secret.map(|secret| secret.reveal()).unwrap_or_default(), warning })
    }
}

pub async fn get_secret(api: State, it: InApp<Writing>) -> Result<Json<SecretOut>> {
    let webhook = it.webhook()?;
    if !webhook.has_readable_secret {
        return Err(Code::Forbidden.because(
            "this endpoint was not made through these routes, so its secret cannot be read again; rotate it to get a new one",
        ));
    }
    let secrets = open(&api, &it, webhook)?;
    api.node.audit.record(it.access.action("webhook.secret_read", &webhook.id)).await;
    Ok(SecretOut::of(secrets, None))
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RotationIn {
    key: Option<String>,
    grace_period_seconds: Option<u64>,
}

/// Whether the caller is an SDK that throws unless a rotation is answered with 204. Others, such as Python's, need the key.
fn takes_no_body(headers: &HeaderMap) -> bool {
    let agent = headers.get(USER_AGENT).and_then(|agent| agent.to_str().ok()?.strip_prefix("svix-libs/"));
    let Some((version, rest)) = agent.and_then(|agent| agent.split_once('/')) else { return false };
    ["java", "kotlin", "csharp"].contains(&rest.split(' ').next().unwrap_or_default())
        && (version == "2.0.0" || version.starts_with("1.") || version.starts_with("0."))
}

pub async fn rotate_secret(
    api: State,
    it: InApp<Writing>,
    new_id: NewId,
    headers: HeaderMap,
    Body(body): Body<RotationIn>,
) -> Result<Response> {
    refuse_signing_key("key", body.key.as_deref())?;
    let grace = body.grace_period_seconds.map(Duration::from_secs);
    let rotated =
        webhooks::rotate(&api, &it.access, &it.webhook()?.id, &new_id, body.key.as_deref(), grace).await?;
    if takes_no_body(&headers) {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    Ok(SecretOut::of(open(&api, &it, &rotated.webhook)?, rotated.warning).into_response())
}

#[derive(Default, Serialize)]
pub struct HeadersOut {
    headers: BTreeMap<String, String>,
    /// The names of those whose values are not shown.
    sensitive: Vec<String>,
}

pub async fn get_headers(api: State, it: InApp<Reading>) -> Result<Json<HeadersOut>> {
    let (webhook, mut answer) = (it.webhook()?, HeadersOut::default());
    let may_read = webhook.has_readable_secret && it.caller.confined_to(Right::Write).is_ok();
    for (name, value) in open(&api, &it, webhook)?.headers {
        let is_sensitive = SENSITIVE_WORDS.iter().any(|word| name.to_lowercase().contains(word));
        if may_read && !is_sensitive {
            answer.headers.insert(name, value.reveal());
        } else {
            answer.sensitive.push(name);
        }
    }
    if !answer.headers.is_empty() {
        api.node.audit.record(it.access.action("webhook.headers_read", &webhook.id)).await;
    }
    Ok(Json(answer))
}

#[derive(Deserialize)]
pub struct HeadersIn {
    #[serde(deserialize_with = "nullable_map")]
    headers: Option<Option<BTreeMap<String, String>>>,
}

pub async fn put_headers(api: State, it: InApp<Writing>, Body(body): Body<HeadersIn>) -> Result<StatusCode> {
    let change = WebhookChange { headers: body.headers, ..WebhookChange::default() };
    webhooks::change(&api, &it.access, &it.webhook()?.id, change).await.map(|_| StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct HeadersPatch {
    /// `null` removes one.
    #[serde(default, deserialize_with = "nullable_map")]
    headers: Option<Option<BTreeMap<String, Option<String>>>>,
    delete_headers: Option<Vec<String>>,
}

pub async fn patch_headers(
    api: State,
    it: InApp<Writing>,
    Body(body): Body<HeadersPatch>,
) -> Result<StatusCode> {
    let mut headers = body.headers.flatten().unwrap_or_default();
    headers.extend(body.delete_headers.into_iter().flatten().map(|name| (name, None)));
    webhooks::change_some_headers(&api, &it.access, &it.webhook()?.id, &headers)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}
