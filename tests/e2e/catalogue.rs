//! Event types, and the subscriptions that choose among them.

use hookladder_testkit::{Receiver, project};
use serde_json::json;

use crate::*;

#[tokio::test]
async fn an_apps_filters_limit_every_channel_and_a_webhooks_only_itself() {
    let (world, everything, picky) = (world(), Receiver::answering(200), Receiver::answering(200));
    let node = world.start().await;
    let filters = |fields| json!({"user.profile.updated": {"data.fields": fields}});
    node.post(
        "/v1/apps",
        json!({"id": "acme", "events": ["user.*"], "filters": filters(json!(["name", "pronouns"]))}),
    )
    .await
    .is(201);
    node.webhook("acme", json!({"url": everything.url})).await;
    node.webhook("acme", json!({"url": picky.url, "filters": filters(json!(["pronouns"]))})).await;
    for (id, event_type, fields) in [
        ("order", "order.paid", ["pronouns", "name"]),
        ("address", "user.profile.updated", ["address", "phone"]),
        ("name", "user.profile.updated", ["address", "name"]),
        ("pronouns", "user.profile.updated", ["pronouns", "phone"]),
        ("other", "user.deleted", ["address", "phone"]),
    ] {
        node.publish("acme", json!({"type": event_type, "id": id, "data": {"fields": fields}})).await;
    }
    everything.gets(3).await;
    world.quiet().await;
    assert_eq!(Vec::from_iter(everything.ids()), ["name", "other", "pronouns"]);
    assert_eq!(Vec::from_iter(picky.ids()), ["other", "pronouns"]);
    node.rows("/v1/apps/acme/events", "events", 3).await;
}

#[tokio::test]
async fn a_schema_is_enforced_on_every_way_in_and_may_refer_to_nothing_outside() {
    let (world, receiver, remote) = (world(), Receiver::answering(200), Receiver::answering(200));
    let (node, other) = (world.start().await, world.start_roles(&["api"]).await);
    node.webhook("acme", json!({"url": receiver.url})).await;
    node.emit("acme", "before").await;
    let schema = json!({"type": "object", "properties": {"id": {"$ref": "#/$defs/id"}}, "$defs": {"id": {"type": "integer"}}});
    other.put("/v1/event-types/user.created", json!({"schema": schema})).await.is(201);

    let bad = json!({"type": "user.created", "data": {"id": "value-marker"}});
    let refused = node.post("/v1/apps/acme/events", bad.clone()).await;
    assert!(!refused.text.contains("value-marker"));
    refused.refuses(422, "/id");
    let dead = world.amqp().await.tap_dead_letters().await;
    world.amqp().await.publish("acme", bad.to_string()).await;
    assert_eq!(dead.next().await.0, "acme.invalid_event");
    node.publish("acme", json!({"type": "user.created", "data": {"id": 7}})).await;
    node.publish("acme", json!({"type": "unlisted", "data": 1})).await;
    receiver.gets(3).await;

    for reference in [remote.url.clone(), format!("file://{}", world.write("schema.json", "{}"))] {
        node.put("/v1/event-types/a", json!({"schema": {"$ref": reference}}))
            .await
            .refuses(422, "self-contained");
    }
    assert_eq!(remote.connections(), 0);
}

#[tokio::test]
async fn redacted_keys_reach_no_receiver_log_or_dead_letter_even_on_a_waiting_retry() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start_roles(&["api", "dispatcher"]).await;
    node.webhook("acme", json!({"url": receiver.url, "retry_schedule": [0.2]})).await;
    let event = |id: &str| {
        format!(
            r#"{{"type":"a","id":"{id}","data":{{"z":1.10,"token":"{id}-marker","list":[{{"token":1}}]}}}}"#
        )
    };
    node.post_raw("/v1/apps/acme/events", event("waiting")).await.is(202);
    receiver.gets(1).await;

    let definition = json!({"redact": ["token"], "schema": {"required": ["token"]}});
    node.put("/v1/event-types/a", definition).await.is(201);
    let (amqp, dead) = (world.amqp().await, world.amqp().await.tap_dead_letters().await);
    node.post_raw("/v1/apps/acme/events", event("http")).await.is(202);
    amqp.publish("acme", event("amqp")).await;
    amqp.publish("nobody", event("amqp")).await;
    let _retrier = world.start_roles(&["retrier"]).await;
    for _ in 0..4 {
        let letter = dead.next().await.1;
        assert!(
            !letter.to_string().contains("-marker") && letter.get("original_base64").is_none(),
            "{letter}"
        );
    }
    assert!(
        receiver.gets(6).await[1..]
            .iter()
            .all(|request| request.text().ends_with(r#""data":{"z":1.10,"list":[{}]}}"#))
    );
    let stored = world.redis_contents().await;
    assert!(!stored.contains("http-marker") && !stored.contains("amqp-marker"));
    assert!(!node.get("/v1/apps/acme/events").await.text.contains("-marker"));
}

#[tokio::test]
async fn an_entry_from_a_newer_version_stops_only_its_own_type() {
    let (world, receiver) = (world(), Receiver::answering(200));
    world
        .redis::<()>(&["HSET", &format!("{}:{{_all}}:shared", world.namespace), "type:new", r#"{"v":2}"#])
        .await;
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    node.post("/v1/apps/acme/events", json!({"type": "new", "data": 1})).await.refuses(422, "cannot read");
    node.emit("acme", "fine").await;
    receiver.gets(1).await;
}

#[tokio::test]
async fn the_example_catalogues_load_and_accept_their_own_examples() {
    let mut world = world();
    for (name, count) in [("authn", 62), ("fabi-sc", 2), ("identsphere", 6), ("prism", 3), ("whisp3r", 8)] {
        world.set("CONFIG", project().join(format!("examples/catalogues/{name}.toml")).display());
        let node = world.start_roles(&["api"]).await;
        node.app(name).await;
        let types = node.scoped(name, &["stream"]).await.list("/v1/event-types", "event_types").await;
        assert_eq!(types.len(), count, "{name}");
        let events: Vec<Value> =
            types.iter().map(|entry| json!({"type": entry["type"], "data": entry["example"]})).collect();
        node.post(&format!("/v1/apps/{name}/events/batch"), json!({"events": events})).await.is(202);
        node.delete(&format!("/v1/event-types/{}", text(&types[0]["type"])))
            .await
            .refuses(409, "config file");
    }
}
