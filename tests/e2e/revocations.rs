//! What has been revoked, replaced or deleted stays so.

use hookladder_testkit::{Api, Receiver, Upload};

use crate::*;

async fn path_of_key(key: &Api) -> String {
    format!("/v1/keys/{}", text(&key.get("/v1/me").await.is(200)["actor"]["id"]))
}

#[tokio::test]
async fn an_import_undoes_no_later_revocation_or_rotation_and_says_so() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "description": "before"})).await;
    let (key, token) = (node.key("Leaked", &["read"]).await, node.scoped("acme", &["read"]).await);
    let export = node.get("/v1/export").await.text;

    node.delete(&path_of_key(&key).await).await.is(204);
    token.post("/api/v1/auth/logout", json!({})).await.is(204);
    let rotated = node.post(&format!("{}/secret/rotate", webhook.path), json!({"grace": 0})).await.is(200);
    node.post("/v1/apps/acme/client-secret/rotate", json!({})).await.is(200);
    node.patch(&webhook.path, json!({"description": "after"})).await.is(200);
    let printed = tools::run(client(&world, &node, &["import"]), export).await;

    for revoked in [key, token] {
        revoked.get("/v1/me").await.is(401);
    }
    assert_eq!(
        (printed.matches("stays revoked").count(), printed.matches("keeps its newer").count()),
        (2, 2),
        "{printed}"
    );
    assert_eq!(node.get(&webhook.path).await.is(200)["description"], "before");
    node.emit("acme", "one").await;
    let request = receiver.nth(1).await;
    assert!(request.is_signed_with(text(&rotated["secret"])) && !request.is_signed_with(&webhook.secret));
}

#[tokio::test]
async fn a_keys_tokens_are_revoked_with_it_unless_they_are_to_be_kept() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    tokio::join!(node.app("acme"), node.app("other"));
    let (leaked, retired) = (node.key("Leaked", &["manage"]).await, node.key("Retired", &["manage"]).await);
    let doomed = [leaked.scoped("acme", &["write"]).await, leaked.scoped("other", &["publish"]).await];
    let kept = [retired.scoped("acme", &["read"]).await, node.scoped("acme", &["read"]).await];

    node.app("deleted").await;
    let of_deleted_app =
        [leaked.scoped("deleted", &["read"]).await, retired.scoped("deleted", &["read"]).await];
    let export = node.get("/v1/export").await.is(200);
    node.delete("/v1/apps/deleted").await.is(204);

    assert_eq!(node.delete(&path_of_key(&leaked).await).await.is(200), json!({"revoked_tokens": 2}));
    node.delete(&format!("{}?keep_tokens=true", path_of_key(&retired).await)).await.is(204);
    node.post("/v1/import", export).await.is(200);
    of_deleted_app[0].get("/v1/me").await.is(401);
    of_deleted_app[1].get("/v1/me").await.is(200);
    for (tokens, status) in [(doomed, 401), (kept, 200)] {
        for token in tokens {
            token.get("/v1/me").await.is(status);
        }
    }
}

#[tokio::test]
async fn a_revoked_key_cannot_finish_an_upload() {
    let (world, event) = (world(), awkward_event("one"));
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    let key = node.key("Shop", &["publish"]).await;
    let mut upload = Upload::begin(&key, "/v1/apps/acme/events", event.len()).await;
    node.delete(&path_of_key(&key).await).await.is(204);
    upload.send(event.as_bytes()).await;
    assert_eq!(upload.status().await, 401);
}

#[tokio::test]
async fn the_deliveries_of_a_deleted_app_stay_cancelled_when_it_is_imported() {
    let (world, receiver) =
        (world(), Receiver::with(|_, earlier| if earlier == 0 { 500 } else { 200 }.into()));
    let node = world.start().await;
    let webhook =
        node.webhook("acme", json!({"url": receiver.url, "ordered": true, "retry_schedule": ["8s"]})).await;
    let export = node.get("/v1/export").await.is(200);
    for id in ["a0", "a1", "a2", "a3", "a4"] {
        node.emit("acme", id).await;
    }
    node.backlog(&webhook, 4).await;
    node.delete("/v1/apps/acme").await.is(204);
    node.post("/v1/import", export).await.is(200);
    for id in ["b0", "b1"] {
        node.emit("acme", id).await;
    }
    receiver.gets(3).await;
    world.quiet().await;
    assert_eq!(Vec::from_iter(receiver.requests().iter().map(Request::id)), ["a0", "b0", "b1"]);
}

#[tokio::test]
async fn an_app_that_leaves_the_config_file_loses_only_its_fixed_webhooks() {
    let secret = format!("whsec_{}", "A".repeat(32));
    let mut world = world().with_config(&format!("[[apps]]\nid = 'acme'\n[[apps.webhooks]]\nid = 'fixed'\nurl = 'https://example.com/'\nsecret = '{secret}'"));
    let added =
        world.start_roles(&["api"]).await.webhook("acme", json!({"url": "https://example.com/added"})).await;
    let webhooks_after_a_start = async |world: &World| {
        let webhooks = world.start_roles(&["api"]).await.list("/v1/apps/acme/webhooks", "webhooks").await;
        Vec::from_iter(webhooks.iter().map(|webhook| text(&webhook["id"]).to_owned()))
    };
    world.environment.remove("HOOKLADDER_CONFIG");
    assert_eq!(webhooks_after_a_start(&world).await, [&added.id, "fixed"]);
    let world = world.with_config("# Nothing is left.");
    assert_eq!(webhooks_after_a_start(&world).await, [added.id.as_str()]);
    world.start_roles(&["api"]).await.patch("/v1/apps/acme", json!({"name": "Acme"})).await.is(200);
}
