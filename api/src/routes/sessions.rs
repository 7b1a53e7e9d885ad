//! Staff signing in, and their sessions.
//!
//! A session is a bearer token that the page keeps, and the sign-in's secrets wait in the same tab. There is no cookie, so
//! another site can neither make a request in someone's name nor sign them in as someone else.

use std::sync::Arc;

use axum::Json;
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use hookladder_model::audit::{Action, Fields};
use hookladder_model::staff::Session;
use hookladder_model::token::KeyScope;
use hookladder_shared::event::json;
use hookladder_shared::time;
use serde::{Deserialize, Serialize};
use serde_json::json;
use url::Url;
use utoipa::ToSchema;

use crate::auth::{Admin, Caller};
use crate::input::{Body, NoFields, refuse_input};
use crate::oidc::{Provider, SignInError};
use crate::paging::Page;
use crate::params::{Id, Params, refuse_query};
use crate::problem::{Code, Problem, Result};
use crate::shares::Visit;
use crate::state::{Api, State, wait_for_caches};

/// An id that no app can have. Those who are signing in share the limits of one app, and their challenges are sealed for it.
const SIGNING_IN: &str = "_sign_in";

/// A further one ends the person's oldest.
const SESSIONS_PER_PERSON: usize = 20;

impl From<SignInError> for Problem {
    fn from(error: SignInError) -> Self {
        let code = if let SignInError::Unavailable(_) = error { Code::Unavailable } else { Code::Forbidden };
        code.because(format!("signing in failed: {error}"))
    }
}

/// Someone who has no token yet.
pub struct Anybody;

impl FromRequestParts<Arc<Api>> for Anybody {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let visit = Visit::of(&parts.extensions);
        visit.begin(&api.shares, SIGNING_IN)?;
        visit.take_turn(&api.shares).await?;
        refuse_query(parts).map(|()| Self)
    }
}

async fn provider(api: &Api) -> Result<Provider<'_>> {
    let settings = &api.node.settings;
    let issuer = settings
        .oidc_issuer
        .as_ref()
        .ok_or_else(|| Code::NotFound.because("signing in needs the setting `oidc_issuer`"))?;
    let dashboard =
        Url::parse(&format!("{}/ui/", api.public_url)).map_err(|error| Code::Unavailable.because(error))?;
    Ok(Provider::discover(settings, issuer, dashboard).await?)
}

#[derive(Serialize, ToSchema)]
pub struct SignIn {
    /// The provider's page, which sends the browser back to the dashboard with a `code` and a `state`.
    url: String,
    /// To be kept until then. It is encrypted.
    challenge: String,
}

/// Begin to sign in through OpenID Connect
#[utoipa::path(post, path = "/sign-in", tag = "Staff", security(()), responses((status = 200, body = SignIn)))]
pub async fn begin_sign_in(api: State, _: Anybody, _: NoFields) -> Result<Json<SignIn>> {
    let (url, challenge) = provider(&api).await?.begin();
    let challenge = api.node.settings.encryption_key.seal_bytes(SIGNING_IN, &json::to_vec(&challenge, 256));
    Ok(Json(SignIn { url: url.into(), challenge }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSession {
    challenge: String,
    code: String,
    state: String,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Session)]
pub struct SessionView {
    id: String,
    /// The person's verified e-mail address. Otherwise it has the provider's id of them.
    name: String,
    scopes: Vec<KeyScope>,
    /// Only on creation.
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<String>,
    created_at: i64,
    expires_at: Option<i64>,
}

impl SessionView {
    fn new(api: &Api, session: Session) -> Self {
        let key = session.into_key(&api.node.settings.oidc_roles);
        let (created_at, expires_at) = (time::seconds(key.created_at), key.expires_at.map(time::seconds));
        Self {
            id: key.id,
            name: key.name.unwrap_or_default(),
            scopes: key.scopes,
            token: None,
            created_at,
            expires_at,
        }
    }
}

/// Finish signing in
#[utoipa::path(post, path = "/sessions", tag = "Staff", security(()), request_body = NewSession, responses((status = 201, body = SessionView)))]
pub async fn create_session(
    api: State,
    _: Anybody,
    Body(new): Body<NewSession>,
) -> Result<(StatusCode, Json<SessionView>)> {
    let (provider, settings, sessions) =
        (provider(&api).await?, &api.node.settings, api.node.store.sessions());
    let opened = settings.encryption_key.open_bytes(SIGNING_IN, &new.challenge).ok();
    let challenge = opened.and_then(|opened| serde_json::from_slice(opened.bytes()).ok());
    let challenge =
        challenge.ok_or_else(|| SignInError::Refused("this tab has not begun to sign in".into()))?;
    let person = provider.finish(challenge, new.code, &new.state).await?;
    let groups = person.groups.clone();
    let (session, token) =
        Session::begin(person, &settings.oidc_roles, settings.session_lifetime, time::now())?;

    // What the provider says now also counts for the person's other sessions.
    let own = sessions.list().await?.into_iter().filter(|other| other.subject == session.subject);
    for (number, other) in (1..).zip(own) {
        if number >= SESSIONS_PER_PERSON || other.groups.iter().any(|group| !session.groups.contains(group)) {
            sessions.end(&other.credential.id).await?;
        }
    }
    let key = session.clone().into_key(&settings.oidc_roles);
    if key.scopes.is_empty() {
        let name = key.name.unwrap_or_default();
        tracing::info!(
            name,
            ?groups,
            claim = settings.oidc_groups_claim,
            "someone without a role has tried to sign in"
        );
        return Err(SignInError::Refused(format!("{name} is in no group that has a role here")).into());
    }
    let fields =
        Fields::of(&json!({"subject": session.subject, "groups": session.groups, "scopes": key.scopes}));
    let action = Action::new(&Caller::Staff(key).actor(), "session.started", None, &session.credential.id);
    api.node.audit.record_write(action.changing(&Fields::default(), &fields), sessions.add(&session)).await?;
    Ok((StatusCode::CREATED, Json(SessionView { token: Some(token), ..SessionView::new(&api, session) })))
}

#[derive(Serialize, ToSchema)]
pub struct SessionPage {
    sessions: Vec<SessionView>,
    next_cursor: Option<String>,
}

/// List who is signed in
#[utoipa::path(get, path = "/sessions", tag = "Staff", params(Page), responses((status = 200, body = SessionPage)))]
pub async fn list_sessions(api: State, _: Admin, Params(page): Params<Page>) -> Result<Json<SessionPage>> {
    let mut sessions = api.node.store.sessions().list().await?;
    let next_cursor =
        page.select(&mut sessions, |session| (session.credential.created_at, &session.credential.id))?;
    Ok(Json(SessionPage {
        sessions: sessions.into_iter().map(|it| SessionView::new(&api, it)).collect(),
        next_cursor,
    }))
}

/// End a session
///
/// The admin can end any, and staff their own. Ending one that has ended already does nothing.
#[utoipa::path(delete, path = "/sessions/{id}", tag = "Staff", responses((status = 204, description = "Ended")))]
pub async fn end_session(
    api: State,
    caller: Caller,
    Id(id): Id,
    request: axum::extract::Request,
) -> Result<StatusCode> {
    if !matches!(&caller, Caller::Admin) && !matches!(&caller, Caller::Staff(own) if own.id == id) {
        return Err(Code::Forbidden.because("only the admin token may end someone else's session"));
    }
    refuse_input(&api, request).await?;
    let action = Action::new(&caller.actor(), "session.ended", None, &id);
    api.node.audit.record_write(action, api.node.store.sessions().end(&id)).await?;
    wait_for_caches().await;
    Ok(StatusCode::NO_CONTENT)
}
