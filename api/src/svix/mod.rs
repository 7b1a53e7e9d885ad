//! The routes of Svix's open server, under `/api/v1`, so that Svix's SDKs work with Hookladder.
//!
//! This only translates. An application is an app, an endpoint is a webhook, a message is an event, and a `uid` or an
//! `eventId` is an alias. `docs/reference/svix.md` lists every difference.

mod access;
mod applications;
mod attempts;
mod authentication;
mod deliveries;
mod endpoint_secrets;
mod endpoints;
mod errors;
mod event_types;
mod messages;
mod paging;
mod publish;
mod query;

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::middleware::{from_fn, from_fn_with_state, map_response};
use axum::routing::{MethodRouter, delete, get, post};
use hookladder_shared::time::{self, Millis};

use crate::idempotency::answer_once_like_svix;
use crate::problem::{Code, Result};
use crate::shares;
use crate::state::{Api, State};
use crate::uninterrupted::finish_changes;

/// In the paths, `A` is an application, `E` one of its endpoints and `M` one of its messages.
fn routes(api: &Arc<Api>) -> Vec<(&'static str, MethodRouter<Arc<Api>>)> {
    let once = |handler: MethodRouter<Arc<Api>>| {
        handler.route_layer(from_fn_with_state(api.clone(), answer_once_like_svix))
    };
    vec![
        ("/app", once(post(applications::create)).get(applications::list)),
        (
            "A",
            get(applications::get)
                .put(applications::put)
                .patch(applications::patch)
                .delete(applications::delete),
        ),
        ("A/endpoint", once(post(endpoints::create)).get(endpoints::list)),
        ("E", get(endpoints::get).put(endpoints::put).patch(endpoints::patch).delete(endpoints::delete)),
        (
            "E/headers",
            get(endpoint_secrets::get_headers)
                .put(endpoint_secrets::put_headers)
                .patch(endpoint_secrets::patch_headers),
        ),
        ("E/secret", get(endpoint_secrets::get_secret)),
        ("E/secret/rotate", once(post(endpoint_secrets::rotate_secret))),
        ("E/recover", once(post(deliveries::recover))),
        ("E/send-example", once(post(messages::send_example))),
        ("E/stats", get(deliveries::stats)),
        ("E/msg", get(deliveries::list_by_endpoint)),
        ("M", get(messages::get)),
        ("M/content", delete(messages::erase)),
        ("M/endpoint", get(deliveries::list_by_message)),
        ("M/endpoint/{endpoint}/resend", once(post(deliveries::resend))),
        ("M/endpoint/{endpoint}/attempt", get(attempts::list_by_message)),
        ("M/attempt", get(attempts::list_by_message)),
        ("M/attempt/{attempt}", get(attempts::get)),
        ("M/attempt/{attempt}/content", delete(attempts::erase_response)),
        ("A/attempt/endpoint/{endpoint}", get(attempts::list_by_endpoint)),
        ("A/attempt/msg/{msg}", get(attempts::list_by_message)),
        ("/event-type", once(post(event_types::create)).get(event_types::list)),
        (
            "/event-type/{type}",
            get(event_types::get).put(event_types::put).patch(event_types::patch).delete(event_types::delete),
        ),
        ("/auth/app-portal-access/{app}", once(post(authentication::app_portal_access))),
        ("/auth/dashboard-access/{app}", once(post(authentication::app_portal_access))),
        ("/auth/logout", post(authentication::logout)),
        ("/health", get(health)),
        ("/health/ping", get(async || StatusCode::NO_CONTENT)),
    ]
}

fn spelled_out(path: &str) -> String {
    match path.split_at(1) {
        ("A", rest) => format!("/app/{{app}}{rest}"),
        ("E", rest) => format!("/app/{{app}}/endpoint/{{endpoint}}{rest}"),
        ("M", rest) => format!("/app/{{app}}/msg/{{msg}}{rest}"),
        _ => path.into(),
    }
}

pub fn router(api: &Arc<Api>) -> Router<Arc<Api>> {
    let finished =
        routes(api).into_iter().map(|(path, handler)| (path, handler.route_layer(from_fn(finish_changes))));
    // Publishing is the busy route. It changes no record, and has its own use for an `Idempotency-Key`.
    let publishing = ("A/msg", post(publish::create_message).get(messages::list));
    let mut router = Router::new();
    for (path, handler) in finished.chain([publishing]) {
        let path = spelled_out(path);
        router = router.route(&format!("{path}/"), handler.clone()).route(&path, handler);
    }
    let router = router
        .fallback(errors::not_offered)
        .method_not_allowed_fallback(errors::not_offered)
        .layer(from_fn_with_state(api.shares.clone(), shares::account))
        .layer(map_response(errors::translate));
    Router::new().nest("/api/v1", router)
}

async fn health(api: State) -> Result<StatusCode> {
    match api.node.health.services().into_iter().find(|(_, is_up)| !is_up) {
        Some((service, _)) => Err(Code::Unavailable.because(format!("{service} is unavailable"))),
        None => Ok(StatusCode::NO_CONTENT),
    }
}

fn rfc3339(at: Millis) -> String {
    time::timestamp(at).to_string()
}
