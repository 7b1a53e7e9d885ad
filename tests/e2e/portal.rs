//! The portal and the operator's view, in Chromium.

use hookladder_testkit::{Answer, Node, Receiver};
use serde_json::json;

use crate::*;

const MARKUP: &str = "<img src=x onerror=alert(1)><b>bold</b>";

async fn portal_url(node: &Node, scope: &str) -> String {
    text(&node.post("/v1/apps/acme/tokens", json!({"scopes": [scope]})).await.is(201)["portal_url"]).into()
}

#[tokio::test]
async fn a_customer_sets_up_and_debugs_a_webhook_and_an_operator_replays() {
    let seen = std::sync::Mutex::new(std::collections::BTreeSet::new());
    let receiver = Receiver::with(move |request, _| {
        let fails =
            request.json()["type"] == "user.created" && seen.lock().unwrap().insert(request.id().to_owned());
        Answer::from(if fails { 500 } else { 200 }).body(MARKUP)
    });
    // A webhook made in the portal has its profile's schedule, so this profile has none.
    let standard = include_str!("../../shared/src/profile/builtin/standard.toml");
    let world = world();
    world.write("once.toml", standard.replace("\"ladder\"", "[]").replace("\"standard\"", "\"once\""));
    let world = world.with_config("profiles = ['once.toml']");
    let node = world.start().await;
    node.post("/v1/apps", json!({"id": "acme", "profile": "once"})).await.is(201);
    node.put("/v1/event-types/user.created", json!({"description": "Someone signed up"})).await.is(201);

    let mut browser = tools::node("tests/tools/browser_portal.cjs");
    let (portal, read_only) = (portal_url(&node, "write").await, portal_url(&node, "read").await);
    let admin = format!("{}/#token={}", node.url, node.token());
    let links = json!({"portal": portal, "readOnly": read_only, "admin": admin, "receiver": receiver.url, "markup": MARKUP});
    browser.arg(links.to_string());
    let secrets: Value = serde_json::from_str(&tools::run(browser, "").await).unwrap();
    let (requests, [first, second]) =
        (receiver.requests(), ["first", "second"].map(|name| text(&secrets[name])));
    assert!(requests[0].is_signed_with(first) && !requests[0].is_signed_with(second));
    assert!(standardwebhooks_accepts(&requests[3], second).await);
}

#[tokio::test]
async fn a_customer_frees_blocked_keys_with_retry_and_skip() {
    let (world, seen, keys) =
        (world(), std::sync::Mutex::new(std::collections::BTreeSet::new()), [MARKUP, "customer-7"]);
    let receiver = Receiver::with(move |request, _| {
        if seen.lock().unwrap().insert(request.json()["data"][0].to_string()) { 500 } else { 200 }.into()
    });
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": ["1h"]})).await;
    let mut browser = tools::node("tests/tools/browser_order.cjs");
    browser.arg(
        json!({"portal": portal_url(&node, "write").await, "token": node.token(), "keys": keys}).to_string(),
    );
    tools::run(browser, "").await;
    node.deliveries(&webhook, "succeeded", 5).await;
    let by_key = order::by_key(&receiver);
    assert_eq!(keys.map(|key| &by_key[key][..]), [&[0, 0, 1, 2][..], &[0, 1, 2]]);
}

#[tokio::test]
async fn the_verification_example_of_a_profile_is_a_whole_program() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start_roles(&["api"]).await;
    let profiles = ["standard", "stripe", "github"];
    let mut browser = tools::node("tests/tools/browser_examples.cjs");
    browser.arg(format!("{}/ui/#token={}", node.url, node.token()));
    let mut secrets = Vec::new();
    for profile in profiles {
        let webhook = node.webhook("acme", json!({"url": receiver.url, "profile": profile})).await;
        node.post(&format!("{}/test", webhook.path), json!({})).await.is(200);
        browser.arg(webhook.path.replace("/v1", ""));
        secrets.push(webhook.secret);
    }
    let examples: Vec<String> = serde_json::from_str(&tools::run(browser, "").await).unwrap();
    for (index, (profile, request)) in profiles.iter().zip(receiver.requests()).enumerate() {
        let call = format!(
            "\nconst request = JSON.parse(require('node:fs').readFileSync(0));\n\
             console.log({profile}(process.argv[2], request.headers, Buffer.from(request.body)) ? 'accepted' : 'refused');"
        );
        let mut verifier = tools::node(&world.write("example.cjs", format!("{}{call}", examples[index])));
        verifier.arg(&secrets[index]);
        assert!(accepts(verifier, &request).await, "{profile}");
    }
}

#[tokio::test]
async fn only_configured_origins_may_frame_the_portal() {
    let hosts = [Receiver::answering(200), Receiver::answering(200)];
    let world = world().with("EMBED_ORIGINS", format!("http://127.0.0.1:{}", hosts[0].port));
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    for (host, expected) in hosts.iter().zip(["shown", "refused"]) {
        let page = format!(r#"<iframe src="{}"></iframe>"#, portal_url(&node, "read").await);
        host.behave(move |_, _| Answer::from(200).header("content-type", "text/html").body(page.clone()));
        let mut browser = tools::node("tests/tools/browser_frame.cjs");
        browser.arg(&host.url);
        assert_eq!(tools::run(browser, "").await.trim(), expected);
    }
    let page = node.with_token("").get("/ui/").await;
    assert!(page.headers["content-security-policy"].to_str().unwrap().starts_with("default-src 'none'"));
    assert!(!page.headers.contains_key("set-cookie"));
}
