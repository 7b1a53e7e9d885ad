//! Redis forgets, and nodes restore it from the journal.

use hookladder_testkit::services::Redis;
use hookladder_testkit::{Answer, Api, Node, Receiver, Sse, Webhook, eventually, services, until};
use serde_json::json;

use crate::*;

/// The reply to a GET, once it is no longer 503.
pub async fn settled(api: &Api, path: &str) -> hookladder_testkit::Reply {
    eventually(path, async || Some(api.get(path).await).filter(|reply| reply.status != 503)).await
}

/// Changes of every kind, which must outlast what Redis forgets.
pub struct Changes {
    kept: Webhook,
    deleted: Webhook,
    revoked: Api,
    app_id: String,
    /// These come with [`Self::make`].
    added: Option<(Webhook, Api)>,
}

impl Changes {
    /// Creates what [`Self::make`] will change.
    pub async fn prepare(api: &Api, app_id: &str, receiver: &Receiver) -> Self {
        api.put("/v1/event-types/old.type", json!({})).await;
        Self {
            kept: api.webhook(app_id, json!({"url": format!("{}/before", receiver.url)})).await,
            deleted: api.webhook(app_id, json!({"url": format!("{}/deleted", receiver.url)})).await,
            revoked: api.scoped(app_id, &["read"]).await,
            app_id: app_id.into(),
            added: None,
        }
    }

    pub async fn make(&mut self, api: &Api, receiver: &Receiver) {
        let app_id = &self.app_id;
        api.patch(&self.kept.path, json!({"url": format!("{}/after", receiver.url)})).await.is(200);
        let rotated =
            api.post(&format!("{}/secret/rotate", self.kept.path), json!({"grace": 0})).await.is(200);
        self.kept.secret = text(&rotated["secret"]).into();
        api.delete(&self.deleted.path).await.is(204);
        let token_id = self.revoked.token().split('.').nth(2).unwrap();
        api.delete(&format!("/v1/apps/{app_id}/tokens/{token_id}")).await.is(204);
        api.delete("/v1/event-types/old.type").await;
        api.put("/v1/event-types/new.type", json!({"redact": ["card"]})).await;
        let webhook = api.webhook(app_id, json!({"url": format!("{}/added", receiver.url)})).await;
        self.added = Some((webhook, api.scoped(app_id, &["read"]).await));
    }

    /// Every answer before the right one must be 503.
    pub async fn assert_kept(&self, api: &Api) {
        let (added, token) = self.added.as_ref().unwrap();
        settled(&api.with_token(self.revoked.token()), &self.kept.path).await.is(401);
        settled(&api.with_token(token.token()), &added.path).await.is(200);
        settled(api, &self.deleted.path).await.is(404);
        let types = settled(api, "/v1/event-types").await.is(200)["event_types"].take();
        assert_eq!(json!([types.as_array().unwrap().len(), types[0]["redact"]]), json!([1, ["card"]]));
        let apps = settled(api, "/v1/apps?limit=100").await.is(200);
        assert!(apps["apps"].as_array().unwrap().iter().any(|app| app["id"] == self.app_id));
    }

    /// The receiver's next two requests, after `earlier` others, must be one event at the two present webhooks.
    pub async fn assert_delivered(&self, receiver: &Receiver, earlier: usize) {
        let mut requests = receiver.gets(earlier + 2).await.split_off(earlier);
        requests.sort_by_key(|request| request.uri.clone());
        assert!(requests[0].uri.ends_with("/added") && requests[1].uri.ends_with("/after"));
        assert!(requests[1].is_signed_with(&self.kept.secret));
    }
}

async fn start_on_own_redis() -> (Redis, World, Node) {
    let redis = services::redis();
    let world = world().with_redis(&redis.url);
    let node = world.start().await;
    (redis, world, node)
}

#[tokio::test]
async fn an_empty_redis_is_restored_and_waiting_events_reach_every_webhook() {
    let (receiver, (mut redis, world, node)) = (Receiver::answering(200), start_on_own_redis().await);
    let mut changes = Changes::prepare(&node, "acme", &receiver).await;
    changes.make(&node, &receiver).await;
    let export = node.get("/v1/export").await.is(200);

    redis.process.kill();
    world.amqp().await.publish("acme", awkward_event("meanwhile")).await;
    services::restart_empty(&mut redis);
    changes.assert_kept(&node).await;
    changes.assert_delivered(&receiver, 0).await;
    assert_eq!(node.get("/v1/export").await.is(200), export);
    world.quiet().await;
    assert_eq!((node.metric("dead_letters_total").await, receiver.count()), (0.0, 2));
    // The catalogue and the system app count too.
    assert_eq!(node.metric("journal_restored_apps_total").await, 3.0);
}

#[tokio::test]
async fn an_old_copy_of_redis_undoes_no_change_even_for_nodes_that_start_later() {
    let (receiver, (mut redis, world, mut node)) = (Receiver::answering(200), start_on_own_redis().await);
    let mut changes = Changes::prepare(&node, "acme", &receiver).await;
    node.app("reused").await;
    node.emit("reused", "of-the-first-owner").await;
    node.rows("/v1/apps/reused/events", "events", 1).await;
    node.app("deleted").await;
    let copy = services::copy_data(&redis);
    changes.make(&node, &receiver).await;
    for app in ["reused", "deleted"] {
        node.delete(&format!("/v1/apps/{app}")).await.is(204);
    }
    node.app("reused").await;
    // It compacts the journal, so that no entry speaks of the revoked token any more.
    node.post("/v1/reseal", json!({})).await.is(200);
    node.stop().await;

    services::restart_from(&mut redis, &copy);
    world.amqp().await.publish("acme", awkward_event("meanwhile")).await;
    node.respawn();
    until("the API", async || node.request("GET", "/v1/me").send().await.is_ok()).await;
    changes.assert_kept(&node).await;
    changes.assert_delivered(&receiver, 0).await;
    node.get("/v1/apps/deleted").await.is(404);
    assert!(node.list("/v1/apps/reused/events", "events").await.is_empty());
}

#[tokio::test]
async fn keys_that_vanish_without_a_restart_come_back() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let mut changes = Changes::prepare(&node, "acme", &receiver).await;
    changes.make(&node, &receiver).await;
    for pattern in ["*", "{acme}:*", "{_all}:*", "{_apps}:*"] {
        world.forget(pattern).await;
        changes.assert_kept(&node).await;
    }
    // As when Redis evicts it. Only a sweep notices that.
    world.forget("{acme}:config").await;
    until("the app", async || node.get("/v1/apps/acme").await.status == 200).await;
    changes.assert_kept(&node).await;
}

#[tokio::test]
async fn after_a_loss_deleted_work_is_still_cancelled_and_imported_work_goes_on() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start_roles(&["api", "dispatcher"]).await;
    let fields = json!({"url": receiver.url, "retry_schedule": [0.2]});
    let imported = node.webhook("imported", fields.clone()).await;
    let export = node.get("/v1/export").await.text;
    node.delete("/v1/apps/imported").await.is(204);
    node.post_raw("/v1/import", export).await.is(200);
    let (alone, with_app) = (node.webhook("a", fields.clone()).await, node.webhook("b", fields).await);
    for (app, webhook) in [("a", &alone), ("b", &with_app), ("imported", &imported)] {
        node.emit(app, app).await;
        node.delivery(webhook, "pending").await;
    }
    for path in [alone.path.as_str(), "/v1/apps/b"] {
        node.delete(path).await.is(204);
    }

    world.forget("*").await;
    receiver.answer(200);
    let _retrier = world.start_roles(&["retrier"]).await;
    assert_eq!(receiver.nth(4).await.id(), "imported");
    world.quiet().await;
    assert_eq!((node.metric("dead_letters_total").await, receiver.count()), (0.0, 4));
}

#[tokio::test]
async fn a_slow_publisher_loses_nothing_when_redis_goes_back_to_before_an_import() {
    let (receiver, (mut redis, world, node)) = (Receiver::answering(200), start_on_own_redis().await);
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": [2]})).await;
    let export = node.get("/v1/export").await.text;
    node.delete(&webhook.path).await.is(204);
    let copy = services::copy_data(&redis);
    node.post_raw("/v1/import", export).await.is(200);

    receiver.behave(|_, earlier| if earlier == 0 { 500 } else { 200 }.into());
    let mut headers = lapin::types::FieldTable::default();
    let an_hour_ago = jiff::Timestamp::now().as_millisecond() - 3_600_000;
    headers.insert("hookladder-accepted-at".into(), lapin::types::AMQPValue::LongLongInt(an_hour_ago));
    let properties = lapin::BasicProperties::default().with_headers(headers);
    world.amqp().await.publish_with("acme", awkward_event("slow"), properties).await;
    node.delivery(&webhook, "pending").await;
    services::restart_from(&mut redis, &copy);
    assert_eq!(receiver.nth(2).await.id(), "slow");
}

#[tokio::test]
async fn a_guard_copy_of_a_delivery_that_has_ended_is_dropped_even_after_redis_is_lost() {
    let receiver = Receiver::with(|_, _| Answer::held());
    let mut redis = services::redis();
    let world = world().with_redis(&redis.url);
    // Without a retrier, the copy stays in `due`.
    let (node, amqp) = (world.start_roles(&["api", "dispatcher"]).await, world.amqp().await);
    let webhook = node.webhook("acme", json!({"url": receiver.url, "timeout": "2m"})).await;
    node.emit("acme", "slow").await;
    until("the guard copy", async || amqp.depth("due").await == 1).await;
    receiver.release();
    node.delivery(&webhook, "succeeded").await;

    services::restart_empty(&mut redis);
    receiver.answer(200);
    settled(&node, "/v1/apps").await.is(200);
    let _retrier = world.start_roles(&["retrier"]).await;
    world.quiet().await;
    assert_eq!(receiver.count(), 1);
}

#[tokio::test]
async fn stream_clients_are_told_of_a_gap_and_no_sequence_is_used_again() {
    let (mut redis, _world, node) = start_on_own_redis().await;
    node.app("acme").await;
    let path = "/v1/apps/acme/events";
    let open = async |after: u64| {
        Sse::open(node.request("GET", &format!("{path}/sse")).header("Last-Event-ID", after)).await
    };
    let mut live = open(0).await;
    node.emit("acme", "kept").await;
    assert_eq!(live.next().await.id, Some(1));
    let copy = services::copy_data(&redis);
    node.emit("acme", "forgotten").await;
    assert_eq!(live.next().await.id, Some(2));

    services::restart_from(&mut redis, &copy);
    settled(&node, "/v1/apps").await.is(200);
    node.emit("acme", "after").await;
    node.emit("acme", "later").await;
    let logged = node.rows(path, "events", 3).await;
    let after = logged[1]["sequence"].as_u64().unwrap();
    assert!(after > 2 && logged[0]["sequence"] == after + 1 && logged[2]["sequence"] == 1);

    assert_eq!(live.next().await.event, "hookladder.gap");
    while live.next().await.id != Some(after) {}
    for position in [1, 2] {
        let mut resumed = open(position).await;
        assert!(resumed.next().await.data.contains(&format!(r#""next_sequence":{after}"#)));
        assert_eq!(resumed.next().await.id, Some(after));
        let polled = node.get(&format!("{path}?after={position}")).await.is(200);
        assert_eq!(json!([polled["gap"], polled["events"][0]["id"]]), json!([true, "after"]));
    }
    // A client that reads across the leap is told too, where it comes to it.
    let mut from_the_start = open(0).await;
    assert_eq!(from_the_start.next().await.id, Some(1));
    assert_eq!(from_the_start.next().await.event, "hookladder.gap");
    assert_eq!(open(after).await.next().await.id, Some(after + 1));

    services::restart_empty(&mut redis);
    settled(&node, "/v1/apps").await.is(200);
    node.emit("acme", "anew").await;
    assert!(node.rows(path, "events", 1).await[0]["sequence"].as_u64().unwrap() > after + 1);
}
