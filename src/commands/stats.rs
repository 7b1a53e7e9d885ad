//! `hookladder stats`

use serde_json::{Value, json};

use crate::client_arguments::ClientArguments;

#[derive(clap::Args)]
#[command(after_help = "Latencies are the seconds from publishing to delivery.

Examples:
  hookladder stats --period hour
  hookladder stats --failing")]
pub struct Arguments {
    /// How far to look back
    #[arg(long, default_value = "day", value_parser = ["hour", "day", "week"])]
    period: String,
    /// List instead the webhooks with the most failed attempts in the last day
    #[arg(long, conflicts_with = "period")]
    failing: bool,
    #[command(flatten)]
    common: ClientArguments,
}

fn row(step: &Value) -> Value {
    let mut row = step.clone();
    row["start_at"] = step["start"].clone();
    for field in ["latency_p50", "latency_p95"] {
        row[field] = json!(step[field].as_f64().map(|seconds| format!("{seconds:.3}")));
    }
    row
}

pub async fn run(Arguments { period, failing, common }: Arguments) -> anyhow::Result<()> {
    let (client, output) = common.connect()?;
    if std::env::var_os("HOOKLADDER_APP").is_some() {
        eprintln!("These figures are those of all apps, whatever HOOKLADDER_APP says.");
    }
    if failing {
        let (webhooks, _) = client.list_under("webhooks", "/failing-webhooks", json!({}), usize::MAX).await?;
        let columns = ["id", "app_id", "url", "failed", "succeeded", "failing_since"];
        return Ok(output.list(&webhooks, &columns, "No attempt has failed in the last 24 hours.")?);
    }
    let stats = client.get("/stats", &[("period", &period)]).await?;
    if output.json {
        return Ok(output.object(&stats)?);
    }
    let rows = Vec::from_iter(stats["steps"].as_array().into_iter().flatten().map(row));
    Ok(output.list(
        &rows,
        &["start_at", "events", "succeeded", "failed", "latency_p50", "latency_p95"],
        "",
    )?)
}
