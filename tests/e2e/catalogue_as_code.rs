//! `hookladder event-types`, and the settings that make the catalogue strict or public.

use hookladder_testkit::{Api, project};
use serde_json::json;

use crate::*;

fn command(world: &World, api: &Api, arguments: &[&str]) -> std::process::Command {
    client(world, api, &[&["event-types"], arguments].concat())
}

#[tokio::test]
async fn a_folder_is_checked_as_a_whole_and_applied_to_running_nodes() {
    let world = world().with("STRICT_EVENT_TYPES", true).with_config("[event_types.'from.file']");
    let node = world.start().await;
    node.app("acme").await;
    node.put("/v1/event-types/old", json!({})).await.is(201);
    node.put("/v1/event-types/order.paid", json!({"redact": ["card"]})).await.is(201);
    std::fs::create_dir_all(world.folder.join("types/.git")).unwrap();
    world.write("types/.git/config.json", "no JSON");
    world.write("types/README.md", "Ours");
    world.write("types/order.json", r#"{"required": ["total"]}"#);
    world.write("types/orders.toml", "\u{FEFF}[event_types.'order.paid']\r\nschema = { file = 'order.json' }\r\nexample = { total = 1, at = 2027-01-01T00:00:00Z }");
    world.write(
        "types/users.json",
        r#"{"event_types": {"users/create": {"deprecated": true, "example": {"n": 1.10}}}}"#,
    );
    let folder = world.folder.join("types").display().to_string();
    let apply = |flags: &[&str]| command(&world, &node, &[&["apply", &folder], flags].concat());

    for (content, cause) in [
        (r#"{"eventtypes": {}}"#, "has no `event_types`"),
        (r#"{"event_types": {"z": {"schema": {"type": 7}}}}"#, "z: `schema`"),
    ] {
        let wrong = world.write("types/wrong.json", content);
        let (_, error) = tools::failure(apply(&["--prune"]), "").await;
        assert!(error.contains("wrong.json") && error.contains(cause), "{error}");
        std::fs::remove_file(wrong).unwrap();
    }
    node.put("/v1/event-types/old", json!({"redact": ["card"]})).await.is(200);
    assert!(tools::failure(apply(&["--prune"]), "").await.1.contains("pruning old would let through"));
    node.put("/v1/event-types/old", json!({"redact": []})).await.is(200);
    let shown = tools::run(apply(&["--prune", "--dry-run"]), "").await;
    assert!(shown.starts_with("+ users/create\n~ order.paid: example, schema\n- old\nDry run"), "{shown}");
    node.get("/v1/event-types/users%2Fcreate").await.is(404);
    assert!(
        tools::run(apply(&["--prune"]), "").await.ends_with("1 added, 1 changed, 1 deleted, 0 unchanged.\n")
    );
    assert_eq!(node.get("/v1/event-types/order.paid").await.is(200)["redact"], json!(["card"]));
    assert_eq!(
        node.put("/v1/event-types/users%2Fcreate", json!({"example": 1})).await.is(200)["deprecated"],
        true
    );
    tools::run(apply(&[]), "").await;
    assert!(tools::run(command(&world, &node, &["list"]), "").await.contains("users/create\ttrue"));

    let exported = tools::run(command(&world, &node, &["export"]), "").await;
    assert!(exported.contains("1.10") && exported.contains("2027-01-01T00:00:00Z"), "{exported}");
    let again = command(&world, &node, &["apply", &world.write("exported.json", exported), "--prune"]);
    assert_eq!(tools::run(again, "").await, "0 added, 0 changed, 0 deleted, 3 unchanged.\n");

    let mistyped = json!({"type": "order.payed", "data": {"total": 1}});
    node.post("/v1/apps/acme/events", mistyped.clone()).await.refuses(422, "the nearest is order.paid");
    node.post("/v1/apps/acme/events", json!({"type": "order.paid", "data": {}})).await.refuses(422, "schema");
    let svix = node.post("/api/v1/app/acme/msg", json!({"eventType": "order.payed", "payload": {}})).await;
    assert!(svix.text.contains("the nearest is order.paid"), "{}", svix.text);
    world.amqp().await.publish("acme", mistyped.to_string()).await;
    assert!(
        text(&node.rows("/v1/dead-letters", "dead_letters", 1).await[0]["error"])
            .contains("nearest is order.paid")
    );
    node.publish("acme", json!({"type": "users/create", "data": 1})).await;
    node.with_token("").get("/v1/event-types").await.is(401);
}

#[tokio::test]
async fn an_openapi_document_in_yaml_gives_the_schema_inside_the_envelope() {
    let document = "
openapi: 3.0.3
x-webhooks:
  invoice.paid:
    post:
      summary: An invoice was paid
      deprecated: true
      responses: {200: {description: Fine}}
      requestBody:
        content:
          application/json:
            example: {type: invoice.paid, data: {country: NO}}
            schema:
              allOf: [{properties: {type: {type: string}}}, {properties: {data: {$ref: '#/components/schemas/Invoice'}}}]
components:
  schemas:
    Invoice:
      required: [country]
      properties: {country: {type: string, nullable: true}, credits: {$ref: '#/components/schemas/Invoice'}}
";
    let world = world();
    let node = world.start().await;
    node.app("acme").await;
    tools::run(command(&world, &node, &["apply", &world.write("openapi.yaml", document)]), "").await;
    let stored = node.get("/v1/event-types/invoice.paid").await.is(200);
    assert_eq!(
        json!([stored["description"], stored["deprecated"], stored["example"]]),
        json!(["An invoice was paid", true, {"country": "NO"}])
    );
    node.publish("acme", json!({"type": "invoice.paid", "data": {"country": null}})).await;
    let nested = json!({"type": "invoice.paid", "data": {"country": "NO", "credits": {}}});
    node.post("/v1/apps/acme/events", nested).await.refuses(422, "/credits");
}

#[tokio::test]
async fn githubs_description_is_applied_and_anyone_can_browse_it() {
    let world = world().with("PUBLIC_CATALOGUE", true);
    let node = world.start().await;
    // This installs the package if it is missing.
    tools::node("");
    let document = project()
        .join("target/test-tools/node/node_modules/@octokit/openapi-webhooks/generated/api.github.com.json");
    let apply = || command(&world, &node, &["apply", document.to_str().unwrap()]);
    assert!(tools::run(apply(), "").await.ends_with("261 added, 0 changed, 0 deleted, 0 unchanged.\n"));
    assert_eq!(tools::run(apply(), "").await, "0 added, 0 changed, 0 deleted, 261 unchanged.\n");
    node.app("acme").await;
    node.post("/v1/apps/acme/events", json!({"type": "issues-opened", "data": {}}))
        .await
        .refuses(422, "required");

    let visit = json!([
        {"click": "Verify the signature"}, {"see": "function standard"},
        {"fill": "Find a type", "with": "issue was created"}, {"press": "Search"}, {"follow": "issues-opened"},
        {"click": "issue"}, {"see": "Contents of the issue"},
    ]);
    browse(&json!(format!("{}/ui/#/catalogue", node.url)), visit).await;
    let token = node.post("/v1/apps/acme/tokens", json!({"scopes": ["write"]})).await.is(201);
    let subscribe = json!([
        {"press": "Add webhook"}, {"fill": "URL", "with": "http://127.0.0.1:1/"}, {"click": "All events"},
        {"fill": "Find a type", "with": "star-"}, {"click": "star-created"}, {"see": "1 of 261 chosen"}, {"press": "Create"}, {"press": "Done"},
    ]);
    browse(&token["portal_url"], subscribe).await;
    assert_eq!(node.list("/v1/apps/acme/webhooks", "webhooks").await[0]["events"], json!(["star-created"]));

    node.put("/v1/event-types/ping", json!({"redact": ["password"]})).await.is(200);
    node.delete("/api/v1/event-type/push").await.is(204);
    let visitor = node.with_token("");
    assert_eq!(visitor.get("/v1/event-types/ping").await.is(200)["redact"], json!([]));
    visitor.get("/v1/event-types/push").await.is(404);
    visitor.put("/v1/event-types/ping", json!({})).await.is(401);
    node.with_token("wrong").get("/v1/event-types").await.is(401);
}
