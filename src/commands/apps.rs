//! `hookladder apps`

use serde_json::json;

use crate::client::{given, segment};
use crate::client_arguments::ClientArguments;
use crate::output::Consent;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hookladder apps create acme --name 'Acme Ltd'
  hookladder apps token acme --scopes write --expires-in 1h")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    common: ClientArguments,
}

#[derive(clap::Args)]
struct Fields {
    /// The app's id
    id: String,
    /// A label
    #[arg(long)]
    name: Option<String>,
    /// The format of its new webhooks
    #[arg(long)]
    profile: Option<String>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List apps, newest first
    List {
        /// The most to list
        #[arg(long, default_value_t = 100)]
        limit: usize,
    },
    /// Create an app
    Create(Fields),
    /// Show an app
    Show { id: String },
    /// Change an app
    Update(Fields),
    /// Create a token for one app, with a link to its portal
    Token {
        id: String,
        /// Some of read, write, publish and stream, separated by commas
        #[arg(long, value_delimiter = ',', required = true)]
        scopes: Vec<String>,
        /// How long it lasts, such as 1h [default: until it is revoked]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<String>,
    },
    /// Delete an app, with its webhooks, history and pending deliveries
    Delete {
        id: String,
        #[command(flatten)]
        consent: Consent,
    },
}

pub async fn run(Arguments { action, common }: Arguments) -> anyhow::Result<()> {
    let (client, output) = common.connect()?;
    let path = |id: &str| segment(id).map(|id| format!("/apps/{id}"));
    let answer = match action {
        Action::List { limit } => {
            let apps = client.list("/apps", json!({}), limit).await?;
            let none = "There are no apps. Create one with `hookladder apps create ID`.";
            return Ok(output.list(&apps, &["id", "name", "profile", "created_at"], none)?);
        }
        Action::Create(Fields { id, name, profile }) => {
            client.post("/apps", &given(json!({"id": id, "name": name, "profile": profile}))).await?
        }
        Action::Show { id } => client.get(&path(&id)?, &[]).await?,
        Action::Update(Fields { id, name, profile }) => {
            client.patch(&path(&id)?, &given(json!({"name": name, "profile": profile}))).await?
        }
        Action::Token { id, scopes, expires_in } => {
            client
                .post(&format!("{}/tokens", path(&id)?), &json!({"scopes": scopes, "expires_in": expires_in}))
                .await?
        }
        Action::Delete { id, consent } => {
            consent.ask(&format!("Delete the app {id}, with its webhooks and pending deliveries?"))?;
            return client.delete(&path(&id)?).await;
        }
    };
    Ok(output.object(&answer)?)
}
