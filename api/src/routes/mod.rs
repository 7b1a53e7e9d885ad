//! One module for each kind of thing, and the table that mounts them.

mod activity;
mod all_apps;
mod apps;
mod audit;
mod dead_letters;
mod deliveries;
mod doctor;
mod erasure;
mod erasure_jobs;
mod event_deliveries;
mod event_types;
mod filters;
mod import;
mod keys;
mod log;
mod pending;
mod profiles;
mod publish;
mod publish_for_apps;
mod queues;
mod replays;
mod search_params;
mod sessions;
mod stats;
mod templates;
mod test_sends;
mod tokens;
mod transfer;
mod trouble;
mod trust_policy;
mod usage;
mod verification;
mod webhooks;

use std::sync::Arc;

use axum::http::Uri;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::{MethodRouter, delete, get, patch, post};
use axum::{Extension, Router};
use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::idempotency::answer_once;
use crate::params::{KnownParams, Prism, check_query};
use crate::problem::{Code, Problem};
use crate::state::{Api, State};
use crate::streams::{sse, websocket};
use crate::uninterrupted::finish_changes;
use crate::{cors, openapi};

type Routes = OpenApiRouter<Arc<Api>>;

/// The POSTs that create or start something, and so take an `Idempotency-Key`. Publishing has its own use for that header.
fn creating() -> Routes {
    Routes::new()
        .routes(routes!(apps::create_app))
        .routes(routes!(apps::rotate_client_secret))
        .routes(routes!(tokens::create_token))
        .routes(routes!(keys::create_key))
        .routes(routes!(webhooks::create_webhook))
        .routes(routes!(webhooks::rotate_secret))
        .routes(routes!(webhooks::rotate_key_pair))
        .routes(routes!(pending::retry_delivery))
        .routes(routes!(replays::replay_webhook))
        .routes(routes!(replays::replay_dead_letters))
        .routes(routes!(dead_letters::replay_dead_letter))
        .routes(routes!(erasure_jobs::start_erasure))
}

fn managing() -> Routes {
    Routes::new()
        .routes(routes!(apps::list_apps))
        .routes(routes!(apps::get_app, apps::put_app, apps::change_app, apps::delete_app))
        .routes(routes!(apps::put_contacts))
        .routes(routes!(tokens::list_tokens))
        .routes(routes!(tokens::delete_token))
        .routes(routes!(tokens::identify))
        .routes(routes!(keys::list_keys))
        .routes(routes!(keys::delete_key))
        .routes(routes!(sessions::begin_sign_in))
        .routes(routes!(sessions::create_session, sessions::list_sessions))
        .routes(routes!(sessions::end_session))
        .routes(routes!(audit::list_audit_entries))
        .routes(routes!(event_deliveries::list_event_deliveries))
        .routes(routes!(erasure::erase_payload))
        .routes(routes!(erasure_jobs::get_erasure))
        .routes(routes!(all_apps::find_events))
        .routes(routes!(all_apps::find_deliveries))
        .routes(routes!(usage::get_usage))
        .routes(routes!(webhooks::list_webhooks))
        .routes(routes!(webhooks::get_webhook, webhooks::change_webhook, webhooks::delete_webhook))
        .routes(routes!(verification::verify_webhook))
        .routes(routes!(trust_policy::get_trust_policy))
        .routes(routes!(templates::preview_template))
        .routes(routes!(filters::preview_filters))
        .routes(routes!(deliveries::list_deliveries))
        .routes(routes!(deliveries::get_delivery))
        .routes(routes!(pending::skip_delivery))
        .routes(routes!(pending::list_blocked_keys))
        .routes(routes!(replays::list_replays))
        .routes(routes!(replays::get_replay, replays::cancel_replay))
        .routes(routes!(dead_letters::list_dead_letters))
        .routes(routes!(dead_letters::get_dead_letter, dead_letters::delete_dead_letter))
        .routes(routes!(event_types::list_event_types))
        .routes(routes!(
            event_types::get_event_type,
            event_types::put_event_type,
            event_types::delete_event_type
        ))
        .routes(routes!(transfer::export))
        .routes(routes!(import::import))
        .routes(routes!(transfer::reseal))
        .routes(routes!(doctor::examine))
        .routes(routes!(stats::get_stats))
        .routes(routes!(queues::list_queues))
        .routes(routes!(trouble::list_failing_webhooks))
        .routes(routes!(trouble::get_app_health))
        .routes(routes!(activity::get_activity))
        .routes(routes!(profiles::list_profiles))
        .routes(routes!(openapi_document))
}

/// The routes that carry events. They change no record, and end when their client hangs up.
fn sending() -> Routes {
    let feeds = Routes::new()
        .routes(routes!(log::list_events))
        .routes(routes!(sse::stream_sse))
        .routes(routes!(websocket::stream_websocket));
    Routes::new()
        .routes(routes!(publish::publish_event))
        .routes(routes!(publish::publish_batch))
        .routes(routes!(publish_for_apps::publish_for_apps))
        .routes(routes!(test_sends::test_webhook))
        .merge(feeds.route_layer(cors::for_feeds()))
}

fn v1(api: &Arc<Api>) -> Routes {
    let creating = creating().route_layer(from_fn_with_state(api.clone(), answer_once));
    let routes = managing().merge(creating).route_layer(from_fn(finish_changes)).merge(sending());
    OpenApiRouter::with_openapi(openapi::Base::openapi()).nest("/v1", routes)
}

fn prism(api: &Arc<Api>) -> Vec<(&'static str, &'static str, MethodRouter<Arc<Api>>)> {
    let finished = |handler: MethodRouter<_>| handler.route_layer(from_fn(finish_changes));
    let create = post(webhooks::create_webhook).route_layer(from_fn_with_state(api.clone(), answer_once));
    vec![
        ("get", "/apps/{app}/webhooks", get(webhooks::list_webhooks)),
        ("post", "/apps/{app}/webhooks", finished(create)),
        ("patch", "/apps/{app}/webhooks/{id}", finished(patch(webhooks::change_webhook))),
        ("delete", "/apps/{app}/webhooks/{id}", finished(delete(webhooks::delete_webhook))),
        ("post", "/apps/{app}/webhooks/{id}/test", post(test_sends::test_webhook)),
        ("get", "/apps/{app}/webhooks/{id}/deliveries", get(deliveries::list_deliveries)),
        ("get", "/apps/{app}/events/sse", get(sse::stream_sse).route_layer(cors::for_feeds())),
        ("get", "/apps/{app}/events/ws", get(websocket::stream_websocket)),
    ]
}

pub fn router(api: Arc<Api>) -> Router {
    let (router, document) = v1(&api).split_for_parts();
    let mut router =
        router.route_layer(from_fn_with_state(Arc::new(KnownParams::of(&document)), check_query));
    for (_, path, handler) in prism(&api) {
        router = router.route(&format!("/api{path}"), handler.layer(Extension(Prism)));
    }
    let router = router
        .layer(from_fn_with_state(api.shares.clone(), crate::shares::account))
        .merge(cors::feed_preflights())
        .merge(crate::svix::router(&api))
        .merge(crate::ui::router(&api.node.settings))
        .fallback(no_such_route)
        .method_not_allowed_fallback(async || {
            Code::MethodNotAllowed.because("the route does not take this method")
        })
        .with_state(api.clone());
    cors::allow(&api.node.settings.cors_origins, router)
}

async fn no_such_route(uri: Uri) -> Problem {
    match uri.path().contains("//") {
        true => Code::NotFound.because("the path has `//` in it; remove the final slash from the server's URL, and check that no id is empty"),
        false => Problem::not_found("route"),
    }
}

/// This document
#[utoipa::path(get, path = "/openapi.json", tag = "Reference", security(()), responses((status = 200, body = Object)))]
async fn openapi_document(api: State) -> impl axum::response::IntoResponse {
    let aliases: Vec<_> = prism(&api).into_iter().map(|(method, path, _)| (method, path)).collect();
    let idempotent = Vec::from_iter(creating().into_openapi().paths.paths.into_keys());
    let document = openapi::complete(&v1(&api).into_openapi(), &aliases, &idempotent);
    ([(CONTENT_TYPE, "application/json")], format!("{document:#}\n"))
}
