//! Managing apps and webhooks.

use serde_json::json;

use crate::*;

const URL: &str = "https://receiver.invalid/hooks";

#[tokio::test]
async fn an_app_is_created_changed_and_deleted() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    let created = node.post("/v1/apps", json!({"name": "Acme"})).await.is(201);
    let path = format!("/v1/apps/{}", text(&created["id"]));
    assert!(text(&created["client_secret"]).len() >= 32);
    let changed = node.patch(&path, json!({"name": "Acme Inc.", "events": ["user.*"]})).await.is(200);
    assert_eq!(
        (&changed["name"], &changed["client_id"], changed.get("client_secret")),
        (&json!("Acme Inc."), &created["client_id"], None)
    );
    assert_eq!(node.list("/v1/apps", "apps").await, [changed]);

    node.post("/v1/apps", json!({"id": created["id"]})).await.refuses(409, "already");
    for id in ["_system", "_mine", "a b", ""] {
        node.post("/v1/apps", json!({"id": id})).await.refuses(422, "`id` must be");
    }
    node.delete(&path).await.is(204);
    node.get(&path).await.refuses(404, "no such app");
    assert!(node.list("/v1/apps", "apps").await.is_empty());
}

#[tokio::test]
async fn a_webhook_needs_only_a_url_and_shows_its_secret_once() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    let mut webhook = node.webhook("acme", json!({"url": URL})).await;
    assert!(webhook.id.starts_with("wh_") && webhook.secret.starts_with("whsec_"));
    assert_eq!((&webhook.json["events"], &webhook.json["is_active"]), (&json!(["*"]), &json!(true)));
    webhook.json.as_object_mut().unwrap().remove("secret");
    assert_eq!(node.get(&webhook.path).await.is(200), webhook.json);

    let changed =
        node.patch(&webhook.path, json!({"retry_schedule": ["500ms", 60], "timeout": "5s"})).await.is(200);
    assert_eq!((&changed["retry_schedule"], &changed["timeout"]), (&json!([0.5, 60]), &json!(5)));
    let reset = node.patch(&webhook.path, json!({"timeout": null})).await.is(200);
    assert_eq!((&reset["retry_schedule"], &reset["timeout"]), (&json!([0.5, 60]), &Value::Null));
    node.delete(&webhook.path).await.is(204);
    node.delete(&webhook.path).await.refuses(404, "no such webhook");
}

#[tokio::test]
async fn a_bad_webhook_is_refused_with_the_field_at_fault() {
    let world = world().with("MAX_WEBHOOKS_PER_APP", 1);
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    let path = "/v1/apps/acme/webhooks";
    node.post(path, json!({})).await.refuses(422, "`url` is required");
    for (field, value) in [
        ("url", json!("receiver.invalid")),
        ("url", json!("file:///etc/passwd")),
        ("url", json!("")),
        ("events", json!([])),
        ("events", json!(["user*"])),
        ("events", json!("user.created")),
        ("filters", json!({"*": {"fields": ["a"]}})),
        ("secret", json!("too short")),
        ("profile", json!("unheard-of")),
        ("retry_schedule", json!(vec![1; 31])),
        ("retry_schedule", json!(["8d"])),
        ("timeout", json!("3m")),
        ("timeout", json!(0)),
        ("rate_limit", json!(0)),
        ("max_in_flight", json!(0)),
        ("headers", json!({"Webhook-Signature": "x"})),
        ("headers", json!({"Host": "x"})),
        ("headers", json!({"X-Fine": "a\r\nX-Injected: b"})),
        ("evnets", json!(["*"])),
    ] {
        let mut fields = json!({"url": URL});
        fields[field] = value;
        node.post(path, fields).await.refuses(422, &format!("`{field}`"));
    }
    node.post(path, json!({"url": URL})).await.is(201);
    node.post(path, json!({"url": URL})).await.refuses(422, "may have 1 webhooks");
}
