//! Calls every operation of the released OpenAPI document, as a program written for it would, and
//! checks each answer against that document.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::{Api, Receiver, Reply, project, unread_stream};

const APP: &str = "released-api";

struct Client<'a> {
    api: &'a Api,
    document: Value,
    called: BTreeSet<String>,
}

impl Client<'_> {
    /// `operation` is a method and a path of the document, and `id` fills its `{id}` or `{type}`.
    async fn call(&mut self, operation: &str, id: &Value, body: Option<Value>) -> Value {
        let (method, template) = operation.split_once(' ').unwrap();
        let id = id.as_str().unwrap_or_default();
        let path = template.replace("{app}", APP).replace("{id}", id).replace("{type}", id);
        let request = self.api.request(method, &path);
        let reply = Reply::of(if let Some(body) = body { request.json(&body) } else { request }).await;

        let responses = &self.document["paths"][template][method.to_lowercase()]["responses"];
        let documented = &responses[reply.status.to_string()];
        assert!(documented.is_object(), "{operation}: {} {}", reply.status, reply.text);
        if let Some(schema) = documented["content"]["application/json"].get("schema") {
            let schema = json!({"allOf": [schema], "components": self.document["components"]});
            let verdict = jsonschema::validate(&schema, &reply.json);
            assert!(verdict.is_ok(), "{operation}: {verdict:?}");
        }
        self.called.insert(operation.into());
        reply.json
    }

    async fn send(&mut self, operation: &str, id: &Value, body: Value) -> Value {
        self.call(operation, id, Some(body)).await
    }

    async fn call_each(&mut self, id: &Value, operations: &[&str]) {
        for operation in operations {
            self.call(operation, id, None).await;
        }
    }

    /// Under `/v1` or `/api`. Returns the id of a webhook that refuses every event.
    async fn manage_webhooks(&mut self, base: &str, url: &str) -> Value {
        let webhooks = format!("{base}/apps/{{app}}/webhooks");
        let fields = json!({
            "url": url, "description": "All fields", "events": ["user.*"], "filters": {"user.*": {"data.n": [1]}},
            "profile": "github", "secret": "a secret", "also_sign": ["standard"], "headers": {"X-Team": "a"},
            "retry_schedule": [], "timeout": "5s", "rate_limit": 1000, "max_in_flight": 10, "is_active": true,
        });
        let id = self.send(&format!("POST {webhooks}"), &Value::Null, fields).await["id"].take();
        self.send(&format!("PATCH {webhooks}/{{id}}"), &id, json!({"rate_limit": null})).await;
        self.call(&format!("GET {webhooks}"), &id, None).await;
        self.call(&format!("POST {webhooks}/{{id}}/test"), &id, None).await;
        for kind in ["sse", "ws"] {
            unread_stream(self.api, &format!("{base}/apps/{APP}/events/{kind}")).await;
            self.called.insert(format!("GET {base}/apps/{{app}}/events/{kind}"));
        }
        id
    }

    async fn fail_and_replay(&mut self, webhook: &Value) {
        let event =
            json!({"type": "user.created", "data": {"n": 1}, "occurred_at": 5, "attributes": {"a": "b"}});
        self.send("POST /v1/apps/{app}/events", webhook, event.clone()).await;
        self.send("POST /v1/apps/{app}/events/batch", webhook, json!({"events": [event, event]})).await;
        let of_webhook = format!("/v1/dead-letters?app={APP}&webhook={}", webhook.as_str().unwrap());
        let letters = self.api.rows(&of_webhook, "dead_letters", 3).await;
        let history =
            format!("/v1/apps/{APP}/webhooks/{}/deliveries?status=failed", webhook.as_str().unwrap());
        self.api.rows(&history, "deliveries", 3).await;

        let reads = [
            "GET /v1/apps/{app}/webhooks/{id}",
            "GET /v1/apps/{app}/webhooks/{id}/activity",
            "GET /v1/apps/{app}/webhooks/{id}/deliveries",
            "GET /api/apps/{app}/webhooks/{id}/deliveries",
            "GET /v1/apps/{app}/events",
            "GET /v1/dead-letters",
            "GET /v1/failing-webhooks",
        ];
        self.call_each(webhook, &reads).await;
        let retry = ["GET /v1/apps/{app}/deliveries/{id}", "POST /v1/apps/{app}/deliveries/{id}/retry"];
        self.call_each(&letters[0]["delivery_id"], &retry).await;
        self.call_each(&letters[1]["id"], &["GET /v1/dead-letters/{id}", "DELETE /v1/dead-letters/{id}"])
            .await;
        self.call_each(&letters[2]["id"], &["POST /v1/dead-letters/{id}/replay"]).await;
        let replay = json!({"since": 1, "only_failed": false});
        self.send("POST /v1/apps/{app}/webhooks/{id}/replay", webhook, replay).await;
        let job = self.send("POST /v1/dead-letters/replay", webhook, json!({"app": APP, "since": 1})).await;
        self.api.completed(&job).await;
        self.call("GET /v1/replays/{id}", &job["id"], None).await;
    }
}

/// `api` has the admin token, and its deployment all three roles.
pub async fn exercise(api: &Api) {
    let document = std::fs::read(project().join("tests/fixtures/0.1.0/openapi.json")).unwrap();
    let mut client =
        Client { api, document: serde_json::from_slice(&document).unwrap(), called: BTreeSet::new() };
    let (receiver, none, event_type) = (Receiver::answering(500), Value::Null, json!("released.api"));

    client.send("POST /v1/apps", &none, json!({"id": APP, "name": "Released", "events": ["user.*"]})).await;
    client.send("PATCH /v1/apps/{app}", &none, json!({"name": "Renamed", "filters": null})).await;
    let token = client
        .send("POST /v1/apps/{app}/tokens", &none, json!({"scopes": ["read"], "expires_in": "1h"}))
        .await;
    client.send("PUT /v1/event-types/{type}", &event_type, json!({"redact": ["a"], "schema": true})).await;
    let webhook = client.manage_webhooks("/v1", &receiver.url).await;
    let prism_webhook = client.manage_webhooks("/api", &receiver.url).await;
    client.call_each(&prism_webhook, &["DELETE /api/apps/{app}/webhooks/{id}"]).await;
    client.send("POST /v1/apps/{app}/webhooks/{id}/secret/rotate", &webhook, json!({"grace": 0})).await;
    client.fail_and_replay(&webhook).await;

    let without_input = [
        "GET /v1/apps",
        "GET /v1/apps/{app}",
        "GET /v1/apps/{app}/tokens",
        "GET /v1/doctor",
        "GET /v1/event-types",
        "GET /v1/me",
        "GET /v1/openapi.json",
        "GET /v1/profiles",
        "GET /v1/queues",
        "POST /v1/apps/{app}/client-secret/rotate",
        "POST /v1/reseal",
    ];
    client.call_each(&none, &without_input).await;
    let export = client.call("GET /v1/export", &none, None).await;
    client.send("POST /v1/import", &none, export).await;
    client.call_each(&event_type, &["DELETE /v1/event-types/{type}"]).await;
    client.call_each(&token["id"], &["DELETE /v1/apps/{app}/tokens/{id}"]).await;
    client.call_each(&webhook, &["DELETE /v1/apps/{app}/webhooks/{id}", "DELETE /v1/apps/{app}"]).await;

    let operations = client.document["paths"].as_object().unwrap().iter().flat_map(|(path, item)| {
        item.as_object().unwrap().keys().map(move |method| format!("{} {path}", method.to_uppercase()))
    });
    assert_eq!(client.called, operations.collect());
}
