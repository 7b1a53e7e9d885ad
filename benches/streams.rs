//! What streams cost when idle, and how soon they bring an event.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use hookladder_testkit::{Node, Sse};

use crate::support::{Stage, load, summary, usage, wait};
use crate::wanted;

async fn start(stage: &Stage) -> (Node, Vec<String>) {
    let (node, apps) = (stage.world.start().await, Vec::from_iter((0..100).map(|n| format!("app{n}"))));
    for app in &apps {
        node.app(app).await;
    }
    (node, apps)
}

async fn open(node: &Node, apps: &[String], count: usize) -> Vec<Sse> {
    let open = |index: usize| {
        Sse::open(node.request("GET", &format!("/v1/apps/{}/events/sse", apps[index % apps.len()])))
    };
    stream::iter(0..count).map(open).buffer_unordered(64).collect().await
}

pub async fn run() {
    if !wanted("streams") {
        return;
    }
    let stage = Stage::new();
    let (mut node, apps) = start(&stage).await;
    let idle = open(&node, &apps, 10_000).await;
    // Long enough for each to have had a heartbeat.
    tokio::time::sleep(Duration::from_secs(16)).await;
    println!(
        "streams: {} idle SSE streams, peak {:.0} MB",
        node.metric("stream_clients").await,
        usage::megabytes(node.pid(), "VmHWM")
    );
    drop(idle);
    node.restart().await;

    let latencies = Arc::new(Mutex::new(Vec::new()));
    for mut client in open(&node, &apps, 1000).await {
        let latencies = latencies.clone();
        tokio::spawn(async move {
            while let Some(frame) = client.try_next().await {
                latencies.lock().unwrap().push(load::age(&frame.data));
            }
        });
    }
    let published = load::beside(&node, &apps, 200, tokio::time::sleep(Duration::from_secs(20))).await;
    wait("every client to get every event", async || latencies.lock().unwrap().len() == published * 10).await;
    println!("streams: 1,000 clients over 100 apps at 200 events/s: {}", summary(&latencies.lock().unwrap()));
}
