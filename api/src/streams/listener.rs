//! Who may read an app's events. Browsers cannot set headers on a stream, so credentials may also
//! come in the query.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use base64::prelude::*;
use hookladder_apps::registry::AppView;
use hookladder_model::token::Right;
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
    rights: &'static [Right],
}

fn basic(encoded: &str) -> Option<(String, String)> {
    let pair = String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()?;
    pair.split_once(':').map(|(id, secret)| (id.to_owned(), secret.to_owned()))
}

impl Listener {
    /// Reads the credentials, without checking them yet. A token needs one of `rights`.
    pub async fn of(parts: &mut Parts, rights: &'static [Right]) -> Result<Self> {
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
        Ok(Self { app_id: path_param(parts, "app").await?, credentials, rights })
    }

    /// Checks the credentials against the app as it is now, and returns when they expire.
    pub async fn check(&self, api: &Api, view: Option<&AppView>) -> Result<Option<Millis>> {
        Ok(if let Some(Caller::App { token, .. }) = self.identify(api, view).await? {
            token.expires_at
        } else {
            None
        })
    }

    /// The same check, which returns the holder of a token.
    async fn identify(&self, api: &Api, view: Option<&AppView>) -> Result<Option<Caller>> {
        match &self.credentials {
            Credentials::Token(text) => {
                let caller = Caller::identify(api, &text.reveal()).await?;
                caller.permit(&self.app_id, self.rights)?;
                view.ok_or_else(|| Problem::not_found("app"))?;
                Ok(Some(caller))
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

/// The app that the path names, for a caller who may poll its events.
pub struct Poller {
    pub app_id: String,
    /// `None` for the app's client credentials.
    pub caller: Option<Caller>,
}

impl FromRequestParts<Arc<Api>> for Poller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let listener = Listener::of(parts, &[Right::Observe, Right::Stream]).await?;
        let check = async || {
            listener.identify(api, api.node.registry.current(&listener.app_id).await?.as_deref()).await
        };
        let caller = check().await?;
        if caller.as_ref().is_none_or(|caller| caller.app_id().is_some()) {
            let visit = Visit::of(&parts.extensions);
            visit.begin(&api.shares, &listener.app_id)?;
            visit.take_turn(&api.shares).await?;
            // The credentials may have been revoked while it waited.
            check().await?;
        }
        Ok(Self { app_id: listener.app_id, caller })
    }
}
