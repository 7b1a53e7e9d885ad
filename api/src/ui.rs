//! Serves the dashboard and the portal: the files of `ui/`, built into the binary. They hold no
//! data and no rights; the page calls the API with its user's token.

use axum::Router;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::response::Redirect;
use axum::routing::get;

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        [$(($name, include_str!(concat!("../ui/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = &files![
    "activity.js",
    "api.js",
    "blocked_keys.js",
    "dialogs.js",
    "dom.js",
    "format.js",
    "icon.svg",
    "main.js",
    "pages/apps.js",
    "pages/catalogue.js",
    "pages/dead_letters.js",
    "pages/delivery.js",
    "pages/overview.js",
    "pages/webhook.js",
    "pages/webhooks.js",
    "replay.js",
    "style.css",
    "verification.js",
    "webhook_form.js",
    "widgets.js",
];

const OTHERS: [(&str, &str); 3] = [
    ("", include_str!("../ui/index.html")),
    ("verify.cjs", include_str!("../../examples/verify/verify.cjs")),
    ("verify.py", include_str!("../../examples/verify/verify.py")),
];

/// With Trusted Types required and none allowed, the browser refuses to turn any text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'; \
    trusted-types 'none'";

fn content_type(name: &str) -> &'static str {
    match name.rsplit('.').next() {
        Some("") => "text/html; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    }
}

/// Only pages of `embed_origins` may show it in a frame.
pub fn router<S: Clone + Send + Sync + 'static>(embed_origins: &[String]) -> Router<S> {
    let ancestors = if embed_origins.is_empty() { "'none'".into() } else { embed_origins.join(" ") };
    // Relative, so that it also works behind a proxy that adds a path.
    let to_page = get(async || Redirect::temporary("ui/"));
    let router = Router::new().route("/", to_page.clone()).route("/ui", to_page);
    FILES.iter().chain(&OTHERS).fold(router, |router, (name, content)| {
        let headers = [
            (CONTENT_TYPE, content_type(name).to_owned()),
            (CONTENT_SECURITY_POLICY, format!("{POLICY}; frame-ancestors {ancestors}")),
            (X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
            (REFERRER_POLICY, "no-referrer".into()),
            (CACHE_CONTROL, "no-cache".into()),
        ];
        router.route(&format!("/ui/{name}"), get((headers, *content)))
    })
}
