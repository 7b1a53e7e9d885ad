//! `hookladder doctor`

use hookladder_doctor::Check;

use crate::client_arguments::ClientArguments;

#[derive(clap::Args)]
#[command(after_help = "It needs the admin token, and exits with 1 if a check fails.

Example:
  hookladder doctor")]
pub struct Arguments {
    #[command(flatten)]
    common: ClientArguments,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let (client, output) = arguments.common.connect()?;
    let diagnosis = client.get("/doctor", &[]).await?;
    let checks: Vec<Check> = serde_json::from_value(diagnosis["checks"].clone())?;
    let line = |Check { name, ok, skipped, detail, fix }: &Check| {
        let fix = fix.as_ref().map(|fix| format!("\n{:<24} {fix}", "")).unwrap_or_default();
        let verdict = match (ok, skipped) {
            (false, _) => "FAIL",
            (true, true) => "skip",
            (true, false) => "ok",
        };
        format!("{verdict:<5} {name:<18} {detail}{fix}")
    };
    output.done(&diagnosis, &checks.iter().map(line).collect::<Vec<_>>().join("\n"))?;
    let failed = checks.iter().filter(|check| !check.ok).count();
    anyhow::ensure!(failed == 0, "{failed} of {} checks failed", checks.len());
    Ok(())
}
