//! `hookladder event-types`

mod apply;
mod files;
mod openapi;

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;

use hookladder_model::event_type::Schema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use crate::client::Client;
use crate::client_arguments::ClientArguments;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hookladder event-types export > catalogue.json
  hookladder event-types apply openapi.yaml --prune --dry-run")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    common: ClientArguments,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the event types
    List,
    /// Print the catalogue as a JSON file that `apply` takes
    Export,
    /// Make the catalogue match a file or a folder, and show what differs
    Apply(apply::Arguments),
}

/// An event type as a file or the API describes it. `None` in a list means that it stays as it is.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Described {
    #[serde(skip_serializing_if = "Option::is_none")]
    description: Option<String>,
    #[serde(default)]
    deprecated: bool,
    #[serde(
        default,
        deserialize_with = "hookladder_model::event_type::example",
        skip_serializing_if = "Option::is_none"
    )]
    example: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    schema: Option<Arc<Schema>>,
    redact: Option<Vec<String>>,
    refs: Option<Vec<String>>,
}

struct Stored {
    described: Described,
    is_fixed: bool,
    /// Through the routes for Svix's SDKs. Files know nothing of that, so such a type is neither exported nor pruned.
    is_archived: bool,
}

/// The server's catalogue.
async fn fetch(client: &Client) -> anyhow::Result<BTreeMap<String, Stored>> {
    type Fields = BTreeMap<String, Box<RawValue>>;
    let (rows, _) = client.list_under::<Fields>("event_types", "/event-types", json!({}), usize::MAX).await?;
    let read = |mut fields: Fields| {
        let [name, fixed, listing] =
            ["type", "fixed", "listing"].map(|field| fields.remove(field).unwrap_or_default());
        let is_archived = serde_json::from_str::<serde_json::Value>(listing.get())?["archived"] == true;
        let described = serde_json::from_str(&serde_json::to_string(&fields)?)?;
        Ok((
            serde_json::from_str(name.get())?,
            Stored { described, is_fixed: fixed.get() == "true", is_archived },
        ))
    };
    rows.into_iter().map(read).collect()
}

async fn export(client: &Client) -> anyhow::Result<()> {
    /// With its schema parsed, so that this is indented too.
    #[derive(Serialize)]
    struct Exported {
        #[serde(flatten)]
        rest: Described,
        #[serde(skip_serializing_if = "Option::is_none")]
        schema: Option<serde_json::Value>,
    }
    let types =
        BTreeMap::from_iter(fetch(client).await?.into_iter().filter(|(_, stored)| !stored.is_archived).map(
            |(name, Stored { mut described, .. })| {
                (
                    name,
                    Exported {
                        schema: described.schema.take().map(|schema| schema.to_value()),
                        rest: described,
                    },
                )
            },
        ));
    Ok(writeln!(
        std::io::stdout(),
        "{}",
        serde_json::to_string_pretty(&BTreeMap::from([("event_types", types)]))?
    )?)
}

pub async fn run(Arguments { action, common }: Arguments) -> anyhow::Result<()> {
    let (client, output) = common.connect()?;
    match action {
        Action::List => {
            let mut rows =
                client.list("/event-types", json!({"without_schemas": !output.json}), usize::MAX).await?;
            rows.sort_by_key(|row| row["type"].to_string());
            let none = "There are no event types. Add some with `hookladder event-types apply PATH`.";
            Ok(output.list(&rows, &["type", "deprecated", "fixed", "description"], none)?)
        }
        Action::Export => export(&client).await,
        Action::Apply(arguments) => apply::run(&client, output, arguments).await,
    }
}
