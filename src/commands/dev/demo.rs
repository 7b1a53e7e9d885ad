//! The app `demo`, whose webhook goes to a receiver in this process.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use hookladder_api::server;
use hookladder_shared::Profile;
use hookladder_shared::profile::STANDARD;
use reqwest::Method;
use serde_json::json;

use crate::client::{Client, refusal};
use crate::commands::listen::Receiver;
use crate::dev_state::{Demo, State};

pub const NEXT_EVENT: &str = r#"{"type": "user.created", "data": {"id": 8}}"#;

/// Points the demo webhook at a new receiver. On the first start, creates it and delivers an event.
pub async fn run(client: &Client, state: &mut State) -> anyhow::Result<()> {
    let listener = server::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)))?;
    let url = format!("{}/demo", server::url_of(listener.local_addr()?));
    let standard = Profile::all_builtin().remove(STANDARD).context("the standard profile is missing")?;
    let receive = |secret: &str| Receiver::new(standard, vec![secret.into()]).start(listener);

    if let Some(demo) = &state.demo {
        let request = client.request(Method::PATCH, &format!("/apps/demo/webhooks/{}", demo.webhook_id));
        match client.send(request.json(&json!({"url": url}))).await {
            // Its owner deleted it.
            Err(error) if refusal(&error) == Some(404) => {}
            other => drop((other?, receive(&demo.secret))),
        }
        return Ok(());
    }
    match client.post("/apps", &json!({"id": "demo", "name": "Demo"})).await {
        Err(error) if refusal(&error) == Some(409) => {}
        other => drop(other?),
    }
    let webhook =
        json!({"url": url, "profile": STANDARD, "description": "The receiver built into `hookladder dev`"});
    let webhook = client.post("/apps/demo/webhooks", &webhook).await?;
    let text = |field: &str| webhook[field].as_str().unwrap_or_default().to_owned();
    let demo = state.demo.insert(Demo { webhook_id: text("id"), secret: text("secret") });
    let received = receive(&demo.secret);
    println!("Delivering a first event to the built-in receiver:\n");
    client.post("/apps/demo/events", &json!({"type": "user.created", "data": {"id": 7}})).await?;
    tokio::time::timeout(Duration::from_secs(30), received.notified())
        .await
        .context("the event did not arrive")
}
