//! `hookladder tail`

use std::io::IsTerminal;

use crate::client::{App, Connection};
use crate::follow::{Follower, Frame};
use crate::output::print;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hookladder tail --app demo
  hookladder tail --app demo --events 'user.*' --after 0 --json")]
pub struct Arguments {
    #[command(flatten)]
    app: App,
    /// Only these types or patterns, separated by commas
    #[arg(long, value_name = "PATTERNS")]
    events: Option<String>,
    /// Start after this sequence; 0 starts with the oldest event held [default: from now]
    #[arg(long, value_name = "SEQUENCE")]
    after: Option<u64>,
    /// Print each event as one line of JSON: sequence, type and body
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(Arguments { app, events, after, json, connection }: Arguments) -> anyhow::Result<()> {
    let client = connection.client()?;
    let mut follower = Follower::open(&client, &app, events, after).await?;
    if std::io::stderr().is_terminal() {
        eprintln!("Waiting for events of {}. Ctrl-C stops.", app.app_id);
    }
    loop {
        let Frame { sequence, event_type, body } = follower.next().await?;
        let line = match json {
            true => format!(r#"{{"sequence":{sequence},"type":"{event_type}","body":{body}}}"#),
            false => format!("{sequence:>6}  {event_type}  {body}"),
        };
        print(&line)?;
    }
}
