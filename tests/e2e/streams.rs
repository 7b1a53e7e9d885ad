//! SSE, WebSocket and polling.

use futures_util::StreamExt;
use hookladder_testkit::{Answer, Api, Node, Receiver, Reply, Sse, until};
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;

use crate::*;

const SSE: &str = "/v1/apps/acme/events/sse";
const CLIENT: &str = "client_id=client-1&client_secret=client-marker";

async fn create_app(api: &Api) {
    let app =
        json!({"id": "acme", "profile": "prism", "client_id": "client-1", "client_secret": "client-marker"});
    api.post("/v1/apps", app).await.is(201);
}

async fn sse(api: &Api, query: &str) -> Sse {
    Sse::open(api.request("GET", &format!("{SSE}?{query}"))).await
}

fn socket_url(api: &Api, query: &str) -> String {
    format!("{}/api/apps/acme/events/ws?{query}", api.url.replace("http", "ws"))
}

/// The text frames, and at the end `closed <code>`.
async fn socket(api: &Api, query: &str) -> impl AsyncFnMut() -> String + use<> {
    let (mut socket, _) = tokio_tungstenite::connect_async(socket_url(api, query)).await.unwrap();
    async move || loop {
        match tokio::time::timeout(hookladder_testkit::PATIENCE, socket.next())
            .await
            .unwrap()
            .unwrap()
            .unwrap()
        {
            Message::Text(text) => break text.to_string(),
            Message::Close(frame) => break format!("closed {}", frame.unwrap().code),
            _ => {}
        }
    }
}

#[tokio::test]
async fn every_channel_carries_the_body_that_a_webhook_would_get() {
    let mut world = world();
    world.environment.insert("RUST_LOG".into(), "trace".into());
    let (node, other) = (world.start().await, world.start_roles(&["api"]).await);
    create_app(&node).await;
    node.emit("acme", "too-early").await;
    node.rows("/v1/apps/acme/events", "events", 1).await;
    let (anonymous, token) = (other.with_token(""), node.scoped("acme", &["stream"]).await);
    let mut streams = [
        Sse::open(
            anonymous
                .request("GET", "/api/apps/acme/events/sse")
                .basic_auth("client-1", Some("client-marker")),
        )
        .await,
        sse(&anonymous, CLIENT).await,
        sse(&anonymous, &format!("token={}", token.token())).await,
        sse(&token, "events=order.*,user.*").await,
    ];
    let (mut plain, mut wrapped) = (
        socket(&other, CLIENT).await,
        socket(&other, &format!("{CLIENT}&envelope=true&lastEventId=1")).await,
    );
    let mut orders = sse(&node, "events=order.*").await;
    let tail = Node::spawn(client(&world, &other, &["tail", "--app", "acme", "--after", "1", "--json"]));

    let (amqp, event) = (world.amqp().await, awkward_event("one").replacen('{', "{\n\"occurred_at\": 5,", 1));
    amqp.publish("acme", &event).await;
    amqp.publish("acme", &event).await;
    amqp.publish(
        "acme",
        "{\"type\": \"order.paid\", \"id\": \"two\", \"occurred_at\": 6, \"data\": [\n  1\r\n]}",
    )
    .await;
    let bodies = [
        format!(r#"{{"event":"user.created","timestamp":5,"data":{AWKWARD_DATA}}}"#),
        r#"{"event":"order.paid","timestamp":6,"data":[1]}"#.into(),
    ];
    for (body, (sequence, event_type)) in bodies.iter().zip([(2, "user.created"), (3, "order.paid")]) {
        for stream in &mut streams {
            let frame = stream.next().await;
            assert_eq!((frame.id, frame.event.as_str(), &frame.data), (Some(sequence), event_type, body));
        }
        let envelope = format!(r#"{{"sequence":{sequence},"type":"{event_type}","body":{body}}}"#);
        assert_eq!((&plain().await, &wrapped().await), (body, &envelope));
        tail.printed(&envelope).await;
    }
    assert_eq!(orders.next().await.id, Some(3));
    let polled = anonymous.get(&format!("/v1/apps/acme/events?after=1&{CLIENT}")).await;
    assert!(
        polled.text.contains(AWKWARD_DATA)
            && polled.json["events"][1]["sequence"] == 3
            && polled.json["gap"] == false
    );

    for wrong in [
        "",
        "client_id=client-1&client_secret=wrong",
        "client_id=wrong&client_secret=client-marker",
        "token=wrong",
    ] {
        anonymous.get(&format!("{SSE}?{wrong}")).await.is(401);
    }
    node.get(&format!("{SSE}?events=a*")).await.refuses(422, "`events`");
    assert!(!other.log().contains("-marker") && !other.log().contains(token.token()));
    // An idle stream has heartbeats, which also tell a filtered client how far the log has come.
    node.emit("acme", "unwanted").await;
    while orders.block().await.unwrap() != ":\nid: 4" {}
}

#[tokio::test]
async fn a_position_that_is_gone_or_unknown_gets_a_gap_event_first() {
    let world = world().with("LOG_ENTRIES", 3);
    let node = world.start().await;
    create_app(&node).await;
    node.emit_many("acme", 0..10).await;
    until("the log", async || node.get("/v1/apps/acme/events").await.json["last_sequence"] == 10).await;
    for position in ["2", "999", "nonsense"] {
        let mut stream =
            Sse::open(node.request("GET", &format!("{SSE}?lastEventId=9")).header("Last-Event-ID", position))
                .await;
        assert_eq!(stream.next().await.event, "hookladder.gap");
        assert_eq!(stream.next().await.id, Some(8));
        let mut next = socket(&node, &format!("{CLIENT}&lastEventId={position}")).await;
        assert!(next().await.contains("hookladder.gap"));
    }
    assert_eq!(sse(&node, "lastEventId=7").await.next().await.id, Some(8));
    let polled = node.get("/v1/apps/acme/events?after=2").await.is(200);
    assert_eq!(json!([polled["gap"], polled["events"][0]["sequence"]]), json!([true, 8]));
}

#[tokio::test]
async fn a_stream_ends_with_the_right_to_it() {
    let world = world();
    let (node, other) = (world.start_roles(&["api"]).await, world.start().await);
    create_app(&node).await;
    let issue = async |expires_in: Option<&str>| {
        node.post("/v1/apps/acme/tokens", json!({"scopes": ["stream"], "expires_in": expires_in}))
            .await
            .is(201)
    };
    let open = async |token: &Value| sse(&other.with_token(text(&token["token"])), "").await;
    let revoked = issue(None).await;
    let (mut by_revoked, mut by_admin) = (open(&revoked).await, sse(&other, "").await);
    let (mut by_secret, mut by_socket) =
        (sse(&other.with_token(""), CLIENT).await, socket(&other, CLIENT).await);

    open(&issue(Some("8s")).await).await.ends().await;
    node.delete(&format!("/v1/apps/acme/tokens/{}", text(&revoked["id"]))).await.is(204);
    by_revoked.ends().await;
    node.post("/v1/apps/acme/client-secret/rotate", json!({})).await.is(200);
    by_secret.ends().await;
    assert_eq!(by_socket().await, "closed 1008");
    node.emit("acme", "one").await;
    by_admin.next().await;
    node.delete("/v1/apps/acme").await.is(204);
    by_admin.ends().await;
}

#[tokio::test]
async fn a_hundred_reconnections_across_two_nodes_under_load_miss_and_repeat_nothing() {
    let world = world();
    let nodes = [world.start().await, world.start().await];
    create_app(&nodes[0]).await;
    let publish = async {
        for batch in 0..200 {
            nodes[batch % 2].emit_many("acme", batch * 10..batch * 10 + 10).await;
        }
    };
    let read = async {
        let (mut last, mut numbers) = (0, Vec::new());
        for round in 0..100 {
            let mut stream =
                Sse::open(nodes[round % 2].request("GET", SSE).header("Last-Event-ID", last)).await;
            for _ in 0..20 {
                let frame = stream.next().await;
                last += 1;
                assert_eq!(frame.id, Some(last));
                numbers
                    .push(serde_json::from_str::<Value>(&frame.data).unwrap()["data"]["n"].as_u64().unwrap());
            }
        }
        numbers.sort_unstable();
        assert_eq!(numbers, Vec::from_iter(0..2000));
    };
    tokio::join!(publish, read);
}

#[tokio::test]
async fn a_client_that_does_not_read_catches_up_from_the_log() {
    let world = world().with("LOG_BYTES", "64MiB");
    let node = world.start().await;
    create_app(&node).await;
    let (mut idle, mut eager) = (sse(&node, "").await, sse(&node, "").await);
    // Far more than the sockets between them hold.
    for sequence in 1..=100 {
        node.post_raw("/v1/apps/acme/events", format!(r#"{{"type":"a","data":"{}"}}"#, "x".repeat(150_000)))
            .await
            .is(202);
        assert_eq!(eager.next().await.id, Some(sequence));
    }
    for sequence in 1..=100 {
        assert_eq!(idle.next().await.id, Some(sequence));
    }
}

#[tokio::test]
async fn streams_are_limited_share_one_redis_connection_and_outlive_it() {
    let mut redis = hookladder_testkit::services::redis();
    let world = world().with_redis(&redis.url).with("MAX_STREAMS", 30).with("MAX_STREAMS_PER_APP", 2);
    let node = world.start().await;
    let mut streams = Vec::new();
    for app in (0..15).map(|n| format!("app{n}")) {
        node.app(&app).await;
        let request = || node.request("GET", &format!("/v1/apps/{app}/events/sse"));
        streams.extend([Sse::open(request()).await, Sse::open(request()).await]);
        Reply::of(request())
            .await
            .refuses(429, if streams.len() < 30 { "one app may have 2" } else { "one node may have 30" });
    }
    // The node's two, and the one that asks.
    assert_eq!(world.redis::<String>(&["CLIENT", "LIST"]).await.lines().count(), 3);

    redis.process.stop();
    redis.restart().unwrap();
    world.amqp().await.publish("app0", awkward_event("one")).await;
    // No node can tell that this restart has lost no event.
    assert_eq!(streams[0].next().await.event, "hookladder.gap");
    assert_carries_awkward_data(&streams[0].next().await.data);
    streams.clear();
    until("the streams to be let go", async || node.metric("stream_clients").await == 0.0).await;
}

#[tokio::test]
async fn chromium_receives_both_and_its_event_source_resumes_across_a_restart() {
    let (world, site) =
        (world(), Receiver::with(|_, _| Answer::from(200).header("content-type", "text/html").body("<p>")));
    let (mut api, workers) = (world.start_roles(&["api"]).await, world.start().await);
    create_app(&api).await;
    let mut command = tools::node("tests/tools/browser_streams.cjs");
    command.args([site.url.clone(), format!("{}{SSE}?{CLIENT}", api.url), socket_url(&api, CLIENT)]);
    let mut browser = Node::spawn(command);
    browser.printed("sse open").await;
    browser.printed("ws open").await;
    let publish = async |data: &str| {
        workers.publish("acme", json!({"type": "user.created", "occurred_at": 5, "data": data})).await
    };

    publish("first").await;
    browser.printed(r#"ws {"event":"user.created","timestamp":5,"data":"first"}"#).await;
    browser.printed("sse 1 ").await;
    api.stop().await;
    publish("meanwhile").await;
    api.restart().await;
    publish("last").await;
    assert!(browser.ended().await.success(), "{}", browser.log());
    let log = browser.log();
    let received: Vec<&str> =
        log.lines().filter(|line| line.starts_with("sse ") && line.contains('{')).collect();
    let expected = [(1, "first"), (2, "meanwhile"), (3, "last")]
        .map(|(id, data)| format!(r#"sse {id} {{"event":"user.created","timestamp":5,"data":"{data}"}}"#));
    assert_eq!(received, expected);
}
