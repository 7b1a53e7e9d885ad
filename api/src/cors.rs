//! Which pages on other origins may call the API. Credentials are always explicit, and never a cookie.

use axum::Router;
use axum::http::header::{ACCESS_CONTROL_REQUEST_METHOD, RETRY_AFTER};
use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, Method};
use axum::routing::options;
use hookladder_shared::time::HOUR;
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, Any, CorsLayer};

/// The routes that stream an app's events or let them be polled. Any page may read them.
const FEEDS: [&str; 3] = ["/v1/apps/{app}/events", "/v1/apps/{app}/events/sse", "/api/apps/{app}/events/sse"];

fn layer() -> CorsLayer {
    let exposed = [RETRY_AFTER, HeaderName::from_static("idempotent-replayed")];
    CorsLayer::new().allow_headers(AllowHeaders::mirror_request()).expose_headers(exposed).max_age(HOUR)
}

pub fn for_feeds() -> CorsLayer {
    layer().allow_origin(Any).allow_methods([Method::GET])
}

/// Answers the request by which a browser asks whether it may read a feed.
pub fn feed_preflights<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FEEDS
        .iter()
        .fold(Router::new(), |router, path| router.route(path, options(async || ()).route_layer(for_feeds())))
}

/// `allowed` may have a `*` for subdomains, as in `https://*.example.com`.
fn matches(allowed: &str, origin: &str) -> bool {
    match allowed.split_once("*.") {
        Some((scheme, domain)) => {
            origin.starts_with(scheme) && origin.strip_suffix(domain).is_some_and(|rest| rest.ends_with('.'))
        }
        None => allowed == origin,
    }
}

fn reads_a_feed(request: &Parts) -> bool {
    let method = request
        .headers
        .get(ACCESS_CONTROL_REQUEST_METHOD)
        .map_or(request.method.as_str().as_bytes(), HeaderValue::as_bytes);
    method == b"GET" && ["/events", "/events/sse"].iter().any(|end| request.uri.path().ends_with(end))
}

/// Lets the pages of `origins` call every route.
pub fn allow(origins: &[String], router: Router) -> Router {
    if origins.is_empty() {
        return router;
    }
    let origins = origins.to_vec();
    let is_allowed = move |origin: &HeaderValue, request: &Parts| {
        reads_a_feed(request)
            || origin.to_str().is_ok_and(|origin| origins.iter().any(|allowed| matches(allowed, origin)))
    };
    router.layer(
        layer()
            .allow_origin(AllowOrigin::predicate(is_allowed))
            .allow_methods(AllowMethods::mirror_request()),
    )
}
