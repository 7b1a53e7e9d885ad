//! What templates and client certificates cost.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use hookladder_testkit::tls::Authority;
use serde_json::json;

use crate::support::sink::Sink;
use crate::support::{Stage, add_webhook, load, summary, usage, wait};

/// How soon a runaway template is stopped, and what another app notices of a stream of them.
async fn templates() {
    let (stage, sink) = (Stage::new(), Sink::new(200));
    let (node, quiet) = (stage.world.start().await, ["quiet".to_owned()]);
    add_webhook(&node, "quiet", &sink.url).await;
    let doubling = "{% set a = [a, a] %}{% set b = [b, b] %}".repeat(60);
    let runaways = [
        ("loops", "{% for i in range(99999) %}{% for j in range(99999) %}{% endfor %}{% endfor %}".into()),
        ("explodes", "{% set a = id * 999 %}{{ a * 999 ~ a * 999 }}".into()),
        ("compares", format!("{{% set a = 1 %}}{{% set b = 1 %}}{doubling}{{{{ a == b }}}}")),
    ];
    for (name, body) in runaways {
        let fields = json!({"url": sink.url, "template": format!("{{% if data.sent %}}{body}{{% endif %}}")});
        let (path, mut times) = (node.webhook("wild", fields).await.path + "/test", Vec::new());
        for _ in 0..50 {
            let started = Instant::now();
            node.post(&path, json!({"type": "a", "data": {"sent": 1}})).await.refuses(422, "faulty");
            times.push(started.elapsed());
        }
        println!("receivers/templates: one that {name} is refused after {}", summary(&times));
    }
    for (label, events) in [("alone", 0), ("beside runaway templates", 1000)] {
        sink.accepted.lock().unwrap().clear();
        load::in_batches(&node, "wild", events).await;
        let sent = load::beside(&node, &quiet, 100, tokio::time::sleep(Duration::from_secs(8))).await;
        wait("the quiet app", async || sink.count() >= sent).await;
        println!("  another app, {label}: {}", summary(&sink.latencies()));
    }
}

/// Each webhook has a client of its own, even where their certificates are the same.
async fn identities() {
    let (stage, authority) = (Stage::new(), Authority::create());
    let (node, sink) = (stage.world.start().await, Sink::with(200, Duration::ZERO, Some(&authority)));
    let pem = |name| std::fs::read_to_string(authority.file(name)).unwrap();
    let tls = json!({"client_certificate": pem("cert"), "client_key": pem("key"), "ca": pem("ca")});
    let (amqp, apps) =
        (stage.world.amqp().await, Vec::from_iter((0..6000).map(|number| format!("app{number}"))));
    for (round, apps) in apps.chunks(2000).enumerate() {
        let add = async |app: &String| drop(node.webhook(app, json!({"url": sink.url, "tls": tls})).await);
        stream::iter(apps).for_each_concurrent(64, add).await;
        load::over_amqp(&amqp, apps, apps.len()).await;
        let count = (round + 1) * apps.len();
        wait("the deliveries", async || sink.count() >= count).await;
        println!(
            "receivers/identities: {count} used, peak memory {:.0} MB",
            usage::megabytes(node.pid(), "VmHWM")
        );
    }
}

pub async fn run() {
    scenarios!("receivers": templates, identities);
}
