//! The short run of the fault suite, and queues that someone deletes.

use std::cell::Cell;
use std::time::Duration;

use hookladder_testkit::faults::Plan;
use hookladder_testkit::{Receiver, faults, until};
use lapin::options::QueueDeclareOptions;
use lapin::types::{AMQPValue, FieldTable};
use serde_json::json;

use crate::*;

#[tokio::test(flavor = "multi_thread")]
async fn no_fault_loses_or_reorders_an_accepted_event() {
    let longest = Duration::from_secs(4);
    // Three brokers would need a release build and the machine to themselves; `scripts/test-faults` has those.
    let plan = Plan {
        broker_nodes: 1,
        events_per_second: 40,
        bulk_events_per_second: 10,
        rounds: 1,
        longest,
        finally: Vec::new(),
        events: 2000,
    };
    let report = faults::run(BINARY, plan).await;
    println!("{report:#?}");
    assert!(report.faults == 18 && report.reckoning.delivered >= 2000 && report.reckoning.dead > 0);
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

/// RabbitMQ then neither cancels the node's subscription nor sends it any message.
#[tokio::test]
async fn a_queue_that_is_declared_again_while_it_is_being_deleted_is_still_read() {
    let (world, receiver) =
        (world(), Receiver::with(|_, earlier| if earlier == 0 { 500 } else { 200 }.into()));
    let (node, deleter, declarer) = (world.start().await, world.amqp().await, world.amqp().await);
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": ["1s"]})).await;
    let mut arguments = FieldTable::default();
    arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
    arguments.insert("x-delivery-limit".into(), AMQPValue::LongLongInt(1_000_000_000));
    let declare = async || {
        let (name, durable) = (declarer.name("retries"), QueueDeclareOptions::durable());
        declarer.channel.queue_declare(name, durable, arguments.clone()).await.unwrap();
    };
    let is_deleted = Cell::new(false);
    let delete = async {
        deleter.channel.queue_delete(deleter.name("retries"), Default::default()).await.unwrap();
        is_deleted.set(true);
    };
    let keep_declaring = async {
        while !is_deleted.get() {
            declare().await;
        }
        declare().await;
    };
    tokio::join!(delete, keep_declaring);

    node.post_raw("/v1/apps/acme/events", awkward_event("one")).await.is(202);
    assert_eq!(node.delivery(&webhook, "succeeded").await["attempt_count"], 2);
}
