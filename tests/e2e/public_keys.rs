//! `v2a` signatures and the endpoint challenge, judged by the `standardwebhooks` libraries.

use hookladder_shared::verify_v2a;
use hookladder_testkit::{Answer, Api, Node, Receiver, Reply, Webhook};

use crate::*;

/// A receiver built on the Python library.
struct Judge {
    _process: Node,
    url: String,
}

impl Judge {
    async fn start() -> Self {
        let (_process, url) = start_server(tools::python("tests/tools/standard_receiver.py")).await;
        Self { _process, url }
    }

    async fn learn(&self, facts: &[(&str, &str)]) {
        Reply::of(Api::new(&self.url, "").request("GET", "/").query(facts)).await.is(200);
    }

    async fn learn_key(&self, webhook: &Webhook, key: &Value) {
        self.learn(&[("endpoint_id", text(&webhook.json["endpoint_id"])), ("public_key", text(key))]).await;
    }
}

async fn verify(api: &Api, webhook: &Webhook) -> Value {
    api.post(&format!("{}/verify", webhook.path), json!({})).await.is(200)
}

#[tokio::test]
async fn v2a_stands_beside_v1_and_both_key_pairs_sign_during_a_rotation() {
    let (world, judge) = (world(), Judge::start().await);
    let node = world.start_roles(&["api"]).await;
    let webhook = node.webhook("acme", json!({"url": judge.url, "also_sign": ["v2a"]})).await;
    let rotate = async |grace: &str| {
        let rotated =
            node.post(&format!("{}/key-pair/rotate", webhook.path), json!({"grace": grace})).await.is(200);
        assert_eq!(rotated["endpoint_id"], webhook.json["endpoint_id"]);
        rotated["public_keys"].as_array().unwrap().clone()
    };
    let status_with = async |key: &Value| {
        judge.learn_key(&webhook, key).await;
        test_send(&node, &webhook).await["status"].take()
    };
    assert_eq!(status_with(&webhook.json["public_keys"][0]).await, 200);
    let both = rotate("1h").await;
    assert_eq!(both[1], webhook.json["public_keys"][0]);
    assert_eq!([status_with(&both[0]).await, status_with(&both[1]).await], [200, 200]);
    let newest = rotate("0s").await;
    assert_eq!([status_with(&newest[0]).await, status_with(&both[0]).await], [200, 401]);
    judge.learn(&[("secret", &webhook.secret)]).await;
    assert_eq!(test_send(&node, &webhook).await["status"], 200);
}

#[tokio::test]
async fn v2a_is_added_to_any_profile_and_verifies_in_node_in_rust_and_in_listen() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let webhook =
        node.webhook("acme", json!({"url": receiver.url, "profile": "github", "also_sign": ["v2a"]})).await;
    let (id, key) = (text(&webhook.json["endpoint_id"]), text(&webhook.json["public_keys"][0]));
    node.post_raw("/v1/apps/acme/events", awkward_event("one")).await.is(202);
    let request = receiver.nth(1).await;
    for (id, is_right) in [(id, true), ("ep_other", false)] {
        let mut verifier = tools::node("tests/tools/v2a_verifier.cjs");
        verifier.args([id, key]);
        assert_eq!(accepts(verifier, &request).await, is_right);
        assert_eq!(verify_v2a(id, &[key], &request.headers, request.text().as_bytes()).is_ok(), is_right);
    }
    assert!(request.header("x-hub-signature-256").starts_with("sha256="));

    for flags in [
        &["--endpoint-id", id, "--public-key", key][..],
        &["--profile", "github", "--secret", &webhook.secret],
    ] {
        let listen = Node::spawn(world.command(&[&["listen", "--port", "0"], flags].concat()));
        let log = listen.printed("Listening on").await;
        node.patch(
            &webhook.path,
            json!({"url": log.split_whitespace().find(|word| word.starts_with("http"))}),
        )
        .await
        .is(200);
        tools::run(client(&world, &node, &["webhooks", "verify", &webhook.id, "--app", "acme"]), "").await;
        listen.printed("signature verified, challenge answered").await;
    }
}

#[tokio::test]
async fn deliveries_are_held_until_the_present_url_has_passed_the_challenge() {
    let (world, judge) = (world().with_config("require_verification = true"), Judge::start().await);
    let node = world.start().await;
    let webhook =
        node.webhook("acme", json!({"url": judge.url, "also_sign": ["v2a"], "retry_schedule": []})).await;
    let customer = node.scoped("acme", &["write"]).await;
    customer
        .patch(&webhook.path, json!({"require_verification": false}))
        .await
        .refuses(422, "only the admin");
    node.emit_many("acme", 0..5).await;
    assert_eq!(node.backlog(&webhook, 5).await["waiting_for"], "paused");

    judge.learn(&[("secret", &format!("whsec_{}", "A".repeat(32)))]).await;
    assert_eq!(
        verify(&customer, &webhook).await,
        json!({"success": false, "error": "the receiver answered 401"})
    );
    judge.learn(&[("secret", &webhook.secret)]).await;
    assert_eq!(verify(&customer, &webhook).await, json!({"success": true, "error": null}));
    assert!(
        node.deliveries(&webhook, "succeeded", 5).await.iter().all(|delivery| delivery["attempt_count"] == 1)
    );

    let moved = customer.patch(&webhook.path, json!({"url": format!("{}/new", judge.url)})).await.is(200);
    assert_eq!(moved["verified_at"], Value::Null);
    node.emit("acme", "later").await;
    node.backlog(&webhook, 1).await;
    judge.learn_key(&webhook, &webhook.json["public_keys"][0]).await;
    assert_eq!(verify(&customer, &webhook).await["success"], true);
    node.deliveries(&webhook, "succeeded", 6).await;

    // The admin's exemption holds for the present URL only.
    node.patch(&webhook.path, json!({"require_verification": false})).await.is(200);
    let moved = customer.patch(&webhook.path, json!({"url": format!("{}/other", judge.url)})).await.is(200);
    assert_eq!(json!([moved["require_verification"], moved["verified_at"]]), json!([true, null]));
}

#[tokio::test]
async fn only_one_right_answer_from_the_present_url_passes() {
    use hookladder_shared::profile::challenge::{ANSWER_HEADER, HEADER, answer};
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start_roles(&["api"]).await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "require_verification": true})).await;
    let secret = webhook.secret.clone();
    receiver.behave(move |request, _| {
        let (profile, challenge) =
            (hookladder_shared::Profile::builtin("standard").unwrap(), request.header(HEADER));
        let right = answer(profile, secret.as_bytes(), challenge.as_bytes()).unwrap();
        match request.uri.as_str() {
            "/echo" => Answer::from(200).header(ANSWER_HEADER, challenge),
            "/list" => Answer::from(200).header(ANSWER_HEADER, &format!("{right} {right}")),
            "/error" => Answer::from(500).header(ANSWER_HEADER, &right),
            "/slow" => Answer::held().header(ANSWER_HEADER, &right),
            _ => 200.into(),
        }
    });
    let point_at = async |path: &str| {
        node.patch(&webhook.path, json!({"url": format!("http://127.0.0.1:{}{path}", receiver.port)}))
            .await
            .is(200)
    };
    for (path, cause) in
        [("/echo", "is wrong"), ("/list", "is wrong"), ("/error", "500"), ("/silent", "has no")]
    {
        point_at(path).await;
        assert!(text(&verify(&node, &webhook).await["error"]).contains(cause), "{path}");
    }
    point_at("/slow").await;
    let move_meanwhile = async {
        receiver.gets(5).await;
        point_at("/unasked").await;
        receiver.release();
    };
    let path = format!("{}/verify", webhook.path);
    tokio::join!(node.post(&path, json!({})), move_meanwhile).0.refuses(422, "changed during the challenge");
    assert_eq!(node.get(&webhook.path).await.is(200)["verified_at"], Value::Null);
}
