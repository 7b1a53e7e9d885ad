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
use hookladder_model::token::Right;
use hookladder_shared::ids;
use hookladder_store::apps::Read;
use serde_json::json;

pub use crate::credentials::Caller;
use crate::params::{path_param, refuse_query};
use crate::problem::{Code, Problem, Result};
use crate::shares::Visit;
use crate::sight::Sight;
use crate::state::Api;

pub const ADMIN: Actor = Actor::unnamed(ActorKind::Admin);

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
            Self::Staff(session) => {
                Actor { kind: ActorKind::Staff, id: Some(session.id.clone()), name: session.name.clone() }
            }
            Self::App { token, .. } => {
                Actor { kind: ActorKind::Token, id: Some(token.id.clone()), name: token.name.clone() }
            }
        }
    }

    pub fn sight(&self) -> Sight {
        match self {
            Self::Admin => Sight::Everything,
            _ if self.has(Right::Write) => Sight::AllButFixedUrls,
            Self::Key(_) | Self::Staff(_) if !self.has(Right::Read) => Sight::NoPayloads,
            _ => Sight::MaskedUrls,
        }
    }

    pub fn has(&self, right: Right) -> bool {
        self.confined_to(right).is_ok()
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
        // Only the routes for signing in get this far without one.
        if !parts.headers.contains_key(AUTHORIZATION) {
            return Ok(());
        }
        Self::of(&parts.headers, api).await.map(drop)
    }

    async fn of(headers: &HeaderMap, api: &Api) -> Result<Self> {
        let missing = || Code::Unauthorized.because("send the header `Authorization: Bearer <token>`");
        match credentials(headers, "Bearer").ok_or_else(missing)? {
            text if is_admin_token(api, text) => Ok(Self::Admin),
            text => api.credentials.look_up_cached(text).await,
        }
    }

    /// The app that this caller is confined to, given that it has `right` there.
    pub async fn own_app(&self, api: &Api, right: Right) -> Result<Option<App>> {
        match self.confined_to(right)? {
            Some(app_id) => Ok(Some(find_app(api, app_id).await?.value)),
            None => Ok(None),
        }
    }

    /// The id of the one app that this caller is confined to, given that it has `right` there.
    pub fn confined_to(&self, right: Right) -> Result<Option<&str>> {
        match self {
            Self::Admin => Ok(None),
            Self::Key(key) | Self::Staff(key) => match right.key_scope() {
                Some(_) if key.grants(right) => Ok(None),
                Some(needed) => {
                    let holder = if let Self::Staff(_) = self { "your role" } else { "the key" };
                    Err(Code::Forbidden.because(format!("{holder} lacks the {} scope", json!(needed))))
                }
                None => Err(Code::Forbidden.because("a key cannot open a stream; use an app token")),
            },
            Self::App { app_id, token } if token.grants(right) => Ok(Some(app_id)),
            Self::App { .. } => {
                Err(Code::Forbidden
                    .because(format!("the token lacks the {} scope", json!(right.token_scope()))))
            }
        }
    }

    /// Checks that the caller has one of `rights` in the app; with none, that it may manage apps. To an app's token,
    /// other apps do not exist.
    pub fn permit(&self, app_id: &str, rights: &[Right]) -> Result<()> {
        if !ids::is_app_id(app_id) || self.app_id().is_some_and(|own| own != app_id) {
            return Err(Problem::not_found("app"));
        }
        let best = rights.iter().find(|right| self.has(**right)).or(rights.first());
        best.map_or_else(
            || self.require_in_all_apps(Right::Write),
            |right| self.confined_to(*right).map(drop),
        )
    }

    pub fn require_in_all_apps(&self, right: Right) -> Result<()> {
        match self {
            Self::App { .. } => Err(Code::Forbidden.because("only the admin token or a key may do this")),
            Self::Admin | Self::Key(_) | Self::Staff(_) => self.confined_to(right).map(drop),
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
    const RIGHTS: &[Right];
}

/// A handler that takes this must show things only as its `Sight` allows.
pub struct Observing;
pub struct Reading;
pub struct Retrying;
pub struct Writing;
pub struct Managing;

impl Need for Observing {
    const RIGHTS: &[Right] = &[Right::Observe];
}

impl Need for Retrying {
    const RIGHTS: &[Right] = &[Right::Retry];
}

impl Need for Reading {
    const RIGHTS: &[Right] = &[Right::Read];
}

impl Need for Writing {
    const RIGHTS: &[Right] = &[Right::Write];
}

impl Need for Managing {
    const RIGHTS: &[Right] = &[];
}

/// The admin token, or a key that may do `N` in every app.
pub struct Operator<N> {
    pub actor: Actor,
    pub sight: Sight,
    need: PhantomData<N>,
}

impl<N: Need> FromRequestParts<Arc<Api>> for Operator<N> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let caller = Caller::from_request_parts(parts, api).await?;
        caller.require_in_all_apps(N::RIGHTS.first().copied().unwrap_or(Right::Write))?;
        refuse_query(parts).map(|()| Self { actor: caller.actor(), sight: caller.sight(), need: PhantomData })
    }
}

/// The app that the path names, for a caller who may do `N` with it.
pub struct Access<N> {
    pub app: App,
    pub actor: Actor,
    pub sight: Sight,
    need: PhantomData<N>,
}

impl<N: Need> Access<N> {
    /// Checks that the caller may do `N` with `app`.
    pub fn grant(caller: &Caller, app: App) -> Result<Self> {
        caller.permit(&app.id, N::RIGHTS)?;
        Ok(Self { app, actor: caller.actor(), sight: caller.sight(), need: PhantomData })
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
        let app = find_app(api, &permitted_app(parts, &caller, N::RIGHTS).await?).await?.value;
        Self::grant(&caller, app)
    }
}

/// The id of the app that the path names, if the caller has one of `rights` there.
pub async fn permitted_app(parts: &mut Parts, caller: &Caller, rights: &[Right]) -> Result<String> {
    let app_id = path_param(parts, "app").await?;
    caller.permit(&app_id, rights)?;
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
