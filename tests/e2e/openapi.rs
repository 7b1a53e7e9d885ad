//! The OpenAPI document is current, and true.

use hookladder_testkit::services::free_port;
use hookladder_testkit::{Receiver, project};
use serde_json::json;

use crate::*;

#[tokio::test]
async fn the_committed_document_is_the_one_that_is_served() {
    let world = world();
    let served = world.start_roles(&["api"]).await.get("/v1/openapi.json").await;
    assert!(text(&served.json["openapi"]).starts_with("3.1"));
    let path = project().join("docs/openapi.json");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&path, &served.text).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).unwrap() == served.text,
        "it is out of date: run this test with UPDATE_DOCS=1"
    );
}

#[tokio::test]
async fn the_served_document_is_valid_openapi() {
    let world = world();
    let served = world.start_roles(&["api"]).await.get("/v1/openapi.json").await.text;
    let mut validator = tools::python_tool("openapi-spec-validator");
    validator.arg(world.write("openapi.json", served));
    assert!(tools::run(validator, "").await.ends_with("OK\n"));
}

#[tokio::test]
async fn schemathesis_finds_no_server_error_and_no_mismatch() {
    // Generated URLs must lead nowhere: names go to a DNS port where nothing listens, and whatever
    // is sent all the same goes to a proxy that refuses it.
    let proxy = Receiver::answering(502);
    let world = world()
        .with("EGRESS_PROXY", &proxy.url)
        .with("DNS_SERVERS", format!("127.0.0.1:{}", free_port().unwrap()));
    let node = world.start().await;
    let webhook =
        node.webhook("acme", json!({"url": proxy.url, "retry_schedule": [], "timeout": "200ms"})).await;
    node.emit_many("acme", 0..5).await;
    let letters = node.rows("/v1/dead-letters", "dead_letters", 5).await;
    let operation = |pattern: &str, id: &str| {
        format!(
            "[[operations]]\ninclude-path-regex = '{pattern}'\nparameters = {{ 'path.app' = 'acme', 'path.id' = '{id}' }}\n"
        )
    };
    let config = [
        operation(r"webhooks/\{id\}/", &webhook.id),
        operation(r"deliveries/\{id\}", text(&letters[0]["delivery_id"])),
        operation(r"dead-letters/\{id\}$", text(&letters[1]["id"])),
        operation(r"\{app\}/(events|events/batch|tokens|webhooks)$", ""),
    ];
    let checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_headers_conformance,\
        response_schema_conformance,ignored_auth,use_after_free,ensure_resource_availability";
    let mut schemathesis = tools::python_tool("schemathesis");
    schemathesis
        .current_dir(&world.folder)
        .args(["--config-file", &world.write("schemathesis.toml", config.concat())]);
    schemathesis.args([
        "run",
        &format!("{}/v1/openapi.json", node.url),
        "--checks",
        checks,
        "--max-examples",
        "15",
        "--seed",
        "1",
    ]);
    // A stream never ends, and has tests of its own.
    schemathesis.args([
        "--exclude-path-regex",
        "/(sse|ws)$",
        "--request-timeout",
        "60",
        "--suppress-health-check",
        "all",
    ]);
    schemathesis.args([
        "--phases",
        "examples,coverage,fuzzing",
        "--header",
        &format!("Authorization: Bearer {}", node.token()),
    ]);
    let report = tools::run(schemathesis, "").await;
    assert!(report.contains("generated"), "{report}");
}
