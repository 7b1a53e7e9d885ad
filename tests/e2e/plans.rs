//! An app's `limits`.

use std::time::Duration;

use futures_util::future::join_all;
use hookladder_testkit::Receiver;
use serde_json::json;

use crate::*;

#[tokio::test]
async fn an_apps_tokens_cannot_pass_its_limits_on_any_route_and_lowering_them_deletes_nothing() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.put("/v1/apps/acme", json!({"limits": {"webhooks": 3, "rate_limit": 10}})).await.is(201);
    let token = node.post("/v1/apps/acme/tokens", json!({"scopes": ["write"]})).await.is(201);
    let (customer, new) = (node.with_token(text(&token["token"])), json!({"url": receiver.url}));
    browse(
        &token["portal_url"],
        json!([{"see": "allows 3 webhooks, and 10 requests a second"}, {"see": "0 webhooks are set up"}]),
    )
    .await;

    let routes = ["/v1/apps/acme/webhooks", "/api/apps/acme/webhooks", "/api/v1/app/acme/endpoint"];
    customer.post(routes[0], json!({"url": receiver.url, "rate_limit": 11})).await.refuses(422, "at most 10");
    let racing = join_all(routes.repeat(3).into_iter().map(|route| customer.post(route, new.clone()))).await;
    assert_eq!(racing.iter().filter(|reply| reply.status == 201).count(), 3);
    assert!(racing.iter().all(|reply| reply.status == 201 || reply.text.contains("limit of webhooks is 3")));
    assert!(
        customer.put("/api/v1/app/acme/endpoint/new", new.clone()).await.text.contains("limit of webhooks")
    );
    customer.patch("/v1/apps/acme", json!({"limits": null})).await.is(403);
    let id = text(&node.list(routes[0], "webhooks").await[0]["id"]).to_owned();
    let path = format!("{}/{id}", routes[0]);
    assert_eq!(customer.patch(&format!("{}/{id}", routes[2]), json!({"rateLimit": 11})).await.status, 422);
    customer.patch(&path, json!({"rate_limit": 10})).await.is(200);

    node.post(routes[0], new).await.is(201);
    let lower =
        client(&world, &node, &["apps", "update", "acme", "--limits", r#"{"webhooks": 1, "rate_limit": 5}"#]);
    tools::run(lower, "").await;
    assert_eq!(customer.patch(&path, json!({"description": "Still mine"})).await.is(200)["rate_limit"], 10.0);
    node.emit("acme", "one").await;
    receiver.gets(4).await;
    browse(&token["portal_url"], json!([{"see": "4 webhooks are set up. To add another"}])).await;
}

#[tokio::test]
async fn the_rate_is_for_all_webhooks_and_dispatchers_together_and_raising_it_counts_at_once() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let (node, _other) = (world.start().await, world.start_roles(&["dispatcher"]).await);
    node.put("/v1/apps/acme", json!({"limits": {"rate_limit": 20}})).await.is(201);
    for rate in [json!(null), json!(null), json!(1000), json!(15)] {
        node.webhook("acme", json!({"url": receiver.url, "rate_limit": rate})).await;
    }
    let began_at = std::time::Instant::now();
    node.emit_many("acme", 0..25).await;
    // Four times the rate would take little more than a second.
    assert!(receiver.gets(100).await[99].at - began_at >= Duration::from_secs(4));

    node.patch("/v1/apps/acme", json!({"limits": {"rate_limit": 0.0001}})).await.is(200);
    node.emit_many("acme", 25..30).await;
    receiver.gets(101).await;
    node.patch("/v1/apps/acme", json!({"limits": null})).await.is(200);
    receiver.gets(120).await;
}
