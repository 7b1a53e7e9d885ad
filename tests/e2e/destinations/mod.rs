//! SQS, EventBridge and S3, as `moto` serves them. `boto3` reads back what arrives, and `standardwebhooks` verifies it.

mod answers;
mod credentials;
mod delivering;

use hookladder_testkit::{Api, Node, Webhook};

use crate::*;

const REGION: &str = "eu-west-1";

/// `tests/tools/aws_server.py`.
struct Aws {
    _process: Node,
    server: Api,
    /// Of a user who may do anything.
    key: Value,
}

impl Aws {
    async fn start() -> Self {
        let (_process, url) = start_server(tools::python("tests/tools/aws_server.py")).await;
        let mut aws = Self { _process, server: Api::new(&url, ""), key: Value::Null };
        aws.key = aws.steer("create_user", json!({"name": "customer"})).await;
        aws
    }

    async fn steer(&self, route: &str, parameters: Value) -> Value {
        let reply = self.server.post(&format!("/_test/{route}"), parameters).await;
        assert_eq!(reply.status, 200, "{}", self._process.log());
        reply.json["result"].clone()
    }

    async fn call(&self, service: &str, action: &str, parameters: Value) -> Value {
        self.steer("call", json!({"service": service, "action": action, "parameters": parameters})).await
    }

    /// Returns its URL.
    async fn create_queue(&self, name: &str) -> String {
        let attributes = if name.ends_with(".fifo") { json!({"FifoQueue": "true"}) } else { json!({}) };
        let queue =
            self.call("sqs", "create_queue", json!({"QueueName": name, "Attributes": attributes})).await;
        text(&queue["QueueUrl"]).into()
    }

    /// Returns the URL of a queue that gets the bus's events.
    async fn create_bus(&self, name: &str) -> String {
        let queue = self.create_queue(&format!("of-{name}")).await;
        let pattern = json!({"source": ["hookladder"]}).to_string();
        let target = json!({"Id": "queue", "Arn": format!("arn:aws:sqs:{REGION}:123456789012:of-{name}")});
        self.call("events", "create_event_bus", json!({"Name": name})).await;
        self.call(
            "events",
            "put_rule",
            json!({"Name": "all", "EventBusName": name, "EventPattern": pattern}),
        )
        .await;
        self.call("events", "put_targets", json!({"Rule": "all", "EventBusName": name, "Targets": [target]}))
            .await;
        queue
    }

    /// Returns its URL.
    async fn create_bucket(&self, name: &str) -> String {
        let place = json!({"LocationConstraint": REGION});
        self.call("s3", "create_bucket", json!({"Bucket": name, "CreateBucketConfiguration": place})).await;
        format!("{}/{name}", self.server.url)
    }

    /// The messages in a `queue`, `bus` or `bucket`, given that they all have `webhook`'s signature. Queues are emptied.
    async fn read(&self, kind: &str, place: &str, webhook: &Webhook) -> Vec<Value> {
        let name = if kind == "bucket" { "bucket" } else { "queue" };
        let messages =
            self.steer(&format!("read_{kind}"), json!({name: place, "secret": webhook.secret})).await;
        messages.as_array().unwrap().clone()
    }

    /// Hookladder's requests with this action.
    async fn requests(&self, action: &str) -> Vec<Value> {
        let all = self.steer("list_requests", json!({})).await;
        Vec::from_iter(all.as_array().unwrap().iter().filter(|it| it["action"] == action).cloned())
    }

    fn webhook(&self, kind: &str, url: &str) -> Value {
        with_key(kind, url, text(&self.key["AccessKeyId"]), text(&self.key["SecretAccessKey"]))
    }
}

/// The fields of a webhook. An event bus is called `orders`.
fn with_key(kind: &str, url: &str, id: &str, secret: &str) -> Value {
    let bus = (kind == "eventbridge").then_some("orders");
    let destination =
        json!({"kind": kind, "region": REGION, "bus": bus, "access_key_id": id, "secret_access_key": secret});
    json!({"url": url, "destination": destination})
}

fn id_of(message: &Value) -> &str {
    text(&message["headers"]["webhook-id"])
}

#[track_caller]
fn assert_fails_with(result: &Value, words: &str) {
    assert!(result["success"] == false && text(&result["error"]).contains(words), "{result}");
}
