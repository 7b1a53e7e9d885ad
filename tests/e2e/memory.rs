//! One app cannot fill a node's memory or take all its sockets.

use hookladder_testkit::{Answer, Node, Receiver, Sse, unread_stream, until, usage};
use serde_json::json;

use crate::*;

pub fn large_event(id: usize) -> String {
    format!(r#"{{"type":"large","id":"e{id}","data":"{}"}}"#, "x".repeat(1_000_000))
}

/// It leaves out the pages of the program's own code, which grow with each feature and not with what a node is sent.
#[track_caller]
pub fn assert_peak_memory_under(megabytes: f64, node: &Node) {
    if cfg!(target_os = "linux") {
        let peak = usage::megabytes(node.pid(), "VmHWM") - usage::megabytes(node.pid(), "RssFile");
        assert!(peak < megabytes, "the node grew to {peak:.0} MB");
    }
}

#[tokio::test]
async fn a_large_event_is_in_memory_once_however_many_webhooks_it_has() {
    let (world, receiver) = (world(), Receiver::with(|_, _| Answer::held()));
    let node = world.start().await;
    let mut webhooks = Vec::new();
    for _ in 0..300 {
        webhooks.push(node.webhook("acme", json!({"url": receiver.url, "timeout": "2m"})).await);
    }
    node.post_raw("/v1/apps/acme/events", large_event(0)).await.is(202);
    until("every webhook's request", async || receiver.open() == 300).await;
    assert_peak_memory_under(140.0, &node);
    receiver.release();
    node.delivery(&webhooks[299], "succeeded").await;
}

#[tokio::test]
async fn a_backlog_of_large_events_does_not_come_into_memory_at_once() {
    let (world, receiver) = (world().with("DISPATCHER_BUDGET", "32MiB"), Receiver::answering(200));
    let (api, amqp) = (world.start_roles(&["api", "retrier"]).await, world.amqp().await);
    api.webhook("acme", json!({"url": receiver.url})).await;
    // The small events come first, so that the large ones meet a wide prefetch window.
    api.emit_many("acme", 1000..3000).await;
    for id in 0..300 {
        amqp.publish("acme", large_event(id)).await;
    }
    api.emit_many("acme", 3000..3500).await;
    let dispatcher = world.start_roles(&["dispatcher"]).await;
    for count in (100..=2800).step_by(100) {
        until("more to arrive", async || receiver.count() >= count).await;
    }
    world.quiet().await;
    assert_eq!((receiver.count(), receiver.ids().len()), (2800, 2800));
    assert_peak_memory_under(140.0, &dispatcher);
}

#[tokio::test]
async fn hanging_requests_hold_no_more_than_their_apps_share_of_the_memory() {
    let world = world().with("DISPATCHER_BUDGET", "16MiB");
    let (node, hanging, healthy) =
        (world.start().await, Receiver::with(|_, _| Answer::held()), Receiver::answering(200));
    let stuck = node.webhook("acme", json!({"url": hanging.url, "timeout": "2m"})).await;
    node.webhook("other", json!({"url": healthy.url})).await;
    for id in 0..8 {
        node.post_raw("/v1/apps/acme/events", large_event(id)).await.is(202);
    }
    node.deliveries(&stuck, "pending", 8).await;
    assert!(hanging.count() < 8, "{}", hanging.count());
    node.post_raw("/v1/apps/other/events", large_event(0)).await.is(202);
    healthy.gets(1).await;
    hanging.release();
    node.deliveries(&stuck, "succeeded", 8).await;
}

#[tokio::test]
async fn one_app_cannot_take_every_socket() {
    let world = world().with("MAX_OPEN_REQUESTS", 8);
    let (node, hanging, healthy) =
        (world.start().await, Receiver::with(|_, _| Answer::held()), Receiver::answering(200));
    let fields = json!({"url": hanging.url, "timeout": "2m", "max_in_flight": 10_000});
    let mut stuck = Vec::new();
    for _ in 0..10 {
        stuck.push(node.webhook("acme", fields.clone()).await);
    }
    node.webhook("other", json!({"url": healthy.url})).await;
    node.emit("acme", "one").await;
    for webhook in &stuck {
        node.deliveries(webhook, "pending", 1).await;
    }
    assert_eq!(hanging.count(), 6);
    node.emit("other", "one").await;
    healthy.gets(1).await;
}

#[tokio::test]
async fn streams_that_never_read_hold_a_bounded_amount_of_memory() {
    let world = world();
    let node = world.start().await;
    node.app("acme").await;
    node.app("other").await;
    let mut unread = Vec::new();
    for round in 0..2 {
        for kind in ["sse", "ws"] {
            for _ in 0..75 {
                unread
                    .push(unread_stream(&node, &format!("/v1/apps/acme/events/{kind}?lastEventId=0")).await);
            }
        }
        // The first streams get these live, and the second ones from the log.
        for id in round * 8..round * 8 + 8 {
            node.post_raw("/v1/apps/acme/events", large_event(id)).await.is(202);
        }
        until("all to be logged", async || node.metric("events_dispatched").await == (round * 8 + 8) as f64)
            .await;
    }
    node.emit("other", "one").await;
    let mut reader = Sse::open(node.request("GET", "/v1/apps/other/events/sse?lastEventId=0")).await;
    assert_eq!(reader.next().await.id, Some(1));
    assert_peak_memory_under(140.0, &node);
}
