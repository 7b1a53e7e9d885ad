//! One module for each kind of thing, and the table that mounts them.

mod activity;
mod apps;
mod dead_letters;
mod deliveries;
mod doctor;
mod event_types;
mod log;
mod pending;
mod profiles;
mod publish;
mod replays;
mod test_sends;
mod tokens;
mod transfer;
mod webhooks;

use std::sync::Arc;

use axum::http::HeaderName;
use axum::http::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE};
use axum::routing::{MethodRouter, delete, get, patch, post};
use axum::{Extension, Router};
use tower_http::cors::{Any, CorsLayer};
use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::openapi;
use crate::params::Prism;
use crate::problem::{Code, Problem};
use crate::state::Api;
use crate::streams::{sse, websocket};

/// Any site may open a stream: credentials are explicit, and never a cookie.
fn cors() -> CorsLayer {
    CorsLayer::new().allow_origin(Any).allow_headers([
        AUTHORIZATION,
        CACHE_CONTROL,
        HeaderName::from_static("last-event-id"),
    ])
}

fn v1() -> OpenApiRouter<Arc<Api>> {
    let streams =
        OpenApiRouter::new().routes(routes!(sse::stream_sse)).routes(routes!(websocket::stream_websocket));
    OpenApiRouter::new()
        .routes(routes!(apps::create_app, apps::list_apps))
        .routes(routes!(apps::get_app, apps::change_app, apps::delete_app))
        .routes(routes!(apps::rotate_client_secret))
        .routes(routes!(tokens::create_token, tokens::list_tokens))
        .routes(routes!(tokens::delete_token))
        .routes(routes!(publish::publish_event, log::list_events))
        .routes(routes!(publish::publish_batch))
        .routes(routes!(webhooks::create_webhook, webhooks::list_webhooks))
        .routes(routes!(webhooks::get_webhook, webhooks::change_webhook, webhooks::delete_webhook))
        .routes(routes!(webhooks::rotate_secret))
        .routes(routes!(test_sends::test_webhook))
        .routes(routes!(deliveries::list_deliveries))
        .routes(routes!(deliveries::get_delivery))
        .routes(routes!(pending::retry_delivery))
        .routes(routes!(pending::skip_delivery))
        .routes(routes!(pending::list_blocked_keys))
        .routes(routes!(replays::replay_webhook))
        .routes(routes!(replays::replay_dead_letters))
        .routes(routes!(replays::get_replay, replays::cancel_replay))
        .routes(routes!(dead_letters::list_dead_letters))
        .routes(routes!(dead_letters::get_dead_letter, dead_letters::delete_dead_letter))
        .routes(routes!(dead_letters::replay_dead_letter))
        .routes(routes!(event_types::list_event_types))
        .routes(routes!(event_types::put_event_type, event_types::delete_event_type))
        .routes(routes!(transfer::export))
        .routes(routes!(transfer::import))
        .routes(routes!(transfer::reseal))
        .routes(routes!(doctor::examine))
        .routes(routes!(activity::list_queues))
        .routes(routes!(activity::list_failing_webhooks))
        .routes(routes!(activity::get_activity))
        .routes(routes!(tokens::identify))
        .routes(routes!(profiles::list_profiles))
        .routes(routes!(openapi_document))
        .merge(streams.layer(cors()))
}

fn prism() -> Vec<(&'static str, &'static str, MethodRouter<Arc<Api>>)> {
    vec![
        ("get", "/apps/{app}/webhooks", get(webhooks::list_webhooks)),
        ("post", "/apps/{app}/webhooks", post(webhooks::create_webhook)),
        ("patch", "/apps/{app}/webhooks/{id}", patch(webhooks::change_webhook)),
        ("delete", "/apps/{app}/webhooks/{id}", delete(webhooks::delete_webhook)),
        ("post", "/apps/{app}/webhooks/{id}/test", post(test_sends::test_webhook)),
        ("get", "/apps/{app}/webhooks/{id}/deliveries", get(deliveries::list_deliveries)),
        ("get", "/apps/{app}/events/sse", get(sse::stream_sse).layer(cors())),
        ("get", "/apps/{app}/events/ws", get(websocket::stream_websocket)),
    ]
}

fn documented() -> OpenApiRouter<Arc<Api>> {
    OpenApiRouter::with_openapi(openapi::Base::openapi()).nest("/v1", v1())
}

pub fn router(api: Arc<Api>) -> Router {
    let (mut router, _) = documented().split_for_parts();
    for (_, path, handler) in prism() {
        router = router.route(&format!("/api{path}"), handler.layer(Extension(Prism)));
    }
    router
        .layer(axum::middleware::from_fn_with_state(api.shares.clone(), crate::shares::account))
        .merge(crate::ui::router(&api.node.settings.embed_origins))
        .fallback(async || Problem::not_found("route"))
        .method_not_allowed_fallback(async || {
            Code::MethodNotAllowed.because("the route does not take this method")
        })
        .with_state(api)
}

/// This document
#[utoipa::path(get, path = "/openapi.json", tag = "Reference", security(()), responses((status = 200, body = Object)))]
async fn openapi_document() -> impl axum::response::IntoResponse {
    let aliases: Vec<_> = prism().into_iter().map(|(method, path, _)| (method, path)).collect();
    let document = openapi::complete(&documented().into_openapi(), &aliases);
    ([(CONTENT_TYPE, "application/json")], format!("{document:#}\n"))
}
