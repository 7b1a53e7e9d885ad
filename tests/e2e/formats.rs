//! What is stored keeps opening. `tests/fixtures/v1` holds format 1 as Hookladder wrote it; those
//! files never change, and a new format gets a folder of its own. `tests/fixtures/0.1.0` holds more of
//! what that release wrote, for the same app, and its OpenAPI document. `tests/fixtures/journal-v1` holds
//! the first format of the journal, with the same app and catalogue. `tests/fixtures/0.2.0` is one deployment of that release,
//! whose paused webhook has deliveries in all ten parts of its backlog. `tests/fixtures/0.3.0` is a deployment with a database,
//! whose paused webhook delivers to a bucket.

use std::collections::BTreeMap;

use hookladder_testkit::{Amqp, Answer, Api, Receiver, Webhook, until};
use lapin::options::QueueDeclareOptions;
use lapin::types::{AMQPValue, FieldTable};
use serde_json::json;

use crate::*;

const KEY: &str = "Zml4dHVyZXMgb2YgZm9ybWF0IDEgdXNlIHRoaXMgay4=";
const SECRET: &str = "whsec_dGhlIGZpeHR1cmUncyBzaWduaW5nIGtleQ==";

fn read(folder: &str, name: &str) -> String {
    std::fs::read_to_string(hookladder_testkit::project().join("tests/fixtures").join(folder).join(name))
        .unwrap()
}

fn fixture(name: &str) -> String {
    read("v1", name)
}

fn parsed(name: &str) -> Value {
    serde_json::from_str(&fixture(name)).unwrap()
}

/// The fixtures' URL is a closed port, so its webhook is pointed at `receiver`.
async fn assert_whole(api: &Api, receiver: &Receiver) -> String {
    let tenant = api.with_token(fixture("token.txt").trim());
    let webhook = tenant.rows("/v1/apps/acme/webhooks", "webhooks", 1).await.remove(0);
    assert_eq!(json!([webhook["description"], webhook["events"]]), json!(["Billing", ["user.*"]]));
    assert_eq!(api.list("/v1/event-types", "event_types").await[0]["redact"], json!(["password"]));
    let path = format!("/v1/apps/acme/webhooks/{}", text(&webhook["id"]));
    api.patch(&path, json!({"url": receiver.url})).await.is(200);
    path
}

/// `queues` is JSON: the arguments of each queue, by its name.
async fn declare_queues(world: &World, amqp: &Amqp, queues: &str) {
    for (queue, arguments) in serde_json::from_str::<Value>(queues).unwrap().as_object().unwrap() {
        let mut table = FieldTable::default();
        for (name, value) in arguments.as_object().unwrap() {
            let text = || AMQPValue::LongString(text(value).replace("hookladder", &world.namespace).into());
            table.insert(name.as_str().into(), value.as_i64().map_or_else(text, AMQPValue::LongLongInt));
        }
        amqp.channel.queue_declare(amqp.name(queue), QueueDeclareOptions::durable(), table).await.unwrap();
    }
}

/// In the fixtures before 0.3.0, only a log entry's field `w` has a character for each byte.
async fn load_redis(world: &World, commands: &str) {
    run_commands(world, commands, |command, previous_word| command == "XADD" && previous_word == "w").await;
}

/// `commands` is JSON: a list of commands, each a list of words. `is_bytes` says which words have a character for each byte.
async fn run_commands(world: &World, commands: &str, is_bytes: fn(&str, &str) -> bool) {
    let client = redis::Client::open(world.redis_url.as_str()).unwrap();
    let mut connection = client.get_multiplexed_async_connection().await.unwrap();
    for words in serde_json::from_str::<Vec<Vec<String>>>(commands).unwrap() {
        let mut command = redis::cmd(&words[0]);
        command.arg(words[1].replacen("hookladder", &world.namespace, 1));
        for (previous, word) in words[1..].iter().zip(&words[2..]) {
            match is_bytes(&words[0], previous) {
                true => command.arg(Vec::from_iter(word.chars().map(|byte| byte as u8))),
                false => command.arg(word),
            };
        }
        command.exec_async(&mut connection).await.unwrap();
    }
}

#[tokio::test]
async fn queues_records_and_messages_of_format_1_open() {
    let world = world().with("ENCRYPTION_KEY", KEY).with("LOG_AGE", "3650d").with("HISTORY_AGE", "3650d");
    let (amqp, receiver) = (world.amqp().await, Receiver::answering(200));
    declare_queues(&world, &amqp, &fixture("queues.json")).await;
    load_redis(&world, &fixture("redis.json")).await;
    let node = world.start().await;
    let webhook = assert_whole(&node, &receiver).await;
    assert_eq!(node.list("/v1/apps/acme/events", "events").await.len(), 2);
    let history = node.list(&format!("{webhook}/deliveries"), "deliveries").await;
    assert_eq!(json!([history[0]["status"], history[1]["status"]]), json!(["pending", "failed"]));

    // A known id is still a duplicate, a waiting retry goes out, and a dead letter is replayed.
    node.emit("acme", "dead").await;
    let mut retry = fixture("delivery.json");
    retry = retry.replace(&format!(r#""due_at":{}"#, parsed("delivery.json")["due_at"]), r#""due_at":0"#);
    amqp.put("due", retry).await;
    let request = receiver.nth(1).await;
    assert!(
        request.id() == "waiting" && request.is_signed_with(SECRET) && request.header("x-team") == "billing"
    );
    assert_carries_awkward_data(request.text());
    let (letter, now) = (parsed("dead_letter.json"), jiff::Timestamp::now().as_second());
    let unexpired = fixture("dead_letter.json")
        .replace(&format!(r#""failed_at":{}"#, letter["failed_at"]), &format!(r#""failed_at":{now}"#));
    amqp.put("dead.archive", unexpired).await;
    node.rows("/v1/dead-letters", "dead_letters", 1).await;
    node.post(&format!("/v1/dead-letters/{}/replay", text(&letter["id"])), json!({})).await.is(202);
    let done = node.rows(&format!("{webhook}/deliveries?status=succeeded"), "deliveries", 2).await;
    assert!(done.iter().all(|delivery| delivery["attempt_count"] == 2) && receiver.count() == 2);
}

#[tokio::test]
async fn an_export_of_format_1_opens() {
    let (world, receiver) = (world().with("ENCRYPTION_KEY", KEY), Receiver::answering(200));
    let node = world.start().await;
    tools::run(client(&world, &node, &["import"]), fixture("export.json")).await;
    assert_whole(&node, &receiver).await;
    node.emit("acme", "one").await;
    assert!(receiver.nth(1).await.is_signed_with(SECRET));
}

#[tokio::test]
async fn a_journal_of_format_1_restores_an_empty_redis() {
    let (world, receiver) = (world().with("ENCRYPTION_KEY", KEY), Receiver::answering(200));
    let amqp = world.amqp().await;
    declare_queues(&world, &amqp, &read("journal-v1", "queues.json")).await;
    for page in read("journal-v1", "pages.jsonl").lines() {
        amqp.put("journal", page).await;
    }
    let node = world.start().await;
    assert_whole(&node, &receiver).await;
    assert_eq!(node.get("/v1/apps/acme").await.is(200)["name"], "Renamed");
    node.emit("acme", "one").await;
    assert!(receiver.nth(1).await.is_signed_with(SECRET));
}

#[tokio::test]
async fn a_message_of_a_newer_format_waits_unchanged_for_a_node_that_can_read_it() {
    let world = world().with("LADDER", "1m");
    let (node, amqp) = (world.start().await, world.amqp().await);
    let newer = r#"{"v":2,"something":"else"}"#;
    amqp.put("retries", newer).await;
    amqp.put("due", newer).await;
    until("both to be parked", async || amqp.depth("delay.1m").await == 2).await;
    assert_eq!(amqp.take("delay.1m").await, newer.as_bytes());
    assert_eq!(node.metric(r#"set_aside_total{reason="newer_format"}"#).await, 2.0);
}

#[tokio::test]
async fn a_rate_limited_delivery_and_an_unfinished_replay_of_the_release_go_on() {
    let world = world().with("ENCRYPTION_KEY", KEY).with("MAX_WAIT", "36500d");
    let (node, amqp, receiver) = (world.start().await, world.amqp().await, Receiver::answering(200));
    node.post_raw("/v1/import", fixture("export.json")).await.is(200);
    assert_whole(&node, &receiver).await;

    // The webhook no longer has the limit that this delivery was waiting under.
    amqp.put("due", read("0.1.0", "rate_limited_delivery.json")).await;
    assert!(receiver.nth(1).await.is_signed_with(SECRET));

    let mut letter = parsed("dead_letter.json");
    letter["failed_at"] = jiff::Timestamp::now().as_second().into();
    amqp.put("dead.archive", letter.to_string()).await;
    node.with_token(fixture("token.txt").trim()).rows("/v1/dead-letters", "dead_letters", 1).await;
    let record = read("0.1.0", "replay_job.json");
    let job: Value = serde_json::from_str(&record).unwrap();
    let key = |name: &str| format!("{}:{{_jobs}}:{name}", world.namespace);
    world.redis::<()>(&["SET", &key(&format!("job:{}", text(&job["id"]))), &record]).await;
    world.redis::<()>(&["ZADD", &key("active"), "0", text(&job["id"])]).await;
    assert_eq!(node.completed(&job).await["replayed"], 1);
    assert_eq!(receiver.nth(2).await.id(), "dead");
}

#[tokio::test]
async fn the_requests_of_the_released_openapi_document_get_its_answers() {
    let world = world();
    hookladder_testkit::released_api::exercise(&*world.start().await).await;
}

/// The app `acme` of `tests/fixtures/0.2.0`, with its token and key. Returns its webhook, which now points at `receiver`.
async fn assert_whole_0_2(api: &Api, receiver: &Receiver) -> Webhook {
    let credentials: Value = serde_json::from_str(&read("0.2.0", "credentials.json")).unwrap();
    let app = api.with_token(text(&credentials["key"])).get("/v1/apps/acme").await.is(200);
    assert_eq!(json!([app["alias"], app["metadata"]]), json!(["acme-inc", {"plan": "gold"}]));
    let tenant = api.with_token(text(&credentials["token"]));
    let json = tenant.rows("/v1/apps/acme/webhooks", "webhooks", 1).await.remove(0);
    assert_eq!(json!([json["alias"], json["ordered"], json["paused"]]), json!(["billing", true, true]));
    assert_eq!(api.list("/v1/event-types", "event_types").await[0]["schema"], json!({"type": "object"}));
    let id = text(&json["id"]).to_owned();
    let path = format!("/v1/apps/acme/webhooks/{id}");
    api.patch(&path, json!({"url": receiver.url})).await.is(200);
    Webhook { id, path, secret: SECRET.into(), json }
}

async fn load_journal_0_2(world: &World, amqp: &Amqp) {
    declare_queues(world, amqp, &read("journal-v1", "queues.json")).await;
    for page in read("0.2.0", "journal.jsonl").lines() {
        amqp.put("journal", page).await;
    }
}

#[tokio::test]
async fn the_backlogs_that_0_2_0_left_in_all_ten_parts_drain_whole_and_in_order() {
    let world = world().with("ENCRYPTION_KEY", KEY).with("MAX_PAUSE", "36500d").with("HISTORY_AGE", "3650d");
    let (amqp, receiver) = (world.amqp().await, Receiver::answering(200));
    load_journal_0_2(&world, &amqp).await;
    load_redis(&world, &read("0.2.0", "redis.json")).await;
    for queue in (0..10).map(|number| format!("backlog.{number}")) {
        let arguments = json!({&queue: {"x-queue-type": "quorum", "x-delivery-limit": 1_000_000_000}});
        declare_queues(&world, &amqp, &arguments.to_string()).await;
        for message in read("0.2.0", &format!("{queue}.jsonl")).lines() {
            amqp.put(&queue, message).await;
        }
    }
    let node = world.start().await;
    let webhook = assert_whole_0_2(&node, &receiver).await;
    assert_eq!(node.delivery(&webhook, "succeeded").await["event_id"], "delivered");
    node.backlog(&webhook, 829).await;

    node.set_paused(&webhook, false).await;
    let mut by_key = BTreeMap::<String, Vec<u64>>::new();
    for request in receiver.gets(829).await {
        assert!(request.is_signed_with(SECRET));
        let key = request.id().trim_end_matches(|it: char| it.is_ascii_digit()).to_owned();
        by_key.entry(key).or_default().push(request.json()["data"]["n"].as_u64().unwrap());
    }
    assert_eq!(by_key.remove("plain").unwrap().len(), 5);
    assert!(by_key.len() == 8 && by_key.values().all(|numbers| numbers.iter().copied().eq(0..103)));
    world.quiet().await;
    assert_eq!(receiver.count(), 829);
}

#[tokio::test]
async fn the_journal_the_export_and_a_bundle_of_0_2_0_open() {
    for is_from_journal in [true, false] {
        let (world, receiver) = (world().with("ENCRYPTION_KEY", KEY), Receiver::answering(200));
        let amqp = world.amqp().await;
        if is_from_journal {
            load_journal_0_2(&world, &amqp).await;
        }
        let node = world.start().await;
        if !is_from_journal {
            node.post_raw("/v1/import", read("0.2.0", "export.json")).await.is(200);
        }
        assert_whole_0_2(&node, &receiver).await;
        node.webhook("other", json!({"url": receiver.url})).await;
        let bundle = read("0.2.0", "bundle.txt");
        amqp.send(amqp.name("routes.lanes"), "other".into(), bundle.as_bytes(), Default::default()).await;
        receiver.gets(3).await;
        assert!(receiver.ids().iter().eq(["e0", "e1", "e2"]));
    }
}

/// The app `acme` of `tests/fixtures/0.3.0`. Its webhook is resumed, and now points at `bucket`.
async fn assert_whole_0_3(api: &Api, bucket: &Receiver) -> Webhook {
    let app = api.get("/v1/apps/acme").await.is(200);
    assert_eq!(
        json!([app["external_id"], app["limits"]]),
        json!(["ext_2BTRE7QM7HHEHXSDG7E7TVRSZ4", {"webhooks": 5}])
    );
    let json = api.rows("/v1/apps/acme/webhooks", "webhooks", 1).await.remove(0);
    assert_eq!(json["filters"], json!({"*": {"data.total": [{"gte": 10}]}}));
    let id = text(&json["id"]).to_owned();
    let path = format!("/v1/apps/acme/webhooks/{id}");
    api.patch(&path, json!({"url": bucket.url, "paused": false})).await.is(200);
    Webhook { id, path, secret: SECRET.into(), json }
}

fn bucket() -> Receiver {
    Receiver::with(|request, _| match request.header("authorization").contains("Credential=AKIAFIXTURE/") {
        true => Answer::from(200).header("etag", "\"1\""),
        false => 403.into(),
    })
}

#[tokio::test]
async fn the_records_the_backlog_and_the_database_of_0_3_0_open() {
    let (mut world, bucket) = (world().with("ENCRYPTION_KEY", KEY).with_database().await, bucket());
    // A database belongs to one namespace.
    world.namespace = "fixture".into();
    world.set("NAMESPACE", "fixture");
    for setting in ["MAX_PAUSE", "HISTORY_AGE", "RETENTION"] {
        world.set(setting, "36500d");
    }
    let amqp = world.amqp().await;
    declare_queues(&world, &amqp, &read("journal-v1", "queues.json")).await;
    let backlog = json!({"backlog.0": {"x-queue-type": "quorum", "x-delivery-limit": 1_000_000_000}});
    declare_queues(&world, &amqp, &backlog.to_string()).await;
    for queue in ["journal", "backlog.0"] {
        for message in read("0.3.0", &format!("{queue}.jsonl")).lines() {
            amqp.put(queue, message).await;
        }
    }
    run_commands(&world, &read("0.3.0", "redis.json"), |_, _| true).await;
    world.sql(&read("0.3.0", "database.sql")).await;

    let node = world.start().await;
    let webhook = assert_whole_0_3(&node, &bucket).await;
    node.deliveries(&webhook, "succeeded", 3).await;
    let ids =
        Vec::from_iter(bucket.requests().iter().map(|it| it.header("x-amz-meta-webhook-id").to_owned()));
    assert_eq!(ids, ["waiting1", "waiting2"]);
    assert_eq!(node.list("/v1/events?ref=delivered", "events").await.len(), 1);
}

#[tokio::test]
async fn the_journal_and_the_export_of_0_3_0_open() {
    for is_from_journal in [true, false] {
        let (world, bucket) = (world().with("ENCRYPTION_KEY", KEY), bucket());
        let amqp = world.amqp().await;
        declare_queues(&world, &amqp, &read("journal-v1", "queues.json")).await;
        for page in read("0.3.0", "journal.jsonl").lines().filter(|_| is_from_journal) {
            amqp.put("journal", page).await;
        }
        let node = world.start().await;
        if !is_from_journal {
            node.post_raw("/v1/import", read("0.3.0", "export.json")).await.is(200);
        }
        let webhook = assert_whole_0_3(&node, &bucket).await;
        assert_eq!(test_send(&node, &webhook).await["success"], true);
    }
}
