//! Setting a database up, and what is deleted from it.

use futures_util::future::join_all;
use hookladder_model::keyring::Keyring;

use super::*;

async fn deliver(node: &Node, app: &str, receiver: &Receiver, count: usize) -> Webhook {
    let webhook = node.webhook(app, json!({"url": receiver.url})).await;
    for number in 0..count {
        node.emit(app, &format!("e{number}")).await;
    }
    node.deliveries(&webhook, "succeeded", count).await;
    webhook
}

#[tokio::test]
async fn several_nodes_set_up_a_new_database_and_copy_what_redis_has_once() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let mut node = world.start().await;
    let webhook = deliver(&node, "acme", &receiver, 5).await;
    let lists = async |node: &Node| {
        let deliveries = node.list(&format!("{}/deliveries", webhook.path), "deliveries").await;
        [
            node.list("/v1/apps/acme/events", "events").await,
            deliveries,
            node.list("/v1/audit", "entries").await,
        ]
    };
    let before = lists(&node).await;
    node.stop().await;

    let world = world.with_database().await;
    let nodes = join_all([world.start(), world.start(), world.start()]).await;
    until("the copy", async || lists(&nodes[0]).await == before).await;
    assert_eq!(usage_reaches(&nodes[0], "succeeded", 5).await["events"], 5);
    assert_eq!(world.sql("SELECT rolsuper FROM pg_roles WHERE rolname = current_user").await, ["f"]);
    assert!(nodes.iter().all(|node| !node.log().contains("PostgreSQL")));

    let stranger = crate::world().with("DATABASE_URL", world.get("DATABASE_URL"));
    let check = check_of(&*stranger.start().await, "postgresql").await;
    assert!(text(&check["detail"]).contains(&world.namespace), "{check}");
}

#[tokio::test]
async fn deleting_an_app_or_shortening_its_retention_removes_its_rows_and_no_others() {
    let (world, receiver) = (world().with_database().await, Receiver::answering(200));
    let node = world.start().await;
    for app in ["deleted", "brief", "kept"] {
        deliver(&node, app, &receiver, 2).await;
    }
    node.patch("/v1/apps/brief", json!({"retention": "31d"})).await.refuses(422, "30d");
    tools::run(client(&world, &node, &["apps", "update", "brief", "--retention", "1s"]), "").await;
    node.delete("/v1/apps/deleted").await.is(204);
    node.app("deleted").await;
    assert_eq!(found(&node, "app=deleted").await, [""; 0]);
    until("the rows to go", async || {
        join_all(["events", "deliveries", "refs"].map(|table| world.rows_in(table))).await == [2; 3]
    })
    .await;
    assert_eq!(found(&node, "").await, ["kept/e0", "kept/e1"]);
    node.rows("/v1/apps/brief/events?after=0", "events", 0).await;
    usage_reaches(&node, "succeeded", 6).await;
}

fn fixture() -> String {
    std::fs::read_to_string(hookladder_testkit::project().join("tests/fixtures/0.3.0/history-message.json"))
        .unwrap()
}

#[tokio::test]
async fn a_stored_message_is_read_and_its_day_is_dropped_whole_while_its_usage_stays() {
    let mut world = world().with("RETENTION", "36500d").with_database().await;
    let mut node = world.start().await;
    world.amqp().await.put(&world.history_queue(), fixture()).await;
    let total = usage_reaches(&node, "succeeded", 1).await;
    assert_eq!((world.rows_in("events").await, world.rows_in("deliveries").await), (1, 1));
    assert_eq!(node.list("/v1/audit?app=acme", "entries").await[0]["action"], "app.created");

    node.stop().await;
    world.set("RETENTION", "1d");
    let node = world.start().await;
    let old_tables = "SELECT tablename FROM pg_tables WHERE tablename LIKE 'hookladder%20454'";
    until("the day to be dropped", async || world.sql(old_tables).await.is_empty()).await;
    assert_eq!((world.rows_in("events").await, usage_reaches(&node, "succeeded", 1).await), (0, total));
}

#[tokio::test]
async fn after_a_reseal_history_opens_without_the_old_key() {
    let (mut world, receiver) = (forgetful_world().await, Receiver::answering(200));
    let mut node = world.start().await;
    let webhook = deliver(&node, "acme", &receiver, 1).await;
    let (old_key, new_key) = (world.get("ENCRYPTION_KEY").to_owned(), Keyring::generate_key());
    node.stop().await;
    world.set("ENCRYPTION_KEY", format!("{new_key},{old_key}"));
    let mut node = world.start().await;
    tools::run(client(&world, &node, &["reseal"]), "").await;
    node.stop().await;
    forget(&world, "acme").await;

    world.set("ENCRYPTION_KEY", new_key);
    let node = world.start().await;
    assert_eq!(found(&node, "ref=e0").await, ["acme/e0"]);
    assert!(node.delivery(&webhook, "succeeded").await["attempts"][0]["request"]["url"].is_string());
    assert!(node.list("/v1/audit?action=webhook.created", "entries").await[0]["changes"].is_object());
}
