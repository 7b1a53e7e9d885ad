//! Events that the API publishes together in one message are each delivered as if they had come alone.

use futures_util::future::join_all;
use hookladder_testkit::{Answer, Api, Receiver, project, until};

use crate::*;

async fn publish_batch(api: &Api, app: &str, ids: impl IntoIterator<Item = String>) {
    let events = Vec::from_iter(ids.into_iter().map(|id| json!({"type": "a", "id": id, "data": id})));
    api.post(&format!("/v1/apps/{app}/events/batch"), json!({"events": events})).await.is(202);
}

fn numbered(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|number| format!("e{number}"))
}

/// Two events of `acme` and one of `other`, in format 1.
fn stored_bundle() -> Vec<u8> {
    std::fs::read(project().join("tests/fixtures/bundle-v1/several_apps.txt")).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn events_of_many_apps_share_messages_and_each_reaches_its_own_webhook_once() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, apps) = (world.start().await, Vec::from_iter((0..40).map(|number| format!("app{number}"))));
    let add_webhook =
        async |app: &String| node.webhook(app, json!({"url": format!("{}?{app}", receiver.url)})).await;
    join_all(apps.iter().map(add_webhook)).await;

    let (bundled_before, mut rounds) = (node.metric("bundled_events_total").await, 0);
    until("single events to be bundled", async || {
        // The first app has company of its own, and the others have none.
        let publishers = apps.iter().chain([&apps[0]; 10]).enumerate();
        let publish = async |(position, app): (usize, &String)| {
            let event = awkward_event(&format!("{app}-{rounds}-{position}"));
            node.post_raw(&format!("/v1/apps/{app}/events"), event).await.is(202)
        };
        join_all(publishers.map(publish)).await;
        rounds += 1;
        node.metric("bundled_events_total").await > bundled_before + 50.0
    })
    .await;
    receiver.gets(rounds * 50).await;
    world.quiet().await;
    assert_eq!([receiver.count(), receiver.ids().len()], [rounds * 50; 2]);
    for request in receiver.requests() {
        assert_eq!(request.uri.split_once('?').unwrap().1, request.id().split_once('-').unwrap().0);
        assert_carries_awkward_data(request.text());
    }
}

#[tokio::test]
async fn nothing_is_bundled_for_an_ordered_app() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let api = world.start().await;
    api.app("acme").await;
    // An empty batch leaves the app in the node's cache, without an ordered webhook.
    publish_batch(&api, "acme", []).await;

    api.webhook("acme", json!({"url": receiver.url, "ordered": true})).await;
    let bundled = api.metric("bundled_events_total").await;
    publish_batch(&api, "acme", numbered(50)).await;
    receiver.gets(50).await;
    assert!(receiver.requests().iter().map(|request| request.id().to_owned()).eq(numbered(50)));
    assert_eq!(api.metric("bundled_events_total").await, bundled);
}

#[tokio::test]
async fn killing_a_dispatcher_in_the_middle_of_a_bundle_repeats_only_its_open_requests() {
    let world = world();
    let receiver =
        Receiver::with(|request, _| if request.id() == "e7" { Answer::held() } else { 200.into() });
    let (api, mut dispatcher) =
        (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
    let webhook = api.webhook("acme", json!({"url": receiver.url})).await;
    publish_batch(&api, "acme", numbered(10)).await;
    api.deliveries(&webhook, "succeeded", 9).await;
    receiver.gets(10).await;

    dispatcher.kill();
    receiver.answer(200);
    dispatcher.restart().await;
    api.deliveries(&webhook, "succeeded", 10).await;
    world.quiet().await;
    assert_eq!((receiver.count(), receiver.nth(11).await.id()), (11, "e7"));
}

#[tokio::test]
async fn a_burst_of_bundles_gets_a_lane() {
    let (world, receiver) = (world().with("PREFETCH", 32), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    node.app("neighbour").await;
    let mut published = 0;
    until("bundles to reach the lane", async || {
        publish_batch(&node, "acme", (published..published + 1000).map(|number| number.to_string())).await;
        published += 1000;
        node.metric("lanes_in_use").await == 1.0
    })
    .await;
    publish_batch(&node, "acme", numbered(100)).await;
    receiver.gets(published + 100).await;
    world.quiet().await;
    assert_eq!([receiver.count(), receiver.ids().len()], [published + 100; 2]);
}

#[tokio::test]
async fn a_bundle_of_format_1_opens_even_in_quarantine_but_not_under_one_apps_routing_key() {
    for exchange in ["routes.lanes", "quarantine.bundles"] {
        let (world, acme, other) = (world(), Receiver::answering(200), Receiver::answering(200));
        let (node, amqp) = (world.start().await, world.amqp().await);
        node.webhook("acme", json!({"url": acme.url})).await;
        node.webhook("other", json!({"url": other.url})).await;

        amqp.publish("acme", stored_bundle()).await;
        node.rows("/v1/dead-letters?reason=invalid_event", "dead_letters", 1).await;
        assert_eq!(acme.count() + other.count(), 0);

        amqp.send(amqp.name(exchange), "_several".into(), &stored_bundle(), Default::default()).await;
        acme.gets(2).await;
        let request = other.nth(1).await;
        assert_eq!((request.id(), &request.json()["data"]), ("three", &json!({"n": 3})));
        assert!(request.header("traceparent").contains("4bf92f3577b34da6a3ce929d0e0e4736"));
    }
}

#[tokio::test]
async fn bundles_in_the_queues_of_0_2_0_are_delivered_even_if_they_arrive_after_the_upgrade() {
    for queue in ["intake.bundles", "quarantine.bundles"] {
        let (world, acme, other) = (world(), Receiver::answering(200), Receiver::answering(200));
        let amqp = world.amqp().await;
        let durable = lapin::options::QueueDeclareOptions::durable();
        amqp.channel.queue_declare(amqp.name(queue), durable, Default::default()).await.unwrap();
        amqp.channel
            .exchange_declare(
                amqp.name("old"),
                lapin::ExchangeKind::Fanout,
                Default::default(),
                Default::default(),
            )
            .await
            .unwrap();
        amqp.channel
            .queue_bind(amqp.name(queue), amqp.name("old"), "".into(), Default::default(), Default::default())
            .await
            .unwrap();
        let node = world.start().await;
        node.webhook("acme", json!({"url": acme.url})).await;
        node.webhook("other", json!({"url": other.url})).await;

        amqp.send(amqp.name("old"), "_several".into(), &stored_bundle(), Default::default()).await;
        acme.gets(2).await;
        assert_eq!(other.nth(1).await.id(), "three");
    }
}
