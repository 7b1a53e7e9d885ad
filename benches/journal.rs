//! How long it takes to restore an empty Redis from the journal.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use hookladder_testkit::services::restart_empty;
use hookladder_testkit::{Api, Node};
use serde_json::json;

use crate::support::{Stage, add_webhook, usage, wait};

async fn is_well(api: &Api) -> bool {
    let report = api.get("/v1/doctor").await.json;
    report["checks"]
        .as_array()
        .is_some_and(|all| all.iter().any(|it| it["name"] == "journal" && it["ok"] == true))
}

impl Stage {
    /// A node with this many apps, each with two webhooks.
    async fn with_apps(count: usize) -> (Self, Node) {
        let stage = Self::new();
        let node = stage.world.start_roles(&["api"]).await;
        let create = async |number| {
            let app = format!("app{number}");
            let webhook = add_webhook(&node, &app, "https://example.com/first").await;
            let second = json!({"url": "https://example.com/second"});
            node.post(webhook.path.rsplit_once('/').unwrap().0, second).await.is(201);
        };
        stream::iter(0..count).map(create).buffer_unordered(64).count().await;
        (stage, node)
    }

    async fn is_journal_being_read(&self) -> bool {
        self.world.amqp().await.consumers("journal").await > 0
    }

    async fn wait_for_idle_journal(&self) {
        wait("the inspection to end", async || !self.is_journal_being_read().await).await;
    }
}

async fn wait_for_restore(api: &Api) {
    wait("the restore", async || api.get("/v1/apps?limit=1").await.status == 200).await;
}

async fn assert_all_there(api: &Api, count: usize) {
    let (mut webhooks, mut path) = (0, "/v1/export?limit=250".to_owned());
    loop {
        let page = api.get(&path).await.is(200);
        let apps = page["apps"].as_array().unwrap();
        webhooks += apps.iter().map(|app| app["webhooks"].as_array().unwrap().len()).sum::<usize>();
        let Some(cursor) = page["next_cursor"].as_str() else { break };
        path = format!("/v1/export?limit=250&cursor={cursor}");
    }
    assert_eq!(webhooks, count * 2);
}

async fn restore(count: usize, limit: Duration) {
    let (mut stage, mut node) = Stage::with_apps(count).await;
    // A new process, so that its peak of memory is that of the restore.
    node.stop().await;
    node.restart().await;
    stage.wait_for_idle_journal().await;
    restart_empty(&mut stage.redis);
    let started = Instant::now();
    wait_for_restore(&node).await;
    let took = started.elapsed();
    wait("the journal to be well", async || is_well(&node).await).await;
    stage.wait_for_idle_journal().await;
    let (whole_inspection, peak) = (started.elapsed(), usage::megabytes(node.pid(), "VmHWM"));
    assert_all_there(&node, count).await;
    wait("the journal's size", async || node.metric("journal_bytes").await > 0.0).await;
    println!(
        "journal: {count} apps restored in {took:.1?}, and compacted after {whole_inspection:.1?}; \
         the journal has {:.1} MB; the node took {peak:.0} MB",
        node.metric("journal_bytes").await / 1e6
    );
    assert!(took < limit);
}

async fn small() {
    restore(1000, Duration::from_secs(5)).await;
}

async fn large() {
    restore(100_000, Duration::from_secs(60)).await;
}

pub async fn run() {
    scenarios!("journal": small, large);
}
