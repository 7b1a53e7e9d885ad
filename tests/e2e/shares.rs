//! One app cannot use up what all apps need. These check the limits; the benchmark
//! `abuse` measures the delays.

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use hookladder_testkit::{Answer, Receiver, Upload, eventually, until};
use serde_json::json;

use crate::memory::{assert_peak_memory_under, large_event};
use crate::*;

const URL: &str = "https://receiver.invalid/hooks";

fn filters_with_paths(count: usize) -> Value {
    json!({"*": Map::from_iter((0..count).map(|n| (format!("data.k{n}"), json!([n]))))})
}

#[tokio::test]
async fn filters_have_limits_and_stored_ones_beyond_them_keep_working() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let webhook =
        node.webhook("acme", json!({"url": receiver.url, "filters": filters_with_paths(100)})).await;
    let many_types = Map::from_iter((0..5000).map(|n| (format!("some.long.type{n}"), json!({}))));
    for (filters, cause) in [
        (filters_with_paths(101), "100 paths"),
        (json!({"*": {"data.a": ["x".repeat(70_000)]}}), "64 KiB"),
        (many_types.into(), "64 KiB"),
    ] {
        node.post("/v1/apps/acme/webhooks", json!({"url": URL, "filters": filters}))
            .await
            .refuses(422, cause);
        for path in [webhook.path.as_str(), "/v1/apps/acme"] {
            node.patch(path, json!({"filters": filters})).await.refuses(422, cause);
        }
    }

    let mut export = node.get("/v1/export").await.is(200);
    export["apps"][0]["webhooks"][0]["filters"] = filters_with_paths(500);
    node.post("/v1/import", export).await.is(200);
    node.patch(&webhook.path, json!({"description": "Old", "filters": filters_with_paths(500)}))
        .await
        .is(200);
    let data = Map::from_iter((0..500).map(|n| (format!("k{n}"), json!(n))));
    node.publish("acme", json!({"type": "a", "id": "unwanted", "data": {"k0": 0}})).await;
    node.publish("acme", json!({"type": "a", "id": "wanted", "data": data})).await;
    assert_eq!(receiver.nth(1).await.id(), "wanted");
}

#[tokio::test]
async fn an_apps_webhooks_have_a_limit_in_bytes_that_never_blocks_making_them_smaller() {
    let world = world().with("MAX_WEBHOOKS_PER_APP", 100);
    let node = world.start_roles(&["api"]).await;
    let large = json!({"url": URL, "filters": {"*": {"data.a": ["x".repeat(60_000)]}}});
    let (first, small) =
        (node.webhook("acme", large.clone()).await, node.webhook("acme", json!({"url": URL})).await);
    for _ in 0..16 {
        node.webhook("acme", large.clone()).await;
    }
    node.post("/v1/apps/acme/webhooks", large.clone()).await.refuses(422, "1048576 bytes");
    node.patch(&small.path, large.clone()).await.refuses(422, "1048576 bytes");
    node.webhook("other", large.clone()).await;

    node.patch(&small.path, json!({"is_active": false})).await.is(200);
    node.patch(&first.path, json!({"filters": null})).await.is(200);
    node.patch(&small.path, large).await.is(200);
}

#[tokio::test]
async fn an_app_has_a_share_of_the_replay_jobs_and_can_cancel_its_own() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start_roles(&["api", "dispatcher"]).await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.app("other").await;
    node.emit("acme", "one").await;
    node.delivery(&webhook, "failed").await;
    let (tenant, other) = (node.scoped("acme", &["write"]).await, node.scoped("other", &["write"]).await);
    let bulk = "/v1/dead-letters/replay";

    let mut jobs = Vec::new();
    for _ in 0..100 {
        jobs.push(format!("/v1/replays/{}", text(&tenant.post(bulk, json!({})).await.is(202)["id"])));
    }
    tenant.post(bulk, json!({})).await.refuses(429, "100 unfinished replays");
    let others_job = other.post(bulk, json!({})).await.is(202);
    other.delete(&jobs[0]).await.is(404);
    for job in &jobs {
        tenant.delete(job).await.is(204);
    }
    let harmless = tenant.post(bulk, json!({"reason": "rejected"})).await.is(202);

    let _retrier = world.start_roles(&["retrier"]).await;
    other.completed(&others_job).await;
    tenant.completed(&harmless).await;
    let cancelled = tenant.get(&jobs[0]).await.is(200);
    assert!(cancelled["status"] == "cancelled" && cancelled["finished_at"].is_i64(), "{cancelled}");
    assert_eq!((receiver.count(), &cancelled["replayed"]), (1, &json!(0)));
}

#[tokio::test]
async fn one_apps_replays_run_one_at_a_time_and_a_running_one_stops_when_cancelled() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let (node, mut dispatcher) =
        (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
    node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.app("other").await;
    for end in (250..=2000).step_by(250) {
        node.emit_many("acme", end - 250..end).await;
        until("all to fail", async || dispatcher.metric("dead_letters_total").await == end as f64).await;
    }
    world.quiet().await;
    // With no dispatcher to empty the queue, a job slows to one batch in five seconds.
    dispatcher.stop().await;
    let mut jobs = Vec::new();
    for _ in 0..5 {
        let job = node.post("/v1/dead-letters/replay?app=acme", json!({})).await.is(202);
        jobs.push(format!("/v1/replays/{}", text(&job["id"])));
    }
    node.completed(&node.post("/v1/dead-letters/replay?app=other", json!({})).await.is(202)).await;
    until("the first to begin", async || node.get(&jobs[0]).await.is(200)["status"] == "running").await;
    for job in &jobs[1..] {
        assert_eq!(node.get(job).await.is(200)["status"], "queued");
        node.delete(job).await.is(204);
    }
    node.delete(&jobs[0]).await.is(204);

    receiver.answer(200);
    dispatcher.restart().await;
    let replayed = eventually("each letter to be either replayed or still open", async || {
        let replayed = node.get(&jobs[0]).await.is(200)["replayed"].as_u64().unwrap() as usize;
        let open = node.list("/v1/dead-letters", "dead_letters").await.len();
        (replayed + open == 2000 && receiver.count() == 2000 + replayed).then_some(replayed)
    })
    .await;
    assert!(replayed < 2000);
}

#[tokio::test]
async fn one_app_cannot_take_every_test_send() {
    let (world, hanging, healthy) =
        (world(), Receiver::with(|_, _| Answer::held()), Receiver::answering(200));
    let node = world.start_roles(&["api"]).await;
    let stuck = node.webhook("acme", json!({"url": hanging.url, "timeout": "2m"})).await;
    let working = node.webhook("other", json!({"url": healthy.url})).await;
    let (tenant, route) = (node.scoped("acme", &["write"]).await, format!("{}/test", stuck.path));
    let tests = join_all((0..32).map(|_| tenant.post(&route, json!({}))));
    let meanwhile = async {
        until("the tests to hang", async || hanging.open() == 32).await;
        tokio::select! {
            reply = tenant.post(&route, json!({})) => reply.refuses(429, "32 test events"),
            _ = hanging.gets(33) => panic!("one more test was sent"),
        }
        tenant.get(&stuck.path).await.is(200);
        assert_eq!(node.post(&format!("{}/test", working.path), json!({})).await.is(200)["success"], true);
        hanging.release();
    };
    tokio::join!(tests, meanwhile);
}

#[tokio::test]
async fn one_apps_uploads_cannot_take_the_memory_for_bodies() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    node.app("other").await;
    let (tenant, most) = (node.scoped("acme", &["publish"]).await, vec![b' '; 15 << 20]);
    let mut uploads = Vec::new();
    for _ in 0..18 {
        let mut upload = Upload::begin(&tenant, "/v1/apps/acme/events/batch", 16 << 20).await;
        upload.send(&most).await;
        uploads.push(upload);
    }
    assert_eq!(uploads[17].status().await, 429);
    let other = node.scoped("other", &["publish"]).await;
    other.post_raw("/v1/apps/other/events", large_event(0)).await.is(202);
    assert_peak_memory_under(140.0, &node);
}

#[tokio::test]
async fn an_apps_requests_have_a_rate_in_which_large_ones_count_for_more() {
    let world = world().with("MAX_APP_REQUEST_RATE", 2);
    let node = world.start().await;
    let mut tenants = Vec::new();
    for app in ["small", "large", "quiet"] {
        node.app(app).await;
        tenants.push(node.scoped(app, &["read", "publish"]).await);
    }
    let [small, large, quiet] = &tenants[..] else { unreachable!() };
    // These go before the flood, in which a later request could overtake one of them.
    for _ in 0..8 {
        small.get("/v1/me").await.is(200);
    }
    let replies: Vec<_> = stream::iter(0..200).map(|_| small.get("/v1/me")).buffered(8).collect().await;
    let refused = replies.into_iter().find(|reply| reply.status != 200).expect("a refusal");
    assert!(refused.headers.contains_key("retry-after"));
    refused.refuses(429, "2 requests a second");

    node.post_raw("/v1/apps/large/events", large_event(0)).await.is(202);
    node.rows("/v1/apps/large/events", "events", 1).await;
    let mut statuses = Vec::new();
    for _ in 0..8 {
        statuses.push(large.get("/v1/apps/large/events").await.status);
    }
    assert!(statuses[0] == 200 && statuses.contains(&429), "{statuses:?}");
    // Publishing has no rate, and neither the admin nor another app is held back.
    small.emit("small", "one").await;
    quiet.get("/v1/me").await.is(200);
    node.get("/v1/apps/small").await.is(200);
}

#[tokio::test]
async fn a_tokens_search_for_a_dead_letter_beyond_the_index_is_bounded() {
    let (world, receiver) = (world().with("DEAD_INDEX_BUDGET", "3KiB"), Receiver::answering(500));
    let (node, amqp) = (world.start().await, world.amqp().await);
    node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.emit("acme", "oldest").await;
    let id = node.rows("/v1/dead-letters", "dead_letters", 1).await[0]["id"].clone();
    let now = jiff::Timestamp::now().as_second();
    let filler = |number: usize| {
        let letter = json!({
            "v": 1, "id": format!("dl_{number}"), "app_id": "acme", "reason": "unknown_app", "error": "",
            "failed_at": now,
        });
        amqp.put("dead.archive", letter.to_string())
    };
    stream::iter(0..10_100).for_each_concurrent(500, filler).await;
    amqp.put("dead.archive", "{}").await;
    filler(20_000).await;
    until("the index to catch up", async || {
        node.get("/v1/dead-letters?limit=1").await.is(200)["dead_letters"][0]["id"] == "dl_20000"
    })
    .await;

    // This node has listed nothing, so it has to search.
    let fresh = world.start_roles(&["api"]).await;
    let (tenant, path) = (fresh.scoped("acme", &["read"]).await, format!("/v1/dead-letters/{}", text(&id)));
    tenant.get(&path).await.refuses(404, "list");
    assert_eq!(tenant.list("/v1/dead-letters", "dead_letters").await[0]["id"], id);
    tenant.get(&path).await.is(200);
    world.start_roles(&["api"]).await.get(&path).await.is(200);
}

#[tokio::test]
async fn what_redis_holds_for_pending_deliveries_expires_and_has_a_budget() {
    let (world, receiver) = (world().with("PENDING_BYTES", "40KiB"), Receiver::answering(500));
    let node = world.start_roles(&["api", "dispatcher"]).await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": [0.2]})).await;
    node.emit_many("acme", 0..200).await;
    let amqp = world.amqp().await;
    until("all to wait", async || amqp.depth("due").await >= 200).await;
    let open_events = world.keys("{acme}:o:*").await;
    assert_eq!(open_events.len(), 200);
    for key in open_events {
        assert!(world.redis::<i64>(&["TTL", &key]).await > 30 * 86_400, "{key}");
    }
    let listed = node.list(&format!("{}/deliveries?status=pending", webhook.path), "deliveries").await.len();
    // A record with one failed attempt and its request takes about 1 KiB.
    assert!((30..50).contains(&listed), "{listed}");

    // Only the records were trimmed.
    receiver.answer(200);
    let _retrier = world.start_roles(&["retrier"]).await;
    node.deliveries(&webhook, "succeeded", 200).await;
}

#[tokio::test]
async fn an_app_with_many_webhooks_gets_no_more_of_the_budget_for_logs_than_another() {
    let (world, receiver) = (world().with("LOGS_BUDGET", "100KiB"), Receiver::answering(200));
    let node = world.start().await;
    for _ in 0..40 {
        node.webhook("many", json!({"url": receiver.url})).await;
    }
    node.app("modest").await;
    node.emit_many("modest", 0..200).await;
    node.emit_many("many", 0..30).await;
    receiver.gets(1200).await;
    world.quiet().await;
    let records = format!("{}:{{many}}:deliveries", world.namespace);
    until("the budget to hold", async || world.redis::<usize>(&["HLEN", &records]).await < 300).await;
    node.emit("modest", "last").await;
    let log = "/v1/apps/modest/events";
    until("the last event", async || node.get(log).await.is(200)["last_sequence"] == 201).await;
    assert_eq!(node.list(log, "events").await.len(), 201);
}

#[tokio::test]
async fn a_page_of_history_is_short_when_its_records_are_large() {
    let receiver = Receiver::with(|_, _| Answer::from(500).body("x".repeat(100_000)));
    let world = world().with("MAX_RESPONSE_BYTES", "100KB").with("HISTORY_BYTES", "100MiB");
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.emit_many("acme", 0..40).await;
    node.deliveries(&webhook, "failed", 40).await;
    let page = node.get(&format!("{}/deliveries", webhook.path)).await.is(200);
    assert!(page["deliveries"].as_array().unwrap().len() < 40 && page["next_cursor"].is_string());
}
