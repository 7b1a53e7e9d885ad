//! Who sees payloads, and the trace that it leaves.

use hookladder_testkit::{Answer, Api, Receiver, Reply, eventually};
use serde_json::json;

use crate::access::{documented_routes, real_path};
use crate::*;

/// Its case and its shape are such that no guess at what is secret would hide it.
const MARKER: &str = "marker";

/// Puts the marker wherever a customer's data can end up. Returns the paths that show those things one by one.
async fn plant(world: &World, node: &Api, receiver: &Receiver) -> Vec<String> {
    let (url, mut paths) = (format!("{}{MARKER}?{MARKER}", receiver.url), Vec::new());
    node.webhook("_system", json!({"url": url, "events": ["a"]})).await;
    node.put("/v1/event-types/a.b", json!({"schema": {"additionalProperties": {"type": "string"}}}))
        .await
        .is(201);
    let oauth2 = json!({"token_url": url, "client_id": "id", "client_secret": "secret"});
    let mut webhooks = Vec::new();
    for mut fields in [
        json!({"template": "{{ data.note | int }}"}),
        json!({"oauth2": oauth2}),
        json!({"ordered": true, "retry_schedule": ["1h"]}),
        json!({}),
    ] {
        fields["url"] = url.as_str().into();
        fields.as_object_mut().unwrap().entry("retry_schedule").or_insert(json!([]));
        webhooks.push(node.webhook("acme", fields).await);
    }
    world.amqp().await.publish("acme", json!({"type": "a.b", "data": {MARKER: 1}}).to_string()).await;
    let data = json!({"note": MARKER, "order_id": 7, "code": 4711});
    node.publish("acme", json!({"type": "paid", "id": "one", "data": data, "attributes": {"a": MARKER}, "ordering_key": MARKER})).await;

    for webhook in &webhooks {
        let deliveries = format!("{}/deliveries", webhook.path);
        let attempted =
            async || node.list(&deliveries, "deliveries").await.pop().filter(|it| it["attempt_count"] == 1);
        paths.push(format!(
            "/v1/apps/acme/deliveries/{}",
            text(&eventually("an attempt", attempted).await["id"])
        ));
        paths.extend([webhook.path.clone(), deliveries, format!("{}/blocked-keys", webhook.path)]);
    }
    for letter in node.rows("/v1/dead-letters", "dead_letters", 4).await {
        paths.push(format!("/v1/dead-letters/{}", text(&letter["id"])));
    }
    let searches = [
        "/v1/events?ref=7",
        "/v1/apps/acme/events?after=0",
        "/v1/apps/acme/events?ref=7",
        "/v1/apps/_system/events",
    ];
    paths.extend(searches.map(String::from));
    paths
}

fn echoing_receiver() -> Receiver {
    Receiver::with(|_, _| {
        Answer::from(302).header("location", "/marker").header("x-note", MARKER).body(MARKER)
    })
}

#[tokio::test]
async fn no_route_shows_a_payload_a_response_or_a_url_to_observe_and_retry() {
    let (world, receiver) = (world().with_database().await, echoing_receiver());
    let node = world.start().await;
    let (paths, support) =
        (plant(&world, &node, &receiver).await, node.key("Support", &["observe", "retry"]).await);
    let mut shown_to_admin = 0;
    for path in &paths {
        let answer = support.get(path).await;
        assert!(answer.status == 200 && !answer.text.contains(MARKER), "{path}: {}", answer.text);
        shown_to_admin += usize::from(node.get(path).await.text.contains(MARKER));
    }
    assert!(shown_to_admin > paths.len() / 2);
    assert_eq!(support.list("/v1/events?ref=7", "events").await[0]["payload_hidden"], true);
    for search in ["/v1/events?q=mark", "/v1/apps/acme/events?q=mark", "/v1/apps/acme/events?after=0&q=mark"]
    {
        support.get(search).await.refuses(403, "`ref`");
    }

    for (api, found) in [(&support, 0), (&*node, 1)] {
        assert_eq!(api.list("/v1/apps/acme/events?after=0&ref=4711", "events").await.len(), found);
    }
    let chat = node.webhook("acme", json!({"url": receiver.url, "events": ["other"]})).await;
    let resend = format!("/api/v1/app/acme/msg/one/endpoint/{}/resend", chat.id);
    support.post(&resend, json!({})).await.is(403);
    node.delete(&chat.path).await.is(204);

    // The reading comes first, as the rest changes what there is to read.
    let (reading, changing): (Vec<_>, Vec<_>) =
        documented_routes(&node).await.into_iter().partition(|it| it.starts_with("GET"));
    for route in reading.iter().chain(&changing) {
        let (method, pattern) = route.split_once(' ').unwrap();
        let answer =
            Reply::of(support.request(method, &real_path(&node, pattern).await).json(&json!({}))).await;
        assert!(answer.status < 500 && !answer.text.contains(MARKER), "{route}: {}", answer.text);
    }
    assert_eq!(node.list("/v1/audit?action=payload.viewed", "entries").await, [Value::Null; 0]);
}

#[tokio::test]
async fn every_route_that_shows_a_key_a_payload_leaves_an_entry() {
    let world = world().with_database().await;
    let receiver = Receiver::with(|_, _| Answer::from(500).body(MARKER));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    node.publish("acme", json!({"type": "paid", "id": "one", "data": {"note": MARKER}})).await;
    node.delivery(&webhook, "failed").await;
    node.rows("/v1/dead-letters", "dead_letters", 1).await;

    let svix = ["msg", "msg/one", "attempt/msg/one", "attempt/endpoint/{id}", "endpoint/{id}/msg"];
    let mut paths =
        Vec::from(svix.map(|path| format!("/api/v1/app/acme/{}", path.replace("{id}", &webhook.id))));
    for route in documented_routes(&node).await.iter().filter_map(|route| route.strip_prefix("GET ")) {
        paths.push(real_path(&node, route).await);
    }
    let mut readings = 0;
    for (number, path) in paths.iter().enumerate() {
        let reader = node.key(&format!("reader{number}"), &["read"]).await;
        if reader.get(path).await.text.contains(MARKER) {
            reader.get(path).await.is(200);
            readings += 1;
            node.rows(
                &format!("/v1/audit?app=acme&action=payload.viewed&actor=reader{number}"),
                "entries",
                1,
            )
            .await;
        }
    }
    assert!(readings >= 10, "{readings}");
}

#[tokio::test]
async fn much_reading_makes_few_entries_and_the_trail_is_exported_whole() {
    let world = world();
    let (node, other) = (world.start().await, world.start_roles(&["api"]).await);
    node.app("acme").await;
    node.emit_many("acme", 0..60).await;
    let reader = node.key("=cmd()", &["read"]).await;
    for event in node.rows("/v1/apps/acme/events", "events", 60).await {
        for api in [&reader, &other.with_token(reader.token())] {
            api.get(&format!("/v1/apps/acme/events/{}/deliveries", text(&event["id"]))).await.is(200);
        }
    }
    reader.get("/v1/apps/acme/events").await.is(200);
    let entries = node.list("/v1/audit?action=payload.viewed", "entries").await;
    assert_eq!((entries.len(), text(&entries[0]["target"])), (51, "*"));

    for number in 0..200 {
        node.app(&format!("app{number}")).await;
    }
    let export = async |format| tools::run(client(&world, &node, &["audit", "--export", format]), "").await;
    assert_eq!(
        export("jsonl").await.lines().filter(|line| serde_json::from_str::<Value>(line).is_ok()).count(),
        253
    );
    let table = export("csv").await;
    assert!(table.starts_with("at,id,actor_kind,actor_id,actor_name,action,app_id,target,changes\n"));
    assert_eq!((table.lines().count(), table.matches(",'=cmd(),payload.viewed,acme,").count()), (254, 51));
}
