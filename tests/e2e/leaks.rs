//! What must not be sent or shown: redacted data, erased data, secret URLs and archived types.

use hookladder_testkit::{Answer, Receiver};

use crate::*;

const CARD_EVENT: &str = r#"{"type": "paid", "attributes": {"ip": "::1"}, "data": {"card": [{"number": 4242, "brand": "v"}], "number": 7}}"#;

#[tokio::test]
async fn a_path_to_redact_is_honoured_and_other_notations_are_refused() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    node.put("/v1/event-types/paid", json!({"redact": ["card.number", "attributes.ip"]})).await.is(201);
    node.post_raw("/v1/apps/acme/events", CARD_EVENT).await.is(202);
    assert_eq!(receiver.nth(1).await.json()["data"], json!({"card": [{"brand": "v"}], "number": 7}));
    assert_eq!(node.list("/v1/apps/acme/events", "events").await[0]["attributes"], json!({}));
    for rule in ["card[0].number", "card.*", "$.card", "/card/number", "card..number"] {
        node.put("/v1/event-types/paid", json!({"redact": [rule]})).await.refuses(422, "`redact`");
    }
}

#[tokio::test]
async fn a_path_in_another_notation_that_the_config_file_has_is_honoured() {
    let (world, receiver) =
        (world().with_config("[event_types.paid]\nredact = ['$.card[*].number']"), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    node.post_raw("/v1/apps/acme/events", CARD_EVENT).await.is(202);
    assert_eq!(receiver.nth(1).await.json()["data"], json!({"card": [{"brand": "v"}], "number": 7}));
}

#[tokio::test]
async fn the_keys_to_redact_stay_unless_they_are_named() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.put("/v1/event-types/paid", json!({"redact": ["number"]})).await.is(201);
    assert_eq!(
        node.put("/v1/event-types/paid", json!({"description": "Paid"})).await.is(200)["redact"],
        json!(["number"])
    );
    assert_eq!(node.put("/v1/event-types/paid", json!({"redact": null})).await.is(200)["redact"], json!([]));
}

#[tokio::test]
async fn whoever_may_not_change_a_webhook_sees_no_secret_of_its_url() {
    const PATH: &str = "/services/T01/B02/Sesame0pen1234?key=Sesame0pen5678";
    let receiver = Receiver::with(|_, _| {
        Answer::from(308)
            .header("location", &format!("https://example.com{PATH}"))
            .body(format!("Cannot POST {PATH}"))
    });
    let url = format!("{}{PATH}", receiver.url);
    let secret = format!("whsec_{}", "A".repeat(32));
    let world = world().with_config(&format!("[[apps]]\nid = 'acme'\n[[apps.webhooks]]\nid = 'fixed'\nurl = '{url}'\nsecret = '{secret}'\nevents = ['other']"));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": url, "retry_schedule": []})).await;
    node.emit("acme", "one").await;
    let letter = node.rows("/v1/dead-letters", "dead_letters", 1).await.remove(0);
    let delivery = node.delivery(&webhook, "failed").await;
    let of_one_app = [
        webhook.path.clone(),
        "/v1/apps/acme/webhooks".into(),
        "/api/apps/acme/webhooks".into(),
        format!("/v1/apps/acme/deliveries/{}", text(&delivery["id"])),
        "/v1/apps/acme/events/one/deliveries".into(),
        "/v1/dead-letters".into(),
        format!("/v1/dead-letters/{}", text(&letter["id"])),
        "/api/v1/app/acme/endpoint".into(),
        "/api/v1/app/acme/msg/one/endpoint".into(),
        "/api/v1/app/acme/attempt/msg/one".into(),
    ];
    let of_all_apps = of_one_app.iter().map(String::as_str).chain(["/v1/audit", "/v1/failing-webhooks"]);
    let (token, key) = (node.scoped("acme", &["read"]).await, node.key("Support", &["read"]).await);
    for (reader, path) in
        of_one_app.iter().map(|path| (&token, path.as_str())).chain(of_all_apps.map(|path| (&key, path)))
    {
        let answer = reader.get(path).await.is(200).to_string();
        assert!(!answer.contains("Sesame") && answer.contains("/services/***"), "{path}: {answer}");
    }
    let writer = node.scoped("acme", &["write"]).await;
    assert_eq!(writer.get(&webhook.path).await.is(200)["url"], url);
    assert!(!writer.get("/v1/apps/acme/webhooks/fixed").await.is(200).to_string().contains("Sesame"));
    assert_eq!(node.get("/v1/apps/acme/webhooks/fixed").await.is(200)["url"], url);
}

#[tokio::test]
async fn an_erasure_finds_an_alias_and_says_when_it_finds_nothing() {
    let world = world();
    let node = world.start().await;
    node.app("acme").await;
    node.publish("acme", json!({"type": "a", "alias": "order-7", "data": "private"})).await;
    node.rows("/v1/apps/acme/events", "events", 1).await;
    node.delete("/v1/apps/acme/events/order-7/payload").await.is(204);
    assert!(!world.redis_contents().await.contains("private"));
    assert_eq!(node.delete("/v1/apps/acme/events/mistyped/payload").await.is(202)["found"], false);
    node.delete("/v1/apps/acme/events/other/payload?only_if_found=true")
        .await
        .refuses(404, "nothing was erased");
}

#[tokio::test]
async fn the_command_erases_an_event_that_is_only_a_dead_letter() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.emit("acme", "one").await;
    let letter = node.rows("/v1/dead-letters", "dead_letters", 1).await.remove(0);
    node.delivery(&webhook, "failed").await;
    for pattern in ["{acme}:log", "{acme}:deliveries", "{acme}:e:*"] {
        world.forget(pattern).await;
    }
    tools::run(client(&world, &node, &["events", "erase", "one", "--app", "acme", "--yes"]), "").await;
    assert_eq!(
        node.get(&format!("/v1/dead-letters/{}", text(&letter["id"]))).await.is(200)["payload_erased"],
        true
    );
}

#[tokio::test]
async fn an_erasure_covers_an_invalid_event_whose_id_can_be_read() {
    let world = world();
    let node = world.start().await;
    node.app("acme").await;
    world.amqp().await.publish("acme", r#"{"id": 41, "type": "no type", "data": "private"}"#).await;
    let letter = node.rows("/v1/dead-letters", "dead_letters", 1).await.remove(0);
    node.delete("/v1/apps/acme/events/41/payload").await.is(204);
    let letter = node.get(&format!("/v1/dead-letters/{}", text(&letter["id"]))).await.is(200);
    assert_eq!(json!([letter["payload_erased"], letter.get("original_base64")]), json!([true, null]));
}

#[tokio::test]
async fn an_archived_event_type_is_hidden_from_an_apps_token() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    node.post("/api/v1/event-type", json!({"name": "old", "description": "", "archived": true}))
        .await
        .is(201);
    let token = node.scoped("acme", &["read"]).await;
    assert_eq!(token.list("/v1/event-types", "event_types").await, [json!(null); 0]);
    assert_eq!(token.get("/api/v1/event-type?include_archived=true").await.is(200)["data"], json!([]));
    token.get("/api/v1/event-type/old").await.is(404);
    assert_eq!(node.list("/v1/event-types", "event_types").await.len(), 1);
}
