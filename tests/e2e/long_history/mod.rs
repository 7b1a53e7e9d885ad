//! History in PostgreSQL.

mod connections;
mod erasing;
mod finding;
mod outages;
mod upkeep;
mod usage;

use hookladder_testkit::{Api, Node, Receiver, Webhook, eventually, until};

use crate::*;

/// Redis keeps next to nothing, so whatever is found comes from the database.
async fn forgetful_world() -> World {
    world().with("LOG_ENTRIES", 1).with("HISTORY_ENTRIES", 1).with_database().await
}

/// Waits until the total usage has this count.
async fn usage_reaches(api: &Api, field: &str, count: usize) -> Value {
    let total =
        async || Some(api.get("/v1/usage").await.json["usage"][0].clone()).filter(|it| it[field] == count);
    eventually(format!("{count} {field}"), total).await
}

/// As `<app>/<event>`, sorted.
async fn found(api: &Api, query: &str) -> Vec<String> {
    let events = api.list_in_pages_of(2, &format!("/v1/events?{query}"), "events").await;
    let mut names =
        Vec::from_iter(events.iter().map(|it| format!("{}/{}", text(&it["app_id"]), text(&it["id"]))));
    names.sort();
    names
}

/// Pushes the app's earlier events and deliveries out of Redis, and makes it forget their ids.
async fn forget(world: &World, app: &str) {
    for key in ["deliveries", "h:*", "e:*"] {
        world.forget(&format!("{{{app}}}:{key}")).await;
    }
    world.redis::<()>(&["XTRIM", &format!("{}:{{{app}}}:log", world.namespace), "MAXLEN", "0"]).await;
}

async fn check_of(api: &Api, name: &str) -> Value {
    api.list("/v1/doctor", "checks").await.into_iter().find(|check| check["name"] == name).unwrap()
}

/// Every row of every table, with its bytes as text.
async fn contents(world: &World) -> String {
    let mut all = String::new();
    for table in world.sql("SELECT tablename FROM pg_tables WHERE tablename LIKE 'hookladder%'").await {
        all += &world
            .sql(&format!("SET bytea_output = escape; SELECT row::text FROM {table} row"))
            .await
            .join("\n");
    }
    all
}
