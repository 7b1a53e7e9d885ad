//! `hookladder keys`

use reqwest::{Method, StatusCode};
use serde_json::{Value, json};

use crate::client::segment;
use crate::client_arguments::CreatingArguments;
use crate::output::Consent;

#[derive(clap::Args)]
#[command(after_help = "These commands need the admin token.

Examples:
  hookladder keys create 'Shop backend' --scopes publish
  hookladder keys create 'Support desk' --scopes observe,retry --expires-in 90d")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    common: CreatingArguments,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the keys, with their last use
    List,
    /// Create a key, and show it once
    Create {
        /// Who or what it is for; the audit trail shows it
        name: String,
        /// Some of publish, observe, read, retry and manage, separated by commas
        #[arg(long, value_delimiter = ',', required = true)]
        scopes: Vec<String>,
        /// How long it lasts, such as 90d [default: until it is revoked]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<String>,
    },
    /// Revoke a key, and the app tokens that it has made
    Revoke {
        id: String,
        /// Leave those tokens, as for a routine change of keys
        #[arg(long)]
        keep_tokens: bool,
        #[command(flatten)]
        consent: Consent,
    },
}

pub async fn run(Arguments { action, common }: Arguments) -> anyhow::Result<()> {
    let (client, output) = common.connect()?;
    match action {
        Action::List => {
            let keys = client.list("/keys", json!({}), usize::MAX).await?;
            let none = "There are no keys. Create one with `hookladder keys create NAME --scopes publish`.";
            output.list(&keys, &["id", "name", "scopes", "last_used_at", "expires_at"], none)?;
        }
        Action::Create { name, scopes, expires_in } => {
            let key = json!({"name": name, "scopes": scopes, "expires_in": expires_in});
            output.object(&client.post("/keys", &key).await?)?;
        }
        Action::Revoke { id, keep_tokens, consent } => {
            let tokens = if keep_tokens { "" } else { ", and the app tokens that it has made" };
            consent.ask(&format!("Revoke the key {id}{tokens}?"))?;
            let path = format!("/keys/{}?keep_tokens={keep_tokens}", segment(&id)?);
            let answer = client.send(client.request(Method::DELETE, &path)).await?;
            if answer.status() == StatusCode::OK {
                let counts: Value = answer.json().await?;
                output.done(&counts, &format!("Revoked it, and {} app tokens.", counts["revoked_tokens"]))?;
            }
        }
    }
    Ok(())
}
