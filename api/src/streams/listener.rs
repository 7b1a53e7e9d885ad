//! Who may read an app's events. Browsers cannot set headers on a stream, so credentials may also
//! come in the query.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use base64::prelude::*;
use hookladder_apps::registry::AppView;
use hookladder_model::token::{Key, Scope};
use hookladder_shared::secret::Secret;
use hookladder_shared::time::Millis;
use serde::Deserialize;
use utoipa::IntoParams;

use crate::auth::{Caller, credentials};
use crate::params::{Params, path_param};
use crate::problem::{Code, Problem, Result};
use crate::shares::Visit;
use crate::state::Api;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct QueryCredentials {
    /// A token, instead of the `Authorization` header.
    token: Option<String>,
    /// With `client_secret`, instead of a token or HTTP Basic.
    client_id: Option<String>,
    client_secret: Option<String>,
}

enum Credentials {
    Token(Secret),
    Client { id: String, secret: Secret },
}

pub struct Listener {
    pub app_id: String,
    credentials: Credentials,
    scopes: &'static [Scope],
}

fn basic(encoded: &str) -> Option<(String, String)> {
    let pair = String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()?;
    pair.split_once(':').map(|(id, secret)| (id.to_owned(), secret.to_owned()))
}

impl Listener {
    /// Reads the credentials, without checking them yet. A token needs one of `scopes`.
    pub async fn of(parts: &mut Parts, scopes: &'static [Scope]) -> Result<Self> {
        let Params(query) = Params::<QueryCredentials>::from_request_parts(parts, &()).await?;
        let token = credentials(&parts.headers, "Bearer").map(str::to_owned).or(query.token);
        let client =
            credentials(&parts.headers, "Basic").and_then(basic).or(query.client_id.zip(query.client_secret));
        let credentials = match (token, client) {
            (Some(token), _) => Credentials::Token(Secret::new(token)),
            (None, Some((id, secret))) => Credentials::Client { id, secret: Secret::new(secret) },
            (None, None) => {
                return Err(
                    Code::Unauthorized.because("send a token, or the app's client_id and client_secret")
                );
            }
        };
        Ok(Self { app_id: path_param(parts, "app").await?, credentials, scopes })
    }

    /// Whether credentials that have passed the check are the admin token or a key.
    fn is_operator(&self, api: &Api) -> bool {
        let Credentials::Token(text) = &self.credentials else { return false };
        Some(text) == api.node.settings.admin_token.as_ref() || Key::locate(&text.reveal()).is_some()
    }

    /// Checks the credentials against the app as it is now, and returns when they expire.
    pub async fn check(&self, api: &Api, view: Option<&AppView>) -> Result<Option<Millis>> {
        match &self.credentials {
            Credentials::Token(text) => {
                let caller = Caller::identify(api, &text.reveal()).await?;
                caller.permit(&self.app_id, self.scopes)?;
                view.ok_or_else(|| Problem::not_found("app"))?;
                Ok(if let Caller::App { token, .. } = caller { token.expires_at } else { None })
            }
            Credentials::Client { id, secret } => {
                let app = view.map(|view| &view.app).filter(|app| app.client_id == *id);
                let actual =
                    app.map(|app| api.node.settings.encryption_key.open(&app.id, &app.client_secret));
                match actual.transpose()? {
                    Some(actual) if actual == *secret => Ok(None),
                    _ => Err(Code::Unauthorized.because("the client_id or the client_secret is wrong")),
                }
            }
        }
    }
}

/// The id of the app that the path names, for a caller who may poll its events.
pub struct Poller(pub String);

impl FromRequestParts<Arc<Api>> for Poller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let listener = Listener::of(parts, &[Scope::Read, Scope::Stream]).await?;
        let check =
            async || listener.check(api, api.node.registry.current(&listener.app_id).await?.as_deref()).await;
        check().await?;
        if !listener.is_operator(api) {
            let visit = Visit::of(&parts.extensions);
            visit.begin(&api.shares, &listener.app_id)?;
            visit.take_turn(&api.shares).await?;
            // The credentials may have been revoked while it waited.
            check().await?;
        }
        Ok(Self(listener.app_id))
    }
}
