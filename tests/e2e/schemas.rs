//! Schemas and examples as people write them.

use hookladder_testkit::{Api, Receiver};

use crate::*;

async fn status_of(api: &Api, data: Value) -> u16 {
    api.post("/v1/apps/acme/events", json!({"type": "a", "data": data})).await.status
}

#[tokio::test]
async fn nullable_is_honoured() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    let properties = json!({
        "plain": {"type": "string", "nullable": true},
        "choice": {"type": "string", "enum": ["a"], "nullable": true},
        "list": {"items": {"allOf": [{"$ref": "#/$defs/number"}], "nullable": true}},
        "nullable": {"type": "string"},
    });
    let schema = json!({"properties": properties, "$defs": {"number": {"type": "number"}}});
    node.put("/v1/event-types/a", json!({"schema": schema})).await.is(201);
    assert_eq!(status_of(&node, json!({"plain": null, "choice": null, "list": [null, 1]})).await, 202);
    for wrong in
        [json!({"plain": 1}), json!({"choice": "b"}), json!({"list": ["1"]}), json!({"nullable": null})]
    {
        assert_eq!(status_of(&node, wrong).await, 422);
    }
}

#[tokio::test]
async fn an_exclusive_bound_may_be_a_flag() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    let mut schema = json!({"minimum": 0, "exclusiveMinimum": true, "maximum": 9, "exclusiveMaximum": false});
    for saved in [201, 200] {
        node.put("/v1/event-types/a", json!({"schema": schema})).await.is(saved);
        assert_eq!([status_of(&node, json!(0)).await, status_of(&node, json!(9)).await], [422, 202]);
        schema["$schema"] = json!("http://json-schema.org/draft-04/schema#");
    }
}

#[tokio::test]
async fn a_pattern_may_look_ahead_within_a_bound() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    node.put("/v1/event-types/a", json!({"schema": {"pattern": "^(?!test)(?:(?=a)a+|b)+$"}})).await.is(201);
    assert_eq!(status_of(&node, json!("ab")).await, 202);
    assert_eq!(status_of(&node, json!("test")).await, 422);
    assert_eq!(status_of(&node, json!("a".repeat(60) + "!")).await, 422);
    node.put("/v1/event-types/a", json!({"schema": {"pattern": "("}}))
        .await
        .refuses(422, "not a valid JSON Schema");
}

#[tokio::test]
async fn the_config_file_can_name_a_schemas_file() {
    let world = world().with_config("[event_types.a]\nschema = { file = \"s.json\" }");
    world.write("s.json", "\u{FEFF}{\r\n\"required\": [\"id\"]}");
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    assert_eq!([status_of(&node, json!({"id": 1})).await, status_of(&node, json!({})).await], [202, 422]);
    node.put("/v1/event-types/b", json!({"schema": {"file": "s.json"}})).await.refuses(422, "names a file");
}

#[tokio::test]
async fn an_example_that_breaks_its_schema_is_refused() {
    let world = world();
    let definition = json!({"schema": {"required": ["id"]}, "example": {"name": "x"}});
    world
        .start_roles(&["api"])
        .await
        .put("/v1/event-types/a", definition)
        .await
        .refuses(422, "`example` breaks");
    let world =
        world.with_config("[event_types.a]\nschema = { required = [\"id\"] }\nexample = { name = \"x\" }");
    let (_, error) = tools::failure(world.command(&["config", "check"]), "").await;
    assert!(error.contains("`example` breaks"), "{error}");
}

#[tokio::test]
async fn an_example_keeps_its_digits_in_a_sample_and_through_an_export() {
    const EXAMPLE: &str = r#"{"z":25000000000000000001,"a":1.10}"#;
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start_roles(&["api"]).await;
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    let put = node.request("PUT", "/v1/event-types/a").body(format!(r#"{{"example": {EXAMPLE}}}"#));
    assert!(hookladder_testkit::Reply::of(put).await.text.contains(EXAMPLE));
    let export = tools::run(client(&world, &node, &["export"]), "").await;
    node.delete("/v1/event-types/a").await.is(204);
    tools::run(client(&world, &node, &["import"]), export).await;
    node.post(&format!("{}/test", webhook.path), json!({"type": "a"})).await.is(200);
    assert!(receiver.nth(1).await.text().contains(EXAMPLE));
}
