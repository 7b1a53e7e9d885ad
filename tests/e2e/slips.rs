//! Small mistakes and odd spellings either work, or get an error that names them.

use hookladder_testkit::{Receiver, Reply};

use crate::receivers::certificate;
use crate::*;

#[tokio::test]
async fn an_empty_body_has_a_content_length() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url, "profile": "github"})).await;
    node.publish("acme", json!({"type": "a", "data": "", "data_content_type": "text/plain"})).await;
    assert_eq!(receiver.nth(1).await.header("content-length"), "0");
}

#[tokio::test]
async fn files_that_the_config_file_names_may_come_from_windows() {
    let world = world().with_config(
        r#"
        [[apps]]
        id = "acme"
        [[apps.webhooks]]
        id = "one"
        url = "https://localhost:1/"
        secret = "whsec_AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
        template = { file = "body.jinja" }
        tls = { ca = { file = "windows.pem" } }
        "#,
    );
    certificate(&world, "root", "Root", "");
    let pem = std::fs::read_to_string(world.folder.join("root.pem")).unwrap();
    for is_utf16 in [false, true] {
        for (name, content) in [("body.jinja", "{\n\"é\": {{ type }}\n}\n"), ("windows.pem", &pem)] {
            let saved = format!("\u{FEFF}{}", content.replace('\n', "\r\n"));
            world.write(
                name,
                if is_utf16 {
                    saved.encode_utf16().flat_map(u16::to_le_bytes).collect()
                } else {
                    saved.into_bytes()
                },
            );
        }
        tools::run(world.command(&["config", "check"]), "").await;
    }
}

#[tokio::test]
async fn a_password_that_is_not_encoded_is_refused_with_the_hint() {
    for (name, url) in [
        ("REDIS_URL", "redis://default:2026#hush@127.0.0.1"),
        ("REDIS_URL", "redis+cluster://default:2026?hush@127.0.0.1:1,127.0.0.1:2"),
        ("AMQP_URL", "amqp://127.0.0.1:1,amqp://guest:2026/hush@127.0.0.1:2"),
        ("EGRESS_PROXY", "http://me:2026#hush@127.0.0.1:1"),
    ] {
        let (_, error) = tools::failure(world().with(name, url).command(&["config", "check"]), "").await;
        assert!(error.contains("%23") && !error.contains("hush"), "{error}");
    }
    let sentinel = "redis+sentinel://127.0.0.1:1/main/0?sentinel_password=a@b";
    tools::run(world().with("REDIS_URL", sentinel).command(&["config", "check"]), "").await;
}

#[tokio::test]
async fn a_search_ignores_how_accents_are_encoded_and_the_spaces_in_json() {
    let world = world();
    let node = world.start().await;
    node.app("acme").await;
    node.post_raw(
        "/v1/apps/acme/events",
        r#"{"type":"a","data":{"file": "Re\u0301sume\u0301 Straße","n":[1, 2]}}"#,
    )
    .await
    .is(202);
    node.rows("/v1/apps/acme/events", "events", 1).await;
    for (wanted, count) in
        [("résumé", 1), ("STRASSE", 1), (r#""n": [1,2]"#, 1), (r#""file":"résumé"#, 1), ("résuméstraße", 0)]
    {
        let found =
            Reply::of(node.request("GET", "/v1/apps/acme/events").query(&[("q", wanted)])).await.is(200);
        assert_eq!(found["events"].as_array().unwrap().len(), count, "{wanted}");
    }
}

#[tokio::test]
async fn an_offset_in_a_query_need_not_be_encoded() {
    let world = world();
    let node = world.start().await;
    node.app("acme").await;
    node.emit("acme", "one").await;
    node.rows("/v1/apps/acme/events", "events", 1).await;
    let an_hour_ago = (jiff::Timestamp::now() + jiff::SignedDuration::from_hours(9)).strftime("%FT%T+10:00");
    assert_eq!(
        node.get(&format!("/v1/apps/acme/events?since={an_hour_ago}")).await.is(200)["events"][0]["id"],
        "one"
    );
}

#[tokio::test]
async fn a_doubled_slash_and_an_id_with_a_dot_are_named() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.get("//api/v1/app").await.refuses(404, "final slash");
    node.put("/v1/apps/acme.com", json!({})).await.refuses(422, "`id` in the path must be");
}
