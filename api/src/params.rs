//! Reads a request's path and query, and says what is wrong with them.

use axum::extract::{FromRequestParts, Path, Query};
use axum::http::Method;
use axum::http::request::Parts;
use hookladder_shared::text;
use serde::de::DeserializeOwned;

use crate::problem::{Code, Problem, Result};

/// Marks a request that came in under `/api`.
#[derive(Clone)]
pub struct Prism;

/// Refuses a query on a request that changes something. Ignoring a filter or a flag that the caller
/// counts on could change far more than they meant.
pub fn refuse_query(parts: &Parts) -> Result<()> {
    if parts.uri.query().is_none() || [Method::GET, Method::HEAD].contains(&parts.method) {
        return Ok(());
    }
    let Query(pairs) = Query::<Vec<(String, String)>>::try_from_uri(&parts.uri).unwrap_or_default();
    pairs.first().map_or(Ok(()), |(name, _)| {
        let name = text::clip(name, 100);
        Err(Code::InvalidRequest
            .because(format!("`{name}` is in the query, and this route takes no parameters")))
    })
}

pub struct Params<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let Query(params) = Query::try_from_uri(&parts.uri).map_err(|rejection| {
            let cause = rejection.body_text();
            Code::InvalidRequest
                .because(format!("the query is invalid: {}", cause.split_once(": ").unwrap_or_default().1))
        })?;
        Ok(Self(params))
    }
}

/// The path's parameter called `name`.
pub async fn path_param(parts: &mut Parts, name: &str) -> Result<String> {
    let params = Path::<Vec<(String, String)>>::from_request_parts(parts, &()).await.ok();
    let found = params.and_then(|Path(params)| params.into_iter().find(|(key, _)| key == name));
    found.map(|(_, value)| value).ok_or_else(|| Problem::not_found("thing"))
}

/// The path's `{id}`, which is safe to put in a key.
pub struct Id(pub String);

impl<S: Sync> FromRequestParts<S> for Id {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let id = Some(path_param(parts, "id").await?).filter(|id| hookladder_shared::ids::is_name(id));
        id.map(Self).ok_or_else(|| Problem::not_found("id"))
    }
}

/// The path's `{id}`, where that is an event's.
pub struct EventId(pub String);

impl<S: Sync> FromRequestParts<S> for EventId {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let id = Some(path_param(parts, "id").await?).filter(|id| hookladder_shared::ids::is_event_id(id));
        id.map(Self).ok_or_else(|| Problem::not_found("event"))
    }
}

/// A parameter's value, unless it is absent or blank.
pub fn given(parameter: &Option<String>) -> Option<&str> {
    parameter.as_deref().map(str::trim).filter(|value| !value.is_empty())
}
