//! Pages on other origins, in Chromium.

use hookladder_testkit::{Answer, Receiver, until};

use crate::*;

/// A site with one empty page, and its origin.
fn site() -> (Receiver, String) {
    let site =
        Receiver::with(|_, _| Answer::from(200).header("content-type", "text/html").body("<main></main>"));
    let origin = format!("http://127.0.0.1:{}", site.port);
    (site, origin)
}

/// The status that a page of `origin` gets for each request, or 0 where the browser blocks it.
async fn statuses(origin: &str, api: &hookladder_testkit::Api, requests: Value) -> Value {
    let mut browser = tools::node("tests/tools/browser_fetch.cjs");
    browser.args([origin, &api.url, api.token(), &requests.to_string()]);
    serde_json::from_str(&tools::run(browser, "").await).unwrap()
}

#[tokio::test]
async fn any_page_may_read_the_feeds_and_only_listed_origins_the_rest() {
    let ((_listed, listed), (_other, other)) = (site(), site());
    let requests = json!([
        ["GET", "/v1/apps/acme/events/sse"],
        ["GET", "/api/apps/acme/events/sse"],
        ["GET", "/v1/apps/acme/events?after=0"],
        ["GET", "/v1/apps/acme/webhooks"],
        ["POST", "/v1/apps/acme/events"],
        ["DELETE", "/v1/apps/acme/webhooks/none"],
    ]);
    let mut world = world();
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    let customer = node.scoped("acme", &["stream", "write", "publish"]).await;
    let only_feeds = json!([200, 200, 200, 0, 0, 0]);
    assert_eq!(statuses(&listed, &customer, requests.clone()).await, only_feeds);

    world.set("CORS_ORIGINS", &listed);
    let node = world.start_roles(&["api"]).await;
    let customer = node.with_token(customer.token());
    assert_eq!(statuses(&listed, &customer, requests.clone()).await, json!([200, 200, 200, 200, 400, 404]));
    assert_eq!(statuses(&other, &customer, requests).await, only_feeds);
}

#[tokio::test]
async fn svix_react_works_from_a_listed_origin() {
    let ((_site, origin), receiver) = (site(), Receiver::answering(200));
    let world = world().with("CORS_ORIGINS", &origin);
    let node = world.start().await;
    node.post("/api/v1/app", json!({"name": "Acme", "uid": "acme"})).await.is(201);
    node.post("/api/v1/event-type", json!({"name": "a.b", "description": ""})).await.is(201);
    node.post("/api/v1/app/acme/endpoint", json!({"url": receiver.url, "uid": "first"})).await.is(201);
    node.post("/api/v1/app/acme/msg", json!({"eventType": "a.b", "eventId": "one", "payload": {}}))
        .await
        .is(202);
    until("the attempt", async || {
        node.get("/api/v1/app/acme/attempt/msg/one").await.json["data"][0].is_object()
    })
    .await;
    let access = node.post("/api/v1/auth/app-portal-access/acme", json!({})).await.is(200);
    let mut browser = tools::node("tests/tools/browser_svix_react.cjs");
    browser.args([&origin, &node.url, text(&access["token"]), &receiver.url]);
    tools::run(browser, "").await;
    receiver.gets(2).await;
    assert_eq!(node.get("/api/v1/app/acme/endpoint").await.is(200)["data"].as_array().unwrap().len(), 2);
}
