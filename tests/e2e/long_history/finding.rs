//! Reading, retrying and replaying what Redis has forgotten.

use hookladder_testkit::Answer;

use super::*;

#[tokio::test]
async fn without_a_database_its_routes_say_so_and_a_reference_is_searched_in_the_log() {
    let world = world();
    let node = world.start().await;
    node.app("acme").await;
    for path in ["/v1/events", "/v1/deliveries", "/v1/usage", "/v1/erasures/ers_1"] {
        assert_eq!(node.get(path).await.is(409)["code"], "no_database");
    }
    node.post("/v1/erasures", json!({"ref": "x"})).await.refuses(409, "database_url");
    node.emit_many("acme", 10..13).await;
    node.rows("/v1/apps/acme/events", "events", 3).await;
    assert_eq!(node.list("/v1/apps/acme/events?ref=11", "events").await[0]["id"], "e11");
    let page = node.get("/v1/apps/acme/events?ref=1").await.is(200);
    assert!(page["events"] == json!([]) && page["log_begins_at"].is_i64(), "{page}");
}

#[tokio::test]
async fn a_reference_is_found_whole_in_every_app_and_no_payload_is_readable_in_the_tables() {
    let world = forgetful_world().await;
    let (node, receiver) =
        (world.start().await, Receiver::with(|_, _| Answer::from(200).body("reply-marker")));
    node.put("/v1/event-types/listed", json!({"refs": ["data.lines.sku"]})).await.is(201);
    for app in ["acme", "other"] {
        node.webhook(app, json!({"url": format!("{}/url-marker", receiver.url)})).await;
        let data =
            json!({"order_id": 10442, "customer": {"email": "Ann@Example.com"}, "note": "payload-marker"});
        node.publish(
            app,
            json!({"type": "order.paid", "id": "Paid-1", "data": data, "ordering_key": "key-marker"}),
        )
        .await;
    }
    let listed = json!({"order_id": 10442, "lines": [{"sku": "A"}, {"sku": "Größe"}]});
    node.publish(
        "acme",
        json!({"type": "listed", "id": "l", "data": listed, "attributes": {"region": "eu"}}),
    )
    .await;
    usage_reaches(&node, "succeeded", 3).await;

    for reference in ["10442", "ann@example.COM", "paid-1", "key-marker"] {
        assert_eq!(
            found(&node, &format!("ref={reference}")).await,
            ["acme/Paid-1", "other/Paid-1"],
            "{reference}"
        );
    }
    for query in ["ref=GRÖSSE", "ref=eu", "type=listed", "q=sku"] {
        assert_eq!(found(&node, query).await, ["acme/l"], "{query}");
    }
    assert_eq!(found(&node, "ref=10442&app=other&type=order.*").await, ["other/Paid-1"]);
    for query in
        ["ref=1044", "ref=ann", "ref=10442&until=1", "ref=10442&type=listed", "app=nobody", "ref=%00'"]
    {
        assert_eq!(found(&node, query).await, [""; 0], "{query}");
    }
    let customer = node.scoped("acme", &["read"]).await;
    assert_eq!(customer.list("/v1/apps/acme/events?ref=10442", "events").await.len(), 1);
    for path in ["/v1/events", "/v1/deliveries", "/v1/usage?app=acme"] {
        customer.get(path).await.is(403);
    }

    let all = contents(&world).await;
    assert!(all.contains("order.paid"));
    for hidden in ["marker", "xample.com", "Paid-1"] {
        assert!(!all.contains(hidden), "{hidden}");
    }
    let printed = tools::run(client(&world, &node, &["events", "find", "10442"]), "").await;
    assert!(printed.starts_with("other\tPaid-1\torder.paid") && printed.lines().count() == 2, "{printed}");
}

#[tokio::test]
async fn every_route_reaches_what_redis_has_forgotten_and_it_can_be_retried() {
    let (world, receiver) = (forgetful_world().await, Receiver::answering(200));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    node.post_raw("/v1/apps/acme/events", awkward_event("old")).await.is(202);
    usage_reaches(&node, "succeeded", 1).await;
    node.emit_many("acme", 0..30).await;
    usage_reaches(&node, "succeeded", 31).await;
    forget(&world, "acme").await;

    let sequences =
        |events: Vec<Value>| Vec::from_iter(events.iter().map(|it| it["sequence"].as_u64().unwrap()));
    assert_eq!(
        sequences(node.list_in_pages_of(7, "/v1/apps/acme/events", "events").await),
        Vec::from_iter((1..=31).rev())
    );
    assert_eq!(
        sequences(node.list_in_pages_of(7, "/v1/apps/acme/events?after=0", "events").await),
        Vec::from_iter(1..=31)
    );
    assert_eq!(node.get("/v1/apps/acme/events?after=3").await.is(200)["gap"], false);
    for path in [
        format!("{}/deliveries", webhook.path),
        format!("/v1/deliveries?webhook={}&status=succeeded", webhook.id),
    ] {
        assert_eq!(node.list_in_pages_of(7, &path, "deliveries").await.len(), 31);
    }
    assert!(node.list("/v1/deliveries?status=failed", "deliveries").await.is_empty());
    assert_eq!(node.get("/api/v1/app/acme/msg/old").await.is(200)["eventType"], "user.created");
    assert_eq!(
        node.get("/api/v1/app/acme/attempt/msg/old").await.is(200)["data"][0]["responseStatusCode"],
        200
    );
    assert_eq!(
        node.get(&format!("/api/v1/app/acme/endpoint/{}/stats", webhook.id)).await.is(200)["success"],
        31
    );

    let outcome = node.get("/v1/apps/acme/events/old/deliveries").await.is(200);
    let path = format!("/v1/apps/acme/deliveries/{}", text(&outcome["deliveries"][0]["id"]));
    let (request, first) =
        (node.get(&path).await.is(200)["attempts"][0]["request"].take(), receiver.nth(1).await);
    assert_eq!(
        (text(&request["body"]), text(&request["url"]).trim_end_matches('/')),
        (first.text(), &*receiver.url)
    );

    node.post(&format!("{path}/retry"), json!({})).await.is(202);
    assert_carries_awkward_data(receiver.nth(32).await.text());
    assert_eq!(usage_reaches(&node, "attempts", 32).await["succeeded"], 31);
    let delivery = node.get(&path).await.is(200);
    assert_eq!((&delivery["attempt_count"], delivery["attempts"].as_array().unwrap().len()), (&json!(2), 2));
}

#[tokio::test]
async fn a_new_webhook_gets_a_range_of_old_events_after_a_count() {
    let (world, receiver) = (forgetful_world().await, Receiver::answering(200));
    let node = world.start().await;
    node.app("acme").await;
    node.emit_many("acme", 0..450).await;
    node.publish("acme", json!({"type": "other", "data": 1})).await;
    usage_reaches(&node, "events", 451).await;
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    let (path, now) = (format!("{}/replay", webhook.path), jiff::Timestamp::now().as_second());
    let count = async |mut replay: Value| {
        (replay["dry_run"], replay["only_failed"]) = (true.into(), false.into());
        let whole =
            async || Some(node.post(&path, replay.clone()).await.is(200)).filter(|it| it["complete"] == true);
        eventually("a whole count", whole).await["count"].take()
    };
    assert_eq!(
        [
            count(json!({})).await,
            count(json!({"since": now + 3600})).await,
            count(json!({"until": now - 3600})).await
        ],
        [451, 0, 0]
    );

    let job =
        node.post(&path, json!({"only_failed": false, "type": "user.*", "since": now - 3600})).await.is(202);
    let job = node.completed(&job).await;
    assert_eq!((&job["replayed"], &job["warning"]), (&json!(450), &Value::Null));
    usage_reaches(&node, "succeeded", 450).await;
    assert_eq!([count(json!({})).await, count(json!({"also": ["succeeded"]})).await], [1, 451]);
    assert_eq!(receiver.count(), 450);
}

#[tokio::test]
async fn an_id_that_is_used_again_later_is_another_event_and_a_repeat_is_not() {
    let (world, receiver) =
        (world().with("IDEMPOTENCY_WINDOW", "2s").with_database().await, Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    until("the id to be free again", async || {
        node.emit("acme", "same").await;
        receiver.count() == 2
    })
    .await;
    assert_eq!(usage_reaches(&node, "succeeded", 2).await["events"], 2);
    assert_eq!(found(&node, "ref=same").await.len(), 2);
}

#[tokio::test]
async fn a_page_is_short_if_its_events_are_large_and_skips_none_that_share_a_position() {
    let world = forgetful_world().await.with("MAX_EVENT_BYTES", "1MiB");
    let node = world.start().await;
    node.app("acme").await;
    for id in ["id", "ID", "Id"] {
        node.publish("acme", json!({"type": "a", "id": id, "data": "x".repeat(600_000)})).await;
    }
    usage_reaches(&node, "events", 3).await;
    for path in ["/v1/events", "/v1/apps/acme/events"] {
        assert_eq!(node.get(path).await.is(200)["events"].as_array().unwrap().len(), 2);
    }
    assert_eq!(found(&node, "ref=id").await.len(), 3);
    world.sql("UPDATE hookladder_events SET position = (SELECT min(position) FROM hookladder_events)").await;
    for path in ["/v1/events", "/v1/apps/acme/events"] {
        assert_eq!(node.list_in_pages_of(1, path, "events").await.len(), 3);
    }
}
