//! `hookladder dead-letters`

use serde_json::{Value, json};

use super::replay::Replay;
use crate::client::{given, segment};
use crate::client_arguments::ClientArguments;
use crate::output::Consent;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hookladder dead-letters list --app acme
  hookladder dead-letters replay dl_…
  hookladder dead-letters replay --all --app acme --since 24h")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    common: ClientArguments,
}

#[derive(clap::Args)]
struct Filter {
    /// Only this app's
    #[arg(long, env = "HOOKLADDER_APP")]
    app: Option<String>,
    /// Only this webhook's
    #[arg(long, value_name = "ID")]
    webhook: Option<String>,
    /// Only those with this reason, such as retries_exhausted
    #[arg(long)]
    reason: Option<String>,
}

impl From<Filter> for Value {
    fn from(Filter { app, webhook, reason }: Filter) -> Self {
        given(json!({"app": app, "webhook": webhook, "reason": reason}))
    }
}

#[derive(clap::Subcommand)]
enum Action {
    /// List dead letters, newest first
    List {
        #[command(flatten)]
        filter: Filter,
        /// The most to list
        #[arg(long, default_value_t = 30)]
        limit: usize,
    },
    /// Show a dead letter, with its event
    Show { id: String },
    /// Send one dead letter again, or all that match
    Replay {
        #[arg(required_unless_present = "all", conflicts_with_all = ["all", "webhook", "reason", "job"])]
        id: Option<String>,
        /// All that match the filters
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        filter: Filter,
        #[command(flatten)]
        replay: Replay,
    },
    /// List the bulk replays
    Replays {
        /// Only this app's
        #[arg(long, env = "HOOKLADDER_APP")]
        app: Option<String>,
        /// The most to list
        #[arg(long, default_value_t = 30)]
        limit: usize,
    },
    /// Stop a bulk replay; what it has queued is still delivered
    CancelReplay {
        /// The id that `replay --no-wait` printed
        id: String,
    },
    /// Dismiss a dead letter, which can then not be replayed
    Delete {
        id: String,
        #[command(flatten)]
        consent: Consent,
    },
}

pub async fn run(Arguments { action, common }: Arguments) -> anyhow::Result<()> {
    let (client, output) = common.connect()?;
    let path = |id: &str| segment(id).map(|id| format!("/dead-letters/{id}"));
    match action {
        Action::List { filter, limit } => {
            let letters = client.list("/dead-letters", filter.into(), limit).await?;
            let columns = ["id", "app_id", "event_id", "reason", "failed_at", "error", "webhook_url"];
            output.list(&letters, &columns, "There are no such dead letters.")?;
        }
        Action::Show { id } => output.object(&client.get(&path(&id)?, &[]).await?)?,
        Action::Replay { id: Some(id), filter, .. } => {
            if let Some(app) = filter.app.filter(|app| !app.is_empty()) {
                let owner = client.get(&path(&id)?, &[]).await?["app_id"].take();
                anyhow::ensure!(
                    owner == app,
                    "{id} belongs to the app {owner}, and --app or HOOKLADDER_APP names {app}"
                );
            }
            let letter = client.post(&(path(&id)? + "/replay"), &json!({})).await?;
            output.sent_again(&letter, &id)?;
        }
        Action::Replay { filter, replay, .. } => {
            output.object(&replay.run(&client, "/dead-letters/replay", filter.into()).await?)?;
        }
        Action::Replays { app, limit } => {
            let (jobs, _) = client.list_under("replays", "/replays", json!({"app": app}), limit).await?;
            output.list(
                &jobs,
                &["id", "created_at", "app_id", "webhook_id", "status", "replayed"],
                "There are no replays.",
            )?;
        }
        Action::CancelReplay { id } => {
            client.delete(&format!("/replays/{}", segment(&id)?)).await.map(drop)?
        }
        Action::Delete { id, consent } => {
            consent.ask(&format!("Delete the dead letter {id}?"))?;
            client.delete(&path(&id)?).await?;
        }
    }
    Ok(())
}
