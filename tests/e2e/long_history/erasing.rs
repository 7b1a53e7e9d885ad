//! Erasing a person.

use hookladder_testkit::Answer;

use super::*;

const PERSON: &str = "ann-marker@example.com";

fn about(person: &str, id: &str) -> Value {
    json!({"type": "a", "id": id, "data": {"email": person}, "ordering_key": person})
}

async fn finished(api: &Api, job: Value) -> Value {
    let path = format!("/v1/erasures/{}", text(&job["id"]));
    eventually("the erasure", async || {
        Some(api.get(&path).await.is(200)).filter(|job| job["finished_at"].is_i64())
    })
    .await
}

/// Every event, delivery and dead letter, as the admin sees them.
async fn all_that_is_served(api: &Api) -> String {
    let mut served =
        json!([api.list("/v1/events", "events").await, api.list("/v1/audit", "entries").await]).to_string();
    for it in api.list("/v1/deliveries", "deliveries").await {
        served += &format!(
            "{it}{}",
            api.get(&format!("/v1/apps/{}/deliveries/{}", text(&it["app_id"]), text(&it["id"])))
                .await
                .is(200)
        );
    }
    for it in api.list("/v1/dead-letters", "dead_letters").await {
        served += &api.get(&format!("/v1/dead-letters/{}", text(&it["id"]))).await.is(200).to_string();
    }
    served
}

#[tokio::test]
async fn one_job_erases_a_person_from_every_app_with_dead_letters_and_ordering_keys() {
    let world = world().with_database().await;
    let node = world.start().await;
    let echoing =
        |status: u16| Receiver::with(move |request, _| Answer::from(status).body(request.text().to_string()));
    let (working, failing) = (echoing(200), echoing(500));
    node.webhook("acme", json!({"url": working.url})).await;
    node.webhook("dead", json!({"url": failing.url, "retry_schedule": []})).await;
    let waiting =
        node.webhook("waits", json!({"url": failing.url, "retry_schedule": ["1h"], "ordered": true})).await;
    for app in ["acme", "dead", "waits"] {
        node.publish(app, about(PERSON, "first")).await;
        node.publish(app, about(PERSON, "second")).await;
    }
    node.publish("acme", about("bob@example.com", "kept")).await;
    world.amqp().await.publish("acme", format!(r#"{{"data": {{"email": "{PERSON}"}}}}"#)).await;
    node.rows("/v1/dead-letters", "dead_letters", 3).await;
    node.deliveries(&waiting, "pending", 2).await;
    usage_reaches(&node, "attempts", 6).await;
    assert!(all_that_is_served(&node).await.contains(PERSON));

    for wrong in [
        json!({}),
        json!({"ref": " "}),
        json!({"ref": "a", "q": "abc"}),
        json!({"q": "a"}),
        json!({"ref": "a", "app": ""}),
    ] {
        node.post("/v1/erasures", wrong).await.is(422);
    }
    node.key("reader", &["read"]).await.post("/v1/erasures", json!({"ref": PERSON})).await.is(403);
    let count = async |app: Option<&str>| {
        node.post("/v1/erasures", json!({"ref": PERSON, "app": app, "dry_run": true})).await.is(200)
    };
    assert_eq!(
        [count(None).await, count(Some("dead")).await],
        [7, 2].map(|count| json!({"count": count, "complete": true}))
    );

    let job =
        finished(&node, node.post("/v1/erasures", json!({"ref": PERSON.to_uppercase()})).await.is(202)).await;
    assert_eq!((&job["status"], &job["erased"]), (&json!("completed"), &json!(7)));
    node.deliveries(&waiting, "cancelled", 2).await;
    assert_eq!(
        (found(&node, &format!("ref={PERSON}")).await.len(), &count(None).await["count"]),
        (0, &json!(0))
    );
    let served = all_that_is_served(&node).await;
    assert!(!served.contains(PERSON) && served.contains("bob@example.com"), "{served}");
    let in_redis = world.redis_contents().await;
    assert!(!in_redis.contains("ann-marker"), "{in_redis}");
}

#[tokio::test]
async fn an_erased_payload_stays_gone_when_redis_has_lost_its_note() {
    let (world, receiver) = (forgetful_world().await, Receiver::answering(200));
    let mut node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    node.publish(
        "acme",
        json!({"type": "a", "id": "by-text", "data": {"note": format!("Call {PERSON} back")}}),
    )
    .await;
    node.publish("acme", json!({"type": "a", "id": "by-alias", "alias": "other-name", "data": PERSON.replace("example", "other")})).await;
    usage_reaches(&node, "succeeded", 2).await;
    forget(&world, "acme").await;
    let printed =
        tools::run(client(&world, &node, &["events", "erase-all", PERSON, "--anywhere", "--yes"]), "").await;
    assert_eq!(printed, "Payloads erased: 1\n");
    node.delete("/v1/apps/acme/events/other-name/payload").await.is(204);

    node.stop().await;
    let key = format!("{}:{{acme}}:config", world.namespace);
    assert_eq!(world.redis::<usize>(&["HDEL", &key, "erased"]).await, 1);
    let node = world.start().await;
    assert!(!all_that_is_served(&node).await.contains("ann-marker"));
    for delivery in node.deliveries(&webhook, "succeeded", 2).await {
        node.post(&format!("/v1/apps/acme/deliveries/{}/retry", text(&delivery["id"])), json!({}))
            .await
            .refuses(409, "erased");
    }
}

#[tokio::test]
async fn records_that_arrive_after_their_erasure_are_written_without_the_payload() {
    let world = world().with_database().await;
    let (node, receiver) = (
        world.start_roles(&["api", "dispatcher"]).await,
        Receiver::with(|_, _| Answer::from(200).body(PERSON)),
    );
    node.webhook("acme", json!({"url": receiver.url})).await;
    node.publish("acme", about(PERSON, "late")).await;
    world.quiet().await;
    node.delete("/v1/apps/acme/events/late/payload").await.is(204);
    let _retrier = world.start_roles(&["retrier"]).await;
    usage_reaches(&node, "succeeded", 1).await;
    assert_eq!(world.rows_in("refs").await, 1, "only its id is left");
    assert!(!all_that_is_served(&node).await.contains(PERSON));
}

#[tokio::test]
async fn support_finds_a_person_in_the_dashboard_and_erases_them() {
    let world = forgetful_world().await;
    let node = world.start().await;
    for app in ["acme", "other"] {
        node.app(app).await;
        node.publish(app, about(PERSON, &format!("of-{app}"))).await;
    }
    usage_reaches(&node, "events", 2).await;
    let steps = json!([
        {"follow": "Find"}, {"fill": "Reference", "with": "nobody"}, {"press": "Search"}, {"see": "No event found"},
        {"fill": "Reference", "with": PERSON}, {"press": "Search"}, {"see": "of-acme"}, {"see": "of-other"},
        {"press": "Erase all"}, {"see": "This erases 2 payloads"}, {"press": "Erase"},
        {"see": "Erasure finished: 2 payloads erased"}, {"see": "of-acme"},
        {"follow": "Apps"}, {"follow": "acme"}, {"follow": "Settings"}, {"press": "Edit"},
        {"fill": "Keep history for", "with": "7 d"}, {"press": "Save"}, {"see": "History is kept for"},
    ]);
    browse(&json!(format!("{}/ui/#token={}", node.url, node.token())), steps).await;
    assert_eq!(node.get("/v1/apps/acme").await.is(200)["retention"], 7 * 86_400);
}
