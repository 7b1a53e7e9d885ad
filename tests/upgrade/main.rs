//! An upgrade from the released version: it makes data of every kind, runs beside this version under
//! load, and leaves. Nothing may be lost, and every record must open. Run it with `scripts/test-upgrade`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::Duration;

use hookladder_testkit::{Amqp, Answer, Api, Node, Receiver, Webhook, World, released_api, services, until};
use serde_json::{Value, json};

const NEW_BINARY: &str = env!("CARGO_BIN_EXE_hookladder");

/// How many events each of the apps that [`OldData`] describes gets from the released version.
const OLD_EVENTS: usize = 100;

/// Several times what the dispatchers of both versions hold together.
const BURST: usize = 3000;

/// An app with one webhook.
struct Customer {
    app: &'static str,
    receiver: Receiver,
    webhook: Webhook,
}

impl Customer {
    async fn new(api: &Api, app: &'static str, receiver: Receiver, mut fields: Value) -> Self {
        fields["url"] = receiver.url.clone().into();
        Self { app, webhook: api.webhook(app, fields).await, receiver }
    }

    async fn with_old_events(api: &Api, app: &'static str, status: u16, fields: Value) -> Self {
        let customer = Self::new(api, app, Receiver::answering(status), fields).await;
        api.emit_many(app, 0..OLD_EVENTS).await;
        customer
    }

    async fn assert_all_delivered(&self, api: &Api, count: usize) {
        api.deliveries(&self.webhook, "succeeded", count).await;
        api.deliveries(&self.webhook, "pending", 0).await;
        assert_eq!(self.receiver.ids().len(), count, "{}", self.app);
        assert!(self.receiver.requests().iter().all(|request| request.is_signed_with(&self.webhook.secret)));
    }
}

/// What the released version leaves behind.
struct OldData {
    delivered: Customer,
    dead: Customer,
    retrying: Customer,
    throttled: Customer,
    token: String,
    export: Value,
}

impl OldData {
    async fn create(api: &Api) -> Self {
        api.put("/v1/event-types/user.created", json!({"redact": ["password"]})).await.is(201);
        let with_everything =
            json!({"headers": {"X-Team": "billing"}, "filters": {"order.*": {"data.paid": [true]}}});
        let data = Self {
            delivered: Customer::with_old_events(api, "delivered", 200, with_everything).await,
            dead: Customer::with_old_events(api, "dead", 500, json!({"retry_schedule": []})).await,
            retrying: Customer::with_old_events(
                api,
                "retrying",
                500,
                json!({"retry_schedule": vec![20; 30]}),
            )
            .await,
            throttled: Customer::with_old_events(api, "throttled", 200, json!({"rate_limit": 0.2})).await,
            token: api.scoped("dead", &["write"]).await.token().into(),
            export: api.get("/v1/export").await.is(200),
        };
        api.deliveries(&data.delivered.webhook, "succeeded", OLD_EVENTS).await;
        api.deliveries(&data.dead.webhook, "failed", OLD_EVENTS).await;
        api.rows("/v1/dead-letters", "dead_letters", OLD_EVENTS).await;
        api.deliveries(&data.retrying.webhook, "pending", OLD_EVENTS).await;
        data
    }

    /// Every record that does not change by itself, as `api` shows it.
    async fn read(&self, api: &Api) -> Vec<Value> {
        let mut records = api.list("/v1/event-types", "event_types").await;
        // `change_beside` adds this one during the upgrade.
        records.retain(|event_type| event_type["type"] != "from.old");
        for Customer { app, webhook, .. } in [&self.delivered, &self.dead, &self.retrying, &self.throttled] {
            records.push(api.get(&format!("/v1/apps/{app}")).await.is(200));
            records.push(api.get(&webhook.path).await.is(200));
            records.extend(api.list(&format!("/v1/apps/{app}/tokens"), "tokens").await);
            records.extend(api.rows(&format!("/v1/apps/{app}/events"), "events", OLD_EVENTS).await);
        }
        for Customer { app, webhook, .. } in [&self.delivered, &self.dead] {
            for delivery in api.list(&format!("{}/deliveries", webhook.path), "deliveries").await {
                let id = delivery["id"].as_str().unwrap();
                records.push(api.get(&format!("/v1/apps/{app}/deliveries/{id}")).await.is(200));
            }
        }
        let tenant = api.with_token(&self.token);
        for letter in tenant.list("/v1/dead-letters", "dead_letters").await {
            records.push(
                tenant.get(&format!("/v1/dead-letters/{}", letter["id"].as_str().unwrap())).await.is(200),
            );
        }
        records
    }

    /// Mends each receiver's trouble, after which all that was left waiting must arrive.
    async fn finish(&self, api: &Api) {
        self.dead.receiver.answer(200);
        self.retrying.receiver.answer(200);
        api.with_token(&self.token).post("/v1/dead-letters/replay", json!({})).await.is(202);
        assert!(self.throttled.receiver.count() < OLD_EVENTS, "the backlog ended before the upgrade did");
        let activity = format!("{}/activity", self.throttled.webhook.path);
        let joined = async || api.get(&activity).await.is(200)["waiting"].as_u64().unwrap() as usize;
        until("what the released version left to be in its backlog", async || {
            joined().await + self.throttled.receiver.count() >= OLD_EVENTS
        })
        .await;
        api.patch(&self.throttled.webhook.path, json!({"rate_limit": null})).await.is(200);
        // An id that the released version saw is still a duplicate.
        api.emit(self.delivered.app, "e0").await;
        for customer in [&self.dead, &self.retrying, &self.throttled, &self.delivered] {
            customer.assert_all_delivered(api, OLD_EVENTS).await;
        }
        assert_eq!(self.delivered.receiver.count(), OLD_EVENTS);
    }
}

/// Later versions may add fields, but must show all that the released one did.
#[track_caller]
fn assert_contains(new: &Value, old: &Value) {
    match (new, old) {
        (Value::Object(_), Value::Object(fields)) => {
            fields.iter().for_each(|(name, old)| assert_contains(&new[name], old))
        }
        (Value::Array(new), Value::Array(old)) => {
            assert_eq!(new.len(), old.len());
            new.iter().zip(old).for_each(|(new, old)| assert_contains(new, old));
        }
        _ => assert_eq!(new, old),
    }
}

/// A receiver that fails the first attempt of one event in five, so that retries cross between versions.
fn flaky_receiver() -> Receiver {
    let failed = Mutex::new(BTreeSet::new());
    Receiver::with(move |request, _| {
        let fails =
            request.id().ends_with(['0', '5']) && failed.lock().unwrap().insert(request.id().to_owned());
        if fails { 500 } else { 200 }.into()
    })
}

/// Publishes the events `numbers` at about 100 a second, over AMQP and each of `apis` in turn.
async fn load(app: &str, numbers: std::ops::Range<usize>, apis: &[&Api], amqp: &Amqp) {
    let mut ticks = tokio::time::interval(Duration::from_millis(10));
    for number in numbers {
        ticks.tick().await;
        let id = format!("e{number}");
        match apis.get(number % (apis.len() + 1)) {
            Some(api) => api.emit(app, &id).await,
            None => {
                amqp.publish(app, json!({"type": "user.created", "id": id, "data": number}).to_string()).await
            }
        }
    }
}

/// What one version writes, the other reads and acts on.
async fn cross_over(writer: &Api, reader: &Api, app: &'static str) {
    let customer = Customer::new(writer, app, Receiver::answering(500), json!({"retry_schedule": []})).await;
    let tenant = writer.scoped(app, &["write", "publish"]).await;
    let same_tenant = reader.with_token(tenant.token());
    same_tenant.emit_many(app, 0..10).await;
    for api in [&tenant, &same_tenant] {
        api.rows("/v1/dead-letters", "dead_letters", 10).await;
    }
    customer.receiver.answer(200);
    same_tenant.completed(&tenant.post("/v1/dead-letters/replay", json!({})).await.is(202)).await;
    customer.assert_all_delivered(reader, 10).await;
}

/// The old node changes what the new one has journalled. Returns a revoked token.
async fn change_beside(old: &Api, new: &Api) -> String {
    let fields = json!({"url": "https://example.com/"});
    let (changed, deleted) =
        (new.webhook("changed", fields.clone()).await, new.webhook("changed", fields).await);
    let revoked = new.scoped("changed", &["read"]).await.token().to_owned();
    new.app("deleted").await;
    old.patch(&changed.path, json!({"description": "by the old node"})).await.is(200);
    old.scoped("changed", &["read"]).await;
    let token_path = format!("/v1/apps/changed/tokens/{}", revoked.split('.').nth(2).unwrap());
    for path in [&deleted.path, &token_path, "/v1/apps/deleted"] {
        old.delete(path).await.is(204);
    }
    old.put("/v1/event-types/from.old", json!({})).await.is(201);
    revoked
}

/// The new node skips a delivery. The old one must still be able to read the history and the dead letter.
async fn skip_beside(old: &Api, new: &Api) {
    let fields = json!({"retry_schedule": ["1h"]});
    let customer = Customer::new(old, "skipping", Receiver::answering(500), fields).await;
    old.emit(customer.app, "e0").await;
    let id = new.delivery(&customer.webhook, "pending").await["id"].as_str().unwrap().to_owned();
    new.post(&format!("/v1/apps/skipping/deliveries/{id}/skip"), json!({})).await.is(200);
    for api in [old, new] {
        assert_eq!(api.delivery(&customer.webhook, "failed").await["reason"], "skipped");
        assert_eq!(
            api.rows("/v1/dead-letters?app=skipping", "dead_letters", 1).await[0]["reason"],
            "skipped"
        );
    }
    new.delete("/v1/apps/skipping").await.is(204);
}

/// An app gets a lane, from whichever version first finds it behind.
async fn burst_beside(old: &Node, new: &Node, amqp: &Amqp) -> Customer {
    let slow = Receiver::with(|_, _| Answer::from(200).after(Duration::from_millis(20)));
    let customer = Customer::new(new, "bursting", slow, json!({})).await;
    let events =
        (0..BURST).map(|id| json!({"type": "user.created", "id": format!("e{id}"), "data": 1}).to_string());
    assert!(amqp.publish_all(customer.app, events).await.unwrap());
    until("a lane", async || [old, new].iter().any(|node| node.log().contains("gets a lane"))).await;
    customer
}

/// The dispatchers of both versions read the bundles of either's API.
async fn publish_batch_beside(node: &Node, app: &'static str) {
    let customer = Customer::new(node, app, Receiver::answering(200), json!({})).await;
    let before = node.metric("bundled_events_total").await;
    node.emit_many(app, 0..500).await;
    customer.assert_all_delivered(node, 500).await;
    assert!(node.metric("bundled_events_total").await > before);
}

/// The released version's bundles go to a queue that only its own dispatchers read, and none of those is left.
async fn publish_batch_through_last_old_api(world: &mut World, old_binary: &str, new: &Node) {
    let customer = Customer::new(new, "bundled-last", Receiver::answering(200), json!({})).await;
    world.binary = old_binary.into();
    // It makes bundles only while that queue has a consumer. This one finishes nothing, like a dispatcher that is then killed.
    let reader = world.amqp().await;
    let queue = reader.name("intake.bundles");
    let _consumer =
        reader.channel.basic_consume(queue, "".into(), Default::default(), Default::default()).await.unwrap();
    let (mut old, mut published) = (world.start_roles(&["api"]).await, 0);
    until("the released version to make bundles", async || {
        old.emit_many(customer.app, published..published + 100).await;
        published += 100;
        old.metric("bundled_events_total").await > 0.0
    })
    .await;
    old.stop().await;
    reader.connection.close(200, "".into()).await.unwrap();
    customer.assert_all_delivered(new, published).await;
}

/// An ordered webhook whose backlog the released version has filled.
struct OrderedBacklog(Customer);

impl OrderedBacklog {
    /// Each of these has a long line, and together they use all eight parts for those.
    const KEYS: usize = 40;
    const EVENTS_PER_KEY: usize = 105;

    async fn create(old: &Api, world: &World) -> Self {
        let (receiver, lent_before) = (Receiver::answering(200), world.lent_backlogs().await);
        let customer = Customer::new(old, "ordered", receiver, json!({"paused": true})).await;
        old.emit(customer.app, "from-before-it-was-ordered").await;
        old.backlog(&customer.webhook, 1).await;
        old.patch(&customer.webhook.path, json!({"ordered": true})).await.is(200);
        for key in 0..Self::KEYS {
            let event = |number| json!({"type": "user.created", "ordering_key": key, "data": [key, number]});
            let events = Vec::from_iter((0..Self::EVENTS_PER_KEY).map(event));
            old.post("/v1/apps/ordered/events/batch", json!({"events": events})).await.is(202);
        }
        old.backlog(&customer.webhook, 1 + Self::KEYS * Self::EVENTS_PER_KEY).await;
        assert_eq!(world.lent_backlogs().await, lent_before + 10);
        Self(customer)
    }

    /// It then drains slowly enough to pass from one version's readers to the other's, and back.
    async fn resume(&self, api: &Api) {
        api.patch(&self.0.webhook.path, json!({"paused": false, "rate_limit": 50})).await.is(200);
    }

    async fn wait_for_progress(&self) {
        self.0.receiver.gets(self.0.receiver.count() + 100).await;
    }

    async fn assert_drains_in_order(&self, api: &Api) {
        api.patch(&self.0.webhook.path, json!({"rate_limit": null})).await.is(200);
        self.0.receiver.gets(1 + Self::KEYS * Self::EVENTS_PER_KEY).await;
        self.0.assert_all_delivered(api, 1 + Self::KEYS * Self::EVENTS_PER_KEY).await;
        let mut by_key = BTreeMap::<u64, Vec<u64>>::new();
        for request in self.0.receiver.requests() {
            if let Ok([key, number]) = serde_json::from_value::<[u64; 2]>(request.json()["data"].take()) {
                by_key.entry(key).or_default().push(number);
            }
        }
        assert!(by_key.values().all(|numbers| numbers.iter().copied().eq(0..Self::EVENTS_PER_KEY as u64)));
    }
}

async fn start(world: &mut World, binary: &str) -> Node {
    world.binary = binary.into();
    world.start().await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deployment_of_the_released_version_is_upgraded_under_load() {
    let old_binary = std::env::var("RELEASED_BINARY").expect("run this with scripts/test-upgrade");
    let (rabbitmq, redis) = (services::rabbitmq(), services::redis());
    let mut world = World::on(&old_binary, &rabbitmq.url, &redis.url)
        .with("LADDER", "1s,15s")
        .with("PREFETCH", 128)
        .with("HISTORY_ENTRIES", 10_000)
        .with("HISTORY_BYTES", "64MiB");

    println!("The released version alone");
    let mut old = start(&mut world, &old_binary).await;
    released_api::exercise(&old).await;
    let data = OldData::create(&old).await;
    let records = Value::from(data.read(&old).await);
    let ordered = OrderedBacklog::create(&old, &world).await;
    let busy = Customer::new(&old, "busy", flaky_receiver(), json!({})).await;
    let amqp = world.amqp().await;

    println!("Both versions");
    let old_api = Api::clone(&old);
    let (mut new, ()) = tokio::join!(start(&mut world, NEW_BINARY), async {
        load(busy.app, 0..300, &[&old_api], &amqp).await
    });
    tokio::join!(async { load(busy.app, 300..1500, &[&old_api, &new], &amqp).await }, async {
        cross_over(&old, &new, "old-to-new").await;
        cross_over(&new, &old, "new-to-old").await;
    });
    for node in [&old, &new] {
        assert!(node.metric("events_dispatched").await > 100.0, "one version did none of the work");
        assert_contains(&data.read(node).await.into(), &records);
    }

    let revoked = change_beside(&old, &new).await;
    skip_beside(&old, &new).await;
    publish_batch_beside(&new, "bundled-by-new").await;
    publish_batch_beside(&old, "bundled-by-old").await;
    let bursting = burst_beside(&old, &new, &amqp).await;
    ordered.resume(&new).await;
    for node in [&mut old, &mut new] {
        ordered.wait_for_progress().await;
        node.stop().await;
        ordered.wait_for_progress().await;
        node.restart().await;
    }

    println!("This version alone");
    tokio::join!(async { load(busy.app, 1500..2000, &[&new], &amqp).await }, old.stop());
    publish_batch_through_last_old_api(&mut world, &old_binary, &new).await;
    assert_contains(&data.read(&new).await.into(), &records);
    data.finish(&new).await;
    busy.assert_all_delivered(&new, 2000).await;
    bursting.assert_all_delivered(&new, BURST).await;
    ordered.assert_drains_in_order(&new).await;
    until("no dead letter to be left", async || {
        new.list("/v1/dead-letters", "dead_letters").await.is_empty()
    })
    .await;
    released_api::exercise(&new).await;

    println!("Redis loses its data, and then the journal goes too");
    let export = new.get("/v1/export?limit=100").await.is(200);
    world.forget("*").await;
    until("the restore", async || new.get("/v1/export?limit=100").await.json == export).await;
    assert!(new.metric("journal_restored_apps_total").await >= 5.0);
    new.with_token(&revoked).get("/v1/me").await.is(401);
    new.stop().await;
    world.delete_journal().await;
    world.forget("*").await;
    new.restart().await;
    new.post("/v1/import", data.export.clone()).await.is(200);
    new.with_token(&data.token).get(&data.dead.webhook.path).await.is(200);
    new.emit(data.delivered.app, "imported").await;
    assert_eq!(data.delivered.receiver.nth(OLD_EVENTS + 1).await.header("x-team"), "billing");
}
