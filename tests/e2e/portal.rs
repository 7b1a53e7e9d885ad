//! The portal and the operator's view, in Chromium.

use hookladder_testkit::{Answer, Node, Receiver, Webhook};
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

/// Thirty shops with orders, of which Northwind's receiver fails one. Returns Northwind's webhook.
async fn seed_shops(node: &Node, good: &Receiver, flaky: &Receiver) -> Webhook {
    let seed = async |number: usize| {
        let (id, name) = match number {
            3 => ("acme".to_owned(), format!("Northwind {MARKUP}")),
            _ => (format!("shop{number}"), format!("Shop No. {number}")),
        };
        node.put(&format!("/v1/apps/{id}"), json!({"name": name, "metadata": {"plan": MARKUP}}))
            .await
            .is(201);
        let url = if number == 3 { &flaky.url } else { &good.url };
        let webhook =
            node.webhook(&id, json!({"url": url, "retry_schedule": [], "metadata": {MARKUP: MARKUP}})).await;
        node.webhook(&id, json!({"url": good.url, "filters": {"*": {"data.currency": ["GBP"]}}})).await;
        let order = |order: usize| {
            let data = json!({"order": format!("NW-{order}"), "total": order % 97, "currency": "EUR", "note": format!("it's {MARKUP}")});
            json!({"type": "order.paid", "attributes": {"by": MARKUP}, "data": data})
        };
        node.post(
            &format!("/v1/apps/{id}/events/batch"),
            json!({"events": Vec::from_iter((10_435..10_450).map(order))}),
        )
        .await
        .is(202);
        webhook
    };
    futures_util::future::join_all((0..30).map(seed)).await.swap_remove(3)
}

#[tokio::test]
async fn support_goes_from_an_order_number_to_the_failed_request_and_a_retry() {
    let has_failed = std::sync::atomic::AtomicBool::new(false);
    let flaky = Receiver::with(move |request, _| {
        let fails = request.text().contains("NW-10442")
            && !has_failed.swap(true, std::sync::atomic::Ordering::Relaxed);
        Answer::from(if fails { 500 } else { 200 }).header("x-request-id", MARKUP)
    });
    let (world, good) = (world(), Receiver::answering(200));
    let logo = world.write("logo.svg", r#"<svg xmlns="http://www.w3.org/2000/svg" width="24" height="24"/>"#);
    let world = world.with("BRAND_NAME", MARKUP).with("BRAND_LOGO", logo).with("BRAND_COLOR", "#0a7d5a");
    let node = world.start().await;
    node.put("/v1/event-types/order.paid", json!({"example": {"note": MARKUP}})).await.is(201);
    let webhook = seed_shops(&node, &good, &flaky).await;
    tokio::join!(
        node.rows("/v1/dead-letters", "dead_letters", 1),
        node.deliveries(&webhook, "failed", 1),
        flaky.gets(15)
    );

    let token = async || {
        node.post("/v1/apps/acme/tokens", json!({"name": MARKUP, "scopes": ["write"]})).await.is(201)
    };
    let (portal, revoked) = (token().await, token().await);
    node.delete(&format!("/v1/apps/acme/tokens/{}", text(&revoked["id"]))).await.is(204);
    let links = json!({
        "origin": node.url, "key": node.key(MARKUP, &["manage"]).await.token(), "receiver": flaky.url, "markup": MARKUP,
        "admin": format!("{}/ui/#token={}", node.url, node.token()), "portal": portal["portal_url"], "revoked": revoked["portal_url"],
    });
    let mut browser = tools::node("tests/tools/browser_support.cjs");
    browser.arg(links.to_string());
    run_in_shell(&tools::run(browser, "").await).await;

    let requests = flaky.requests();
    let failed = requests.iter().find(|request| request.text().contains("NW-10442")).unwrap();
    let [retried, sample, by_curl] = &requests[15..] else { panic!("{} requests", requests.len()) };
    assert_eq!(
        (retried.text(), by_curl.text(), &by_curl.headers),
        (failed.text(), failed.text(), &failed.headers)
    );
    assert_eq!((sample.header("x-team"), &sample.json()["data"]), ("billing", &json!({"note": MARKUP})));
    let edited = node.get(&webhook.path).await.is(200);
    assert_eq!(edited["filters"], json!({"order.*": {"data.currency": ["EUR", MARKUP]}}));
    assert_eq!(
        json!([edited["rate_limit"], edited["retry_schedule"], edited["metadata"]]),
        json!([2.5, [90, 3600], {MARKUP: MARKUP}])
    );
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
