//! Choosing what a webhook's replay sends, counting it first, and listing replays.

use hookladder_testkit::Receiver;
use serde_json::json;

use crate::*;

#[tokio::test]
async fn a_replay_sends_each_chosen_delivery_once_and_a_dry_run_counts_the_same() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    let (replay, publish) = (format!("{}/replay", webhook.path), async |kind: &str, count: usize| {
        let events = Vec::from_iter((0..count).map(|number| json!({"type": kind, "data": number})));
        node.post("/v1/apps/acme/events/batch", json!({"events": events})).await.is(202);
    });
    publish("old.succeeded", 210).await;
    node.deliveries(&webhook, "succeeded", 210).await;
    receiver.answer(500);
    publish("new.failed", 2).await;
    node.rows("/v1/dead-letters", "dead_letters", 2).await;
    node.patch(&webhook.path, json!({"retry_schedule": ["1h"]})).await.is(200);
    publish("new.pending", 3).await;
    node.deliveries(&webhook, "pending", 3).await;
    receiver.answer(200);

    for (mut body, count) in [
        (json!({}), 2),
        (json!({"also": ["pending"]}), 5),
        (json!({"also": ["pending", "succeeded"], "type": "new.*"}), 5),
        (json!({"also": ["succeeded"], "type": "old.succeeded"}), 210),
        (json!({"also": ["succeeded"], "until": 1}), 0),
    ] {
        body["dry_run"] = true.into();
        assert_eq!(
            node.post(&replay, body.clone()).await.is(200),
            json!({"count": count, "complete": true}),
            "{body}"
        );
    }
    assert_eq!(
        node.post("/v1/dead-letters/replay?dry_run=true&type=new.*", json!({})).await.is(200)["count"],
        2
    );
    node.post(&replay, json!({"also": ["cancelled"]})).await.is(422);
    node.post(&replay, json!({"type": "not a type"})).await.refuses(422, "type");
    assert_eq!((receiver.count(), node.list("/v1/replays", "replays").await.len()), (215, 0));

    // What a job has queued stays pending meanwhile, and must not be queued once more.
    node.set_paused(&webhook, true).await;
    let job = node.post(&replay, json!({"also": ["pending", "succeeded"]})).await.is(202);
    assert_eq!(node.completed(&job).await["replayed"], 215);
    node.backlog(&webhook, 215).await;
    let again = node.post(&replay, json!({"also": ["pending"]})).await.is(202);
    assert_eq!(node.completed(&again).await["replayed"], 0);
    node.set_paused(&webhook, false).await;
    receiver.gets(430).await;
    node.deliveries(&webhook, "succeeded", 215).await;
    assert_eq!((receiver.count(), receiver.ids().len()), (430, 215));
}

#[tokio::test]
async fn replays_are_listed_newest_first_and_an_apps_token_sees_only_its_own() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    let mut ids = Vec::new();
    for app in [json!("acme"), json!("other"), Value::Null, json!("acme")] {
        ids.insert(0, node.post("/v1/dead-letters/replay", json!({"app": app})).await.is(202)["id"].take());
    }
    let ids_of = |jobs: Vec<Value>| Vec::from_iter(jobs.iter().map(|job| job["id"].clone()));
    assert_eq!(ids_of(node.list_in_pages_of(3, "/v1/replays", "replays").await), ids);
    let own = ids_of(node.scoped("acme", &["read"]).await.list("/v1/replays", "replays").await);
    assert_eq!(own, [ids[0].clone(), ids[3].clone()]);
    let listed = tools::run(client(&world, &node, &["dead-letters", "replays", "--app", "other"]), "").await;
    assert!(listed.contains(text(&ids[2])) && !listed.contains(text(&ids[0])), "{listed}");
}
