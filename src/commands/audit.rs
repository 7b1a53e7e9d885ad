//! `hookladder audit`

use hookladder_shared::text;
use reqwest::Method;
use serde_json::{Value, json};

use crate::client::{Client, given};
use crate::client_arguments::ClientArguments;
use crate::{flag_values, output};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  hookladder audit --app acme\n  hookladder audit --since 30d --export csv > audit.csv"
)]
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
    /// Print every entry that matches, however many, for a spreadsheet or with one JSON object on each line
    #[arg(long, value_name = "FORMAT", conflicts_with_all = ["limit", "json"])]
    export: Option<Format>,
    #[command(flatten)]
    common: ClientArguments,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Csv,
    Jsonl,
}

const COLUMNS: [&str; 8] =
    ["/id", "/actor/kind", "/actor/id", "/actor/name", "/action", "/app_id", "/target", "/changes"];

/// It holds one page at a time.
async fn export_all(client: &Client, filter: Value, format: Format) -> anyhow::Result<()> {
    let (mut query, mut table) = (given(filter), csv::Writer::from_writer(std::io::stdout()));
    if format == Format::Csv {
        table.write_record(
            ["at".into()].into_iter().chain(COLUMNS.map(|column| column[1..].replace('/', "_"))),
        )?;
    }
    query["limit"] = 250.into();
    loop {
        let page: Value =
            client.send(client.request(Method::GET, "/audit").query(&query)).await?.json().await?;
        for entry in page["entries"].as_array().into_iter().flatten() {
            let cell = |column| {
                text::for_spreadsheet(match entry.pointer(column) {
                    None | Some(Value::Null) => String::new(),
                    Some(value) => output::cell("", value),
                })
            };
            match format {
                Format::Csv => table.write_record(
                    [output::cell("made_at", &entry["at"])].into_iter().chain(COLUMNS.map(cell)),
                )?,
                Format::Jsonl => output::print(&entry.to_string())?,
            }
        }
        query["cursor"] = page["next_cursor"].clone();
        if query["cursor"].is_null() {
            return Ok(table.flush()?);
        }
    }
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
    Arguments { app, action, actor, target, since, until, limit, export, common }: Arguments,
) -> anyhow::Result<()> {
    let (client, output) = common.connect()?;
    let [since, until] = [since, until].map(|when| when.as_deref().map(flag_values::moment));
    let filter = json!({"app": app, "action": action, "actor": actor, "target": target, "since": since, "until": until});
    if let Some(format) = export {
        return export_all(&client, filter, format).await;
    }
    let (entries, _) = client.list_under("entries", "/audit", filter, limit).await?;
    let rows = if output.json { entries } else { entries.into_iter().map(row).collect() };
    Ok(output.list(
        &rows,
        &["made_at", "who", "action", "app_id", "target", "changes"],
        "No changes are known.",
    )?)
}
