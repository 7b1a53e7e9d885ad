//! A receiver that asks for a pause, and an OAuth server that refuses, make the whole webhook wait.

use std::time::Duration;

use hookladder_testkit::{Answer, Receiver, eventually};

use crate::*;

fn asking_for(wait: &str) -> Receiver {
    let wait = wait.to_owned();
    Receiver::with(
        move |_, before| {
            if before == 0 { Answer::from(429).header("retry-after", &wait) } else { 200.into() }
        },
    )
}

fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

#[tokio::test]
async fn retry_after_holds_the_whole_webhook_on_every_dispatcher_for_minutes_at_most() {
    let (world, receiver, other) = (world(), asking_for("86400"), Receiver::answering(200));
    let (mut first, api) = (world.start_roles(&["dispatcher"]).await, world.start_roles(&["api"]).await);
    let webhook = api.webhook("acme", json!({"url": receiver.url})).await;
    api.webhook("acme", json!({"url": other.url})).await;
    api.emit("acme", "first").await;
    api.delivery(&webhook, "pending").await;
    first.stop().await;

    let _second = world.start_roles(&["dispatcher"]).await;
    api.emit_many("acme", 0..40).await;
    other.gets(41).await;
    let activity = api.backlog(&webhook, 40).await;
    assert_eq!((receiver.count(), text(&activity["waiting_for"])), (1, "retry_after"));
    assert!((200..=301).contains(&(activity["waiting_until"].as_i64().unwrap() - now())), "{activity}");

    let portal =
        api.post("/v1/apps/acme/tokens", json!({"scopes": ["read"]})).await.is(201)["portal_url"].take();
    let steps = json!([{"follow": receiver.url}, {"see": "the receiver has asked for a pause"}, {"see": "The next try is at"}]);
    browse(&portal, steps).await;

    api.patch(&webhook.path, json!({"description": "mended"})).await.is(200);
    assert!(api.deliveries(&webhook, "succeeded", 40).await.iter().all(|it| it["attempt_count"] == 1));
}

#[tokio::test]
async fn deliveries_go_on_by_themselves_when_the_pause_has_ended() {
    let (world, receiver) = (world(), asking_for("3"));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "ordered": true})).await;
    node.publish("acme", json!({"type": "a", "data": 1, "ordering_key": "other"})).await;
    node.delivery(&webhook, "pending").await;
    node.emit_many("acme", 0..10).await;
    let requests = receiver.gets(12).await;
    assert!(requests[1].at - requests[0].at >= Duration::from_millis(2990));
    let ordered = Vec::from_iter(requests.iter().map(Request::id).filter(|id| !id.starts_with("evt")));
    assert_eq!(ordered, Vec::from_iter((0..10).map(|number| format!("e{number}"))));
}

#[tokio::test]
async fn retry_after_may_be_a_fraction_or_a_unix_time() {
    let world = world();
    let node = world.start().await;
    for (app, spelling) in [("fraction", "120.0".into()), ("unix", (now() + 120).to_string())] {
        let receiver = asking_for(&spelling);
        let webhook = node.webhook(app, json!({"url": receiver.url})).await;
        node.emit(app, "one").await;
        let wait = node.delivery(&webhook, "pending").await["next_attempt_at"].as_i64().unwrap() - now();
        assert!((60..=130).contains(&wait), "{spelling}: {wait}");
    }
}

fn with_tokens(receiver: &Receiver, tokens: &Receiver) -> Value {
    let oauth2 = json!({"token_url": tokens.url, "client_id": "shop", "client_secret": "hush-hush"});
    json!({"url": receiver.url, "oauth2": oauth2, "retry_schedule": []})
}

/// It gives out `token-0`, `token-1` and so on.
fn token_server() -> Receiver {
    Receiver::with(|_, number| {
        Answer::from(200).body(json!({"access_token": format!("token-{number}")}).to_string())
    })
}

#[tokio::test]
async fn a_token_server_that_refuses_is_left_alone_and_the_deliveries_wait() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let refusal = r#"{"errorCode": "invalid_client", "errorSummary": "The secret has expired"}"#;
    let tokens = Receiver::with(move |_, _| Answer::from(401).header("retry-after", "200").body(refusal));
    let node = world.start().await;
    let webhook = node.webhook("acme", with_tokens(&receiver, &tokens)).await;
    node.emit_many("acme", 0..30).await;
    let activity = node.backlog(&webhook, 29).await;
    assert_eq!((tokens.count(), text(&activity["waiting_for"])), (1, "token_refused"));
    assert!(activity["waiting_until"].as_i64().unwrap() > now() + 100);
    let error = node.delivery(&webhook, "failed").await["error"].take();
    assert!(
        text(&error).contains("(invalid_client: The secret has expired); check the client id"),
        "{error}"
    );

    tokens.behave(|_, _| Answer::from(200).body(r#"{"access_token": "token"}"#));
    let mut mended = with_tokens(&receiver, &tokens);
    mended["oauth2"]["client_secret"] = "new-secret".into();
    node.patch(&webhook.path, mended).await.is(200);
    node.deliveries(&webhook, "succeeded", 29).await;
}

#[tokio::test]
async fn a_receiver_that_refuses_every_token_causes_only_a_few() {
    let (world, receiver, tokens) = (world(), Receiver::answering(401), token_server());
    let node = world.start().await;
    let mut fields = with_tokens(&receiver, &tokens);
    fields["max_in_flight"] = 1.into();
    let webhook = node.webhook("acme", fields).await;
    node.emit_many("acme", 0..30).await;
    node.deliveries(&webhook, "failed", 30).await;
    assert!(tokens.count() <= 6, "{}", tokens.count());
}

#[tokio::test]
async fn a_token_that_gets_403_is_replaced_for_a_delivery_and_at_once_for_a_test() {
    let (world, receiver, tokens) = (world(), Receiver::answering(403), token_server());
    let node = world.start().await;
    let webhook = node.webhook("acme", with_tokens(&receiver, &tokens)).await;
    let accept_from = |first: usize| {
        let is_new = move |request: &Request| {
            request.header("authorization") >= format!("Bearer token-{first}").as_str()
        };
        receiver.behave(move |request, _| if is_new(request) { 200.into() } else { 403.into() });
    };
    accept_from(1);
    node.emit("acme", "one").await;
    let ended = async || {
        node.list(&format!("{}/deliveries", webhook.path), "deliveries")
            .await
            .pop()
            .filter(|it| it["status"] != "pending")
    };
    assert_eq!(eventually("its end", ended).await["status"], "succeeded");

    receiver.answer(403);
    assert_eq!(test_send(&node, &webhook).await["status"], 403);
    accept_from(tokens.count());
    assert_eq!(test_send(&node, &webhook).await["success"], true);
}

async fn is_sent_as_bearer(answer: &'static str) {
    let (world, receiver) = (world(), Receiver::answering(200));
    let tokens = Receiver::with(move |_, _| Answer::from(200).body(answer));
    let node = world.start_roles(&["api"]).await;
    let result = test_send(&node, &node.webhook("acme", with_tokens(&receiver, &tokens)).await).await;
    assert_eq!(result["success"], true, "{result}");
    assert_eq!(receiver.nth(1).await.header("authorization"), "Bearer a+token");
}

#[tokio::test]
async fn a_token_of_another_type_is_sent_as_bearer() {
    is_sent_as_bearer(r#"{"access_token": "a+token", "token_type": "BearerToken"}"#).await;
}

#[tokio::test]
async fn a_token_may_come_in_a_form() {
    is_sent_as_bearer("access_token=a%2Btoken&token_type=bearer").await;
}
