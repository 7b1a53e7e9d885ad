//! Input that would do nothing is read as it was meant, or refused.

use hookladder_testkit::{Receiver, project, services};

use crate::*;

#[tokio::test]
async fn one_channel_needs_no_list_and_a_misspelt_field_is_refused() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url, "channels": ["eu"]})).await;
    let misspelt = json!({"type": "a", "data": 1, "orderingKey": "c9"});
    node.post("/v1/apps/acme/events", misspelt).await.refuses(422, "`ordering_key`");
    node.publish("acme", json!({"type": "a", "data": 1, "channels": "eu", "source": "shop"})).await;
    receiver.gets(1).await;
}

#[tokio::test]
async fn a_misspelt_variable_is_refused_and_those_of_a_service_pass() {
    let mut world = world();
    for (name, value) in [
        ("SERVICE_HOST", "10.0.0.1"),
        ("API_SERVICE_PORT_HTTP", "8470"),
        ("PORT", "tcp://10.0.0.1:8470"),
        ("API_PORT_8470_TCP_PROTO", "tcp"),
        ("APP", "acme"),
    ] {
        world.set(name, value);
    }
    tools::run(world.command(&["config", "check"]), "").await;
    world.set("REQUIRE_VERFICATION", "true");
    let (code, printed) = tools::failure(world.command(&["config", "check"]), "").await;
    assert!(code == 2 && printed.contains("the nearest is HOOKLADDER_REQUIRE_VERIFICATION"), "{printed}");
}

#[test]
fn the_chart_knows_every_setting_that_it_does_not_make_itself() {
    let schema =
        std::fs::read_to_string(project().join("deploy/helm/hookladder/values.schema.json")).unwrap();
    let known =
        serde_json::from_str::<Value>(&schema).unwrap()["properties"]["settings"]["propertyNames"]["enum"]
            .take();
    let secrets = hookladder_settings::SECRET_SETTINGS;
    let names = hookladder_settings::SETTINGS.iter().map(|setting| setting.name);
    let plain = names.filter(|name| {
        !secrets.contains(name) && !["listen", "metrics_listen", "drain_timeout"].contains(name)
    });
    assert_eq!(
        known,
        Value::from_iter(plain.map(String::from).chain(secrets.map(|name| format!("{name}_file"))))
    );
}

#[tokio::test]
async fn a_filter_narrows_an_answer_or_an_action_or_is_refused() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start().await;
    for app in ["acme", "other"] {
        node.webhook(app, json!({"url": receiver.url, "retry_schedule": []})).await;
        node.publish(app, json!({"type": format!("{app}.paid"), "data": 1})).await;
    }
    node.rows("/v1/dead-letters", "dead_letters", 2).await;
    receiver.answer(200);
    let mut replay = client(&world, &node, &["dead-letters", "replay", "--all"]);
    replay.env("HOOKLADDER_APP", "acme");
    tools::run(replay, "").await;
    for (query, count) in [
        ("", 1),
        ("?type=other.*", 1),
        ("?type=acme.*", 0),
        ("?until=1000000000", 0),
        ("?since=1000000000", 1),
    ] {
        assert_eq!(
            node.list(&format!("/v1/dead-letters{query}"), "dead_letters").await.len(),
            count,
            "{query}"
        );
    }
}

#[tokio::test]
async fn a_route_that_reads_refuses_a_parameter_that_it_does_not_have() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.get("/v1/stats?app=acme")
        .await
        .refuses(422, "`app` is in the query, and this route takes only period");
    node.get("/v1/failing-webhooks?app=acme").await.refuses(422, "takes no parameters");
    node.get("/v1/stats?period=hour&_=17").await.is(200);
}

#[tokio::test]
async fn a_filter_for_types_that_are_not_heard_is_refused() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    let filters = |key: &str| json!({key: {"data.total": [1]}});
    let webhook = node
        .webhook(
            "acme",
            json!({"url": "https://example.com/", "events": ["order.*"], "filters": filters("order.paid")}),
        )
        .await;
    node.patch(&webhook.path, json!({"filters": filters("orders.*")}))
        .await
        .refuses(422, "matches none of `events`");
    node.patch(&webhook.path, json!({"events": ["orders.*"]})).await.refuses(422, "matches none of `events`");
    node.patch(&webhook.path, json!({"filters": filters("*")})).await.is(200);
}

#[tokio::test]
async fn a_grace_that_the_profile_cannot_honour_is_refused() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    let webhook = node.webhook("acme", json!({"url": "https://example.com/", "profile": "github"})).await;
    let path = format!("{}/secret/rotate", webhook.path);
    node.post(&path, json!({"grace": "1h"})).await.refuses(422, "`grace`");
    tools::run(client(&world, &node, &["webhooks", "rotate-secret", &webhook.id, "--app", "acme"]), "").await;
}

#[tokio::test]
async fn doctor_does_not_say_ok_of_what_it_could_not_check() {
    let redis = services::redis();
    let world = world().with_redis(&redis.url);
    world.redis::<()>(&["ACL", "SETUSER", "default", "-info"]).await;
    let node = world.start().await;
    let printed = tools::run(client(&world, &node, &["doctor"]), "").await;
    assert!(
        printed.contains("skip  redis_eviction") && printed.contains("skip  redis_persistence"),
        "{printed}"
    );
}
