//! Svix's Rust SDK, and the requests that its Java, Kotlin, C#, Go and PHP SDKs make.

use futures_util::future::join_all;
use hookladder_testkit::{Api, Node, Receiver, Reply, eventually};

use crate::*;

const APP: &str = "/api/v1/app/acme";
const ENDPOINT: &str = "/api/v1/app/acme/endpoint/first";

async fn with_endpoint(world: &World, url: &str) -> Node {
    let node = world.start().await;
    node.post("/api/v1/app", json!({"name": "Acme", "uid": "acme"})).await.is(201);
    node.post(&format!("{APP}/endpoint"), json!({"url": url, "uid": "first"})).await.is(201);
    node
}

async fn post_with(api: &Api, (name, value): (&str, &str), path: &str, body: Value) -> Reply {
    Reply::of(api.request("POST", path).header(name, value).json(&body)).await
}

#[tokio::test]
async fn the_rust_sdk_works_on_the_main_path() {
    use ::svix::api::*;
    use ::svix::models::*;
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let svix = Svix::new(
        node.token().into(),
        Some(SvixOptions { server_url: Some(node.url.clone()), ..Default::default() }),
    );
    let app = svix.application().create(ApplicationIn::new("Acme".into()), None).await.unwrap().id;
    let endpoint =
        svix.endpoint().create(app.clone(), EndpointIn::new(receiver.url.clone()), None).await.unwrap().id;
    svix.endpoint()
        .rotate_secret(app.clone(), endpoint.clone(), EndpointSecretRotateIn::new(), None)
        .await
        .unwrap();
    let secret = svix.endpoint().get_secret(app.clone(), endpoint).await.unwrap().key;
    let message = svix
        .message()
        .create(app.clone(), MessageIn::new_raw_payload("a.b".into(), "{\"n\": 1.10}".into()), None)
        .await
        .unwrap();

    let request = receiver.nth(1).await;
    ::svix::webhooks::Webhook::new(&secret).unwrap().verify(&request.body, &request.headers).unwrap();
    assert_eq!(request.text(), "{\"n\": 1.10}");
    let attempt = async || {
        svix.message_attempt().list_by_msg(app.clone(), message.id.clone(), None).await.unwrap().data.pop()
    };
    assert_eq!(eventually("the attempt", attempt).await.response_status_code, 200);
    let with_content = MessageListOptions { with_content: Some(true), ..Default::default() };
    let messages = svix.message().list(app.clone(), Some(with_content)).await.unwrap().data;
    assert_eq!(messages[0].payload, json!({"n": 1.1}));
    assert_eq!(svix.endpoint().list(app, None).await.unwrap().data.len(), 1);
}

#[tokio::test]
async fn javas_raw_payload_is_json_with_its_bytes_kept() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = with_endpoint(&world, &receiver.url).await;
    let app_id = node.get(APP).await.is(200)["id"].take();
    let filtered = Receiver::answering(200);
    node.webhook(
        text(&app_id),
        json!({"url": filtered.url, "profile": "standard", "filters": {"*": {"data.plan": ["pro"]}}}),
    )
    .await;
    node.put("/v1/event-types/with.card", json!({"redact": ["card"]})).await.is(201);
    let send = async |event_type: &str, payload: &str| {
        let params = json!({"rawPayload": payload});
        node.post(
            &format!("{APP}/msg"),
            json!({"eventType": event_type, "payload": {}, "transformationsParams": params}),
        )
        .await
        .is(202)
    };
    for (number, payload) in (1..).zip([r#"{"plan": "pro", "n": 1.10}"#, " {\r\n\t\"plan\": \"pro\"\n}\n"]) {
        assert_eq!(send("a.b", payload).await["payload"]["plan"], "pro");
        assert_eq!(receiver.nth(number).await.text(), payload);
    }
    send("with.card", "{\n  \"card\": \"4111\",\n  \"plan\": \"pro\"\n}").await;
    assert_eq!(receiver.nth(3).await.text(), r#"{"plan":"pro"}"#);
    assert!(filtered.gets(3).await.iter().all(|request| request.json()["data"]["plan"] == "pro"));
    send("a.b", "{not json").await;
    assert_eq!(receiver.nth(4).await.text(), "{not json");
}

#[tokio::test]
async fn a_rotation_is_answered_as_each_sdk_expects() {
    let world = world();
    let node = with_endpoint(&world, "http://127.0.0.1:1/").await;
    for (sdk, status) in
        [("1.99.1/java", 204), ("2.0.0/kotlin", 204), ("2.0.0/csharp", 204), ("2.9.1/python", 200)]
    {
        let agent = format!("svix-libs/{sdk}");
        let answer =
            post_with(&node, ("user-agent", &agent), &format!("{ENDPOINT}/secret/rotate"), json!({})).await;
        assert_eq!(answer.is(status)["key"].is_string(), status == 200);
    }
}

#[tokio::test]
async fn an_idempotency_key_is_for_one_url_and_a_repeat_waits_for_the_first() {
    let world = world();
    let node = with_endpoint(&world, "http://127.0.0.1:1/").await;
    let (key, path) = (("idempotency-key", "same"), format!("{APP}/endpoint"));
    post_with(&node, key, "/api/v1/app", json!({"name": "Other"})).await.is(201);
    let answers =
        join_all((0..6).map(|_| post_with(&node, key, &path, json!({"url": "http://127.0.0.1:2/"})))).await;
    assert!(
        answers.iter().all(|answer| answer.status == 201 && answer.text == answers[0].text),
        "{answers:?}"
    );
}

#[tokio::test]
async fn the_small_print_of_the_other_sdks_holds() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = with_endpoint(&world, &receiver.url).await;
    let changed = node
        .patch(ENDPOINT, json!({"channels": ["+4930123"], "throttleRate": 65_535, "metadata": []}))
        .await
        .is(200);
    assert_eq!(changed["throttleRate"], 32_767);
    for empty in [json!(null), json!([])] {
        node.put(&format!("{ENDPOINT}/headers"), json!({"headers": empty})).await.is(204);
        node.patch(&format!("{ENDPOINT}/headers"), json!({"headers": empty})).await.is(204);
        node.post(
            &format!("{APP}/endpoint"),
            json!({"url": receiver.url, "headers": empty, "disabled": true}),
        )
        .await
        .is(201);
        let message = json!({"eventType": "a.b", "payload": [], "channels": ["+4930123"], "transformationsParams": empty});
        node.post(&format!("{APP}/msg"), message).await.is(202);
    }
    assert_eq!(receiver.nth(2).await.text(), "{}");
    let event_type = json!({"name": "a.b", "description": "", "schemas": []});
    node.post("/api/v1/event-type", event_type.clone()).await.is(201);
    assert_eq!(node.post("/api/v1/event-type", event_type).await.is(409)["code"], "event_type_exists");
}
