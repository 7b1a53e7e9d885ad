//! Beyond one machine: clusters, failovers, TLS and shards.

use hookladder_testkit::services::{PASSWORD, RabbitMqOptions, Redis, RedisOptions, free_port};
use hookladder_testkit::tls::Authority;
use hookladder_testkit::{Cluster, Node, Receiver, Sse, eventually, services, until};
use serde_json::json;

use crate::journal::{Changes, settled};
use crate::*;

/// Publishes the events `e<number>` one by one, each until it is accepted.
async fn insist(node: &Node, app: &str, numbers: std::ops::Range<usize>) {
    for number in numbers {
        until("an event to be accepted", async || {
            let reply =
                node.post_raw(&format!("/v1/apps/{app}/events"), awkward_event(&format!("e{number}"))).await;
            assert!([202, 503].contains(&reply.status), "{}", reply.text);
            reply.status == 202
        })
        .await;
    }
}

/// Fails each event's first attempt, and keeps the ids that it has accepted.
fn reluctant() -> (Receiver, impl Fn() -> usize) {
    let seen = std::sync::Arc::new(std::sync::Mutex::new(std::collections::BTreeMap::<String, usize>::new()));
    let counts = seen.clone();
    let receiver = Receiver::with(move |request, _| {
        let mut counts = counts.lock().unwrap();
        let count = counts.entry(request.id().into()).or_default();
        *count += 1;
        if *count == 1 { 500 } else { 200 }.into()
    });
    (receiver, move || seen.lock().unwrap().values().filter(|count| **count > 1).count())
}

/// Uses everything that touches a service: deliveries, retries, streams, dead letters and replays.
pub async fn exercise(node: &Node, app: &str) {
    let receiver = Receiver::with(|_, earlier| if earlier < 2 { 500 } else { 200 }.into());
    let webhook =
        node.webhook(app, json!({"url": receiver.url, "retry_schedule": [0.2], "rate_limit": 50})).await;
    let mut stream = Sse::open(node.request("GET", &format!("/v1/apps/{app}/events/sse"))).await;
    node.emit(app, "one").await;
    assert!(stream.next().await.data.contains("one"));
    node.rows(&format!("/v1/dead-letters?app={app}"), "dead_letters", 1).await;
    node.post("/v1/dead-letters/replay", json!({"app": app})).await.is(202);
    assert_eq!(node.delivery(&webhook, "succeeded").await["attempt_count"], 3);
    assert_eq!(node.get("/v1/doctor").await.is(200)["ok"], true);
    node.delete(&format!("/v1/apps/{app}")).await.is(204);
}

async fn ask<T: redis::FromRedisValue>(server: &Redis, words: &[&str]) -> T {
    World::on(BINARY, "", &server.url).redis(words).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rabbitmq_cluster_loses_its_leader_and_no_event() {
    let mut cluster = Cluster::start();
    let world = World::on(BINARY, &cluster.url(), &services::SHARED_REDIS.url).short_ladder();
    let (node, (receiver, delivered)) = (world.start().await, reluctant());
    node.webhook("acme", json!({"url": receiver.url, "retry_schedule": ["5s", "5s"]})).await;
    insist(&node, "acme", 0..50).await;
    tokio::join!(insist(&node, "acme", 50..150), async {
        receiver.gets(60).await;
        cluster.brokers[0].process.kill();
    });
    until("every event to be delivered", async || delivered() == 150).await;
    exercise(&node, "after").await;
}

/// A primary, its replica and a Sentinel, and a world on them.
async fn sentinel_trio() -> ([Redis; 3], World) {
    let primary = services::redis_with(&services::redis_options("repl-diskless-sync-delay 0"));
    let replica = format!("replicaof 127.0.0.1 {}\nmasterauth {PASSWORD}", primary.port);
    let replica = services::redis_with(&services::redis_options(&replica));
    until("the replica", async || ask::<String>(&replica, &["INFO"]).await.contains("master_link_status:up"))
        .await;
    let config = format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel auth-pass main {PASSWORD}\n\
         sentinel down-after-milliseconds main 3000\nsentinel failover-timeout main 10000",
        primary.port
    );
    let sentinel = services::redis_with(&RedisOptions { sentinel: true, ..services::redis_options(&config) });
    until("Sentinel to know it", async || ask::<String>(&sentinel, &["INFO"]).await.contains("slaves=1"))
        .await;

    let url =
        format!("redis+sentinel://:{PASSWORD}@127.0.0.1:{}/main?sentinel_password={PASSWORD}", sentinel.port);
    ([primary, replica, sentinel], world().with("REDIS_URL", url))
}

#[tokio::test]
async fn sentinel_promotes_a_replica_and_everything_goes_on() {
    let ([mut primary, replica, _sentinel], world) = sentinel_trio().await;
    let (node, (receiver, delivered)) = (world.start().await, reluctant());
    node.webhook("acme", json!({"url": receiver.url, "retry_schedule": ["1s", "1s"]})).await;
    let key = format!("{}:{{acme}}:config", world.namespace);
    until("the webhook to be replicated", async || ask::<u8>(&replica, &["HLEN", &key]).await == 3).await;
    insist(&node, "acme", 0..50).await;
    primary.process.kill();
    insist(&node, "acme", 50..100).await;
    until("every event to be delivered", async || delivered() == 100).await;
    exercise(&node, "after").await;
}

#[tokio::test]
async fn a_failover_to_a_replica_that_lagged_undoes_no_change() {
    let ([mut primary, replica, _sentinel], world) = sentinel_trio().await;
    let (node, receiver) = (world.start().await, Receiver::answering(200));
    let mut changes = Changes::prepare(&node, "acme", &receiver).await;
    ask::<()>(&primary, &["WAIT", "1", "0"]).await;
    // The replica can no longer sign in, so it misses what follows.
    ask::<()>(&replica, &["CONFIG", "SET", "masterauth", "wrong"]).await;
    ask::<()>(&primary, &["CLIENT", "KILL", "TYPE", "replica"]).await;
    changes.make(&node, &receiver).await;
    primary.process.kill();
    world.amqp().await.publish("acme", awkward_event("meanwhile")).await;
    changes.assert_kept(&node).await;
    changes.assert_delivered(&receiver, 0).await;
    assert!(node.metric("journal_restored_apps_total").await >= 2.0);
}

/// Three primaries, and a world on them.
pub async fn redis_cluster(node_timeout_ms: u32) -> (Vec<Redis>, World) {
    let mut servers: Vec<(Redis, String)> = Vec::new();
    for slots in [["0", "5000"], ["5001", "11000"], ["11001", "16383"]] {
        let bus = free_port().unwrap().to_string();
        let server = services::redis_with(&services::redis_options(&format!(
            "cluster-enabled yes\ncluster-port {bus}\ncluster-require-full-coverage no\ncluster-node-timeout {node_timeout_ms}"
        )));
        ask::<()>(&server, &["CLUSTER", "ADDSLOTSRANGE", slots[0], slots[1]]).await;
        for (other, other_bus) in &servers {
            ask::<()>(&server, &["CLUSTER", "MEET", "127.0.0.1", &other.port.to_string(), other_bus]).await;
        }
        servers.push((server, bus));
    }
    let servers: Vec<Redis> = servers.into_iter().map(|(server, _)| server).collect();
    for server in &servers {
        // As full coverage is not required, a node is "ok" before it has heard of the others' slots.
        until("the cluster", async || {
            let info: String = ask(server, &["CLUSTER", "INFO"]).await;
            info.contains("state:ok") && info.contains("slots_ok:16384")
        })
        .await;
    }
    let hosts: Vec<_> = servers.iter().map(|server| format!("127.0.0.1:{}", server.port)).collect();
    (servers, world().with("REDIS_URL", format!("redis+cluster://:{PASSWORD}@{}", hosts.join(","))))
}

#[tokio::test]
async fn a_busy_apps_slot_is_moved_to_another_node_and_its_deliveries_go_on() {
    let ((servers, world), receiver) = (redis_cluster(15_000).await, Receiver::answering(200));
    let (node, amqp) = (world.start().await, world.amqp().await);
    // The slot of `b` is 3300. It becomes the lowest of its node, which is the one that a reshard moves.
    let [source, target, _] = &servers[..] else { unreachable!() };
    let target_id: String = ask(target, &["CLUSTER", "MYID"]).await;
    let reshard = async |slots: &str| {
        let mut cli = std::process::Command::new(Redis::program().unwrap().with_file_name("redis-cli"));
        cli.env("REDISCLI_AUTH", PASSWORD).args([
            "--cluster",
            "reshard",
            &format!("127.0.0.1:{}", source.port),
        ]);
        cli.args([
            "--cluster-from",
            &ask::<String>(source, &["CLUSTER", "MYID"]).await,
            "--cluster-to",
            &target_id,
        ]);
        cli.args(["--cluster-slots", slots, "--cluster-pipeline", "100", "--cluster-yes"]);
        tools::run(cli, "").await
    };
    reshard("3300").await;
    let webhook = node.webhook("b", json!({"url": receiver.url})).await;
    let fill = "for n = 1, 170000 do redis.call('SET', KEYS[1] .. n, n) end";
    ask::<()>(source, &["EVAL", fill, "1", &format!("{}:{{b}}:e:", world.namespace)]).await;
    node.emit("b", "before").await;
    receiver.gets(1).await;

    let (mut published, has_ended) = (1, std::cell::Cell::new(false));
    let load = async {
        let mut ticks = tokio::time::interval(std::time::Duration::from_millis(50));
        while !has_ended.get() {
            assert!(published < 1200, "the reshard does not end");
            ticks.tick().await;
            amqp.publish("b", awkward_event(&format!("e{published}"))).await;
            published += 1;
        }
    };
    tokio::join!(load, async {
        reshard("1").await;
        has_ended.set(true);
    });
    assert_eq!(ask::<usize>(source, &["CLUSTER", "COUNTKEYSINSLOT", "3300"]).await, 0);
    // The app is on another server now, so it is checked against the journal first.
    settled(&node, &webhook.path).await.is(200);
    node.deliveries(&webhook, "succeeded", published).await;
    assert_eq!(node.list("/v1/apps/b/events", "events").await.len(), published);
}

#[tokio::test]
async fn each_shard_of_a_cluster_can_be_lost_or_go_back_in_time() {
    let ((mut servers, world), receiver) = (redis_cluster(15_000).await, Receiver::answering(200));
    let (node, amqp, mut apps) = (world.start().await, world.amqp().await, Vec::new());
    // Their slots are 3300, 7365 and 15495, one on each shard.
    let app_ids = ["b", "c", "a"];
    for app in app_ids {
        apps.push(Changes::prepare(&node, app, &receiver).await);
    }
    let copies = Vec::from_iter(servers.iter().map(services::copy_data));
    for changes in &mut apps {
        changes.make(&node, &receiver).await;
    }
    for (shard, is_empty) in [(0, false), (1, false), (2, false), (0, true), (1, true), (2, true)] {
        match is_empty {
            true => services::restart_empty(&mut servers[shard]),
            false => services::restart_from(&mut servers[shard], &copies[shard]),
        }
        let earlier = receiver.count();
        amqp.publish(app_ids[shard], awkward_event(&format!("e{earlier}"))).await;
        for changes in &apps {
            changes.assert_kept(&node).await;
        }
        apps[shard].assert_delivered(&receiver, earlier).await;
    }
    assert_eq!(node.metric("dead_letters_total").await, 0.0);
}

#[tokio::test]
async fn while_one_primary_of_a_cluster_is_down_the_apps_of_the_others_go_on() {
    const STUCK: usize = 300;
    // In turn, they hold the catalogue, the system app and the pools.
    let apps = ["b", "c", "a"];
    for dead in 0..3 {
        let (mut servers, world) = redis_cluster(2000).await;
        let (world, receivers) = (world.with("PREFETCH", 32), apps.map(|_| Receiver::answering(200)));
        let (node, amqp) = (world.start().await, world.amqp().await);
        for (app, receiver) in apps.iter().zip(&receivers) {
            node.webhook(app, json!({"url": receiver.url})).await;
            node.emit(app, "before").await;
            receiver.gets(1).await;
        }
        world.quiet().await;

        servers[dead].process.kill();
        let events = (0..STUCK).map(|number| awkward_event(&format!("e{number}")));
        assert!(amqp.publish_all(apps[dead], events).await.unwrap());
        for living in (0..3).filter(|index| *index != dead) {
            amqp.publish(apps[living], awkward_event("behind")).await;
            insist(&node, apps[living], 0..1).await;
            receivers[living].gets(3).await;
        }
        assert_eq!(receivers[dead].count(), 1);

        servers[dead].restart().unwrap();
        until("the parked events", async || receivers[dead].ids().len() == 1 + STUCK).await;
    }
}

#[tokio::test]
async fn a_redis_cluster_serves_apps_on_all_its_nodes() {
    let (servers, world) = redis_cluster(15_000).await;
    let node = world.start().await;
    // Their slots are 3300, 7365 and 15495.
    for (app, server) in ["b", "c", "a"].into_iter().zip(&servers) {
        exercise(&node, app).await;
        assert!(ask::<bool>(server, &["EXISTS", &format!("{}:{{{app}}}:gone", world.namespace)]).await);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn both_services_are_reached_over_tls_with_passwords() {
    let (authority, [amqps, rediss]) = (Authority::create(), [(); 2].map(|()| free_port().unwrap()));
    let [ca, cert, key] = ["ca", "cert", "key"].map(|name| authority.file(name));
    let config = format!(
        "listeners.ssl.1 = 127.0.0.1:{amqps}\nssl_options.cacertfile = {ca}\nssl_options.certfile = {cert}\n\
         ssl_options.keyfile = {key}\nssl_options.verify = verify_none"
    );
    let mut rabbitmq = services::rabbitmq_with(&RabbitMqOptions { config, ..services::rabbitmq_options() });
    let config = format!("tls-port {rediss}\ntls-cert-file {cert}\ntls-key-file {key}\ntls-auth-clients no");
    let redis = services::redis_with(&services::redis_options(&config));
    let world = World::on(BINARY, &rabbitmq.url, &redis.url)
        .short_ladder()
        .with("AMQP_URL", format!("amqps://hookladder:{PASSWORD}@localhost:{amqps}"))
        .with("REDIS_URL", format!("rediss://:{PASSWORD}@localhost:{rediss}"));

    let untrusting = Node::spawn(world.command(&["serve", "dispatcher"]));
    let log = eventually("both to be refused", async || {
        Some(untrusting.log()).filter(|log| log.contains(r#""service":"redis""#) && log.contains("RabbitMQ"))
    });
    assert!(!log.await.contains(PASSWORD) && !untrusting.is_ready().await);
    drop(untrusting);

    let world = world.with("SERVICE_CA_FILE", ca);
    let (node, amqp) = (world.start().await, world.amqp().await);
    exercise(&node, "acme").await;
    // The quarantine is read over a connection of another kind.
    amqp.send(amqp.name("quarantine"), "nobody".into(), awkward_event("q").as_bytes(), Default::default())
        .await;
    node.rows("/v1/dead-letters?app=nobody", "dead_letters", 1).await;
    rabbitmq.process.kill();
}

#[tokio::test]
async fn changing_the_number_of_shards_loses_nothing_and_publishers_do_not_notice() {
    let (mut world, receiver) = (world(), Receiver::answering(200));
    let (api, amqp) = (world.start_roles(&["api"]).await, world.amqp().await);
    let apps: Vec<String> = (0..20).map(|number| format!("app{number}")).collect();
    for app in &apps {
        api.webhook(app, json!({"url": receiver.url})).await;
    }
    let publish = async |round: &str| {
        for app in apps.iter().cycle().take(40) {
            amqp.publish(app, awkward_event(&format!("{app}-{round}"))).await;
        }
    };
    for (shards, round) in [(3, "up"), (1, "down")] {
        world.set("SHARDS", shards);
        let (_retrier, ()) = tokio::join!(world.start_roles(&["retrier"]), publish(round));
        publish(&format!("{round}-after")).await;
        assert!(amqp.depth("intake.1").await + amqp.depth("intake.2").await > 0);
    }
    let _dispatcher = world.start_roles(&["dispatcher"]).await;
    receiver.gets(80).await;
    assert_eq!(receiver.ids().len(), 80);
}

#[tokio::test]
async fn running_dispatchers_take_over_the_shards_of_a_node_that_came_and_went() {
    let (mut world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    world.set("SHARDS", 4);
    world.start_roles(&["api"]).await.stop().await;
    for number in 0..20 {
        let app = format!("app{number}");
        node.webhook(&app, json!({"url": receiver.url})).await;
        node.emit(&app, "one").await;
    }
    receiver.gets(20).await;
    until("their depth to show", async || node.metrics().await.contains(r#"queue="intake.3""#)).await;
}
