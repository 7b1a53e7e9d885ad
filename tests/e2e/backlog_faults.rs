//! A backlog goes on whatever happens to its reader, its record in Redis or its queue.

use std::time::Duration;

use hookladder_testkit::proxy::{Mode, Proxy};
use hookladder_testkit::{Answer, Node, Receiver, Request, Webhook, services, until};
use serde_json::json;

use crate::backlogs::{arrivals, ids, queue_in_order};
use crate::poison::publish_poison;
use crate::*;

/// A paused webhook with the events `e0` to `e39` in its backlog. Resumed, it takes them one at a time.
async fn forty_waiting(api: &Node, receiver: &Receiver) -> Webhook {
    let fields =
        json!({"url": receiver.url, "paused": true, "max_in_flight": 1, "rate_limit": 10, "timeout": 1});
    let webhook = api.webhook("acme", fields).await;
    queue_in_order(api, &webhook, 0..40, 0).await;
    webhook
}

#[tokio::test]
async fn a_stopping_dispatcher_hands_its_backlog_over_in_order_and_repeats_nothing() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (api, mut first) =
        (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
    let webhook = forty_waiting(&api, &receiver).await;
    let second = world.start_roles(&["dispatcher"]).await;
    api.set_paused(&webhook, false).await;
    receiver.gets(10).await;
    first.stop().await;
    api.deliveries(&webhook, "succeeded", 40).await;
    assert_eq!(arrivals(&receiver), ids(0..40));
    assert!(second.metric("attempts_total").await > 0.0);
}

#[tokio::test]
async fn another_dispatcher_takes_over_from_one_that_is_killed() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (api, mut first) =
        (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
    let webhook = forty_waiting(&api, &receiver).await;
    let _second = world.start_roles(&["dispatcher"]).await;
    api.set_paused(&webhook, false).await;
    receiver.gets(10).await;
    first.kill();
    api.deliveries(&webhook, "succeeded", 40).await;
    let mut arrived = arrivals(&receiver);
    arrived.dedup();
    assert_eq!(arrived, ids(0..40));
}

#[tokio::test]
async fn a_subscription_that_the_queue_grants_too_late_keeps_no_message() {
    let (broker, receiver) = (services::rabbitmq(), Receiver::answering(200));
    let world = world().with("AMQP_URL", &broker.url);
    let node = world.start().await;
    let webhook = forty_waiting(&node, &receiver).await;
    // A queue without a majority answers nothing either, and then all that it was asked.
    let tell_the_queue = |action: &str| {
        let script = format!("sys:{action}('%2F_{}.backlog.0').", world.namespace);
        assert!(broker.control(&["eval", &script]).unwrap().status.success());
    };
    tell_the_queue("suspend");
    node.set_paused(&webhook, false).await;
    node.printed(r#"backlog.0","error":"RabbitMQ did not answer in time"#).await;
    tell_the_queue("resume");
    node.deliveries(&webhook, "succeeded", 40).await;
}

#[tokio::test]
async fn what_an_earlier_reader_has_returned_does_not_trickle_through_the_first_prefetch() {
    const WORK: Duration = Duration::from_millis(400);
    let (world, receiver) = (world(), Receiver::with(|_, _| Answer::from(200).after(WORK)));
    let (node, amqp) = (world.start().await, world.amqp().await);
    let webhook = node.webhook("acme", json!({"url": receiver.url, "paused": true})).await;
    node.emit_many("acme", 0..200).await;
    node.backlog(&webhook, 200).await;
    while amqp.channel.basic_get(amqp.name("backlog.0"), Default::default()).await.unwrap().is_some() {}
    amqp.channel.close(200, "done".into()).await.unwrap();
    node.set_paused(&webhook, false).await;

    let requests = receiver.gets(200).await;
    let were_open_together = |run: &[Request]| run[run.len() - 1].at - run[0].at < WORK;
    assert!(requests.windows(16).any(were_open_together));
    assert_eq!(receiver.ids().len(), 200);
}

#[tokio::test]
async fn a_backlog_that_redis_forgets_is_found_again_and_stays_paused() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let mut node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "paused": true})).await;
    node.emit_many("acme", 0..100).await;
    node.backlog(&webhook, 100).await;

    world.forget("{_backlogs}:*").await;
    node.backlog(&webhook, 100).await;
    // This time no dispatcher remembers the queues either.
    node.stop().await;
    world.forget("{_backlogs}:*").await;
    node.restart().await;
    node.backlog(&webhook, 100).await;

    assert_eq!(receiver.count(), 0);
    node.set_paused(&webhook, false).await;
    receiver.gets(100).await;
    world.quiet().await;
    assert_eq!((receiver.count(), receiver.ids().len()), (100, 100));
}

#[tokio::test]
async fn a_queue_that_a_failover_shows_as_free_is_read_even_if_a_paused_webhook_borrows_it() {
    for is_borrowed in [false, true] {
        let (world, receiver, other) = (world(), Receiver::answering(200), Receiver::answering(200));
        let (api, mut dispatcher) =
            (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
        let webhook = api.webhook("acme", json!({"url": receiver.url, "paused": true})).await;
        let borrower = api.webhook("other", json!({"url": other.url, "paused": true})).await;
        api.emit_many("acme", 0..20).await;
        api.backlog(&webhook, 20).await;

        dispatcher.stop().await;
        world.forget("{_backlogs}:*").await;
        let key = |name| format!("{}:{{_backlogs}}:{name}", world.namespace);
        world.redis::<()>(&["HSET", &key("pool"), "size", "1"]).await;
        world.redis::<()>(&["ZADD", &key("free"), "0", "0"]).await;
        api.set_paused(&webhook, false).await;
        api.emit_many("other", 0..if is_borrowed { 5 } else { 1 }).await;
        api.set_paused(&borrower, is_borrowed).await;
        dispatcher.restart().await;

        api.deliveries(&webhook, "succeeded", 20).await;
        api.backlog(&borrower, if is_borrowed { 5 } else { 0 }).await;
    }
}

#[tokio::test]
async fn unreadable_messages_in_a_backlog_are_set_aside_and_the_rest_goes_on() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, amqp) = (world.start().await, world.amqp().await);
    let webhook = node.webhook("acme", json!({"url": receiver.url, "paused": true})).await;
    node.emit_many("acme", 0..10).await;
    node.backlog(&webhook, 10).await;
    // This one comes first, as what is in hand when the connection breaks can be set aside twice.
    publish_poison(&world, "", amqp.name("backlog.0").as_str(), "header", "breaks the client").await;
    amqp.put("backlog.0", "garbage").await;
    amqp.put("backlog.0", r#"{"v":2}"#).await;
    node.emit_many("acme", 10..20).await;
    node.backlog(&webhook, 23).await;

    node.set_paused(&webhook, false).await;
    node.deliveries(&webhook, "succeeded", 20).await;
    node.rows("/v1/dead-letters?reason=invalid_event", "dead_letters", 2).await;
    assert!(node.metric(r#"set_aside_total{reason="newer_format"}"#).await >= 1.0);
}

#[tokio::test]
async fn a_deleted_backlog_queue_is_declared_again() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, amqp) = (world.start().await, world.amqp().await);
    let webhook = node.webhook("acme", json!({"url": receiver.url, "paused": true})).await;
    node.emit("acme", "lost-with-the-queue").await;
    node.delivery(&webhook, "pending").await;
    amqp.channel.queue_delete(amqp.name("backlog.0"), Default::default()).await.unwrap();
    node.emit_many("acme", 0..10).await;
    // A publish that failed may be in the new queue all the same, beside the message that replaced it.
    let waiting = async || node.get(&format!("{}/activity", webhook.path)).await.is(200)["waiting"].as_u64();
    until("the new queue to fill", async || waiting().await >= Some(10)).await;
    node.set_paused(&webhook, false).await;
    node.deliveries(&webhook, "succeeded", 10).await;
    world.quiet().await;
    assert_eq!(receiver.count(), 10);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backlog_outlives_its_broker_being_killed() {
    let (mut rabbitmq, receiver) = (services::rabbitmq(), Receiver::answering(200));
    let world = World::on(BINARY, &rabbitmq.url, &services::SHARED_REDIS.url).short_ladder();
    let node = world.start().await;
    let webhook = forty_waiting(&node, &receiver).await;
    node.patch(&webhook.path, json!({"paused": false, "rate_limit": 5})).await.is(200);
    receiver.gets(20).await;
    rabbitmq.process.kill();
    tokio::task::block_in_place(|| rabbitmq.restart()).unwrap();
    until("all to arrive", async || receiver.ids().len() == 40).await;
    world.quiet().await;
}

#[tokio::test]
async fn a_dispatcher_that_is_cut_off_from_the_broker_alone_gives_up_its_backlog() {
    let (mut world, receiver) = (world(), Receiver::answering(200));
    let (api, direct) = (world.start_roles(&["api", "retrier"]).await, world.amqp_url.clone());
    let proxy = Proxy::to(services::SHARED_RABBITMQ.port);
    world.set("AMQP_URL", proxy.url(&direct));
    let _cut_off = world.start_roles(&["dispatcher"]).await;
    let webhook = api.webhook("acme", json!({"url": receiver.url, "paused": true})).await;
    api.emit_many("acme", 0..20).await;
    api.backlog(&webhook, 20).await;

    world.set("AMQP_URL", direct);
    let _second = world.start_roles(&["dispatcher"]).await;
    proxy.set(Mode::Cut);
    api.set_paused(&webhook, false).await;
    api.deliveries(&webhook, "succeeded", 20).await;
}

#[tokio::test]
async fn a_backlog_keeps_its_order_while_its_prefetch_grows_and_a_request_is_slow() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, amqp) = (world.start().await, world.amqp().await);
    let webhook =
        node.webhook("acme", json!({"url": receiver.url, "paused": true, "max_in_flight": 1})).await;
    node.emit_many("acme", 0..1).await;
    node.delivery(&webhook, "pending").await;
    // Deliveries join a backlog side by side. These go in one after another, so that their order is known.
    let app_epoch = node.get("/v1/export").await.is(200)["apps"][0]["app"]["created_at"].clone();
    for number in 1..800 {
        let message = json!({
            "v": 1, "app_id": "acme", "app_epoch": app_epoch, "webhook_id": webhook.id, "attempt": 1,
            "due_at": app_epoch, "sequence": number + 1, "accepted_at": app_epoch,
            "event": {"id": format!("e{number}"), "type": "a", "data": number},
        });
        amqp.put("backlog.0", message.to_string()).await;
    }
    receiver.behave(|_, earlier| {
        Answer::from(200).after(Duration::from_secs(if earlier == 345 { 3 } else { 0 }))
    });
    node.set_paused(&webhook, false).await;
    receiver.gets(800).await;
    assert_eq!(arrivals(&receiver), ids(0..800));
}

#[tokio::test]
async fn what_a_reader_held_at_a_pause_keeps_its_order_under_the_next_reader() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (api, mut dispatcher) =
        (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
    let webhook = forty_waiting(&api, &receiver).await;
    api.set_paused(&webhook, false).await;
    receiver.gets(6).await;
    api.set_paused(&webhook, true).await;
    dispatcher.stop().await;
    let sent = receiver.count();
    dispatcher.restart().await;
    let counted = async || dispatcher.metric(r#"backlog_deliveries{reason="paused"}"#).await as usize;
    until("the next reader", async || counted().await == 40 - sent).await;
    api.set_paused(&webhook, false).await;
    receiver.gets(40).await;
    assert_eq!(arrivals(&receiver), ids(0..40));
}
