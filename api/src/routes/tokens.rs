//! App tokens.

use axum::Json;
use axum::http::StatusCode;
use hookladder_model::Invalid;
use hookladder_model::audit::{Actor, Fields};
use hookladder_model::token::{Grant, Scope, Token};
use hookladder_model::webhook_change::PeriodSchema;
use hookladder_shared::time;
use hookladder_shared::time::Period;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::auth::{Access, Caller, Managing};
use crate::idempotency::NewId;
use crate::input::{Body, NoFields};
use crate::paging::Page;
use crate::params::{Id, Params};
use crate::problem::{Code, Problem, Result};
use crate::state::{State, wait_for_caches};

const MAX_TOKENS: usize = 1000;
const SCOPES: [Scope; 4] = [Scope::Read, Scope::Write, Scope::Publish, Scope::Stream];

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    /// A label, such as the user that it is for. The audit trail shows it.
    #[schema(max_length = 255)]
    pub name: Option<String>,
    #[schema(min_items = 1)]
    pub scopes: Vec<Scope>,
    /// Without it, the token lasts until it is revoked, or the key that made it is.
    #[schema(value_type = Option<PeriodSchema>)]
    pub expires_in: Option<Period>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Token)]
pub struct TokenView {
    id: String,
    name: Option<String>,
    scopes: Vec<Scope>,
    /// Only on creation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
    /// Only on creation, and only with the scope `read` or `write`: a link that opens the app's portal with this token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub portal_url: Option<String>,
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
    let scopes: Vec<Scope> = SCOPES.into_iter().filter(|scope| new.scopes.contains(scope)).collect();
    Invalid::unless(!scopes.is_empty(), "scopes", "must list some of read, write, publish and stream")?;
    let (app, store) = (&access.app, &api.node.store);
    let grant = Grant { id: new_id.with_prefix("tok"), name: new.name, scopes, expires_in: new.expires_in };
    let (mut token, text) = Token::issue(&app.id, grant, time::now())?;
    token.made_by = access.actor.id.clone();
    if store.tokens().list(&app.id).await?.len() >= MAX_TOKENS {
        return Err(Code::LimitReached
            .because(format!("an app may have {MAX_TOKENS} tokens; delete some, or let them expire")));
    }
    api.node.journal.require_broker()?;
    let action = access
        .action("token.created", &token.id)
        .changing(&Fields::default(), &Fields::of_credential(&token));
    if !api.node.audit.record_write(action, store.tokens().create(&app.id, &token)).await? {
        return Err(Problem::not_found("app"));
    }
    // If the key was revoked meanwhile, the search for its tokens may have passed this app already.
    if let Some(key_id) = &token.made_by
        && store.keys().get(key_id).await?.is_none()
    {
        store.tokens().revoke(&app.id, &token.id).await?;
        return Err(Code::Unauthorized.because("the key has been revoked"));
    }
    // A fragment reaches no server, log or `Referer`.
    let portal_url = token.grants(Scope::Read).then(|| format!("{}/ui/#token={text}", api.public_url));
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
    /// With those that they include. A `manage` key has `read` and `write`.
    scopes: Vec<Scope>,
    /// How the audit trail names the caller.
    actor: Actor,
}

/// Describe the caller's own token
#[utoipa::path(get, path = "/me", tag = "Tokens", responses((status = 200, body = Identity)))]
pub async fn identify(caller: Caller) -> Json<Identity> {
    let scopes = SCOPES.into_iter().filter(|scope| caller.confined_to(*scope).is_ok()).collect();
    let (admin, app_id) = (matches!(caller, Caller::Admin), caller.app_id().map(str::to_owned));
    Json(Identity { admin, app_id, scopes, actor: caller.actor() })
}
