//! `hookladder audit`

use serde_json::{Value, json};

use crate::client_arguments::ClientArguments;
use crate::flag_values;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  hookladder audit --app acme")]
pub struct Arguments {
    /// Only this app's changes
    #[arg(long, env = "HOOKLADDER_APP")]
    app: Option<String>,
    /// Only this action, or those of a pattern such as 'webhook.*'
    #[arg(long)]
    action: Option<String>,
    /// Only what the actor with this id, name or kind has done
    #[arg(long)]
    actor: Option<String>,
    /// Only changes to the thing with this id
    #[arg(long, value_name = "ID")]
    target: Option<String>,
    /// Only since then: a duration such as 2h, or an RFC 3339 time
    #[arg(long, value_name = "WHEN")]
    since: Option<String>,
    /// Only until then
    #[arg(long, value_name = "WHEN")]
    until: Option<String>,
    /// The most to list
    #[arg(long, default_value_t = 30)]
    limit: usize,
    #[command(flatten)]
    common: ClientArguments,
}

/// The entry with its actor and its changes on one line each.
fn row(mut entry: Value) -> Value {
    let actor = ["kind", "name", "id"].map(|field| entry["actor"][field].as_str());
    let who = Vec::from_iter(actor.into_iter().flatten()).join(" ");
    let changes = entry["changes"].as_object().into_iter().flatten();
    let changes = changes.map(|(field, change)| match (&change["old"], &change["new"]) {
        (Value::Null, new) => format!("{field}: {new}"),
        (old, new) => format!("{field}: {old} → {new}"),
    });
    entry["changes"] = Vec::from_iter(changes).join("; ").into();
    (entry["made_at"], entry["who"]) = (entry["at"].take(), who.into());
    entry
}

pub async fn run(
    Arguments { app, action, actor, target, since, until, limit, common }: Arguments,
) -> anyhow::Result<()> {
    let (client, output) = common.connect()?;
    let [since, until] = [since, until].map(|when| when.as_deref().map(flag_values::moment));
    let filter = json!({"app": app, "action": action, "actor": actor, "target": target, "since": since, "until": until});
    let (entries, _) = client.list_under("entries", "/audit", filter, limit).await?;
    let rows = if output.json { entries } else { entries.into_iter().map(row).collect() };
    Ok(output.list(
        &rows,
        &["made_at", "who", "action", "app_id", "target", "changes"],
        "No changes are known.",
    )?)
}
