//! Keys: credentials that work for every app.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, TryStreamExt, stream};
use hookladder_model::Invalid;
use hookladder_model::audit::{Action, Fields};
use hookladder_model::token::{Grant, Key, KeyScope, Token};
use hookladder_model::webhook_change::PeriodSchema;
use hookladder_shared::time::{self, Millis, Period};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::auth::{ADMIN, Admin};
use crate::idempotency::NewId;
use crate::input::{Body, NoFields};
use crate::paging::Page;
use crate::params::{Id, Params};
use crate::problem::{Code, Problem, Result};
use crate::state::{Api, State, wait_for_caches};

const MAX_KEYS: usize = 1000;
const AT_ONCE: usize = 64;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewKey {
    /// Who or what it is for. The audit trail shows it.
    #[schema(min_length = 1, max_length = 255)]
    name: String,
    #[schema(min_items = 1)]
    scopes: Vec<KeyScope>,
    /// Without it, the key lasts until it is revoked.
    #[schema(value_type = Option<PeriodSchema>)]
    expires_in: Option<Period>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Key)]
pub struct KeyView {
    id: String,
    name: String,
    scopes: Vec<KeyScope>,
    /// Only on creation.
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<String>,
    created_at: i64,
    expires_at: Option<i64>,
    /// It can be a minute behind. `null` if no use is known.
    last_used_at: Option<i64>,
}

impl KeyView {
    fn new(key: Key, last_used_at: Option<Millis>) -> Self {
        Self {
            id: key.id,
            name: key.name.unwrap_or_default(),
            scopes: key.scopes,
            token: None,
            created_at: time::seconds(key.created_at),
            expires_at: key.expires_at.map(time::seconds),
            last_used_at: last_used_at.map(time::seconds),
        }
    }
}

/// Create a key that works for every app
#[utoipa::path(post, path = "/keys", tag = "Keys", request_body = NewKey, responses((status = 201, body = KeyView)))]
pub async fn create_key(
    api: State,
    _: Admin,
    new_id: NewId,
    Body(new): Body<NewKey>,
) -> Result<(StatusCode, Json<KeyView>)> {
    let scopes: Vec<KeyScope> =
        KeyScope::ALL.into_iter().filter(|scope| new.scopes.contains(scope)).collect();
    Invalid::unless(
        !scopes.is_empty(),
        "scopes",
        "must list some of publish, observe, read, retry and manage",
    )?;
    Invalid::unless(!new.name.trim().is_empty(), "name", "must say who or what the key is for")?;
    let grant =
        Grant { id: new_id.with_prefix("key"), name: Some(new.name), scopes, expires_in: new.expires_in };
    let (node, (key, text)) = (&api.node, Key::issue(grant, time::now())?);
    if node.store.keys().list().await?.len() >= MAX_KEYS {
        return Err(Code::LimitReached
            .because(format!("there may be {MAX_KEYS} keys; revoke some, or let them expire")));
    }
    node.journal.require_broker()?;
    let action = Action::new(&ADMIN, "key.created", None, &key.id)
        .changing(&Fields::default(), &Fields::of_credential(&key));
    node.audit.record_write(action, node.store.keys().write(&key)).await?;
    Ok((StatusCode::CREATED, Json(KeyView { token: Some(text), ..KeyView::new(key, None) })))
}

#[derive(Serialize, ToSchema)]
pub struct KeyPage {
    keys: Vec<KeyView>,
    next_cursor: Option<String>,
}

/// List the keys that have not expired
#[utoipa::path(get, path = "/keys", tag = "Keys", params(Page), responses((status = 200, body = KeyPage)))]
pub async fn list_keys(api: State, _: Admin, Params(page): Params<Page>) -> Result<Json<KeyPage>> {
    let mut keys = api.node.store.keys().list().await?;
    let next_cursor = page.select(&mut keys, |key| (key.created_at, &key.id))?;
    let last_uses = api.node.store.keys().last_uses(&keys).await?;
    let keys = keys.into_iter().zip(last_uses).map(|(key, last_use)| KeyView::new(key, last_use)).collect();
    Ok(Json(KeyPage { keys, next_cursor }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Revocation {
    /// Leaves the app tokens that the key has made, as for a routine change of keys.
    #[serde(default)]
    keep_tokens: bool,
}

#[derive(Serialize, ToSchema)]
pub struct RevokedTokens {
    revoked_tokens: usize,
}

/// Revoke a key, and the app tokens that it has made
#[utoipa::path(
    delete, path = "/keys/{id}", tag = "Keys", params(Revocation),
    responses((status = 200, description = "Revoked, with tokens", body = RevokedTokens), (status = 204, description = "Revoked, and no token with it"))
)]
pub async fn delete_key(
    api: State,
    _: Admin,
    Id(id): Id,
    Params(revocation): Params<Revocation>,
    _: NoFields,
) -> Result<Response> {
    let node = &api.node;
    let before = node.store.keys().get(&id).await?.as_ref().map(Fields::of_credential).unwrap_or_default();
    let action = Action::new(&ADMIN, "key.revoked", None, &id).changing(&before, &Fields::default());
    let revoked =
        node.audit.record_write(action, node.store.keys().revoke(&id, revocation.keep_tokens)).await;
    // The tokens go even if the key had gone before, so that a request that was cut short can be repeated.
    let revoked_tokens = if revocation.keep_tokens { 0 } else { revoke_tokens_of(&api, &id).await? };
    wait_for_caches().await;
    match (revoked?, revoked_tokens) {
        (false, 0) => Err(Problem::not_found("key")),
        (true, 0) => Ok(StatusCode::NO_CONTENT.into_response()),
        _ => Ok(Json(RevokedTokens { revoked_tokens }).into_response()),
    }
}

/// It goes on after a failure, as a revocation takes effect even while the journal cannot confirm it.
async fn revoke_tokens_of(api: &Api, key_id: &str) -> Result<usize> {
    let (store, audit) = (&api.node.store, &api.node.audit);
    let find_in = |app_id: String| async move {
        let tokens = store
            .tokens()
            .list(&app_id)
            .await?
            .into_iter()
            .filter(|token| token.made_by.as_deref() == Some(key_id));
        Ok::<_, Problem>(Vec::from_iter(tokens.map(|token| (app_id.clone(), token))))
    };
    let revoke = |(app_id, token): (String, Token)| async move {
        let action = Action::new(&ADMIN, "token.revoked", Some(&app_id), &token.id);
        let action = action.changing(&Fields::of_credential(&token), &Fields::default());
        audit.record_write(action, store.tokens().revoke(&app_id, &token.id)).await
    };
    let tokens =
        stream::iter(store.apps().ids().await?).map(find_in).buffer_unordered(AT_ONCE).try_concat().await?;
    let results: Vec<_> = stream::iter(tokens).map(revoke).buffer_unordered(AT_ONCE).collect().await;
    Ok(results.into_iter().map(|revoked| revoked.map(usize::from)).sum::<Result<usize, _>>()?)
}
