//! `hookladder doctor`

use hookladder_shared::node::doctor::Check;

use crate::client::Connection;

#[derive(clap::Args)]
#[command(after_help = "It needs the admin token, and exits with 1 if a check fails.

Example:
  hookladder doctor")]
pub struct Arguments {
    /// Print the checks as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let diagnosis = arguments.connection.client()?.get("/doctor", &[]).await?;
    let checks: Vec<Check> = serde_json::from_value(diagnosis["checks"].clone())?;
    if arguments.json {
        println!("{diagnosis:#}");
    } else {
        for Check { name, ok, detail, fix } in &checks {
            println!("{:<5} {name:<18} {detail}", if *ok { "ok" } else { "FAIL" });
            fix.iter().for_each(|fix| println!("{:<24} {fix}", ""));
        }
    }
    let failed = checks.iter().filter(|check| !check.ok).count();
    anyhow::ensure!(failed == 0, "{failed} of {} checks failed", checks.len());
    Ok(())
}
