//! App tokens.

use axum::Json;
use axum::http::StatusCode;
use hookladder_model::audit::{Actor, Fields};
use hookladder_model::token::{Right, Scope, Token};
use hookladder_shared::time;
use serde::Serialize;
use utoipa::ToSchema;

use crate::auth::{Access, Caller, Managing};
use crate::idempotency::NewId;
use crate::input::{Body, NoFields};
use crate::operations::tokens::{self, Issued, NewToken};
use crate::paging::Page;
use crate::params::{Id, Params};
use crate::problem::{Problem, Result};
use crate::state::{State, wait_for_caches};

#[derive(Serialize, ToSchema)]
#[schema(as = Token)]
pub struct TokenView {
    id: String,
    name: Option<String>,
    scopes: Vec<Scope>,
    /// Only on creation.
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<String>,
    /// Only on creation, and only with the scope `read` or `write`: a link that opens the app's portal with this token.
    #[serde(skip_serializing_if = "Option::is_none")]
    portal_url: Option<String>,
    created_at: i64,
    expires_at: Option<i64>,
}

impl From<Token> for TokenView {
    fn from(token: Token) -> Self {
        let (created_at, expires_at) = (time::seconds(token.created_at), token.expires_at.map(time::seconds));
        Self {
            id: token.id,
            name: token.name,
            scopes: token.scopes,
            token: None,
            portal_url: None,
            created_at,
            expires_at,
        }
    }
}

/// Create a token for one app
#[utoipa::path(post, path = "/apps/{app}/tokens", tag = "Tokens", request_body = NewToken, responses((status = 201, body = TokenView)))]
pub async fn create_token(
    api: State,
    access: Access<Managing>,
    new_id: NewId,
    Body(new): Body<NewToken>,
) -> Result<(StatusCode, Json<TokenView>)> {
    let Issued { token, text, portal_url } = tokens::create(&api, &access, new_id, new).await?;
    Ok((StatusCode::CREATED, Json(TokenView { token: Some(text), portal_url, ..token.into() })))
}

#[derive(Serialize, ToSchema)]
pub struct TokenPage {
    tokens: Vec<TokenView>,
    next_cursor: Option<String>,
}

/// List an app's tokens that have not expired
#[utoipa::path(get, path = "/apps/{app}/tokens", tag = "Tokens", params(Page), responses((status = 200, body = TokenPage)))]
pub async fn list_tokens(
    api: State,
    access: Access<Managing>,
    Params(page): Params<Page>,
) -> Result<Json<TokenPage>> {
    let mut tokens = api.node.store.tokens().list(&access.app.id).await?;
    let next_cursor = page.select(&mut tokens, |token| (token.created_at, &token.id))?;
    Ok(Json(TokenPage { tokens: tokens.into_iter().map(Into::into).collect(), next_cursor }))
}

/// Revoke a token
#[utoipa::path(delete, path = "/apps/{app}/tokens/{id}", tag = "Tokens", responses((status = 204, description = "Revoked")))]
pub async fn delete_token(
    api: State,
    access: Access<Managing>,
    Id(id): Id,
    _: NoFields,
) -> Result<StatusCode> {
    let (app_id, store) = (&access.app.id, &api.node.store);
    let before =
        store.tokens().get(app_id, &id).await?.as_ref().map(Fields::of_credential).unwrap_or_default();
    let action = access.action("token.revoked", &id).changing(&before, &Fields::default());
    let deleted = api.node.audit.record_write(action, store.tokens().revoke(app_id, &id)).await?;
    wait_for_caches().await;
    if deleted { Ok(StatusCode::NO_CONTENT) } else { Err(Problem::not_found("token")) }
}

#[derive(Serialize, ToSchema)]
pub struct Identity {
    admin: bool,
    /// `null` for the admin token and for a key.
    app_id: Option<String>,
    /// With those that they include. A `manage` key has `read` and `write`. Without `read`, no payload is shown.
    scopes: Vec<Scope>,
    /// Whether it may retry, replay and skip.
    may_retry: bool,
    /// How the audit trail names the caller.
    actor: Actor,
    /// Whether the routes that need `database_url` work.
    has_database: bool,
    /// Whether `smtp_url` is set, so that an app's contacts get e-mail.
    has_mail: bool,
}

/// Describe the caller's own token
#[utoipa::path(get, path = "/me", tag = "Tokens", responses((status = 200, body = Identity)))]
pub async fn identify(api: State, caller: Caller) -> Json<Identity> {
    let rights = [Right::Read, Right::Write, Right::Publish, Right::Stream];
    let scopes = rights.into_iter().filter(|right| caller.has(*right)).map(Right::token_scope).collect();
    let (admin, app_id) = (matches!(caller, Caller::Admin), caller.app_id().map(str::to_owned));
    Json(Identity {
        admin,
        app_id,
        scopes,
        may_retry: caller.has(Right::Retry),
        actor: caller.actor(),
        has_database: api.node.history.long().is_some(),
        has_mail: api.node.settings.smtp_url.is_some(),
    })
}
