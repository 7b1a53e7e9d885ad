//! `hookladder publish`

mod input;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use hookladder_shared::{Event, ids, text};
use indicatif::ProgressBar;
use input::Entry;
use reqwest::Method;
use serde::Deserialize;
use serde_json::json;

use crate::client::{App, Client, Refusal, refusal};
use crate::client_arguments::ClientArguments;
use crate::files::read_input;

const BATCH_EVENTS: usize = 500;
const BATCH_BYTES: usize = 4 << 20;
const NOTHING: &str = "nothing was published";

#[derive(clap::Args)]
#[command(
    after_help = r#"An event is {"type": "user.created", "data": {…}}, with an optional "id" and "ordering_key". The whole input is checked first.

Examples:
  hookladder publish --app demo --type user.created --data '{"id": 7}'
  hookladder publish --app demo events.jsonl"#
)]
pub struct Arguments {
    #[command(flatten)]
    app: App,
    /// One event, an array of them, or JSON Lines [default: standard input]
    #[arg(conflicts_with = "event_type")]
    file: Option<PathBuf>,
    /// The type of a single event
    #[arg(long = "type", value_name = "TYPE")]
    event_type: Option<String>,
    /// Its data, as JSON
    #[arg(
        long,
        requires = "event_type",
        default_value = "{}",
        value_name = "JSON",
        allow_hyphen_values = true
    )]
    data: String,
    /// Its id; publishing an id again delivers nothing twice
    #[arg(long, requires = "event_type")]
    id: Option<String>,
    /// Its ordering key; an ordered webhook gets the events with one key in order
    #[arg(long, requires = "event_type", value_name = "KEY")]
    ordering_key: Option<String>,
    #[command(flatten)]
    common: ClientArguments,
}

impl Arguments {
    fn input(&self) -> anyhow::Result<Vec<u8>> {
        let Some(event_type) = &self.event_type else {
            ensure!(
                self.file.is_some() || !std::io::stdin().is_terminal(),
                "give --type and --data, or a file"
            );
            return read_input(self.file.as_deref());
        };
        let event = Event::from_json(event_type, &self.data)?;
        let event = self.ordering_key.iter().fold(event, Event::with_ordering_key);
        Ok(self.id.iter().fold(event, Event::with_id).to_json())
    }
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let (client, output) = arguments.common.connect()?;
    let path = arguments.app.path()? + "/events/batch";
    let bytes = arguments.input().context(NOTHING)?;
    let text = text::decode(&bytes).context(NOTHING)?;
    let entries = input::entries(&text).context(NOTHING)?;

    let bar = if entries.len() > BATCH_EVENTS {
        ProgressBar::new(entries.len() as u64)
    } else {
        ProgressBar::hidden()
    };
    let (mut ids, mut most, mut result) = (Vec::new(), BATCH_EVENTS, Ok(()));
    while ids.len() < entries.len() && result.is_ok() {
        let batch = next_batch(&entries[ids.len()..], most);
        match send(&client, &path, batch).await {
            Ok(published) => ids.extend(published),
            // The server's limit on a batch is lower than ours.
            Err(error) if refusal(&error) == Some(413) && batch.len() > 1 => most = batch.len() / 2,
            Err(error) => result = Err(explain(error, ids.len(), entries.len(), batch)),
        }
        bar.set_position(ids.len() as u64);
    }
    bar.finish_and_clear();
    let said = match &ids[..] {
        [id] => format!("Published {id} to {}.", arguments.app.app_id),
        _ => format!("Published {} events to {}.", ids.len(), arguments.app.app_id),
    };
    if result.is_ok() || output.json {
        output.done(&json!({"ids": ids}), &said)?;
    }
    result
}

fn next_batch<'a>(entries: &'a [Entry<'a>], most: usize) -> &'a [Entry<'a>] {
    let mut bytes = 0;
    let fitting = entries.iter().take(most).take_while(|entry| {
        bytes += entry.json.len();
        bytes <= BATCH_BYTES
    });
    &entries[..fitting.count().max(1)]
}

/// Tries again through a short outage. The key gives each try the same ids, so none repeats an event.
async fn send(client: &Client, path: &str, batch: &[Entry<'_>]) -> anyhow::Result<Vec<String>> {
    #[derive(Deserialize)]
    struct Published {
        ids: Vec<String>,
    }
    let events: Vec<&str> = batch.iter().map(|entry| entry.json).collect();
    let (body, key) = (format!(r#"{{"events":[{}]}}"#, events.join(",")), ids::generate("cli"));
    let mut pauses = [1, 2].map(Duration::from_secs).into_iter();
    loop {
        let request = client.request(Method::POST, path).header("idempotency-key", &key).body(body.clone());
        match client.send(request.timeout(Duration::from_secs(60))).await {
            Ok(response) => {
                let Published { ids } = response.json().await?;
                ensure!(ids.len() == batch.len(), "the answer is not Hookladder's; check HOOKLADDER_URL");
                return Ok(ids);
            }
            Err(error) => {
                match pauses.next().filter(|_| refusal(&error).is_none_or(|status| status >= 500)) {
                    Some(pause) => tokio::time::sleep(pause).await,
                    None => return Err(error),
                }
            }
        }
    }
}

/// Says exactly what was published before `batch` failed.
fn explain(mut error: anyhow::Error, published: usize, total: usize, batch: &[Entry<'_>]) -> anyhow::Error {
    if let Some(Refusal { detail, index: Some(index), .. }) = error.downcast_mut()
        && let Some(entry) = batch.get(*index)
    {
        *detail = detail.replacen(&format!("events[{index}]"), &format!("line {}", entry.line), 1);
    }
    let mut said = match (published, batch.first()) {
        (1.., Some(next)) => {
            format!(
                "the first {published} of {total} events were published, all before the one on line {}",
                next.line
            )
        }
        _ => NOTHING.to_owned(),
    };
    if refusal(&error).is_none_or(|status| status >= 500) {
        said += &format!(
            " for certain; the next {} got no confirmation, and the rest were not sent",
            batch.len()
        );
    }
    error.context(said)
}
