//! Small input that would take much memory gets a refusal that names a limit.

use std::io::Write;

use futures_util::future::join_all;
use hookladder_testkit::{Node, Receiver};
use rustix::process::{Pid, Resource, Rlimit};

use crate::memory::assert_peak_memory_under;
use crate::*;

/// If a limit is missing, the node must not take the machine with it. Its workers inherit the cap.
async fn start_capped(world: &World) -> Node {
    let node = world.start().await;
    #[cfg(target_os = "linux")]
    for (resource, most) in [(Resource::As, 4 << 30), (Resource::Cpu, 120)] {
        let limit = Rlimit { current: Some(most), maximum: Some(most) };
        rustix::process::prlimit(Pid::from_raw(node.pid() as i32), resource, limit).unwrap();
    }
    node
}

fn zeros(count: usize) -> String {
    format!("[{}0]", "0,".repeat(count - 1))
}

#[tokio::test]
async fn an_event_whose_refusal_is_costly_to_explain_is_refused_without_that() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, amqp) = (start_capped(&world).await, world.amqp().await);
    node.webhook("acme", json!({"url": receiver.url})).await;
    let kind = |name| json!({"type": "object", "properties": {"child": {"$ref": "#"}, "kind": {"const": name}}, "required": ["kind"]});
    node.put("/v1/event-types/tree", json!({"schema": {"oneOf": [kind("a"), kind("b")]}})).await.is(201);
    let tree = |leaf| json!({"type": "tree", "data": (0..24).fold(json!({"kind": leaf}), |child, _| json!({"child": child, "kind": "a"}))});

    node.post("/v1/apps/acme/events", tree("c")).await.refuses(422, "limit");
    amqp.publish("acme", tree("c").to_string()).await;
    assert_eq!(node.rows("/v1/dead-letters", "dead_letters", 1).await[0]["reason"], "invalid_event");
    node.publish("acme", tree("b")).await;
    receiver.gets(1).await;
    assert_peak_memory_under(140.0, &node);
}

#[tokio::test]
async fn a_schema_whose_patterns_are_costly_is_refused() {
    let world = world();
    let node = start_capped(&world).await;
    for (count, length) in [(200, 100), (20, 254)] {
        let pattern =
            |number| json!({"pattern": format!(r"^\p{{L}}[\p{{L}}\p{{N}} ]{{0,{}}}$", length + number)});
        let properties =
            Value::from_iter((0..count).map(|number| (format!("name{number}"), pattern(number))));
        node.put("/v1/event-types/named", json!({"schema": {"properties": properties}}))
            .await
            .refuses(422, "the limit of");
    }
    assert_peak_memory_under(140.0, &node);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_is_counted_before_its_events_take_memory() {
    let world = world();
    let node = start_capped(&world).await;
    node.app("acme").await;
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    write!(gzip, r#"{{"events":{}}}"#, zeros(8_000_000)).unwrap();
    let body = gzip.finish().unwrap();
    for reply in join_all((0..8).map(|_| node.post_raw("/v1/apps/acme/events/batch", body.clone()))).await {
        let is_one_too_many = reply.status == 503 && reply.text.contains("too many large requests");
        assert!(
            is_one_too_many || (reply.status == 413 && reply.text.contains("may hold 1000 events")),
            "{}",
            reply.text
        );
    }
    assert_peak_memory_under(140.0, &node);
}

#[tokio::test]
async fn an_import_is_counted_before_it_is_parsed() {
    let world = world();
    let node = start_capped(&world).await;
    let event_type =
        format!(r#"{{"v":1,"type":"a","created_at":0,"definition":{{"example":{}}}}}"#, zeros(30 << 20));
    node.post_raw("/v1/import", format!(r#"{{"v":1,"event_types":[{event_type}]}}"#))
        .await
        .refuses(413, "the limit of");
    assert_peak_memory_under(140.0, &node);
}

#[tokio::test]
async fn an_example_too_deep_to_export_is_refused() {
    let world = world();
    let node = start_capped(&world).await;
    let nested = (0..126).fold(json!(0), |inner, _| json!([inner]));
    node.put("/v1/event-types/deep", json!({"example": nested})).await.refuses(422, "nested more than 100");
}

#[tokio::test]
async fn the_catalogue_takes_no_more_than_can_be_restored() {
    let world = world();
    let node = start_capped(&world).await;
    let put = async |number: usize| {
        node.put(&format!("/v1/event-types/t{number}"), json!({"example": "x".repeat(1_040_000)})).await
    };
    // An import may go up to the limit and past it, and gets there faster.
    let event_type = |number| json!({"v": 1, "type": format!("t{number}"), "created_at": 0, "definition": {"example": "x".repeat(1_040_000)}});
    node.post("/v1/import", json!({"v": 1, "event_types": Vec::from_iter((0..15).map(event_type))}))
        .await
        .is(200);
    put(15).await.is(201);
    put(16).await.refuses(422, "limit is 16 MiB");
    assert_peak_memory_under(140.0, &node);
    let export = tools::run(client(&world, &node, &["export"]), "").await;
    assert!(tools::run(client(&world, &node, &["import"]), export).await.contains("16 event types"));
}
