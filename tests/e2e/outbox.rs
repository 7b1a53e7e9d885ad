//! `hookladder relay`, and the batch for many apps that it uses.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use hookladder_testkit::database::{connect, sql};
use hookladder_testkit::services::{self, PASSWORD, Postgres};
use hookladder_testkit::{Api, Node, Receiver, project, until};
use rand::prelude::*;
use serde_json::json;

use crate::*;

/// A database of the user's own, with the table.
async fn outbox(world: &World) -> Postgres {
    let postgres = services::postgres();
    sql(&postgres.url, &tools::run(world.command(&["relay", "schema"]), "").await).await;
    postgres
}

fn relay(world: &World, key: &Api, url: &str) -> Node {
    Node::spawn(client(world, key, &["relay", "--from", url]))
}

async fn rows_left(url: &str, count: usize) {
    until("the rows to go", async || {
        sql(url, "SELECT count(*) FROM webhook_outbox").await == [count.to_string()]
    })
    .await;
}

#[tokio::test]
async fn a_batch_for_many_apps_is_taken_whole_or_names_every_event_at_fault() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    for app in ["a", "7"] {
        node.webhook(app, json!({"url": receiver.url})).await;
    }
    let (key, event) =
        (node.key("Backend", &["publish"]).await, |app: Value| json!({"app": app, "type": "t", "data": 1}));
    let events = [
        event(json!("a")),
        event(json!("nobody")),
        json!({"app": "a", "type": "t"}),
        event(json!(null)),
        event(json!("_system")),
    ];
    let problem = key.post("/v1/events/batch", json!({"events": events})).await.is(404);
    assert_eq!(json!([problem["index"], problem["detail"]]), json!([1, "events[1]: there is no such app"]));
    assert_eq!(
        Value::from_iter(problem["refused"].as_array().unwrap().iter().map(|it| it["index"].clone())),
        json!([1, 2, 3, 4])
    );

    let body = json!({"events": [event(json!("a")), event(json!(7)), event(json!("a"))]});
    let send = async || {
        hookladder_testkit::Reply::of(
            key.request("POST", "/v1/events/batch").header("idempotency-key", "k").json(&body),
        )
        .await
        .is(202)
    };
    let ids = send().await;
    assert_eq!(send().await, ids);
    receiver.gets(3).await;
    world.quiet().await;
    assert_eq!((receiver.count(), receiver.ids().len()), (3, 3));
}

#[tokio::test]
async fn the_guides_inserts_are_delivered_by_a_relay_with_the_least_rights() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, mut postgres) = (world.start().await, outbox(&world).await);
    node.webhook("acme", json!({"url": receiver.url})).await;
    // Only the superuser can create a user, and it may not connect at first.
    postgres.process.stop();
    std::fs::write(postgres.folder.join("data/pg_hba.conf"), "host all all 127.0.0.1/32 trust").unwrap();
    postgres.restart().unwrap();
    let rights = format!(
        "CREATE USER relay PASSWORD '{PASSWORD}'; GRANT SELECT, UPDATE, DELETE ON webhook_outbox TO relay"
    );
    sql(&postgres.url.replace("//hookladder:", "//postgres:"), &rights).await;
    sql(&postgres.url, "CREATE TABLE orders (id int, paid bool)").await;
    let mut relay = relay(
        &world,
        &node.key("Relay", &["publish"]).await,
        &postgres.url.replace("//hookladder:", "//relay:"),
    );
    relay.ready().await;

    let guide = std::fs::read_to_string(project().join("docs/guides/publish-from-a-transaction.md")).unwrap();
    let block =
        |language| guide.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0;
    sql(&postgres.url, block("sql")).await;
    for (mut command, language) in [(tools::python("-"), "python"), (tools::node("-"), "js")] {
        command.env("DATABASE_URL", &postgres.url);
        tools::run(command, block(language)).await;
    }
    let bodies = receiver.gets(3).await.iter().map(|request| request.text().to_owned()).collect::<String>();
    for data in [r#""data":{"id": 7, "total": 1.10}}"#, r#""data":{"id": 8}}"#, r#""data":{"id":9}}"#] {
        assert!(bodies.contains(data), "{bodies}");
    }
    rows_left(&postgres.url, 0).await;
    relay.stop().await;
}

#[tokio::test]
async fn a_refused_row_stays_with_its_error_holds_up_nothing_and_goes_once_that_is_cleared() {
    let (world, receiver) = (world().with("MAX_BATCH_EVENTS", 300), Receiver::answering(200));
    let (node, postgres) = (world.start().await, outbox(&world).await);
    node.webhook("acme", json!({"url": receiver.url})).await;
    let rows = format!(
        r#"INSERT INTO webhook_outbox (app, type, data) SELECT 'late', 'a', '1' FROM generate_series(1, 1200);
        INSERT INTO webhook_outbox (app, type, data, id, attributes) VALUES
          ('acme', 'no type', '1', 'type', NULL), ('acme', 'a', '1', 'attributes', '[1]'),
          ('acme', 'a', to_json(repeat('x', 2000000)), 'large', NULL), ('acme', 'a', to_json(repeat('x', 5000000)), 'huge', NULL),
          ('acme', 'a', (repeat('[', 500) || repeat(']', 500))::json, 'deep', NULL),
          ('acme', 'a', '{AWKWARD_DATA}', 'fine', '{{"region": "eu"}}')"#
    );
    sql(&postgres.url, &rows).await;
    let wrong_key = relay(&world, &node.key("Reader", &["read"]).await, &postgres.url);
    wrong_key.printed("lacks the").await;
    assert!(!wrong_key.is_ready().await && wrong_key.metric("relay_lag_seconds").await > 0.0);
    assert_eq!(sql(&postgres.url, "SELECT count(error) FROM webhook_outbox").await, ["0"]);

    let relay = relay(&world, &node, &postgres.url);
    assert_carries_awkward_data(receiver.nth(1).await.text());
    until("the refused rows to be counted", async || relay.metric("relay_refused_rows").await == 1205.0)
        .await;
    let errors =
        sql(&postgres.url, "SELECT error FROM webhook_outbox WHERE position >= 1200 ORDER BY position").await;
    for (error, cause) in
        errors.iter().zip(["no such app", "`type`", "`attributes`", "larger", "larger", "nested"])
    {
        assert!(error.contains(cause), "{error}");
    }
    node.app("late").await;
    sql(&postgres.url, "UPDATE webhook_outbox SET error = NULL").await;
    rows_left(&postgres.url, 5).await;
    until("the rows to be counted", async || relay.metric("relay_published_total").await == 1201.0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn exactly_the_committed_rows_arrive_in_order_through_pgbouncer_whatever_is_killed() {
    const WRITERS: u64 = 6;
    let (world, receiver) = (world(), Receiver::answering(200));
    let (mut api, _workers) =
        (world.start_roles(&["api"]).await, world.start_roles(&["dispatcher", "retrier"]).await);
    let mut postgres = outbox(&world).await;
    let (url, key) = (postgres.url.clone(), api.key("Relay", &["publish"]).await);
    for app in 0..3 {
        api.webhook(&format!("app{app}"), json!({"url": receiver.url, "ordered": app > 0})).await;
    }
    let (_pgbouncer, bounced) = world.pgbouncer(&url);
    let mut relays = [(); 2].map(|()| relay(&world, &key, &bounced));
    let insert = |writer: u64, number: u64| {
        format!(
            "INSERT INTO webhook_outbox (app, type, data, ordering_key) VALUES ('app{}', 'a', '[{writer}, {number}]', '{writer}')",
            writer % 3
        )
    };
    // This has the lowest position of all, and is committed last.
    let slow = connect(&url).await;
    slow.batch_execute(&format!("BEGIN; {}", insert(WRITERS, 0))).await.unwrap();

    let write = async |writer: u64| {
        let (connection, mut random, mut committed) =
            (connect(&url).await, StdRng::seed_from_u64(writer), Vec::new());
        for number in 0..80 {
            let end = if random.random_ratio(1, 4) { "ROLLBACK" } else { "COMMIT" };
            let work = format!(
                "BEGIN; {}; SELECT pg_sleep({}); {end}",
                insert(writer, number),
                random.random_range(0.0..0.2)
            );
            connection.batch_execute(&work).await.unwrap();
            committed.extend((end == "COMMIT").then_some([writer, number]));
        }
        committed
    };
    let kill = async {
        let mut random = StdRng::seed_from_u64(7);
        for round in 1..=12 {
            receiver.gets(round * 20).await;
            // A relay holds its lock from before it publishes until it has deleted.
            let waiting = "SELECT 1 FROM pg_locks WHERE locktype = 'advisory' UNION SELECT 1 WHERE NOT EXISTS (SELECT FROM webhook_outbox)";
            until("a relay to be at work", async || !sql(&url, waiting).await.is_empty()).await;
            relays[random.random_range(0..2)].respawn();
            if round == 6 {
                api.restart().await;
            }
        }
    };
    let (committed, ()) = tokio::join!(join_all((0..WRITERS).map(write)), kill);
    api.kill();
    slow.batch_execute("COMMIT").await.unwrap();
    postgres.process.stop();
    postgres.restart().unwrap();
    api.restart().await;

    let expected = BTreeSet::from_iter(committed.iter().flatten().copied().chain([[WRITERS, 0]]));
    receiver.gets(expected.len()).await;
    rows_left(&url, 0).await;
    world.quiet().await;
    let read = |request: &hookladder_testkit::Request| {
        serde_json::from_value::<[u64; 2]>(request.json()["data"].take()).unwrap()
    };
    let arrived = Vec::from_iter(receiver.requests().iter().map(read));
    assert_eq!((arrived.len(), BTreeSet::from_iter(arrived.clone())), (expected.len(), expected));
    for writer in (0..WRITERS).filter(|writer| writer % 3 > 0) {
        assert_eq!(
            Vec::from_iter(arrived.iter().copied().filter(|row| row[0] == writer)),
            committed[writer as usize]
        );
    }
}

#[tokio::test]
async fn rows_of_an_app_whose_redis_primary_is_down_wait_and_hold_up_no_other_app() {
    let (mut servers, world) = crate::clusters::redis_cluster(2000).await;
    let (node, postgres, receiver) = (world.start().await, outbox(&world).await, Receiver::answering(200));
    // Their slots are 3300 and 15495, on the first primary and the third.
    for app in ["b", "a"] {
        node.webhook(app, json!({"url": receiver.url})).await;
    }
    servers[2].process.kill();
    let rows =
        "INSERT INTO webhook_outbox (app, type, data) SELECT 'a', 'waits', '1' FROM generate_series(1, 1100);
        INSERT INTO webhook_outbox (app, type, data) VALUES ('b', 'passes', '1')";
    sql(&postgres.url, rows).await;
    let _relay = relay(&world, &node, &postgres.url);
    assert_eq!(receiver.nth(1).await.json()["type"], "passes");
    rows_left(&postgres.url, 1100).await;
    assert_eq!(sql(&postgres.url, "SELECT count(error) FROM webhook_outbox").await, ["0"]);

    servers[2].restart().unwrap();
    until("the rows that waited", async || receiver.ids().len() == 1101).await;
}
