//! One webhook's trouble is its own. These check behaviour; the benchmark measures the delays.

use std::time::Duration;

use hookladder_testkit::{Answer, Receiver, until};
use serde_json::json;

use crate::*;

fn slow(millis: u64) -> Receiver {
    Receiver::with(move |_, _| Answer::from(200).after(Duration::from_millis(millis)))
}

#[tokio::test]
async fn a_hanging_receiver_holds_up_nobody_and_loses_nothing() {
    let (world, hanging) = (world().with("PREFETCH", 16), Receiver::with(|_, _| Answer::held()));
    let (node, sibling, stranger) = (world.start().await, Receiver::answering(200), Receiver::answering(200));
    let stuck = node.webhook("acme", json!({"url": hanging.url, "timeout": "2m"})).await;
    node.webhook("acme", json!({"url": sibling.url})).await;
    node.webhook("other", json!({"url": stranger.url})).await;
    node.emit_many("acme", 0..200).await;
    node.emit_many("other", 0..20).await;
    sibling.gets(200).await;
    stranger.gets(20).await;

    let waiting = node.deliveries(&stuck, "pending", 200).await;
    assert!(waiting.iter().all(|delivery| delivery["attempt_count"] == 0));
    assert!(
        waiting
            .iter()
            .any(|delivery| delivery["waiting_for"] == "concurrency" && delivery["waiting_since"].is_i64())
    );
    assert_eq!(hanging.count(), 8);
    hanging.release();
    assert!(
        node.deliveries(&stuck, "succeeded", 200).await.iter().all(|delivery| delivery["attempt_count"] == 1)
    );
    assert_eq!(hanging.count(), 200);
}

#[tokio::test]
async fn hanging_lookups_and_connects_hold_up_nobody() {
    // A DNS server that never answers, and a listener that never completes a TLS handshake.
    let (dns, mute) = (std::net::UdpSocket::bind("127.0.0.1:0").unwrap(), hookladder_testkit::listen());
    let world = world().with("PREFETCH", 16).with("DNS_SERVERS", dns.local_addr().unwrap());
    let (node, healthy) = (world.start().await, Receiver::answering(200));
    let mut stuck = Vec::new();
    for url in (0..10)
        .map(|n| format!("https://r{n}.example.test/"))
        .chain([format!("https://{}/", mute.local_addr().unwrap())])
    {
        stuck
            .push(node.webhook("acme", json!({"url": url, "timeout": "2m", "retry_schedule": ["1h"]})).await);
    }
    node.webhook("other", json!({"url": format!("http://localhost:{}/", healthy.port)})).await;
    node.emit_many("acme", 0..20).await;
    node.emit_many("other", 0..20).await;
    healthy.gets(20).await;
    node.deliveries(&stuck[0], "pending", 20).await;
    assert!(
        node.deliveries(&stuck[10], "pending", 20)
            .await
            .iter()
            .all(|delivery| delivery["attempt_count"] == 0)
    );
}

#[tokio::test]
async fn a_name_whose_lookups_only_time_out_gets_probes() {
    let dns = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let world = world().with("DNS_SERVERS", dns.local_addr().unwrap());
    let node = world.start().await;
    // The resolver gives up long before the webhook's timeout.
    let fields = json!({"url": "https://silent.example.test/", "timeout": "2m", "retry_schedule": ["1h"]});
    node.webhook("acme", fields).await;
    node.emit_many("acme", 0..100).await;
    // After the first eight, one is open at a time.
    until("more than the first eight to end", async || node.metric("attempts_total").await >= 9.0).await;
    let begun = node.metric("attempts_total").await + node.metric("attempts_in_flight").await;
    assert!(begun <= 11.0, "{begun}");
}

/// Linux drops the first packet of a connect to a listener whose backlog is full.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn connects_that_get_no_answer_hold_up_nobody() {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let full = socket.listen(0).unwrap();
    let address = full.local_addr().unwrap();
    let _only_place = tokio::net::TcpStream::connect(address).await.unwrap();

    let world = world().with("PREFETCH", 16);
    let (node, healthy) = (world.start().await, Receiver::answering(200));
    let fields = json!({"url": format!("http://{address}/"), "timeout": "2m", "retry_schedule": ["1h"]});
    let stuck = node.webhook("acme", fields).await;
    node.webhook("acme", json!({"url": healthy.url})).await;
    node.emit_many("acme", 0..100).await;
    healthy.gets(100).await;
    let waiting = node.deliveries(&stuck, "pending", 100).await;
    assert!(waiting.iter().any(|delivery| delivery["waiting_for"] == "concurrency"));
    // The columns are the remote address and the state, of which 02 is SYN_SENT.
    let unanswered = format!("0100007F:{:04X} 02 ", address.port());
    until("a connect that hangs", async || {
        std::fs::read_to_string("/proc/net/tcp").unwrap().contains(&unanswered)
    })
    .await;
}

#[tokio::test]
async fn the_window_grows_for_a_slow_receiver_and_shrinks_when_it_is_overloaded() {
    let (world, receiver) = (world(), slow(1000));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.emit_many("acme", 0..300).await;
    node.deliveries(&webhook, "succeeded", 300).await;
    assert!(receiver.most_open() > 16, "{}", receiver.most_open());

    for status in [429, 502, 503, 504] {
        let app = format!("overloaded{status}");
        let overloaded = Receiver::with(move |_, _| Answer::from(status).after(Duration::from_millis(50)));
        let webhook = node.webhook(&app, json!({"url": overloaded.url, "retry_schedule": []})).await;
        node.emit_many(&app, 0..60).await;
        node.deliveries(&webhook, "failed", 60).await;
        assert!(
            overloaded.requests()[40..]
                .windows(2)
                .all(|pair| pair[1].at - pair[0].at >= Duration::from_millis(50)),
            "{status}"
        );
    }
}

#[tokio::test]
async fn a_receiver_that_only_times_out_gets_probes_until_it_recovers() {
    let (world, receiver) = (world(), Receiver::with(|_, _| Answer::held()));
    let node = world.start().await;
    let webhook = node
        .webhook("acme", json!({"url": receiver.url, "timeout": "1s", "retry_schedule": vec![1; 30]}))
        .await;
    node.emit_many("acme", 0..100).await;
    // After the first eight, each request waits for the one before it to time out.
    let probes = &receiver.gets(14).await[8..];
    assert!(probes.windows(2).all(|pair| pair[1].at - pair[0].at >= Duration::from_millis(500)));
    receiver.release();
    node.deliveries(&webhook, "succeeded", 100).await;
}

#[tokio::test]
async fn a_backlog_that_returns_at_once_finds_out_that_its_receiver_has_recovered() {
    let (world, receiver) = (world().with("LADDER", "1s,5m"), Receiver::with(|_, _| Answer::held()));
    let (node, amqp) = (world.start().await, world.amqp().await);
    let webhook =
        node.webhook("acme", json!({"url": receiver.url, "timeout": "5s", "retry_schedule": []})).await;
    node.emit("acme", "unanswered").await;
    node.delivery(&webhook, "failed").await;
    receiver.behave(|_, _| Answer::from(200).after(Duration::from_millis(500)));

    // As version 0.1.0 parked them, ten minutes ago.
    let export = node.get("/v1/export").await.is(200);
    let app = export["apps"].as_array().unwrap().iter().find(|it| it["app"]["id"] == "acme").unwrap();
    let long_ago = jiff::Timestamp::now().as_millisecond() - 600_000;
    let parked = (0..30).map(|number| {
        let delivery = json!({
            "v": 1, "app_id": "acme", "app_epoch": app["app"]["created_at"], "webhook_id": webhook.id,
            "attempt": 1, "due_at": 0, "sequence": number, "accepted_at": long_ago, "waiting_since": long_ago,
            "event": {"id": format!("e{number}"), "type": "a.b", "occurred_at": "2026-01-01T00:00:00Z", "data": {}},
        });
        amqp.put("retries", delivery.to_string())
    });
    futures_util::future::join_all(parked).await;
    node.deliveries(&webhook, "succeeded", 30).await;
}

#[tokio::test]
async fn limits_hold_across_dispatchers() {
    let world = world();
    let nodes = [world.start().await, world.start_roles(&["dispatcher"]).await];
    let (paced, narrow, rare) = (Receiver::answering(200), slow(100), Receiver::answering(200));
    let by_rate = nodes[0].webhook("acme", json!({"url": paced.url, "rate_limit": 20})).await;
    let by_slots = nodes[0].webhook("acme", json!({"url": narrow.url, "max_in_flight": 3})).await;
    nodes[0].webhook("other", json!({"url": rare.url, "rate_limit": 0.5})).await;
    let started = std::time::Instant::now();
    nodes[0].emit_many("acme", 0..100).await;
    nodes[0].emit_many("other", 0..3).await;

    for webhook in [&by_rate, &by_slots] {
        assert!(
            nodes[0]
                .deliveries(webhook, "succeeded", 100)
                .await
                .iter()
                .all(|delivery| delivery["attempt_count"] == 1)
        );
    }
    for (earlier, request) in (0..).zip(paced.requests()) {
        assert!(request.at - started >= Duration::from_millis(50) * earlier);
    }
    assert!(rare.nth(3).await.at - started >= Duration::from_secs(4));
    assert_eq!((narrow.most_open(), narrow.count(), paced.count()), (3, 100, 100));
}

#[tokio::test]
async fn raising_a_limit_frees_new_events_and_the_backlog() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "rate_limit": 0.001})).await;
    node.emit_many("acme", 0..50).await;
    assert!(
        node.deliveries(&webhook, "pending", 49)
            .await
            .iter()
            .all(|delivery| delivery["waiting_for"] == "rate_limit")
    );
    node.patch(&webhook.path, json!({"rate_limit": 1000})).await.is(200);
    node.emit("acme", "new").await;
    node.deliveries(&webhook, "succeeded", 51).await;
    assert_eq!(receiver.count(), 51);
}

#[tokio::test]
async fn a_limit_that_is_put_back_does_not_queue_new_events_behind_a_backlog_that_has_gone() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "rate_limit": 0.001})).await;
    node.emit_many("acme", 0..5).await;
    node.deliveries(&webhook, "pending", 4).await;
    node.patch(&webhook.path, json!({"rate_limit": null})).await.is(200);
    node.deliveries(&webhook, "succeeded", 5).await;
    node.patch(&webhook.path, json!({"rate_limit": 0.001})).await.is(200);
    node.emit("acme", "new").await;
    node.deliveries(&webhook, "succeeded", 6).await;
}

#[tokio::test]
async fn an_import_or_the_config_file_puts_a_limit_back_without_its_old_turns() {
    let (imported, fixed) = (Receiver::answering(200), Receiver::answering(200));
    let config = |limit: &str| {
        let webhook = format!("id = 'a'\nurl = '{}'\nsecret = {{ file = 'key' }}\n{limit}", fixed.url);
        format!("[[apps]]\nid = 'fixed'\nprofile = 'github'\n[[apps.webhooks]]\n{webhook}")
    };
    let world = world().with_config(&config("rate_limit = 0.001"));
    world.write("key", "a key that is long enough");
    let mut node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": imported.url})).await;
    let unlimited = node.get("/v1/export").await.text;
    node.patch(&webhook.path, json!({"rate_limit": 0.001})).await.is(200);
    let limited = node.get("/v1/export").await.text;
    for (app, id) in [("acme", webhook.id.as_str()), ("fixed", "a")] {
        node.emit_many(app, 0..5).await;
        node.rows(&format!("/v1/apps/{app}/webhooks/{id}/deliveries?status=pending"), "deliveries", 4).await;
    }

    node.post_raw("/v1/import", unlimited).await.is(200);
    imported.gets(5).await;
    node.post_raw("/v1/import", limited).await.is(200);
    node.emit("acme", "new").await;
    assert_eq!(imported.nth(6).await.id(), "new");

    world.write("hookladder.toml", config(""));
    node.stop().await;
    node.restart().await;
    fixed.gets(5).await;
    world.write("hookladder.toml", config("rate_limit = 0.001"));
    node.stop().await;
    node.restart().await;
    node.emit("fixed", "new").await;
    assert!(fixed.nth(6).await.text().contains("new"));
}

#[tokio::test]
async fn a_delivery_that_waits_too_long_is_a_dead_letter_with_no_attempt_spent() {
    let (world, paced, hanging) =
        (world().with("MAX_WAIT", "2s"), Receiver::answering(200), Receiver::with(|_, _| Answer::held()));
    let node = world.start().await;
    let by_rate = node.webhook("acme", json!({"url": paced.url, "rate_limit": 0.001})).await;
    let by_slots =
        node.webhook("acme", json!({"url": hanging.url, "max_in_flight": 1, "timeout": "2m"})).await;
    node.emit_many("acme", 0..10).await;
    for webhook in [&by_rate, &by_slots] {
        let failed = node.deliveries(webhook, "failed", 9).await;
        assert!(
            failed
                .iter()
                .all(|delivery| delivery["reason"] == "waited_too_long" && delivery["attempt_count"] == 0)
        );
    }
    node.rows("/v1/dead-letters?reason=waited_too_long", "dead_letters", 18).await;
}

#[tokio::test]
async fn deliveries_that_wait_too_long_take_no_turns_from_later_ones() {
    let (world, receiver) = (world().with("MAX_WAIT", "3s"), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url, "rate_limit": 1})).await;
    node.emit_many("acme", 0..200).await;
    let failed = async || node.list("/v1/dead-letters?reason=waited_too_long", "dead_letters").await.len();
    until("the burst to end", async || receiver.count() + failed().await >= 200).await;
    node.emit("acme", "later").await;
    until("the later event", async || receiver.ids().contains("later")).await;
}

#[tokio::test]
async fn a_storm_of_retries_and_a_flood_of_fresh_events_both_make_progress() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let (api, mut dispatcher) = (world.start_roles(&["api"]).await, world.start_roles(&["dispatcher"]).await);
    api.webhook("stormy", json!({"url": receiver.url, "retry_schedule": [0.2]})).await;
    api.webhook("fresh", json!({"url": receiver.url})).await;
    api.emit_many("stormy", 0..2000).await;
    // With no retrier they gather here.
    let amqp = world.amqp().await;
    until("all to be due", async || amqp.depth("due").await >= 2000).await;
    dispatcher.stop().await;
    let failed = receiver.count();
    receiver.answer(200);
    api.emit_many("fresh", 2000..4000).await;
    let _retrier = world.start_roles(&["retrier"]).await;
    until("the storm to gather", async || amqp.depth("retries").await >= 2000).await;

    dispatcher.restart().await;
    assert_old_and_fresh_events_mix(&receiver, failed).await;
}

#[tokio::test]
async fn a_bulk_replay_and_a_flood_of_fresh_events_both_make_progress() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let (node, mut dispatcher) =
        (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
    node.webhook("replayed", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.webhook("fresh", json!({"url": receiver.url})).await;
    for end in (250..=2000).step_by(250) {
        node.emit_many("replayed", end - 250..end).await;
        until("all to fail", async || dispatcher.metric("dead_letters_total").await == end as f64).await;
    }
    world.quiet().await;
    dispatcher.stop().await;
    receiver.answer(200);
    node.emit_many("fresh", 2000..4000).await;
    node.post("/v1/dead-letters/replay", json!({})).await.is(202);
    let amqp = world.amqp().await;
    until("the replay to begin", async || amqp.depth("retries").await > 0).await;

    dispatcher.restart().await;
    assert_old_and_fresh_events_mix(&receiver, 2000).await;
}

/// Events 0 to 1,999 are old, and the next 2,000 fresh. Neither kind waits for the other to end.
async fn assert_old_and_fresh_events_mix(receiver: &Receiver, earlier: usize) {
    let first_half = &receiver.gets(earlier + 4000).await[earlier..][..2000];
    let fresh =
        first_half.iter().filter(|request| request.json()["data"]["n"].as_u64() >= Some(2000)).count();
    assert!((1..2000).contains(&fresh), "{fresh}");
}

#[tokio::test]
async fn a_replay_goes_on_behind_an_intake_queue_that_never_empties() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, mut dispatcher) =
        (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
    // An event that found no app is replayed through the intake queue.
    world.amqp().await.publish("late", r#"{"type":"user.created","id":"early","data":0}"#).await;
    node.rows("/v1/dead-letters?reason=unknown_app", "dead_letters", 1).await;
    dispatcher.stop().await;
    node.webhook("late", json!({"url": receiver.url})).await;
    node.app("busy").await;
    node.emit_many("busy", 0..500).await;

    let job = node.post("/v1/dead-letters/replay", json!({})).await.is(202);
    let path = format!("/v1/replays/{}", text(&job["id"]));
    until("the replay to end", async || node.get(&path).await.is(200)["status"] == "completed").await;
    dispatcher.restart().await;
    assert_eq!(receiver.nth(1).await.id(), "early");
}
