//! Who is calling, and whether they may. A handler states what it needs by the extractor that it
//! takes, which runs before any of its input is read.

use std::marker::PhantomData;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use hookladder_model::app::App;
use hookladder_model::token::{Scope, Token};
use hookladder_shared::{ids, time};
use hookladder_store::apps::Read;

use crate::params::{path_param, refuse_query};
use crate::problem::{Code, Problem, Result};
use crate::shares::Visit;
use crate::state::Api;

/// The holder of any valid token.
pub enum Caller {
    Admin,
    App { app_id: String, token: Token },
}

/// What follows `scheme` in the `Authorization` header.
pub fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, credentials) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then_some(credentials.trim())
}

impl Caller {
    pub async fn identify(api: &Api, text: &str) -> Result<Self> {
        if api.node.settings.admin_token.as_ref().is_some_and(|admin| admin.is(text.as_bytes())) {
            return Ok(Self::Admin);
        }
        if let Some((app_id, id)) = Token::locate(text)
            && let Some(token) = api.node.store.token(app_id, id).await?
            && token.accepts(text, time::now())
        {
            return Ok(Self::App { app_id: app_id.to_owned(), token });
        }
        Err(Code::Unauthorized.because("the token is wrong, expired or revoked"))
    }

    /// Checks the request's token, and counts the request as its app's.
    pub async fn authenticate(parts: &Parts, api: &Api) -> Result<Self> {
        let caller = Self::of(&parts.headers, api).await?;
        if let Self::App { app_id, .. } = &caller {
            Visit::of(&parts.extensions).begin(&api.shares, app_id)?;
        }
        Ok(caller)
    }

    /// Checks the token again, if the request has had to wait since it was authenticated.
    pub async fn confirm(parts: &Parts, api: &Api) -> Result<()> {
        if Visit::of(&parts.extensions).is_stale() {
            Self::of(&parts.headers, api).await?;
        }
        Ok(())
    }

    async fn of(headers: &HeaderMap, api: &Api) -> Result<Self> {
        let missing = || Code::Unauthorized.because("send the header `Authorization: Bearer <token>`");
        Self::identify(api, credentials(headers, "Bearer").ok_or_else(missing)?).await
    }

    /// The app that this caller is confined to, given that it has `scope` there.
    pub async fn own_app(&self, api: &Api, scope: Scope) -> Result<Option<App>> {
        match self.confined_to(scope)? {
            Some(app_id) => Ok(Some(find_app(api, app_id).await?.value)),
            None => Ok(None),
        }
    }

    /// The id of the one app that this caller is confined to, given that it has `scope` there.
    pub fn confined_to(&self, scope: Scope) -> Result<Option<&str>> {
        match self {
            Self::Admin => Ok(None),
            Self::App { app_id, token } if token.grants(scope) => Ok(Some(app_id)),
            Self::App { .. } => {
                Err(Code::Forbidden
                    .because(format!("the token lacks the {} scope", serde_json::json!(scope))))
            }
        }
    }

    /// Whether `app_id` can exist as far as this caller knows: another app's things are not found.
    pub fn sees(&self, app_id: &str) -> bool {
        match self {
            Self::Admin => true,
            Self::App { app_id: own, .. } => own == app_id,
        }
    }

    pub fn permit(&self, app_id: &str, scopes: &[Scope]) -> Result<()> {
        if !ids::is_app_id(app_id) || !self.sees(app_id) {
            return Err(Problem::not_found("app"));
        }
        let best = scopes.iter().find(|scope| self.confined_to(**scope).is_ok()).or(scopes.first());
        best.map_or_else(|| self.require_admin(), |scope| self.confined_to(*scope).map(drop))
    }

    fn require_admin(&self) -> Result<()> {
        match self {
            Self::Admin => Ok(()),
            Self::App { .. } => Err(Code::Forbidden.because("only the admin token may do this")),
        }
    }
}

impl FromRequestParts<Arc<Api>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let caller = Self::authenticate(parts, api).await?;
        Visit::of(&parts.extensions).take_turn(&api.shares).await?;
        Self::confirm(parts, api).await?;
        Ok(caller)
    }
}

pub struct Admin;

impl FromRequestParts<Arc<Api>> for Admin {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        Caller::from_request_parts(parts, api).await?.require_admin()?;
        refuse_query(parts).map(|()| Self)
    }
}

pub trait Need: Send {
    /// Any one of these will do. With none, only the admin may.
    const SCOPES: &[Scope];
}

pub struct Reading;
pub struct Writing;
pub struct Managing;

impl Need for Reading {
    const SCOPES: &[Scope] = &[Scope::Read];
}

impl Need for Writing {
    const SCOPES: &[Scope] = &[Scope::Write];
}

impl Need for Managing {
    const SCOPES: &[Scope] = &[];
}

/// The app that the path names, for a caller who may do `N` with it.
pub struct Access<N> {
    pub app: App,
    pub is_admin: bool,
    need: PhantomData<N>,
}

impl<N: Need> FromRequestParts<Arc<Api>> for Access<N> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let caller = Caller::from_request_parts(parts, api).await?;
        let app = find_app(api, &permitted_app(parts, &caller, N::SCOPES).await?).await?.value;
        Ok(Self { app, is_admin: matches!(caller, Caller::Admin), need: PhantomData })
    }
}

/// The id of the app that the path names, if the caller has one of `scopes` there.
pub async fn permitted_app(parts: &mut Parts, caller: &Caller, scopes: &[Scope]) -> Result<String> {
    let app_id = path_param(parts, "app").await?;
    caller.permit(&app_id, scopes)?;
    refuse_query(parts)?;
    Ok(app_id)
}

pub async fn find_app(api: &Api, app_id: &str) -> Result<Read<App>> {
    if ids::is_app_id(app_id) {
        if let Some(app) = api.node.store.app(app_id).await? {
            return Ok(app);
        }
        // This brings back an app of the config file that Redis has lost.
        if api.node.registry.reload(app_id).await?.is_some()
            && let Some(app) = api.node.store.app(app_id).await?
        {
            return Ok(app);
        }
    }
    Err(Problem::not_found("app"))
}
