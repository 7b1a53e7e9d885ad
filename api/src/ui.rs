//! Serves the dashboard and the portal: the files of `ui/`, built into the binary. They hold no
//! data and no rights; the page calls the API with its user's token.

use axum::Router;
use axum::body::Bytes;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::response::Redirect;
use axum::routing::get;
use hookladder_settings::Settings;
use include_dir::{Dir, File, include_dir};
use serde_json::json;

static PAGES: Dir<'static> = include_dir!("$CARGO_MANIFEST_DIR/ui");

const VERIFIERS: [(&str, &str); 2] = [
    ("verify.cjs", include_str!("../../examples/verify/verify.cjs")),
    ("verify.py", include_str!("../../examples/verify/verify.py")),
];

/// With Trusted Types required and none allowed, the browser refuses to turn any text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'; \
    trusted-types 'none'";

/// An SVG file may style itself. If someone opens it as a page, it can do nothing else.
const LOGO_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; sandbox";

fn files_in(folder: &'static Dir<'static>) -> Vec<&'static File<'static>> {
    folder.files().chain(folder.dirs().flat_map(files_in)).collect()
}

fn content_type(name: &str) -> &'static str {
    match name.rsplit('.').next() {
        Some("") => "text/html; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    }
}

fn serve<S: Clone + Send + Sync + 'static>(
    router: Router<S>,
    name: &str,
    content_type: &str,
    policy: &str,
    content: Bytes,
) -> Router<S> {
    let headers = [
        (CONTENT_TYPE, content_type.to_owned()),
        (CONTENT_SECURITY_POLICY, policy.into()),
        (X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
        (REFERRER_POLICY, "no-referrer".into()),
        (CACHE_CONTROL, "no-cache".into()),
    ];
    router.route(&format!("/ui/{name}"), get((headers, content)))
}

pub fn router<S: Clone + Send + Sync + 'static>(settings: &Settings) -> Router<S> {
    // Only pages of `embed_origins` may show it in a frame.
    let ancestors =
        if settings.embed_origins.is_empty() { "'none'".into() } else { settings.embed_origins.join(" ") };
    let policy = format!("{POLICY}; frame-ancestors {ancestors}");
    // Relative, so that it also works behind a proxy that adds a path.
    let to_page = get(async || Redirect::temporary("ui/"));
    let mut router = Router::new().route("/", to_page.clone()).route("/ui", to_page);
    let pages = files_in(&PAGES).into_iter().map(|file| {
        let name = file.path().to_str().filter(|name| *name != "index.html");
        (name.unwrap_or_default(), file.contents())
    });
    for (name, content) in pages.chain(VERIFIERS.map(|(name, source)| (name, source.as_bytes()))) {
        router = serve(router, name, content_type(name), &policy, Bytes::from_static(content));
    }
    if let Some(logo) = &settings.brand_logo {
        router = serve(router, "logo", logo.content_type, LOGO_POLICY, logo.bytes.clone().into());
    }
    let brand = json!({"name": settings.brand_name, "color": settings.brand_color, "has_logo": settings.brand_logo.is_some(), "has_public_catalogue": settings.public_catalogue, "has_sign_in": settings.oidc_issuer.is_some()});
    serve(router, "brand.json", "application/json", &policy, brand.to_string().into())
}
