//! `hookladder tail`

use std::io::{IsTerminal, Write};
use std::time::Duration;

use hookladder_shared::text;
use reqwest::Method;

use crate::client::{Client, Connection, Refusal, segment};

const GAP: &str = "hookladder.gap";

/// Three missed heartbeats.
const SILENCE: Duration = Duration::from_secs(45);

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hookladder tail --app demo
  hookladder tail --app demo --events 'user.*' --after 0 --json")]
pub struct Arguments {
    /// The app whose events to follow
    #[arg(long)]
    app: String,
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

/// Follows the stream, and resumes it whenever it breaks.
pub async fn run(mut arguments: Arguments) -> anyhow::Result<()> {
    let (client, mut connected) = (arguments.connection.client()?, false);
    loop {
        match follow(&client, &mut arguments, &mut connected).await {
            // Whoever read the output has gone.
            Err(error) if error.is::<std::io::Error>() => return Ok(()),
            Err(error)
                if !connected
                    || error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.status < 429) =>
            {
                return Err(error);
            }
            _ => tokio::time::sleep(Duration::from_secs(1)).await,
        }
    }
}

async fn follow(client: &Client, arguments: &mut Arguments, connected: &mut bool) -> anyhow::Result<()> {
    let request = client.request(Method::GET, &format!("/apps/{}/events/sse", segment(&arguments.app)?));
    let request = request.query(&[("events", &arguments.events)]).query(&[("lastEventId", arguments.after)]);
    let mut response = client.send(request).await?;
    if !std::mem::replace(connected, true) && std::io::stderr().is_terminal() {
        eprintln!("Waiting for events of {}. Ctrl-C stops.", arguments.app);
    }
    let mut buffer = Vec::new();
    while let Some(chunk) = tokio::time::timeout(SILENCE, response.chunk()).await?? {
        buffer.extend_from_slice(&chunk);
        let whole = buffer.windows(2).rposition(|pair| pair == b"\n\n").map_or(0, |at| at + 2);
        for frame in String::from_utf8_lossy(buffer.drain(..whole).as_slice()).split("\n\n") {
            let field = |name| frame.lines().find_map(|line| line.strip_prefix(name));
            match (field("id: "), field("event: "), field("data: ")) {
                (None, Some(GAP), _) => {
                    eprintln!("warning: some events have left the log and are missing here")
                }
                (Some(id), Some(event_type), Some(body)) if arguments.json => {
                    writeln!(
                        std::io::stdout(),
                        r#"{{"sequence":{id},"type":"{event_type}","body":{body}}}"#
                    )?;
                }
                (Some(id), Some(event_type), Some(body)) => {
                    writeln!(
                        std::io::stdout(),
                        "{id:>6}  {event_type}  {}",
                        text::readable(body.as_bytes(), usize::MAX)
                    )?;
                }
                _ => {}
            }
            arguments.after = field("id: ").and_then(|id| id.parse().ok()).or(arguments.after);
        }
    }
    Ok(())
}
