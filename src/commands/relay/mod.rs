//! `hookladder relay`: publishes the committed rows of an outbox table.
//!
//! In each round, one relay at a time locks the table, reads the oldest rows, publishes them, deletes them and commits. After
//! a crash the rows are published again with the same ids, which Hookladder drops. It polls, because `NOTIFY` would take a
//! lock at every commit of the user's own transactions.

mod probes;
mod publish;
mod table;

use std::io::Write;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Context;
use deadpool_postgres::Pool;
use hookladder_api::server;
use hookladder_database::DatabaseAddress;
use hookladder_runtime::intervals::{CHECK, SURVEY};
use hookladder_runtime::link::Link;
use probes::Metrics;
use publish::Outcome;
use table::{BATCH_ROWS, LONGEST_ROUND, Table, TableName};
use tokio_util::sync::CancellationToken;

use crate::client::{Client, Connection};
use crate::signals::Signals;

/// How long it rests when no row waits. A row waits half of this on average.
const IDLE_PAUSE: Duration = Duration::from_millis(150);

#[derive(clap::Args)]
#[command(
    subcommand_negates_reqs = true,
    after_help = "Examples:
  hookladder relay schema | psql \"$DATABASE_URL\"
  hookladder relay --from \"$DATABASE_URL\""
)]
pub struct Arguments {
    #[command(subcommand)]
    action: Option<Action>,
    /// The URL of the PostgreSQL database that has the table
    #[arg(long, required = true, env = "HOOKLADDER_RELAY_FROM", hide_env_values = true, value_name = "URL")]
    from: Option<String>,
    /// The table, with its schema if that is not in the search path
    #[arg(long, global = true, env = "HOOKLADDER_RELAY_TABLE", default_value = "webhook_outbox")]
    table: TableName,
    /// Where to serve /metrics, /healthz and /readyz [default: nowhere]
    #[arg(long, env = "HOOKLADDER_METRICS_LISTEN", value_name = "ADDRESS")]
    metrics_listen: Option<SocketAddr>,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the SQL that creates the table
    Schema,
}

struct Relay {
    pool: Pool,
    table: TableName,
    client: Client,
    metrics: Metrics,
    /// Halved after a round that fails, in case its rows were too much work, and doubled after one that does not.
    batch_rows: i64,
    /// Their rows are passed over until the next survey.
    unavailable_apps: Vec<String>,
    /// When it last counted the refused rows and tried its key.
    surveyed_at: Option<Instant>,
}

impl Relay {
    /// Returns whether it has dealt with any row.
    async fn round(&mut self) -> anyhow::Result<bool> {
        let table = Table::open(&self.pool, &self.table).await.context("PostgreSQL")?;
        let lag = table.age_of_oldest_row().await.context("PostgreSQL")?;
        self.metrics.lag.set(lag.unwrap_or_default());
        if self.surveyed_at.is_none_or(|at| at.elapsed() >= SURVEY) {
            self.metrics.refused.set(table.count_refused().await.context("PostgreSQL")?);
            // An empty batch shows a wrong address or key before a row has to wait for that.
            publish::send(&self.client, &[]).await?;
            self.unavailable_apps.clear();
            self.surveyed_at = Some(Instant::now());
        }
        let mut has_worked = false;
        if lag.is_some() {
            let rows = table.take(self.batch_rows, &self.unavailable_apps).await.context("PostgreSQL")?;
            has_worked = !rows.is_empty();
            let mut outcome = Outcome::default();
            let result = publish::publish(&self.client, rows, &mut outcome).await;
            table.finish(&outcome.published, &outcome.refused).await.context("PostgreSQL")?;
            self.metrics.published.inc_by(outcome.published.len() as u64);
            if let Some((position, error)) = outcome.refused.first() {
                tracing::warn!(
                    rows = outcome.refused.len(),
                    position,
                    error,
                    "rows were refused, and stay in the table"
                );
            }
            if let Some(app) = outcome.unavailable_apps.first() {
                tracing::warn!(app, "Hookladder cannot take some apps' events just now, so their rows wait");
            }
            self.unavailable_apps.extend(outcome.unavailable_apps);
            result?;
        }
        table.release();
        Ok(has_worked)
    }

    async fn run(mut self) {
        let link = Link::new("relay", "relaying rows");
        loop {
            let round = tokio::time::timeout(LONGEST_ROUND, self.round()).await;
            let result = round.context("the database or Hookladder does not answer").flatten();
            self.metrics.up.set(result.is_ok().into());
            let wanted_rows = if result.is_ok() { self.batch_rows * 2 } else { self.batch_rows / 2 };
            self.batch_rows = wanted_rows.clamp(1, BATCH_ROWS);
            match result {
                Ok(true) => link.up(),
                Ok(false) => {
                    link.up();
                    tokio::time::sleep(IDLE_PAUSE).await;
                }
                Err(error) => {
                    link.down(&format_args!("{error:#}"));
                    self.surveyed_at = None;
                    tokio::time::sleep(CHECK).await;
                }
            }
        }
    }
}

pub async fn run(
    Arguments { action, from, table, metrics_listen, connection }: Arguments,
) -> anyhow::Result<()> {
    if let Some(Action::Schema) = action {
        return Ok(std::io::stdout().write_all(table.schema().as_bytes())?);
    }
    // The parser of flags would repeat a wrong URL, with its password.
    let address: DatabaseAddress = from.unwrap_or_default().trim().parse().context("--from")?;
    let (client, metrics, mut signals) = (connection.client()?, Metrics::new()?, Signals::catch()?);
    hookladder_telemetry::init("info")?;
    if let Some(address) = metrics_listen {
        let listener = server::bind(address).with_context(|| format!("cannot listen on {address}"))?;
        tokio::spawn(server::serve(listener, metrics.clone().router(), 256, CancellationToken::new()));
    }
    tracing::info!(version = env!("CARGO_PKG_VERSION"), "relaying");
    let pool = address.pool(1, None)?;
    let relay = Relay {
        pool,
        table,
        client,
        metrics,
        batch_rows: BATCH_ROWS,
        unavailable_apps: Vec::new(),
        surveyed_at: None,
    };
    // A round that is cut short is rolled back, so there is nothing to drain.
    tokio::select! {
        () = relay.run() => {}
        () = signals.next() => {}
    }
    Ok(())
}
