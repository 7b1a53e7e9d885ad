//! `hookladder export`, `import` and `reseal`

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use hookladder_shared::text;
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::{RawValue, to_raw_value};

use super::import_svix::{self, FromSvix};
use crate::client::{Client, Connection};
use crate::files::{read_input, replace_file};
use crate::output::cell;

const IMPORT_BATCH_BYTES: usize = 1 << 20;

/// Its records stay text, so that no number in them loses a digit.
#[derive(Serialize, Deserialize)]
struct Document {
    v: u64,
    event_types: Vec<Box<RawValue>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    keys: Vec<Box<RawValue>>,
    apps: Vec<Box<RawValue>>,
    #[serde(skip_serializing)]
    next_cursor: Option<String>,
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  hookladder export backup.json")]
pub struct Export {
    /// Where to write [default: standard output]
    file: Option<PathBuf>,
    #[command(flatten)]
    connection: Connection,
}

pub async fn export(arguments: Export) -> anyhow::Result<()> {
    let client = arguments.connection.client()?;
    let read_page = async |query: &[(&str, &str)]| -> anyhow::Result<Document> {
        Ok(client.send(client.request(Method::GET, "/export").query(query)).await?.json().await?)
    };
    let mut document = read_page(&[]).await?;
    while let Some(cursor) = document.next_cursor.take() {
        let page = read_page(&[("cursor", &cursor)]).await?;
        document.apps.extend(page.apps);
        document.next_cursor = page.next_cursor;
    }
    let json = format!("{}\n", serde_json::to_string_pretty(&document)?);
    match arguments.file.filter(|path| path != Path::new("-")) {
        Some(path) => replace_file(&path, json.as_bytes())
            .with_context(|| format!("cannot write {}", path.display()))?,
        None => std::io::stdout().write_all(json.as_bytes())?,
    }
    eprintln!("Exported {} apps and {} event types.", document.apps.len(), document.event_types.len());
    Ok(())
}

#[derive(clap::Args)]
#[command(after_help = "The server needs the encryption key that the export was made under.

Examples:
  hookladder import backup.json
  SVIX_AUTH_TOKEN=… hookladder import svix --from https://api.eu.svix.com --dry-run")]
pub struct Import {
    /// What `export` wrote, or the word `svix` [default: standard input]
    file: Option<PathBuf>,
    #[command(flatten)]
    svix: FromSvix,
    #[command(flatten)]
    connection: Connection,
}

pub async fn import(arguments: Import) -> anyhow::Result<()> {
    let names_svix = arguments.file.as_deref() == Some(Path::new("svix"));
    if let Some(source) = &arguments.svix.from {
        ensure!(names_svix, "--from belongs to `hookladder import svix`");
        return import_svix::run(source, &arguments.svix, &arguments.connection).await;
    }
    ensure!(!names_svix || Path::new("svix").exists(), "say where the Svix server is, with --from URL");
    let client = arguments.connection.client()?;
    let bytes = read_input(arguments.file.as_deref())?;
    let document: Document =
        serde_json::from_str(&text::decode(&bytes)?).context("this is not a whole export")?;
    ensure!(document.v == 1, "the export has format {}, which needs a newer Hookladder", document.v);
    // The catalogue comes before the apps, whose waiting deliveries it may have to redact.
    for (list, records) in
        [("keys", &document.keys), ("event_types", &document.event_types), ("apps", &document.apps)]
    {
        import_in_parts(&client, list, records).await?;
    }
    println!("Imported {} apps and {} event types.", document.apps.len(), document.event_types.len());
    Ok(())
}

async fn import_in_parts(client: &Client, list: &str, records: &[Box<RawValue>]) -> anyhow::Result<()> {
    let (total, mut done, mut size) = (records.len(), 0, 0);
    for (index, record) in records.iter().enumerate() {
        size += record.get().len();
        if size >= IMPORT_BATCH_BYTES || index + 1 == total {
            let part =
                BTreeMap::from([("v", to_raw_value(&1)?), (list, to_raw_value(&records[done..=index])?)]);
            let answer = client.post("/import", &part).await;
            let answer = answer.with_context(|| {
                format!(
                    "stopped after {done} of {total} {}; it is safe to import again",
                    list.replace('_', " ")
                )
            })?;
            for sentence in answer["not_restored"].as_array().into_iter().flatten() {
                println!("{}", cell("", sentence));
            }
            (done, size) = (index + 1, 0);
        }
    }
    Ok(())
}

#[derive(clap::Args)]
#[command(after_help = "Run it once every node has the new key first in HOOKLADDER_ENCRYPTION_KEY.")]
pub struct Reseal {
    #[command(flatten)]
    connection: Connection,
}

pub async fn reseal(arguments: Reseal) -> anyhow::Result<()> {
    let counts = arguments.connection.client()?.post("/reseal", &json!({})).await?;
    println!(
        "Encrypted {} apps and {} webhooks again. No app or webhook needs an older key now.",
        counts["apps"], counts["webhooks"]
    );
    Ok(())
}
