//! The audit trail.

use hookladder_model::keyring::Keyring;
use hookladder_testkit::{Api, Receiver, until};
use serde_json::json;
use tokio::io::AsyncWriteExt;

use crate::*;

/// Oldest first.
async fn trail(api: &Api, query: &str) -> Vec<Value> {
    api.list(&format!("/v1/audit{query}"), "entries").await.into_iter().rev().collect()
}

fn actions(entries: &[Value]) -> Vec<&str> {
    entries.iter().map(|entry| text(&entry["action"])).collect()
}

#[tokio::test]
async fn every_change_says_who_made_it_and_what_it_was_without_its_secrets() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    let support = node.key("Support", &["manage"]).await;
    support.put("/v1/apps/acme", json!({"name": "Acme", "client_secret": "client-marker"})).await.is(201);
    support.put("/v1/apps/acme", json!({"name": "Acme"})).await.is(200);
    let token =
        support.post("/v1/apps/acme/tokens", json!({"name": "Ann", "scopes": ["write"]})).await.is(201);
    let ann = node.with_token(text(&token["token"]));
    let fields = json!({"url": "https://ann:password-marker@old.example.com/path-marker", "profile": "github", "secret": "secret-marker"});
    let webhook = ann.webhook("acme", fields).await;
    let change =
        json!({"url": "https://new.example.com/", "paused": true, "headers": {"x-key": "header-marker"}});
    ann.patch(&webhook.path, change).await.is(200);
    ann.patch(&webhook.path, json!({"headers": {"x-key": "other-header-marker"}})).await.is(200);
    ann.patch(&webhook.path, json!({"timeout": "1y"})).await.is(422);
    ann.post(&format!("{}/secret/rotate", webhook.path), json!({})).await.is(200);
    ann.delete(&webhook.path).await.is(204);
    support.delete(&format!("/v1/apps/acme/tokens/{}", text(&token["id"]))).await.is(204);
    support.post("/v1/apps/acme/client-secret/rotate", json!({})).await.is(200);
    support.put("/v1/event-types/a", json!({"description": "First"})).await.is(201);
    support.delete("/v1/event-types/a").await.is(204);
    node.delete("/v1/apps/acme").await.is(204);

    let entries = trail(&support, "?app=acme").await;
    let expected = "app.created token.created webhook.created webhook.updated webhook.updated webhook.secret_rotated \
        webhook.deleted token.revoked app.client_secret_rotated app.deleted";
    assert_eq!(actions(&entries).join(" "), expected);
    assert_eq!(
        json!([entries[0]["actor"]["name"], entries[9]["actor"]["kind"]]),
        json!(["Support", "admin"])
    );
    assert_eq!(entries[3]["actor"], json!({"kind": "token", "id": token["id"], "name": "Ann"}));
    assert_eq!(entries[3]["target"], webhook.id);
    let changes = json!({
        "url": {"old": "https://ann:***@old.example.com/path-marker", "new": "https://new.example.com/"},
        "paused": {"old": false, "new": true},
        "headers": {"old": null, "new": {"x-key": "***"}},
    });
    assert_eq!(entries[3]["changes"], changes);
    assert_eq!(entries[4]["changes"], json!({"headers": {"old": {"x-key": "***"}, "new": {"x-key": "***"}}}));
    assert_eq!(entries[5]["changes"], json!({"secret": {"old": "***", "new": "***"}}));

    let of_no_app =
        Vec::from_iter(trail(&node, "").await.into_iter().filter(|entry| entry["app_id"].is_null()));
    assert_eq!(actions(&of_no_app), ["key.created", "event_type.created", "event_type.deleted"]);
    assert!(!json!(entries).to_string().replace("path-marker", "").contains("marker"));
    assert!(!world.redis_contents().await.contains("marker"));
    let log = node.log();
    assert!(
        log.contains("webhook.updated")
            && log.contains("https://old.example.com/…")
            && !log.contains("marker"),
        "{log}"
    );
}

#[tokio::test]
async fn changes_by_the_config_file_by_hookladder_and_by_a_client_that_hangs_up_are_in_it() {
    let receiver = Receiver::answering(410);
    let config = format!(
        "[[apps]]\nid = 'acme'\n[[apps.webhooks]]\nid = 'fixed'\nurl = '{}'\nsecret = 'whsec_{}'",
        receiver.url,
        "a".repeat(32)
    );
    let world = world().with_config(&config);
    let node = world.start().await;
    node.emit("acme", "one").await;
    let mut entries = node.rows("/v1/audit", "entries", 3).await;
    assert_eq!(
        json!([entries[0]["action"], entries[0]["actor"]["kind"]]),
        json!(["webhook.disabled", "system"])
    );
    assert_eq!(entries[0]["changes"]["disabled_reason"]["new"], "gone");
    assert!(entries.split_off(1).iter().all(|entry| entry["actor"]["kind"] == "config"));

    // The client leaves as soon as Redis has the change, which is before the broker has confirmed it.
    let (path, body) = ("/v1/event-types/hasty", "{}");
    let mut socket = tokio::net::TcpStream::connect(node.url.trim_start_matches("http://")).await.unwrap();
    let request = format!(
        "PUT {path} HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {}\r\ncontent-length: 2\r\n\r\n{body}",
        node.token()
    );
    socket.write_all(request.as_bytes()).await.unwrap();
    let shared = format!("{}:{{_all}}:shared", world.namespace);
    until("the change", async || world.redis(&["HEXISTS", &shared, "type:hasty"]).await).await;
    drop(socket);
    assert_eq!(node.rows("/v1/audit", "entries", 4).await[0]["target"], "hasty");
}

#[tokio::test]
async fn a_busy_app_pushes_out_only_its_own_entries_and_the_trail_follows_reseal() {
    let mut world = world().with("AUDIT_BUDGET", "128KiB");
    let mut node = world.start_roles(&["api"]).await;
    node.app("quiet").await;
    node.app("busy").await;
    for number in 0..12 {
        node.patch("/v1/apps/busy", json!({"name": number.to_string()})).await.is(200);
    }
    let busy = trail(&node, "?app=busy").await;
    assert!(
        (3..10).contains(&busy.len()) && busy.last().unwrap()["changes"]["name"]["new"] == "11",
        "{busy:?}"
    );
    let first_page = node.get("/v1/audit?app=busy&limit=2").await.is(200);
    let second_page = node
        .get(&format!("/v1/audit?app=busy&limit=1&cursor={}", text(&first_page["next_cursor"])))
        .await
        .is(200);
    assert_eq!(second_page["entries"][0]["changes"]["name"]["new"], "9");

    let (old, new) = (world.get("ENCRYPTION_KEY").to_owned(), Keyring::generate_key());
    node.stop().await;
    world.set("ENCRYPTION_KEY", format!("{new},{old}"));
    world.start_roles(&["api"]).await.post("/v1/reseal", json!({})).await.is(200);
    world.set("ENCRYPTION_KEY", new);
    let quiet = trail(&*world.start_roles(&["api"]).await, "?app=quiet").await;
    assert_eq!(quiet[0]["changes"]["name"]["new"], "quiet");
}

#[tokio::test]
async fn stepping_in_for_deliveries_and_moving_data_are_recorded_too() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start().await;
    let fields = json!({"url": receiver.url, "retry_schedule": ["1h"], "metadata": {"team": "billing"}});
    let webhook = node.webhook("acme", fields).await;
    let key = node.post("/v1/keys", json!({"name": "Shop", "scopes": ["read"]})).await.is(201);
    node.emit("acme", "one").await;
    let delivery =
        format!("/v1/apps/acme/deliveries/{}", text(&node.delivery(&webhook, "pending").await["id"]));
    node.post(&format!("{delivery}/skip"), json!({})).await.is(200);
    let letter = node.rows("/v1/dead-letters", "dead_letters", 1).await.remove(0);
    receiver.answer(200);
    node.post(&format!("/v1/dead-letters/{}/replay", text(&letter["id"])), json!({})).await.is(202);
    node.delivery(&webhook, "succeeded").await;
    node.post(&format!("{delivery}/retry"), json!({})).await.is(202);
    node.post("/v1/dead-letters/replay", json!({"app": "acme"})).await.is(202);
    let export = node.get("/v1/export").await.text;
    node.patch(&webhook.path, json!({"metadata": null})).await.is(200);
    node.post_raw("/v1/import", export).await.is(200);
    assert_eq!(node.get(&webhook.path).await.is(200)["metadata"], json!({"team": "billing"}));
    node.delete(&format!("/v1/keys/{}", text(&key["id"]))).await.is(204);

    let entries = trail(&node, "").await;
    // The export has the system app too.
    let expected = "app.created webhook.created key.created delivery.skipped dead_letter.replayed delivery.retried \
        replay.started webhook.updated key.imported app.imported app.imported key.revoked";
    let made_by_admin = Vec::from_iter(entries.into_iter().filter(|entry| entry["actor"]["kind"] == "admin"));
    assert_eq!(actions(&made_by_admin).join(" "), expected);
}
