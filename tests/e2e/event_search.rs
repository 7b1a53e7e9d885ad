//! Finding an event or an app, seeing what became of an event, and the installation's totals.

use hookladder_testkit::{Answer, Api, Receiver, eventually, until};
use serde_json::json;

use crate::*;

async fn found(api: &Api, query: &str) -> String {
    let events = api.list(&format!("/v1/apps/acme/events?{query}"), "events").await;
    Vec::from_iter(events.iter().map(|event| text(&event["id"]))).join(" ")
}

async fn wait_for_log(api: &Api, count: usize) {
    until("the log", async || api.get("/v1/apps/acme/events?limit=1").await.json["last_sequence"] == count)
        .await;
}

#[tokio::test]
async fn events_are_found_by_id_type_time_and_text_but_not_by_what_is_redacted() {
    let world = world();
    let node = world.start().await;
    node.app("acme").await;
    node.post_raw("/v1/apps/acme/events", r#"{"type":"order.paid","id":"first","data":{"by":"Ren\u00e9e"}}"#)
        .await
        .is(202);
    node.publish("acme", json!({"type": "order.refunded", "id": "second", "data": {"order": 10442}})).await;
    node.publish("acme", json!({"type": "user.created", "id": "third", "data": {"pin": "8642"}})).await;
    wait_for_log(&node, 3).await;
    let (reader, now) = (node.scoped("acme", &["read"]).await, jiff::Timestamp::now().as_second());
    for (query, expected) in [
        ("q=10442", "second"),
        ("q=REN%C3%89E", "first"),
        ("q=ir", "third first"),
        ("type=order.*", "second first"),
        ("type=order.*&q=ir", "first"),
        ("type=order.*&after=0", "first second"),
        ("type=&since=&until=&q=", "third second first"),
        (&format!("since={}&until={now}", now - 600), "third second first"),
        (&format!("since={}", now + 1), ""),
        ("until=2020-01-01T00:00:00Z", ""),
        ("q=8642", "third"),
    ] {
        assert_eq!(found(&reader, query).await, expected, "{query}");
    }
    node.put("/v1/event-types/user.created", json!({"redact": ["pin"]})).await.is(201);
    assert_eq!(found(&reader, "q=8642").await, "");
    for (query, cause) in [("type=a*b", "`type`"), ("since=soon", "`since`"), ("since=9&until=1", "`until`")]
    {
        reader.get(&format!("/v1/apps/acme/events?{query}")).await.refuses(422, cause);
    }
}

#[tokio::test]
async fn a_search_stops_at_its_bound_and_says_how_far_back_it_has_looked() {
    let world = world().with("LOG_ENTRIES", 20_000);
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    // One event a second, from 1,000,001 seconds after 1970.
    let fill = r#"for n = 1, 16100 do
        local event = '{"id":"e' .. n .. '","type":"a","data":"<' .. n .. '>"}'
        redis.call('XADD', KEYS[1], '0-' .. n, 'o', 0, 't', (1000000 + n) .. '000', 'm', '', 'e', event)
    end"#;
    world.redis::<()>(&["EVAL", fill, "1", &format!("{}:{{acme}}:log", world.namespace)]).await;
    let first = node.get("/v1/apps/acme/events?q=%3C7%3E").await.is(200);
    assert_eq!(
        json!([first["events"], first["searched_back_to"], first["log_begins_at"]]),
        json!([[], 1_000_101, 1_000_001])
    );
    let second = node
        .get(&format!("/v1/apps/acme/events?q=%3C7%3E&cursor={}", text(&first["next_cursor"])))
        .await
        .is(200);
    assert_eq!(json!([second["events"][0]["id"], second["next_cursor"]]), json!(["e7", null]));
    let recent = node.get("/v1/apps/acme/events?q=%3C7%3E&since=1016000").await.is(200);
    assert!(recent["next_cursor"].is_null() && recent["searched_back_to"].as_i64() > Some(1_015_000));
    assert_eq!(node.get("/v1/apps/acme/events/e16000/deliveries").await.is(200)["event"]["sequence"], 16_000);
    assert_eq!(
        node.get("/v1/apps/acme/events/e7/deliveries?sequence=7").await.is(200)["event"]["data"],
        "<7>"
    );
}

#[tokio::test]
async fn an_event_shows_what_became_of_it_at_every_webhook_as_they_were_then() {
    let (world, good, bad) = (world(), Receiver::answering(200), Receiver::answering(500));
    let (node, slow) = (world.start().await, Receiver::with(|_, _| Answer::held()));
    let mut webhooks = Vec::new();
    for fields in [
        json!({"url": good.url}),
        json!({"url": bad.url, "retry_schedule": []}),
        json!({"url": slow.url}),
        json!({"url": good.url, "events": ["order.*"]}),
        json!({"url": good.url, "filters": {"*": {"data.id": ["another"]}}}),
        json!({"url": good.url, "is_active": false}),
    ] {
        webhooks.push(node.webhook("acme", fields).await);
    }
    node.emit("acme", "order:1").await;
    tokio::join!(
        node.deliveries(&webhooks[0], "succeeded", 1),
        node.deliveries(&webhooks[1], "failed", 1),
        slow.nth(1)
    );
    let page = node.get("/v1/apps/acme/events/order:1/deliveries").await.is(200);
    // Once the request has been open for a while, it has a record.
    assert!(
        page["without_record"][0]["webhook_id"] == webhooks[2].id
            || page["deliveries"][2]["status"] == "pending"
    );
    slow.release();
    node.deliveries(&webhooks[2], "succeeded", 1).await;

    for webhook in &webhooks[3..] {
        node.patch(&webhook.path, json!({"events": null, "filters": null, "is_active": true})).await.is(200);
    }
    webhooks.push(node.webhook("acme", json!({"url": good.url})).await);
    let deliveries = format!("{}:{{acme}}:deliveries", world.namespace);
    world
        .redis::<()>(&[
            "HDEL",
            &deliveries,
            &hookladder_shared::ids::delivery("acme", "order:1", &webhooks[2].id),
        ])
        .await;
    let page = node.get("/v1/apps/acme/events/order:1/deliveries").await.is(200);
    let column = |list: &str, field: &str| {
        Value::from_iter(page[list].as_array().unwrap().iter().map(|row| row[field].clone()))
    };
    assert_eq!(page["event"]["data"], json!({"id": "order:1"}));
    assert_eq!(column("deliveries", "status"), json!(["succeeded", "failed"]));
    assert_eq!(column("deliveries", "webhook_url"), json!([good.url, bad.url]));
    assert_eq!(column("without_record", "webhook_id"), json!([webhooks[2].id]));
    assert_eq!(column("skipped", "reason"), json!(["filter", "filter", "inactive", "created_later"]));
    assert_eq!(
        column("skipped", "webhook_id"),
        Value::from_iter(webhooks[3..].iter().map(|webhook| webhook.id.clone()))
    );
    node.get("/v1/apps/acme/events/unheard-of/deliveries").await.refuses(404, "among those logged since 20");

    world.forget("{acme}:log").await;
    let page = node.get("/v1/apps/acme/events/order:1/deliveries").await.is(200);
    assert_eq!(
        json!([page["event"], page["deliveries"][1]["response_status"], page["skipped"]]),
        json!([null, 500, []])
    );
    assert_eq!(node.rows("/v1/dead-letters", "dead_letters", 1).await[0]["webhook_url"], bad.url);
}

#[tokio::test]
async fn apps_are_found_by_name_and_the_totals_add_up_over_dispatchers() {
    let (world, receiver) =
        (world(), Receiver::with(|request, _| if request.id() == "e0" { 500 } else { 200 }.into()));
    let (node, _second) = (world.start().await, world.start_roles(&["dispatcher"]).await);
    for (id, name) in [("acme", "Acme Ltd"), ("c1", "Bäckerei Müller"), ("c2", "Müller & Söhne")] {
        node.post("/v1/apps", json!({"id": id, "name": name})).await.is(201);
    }
    let first = node.get("/v1/apps?q=M%C3%9CLLER&limit=1").await.is(200);
    let second =
        node.get(&format!("/v1/apps?q=M%C3%9CLLER&cursor={}", text(&first["next_cursor"]))).await.is(200);
    assert_eq!(
        json!([first["apps"][0]["id"], second["apps"][0]["id"], second["apps"][1]]),
        json!(["c2", "c1", null])
    );

    node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.emit_many("acme", 0..20).await;
    for (period, steps) in [("hour", 60), ("day", 24), ("week", 168)] {
        let stats = eventually("the totals", async || {
            let stats = node.get(&format!("/v1/stats?period={period}")).await.is(200);
            let total = &stats["total"];
            (json!([total["events"], total["succeeded"], total["failed"]]) == json!([20, 19, 1]))
                .then_some(stats)
        })
        .await;
        assert_eq!(stats["steps"].as_array().unwrap().len(), steps);
        let [median, high] =
            ["latency_p50", "latency_p95"].map(|field| stats["total"][field].as_f64().unwrap());
        assert!(0.0 < median && median <= high && stats["steps"][0]["latency_p50"].is_null());
    }
}
