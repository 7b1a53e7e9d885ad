//! `hookladder webhooks`

use std::collections::BTreeMap;

use anyhow::Context;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};

use super::receiver_flags::ReceiverFlags;
use super::replay::Replay;
use crate::client::{App, given};
use crate::client_arguments::CreatingArguments;
use crate::flag_values;
use crate::output::Consent;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hookladder webhooks create https://example.com/hooks --app acme --events 'user.*'
  hookladder webhooks update wh_… --app acme --header 'Authorization: Bearer abc' \\
    --filters '{\"order.*\": {\"data.currency\": [\"EUR\"]}}'
  hookladder webhooks test wh_… --app acme --type order.paid
  hookladder webhooks pause wh_… --app acme
  hookladder webhooks replay wh_… --app acme --since 2h")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    common: CreatingArguments,
}

#[derive(clap::Args)]
struct Webhook {
    /// The webhook's id
    id: String,
    #[command(flatten)]
    app: App,
}

impl Webhook {
    fn path(&self, rest: &str) -> anyhow::Result<String> {
        Ok(self.app.path_of("webhooks", &self.id)? + rest)
    }
}

#[derive(clap::Args)]
struct Fields {
    /// Types or patterns, separated by commas
    #[arg(long, value_delimiter = ',', value_name = "PATTERNS")]
    events: Option<Vec<String>>,
    /// Conditions on the events' content, as JSON; `{}` removes them
    #[arg(long, value_parser = flag_values::json, value_name = "JSON")]
    filters: Option<Value>,
    /// It gets only events that are in one of these, separated by commas; `none` removes them
    #[arg(long, value_delimiter = ',')]
    channels: Option<Vec<String>>,
    /// A second name, which Svix's routes call its `uid`
    #[arg(long)]
    alias: Option<String>,
    /// An extra request header; repeat it for several. They replace all that it has; `none` removes those
    #[arg(long = "header", value_name = "NAME: VALUE")]
    headers: Option<Vec<String>>,
    /// A note of your own; repeat it for several. They replace all that it has; `none` removes those
    #[arg(long, value_name = "KEY=VALUE")]
    metadata: Option<Vec<String>>,
    /// A label
    #[arg(long)]
    description: Option<String>,
    /// The wire format
    #[arg(long)]
    profile: Option<String>,
    /// The signing secret; a new webhook gets one otherwise
    #[arg(long)]
    secret: Option<String>,
    /// The waits between attempts, such as 10s,1m,1h; `none` for one attempt
    #[arg(long, value_delimiter = ',', value_name = "WAITS")]
    retry_schedule: Option<Vec<String>>,
    /// How long an attempt may take, such as 10s
    #[arg(long, value_name = "DURATION")]
    timeout: Option<String>,
    /// Requests a second; 0 lifts the limit
    #[arg(long, value_name = "RATE")]
    rate_limit: Option<f64>,
    /// Requests at once; 0 lifts the limit
    #[arg(long, value_name = "COUNT")]
    max_in_flight: Option<u32>,
    /// Whether its deliveries are held
    #[arg(long)]
    paused: Option<bool>,
    /// Whether the events with one ordering key are sent one at a time, in order
    #[arg(long)]
    ordered: Option<bool>,
    /// Whether a delivery that has failed for good pauses it, instead of becoming a dead letter
    #[arg(long)]
    pause_on_failure: Option<bool>,
    /// Whether it gets events; while false, they skip it
    #[arg(long)]
    active: Option<bool>,
    #[command(flatten)]
    receiver: ReceiverFlags,
}

impl Fields {
    fn with_url(self, url: Option<String>) -> anyhow::Result<Value> {
        let empty_if_none = |list: Vec<String>| if list == ["none"] { Vec::new() } else { list };
        let (schedule, channels) = (self.retry_schedule.map(empty_if_none), self.channels.map(empty_if_none));
        let mut change = given(json!({
            "url": url, "events": self.events, "description": self.description, "profile": self.profile,
            "secret": self.secret, "retry_schedule": schedule, "timeout": self.timeout,
            "rate_limit": self.rate_limit, "max_in_flight": self.max_in_flight, "is_active": self.active,
            "paused": self.paused, "ordered": self.ordered, "pause_on_failure": self.pause_on_failure,
            "channels": channels, "alias": self.alias,
            "filters": self.filters, "headers": flag_values::object("--header", self.headers, ':')?,
            "metadata": flag_values::object("--metadata", self.metadata, '=')?,
        }));
        for limit in ["rate_limit", "max_in_flight"] {
            if change.get(limit).and_then(Value::as_f64) == Some(0.0) {
                change[limit] = Value::Null;
            }
        }
        self.receiver.add_to(&mut change)?;
        Ok(change)
    }
}

#[derive(clap::Subcommand)]
enum Action {
    /// List an app's webhooks
    List(App),
    /// Create a webhook, and show its secret once
    Create {
        url: String,
        #[command(flatten)]
        app: App,
        #[command(flatten)]
        fields: Fields,
    },
    /// Show a webhook
    Show(Webhook),
    /// Change a webhook
    Update {
        #[command(flatten)]
        webhook: Webhook,
        /// Where its requests go
        #[arg(long)]
        url: Option<String>,
        #[command(flatten)]
        fields: Fields,
    },
    /// Hold its deliveries, without losing any or spending attempts
    Pause(Webhook),
    /// Send the deliveries that were held, oldest first
    Resume(Webhook),
    /// Show how many deliveries wait for it, why, and since when
    Activity(Webhook),
    /// List the ordering keys whose first delivery has failed
    BlockedKeys(Webhook),
    /// Send a test event now; exits with 1 unless the receiver accepts it
    Test {
        #[command(flatten)]
        webhook: Webhook,
        /// Send a sample of this type, instead of the profile's test event
        #[arg(long = "type", value_name = "TYPE")]
        event_type: Option<String>,
        /// The sample's data [default: the catalogue's example]
        #[arg(long, requires = "event_type", value_name = "JSON")]
        data: Option<String>,
    },
    /// Replace the secret
    RotateSecret {
        #[command(flatten)]
        webhook: Webhook,
        /// How long the old secret also signs, if the profile has room for two signatures [default: 24h]
        #[arg(long, value_name = "DURATION")]
        grace: Option<String>,
    },
    /// Replace the key pair of its v2a signatures
    RotateKeyPair {
        #[command(flatten)]
        webhook: Webhook,
        /// How long the old key pair also signs
        #[arg(long, default_value = "24h", value_name = "DURATION")]
        grace: String,
    },
    /// Send the endpoint challenge; exits with 1 unless the receiver passes
    Verify(Webhook),
    /// Send its failed deliveries again
    Replay {
        #[command(flatten)]
        webhook: Webhook,
        /// Also send the logged events from while it was inactive or did not exist
        #[arg(long)]
        missed: bool,
        /// Also send the deliveries with these statuses
        #[arg(long, value_delimiter = ',', value_parser = ["pending", "succeeded"])]
        also: Vec<String>,
        #[command(flatten)]
        replay: Replay,
    },
    /// Delete a webhook, and cancel its pending deliveries
    Delete {
        #[command(flatten)]
        webhook: Webhook,
        #[command(flatten)]
        consent: Consent,
    },
}

pub async fn run(Arguments { action, common }: Arguments) -> anyhow::Result<()> {
    let (client, output) = common.connect()?;
    let answer = match action {
        Action::List(app) => {
            let webhooks = client.list(&(app.path()? + "/webhooks"), json!({}), usize::MAX).await?;
            let none = "The app has no webhooks. Add one with `hookladder webhooks create URL`.";
            return Ok(output.list(
                &webhooks,
                &["id", "url", "events", "is_active", "description", "paused"],
                none,
            )?);
        }
        Action::Create { url, app, fields } => {
            client.post(&(app.path()? + "/webhooks"), &fields.with_url(Some(url))?).await?
        }
        Action::Show(webhook) => client.get(&webhook.path("")?, &[]).await?,
        Action::Update { webhook, url, fields } => {
            client.patch(&webhook.path("")?, &fields.with_url(url)?).await?
        }
        Action::Pause(webhook) => client.patch(&webhook.path("")?, &json!({"paused": true})).await?,
        Action::Resume(webhook) => client.patch(&webhook.path("")?, &json!({"paused": false})).await?,
        Action::Activity(webhook) => {
            let mut activity = client.get(&webhook.path("/activity")?, &[]).await?;
            activity.get_mut("hours").filter(|_| !output.json).map(Value::take);
            activity
        }
        Action::BlockedKeys(webhook) => {
            let mut list = client.get(&webhook.path("/blocked-keys")?, &[]).await?;
            let mut rows = list["blocked_keys"].as_array_mut().map(std::mem::take).unwrap_or_default();
            for row in rows.iter_mut().filter(|_| !output.json) {
                for field in ["ordering_key", "next_attempt_at", "error"] {
                    row[field] = row["delivery"][field].clone();
                }
            }
            let columns = ["delivery_id", "ordering_key", "waiting", "next_attempt_at", "error"];
            return Ok(output.list(&rows, &columns, "No ordering key is blocked.")?);
        }
        Action::Test { webhook, event_type, data } => {
            // The data is passed on as it is spelled.
            let data = data.map(RawValue::from_string).transpose().context("--data is not JSON")?;
            let fields = [("type", event_type.as_ref().map(to_raw_value).transpose()?), ("data", data)];
            let sample = BTreeMap::from_iter(fields.into_iter().filter(|(_, value)| value.is_some()));
            let result = client.post(&webhook.path("/test")?, &sample).await?;
            output.object(&result)?;
            anyhow::ensure!(result["success"] == true, "the receiver did not accept the test event");
            return Ok(());
        }
        Action::RotateSecret { webhook, grace } => {
            client.post(&webhook.path("/secret/rotate")?, &json!({"grace": grace})).await?
        }
        Action::RotateKeyPair { webhook, grace } => {
            client.post(&webhook.path("/key-pair/rotate")?, &json!({"grace": grace})).await?
        }
        Action::Verify(webhook) => {
            let result = client.post(&webhook.path("/verify")?, &json!({})).await?;
            output.object(&result)?;
            anyhow::ensure!(result["success"] == true, "the receiver did not pass the challenge");
            return Ok(());
        }
        Action::Replay { webhook, missed, also, replay } => {
            let job = replay
                .run(&client, &webhook.path("/replay")?, json!({"only_failed": !missed, "also": also}))
                .await?;
            output.object(&job)?;
            return match job["warning"].as_str() {
                Some(warning) => Err(anyhow::anyhow!("the replay is incomplete: {warning}")),
                None => Ok(()),
            };
        }
        Action::Delete { webhook, consent } => {
            consent.ask(&format!("Delete the webhook {}, and cancel its pending deliveries?", webhook.id))?;
            return client.delete(&webhook.path("")?).await;
        }
    };
    Ok(output.object(&answer)?)
}
