//! `hookladder usage`

use std::io::Write;

use reqwest::Method;
use serde_json::{Value, json};

use crate::client::given;
use crate::client_arguments::ClientArguments;
use crate::flag_values;
use crate::output::cell;

#[derive(clap::Args)]
#[command(after_help = "Example:
  hookladder usage --since 2026-03-01 --until 2026-03-31 --group-by app --csv")]
pub struct Arguments {
    /// Only this app
    #[arg(long)]
    app: Option<String>,
    /// The first day, in UTC: a date, or a duration such as 30d
    #[arg(long, value_name = "WHEN")]
    since: Option<String>,
    /// The last day, which counts in full
    #[arg(long, value_name = "WHEN")]
    until: Option<String>,
    /// Any of app, type and day, separated by commas
    #[arg(long, default_value = "app")]
    group_by: String,
    /// Print CSV, for a spreadsheet
    #[arg(long)]
    csv: bool,
    #[command(flatten)]
    common: ClientArguments,
}

pub async fn run(Arguments { app, since, until, group_by, csv, common }: Arguments) -> anyhow::Result<()> {
    let (client, output) = common.connect()?;
    let [since, until] = [since, until].map(|when| when.as_deref().map(flag_values::moment));
    let query = given(json!({"app": app, "since": since, "until": until, "group_by": group_by}));
    let request = || client.request(Method::GET, "/usage").query(&query);
    let report: Value = client.send(request()).await?.json().await?;
    for gap in report["gaps"].as_array().into_iter().flatten() {
        let [since, until] = ["since", "until"].map(|field| cell("_at", &gap[field]));
        eprintln!(
            "warning: the counts are too low, as {} records from between {since} and {until} are missing",
            gap["records"]
        );
    }
    if csv {
        let table = client.send(request().query(&[("format", "csv")])).await?.bytes().await?;
        return Ok(std::io::stdout().write_all(&table)?);
    }
    let groups = ["app_id", "type", "day"].into_iter().filter(|field| !report["usage"][0][field].is_null());
    let columns = Vec::from_iter(groups.chain(["events", "succeeded", "failed", "attempts", "bytes"]));
    Ok(output.list(
        report["usage"].as_array().map_or(&[], Vec::as_slice),
        &columns,
        "Nothing was used in that time.",
    )?)
}
