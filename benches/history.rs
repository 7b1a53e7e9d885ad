//! History in PostgreSQL: how soon it shows, how much disk it takes, and how fast it is found.

use std::time::Instant;

use base64::prelude::*;
use futures_util::{StreamExt, stream};
use hookladder_database::record::{AppIdentity, EventContent, EventRecord, Record, StepRecord};
use hookladder_database::{Database, position_of};
use hookladder_model::delivery::{Attempt, Progress, Status};
use hookladder_settings::{Settings, Sources};
use hookladder_shared::Event;
use hookladder_shared::time::{self, DAY};
use hookladder_testkit::{Api, Node, World};
use rand::prelude::*;

use crate::support::sink::Sink;
use crate::support::{Stage, add_webhook, load, summary, wait, wait_for_history};

const APPS: usize = 1000;
const TYPES: usize = 20;

/// 1 KB that cannot be compressed, with six references.
fn data(number: usize) -> String {
    let (text, person) = (BASE64_STANDARD.encode(rand::random::<[u8; 640]>()), number / 10);
    format!(
        r#"{{"id":"o{number}","number":{number},"email":"p{person}@example.com","customer_id":"c{person}","payment_id":"pay{number}","shop_id":{},"text":"{text}"}}"#,
        number % 50
    )
}

async fn start() -> (Stage, Node, Sink) {
    let mut stage = Stage::new();
    stage.add_database();
    let node = stage.world.start().await;
    (stage, node, Sink::new(200))
}

async fn delay() {
    let (_stage, node, sink) = start().await;
    add_webhook(&node, "busy", &sink.url).await;
    let (watched, mut delays) = (add_webhook(&node, "watched", &sink.url).await, Vec::new());
    let measure = async {
        let mut newest = serde_json::Value::Null;
        for _ in 0..100 {
            let (started, list) = (Instant::now(), format!("{}/deliveries?limit=1", watched.path));
            load::post(&node, "watched").await;
            let is_listed = async || {
                let id = node.get(&list).await.json["deliveries"][0]["id"].clone();
                std::mem::replace(&mut newest, id) != newest
            };
            wait("the row", is_listed).await;
            delays.push(started.elapsed());
        }
    };
    load::beside(&node, &["busy".into()], 200, measure).await;
    println!(
        "history/delay: from publishing until the delivery is listed, beside 200 events a second: {}",
        summary(&delays)
    );
}

async fn disk() {
    const EVENTS: usize = 100_000;
    let (stage, node, sink) = start().await;
    add_webhook(&node, "app", &sink.url).await;
    let event = |number| {
        format!(r#"{{"type":"order.paid","data":{}}}"#, data(number).replacen('{', r#"{"sent":0,"#, 1))
    };
    load::over_amqp_with(&stage.world.amqp().await, &["app".into()], EVENTS, |number| event(number).into())
        .await;
    wait_for_history(&node, EVENTS).await;
    let sizes = "SELECT sum(pg_total_relation_size(oid)) FROM pg_class WHERE relkind = 'r' AND relname LIKE 'hookladder%'";
    let bytes: usize = stage.world.sql(sizes).await[0].parse().unwrap();
    println!(
        "history/disk: {} bytes for an event of {} bytes and its delivery",
        bytes / EVENTS,
        event(EVENTS).len()
    );
}

/// Each app with its webhook's id.
type Apps = Vec<(AppIdentity, String)>;

/// Event `number` of `total`, which are spread over 29 days, and its delivery. One in a hundred has failed.
fn records(apps: &Apps, number: usize, total: usize, ends_at: i64) -> [Record; 2] {
    let (app, webhook_id) = &apps[number % APPS];
    let position =
        position_of(ends_at) - position_of(time::millis(29 * DAY)) / total as i64 * (total - number) as i64;
    let (id, event_type, sequence) =
        (format!("e{number}"), format!("order.t{}", number / APPS % TYPES), (number / APPS + 1) as u64);
    let content = EventContent::new(
        Event::from_json(&event_type, &data(number)).unwrap().with_id(&id),
        Vec::new(),
        None,
    );
    let mut progress = Progress::default();
    (progress.webhook_id, progress.event_id, progress.event_type, progress.sequence) =
        (webhook_id.clone(), id, event_type, sequence);
    let (accepted_at, status) =
        (position / 1000, if number.is_multiple_of(101) { Status::Failed } else { Status::Succeeded });
    let attempts = vec![Attempt {
        at: accepted_at,
        response: BASE64_STANDARD.encode(rand::random::<[u8; 200]>()),
        ..Attempt::default()
    }];
    [
        Record::Event(EventRecord { app: app.clone(), position, sequence, is_repeat: false, content }),
        Record::Step(StepRecord {
            app: app.clone(),
            position,
            accepted_at,
            generation: String::new(),
            status,
            progress,
            attempts,
        }),
    ]
}

fn database_of(world: &World) -> Database {
    let environment =
        world.environment.iter().map(|(name, value)| (name.clone(), value.clone().into_bytes())).collect();
    let settings = Settings::load(&Sources { environment, ..Sources::default() }, &[]).unwrap();
    Database::new(settings.database_url.as_ref().unwrap(), settings.database_options()).unwrap()
}

async fn time_lookups(api: &Api, apps: &Apps, events: usize) {
    let paths = |number: usize| {
        let ((AppIdentity { id: app, .. }, webhook), kind) = (&apps[number % APPS], number % TYPES);
        [
            ("by reference", format!("/v1/events?ref=p{}@example.com", number / 10)),
            ("by id", format!("/v1/apps/{app}/events/e{number}/deliveries")),
            ("all events", "/v1/events".into()),
            ("events of a type", format!("/v1/events?type=order.t{kind}")),
            ("an app's events", format!("/v1/apps/{app}/events")),
            ("all deliveries", "/v1/deliveries".into()),
            ("failed deliveries", "/v1/deliveries?status=failed".into()),
            ("a webhook's deliveries", format!("/v1/apps/{app}/webhooks/{webhook}/deliveries")),
        ]
    };
    println!("history/lookups: among {events} events");
    let mut random = StdRng::seed_from_u64(1);
    for kind in 0..paths(0).len() {
        let mut times = Vec::new();
        for _ in 0..300 {
            let (path, started) = (&paths(random.random_range(0..events))[kind].1, Instant::now());
            let answer = api.get(path).await.is(200);
            times.push(started.elapsed());
            assert!(answer["events"][0].is_object() || answer["deliveries"][0].is_object(), "{path}");
        }
        println!("  {:<23} {}", paths(0)[kind].0, summary(&times));
    }
}

async fn lookups() {
    look_among(500_000).await;
    look_among(5_000_000).await;
}

/// The rows are written as a retrier would write them, but without being delivered.
async fn look_among(total: usize) {
    let (stage, node, sink) = start().await;
    let create = async |number: usize| {
        let id = format!("app{number}");
        let webhook = add_webhook(&node, &id, &sink.url).await;
        let app: String =
            stage.world.redis(&["HGET", &format!("{}:{{{id}}}:config", stage.world.namespace), "app"]).await;
        let epoch = serde_json::from_str::<serde_json::Value>(&app).unwrap()["created_at"].as_i64().unwrap();
        (AppIdentity { id, epoch }, webhook.id)
    };
    let apps: Apps = stream::iter(0..APPS).map(create).buffered(128).collect().await;
    let (database, now) = (database_of(&stage.world), time::now());
    for first in (0..total).step_by(2000) {
        let batch = (first..total.min(first + 2000)).flat_map(|number| records(&apps, number, total, now));
        database.write(batch.collect(), None, &Default::default()).await.unwrap();
    }
    // Autovacuum would have done this in the course of those days.
    stage.world.sql("VACUUM ANALYZE").await;
    time_lookups(&node, &apps, total).await;
}

pub async fn run() {
    scenarios!("history": delay, disk, lookups);
}
