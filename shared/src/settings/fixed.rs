//! Apps, webhooks and event types that the config file defines.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use toml::{Table, Value};

use super::file::ConfigFile;
use super::{Settings, Sources};
use crate::model::app::{App, AppChange};
use crate::model::event_type::{Entry, EventType};
use crate::model::webhook::Webhook;
use crate::model::webhook_change::WebhookChange;
use crate::model::{Invalid, V1};
use crate::secret::{self, Secret};
use crate::{ids, time};

#[derive(Default)]
pub struct Fixed {
    pub apps: BTreeMap<String, FixedApp>,
    pub event_types: BTreeMap<String, Arc<Entry>>,
}

pub struct FixedApp {
    pub change: AppChange,
    pub webhooks: BTreeMap<String, WebhookChange>,
}

fn typed<T: DeserializeOwned>(value: impl Into<Value>) -> Result<T, String> {
    serde_path_to_error::deserialize(value.into())
        .map_err(|error| format!("{}: {}", error.path(), error.inner().message()))
}

fn table(value: Value) -> Result<Table, String> {
    match value {
        Value::Table(table) => Ok(table),
        _ => Err("expected a table".into()),
    }
}

pub(super) fn event_type(name: &str, entry: Value) -> Result<Entry, String> {
    let event_type = EventType { v: V1, name: name.to_owned(), definition: typed(entry)?, created_at: 0 };
    event_type.compile(true).map_err(|invalid| invalid.to_string())
}

impl FixedApp {
    /// The app as the file describes it. Generated credentials carry over from `stored`.
    pub fn build(&self, id: &str, stored: Option<&App>, settings: &Settings) -> Result<App, Invalid> {
        let mut app = App { fixed: true, ..App::new(id, settings, time::now()) };
        if let Some(stored) = stored {
            app.client_id.clone_from(&stored.client_id);
            app.client_secret = stored.client_secret.clone();
            app.created_at = stored.created_at;
        }
        app.change(self.change.clone(), settings, time::now())?;
        Ok(app)
    }
}

pub(super) struct Reader<'a> {
    pub file: &'a ConfigFile,
    pub sources: &'a Sources,
}

impl Reader<'_> {
    /// Each problem begins with the rest of the path to it.
    pub fn app(&self, entry: Value, settings: &Settings) -> Result<(String, FixedApp), Vec<String>> {
        let (mut fixed, app, webhooks) =
            self.app_itself(entry, settings).map_err(|p| vec![format!(": {p}")])?;
        let mut problems = Vec::new();
        for (index, entry) in webhooks.into_iter().enumerate() {
            let added = self.webhook(entry, &app, fixed.change.client_secret.is_some(), settings).and_then(
                |(id, webhook)| {
                    fixed.webhooks.insert(id, webhook).map_or(Ok(()), |_| Err("`id` is taken".into()))
                },
            );
            problems.extend(added.err().map(|problem| format!(".webhooks[{index}]: {problem}")));
        }
        if problems.is_empty() { Ok((app.id, fixed)) } else { Err(problems) }
    }

    fn app_itself(&self, entry: Value, settings: &Settings) -> Result<(FixedApp, App, Vec<Value>), String> {
        let mut entry = table(entry)?;
        let webhooks = match entry.remove("webhooks") {
            Some(Value::Array(webhooks)) => webhooks,
            Some(_) => return Err("write each webhook as [[apps.webhooks]]".into()),
            None => Vec::new(),
        };
        self.resolve_text(&mut entry, "client_secret")?;
        let fixed = FixedApp { change: typed(entry)?, webhooks: BTreeMap::new() };
        let id = fixed.change.id.as_deref().filter(|id| ids::is_app_id(id));
        let id = id.ok_or(format!("`id` is required: {}", ids::APP_ID_RULE))?;
        let app = fixed.build(id, None, settings).map_err(|invalid| invalid.to_string())?;
        Ok((fixed, app, webhooks))
    }

    fn webhook(
        &self,
        entry: Value,
        app: &App,
        has_client_secret: bool,
        settings: &Settings,
    ) -> Result<(String, WebhookChange), String> {
        let mut entry = table(entry)?;
        // With an id of its own, a webhook keeps its waiting retries when its URL is edited.
        let id = entry.remove("id").and_then(|id| id.as_str().map(str::to_owned));
        let id =
            id.filter(|id| ids::is_name(id)).ok_or("`id` is required: 1 to 64 of A-Z, a-z, 0-9, _ and -")?;
        let secret_bytes = self.take_secret(&mut entry, "secret")?;
        self.resolve_text(&mut entry, "url")?;
        if let Some(Value::Table(headers)) = entry.get_mut("headers") {
            for name in headers.keys().cloned().collect::<Vec<_>>() {
                self.resolve_text(headers, &name)?;
            }
        }
        let change = WebhookChange { secret_bytes, ..typed(entry)? };
        let profile = settings.profile(change.profile.iter().flatten().next().unwrap_or(&app.profile));
        let borrows = profile.map_err(|invalid| invalid.to_string())?.secret.default_to_client_secret;
        if change.secret_bytes.is_none() && !(borrows && has_client_secret) {
            return Err("`secret` is required, as nobody could learn a generated one".into());
        }
        // Without a usable key, which is reported already, nothing can be sealed and checked.
        if settings.encryption_key.open(&app.id, &app.client_secret).is_ok() {
            Webhook::create(id.clone(), app, change.clone(), settings, 0)
                .map_err(|error| error.to_string())?;
        }
        Ok((id, change))
    }

    /// Removes `key`, which is text, `{ env = "NAME" }` or `{ file = "PATH" }`. A table may add
    /// `encoding`: `base64` or `hex` to decode the value, `raw` to take a file's bytes as they are.
    fn take_secret(&self, entry: &mut Table, key: &str) -> Result<Option<Secret>, String> {
        #[derive(serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Reference {
            env: Option<String>,
            file: Option<String>,
            encoding: Option<String>,
        }
        let reference: Reference = match entry.remove(key) {
            None => return Ok(None),
            Some(Value::String(text)) => return Ok(Some(Secret::new(text))),
            Some(Value::Table(table)) => typed(table).map_err(|problem| format!("{key}.{problem}"))?,
            Some(_) => return Err(format!("`{key}` must be text, {{ env = … }} or {{ file = … }}")),
        };
        let bytes = match (&reference.env, &reference.file) {
            (Some(name), None) => {
                self.sources.environment.get(name).cloned().ok_or(format!("{name} is not set"))
            }
            (None, Some(path)) => {
                let path = self.file.beside(path);
                std::fs::read(&path).map_err(|error| format!("cannot read {}: {error}", path.display()))
            }
            _ => Err("give either `env` or `file`".into()),
        };
        let decoded = bytes.and_then(|bytes| decode(bytes, reference.encoding.as_deref()));
        decoded.map(|bytes| Some(Secret::new(bytes))).map_err(|problem| format!("`{key}`: {problem}"))
    }

    fn resolve_text(&self, entry: &mut Table, key: &str) -> Result<(), String> {
        if let Some(secret) = self.take_secret(entry, key)? {
            entry.insert(key.to_owned(), secret.reveal().into());
        }
        Ok(())
    }
}

fn decode(bytes: Vec<u8>, encoding: Option<&str>) -> Result<Vec<u8>, String> {
    match encoding {
        None => Ok(secret::from_file(bytes)),
        Some("raw") => Ok(bytes),
        Some("base64") => {
            secret::decode_base64(secret::from_file(bytes).trim_ascii()).ok_or("is not base64".into())
        }
        Some("hex") => hex::decode(secret::from_file(bytes).trim_ascii()).map_err(|_| "is not hex".into()),
        Some(_) => Err("`encoding` must be base64, hex or raw".into()),
    }
}
