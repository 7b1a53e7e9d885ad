//! Webhooks with OAuth 2 client credentials, against a token server built on `oauthlib`.

use hookladder_testkit::{Answer, Api, Node, Receiver, until};

use crate::*;

const SECRET: &str = "hush +/&marker";

async fn oauth_server(lifetime_seconds: u32) -> (Node, Api) {
    let mut command = tools::python("tests/tools/oauth_server.py");
    command.arg(lifetime_seconds.to_string());
    let (process, url) = start_server(command).await;
    (process, Api::new(&url, ""))
}

fn credentials(server_url: &str) -> Value {
    json!({
        "token_url": format!("{server_url}/token"), "client_id": "shop:1", "client_secret": SECRET,
        "scope": "hooks more", "audience": "https://api",
    })
}

/// How many tokens it has issued, and how many requests it has accepted and refused.
async fn counts(server: &Api) -> [usize; 3] {
    let counts = server.get("/counts").await.json;
    ["issued", "accepted", "refused"].map(|name| counts[name].as_array().unwrap().len())
}

#[tokio::test]
async fn one_token_serves_concurrent_attempts_and_is_fetched_again_once_after_a_401() {
    let (world, (_process, server)) = (world(), oauth_server(3600).await);
    let node = world.start().await;
    let fields = json!({"url": format!("{}/hook", server.url), "oauth2": credentials(&server.url), "retry_schedule": []});
    let webhook = node.webhook("acme", fields).await;
    node.emit_many("acme", 0..30).await;
    node.deliveries(&webhook, "succeeded", 30).await;
    assert_eq!(counts(&server).await, [1, 30, 0]);

    server.get("/revoke").await;
    node.emit_many("acme", 30..60).await;
    node.deliveries(&webhook, "succeeded", 60).await;
    assert_eq!(counts(&server).await[..2], [2, 60]);

    node.patch(&webhook.path, json!({"url": format!("{}/refuses-all", server.url)})).await.is(200);
    let refused_before = counts(&server).await[2];
    node.emit("acme", "last").await;
    let delivery = node.delivery(&webhook, "failed").await;
    assert_eq!(counts(&server).await, [3, 60, refused_before + 2]);
    let attempt = &delivery["attempts"][0];
    assert_eq!(
        (text(&attempt["response"]), text(&attempt["request"]["headers"]["authorization"])),
        ("You sent Bearer ***", "***")
    );

    let shown = [node.get(&webhook.path).await.text, node.get("/v1/audit").await.text];
    let all = shown.concat() + &world.redis_contents().await + &node.log();
    let tokens = server.get("/counts").await.json["issued"].take();
    assert!(
        !all.contains("marker") && tokens.as_array().unwrap().iter().all(|token| !all.contains(text(token)))
    );
}

#[tokio::test]
async fn a_token_is_renewed_before_it_expires() {
    let (world, (_process, server)) = (world(), oauth_server(8).await);
    let node = world.start_roles(&["api"]).await;
    let mut oauth2 = credentials(&server.url);
    oauth2["client_auth"] = "body".into();
    let webhook =
        node.webhook("acme", json!({"url": format!("{}/hook", server.url), "oauth2": oauth2})).await;
    until("a second token", async || {
        test_send(&node, &webhook).await["success"] == true && counts(&server).await[0] == 2
    })
    .await;
    assert_eq!(counts(&server).await[2], 0);
}

#[tokio::test]
async fn trouble_with_a_token_is_explained_and_is_that_webhooks_alone() {
    let (world, (_process, server)) = (world(), oauth_server(3600).await);
    let (node, receiver, hanging) =
        (world.start().await, Receiver::answering(200), Receiver::with(|_, _| Answer::held()));
    let add = async |oauth2: Value, timeout: &str| {
        node.webhook(
            "acme",
            json!({"url": receiver.url, "oauth2": oauth2, "retry_schedule": [], "timeout": timeout}),
        )
        .await
    };
    let with = |field: &str, value: &str| {
        let mut oauth2 = credentials(&server.url);
        oauth2[field] = value.into();
        oauth2
    };
    let cases = [
        (add(with("client_secret", "wrong"), "30s").await, "the token server answered 401 (invalid_client)"),
        (add(with("scope", "all"), "30s").await, "invalid_scope"),
        (add(with("token_url", &hanging.url), "1s").await, "timed out after 1s"),
    ];
    add(with("token_url", &hanging.url), "2m").await;
    let healthy = add(credentials(&server.url), "30s").await;
    node.emit("acme", "one").await;
    node.delivery(&healthy, "succeeded").await;
    for (webhook, cause) in &cases {
        let error = node.delivery(webhook, "failed").await["error"].take();
        assert!(
            text(&error).starts_with("could not get an OAuth token") && text(&error).contains(cause),
            "{error}"
        );
    }
    assert_eq!(receiver.count(), 1);
    node.patch(&healthy.path, json!({"headers": {"authorization": "x"}})).await.refuses(422, "`oauth2` sets");
}

#[tokio::test]
async fn the_token_url_passes_the_address_guard() {
    let (world, tokens) = (world().with("ALLOW_NETWORKS", "127.0.0.2/32"), Receiver::answering(200));
    let node = world.start_roles(&["api"]).await;
    let fields = |host: &str| json!({"url": "https://localhost:1/", "oauth2": credentials(&format!("https://{host}:{}", tokens.port))});
    let webhook = node.webhook("acme", fields("localhost")).await;
    node.patch(&webhook.path, fields("127.0.0.1"))
        .await
        .refuses(422, "`oauth2.token_url` leads to an address that is not public");
    let error = test_send(&node, &webhook).await["error"].take();
    assert!(text(&error).contains("OAuth token: the URL leads to an address that is not public"), "{error}");
    assert_eq!(tokens.connections(), 0);
}

#[tokio::test]
async fn the_secret_follows_reseal_and_never_follows_a_url_that_a_token_has_moved() {
    let (mut world, (_process, server)) = (world(), oauth_server(3600).await);
    let node = world.start_roles(&["api"]).await;
    let webhook = node
        .webhook("acme", json!({"url": format!("{}/hook", server.url), "oauth2": credentials(&server.url)}))
        .await;
    let (old_key, new_key) =
        (world.get("ENCRYPTION_KEY").to_owned(), hookladder_model::keyring::Keyring::generate_key());
    drop(node);
    world.set("ENCRYPTION_KEY", format!("{new_key},{old_key}"));
    world.start_roles(&["api"]).await.post("/v1/reseal", json!({})).await.is(200);
    world.set("ENCRYPTION_KEY", new_key);
    let node = world.start_roles(&["api"]).await;
    let customer = node.scoped("acme", &["write"]).await;
    let mut shown = customer.get(&webhook.path).await.is(200);
    customer.patch(&webhook.path, shown.clone()).await.is(200);
    assert_eq!(test_send(&customer, &webhook).await["success"], true);

    let mut elsewhere = shown["oauth2"].clone();
    elsewhere["token_url"] = "http://127.0.0.1:1/".into();
    customer
        .patch(&webhook.path, json!({"oauth2": elsewhere}))
        .await
        .refuses(422, "`oauth2.client_secret` is required");
    shown["url"] = "http://127.0.0.1:1/".into();
    let moved = customer.patch(&webhook.path, shown).await.is(200);
    assert_eq!(json!([moved["oauth2"], moved["dropped_credentials"]]), json!([null, ["oauth2"]]));
}

#[tokio::test]
async fn the_resource_is_sent_to_the_token_server() {
    let (world, (_process, server)) = (world(), oauth_server(3600).await);
    let node = world.start_roles(&["api"]).await;
    let mut oauth2 = credentials(&server.url);
    (oauth2["audience"], oauth2["resource"]) = (Value::Null, "https://api".into());
    let webhook =
        node.webhook("acme", json!({"url": format!("{}/hook", server.url), "oauth2": oauth2})).await;
    assert_eq!(webhook.json["oauth2"]["resource"], "https://api");
    assert_eq!(test_send(&node, &webhook).await["success"], true);
}
