//! The exact request of each attempt, and samples.

use hookladder_testkit::{Answer, Receiver};
use serde_json::json;

use crate::*;

/// `shown` must be `sent` but for the headers that are `masked`.
#[track_caller]
fn assert_same(shown: &Value, sent: &Request, masked: &[&str]) {
    let mut headers = Map::new();
    for (name, value) in
        sent.headers.iter().filter(|(name, _)| !["host", "content-length"].contains(&name.as_str()))
    {
        let value = if masked.contains(&name.as_str()) { "***" } else { value.to_str().unwrap() };
        headers.insert(name.to_string(), value.into());
    }
    assert_eq!(json!([shown["headers"], shown["body"]]), json!([headers, sent.text()]));
}

#[tokio::test]
async fn each_attempt_shows_what_was_sent_then_however_the_webhook_has_changed() {
    let receiver = Receiver::with(|request, earlier| {
        let answer = Answer::from([500, 200][earlier.min(1)]).header("x-request-id", &format!("r{earlier}"));
        let answer = answer.header("location", &request.uri);
        answer.header("set-cookie", "session=cookie-marker").header("x-echo", request.header("x-key"))
    });
    let world = world();
    let node = world.start().await;
    let url = receiver.url.replace("://", "://ann:password-marker@") + "?first-marker";
    let fields = json!({"url": url, "headers": {"x-key": "header-marker"}, "retry_schedule": ["1h"]});
    let webhook = node.webhook("acme", fields).await;
    node.post_raw("/v1/apps/acme/events", awkward_event("one")).await.is(202);
    let path = format!("/v1/apps/acme/deliveries/{}", text(&node.delivery(&webhook, "pending").await["id"]));
    node.patch(&webhook.path, json!({"url": receiver.url, "profile": "github"})).await.is(200);
    assert_eq!(node.get(&path).await.is(200)["payload"], receiver.nth(1).await.text());
    node.post(&format!("{path}/retry"), json!({})).await.is(202);
    node.delivery(&webhook, "succeeded").await;
    node.patch(&webhook.path, json!({"profile": "stripe", "headers": null})).await.is(200);

    let (delivery, sent) = (node.get(&path).await.is(200), receiver.requests());
    let attempts = &delivery["attempts"];
    assert_ne!(sent[0].text(), sent[1].text());
    assert_same(&attempts[0]["request"], &sent[0], &["authorization", "x-key"]);
    assert_same(&attempts[1]["request"], &sent[1], &["x-key"]);
    assert_eq!(
        json!([attempts[0]["request"]["url"], attempts[1]["request"]["url"]]),
        json!([url.replace("password-marker", "***"), receiver.url])
    );
    assert_eq!(delivery["payload"], sent[1].text());
    let answered = &attempts[0]["response_headers"];
    assert_eq!(
        json!([answered["x-request-id"], answered["set-cookie"], answered["x-echo"]]),
        json!(["r0", "***", "***"])
    );
    assert!(!world.redis_contents().await.contains("marker"));

    // The body that was sent had this key, so it can no longer be shown.
    node.put("/v1/event-types/user.created", json!({"redact": ["big"]})).await.is(201);
    let delivery = node.get(&path).await.is(200);
    let request = &delivery["attempts"][1]["request"];
    assert_eq!(
        json!([request["url"], request["body"], delivery.get("payload")]),
        json!([receiver.url, null, null])
    );
}

#[tokio::test]
async fn a_first_try_success_keeps_no_copy_of_its_payload_and_few_response_headers() {
    let receiver = Receiver::with(|_, _| {
        Answer::from(200).header("x-long", &"x".repeat(600)).header("x-request-id", "r1")
    });
    let world = world();
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    node.publish("acme", json!({"type": "a", "data": "x".repeat(100_000)})).await;
    let delivery = node.delivery(&webhook, "succeeded").await;
    assert_same(&delivery["attempts"][0]["request"], &receiver.nth(1).await, &[]);
    let answered = &delivery["attempts"][0]["response_headers"];
    assert_eq!(json!([answered["x-request-id"], answered["x-long"]]), json!(["r1", null]));
    let records = format!("{}:{{acme}}:deliveries", world.namespace);
    assert!(world.redis::<usize>(&["HSTRLEN", &records, text(&delivery["id"])]).await < 1024);

    world.forget("{acme}:log").await;
    let request = node.delivery(&webhook, "succeeded").await["attempts"][0]["request"].take();
    assert!(request["body"].is_null() && request["headers"]["webhook-signature"].is_string());
}

#[tokio::test]
async fn a_sample_of_a_type_is_checked_redacted_and_signed() {
    let receiver = Receiver::answering(200);
    let config = format!(
        "[[apps]]\nid = 'acme'\n[[apps.webhooks]]\nid = 'fixed'\nurl = '{}'\nsecret = 'whsec_{}'",
        receiver.url,
        "a".repeat(32)
    );
    let world = world().with_config(&config);
    let node = world.start_roles(&["api"]).await;
    let definition = json!({"example": {"order": 7, "card": "4242"}, "redact": ["card"], "schema": {"required": ["order"]}});
    node.put("/v1/event-types/order.paid", definition).await.is(201);
    let (webhook, customer) =
        (node.webhook("acme", json!({"url": receiver.url})).await, node.scoped("acme", &["write"]).await);
    let test = format!("{}/test", webhook.path);

    let result = customer.post(&test, json!({"type": "order.paid"})).await.is(200);
    let sent = receiver.nth(1).await;
    assert_eq!(json!([sent.json()["type"], sent.json()["data"]]), json!(["order.paid", {"order": 7}]));
    assert!(standardwebhooks_accepts(&sent, &webhook.secret).await);
    assert_same(&result["request"], &sent, &[]);
    customer.post_raw(&test, format!(r#"{{"type": "other", "data": {AWKWARD_DATA}}}"#)).await.is(200);
    assert_carries_awkward_data(receiver.nth(2).await.text());

    customer.post(&test, json!({"type": "order.paid", "data": {}})).await.refuses(422, "schema");
    customer.post(&test, json!({"type": "other"})).await.refuses(422, "not in the catalogue");
    customer.post(&test, json!({"data": 1})).await.refuses(422, "`type`");
    customer
        .post("/v1/apps/acme/webhooks/fixed/test", json!({"type": "other", "data": 1}))
        .await
        .refuses(403, "config file");
    let borrowing = customer.webhook("acme", json!({"url": receiver.url, "profile": "whisp3r"})).await;
    customer
        .post(&format!("{}/test", borrowing.path), json!({"type": "other", "data": 1}))
        .await
        .refuses(403, "client secret");
    assert_eq!(receiver.count(), 2);
}
