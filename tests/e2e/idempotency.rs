//! Requests that are safe to repeat: a POST with an `Idempotency-Key`, and PUT.

use futures_util::future::join_all;
use hookladder_testkit::{Api, Reply};
use serde_json::json;

use crate::*;

async fn post(api: &Api, path: &str, key: &str, body: &Value) -> Reply {
    Reply::of(api.request("POST", path).header("idempotency-key", key).json(body)).await
}

#[tokio::test]
async fn a_repeated_post_gets_the_first_answer_and_creates_nothing_more() {
    let world = world();
    let (node, other_node) = (world.start_roles(&["api"]).await, world.start_roles(&["api"]).await);
    let webhook = node.webhook("acme", json!({"url": "https://example.com/"})).await;
    let url = json!({"url": "https://example.com/path-marker"});
    for (path, body) in [
        ("/v1/apps", json!({})),
        ("/v1/apps", json!({"id": "named"})),
        ("/v1/keys", json!({"name": "Shop", "scopes": ["read"]})),
        ("/v1/apps/acme/tokens", json!({"scopes": ["read"]})),
        ("/v1/apps/acme/webhooks", url.clone()),
        ("/api/apps/acme/webhooks", url.clone()),
        ("/v1/apps/acme/client-secret/rotate", json!({})),
        (&format!("{}/secret/rotate", webhook.path), json!({})),
        (&format!("{}/replay", webhook.path), json!({})),
        ("/v1/dead-letters/replay", json!({})),
    ] {
        let key = format!("{path} {body}");
        let (first, second) =
            (post(&node, path, &key, &body).await, post(&other_node, path, &key, &body).await);
        assert!(
            first.status < 300 && !first.headers.contains_key("idempotent-replayed"),
            "{path}: {}",
            first.text
        );
        assert_eq!((second.status, &second.text), (first.status, &first.text));
        assert_eq!(second.headers["idempotent-replayed"], "true");
    }
    assert_eq!(
        (
            node.list("/v1/apps", "apps").await.len(),
            node.list("/v1/apps/acme/webhooks", "webhooks").await.len()
        ),
        (3, 3)
    );
    let stored = world.redis_contents().await;
    assert!(!stored.contains("marker") && !stored.contains("whsec_") && !stored.contains("hlk."));

    let at_once = join_all((0..8).map(|_| post(&node, "/v1/apps/acme/webhooks", "race", &url))).await;
    assert!(at_once.iter().all(|reply| reply.status == 201 || reply.json["code"] == "in_progress"));
    assert_eq!(node.list("/v1/apps/acme/webhooks", "webhooks").await.len(), 4);
}

#[tokio::test]
async fn a_key_belongs_to_one_caller_and_one_request_and_a_refusal_frees_it() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    let (path, url) = ("/v1/apps/acme/webhooks", json!({"url": "https://example.com/"}));
    let (writer, reader) = (node.scoped("acme", &["write"]).await, node.scoped("acme", &["read"]).await);
    post(&writer, path, "one", &json!({"url": "nowhere"})).await.refuses(422, "`url`");
    let created = post(&writer, path, "one", &url).await.is(201);
    post(&writer, path, "one", &json!({"url": "https://example.org/"})).await.refuses(422, "another request");
    post(&reader, path, "one", &url).await.is(403);
    post(&node.with_token(""), path, "one", &url).await.is(401);
    assert_ne!(post(&node, path, "one", &url).await.is(201)["id"], created["id"]);
}

#[tokio::test]
async fn a_request_whose_node_died_before_answering_is_repeated_without_a_second_creation() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    let rotate = node.webhook("acme", json!({"url": "https://example.com/"})).await.path + "/secret/rotate";
    let answers = format!("{}:{{_all}}:answers", world.namespace);
    for (path, list, body) in [
        ("/v1/apps", "apps", json!({})),
        ("/v1/apps/acme/webhooks", "webhooks", json!({"url": "https://example.com/"})),
        ("/v1/apps/acme/tokens", "tokens", json!({"scopes": ["read"]})),
        (&rotate, "", json!({})),
    ] {
        let status = if path == rotate { 200 } else { 201 };
        let count = async || if path == rotate { 0 } else { node.list(path, list).await.len() };
        let (first, count_before) = (post(&node, path, path, &body).await.is(status), count().await);
        // This is the record that a node leaves if it dies between its change and its answer.
        for (digest, record) in world.redis::<Vec<(String, String)>>(&["HGETALL", &answers]).await {
            if let Ok(Value::Object(mut record)) = serde_json::from_str(&record) {
                record["progress"] = json!({"working": {"until": 0, "try_number": 0}});
                world.redis::<()>(&["HSET", &answers, &digest, &json!(record).to_string()]).await;
            }
        }
        let second = post(&node, path, path, &body).await.is(status);
        assert!(
            ["id", "secret", "client_secret"].iter().all(|field| second[field] == first[field]),
            "{second}"
        );
        assert_eq!(count().await, count_before);
    }
}

#[tokio::test]
async fn put_creates_or_changes_an_app_and_metadata_is_kept() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    let at_once = join_all(
        (0..4).map(|_| node.put("/v1/apps/acme", json!({"name": "Acme", "metadata": {"plan": "pro"}}))),
    )
    .await;
    let mut answers =
        Vec::from_iter(at_once.iter().map(|reply| (reply.status, reply.json["client_secret"].is_string())));
    answers.sort_unstable();
    assert_eq!(answers, [(200, false), (200, false), (200, false), (201, true)]);
    let changed = node.put("/v1/apps/acme", json!({"profile": "github"})).await.is(200);
    assert_eq!(
        json!([changed["name"], changed["profile"], changed["metadata"]]),
        json!(["Acme", "github", {"plan": "pro"}])
    );
    node.put("/v1/apps/acme", changed).await.is(200);
    node.put("/v1/apps/acme", json!({"id": "other"})).await.refuses(422, "`id`");

    let webhook =
        node.webhook("acme", json!({"url": "https://example.com/", "metadata": {"team": "billing"}})).await;
    assert_eq!(node.get(&webhook.path).await.is(200)["metadata"], json!({"team": "billing"}));
    node.patch(&webhook.path, json!({"metadata": {"a": "x".repeat(5000)}})).await.refuses(422, "4 KiB");
    node.patch(&webhook.path, json!({"metadata": {"a": 1}})).await.refuses(422, "metadata");
    assert_eq!(node.patch(&webhook.path, json!({"metadata": null})).await.is(200)["metadata"], json!({}));
}
