//! Metrics, alerts, traces and logs.

use std::process::Command;

use hookladder_local::Process;
use hookladder_testkit::services::free_port;
use hookladder_testkit::{Api, Receiver, Reply, project, until};
use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable};
use serde_json::json;

use crate::*;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const PARENT: &str = "00f067aa0ba902b7";

fn read(path: &str) -> String {
    std::fs::read_to_string(project().join(path)).unwrap()
}

async fn promtool(arguments: &[&str], input: &str) -> String {
    let mut command = Command::new("promtool");
    command.args(arguments).current_dir(project().join("deploy/prometheus"));
    tools::run(command, input).await
}

fn failing_every_other() -> Receiver {
    Receiver::with(|_, earlier| if earlier % 2 == 0 { 500 } else { 200 }.into())
}

#[tokio::test]
async fn every_alert_has_a_passing_test_a_runbook_entry_and_real_metrics() {
    promtool(&["check", "config", "prometheus.yaml"], "").await;
    promtool(&["test", "rules", "alerts.test.yaml"], "").await;
    let (rules, world) = (read("deploy/prometheus/alerts.yaml"), world());
    for alert in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(read("deploy/prometheus/alerts.test.yaml").contains(alert), "{alert}");
        assert!(read("docs/reference/monitoring.md").contains(&format!("### {alert}\n")), "{alert}");
    }
    let relay = hookladder_testkit::Node::spawn(world.command(&[
        "relay",
        "--from",
        "postgres://127.0.0.1:1/",
        "--api-url",
        "http://127.0.0.1:1",
        "--token",
        "none",
    ]));
    relay.printed("relaying").await;
    let metrics = world.start_roles(&["retrier"]).await.metrics().await + &relay.metrics().await;
    let words = rules.split(|c: char| !c.is_alphanumeric() && c != '_');
    words
        .filter(|word| word.starts_with("hookladder_"))
        .for_each(|name| assert!(metrics.contains(name), "{name}"));
}

#[tokio::test]
async fn prometheus_scrapes_a_pipeline_and_every_dashboard_query_has_data() {
    let (world, receiver) = (world(), failing_every_other());
    let series = |metrics: String| -> Vec<String> {
        let lines = metrics.lines().filter(|line| !line.starts_with('#'));
        lines.map(|line| line.rsplit_once(' ').unwrap().0.to_owned()).collect()
    };
    let mut nodes = Vec::new();
    for role in ["api", "dispatcher", "retrier"] {
        nodes.push(world.start_roles(&[role]).await);
    }
    let at_start = series(nodes[2].metrics().await);
    nodes[0].webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;

    let targets: Vec<_> = nodes.iter().map(|node| node.probes.url.replace("http://", "")).collect();
    let job =
        json!({"job_name": "hookladder", "scrape_interval": "1s", "static_configs": [{"targets": targets}]});
    let (config, port) =
        (world.write("prometheus.yaml", json!({"scrape_configs": [job]}).to_string()), free_port().unwrap());
    let mut command = Process::command("prometheus");
    command.arg(format!("--config.file={config}")).arg(format!("--web.listen-address=127.0.0.1:{port}"));
    let mut server =
        Process::start("prometheus", &world.folder, command.arg("--storage.tsdb.path=tsdb")).unwrap();
    server.wait_for_port(port).unwrap();

    let dashboard: Value = serde_json::from_str(&read("deploy/grafana/dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let queries: Vec<_> = panels.filter_map(|panel| panel["targets"].as_array()).flatten().collect();
    assert!(queries.len() >= 20);
    let prometheus = Api::new(&format!("http://127.0.0.1:{port}"), "");
    for query in queries {
        let query = text(&query["expr"])
            .replace("$job", "hookladder")
            .replace("$__rate_interval", "1m")
            .replace("$__range", "5m");
        until(&query, async || {
            nodes[0].publish("acme", json!({"type": "a", "data": 1})).await;
            let reply =
                Reply::of(prometheus.request("GET", "/api/v1/query").query(&[("query", &query)])).await;
            reply.json["data"]["result"][0]["value"][1].as_str().is_some_and(|value| value != "NaN")
        })
        .await;
    }
    for node in &nodes {
        promtool(&["check", "metrics"], &node.metrics().await).await;
        assert_eq!(series(node.metrics().await), at_start);
    }
    let counted =
        [r#"attempts_total{outcome="success"}"#, r#"dead_letters_total{reason="retries_exhausted"}"#];
    for name in counted {
        assert!(nodes[1].metric(name).await > 0.0, "{name}");
    }
}

#[tokio::test]
async fn one_trace_spans_the_publish_a_failed_attempt_and_its_retry() {
    let (mut world, receiver, collector) = (world(), failing_every_other(), Receiver::answering(200));
    let environment = [("OTEL_EXPORTER_OTLP_ENDPOINT", collector.url.as_str()), ("NO_PROXY", "127.0.0.1")];
    world.environment.extend(environment.map(|(name, value)| (name.into(), value.into())));
    let mut nodes = [world.start_roles(&["api"]).await, world.start_roles(&["dispatcher", "retrier"]).await];
    let webhook = nodes[0].webhook("acme", json!({"url": format!("{}?urlmarker", receiver.url)})).await;
    let request = nodes[0].request("POST", "/v1/apps/acme/events").body(awkward_event("one"));
    Reply::of(request.header("traceparent", format!("00-{TRACE}-{PARENT}-01"))).await.is(202);
    let delivery = nodes[0].delivery(&webhook, "succeeded").await;
    for node in &mut nodes {
        node.stop().await;
    }

    let mut printed = String::new();
    for request in collector.requests() {
        printed += &tools::run(tools::python("tests/tools/decode_spans.py"), request.body).await;
    }
    let spans: Vec<Value> = printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(spans.len() == 4 && !printed.contains("urlmarker"), "{printed}");
    assert!(spans.iter().all(|span| span["trace"] == TRACE && span["service.name"] == "hookladder"));
    let named = |name| spans.iter().filter(move |span| span["name"] == name);
    let (publish, dispatch) = (named("publish").next().unwrap(), named("dispatch").next().unwrap());
    assert!(publish["parent"] == PARENT && dispatch["parent"] == publish["id"]);
    for ((attempt, request), status) in named("attempt").zip(receiver.requests()).zip([500, 200]) {
        assert_eq!(request.header("traceparent"), format!("00-{TRACE}-{}-01", text(&attempt["id"])));
        assert_eq!(
            json!([
                attempt["parent"],
                attempt["delivery_id"],
                attempt["http.response.status_code"],
                attempt["failed"]
            ]),
            json!([dispatch["id"], delivery["id"], status, status == 500])
        );
    }
}

#[tokio::test]
async fn without_an_exporter_the_traceparent_arrives_as_it_came_and_logs_carry_the_ids() {
    let (world, receiver, traceparent) = (world(), failing_every_other(), format!("00-{TRACE}-{PARENT}-01"));
    let (node, mut headers) = (world.start().await, FieldTable::default());
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    headers.insert("traceparent".into(), AMQPValue::LongString(traceparent.as_str().into()));
    world
        .amqp()
        .await
        .publish_with("acme", awkward_event("one"), BasicProperties::default().with_headers(headers))
        .await;
    let delivery = node.delivery(&webhook, "succeeded").await;
    let request = node.request("POST", "/v1/apps/acme/events").body(awkward_event("two"));
    Reply::of(request.header("traceparent", &traceparent)).await.is(202);
    assert!(receiver.gets(4).await.iter().all(|request| request.header("traceparent") == traceparent));

    let lines: Vec<Value> = node.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let line = lines.iter().find(|line| line["message"] == "attempt failed").unwrap();
    assert_eq!(
        json!([line["app_id"], line["event_id"], line["delivery_id"]]),
        json!(["acme", "one", delivery["id"]])
    );
}
