//! `hookladder events`

use hookladder_shared::{ids, text};
use reqwest::{Method, StatusCode};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::erase_all;
use crate::client::{App, raw_field, refusal};
use crate::client_arguments::ClientArguments;
use crate::flag_values;
use crate::output::{Consent, Output, cell, print};

const DATA_IN_LISTS: usize = 60;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hookladder events list 10442 --app acme --type 'order.*' --since 2d
  hookladder events find ann@example.com
  hookladder events show evt_… --app acme")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    common: ClientArguments,
}

#[derive(clap::Args)]
struct Event {
    /// The event's id; for `erase`, its alias will do
    id: String,
    #[command(flatten)]
    app: App,
}

impl Event {
    fn path(&self, rest: &str) -> anyhow::Result<String> {
        anyhow::ensure!(ids::is_alias(&self.id), "{:?} is not an event's id", self.id);
        Ok(format!("{}/events/{}/{rest}", self.app.path()?, self.id))
    }
}

#[derive(clap::Subcommand)]
enum Action {
    /// List or search an app's events, newest first
    List {
        /// Only those with this in their id or payload
        text: Option<String>,
        #[command(flatten)]
        app: App,
        /// Only those of this type or pattern
        #[arg(long = "type", value_name = "PATTERN")]
        event_type: Option<String>,
        /// Only those logged since then: a duration such as 2h, or an RFC 3339 time
        #[arg(long, value_name = "WHEN")]
        since: Option<String>,
        /// Only those logged until then
        #[arg(long, value_name = "WHEN")]
        until: Option<String>,
        /// The most to list
        #[arg(long, default_value_t = 30)]
        limit: usize,
    },
    /// Find the events of all apps that have a reference, newest first; needs a database
    Find {
        /// A whole value, such as an event's id, an order number or an e-mail address
        reference: String,
        /// Only in this app
        #[arg(long)]
        app: Option<String>,
        /// The most to list
        #[arg(long, default_value_t = 30)]
        limit: usize,
    },
    /// Erase the payload of every event that names someone; needs a database
    EraseAll(erase_all::Arguments),
    /// Show an event, and what became of it at every webhook
    Show(Event),
    /// Erase an event's payload, and cancel its pending deliveries
    Erase {
        #[command(flatten)]
        event: Event,
        /// Erase the id although no such event is found, as it may still be queued
        #[arg(long)]
        even_if_unknown: bool,
        #[command(flatten)]
        consent: Consent,
    },
}

/// The event, with its `data` as the text that was published, of which it keeps `longest` bytes.
fn row(event: &str, longest: usize) -> anyhow::Result<Value> {
    let (mut row, data): (Value, _) =
        (serde_json::from_str(event)?, raw_field(event, "data").unwrap_or_default());
    row["data"] = match text::clip(data, longest) {
        _ if row["payload_erased"] == true => "(erased)".into(),
        start if start.len() < data.len() => format!("{start}…").into(),
        whole => whole.into(),
    };
    Ok(row)
}

fn print_events(output: &Output, events: &[Box<RawValue>], columns: &[&str]) -> anyhow::Result<()> {
    if output.json {
        return Ok(print(&serde_json::to_string_pretty(&events)?)?);
    }
    let rows = events.iter().map(|event| row(event.get(), DATA_IN_LISTS)).collect::<Result<Vec<_>, _>>()?;
    Ok(output.list(&rows, columns, "The log holds no such events.")?)
}

/// One row for each webhook.
fn outcomes(answer: &Value) -> Vec<Value> {
    let rows = |list: &str| answer[list].as_array().into_iter().flatten();
    let row = |row: &Value, outcome: &str, detail: &Value| json!({"webhook_id": row["webhook_id"], "url": row["webhook_url"], "outcome": outcome, "delivery_id": row["id"], "detail": detail});
    let sent = rows("deliveries").map(|it| {
        let detail = match &it["waiting_for"] {
            _ if it["status"] == "cancelled" && answer["event"]["payload_erased"] == true => {
                &json!("the payload was erased")
            }
            Value::Null => &it["error"],
            reason => reason,
        };
        row(it, it["status"].as_str().unwrap_or_default(), detail)
    });
    let unclear = json!("its first attempt is under way, or its record has been trimmed");
    let without_record = rows("without_record").map(|it| row(it, "no record", &unclear));
    sent.chain(without_record).chain(rows("skipped").map(|it| row(it, "not sent", &it["reason"]))).collect()
}

pub async fn run(Arguments { action, common }: Arguments) -> anyhow::Result<()> {
    let (client, output) = common.connect()?;
    match action {
        Action::List { text, app, event_type, since, until, limit } => {
            let [since, until] = [since, until].map(|when| when.as_deref().map(flag_values::moment));
            let search = json!({"q": text, "type": event_type, "since": since, "until": until});
            let path = app.path()? + "/events";
            let (events, last_page) =
                client.list_under::<Box<RawValue>>("events", &path, search, limit).await?;
            print_events(output, &events, &["id", "type", "logged_at", "data"])?;
            if last_page["next_cursor"].is_null() && !last_page["log_begins_at"].is_null() {
                let begins_at = cell("log_begins_at", &last_page["log_begins_at"]);
                eprintln!("The log begins at {begins_at}, so earlier events cannot be found.");
            }
        }
        Action::Find { reference, app, limit } => {
            anyhow::ensure!(!reference.trim().is_empty(), "the reference is empty");
            let search = json!({"ref": reference, "app": app});
            let (events, _) = client.list_under::<Box<RawValue>>("events", "/events", search, limit).await?;
            print_events(output, &events, &["app_id", "id", "type", "logged_at", "data"])?;
        }
        Action::EraseAll(arguments) => erase_all::run(&client, output, arguments).await?,
        Action::Show(event) => {
            let text =
                client.send(client.request(Method::GET, &event.path("deliveries")?)).await?.text().await?;
            if output.json {
                return Ok(print(&text)?);
            }
            match raw_field(&text, "event").filter(|event| *event != "null") {
                Some(event) => output.object(&row(event, usize::MAX)?)?,
                None => eprintln!("The event has left the log."),
            }
            eprintln!();
            let answer = serde_json::from_str(&text)?;
            let columns = ["webhook_id", "url", "outcome", "delivery_id", "detail"];
            output.list(&outcomes(&answer), &columns, "The app has no webhooks.")?;
        }
        Action::Erase { event, even_if_unknown, consent } => {
            let id = &event.id;
            consent
                .ask(&format!("Erase the payload of {id} for good, and cancel its pending deliveries?"))?;
            let path = format!("{}?only_if_found={}", event.path("payload")?, !even_if_unknown);
            let found = match client.send(client.request(Method::DELETE, &path)).await {
                Err(error) if refusal(&error) == Some(404) && !even_if_unknown => {
                    return Err(
                        error.context("nothing was erased; if the id is right, add --even-if-unknown")
                    );
                }
                answer => answer?.status() == StatusCode::NO_CONTENT,
            };
            let text = match found {
                true => format!("The payload of {id} is erased."),
                false => format!("No event {id} was found. If one turns up, its payload is erased."),
            };
            output.done(&json!({"id": id, "payload_erased": true, "found": found}), &text)?;
        }
    }
    Ok(())
}
