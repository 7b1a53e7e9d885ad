//! Who may call what.

use std::collections::BTreeSet;

use hookladder_testkit::{Api, Receiver, Reply, until};
use serde_json::json;

use crate::*;

const SCOPES: [&str; 4] = ["read", "write", "publish", "stream"];
const KEY_SCOPES: [&str; 5] = ["publish", "observe", "read", "retry", "manage"];

// Who may call a route, besides the admin: app tokens by their scope, and keys by theirs.
const ADMIN: &[&str] = &[];
pub const ANYONE: &[&str] = &[
    "read",
    "write",
    "publish",
    "stream",
    "key publish",
    "key observe",
    "key read",
    "key retry",
    "key manage",
];
pub const READ: &[&str] = &["read", "write", "key read", "key manage"];
const OBSERVE: &[&str] = &["read", "write", "key observe", "key read", "key manage"];
const OBSERVE_ALL: &[&str] = &["key observe", "key read", "key manage"];
pub const RETRY: &[&str] = &["write", "key retry", "key manage"];
pub const WRITE: &[&str] = &["write", "key manage"];
pub const PUBLISH: &[&str] = &["publish", "key publish"];
pub const READ_ALL: &[&str] = &["key read", "key manage"];
pub const MANAGE: &[&str] = &["key manage"];

/// Every route that needs a token: who may call it, and what another app's token with all scopes gets. Those that
/// destroy something come last.
const ROUTES: &[(&str, &[&str], u16)] = &[
    ("GET /v1/apps", OBSERVE_ALL, 403),
    ("POST /v1/apps", MANAGE, 403),
    ("GET /v1/apps/{app}", OBSERVE, 404),
    ("PATCH /v1/apps/{app}", MANAGE, 404),
    ("POST /v1/apps/{app}/client-secret/rotate", MANAGE, 404),
    ("GET /v1/apps/{app}/tokens", MANAGE, 404),
    ("POST /v1/apps/{app}/tokens", MANAGE, 404),
    ("GET /v1/apps/{app}/events", &["read", "write", "stream", "key observe", "key read", "key manage"], 404),
    ("GET /v1/apps/{app}/events/sse", &["stream"], 404),
    ("GET /v1/apps/{app}/events/ws", &["stream"], 404),
    ("GET /api/apps/{app}/events/sse", &["stream"], 404),
    ("GET /api/apps/{app}/events/ws", &["stream"], 404),
    ("POST /v1/apps/{app}/events", PUBLISH, 404),
    ("POST /v1/apps/{app}/events/batch", PUBLISH, 404),
    ("GET /v1/apps/{app}/webhooks", OBSERVE, 404),
    ("GET /api/apps/{app}/webhooks", OBSERVE, 404),
    ("POST /v1/apps/{app}/webhooks", WRITE, 404),
    ("POST /api/apps/{app}/webhooks", WRITE, 404),
    ("GET /v1/apps/{app}/webhooks/{id}", OBSERVE, 404),
    ("PATCH /v1/apps/{app}/webhooks/{id}", WRITE, 404),
    ("PATCH /api/apps/{app}/webhooks/{id}", WRITE, 404),
    ("POST /v1/apps/{app}/webhooks/{id}/test", WRITE, 404),
    ("POST /api/apps/{app}/webhooks/{id}/test", WRITE, 404),
    ("POST /v1/apps/{app}/webhooks/{id}/secret/rotate", WRITE, 404),
    ("POST /v1/apps/{app}/webhooks/{id}/key-pair/rotate", WRITE, 404),
    ("POST /v1/apps/{app}/webhooks/{id}/verify", WRITE, 404),
    ("GET /v1/apps/{app}/trust-policy", WRITE, 404),
    ("POST /v1/apps/{app}/templates/preview", WRITE, 404),
    ("GET /v1/apps/{app}/webhooks/{id}/deliveries", OBSERVE, 404),
    ("GET /api/apps/{app}/webhooks/{id}/deliveries", OBSERVE, 404),
    ("GET /v1/apps/{app}/deliveries/{id}", OBSERVE, 404),
    ("GET /v1/apps/{app}/health", OBSERVE, 404),
    ("GET /v1/replays", OBSERVE, 404),
    ("GET /v1/replays/{id}", OBSERVE, 404),
    ("GET /v1/dead-letters", OBSERVE, 404),
    ("GET /v1/dead-letters/{id}", OBSERVE, 404),
    ("GET /v1/event-types", ANYONE, 200),
    ("PUT /v1/event-types/{type}", MANAGE, 403),
    ("GET /v1/event-types/{type}", ANYONE, 200),
    ("PUT /v1/apps/{app}/contacts", WRITE, 404),
    ("POST /v1/apps/{app}/filters/preview", WRITE, 404),
    ("GET /v1/profiles", ANYONE, 200),
    ("GET /v1/me", ANYONE, 200),
    ("GET /v1/apps/{app}/webhooks/{id}/activity", OBSERVE, 404),
    ("GET /v1/queues", OBSERVE_ALL, 403),
    ("GET /v1/failing-webhooks", OBSERVE_ALL, 403),
    ("GET /v1/stats", OBSERVE_ALL, 403),
    ("GET /v1/audit", OBSERVE_ALL, 403),
    ("POST /v1/events/batch", &["key publish"], 403),
    ("GET /v1/events", OBSERVE_ALL, 403),
    ("GET /v1/deliveries", OBSERVE_ALL, 403),
    ("GET /v1/usage", OBSERVE_ALL, 403),
    ("POST /v1/erasures", MANAGE, 403),
    ("GET /v1/erasures/{id}", OBSERVE_ALL, 403),
    ("PUT /v1/apps/{app}", MANAGE, 404),
    ("GET /v1/apps/{app}/events/{id}/deliveries", OBSERVE, 404),
    ("POST /v1/keys", ADMIN, 403),
    ("GET /v1/keys", ADMIN, 403),
    ("GET /v1/sessions", ADMIN, 403),
    ("DELETE /v1/sessions/{id}", ADMIN, 403),
    ("GET /v1/doctor", ADMIN, 403),
    ("GET /v1/export", ADMIN, 403),
    ("POST /v1/import", ADMIN, 403),
    ("POST /v1/reseal", ADMIN, 403),
    ("POST /v1/dead-letters/{id}/replay", RETRY, 404),
    ("DELETE /v1/dead-letters/{id}", WRITE, 404),
    ("POST /v1/dead-letters/replay", RETRY, 404),
    ("POST /v1/apps/{app}/deliveries/{id}/retry", RETRY, 404),
    ("POST /v1/apps/{app}/deliveries/{id}/skip", RETRY, 404),
    ("GET /v1/apps/{app}/webhooks/{id}/blocked-keys", OBSERVE, 404),
    ("POST /v1/apps/{app}/webhooks/{id}/replay", RETRY, 404),
    ("DELETE /v1/replays/{id}", RETRY, 404),
    ("DELETE /v1/apps/{app}/events/{id}/payload", MANAGE, 404),
    ("DELETE /v1/keys/{id}", ADMIN, 403),
    ("DELETE /v1/event-types/{type}", MANAGE, 403),
    ("DELETE /v1/apps/{app}/tokens/{id}", MANAGE, 404),
    ("DELETE /api/apps/{app}/webhooks/{id}", WRITE, 404),
    ("DELETE /v1/apps/{app}/webhooks/{id}", WRITE, 404),
    ("DELETE /v1/apps/{app}", MANAGE, 404),
];

/// A caller for each scope of the app `acme` and for each scope of a key, with the name that the lists above give it.
pub async fn single_scopes(admin: &Api) -> Vec<(String, Api)> {
    let mut callers = Vec::new();
    for scope in SCOPES {
        callers.push((scope.to_owned(), admin.scoped("acme", &[scope]).await));
    }
    for scope in KEY_SCOPES {
        callers.push((format!("key {scope}"), admin.key(scope, &[scope]).await));
    }
    callers
}

/// As `GET /v1/apps`.
pub async fn documented_routes(api: &Api) -> BTreeSet<String> {
    let document = api.with_token("").get("/v1/openapi.json").await.is(200);
    let paths = document["paths"].as_object().unwrap().iter();
    paths
        .flat_map(|(path, item)| {
            item.as_object().unwrap().keys().map(move |method| format!("{} {path}", method.to_uppercase()))
        })
        .collect()
}

/// A path for `route` whose ids all exist in the app `acme`.
pub async fn real_path(admin: &Api, route: &str) -> String {
    let newest = async |path: &str, key| {
        let row =
            hookladder_testkit::eventually(key, async || admin.list(path, key).await.first().cloned()).await;
        text(&row["id"]).to_owned()
    };
    let webhook = newest("/v1/apps/acme/webhooks", "webhooks").await;
    let id = match route.split("/{id}").next().unwrap().rsplit('/').next().unwrap() {
        _ if !route.contains("{id}") => String::new(),
        "webhooks" => webhook,
        "events" => newest("/v1/apps/acme/events", "events").await,
        "keys" => admin.key("spare", &["read"]).await.token().split('.').nth(1).unwrap().into(),
        "deliveries" => newest(&format!("/v1/apps/acme/webhooks/{webhook}/deliveries"), "deliveries").await,
        "erasures" => text(&admin.post("/v1/erasures", json!({"ref": "nobody"})).await.is(202)["id"]).into(),
        "dead-letters" => newest("/v1/dead-letters", "dead_letters").await,
        "replays" => text(
            &admin.post("/v1/dead-letters/replay?app=acme&reason=rejected", json!({})).await.is(202)["id"],
        )
        .into(),
        _ => {
            text(&admin.post("/v1/apps/acme/tokens", json!({"scopes": ["read"]})).await.is(201)["id"]).into()
        }
    };
    let query =
        if ["/dead-letters", "/dead-letters/replay", "/replays"].iter().any(|end| route.ends_with(end)) {
            "?app=acme"
        } else {
            ""
        };
    route.replace("{app}", "acme").replace("{type}", "a.b").replace("{id}", &id) + query
}

#[tokio::test]
async fn every_route_refuses_every_token_that_is_not_enough() {
    let (world, receiver) = (world().with_database().await, Receiver::answering(500));
    let node = world.start().await;
    let listed = ROUTES.iter().map(|(route, ..)| *route).chain([
        "GET /v1/openapi.json",
        "POST /v1/sign-in",
        "POST /v1/sessions",
    ]);
    assert_eq!(documented_routes(&node).await, listed.map(String::from).collect());

    for _ in 0..5 {
        node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    }
    node.emit("acme", "one").await;
    node.app("other").await;
    node.put("/v1/event-types/a.b", json!({})).await.is(201);
    let foreign = node.scoped("other", &SCOPES).await;
    let brief =
        node.post("/v1/apps/acme/tokens", json!({"scopes": SCOPES, "expires_in": "1s"})).await.is(201);
    let expired = node.with_token(text(&brief["token"]));
    until("the token to expire", async || expired.get("/v1/profiles").await.status == 401).await;
    let single = single_scopes(&node).await;
    let (all, all_key) = (node.scoped("acme", &SCOPES).await, node.key("all", &KEY_SCOPES).await);
    let [forged, forged_key] = [&all, &all_key].map(|api| node.with_token(&format!("{}x", api.token())));

    for (route, allowed, for_another_app) in ROUTES {
        let (method, pattern) = route.split_once(' ').unwrap();
        let call = async |api: &Api, path: &str| {
            api.request(method, path).json(&json!({})).send().await.unwrap().status().as_u16()
        };
        let path = real_path(&node, pattern).await;
        for api in [&node.with_token(""), &expired, &forged, &forged_key] {
            assert_eq!(call(api, &path).await, 401, "{route}");
        }
        assert_eq!(call(&foreign, &path).await, *for_another_app, "{route}");
        let (enough, too_weak): (Vec<_>, Vec<_>) =
            single.iter().partition(|(scope, _)| allowed.contains(&scope.as_str()));
        let is_for_no_token = SCOPES.iter().all(|scope| !allowed.contains(scope));
        let is_for_no_key = allowed.iter().all(|scope| !scope.starts_with("key"));
        let strongest = [is_for_no_token.then_some(&all), is_for_no_key.then_some(&all_key)];
        for api in too_weak.into_iter().map(|(_, api)| api).chain(strongest.into_iter().flatten()) {
            assert_eq!(call(api, &path).await, 403, "{route}");
        }
        // The admin comes first, unless it would destroy the one thing that the others need.
        let admin = (method != "DELETE" || allowed.is_empty()).then_some(&*node);
        for api in admin.into_iter().chain(enough.into_iter().map(|(_, api)| api)) {
            let status = call(api, &real_path(&node, pattern).await).await;
            assert!(![401, 403, 404].contains(&status) && status < 500, "{route}: {status}");
        }
    }
}

#[tokio::test]
async fn a_token_is_stored_hashed_and_ends_when_revoked_or_with_its_app() {
    let world = world().with("PUBLIC_URL", "https://hooks.example.com/");
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    let created = node.post("/v1/apps/acme/tokens", json!({"scopes": ["read"]})).await.is(201);
    let token = text(&created["token"]);
    assert_eq!(created["portal_url"], format!("https://hooks.example.com/ui/#token={token}"));
    assert!(!world.redis_contents().await.contains(token.rsplit('.').next().unwrap()));
    assert_eq!(node.list("/v1/apps/acme/tokens", "tokens").await[0].get("token"), None);

    let blind = node.post("/v1/apps/acme/tokens", json!({"scopes": ["publish", "stream"]})).await.is(201);
    assert_eq!(blind.get("portal_url"), None);

    node.with_token(token).get("/v1/apps/acme").await.is(200);
    node.delete(&format!("/v1/apps/acme/tokens/{}", text(&created["id"]))).await.is(204);
    node.with_token(token).get("/v1/apps/acme").await.refuses(401, "revoked");
    let inherited = node.scoped("acme", &["read"]).await;
    node.delete("/v1/apps/acme").await.is(204);
    node.app("acme").await;
    inherited.get("/v1/apps/acme").await.is(401);
}

#[tokio::test]
async fn a_client_written_for_prism_works_unchanged() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.post("/v1/apps", json!({"id": "app_1", "profile": "prism"})).await.is(201);
    let (client, base) = (node.scoped("app_1", &["write"]).await, "/api/apps/app_1/webhooks");

    let created = client
        .post(base, json!({"url": receiver.url, "events": ["user.created"], "secret": "mine"}))
        .await
        .is(201);
    assert_eq!(
        json!([created["app_id"], created["secret"], created["is_active"]]),
        json!(["app_1", "mine", true])
    );
    let path = format!("{base}/{}", text(&created["id"]));
    assert_eq!(client.get(base).await.is(200)["webhooks"][0]["url"], receiver.url);
    assert_eq!(Reply::of(client.request("POST", &format!("{path}/test"))).await.is(200)["status"], 200);
    node.emit("app_1", "one").await;
    let delivery =
        client.rows(&format!("{path}/deliveries?status=succeeded"), "deliveries", 1).await.remove(0);
    assert_eq!(
        json!([delivery["event_type"], delivery["response_status"], delivery["success"]]),
        json!(["user.created", 200, true])
    );
    assert!(
        delivery["delivered_at"].as_i64() >= created["created_at"].as_i64()
            && delivery.get("last_attempt_at").is_none()
    );
    assert!(receiver.nth(2).await.header("x-prism-signature").starts_with("sha256="));
    assert_eq!(client.patch(&path, json!({"is_active": false})).await.is(200)["is_active"], false);
    client.delete(&path).await.is(204);
}
