//! Who is calling, and whether they may. A handler states what it needs by the extractor that it
//! takes, which runs before any of its input is read.

use std::marker::PhantomData;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use hookladder_model::app::App;
use hookladder_model::audit::{Action, Actor, ActorKind};
use hookladder_model::token::Scope;
use hookladder_model::url_mask;
use hookladder_shared::ids;
use hookladder_store::apps::Read;
use serde_json::json;

pub use crate::credentials::Caller;
use crate::params::{path_param, refuse_query};
use crate::problem::{Code, Problem, Result};
use crate::shares::Visit;
use crate::state::Api;

pub const ADMIN: Actor = Actor::unnamed(ActorKind::Admin);

/// How much of a webhook's URL a caller may see. Whoever may not change the webhook sees no part that may be a secret.
#[derive(Clone, Copy)]
pub enum UrlSight {
    Whole,
    WholeUnlessFixed,
    Masked,
}

impl UrlSight {
    /// `is_fixed` says whether the config file defines the webhook.
    pub fn show(self, url: String, is_fixed: bool) -> String {
        match self {
            Self::Whole => url,
            Self::WholeUnlessFixed if !is_fixed => url,
            Self::WholeUnlessFixed | Self::Masked => url_mask::mask(&url),
        }
    }
}

/// What follows `scheme` in the `Authorization` header.
pub fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, credentials) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then_some(credentials.trim())
}

fn is_admin_token(api: &Api, text: &str) -> bool {
    api.node.settings.admin_token.as_ref().is_some_and(|admin| admin.is(text.as_bytes()))
}

impl Caller {
    /// The holder of `text` at this moment. A stream asks this as soon as it hears of a revocation, which is too early
    /// for the cache.
    pub async fn identify(api: &Api, text: &str) -> Result<Self> {
        if is_admin_token(api, text) { Ok(Self::Admin) } else { api.credentials.look_up(text).await }
    }

    /// The caller, as the audit trail names it.
    pub fn actor(&self) -> Actor {
        match self {
            Self::Admin => ADMIN,
            Self::Key(key) => {
                Actor { kind: ActorKind::Key, id: Some(key.id.clone()), name: key.name.clone() }
            }
            Self::App { token, .. } => {
                Actor { kind: ActorKind::Token, id: Some(token.id.clone()), name: token.name.clone() }
            }
        }
    }

    pub fn url_sight(&self) -> UrlSight {
        match self {
            Self::Admin => UrlSight::Whole,
            _ if self.confined_to(Scope::Write).is_ok() => UrlSight::WholeUnlessFixed,
            _ => UrlSight::Masked,
        }
    }

    /// The app whose token this is.
    pub fn app_id(&self) -> Option<&str> {
        if let Self::App { app_id, .. } = self { Some(app_id) } else { None }
    }

    /// Checks the request's token, and counts the request as its app's.
    pub async fn authenticate(parts: &Parts, api: &Api) -> Result<Self> {
        let caller = Self::of(&parts.headers, api).await?;
        if let Some(app_id) = caller.app_id() {
            Visit::of(&parts.extensions).begin(&api.shares, app_id)?;
        }
        Ok(caller)
    }

    /// Checks the token again after the request has had to wait, as it may have been revoked meanwhile.
    pub async fn confirm(parts: &Parts, api: &Api) -> Result<()> {
        Self::of(&parts.headers, api).await.map(drop)
    }

    async fn of(headers: &HeaderMap, api: &Api) -> Result<Self> {
        let missing = || Code::Unauthorized.because("send the header `Authorization: Bearer <token>`");
        match credentials(headers, "Bearer").ok_or_else(missing)? {
            text if is_admin_token(api, text) => Ok(Self::Admin),
            text => api.credentials.look_up_cached(text).await,
        }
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
            Self::Key(key) => match scope.for_keys() {
                Some(needed) if key.grants(needed) => Ok(None),
                Some(needed) => {
                    Err(Code::Forbidden.because(format!("the key lacks the {} scope", json!(needed))))
                }
                None => Err(Code::Forbidden.because("a key cannot open a stream; use an app token")),
            },
            Self::App { app_id, token } if token.grants(scope) => Ok(Some(app_id)),
            Self::App { .. } => {
                Err(Code::Forbidden.because(format!("the token lacks the {} scope", json!(scope))))
            }
        }
    }

    /// Checks that the caller has one of `scopes` in the app; with none, that it may manage apps. To an app's token,
    /// other apps do not exist.
    pub fn permit(&self, app_id: &str, scopes: &[Scope]) -> Result<()> {
        if !ids::is_app_id(app_id) || self.app_id().is_some_and(|own| own != app_id) {
            return Err(Problem::not_found("app"));
        }
        let best = scopes.iter().find(|scope| self.confined_to(**scope).is_ok()).or(scopes.first());
        best.map_or_else(
            || self.require_in_all_apps(Scope::Write),
            |scope| self.confined_to(*scope).map(drop),
        )
    }

    pub fn require_in_all_apps(&self, scope: Scope) -> Result<()> {
        match self {
            Self::App { .. } => Err(Code::Forbidden.because("only the admin token or a key may do this")),
            Self::Admin | Self::Key(_) => self.confined_to(scope).map(drop),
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
        match Caller::from_request_parts(parts, api).await? {
            Caller::Admin => refuse_query(parts).map(|()| Self),
            _ => Err(Code::Forbidden.because("only the admin token may do this")),
        }
    }
}

pub trait Need: Send {
    /// Any one of these will do. With none, only the admin token or a `manage` key may.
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

/// The admin token, or a key that may do `N` in every app.
pub struct Operator<N> {
    pub actor: Actor,
    pub sight: UrlSight,
    need: PhantomData<N>,
}

impl<N: Need> FromRequestParts<Arc<Api>> for Operator<N> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let caller = Caller::from_request_parts(parts, api).await?;
        caller.require_in_all_apps(N::SCOPES.first().copied().unwrap_or(Scope::Write))?;
        refuse_query(parts).map(|()| Self {
            actor: caller.actor(),
            sight: caller.url_sight(),
            need: PhantomData,
        })
    }
}

/// The app that the path names, for a caller who may do `N` with it.
pub struct Access<N> {
    pub app: App,
    pub actor: Actor,
    pub sight: UrlSight,
    need: PhantomData<N>,
}

impl<N: Need> Access<N> {
    /// Checks that the caller may do `N` with `app`.
    pub fn grant(caller: &Caller, app: App) -> Result<Self> {
        caller.permit(&app.id, N::SCOPES)?;
        Ok(Self { app, actor: caller.actor(), sight: caller.url_sight(), need: PhantomData })
    }
}

impl<N> Access<N> {
    pub fn is_admin(&self) -> bool {
        self.actor.kind == ActorKind::Admin
    }

    /// The app, if the caller is confined to it.
    pub fn own_app(&self) -> Option<&App> {
        Some(&self.app).filter(|_| self.actor.kind == ActorKind::Token)
    }

    /// Something that the caller does to `target` in this app, for the audit trail.
    pub fn action(&self, name: &'static str, target: &str) -> Action {
        Action::new(&self.actor, name, Some(&self.app.id), target)
    }
}

impl<N: Need> FromRequestParts<Arc<Api>> for Access<N> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let caller = Caller::from_request_parts(parts, api).await?;
        let app = find_app(api, &permitted_app(parts, &caller, N::SCOPES).await?).await?.value;
        Self::grant(&caller, app)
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
        if let Some(app) = api.node.store.apps().get(app_id).await? {
            return Ok(app);
        }
        // This brings back an app of the config file that Redis has lost.
        if api.node.registry.reload(app_id).await?.is_some()
            && let Some(app) = api.node.store.apps().get(app_id).await?
        {
            return Ok(app);
        }
    }
    Err(Problem::not_found("app"))
}
