//! The short run of the fault suite, and queues that someone deletes.

use std::time::Duration;

use hookladder_testkit::faults::Plan;
use hookladder_testkit::{Receiver, faults, until};
use serde_json::json;

use crate::*;

#[tokio::test(flavor = "multi_thread")]
async fn no_fault_loses_or_reorders_an_accepted_event() {
    let longest = Duration::from_secs(4);
    let plan = Plan {
        events_per_second: 40,
        bulk_events_per_second: 10,
        rounds: 1,
        longest,
        finally: Vec::new(),
        events: 2000,
    };
    let report = faults::run(BINARY, plan).await;
    println!("{report:#?}");
    assert!(report.faults == 17 && report.reckoning.delivered >= 2000 && report.reckoning.dead > 0);
    assert!(report.order.checked >= 500);
}

#[tokio::test]
async fn deleted_queues_are_declared_again_and_nothing_accepted_afterwards_is_lost() {
    let (world, receiver) =
        (world(), Receiver::with(|_, earlier| if earlier == 0 { 500 } else { 200 }.into()));
    let (node, amqp) = (world.start().await, world.amqp().await);
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": ["5s"]})).await;
    for queue in world.queues() {
        amqp.channel.queue_delete(amqp.name(&queue), Default::default()).await.unwrap();
    }
    amqp.channel.exchange_delete(amqp.name("events"), Default::default()).await.unwrap();
    until("a publish to be accepted", async || {
        let status = node.post_raw("/v1/apps/acme/events", awkward_event("one")).await.status;
        assert!([202, 503].contains(&status));
        status == 202
    })
    .await;
    assert_eq!(node.delivery(&webhook, "succeeded").await["attempt_count"], 2);
}
