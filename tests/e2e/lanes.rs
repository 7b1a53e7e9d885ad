//! A burst delays only its own app. These check what passes what; the benchmark `lanes` measures the delays.

use std::time::Duration;

use futures_util::future::join_all;
use hookladder_amqp::names::IntakeQueue;
use hookladder_testkit::{Amqp, Answer, Node, Receiver, until};
use serde_json::json;

use crate::*;

const BURST: usize = 600;
const WEBHOOKS: usize = 10;

/// Each of these tests keeps two cores busy. Side by side, they would starve the broker that moves their events to a lane.
static ONE_AT_A_TIME: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

/// With this prefetch, a burst is many times what a dispatcher holds.
fn small_world() -> World {
    world().with("PREFETCH", 32)
}

/// Gives the app its webhooks, and returns their receiver.
async fn bursting_app(api: &Node, app: &str) -> Receiver {
    // An app that is the only one gets no lane.
    api.put("/v1/apps/neighbour", json!({})).await;
    let receiver = Receiver::answering(200);
    for _ in 0..WEBHOOKS {
        api.webhook(app, json!({"url": receiver.url, "events": ["a"]})).await;
    }
    receiver
}

/// Every second event has no id.
async fn burst(amqp: &Amqp, app: &str) {
    let event = |number: usize| {
        json!({"type": "a", "id": number.is_multiple_of(2).then_some(number), "data": number}).to_string()
    };
    assert!(amqp.publish_all(app, (0..BURST).map(event)).await.unwrap());
}

async fn assert_gets_the_burst_once(world: &World, receiver: &Receiver) {
    receiver.gets(BURST * WEBHOOKS).await;
    world.quiet().await;
    assert_eq!((receiver.count(), receiver.ids().len()), (BURST * WEBHOOKS, BURST));
}

/// A burst is queued, and one event of a quiet app behind it. That event must arrive while most of the burst waits.
async fn assert_quiet_app_passes(world: &World, bursting: &str) -> Node {
    let (api, amqp, quiet) =
        (world.start_roles(&["api", "retrier"]).await, world.amqp().await, Receiver::answering(200));
    let busy = bursting_app(&api, bursting).await;
    api.webhook("quiet", json!({"url": quiet.url})).await;
    // This leaves a busy machine time to declare and bind the lane.
    busy.behave(|_, _| Answer::from(200).after(Duration::from_millis(200)));
    burst(&amqp, bursting).await;
    api.emit("quiet", "behind").await;
    let dispatcher = world.start_roles(&["dispatcher"]).await;
    quiet.gets(1).await;
    assert!(busy.count() < BURST * WEBHOOKS / 4, "{} deliveries of the burst came first", busy.count());
    busy.answer(200);
    assert_gets_the_burst_once(world, &busy).await;
    dispatcher
}

#[tokio::test]
async fn a_quiet_app_passes_a_burst_and_the_lane_is_taken_back_afterwards() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let world = small_world();
    let (mut dispatcher, amqp) = (assert_quiet_app_passes(&world, "busy").await, world.amqp().await);
    assert!(dispatcher.log().contains("gets a lane"));
    until("the lane to be free", async || dispatcher.metric("lanes_in_use").await == 0.0).await;
    dispatcher.stop().await;
    amqp.publish("busy", awkward_event("later")).await;
    until("the shared route", async || amqp.depth("intake.0").await == 1).await;
}

#[tokio::test]
async fn system_events_get_a_lane_too() {
    let _turn = ONE_AT_A_TIME.lock().await;
    assert_quiet_app_passes(&small_world(), "_system").await;
}

#[tokio::test]
async fn lanes_and_order_work_with_shards() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let (world, receiver) = (small_world().with("SHARDS", 2), Receiver::answering(200));
    assert!(assert_quiet_app_passes(&world, "busy").await.log().contains("gets a lane"));
    let (node, _second) = (world.start().await, world.start_roles(&["dispatcher"]).await);
    order::ordered_webhook(&node, &receiver, json!({})).await;
    order::publish(&node, &["a"], 0..100).await;
    order::assert_arrive_in_order(&receiver, &["a"], 0..100).await;
}

#[tokio::test]
async fn the_only_app_gets_no_lane() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let (world, receiver) = (small_world(), Receiver::answering(200));
    let (node, amqp) = (world.start().await, world.amqp().await);
    for _ in 0..WEBHOOKS {
        node.webhook("only", json!({"url": receiver.url})).await;
    }
    burst(&amqp, "only").await;
    assert_gets_the_burst_once(&world, &receiver).await;
    assert!(!node.log().contains("gets a lane"));
}

#[tokio::test]
async fn an_ordered_burst_moves_out_of_its_neighbours_way_and_keeps_its_order() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let (world, busy, quiet) = (small_world(), Receiver::answering(200), Receiver::answering(200));
    let (node, second) = (world.start().await, world.start_roles(&["dispatcher"]).await);
    let shares_queue = |app: &String| IntakeQueue::ordered_for(app) == IntakeQueue::ordered_for("acme");
    let neighbour = (0..).map(|number| format!("app{number}")).find(shares_queue).unwrap();
    node.webhook(&neighbour, json!({"url": quiet.url, "ordered": true})).await;
    order::ordered_webhook(&node, &busy, json!({})).await;
    node.emit(&neighbour, "before").await;
    quiet.gets(1).await;

    let keys = ["a", "b", "c"];
    order::publish(&node, &keys, 0..400).await;
    node.emit(&neighbour, "behind").await;
    quiet.gets(2).await;
    order::assert_arrive_in_order(&busy, &keys, 0..400).await;
    assert!([&node, &second].iter().any(|node| node.log().contains("gets a lane")));
    assert_eq!(node.metric("duplicates").await, 0.0);
}

#[tokio::test]
async fn moved_events_keep_their_order_and_are_delivered_whatever_is_changed_while_they_wait_in_the_lane() {
    let (world, busy) = (small_world(), Receiver::answering(200));
    let node = world.start().await;
    let shares_queue = |app: &String| IntakeQueue::ordered_for(app) == IntakeQueue::ordered_for("acme");
    let neighbour = (0..).map(|number| format!("app{number}")).find(shares_queue).unwrap();
    node.webhook(&neighbour, json!({"url": "http://127.0.0.1:1/", "ordered": true, "paused": true})).await;
    let webhook = order::ordered_webhook(&node, &busy, json!({})).await;
    node.emit(&neighbour, "before").await;

    let keys = ["a", "b", "c"];
    order::publish(&node, &keys, 0..400).await;
    until("all to have their places", async || node.metric("events_dispatched").await == 1201.0).await;
    node.patch(&webhook.path, json!({"events": ["other"]})).await.is(200);
    node.patch("/v1/apps/acme", json!({"events": ["other"]})).await.is(200);
    order::assert_arrive_in_order(&busy, &keys, 0..400).await;
}

#[tokio::test]
async fn bursting_apps_take_turns_and_one_without_a_lane_loses_nothing() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let world = small_world().with("MAX_LANES", 2);
    let (api, amqp) = (world.start_roles(&["api", "retrier"]).await, world.amqp().await);
    let apps = ["one", "two", "three"];
    let receivers = join_all(apps.map(|app| bursting_app(&api, app))).await;
    for app in apps {
        burst(&amqp, app).await;
    }
    let dispatchers = tokio::join!(world.start_roles(&["dispatcher"]), world.start_roles(&["dispatcher"]));
    receivers[0].gets(BURST * WEBHOOKS).await;
    assert!(receivers.iter().all(|receiver| receiver.count() > BURST * WEBHOOKS / 4));
    for receiver in &receivers {
        assert_gets_the_burst_once(&world, receiver).await;
    }
    assert_eq!(world.queues_on_demand().await, ["lane.1"]);
    assert_eq!(dispatchers.0.metric("lanes_limit").await, 2.0);
}

#[tokio::test]
async fn a_lane_that_redis_forgets_is_still_read_and_is_unbound() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let world = small_world();
    let (api, mut dispatcher) =
        (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
    let (amqp, busy) = (world.amqp().await, bursting_app(&api, "busy").await);
    burst(&amqp, "busy").await;
    dispatcher.printed("gets a lane").await;
    dispatcher.stop().await;
    world.forget("{_lanes}:*").await;
    dispatcher.restart().await;
    assert_gets_the_burst_once(&world, &busy).await;
    until("the lane to be free", async || world.keys("{_lanes}:loans").await.is_empty()).await;
    dispatcher.stop().await;
    amqp.publish("busy", awkward_event("later")).await;
    until("the shared route", async || amqp.depth("intake.0").await == 1).await;
}

#[tokio::test]
async fn what_an_ids_earlier_app_left_in_a_lane_or_an_ordered_queue_does_not_reach_the_next() {
    for is_ordered in [false, true] {
        let (world, next) = (small_world(), Receiver::answering(200));
        let (api, mut dispatcher) =
            (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
        let (amqp, earlier) = (world.amqp().await, bursting_app(&api, "acme").await);
        if is_ordered {
            api.webhook("acme", json!({"url": earlier.url, "ordered": true})).await;
        } else {
            burst(&amqp, "acme").await;
            dispatcher.printed("gets a lane").await;
        }
        dispatcher.stop().await;
        let event = |number| json!({"type": "a", "id": format!("old{number}"), "data": 1}).to_string();
        assert!(amqp.publish_all("acme", (0..2000).map(event)).await.unwrap());
        world.forget("{_lanes}:loans").await;
        api.delete("/v1/apps/acme").await.is(204);
        api.webhook("acme", json!({"url": next.url})).await;
        dispatcher.restart().await;
        world.quiet().await;
        api.emit("acme", "new").await;
        next.gets(1).await;
        assert_eq!(next.ids(), ["new".to_owned()].into());
    }
}
