//! Reads event types from a file, or from all files in a folder.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::Context;
use hookladder_shared::text;
use serde::Deserialize;
use serde_json::Value;
use walkdir::WalkDir;

use super::{Described, openapi};
use crate::files::read_input;

pub struct Source {
    pub path: PathBuf,
    pub described: Described,
    pub is_from_openapi: bool,
}

/// The form of `event_types` in the config file, whose other keys are ignored.
#[derive(Deserialize)]
struct OwnFormat {
    event_types: BTreeMap<String, Described>,
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

fn toml_as_json(value: toml::Value) -> Value {
    match value {
        toml::Value::Table(table) => {
            table.into_iter().map(|(key, value)| (key, toml_as_json(value))).collect()
        }
        toml::Value::Array(items) => items.into_iter().map(toml_as_json).collect(),
        toml::Value::Datetime(time) => time.to_string().into(),
        other => serde_json::json!(other),
    }
}

/// The file's content as JSON. A JSON file stays as it is spelled, so that its examples keep their digits.
fn read_as_json(path: &Path) -> anyhow::Result<String> {
    let bytes = read_input(Some(path))?;
    let text = text::decode(&bytes)?;
    Ok(match extension(path).as_str() {
        "toml" => toml_as_json(toml::Value::Table(text.parse()?)).to_string(),
        // The default budget is too small for a large API. In YAML 1.2, which OpenAPI uses, `NO` and `on` are text.
        "yaml" | "yml" => {
            let options = serde_saphyr::options! { budget: None, strict_booleans: true };
            serde_saphyr::from_str_with_options::<Value>(&text, options)?.to_string()
        }
        _ => text.into_owned(),
    })
}

/// The file's types, or `None` if it is no catalogue. It adds the files that they name to `schema_files`.
fn read_file(
    path: &Path,
    schema_files: &mut BTreeSet<PathBuf>,
) -> anyhow::Result<Option<Vec<(String, Source)>>> {
    let json = read_as_json(path)?;
    let document: Value = serde_json::from_str(&json)?;
    let is_from_openapi = document.get("event_types").is_none();
    let mut types = match openapi::webhooks_of(&document) {
        _ if !is_from_openapi => {
            serde_path_to_error::deserialize::<_, OwnFormat>(&mut serde_json::Deserializer::from_str(&json))?
                .event_types
        }
        Some(webhooks) => openapi::event_types(&document, webhooks)?,
        None => return Ok(None),
    };
    for described in types.values_mut() {
        if let Some(file) = described.schema.as_ref().and_then(|schema| schema.file()) {
            let file = path.with_file_name("").join(file);
            let schema = read_as_json(&file).and_then(|json| Ok(serde_json::from_str(&json)?));
            described.schema = Some(schema.with_context(|| file.display().to_string())?);
            schema_files.insert(file.canonicalize()?);
        }
    }
    let with_source =
        |(name, described)| (name, Source { path: path.to_owned(), described, is_from_openapi });
    Ok(Some(types.into_iter().map(with_source).collect()))
}

pub fn read(root: &Path) -> anyhow::Result<BTreeMap<String, Source>> {
    let (mut types, mut schema_files, mut other_files) =
        (BTreeMap::<String, Source>::new(), BTreeSet::new(), Vec::new());
    let is_visible = |entry: &walkdir::DirEntry| {
        entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".")
    };
    for entry in
        WalkDir::new(root).follow_links(true).sort_by_file_name().into_iter().filter_entry(is_visible)
    {
        let entry = entry?;
        let is_data =
            entry.depth() == 0 || ["json", "toml", "yaml", "yml"].contains(&extension(entry.path()).as_str());
        if entry.file_type().is_dir() || !is_data {
            continue;
        }
        let Some(found) =
            read_file(entry.path(), &mut schema_files).with_context(|| entry.path().display().to_string())?
        else {
            other_files.push(entry.into_path());
            continue;
        };
        for (name, source) in found {
            if let Some(earlier) = types.insert(name.clone(), source) {
                anyhow::bail!("{name} is in both {} and {}", earlier.path.display(), entry.path().display());
            }
        }
    }
    // If a file with a misspelt key were skipped, `--prune` would delete its types.
    for path in other_files {
        anyhow::ensure!(
            schema_files.contains(&path.canonicalize()?),
            "{} has no `event_types`, is no OpenAPI document with `webhooks`, and is no type's schema file",
            path.display()
        );
    }
    Ok(types)
}
