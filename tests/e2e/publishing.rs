//! The three ways in, and what each does with bad input.

use base64::prelude::*;
use hookladder_producer::{Error, Event, Options, Producer};
use hookladder_testkit::{Receiver, Reply, tools, until};
use lapin::BasicProperties;
use serde_json::json;

use crate::*;

#[tokio::test]
async fn events_from_http_and_pika_satisfy_the_standardwebhooks_library() {
    let (world, receiver) = (world(), Receiver::answering(204));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;

    let reply = node.post_raw("/v1/apps/acme/events", awkward_event("by-http")).await;
    assert_eq!(reply.is(202), json!({"id": "by-http"}));
    receiver.gets(1).await;
    let mut pika = tools::python("examples/publish/publish.py");
    pika.arg("acme").envs(&world.environment);
    tools::run(pika, awkward_event("by-pika")).await;

    for (request, id) in receiver.gets(2).await.iter().zip(["by-http", "by-pika"]) {
        assert_eq!(request.id(), id);
        assert!(request.text().starts_with(r#"{"type":"user.created","timestamp":"20"#));
        assert_carries_awkward_data(request.text());
        assert_eq!(request.header("content-type"), "application/json");
        assert_eq!(request.header("content-length"), request.body.len().to_string());
        assert!(standardwebhooks_accepts(request, &webhook.secret).await);
        assert!(!standardwebhooks_accepts(request, "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw").await);
    }
    node.deliveries(&webhook, "succeeded", 2).await;
}

#[tokio::test]
async fn the_producer_library_publishes_and_says_why_it_cannot() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let connect = || Producer::connect_with(&world.amqp_url, Options::default().namespace(&world.namespace));
    assert!(matches!(connect().await, Err(Error::NotSetUp(_))));
    let mut node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    let producer = connect().await.unwrap();

    let event = || Event::from_json("user.created", AWKWARD_DATA).unwrap();
    let id = producer.publish("acme", event()).await.unwrap();
    assert_eq!(receiver.nth(1).await.id(), id);
    assert_carries_awkward_data(receiver.nth(1).await.text());
    let refused = producer.publish_batch("acme", [event(), event().with_id("no spaces")]).await;
    assert!(matches!(refused, Err(Error::InvalidEvent { index: 1, .. })));
    assert!(matches!(producer.publish("no.dots", event()).await, Err(Error::InvalidApp)));
    world.quiet().await;
    assert_eq!(receiver.count(), 1);

    // The broker confirms even a message that no queue takes.
    node.stop().await;
    let amqp = world.amqp().await;
    amqp.channel.queue_delete(amqp.name("intake.0"), Default::default()).await.unwrap();
    assert!(matches!(producer.publish("acme", event()).await, Err(Error::Unavailable(_))));
}

#[tokio::test]
async fn a_batch_is_all_or_nothing_and_an_idempotency_key_fixes_its_ids() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    let (good, named) = (json!({"type": "a", "data": 1}), json!({"type": "a", "data": 2, "id": "own"}));
    let path = "/v1/apps/acme/events/batch";

    node.post(path, json!({"events": [good, {"type": "a"}]}))
        .await
        .refuses(422, "events[1]: `data` is required");
    node.post(path, json!({"events": vec![&good; 1001]})).await.refuses(413, "1000 events");
    let keyed =
        |path, body| Reply::of(node.request("POST", path).header("Idempotency-Key", "any text!").json(&body));
    let batch = json!({"events": [good, named, good]});
    let ids = keyed(path, batch.clone()).await.is(202);
    assert_eq!(keyed(path, batch).await.is(202), ids);
    assert_eq!(ids["ids"][1], "own");
    let single = keyed("/v1/apps/acme/events", good.clone()).await.is(202);
    assert_eq!(keyed("/v1/apps/acme/events", good).await.is(202), single);

    receiver.gets(4).await;
    world.quiet().await;
    assert_eq!((receiver.count(), receiver.ids().len()), (4, 4));
}

#[tokio::test]
async fn a_bad_event_over_http_is_refused_with_its_cause() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    let oversized = format!(r#"{{"type":"a","data":"{}"}}"#, "x".repeat(5 << 20));
    for (body, status, cause) in [
        (r#"{"type":"a","data":"#.as_bytes(), 400, "malformed JSON"),
        (b"", 400, "JSON object"),
        (b"{\"type\":\"a\",\"data\":\"caf\xE9\"}", 400, "not valid UTF-8"),
        (br#"{"data":1}"#, 422, "`type` is required"),
        (br#"{"type":"a","data":1,"id":"a/b"}"#, 422, "`id` must be"),
        (oversized.as_bytes(), 413, "1048576 bytes"),
    ] {
        node.post_raw("/v1/apps/acme/events", body).await.refuses(status, cause);
    }
    node.post_raw("/v1/apps/nobody/events", awkward_event("a")).await.refuses(404, "no such app");
    node.with_token("wrong").post_raw("/v1/apps/acme/events", awkward_event("a")).await.refuses(401, "token");
    assert_eq!(world.amqp().await.depth("intake.0").await, 0);
}

#[tokio::test]
async fn an_event_of_exactly_the_largest_size_arrives() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    let data = "x".repeat((1 << 20) - r#"{"type":"a","data":""}"#.len());
    let event = format!(r#"{{"type":"a","data":"{data}"}}"#);
    node.post_raw("/v1/apps/acme/events", event.clone()).await.is(202);
    world.amqp().await.publish("acme", event).await;
    assert!(receiver.gets(2).await.iter().all(|request| request.json()["data"] == data));
}

#[tokio::test]
async fn utf16_without_a_byte_order_mark_is_read_only_if_it_is_declared() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    let utf16 = |id| Vec::from_iter(awkward_event(id).encode_utf16().flat_map(u16::to_be_bytes));
    let declared = "application/json; charset=UTF-16BE";

    node.post_raw("/v1/apps/acme/events", utf16("undeclared")).await.is(400);
    let request =
        reqwest::Client::new().post(format!("{}/v1/apps/acme/events", node.url)).bearer_auth(node.token());
    assert_eq!(
        request.header("content-type", declared).body(utf16("http")).send().await.unwrap().status(),
        202
    );
    let properties = lapin::BasicProperties::default().with_content_type(declared.into());
    world.amqp().await.publish_with("acme", utf16("amqp"), properties).await;
    receiver.gets(2).await.iter().for_each(|request| assert_carries_awkward_data(request.text()));
}

#[tokio::test]
async fn typed_input_gives_the_same_result_as_the_clean_form() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let utf16 =
        |text: &str| format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    node.post_raw("/v1/apps", utf16(r#"{"id": "acme"}"#)).await.is(201);
    let webhook = node.webhook("acme", json!({"url": format!("  {}\n", receiver.url)})).await;
    assert_eq!(webhook.json["url"], receiver.url);

    node.post_raw("/v1/apps/acme/events", format!("\u{FEFF}{}", awkward_event("bom"))).await.is(202);
    node.post_raw("/v1/apps/acme/events", utf16(&awkward_event("utf16"))).await.is(202);
    world.amqp().await.publish("acme", utf16(&awkward_event("amqp"))).await;
    let mut curl = std::process::Command::new("curl");
    curl.args([
        "--fail",
        "--noproxy",
        "*",
        "-H",
        &format!("Authorization: Bearer {}", node.token()),
        "-d",
        &awkward_event("curl"),
    ]);
    curl.arg(format!("{}/v1/apps/acme/events", node.url));
    tools::run(curl, "").await;
    receiver.gets(4).await.iter().for_each(|request| assert_carries_awkward_data(request.text()));
}

#[tokio::test]
async fn a_bad_message_over_amqp_is_a_dead_letter_with_its_bytes_and_the_next_flows() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    let (amqp, dead) = (world.amqp().await, world.amqp().await.tap_dead_letters().await);
    let (valid, oversized) =
        (awkward_event("lost"), format!(r#"{{"type":"a","data":"{}"}}"#, "x".repeat(1 << 20)));
    for (app, body, routing_key, cause) in [
        ("acme", &b"\xFF\x00not json"[..], "acme.invalid_event", "malformed JSON"),
        ("acme", b"", "acme.invalid_event", "JSON object"),
        ("acme", br#"{"type":"a"}"#, "acme.invalid_event", "`data` is required"),
        ("acme", br#"{"type":"a","data":1,"id":"a b"}"#, "acme.invalid_event", "`id`"),
        ("acme", oversized.as_bytes(), "acme.invalid_event", "larger than"),
        ("nobody", valid.as_bytes(), "nobody.unknown_app", "no such app"),
        ("no.such}app", valid.as_bytes(), "_unknown.unknown_app", "no such app"),
        ("nobody", br#"{"type": "a", "data": "without an id"}"#, "nobody.unknown_app", "no such app"),
    ] {
        amqp.publish(app, body).await;
        let (key, letter) = dead.next().await;
        assert_eq!(key, routing_key);
        assert!(text(&letter["error"]).contains(cause), "{}", letter["error"]);
        assert_eq!(BASE64_STANDARD.decode(text(&letter["original_base64"])).unwrap(), body);
    }
    // In base64 this one would be too large for the broker.
    let huge = vec![b'x'; 13 << 20];
    amqp.publish("acme", &huge).await;
    until("the huge dead letter", async || dead.try_next().await.is_some_and(|letter| letter.data == huge))
        .await;

    amqp.publish("acme", awkward_event("next")).await;
    assert_eq!(receiver.nth(1).await.id(), "next");
}

#[tokio::test]
async fn an_amqp_event_without_an_id_takes_its_message_id_or_gets_one() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    let (amqp, event) =
        (world.amqp().await, r#"{"type":"a","data":1,"occurred_at":"2026-01-02T04:04:05+01:00"}"#);
    for message_id in ["fits-1", "fits-1", "<does.not@fit>", "<does.not@fit>"] {
        amqp.publish_with("acme", event, BasicProperties::default().with_message_id(message_id.into())).await;
    }
    amqp.publish("acme", event).await;
    amqp.publish("acme", event).await;

    assert_eq!(receiver.gets(4).await[0].json()["timestamp"], "2026-01-02T03:04:05Z");
    world.quiet().await;
    let ids = receiver.ids();
    assert_eq!((receiver.count(), ids.len()), (4, 4));
    assert!(ids.contains("fits-1") && ids.iter().filter(|id| id.starts_with("evt_")).count() == 3);
}
