//! One app's token does its worst, beside a healthy app that gets 100 events a second on the same
//! node. Each scenario prints the healthy app's latency and the node's peak memory.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use hookladder_testkit::{Api, Node, Upload, unread_stream};
use serde_json::{Map, Value, json};
use tokio::time::sleep;

use crate::support::sink::{HANG, Sink};
use crate::support::{SECRET, Stage, add_webhook, load, summary, usage, wait};

const MEASURED: Duration = Duration::from_secs(15);

/// A node that grows past this is killed and the scenario fails, as in a container with this limit.
const MEMORY_CAP_MEGABYTES: f64 = 512.0;

const APP: &str = "/v1/apps/abuser";

struct Scene {
    node: Node,
    /// A client with every scope of the app `abuser`.
    abuser: Api,
    healthy: Sink,
    troubled: Sink,
    /// How often the abuser got each status.
    statuses: Mutex<BTreeMap<u16, usize>>,
    stage: Stage,
}

impl Scene {
    async fn new(troubled_status: u16) -> Self {
        Self::on(Stage::new(), troubled_status).await
    }

    async fn on(stage: Stage, troubled_status: u16) -> Self {
        let (node, healthy, troubled) =
            (stage.world.start().await, Sink::new(200), Sink::new(troubled_status));
        add_webhook(&node, "healthy", &healthy.url).await;
        node.app("abuser").await;
        let abuser = node.scoped("abuser", &["write", "publish", "stream"]).await;
        Self { node, abuser, healthy, troubled, statuses: Mutex::default(), stage }
    }

    /// Returns the path of the last one that the app had room for.
    async fn add_webhooks(&self, count: usize, mut fields: Value) -> String {
        (fields["url"], fields["secret"]) = (self.troubled.url.clone().into(), SECRET.into());
        let mut path = String::new();
        for _ in 0..count {
            let reply = self.node.post(&format!("{APP}/webhooks"), fields.clone()).await;
            if reply.json["code"] == "limit_reached" {
                break;
            }
            path = format!("{APP}/webhooks/{}", reply.is(201)["id"].as_str().unwrap());
        }
        path
    }

    async fn publish(&self, body: String) {
        self.abuser.post_raw(&format!("{APP}/events"), body).await.is(202);
    }

    /// Sends one request as the abuser, and reads the answer without keeping it.
    async fn ask(&self, method: &str, path: &str, body: &str) {
        let mut response = self.abuser.request(method, path).body(body.to_owned()).send().await.unwrap();
        while response.chunk().await.unwrap().is_some() {}
        *self.statuses.lock().unwrap().entry(response.status().as_u16()).or_default() += 1;
    }

    /// `clients` repeat the request for the measured time, each at most 20 times a second.
    async fn repeat(&self, clients: usize, method: &str, path: &str, body: &str) {
        let until = Instant::now() + MEASURED;
        let client = async |number: usize| {
            sleep(Duration::from_secs(1).mul_f64(number as f64 / clients as f64)).await;
            while Instant::now() < until {
                tokio::join!(self.ask(method, path, body), sleep(Duration::from_millis(50)));
            }
        };
        join_all((0..clients).map(client)).await;
    }

    async fn measure(&self, name: &str, abuse: impl Future<Output = ()>) {
        let (pid, apps) = (self.node.pid(), ["healthy".to_owned()]);
        let outgrown = async {
            while usage::megabytes(pid, "VmRSS") < MEMORY_CAP_MEGABYTES {
                sleep(Duration::from_millis(20)).await;
            }
        };
        let published = tokio::select! {
            published = load::beside(&self.node, &apps, 100, abuse) => published,
            () = outgrown => panic!("abuse/{name}: the node passed {MEMORY_CAP_MEGABYTES} MB"),
        };
        wait("the healthy webhook", async || self.healthy.count() >= published).await;
        println!(
            "abuse/{name}: {}; peak {:.0} MB; the abuser got {:?} and its receiver {} requests",
            summary(&self.healthy.latencies()),
            usage::megabytes(pid, "VmHWM"),
            self.statuses.lock().unwrap(),
            self.troubled.requests.load(Relaxed),
        );
    }
}

/// An event of just under `bytes`, which says when it was made.
fn event_of(bytes: usize) -> String {
    let small = String::from_utf8(load::event()).unwrap();
    small.replacen("xxx", &"x".repeat(bytes - small.len()), 1)
}

fn most_filters() -> Value {
    let paths =
        (0..100).map(|n| (format!("data.items.key{n}"), json!([-1, -2, -3, -4, -5, -6, -7, -8, -9, 1])));
    json!({"*": Map::from_iter(paths)})
}

/// Events of 100 KB meet as many filters as an app may have. Only the last path fails to match.
async fn filters() {
    let scene = Scene::new(200).await;
    scene.add_webhooks(1000, json!({"filters": most_filters()})).await;
    let item = Map::from_iter((0..99).map(|n| (format!("key{n}"), json!(1))));
    let event = json!({"type": "a", "data": {"items": vec![item; 100]}}).to_string();
    scene.measure("filters", scene.repeat(1, "POST", &format!("{APP}/events"), &event)).await;
}

/// One event of 1 MiB for 1,000 webhooks that hang, until each has had its first retry.
async fn fanout() {
    let scene = Scene::new(HANG).await;
    scene.add_webhooks(1000, json!({})).await;
    let abuse = async {
        scene.publish(event_of(1 << 20)).await;
        let timeouts = async || scene.node.metric(r#"attempts_total{outcome="timeout"}"#).await;
        wait("two attempts at each webhook", async || timeouts().await >= 2000.0).await;
        sleep(MEASURED).await;
    };
    scene.measure("fanout", abuse).await;
}

/// The largest app there can be is changed, listed and published to all the time, so it is loaded again and again.
async fn records() {
    let scene = Scene::new(200).await;
    let filters = json!({"*": {"data.a": ["x".repeat(60_000)]}});
    let webhook = scene.add_webhooks(1000, json!({"filters": filters})).await;
    let (list, events) = (format!("{APP}/webhooks?limit=250"), format!("{APP}/events"));
    let abuse = async {
        tokio::join!(
            scene.repeat(8, "PATCH", &webhook, r#"{"timeout": 5}"#),
            scene.repeat(8, "GET", &list, ""),
            scene.repeat(1, "POST", &events, r#"{"type": "a", "data": 1}"#),
        );
    };
    scene.measure("records", abuse).await;
}

async fn scene_with_a_full_log() -> Scene {
    let scene = Scene::new(200).await;
    for _ in 0..15 {
        scene.publish(event_of(1 << 20)).await;
    }
    wait("the log", async || scene.node.metric("events_dispatched").await >= 15.0).await;
    scene
}

/// 10,000 streams resume from 0 and never read.
async fn streams() {
    let scene = scene_with_a_full_log().await;
    let abuse = async {
        let paths = ["sse", "ws"].map(|kind| format!("{APP}/events/{kind}?lastEventId=0"));
        let open = |number: usize| unread_stream(&scene.abuser, &paths[number % 2]);
        let _unread: Vec<_> = stream::iter(0..10_000).map(open).buffer_unordered(16).collect().await;
        scene.publish(event_of(1 << 20)).await;
        sleep(MEASURED).await;
    };
    scene.measure("streams", abuse).await;
}

/// 200 clients read the log's largest pages.
async fn reads() {
    let scene = scene_with_a_full_log().await;
    scene.measure("reads", scene.repeat(200, "GET", &format!("{APP}/events?after=0"), "")).await;
}

/// 100 uploads of 16 MiB stop just short of their end.
async fn bodies() {
    let scene = Scene::new(200).await;
    let (most, route) = (vec![b' '; 15 << 20], format!("{APP}/events/batch"));
    let abuse = async {
        let mut unfinished = Vec::new();
        for _ in 0..100 {
            let mut upload = Upload::begin(&scene.abuser, &route, 16 << 20).await;
            tokio::join!(upload.send(&most), sleep(MEASURED / 100));
            unfinished.push(upload);
        }
    };
    scene.measure("bodies", abuse).await;
}

/// 300 clients send tests to a receiver that hangs.
async fn tests() {
    let scene = Scene::new(HANG).await;
    let webhook = scene.add_webhooks(1, json!({"timeout": "5s"})).await;
    scene.measure("tests", scene.repeat(300, "POST", &format!("{webhook}/test"), "")).await;
}

/// 1,000 webhooks that allow 10,000 requests each and hang get ten events, which would take every socket.
async fn sockets() {
    let scene = Scene::new(HANG).await;
    scene.add_webhooks(1000, json!({"max_in_flight": 10_000, "timeout": "2m"})).await;
    let abuse = async {
        for _ in 0..10 {
            tokio::join!(scene.publish(event_of(1100)), sleep(Duration::from_secs(1)));
        }
        sleep(MEASURED).await;
    };
    scene.measure("sockets", abuse).await;
}

/// Replays of 20,000 dead letters that fail again, and searches for one that does not exist, with an
/// index that holds a twentieth of them.
async fn archive() {
    let mut stage = Stage::new();
    stage.world.set("DEAD_INDEX_BUDGET", "640KiB");
    let scene = Scene::on(stage, 500).await;
    scene.add_webhooks(1, json!({"retry_schedule": []})).await;
    let amqp = scene.stage.world.amqp().await;
    load::over_amqp(&amqp, &["abuser".into()], 20_000).await;
    wait("the dead letters", async || scene.node.metric("dead_letters_total").await >= 20_000.0).await;
    wait("their reports", async || scene.node.metric("events_dispatched").await >= 40_000.0).await;
    let abuse = async {
        tokio::join!(
            scene.repeat(10, "POST", "/v1/dead-letters/replay", ""),
            scene.repeat(10, "GET", "/v1/dead-letters/dl_unknown", ""),
        );
    };
    scene.measure("archive", abuse).await;
}

pub async fn run() {
    scenarios!("abuse": filters, fanout, records, streams, reads, bodies, tests, sockets, archive);
}
