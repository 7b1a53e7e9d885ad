//! `hookladder apps`

use serde_json::{Value, json};

use crate::client::{given, segment};
use crate::client_arguments::CreatingArguments;
use crate::flag_values;
use crate::output::Consent;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hookladder apps create acme --name 'Acme Ltd'
  hookladder apps token acme --scopes write --expires-in 1h")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    common: CreatingArguments,
}

#[derive(clap::Args)]
struct Fields {
    /// The app's id
    id: String,
    /// A label
    #[arg(long)]
    name: Option<String>,
    /// A second name, which Svix's routes call its `uid`
    #[arg(long)]
    alias: Option<String>,
    /// The format of its new webhooks
    #[arg(long)]
    profile: Option<String>,
    /// How long to keep its history, such as 7d; `none` goes back to the setting
    #[arg(long, value_name = "DURATION")]
    retention: Option<String>,
    /// Its plan, such as '{"webhooks": 3, "rate_limit": 10}'; '{}' removes all limits
    #[arg(long, value_name = "JSON", value_parser = flag_values::json)]
    limits: Option<Value>,
    /// Who gets its notices by e-mail, separated by commas; `none` removes all
    #[arg(long, value_name = "ADDRESSES", value_delimiter = ',')]
    contact_emails: Option<Vec<String>>,
    /// The page of your product that those e-mails link to; `none` removes it
    #[arg(long, value_name = "URL")]
    portal_page_url: Option<String>,
    /// A note of your own, as KEY=VALUE; repeat it for several. They replace all that it has; `none` removes those
    #[arg(long, value_name = "KEY=VALUE")]
    metadata: Option<Vec<String>>,
}

impl Fields {
    fn into_change(self) -> anyhow::Result<Value> {
        let metadata = flag_values::object("--metadata", self.metadata, '=')?;
        let mut change = given(
            json!({"id": self.id, "name": self.name, "alias": self.alias, "profile": self.profile, "metadata": metadata, "limits": self.limits}),
        );
        for (field, text) in [("retention", self.retention), ("portal_page_url", self.portal_page_url)] {
            if let Some(text) = text {
                change[field] = Some(text).filter(|it| it != "none").into();
            }
        }
        if let Some(addresses) = self.contact_emails {
            change["contact_emails"] = addresses.into_iter().filter(|it| it != "none").collect();
        }
        Ok(change)
    }
}

#[derive(clap::Subcommand)]
enum Action {
    /// List apps, newest first
    List {
        /// Only those with this in their name or id
        text: Option<String>,
        /// The most to list
        #[arg(long, default_value_t = 100)]
        limit: usize,
    },
    /// Create an app
    Create(Fields),
    /// Create an app, or change it if it exists
    Put(Fields),
    /// Show an app
    Show { id: String },
    /// Change an app
    Update(Fields),
    /// Create a token for one app, with a link to its portal
    Token {
        id: String,
        /// Who it is for; the audit trail shows it
        #[arg(long)]
        name: Option<String>,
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
        Action::List { text, limit } => {
            let apps = client.list("/apps", json!({"q": text}), limit).await?;
            let none = match text {
                Some(_) => "No app has that in its name or id.",
                None => "There are no apps. Create one with `hookladder apps create ID`.",
            };
            return Ok(output.list(&apps, &["id", "name", "profile", "created_at"], none)?);
        }
        Action::Create(fields) => client.post("/apps", &fields.into_change()?).await?,
        Action::Put(fields) => client.put(&path(&fields.id)?, &fields.into_change()?).await?,
        Action::Show { id } => client.get(&path(&id)?, &[]).await?,
        Action::Update(fields) => client.patch(&path(&fields.id)?, &fields.into_change()?).await?,
        Action::Token { id, name, scopes, expires_in } => {
            let token = given(json!({"name": name, "scopes": scopes, "expires_in": expires_in}));
            client.post(&format!("{}/tokens", path(&id)?), &token).await?
        }
        Action::Delete { id, consent } => {
            consent.ask(&format!("Delete the app {id}, with its webhooks and pending deliveries?"))?;
            return client.delete(&path(&id)?).await;
        }
    };
    Ok(output.object(&answer)?)
}
