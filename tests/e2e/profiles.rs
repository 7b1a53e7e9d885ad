//! The wire formats, judged by receivers that share no code with ours.

use hookladder_testkit::tls::Authority;
use hookladder_testkit::{Node, Receiver, Request, until};
use serde_json::json;

use crate::*;

/// The verdict that the examples in Python and Node, and any official library, agree on.
async fn verifies(profile: &str, request: &Request, secret: &str) -> bool {
    let official = match profile {
        "standard" | "stripe" => Some(tools::python("tests/tools/official_verifier.py")),
        "github" => Some(tools::node("tests/tools/github_verifier.cjs")),
        _ => None,
    };
    let mut verdicts = Vec::new();
    for mut verifier in
        [tools::python("examples/verify/verify.py"), tools::node("examples/verify/verify.cjs")]
            .into_iter()
            .chain(official)
    {
        verifier.args([profile, secret]);
        verdicts.push(accepts(verifier, request).await);
    }
    verdicts.dedup();
    assert_eq!(verdicts.len(), 1, "the verifiers disagree on {request:?}");
    verdicts[0]
}

/// Sends a first attempt, a retry, a test event and an event after a rotation. `body` is the first
/// one expected, up to its `data`; `headers` are those with a known value. Returns the requests.
async fn exercise(profile: &str, body: &str, headers: &[(&str, &str)], stable_id: &str) -> Vec<Request> {
    let authority = Authority::create();
    let (world, receiver) = (world().with("CA_FILE", authority.file("ca")), Receiver::secure(&authority));
    receiver.behave(|_, earlier| if earlier == 0 { 500 } else { 200 }.into());
    let node = world.start().await;
    let app =
        json!({"id": "acme", "profile": profile, "client_id": "client-1", "client_secret": "client-secret"});
    node.post("/v1/apps", app).await.is(201);
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": ["1200ms"]})).await;
    let secret = if profile == "whisp3r" { "client-secret" } else { &webhook.secret };
    let envelope = r#""type":"user.created","id":"e1","occurred_at":"2026-01-02T03:04:05.678Z","attributes":{"user_sub":"a\"b"}"#;
    node.post_raw("/v1/apps/acme/events", format!(r#"{{{envelope},"data":{AWKWARD_DATA}}}"#)).await.is(202);

    let requests = receiver.gets(2).await;
    for request in &requests {
        let now = request.json()["timestamp"].to_string();
        let expected =
            if body.is_empty() { AWKWARD_DATA.into() } else { format!("{body}\"data\":{AWKWARD_DATA}}}") };
        assert_eq!(request.text(), expected.replace("NOW", &now));
        headers.iter().for_each(|(name, value)| assert_eq!(request.header(name), *value));
        assert!(verifies(profile, request, secret).await);
        assert_eq!(request.header(stable_id), requests[0].header(stable_id));
    }
    let tested = node.post(&format!("{}/test", webhook.path), json!({})).await.is(200);
    assert_eq!((&tested["success"], &tested["status"]), (&json!(true), &json!(200)));
    assert!(verifies(profile, &receiver.nth(3).await, secret).await);

    let rotated = node.post_raw(&format!("{}/secret/rotate", webhook.path), "").await.is(200);
    let has_grace = ["standard", "authn", "stripe"].contains(&profile);
    assert_eq!(rotated["previous_expires_at"].is_i64(), has_grace);
    node.emit("acme", "e2").await;
    let request = receiver.nth(4).await;
    assert!(verifies(profile, &request, text(&rotated["secret"])).await);
    assert_eq!(verifies(profile, &request, secret).await, has_grace);
    receiver.requests()
}

#[track_caller]
fn assert_is_uuid(text: &str) {
    assert_eq!(text.split('-').map(str::len).collect::<Vec<_>>(), [8, 4, 4, 4, 12]);
}

#[tokio::test]
async fn standard() {
    let body = r#"{"type":"user.created","timestamp":"2026-01-02T03:04:05.678Z","#;
    let requests = exercise("standard", body, &[("webhook-id", "e1")], "webhook-id").await;
    assert_eq!(requests[2].json()["type"], "ping");
}

#[tokio::test]
async fn authn() {
    let body = r#"{"object":"event","id":"e1","type":"user.created","occurred_at":1767323045678,"environment_id":"acme","#;
    let requests = exercise("authn", body, &[("authn-event-type", "user.created")], "authn-webhook-id").await;
    assert!(requests[0].header("authn-webhook-id").starts_with("dlv_"));
    assert_eq!(requests[3].header("authn-signature").split(',').step_by(2).collect::<Vec<_>>(), ["v1", "v1"]);
}

#[tokio::test]
async fn whisp3r() {
    let body = r#"{"id":"e1","type":"user.created","created_at":"2026-01-02T03:04:05Z","client_id":"client-1","user_sub":"a\"b","#;
    let requests = exercise("whisp3r", body, &[], "x-whisp3r-event").await;
    assert!(requests[3].text().contains(r#""user_sub":null"#));
    assert!(requests[1].header("x-whisp3r-timestamp") > requests[0].header("x-whisp3r-timestamp"));
}

#[tokio::test]
async fn fabi_sc() {
    let requests = exercise(
        "fabi-sc",
        r#"{"event":"user.created","timestamp":NOW,"#,
        &[("webhook-id", "e1")],
        "webhook-id",
    )
    .await;
    let sent = |request: &Request| text(&request.json()["timestamp"]).parse::<jiff::Timestamp>().unwrap();
    assert!(sent(&requests[1]) > sent(&requests[0]) && sent(&requests[0]).subsec_nanosecond() == 0);
    assert!(requests[2].json()["event"] == "test" && requests[2].json()["data"]["message"].is_string());
}

#[tokio::test]
async fn prism() {
    let body = r#"{"event":"user.created","timestamp":1767323045,"#;
    let requests = exercise("prism", body, &[("x-prism-event", "user.created")], "x-prism-delivery").await;
    assert_is_uuid(requests[0].header("x-prism-delivery"));
    assert_ne!(requests[0].header("x-prism-delivery"), requests[3].header("x-prism-delivery"));
}

#[tokio::test]
async fn identsphere() {
    let headers = [("x-identsphere-event", "user.created"), ("webhook-id", "e1")];
    exercise("identsphere", r#"{"event":"user.created","#, &headers, "webhook-id").await;
}

#[tokio::test]
async fn stripe() {
    exercise(
        "stripe",
        r#"{"id":"e1","object":"event","type":"user.created","created":1767323045,"#,
        &[],
        "host",
    )
    .await;
}

#[tokio::test]
async fn github() {
    let requests = exercise("github", "", &[("x-github-event", "user.created")], "x-github-delivery").await;
    assert_is_uuid(requests[0].header("x-github-delivery"));
}

#[tokio::test]
async fn each_profile_has_its_own_schedule_url_rule_and_idea_of_success() {
    let world = world().with("LADDER", "");
    let node = world.start().await;
    let ladder = json!([60, 300, 1800, 3600, 21_600, 43_200, 86_400]);
    let svix = json!([5, 300, 1800, 7200, 18_000, 36_000, 36_000]);
    let listed = node.list("/v1/profiles", "profiles").await;
    let listed: Vec<_> =
        listed.iter().map(|it| json!([it["name"], it["timeout"], it["retry_schedule"]])).collect();
    let expected = json!([
        ["authn", 30, ladder],
        ["cloudevents", 30, ladder],
        ["fabi-sc", 10, [60, 300, 1800, 7200, 43_200]],
        ["github", 10, ladder],
        ["identsphere", 10, [1, 4, 16, 60, 300]],
        ["prism", 10, []],
        ["standard", 30, ladder],
        ["stripe", 10, ladder],
        ["svix", 30, svix],
        ["svix-webhook", 30, svix],
        ["whisp3r", 5, [60, 300, 1800, 3600, 21_600, 43_200]],
    ]);
    assert_eq!(json!(listed), expected);

    let mut cases = Vec::new();
    for (profile, status, requests, reason) in [
        ("whisp3r", 204, 2, "retries_exhausted"),
        ("whisp3r", 404, 1, "rejected"),
        ("identsphere", 429, 1, "rejected"),
        ("authn", 410, 2, "retries_exhausted"),
        ("prism", 500, 1, "retries_exhausted"),
    ] {
        let (receiver, schedule) = (Receiver::answering(status), (profile != "prism").then_some([0]));
        let webhook = node
            .webhook("acme", json!({"url": receiver.url, "profile": profile, "retry_schedule": schedule}))
            .await;
        cases.push((webhook, receiver, requests, reason));
    }
    node.emit("acme", "one").await;
    for (webhook, receiver, requests, reason) in &cases {
        assert_eq!(node.delivery(webhook, "failed").await["reason"], *reason);
        assert_eq!(receiver.count(), *requests);
    }
    assert!(cases[4].0.secret.len() == 64 && cases[4].0.secret.bytes().all(|byte| byte.is_ascii_hexdigit()));
    for (url, cause) in [("http://localhost:1/", "https://"), ("https://127.0.0.1:1/", "domain name")] {
        node.post("/v1/apps/acme/webhooks", json!({"url": url, "profile": "fabi-sc"}))
            .await
            .refuses(422, cause);
    }
}

#[tokio::test]
async fn the_old_secret_signs_until_its_grace_ends() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    // Neither the prefix nor the padding is needed.
    let old = "MDEyMzQ1Njc4OTAxMjM0NTY3ODkwMTIzNDU2Nzg5MDE";
    let webhook = node.webhook("acme", json!({"url": receiver.url, "secret": old})).await;
    let rotated = node.post(&format!("{}/secret/rotate", webhook.path), json!({"grace": "8s"})).await.is(200);
    let new = text(&rotated["secret"]);
    node.emit("acme", "during").await;
    let during = receiver.nth(1).await;
    assert!(during.is_signed_with(old) && during.is_signed_with(new));

    let expiry = rotated["previous_expires_at"].as_i64().unwrap();
    until("the grace to end", async || jiff::Timestamp::now().as_second() >= expiry).await;
    node.emit("acme", "after").await;
    let after = receiver.nth(2).await;
    assert!(!after.is_signed_with(old) && after.is_signed_with(new));
}

#[tokio::test]
async fn also_sign_and_custom_headers_are_added_to_any_format() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let fields = json!({"url": receiver.url, "profile": "identsphere", "also_sign": ["standard"], "headers": {"X-Api-Key": "k 1"}});
    let webhook = node.webhook("acme", fields).await;
    assert_eq!(webhook.json["header_names"], json!(["X-Api-Key"]));
    node.emit("acme", "one").await;
    let request = receiver.nth(1).await;
    assert!(verifies("identsphere", &request, &webhook.secret).await);
    assert!(standardwebhooks_accepts(&request, text(&webhook.json["standard_secret"])).await);
    assert_eq!(
        (request.header("x-api-key"), request.headers.get_all("webhook-id").iter().count()),
        ("k 1", 1)
    );
    node.patch(&webhook.path, json!({"headers": {"x-identsphere-event": "x"}}))
        .await
        .refuses(422, "sets itself");
}

#[tokio::test]
async fn listen_prints_each_request_and_whether_it_verified() {
    let world = world();
    let node = world.start().await;
    let listen = Node::spawn(world.command(&["listen", "--port", "0", "--profile", "stripe"]));
    let log = listen.printed("this secret").await;
    let word = |prefix| log.split_whitespace().find(|word| word.starts_with(prefix)).unwrap();
    let right = node
        .webhook("acme", json!({"url": word("http"), "profile": "stripe", "secret": word("whsec_")}))
        .await;
    let wrong =
        node.webhook("acme", json!({"url": word("http"), "profile": "stripe", "retry_schedule": []})).await;
    node.emit("acme", "one").await;
    node.delivery(&right, "succeeded").await;
    assert_eq!(node.delivery(&wrong, "failed").await["response_status"], 401);
    for line in ["signature verified", "NOT verified: the signature does not match", r#""data":{"id":"one"}"#]
    {
        listen.printed(line).await;
    }
}
