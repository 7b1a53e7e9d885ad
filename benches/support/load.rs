//! Publishers. Their events are 1 KB, unless a [`Payload`] says otherwise.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use hookladder_testkit::{Amqp, Api};
use lapin::BasicProperties;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::orders;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

#[derive(Clone, Copy, PartialEq)]
pub enum Payload {
    OneKilobyte,
    /// See [`orders`].
    Orders,
}

impl Payload {
    /// An event with a new id, which says when it was made.
    pub fn event(self) -> Vec<u8> {
        self.event_with("")
    }

    fn event_with(self, fields: &str) -> Vec<u8> {
        let (id, data) = self.new_id_and_data();
        format!(r#"{{"type":"user.created","id":"{id}",{fields}"data":{data}}}"#).into_bytes()
    }

    fn new_id_and_data(self) -> (String, String) {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let (number, sent) = (COUNT.fetch_add(1, Relaxed), START.elapsed().as_micros());
        let data = match self {
            Self::OneKilobyte => format!(r#"{{"sent":{sent},"text":"{}"}}"#, "x".repeat(940)),
            Self::Orders => format!(r#"{{"sent":{sent},"order":{}}}"#, orders::nth(number)),
        };
        (format!("e{number}"), data)
    }
}

pub fn event() -> Vec<u8> {
    Payload::OneKilobyte.event()
}

pub fn event_with_key(ordering_key: usize) -> Vec<u8> {
    Payload::OneKilobyte.event_with(&format!(r#""ordering_key":{ordering_key},"#))
}

/// How long ago the event in `body` was made.
pub fn age(body: &str) -> Duration {
    let sent = body.split_once(r#""sent":"#).and_then(|(_, rest)| rest.split_once(',')).unwrap().0;
    START.elapsed() - Duration::from_micros(sent.parse().unwrap())
}

/// Publishes as fast as the broker confirms, over `apps` in turn.
pub async fn over_amqp(amqp: &Amqp, apps: &[String], count: usize) {
    over_amqp_with(amqp, apps, count, |_| event()).await;
}

/// `event` makes the event with each index.
pub async fn over_amqp_with(amqp: &Amqp, apps: &[String], count: usize, event: impl Fn(usize) -> Vec<u8>) {
    let publish = async |index: usize| {
        let (exchange, key) = (amqp.name("events"), apps[index % apps.len()].as_str().into());
        let properties = BasicProperties::default().with_delivery_mode(2);
        let confirm =
            amqp.channel.basic_publish(exchange, key, Default::default(), &event(index), properties).await;
        assert!(confirm.unwrap().await.unwrap().is_ack());
    };
    stream::iter(0..count).for_each_concurrent(1000, publish).await;
}

pub async fn post(api: &Api, app: &str) {
    post_body(api, &format!("/v1/apps/{app}/events"), event()).await;
}

/// Like [`post`], as Svix's SDKs do it.
async fn post_message(api: &Api, app: &str, payload: Payload) {
    let (id, data) = payload.new_id_and_data();
    let request = api.request("POST", &format!("/api/v1/app/{app}/msg?with_content=false"));
    let body = format!(r#"{{"eventType":"user.created","eventId":"{id}","payload":{data}}}"#);
    send(request.header("idempotency-key", id).body(body)).await;
}

pub async fn post_body(api: &Api, path: &str, body: Vec<u8>) {
    send(api.request("POST", path).body(body)).await;
}

async fn send(request: reqwest::RequestBuilder) {
    let response = request.send().await.unwrap();
    assert_eq!(response.status(), 202);
    response.bytes().await.unwrap();
}

async fn post_batch(api: &Api, app: &str, size: usize) {
    let events = Vec::from_iter((0..size).map(|_| event())).join(&b',');
    let body = [br#"{"events":["#, &events[..], b"]}"].concat();
    post_body(api, &format!("/v1/apps/{app}/events/batch"), body).await;
}

/// Publishes batches of 1,000 events, two at a time.
pub async fn in_batches(api: &Api, app: &str, count: usize) {
    in_batches_of(1000, api, app, count).await;
}

/// Publishes batches of `size` events, with 2,000 events waiting for their answers at a time.
pub async fn in_batches_of(size: usize, api: &Api, app: &str, count: usize) {
    let sizes = (0..count).step_by(size).map(|first| size.min(count - first));
    stream::iter(sizes).for_each_concurrent(2000 / size, |size| post_batch(api, app, size)).await;
}

#[derive(Clone, Copy, PartialEq)]
pub enum Routes {
    Ours,
    Svix,
}

/// Publishes one event in each request, over 128 connections, and over `apps` in turn.
pub async fn over_http(api: &Api, routes: Routes, payload: Payload, apps: &[String], count: usize) {
    const CLIENTS: usize = 128;
    let apps = Arc::<[String]>::from(apps);
    let client = |first: usize| {
        let (api, apps) = (api.clone(), apps.clone());
        async move {
            for app in (first..count).step_by(CLIENTS).map(|index| &apps[index % apps.len()]) {
                match routes {
                    Routes::Ours => post_body(&api, &format!("/v1/apps/{app}/events"), payload.event()).await,
                    Routes::Svix => post_message(&api, app, payload).await,
                }
            }
        }
    };
    (0..CLIENTS).map(client).collect::<JoinSet<()>>().join_all().await;
}

/// Starts `publish` at a steady rate, without waiting for answers, until `stop`. Returns how often.
pub async fn steadily<F>(per_second: u32, stop: &CancellationToken, publish: impl Fn(usize) -> F) -> usize
where
    F: Future<Output = ()> + Send + 'static,
{
    let (mut ticks, mut tasks) = (tokio::time::interval(Duration::from_secs(1) / per_second), JoinSet::new());
    while stop.run_until_cancelled(ticks.tick()).await.is_some() {
        tasks.spawn(publish(tasks.len()));
    }
    tasks.join_all().await.len()
}

/// Publishes over HTTP at a steady rate, over `apps` in turn, while `during` runs.
pub async fn beside(api: &Api, apps: &[String], per_second: u32, during: impl Future<Output = ()>) -> usize {
    let stop = CancellationToken::new();
    let publish = |index: usize| {
        let (api, app) = (api.clone(), apps[index % apps.len()].clone());
        async move { post(&api, &app).await }
    };
    let during = async {
        during.await;
        stop.cancel();
    };
    tokio::join!(steadily(per_second, &stop, publish), during).0
}
