//! Keys that work for every app. `access.rs` has what each scope may do.

use hookladder_testkit::{Receiver, until};
use serde_json::json;

use crate::journal::settled;
use crate::*;

#[tokio::test]
async fn a_key_is_named_stored_hashed_shows_its_last_use_and_ends_when_revoked_or_expired() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    let shop = node.key("Shop", &["publish"]).await;
    assert!(!world.redis_contents().await.contains(shop.token().rsplit('.').next().unwrap()));
    let listed = node.list("/v1/keys", "keys").await.remove(0);
    assert_eq!(
        json!([listed["name"], listed["last_used_at"], listed.get("token")]),
        json!(["Shop", null, null])
    );

    shop.emit("acme", "one").await;
    assert!(node.list("/v1/keys", "keys").await[0]["last_used_at"].as_i64() >= listed["created_at"].as_i64());
    assert_eq!(
        shop.get("/v1/me").await.is(200)["actor"],
        json!({"kind": "key", "id": listed["id"], "name": "Shop"})
    );
    let path = format!("/v1/keys/{}", text(&listed["id"]));
    node.delete(&path).await.is(204);
    shop.get("/v1/me").await.refuses(401, "revoked");
    node.delete(&path).await.is(404);

    let brief = node
        .post("/v1/keys", json!({"name": "Brief", "scopes": ["read"], "expires_in": "500ms"}))
        .await
        .is(201);
    let brief = node.with_token(text(&brief["token"]));
    until("the key to expire", async || brief.get("/v1/apps").await.status == 401).await;
    assert!(node.list("/v1/keys", "keys").await.is_empty());
    node.post("/v1/keys", json!({"name": " ", "scopes": ["read"]})).await.refuses(422, "`name`");
    node.post("/v1/keys", json!({"name": "a", "scopes": ["write"]})).await.refuses(422, "scopes");
}

#[tokio::test]
async fn a_node_that_is_busy_with_a_key_or_token_refuses_it_as_soon_as_another_has_revoked_it() {
    let world = world();
    let (busy, other) = (world.start_roles(&["api"]).await, world.start_roles(&["api"]).await);
    other.app("acme").await;
    for _ in 0..5 {
        let key = other.post("/v1/keys", json!({"name": "Shop", "scopes": ["publish"]})).await.is(201);
        let token = other.post("/v1/apps/acme/tokens", json!({"scopes": ["publish"]})).await.is(201);
        for (credential, list) in [(key, "/v1/keys"), (token, "/v1/apps/acme/tokens")] {
            let holder = busy.with_token(text(&credential["token"]));
            let publish = async || holder.post_raw("/v1/apps/acme/events", awkward_event("one")).await;
            publish().await.is(202);
            other.delete(&format!("{list}/{}", text(&credential["id"]))).await.is(204);
            publish().await.refuses(401, "revoked");
        }
    }
}

#[tokio::test]
async fn keys_and_their_revocation_survive_the_loss_of_redis_and_move_with_an_export() {
    let (world, other_world) = (world(), world());
    let node = world.start_roles(&["api"]).await;
    let (kept, revoked) = (node.key("Kept", &["read"]).await, node.key("Revoked", &["read"]).await);
    node.delete(&format!("/v1/keys/{}", revoked.token().split('.').nth(1).unwrap())).await.is(204);
    world.forget("*").await;
    settled(&revoked, "/v1/apps").await.is(401);
    settled(&kept, "/v1/apps").await.is(200);

    let export = tools::run(client(&world, &node, &["export"]), "").await;
    let other_world = other_world.with("ENCRYPTION_KEY", world.get("ENCRYPTION_KEY"));
    let other = other_world.start_roles(&["api"]).await;
    tools::run(client(&other_world, &other, &["import"]), export).await;
    other.with_token(kept.token()).get("/v1/apps").await.is(200);
}

#[tokio::test]
async fn a_manage_key_cannot_get_at_stored_secrets() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start_roles(&["api"]).await;
    let webhook =
        node.webhook("acme", json!({"url": "https://example.com/", "headers": {"x-key": "stored"}})).await;
    let support = node.key("Support", &["manage"]).await;
    let moved = support.patch(&webhook.path, json!({"url": receiver.url})).await.is(200);
    assert_eq!(moved["dropped_header_names"], json!(["x-key"]));
    let borrowing = json!({"url": "https://example.com/", "profile": "whisp3r", "also_sign": ["standard"]});
    assert_eq!(support.webhook("acme", borrowing).await.json.get("standard_secret"), None);
}
