//! `hookladder deliveries`

use anyhow::Context;
use serde_json::{Value, json};

use super::exchange;
use crate::client::{App, Client};
use crate::client_arguments::ClientArguments;
use crate::output::print;

const COLUMNS: [&str; 8] = [
    "id",
    "event_type",
    "event_id",
    "status",
    "response_status",
    "attempt_count",
    "last_attempt_at",
    "error",
];

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hookladder deliveries list --app acme --status failed
  hookladder deliveries show dlv_… --app acme
  hookladder deliveries curl dlv_… --app acme")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    common: ClientArguments,
}

#[derive(clap::Args)]
struct Delivery {
    /// The delivery's id
    id: String,
    #[command(flatten)]
    app: App,
}

#[derive(clap::Args)]
struct OneAttempt {
    #[command(flatten)]
    delivery: Delivery,
    /// Which attempt, counted from 1 [default: the last]
    #[arg(long, value_name = "NUMBER")]
    attempt: Option<u64>,
}

impl OneAttempt {
    async fn fetch(&self, client: &Client) -> anyhow::Result<Value> {
        let delivery = client.get(&self.delivery.app.path_of("deliveries", &self.delivery.id)?, &[]).await?;
        anyhow::ensure!(
            delivery["payload_erased"] != true,
            "the payload was erased, and its requests and responses with it"
        );
        let count = delivery["attempt_count"].as_u64().unwrap_or(0);
        // Only the latest attempts are kept, so they are counted from the end.
        let later = count.checked_sub(self.attempt.unwrap_or(count));
        let attempt = delivery["attempts"]
            .as_array()
            .zip(later)
            .and_then(|(kept, later)| kept.iter().nth_back(later as usize));
        attempt
            .cloned()
            .with_context(|| format!("there is no record of that attempt; the delivery has had {count}"))
    }
}

#[derive(clap::Subcommand)]
enum Action {
    /// List deliveries, newest first
    List {
        #[command(flatten)]
        app: App,
        /// Only this webhook's [default: all of the app's]
        #[arg(long, value_name = "ID")]
        webhook: Option<String>,
        /// Only those with this status
        #[arg(long, value_parser = ["pending", "succeeded", "failed", "cancelled"])]
        status: Option<String>,
        /// The most to list
        #[arg(long, default_value_t = 30)]
        limit: usize,
    },
    /// Show a delivery's payload, and each attempt with its response
    Show(Delivery),
    /// Show the request and the response of one attempt
    Request(OneAttempt),
    /// Print a curl command that sends an attempt's request again
    Curl(OneAttempt),
    /// Send a delivery again, with the same ids
    Retry(Delivery),
    /// Make a pending delivery a dead letter, so that its ordering key moves on
    Skip(Delivery),
}

async fn webhook_ids(client: &Client, app: &App) -> anyhow::Result<Vec<String>> {
    let webhooks = client.list(&(app.path()? + "/webhooks"), json!({}), usize::MAX).await?;
    Ok(webhooks.iter().filter_map(|webhook| webhook["id"].as_str()).map(str::to_owned).collect())
}

pub async fn run(Arguments { action, common }: Arguments) -> anyhow::Result<()> {
    let (client, output) = common.connect()?;
    match action {
        Action::List { app, webhook, status, limit } => {
            let ids = if let Some(id) = webhook { vec![id] } else { webhook_ids(&client, &app).await? };
            let mut rows = Vec::new();
            for id in ids {
                let path = app.path_of("webhooks", &id)? + "/deliveries";
                rows.extend(client.list(&path, json!({"status": status}), limit).await?);
                rows.sort_by_key(|row| {
                    std::cmp::Reverse((row["created_at"].as_i64(), row["sequence"].as_u64()))
                });
                rows.truncate(limit);
            }
            output.list(&rows, &COLUMNS, "There are no such deliveries.")?;
        }
        Action::Show(Delivery { id, app }) => {
            let mut delivery = client.get(&app.path_of("deliveries", &id)?, &[]).await?;
            let attempts = delivery.get_mut("attempts").filter(|_| !output.json).map(Value::take);
            output.object(&delivery)?;
            if let Some(Value::Array(attempts)) = attempts {
                eprintln!();
                let columns = ["attempted_at", "status", "duration_ms", "error", "response"];
                output.list(&attempts, &columns, "There has been no attempt yet.")?;
            }
        }
        Action::Request(attempt) if output.json => output.object(&attempt.fetch(&client).await?)?,
        Action::Request(attempt) => print(&exchange::describe(&attempt.fetch(&client).await?))?,
        Action::Curl(attempt) => {
            print(
                &exchange::curl(&attempt.fetch(&client).await?["request"])
                    .context("that request is no longer known in full")?,
            )?;
        }
        Action::Retry(Delivery { id, app }) => {
            let delivery = client.post(&(app.path_of("deliveries", &id)? + "/retry"), &json!({})).await?;
            output.sent_again(&delivery, &id)?;
        }
        Action::Skip(Delivery { id, app }) => {
            let delivery = client.post(&(app.path_of("deliveries", &id)? + "/skip"), &json!({})).await?;
            output.done(&delivery, &format!("{id} is now a dead letter."))?;
        }
    }
    Ok(())
}
