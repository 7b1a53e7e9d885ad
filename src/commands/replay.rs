//! What the commands that replay in bulk have in common.

use std::time::Duration;

use anyhow::Context;
use indicatif::ProgressBar;
use serde_json::Value;

use crate::client::Client;
use crate::flag_values;

#[derive(clap::Args)]
#[group(id = "job")]
pub struct Replay {
    /// Only what failed since then: a duration such as 2h, or an RFC 3339 time
    #[arg(long, value_name = "WHEN")]
    since: Option<String>,
    /// Only what failed until then
    #[arg(long, value_name = "WHEN")]
    until: Option<String>,
    /// Only events of this type, or of a pattern such as 'order.*'
    #[arg(long = "type", value_name = "TYPE")]
    event_type: Option<String>,
    /// Only count what would be sent
    #[arg(long)]
    dry_run: bool,
    /// Print the job at once, instead of waiting until all is queued
    #[arg(long)]
    no_wait: bool,
}

impl Replay {
    /// Starts the job, and returns it when it has ended.
    pub async fn run(self, client: &Client, path: &str, mut body: Value) -> anyhow::Result<Value> {
        for (name, when) in [("since", self.since), ("until", self.until)] {
            if let Some(when) = when {
                body[name] = flag_values::moment(&when).into();
            }
        }
        if let Some(event_type) = self.event_type {
            body["type"] = event_type.into();
        }
        if self.dry_run {
            body["dry_run"] = true.into();
            return client.post(path, &body).await;
        }
        let (mut job, bar) = (client.post(path, &body).await?, ProgressBar::new(100));
        let path = format!("/replays/{}", job["id"].as_str().unwrap_or_default());
        while !self.no_wait && job["finished_at"].is_null() {
            bar.set_position((job["progress"].as_f64().unwrap_or_default() * 100.0) as u64);
            tokio::time::sleep(Duration::from_millis(300)).await;
            job = client
                .get(&path, &[])
                .await
                .context("the replay goes on, but its progress cannot be read")?;
        }
        bar.finish_and_clear();
        anyhow::ensure!(
            job["status"] != "cancelled",
            "the replay was cancelled after {} were queued",
            job["replayed"]
        );
        Ok(job)
    }
}
