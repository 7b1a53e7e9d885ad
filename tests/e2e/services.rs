//! RabbitMQ, Redis and collectors as operators really run them: with restricted users and their own
//! authorities.

use std::path::Path;

use hookladder_producer::{Event, Options, Producer};
use hookladder_testkit::services::{PASSWORD, SHARED_RABBITMQ, free_port};
use hookladder_testkit::tls::Authority;
use hookladder_testkit::{Node, Receiver, project, services, until};
use serde_json::json;

use crate::clusters::exercise;
use crate::*;

/// The words after `start` on the line of docs/reference/security.md that begins with it.
fn from_the_manual(start: &str) -> Vec<String> {
    let manual = std::fs::read_to_string(project().join("docs/reference/security.md")).unwrap();
    let line = manual.lines().find_map(|line| line.strip_prefix(start)).expect(start);
    line.split_whitespace().map(|word| word.trim_matches('\'').to_owned()).collect()
}

/// A world whose nodes reach `redis` as a user with these ACL rules.
async fn with_redis_user(redis: &services::Redis, rules: &[String]) -> World {
    let world = world().with_redis(&redis.url);
    let rules = Vec::from_iter(rules.iter().map(|rule| rule.replace("hookladder", &world.namespace)));
    let mut words = vec!["ACL", "SETUSER", "limited", "reset", "on", ">secret"];
    words.extend(rules.iter().map(String::as_str));
    world.redis::<()>(&words).await;
    world.with("REDIS_URL", format!("redis://limited:secret@127.0.0.1:{}", redis.port))
}

fn rules(text: &str) -> Vec<String> {
    text.split(' ').map(String::from).collect()
}

#[tokio::test]
async fn a_redis_user_needs_only_the_rights_that_the_manual_gives() {
    let redis = services::redis();
    let documented = from_the_manual("ACL SETUSER hookladder on >PASSWORD");
    for rules in [rules("~hookladder:* &hookladder:* +@all -@dangerous"), documented] {
        let world = with_redis_user(&redis, &rules).await;
        exercise(&world.start().await, "acme").await;
        assert_eq!(world.redis::<redis::Value>(&["ACL", "LOG"]).await, redis::Value::Array(Vec::new()));
    }
}

#[tokio::test]
async fn a_redis_user_without_channels_still_delivers_and_is_told_what_it_lacks() {
    let (redis, receiver) = (services::redis(), Receiver::answering(200));
    let world = with_redis_user(&redis, &rules("~hookladder:* resetchannels +@all")).await;
    let (node, missing) = (world.start().await, format!("&{}:*", world.namespace));
    node.printed(&missing).await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    node.emit("acme", "one").await;
    receiver.gets(1).await;
    let diagnosis = node.get("/v1/doctor").await;
    assert!(diagnosis.json["ok"] == false && diagnosis.text.contains(&missing), "{}", diagnosis.text);
}

#[tokio::test]
async fn errors_from_redis_that_stop_deliveries_are_counted() {
    let (redis, receiver) = (services::redis(), Receiver::answering(200));
    let world = world().with_redis(&redis.url);
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url})).await;
    assert_eq!(node.metric("redis_errors_total").await, 0.0);
    world.redis::<()>(&["CONFIG", "SET", "maxmemory", "1"]).await;
    world.amqp().await.publish("acme", awkward_event("one")).await;
    until("the errors to go on", async || node.metric("redis_errors_total").await >= 5.0).await;
    world.redis::<()>(&["CONFIG", "SET", "maxmemory", "0"]).await;
    receiver.gets(1).await;
}

#[tokio::test]
async fn extra_roots_add_to_those_of_the_system() {
    let (of_system, extra, port) = (Authority::create(), Authority::create(), free_port().unwrap());
    let [cert, key] = ["cert", "key"].map(|name| of_system.file(name));
    let config = format!("tls-port {port}\ntls-cert-file {cert}\ntls-key-file {key}\ntls-auth-clients no");
    let _redis = services::redis_with(&services::redis_options(&config));
    let mut world = world()
        .with("REDIS_URL", format!("rediss://:{PASSWORD}@localhost:{port}"))
        .with("SERVICE_CA_FILE", extra.file("ca"));
    world.environment.insert("SSL_CERT_FILE".into(), of_system.file("ca"));
    world.start_roles(&["api"]).await.app("acme").await;
}

/// A node that exports spans with these variables, and has made one.
async fn traced_node(world: &mut World, variables: &[(&str, &str)]) -> Node {
    world.environment.retain(|name, _| name.starts_with("HOOKLADDER_"));
    let always = [("NO_PROXY", "localhost"), ("OTEL_BSP_SCHEDULE_DELAY", "100")];
    world
        .environment
        .extend(variables.iter().chain(&always).map(|(name, value)| (name.to_string(), value.to_string())));
    let node = world.start_roles(&["api"]).await;
    node.post("/v1/apps", json!({"id": "acme"})).await;
    node.emit("acme", "one").await;
    node
}

#[tokio::test]
async fn spans_are_exported_over_tls_and_a_failure_is_logged_sparingly() {
    let (mut world, authority, port) = (world(), Authority::create(), free_port().unwrap());
    let (ca, over_http) = (authority.file("ca"), Receiver::secure(&authority));
    let mut command = tools::python("tests/tools/grpc_collector.py");
    command.args([port.to_string(), authority.file("cert"), authority.file("key")]);
    let (over_grpc, url) = (Node::spawn(command), format!("https://localhost:{port}"));
    over_grpc.printed("listening").await;
    let [grpc, at_grpc] = [("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"), ("OTEL_EXPORTER_OTLP_ENDPOINT", &url)];
    let at_http = ("OTEL_EXPORTER_OTLP_ENDPOINT", over_http.url.as_str());

    for (spans, roots) in [(1, "SSL_CERT_FILE"), (2, "OTEL_EXPORTER_OTLP_CERTIFICATE")] {
        let _node = traced_node(&mut world, &[grpc, at_grpc, (roots, &ca)]).await;
        until("the span", async || over_grpc.log().matches("span publish").count() == spans).await;
    }
    let _node = traced_node(&mut world, &[at_http, ("OTEL_EXPORTER_OTLP_TRACES_CERTIFICATE", &ca)]).await;
    over_http.gets(1).await;

    let mut untrusting = traced_node(&mut world, &[at_http]).await;
    untrusting.printed("spans could not be exported").await;
    untrusting.emit("acme", "two").await;
    untrusting.stop().await;
    assert_eq!(untrusting.log().matches("spans could not be exported").count(), 1);
}

pub async fn rabbitmqctl(words: Vec<String>) {
    let run = move || SHARED_RABBITMQ.control(&Vec::from_iter(words.iter().map(String::as_str))).unwrap();
    let output = tokio::task::spawn_blocking(run).await.unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[tokio::test]
async fn the_broker_user_of_the_manual_can_publish_for_its_app_alone() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("shop", json!({"url": receiver.url})).await;
    rabbitmqctl(rules("add_user shop secret")).await;
    for command in ["set_permissions", "set_topic_permissions"] {
        let words = from_the_manual(&format!("rabbitmqctl {command} "));
        let words = words.iter().map(|word| word.replace("hookladder", &world.namespace));
        rabbitmqctl([command.to_owned()].into_iter().chain(words).collect()).await;
    }
    let url = format!("amqp://shop:secret@127.0.0.1:{}", SHARED_RABBITMQ.port);
    let producer =
        Producer::connect_with(&url, Options::default().namespace(&world.namespace)).await.unwrap();
    producer.publish("shop", Event::new("a", &1).unwrap()).await.unwrap();
    receiver.gets(1).await;
    assert!(producer.publish("other", Event::new("a", &1).unwrap()).await.is_err());
}

/// Whether a segment of any stream under `folder` holds `text`.
fn is_in_a_segment(folder: &Path, text: &str) -> bool {
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).any(|path| {
        if path.is_dir() {
            return is_in_a_segment(&path, text);
        }
        path.to_string_lossy().contains("dead_archive")
            && String::from_utf8_lossy(&std::fs::read(&path).unwrap_or_default()).contains(text)
    })
}

#[tokio::test]
async fn expired_dead_letters_leave_the_disk_however_small_the_archive_is() {
    let (world, marker) = (world(), hookladder_shared::ids::generate("marker"));
    let mut node = world.start().await;
    // A second stands for the 30 days.
    let (name, policy) = (&world.namespace, r#"{"max-age":"1s"}"#);
    rabbitmqctl(rules(&format!("set_policy {name} ^{name}.dead.archive$ {policy} --apply-to queues"))).await;
    world.amqp().await.publish("nobody", json!({"type": "a", "data": marker}).to_string()).await;
    node.rows("/v1/dead-letters", "dead_letters", 1).await;
    assert!(is_in_a_segment(&SHARED_RABBITMQ.folder, &marker));

    let began_at = format!("{name}:{{_dead}}:segment_began_at");
    for _week in 0..4 {
        world.redis::<()>(&["SET", &began_at, "0"]).await;
        node.restart().await;
        until("the segment to end", async || world.redis::<i64>(&["GET", &began_at]).await > 0).await;
    }
    until("the bytes to go", async || !is_in_a_segment(&SHARED_RABBITMQ.folder, &marker)).await;
    world.amqp().await.publish("nobody", awkward_event("later")).await;
    until("later ones to be listed", async || {
        node.get("/v1/dead-letters").await.json["dead_letters"][0]["event_id"] == "later"
    })
    .await;
}
