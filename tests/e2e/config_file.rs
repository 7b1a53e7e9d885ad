//! Profiles, apps and webhooks that come from the config file.

use base64::prelude::*;
use hookladder_testkit::{Receiver, project, until};
use serde_json::json;

use crate::*;

/// HMAC-SHA256 as Python computes it.
async fn hmac(key: &[u8], content: String) -> Vec<u8> {
    let mut python = tools::python("-c");
    python.arg("import base64, hmac, sys; print(base64.b64encode(hmac.digest(base64.b64decode(sys.argv[1]), sys.stdin.buffer.read(), 'sha256')).decode())");
    python.arg(BASE64_STANDARD.encode(key));
    BASE64_STANDARD.decode(tools::run(python, content).await.trim()).unwrap()
}

#[tokio::test]
async fn a_ninth_format_is_delivered_from_the_file_alone() {
    let receiver = Receiver::with(|_, earlier| if earlier == 0 { 204 } else { 202 }.into());
    let mut world = world()
        .with("ADMIN_TOKEN", "")
        .with("CONFIG", project().join("examples/config/hookladder.toml").display());
    world
        .environment
        .extend([("BILLING_URL".into(), receiver.url.clone()), ("BILLING_SECRET".into(), "s3cret".into())]);
    let roles = ["dispatcher", "retrier"];
    let _nodes = tokio::join!(world.start_roles(&roles), world.start_roles(&roles));
    let amqp = world.amqp().await;
    amqp.publish("shop", r#"{"type":"user.created","id":"unheard","data":0}"#).await;
    amqp.publish(
        "shop",
        r#"{"type":"order.paid","id":"o1","data":[1.0],"attributes":{"region":"é\r\nX: \"y"}}"#,
    )
    .await;

    let retry = receiver.nth(2).await;
    assert_eq!(
        retry.text(),
        r#"{"meta":{"id":"o1","kind":"order.paid","region":"é\r\nX: \"y"},"payload":[1.0]}"#
    );
    assert_eq!((retry.header("x-acme-region"), retry.header("x-team")), ("%C3%A9%0D%0AX:%20\"y", "billing"));
    let (time, signature) =
        retry.header("x-acme-signature").strip_prefix("ts=").unwrap().split_once(";sig=").unwrap();
    assert_eq!(
        signature,
        BASE64_STANDARD.encode(hmac(b"s3cret", format!("v0:{time}:{}", retry.text())).await)
    );

    world.quiet().await;
    world.forget("*").await;
    amqp.publish("shop", r#"{"type":"order.paid","id":"o2","data":0}"#).await;
    assert_eq!(receiver.nth(3).await.json()["meta"]["id"], "o2");
}

#[tokio::test]
async fn fixed_webhooks_follow_the_file_and_not_the_api() {
    let (receiver, key) = (Receiver::answering(200), b"\x00\xFF binary key\n");
    let config = |ids: &[&str]| {
        let webhook = |id| {
            format!(
                "[[apps.webhooks]]\nid = '{id}'\nurl = '{}/{id}'\nsecret = {{ file = 'key' }}\n",
                receiver.url
            )
        };
        format!(
            "[[apps]]\nid = 'acme'\nprofile = 'identsphere'\n{}",
            ids.iter().map(webhook).collect::<String>()
        )
    };
    let world = world().with_config(&config(&["a", "b"]));
    world.write("key", key);
    let mut node = world.start().await;
    let version = async || {
        world.redis::<String>(&["HGET", &format!("{}:{{acme}}:config", world.namespace), "version"]).await
    };
    let first_version = version().await;
    world.start_roles(&["dispatcher"]).await.stop().await;
    assert_eq!(version().await, first_version);

    node.patch("/v1/apps/acme/webhooks/a", json!({"events": ["x"]})).await.refuses(409, "config file");
    node.delete("/v1/apps/acme/webhooks/a").await.refuses(409, "config file");
    node.delete("/v1/apps/acme").await.refuses(409, "config file");
    let own = node.webhook("acme", json!({"url": receiver.url, "events": ["other"]})).await;

    world.write("hookladder.toml", config(&["b"]));
    node.restart().await;
    let ids: Vec<Value> =
        node.list("/v1/apps/acme/webhooks", "webhooks").await.iter().map(|it| it["id"].clone()).collect();
    assert_eq!(ids, [own.id.as_str(), "b"]);
    node.emit("acme", "one").await;
    let request = receiver.nth(1).await;
    let (time, signature) = request.header("x-identsphere-signature")[2..].split_once(",v1=").unwrap();
    let expected: String = hmac(key, format!("{time}.{}", request.text()))
        .await
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    assert_eq!((request.uri.as_str(), signature), ("/hook/b", expected.as_str()));
    until("the delivery's record", async || {
        node.list("/v1/apps/acme/webhooks/b/deliveries", "deliveries").await.len() == 1
    })
    .await;
}

#[tokio::test]
async fn a_wrong_definition_stops_the_start_with_file_key_and_cause() {
    let world = world();
    let profile = std::fs::read_to_string(project().join("examples/config/acme-profile.toml")).unwrap();
    world.write("broken.toml", profile.replace("base64", "base32"));
    world.write("taken.toml", profile.replace("name = \"acme\"", "name = \"stripe\""));
    let world = world.with_config(
        r#"
        profiles = ["broken.toml", "taken.toml", { name = "bare" }]
        [[apps]]
        id = "acme"
        webhooks = [
            { id = "a", url = "https://receiver.invalid" },
            { id = "b", url = "https://receiver.invalid", secret = { env = "UNSET_SECRET" } },
            { id = "c", url = "https://10.0.0.1", secret = "secret-marker", profile = "github" },
        ]
        [event_types."user.created"]
        schema = { type = "nonsense" }
        "#,
    );
    let (_, errors) = tools::failure(world.command(&["serve"]), "").await;
    for expected in [
        "broken.toml: signature.encoding: unknown variant `base32`",
        "hookladder.toml: profiles[1]: name: \"stripe\" is taken",
        "hookladder.toml: profiles[2]: profile: missing field `body`",
        "apps[0].webhooks[0]: `secret` is required",
        "apps[0].webhooks[1]: `secret`: UNSET_SECRET is not set",
        "apps[0].webhooks[2]: `url` leads to an address that is not public",
        "event_types.\"user.created\": `schema` is not",
    ] {
        assert!(errors.contains(expected), "{expected}\n{errors}");
    }
    assert!(!errors.contains("-marker"));
}
