//! CloudEvents in and out, judged by the CloudEvents SDK.

use hookladder_testkit::Receiver;

use crate::*;

async fn sdk(action: &str, input: Value) -> Value {
    let mut command = tools::python("tests/tools/cloud_events.py");
    command.arg(action);
    serde_json::from_str(&tools::run(command, input.to_string()).await).unwrap()
}

#[tokio::test]
async fn a_published_cloud_event_keeps_its_time_and_its_text() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    let attributes =
        json!({"id": "one", "source": "/shop", "type": "a.b", "time": "2020-01-02T03:04:05+00:00"});
    node.publish("acme", sdk("write", json!([attributes, {"n": 1}])).await).await;
    assert_eq!(receiver.nth(1).await.json()["timestamp"], "2020-01-02T03:04:05Z");

    let attributes = json!({"id": "two", "source": "/shop", "type": "a.b", "datacontenttype": "text/xml"});
    node.publish("acme", sdk("write", json!([attributes, "<a/>"])).await).await;
    assert_eq!(node.rows("/v1/apps/acme/events", "events", 2).await[0]["data_content_type"], "text/xml");
}

#[tokio::test]
async fn the_profile_sends_what_the_sdk_reads_and_is_signed_like_standard() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "profile": "cloudevents"})).await;
    node.publish("acme", json!({"type": "a.b", "id": "one", "occurred_at": 0, "data": {"n": 1}})).await;
    let request = receiver.nth(1).await;
    assert_eq!(request.header("content-type"), "application/cloudevents+json");
    let read = sdk("read", json!([{"content-type": request.header("content-type")}, request.text()])).await;
    assert_eq!(read, json!(["one", "acme", "a.b", "1970-01-01T00:00:00+00:00", {"n": 1}]));
    assert!(standardwebhooks_accepts(&request, &webhook.secret).await);
}
