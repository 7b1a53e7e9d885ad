//! Where deliveries may go, and where secrets may not.

use hookladder_testkit::services::PASSWORD;
use hookladder_testkit::{ADMIN_TOKEN, Receiver};
use serde_json::json;

use crate::*;

#[tokio::test]
async fn the_tests_own_listener_is_out_of_reach_under_any_name() {
    let receiver = Receiver::answering(200);
    let (mut world, port) = (world(), receiver.port);
    // Saved while it was allowed, so that only the check before sending stands in the way.
    let mut node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    node.webhook("acme", json!({"url": format!("http://localhost:{port}/")})).await;
    node.stop().await;

    world.set("ALLOW_NETWORKS", "");
    let node = world.start().await;
    for host in ["127.0.0.1", "127.1", "2130706433", "[::1]", "[::ffff:127.0.0.1]"] {
        let reply =
            node.post("/v1/apps/acme/webhooks", json!({"url": format!("https://{host}:{port}/")})).await;
        reply.refuses(422, "not public");
    }
    node.post("/v1/apps/acme/webhooks", json!({"url": format!("http://localhost:{port}/")}))
        .await
        .refuses(422, "plain HTTP");
    let by_name = node.webhook("acme", json!({"url": format!("https://localhost:{port}/")})).await;

    let dead = world.amqp().await.tap_dead_letters().await;
    node.emit("acme", "one").await;
    for _ in 0..3 {
        assert_eq!(dead.next().await.0, "acme.blocked_address");
    }
    assert_eq!(node.post(&format!("{}/test", by_name.path), json!({})).await.is(200)["success"], false);
    assert_eq!(receiver.connections(), 0);
}

#[tokio::test]
async fn proxy_variables_are_ignored_and_saving_makes_no_connection() {
    let (mut world, receiver, proxy) = (world(), Receiver::answering(200), Receiver::answering(200));
    for name in ["http_proxy", "HTTP_PROXY", "ALL_PROXY"] {
        world.environment.insert(name.into(), proxy.url.clone());
    }
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    assert_eq!(receiver.connections(), 0);
    node.emit("acme", "one").await;
    receiver.gets(1).await;
    assert_eq!(proxy.connections(), 0);
}

#[tokio::test]
async fn a_url_arrives_unchanged_and_its_password_becomes_basic_auth() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let url = format!("http://u:p%40ss@127.0.0.1:{}/h?sp=%2Fa%2Fb&x=1&x=2", receiver.port);
    let webhook = node.webhook("acme", json!({"url": url})).await;
    assert_eq!(webhook.json["url"], url.replace("p%40ss", "***"));
    let edited = json!({"url": url.replace("p%40ss", "***") + "&more"});
    node.patch(&webhook.path, edited).await.refuses(422, "give them again");
    // A client that saves what it was shown keeps the password.
    node.patch(&webhook.path, json!({"url": webhook.json["url"]})).await.is(200);
    node.emit("acme", "one").await;
    let request = receiver.nth(1).await;
    assert_eq!(
        (request.uri.as_str(), request.header("authorization")),
        ("/h?sp=%2Fa%2Fb&x=1&x=2", "Basic dTpwQHNz")
    );
}

#[tokio::test]
async fn secrets_reach_no_record_queue_log_metric_or_error() {
    let mut world = world();
    world.environment.insert("RUST_LOG".into(), "trace".into());
    let node = world.start().await;
    let port = hookladder_testkit::services::free_port().unwrap();
    node.post("/v1/apps", json!({"id": "acme", "client_secret": "client-marker"})).await.is(201);
    let url = format!("http://user:url-marker@127.0.0.1:{port}/path-marker?key=query-marker");
    let fields = json!({"url": url, "headers": {"X-Key": "header-marker"}, "retry_schedule": [0]});
    let webhook = node.webhook("acme", fields).await;
    let dead = world.amqp().await.tap_dead_letters().await;
    node.emit("acme", "one").await;

    let letter = dead.next().await.1;
    // An attempt shows its URL to whoever may read the webhook, exactly as the webhook does.
    let mut delivery = node.delivery(&webhook, "failed").await;
    for attempt in delivery["attempts"].as_array_mut().unwrap() {
        assert_eq!(attempt["request"]["url"].take(), webhook.json["url"]);
    }
    let mut seen = vec![letter.to_string(), delivery.to_string()];
    let mut test = node.post(&format!("{}/test", webhook.path), json!({})).await.is(200);
    assert_eq!(test["request"]["url"].take(), webhook.json["url"]);
    seen.push(test.to_string());
    for bad in [
        json!({"url": "ftp://u:url-marker@x/"}),
        json!({"headers": {"X-Key": "a\nheader-marker"}}),
        json!({"headers": "header-marker"}),
        json!({"secret": "secret-marker"}),
    ] {
        seen.push(node.patch(&webhook.path, bad).await.is(422).to_string());
    }
    seen.extend([world.redis_contents().await, node.metrics().await, node.log()]);
    for text in seen {
        for secret in ["-marker", &webhook.secret[6..], PASSWORD, ADMIN_TOKEN, world.get("ENCRYPTION_KEY")] {
            assert!(!text.contains(secret), "{secret} is in {text}");
        }
    }
    let shown = node.get(&webhook.path).await.text;
    assert!(
        !shown.contains("url-marker") && !shown.contains("header-marker") && !shown.contains(&webhook.secret)
    );
}
