//! Nothing of one app, and no secret, reaches a token that should not have it.

use base64::prelude::*;
use hookladder_testkit::{Answer, Api, Receiver, Upload, until};
use serde_json::json;

use crate::*;

fn plain_event(id: &str) -> String {
    json!({"type": "user.created", "id": id, "data": id}).to_string()
}

async fn dead_letters(api: &Api, count: usize) -> Vec<Value> {
    api.rows("/v1/dead-letters", "dead_letters", count).await
}

#[tokio::test]
async fn a_token_never_learns_the_client_secret() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.post("/v1/apps", json!({"id": "acme", "client_secret": "client-marker"})).await.is(201);
    let as_standard_secret = format!("whsec_{}", BASE64_STANDARD.encode("client-marker"));
    let tenant = node.scoped("acme", &["write"]).await;
    let fields = json!({"url": "https://example.com/", "profile": "whisp3r", "also_sign": ["standard"]});

    for route in ["/v1/apps/acme/webhooks", "/api/apps/acme/webhooks"] {
        let created = tenant.post(route, fields.clone()).await.is(201);
        assert_eq!((created.get("secret"), created.get("standard_secret")), (None, None));
    }
    // The admin made the client secret, and a rotation makes a secret for this webhook alone.
    let webhook = node.webhook("acme", fields).await;
    assert_eq!(webhook.json["standard_secret"], as_standard_secret);
    let rotated = tenant.post(&format!("{}/secret/rotate", webhook.path), json!({})).await.is(200);
    let own_secret = format!("whsec_{}", BASE64_STANDARD.encode(text(&rotated["secret"])));
    assert_eq!(rotated["standard_secret"], own_secret);
}

#[tokio::test]
async fn a_token_cannot_send_stored_headers_to_another_origin() {
    let (world, own, elsewhere) = (world(), Receiver::answering(200), Receiver::answering(200));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": own.url, "headers": {"X-Key": "header-marker"}})).await;
    let tenant = node.scoped("acme", &["write"]).await;
    let change_and_test = async |api: &Api, change: Value| {
        let changed = api.patch(&webhook.path, change).await.is(200);
        api.post(&format!("{}/test", webhook.path), json!({})).await.is(200);
        json!([changed["header_names"], changed["dropped_header_names"]])
    };

    let same_origin = json!({"url": format!("{}/moved", own.url)});
    assert_eq!(change_and_test(&tenant, same_origin).await, json!([["X-Key"], null]));
    assert_eq!(own.nth(1).await.header("x-key"), "header-marker");

    assert_eq!(change_and_test(&tenant, json!({"url": elsewhere.url})).await, json!([[], ["X-Key"]]));
    assert_eq!(elsewhere.nth(1).await.headers.get("x-key"), None);

    let sent_again = json!({"url": own.url, "headers": {"X-Key": "another-key"}});
    assert_eq!(change_and_test(&tenant, sent_again).await, json!([["X-Key"], null]));
    assert_eq!(change_and_test(&node, json!({"url": elsewhere.url})).await, json!([["X-Key"], null]));
    assert_eq!(elsewhere.nth(2).await.header("x-key"), "another-key");
}

#[tokio::test]
async fn credentials_that_a_receiver_echoes_are_masked() {
    let echo = Receiver::with(|request, _| Answer::from(401).body(format!("{:?}", request.headers)));
    let world = world();
    let node = world.start().await;
    let url = echo.url.replace("http://", "http://user:url-marker@");
    let fields =
        json!({"url": url, "headers": {"X-Key": "session=header-marker; a=b"}, "retry_schedule": []});
    let webhook = node.webhook("acme", fields).await;
    node.emit("acme", "one").await;

    let tested = node.post(&format!("{}/test", webhook.path), json!({})).await.is(200);
    let delivery = node.delivery(&webhook, "failed").await;
    for response in [text(&tested["response"]), text(&delivery["attempts"][0]["response"])] {
        assert!(response.contains("x-key"), "{response}");
        assert!(!response.contains("header-marker"), "{response}");
        assert!(!response.contains(&BASE64_STANDARD_NO_PAD.encode("user:url-marker")), "{response}");
    }
}

#[tokio::test]
async fn the_next_owner_of_an_id_gets_none_of_the_events_queued_before() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (api, amqp) = (world.start_roles(&["api", "retrier"]).await, world.amqp().await);
    api.app("acme").await;
    amqp.publish("acme", plain_event("old")).await;
    amqp.publish("acme", r#"{"type":"user.created","data":"old, without an id"}"#).await;
    api.delete("/v1/apps/acme").await.is(204);
    amqp.publish("acme", plain_event("in-between")).await;
    api.webhook("acme", json!({"url": receiver.url})).await;
    amqp.publish("acme", plain_event("new")).await;
    let owner = api.scoped("acme", &["write"]).await;

    let _dispatcher = world.start_roles(&["dispatcher"]).await;
    assert_eq!(receiver.nth(1).await.id(), "new");
    let letters = dead_letters(&api, 3).await;
    dead_letters(&owner, 0).await;
    for letter in &letters {
        let path = format!("/v1/dead-letters/{}", text(&letter["id"]));
        owner.get(&path).await.is(404);
        owner.post(&format!("{path}/replay"), json!({})).await.is(404);
    }
    // Not even the admin's replay of everything hands them over.
    for caller in [&owner, &*api] {
        let job = caller.post("/v1/dead-letters/replay", json!({})).await.is(202);
        assert_eq!(caller.completed(&job).await["replayed"], 0);
    }
    amqp.publish("acme", plain_event("later")).await;
    assert_eq!(receiver.nth(2).await.id(), "later");
    assert_eq!(owner.list("/v1/apps/acme/events", "events").await.len(), 2);
}

#[tokio::test]
async fn an_id_that_is_used_again_works_at_once_on_every_dispatcher() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, _second) = (world.start().await, world.start_roles(&["dispatcher"]).await);
    node.app("acme").await;
    node.delete("/v1/apps/acme").await.is(204);
    node.webhook("acme", json!({"url": receiver.url})).await;
    let amqp = world.amqp().await;
    for number in 0..20 {
        amqp.publish("acme", plain_event(&format!("e{number}"))).await;
    }
    receiver.gets(20).await;
    assert_eq!(node.metric("dead_letters_total").await, 0.0);
}

#[tokio::test]
async fn a_fence_message_that_was_lost_is_replaced() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (api, amqp) = (world.start_roles(&["api"]).await, world.amqp().await);
    api.app("acme").await;
    api.delete("/v1/apps/acme").await.is(204);
    api.webhook("acme", json!({"url": receiver.url})).await;
    amqp.take("intake.0").await;
    let _retrier = world.start_roles(&["retrier"]).await;
    until("another fence", async || amqp.depth("intake.0").await > 0).await;
    amqp.publish("acme", plain_event("new")).await;
    let _dispatcher = world.start_roles(&["dispatcher"]).await;
    assert_eq!(receiver.nth(1).await.id(), "new");
}

#[tokio::test]
async fn the_next_owner_of_an_id_sees_no_dead_letter_or_replay_from_before() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let mut node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.emit("acme", "failed").await;
    node.delivery(&webhook, "failed").await;
    let job = node.post("/v1/dead-letters/replay?app=acme&reason=rejected", json!({})).await.is(202);
    node.completed(&job).await;
    // Without a deletion, nothing has marked the old app's dead letters as void.
    node.stop().await;
    world.delete_journal().await;
    world.forget("{acme}:*").await;
    node.restart().await;
    world.amqp().await.publish("acme", plain_event("homeless")).await;
    let letters = dead_letters(&node, 2).await;

    node.app("acme").await;
    let owner = node.scoped("acme", &["write"]).await;
    assert!(owner.list("/v1/dead-letters", "dead_letters").await.is_empty());
    for letter in &letters {
        owner.get(&format!("/v1/dead-letters/{}", text(&letter["id"]))).await.is(404);
    }
    owner.get(&format!("/v1/replays/{}", text(&job["id"]))).await.is(404);
    let own_job = owner.post("/v1/dead-letters/replay", json!({})).await.is(202);
    assert_eq!(owner.completed(&own_job).await["replayed"], 0);
}

#[tokio::test]
async fn a_request_that_outlasts_its_app_does_nothing_to_the_next_owner() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    let previous_owner = node.scoped("acme", &["write", "publish"]).await;
    let mut requests = Vec::new();
    for (route, body) in
        [("webhooks", r#"{"url":"https://example.com/"}"#.into()), ("events", plain_event("a"))]
    {
        let upload = Upload::begin(&previous_owner, &format!("/v1/apps/acme/{route}"), body.len()).await;
        requests.push((upload, body));
    }
    node.delete("/v1/apps/acme").await.is(204);
    node.app("acme").await;
    for (mut upload, body) in requests {
        upload.send(body.as_bytes()).await;
        assert_eq!(upload.status().await, 401);
    }
    assert!(node.list("/v1/apps/acme/webhooks", "webhooks").await.is_empty());
}

#[tokio::test]
async fn a_request_that_changes_something_honours_or_refuses_each_parameter_and_field() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start().await;
    let webhook = node.webhook("a", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.emit("a", "one").await;
    let letter = format!("/v1/dead-letters/{}", text(&dead_letters(&node, 1).await[0]["id"]));
    let bulk = "/v1/dead-letters/replay";

    node.post(&format!("{bulk}?app_id=a"), json!({})).await.refuses(422, "`app_id`");
    node.post(&format!("{bulk}?app=a&app=b"), json!({})).await.refuses(422, "`app`");
    node.post(&format!("{bulk}?app=a"), json!({"app": "b"})).await.refuses(422, "`app`");
    let job = node.post(&format!("{bulk}?app=a&since=2999-01-01T00:00:00Z"), json!({})).await.is(202);
    assert_eq!(node.completed(&job).await["replayed"], 0);

    node.post(&format!("{}/replay?since=1", webhook.path), json!({})).await.refuses(422, "`since`");
    node.delete(&format!("{}?dry_run=true", webhook.path)).await.refuses(422, "`dry_run`");
    node.post("/v1/apps/a/events?id=7", json!({"type": "a", "data": 1})).await.refuses(422, "`id`");
    let batch = json!({"events": [], "app": "b"});
    node.post("/v1/apps/a/events/batch", batch).await.refuses(422, "`app`");
    for route in [
        format!("{letter}/replay"),
        format!("{}/test", webhook.path),
        "/v1/apps/a/client-secret/rotate".into(),
        "/v1/reseal".into(),
    ] {
        node.post(&route, json!({"unheard_of": 1})).await.refuses(422, "`unheard_of`");
    }
    until("the first attempt only", async || receiver.count() == 1).await;
    node.get(&letter).await.is(200);
}
