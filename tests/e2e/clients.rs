//! Publishers and API clients as they really are: other languages, compression, and pasted text.

use std::io::Write;

use flate2::write::{GzEncoder, ZlibEncoder};
use hookladder_testkit::{Receiver, Reply};
use lapin::BasicProperties;
use serde_json::json;

use crate::*;

const URL: &str = "https://receiver.invalid/hooks";

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn a_password_that_would_be_read_as_something_else_is_refused_and_never_echoed() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    let webhook = node.webhook("acme", json!({"url": URL})).await;
    for credentials in [
        "shop:2024#hush",
        "shop:2024/hush",
        "shop:2024?hush",
        "shop:#hush",
        "shop:a#hush",
        "a.b:1#hush",
        "shop:p@ss/hush",
    ] {
        let fields = json!({"url": format!("https://{credentials}@host/in")});
        for reply in [
            node.post("/v1/apps/acme/webhooks", fields.clone()).await,
            node.patch(&webhook.path, fields).await,
        ] {
            assert!(!reply.text.contains("hush"), "{}", reply.text);
            reply.refuses(422, "%23");
        }
    }
    for url in [
        "https://shop:2024%23hush@host/in",
        "https://example.com:8443/ann@example.com",
        "https://example.com/hooks/a@b/c",
        "http://receiver:8080/ann@example.com",
        "https://api:8443/in?to=ann@example.com",
    ] {
        node.webhook("acme", json!({"url": url})).await;
    }
}

#[tokio::test]
async fn an_empty_list_counts_as_an_empty_map() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.post("/v1/apps", json!({"id": "acme", "filters": []})).await.is(201);
    let webhook =
        node.webhook("acme", json!({"url": receiver.url, "headers": [], "filters": {"*": []}})).await;
    node.post(&format!("{}/secret/rotate", webhook.path), json!([])).await.is(200);
    node.put("/v1/event-types/a", json!({"schema": []})).await.is(201);
    let event = json!({"type": "a", "data": [], "attributes": []});
    node.publish("acme", event.clone()).await;
    world.amqp().await.publish("acme", event.to_string()).await;
    assert!(receiver.gets(2).await.iter().all(|request| request.json()["data"] == json!([])));
    node.patch(&webhook.path, json!({"headers": ["X-Key: 1"]})).await.refuses(422, "`headers`");
}

#[tokio::test]
async fn types_and_ids_of_other_systems_are_accepted_and_patterns_work_on_them() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    assert_eq!(node.post("/v1/apps", json!({"id": 7})).await.is(201)["id"], "7");
    let filters = json!({"orders/*": {"data": [true]}});
    node.webhook(
        "7",
        json!({"url": receiver.url, "events": ["orders/*", "user:*", "Shop::*"], "filters": filters}),
    )
    .await;
    node.put("/v1/event-types/orders%2Fcreate", json!({"schema": {"type": "boolean"}})).await.is(201);
    node.post("/v1/apps/7/events", json!({"type": "orders/create", "data": 1})).await.refuses(422, "schema");
    for (id, event_type, data) in [
        (39, "orders.create", true),
        (40, "orders/create", false),
        (41, "orders/create", true),
        (42, "user:created", false),
        (43, "Shop::Paid", false),
    ] {
        assert_eq!(
            node.publish("7", json!({"type": event_type, "id": id, "data": data})).await,
            id.to_string()
        );
    }
    node.rows("/v1/apps/7/events", "events", 5).await;
    world.quiet().await;
    assert_eq!(receiver.ids(), ["41", "42", "43"].map(String::from).into());
}

#[tokio::test]
async fn compressed_bodies_are_accepted_and_the_limit_counts_the_inflated_bytes() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, amqp) = (world.start().await, world.amqp().await);
    node.webhook("acme", json!({"url": receiver.url})).await;
    let post = |route: &str, encoding: &str, body: Vec<u8>| {
        let request = node.request("POST", &format!("/v1/apps/acme/{route}"));
        Reply::of(request.header("Content-Encoding", encoding).body(body))
    };
    let over_amqp = |body: Vec<u8>| {
        amqp.publish_with("acme", body, BasicProperties::default().with_content_encoding("gzip".into()))
    };
    let mut deflated = ZlibEncoder::new(Vec::new(), Default::default());
    deflated.write_all(awkward_event("deflate").as_bytes()).unwrap();

    post("events", "gzip", gzip(&awkward_event("one"))).await.is(202);
    post("events/batch", "gzip", gzip(&format!(r#"{{"events": [{}]}}"#, awkward_event("batch"))))
        .await
        .is(202);
    post("events", "deflate", deflated.finish().unwrap()).await.is(202);
    post("events", "gzip", awkward_event("mislabelled").into()).await.is(202);
    over_amqp(gzip(&awkward_event("amqp"))).await;
    receiver.gets(5).await.iter().for_each(|request| assert_carries_awkward_data(request.text()));

    let oversized = gzip(&format!(r#"{{"type":"a","data":"{}"}}"#, "x".repeat(2 << 20)));
    post("events", "gzip", oversized.clone()).await.refuses(413, "inflated");
    post("events", "gzip", gzip(&awkward_event("cut"))[..40].into()).await.refuses(400, "cut short");
    post("events", "br", vec![0x8B, 0xFF, 0x80]).await.refuses(400, "use gzip");
    over_amqp(oversized).await;
    let letter = node.rows("/v1/dead-letters", "dead_letters", 1).await.remove(0);
    assert!(text(&letter["error"]).contains("1048576 bytes"), "{letter}");
}

#[tokio::test]
async fn null_in_a_patch_brings_the_default_back() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    let own = json!({"id": "acme", "name": "Acme", "profile": "github", "events": ["a"]});
    node.post("/v1/apps", own).await.is(201);
    let defaults = node.webhook("acme", json!({"url": URL})).await.json;
    let own = json!({
        "url": URL, "description": "Mine", "events": ["a"], "profile": "stripe", "also_sign": ["standard"],
        "is_active": false, "filters": {"a": {"data": [1]}}, "timeout": 1, "rate_limit": 1,
    });
    let webhook = node.webhook("acme", own.clone()).await;
    let nulls = Map::from_iter(own.as_object().unwrap().keys().map(|field| (field.clone(), Value::Null)));
    let reset = node.patch(&webhook.path, nulls.clone().into()).await.is(200);
    for field in nulls.keys() {
        assert_eq!(reset[field], defaults[field], "{field}");
    }
    let app =
        node.patch("/v1/apps/acme", json!({"name": null, "profile": null, "events": null})).await.is(200);
    assert_eq!(json!([app["name"], app["profile"], app["events"]]), json!(["acme", "standard", ["*"]]));
}

#[tokio::test]
async fn what_was_read_can_be_edited_and_written_back() {
    let (world, receiver) = (world(), Receiver::answering(410));
    let node = world.start().await;
    let url = receiver.url.replace("//", "//user:password@");
    let webhook = node.webhook("acme", json!({"url": url, "headers": {"X-Key": "1"}})).await;
    node.emit("acme", "gone").await;
    node.delivery(&webhook, "failed").await;

    for (path, field) in [(webhook.path.as_str(), "description"), ("/v1/apps/acme", "name")] {
        let mut read = node.get(path).await.is(200);
        read[field] = "Edited".into();
        read["updated_at"] = 5.into();
        let mut written = node.patch(path, read.clone()).await.is(200);
        written["updated_at"] = 5.into();
        assert_eq!(written, read);
        for (field, value) in [("id", json!("another")), ("created_at", json!(1)), ("fixed", json!(true))] {
            node.patch(path, json!({field: value})).await.refuses(422, &format!("`{field}`"));
        }
    }
    node.post(&format!("{}/test", webhook.path), json!({})).await.is(200);
    assert_eq!(receiver.nth(2).await.header("authorization"), receiver.nth(1).await.header("authorization"));

    let event_type = node.put("/v1/event-types/a", json!({"description": "A"})).await.is(201);
    assert_eq!(node.put("/v1/event-types/a", event_type.clone()).await.is(200), event_type);
    node.put("/v1/event-types/b", event_type).await.refuses(422, "`type`");
}

#[tokio::test]
async fn a_pasted_secret_is_trimmed_and_a_stored_one_stays_as_it_is() {
    let receiver = Receiver::answering(200);
    let stored = format!("id = 'old'\nurl = '{}'\nsecret = \"tidy-secret\\n\"", receiver.url);
    let world = world()
        .with_config(&format!("[[apps]]\nid = 'acme'\nprofile = 'github'\n[[apps.webhooks]]\n{stored}"));
    let node = world.start_roles(&["api"]).await;
    let signs_with = async |path: &str, secret: &str| {
        node.post(&format!("{path}/test"), json!({})).await.is(200);
        let (request, github) =
            (receiver.requests().pop().unwrap(), hookladder_shared::Profile::builtin("github"));
        hookladder_shared::verify(github.unwrap(), &[secret], &request.headers, &request.body).is_ok()
    };
    let webhook = node.webhook("acme", json!({"url": receiver.url, "secret": "tidy-secret\n"})).await;
    assert!(webhook.secret == "tidy-secret" && signs_with(&webhook.path, "tidy-secret").await);
    node.patch(&webhook.path, json!({"secret": " patched\r\n"})).await.is(200);
    assert!(signs_with(&webhook.path, "patched").await);
    node.post(&format!("{}/secret/rotate", webhook.path), json!({"secret": "\u{FEFF}rotated\t"}))
        .await
        .is(200);
    assert!(signs_with(&webhook.path, "rotated").await);
    node.patch(&webhook.path, json!({"secret": "\n"})).await.refuses(422, "`secret`");
    assert!(signs_with("/v1/apps/acme/webhooks/old", "tidy-secret\n").await);
}
