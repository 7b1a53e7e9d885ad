//! Reads a request's path and query, and says what is wrong with them.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::{FromRequestParts, MatchedPath, Path, Query, Request, State};
use axum::http::request::Parts;
use axum::http::{Method, Uri};
use axum::middleware::Next;
use axum::response::Response;
use hookladder_shared::text;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::problem::{Code, Problem, Result};

/// Marks a request that came in under `/api`.
#[derive(Clone)]
pub struct Prism;

/// The names of each route's query parameters, by its path and method. They come from the OpenAPI document.
pub struct KnownParams(HashMap<(String, String), Vec<String>>);

impl KnownParams {
    pub fn of(document: &utoipa::openapi::OpenApi) -> Self {
        let (paths, mut known) = (json!(document.paths), HashMap::new());
        for (path, operations) in paths.as_object().into_iter().flatten() {
            for (method, operation) in operations.as_object().into_iter().flatten() {
                let in_query =
                    operation["parameters"].as_array().into_iter().flatten().filter(|it| it["in"] == "query");
                let names = in_query.filter_map(|parameter| parameter["name"].as_str()).map(str::to_owned);
                known.insert((path.clone(), method.to_uppercase()), names.collect());
            }
        }
        Self(known)
    }
}

/// Marks a request whose route takes every parameter in its query.
#[derive(Clone)]
struct KnownQuery;

fn refuse_unknown(uri: &Uri, known: &[String], harmless: &[&str]) -> Result<()> {
    let Query(pairs) = Query::<Vec<(String, String)>>::try_from_uri(uri).unwrap_or_default();
    let Some((name, _)) =
        pairs.iter().find(|(name, _)| !harmless.contains(&name.as_str()) && !known.contains(name))
    else {
        return Ok(());
    };
    let takes = if known.is_empty() { "no parameters".into() } else { format!("only {}", known.join(", ")) };
    Err(Code::InvalidRequest
        .because(format!("`{}` is in the query, and this route takes {takes}", text::clip(name, 100))))
}

/// The middleware that refuses a GET with a filter that its route does not have. Ignoring that would give a wrong answer.
pub async fn check_query(
    State(known): State<Arc<KnownParams>>,
    path: MatchedPath,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    // The libraries that stand in for a browser's `EventSource` add parameters of their own.
    let is_stream = ["/events/sse", "/events/ws"].iter().any(|end| path.as_str().ends_with(end));
    if request.uri().query().is_some()
        && !is_stream
        && let Some(names) = known.0.get(&(path.as_str().to_owned(), request.method().to_string()))
    {
        // Clients add `_` to get past caches, and page through every list, even one that comes whole.
        let only_reads = request.method() == Method::GET;
        match refuse_unknown(request.uri(), names, if only_reads { &["_", "limit", "cursor"] } else { &[] }) {
            Ok(()) => drop(request.extensions_mut().insert(KnownQuery)),
            Err(problem) if only_reads => return Err(problem),
            Err(_) => {}
        }
    }
    Ok(next.run(request).await)
}

/// Does the same for a request that changes something, once its caller is known. Ignoring a filter or a flag that the
/// caller counts on could change far more than they meant.
pub fn refuse_query(parts: &Parts) -> Result<()> {
    let only_reads = [Method::GET, Method::HEAD].contains(&parts.method);
    if parts.uri.query().is_none() || only_reads || parts.extensions.get::<KnownQuery>().is_some() {
        return Ok(());
    }
    refuse_unknown(&parts.uri, &[], &[])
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

/// The path's `{type}`.
pub struct Name(pub String);

impl<S: Sync> FromRequestParts<S> for Name {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        path_param(parts, "type").await.map(Self)
    }
}
