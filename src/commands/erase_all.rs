//! `hookladder events erase-all`

use anyhow::Context;
use hookladder_runtime::intervals::POLL;
use serde_json::json;

use crate::client::{Client, given};
use crate::output::{Consent, Output};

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
        return Ok(output.done(&found, &format!("{count} payloads would be erased."))?);
    }
    consent.ask(&format!("Erase {count} payloads for good, and cancel their pending deliveries?"))?;
    let mut job = client.post("/erasures", &wanted(false)).await?;
    let path = format!("/erasures/{}", job["id"].as_str().unwrap_or_default());
    while job["finished_at"].is_null() {
        tokio::time::sleep(POLL).await;
        job = client.get(&path, &[]).await.context("the erasure goes on, but its progress cannot be read")?;
    }
    if let Some(error) = job["error"].as_str() {
        anyhow::bail!("{} payloads are erased, but {error}", job["erased"]);
    }
    Ok(output.done(&job, &format!("{} payloads are erased.", job["erased"]))?)
}
