//! `hookladder events erase-all`

use anyhow::Context;
use hookladder_runtime::intervals::POLL;
use serde_json::json;

use crate::client::{Client, given};
use crate::output::{Consent, Output, cell};

#[derive(clap::Args)]
#[group(id = "erasure")]
pub struct Arguments {
    /// A whole value that the events can be found by, such as an e-mail address
    value: String,
    /// Take it as text that may be anywhere in a payload, which means reading every event
    #[arg(long)]
    anywhere: bool,
    /// Only in this app
    #[arg(long)]
    app: Option<String>,
    /// Only count what would be erased
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    consent: Consent,
}

pub async fn run(
    client: &Client,
    output: &Output,
    Arguments { value, anywhere, app, dry_run, consent }: Arguments,
) -> anyhow::Result<()> {
    let wanted = |dry_run: bool| {
        given(json!({if anywhere { "q" } else { "ref" }: value, "app": app, "dry_run": dry_run}))
    };
    let found = client.post("/erasures", &wanted(true)).await?;
    let count = format!("{}{}", found["count"], if found["complete"] == true { "" } else { " or more" });
    if dry_run {
        return Ok(output.done(&found, &format!("Payloads that would be erased: {count}"))?);
    }
    let place = app.as_deref().unwrap_or("all apps");
    consent.ask(&format!("Erase every payload with {value:?} in {place} ({count} found) for good, and cancel their pending deliveries?"))?;
    let mut job = client.post("/erasures", &wanted(false)).await?;
    let path = format!("/erasures/{}", job["id"].as_str().unwrap_or_default());
    eprintln!("The job {} goes on even if you stop this command.", cell("id", &job["id"]));
    while job["finished_at"].is_null() {
        tokio::time::sleep(POLL).await;
        job = client.get(&path, &[]).await.context("the erasure goes on, but its progress cannot be read")?;
    }
    if let Some(error) = job["error"].as_str() {
        anyhow::bail!("the erasure is incomplete, because {error}");
    }
    Ok(output.done(&job, &format!("Payloads erased: {}", job["erased"]))?)
}
