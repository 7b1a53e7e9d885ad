//! The journal itself: how it is made, kept small, sealed, and reported on.

use futures_util::future::join_all;
use hookladder_model::journal::{Contents, Entry};
use hookladder_model::keyring::Keyring;
use hookladder_testkit::proxy::{Mode, Proxy};
use hookladder_testkit::{Amqp, Api, Node, Receiver, services, until};
use lapin::options::BasicGetOptions;
use serde_json::json;

use crate::journal::{Changes, settled};
use crate::*;

/// The journal's messages. It puts them back.
async fn messages(world: &World) -> Vec<Vec<u8>> {
    let (amqp, mut messages) = (world.amqp().await, Vec::new());
    while let Some(message) =
        amqp.channel.basic_get(amqp.name("journal"), BasicGetOptions::default()).await.unwrap()
    {
        messages.push(message.delivery.data);
    }
    amqp.channel.close(200, "done".into()).await.unwrap();
    messages
}

/// What the journal says of each app. No node may be running.
async fn journalled(world: &World) -> Vec<Entry> {
    let keyring: Keyring = world.get("ENCRYPTION_KEY").parse().unwrap();
    let mut contents = Contents::new(&keyring);
    messages(world).await.into_iter().for_each(|page| contents.add(page).unwrap());
    contents.apps().flat_map(Result::unwrap).collect()
}

async fn journal_check(api: &Api) -> Value {
    let checks = api.get("/v1/doctor").await.json["checks"].take();
    checks.as_array().unwrap().iter().find(|check| check["name"] == "journal").cloned().unwrap_or_default()
}

async fn wait_for_problem(node: &Node, problem: &str) {
    let series = format!(r#"journal_problem{{problem="{problem}"}}"#);
    until(problem, async || node.metric(&series).await == 1.0).await;
}

fn random_text(length: usize) -> String {
    let pieces = std::iter::repeat_with(hookladder_shared::ids::random::<96>);
    let letters = pieces.flat_map(String::into_bytes).filter(u8::is_ascii_alphanumeric);
    letters.take(length).map(char::from).collect()
}

async fn wait_until_nobody_inspects(world: &World) {
    until("the turn at the journal to end", async || world.keys("{_all}:journal_turn").await.is_empty())
        .await;
}

/// Has the hourly inspection begin now, and waits for its end.
async fn let_an_hour_pass(world: &World) {
    // One that is under way, such as a node's first, may have read the journal before the test's changes.
    wait_until_nobody_inspects(world).await;
    let state = format!("{}:{{_all}}:journal_state", world.namespace);
    let long_ago = (jiff::Timestamp::now().as_millisecond() - 3_600_000).to_string();
    world.redis::<()>(&["HSET", &state, "inspected_at", &long_ago]).await;
    until("an inspection", async || {
        world.redis::<String>(&["HGET", &state, "inspected_at"]).await != long_ago
    })
    .await;
}

/// An inspection's reader also holds the page that it has written, and the broker takes a moment to put that back.
async fn wait_for_one_message(amqp: &Amqp) {
    until("the journal to have one message", async || amqp.depth("journal").await == 1).await;
}

#[tokio::test]
async fn a_new_broker_gets_its_journal_from_redis() {
    let (mut world, receiver) = (world(), Receiver::answering(200));
    let mut node = world.start().await;
    let mut changes = Changes::prepare(&node, "acme", &receiver).await;
    changes.make(&node, &receiver).await;
    node.stop().await;

    let broker = services::rabbitmq();
    world.set("AMQP_URL", &broker.url);
    let node = world.start().await;
    until("the journal", async || journal_check(&node).await["ok"] == true).await;
    let_an_hour_pass(&world).await;
    world.forget("*").await;
    changes.assert_kept(&node).await;
}

#[tokio::test]
async fn a_journal_that_lost_some_changes_is_reported_and_mended_and_undoes_none() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, amqp) = (world.start().await, world.amqp().await);
    let mut changes = Changes::prepare(&node, "acme", &receiver).await;
    let_an_hour_pass(&world).await;
    let old_messages = messages(&world).await;
    changes.make(&node, &receiver).await;

    // The test takes the turn at the journal, so that no node can mend it yet.
    let turn = format!("{}:{{_all}}:journal_turn", world.namespace);
    until("the turn", async || world.redis(&["SETNX", &turn, "the test"]).await).await;
    amqp.channel.queue_purge(amqp.name("journal"), Default::default()).await.unwrap();
    for message in old_messages {
        amqp.put("journal", message).await;
    }
    node.patch("/v1/apps/acme", json!({"name": "Acme"})).await.is(200);
    wait_for_problem(&node, "missing").await;
    assert!(text(&journal_check(&node).await["detail"]).contains("RabbitMQ lacks the journal"));

    world.redis::<()>(&["DEL", &turn]).await;
    let_an_hour_pass(&world).await;
    assert_eq!(journal_check(&node).await["ok"], true);
    changes.assert_kept(&node).await;
    world.forget("*").await;
    changes.assert_kept(&node).await;
    assert_eq!(node.get("/v1/apps/acme").await.is(200)["name"], "Acme");
}

#[tokio::test]
async fn without_the_broker_creations_are_refused_and_other_changes_are_journalled_later() {
    let (world, proxy) = (world(), Proxy::to(services::SHARED_RABBITMQ.port));
    let world = {
        let url = proxy.url(&world.amqp_url);
        world.with("AMQP_URL", url)
    };
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": "https://example.com/"})).await;
    let token = node.scoped("acme", &["read"]).await;

    proxy.set(Mode::Cut);
    let revoke = format!("/v1/apps/acme/tokens/{}", token.token().split('.').nth(2).unwrap());
    node.delete(&revoke).await.refuses(503, "the change is in effect");
    token.get(&webhook.path).await.is(401);
    wait_for_problem(&node, "behind").await;
    node.post("/v1/apps", json!({"id": "new"})).await.refuses(503, "RabbitMQ");
    node.post(&format!("{}/secret/rotate", webhook.path), json!({})).await.refuses(503, "RabbitMQ");
    node.get("/v1/apps/new").await.is(404);

    proxy.set(Mode::Pass);
    until("the journal", async || journal_check(&node).await["ok"] == true).await;
    world.forget("*").await;
    settled(&token, &webhook.path).await.is(401);
    node.get(&webhook.path).await.is(200);
}

#[tokio::test]
async fn redis_is_restored_while_the_broker_refuses_publishers() {
    let (broker, mut redis, receiver) = (services::rabbitmq(), services::redis(), Receiver::answering(200));
    let world = World::on(BINARY, &broker.url, &redis.url);
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    redis.process.kill();
    world.amqp().await.publish("acme", awkward_event("waiting")).await;
    assert!(broker.control(&["set_vm_memory_high_watermark", "0.0000001"]).unwrap().status.success());
    services::restart_empty(&mut redis);
    assert_eq!(receiver.nth(1).await.id(), "waiting");
}

#[tokio::test]
async fn compaction_bounds_the_journal_and_takes_deleted_apps_out_of_it() {
    let world = world();
    let (mut node, amqp) = (world.start_roles(&["api"]).await, world.amqp().await);
    node.webhook("deleted", json!({"url": "https://example.com/", "description": "plain-marker"})).await;
    wait_until_nobody_inspects(&world).await;
    let pages = messages(&world).await;
    assert!(!pages.is_empty() && pages.iter().all(|page| !String::from_utf8_lossy(page).contains("marker")));
    node.delete("/v1/apps/deleted").await.is(204);
    let_an_hour_pass(&world).await;
    wait_for_one_message(&amqp).await;

    // Random text does not compress, so these changes come to more than the 4 MB that a journal may gain.
    for _ in 0..12 {
        let example = random_text(516_000);
        assert!(node.put("/v1/event-types/large", json!({"example": example})).await.status < 300);
    }
    until("a compaction", async || amqp.depth("journal").await < 8).await;
    let_an_hour_pass(&world).await;
    node.stop().await;
    let apps = journalled(&world).await;
    let deleted = apps.iter().find(|entry| entry.app_id == "deleted").unwrap();
    assert!(deleted.records.keys().eq(["gone"]));

    // Once its tombstone has expired, even its id goes.
    node.restart().await;
    world.forget("{deleted}:gone").await;
    until("its marks to go", async || {
        let_an_hour_pass(&world).await;
        world.keys("{deleted}:*").await.is_empty()
    })
    .await;
    node.stop().await;
    assert!(journalled(&world).await.iter().all(|entry| entry.app_id != "deleted"));
}

/// Has Redis forget everything and starts a node, which begins an inspection. The node reaches the service that `setting`
/// names through `proxy`, and is killed when that stalls.
async fn kill_during_inspection(world: &World, setting: &str, proxy: Proxy) {
    world.forget("*").await;
    let mut command = world.command(&["serve", "api"]);
    command.env(format!("HOOKLADDER_{setting}"), proxy.url(world.get(setting)));
    let mut node = Node::spawn(command);
    until("the proxy to stall", async || proxy.is_stalled()).await;
    node.kill();
}

#[tokio::test]
async fn killing_the_node_that_restores_or_compacts_loses_nothing() {
    let world = world();
    let (mut node, amqp) = (world.start_roles(&["api"]).await, world.amqp().await);
    // Random text does not compress. Each app has about 90 KB of it, so together they take two pages of about 550 KB.
    for number in 0..12 {
        let events = Vec::from_iter((0..1000).map(|_| random_text(90)));
        node.post("/v1/apps", json!({"id": format!("app{number}"), "events": events})).await.is(201);
    }
    let export = node.get("/v1/export").await.is(200);
    let_an_hour_pass(&world).await;
    node.stop().await;
    let pages = messages(&world).await;
    assert_eq!(pages.len(), 2);

    let half_of_the_apps = Proxy::stalling_after(services::SHARED_REDIS.port, 600_000);
    kill_during_inspection(&world, "REDIS_URL", half_of_the_apps).await;
    let restored = world.keys("{app*}:config").await.len();
    assert!((1..12).contains(&restored), "{restored}");
    node.restart().await;
    assert!(settled(&node, "/v1/export").await.is(200) == export);
    let_an_hour_pass(&world).await;
    node.stop().await;

    let one_and_a_half_pages = (pages[0].len() + pages[1].len() / 2) as i64;
    let proxy = Proxy::stalling_after(services::SHARED_RABBITMQ.port, one_and_a_half_pages);
    kill_during_inspection(&world, "AMQP_URL", proxy).await;
    until("both old pages, and the first new one", async || amqp.depth("journal").await == 3).await;
    world.forget("*").await;
    node.restart().await;
    assert!(settled(&node, "/v1/export").await.is(200) == export);
}

#[tokio::test]
async fn a_journal_with_more_messages_than_a_reader_can_hold_and_with_rubbish_is_read() {
    let world = world();
    let (mut node, amqp) = (world.start_roles(&["api"]).await, world.amqp().await);
    node.app("acme").await;
    node.stop().await;
    for _ in 0..21 {
        join_all((0..500).map(|_| amqp.put("journal", b"\xFF rubbish"))).await;
    }
    world.forget("*").await;
    node.restart().await;
    node.get("/v1/apps/acme").await.is(200);
    let_an_hour_pass(&world).await;
    wait_for_one_message(&amqp).await;
}

#[tokio::test]
async fn the_journal_follows_reseal_and_without_its_key_nothing_is_served_or_lost() {
    let mut world = world();
    let (old, new) = (world.get("ENCRYPTION_KEY").to_owned(), Keyring::generate_key());
    let mut node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": "https://example.com/"})).await;
    node.stop().await;

    world.forget("*").await;
    world.set("ENCRYPTION_KEY", &new);
    let mut node = Node::spawn(world.command(&["serve"]));
    node.printed("not in HOOKLADDER_ENCRYPTION_KEY").await;
    wait_for_problem(&node, "restoring").await;
    node.get(&webhook.path).await.refuses(503, "being restored");
    assert!(text(&journal_check(&node).await["detail"]).contains("not in HOOKLADDER_ENCRYPTION_KEY"));
    node.stop().await;

    world.set("ENCRYPTION_KEY", format!("{new},{old}"));
    let mut node = world.start().await;
    node.post("/v1/reseal", json!({})).await.is(200);
    node.stop().await;
    world.forget("*").await;
    world.set("ENCRYPTION_KEY", &new);
    world.start().await.get(&webhook.path).await.is(200);
}
