//! `hookladder events`

use hookladder_shared::{ids, text};
use serde_json::{Value, json};

use crate::client::App;
use crate::client_arguments::ClientArguments;
use crate::flag_values;
use crate::output::{Consent, cell};

const DATA_IN_LISTS: usize = 60;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hookladder events list 10442 --app acme --type 'order.*' --since 2d
  hookladder events show evt_… --app acme")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    common: ClientArguments,
}

#[derive(clap::Args)]
struct Event {
    /// The event's id
    id: String,
    #[command(flatten)]
    app: App,
}

impl Event {
    fn path(&self, rest: &str) -> anyhow::Result<String> {
        anyhow::ensure!(ids::is_event_id(&self.id), "{:?} is not an event's id", self.id);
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
    /// Show an event, and what became of it at every webhook
    Show(Event),
    /// Erase an event's payload, and cancel its pending deliveries
    Erase {
        #[command(flatten)]
        event: Event,
        #[command(flatten)]
        consent: Consent,
    },
}

/// One row for each webhook.
fn outcomes(answer: &Value) -> Vec<Value> {
    let rows = |list: &str| answer[list].as_array().into_iter().flatten();
    let row = |row: &Value, outcome: &str, detail: &Value| json!({"webhook_id": row["webhook_id"], "url": row["webhook_url"], "outcome": outcome, "delivery_id": row["id"], "detail": detail});
    let sent = rows("deliveries").map(|it| {
        let detail = if it["waiting_for"].is_null() { &it["error"] } else { &it["waiting_for"] };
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
            let (mut events, last_page) =
                client.list_under("events", &(app.path()? + "/events"), search, limit).await?;
            for event in events.iter_mut().filter(|_| !output.json) {
                let data = event["data"].to_string();
                event["data"] = match text::clip(&data, DATA_IN_LISTS) {
                    _ if event["payload_erased"] == true => "(erased)".into(),
                    start if start.len() < data.len() => format!("{start}…").into(),
                    whole => whole.into(),
                };
            }
            output.list(&events, &["id", "type", "logged_at", "data"], "There are no such events.")?;
            if last_page["next_cursor"].is_null() && !last_page["log_begins_at"].is_null() {
                let begins_at = cell("log_begins_at", &last_page["log_begins_at"]);
                eprintln!("The log begins at {begins_at}, so earlier events cannot be found.");
            }
        }
        Action::Show(event) => {
            let answer = client.get(&event.path("deliveries")?, &[]).await?;
            if output.json {
                return Ok(output.object(&answer)?);
            }
            output.object(&answer["event"])?;
            eprintln!("{}", if answer["event"].is_null() { "The event has left the log.\n" } else { "" });
            let columns = ["webhook_id", "url", "outcome", "delivery_id", "detail"];
            output.list(&outcomes(&answer), &columns, "The app has no webhooks.")?;
        }
        Action::Erase { event, consent } => {
            consent.ask(&format!("Erase the payload of {}, and cancel its pending deliveries?", event.id))?;
            client.delete(&event.path("payload")?).await?;
        }
    }
    Ok(())
}
